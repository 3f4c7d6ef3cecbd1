"""From a checked problem to integers, a few megabytes of bands at a time."""

import dataclasses

import torch
from torch import Tensor

from cfquant.fronthaul.bands.ladder import bundle_for, choose_counts
from cfquant.fronthaul.bands.problem import Bands, check_size
from cfquant.fronthaul.bands.sharing import LinkLimits
from cfquant.fronthaul.oran.fitting import BlockFit
from cfquant.fronthaul.oran.weights import (
    LEAST_WIDTH,
    MOST_BUNDLE_PRBS,
    MOST_WIDTH,
    round_to_nearest,
    values_of,
    vector_bytes,
)
from cfquant.fronthaul.oran.widths import Allowance, first_widths

_TRIAL_EFFORT = 0.4
_TRIED_SAMPLES = 5
_USUAL_WIDTH, _USUAL_SHARE = 4, 0.7  # of the layers that are carried, for a guess at the bundle


@dataclasses.dataclass(frozen=True)
class Request:
    """What `oran.design` was asked for, behind one sample axis."""

    width: int | None
    budget: Tensor  # (S,) bytes, perhaps infinite
    caps: Tensor  # (S, L) bytes, perhaps infinite
    limited: bool  # whether any bytes were given
    full_scale: int
    nearest: bool
    effort: float

    def part(self, rows: slice | Tensor, share: float = 1.0) -> "Request":
        """For some of the samples, and a share of their band."""
        budget, caps = self.budget[rows] * share, self.caps[rows] * share
        return dataclasses.replace(self, budget=budget, caps=caps)


def design(problem: Bands, request: Request, bundle: int) -> tuple[Tensor, Tensor, Tensor]:
    """The mantissas, exponents and widths of `Weights`."""
    check_size(problem)
    samples, subcarriers, _, aps, antennas = problem.channel.shape
    width = torch.zeros_like(problem.allowed, dtype=torch.int64)
    bundles, layers = -(-subcarriers // bundle), width.shape[-1]
    mantissa = width.new_zeros((samples, bundles, aps, antennas, layers, 2))
    exponent = width.new_zeros((samples, bundles, aps, layers))
    for rows in problem.pieces():
        part, asked = problem.part(rows), request.part(rows)
        fit, width[rows] = _with_widths(part, asked, bundle, request.effort)
        searched = MOST_WIDTH * (width[rows] > 0) if request.nearest else width[rows]
        fit.settle(searched, request.effort)
        mantissa[rows], exponent[rows] = _integers(part, fit, width[rows], asked)
    return mantissa, exponent, width


def choose_bundle(problem: Bands, request: Request, per_prb: int) -> int:
    """The median of the best bundles for a few samples."""
    check_size(problem)
    samples, subcarriers, _, _, antennas = problem.channel.shape
    if not samples:
        return 2 * per_prb
    rows = torch.linspace(0, samples - 1, min(samples, _TRIED_SAMPLES), device="cpu").long()
    problem, request = problem.part(rows), request.part(rows)

    def trial(some: Tensor, window: Bands, share: float, bundle: int) -> Tensor:
        effort = _TRIAL_EFFORT * request.effort
        fit, width = _with_widths(window, request.part(some, share), bundle, effort)
        fit.settle(width, _TRIAL_EFFORT * effort)
        return fit.value(fit.at_full_power(fit.precoder))

    usual = vector_bytes(problem.live_branches() * (request.width or _USUAL_WIDTH), antennas)
    available = request.budget.minimum(request.caps.sum(-1))
    guesses = available / (_USUAL_SHARE * usual.sum((1, 2))).clamp(min=1)
    count = int(choose_counts(problem, guesses, trial, per_prb).median())
    count = max(count, -(-subcarriers // (MOST_BUNDLE_PRBS * per_prb)))
    return bundle_for(count, subcarriers, per_prb)


def _integers(
    problem: Bands, fit: BlockFit, width: Tensor, request: Request
) -> tuple[Tensor, Tensor]:
    """After the search, rounding only reads them off, unless a bundle is still over a limit."""
    grid = (width, request.full_scale, problem.antenna_limits)
    found = round_to_nearest(fit.precoder, *grid)
    if request.nearest:
        return found
    # At a low SNR, using all the power is worth more than the search's roundings.
    scaled = round_to_nearest(fit.at_full_power(fit.precoder), *grid)
    values = [fit.value(values_of(*one, request.full_scale)) for one in (found, scaled)]
    for part, other in zip(found, scaled, strict=True):
        part[values[1] > values[0]] = other[values[1] > values[0]]
    return found


def _with_widths(
    problem: Bands, request: Request, bundle: int, effort: float
) -> tuple[BlockFit, Tensor]:
    fit = BlockFit(problem, bundle, request.full_scale)
    if not request.limited:
        return fit, problem.allowed * (request.width or 0)
    bundles, antennas = fit.precoder.shape[1], problem.channel.shape[-1]
    widths = (request.width,) if request.width else tuple(range(LEAST_WIDTH, MOST_WIDTH + 1))
    total, each = (request.budget / bundles).floor(), (request.caps / bundles).floor()
    allowance = Allowance(LinkLimits(total.numpy(), each.numpy()), widths, antennas)
    return fit, fit.narrow(first_widths(problem.live_branches(), allowance), allowance, effort)
