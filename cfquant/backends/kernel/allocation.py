"""The allocation with hard drop-outs. See `reference.allocation`.

A key is a ψ, or 0 for a branch that takes no part, and a place is ψ·level. Each function works on
the APs from `first` to before `last`.

Where the reference sorts, the kernel searches. The level RATIO_LIVE/ψ, at which a branch with that
ψ enters, is called its *edge*. The search narrows a pair of edges, one within the budget and one
beyond it, until no edge lies between them.
"""

import math
from typing import NamedTuple

import numpy as np

from cfquant.backends.kernel.workspace import Allocation
from cfquant.backends.simd.across import highest, lowest, total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Buffer, Lanes, Number, Table, inlined, step
from cfquant.backends.simd.lanes import (
    absolute,
    double,
    exp2,
    exponent,
    floor,
    log2,
    mantissa,
    maximum,
    minimum,
    mul_add,
    rsqrt,
    sqrt,
    where,
)
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.tables import filled, number, picked_two, tiles
from cfquant.problem.constants import C_Q, ENTRY_BITS, GATE_TOP, MAX_BITS, RATIO_CAPPED, RATIO_LIVE
from cfquant.quantizer.codebooks import CURVE_POINTS

EDGE = -1.0  # the place of the dropped branch whose edge fixes the level, if the budget does not
_LN2 = math.log(2)
_MOST_STEPS = 64


class Branches(NamedTuple):
    """What branches get at their places, and the slopes of that in log2 of ψ·level."""

    odds: Lanes
    bits: Lanes
    gate: Lanes
    odds_slope: Lanes
    bits_slope: Lanes
    gate_slope: Lanes


@inlined
def branches(ratio: Lanes, curve: Buffer) -> Branches:
    """For the root in (0, 1] of (1 − η)² = ratio·η (37), or by a quantizer's own curve.

    A dropped branch gets zeros.
    """
    if has(curve):
        return _on_curve(ratio, curve)
    live, moving = ratio > 0, (ratio > 0) & (ratio < RATIO_CAPPED)
    doubled, slope = _root(ratio)
    odds, slope = where(live, 2 / doubled, 0), where(moving, slope, 0)
    bits = where(
        moving, log2(mul_add(doubled, C_Q / 2, C_Q)) * 0.5, where(live, MAX_BITS, 0 * odds)
    )
    gate = where(live, 1, 0 * odds)
    return Branches(odds, bits, gate, -_LN2 * odds * (1 + odds) * slope, 0.5 * slope, 0 * odds)


@step
def _on_curve(ratio: Lanes, curve: Buffer) -> Branches:
    live, density = ratio > 0, (CURVE_POINTS - 1) / GATE_TOP
    place = minimum(log2(maximum(ratio * (1 / RATIO_LIVE), 1)) * density, CURVE_POINTS - 1)
    row = where(place < CURVE_POINTS - 2, floor(place), CURVE_POINTS - 2)
    (bits, log_odds), (next_bits, next_odds) = (
        picked_two(curve, row, 0),
        picked_two(curve, row + 1, 0),
    )
    rise, fall, gate = next_bits - bits, next_odds - log_odds, where(live, 1, 0 * row)
    odds, bits = exp2(mul_add(place - row, fall, log_odds)), mul_add(place - row, rise, bits)
    slope = where(ratio < RATIO_CAPPED, gate * density, 0)
    return Branches(
        gate * odds, gate * bits, gate, _LN2 * odds * fall * slope, rise * slope, 0 * row
    )


@inlined
def cost_slope(found: Branches) -> Lanes:
    """The slope of what branches spend, which is gate·bits."""
    return mul_add(found.gate_slope, found.bits, found.gate * found.bits_slope)


