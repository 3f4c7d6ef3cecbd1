"""The η step, and the rounding of its fractional bits. See `solver.allocation`.

Where the solver sorts, the kernel searches. The level RATIO_LIVE/ψ, at which a branch with that
ψ enters, is called its *edge*. The search narrows a pair of edges, one within the budget and one
beyond it, until no edge lies between them.
"""

import math

import numpy as np

from cfquant.constants import C_Q, ENTRY_BITS, ETA_MAX, MAX_BITS, RATIO_CAPPED, RATIO_LIVE
from cfquant.kernel.jit import Table, step
from cfquant.kernel.lanes import floor, highest, log2, lowest, maximum, minimum, sqrt, total, where
from cfquant.kernel.tables import filled, tiles
from cfquant.kernel.workspace import Allocation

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
    psi = allocation.psi
    weakest = _next_above(psi, 0.0)
    spent, slope = _spend(allocation, RATIO_LIVE / weakest, weakest)
    if spent <= units:  # nobody drops out
        _fill_budget(allocation, units, weakest, RATIO_CAPPED / weakest, epsilon)
        return -1

    kept, kept_spent = np.inf, 0.0  # the ψ whose edge is within the budget, and the total there
    lost, lost_spent = weakest, spent
    for attempt in range(1, psi.shape[0] * psi.shape[1] + 1):  # each rules out one edge or more
        nearest = _next_above(psi, lost)
        if nearest >= kept:
            break
        if kept == np.inf:  # the slope leaves out the jumps, so this step goes far enough
            aim = lost * np.exp((lost_spent - units) * _LN4 / slope)
        else:  # every third step halves, so that interpolation cannot stall
            share = (lost_spent - units) / (lost_spent - kept_spent) if attempt % 3 else 0.5
            aim = lost * (kept / lost) ** share
        trial = max(_next_below(psi, min(aim, kept)), nearest)
        spent, slope = _spend(allocation, RATIO_LIVE / trial, trial)
        if spent <= units:
            kept, kept_spent = trial, spent
        else:
            lost, lost_spent = trial, spent

    spent, _ = _spend(allocation, RATIO_LIVE / lost, kept)
    if spent > units:
        _fill_budget(allocation, units, kept, RATIO_LIVE / lost, epsilon)
        return -1
    return _admit_ties(allocation, lost, units - spent)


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


@step
def _spend(allocation: Allocation, level: float, least: float) -> tuple[float, float]:
    """Allocate at this level to the branches with ψ ≥ least. Returns Σ bits and Σ slope."""
    psi, ceiling, odds, bits, slope = allocation
    spent, slopes = 0.0, filled(psi, 0.0)
    for l in range(psi.shape[0]):
        row = filled(psi, 0.0)
        for k in tiles(psi):
            live = psi[l, k] >= least
            ratio = minimum(psi[l, k] * level, ceiling[l, k])
            root = sqrt(ratio * (ratio + 4))
            precision = (ratio + root) * 0.5  # 1/odds
            odds[l, k] = where(live, 1 / precision, 0)
            count = where(ratio < RATIO_CAPPED, log2(C_Q * (1 + precision)) * 0.5, MAX_BITS)
            bits[l, k] = where(live, count, 0)
            slope[l, k] = where(live & (ratio < ceiling[l, k]), ratio / root, 0)
            row += bits[l, k]
            slopes += slope[l, k]
        spent += total(row)  # in double precision, for networks of any size
    return spent, total(slopes)


@step
def _fill_budget(
    allocation: Allocation, units: float, least: float, ceiling: float, epsilon: float
) -> None:
    """Raise the level from the edge of `least` towards `ceiling` until the budget is spent."""
    if _spend(allocation, 2 * RATIO_CAPPED / least, least)[0] <= units:
        return  # every branch is at its ceiling
    low, high = np.log(RATIO_LIVE / least), np.log(ceiling)
    level = high if high - low < 1 else low
    for _ in range(_MOST_STEPS):
        spent, slope = _spend(allocation, np.exp(level), least)
        if abs(units - spent) <= 2 * epsilon * units:
            return
        if spent > units:
            high = level
        else:
            low = level
        level += (units - spent) * _LN4 / slope
        if not low < level < high:  # caps make the total concave in places
            level = (low + high) / 2


@step
def _admit_ties(allocation: Allocation, tied: float, room: float) -> int:
    """Let the branches with ψ = tied enter in order while they fit. Returns the first left out."""
    odds = allocation.odds
    aps, users = odds.shape
    waiting = _count_above(allocation.psi, _next_below(allocation.psi, tied))
    waiting -= _count_above(allocation.psi, tied)
    for l in range(aps):
        for k in range(users):
            if allocation.psi.each[l, k] != tied:
                continue
            if room < ENTRY_BITS or waiting == 1:
                return l * users + k
            room, waiting = room - ENTRY_BITS, waiting - 1
            odds.each[l, k] = ETA_MAX / (1 - ETA_MAX)
            allocation.bits.each[l, k] = ENTRY_BITS
            allocation.slope.each[l, k] = (1 - ETA_MAX) / (1 + ETA_MAX)
    return -1


@step
def _next_above(table: Table, bound: float) -> float:
    """The least entry above `bound`, or infinity."""
    found = filled(table, np.inf)
    for l in range(table.shape[0]):
        for k in tiles(table):
            found = minimum(found, where(table[l, k] > bound, table[l, k], np.inf))
    return np.float64(lowest(found))


@step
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
