"""Rounding one stream's coefficients so that the users hear as little of the error as possible.

The task is to minimize ‖target − Σ a_i·p_i‖² + Σ ridge_i·|p_i|² with each p_i on its grid, where
a_i is a column of E: an antenna's channel to the users, weighted. Coefficients are rounded in turn,
each around the value that is best if all later ones make up for it freely. That is Babai's method.
Each vector lane follows a different sequence of roundings, and the best ones survive each step.

E comes in two forms. With few rows, `prepare` and `explore` work in the users' space, at a cost
that is linear in the antennas. A bundle has more rows than antennas, so `band.factored`
works on the Cholesky factor of EᴴE.
"""

import cmath
import math
from typing import Any

import numpy as np

from cfquant.quantizer.compiled import Codebooks, nearest_cell
from cfquant.simd.across import best_half, lane_numbers, lowest, take, total
from cfquant.simd.jit import inlined, step
from cfquant.simd.lanes import (
    conj,
    dot,
    floor,
    imag,
    join,
    maximum,
    minimum,
    mul_add,
    real,
    where,
)
from cfquant.simd.layout import Record, table
from cfquant.simd.tables import filled, tiles, width
from cfquant.simd.targets import WIDEST_VECTOR

UNIFORM = 0  # in place of a number of bits: a grid of whole multiples of the step
LARGEST_INDEX = 2**20  # on such a grid, unless its format has less
_TURN = cmath.exp(0.5j * math.pi / (WIDEST_VECTOR // 8))
_NEVER = 1e30
COEFFICIENTS = ("aps", "antennas")  # of a stream


class Search(Record):
    """One stream's problem, and the room to solve it. A last axis of 1 is a tile of sequences."""

    links = table("complex", COEFFICIENTS, "rows")  # a_i, or the rows of the factor
    ridge = table("real", COEFFICIENTS)
    step = table("real", COEFFICIENTS)  # the grid's unit
    bits = table("real", COEFFICIENTS)  # of a Lloyd–Max grid, or UNIFORM
    reach = table("real", COEFFICIENTS)  # a UNIFORM grid runs from −reach to reach − 1
    odds = table("real", COEFFICIENTS)  # for `factorize`: the error's power over the value's
    remaining = table("complex", "rows", "rows")  # a residual's cost, after later coefficients
    gains = table("complex", "gains", "rows")  # remaining·a_i, and one more row
    pivots = table("real", COEFFICIENTS)  # what a unit of squared rounding error costs
    residual = table("complex", "rows", 1)  # target − Σ a_i·p_i so far
    phases = table("complex", 1)  # of each sequence's target
    choices = table("complex", COEFFICIENTS, 1)  # in steps
    parents = table("real", COEFFICIENTS, 1)  # the lane that each lane came from
    spare = table("real", 3, 1)
    values = table("complex", COEFFICIENTS)  # the result, in steps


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
        search.pivots.each[i] = max(total(heard), 0.0) + search.ridge.each[i]
        inverse = 1 / search.pivots.each[i]


@step
def explore(search: Search, count: int, books: Codebooks) -> Any:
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
        change, places, cost = decide(search, i, pull, cost, books)
        for j in range(rows):
            residual[j, 0] = mul_add(links.each[i, j], change, take(residual[j, 0], places))
    return cost


@inlined
def spread_phases(search: Search, quarters: float) -> None:
    """Fan the lanes out over a quarter turn, after which the grids repeat, from this angle on."""
    phase = np.exp(0.5j * np.pi * quarters)
    for lane in range(width(search.phases)):
        search.phases.each[lane] = phase
        phase *= _TURN


@inlined
def best_lane(search: Search, cost: Any) -> int:
    """The first lane of the least cost."""
    return int(lowest(where(cost <= lowest(cost), lane_numbers(cost), width(search.spare) - 1)))


@step
def trace(search: Search, count: int, lane: int) -> None:
    """Put the roundings that led to a lane into `values`."""
    for i in range(count - 1, -1, -1):
        search.values.each[i] = search.choices.each[i, lane]
        lane = int(search.parents.each[i, lane]) & (width(search.parents) - 1)


@inlined
def decide(search: Search, i: int, pull: Any, cost: Any, books: Codebooks) -> Any:
    """Round coefficient i near pull/pivot. Returns minus its value, the parents and the costs."""
    centre = pull * (1 / (search.pivots.each[i] * search.step.each[i]))
    x, cost, first = _branch(search, i, real(centre), cost, books)
    y, cost, second = _branch(search, i, take(imag(centre), first), cost, books)
    choice, places = join(take(x, second), y), take(first, second)
    search.choices[i, 0], search.parents[i, 0] = choice, places
    return choice * -search.step.each[i], places, cost


@inlined
def _branch(search: Search, i: int, centre: Any, cost: Any, books: Codebooks) -> Any:
    """Try the grid points on both sides of each centre. Returns the survivors, costs and places."""
    spare, bits, reach = search.spare, int(search.bits.each[i]), search.reach.each[i]
    price = search.pivots.each[i] * search.step.each[i] ** 2
    if bits == UNIFORM:
        below = floor(minimum(maximum(centre, -reach), reach - 2))
        above = below + 1
    else:
        spare[0, 0] = centre
        for lane in range(width(spare)):
            cell: Any = np.int64(nearest_cell(books, bits, spare.each[0, lane]))
            cell -= books.outputs[cell] > spare.each[0, lane]
            cell = min(max(cell, 1 << bits), (2 << bits) - 2)
            spare.each[1, lane], spare.each[2, lane] = books.outputs[cell], books.outputs[cell + 1]
        below, above = spare[1, 0], spare[2, 0]
    down = minimum(mul_add((centre - below) * price, centre - below, cost), _NEVER)
    up = minimum(mul_add((above - centre) * price, above - centre, cost), _NEVER)
    places = best_half(down, up)
    lower = places < width(spare)
    return (
        where(lower, take(below, places), take(above, places)),
        where(lower, take(down, places), take(up, places)),
        places,
    )
