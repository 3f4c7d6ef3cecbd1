"""What each packet holds so far, and exactly how long it would be."""

from typing import NamedTuple

import numpy as np

from cfquant.backends.simd.jit import Array, apart, entry, inlined, step
from cfquant.fronthaul.codec.costs import Costs, class_bits
from cfquant.fronthaul.codec.model import CLASSES, Tables
from cfquant.fronthaul.codec.writing import Writer, density, octave_of, usual_octave, write_codec


class Contents(NamedTuple):
    """The packets but for their indices, behind one sample axis. In the search, one sample's."""

    exponent: Array  # (L,), from 0
    ramp: Array  # (L,)
    classes: Array  # (B, L, K)
    index_bits: Array  # (B, L, K)
    length: Array  # (L,) in bytes


class Counts(NamedTuple):
    """One sample's sums. A band codes each stream's classes by how often it has used them."""

    uses: Array  # (L, K, CLASSES): in how many bundles
    firsts: Array  # (L, CLASSES): how many streams use each class at all
    repeat_bits: Array  # (L,): of all further uses
    index_bits: Array  # (L,)
    bits: Array  # (L,): of the whole packet
    bundles: int
    antennas: int


@inlined
def row_of(counts: Counts, length: int) -> int:
    """The row of the tables for a packet of this length."""
    return density(max(length, 1), counts.bundles * counts.antennas * counts.uses.shape[1])


@apart
def recount(contents: Contents, counts: Counts, costs: Costs) -> None:
    """Work out the counts and the lengths from the classes."""
    bundles, aps, users = contents.classes.shape
    for l in range(aps):
        counts.index_bits[l] = counts.repeat_bits[l] = 0
        for number in range(CLASSES):
            counts.firsts[l, number] = 0
            for k in range(users):
                counts.uses[l, k, number] = 0
        for b in range(bundles):
            for k in range(users):
                number = contents.classes[b, l, k]
                counts.firsts[l, number] += counts.uses[l, k, number] == 0
                counts.uses[l, k, number] += 1
                counts.index_bits[l] += contents.index_bits[b, l, k] * (number > 0)
        guess = contents.length[l] or int(counts.index_bits[l] / 8) + 1
        counts.bits[l], contents.length[l] = measure(contents, counts, costs, l, guess, True)


@inlined
def count_class(
    counts: Counts, costs: Costs, row: int, l: int, k: int, number: int, change: int
) -> None:
    """Add one use of a class, or with a `change` of −1 take one away."""
    uses = counts.uses[l, k]
    uses[number] -= change < 0
    if uses[number]:
        counts.repeat_bits[l] += change * class_bits(costs, row, uses, number)
    else:
        counts.firsts[l, number] += change
    uses[number] += change > 0


@step
def measure(
    contents: Contents, counts: Counts, costs: Costs, l: int, guess: int, exact: bool
) -> tuple[float, int]:
    """The bits and bytes of packet l. Unless `exact`, the repeated classes keep their cost.

    The tables depend on the length, so this seeks one near a guess that is enough for itself.
    """
    sent = 0
    for number in range(1, CLASSES):
        sent += counts.firsts[l, number]
    length = max(guess, 1)
    bits = _bits(contents, counts, costs, l, length, exact)
    while sent and length > 1 and bits < 8 * length - 6:  # further off, other tables will not help
        shorter = max(min(length - 1, int(bits / 8) + 1), 1)
        fewer = _bits(contents, counts, costs, l, shorter, exact)
        if fewer >= 8 * shorter and shorter == length - 1:
            break
        bits, length = fewer, shorter
    while sent and bits >= 8 * length:
        length = max(length + 1, int(bits / 8))
        bits = _bits(contents, counts, costs, l, length, exact)
    length *= sent > 0
    if exact and counts.bundles > 1:
        counts.repeat_bits[l] = _repeat_bits(counts, costs, l, row_of(counts, length))
    return bits * (sent > 0), length


@inlined
def _bits(
    contents: Contents, counts: Counts, costs: Costs, l: int, length: int, exact: bool
) -> float:
    row, bits = row_of(counts, length), counts.index_bits[l]
    bits += costs.exponent[row, contents.exponent[l]]
    bits += (counts.antennas > 1) * costs.ramp[row, contents.ramp[l]]
    if costs.octave.shape[0]:
        usual = usual_octave(length, counts.antennas * counts.uses.shape[1])
        bits += costs.octave[usual, octave_of(counts.bundles)] + octave_of(counts.bundles)
    for number in range(CLASSES):
        bits += counts.firsts[l, number] * costs.classes[row, number]
    if exact and counts.bundles > 1:
        return bits + _repeat_bits(counts, costs, l, row)
    return bits + counts.repeat_bits[l]


@apart
def _repeat_bits(counts: Counts, costs: Costs, l: int, row: int) -> float:
    """The weights have grown on the way, and their order makes no difference."""
    users, tables, bits, total = counts.uses.shape[1], costs.tables, 0.0, 0
    for number in range(CLASSES):
        weight = tables.classes[row, number]
        total += weight
        for k in range(users if counts.firsts[l, number] else 0):
            uses = counts.uses[l, k, number]
            if uses > 1:
                bits += (uses - 1) * costs.classes[row, number]
                bits -= _grown(tables.increment / weight, uses)
    return bits + users * _grown(tables.increment / total, counts.bundles)


@inlined
def _grown(share: float, uses: int) -> float:
    """Log2 of the product of a weight's factors, if each use adds this share of it."""
    bits, product = 0.0, 1.0
    for before in range(1, uses):
        product *= 1 + before * share
        if product > 1e200:
            bits, product = bits + np.log2(product), 1.0
    return bits + np.log2(product)


@step
def room_in(contents: Contents, limits: Array, l: int) -> float:
    """The bytes that packet l may still take, or all together if l is L."""
    aps, room = contents.length.size, limits[l]
    for other in range(l % aps, min(l + 1, aps)):
        room -= contents.length[other]
    return room


@entry
def write(out: Array, contents: Contents, indices: Array, tables: Tables) -> None:
    """Write all packets end to end, for indices (S, B, L, K, N, 2). `out` has 8 bytes to spare."""
    state, weights, first = np.zeros(3, np.int64), np.zeros(CLASSES, np.int64), 0
    for s, l in np.ndindex(contents.length.shape):
        length = contents.length[s, l]
        if length:
            header, classes = (
                (length, contents.exponent[s, l], contents.ramp[s, l]),
                contents.classes,
            )
            writer = Writer(out[first:], state)
            write_codec(writer, header, classes[s, :, l], indices[s, :, l], weights, tables)
            first += length
