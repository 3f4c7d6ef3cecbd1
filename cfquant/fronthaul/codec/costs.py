"""What a branch costs in bits, in the tables that both kinds of codec packet share."""

import functools
from typing import NamedTuple

import numpy as np

from cfquant.backends.simd.jit import Array, inlined, step
from cfquant.fronthaul.codec import model
from cfquant.fronthaul.codec.model import CLASSES, FIRST_SCALE, HALF_ALPHABET, Tables
from cfquant.fronthaul.codec.writing import index_table

IMPOSSIBLE = 1e9  # bits, for an index that its table lacks
_MARGIN = 2.0**-21  # bits a symbol that the range coder can lose


class Costs(NamedTuple):
    """The code lengths in bits of the symbols in `model.Tables`."""

    octave: Array
    exponent: Array
    ramp: Array
    classes: Array  # in the first bundle
    high_part: Array
    tables: Tables


@functools.cache
def costs_for(octaves: int, band: bool) -> Costs:
    """For blocks whose N·K has this bit length."""
    tables = model.tables(octaves, band)
    rows = np.diff(tables.octave), np.diff(tables.exponent), np.diff(tables.ramp), tables.classes
    lengths = (np.log2(x.sum(-1, keepdims=True) / x) for x in (*rows, np.diff(tables.high_part)))
    return Costs._make([*(bits + _MARGIN for bits in lengths), tables])


def usual_bits(antennas: int) -> float:
    """The fewest that make a branch worth sending."""
    return 3.0 + 3.2 * antennas


def least_bits(antennas: int) -> float:
    """About the fewest that any branch takes."""
    return 5.0 + 2.0 * antennas


@step
def class_for_power(steps: Array, power: float) -> int:
    """The class that expects a branch of this power, on an AP with these steps (N,)."""
    deviation = np.sqrt(power / (2 * steps.size)) / steps[steps.size - 1]
    return int(min(max(np.log2(deviation + 1e-30) - FIRST_SCALE / 4 + 1.5, 1.0), CLASSES - 1.0))


@inlined
def class_bits(costs: Costs, row: int, uses: Array, number: int) -> float:
    """Of a class, beside its branch's `uses` in other bundles. Only differences count."""
    growth = uses[number] * costs.tables.increment
    bits = costs.classes[row, number]
    return bits - np.log2(1 + growth / costs.tables.classes[row, number]) if growth else bits


@step
def fit_class(
    costs: Costs, row: int, uses: Array, coarser: Array, indices: Array, guess: int
) -> tuple[int, float]:
    """The cheapest class near a guess for a branch's indices (N, 2), and their bits in it."""
    best, best_bits = guess, index_bits(costs, coarser, indices, guess)
    for direction in (1, -1):
        while 1 <= best + direction < CLASSES:
            bits = index_bits(costs, coarser, indices, best + direction)
            saved = best_bits + class_bits(costs, row, uses, best)
            saved -= bits + class_bits(costs, row, uses, best + direction)
            if saved <= 0 and best_bits < IMPOSSIBLE:
                break
            best, best_bits = best + direction, bits
        if best != guess:
            break
    return best, best_bits


@step
def index_bits(costs: Costs, coarser: Array, indices: Array, branch_class: int) -> float:
    bits = 0.0
    for n in range(indices.shape[0]):
        table, low_bits = index_table(branch_class, coarser[n])
        for part in range(2):
            high = (indices[n, part] + ((1 << low_bits) >> 1)) >> low_bits
            if abs(high) > HALF_ALPHABET:
                return IMPOSSIBLE
            bits += costs.high_part[table, high + HALF_ALPHABET] + low_bits + _MARGIN
    return bits
