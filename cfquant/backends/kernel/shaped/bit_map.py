"""Whole bits, from what an error costs at each branch's turn in a pass."""

import math

from cfquant.backends.kernel.shaped.elementary import sum_of
from cfquant.backends.kernel.shaped.workspace import Work
from cfquant.backends.simd.across import total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import step
from cfquant.backends.simd.lanes import clamp, floor, minimum, where
from cfquant.backends.simd.tables import filled, tiles
from cfquant.quantizer.level_tensors import BEST

MOST_WANTED, BEFORE_ALL = 400.0, 1e3
_HALVINGS = 32


@step
def whole_bits(work: Work) -> None:
    """Plan by `wanted` and `first_claims`. `widest_bits` is 0 where nothing is to be sent."""
    room, given = work.rounding, work.given
    bits, widest, (aps, users) = room.planned_bits, room.widest_bits, room.planned_bits.shape
    for l in range(aps if has(given.most_ap_bits) else 0):
        _hand_out(work, l, l + 1, floor(given.most_ap_bits.each[l]))
        for k in tiles(bits):
            widest[l, k] = bits[l, k]
    _hand_out(work, 0, aps, floor(given.most_bits.each[0]))
    for l in range(aps):
        for k in range(users if work.own_levels else 0):
            bits.each[l, k] = given.widths.each[int(bits.each[l, k]), BEST]
        for k in tiles(bits):
            may_grow = (bits[l, k] > 0) & (bits[l, k] < work.widest)
            widest[l, k] = bits[l, k] + where(may_grow, 1, 0)
            room.wanted[l, k] = where(may_grow, room.wanted[l, k] - bits[l, k], -math.inf)
        if has(given.most_ap_bits):  # the AP's room is promised to those that want it most
            spare, claims = floor(given.most_ap_bits.each[l]) - sum_of(bits[l]), room.wanted[l].each
            for k in range(users):
                ahead = 0
                for j in range(users):
                    ahead += claims[j] >= claims[k] if j < k else claims[j] > claims[k]
                if ahead >= spare:
                    widest.each[l, k] = bits.each[l, k]


@step
def _hand_out(work: Work, first: int, last: int, most: float) -> None:
    """Grant the `most` highest claims of these APs: by bisection, and any ties one at a time."""
    room, low, high = work.rounding, -2 * BEFORE_ALL, 2 * BEFORE_ALL
    if _granted(work, first, last, low) <= most:
        return
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        count = _granted(work, first, last, middle)
        if count == most:
            return
        low, high = (middle, high) if count > most else (low, middle)
    count, bits = _granted(work, first, last, high), room.planned_bits.each
    for l in range(first, last):
        for k in range(bits.shape[1]):
            claim = room.wanted.each[l, k] - bits[l, k] - 0.5
            claim = claim if bits[l, k] else room.first_claims.each[l, k]
            if count < most and claim > low and bits[l, k] < room.widest_bits.each[l, k]:
                bits[l, k] += 1
                count += 1


@step
def _granted(work: Work, first: int, last: int, level: float) -> float:
    """Plan the bits whose claims are above a level, and count them."""
    room, count = work.rounding, filled(work.weight, 0.0)
    for l in range(first, last):
        for k in tiles(room.wanted):
            later = clamp(-floor(level + 1.5 - room.wanted[l, k]), 0, work.widest)
            bits = where(room.first_claims[l, k] > level, later + 1, 0)
            room.planned_bits[l, k] = bits = minimum(bits, room.widest_bits[l, k])
            count += bits
    return total(count)
