"""The joint update's systems A_k = Gᴴ·W·G + Λ_k, one stream in each lane.

They are solved *over the antennas* as they stand, or if there are fewer rows than antennas through
S_k = I + √W·G·Λ_k⁻¹·Gᴴ·√W. Where Λ is diagonal and the rows are few, the products of each *pair*
of rows are formed once for all streams and rounds, which halves the work.
"""

import numpy as np

from cfquant.backends.kernel import triangles
from cfquant.backends.kernel.known_gain import own_entry
from cfquant.backends.kernel.products import entry_of, fill, multiply_add
from cfquant.backends.kernel.reception import weigh_errors
from cfquant.backends.kernel.triangles import row_start
from cfquant.backends.kernel.workspace import Snapshot, Work
from cfquant.backends.simd.across import lane_numbers
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Lanes, Number, Table, inlined, step
from cfquant.backends.simd.lanes import (
    conj,
    imag,
    join,
    maximum,
    mul_add,
    mul_conj_add,
    real,
    sqrt,
    where,
)
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.tables import barrier, down, filled, flat, local, tiles


@step
def form_pairs(work: Work) -> None:
    """pairs[i, m, j] is the real part of g_j·conj(g_i) up to j = i, and then the imaginary one."""
    pairs, channel = work.joint.pairs, flat(work.problem.channel)
    for i in range(pairs.shape[0]):
        for j in tiles(channel):
            lower = lane_numbers(filled(pairs, 0.0)) <= i - j
            for m in range(channel.shape[0]):
                product = channel[m, j] * conj(filled(pairs, channel.shared[m, i]))
                pairs[i, m, j] = where(lower, real(product), imag(product))
    barrier(pairs)


@step
def weigh_rows(work: Work, weight: Table) -> None:
    """Form what the systems of all streams share."""
    room, channel = work.joint, flat(work.problem.channel)
    barrier(weight)
    for i in tiles(weight):
        room.roots[i] = sqrt(maximum(weight[i], work.negligible))
    for l in range(room.errors.shape[0] if has(work.given.error_cov) else 0):
        weigh_errors(room.errors[l], work, weight, l)
    if work.over_antennas:
        form_gram(room.gram, room.weighted, channel, weight)
    barrier(weight)


@step
def form_gram(gram: Table, weighted: Table, channel: Table, weight: Table) -> None:
    """The lower half of Gᴴ·W·G, by way of `weighted` = W·G."""
    for i in range(weight.shape[0]):
        for m in tiles(weighted):
            weighted[i, m] = weight.shared[i] * down(channel, m, i)
    _project(gram, channel, weighted)


@step
def factorize(work: Work, iterate: Snapshot, k: int, mean: Number) -> None:
    """For the streams from k, with this mean λ."""
    room, (aps, antennas, _) = work.joint, iterate.precoder.shape
    for l in range(aps):
        odds, multiplier = iterate.odds[l, k], iterate.prices.each[l] * mean
        for n in range(antennas):
            added = mul_add(odds, iterate.diagonals.each[l * antennas + n], multiplier)
            room.added[l, n, 0] = added = where(odds > 0, added * iterate.stiffness[l, k], np.inf)
            room.inverses[l * antennas + n, 0] = 1 / added
    if work.over_antennas:
        _state_over_antennas(work, k)
        triangles.factorize(room.system, aps * antennas, None)
        return
    if has(work.given.error_cov):
        _factorize_blocks(work, k)
    if work.paired:
        _sum_pairs(work)
    else:
        _sum_columns(work)
    rows = room.heard.shape[0]
    for i in range(rows):
        own, root = row_start(i), room.roots.shared[i]
        for j in range(i):
            room.system[own + j, 0] = (root * room.roots.shared[j]) * room.system[own + j, 0]
        diagonal = root * (root * real(room.system[own + i, 0]))
        room.system[own + i, 0] = _with_floor(work, diagonal, filled(room.sums, 1.0))
    triangles.factorize(room.system, rows, None)


@step
def solve_for_target(work: Work, target: Table, k: int) -> None:
    """column = A⁻¹·Gᴴ·target. Over the rows, `heard` gets target − W·G·column."""
    room = work.joint
    for i in range(room.heard.shape[0]):
        room.heard[i, 0] = target[i, k]
    if not work.over_antennas:
        _scale_rows(room.heard, room.roots, True)
        triangles.substitute(room.heard, room.system)
        _scale_rows(room.heard, room.roots, False)
    _project(flat(room.column), flat(work.problem.channel), room.heard)
    if work.over_antennas:
        triangles.substitute(flat(room.column), room.system)
    else:
        _divide_column(work)


@step
def solve_for_seeds(work: Work, seeds: Table, k: int) -> None:
    """column = A⁻¹·seeds, and heard = G·column."""
    room, column, channel = work.joint, flat(work.joint.column), flat(work.problem.channel)
    for m in range(column.shape[0]):
        column[m, 0] = seeds[m, k]
    if work.over_antennas:
        triangles.substitute(column, room.system)
    else:
        _divide_column(work)
    fill(room.heard, 0.0)
    multiply_add(room.heard, channel, column)
    if work.over_antennas:
        return
    # Woodbury's identity. Taking `heard` from its middle avoids the difference at its end.
    _scale_rows(room.heard, room.roots, False)
    triangles.substitute(room.heard, room.system)
    _scale_rows(room.heard, room.roots, False)
    _project(column, channel, room.heard)
    for m in range(column.shape[0]):
        column[m, 0] = seeds[m, k] - column[m, 0]
    _divide_column(work)
    _scale_rows(room.heard, room.roots, True)
    _scale_rows(room.heard, room.roots, True)


