"""The η step, and the rounding of its fractional bits. See `solver.allocation`.

Where the solver sorts, the kernel searches. The level RATIO_LIVE/ψ, at which a branch with that
ψ enters, is called its *edge*. The search narrows a pair of edges, one within the budget and one
beyond it, until no edge lies between them.
"""

import math
from typing import Any

import numpy as np

from cfquant.backends.kernel.workspace import Allocation, resized_allocation
from cfquant.core.constants import C_Q, ENTRY_BITS, ETA_MAX, MAX_BITS, RATIO_CAPPED, RATIO_LIVE
from cfquant.simd.jit import Table, inlined, step
from cfquant.simd.lanes import (
    anywhere,
    floor,
    highest,
    log2,
    lowest,
    maximum,
    minimum,
    mul_add,
    rsqrt,
    total,
    where,
)
from cfquant.simd.tables import filled, tiles, width

_LN4 = math.log(4)
_MOST_STEPS = 64


@step
def limit_links(allocation: Allocation, alone: Allocation, ap_units: Table, epsilon: float) -> None:
    """Give each branch the ceiling that its AP's cap alone would. `alone` has room for one AP."""
    psi = allocation.psi
    for l in range(psi.shape[0]):
        for k in tiles(psi):
            alone.psi[0, k] = psi[l, k]
        allocate(alone, ap_units.each[l], epsilon)
        for k in tiles(psi):
            odds = alone.odds[0, k]
            ratio = maximum(1 / (odds * (1 + odds)), RATIO_LIVE)
            psi[l, k] = where(odds > 0, psi[l, k], 0)
            free = (odds > 0) & (alone.bits[0, k] < MAX_BITS)
            allocation.ceiling[l, k] = where(free, ratio, RATIO_CAPPED)


@step
def allocate(allocation: Allocation, units: float, epsilon: float) -> int:
    """Set the odds, bits and slopes from ψ.

    Returns l·K + k of the branch whose edge fixes the level, or −1 if the budget does.
    """
    if allocation.psi.shape[1] <= width(allocation.psi):  # a copy with no loop over vectors
        return _allocate(resized_allocation(allocation, width(allocation.psi)), units, epsilon)
    return _allocate(allocation, units, epsilon)


@inlined
def _allocate(allocation: Allocation, units: float, epsilon: float) -> int:
    psi = allocation.psi
    kept, kept_spent = np.inf, 0.0  # the ψ whose edge is within the budget, and the total there
    lost, lost_spent = 0.0, np.inf  # the same for an edge beyond it
    trial = _next_above(psi, 0.0)
    for attempt in range(1, psi.shape[0] * psi.shape[1] + 1):  # each rules out one edge or more
        spent, slope = _price(allocation, RATIO_LIVE / trial, trial)
        if spent <= units:
            kept, kept_spent = trial, spent
        else:
            lost, lost_spent = trial, spent
        nearest = _next_above(psi, lost)
        if nearest >= kept:
            break
        if kept == np.inf:  # the slope leaves out the jumps, so this step goes far enough
            aim = lost * np.exp((lost_spent - units) * _LN4 / slope)
        else:  # every third step halves, so that interpolation cannot stall
            share = (lost_spent - units) / (lost_spent - kept_spent) if attempt % 3 else 0.5
            aim = lost * (kept / lost) ** share
        trial = max(_next_below(psi, min(aim, kept)), nearest)

    low = level = RATIO_LIVE / kept
    high, room = 4 * RATIO_CAPPED / kept, -1.0
    if lost > 0:  # otherwise nobody drops out
        high = level = RATIO_LIVE / lost
        spent, slope = _price(allocation, level, kept)
        room = units - spent
    if room < 0:
        level = _meet_budget(allocation, units, kept, low, high, level, spent, slope, epsilon)
    _spend(allocation, level, kept)
    return -1 if room < 0 else _admit_ties(allocation, lost, room)


@step
def round_bits(allocation: Allocation, units: float, ap_units: Table) -> None:
    """Make the bits whole: floor, then hand out what is left by largest fractional part."""
    bits, claim = allocation.bits, allocation.psi
    aps, users = bits.shape
    for shortfall in range(2):  # 1 only if rounding error has lifted the floors over the budget
        spent, within_caps = 0.0, True
        for l in range(aps):
            before = spent
            for k in tiles(bits):
                whole = maximum(floor(bits[l, k]) - shortfall, 0)
                claim[l, k] = where((bits[l, k] > 0) & (whole < MAX_BITS), bits[l, k] - whole, -1)
                spent += total(whole)
            if ap_units.shape[0]:
                room = np.floor(ap_units.each[l]) - (spent - before)
                within_caps &= room >= 0
                _keep_best_claims(claim[l], room)
        if within_caps and spent <= np.floor(units):
            break
    spare = np.floor(units) - spent

    # Bisect for the claim that just misses out. Claims in (low, high] then tie.
    low, high, granted = -0.5, 2.0, 0.0
    for _ in range(_MOST_STEPS):
        middle = lowest(filled(claim, (low + high) / 2))  # in the claims' precision
        count = _count_above(claim, middle)
        if count > spare:
            low = middle
        else:
            high, granted = middle, count
        if granted == spare or high < 0:
            break
    for l in range(aps):
        for k in range(users):
            tied = low < claim.each[l, k] <= high and granted < spare
            granted += tied
            whole = max(np.floor(bits.each[l, k]) - shortfall, 0)
            bits.each[l, k] = whole + (tied or claim.each[l, k] > high)


