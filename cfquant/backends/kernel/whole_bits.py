"""From fractional bits to whole ones. See `reference.whole_bits`."""

import numpy as np

from cfquant.backends.kernel.normalization import most_bits
from cfquant.backends.kernel.products import copy
from cfquant.backends.kernel.workspace import Work
from cfquant.backends.simd.across import total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Number, Table, step
from cfquant.backends.simd.lanes import clamp, double, floor, maximum, where
from cfquant.backends.simd.tables import filled, number, picked, tiles
from cfquant.problem.constants import MAX_BITS
from cfquant.quantizer.level_tensors import BEST

_MOST_HALVINGS = 64


@step
def whole_bits(whole: Table, work: Work) -> None:
    """The bit map that is sent: the fixed one, or the rounded allocation."""
    if has(work.given.budget):
        _round_bits(whole, work)
        for l in range(whole.shape[0] if has(work.given.curve) else 0):
            for k in tiles(whole):
                whole[l, k] = picked(work.given.widths, clamp(whole[l, k], 0, MAX_BITS), BEST)
    else:
        copy(whole, work.iterate.fractional_bits)


@step
def _round_bits(whole: Table, work: Work) -> None:
    """Floor, then hand out what is left by largest fractional part."""
    given, bits, claim = work.given, work.iterate.fractional_bits, work.psi
    aps, users = bits.shape
    spare = 0.0
    for shortfall in range(2):  # 1 only if rounding error has lifted the floors over a budget
        spare, within_caps = floor(most_bits(work, given.budget, 0)), True
        for l in range(aps):
            floors = filled(bits, 0.0)
            for k in tiles(bits):
                whole[l, k] = own = maximum(floor(bits[l, k]) - shortfall, 0)
                claim[l, k] = where((bits[l, k] > 0) & (own < MAX_BITS), bits[l, k] - own, -1)
                floors += own
            spent = double(total(floors))
            spare -= spent
            if has(given.ap_budget):
                room = floor(most_bits(work, given.ap_budget, l)) - spent
                within_caps &= room >= 0
                _keep_best_claims(claim[l], room)
        if within_caps and spare >= 0:
            break

    # Bisect for the claim that just misses out. Claims in (low, high] then tie.
    low, high, granted = number(claim, -0.5), number(claim, 2.0), 0.0
    for _ in range(_MOST_HALVINGS):
        middle = 0.5 * (low + high)
        count = _count_above(claim, middle)
        if count > spare:
            low = middle
        else:
            high, granted = middle, count
        if granted == spare or high < 0:
            break
    for l in range(aps):
        for k in tiles(bits):
            whole[l, k] += where(claim[l, k] > high, 1, 0)
        for k in range(users if granted < spare and high >= 0 else 0):
            if low < claim.each[l, k] <= high and granted < spare:
                whole.each[l, k] += 1
                granted += 1


@step
def _keep_best_claims(claim: Table, room: float) -> None:
    """Withdraw an AP's claims, the least and last first, until no more are left than fit."""
    waiting = filled(claim, 0.0)
    for k in tiles(claim):
        waiting += where(claim[k] >= 0, 1, 0)
    for _ in range(int(double(total(waiting)) - maximum(room, 0))):
        least, found = number(claim, np.inf), 0
        for k in range(claim.shape[0]):
            if 0 <= claim.each[k] <= least:
                least, found = claim.each[k], k
        claim.each[found] = -1


@step
def _count_above(table: Table, bound: Number) -> float:
    count = filled(table, 0.0)
    for k in tiles(table):
        for l in range(table.shape[0]):
            count += where(table[l, k] > bound, 1, 0)
    return double(total(count))
