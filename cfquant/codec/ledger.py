"""What each packet holds so far, and exactly how long it would be."""

import functools
from typing import NamedTuple

import numpy as np

from cfquant.codec import model
from cfquant.codec.model import CLASSES, FIRST_EXPONENT, FIRST_SCALE, HALF_ALPHABET, LEAST_SCALE
from cfquant.codec.writing import coarseness, density, index_table
from cfquant.simd.jit import Array, inlined, step

IMPOSSIBLE = 1e9  # bits, for an index that its table lacks
_MARGIN = 2.0**-21  # bits a symbol that the range coder can lose


class Prices(NamedTuple):
    """Each symbol's cost in bits. The first four are those of `model.Tables`."""

    exponent: Array
    ramp: Array
    branch_class: Array
    high_part: Array
    curvature: Array  # for each scale, the nats that a squared index costs


class Ledger(NamedTuple):
    """The packets' contents, and their cost."""

    exponent: Array  # (L,), from 0
    ramp: Array  # (L,)
    classes: Array  # (L, K)
    indices: Array  # (L, K, N, 2)
    coarser: Array  # (L, N): see `model.coarseness`
    steps: Array  # (L, N)
    counts: Array  # (L, CLASSES): how many branches each class has
    branch_bits: Array  # (L, K): of the indices
    index_bits: Array  # (L,): their sum
    bits: Array  # (L,): of the whole packet
    length: Array  # (L,) in bytes
    prices: Prices


@functools.cache
def prices(octaves: int) -> Prices:
    """For blocks whose N·K has this bit length."""
    costs = (np.log2(table[:, -1:] / np.diff(table)) + _MARGIN for table in model.tables(octaves))
    exponent, ramp, branch_class, high_part = costs
    scales = np.arange(LEAST_SCALE, FIRST_SCALE + 4 * CLASSES)
    return Prices(exponent, ramp, branch_class, high_part, 0.5 * 2.0 ** (-scales / 2))


def new_ledger(users: int, aps: int, antennas: int) -> Ledger:
    """Room for one sample."""
    whole = ((aps,), (aps,), (aps, users), (aps, users, antennas, 2), (aps, antennas))
    real = ((aps, antennas), (aps, CLASSES), (aps, users), (aps,), (aps,))
    arrays = [*(np.zeros(shape, np.int64) for shape in whole), *map(np.zeros, real)]
    return Ledger._make([*arrays, np.zeros(aps, np.int64), prices((antennas * users).bit_length())])


@step
def set_steps(ledger: Ledger, l: int) -> None:
    """From AP l's exponent and ramp."""
    antennas = ledger.steps.shape[1]
    for n in range(antennas):
        ledger.coarser[l, n] = coarseness(ledger.ramp[l], n, antennas)
        octaves = ledger.coarser[l, n] / 4 - (ledger.exponent[l] + FIRST_EXPONENT) / 2
        ledger.steps[l, n] = 2.0**octaves


@inlined
def curvature(ledger: Ledger, l: int, n: int, branch_class: int) -> float:
    """The nats that |p|² costs on this antenna, in a branch of this class."""
    scale = max(FIRST_SCALE + 4 * (branch_class - 1) - ledger.coarser[l, n], LEAST_SCALE)
    return ledger.prices.curvature[scale - LEAST_SCALE] / ledger.steps[l, n] ** 2


@step
def class_for_power(ledger: Ledger, l: int, power: float) -> int:
    """The class that expects a branch of this power."""
    antennas = ledger.steps.shape[1]
    deviation = np.sqrt(power / (2 * antennas)) / ledger.steps[l, antennas - 1]
    return int(min(max(np.log2(deviation + 1e-30) - FIRST_SCALE / 4 + 1.5, 1.0), CLASSES - 1.0))


@step
def fit_class(ledger: Ledger, l: int, indices: Array, guess: int) -> tuple[int, float]:
    """The cheapest class near a guess for a branch's indices (N, 2), and their bits in it."""
    row = density(ledger.length[l], ledger.classes.shape[1] * indices.shape[0])
    announcing = ledger.prices.branch_class
    best, best_bits = guess, _index_bits(ledger, l, indices, guess)
    for direction in (1, -1):
        while 1 <= best + direction < CLASSES:
            bits = _index_bits(ledger, l, indices, best + direction)
            saved = best_bits + announcing[row, best] - bits - announcing[row, best + direction]
            if saved <= 0 and best_bits < IMPOSSIBLE:
                break
            best, best_bits = best + direction, bits
        if best != guess:
            break
    return best, best_bits


@inlined
def _index_bits(ledger: Ledger, l: int, indices: Array, branch_class: int) -> float:
    bits = 0.0
    for n in range(indices.shape[0]):
        table, low_bits = index_table(branch_class, ledger.coarser[l, n])
        for part in range(2):
            high = (indices[n, part] + ((1 << low_bits) >> 1)) >> low_bits
            if abs(high) > HALF_ALPHABET:
                return IMPOSSIBLE
            bits += ledger.prices.high_part[table, high + HALF_ALPHABET] + low_bits
    return bits


@step
def quote(
    ledger: Ledger, l: int, k: int, branch_class: int, branch_bits: float
) -> tuple[float, int]:
    """The bits and bytes of packet l, if branch k had this class and indices of these bits.

    The tables depend on the packet's length, so this seeks a length that is enough for itself.
    """
    old, users = ledger.classes[l, k], ledger.classes.shape[1]
    if ledger.counts[l, 0] + (branch_class == 0) - (old == 0) == users:
        return 0.0, 0
    indices = ledger.index_bits[l] - ledger.branch_bits[l, k] + branch_bits
    length = max(int((indices + ledger.bits[l] - ledger.index_bits[l]) / 8) + 1, 1)
    bits = indices + _side_bits(ledger, l, old, branch_class, length)
    if bits < 8 * length:
        while length > 1 and bits < 8 * length - 6:  # further off, other tables will not help
            shorter = indices + _side_bits(ledger, l, old, branch_class, length - 1)
            if shorter >= 8 * (length - 1):
                break
            bits, length = shorter, length - 1
    while bits >= 8 * length:
        length = max(length + 1, int(bits / 8))
        bits = indices + _side_bits(ledger, l, old, branch_class, length)
    return bits, length


@inlined
def _side_bits(ledger: Ledger, l: int, old: int, new: int, length: int) -> float:
    costs, antennas = ledger.prices, ledger.steps.shape[1]
    row = density(length, ledger.classes.shape[1] * antennas)
    bits = (
        costs.exponent[row, ledger.exponent[l]] + (antennas > 1) * costs.ramp[row, ledger.ramp[l]]
    )
    for number in range(CLASSES):
        bits += ledger.counts[l, number] * costs.branch_class[row, number]
    return bits + costs.branch_class[row, new] - costs.branch_class[row, old]


@inlined
def enter(
    ledger: Ledger, l: int, k: int, branch_class: int, branch_bits: float, quoted: tuple[float, int]
) -> None:
    """Book what `quote` priced."""
    ledger.counts[l, ledger.classes[l, k]] -= 1
    ledger.counts[l, branch_class] += 1
    ledger.index_bits[l] += branch_bits - ledger.branch_bits[l, k]
    ledger.classes[l, k], ledger.branch_bits[l, k] = branch_class, branch_bits
    ledger.bits[l], ledger.length[l] = quoted


@inlined
def spent(ledger: Ledger) -> int:
    """The bytes of all packets."""
    total = 0
    for l in range(ledger.length.size):
        total += ledger.length[l]
    return total
