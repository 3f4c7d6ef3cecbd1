"""Each stream's system, by Woodbury's identity.

With D the inverse of its block-diagonal part, Q = G·D·Gᴴ and M = (Q + 1/w)⁻¹ over the other rows,
A⁻¹ = D − D·Gᴴ·M·G·D. Sweeping Q + 1/w on those rows leaves −M there, and in the own row both the
direction and what the row hears of it. Row j then hears −left_j/w_j of that direction.
"""

import sys

from cfquant.backends.kernel.products import at_column, multiply_back
from cfquant.backends.kernel.shaped import blocks
from cfquant.backends.kernel.shaped.elementary import ln
from cfquant.backends.kernel.shaped.users import weigh_errors
from cfquant.backends.kernel.shaped.workspace import Work
from cfquant.backends.kernel.triangles import row_start
from cfquant.backends.simd.jit import Lanes, Table, apart, inlined, step
from cfquant.backends.simd.lanes import (
    abs2,
    add_part_products,
    conj,
    imag,
    maximum,
    mul_add,
    mul_conj_add,
    real,
    where,
)
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.tables import filled, flat, local, tiles, width

_EPSILON = sys.float_info.epsilon


@step
def note_grams(work: Work) -> None:
    """Each AP's G_l·G_lᴴ, if the systems use them."""
    if work.by_blocks:
        return
    links, grams = work.systems.links, work.systems.grams
    users, antennas, _ = links.shape
    for l in tiles(links):
        for i in range(users):
            for n in range(antennas):
                links[i, n, l] = work.given.links[i, l, n]
            for j in range(i + 1):
                entry = filled(links, 0j)
                for n in range(antennas):
                    entry = mul_conj_add(links[i, n, l], links[j, n, l], entry)
                grams[row_start(i) + j, l] = entry


@apart
def solve(work: Work) -> None:
    """At the `weight` and the `spans`. Sets `mean` to the direction, and `spread` to tr A⁻¹."""
    systems, mean = work.systems, work.iterate.mean
    weigh_errors(work)
    for k in tiles(mean):
        if work.by_blocks:
            blocks.state(work, k)
        else:
            _state(work, k)
        _invert(work, k)
        if work.by_blocks:
            blocks.conclude(work, k)
        else:
            _conclude(work, k)
    if not work.by_blocks:
        multiply_back(flat(mean), flat(work.problem.channel), systems.left)
        for l in range(mean.shape[0]):
            for n in range(mean.shape[1]):
                for k in tiles(mean):
                    mean[l, n, k] *= systems.spans[0, l, k]


@apart
def _state(work: Work, k: int) -> None:
    """Q, where D is V."""
    systems = work.systems
    matrix, grams, spans = systems.matrix, systems.grams, systems.spans[0]
    sums = local(systems.four_complex)
    for first in range(0, matrix.shape[0], 4):
        for a in unrolled(4):
            sums[a, 0] = 0
        for l in range(spans.shape[0]):
            for a in unrolled(4):
                sums[a, 0] = mul_add(spans[l, k], grams.each[first + a, l], sums[a, 0])
        for a in unrolled(4):
            matrix[first + a, 0] = sums[a, 0]


@apart
def _conclude(work: Work, k: int) -> None:
    """Each branch's tr A⁻¹, where D is V."""
    systems, (aps, antennas, users) = work.systems, work.iterate.mean.shape
    matrix, grams, sums = systems.matrix, systems.grams, local(systems.four_complex)
    for j in range(users):  # all other entries stand for two
        matrix[row_start(j) + j, 0] *= 0.5
    for first in range(0, aps, 4):
        for a in unrolled(4):
            sums[a, 0] = 0
        for e in range(row_start(users)):
            for a in unrolled(4):
                sums[a, 0] = add_part_products(matrix[e, 0], grams.each[e, first + a], sums[a, 0])
        for a in unrolled(4):
            if first + a < aps:
                span, steered = systems.spans[0, first + a, k], real(sums[a, 0]) + imag(sums[a, 0])
                work.iterate.spread[first + a, k] = maximum(
                    0, span * (antennas + 2 * span * steered)
                )


