"""Which layers each radio carries, and at what width, within a number of bytes."""

import math

import numpy as np
import torch
from torch import Tensor

from cfquant.fronthaul.bands.problem import Bands
from cfquant.fronthaul.bands.shaped_model import Model, Tariff
from cfquant.fronthaul.bands.sharing import LinkLimits, least_prices
from cfquant.fronthaul.bands.streams import Streams
from cfquant.fronthaul.oran.fitting import Start
from cfquant.fronthaul.oran.weights import odds_of, vector_bytes

# These were tuned on validation draws.
_ROUNDS, _EXCESS, _FEE, _KNEE, _FEE_SLOPE = 20, 2.5, 27.0, 2.0, 0.7  # see `Tariff`
_DROP = 2.6  # a layer's worth, over T·N·|m|²/tr Σ
_FIRST = 1e3  # times the highest worth of any layer: that of a user's lifeline
_HALVINGS = 24


def typical_se(
    problem: Bands, bundle: int, limits: LinkLimits, options: Tensor, effort: float
) -> Tensor:
    """What the shaped model expects (S,) of `choose_widths`."""
    return _solved(Streams(problem, bundle), problem, limits, options, effort).typical_se()


def choose_widths(
    problem: Bands, bundle: int, limits: LinkLimits, options: Tensor, effort: float
) -> tuple[Tensor, Start]:
    """The widths (S, L, K), by reverse water-filling on what the shaped model says of each layer.

    The `limits` are one bundle's bytes. The `options` are 0 and the widths to choose from, rising.
    """
    streams, live, antennas = (
        Streams(problem, bundle),
        problem.live_branches(),
        problem.channel.shape[-1],
    )
    model = _solved(streams, problem, limits, options, effort)
    power, pivots = streams.branch_powers(), streams.arrays.pivots.mean(-2)
    snr = power.sum(1) / (model.spread.sum(1) + 1e-300)
    # What a rounding error as strong as a layer would cost, and what leaving it out would, in T.
    heard = (pivots * (power + model.spread)).mean(1) / model.price[:, None, None]
    worth = _DROP * antennas * snr
    # Layers that the model has given up come last, the strongest first, if bytes are left.
    gains = np.abs(streams.middles().numpy()).sum((1, -1)).swapaxes(1, 2) * live.numpy()
    worth += 1e-9 * gains / (gains.max((1, 2), keepdims=True) + 1e-300)
    kept = model.lifelines(np.broadcast_to(worth[:, None], power.shape))[:, 0]

    sizes = vector_bytes(options, antennas).double()
    losses = torch.from_numpy(np.maximum(heard, worth)).unsqueeze(-1) * odds_of(options)
    losses[..., 0] = torch.from_numpy(worth).maximum(2 * losses[..., 1:].amin(-1))
    losses[..., 0] += _FIRST * losses.amax((1, 2, 3))[:, None, None] * torch.from_numpy(kept)
    # Among equal worths the first radio and layer go first, or none of them might fit.
    ties = 1e-4 * torch.arange(live[0].numel(), device="cpu").view(*live.shape[1:], 1)
    slopes = ((_hull_slopes(losses, sizes) * live.unsqueeze(-1)).log2() - ties).numpy()
    steps, top = sizes.diff().numpy(), slopes.max((-2, -1), initial=-1e3)

    def taken(octaves: np.ndarray) -> np.ndarray:
        return slopes > octaves[..., None, None]

    prices = least_prices(lambda x: (taken(x) @ steps).sum(-1), limits, top, _HALVINGS)
    chosen = _spend_rest(torch.from_numpy(taken(prices).sum(-1)), losses, sizes, limits)
    precoder, shares = map(torch.from_numpy, (streams.arrays.precoder, streams.arrays.shares))
    return options[chosen], Start(precoder, shares * shares.shape[-1])


def _solved(
    streams: Streams, problem: Bands, limits: LinkLimits, options: Tensor, effort: float
) -> Model:
    """The shaped model, in which each bundle sends the same layers."""
    live, count = problem.live_branches().numpy(), streams.arrays.powers.shape[1]
    sizes = (8 * vector_bytes(options, problem.channel.shape[-1])).tolist()
    least, usual, most = sizes[1], sizes[min(3, len(sizes) - 1)], sizes[-1]
    total = np.minimum(8 * limits.total, np.minimum(8 * limits.each, most * live.sum(-1)).sum(-1))
    each = np.minimum(8 * limits.each, total[:, None])
    tariff = Tariff(_EXCESS, _FEE, _KNEE, _FEE_SLOPE, least, usual, tied=True)
    allowed = live & (each >= least)[..., None]
    model = Model(streams, allowed, LinkLimits(count * total, count * each), tariff)
    model.solve_bundles(round(_ROUNDS * min(effort, 4)))
    return model


def _hull_slopes(losses: Tensor, sizes: Tensor) -> Tensor:
    """What each byte of each next option gains, on a convex hull: first the best way in."""
    entries = (losses[..., :1] - losses[..., 1:]) / sizes[1:]
    best, place = entries.max(-1, keepdim=True)
    # With one or two antennas, the next width may take no further byte.
    slopes = -losses.diff(dim=-1) / sizes.diff().clamp(min=1e-9)
    before = torch.arange(slopes.shape[-1], device="cpu") <= place
    return best.where(before, slopes).cummin(-1).values.clamp(min=0)


def _spend_rest(chosen: Tensor, losses: Tensor, sizes: Tensor, limits: LinkLimits) -> Tensor:
    """Give bytes that were too few for a further layer to the widths of those that are carried."""
    total, each = map(torch.from_numpy, limits)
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
