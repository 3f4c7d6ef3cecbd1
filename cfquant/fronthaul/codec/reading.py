"""The decoders, in plain Python integers. They follow docs/packets.md line by line."""

import bisect
import functools
import itertools
from collections.abc import Sequence

import numpy as np

from cfquant.fronthaul.codec import model
from cfquant.problem.bundles import count_bundles
from cfquant.problem.constants import MAX_BITS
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
    points = read_points(packet, antennas, users, scheme)
    return points if scheme == "codec" else _within_power(points)


def read_points(packet: bytes, antennas: int, users: int, scheme: str) -> np.ndarray:
    """The same, but in the paper's schemes before the AP has scaled itself to any limit."""
    if scheme == "codec" or not packet:
        return read_bundles(packet, None, antennas, users)[0]
    return _read_paper(packet, antennas, users, scheme == "matched")


def read_bundles(packet: bytes, subcarriers: int | None, antennas: int, users: int) -> np.ndarray:
    """What an AP of power 1 radiates, (B, N, K), for a band or with None for one subcarrier."""
    if not packet:
        return np.zeros((1, antennas, users), np.complex128)
    reader, count, block = Reader(packet), 1, antennas * users
    tables = model.tables(block.bit_length(), subcarriers is not None)
    if subcarriers is not None:
        octave = reader.symbol(tables.octave[model.usual_octave(len(packet), block)].tolist())
        count = (1 << octave) + reader.raw(octave)
        if count != count_bundles(subcarriers, count_bundles(subcarriers, count)):
            raise ValueError(DAMAGED)
    row = model.density(len(packet), count * block)
    exponent = reader.symbol(tables.exponent[row].tolist())
    ramp = reader.symbol(tables.ramp[row].tolist()) if antennas > 1 else 0
    coarser = [model.coarseness(ramp, n, antennas) for n in range(antennas)]
    indices = np.zeros((count, antennas, users, 2))
    for k in range(users):
        weights = tables.classes[row].tolist()
        for b in range(count):
            branch_class = reader.symbol([0, *itertools.accumulate(weights)])
            weights[branch_class] += tables.increment
            if branch_class:
                indices[b, :, k] = _read_branch(reader, branch_class, coarser)
    steps = model.steps_of(np.array(exponent), np.array(ramp), antennas, tables)
    return _within_power(indices.view(np.complex128)[..., 0] * steps[:, None])


def _within_power(blocks: np.ndarray) -> np.ndarray:
    return blocks / np.maximum(np.linalg.norm(blocks, axis=(-2, -1), keepdims=True), 1)


def _read_branch(reader: Reader, branch_class: int, coarser: list[int]) -> list[list[int]]:
    """The real and imaginary index on each antenna."""

    def index(table: int, low_bits: int) -> int:
        high = reader.symbol(_high_parts()[table]) - model.HALF_ALPHABET
        return (high << low_bits) + reader.raw(low_bits) - (1 << low_bits) // 2

    tables = (model.index_table(branch_class, each) for each in coarser)
    return [[index(*table), index(*table)] for table in tables]


def _read_paper(packet: bytes, antennas: int, users: int, matched: bool) -> np.ndarray:
    """The paper's scheme's block (N, K) for a power of 1, before the power limit."""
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
def _high_parts() -> list[list[int]]:
    return model.tables(1).high_part.tolist()
