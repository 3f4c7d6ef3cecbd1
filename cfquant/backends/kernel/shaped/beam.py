"""Babai's rounding of one stream, as a beam search with a sequence in each lane."""

import math

from cfquant.backends.kernel.products import add_received, back_project, fill, inside
from cfquant.backends.kernel.shaped.precoder import nats_a_bit
from cfquant.backends.kernel.shaped.workspace import MOST_SCANNED, Factors, Work, with_usual_sizes
from cfquant.backends.kernel.shaping.grids import nearest_output, searched_level
from cfquant.backends.simd.across import lane_numbers, take
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Lanes, Table, inlined, step
from cfquant.backends.simd.lanes import (
    abs2,
    absolute,
    clamp,
    exp2,
    floor,
    imag,
    join,
    log2,
    minimum,
    mul_add,
    real,
    rsqrt,
    where,
)
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.tables import filled, picked_four, picked_two, tiles, width
from cfquant.problem.constants import MAX_BITS
from cfquant.quantizer.level_tensors import REACH, SLICES_A_LEVEL
from cfquant.quantizer.shaped_tuning import GOLDEN, TIE_COST, TINY

_COST, _DEBT, _BITS, _UNIT, _MIDDLE, _DENSITY, _INVERSE, _KEY, _RANK = range(9)  # rows of `tries`
_WORST = 1e300  # stands for an infinite cost, and for NaN


@inlined
def width_of(bits: float) -> int:
    """The row of a quantizer's tables."""
    return int(clamp(bits, 1.0, float(MAX_BITS)))


@inlined
def plain_unit(work: Work) -> float:
    """The σ of every branch on a "fixed" scale, and otherwise of one that is not sent."""
    _, antennas, users = work.iterate.mean.shape
    return rsqrt(2.0 * antennas * users) if work.fixed else work.finest


@step
def prepare(work: Work, passed: int) -> None:
    """What all streams of a pass share."""
    beam = work.rounding.beam
    for b in range(beam.turns.shape[0]):
        angle = 0.5 * math.pi * (b + GOLDEN * passed) / beam.turns.shape[0]
        beam.turns.each[b] = complex(math.cos(angle), math.sin(angle))
    for bits in range(MAX_BITS + 1):
        beam.grids.each[bits, 0] = middle = (SLICES_A_LEVEL / 2) * (1 << max(bits, 1))
        beam.grids.each[bits, 1] = middle / work.given.widths.each[max(bits, 1), REACH]
    for rung in range(work.rungs):
        for higher in range(2):
            unit = work.finest * exp2(work.ladder * (rung + higher))
            beam.ladder.each[rung, 2 * higher] = unit
            beam.ladder.each[rung, 2 * higher + 1] = 1 / unit
    for t in tiles(beam.tries):  # "fixed" never changes them
        beam.tries[_UNIT, t], beam.tries[_INVERSE, t] = plain_unit(work), 1 / plain_unit(work)


@step
def search(work: Work, k: int, level: float, spare: int) -> None:
    """Set a stream's candidates. It may spend `spare` bits beyond its plan."""
    room, beam = work.rounding, work.rounding.beam
    count, target = int(room.factors[k].count.each[0]), room.target.each[k] * level
    start, tie = (
        beam.residuals[count & 1],
        TIE_COST * work.iterate.nat_price.each[k] * nats_a_bit(work),
    )
    fill(start, 0.0)
    for b in tiles(start):
        start[k, b] = beam.turns[b] * target
        beam.cost[b], beam.debt[b] = tie * (lane_numbers(start[k, b]) + b), -spare
    for place in range(count - 1, -1, -1):
        _advance(work, k, place)
    _trace_back(work, k, target)


