"""The codec's search on the Cholesky factor of EᴴE, for an E with more rows than columns."""

from typing import Any

import numpy as np

from cfquant.codec.search import Search, decide
from cfquant.quantizer.compiled import Codebooks
from cfquant.simd.across import lane_numbers, take, total
from cfquant.simd.jit import Array, Table, step
from cfquant.simd.lanes import abs2, conj, imag, join, mul_add, real, where
from cfquant.simd.tables import filled, tiles, width


@step
def factorize(search: Search, count: int, gram: Table, target: Table, members: Array) -> None:
    """Take up the `members` of A = EᴴE and of Eᴴ·target, and turn the targets by `phases`.

    A + ridge = FᴴF, where row j of F holds only the coefficients up to j. Each pivot grows by its
    `odds`, which is what a grid costs whose step follows the value.
    """
    factor, pull = search.links, search.values
    for j in range(count):
        pull.each[j] = target.each[members[j]]
        for i in range(j + 1):
            factor.each[j, i] = gram.each[members[j], members[i]]
    for j in range(count - 1, -1, -1):
        least = search.ridge.each[j] + 1e-13 * factor.each[j, j].real + 1e-100
        for i in range(0, j + 1, width(factor)):
            by_real = by_imag = filled(factor, 0j)
            for m in range(j + 1, count):
                by_real = mul_add(factor.each[m, j].real, factor[m, i], by_real)
                by_imag = mul_add(factor.each[m, j].imag, factor[m, i], by_imag)
            factor[j, i] -= by_real + join(imag(by_imag), -real(by_imag))
        pivot = (max(factor.each[j, j].real, 0.0) + least) * (1 + search.odds.each[j])
        search.pivots.each[j], scale = pivot, 1 / np.sqrt(pivot)
        aim = pull.each[j] * scale
        search.residual[j, 0] = search.phases[0] * aim
        for i in range(0, j + 1, width(factor)):
            factor[j, i] = where(lane_numbers(factor[j, i]) < j - i, factor[j, i] * scale, 0)
            pull[i] = mul_add(-aim, conj(factor[j, i]), pull[i])
        factor.each[j, j] = pivot * scale


@step
def explore_factored(
    search: Search, first: int, last: int, count: int, cost: Any, books: Codebooks
) -> Any:
    """Go on from each lane's `cost`, and round a range of the `count` coefficients."""
    residual, factor = search.residual, search.links
    for i in range(first, last):
        pull = residual[i, 0] * factor.each[i, i].real
        change, places, cost = decide(search, i, pull, cost, books)
        for j in range(i + 1, count):
            residual[j, 0] = mul_add(factor.each[j, i], change, take(residual[j, 0], places))
    return cost


@step
def foresee(search: Search, first: int, last: int) -> None:
    """Put into `choices` the unrounded values of the range that `explore_factored` takes next."""
    factor = search.links
    for j in range(first, last):
        rest = search.residual[j, 0]
        for i in range(first, j):
            rest = mul_add(-factor.each[j, i], search.choices[i, 0], rest)
        search.choices[j, 0] = rest * (1 / factor.each[j, j].real)


@step
def invert(search: Search, count: int) -> None:
    """Put F⁻¹ into `remaining`."""
    factor, inverse = search.links, search.remaining
    for j in range(count):
        for i in tiles(inverse):
            by_real = by_imag = filled(factor, 0j)
            for m in range(i, j):
                by_real = mul_add(factor.each[j, m].real, inverse[m, i], by_real)
                by_imag = mul_add(factor.each[j, m].imag, inverse[m, i], by_imag)
            row = by_real + join(-imag(by_imag), real(by_imag))
            inverse[j, i] = row * (-1 / factor.each[j, j].real)
        inverse.each[j, j] = 1 / factor.each[j, j].real


@step
def saliency(search: Search, first: int, last: int) -> float:
    """What it would cost to zero a range of the result, if all other coefficients made up for it.

    That is pᴴ·S⁻¹·p, where S is the range's block of F⁻¹·F⁻ᴴ. Gram–Schmidt finds it from the rows
    that `invert` left, and uses them up.
    """
    rows, rest, loss = search.remaining, search.gains[0], 0.0
    for j in range(first, last):
        rest.each[j] = search.values.each[j] * search.step.each[j]
    for j in range(first, last):
        squares = filled(rows, 0.0)
        for i in range(0, j + 1, width(rows)):
            squares += abs2(rows[j, i])
        scale = 1 / total(squares)
        loss += (rest.each[j].real ** 2 + rest.each[j].imag ** 2) * scale
        for m in range(j + 1, last):
            products = filled(rows, 0j)
            for i in range(0, j + 1, width(rows)):
                products = mul_add(conj(rows[j, i]), rows[m, i], products)
            overlap = total(products) * scale
            rest.each[m] -= overlap * rest.each[j]
            for i in range(0, j + 1, width(rows)):
                rows[m, i] = mul_add(-overlap, rows[j, i], rows[m, i])
    return loss