@step
def _keep_best_claims(claim: Table, room: float) -> None:
    """Withdraw an AP's claims, the least and last first, until no more are left than fit."""
    users = claim.shape[0]
    waiting = 0
    for k in range(users):
        waiting += claim.each[k] >= 0
    for _ in range(waiting - int(max(room, 0))):
        least, found = np.inf, 0
        for k in range(users):
            if 0 <= claim.each[k] <= least:
                least, found = claim.each[k], k
        claim.each[found] = -1


@inlined
def _branches(allocation: Allocation, level: float, l: int, k: int) -> tuple[Any, Any, Any]:
    """Whether the branches are below 12 bits at this level, their 1/odds, and their slopes."""
    ratio = minimum(allocation.psi[l, k] * level, allocation.ceiling[l, k])
    slope = ratio * rsqrt(ratio * (ratio + 4))
    precision = 0.5 * mul_add(slope, ratio + 4, ratio)
    return ratio < RATIO_CAPPED, precision, where(ratio < allocation.ceiling[l, k], slope, 0)


@inlined
def _price(allocation: Allocation, level: float, least: float) -> tuple[float, float]:
    """Σ bits and Σ slope at this level, for the branches with ψ ≥ least."""
    psi, aps = allocation.psi, allocation.psi.shape[0]
    spent, slopes = 0.0, filled(psi, 0.0)
    for k in tiles(psi):
        for first in range(0, aps, 4):  # one logarithm serves a product of four
            product, full = filled(psi, 1.0), filled(psi, 0.0)
            for l in range(first, min(first + 4, aps)):
                live = psi[l, k] >= least
                free, precision, slope = _branches(allocation, level, l, k)
                product = where(live & free, product * mul_add(precision, C_Q, C_Q), product)
                full = where(live, where(free, full, full + MAX_BITS), full)
                slopes = where(live, slopes + slope, slopes)
            spent += total(mul_add(log2(product), 0.5, full))  # in double precision, for any size
    return spent, np.float64(total(slopes))


@inlined
def _spend(allocation: Allocation, level: float, least: float) -> None:
    """Allocate at this level to the branches with ψ ≥ least."""
    psi, _, odds, bits, slopes = allocation
    for l in range(psi.shape[0]):
        for k in tiles(psi):
            live = psi[l, k] >= least
            free, precision, slope = _branches(allocation, level, l, k)
            odds[l, k] = where(live, 1 / precision, 0)
            bits[l, k] = where(
                live, where(free, log2(mul_add(precision, C_Q, C_Q)) * 0.5, MAX_BITS), 0
            )
            slopes[l, k] = where(live, slope, 0)


@inlined
def _meet_budget(
    allocation: Allocation,
    units: float,
    least: float,
    low: float,
    high: float,
    level: float,
    spent: float,
    slope: float,
    epsilon: float,
) -> float:
    """The level in [low, high] that spends the budget, by Newton's method from a priced `level`."""
    before = np.inf
    for _ in range(_MOST_STEPS):
        if abs(units - spent) <= 2 * epsilon * units or (spent <= units and slope == 0):
            break  # met, or every branch is at its ceiling
        if spent > units:
            high = level
        else:
            low = level
        change = (units - spent) * _LN4 / slope
        level *= np.exp(change)
        if (
            not low <= level <= high or abs(change) > 0.9 * before
        ):  # ceilings put kinks in the total
            level = np.sqrt(low) * np.sqrt(high)
        elif change**2 < epsilon / 16:
            break  # what is left is of the order of change²
        before = abs(change)
        spent, slope = _price(allocation, level, least)
    return level


@inlined
def _admit_ties(allocation: Allocation, tied: float, room: float) -> int:
    """Let the branches with ψ = tied enter in order while they fit. Returns the first left out."""
    odds = allocation.odds
    aps, users = odds.shape
    ties = filled(odds, 0.0)
    for l in range(aps):
        for k in tiles(odds):
            ties += where(allocation.psi[l, k] == tied, 1, 0)
    waiting = total(ties)
    for l in range(aps):
        present = False
        for k in tiles(odds):
            present |= anywhere(allocation.psi[l, k] == tied)
        for k in range(users if present else 0):
            if allocation.psi.each[l, k] != tied:
                continue
            if room < ENTRY_BITS or waiting == 1:
                return l * users + k
            room, waiting = room - ENTRY_BITS, waiting - 1
            odds.each[l, k] = ETA_MAX / (1 - ETA_MAX)
            allocation.bits.each[l, k] = ENTRY_BITS
            allocation.slope.each[l, k] = (1 - ETA_MAX) / (1 + ETA_MAX)
    return -1


@inlined
def _next_above(table: Table, bound: float) -> float:
    """The least entry above `bound`, or infinity."""
    found = filled(table, np.inf)
    for l in range(table.shape[0]):
        for k in tiles(table):
            found = minimum(found, where(table[l, k] > bound, table[l, k], np.inf))
    return np.float64(lowest(found))


@inlined
def _next_below(table: Table, bound: float) -> float:
    """The greatest entry below `bound`, or 0."""
    found = filled(table, 0.0)
    for l in range(table.shape[0]):
        for k in tiles(table):
            found = maximum(found, where(table[l, k] < bound, table[l, k], 0))
    return np.float64(highest(found))


@step
def _count_above(table: Table, bound: float) -> float:
    count = filled(table, 0.0)
    for l in range(table.shape[0]):
        for k in tiles(table):
            count += where(table[l, k] > bound, 1, 0)
    return total(count)
