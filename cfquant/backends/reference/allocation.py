"""The η step, and the rounding of its fractional bits.

The search is over log level, with level = 2·ln 2 / (ν·N). As the level rises each branch meets
two *events*: it enters at 1.45 bits, and later it reaches its ceiling.
Between events the total is smooth.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.backends.reference.problem import bits_of_odds
from cfquant.core.constants import ETA_MIN, MAX_BITS, RATIO_CAPPED, RATIO_LIVE
from cfquant.core.tensors import nonzero, per_sample

_LOG_LIVE, _LOG_CAPPED = math.log(RATIO_LIVE), math.log(RATIO_CAPPED)
_NEVER = 1e4  # the log level of an event that cannot happen
# The slope varies by a factor of 2.1 at most, so these and one more reach rounding error.
_NEWTON_STEPS = {torch.float32: 3, torch.float64: 5}


class Allocation(NamedTuple):
    """The η step's result. All are (..., L, K)."""

    odds: Tensor
    bits: Tensor  # fractional
    log_ratio: Tensor  # ln(ψ·level), after any cap


def allocate(psi: Tensor, units: Tensor, ap_units: Tensor | None, negligible: float) -> Allocation:
    """Minimize Σ ψ·odds, with Σ bits ≤ `units` and each AP's Σ bits ≤ `ap_units`.

    A cap lowers its AP's level. So what a branch would get from the cap alone is its ceiling.
    """
    useful, ceiling = psi > negligible, torch.full_like(psi, _LOG_CAPPED)
    if ap_units is not None:
        alone = _allocate(psi, useful, ceiling, ap_units)
        useful, ceiling = alone.odds > 0, alone.log_ratio.clamp(min=_LOG_LIVE)
    found = _allocate(psi.flatten(-2), useful.flatten(-2), ceiling.flatten(-2), units)
    return Allocation(*(part.view_as(psi) for part in found))


def round_bits(bits: Tensor, units: Tensor, ap_units: Tensor | None) -> Tensor:
    """Whole bits (..., L, K): floor, then hand out what is left by largest fractional part."""
    live, units, whole = bits > 0, per_sample(units, 2).long(), bits.long()
    # Rounding error can lift bits that lie just below whole numbers over a budget.
    over = whole.sum((-2, -1), keepdim=True) > units
    if ap_units is not None:
        ap_units = per_sample(ap_units, 1).long()
        over = over | (whole.sum(-1, keepdim=True) > ap_units).any(-2, keepdim=True)
    whole = whole - (live & over).long()
    claim = torch.where(live & (whole < MAX_BITS), bits - whole, -1.0)
    if ap_units is not None:
        claim = torch.where(_rank(claim) < ap_units - whole.sum(-1, keepdim=True), claim, -1.0)
    spare = units - whole.sum((-2, -1), keepdim=True)
    return whole + ((claim >= 0) & (_rank(claim.flatten(-2)).view_as(claim) < spare))


def _rank(claim: Tensor) -> Tensor:
    return claim.argsort(dim=-1, descending=True, stable=True).argsort(-1)


def _allocate(psi: Tensor, useful: Tensor, top: Tensor, units: Tensor) -> Allocation:
    """One budget for the branches along the last axis, whose log ratios stop at `top`."""
    score = torch.where(useful, psi, 1.0).log()
    # Measuring from the strongest branch keeps the logarithms small, and so accurate.
    score = score - torch.where(useful, score, -_NEVER).amax(-1, keepdim=True).detach()
    units = units.unsqueeze(-1).to(psi.dtype)
    plain_score, plain_top, plain_units = score.detach(), top.detach(), units.detach()

    events = torch.cat([_LOG_LIVE - score, top - score], -1)
    events = torch.where(torch.cat([useful, useful], -1), events, _NEVER)
    events, order = events.sort(dim=-1, stable=True)  # in a tie, the lowest index enters first
    enters, caps = order.argsort(-1).chunk(2, -1)

    def spent(passed: Tensor) -> Tensor:
        level = events.detach().gather(-1, passed.clamp(max=events.shape[-1]) - 1)
        log_ratio = torch.where(caps < passed, plain_top, plain_score + level)
        return _bits(_odds(log_ratio), log_ratio, enters < passed).sum(-1, keepdim=True)

    # Binary search for how many of the sorted events fit into the budget.
    possible = (events < _NEVER).sum(-1, keepdim=True)
    passed = torch.zeros_like(possible)
    for power in reversed(range(events.shape[-1].bit_length())):
        trial = passed + 2**power
        passed = torch.where((trial <= possible) & (spent(trial) <= plain_units), trial, passed)
    live, capped = enters < passed, caps < passed

    def newton_step(log_ratio: Tensor, top: Tensor, units: Tensor) -> Tensor:
        log_ratio = torch.where(capped, top, log_ratio)
        odds = _odds(log_ratio)
        slope = ((live & ~capped) / (1 + 2 * odds.detach())).sum(-1, keepdim=True) / math.log(4)
        return (units - _bits(odds, log_ratio, live).sum(-1, keepdim=True)) / nonzero(slope)

    # The level is where the total meets the budget, unless the next branch enters before that.
    next_event = events.gather(-1, passed.clamp(max=events.shape[-1] - 1))
    level = next_event.detach()
    for _ in range(_NEWTON_STEPS[psi.dtype]):
        step = newton_step(plain_score + level, plain_top, plain_units)
        level = torch.minimum(level + step, next_event.detach())
    step = newton_step(score + level, top, units)  # carries the implicit gradient
    level = torch.where(level < next_event, level + step, next_event)

    log_ratio = torch.where(capped, top, score + level)
    odds = torch.where(log_ratio >= _LOG_CAPPED, ETA_MIN / (1 - ETA_MIN), _odds(log_ratio))
    return Allocation(odds * live, _bits(odds, log_ratio, live), log_ratio)


def _odds(log_ratio: Tensor) -> Tensor:
    """η/(1 − η) for the root in (0, 1] of the paper's quadratic, (1 − η)² = ratio·η."""
    ratio = log_ratio.clamp(_LOG_LIVE - 1, _LOG_CAPPED + 1).exp()
    return 2 / (ratio + (ratio * (ratio + 4)).sqrt())


def _bits(odds: Tensor, log_ratio: Tensor, live: Tensor) -> Tensor:
    return torch.where(log_ratio >= _LOG_CAPPED, MAX_BITS, bits_of_odds(odds)) * live
