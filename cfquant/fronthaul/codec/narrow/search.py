"""Rounding one stream's coefficients so that the users hear as little of the error as possible.

The task is to minimize ‖target − Σ a_i·p_i‖² + Σ ridge_i·|p_i|² with each p_i on its grid, where
a_i is a column of E: an antenna's channel to the users, weighted. Coefficients are rounded in turn,
each around the value that is best if all later ones make up for it freely. That is Babai's method.
Each vector lane follows a different sequence of roundings, and the best ones survive each step.
It works in the users' space, at a cost that is linear in the antennas.
"""

import cmath
import math
from typing import Any

import numpy as np

from cfquant.backends.simd.across import best_half, lane_numbers, lowest, take, total
from cfquant.backends.simd.jit import inlined, step
from cfquant.backends.simd.lanes import (
    abs2,
    conj,
    dot,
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
from cfquant.backends.simd.layout import Layout, Record, record, table
from cfquant.backends.simd.records import opener
from cfquant.backends.simd.tables import filled, tiles, width
from cfquant.backends.simd.targets import WIDEST_VECTOR
from cfquant.fronthaul.codec.narrow.downlink import Downlink
from cfquant.problem.objectives import OBJECTIVES

_LARGEST_INDEX = 2**20
_LN2 = math.log(2)
_TURN = cmath.exp(0.5j * math.pi / (WIDEST_VECTOR // 8))
_NEVER = 1e30
COEFFICIENTS = ("aps", "antennas")  # of a stream


class Search(Record):
    """One stream's problem, and the room to solve it. A last axis of 1 is a tile of sequences."""

    links = table("complex", COEFFICIENTS, "rows")  # a_i
    ridge = table("real", COEFFICIENTS)
    step = table("real", COEFFICIENTS)  # the grid's unit
    remaining = table("complex", "rows", "rows")  # a residual's cost, after later coefficients
    gains = table("complex", "gains", "rows")  # remaining·a_i, and one more row
    error_costs = table("real", COEFFICIENTS)  # what a unit of squared rounding error costs
    residual = table("complex", "rows", 1)  # target − Σ a_i·p_i so far
    phases = table("complex", 1)  # of each sequence's target
    choices = table("complex", COEFFICIENTS, 1)  # in steps
    parents = table("real", COEFFICIENTS, 1)  # the lane that each lane came from
    values = table("complex", COEFFICIENTS)  # the result, in steps


class Room(Record):
    """The workspace of an entry. It starts as zero."""

    downlink = record(Downlink)
    search = record(Search)


# The search follows a sequence in each lane, so its width must not depend on the processor.
LAYOUT = Layout(Room, (), WIDEST_VECTOR)
open_room = opener(LAYOUT)


def room_words(
    users: int, aps: int, antennas: int, objective: str, uncertain: bool, known_gain: bool
) -> np.ndarray:
    """What `open_room` needs beside the memory."""
    sizes = {"users": users, "rows": users, "aps": aps, "antennas": antennas}
    settings = {
        "gains": aps * antennas + 1,
        "objective": OBJECTIVES.index(objective),
        "uncertain": uncertain,
        "known_gain": known_gain,
    }
    return LAYOUT.on_cpu(sizes | settings, np.float64)


@inlined
def set_column(search: Search, i: int, downlink: Downlink, l: int, n: int) -> None:
    """Make antenna n of AP l the search's coefficient i."""
    for j in tiles(search.links):
        search.links[i, j] = downlink.sqrt_weight[j] * downlink.channel[l, n, j]


@step
def prepare(search: Search, count: int) -> None:
    """The gains and pivots of the first `count` coefficients, from the last to the first."""
    links, remaining, gains = search.links, search.remaining, search.gains
    rows = remaining.shape[0]
    for j in range(rows):
        for k in tiles(remaining):
            remaining[j, k] = gains[count, k] = 0
        remaining.each[j, j] = 1
    inverse = 0.0
    for i in range(count - 1, -1, -1):
        heard = filled(links, 0.0)
        for k in tiles(links):
            # One pass takes in the coefficient after this one, and multiplies by this one's link.
            later = gains[i + 1, k] * -inverse
            by_real = by_imag = filled(links, 0j)
            for j in range(rows):
                column = mul_add(conj(filled(links, gains.each[i + 1, j])), later, remaining[j, k])
                remaining[j, k] = column
                by_real = mul_add(links.each[i, j].real, column, by_real)
                by_imag = mul_add(links.each[i, j].imag, column, by_imag)
            gains[i, k] = by_real + join(-imag(by_imag), real(by_imag))
            heard += dot(links[i, k], gains[i, k])
        search.error_costs.each[i] = max(total(heard), 0.0) + search.ridge.each[i]
        inverse = 1 / search.error_costs.each[i]


@step
def _explore(search: Search, count: int) -> Any:
    """Round, from the targets in `residual`. Returns each lane's cost, less its target's share."""
    residual, gains, links = search.residual, search.gains, search.links
    rows = residual.shape[0]
    cost = filled(residual, 1.0)
    for i in range(count):
        by_real = by_imag = filled(residual, 0j)
        for j in range(rows):
            by_real = mul_add(gains.each[i, j].real, residual[j, 0], by_real)
            by_imag = mul_add(gains.each[i, j].imag, residual[j, 0], by_imag)
        pull = by_real + join(imag(by_imag), -real(by_imag))
        change, places, cost = _decide(search, i, pull, cost)
        for j in range(rows):
            residual[j, 0] = mul_add(links.each[i, j], change, take(residual[j, 0], places))
    return cost


@step
def round_stream(
    search: Search, count: int, downlink: Downlink, k: int, amplitude: float, quarters: float
) -> None:
    """Search from several phases of the stream's own signal, and put the best into `values`."""
    residual, phase, lanes = search.residual, np.exp(0.5j * np.pi * quarters), width(search.phases)
    for j in range(residual.shape[0]):
        residual[j, 0] = 0
    for lane in range(lanes):  # no rate depends on it, and after a quarter turn the grids repeat
        search.phases.each[lane], phase = phase, phase * _TURN
    aims = residual[k, 0] = search.phases[0] * (amplitude * downlink.sqrt_weight.each[k])
    cost = _explore(search, count)

    # In the end the user's own signal counts as it really does, not by the quadratic stand-in.
    origins = lane_numbers(cost)
    for i in range(count):
        origins = take(origins, search.parents[i, 0])
    own = abs2(take(aims, origins) - residual[k, 0]) / downlink.sqrt_weight.each[k] ** 2
    cost -= abs2(residual[k, 0]) + downlink.slope.each[k] * _LN2 * log2(
        downlink.disturbance.each[k] + own
    )
    lane = int(lowest(where(cost <= lowest(cost), lane_numbers(cost), lanes - 1)))
    for i in range(count - 1, -1, -1):
        search.values.each[i] = search.choices.each[i, lane]
        lane = int(search.parents.each[i, lane]) & (lanes - 1)


@inlined
def _decide(search: Search, i: int, pull: Any, cost: Any) -> Any:
    """Round coefficient i near pull/pivot. Returns minus its value, the parents and the costs."""
    centre = pull * (1 / (search.error_costs.each[i] * search.step.each[i]))
    x, cost, first = _branch(search, i, real(centre), cost)
    y, cost, second = _branch(search, i, take(imag(centre), first), cost)
    choice, places = join(take(x, second), y), take(first, second)
    search.choices[i, 0], search.parents[i, 0] = choice, places
    return choice * -search.step.each[i], places, cost


@inlined
def _branch(search: Search, i: int, centre: Any, cost: Any) -> Any:
    """Try the grid points on both sides of each centre. Returns the survivors, costs and places."""
    price = search.error_costs.each[i] * search.step.each[i] ** 2
    below = floor(minimum(maximum(centre, -_LARGEST_INDEX), _LARGEST_INDEX - 2))
    above = below + 1
    down = minimum(mul_add((centre - below) * price, centre - below, cost), _NEVER)
    up = minimum(mul_add((above - centre) * price, above - centre, cost), _NEVER)
    places = best_half(down, up)
    lower = places < width(search.phases)
    return (
        where(lower, take(below, places), take(above, places)),
        where(lower, take(down, places), take(up, places)),
        places,
    )
