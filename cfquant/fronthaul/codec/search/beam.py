"""Rounding one stream's coefficients so that the users hear as little of the error as possible.

Coefficients are rounded in turn, each around the value that is best if the rest make up for it
freely. That is Babai's method. Each vector lane follows a different sequence of roundings, and the
best ones survive each step.
"""

import cmath
import math

import numpy as np

from cfquant.backends.simd.across import best_half, lane_numbers, lowest, take
from cfquant.backends.simd.jit import Lanes, apart, inlined, step
from cfquant.backends.simd.lanes import (
    abs2,
    floor,
    imag,
    join,
    log2,
    maximum,
    minimum,
    mul_add,
    real,
    where,
)
from cfquant.backends.simd.tables import filled
from cfquant.fronthaul.bands.kernel.downlink import LN2
from cfquant.fronthaul.bands.kernel.workspace import LANES, Bundle, Work

_LARGEST_INDEX = 2**20
_TURN = cmath.exp(0.5j * math.pi / LANES)
_NEVER = 1e30


@apart
def round_stream(
    work: Work, bundle: Bundle, k: int, count: int, quarters: float, gain: float, insistent: bool
) -> bool:
    """Search from several phases of `gain` times the aims, and make the best the candidate.

    Returns whether any of its values is not zero. If `insistent`, it prefers those that are not.
    """
    system, beam, phase = work.system, work.beam, gain * np.exp(0.5j * np.pi * quarters)
    for lane in range(LANES):  # no rate depends on it, and after a quarter turn the grids repeat
        beam.phases.each[lane], phase = phase, phase * _TURN
    if work.by_antennas:
        for i in range(count):
            beam.residual[i, 0] = beam.phases[0] * system.factor.each[work.nodes + i, count]
    else:
        for r in range(system.remaining.shape[0]):
            beam.residual[r, 0] = 0
        for f in range(work.nodes):
            r = f * work.stride + k
            beam.residual[r, 0] = beam.phases[0] * (system.roots.each[r] * system.aims.each[f])
    cost = _explore(work, count)

    origins, power = lane_numbers(cost), filled(beam.parents, 0.0)
    for i in range(count):
        beam.choices[i, 0] = value = take(beam.choices[i, 0], origins)
        origins, power = take(beam.parents[i, 0], origins), power + abs2(value)
    # In the end the user's own signal counts as it really does, not by the quadratic stand-in.
    for f in range(work.nodes):
        r, own = f * work.stride + k, filled(beam.phases, 0j)
        for i in range(count):
            link = bundle.channel.each[int(system.members.each[i]), r]
            own = mul_add(link, beam.choices[i, 0], own)
        missed = take(beam.phases[0], origins) * system.aims.each[f] - own
        cost -= abs2(missed) * system.weights.each[r]
        cost -= log2(bundle.disturbance.each[r] + abs2(own)) * (work.slopes.each[k] * LN2)
    if insistent:
        cost = where(power > 0, cost, _NEVER)
    lane = int(lowest(where(cost <= lowest(cost), lane_numbers(cost), LANES - 1)))
    sent = False
    for i in range(count):
        work.candidate.values.each[i] = beam.choices.each[i, lane]
        sent |= beam.choices.each[i, lane] != 0
    return sent


@step
def _explore(work: Work, count: int) -> Lanes:
    """Round, from the targets in `residual`. Returns each lane's cost, less its target's share."""
    system, residual = work.system, work.beam.residual
    cost, rows = filled(residual, 1.0), system.remaining.shape[0]
    for i in range(count - 1, -1, -1):
        if work.by_antennas:
            change, places, cost = _decide(work, i, residual[i, 0], cost)
            for j in range(i):
                coupling = system.factor.each[work.nodes + j, i]
                residual[j, 0] = mul_add(coupling, change, take(residual[j, 0], places))
        else:
            by_real = by_imag = filled(residual, 0j)
            for j in range(rows):
                by_real = mul_add(system.gains.each[i + 1, j].real, residual[j, 0], by_real)
                by_imag = mul_add(system.gains.each[i + 1, j].imag, residual[j, 0], by_imag)
            pull = by_real + join(imag(by_imag), -real(by_imag))
            if work.uncertain:
                change, places, cost = _decide_coupled(work, i, pull, cost)
            else:
                change, places, cost = _decide(work, i, pull, cost)
            for j in range(rows):
                link = system.links.each[i, j]
                residual[j, 0] = mul_add(link, change, take(residual[j, 0], places))
    return cost


@inlined
def _decide_coupled(work: Work, i: int, pull: Lanes, cost: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """As `_decide`, where the pull and the change are those of U·p. See `factorize_by_rows`."""
    system, offsets = work.system, work.beam.offsets
    antennas = offsets.shape[0]
    n = i % antennas
    for m in range(antennas if n == antennas - 1 else 0):
        offsets[m, 0] = 0
    change, places, cost = _decide(work, i, pull - offsets[n, 0] * system.pivots.each[i], cost)
    for m in range(n):
        coupling = system.blocks.each[i - n + m, n]
        offsets[m, 0] = mul_add(-coupling, change, take(offsets[m, 0], places))
    return change - take(offsets[n, 0], places), places, cost


@inlined
def _decide(work: Work, i: int, pull: Lanes, cost: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Round place i near pull/pivot. Returns minus its value, the parents and the costs."""
    pivot, unit = work.system.pivots.each[i], work.system.step.each[i]
    centre, price = pull * (1 / (pivot * unit)), pivot * unit**2
    x, cost, first = _branch(real(centre), price, cost)
    y, cost, second = _branch(take(imag(centre), first), price, cost)
    value, places = join(take(x, second), y) * unit, take(first, second)
    work.beam.choices[i, 0], work.beam.parents[i, 0] = value, places
    return -value, places, cost


@inlined
def _branch(centre: Lanes, price: float, cost: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Try the grid points on both sides of each centre. Returns the survivors, costs and places."""
    below = floor(minimum(maximum(centre, -_LARGEST_INDEX), _LARGEST_INDEX - 2))
    above = below + 1
    down = minimum(mul_add((centre - below) * price, centre - below, cost), _NEVER)
    up = minimum(mul_add((above - centre) * price, above - centre, cost), _NEVER)
    places = best_half(down, up)
    lower = places < LANES
    return (
        where(lower, take(below, places), take(above, places)),
        where(lower, take(down, places), take(up, places)),
        places,
    )
