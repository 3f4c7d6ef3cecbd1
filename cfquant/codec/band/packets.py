"""The band packet: its tables, and its decoder in plain Python integers. See docs/packets.md."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from cfquant.codec import model
from cfquant.codec.reading import DAMAGED, Reader, read_branch, table_lists

VERSION = 1
MOST_ENTRIES = 2**26  # F·N·K
EXPONENTS, FIRST_EXPONENT = 80, -4  # the last antenna's step is √power·2^(−exponent/4)
OCTAVES = 27  # of the number of bundles
CLASS_TOTAL, CLASS_INCREMENT = 4096, 2048  # of the weights at first, and for each use of a class


class Tables(NamedTuple):
    """Weights, of which all but the classes' are cumulative, as in `model.Tables`."""

    octave: np.ndarray  # (OCTAVES, OCTAVES + 1)
    exponent: np.ndarray  # (DENSITIES, EXPONENTS + 1)
    ramp: np.ndarray  # (DENSITIES, RAMPS + 1)
    first_classes: np.ndarray  # (DENSITIES, CLASSES)
    high_part: np.ndarray


def usual_octave(length: int, coefficients: int) -> int:
    """The row of `octave` for a packet of this many bytes and blocks of N·K coefficients."""
    octave = 0
    while 3 * length >= coefficients << (octave + 1) and octave < OCTAVES - 1:
        octave += 1
    return octave


@functools.cache
def tables(octaves: int) -> Tables:
    """The tables for blocks whose N·K has this bit length."""
    narrow = model.tables(octaves)
    counts = [[model.bell(o - usual, 2) for o in range(OCTAVES)] for usual in range(OCTAVES)]
    usuals = [2 * (octaves + model.class_centre(row) - 3) for row in range(model.DENSITIES)]
    exponents = [
        [model.bell(e + FIRST_EXPONENT - usual, 48) for e in range(EXPONENTS)] for usual in usuals
    ]
    classes = 1 + CLASS_TOTAL * np.diff(narrow.branch_class) // narrow.branch_class[:, -1:]
    cumulative = map(model.cumulative_rows, (counts, exponents))
    return Tables(next(cumulative), next(cumulative), narrow.ramp, classes, narrow.high_part)


def steps_of(exponent: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    """Each antenna's step (..., N) for a power of 1, from the symbols (...) of the exponents."""
    return np.exp2((coarser - (exponent + FIRST_EXPONENT)[..., None]) / 4)


def read_band(packet: bytes, subcarriers: int, antennas: int, users: int) -> tuple[np.ndarray, int]:
    """The blocks (B, N, K) for a power of 1, before the power limit, and the bundle."""
    reader, octaves = Reader(packet), (antennas * users).bit_length()
    table, high_parts = tables(octaves), table_lists(octaves)[-1]
    octave = reader.symbol(table.octave[usual_octave(len(packet), antennas * users)].tolist())
    count = (1 << octave) + reader.raw(octave)
    bundle = -(-subcarriers // count)
    if count != -(-subcarriers // bundle):
        raise ValueError(DAMAGED)
    row = model.density(len(packet), count * antennas * users)
    exponent = reader.symbol(table.exponent[row].tolist())
    ramp = reader.symbol(table.ramp[row].tolist()) if antennas > 1 else 0
    coarser = [model.coarseness(ramp, n, antennas) for n in range(antennas)]
    indices = np.zeros((count, antennas, users, 2))
    for k in range(users):
        weights = table.first_classes[row].tolist()
        for b in range(count):
            branch_class = reader.symbol([0, *itertools.accumulate(weights)])
            weights[branch_class] += CLASS_INCREMENT
            if branch_class:
                indices[b, :, k] = read_branch(reader, branch_class, coarser, high_parts)
    steps = steps_of(np.array(exponent), np.array(coarser))
    return indices.view(np.complex128)[..., 0] * steps[:, None], bundle
