"""Functions of lanes or numbers, and of whole tables, that the steps share."""

import math

from cfquant.backends.kernel.products import inside
from cfquant.backends.simd.across import highest, total
from cfquant.backends.simd.jit import Lanes, Table, step
from cfquant.backends.simd.lanes import exp2, log2, maximum, where
from cfquant.backends.simd.tables import filled, flat, tiles

LN2 = math.log(2)


@step
def ln(x: Lanes) -> Lanes:
    """Of positive values."""
    return LN2 * log2(x)


@step
def exp(x: Lanes) -> Lanes:
    """e^x."""
    return exp2(x * (1 / LN2))


@step
def log1p(x: Lanes) -> Lanes:
    """ln(1 + x), which is NaN if x is not finite."""
    rounded = 1 + x
    return ln(rounded) + (x - (rounded - 1)) / rounded


@step
def expm1(x: Lanes) -> Lanes:
    """e^x − 1, for x ≥ 0."""
    return where(x < 1e-4, x * (1 + x * (0.5 + x * (1 / 6))), exp(x) - 1)


@step
def raised(x: Lanes, power: Lanes) -> Lanes:
    """x^power."""
    return exp(power * ln(x))


@step
def sum_of(table: Table) -> float:
    """Of a real table, without its padding."""
    rows, sums = flat(table), filled(table, 0.0)
    for i in range(rows.shape[0]):
        for k in tiles(rows):
            sums += where(inside(rows, k), rows[i, k], 0)
    return total(sums)


@step
def highest_of(rows: Table) -> float:
    """Of a table with two axes, whose entries and padding are at least 0."""
    top = filled(rows, 0.0)
    for i in range(rows.shape[0]):
        for k in tiles(rows):
            top = maximum(rows[i, k], top)
    return highest(top)