@apart
def _invert(work: Work, k: int) -> None:
    """From Q to −M, with `left`, `reach`, `leak` and `log_det`."""
    systems, weight = work.systems, work.weight
    matrix, left, leak, users = systems.matrix, systems.left, systems.leak, weight.shape[0]
    for j in range(users):  # covers the rounding error
        matrix[row_start(j) + j, 0] *= 1 + users * _EPSILON
    systems.log_det[k] = 0
    for first in range(0, users, 4):
        systems.log_det[k] += ln(_sweep_four(work, k, first))

    for j in range(users):
        heard = maximum(0, leak[j, k]) * (1 / weight.each[j] ** 2)
        leak[j, k] = where(at_column(left, k, j), 0, heard)
    for j in range(k, min(users, k + width(matrix))):  # move each stream's own column to `left`
        own = at_column(left, k, j)
        systems.reach.each[j] = max(0.0, real(matrix.each[row_start(j) + j, j - k]))
        for i in range(users):
            place = row_start(max(i, j)) + min(i, j)
            entry = matrix[place, 0]
            matrix[place, 0] = where(own, 0, entry)
            left[i, k] = where(own, -entry if i > j else -conj(entry), left[i, k])
        left[j, k] = where(own, 1, left[j, k])


@inlined
def _sweep_four(work: Work, k: int, first: int) -> Lanes:
    """Sweep on four rows with one pass over the matrix. Returns the product of their w·pivot."""
    systems, users = work.systems, work.weight.shape[0]
    matrix, columns, factors = systems.matrix, systems.columns, local(systems.four_complex)
    product = _take_out(work, k, first, 0) * _take_out(work, k, first, 1)
    product *= _take_out(work, k, first, 2) * _take_out(work, k, first, 3)
    for i in range(users):
        row = row_start(i)
        for a in unrolled(4):
            factors[a, 0] = systems.reciprocals[a, 0] * columns[i, a, 0]
        for j in range(i + 1):
            entry = matrix[row + j, 0]
            for a in unrolled(4):
                entry = mul_conj_add(factors[a, 0], columns[j, a, 0], entry)
            matrix[row + j, 0] = entry
    return product


@inlined
def _take_out(work: Work, k: int, first: int, a: int) -> Lanes:
    """Column p = first + a, after the sweeps before it. A stream's own column stays in place.

    Once it is cleared in the matrix, and its pivot set to −1, its sweep is an update of rank one.
    """
    systems, users, p = work.systems, work.weight.shape[0], first + a
    matrix, columns, factors = systems.matrix, systems.columns, local(systems.four_complex)
    if p >= users:
        systems.reciprocals[a, 0] = 0
        return filled(work.weight, 1.0)
    own, weight, place = at_column(work.weight, k, p), work.weight.each[p], row_start(p)
    for b in unrolled(a):
        factors[b, 0] = systems.reciprocals[b, 0] * conj(columns[p, b, 0])
    for i in range(p):
        entry = matrix[place + i, 0]
        matrix[place + i, 0] = where(own, entry, 0)
        columns[i, a, 0] = _swept(conj(entry), factors, columns[i], a)
    place += p
    for i in range(p, users):
        entry = matrix[place, 0]
        matrix[place, 0] = where(own, entry, 0)
        columns[i, a, 0] = _swept(entry, factors, columns[i], a)
        place += i + 1
    heard = maximum(0, real(columns[p, a, 0]))
    pivot = heard + 1 / weight
    systems.reciprocals[a, 0] = reciprocal = where(own, 0, -1 / pivot)
    # `leak` follows w − M_jj by itself, since for a faint row nothing of that difference survives.
    systems.leak[p, k], columns[p, a, 0] = -weight * heard * reciprocal, -1
    for i in range(p):
        systems.leak[i, k] += reciprocal * abs2(columns[i, a, 0])
    for b in unrolled(a):
        columns[p, b, 0] = where(own, columns[p, b, 0], 0)
    return where(own, 1, pivot * weight)


@inlined
def _swept(entry: Lanes, factors: Table, row: Table, count: int) -> Lanes:
    for b in unrolled(count):
        entry = mul_add(factors[b, 0], row[b, 0], entry)
    return entry
