"""The η step, and the rounding of its fractional bits.

The search is over log level, with level = 2·ln 2 / (ν·N). As the level rises each branch meets
two *events*: it enters at 1.45 bits, and later it reaches 12. Between events the total is smooth.
"""

import math

import torch
from torch import Tensor

from cfquant.constants import C_Q, ETA_MIN, MAX_BITS, RATIO_CAPPED, RATIO_LIVE
from cfquant.tensors import nonzero

_LOG_LIVE, _LOG_CAPPED = math.log(RATIO_LIVE), math.log(RATIO_CAPPED)
_NEVER = 1e4  # the log level of an event that cannot happen
_NEWTON_STEPS = 6  # the slope varies by a factor of 2.1 at most, so these reach rounding error


def allocate(psi: Tensor, units: Tensor, negligible: float) -> tuple[Tensor, Tensor]:
    """Odds and fractional bits (..., L, K) that minimize Σ ψ·odds with Σ bits ≤ `units`."""
    useful = psi.flatten(-2) > negligible
    score = torch.where(useful, psi.flatten(-2), 1.0).log()
    # Measuring from the strongest branch keeps the logarithms small, and so accurate.
    score = score - torch.where(useful, score, -_NEVER).amax(-1, keepdim=True).detach()
    units = units.unsqueeze(-1).to(psi.dtype)

    events = torch.cat([_LOG_LIVE - score, _LOG_CAPPED - score], -1)
    events = torch.where(torch.cat([useful, useful], -1), events, _NEVER)
    events, order = events.sort(dim=-1, stable=True)  # in a tie, the lowest index enters first
    enters, caps = order.argsort(-1).chunk(2, -1)
    passed = _affordable_events(score.detach(), events.detach(), enters, caps, units.detach())
    live, capped = enters < passed, caps < passed

    # The level is where the total meets the budget, unless the next branch enters before that.
    ceiling = events.gather(-1, passed.clamp(max=events.shape[-1] - 1))
    level = ceiling.detach()
    for _ in range(_NEWTON_STEPS):
        step = _newton_step(score.detach() + level, live, capped, units.detach())
        level = torch.minimum(level + step, ceiling.detach())
    step = _newton_step(score + level, live, capped, units)  # carries the implicit gradient
    level = torch.where(level < ceiling, level + step, ceiling)

    odds = _odds(score + level)
    bits = _bits(odds, live, capped)
    odds = torch.where(capped, ETA_MIN / (1 - ETA_MIN), odds) * live
    return odds.view_as(psi), bits.view_as(psi)


def round_bits(bits: Tensor, units: Tensor) -> Tensor:
    """Whole bits (..., L, K): floor, then hand out what is left by largest fractional part."""
    fractional = bits.flatten(-2)
    live, units = fractional > 0, units.unsqueeze(-1).long()
    whole = fractional.long()
    # Rounding error can lift bits that lie just below whole numbers over the budget.
    whole = whole - (live & (whole.sum(-1, keepdim=True) > units)).long()
    spare = units - whole.sum(-1, keepdim=True)
    eligible = live & (whole < MAX_BITS)
    claim = torch.where(eligible, fractional - whole, -1.0)
    rank = claim.argsort(dim=-1, descending=True, stable=True).argsort(-1)
    return (whole + (eligible & (rank < spare))).view_as(bits)


def _odds(log_ratio: Tensor) -> Tensor:
    """η/(1 − η) for the root in (0, 1] of the paper's quadratic, (1 − η)² = ratio·η."""
    ratio = log_ratio.clamp(_LOG_LIVE - 1, _LOG_CAPPED + 1).exp()
    return 2 / (ratio + (ratio * (ratio + 4)).sqrt())


def _bits(odds: Tensor, live: Tensor, capped: Tensor) -> Tensor:
    return torch.where(capped, MAX_BITS, (C_Q + C_Q / odds).log2() / 2) * live


def _affordable_events(
    score: Tensor, events: Tensor, enters: Tensor, caps: Tensor, units: Tensor
) -> Tensor:
    """How many of the sorted events fit into the budget, by binary search."""
    possible = (events < _NEVER).sum(-1, keepdim=True)
    passed = torch.zeros_like(possible)
    for power in reversed(range(events.shape[-1].bit_length())):
        trial = passed + 2**power
        level = events.gather(-1, trial.clamp(max=events.shape[-1]) - 1)
        total = _bits(_odds(score + level), enters < trial, caps < trial).sum(-1, keepdim=True)
        passed = torch.where((trial <= possible) & (total <= units), trial, passed)
    return passed


def _newton_step(log_ratio: Tensor, live: Tensor, capped: Tensor, units: Tensor) -> Tensor:
    """The change in log level that would bring the total to the budget."""
    odds = _odds(log_ratio)
    slope = ((live & ~capped) / (1 + 2 * odds.detach())).sum(-1, keepdim=True) / math.log(4)
    return (units - _bits(odds, live, capped).sum(-1, keepdim=True)) / nonzero(slope)
