"""The writer of band packets, which is also how the encoder learns their lengths."""

from typing import NamedTuple

import numpy as np

from cfquant.codec import writing
from cfquant.codec.band import packets
from cfquant.codec.band.packets import CLASS_INCREMENT, Tables
from cfquant.codec.model import CLASSES
from cfquant.codec.writing import Writer, put, put_raw, put_symbol
from cfquant.simd.jit import Array, entry, inlined, step

usual_octave = inlined(packets.usual_octave)


class Contents(NamedTuple):
    """What the packets of S bands say."""

    exponent: Array  # (S, L), from 0
    ramp: Array  # (S, L)
    classes: Array  # (S, B, L, K)
    indices: Array  # (S, B, L, K, N, 2)
    length: Array  # (S, L) in bytes


def new_contents(samples: int, bundles: int, aps: int, antennas: int, users: int) -> Contents:
    """Empty packets."""
    each, branches = (samples, aps), (samples, bundles, aps, users)
    shapes = (each, each, branches, (*branches, antennas, 2), each)
    return Contents._make(np.zeros(shape, np.int64) for shape in shapes)


def room_for(contents: Contents) -> np.ndarray:
    """More bytes than any one packet can have: no index or class takes six."""
    return np.zeros(32 + 6 * (contents.indices[0, :, 0].size + contents.classes[0, :, 0].size), "B")


@step
def _write(
    writer: Writer, contents: Contents, s: int, l: int, length: int, weights: Array, tables: Tables
) -> int:
    """One packet, with the tables for this `length`. Returns the bytes used, or 0 if it is idle."""
    _, count, _, users, antennas, _ = contents.indices.shape
    octave, ramp, sent = 0, contents.ramp[s, l], False
    while count >> (octave + 1):
        octave += 1
    writing.begin(writer)
    put_symbol(writer, tables.octave, usual_octave(length, antennas * users), octave)
    put_raw(writer, count - (1 << octave), octave)
    row = writing.density(length, count * antennas * users)
    put_symbol(writer, tables.exponent, row, contents.exponent[s, l])
    if antennas > 1:
        put_symbol(writer, tables.ramp, row, ramp)
    for k in range(users):
        total = 0
        for number in range(CLASSES):
            weights[number] = tables.first_classes[row, number]
            total += weights[number]
        for b in range(count):
            branch_class, start = contents.classes[s, b, l, k], 0
            for number in range(branch_class):
                start += weights[number]
            put(writer, start, start + weights[branch_class], total + b * CLASS_INCREMENT)
            weights[branch_class] += CLASS_INCREMENT
            if branch_class:
                indices, sent = contents.indices[s, b, l, k], True
                writing.write_branch(writer, branch_class, ramp, indices, tables.high_part)
    return writing.finish(writer) * sent


@entry
def write_band(out: Array, contents: Contents, s: int, l: int, tables: Tables) -> None:
    """Write one packet, and set its length.

    The tables depend on that length, so this seeks one that is enough for itself. It leaves a
    length as it is if nothing shorter will do, so writing again gives the same packet.
    """
    writer, weights = Writer(out, np.zeros(3, np.int64)), np.zeros(CLASSES, np.int64)
    length, enough = contents.length[s, l], -1
    while True:
        used = _write(writer, contents, s, l, length, weights, tables)
        if used == length or (used < length and length == enough):
            break
        if used < length:
            enough, length = length, used
        else:
            length = enough if 0 <= enough <= used else length + 1 if enough >= 0 else used
    out[used:length] = 0
    contents.length[s, l] = length
