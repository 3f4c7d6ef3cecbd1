"""What the packets hold so far, and exactly how long each would be."""

import functools
from typing import NamedTuple

import numpy as np

from cfquant.backends.simd.jit import Array, entry, inlined, step
from cfquant.fronthaul.codec.costs import Costs
from cfquant.fronthaul.codec.model import CLASSES, Tables
from cfquant.fronthaul.codec.writing import Writer, density, octave_of, usual_octave, write_codec


class BandContents(NamedTuple):
    """The packets of S samples with B bundles each."""

    exponent: Array  # (S, L), from 0
    ramp: Array  # (S, L)
    classes: Array  # (S, B, L, K)
    indices: Array  # (S, B, L, K, N, 2)
    index_bits: Array  # (S, B, L, K)
    uses: Array  # (S, L, K, CLASSES): in how many bundles each branch has each class
    bits: Array  # (S, L): of the whole packet
    length: Array  # (S, L) in bytes


def new_contents(samples: int, bundles: int, aps: int, antennas: int, users: int) -> BandContents:
    """Empty packets."""
    each, branches = (samples, aps), (samples, bundles, aps, users)
    whole = functools.partial(np.zeros, dtype=np.int32)
    symbols = whole(each), whole(each), whole(branches), whole((*branches, antennas, 2))
    uses = whole((*each, users, CLASSES))
    return BandContents(
        *symbols, np.zeros(branches), uses, np.zeros(each), np.zeros(each, np.int64)
    )


@inlined
def row_of(contents: BandContents, length: int) -> int:
    """The row of the tables for a packet of this length."""
    _, count, _, users, antennas, _ = contents.indices.shape
    return density(length, count * antennas * users)


@step
def measure(contents: BandContents, costs: Costs, s: int, l: int) -> None:
    """Set a packet's `bits` and `length`.

    The tables depend on the length, so this seeks one that is enough for itself.
    """
    indices, sent = 0.0, False
    for b in range(contents.classes.shape[1]):
        for k in range(contents.classes.shape[3]):
            if contents.classes[s, b, l, k]:
                indices, sent = indices + contents.index_bits[s, b, l, k], True
    length, bits = max(int(contents.bits[s, l] / 8) + 1, 1), 0.0
    if sent:
        bits = indices + _side_bits(contents, costs, s, l, length)
        while length > 1 and bits < 8 * length - 6:  # further off, other tables will not help
            shorter = max(min(length - 1, int(bits / 8) + 1), 1)
            fewer = indices + _side_bits(contents, costs, s, l, shorter)
            if fewer >= 8 * shorter and shorter == length - 1:
                break
            bits, length = fewer, shorter
        while bits >= 8 * length:
            length = max(length + 1, int(bits / 8))
            bits = indices + _side_bits(contents, costs, s, l, length)
    contents.bits[s, l], contents.length[s, l] = bits, length * sent


@step
def _side_bits(contents: BandContents, costs: Costs, s: int, l: int, length: int) -> float:
    """Of the header and the classes."""
    _, count, _, users, antennas, _ = contents.indices.shape
    row, tables, octave = row_of(contents, length), costs.tables, octave_of(count)
    bits = costs.exponent[row, contents.exponent[s, l]]
    bits += (antennas > 1) * costs.ramp[row, contents.ramp[s, l]]
    bits += costs.octave[usual_octave(length, antennas * users), octave] + octave
    for k in range(users):
        for b in range(count):
            bits += costs.classes[row, contents.classes[s, b, l, k]]
    if count > 1:  # the weights have grown on the way, and their order makes no difference
        total = 0
        for number in range(CLASSES):
            weight = tables.classes[row, number]
            total += weight
            for k in range(users):
                bits -= _grown(tables.increment / weight, contents.uses[s, l, k, number])
        bits += users * _grown(tables.increment / total, count)
    return bits


@inlined
def _grown(share: float, uses: int) -> float:
    """Log2 of the product of a weight's factors, if each use adds this share of it."""
    bits, product = 0.0, 1.0
    for before in range(1, uses):
        product *= 1 + before * share
        if product > 1e200:
            bits, product = bits + np.log2(product), 1.0
    return bits + np.log2(product) if uses > 1 else 0.0


@entry
def recount(contents: BandContents, costs: Costs) -> None:
    """Bring `uses`, `bits` and `length` up to date, after a change of the classes."""
    contents.uses[:] = 0
    for s, b, l, k in np.ndindex(contents.classes.shape):
        contents.uses[s, l, k, contents.classes[s, b, l, k]] += 1
    for s, l in np.ndindex(contents.length.shape):
        measure(contents, costs, s, l)


@entry
def write(out: Array, contents: BandContents, s: int, l: int, tables: Tables) -> None:
    """Write a packet. `out` has room for its length and 8 more bytes."""
    writer, weights = Writer(out, np.zeros(3, np.int64)), np.zeros(CLASSES, np.int64)
    header = contents.length[s, l], contents.exponent[s, l], contents.ramp[s, l]
    write_codec(
        writer, header, contents.classes[s, :, l], contents.indices[s, :, l], weights, tables
    )