@step
def settle(
    allocation: Allocation,
    first: int,
    last: int,
    budget: float,
    admitting: float,
    epsilon: Number,
    curve: Buffer,
    held: Table,
    holding: bool,
) -> None:
    """Set the places at the highest level whose bits add up to no more than the budget.

    A branch enters only within `admitting`, which is no more than the budget.
    While `holding`, a branch that drops out still costs the bits that are `held` for it.
    """
    psi, users = allocation.key, allocation.key.shape[1]
    kept, kept_spent = number(psi, np.inf), 0.0  # the ψ whose edge fits the budget, and the total
    lost, lost_spent = number(psi, 0.0), np.inf  # the same for an edge beyond it
    trial, spent, slope = _next_above(psi, first, last, lost), 0.0, lost
    nearest = trial  # the ψ next above `lost`
    for attempt in range(1, (last - first) * users + 1):  # each rules out one edge or more
        spent, slope, above = _price(allocation, first, last, RATIO_LIVE / trial, trial, curve)
        if holding:
            spent += _held_below(held, psi, first, last, trial)
        if spent <= admitting:
            kept, kept_spent = trial, spent
        else:
            lost, lost_spent, nearest = trial, spent, lowest(above)
        if nearest >= kept:
            break
        octaves = number(psi, lost_spent - admitting)
        if kept == np.inf:  # the slope leaves out the jumps, so this step goes far enough
            octaves = 2 * octaves / slope
        else:  # every third step halves, so that interpolation cannot stall
            share = octaves / number(psi, lost_spent - kept_spent) if attempt % 3 else 0.5
            octaves = share * (log2(kept) - log2(lost))
        aim = minimum(lost * exp2(octaves), kept)
        trial = maximum(_next_below(psi, first, last, aim), nearest)

    if holding:
        settled = _held_below(held, psi, first, last, kept)
        budget, admitting, spent = budget - settled, admitting - settled, spent - settled
    low = level = RATIO_LIVE / kept
    high, room = 4 * RATIO_CAPPED / kept, -1.0
    if lost > 0:  # otherwise nobody drops out
        high = level = RATIO_LIVE / lost
        spent, slope, _ = _price(allocation, first, last, level, kept, curve)
        room = budget - spent

    before = number(psi, np.inf)  # Newton's method, for the level in [low, high] that meets it
    for _step in range(_MOST_STEPS if room < 0 else 0):
        gap = number(psi, budget - spent)
        if absolute(gap) <= 2 * epsilon * budget or (gap >= 0 and slope == 0):
            break  # met, or every branch is at its ceiling
        low, high = (low, level) if gap < 0 else (level, high)
        change = 2 * gap / slope
        level *= exp2(change)
        if not low <= level <= high or absolute(change) > 0.9 * before:
            level = sqrt(low) * sqrt(high)  # ceilings put kinks in the total
        elif change * change < epsilon / 8 and not has(curve):
            break  # what is left is of the order of change²
        before = absolute(change)
        spent, slope, _ = _price(allocation, first, last, level, kept, curve)

    for k in tiles(psi):
        for l in range(first, last):
            ratio = minimum(psi[l, k] * level, allocation.ceiling[l, k])
            allocation.place[l, k] = where(psi[l, k] >= kept, ratio, 0)
    if room >= 0:
        entry = double(curve.each[0, 0]) if has(curve) else ENTRY_BITS
        _admit_ties(allocation, first, last, lost, admitting - spent, entry, held, holding)


@step
def _held_below(held: Table, psi: Table, first: int, last: int, least: Number) -> float:
    """The bits that are held for the branches with ψ < least."""
    bits = filled(psi, 0.0)
    for k in tiles(psi):
        for l in range(first, last):
            bits += where(psi[l, k] < least, held[l, k], 0)
    return double(total(bits))


@inlined
def _root(ratio: Lanes) -> tuple[Lanes, Lanes]:
    """2/odds, and d ln(1/η) / d ln ratio."""
    slope = ratio * rsqrt(ratio * (ratio + 4))
    return mul_add(slope, ratio + 4, ratio), slope


