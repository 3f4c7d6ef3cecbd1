"""From a checked problem to integers, a few megabytes of bands at a time."""

import dataclasses

import torch
from torch import Tensor

from cfquant.fronthaul.bands.ladder import bundle_for, choose_counts, most_bundles
from cfquant.fronthaul.bands.problem import Bands, check_size
from cfquant.fronthaul.bands.sharing import LinkLimits
from cfquant.fronthaul.oran.fitting import Fit
from cfquant.fronthaul.oran.weights import (
    LEAST_WIDTH,
    MOST_BUNDLE_PRBS,
    MOST_WIDTH,
    round_to_nearest,
    values_of,
    vector_bytes,
)
from cfquant.problem.objectives import RATE_OBJECTIVES

_TRIAL_EFFORT = 0.3
_TRIED_SAMPLES = 5
_FEW_LAYERS, _FURTHER_EFFORTS = 3.5, (1.5, 2.0, 2.5, 3.0)  # for each user; and of further attempts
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
        best, *found = _attempt(part, asked, bundle)
        # With few layers for each user, each one decides much, so which are carried is partly luck.
        few = (found[-1] > 0).sum((1, 2)) < _FEW_LAYERS * layers
        if request.limited and RATE_OBJECTIVES[problem.objective].serves_all and few.any():
            for factor in _FURTHER_EFFORTS:
                again = dataclasses.replace(asked.part(few), effort=factor * request.effort)
                value, *other = _attempt(part.part(few), again, bundle)
                better = few.masked_scatter(few, value > best[few])
                for kept, new in zip((best, *found), (value, *other), strict=True):
                    kept[better] = new[better[few]]
        mantissa[rows], exponent[rows], width[rows] = found
    return mantissa, exponent, width


def choose_bundle(problem: Bands, request: Request, per_prb: int) -> int:
    """The median of the best bundles for a few samples."""
    from cfquant.fronthaul.oran.widths import typical_se

    check_size(problem)
    samples, subcarriers, _, _, antennas = problem.channel.shape
    if not samples:
        return 2 * per_prb
    rows = torch.linspace(0, samples - 1, min(samples, _TRIED_SAMPLES), device="cpu").long()
    least = int(vector_bytes(torch.tensor(request.width or LEAST_WIDTH, device="cpu"), antennas))
    most = most_bundles(problem, request.budget, request.caps, least).min()
    problem, request = problem.part(rows), request.part(rows)

    def trial(some: Tensor, window: Bands, share: float, bundle: int) -> Tensor:
        allowance = _allowance(window, request.part(some, share), bundle)
        return typical_se(window, bundle, *allowance, _TRIAL_EFFORT * request.effort)

    usual = vector_bytes(problem.live_branches() * (request.width or _USUAL_WIDTH), antennas)
    available = request.budget.minimum(request.caps.sum(-1))
    guesses = available / (_USUAL_SHARE * usual.sum((1, 2))).clamp(min=1)
    count = int(
        choose_counts(problem, guesses.minimum(most), trial, per_prb).median().minimum(most)
    )
    count = max(count, -(-subcarriers // (MOST_BUNDLE_PRBS * per_prb)))
    return bundle_for(count, subcarriers, per_prb)


def _attempt(problem: Bands, request: Request, bundle: int) -> tuple[Tensor, ...]:
    """The objective's value, and the integers that `design` returns."""
    width, start = problem.allowed * (request.width or 0), None
    if request.limited:
        from cfquant.fronthaul.oran.widths import choose_widths  # only this needs the CPU kernel

        width, start = choose_widths(
            problem, bundle, *_allowance(problem, request, bundle), request.effort
        )
    fit = Fit(problem, bundle, request.full_scale, start)
    fit.settle(MOST_WIDTH * (width > 0) if request.nearest else width, request.effort)
    integers = _integers(problem, fit, width, request)
    return fit.value(values_of(*integers, request.full_scale)), *integers, width


def _integers(problem: Bands, fit: Fit, width: Tensor, request: Request) -> tuple[Tensor, Tensor]:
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


def _allowance(problem: Bands, request: Request, bundle: int) -> tuple[LinkLimits, Tensor]:
    """One bundle's bytes, and the widths to choose from, behind a 0."""
    widths = [request.width] if request.width else range(LEAST_WIDTH, MOST_WIDTH + 1)
    bundles = -(-problem.channel.shape[1] // bundle)
    total, each = (request.budget / bundles).floor(), (request.caps / bundles).floor()
    return LinkLimits(total.numpy(), each.numpy()), torch.tensor([0, *widths], device="cpu")
