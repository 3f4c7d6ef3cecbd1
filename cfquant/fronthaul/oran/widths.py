"""Which layers each radio carries, and at what width, within a number of bytes."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfquant.fronthaul.bands.sharing import LinkLimits, least_prices
from cfquant.fronthaul.oran.weights import vector_bytes

# These were tuned on validation draws.
_ODDS = 2.5  # times 4^−width
_DISTORTION = 1.0  # on what the error costs predict
_HALVINGS = 24
_FIRST_WIDTH = 6  # at which all layers start, unless the bytes allow more


class Allowance(NamedTuple):
    """The bytes of S bands, for one bundle."""

    limits: LinkLimits
    widths: tuple[int, ...]  # to choose from, rising
    antennas: int


def odds_of(width: Tensor) -> Tensor:
    """The power of a vector's rounding error over its own."""
    return _ODDS * (-2.0 * width.double()).exp2()


def first_widths(live: Tensor, allowance: Allowance) -> Tensor:
    """One width on all `live` branches (S, L, K), at which the search can see their worth."""
    widths = allowance.widths
    return live * max(widths[0], min(_FIRST_WIDTH, widths[-1]))


def choose_widths(
    width: Tensor, heard: Tensor, drop_cost: Tensor, allowance: Allowance, progress: float
) -> Tensor:
    """New widths (S, L, K), by reverse water-filling. A layer that was left out stays out.

    Args:
        width: the present ones.
        heard: what a rounding error as strong as the branch itself would cost.
        drop_cost: what leaving the branch out would cost.
        allowance: the limits.
        progress: from 0 to 1; see `LinkLimits.eased`.
    """
    options = torch.tensor([0, *allowance.widths], device="cpu")
    sizes = vector_bytes(options, allowance.antennas).double()
    losses = _DISTORTION * heard.unsqueeze(-1) * odds_of(options)
    losses[..., 0] = drop_cost.maximum(2 * losses[..., 1:].amin(-1))
    # Among equal worths the first radio and layer go first, or none of them might fit.
    ties = 1e-4 * torch.arange(width[0].numel(), device="cpu").view(*width.shape[1:], 1)
    worth = ((_hull_slopes(losses, sizes) * (width > 0).unsqueeze(-1)).log2() - ties).numpy()
    steps = sizes.diff().numpy()

    def taken(octaves: np.ndarray) -> np.ndarray:
        return worth > octaves[..., None, None]

    full = vector_bytes(first_widths(torch.ones_like(width), allowance), allowance.antennas)
    limits, top = (
        allowance.limits.eased(full.sum(-1).numpy(), progress),
        worth.max((-2, -1), initial=-1e3),
    )
    prices = least_prices(lambda octaves: (taken(octaves) @ steps).sum(-1), limits, top, _HALVINGS)
    chosen = torch.from_numpy(taken(prices).sum(-1))
    if progress == 1:
        chosen = _spend_rest(chosen, losses, sizes, allowance)
    return options[chosen]


def _hull_slopes(losses: Tensor, sizes: Tensor) -> Tensor:
    """What each byte of each next option gains, on a convex hull: first the best way in."""
    entries = (losses[..., :1] - losses[..., 1:]) / sizes[1:]
    best, place = entries.max(-1, keepdim=True)
    # With one or two antennas, the next width may take no further byte.
    slopes = -losses.diff(dim=-1) / sizes.diff().clamp(min=1e-9)
    before = torch.arange(slopes.shape[-1], device="cpu") <= place
    return best.where(before, slopes).cummin(-1).values.clamp(min=0)


def _spend_rest(chosen: Tensor, losses: Tensor, sizes: Tensor, allowance: Allowance) -> Tensor:
    """Give bytes that were too few for a further layer to the widths of those that are carried."""
    total, each = map(torch.from_numpy, allowance.limits)
    while True:
        wider = (chosen + 1).clamp(max=len(sizes) - 1)
        extra, used = sizes[wider] - sizes[chosen], sizes[chosen].sum(-1)
        room = (each - used).minimum((total - used.sum(-1)).unsqueeze(-1))
        gain = losses.take_along_dim(torch.stack([wider, chosen], -1), -1).diff(dim=-1)[..., 0]
        may = (chosen > 0) & (wider > chosen) & (extra <= room.unsqueeze(-1))
        best, place = gain.where(may, -math.inf).flatten(1).max(-1, keepdim=True)
        if not (best > 0).any():
            return chosen
        chosen = chosen.flatten(1).scatter_add(1, place, (best > 0).long()).view_as(chosen)
