"""The allocation with soft drop-outs. See `reference.gates`.

A key is log2 ψ, or −∞ for a branch that takes no part. A place is a height above the drop-out, in
octaves. Each function works on the APs from `first` to before `last`.
"""

import math

import numpy as np

from cfquant.backends.kernel import allocation as hard
from cfquant.backends.kernel.allocation import Branches
from cfquant.backends.kernel.workspace import Allocation
from cfquant.backends.simd.across import highest, lowest, total
from cfquant.backends.simd.jit import Buffer, Lanes, Number, inlined, step
from cfquant.backends.simd.lanes import absolute, double, exp2, maximum, minimum, where
from cfquant.backends.simd.tables import filled, number, tiles
from cfquant.problem.constants import GATE_FLOOR, GATE_SHUT, GATE_TOP, RATIO_CAPPED, RATIO_LIVE

_MOST_STEPS = 200


@inlined
def branches(height: Lanes, softness: Number, curve: Buffer) -> Branches:
    """Below the drop-out, a branch keeps the bits that it has there. Its odds count the gate."""
    ratio = where(height < GATE_TOP, RATIO_LIVE * exp2(maximum(height, 0)), RATIO_CAPPED)
    live = height > GATE_SHUT * softness
    odds, bits, _, odds_slope, bits_slope, _ = hard.branches(where(live, ratio, 0), curve)
    against = exp2(height * (-math.log2(math.e) / softness))
    gate = where(live, 1 / (1 + against), 0)
    above, floored = height >= 0, gate <= GATE_FLOOR
    shut = where(floored, 1 - GATE_FLOOR, against * gate)
    gate_slope = where(live, gate * (against * gate) / softness, 0)
    inverse = 1 / maximum(gate, GATE_FLOOR)
    d_gate = where(floored, 0, (1 + odds) * inverse * gate_slope)
    return Branches(
        where(live, (odds + shut) * inverse, 0),
        bits,
        gate,
        (where(above, odds_slope, 0) - d_gate) * inverse,
        where(above, bits_slope, 0),
        gate_slope,
    )


@step
def settle(
    allocation: Allocation,
    first: int,
    last: int,
    budget: float,
    epsilon: Number,
    softness: Number,
    curve: Buffer,
) -> None:
    """Set the heights at which Σ gate·bits meets the budget, by a bracketed Newton search."""
    scores = allocation.key
    tops, bottoms = filled(scores, -np.inf), filled(scores, np.inf)
    for k in tiles(scores):
        for l in range(first, last):
            tops = maximum(tops, scores[l, k])
            bottoms = minimum(bottoms, where(scores[l, k] > -np.inf, scores[l, k], np.inf))
    top = maximum(highest(tops), -1e4)  # measuring from the strongest keeps the heights accurate
    low = GATE_SHUT * softness - 1
    level = high = GATE_TOP + 1 + maximum(top - lowest(bottoms), 0)
    before = number(scores, np.inf)
    for attempt in range(_MOST_STEPS):
        spent, slope = _price(allocation, first, last, top, level, softness, curve)
        gap = number(scores, budget - spent)
        if absolute(gap) <= 2 * epsilon * budget or (gap >= 0 and attempt == 0):
            return
        low, high = (low, level) if gap < 0 else (level, high)
        change, rounding = gap / slope, 2 * epsilon * maximum(absolute(level), softness)
        if high - low <= rounding or 0 <= change <= rounding:  # end on the side that fits
            if gap >= 0:
                return
            level = low
        elif low < level + change - rounding < high and absolute(change) <= 0.5 * before:
            level, before = level + change - 0.5 * rounding, maximum(absolute(change), 2 * rounding)
        else:
            level, before = 0.5 * (low + high), high - low


@step
def _price(
    allocation: Allocation,
    first: int,
    last: int,
    top: Number,
    level: Number,
    softness: Number,
    curve: Buffer,
) -> tuple[float, Number]:
    """Set the heights for this level. Returns Σ gate·bits, and its slope."""
    scores, ceiling = allocation.key, allocation.ceiling
    slopes = filled(scores, 0.0)
    spent = double(slopes)
    for k in tiles(scores):
        for l in range(first, last):
            allocation.place[l, k] = height = minimum(scores[l, k] - top + level, ceiling[l, k])
            found = branches(height, softness, curve)
            spent += found.gate * found.bits
            slopes += where(height < ceiling[l, k], hard.cost_slope(found), 0)
    return total(spent), total(slopes)
