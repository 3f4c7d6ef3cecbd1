"""The branches that are worth one bit to the rates. See `reference.one_bit`.

An allocation with scores has none of this, so `work.scores` is free to hold each branch's worth.
"""

import numpy as np

from cfquant.backends.kernel.allocation import branches
from cfquant.backends.kernel.normalization import most_bits
from cfquant.backends.kernel.objectives import MAX_MIN, SUM_RATE
from cfquant.backends.kernel.workspace import Allocation, Snapshot, Work
from cfquant.backends.simd.across import anywhere, highest, total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Number, Table, step
from cfquant.backends.simd.lanes import abs2, double, exp2, floor, maximum, minimum, where
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.tables import filled, number, tiles
from cfquant.problem.constants import (
    ANTENNAS_A_BRANCH,
    CROWDED_PRICE,
    FAINT_MATCHED_POWER,
    FAINT_POWER,
    FEWEST_LIVE,
    POWER_WORTH,
    RATIO_LIVE,
    WORTH_HALVINGS,
    WORTH_OCTAVES,
)


@on_demand
def weigh_power(work: Work, iterate: Snapshot) -> None:
    """Set each branch's worth to that of its power."""
    worth, (aps, antennas, users) = work.scores, iterate.precoder.shape
    crowded = 0.0 if work.objective == SUM_RATE else 1 - aps * antennas * work.streams / users
    faint = FAINT_MATCHED_POWER if work.objective == MAX_MIN and not work.floored else FAINT_POWER
    for l in range(aps):
        price = iterate.multipliers.each[l]
        for n in range(antennas if crowded > 0 else 0):
            share = number(worth, CROWDED_PRICE * crowded / antennas)
            price += share * iterate.diagonals.each[l * antennas + n]
        for k in tiles(worth):
            power = filled(worth, -faint / users)
            for n in range(antennas):
                power += abs2(iterate.precoder[l, n, k])
            worth[l, k] = power * (POWER_WORTH * price)


@on_demand
def drops_worthy(work: Work, first: Allocation) -> bool:
    """Complete the worth. Returns whether a dropped branch has more of it than its key."""
    worth, key, place = work.scores, first.key, work.allocation.place
    (aps, antennas, _), live, found = work.iterate.precoder.shape, filled(key, 0.0), False
    for k in tiles(key):
        for l in range(aps):
            live += where(place[l, k] > 0, 1, 0)
    factor = number(key, aps * antennas / ANTENNAS_A_BRANCH) / maximum(total(live), FEWEST_LIVE)
    for k in tiles(key):
        best = excess = filled(key, 0.0)
        for l in range(aps):
            best = maximum(best, key[l, k])
        for l in range(aps):
            own = maximum(worth[l, k], where(key[l, k] == best, best * factor, 0))
            worth[l, k] = own = where(key[l, k] > 0, own, 0)
            excess = maximum(excess, where(place[l, k] > 0, 0, own - key[l, k]))
        found |= anywhere(excess > 0)
    return found


@on_demand
def hold_affordable(work: Work, first: Allocation) -> None:
    """Add to `held` the branches whose worth is enough at the highest level that fits."""
    worth, key, given, ceilings = work.scores, first.key, work.given, work.reservation.distances
    aps, tops = key.shape[0], filled(key, 0.0)
    for k in tiles(key):
        for l in range(aps):
            tops = maximum(tops, maximum(key[l, k], worth[l, k]))
    scale = 1 / highest(tops)
    for l in range(aps):
        ceilings.each[l] = np.inf
        if has(given.ap_budget):
            cap = most_bits(work, given.ap_budget, l)
            ceilings.each[l] = _level(work, key, scale, l, l + 1, cap)
    level = _level(work, key, scale, 0, aps, most_bits(work, given.budget, 0))
    for k in tiles(key):
        for l in range(aps):
            worthy = worth[l, k] * scale * minimum(level, ceilings.each[l]) >= 1
            work.held[l, k] = where(worthy, work.least_bits, work.held[l, k])


@step
def _level(work: Work, key: Table, scale: Number, first: int, last: int, most: float) -> Number:
    """The highest at which the APs from `first` to before `last` keep within the whole bits."""
    octaves, stride = number(key, -1.0), number(key, WORTH_OCTAVES)
    for _ in range(WORTH_HALVINGS):
        stride = 0.5 * stride
        level, spent = exp2(octaves + stride), filled(key, 0.0)
        for k in tiles(key):
            for l in range(first, last):
                own = minimum(level, work.reservation.distances.each[l])
                ratio, worth = key[l, k] * scale * own, work.scores[l, k] * scale * own
                bits = branches(ratio * RATIO_LIVE, work.given.curve).bits
                spent += where(
                    ratio >= 1, bits, where(worth >= 1, work.least_bits, work.held[l, k])
                )
        if double(total(spent)) <= floor(most):
            octaves += stride
    return exp2(octaves)
