"""Cholesky's method, for one Hermitian matrix in each lane.

A *triangle* is a table one tile wide, with entry (i, j) for j ≤ i in row `row_start(i) + j`.
"""

from cfquant.backends.simd.jit import Table, inlined, step
from cfquant.backends.simd.lanes import imag, join, maximum, mul_add, mul_conj_add, real, sqrt


@inlined
def row_start(i: int) -> int:
    """Where a row begins."""
    return (i * (i + 1)) >> 1


@step
def factorize(matrix: Table, order: int, growth: Table) -> None:
    """A = L·Lᴴ in place, with 1/L on the diagonal.

    The imaginary part of each diagonal entry is a floor for its pivot. An infinite floor takes that
    unknown out of the system. Unless `growth` is None, a pivot gains that share of what it has
    above its floor. Four rows at a time keep the multipliers busy.
    """
    last = order - 1
    for j in range(order):
        own = row_start(j)
        floor = inverse = imag(matrix[own + j, 0])
        for i in range(j, order, 4):
            first, second = row_start(i), row_start(min(i + 1, last))
            third, fourth = row_start(min(i + 2, last)), row_start(min(i + 3, last))
            a, b = matrix[first + j, 0], matrix[second + j, 0]
            c, d = matrix[third + j, 0], matrix[fourth + j, 0]
            for m in range(j):
                known = -matrix[own + m, 0]
                a = mul_conj_add(matrix[first + m, 0], known, a)
                b = mul_conj_add(matrix[second + m, 0], known, b)
                c = mul_conj_add(matrix[third + m, 0], known, c)
                d = mul_conj_add(matrix[fourth + m, 0], known, d)
            if i == j:
                pivot = maximum(real(a), floor)
                if growth is not None:
                    pivot = mul_add(growth[j, 0], pivot - floor, pivot)
                inverse = 1 / sqrt(pivot)
            matrix[fourth + j, 0], matrix[third + j, 0] = inverse * d, inverse * c
            matrix[second + j, 0], matrix[first + j, 0] = inverse * b, inverse * a
        matrix[own + j, 0] = join(inverse, 0)


@inlined
def substitute(vector: Table, factor: Table) -> None:
    """vector = A⁻¹·vector, for what `factorize` left."""
    substitute_forward(vector, factor, vector.shape[0])
    substitute_back(vector, factor, vector.shape[0])


@step
def substitute_forward(vector: Table, factor: Table, order: int) -> None:
    """vector = L⁻¹·vector."""
    for j in range(order):
        vector[j, 0] = known = real(factor[row_start(j) + j, 0]) * vector[j, 0]
        for i in range(j + 1, order):
            vector[i, 0] = mul_add(-known, factor[row_start(i) + j, 0], vector[i, 0])


@step
def substitute_back(vector: Table, factor: Table, order: int) -> None:
    """vector = L⁻ᴴ·vector."""
    for j in range(order - 1, -1, -1):
        own = row_start(j)
        vector[j, 0] = known = real(factor[own + j, 0]) * vector[j, 0]
        for m in range(j):
            vector[m, 0] = mul_conj_add(-known, factor[own + m, 0], vector[m, 0])
