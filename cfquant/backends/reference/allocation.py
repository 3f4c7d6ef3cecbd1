"""The allocation of fractional bits, with hard drop-outs.

The search is over log level, with level = 2·ln 2 / (ν·N). As the level rises each branch meets
two *events*: it enters at 1.45 bits, and later it reaches its ceiling.
Between events the total is smooth.
"""

import math

import torch
from torch import Tensor

from cfquant.problem.constants import ETA_MIN, MAX_BITS, RATIO_CAPPED, RATIO_LIVE
from cfquant.quantizer.codebooks import hull
from cfquant.quantizer.distortion import bits_of_odds
from cfquant.quantizer.level_tensors import table_of
from cfquant.support.tensors import nonzero

_LOG_LIVE, _LOG_CAPPED = math.log(RATIO_LIVE), math.log(RATIO_CAPPED)
_LEAST_ODDS = ETA_MIN / (1 - ETA_MIN)
_NEVER = 1e4  # the log level of an event that cannot happen
# The slope varies by a factor of 2.1 at most, so these and one more reach rounding error.
_NEWTON_STEPS = {torch.float32: 3, torch.float64: 5}
HALVINGS = {torch.float32: 32, torch.float64: 62}  # of a bisection, to reach rounding error


def allocate(
    psi: Tensor,
    useful: Tensor,
    most_bits: Tensor,
    most_ap_bits: Tensor | None,
    levels: str = "",
    reserved: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The odds and fractional bits (..., L, K) that minimize Σ ψ·odds (35).

    A cap lowers its AP's level. So what a branch would get from the cap alone is its ceiling.
    Only a cap's whole bits admit branches, since one that its fraction let in would end at one bit.
    A `reserved` branch keeps the narrowest width where another would drop out.
    """
    ceiling, (widths, their_odds) = torch.full_like(psi, _LOG_CAPPED), hull(levels)
    held = None if reserved is None else widths[0] * reserved.to(psi.dtype)
    if most_ap_bits is not None:
        whole = most_ap_bits.detach().floor()
        useful, ceiling = _log_ratios(psi, useful, ceiling, held, most_ap_bits, levels, whole)
        ceiling = ceiling.clamp(min=_LOG_LIVE)
    held = None if held is None else held.flatten(-2)
    live, log_ratio = _log_ratios(
        psi.flatten(-2), useful.flatten(-2), ceiling.flatten(-2), held, most_bits, levels
    )
    odds, bits, _ = branches(log_ratio, log_ratio >= _LOG_CAPPED, levels)
    if held is None:
        return (odds * live).view_as(psi), (bits * live).view_as(psi)
    odds = odds.where(live, their_odds[0] * held.sign())
    return odds.view_as(psi), bits.where(live, held).view_as(psi)


def branches(log_ratio: Tensor, capped: Tensor, levels: str) -> tuple[Tensor, Tensor, Tensor]:
    """The odds, the bits, and the slope of those in log2 of the ratio ψ·level.

    They are for the root in (0, 1] of (1 − η)² = ratio·η (37), or for 12 bits where `capped`. A
    quantizer with its own `levels` has a table in the place of that equation.
    """
    if levels:
        curve = table_of("curve", levels, log_ratio.device, log_ratio.dtype)
        density = (len(curve) - 1) / (_LOG_CAPPED - _LOG_LIVE)
        place = ((log_ratio - _LOG_LIVE) * density).clamp(min=0).masked_fill(capped, len(curve) - 1)
        row = place.detach().nan_to_num().clamp(max=len(curve) - 2).long()
        rise = curve[row + 1] - curve[row]
        bits, log_odds = (curve[row] + (place - row).clamp(max=1).unsqueeze(-1) * rise).unbind(-1)
        return log_odds.exp2(), bits, rise[..., 0] * (density * math.log(2))
    ratio = log_ratio.clamp(_LOG_LIVE - 1, _LOG_CAPPED + 1).exp()
    odds = 2 / (ratio + (ratio * (ratio + 4)).sqrt())
    bits, slope = bits_of_odds(odds).masked_fill(capped, MAX_BITS), 1 / (2 + 4 * odds.detach())
    return odds.masked_fill(capped, _LEAST_ODDS), bits, slope


def _log_ratios(
    psi: Tensor,
    useful: Tensor,
    top: Tensor,
    held: Tensor | None,
    most_bits: Tensor,
    levels: str,
    admitting: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Who is live, and each ln(ψ·level) up to `top`, for one budget along the last axis.

    A branch enters only within the lower budget `admitting`, if there is one.
    """
    score = torch.where(useful, psi, 1.0).log()
    # Measuring from the strongest branch keeps the logarithms small, and so accurate.
    score = score - torch.where(useful, score, -_NEVER).amax(-1, keepdim=True).detach()
    most_bits = most_bits.unsqueeze(-1).to(psi.dtype)
    plain_score, plain_top, plain_most = score.detach(), top.detach(), most_bits.detach()

    events = torch.cat([_LOG_LIVE - score, top - score], -1)
    events = torch.where(torch.cat([useful, useful], -1), events, _NEVER)
    events, order = events.sort(dim=-1, stable=True)  # in a tie, the lowest index enters first
    enters, caps = order.argsort(-1).chunk(2, -1)

    def total(bits: Tensor, live: Tensor) -> Tensor:
        return (bits * live if held is None else bits.where(live, held)).sum(-1, keepdim=True)

    def spent(passed: Tensor) -> Tensor:
        level = events.detach().gather(-1, passed.clamp(max=events.shape[-1]) - 1)
        log_ratio = torch.where(caps < passed, plain_top, plain_score + level)
        _, bits, _ = branches(log_ratio, log_ratio >= _LOG_CAPPED, levels)
        return total(bits, enters < passed)

    def fitting(possible: Tensor, budget: Tensor) -> Tensor:
        """How many of the sorted events fit into the budget, by a binary search."""
        passed = torch.zeros_like(possible)
        for power in reversed(range(events.shape[-1].bit_length())):
            trial = passed + 2**power
            passed = torch.where((trial <= possible) & (spent(trial) <= budget), trial, passed)
        return passed

    possible = (events < _NEVER).sum(-1, keepdim=True)
    if admitting is not None:
        refused = enters >= fitting(possible, admitting.unsqueeze(-1).to(psi.dtype))
        possible = enters.where(refused, possible).amin(-1, keepdim=True).minimum(possible)
    passed = fitting(possible, plain_most)
    live, capped = enters < passed, caps < passed

    def newton_step(log_ratio: Tensor, top: Tensor, most_bits: Tensor) -> Tensor:
        log_ratio = torch.where(capped, top, log_ratio)
        _, bits, slopes = branches(log_ratio, log_ratio >= _LOG_CAPPED, levels)
        slope = ((live & ~capped) * slopes).sum(-1, keepdim=True) / math.log(2)
        return (most_bits - total(bits, live)) / nonzero(slope)

    # The level is where the total meets the budget, unless the next branch enters before that.
    next_event = events.gather(-1, passed.clamp(max=events.shape[-1] - 1))
    level = next_event.detach()
    if levels:  # their curve has kinks and level stretches, so come close by bisection first
        level = level.minimum(_LOG_CAPPED - plain_score.amin(-1, True))
        width = level - events.detach()[..., :1].minimum(level)
        for halvings in range(1, HALVINGS[psi.dtype]):
            lower = level - width / 2**halvings
            level = lower.where(newton_step(plain_score + lower, plain_top, plain_most) < 0, level)
    for _ in range(_NEWTON_STEPS[psi.dtype]):
        step = newton_step(plain_score + level, plain_top, plain_most)
        level = torch.minimum(level + step, next_event.detach())
    step = newton_step(score + level, top, most_bits)  # carries the implicit gradient
    level = torch.where(level < next_event, level + step, next_event)

    return live, torch.where(capped, top, score + level)
