"""The packets' probability tables. They are part of the format, and made by integer arithmetic."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

VERSION = 1  # of both kinds of packet
SCHEMES = ("codec", "fixed", "matched")
MOST_BLOCK, MOST_ENTRIES = 2**22, 2**26  # N·K, and in a band F·N·K

RANGE_BITS = 56
DENSITIES = 256  # a packet's length as 16ths of a bit for each real number, capped
EXPONENTS, BAND_EXPONENTS = 36, 80
FIRST_EXPONENT = -2  # on one subcarrier, the last antenna's step is √power·2^(−exponent/2)
COARSEST = 4  # the quarter octaves by which the step of the first exponent exceeds √power
OCTAVES = 27  # of a band's number of bundles
CLASS_TOTAL, CLASS_INCREMENT = (
    4096,
    2048,
)  # of a band's weights at first, and for each use of a class
RAMPS, RAMP_UNIT = 8, 4  # the first antenna's step is 2^(ramp·RAMP_UNIT/4) times that
CLASSES = 19  # 0 is a branch that is not sent; each next one doubles the expected indices
FIRST_SCALE, LEAST_SCALE, TOP_SCALE = -1, -6, 15  # scale j stands for a deviation of 2^(j/4) steps
HALF_ALPHABET = 64
SCALE_CODES = 32  # "matched": a branch's deviation is √(power/2)·2^(−code/2)

# 65536·exp(−1/2σ²) for each scale from the least to the top.
_DECAYS = (
    1200, 3874, 8869, 15933, 24109, 32314, 39750, 46019, 51039, 54917, 57835,
    59992, 61565, 62703, 63520, 64104, 64520, 64816, 65026, 65175, 65280, 65355,
)  # fmt: skip


class Tables(NamedTuple):
    """One kind of packet. Each row of cumulative weights starts with 0 and ends with its total."""

    octave: np.ndarray  # (OCTAVES, OCTAVES + 1), or with no rows if there is just one bundle
    exponent: np.ndarray  # (DENSITIES, exponents + 1)
    ramp: np.ndarray  # (DENSITIES, RAMPS + 1)
    classes: np.ndarray  # (DENSITIES, CLASSES): each user's first weights, which are not cumulative
    high_part: np.ndarray  # (scales, 2·HALF_ALPHABET + 2)
    increment: int  # of a class's weight, when a user's branch has used it
    quarters: int  # of an octave, by which each next exponent makes the steps finer


def usual_octave(length: int, coefficients: int) -> int:
    """The row of `octave` for a packet of this many bytes and blocks of N·K coefficients."""
    octave = 0
    while 3 * length >= coefficients << (octave + 1) and octave < OCTAVES - 1:
        octave += 1
    return octave


def steps_of(exponent: np.ndarray, ramp: np.ndarray, antennas: int, tables: Tables) -> np.ndarray:
    """Each antenna's step (..., N) for a power of 1, from the headers' symbols (...)."""
    coarser = coarseness_of(ramp, antennas)
    return np.exp2((coarser + COARSEST - tables.quarters * exponent[..., None]) / 4)


def coarseness_of(ramp: np.ndarray, antennas: int) -> np.ndarray:
    """`coarseness` for each antenna (..., N), from the ramps (...)."""
    return np.asarray(coarseness(ramp[..., None], np.arange(antennas), antennas))  # type: ignore[arg-type]


def density(length: int, coefficients: int) -> int:
    """The row of the tables for a packet of this many bytes and a block of N·K coefficients."""
    return min(64 * length // coefficients, DENSITIES - 1)


def coarseness(ramp: int, antenna: int, antennas: int) -> int:
    """By how many quarter octaves this antenna's step exceeds the last one's."""
    span = max(antennas - 1, 1)
    return (2 * ramp * RAMP_UNIT * (antennas - 1 - antenna) + span) // (2 * span)


def index_table(branch_class: int, coarser: int) -> tuple[int, int]:
    """The row of `high_part` for a branch's indices on one antenna, and their raw low bits."""
    scale = max(FIRST_SCALE + 4 * (branch_class - 1) - coarser, LEAST_SCALE)
    low_bits = max(scale - TOP_SCALE + 3, 0) // 4
    return scale - 4 * low_bits - LEAST_SCALE, low_bits


def bell(distance: int, spread: int) -> int:
    """A weight that falls with the distance from what is usual, and never to zero."""
    return 1 + 2**20 // (spread + distance**2) ** 2


def class_centre(row: int) -> int:
    """Twice the usual class at this density."""
    return max((row - 10) // 8, 2)


@functools.cache
def tables(octaves: int, band: bool = False) -> Tables:
    """The tables for blocks whose N·K has this bit length."""
    quarters, count, spread = (1, BAND_EXPONENTS, 48) if band else (2, EXPONENTS, 12)
    exponents, ramps, classes = [], [], []
    for row in range(DENSITIES):
        centre = class_centre(row)
        usual = (2 * (octaves + centre - 3) + COARSEST) // quarters
        exponents.append([bell(exponent - usual, spread) for exponent in range(count)])
        ramps.append([bell(2 * ramp - 1, 6) for ramp in range(RAMPS)])
        sent = [bell(2 * number - centre, 9) for number in range(1, CLASSES)]
        classes.append([400 * sum(sent) // (row**2 + 16), *sent])
    weights = np.array(classes, np.int64)
    if band:
        weights = 1 + CLASS_TOTAL * weights // weights.sum(-1, keepdims=True)
    counts = [[bell(octave - usual, 2) for octave in range(OCTAVES)] for usual in range(OCTAVES)]
    octave, exponent, ramp, high_part = map(_cumulative, (counts, exponents, ramps, _gaussians()))
    return Tables(
        octave[: OCTAVES * band],
        exponent,
        ramp,
        weights,
        high_part,
        CLASS_INCREMENT * band,
        quarters,
    )


@functools.cache
def _gaussians() -> list[list[int]]:
    rows = []
    for decay in _DECAYS:
        half = (decay ** (z * z) << 20 >> 16 * z * z for z in range(HALF_ALPHABET + 1))
        weights = list(itertools.takewhile(bool, half))
        weights += [1] * (HALF_ALPHABET + 1 - len(weights))
        rows.append(weights[:0:-1] + weights)
    return rows


def _cumulative(weights: list[list[int]]) -> np.ndarray:
    return np.cumsum([[0, *row] for row in weights], axis=1, dtype=np.int64)
