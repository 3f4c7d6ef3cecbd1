"""The decoders, in plain Python integers. They follow docs/packets.md line by line."""

import bisect
import functools
import itertools
from collections.abc import Sequence

import numpy as np

from cfquant.codec import model
from cfquant.core.constants import MAX_BITS
from cfquant.quantizer import lloyd_max

DAMAGED = "the packet is damaged, cut short, or made for other sizes or another scheme"


class Reader:
    """A range decoder. Bytes past the packet's end read as zero."""

    def __init__(self, packet: bytes) -> None:
        self._packet, self._position = packet, model.RANGE_BITS // 8
        self._range = 1 << model.RANGE_BITS
        self._value = int.from_bytes(packet[: self._position].ljust(self._position, b"\0"))

    def symbol(self, cumulative: Sequence[int]) -> int:
        """The next symbol, whose weights have these running sums."""
        unit = self._range // cumulative[-1]
        symbol = bisect.bisect_right(cumulative, self._value // unit) - 1
        if symbol == len(cumulative) - 1:
            raise ValueError(DAMAGED)
        self._value -= unit * cumulative[symbol]
        self._range = unit * (cumulative[symbol + 1] - cumulative[symbol])
        while self._range <= 1 << (model.RANGE_BITS - 8):
            if self._position >= len(self._packet) + model.RANGE_BITS // 8:
                raise ValueError(DAMAGED)
            byte = self._packet[self._position] if self._position < len(self._packet) else 0
            self._value, self._range = self._value << 8 | byte, self._range << 8
            self._position += 1
        return symbol

    def raw(self, bits: int) -> int:
        """A number of this many bits, all values equally likely."""
        return self.symbol(range((1 << bits) + 1)) if bits else 0


def read_block(packet: bytes, antennas: int, users: int, scheme: str) -> np.ndarray:
    """What an AP of power 1 radiates, (N, K)."""
    if not packet:
        return np.zeros((antennas, users), np.complex128)
    if scheme == "codec":
        block = _read_codec(packet, antennas, users)
    else:
        block = _read_paper(packet, antennas, users, scheme == "matched")
    return block / max(float(np.linalg.norm(block)), 1.0)


def _read_codec(packet: bytes, antennas: int, users: int) -> np.ndarray:
    """The block (N, K) for a power of 1, before the power limit."""
    exponents, ramps, classes, high_parts = table_lists((antennas * users).bit_length())
    reader, row = Reader(packet), model.density(len(packet), antennas * users)
    exponent = reader.symbol(exponents[row]) + model.FIRST_EXPONENT
    ramp = reader.symbol(ramps[row]) if antennas > 1 else 0
    coarser = [model.coarseness(ramp, n, antennas) for n in range(antennas)]
    indices = np.zeros((antennas, users, 2))
    for k in range(users):
        if branch_class := reader.symbol(classes[row]):
            indices[:, k] = read_branch(reader, branch_class, coarser, high_parts)
    steps = 2.0 ** ((np.array(coarser) - 2 * exponent) / 4)
    return indices.view(np.complex128)[..., 0] * steps[:, None]


def read_branch(
    reader: Reader, branch_class: int, coarser: list[int], high_parts: list[list[int]]
) -> list[list[int]]:
    """The real and imaginary index on each antenna."""

    def index(table: int, low_bits: int) -> int:
        high = reader.symbol(high_parts[table]) - model.HALF_ALPHABET
        return (high << low_bits) + reader.raw(low_bits) - (1 << low_bits) // 2

    tables = (model.index_table(branch_class, each) for each in coarser)
    return [[index(*table), index(*table)] for table in tables]


def _read_paper(packet: bytes, antennas: int, users: int, matched: bool) -> np.ndarray:
    """The same for the paper's scheme."""
    reader, weights = Reader(packet), [1] * (MAX_BITS + 1)
    parts = np.zeros((antennas, users, 2))
    for k in range(users):
        bits = reader.symbol([0, *itertools.accumulate(weights)])
        weights[bits] += 4
        if bits:
            deviation = lloyd_max.fixed_deviation(antennas, users)
            if matched:
                deviation = 2 ** (-(reader.symbol(range(model.SCALE_CODES + 1)) + 1) / 2)
            chosen = lloyd_max.codebook(bits).outputs[
                [reader.raw(bits) for _ in range(2 * antennas)]
            ]
            parts[:, k] = chosen.reshape(antennas, 2) * deviation
    return parts.view(np.complex128)[..., 0]


@functools.cache
def table_lists(octaves: int) -> list[list[list[int]]]:
    """`model.tables`, in Python's own integers."""
    return [table.tolist() for table in model.tables(octaves)]