@step
def _project(out: Table, channel: Table, matrix: Table) -> None:
    """out = Gᴴ·matrix for all APs at once, without the tiles above the diagonal."""
    links, last = channel.shared, out.shape[0] - 1
    for k in tiles(out):
        for m in range(k, out.shape[0], 4):
            second, third, fourth = min(m + 1, last), min(m + 2, last), min(m + 3, last)
            a = b = c = d = filled(out, 0j)
            for i in range(matrix.shape[0]):
                row = matrix[i, k]
                a, b = mul_conj_add(row, links[m, i], a), mul_conj_add(row, links[second, i], b)
                c = mul_conj_add(row, links[third, i], c)
                d = mul_conj_add(row, links[fourth, i], d)
            out[fourth, k], out[third, k], out[second, k], out[m, k] = d, c, b, a


@inlined
def _with_floor(work: Work, diagonal: Lanes, added: Lanes) -> Lanes:
    """A triangle's diagonal entry. No exact pivot is smaller than what was added."""
    return join(mul_add(work.ridge, diagonal, diagonal) + added, added)


@step
def _scale_rows(vector: Table, roots: Table, inverse: bool) -> None:
    for i in range(vector.shape[0]):
        vector[i, 0] *= 1 / roots.shared[i] if inverse else roots.shared[i]


@step
def _divide_column(work: Work) -> None:
    """By Λ."""
    room, column = work.joint, flat(work.joint.column)
    if has(work.given.error_cov):
        for l in range(room.column.shape[0]):
            triangles.substitute(room.column[l], room.blocks[l])
    else:
        for m in range(column.shape[0]):
            column[m, 0] *= room.inverses[m, 0]


@inlined
def _spare_own(triangle: Table, start: int, work: Work, l: int, n: int, k: int) -> None:
    """Take what `known_gain` spares off row n of AP l's block, which begins at `start`."""
    if has(work.given.known_gain):
        for m in range(n):
            triangle[start + m, 0] -= own_entry(work, l, n, m, k)
        diagonal = work.own_errors[l, n * work.problem.channel.shape[1] + n, k]
        triangle[start + n, 0] -= join(diagonal, 0)


@step
def _factorize_blocks(work: Work, k: int) -> None:
    room, (aps, antennas, _) = work.joint, work.joint.added.shape
    for l in range(aps):
        for n in range(antennas):
            for m in range(n):
                room.blocks[l, row_start(n) + m, 0] = entry_of(room.errors[l], antennas, n, m)
            diagonal = filled(room.sums, room.errors.shared[l, n * antennas + n])
            room.blocks[l, row_start(n) + n, 0] = _with_floor(work, diagonal, room.added[l, n, 0])
            _spare_own(room.blocks[l], row_start(n), work, l, n, k)
        triangles.factorize(room.blocks[l], antennas, None)


@step
def _state_over_antennas(work: Work, k: int) -> None:
    room, (aps, antennas, _) = work.joint, work.joint.added.shape
    for l in range(aps):
        for n in range(antennas):
            i = l * antennas + n
            own = row_start(i)
            for j in range(i + 1):
                room.system[own + j, 0] = room.gram.shared[i, j]
            diagonal = real(room.system[own + i, 0])
            if has(work.given.error_cov):
                for m in range(n):
                    room.system[own + i - n + m, 0] += entry_of(room.errors[l], antennas, n, m)
                diagonal += room.errors.shared[l, n * antennas + n]
            room.system[own + i, 0] = _with_floor(work, diagonal, room.added[l, n, 0])
            _spare_own(room.system, own + i - n, work, l, n, k)


@step
def _sum_columns(work: Work) -> None:
    """G·Λ⁻¹·Gᴴ, a column at a time."""
    room, column, channel = work.joint, flat(work.joint.column), flat(work.problem.channel)
    for j in range(room.heard.shape[0]):
        for m in range(column.shape[0]):
            column[m, 0] = conj(filled(column, channel.shared[m, j]))
        _divide_column(work)
        fill(room.heard, 0.0)
        multiply_add(room.heard, channel, column)
        for i in range(j, room.heard.shape[0]):
            room.system[row_start(i) + j, 0] = room.heard[i, 0]


@step
def _sum_pairs(work: Work) -> None:
    """The system from the pairs. Going upwards finds each real part before its imaginary one."""
    system, inverses, sums = work.joint.system, work.joint.inverses, local(work.joint.sums)
    rows, group = work.joint.heard.shape[0], sums.shape[0]
    for i in range(rows - 1, -1, -1):
        pairs = work.joint.pairs[i].in_runs
        for first in range(0, rows, group):
            for j in unrolled(group):
                sums[j, 0] = 0
            for m in range(inverses.shape[0]):
                inverse = inverses[m, 0]
                for j in unrolled(group):
                    sums[j, 0] = mul_add(pairs[m, first + j], inverse, sums[j, 0])
            for j in unrolled(group):
                if first + j <= i:
                    system[row_start(i) + first + j, 0] = join(sums[j, 0], 0)
                elif first + j < rows:
                    place = row_start(first + j) + i
                    system[place, 0] = join(real(system[place, 0]), sums[j, 0])
