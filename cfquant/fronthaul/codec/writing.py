"""The range encoder, and the packets that it writes.

Entropy coders in libraries flush whole words of four bytes or more. A packet here often has six,
so this one ends on the first byte that identifies its interval.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from cfquant.backends.kernel.plain_quantizer import Codebooks, codebooks, nearest_cell
from cfquant.backends.simd.jit import Array, entry, inlined, step
from cfquant.backends.simd.threads import as_rows
from cfquant.fronthaul.codec import model
from cfquant.fronthaul.codec.links import longest_packet
from cfquant.fronthaul.codec.model import CLASSES, HALF_ALPHABET, RANGE_BITS, SCALE_CODES, Tables
from cfquant.problem.constants import MAX_BITS

# The decoder's own functions, compiled.
density, coarseness = inlined(model.density), inlined(model.coarseness)
index_table, usual_octave = inlined(model.index_table), inlined(model.usual_octave)

_LOW, _RANGE, _COUNT = range(3)
_TOP_BYTE = RANGE_BITS - 8


class Writer(NamedTuple):
    """A range encoder."""

    out: Array  # uint8, with room for the packet and 8 more
    state: Array  # int64: the interval's lower end and width, and the bytes written


@inlined
def begin(writer: Writer) -> None:
    """Start a packet."""
    writer.state[_LOW], writer.state[_RANGE], writer.state[_COUNT] = 0, 1 << RANGE_BITS, 0


@step
def put(writer: Writer, start: int, end: int, total: int) -> None:
    """Narrow the interval to the part from start/total to end/total."""
    state = writer.state
    unit = state[_RANGE] // total
    state[_LOW], state[_RANGE] = state[_LOW] + unit * start, unit * (end - start)
    while state[_RANGE] <= 1 << _TOP_BYTE:
        _shift(writer)


@inlined
def _shift(writer: Writer) -> None:
    out, state = writer
    if state[_LOW] >> RANGE_BITS:  # a carry into the bytes already written
        for at in range(state[_COUNT] - 1, -1, -1):
            out[at] += 1
            if out[at]:
                break
    out[state[_COUNT]] = state[_LOW] >> _TOP_BYTE & 255
    state[_LOW] = (state[_LOW] & ((1 << _TOP_BYTE) - 1)) << 8
    state[_RANGE] <<= 8
    state[_COUNT] += 1


@inlined
def put_symbol(writer: Writer, table: Array, row: int, symbol: int) -> None:
    """A symbol of one row of cumulative weights."""
    put(writer, table[row, symbol], table[row, symbol + 1], table[row, table.shape[1] - 1])


@step
def put_adaptive(writer: Writer, weights: Array, symbol: int, increment: int) -> None:
    """A symbol of these weights, whose own then grows."""
    start = total = 0
    for number in range(weights.size):
        start, total = start + weights[number] * (number < symbol), total + weights[number]
    put(writer, start, start + weights[symbol], total)
    weights[symbol] += increment


@inlined
def put_raw(writer: Writer, number: int, bits: int) -> None:
    """A number of this many bits, all values equally likely."""
    put(writer, number, number + 1, 1 << bits)


@step
def finish(writer: Writer) -> int:
    """Write the last byte, which always suffices, since the interval is wider than its unit."""
    writer.state[_LOW] += (1 << _TOP_BYTE) - 1
    _shift(writer)
    return writer.state[_COUNT]


@inlined
def octave_of(count: int) -> int:
    """Of a number of bundles."""
    octave = 0
    while count >> (octave + 1):
        octave += 1
    return octave


@step
def write_codec(
    writer: Writer,
    header: tuple[int, int, int],
    classes: Array,
    indices: Array,
    weights: Array,
    tables: Tables,
) -> None:
    """One AP's classes (B, K) and indices (B, K, N, 2), with room for the classes' `weights`.

    The `header` is the packet's length, which chooses the tables, its exponent and its ramp.
    """
    (count, users, antennas, _), (length, exponent, ramp) = indices.shape, header
    row, octave = density(length, count * antennas * users), octave_of(count)
    begin(writer)
    if tables.octave.shape[0]:
        put_symbol(writer, tables.octave, usual_octave(length, antennas * users), octave)
        put_raw(writer, count - (1 << octave), octave)
    put_symbol(writer, tables.exponent, row, exponent)
    if antennas > 1:
        put_symbol(writer, tables.ramp, row, ramp)
    for k in range(users):
        for number in range(CLASSES):
            weights[number] = tables.classes[row, number]
        for b in range(count):
            put_adaptive(writer, weights, classes[b, k], tables.increment)
            if classes[b, k]:
                _write_branch(writer, classes[b, k], ramp, indices[b, k], tables.high_part)
    used = finish(writer)
    if used > length:
        raise RuntimeError("a packet is longer than the encoder reckoned")
    for at in range(used, length):
        writer.out[at] = 0


@step
def _write_branch(
    writer: Writer, branch_class: int, ramp: int, indices: Array, high_parts: Array
) -> None:
    """A branch's indices (N, 2)."""
    antennas = indices.shape[0]
    for n in range(antennas):
        table, low_bits = index_table(branch_class, coarseness(ramp, n, antennas))
        for part in range(2):
            index = indices[n, part] + (1 << low_bits) // 2
            put_symbol(writer, high_parts, table, (index >> low_bits) + HALF_ALPHABET)
            if low_bits:
                put_raw(writer, index & ((1 << low_bits) - 1), low_bits)


def paper_packets(values: Tensor, bits: Tensor, codes: Tensor | None) -> list[bytes]:
    """The paper's scheme for all samples and APs in order. See `_write_paper`."""
    blocks, maps = as_rows(values, 3), as_rows(bits, 1)
    scales = np.zeros((len(maps), 0), np.int64) if codes is None else as_rows(codes, 1)
    out = np.zeros(longest_packet(values.shape[-3:].numel()), np.uint8)
    return [
        out[: _write_paper(out, *packet, codebooks())].tobytes() if packet[1].any() else b""
        for packet in zip(blocks, maps, scales, strict=True)
    ]


@entry
def _write_paper(out: Array, values: Array, bits: Array, scales: Array, books: Codebooks) -> int:
    """One AP's values (N, K, 2) in σ, bits (K,) and scale codes, if any. Returns bytes used."""
    writer, weights = Writer(out, np.zeros(3, np.int64)), np.ones(MAX_BITS + 1, np.int64)
    begin(writer)
    for k, count in enumerate(bits):
        put_adaptive(writer, weights, count, 4)
        if count and scales.size:
            put(writer, scales[k], scales[k] + 1, SCALE_CODES)
        for n in range(values.shape[0] if count else 0):
            for part in range(2):
                level = np.int64(nearest_cell(books, count, values[n, k, part])) - (1 << count)
                put_raw(writer, level, count)
    return finish(writer)