@with_usual_sizes
def _trace_back(work: Work, k: int, target: complex) -> None:
    """From what was kept at each place to whole sequences, and what the rows hear of them."""
    beam, found = work.rounding.beam, work.rounding.candidates[k]
    residual = beam.residuals[0]
    for b in tiles(residual):
        lanes = lane_numbers(beam.cost[b]) + b
        for place in range(int(work.rounding.factors[k].count.each[0])):
            for n in unrolled(beam.points.shape[1]):
                found.points[place, n, b] = _fetched(beam.points[place, n], lanes)
            found.bits[place, b] = _fetched(beam.bits[place], lanes)
            found.units[place, b] = _fetched(beam.units[place], lanes)
            lanes = _fetched(beam.parents[place], lanes)
        for j in range(residual.shape[0]):
            found.heard[j, b] = abs2(residual[j, b])
        found.heard[k, b] = abs2(_fetched(beam.turns, lanes) * target - residual[k, b])


@with_usual_sizes
def _advance(work: Work, k: int, place: int) -> None:
    """Round one more branch in each way that may be tried, and keep the cheapest sequences."""
    beam, factors = work.rounding.beam, work.rounding.factors[k]
    old, new, tries = beam.residuals[(place + 1) & 1], beam.residuals[place & 1], beam.tries
    values, antennas, breadth = beam.values, beam.values.shape[0], _padded(beam.cost)
    back_project(beam.centres, factors.gains[place], old, None, None)
    if work.fixed:
        count = _try_widths(work, factors, k, place)
    else:
        count = _try_units(work, factors, k, place)
    for n in unrolled(antennas - 1, -1, -1):
        for first in range(0, count, breadth):
            for b in tiles(old):
                t, centre = first + b, beam.centres[n, b]
                for m in unrolled(n + 1, antennas):
                    centre = mul_add(-values[m, t], factors.couplings.each[place, n, m], centre)
                point = _nearest(work, centre * tries[_INVERSE, t], t, place > 0 or not work.fixed)
                values[n, t] = point = point * where(tries[_BITS, t] > 0, tries[_UNIT, t], 0)
                tries[_COST, t] += factors.pivots.each[place, n] * abs2(point - centre)

    _rank(beam.ranked, tries, count)
    for b in tiles(old):
        kept = parents = beam.ranked[b]
        for first in range(breadth, count, breadth):
            parents = where(kept >= first, kept - first, parents)
        beam.parents[place, b] = parents
        beam.cost[b] = _fetched(tries[_COST], kept)
        beam.debt[b] = _fetched(tries[_DEBT], kept)
        beam.bits[place, b] = _fetched(tries[_BITS], kept)
        beam.units[place, b] = _fetched(tries[_UNIT], kept)
        for n in unrolled(antennas):
            beam.points[place, n, b] = point = _fetched(values[n], kept)
            beam.free[n, b] = -point
        for j in range(old.shape[0]):
            new[j, b] = _fetched(old[j], parents)
    add_received(new, work.problem.channel[int(factors.aps.each[place])], beam.free)


@inlined
def _try_units(work: Work, factors: Factors, k: int, place: int) -> int:
    """The rungs of a packet's ladder on both sides of what the branch needs."""
    beam, antennas = work.rounding.beam, work.rounding.beam.free.shape[0]
    bits = work.rounding.planned_bits.each[int(factors.aps.each[place]), k]
    breadth, row = _padded(beam.cost), width_of(bits)
    for b in tiles(beam.cost):
        needed = filled(beam.cost, 0.0)
        for n in unrolled(antennas - 1, -1, -1):
            value = beam.centres[n, b]
            for m in unrolled(n + 1, antennas):
                value = mul_add(-beam.free[m, b], factors.couplings.each[place, n, m], value)
            beam.free[n, b] = value
            needed += abs2(value)
        needed *= (work.tuning.unit / work.finest) ** 2 / (2 * antennas)
        rung = clamp(floor(log2(needed) * (0.5 / work.ladder)), 0, work.rungs - 1)
        units = picked_four(beam.ladder, rung, 0)
        beam.tries[_UNIT, b], beam.tries[_INVERSE, b] = units[0], units[1]
        beam.tries[_UNIT, breadth + b], beam.tries[_INVERSE, breadth + b] = units[2], units[3]
        for t in (b, breadth + b):
            beam.tries[_COST, t] = where(inside(beam.cost, b), beam.cost[b], math.inf)
            beam.tries[_BITS, t] = bits
            beam.tries[_MIDDLE, t] = beam.grids.each[row, 0]
            beam.tries[_DENSITY, t] = beam.grids.each[row, 1]
    return 2 * breadth