@step
def _price(
    allocation: Allocation, first: int, last: int, level: Number, least: Number, curve: Buffer
) -> tuple[float, Number, Lanes]:
    """Σ bits and Σ slope at this level, for the branches with ψ ≥ least; and each lane's next ψ."""
    if has(curve):  # as a branch within the loop below, this would keep that from unrolling
        return _price_on_curve(allocation, first, last, level, least, curve)
    psi, ceiling = allocation.key, allocation.ceiling
    slopes, above = filled(psi, 0.0), filled(psi, np.inf)
    product, octaves = filled(psi, 1.0), filled(psi, 0.0)  # of 4^bits, so one logarithm serves all
    for k in tiles(psi):
        for group in range(first, last, 4):  # four factors cannot overflow
            for j in unrolled(4):
                l = group + j
                if l == last:
                    break
                live, ratio = psi[l, k] >= least, minimum(psi[l, k] * level, ceiling[l, k])
                doubled, slope = _root(ratio)
                product = where(live, product * mul_add(doubled, C_Q / 2, C_Q), product)
                slopes = where(live & (ratio < ceiling[l, k]), slopes + slope, slopes)
                above = where((psi[l, k] > least) & (psi[l, k] < above), psi[l, k], above)
            product, octaves = mantissa(product), octaves + exponent(product)
    spent = double(octaves) + double(log2(product))  # so that it is accurate at any size
    return 0.5 * total(spent), total(slopes), above


@step
def _price_on_curve(
    allocation: Allocation, first: int, last: int, level: Number, least: Number, curve: Buffer
) -> tuple[float, Number, Lanes]:
    psi, ceiling = allocation.key, allocation.ceiling
    spent, slopes, above = double(filled(psi, 0.0)), filled(psi, 0.0), filled(psi, np.inf)
    for k in tiles(psi):
        for l in range(first, last):
            ratio = where(psi[l, k] >= least, minimum(psi[l, k] * level, ceiling[l, k]), 0)
            found = _on_curve(ratio, curve)
            spent += double(found.bits)
            slopes = where(ratio < ceiling[l, k], mul_add(2, found.bits_slope, slopes), slopes)
            above = where((psi[l, k] > least) & (psi[l, k] < above), psi[l, k], above)
    return total(spent), total(slopes), above


@inlined
def _admit_ties(
    allocation: Allocation,
    first: int,
    last: int,
    tied: Number,
    room: float,
    entry: float,
    held: Table,
    holding: bool,
) -> None:
    """Let the branches with ψ = tied enter in order while they fit, and mark the first left out."""
    psi, ties = allocation.key, filled(allocation.key, 0.0)
    for k in tiles(psi):
        for l in range(first, last):
            ties += where(psi[l, k] == tied, 1, 0)
    waiting = total(ties)
    if waiting == 1:  # as nearly always
        for k in tiles(psi):
            for l in range(first, last):
                allocation.place[l, k] = where(psi[l, k] == tied, EDGE, allocation.place[l, k])
        return
    for l in range(first, last):
        for k in range(psi.shape[1]):
            if psi.each[l, k] == tied:
                cost = entry - double(held.each[l, k]) if holding else entry
                if room < cost or waiting == 1:
                    allocation.place.each[l, k] = EDGE
                    return
                allocation.place.each[l, k] = RATIO_LIVE
                room, waiting = room - cost, waiting - 1


@inlined
def _next_above(table: Table, first: int, last: int, bound: Number) -> Number:
    """The least entry above `bound`, or infinity."""
    found = filled(table, np.inf)
    for k in tiles(table):
        for l in range(first, last):
            found = minimum(found, where(table[l, k] > bound, table[l, k], np.inf))
    return lowest(found)


@inlined
def _next_below(table: Table, first: int, last: int, bound: Number) -> Number:
    """The greatest entry below `bound`, or 0."""
    found = filled(table, 0.0)
    for k in tiles(table):
        for l in range(first, last):
            found = maximum(found, where(table[l, k] < bound, table[l, k], 0))
    return highest(found)
