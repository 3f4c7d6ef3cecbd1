"""Regularized zero forcing, W = Gᴴ·X with X = (GGᴴ + α·I)⁻¹. See `reference.start`.

It is in double precision, and it solves with a factor of X⁻¹. An explicit inverse would lose the
gradient at high SNR when there are more users than antennas.
"""

import sys

from cfquant.backends.kernel.products import copy, fill, inside, multiply_add, multiply_back
from cfquant.backends.kernel.workspace import Start, Work
from cfquant.backends.simd.across import total
from cfquant.backends.simd.jit import Number, Table, inlined, step
from cfquant.backends.simd.lanes import (
    abs2,
    conj,
    dot,
    maximum,
    mul_add,
    mul_conj_add,
    quotient,
    real,
    sqrt,
    where,
)
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.tables import barrier, down, filled, flat, tiles

_EPSILON = sys.float_info.epsilon


@step
def zero_force(work: Work) -> None:
    """Set the precoder to W, with each column and then each AP's block scaled to norm 1."""
    start, precoder, channel = work.start, work.iterate.precoder, flat(work.problem.channel)
    columns, scale = start.columns, start.scale
    aps, antennas, users = precoder.shape
    for k in tiles(columns):
        for m in range(aps * antennas):
            entry = where(inside(columns, k), channel[m, k], 0)  # a bundle has more rows
            start.channel[m, k], columns[m, k] = entry, conj(entry)
    barrier(columns)
    fill(start.factor, 0.0)
    multiply_add(start.factor, start.channel, columns)
    _factorize(start.factor, users / aps)
    _divide(columns, columns, start)

    for k in tiles(columns):
        power = filled(columns, 0.0)
        for m in range(aps * antennas):
            power += abs2(columns[m, k])
        scale[k] = quotient(1, sqrt(power))
    for l in range(aps):
        factor = _block_factor(start, l * antennas, antennas)
        for k in tiles(columns):
            for n in range(antennas):
                precoder[l, n, k] = (factor * scale[k]) * columns[l * antennas + n, k]


@on_demand
def zero_force_adjoint(work: Work) -> None:
    """From what `zero_force` left. With Y = W̄·X, the adjoint of Gᴴ is Y − W·(G·Y + W̄ᴴ·W)."""
    start, d_channel = work.start, flat(work.d_problem.channel)
    columns, scale, seeds, dual = start.columns, start.scale, start.seeds, start.dual
    aps, antennas, _ = work.grad.precoder.shape
    copy(seeds, work.grad.precoder)
    for l in range(aps):  # through each AP's norm
        factor, along = _block_factor(start, l * antennas, antennas), filled(seeds, 0.0)
        for k in tiles(seeds):
            for m in range(l * antennas, (l + 1) * antennas):
                along += scale[k] * dot(columns[m, k], seeds[m, k])
        radial = total(along) * factor * factor
        for k in tiles(seeds):
            for m in range(l * antennas, (l + 1) * antennas):
                seeds[m, k] = factor * (seeds[m, k] - (radial * scale[k]) * columns[m, k])
    for k in tiles(seeds):  # through each column's norm
        along = filled(seeds, 0.0)
        for m in range(aps * antennas):
            along += dot(columns[m, k], seeds[m, k])
        for m in range(aps * antennas):
            seeds[m, k] = scale[k] * (seeds[m, k] - (along * scale[k] * scale[k]) * columns[m, k])

    _divide(dual, seeds, start)
    fill(start.overlaps, 0.0)
    multiply_add(start.overlaps, start.channel, dual)
    _conjugate(seeds)
    multiply_add(start.overlaps, seeds, columns)
    _conjugate(columns)
    multiply_back(seeds, columns, start.overlaps)
    for k in tiles(seeds):
        for m in range(aps * antennas):
            d_channel[m, k] += conj(dual[m, k] - seeds[m, k])


@inlined
def _block_factor(start: Start, first: int, antennas: int) -> Number:
    power = filled(start.scale, 0.0)
    for k in tiles(start.scale):
        own = filled(start.scale, 0.0)
        for m in range(first, first + antennas):
            own += abs2(start.columns[m, k])
        power = mul_add(own * start.scale[k], start.scale[k], power)
    return quotient(1, sqrt(total(power)))


@step
def _conjugate(table: Table) -> None:
    barrier(table)
    for k in tiles(table):
        for m in range(table.shape[0]):
            table[m, k] = conj(table[m, k])
    barrier(table)


@step
def _factorize(matrix: Table, ridge: float) -> None:
    """matrix + ridge·I = Uᴴ·diag(pivots)⁻¹·U. U replaces it, with 1/pivot on the diagonal."""
    size = matrix.shape[0]
    for i in range(size):  # the ridge must not vanish in rounding
        diagonal = real(matrix.each[i, i])
        matrix.each[i, i] = diagonal + maximum(ridge, 4 * size * _EPSILON * diagonal)
    for pivot in range(size):
        inverse = 1 / real(matrix.each[pivot, pivot])
        for k in tiles(matrix):
            row = matrix[pivot, k] * -inverse
            for i in range(pivot + 1, size):
                matrix[i, k] = mul_conj_add(row, matrix.each[pivot, i], matrix[i, k])
        matrix.each[pivot, pivot] = inverse


@step
def _divide(out: Table, rows: Table, start: Start) -> None:
    """out = rows·X. The lanes run across the rows meanwhile."""
    across, factor = start.across, start.factor.shared
    users, count = across.shape
    barrier(rows)
    for m in tiles(across):
        for i in range(users):
            across[i, m] = conj(down(rows, m, i))
        for i in range(users):
            known = across[i, m] * -real(factor[i, i])
            for j in range(i + 1, users):
                across[j, m] = mul_conj_add(known, factor[i, j], across[j, m])
        for i in range(users - 1, -1, -1):
            across[i, m] = known = across[i, m] * real(factor[i, i])
            for j in range(i):
                across[j, m] = mul_add(-known, factor[j, i], across[j, m])
    barrier(across)
    for k in tiles(out):
        for m in range(count):
            out[m, k] = conj(down(across, k, m))
    barrier(out)