@inlined
def _try_widths(work: Work, factors: Factors, k: int, place: int) -> int:
    """A bit fewer, as planned and a bit more. The branch that is rounded last pays the debt."""
    room, beam, l = work.rounding, work.rounding.beam, int(factors.aps.each[place])
    planned, widest = room.planned_bits.each[l, k], room.widest_bits.each[l, k]
    credit = room.planned_bits.each[int(factors.aps.each[0]), k]
    price, count = work.iterate.nat_price.each[k] * nats_a_bit(work), 0
    free = place > 0 and not has(work.given.bits)
    for change in range(-1 if free else 0, 2 if free and widest > planned else 1):
        for b in tiles(beam.cost):
            t, bits, debt = count + b, filled(beam.cost, planned + change), beam.debt[b]
            if place:
                row = beam.grids[width_of(planned + change)].each
                beam.tries[_MIDDLE, t], beam.tries[_DENSITY, t] = row[0], row[1]
            else:
                bits = clamp(planned - debt, 0, minimum(widest, float(MAX_BITS)))
                beam.tries[_MIDDLE, t], beam.tries[_DENSITY, t] = picked_two(beam.grids, bits, 0)
            beam.tries[_DEBT, t] = debt = debt + (bits - planned)
            cost = beam.cost[b] + (bits - planned) * price
            beam.tries[_COST, t] = where(inside(beam.cost, b) & (debt <= credit), cost, math.inf)
            beam.tries[_BITS, t] = bits
        count += _padded(beam.cost)
    return count


@inlined
def _nearest(work: Work, value: Lanes, t: int, alike: bool) -> Lanes:
    """The quantizer's nearest outputs for the tries from t, whose bits may all be `alike`."""
    tries, x, y = work.rounding.beam.tries, real(value), imag(value)
    middle, density, bits = tries[_MIDDLE, t], tries[_DENSITY, t], width_of(tries.each[_BITS, t])
    if work.own_levels:
        return join(searched_level(work, x, middle), searched_level(work, y, middle))
    if bits > MOST_SCANNED or not alike:
        return join(
            nearest_output(work, x, middle, density), nearest_output(work, y, middle, density)
        )
    half = work.given.halves[bits].each
    a = b = filled(tries, half[0, 0])
    for fewer in unrolled(1, MOST_SCANNED):  # the exit of one plain loop would be mispredicted
        if bits > fewer:
            for i in unrolled(1 << (fewer - 1), 1 << fewer):
                a = where(absolute(x) > half[i, 1], half[i, 0], a)
                b = where(absolute(y) > half[i, 1], half[i, 0], b)
    return join(where(x > 0, a, -a), where(y > 0, b, -b))


@step
def _rank(ranked: Table, tries: Table, count: int) -> None:
    """List the tries from the cheapest on. Of equal ones the first comes first."""
    keys, ranks, lanes = tries[_KEY], tries[_RANK], width(tries)
    for t in range(0, count, lanes):
        # Veltkamp's split clears a cost's last bits. The try's number there makes it unique.
        cost = minimum(tries[_COST, t], _WORST)
        split = cost * (2.0**20 + 1)
        cost = split - (split - cost)
        keys[t] = cost + (absolute(cost) + TINY) * (lane_numbers(cost) + t) * 2.0**-51
    for t in range(0, count, lanes):
        own, rank = keys[t], filled(keys, 0.0)
        for first in range(0, count, lanes):
            ahead = filled(keys, 0.0)
            for j in unrolled(lanes):
                ahead = where(keys.each[first + j] < own, ahead + 1, ahead)
            rank += ahead
        ranks[t] = rank
    for t in range(count):
        ranked.each[int(ranks.each[t])] = t


@inlined
def _fetched(row: Table, places: Lanes) -> Lanes:
    """A row's entries at these places."""
    value = take(row[0], places)
    for first in tiles(row):
        if first:
            value = where(places >= first, take(row[first], places), value)
    return value


@inlined
def _padded(row: Table) -> int:
    length = 0
    for _ in tiles(row):
        length += width(row)
    return length
