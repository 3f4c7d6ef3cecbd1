"""What a branch costs in bits, in the tables that both kinds of codec packet share."""

import functools
from typing import NamedTuple

import numpy as np

from cfquant.codec import model
from cfquant.codec.model import CLASSES, FIRST_SCALE, HALF_ALPHABET, LEAST_SCALE
from cfquant.codec.writing import index_table
from cfquant.simd.jit import Array, inlined, step

IMPOSSIBLE = 1e9  # bits, for an index that its table lacks
STEP_RULE = 10.0  # step² = this·price/pivot. Plain rounding would want 6; the search does better
THRIFT = 1.4  # on the price inside the search, since small indices also lower a branch's class
KEEP, DROP, ADD, SWAP = range(4)  # what a move does to a stream's set of APs
MOVES = (DROP, DROP, DROP, ADD, ADD, ADD, SWAP, SWAP, KEEP, KEEP)
SPREAD = 8.5  # a coefficient of variance v takes about log2(1 + this·v/step²) bits
LEAST_BITS = (3.0, 3.2)  # of a branch that is worth sending: these, and these for each antenna
SURVIVAL_BITS = 1.8  # of a coefficient's indices, below which its branch would round to zero
FIRST_UNFORESEEN = 3.0  # the bits that a branch takes beyond its indices, until they are measured
LEARNING = 0.6  # of those, in part only, since the bits of a header depend on the steps in turn
MOST_FINER, MOST_COARSER = 4, 6  # the half octaves that a step may move in a pass
MOST_PRICE = 2.0  # times the utility's slope in the log SINRs, over the coefficients sent
FEW_BRANCHES = 48  # below this many, an encoder makes several attempts
_MARGIN = 2.0**-21  # bits a symbol that the range coder can lose


class Costs(NamedTuple):
    """Each symbol's code length in bits. The first four are those of `model.Tables`."""

    exponent: Array
    ramp: Array
    branch_class: Array
    high_part: Array
    curvature: Array  # for each scale, the nats that a squared index costs


def code_lengths(cumulative: np.ndarray) -> np.ndarray:
    """The bits of each symbol in rows of cumulative weights."""
    return np.log2(cumulative[..., -1:] / np.diff(cumulative)) + _MARGIN


@functools.cache
def costs_for(octaves: int) -> Costs:
    """For blocks whose N·K has this bit length."""
    exponent, ramp, branch_class, high_part = map(code_lengths, model.tables(octaves))
    scales = np.arange(LEAST_SCALE, FIRST_SCALE + 4 * CLASSES)
    return Costs(exponent, ramp, branch_class, high_part, 0.5 * 2.0 ** (-scales / 2))


@inlined
def curvature(costs: Costs, branch_class: int, coarser: int, unit: float) -> float:
    """The nats that |p|² costs on an antenna with this step, in a branch of this class."""
    scale = max(FIRST_SCALE + 4 * (branch_class - 1) - coarser, LEAST_SCALE)
    return costs.curvature[scale - LEAST_SCALE] / unit**2


@step
def class_for_power(steps: Array, power: float) -> int:
    """The class that expects a branch of this power, on an AP with these steps (N,)."""
    deviation = np.sqrt(power / (2 * steps.size)) / steps[steps.size - 1]
    return int(min(max(np.log2(deviation + 1e-30) - FIRST_SCALE / 4 + 1.5, 1.0), CLASSES - 1.0))


@step
def fit_class(
    costs: Costs, announcing: Array, coarser: Array, indices: Array, guess: int
) -> tuple[int, float]:
    """The cheapest class near a guess for a branch's indices (N, 2), and their bits in it.

    `announcing` has the bits of each class itself.
    """
    best, best_bits = guess, index_bits(costs, coarser, indices, guess)
    for direction in (1, -1):
        while 1 <= best + direction < CLASSES:
            bits = index_bits(costs, coarser, indices, best + direction)
            saved = best_bits + announcing[best] - bits - announcing[best + direction]
            if saved <= 0 and best_bits < IMPOSSIBLE:
                break
            best, best_bits = best + direction, bits
        if best != guess:
            break
    return best, best_bits


@step
def index_bits(costs: Costs, coarser: Array, indices: Array, branch_class: int) -> float:
    """The bits of a branch's indices (N, 2) in a class."""
    bits = 0.0
    for n in range(indices.shape[0]):
        table, low_bits = index_table(branch_class, coarser[n])
        for part in range(2):
            high = (indices[n, part] + ((1 << low_bits) >> 1)) >> low_bits
            if abs(high) > HALF_ALPHABET:
                return IMPOSSIBLE
            bits += costs.high_part[table, high + HALF_ALPHABET] + low_bits
    return bits
