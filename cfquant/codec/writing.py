"""The range encoder, and the two kinds of packet that it writes.

Entropy coders in libraries flush whole words of four bytes or more. A packet here often has six,
so this one ends on the first byte that identifies its interval.
"""

from typing import NamedTuple

import numpy as np

from cfquant.codec import model
from cfquant.codec.model import HALF_ALPHABET, RANGE_BITS, SCALE_CODES, Tables
from cfquant.core.constants import MAX_BITS
from cfquant.quantizer.compiled import Codebooks, nearest_cell
from cfquant.simd.jit import Array, entry, inlined, step

# The decoder's own functions, compiled.
density, coarseness = inlined(model.density), inlined(model.coarseness)
index_table = inlined(model.index_table)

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


@step
def write_codec(
    writer: Writer,
    length: int,
    header: tuple[int, int],
    classes: Array,
    indices: Array,
    tables: Tables,
) -> int:
    """One AP's classes (K,) and indices (K, N, 2), for a packet of `length`. Returns bytes used."""
    users, antennas, _ = indices.shape
    row, (exponent, ramp) = density(length, antennas * users), header
    begin(writer)
    put_symbol(writer, tables.exponent, row, exponent)
    if antennas > 1:
        put_symbol(writer, tables.ramp, row, ramp)
    for k in range(users):
        put_symbol(writer, tables.branch_class, row, classes[k])
        if classes[k]:
            write_branch(writer, classes[k], ramp, indices[k], tables.high_part)
    return finish(writer)


@step
def write_branch(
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


@entry
def write_paper(out: Array, values: Array, bits: Array, scales: Array, books: Codebooks) -> int:
    """One AP's values (N, K, 2) in σ, bits (K,) and scale codes, if any. Returns bytes used."""
    writer, weights = Writer(out, np.zeros(3, np.int64)), np.ones(MAX_BITS + 1, np.int64)
    begin(writer)
    for k, count in enumerate(bits):
        start = weights[:count].sum()
        put(writer, start, start + weights[count], MAX_BITS + 1 + 4 * k)
        weights[count] += 4
        if count and scales.size:
            put(writer, scales[k], scales[k] + 1, SCALE_CODES)
        for n in range(values.shape[0] if count else 0):
            for part in range(2):
                level = np.int64(nearest_cell(books, count, values[n, k, part])) - (1 << count)
                put_raw(writer, level, count)
    return finish(writer)
