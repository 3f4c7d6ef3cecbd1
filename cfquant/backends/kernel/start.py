"""Where the descent starts. See `solver.start`."""

import numpy as np

from cfquant.backends.kernel.products import add_received, back_project, fill
from cfquant.backends.kernel.workspace import Start
from cfquant.simd.jit import Table, step
from cfquant.simd.lanes import abs2, conj, dot, mul_add, sqrt, total, where
from cfquant.simd.tables import filled, tiles

_EPSILON = float(np.finfo(np.float64).eps)


@step
def rzf_start(precoder: Table, channel: Table, start: Start) -> None:
    """Regularized zero forcing, with each column and then each AP's block scaled to norm 1."""
    aps, antennas, users = channel.shape
    rows, columns, gram, inverse, scale = start
    for l in range(aps):
        for n in range(antennas):
            for k in range(users):
                rows.each[l * antennas + n, k] = channel.each[l, n, k]
    for m in range(aps * antennas):
        for k in tiles(rows):
            columns[m, k] = conj(rows[m, k])
    fill(gram, 0.0)
    add_received(gram, rows, columns)
    for k in range(users):
        diagonal = gram.each[k, k].real
        gram.each[k, k] = diagonal + max(users / aps, 4 * users * _EPSILON * diagonal)
    _invert(gram, inverse)
    back_project(columns, rows, inverse)

    for k in tiles(columns):
        power = filled(columns, 0.0)
        for m in range(aps * antennas):
            power += abs2(columns[m, k])
        scale[k] = where(power > 0, 1 / sqrt(power), 0)
    for l in range(aps):
        power = filled(columns, 0.0)
        for m in range(l * antennas, (l + 1) * antennas):
            for k in tiles(columns):
                columns[m, k] *= scale[k]
                power += abs2(columns[m, k])
        factor = 1 / np.sqrt(total(power)) if total(power) > 0 else 0.0
        for n in range(antennas):
            for k in range(users):
                precoder.each[l, n, k] = factor * columns.each[l * antennas + n, k]


@step
def _invert(matrix: Table, inverse: Table) -> None:
    """Invert a positive definite matrix by Gaussian elimination, which destroys it."""
    size = matrix.shape[0]
    fill(inverse, 0.0)
    for pivot in range(size):
        inverse.each[pivot, pivot] = 1.0
        reciprocal = 1 / matrix.each[pivot, pivot].real
        for k in tiles(matrix):
            matrix[pivot, k] *= reciprocal
            inverse[pivot, k] *= reciprocal
        for row in range(pivot + 1, size):
            factor = -matrix.each[row, pivot]
            for k in tiles(matrix):
                matrix[row, k] = mul_add(factor, matrix[pivot, k], matrix[row, k])
                inverse[row, k] = mul_add(factor, inverse[pivot, k], inverse[row, k])
    for pivot in range(size - 1, 0, -1):
        for row in range(pivot):
            factor = -matrix.each[row, pivot]
            for k in tiles(matrix):
                inverse[row, k] = mul_add(factor, inverse[pivot, k], inverse[row, k])


@step
def rzf_adjoint(
    by_channel: Table, by_precoder: Table, start: Start, seeds: Table, spread: Table
) -> None:
    """The backward pass of `rzf_start`, from what that left in `start`. The last two are scratch.

    For W = Gᴴ·X with X = (GGᴴ + αI)⁻¹, and Y = W̄·X, the adjoint of Gᴴ is Y − Gᴴ·(WᴴY + YᴴW).
    """
    aps, antennas, users = by_channel.shape
    rows, columns, overlaps, inverse, scale = start
    for l in range(aps):  # through each AP's norm
        for n in range(antennas):
            for k in range(users):
                seeds.each[l * antennas + n, k] = by_precoder.each[l, n, k]
        power = along = filled(columns, 0.0)
        for m in range(l * antennas, (l + 1) * antennas):
            for k in tiles(columns):
                power += abs2(columns[m, k])
                along += dot(columns[m, k], seeds[m, k])
        factor = 1 / np.sqrt(total(power)) if total(power) > 0 else 0.0
        for m in range(l * antennas, (l + 1) * antennas):
            for k in tiles(columns):
                seeds[m, k] = factor * (seeds[m, k] - (total(along) * factor**2) * columns[m, k])
    for k in tiles(columns):  # through each column's norm. The products want conjugates.
        along, norm = filled(columns, 0.0), where(scale[k] > 0, 1 / scale[k], 0)
        for m in range(aps * antennas):
            along += dot(columns[m, k], seeds[m, k])
        for m in range(aps * antennas):
            seeds[m, k] = conj(scale[k] * (seeds[m, k] - along * columns[m, k]))
            columns[m, k] = conj(norm * columns[m, k])

    back_project(spread, seeds, inverse)
    fill(overlaps, 0.0)
    add_received(overlaps, columns, spread)
    for i in range(users):
        for k in range(users):
            inverse.each[i, k] = overlaps.each[i, k] + overlaps.each[k, i].conjugate()
    back_project(seeds, rows, inverse)
    for l in range(aps):
        for n in range(antennas):
            for k in range(users):
                m = l * antennas + n
                by_channel.each[l, n, k] += (spread.each[m, k] - seeds.each[m, k]).conjugate()
