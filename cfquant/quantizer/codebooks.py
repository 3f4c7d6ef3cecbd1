"""A quantizer's codebooks for 1 to 12 bits, and the figures that follow from them.

Every function takes the levels as text, which is empty for Lloyd–Max's. Text can key a cache, pass
through an operator, and be stored in an exported program.
"""

import base64
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from cfquant.problem.constants import ETA_MAX, GATE_TOP, MAX_BITS
from cfquant.quantizer import lloyd_max
from cfquant.quantizer.lloyd_max import Codebook

CURVE_POINTS = 256
_MOST_DISTORTION, _LEAST_GAIN = 0.95, 1.001  # of a width, and of a wider one that counts as better
_CACHED = 64  # quantizers


class Widths(NamedTuple):
    """A figure for each number of bits from 0 to 12."""

    odds: tuple[float, ...]  # η/(1 − η), or 0 for a branch that is not sent
    reach: tuple[float, ...]  # the largest magnitude of an output, in σ
    growth: tuple[float, ...]  # an output over its level
    best: tuple[float, ...]  # the fewest bits that are as good
    granular: tuple[float, ...]  # η, less the error of clipping


def as_text(levels: Sequence[np.ndarray]) -> str:
    """For checked levels."""
    return base64.b64encode(np.concatenate(levels).astype("<f8").tobytes()).decode()


def levels_in(text: str) -> list[np.ndarray]:
    """The inverse of `as_text`."""
    values = np.frombuffer(base64.b64decode(text), "<f8")
    return np.split(values, [2**bits - 2 for bits in range(2, (len(values) + 1).bit_length())])


@functools.lru_cache(_CACHED)
def codebooks(text: str = "") -> tuple[Codebook, ...]:
    """For 1 to 12 bits. Past a quantizer's last width, its finest one serves."""
    if not text:
        return tuple(map(lloyd_max.codebook, range(1, MAX_BITS + 1)))
    books = [
        Codebook(one, (one[1:] + one[:-1]) / 2, gaussian_error(one)) for one in levels_in(text)
    ]
    return (*books, *books[-1:] * (MAX_BITS - len(books)))


def gaussian_error(levels: np.ndarray, clipping: bool = True) -> float:
    """The mean squared error of the nearest level, for a Gaussian of variance 1."""
    ends = (-np.inf, np.inf) if clipping else levels[[0, -1]]
    edges = np.r_[ends[0], (levels[1:] + levels[:-1]) / 2, ends[1]].clip(-9, 9)
    return float(lloyd_max.cell_moments(levels, edges)[2].sum())


@torch.compiler.assume_constant_result
def widths(text: str = "") -> tuple[tuple[float, ...], ...]:
    """The fields of `Widths`, as plain numbers that a tracer takes for constants."""
    return _widths(text)


@functools.lru_cache(_CACHED)
def _widths(text: str) -> tuple[tuple[float, ...], ...]:
    rows, least, best = [(0.0, 0.0, 1.0, 0.0, 0.0)], math.inf, 0
    for bits, book in enumerate(codebooks(text), start=1):
        eta, reach = book.distortion, float(abs(book.outputs).max())
        if eta * _LEAST_GAIN < least:
            least, best = eta, bits
        granular = gaussian_error(book.levels, clipping=False)
        eta = min(eta, _MOST_DISTORTION)
        rows.append((eta / (1 - eta), reach, 1 / book.shrinkage, float(best), granular))
    return tuple(zip(*rows, strict=True))


@torch.compiler.assume_constant_result
def hull(text: str = "") -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The widths that some price makes the best, and their odds."""
    table = Widths(*_widths(text))
    kept: list[int] = []
    usable = sorted({int(bits) for bits in table.best[1:]})
    # As in the paper, a branch that would be coarser than a good 1-bit quantizer is dropped.
    usable = [b for b in usable if table.odds[b] < 1.2 * ETA_MAX / (1 - ETA_MAX)] or usable[-1:]

    def saving(low: int, high: int) -> float:
        return (table.odds[low] - table.odds[high]) / (high - low)

    for bits in usable:
        while len(kept) > 1 and saving(kept[-2], kept[-1]) <= saving(kept[-1], bits):
            kept.pop()
        kept.append(bits)
    return tuple(map(float, kept)), tuple(table.odds[bits] for bits in kept)


@functools.lru_cache(_CACHED)
def allocation_curve(text: str) -> np.ndarray:
    """A branch's fractional bits and log2 odds (CURVE_POINTS, 2), against its ψ·level.

    This takes the place of the paper's (37). The rows lie evenly over the octaves from the
    drop-out to GATE_TOP. A branch is midway between two widths where both are equally good,
    and has the mean odds of the two that it may be rounded to.
    """
    bits, odds = map(np.array, hull(text))
    octaves = np.log2(np.diff(bits) / -np.diff(odds))
    octaves = np.r_[octaves, octaves[-1:] + 1] - octaves[0] if len(octaves) else np.zeros(1)
    middles = [*(sum(pair) / 2 for pair in itertools.pairwise(bits)), bits[-1]]
    places = np.linspace(0, max(GATE_TOP, octaves[-1]), CURVE_POINTS)
    fractional = np.interp(places, octaves, middles)
    return np.stack([fractional, np.log2(np.interp(fractional, bits, odds))], -1)
