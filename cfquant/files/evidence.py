"""What an array's numbers say about its axes.

A link's large-scale gain changes from user to user and from AP to AP, and stays put over antennas,
realizations and subcarriers. Fading alone gives log|h|² a variance of at most π²/6, Rayleigh's. So
the gain moves along an axis if the variance along it is clearly larger than that.
"""

import math
from typing import NamedTuple

import numpy as np

from cfquant.files.lazy_array import Stored

SURE = 8.0  # the weight of evidence that leaves no doubt; weights are log odds
_FADING = math.pi**2 / 6
_MOST_PROBED = 2**17
_MOST_MEMBERS = 256  # of a stack, each of which costs a visit
_MOST_TAPS = 1024
_LONGEST_ARRAY = 256  # of antennas that share an axis with APs


class AxisEvidence(NamedTuple):
    """Of one stored axis."""

    moves: float = 0.0  # above 0 if the gain changes along it, below 0 if it stays put
    block: int = 0  # the gain is constant in runs of this length, as in (ap antenna)
    period: int = 0  # the gains repeat after this many entries, as in (antenna ap)
    decays: bool = False  # the power dies away along it, as over taps or sorted paths
    sinks: bool = False  # it is at least clearly lower at the end than at the start
    has_gaps: bool = False  # some of its entries are NaN where others are numbers


def probe(array: Stored) -> np.ndarray:
    """A corner of the array that is quick to read."""
    shape = list(array.shape)
    for rank, most in ((array.stacked, _MOST_MEMBERS), (len(shape), _MOST_PROBED)):
        while math.prod(shape[:rank]) > most:
            longest = max(shape[:rank])
            shape[shape.index(longest)] = (longest + 1) // 2
    return array.read(tuple(map(slice, shape)))


def weigh(values: np.ndarray, shape: tuple[int, ...]) -> list[AxisEvidence]:
    """For each axis of an array of this shape, from `values`, a corner of it."""
    with np.errstate(all="ignore"):
        levels = 2 * np.log(np.abs(values.astype(complex)))
    levels, finite = np.ma.masked_invalid(levels), np.isfinite(values)  # so padding is no evidence
    spreads = [_spread(levels, axis) for axis in range(levels.ndim)]
    # Entries that barely differ, such as neighbouring subcarriers, are one observation.
    repeats = [
        size if _spread_of_neighbours(levels, axis).mean() < 0.7 * _FADING else 1
        for axis, size in enumerate(levels.shape)
    ]
    found = []
    for axis, (variance, freedom) in enumerate(spreads):
        copies = math.prod(repeats) / repeats[axis]
        moves = _weight(variance, freedom / copies)
        block = _block(levels, axis, shape[axis], copies) if moves > 1 else 0
        period = _period(levels, axis, shape[axis], copies) if moves > 1 and not block else 0
        has_gaps = bool((finite.any(axis) != finite.all(axis)).any())
        found.append(AxisEvidence(moves, block, period, *_decay(levels, axis), has_gaps))
    return found


def _spread(levels: np.ma.MaskedArray, axis: int) -> tuple[float, float]:
    """The variance along an axis, and its degrees of freedom."""
    freedom = float(np.maximum(levels.count(axis) - 1, 0).sum())
    if not freedom:
        return _FADING, 0.0
    return float(((levels - levels.mean(axis, keepdims=True)) ** 2).sum()) / freedom, freedom


def _spread_of_neighbours(levels: np.ma.MaskedArray, axis: int) -> np.ndarray:
    """How far the levels differ between each entry of an axis and the next."""
    rows = levels.swapaxes(0, axis).reshape(levels.shape[axis], -1)
    if len(rows) < 2:
        return np.array([_FADING])
    return np.ma.filled(((rows[1:] - rows[:-1]) ** 2 / 2).mean(1), _FADING)


def _weight(variance: float, freedom: float) -> float:
    """The log odds that a variance is more than fading's."""
    if freedom < 1:
        return 0.0
    excess = math.log(max(variance, 1e-9) / (1.4 * _FADING))
    return float(np.clip(0.7 * excess / (4.4 / freedom + 0.02), -SURE, SURE))


def _block(levels: np.ma.MaskedArray, axis: int, size: int, copies: float) -> int:
    steps, best, most = _spread_of_neighbours(levels, axis), 0, 0.0
    rows = levels.swapaxes(0, axis).reshape(levels.shape[axis], -1)
    for run in _divisors(size, min(len(rows) // 2, _LONGEST_ARRAY)):
        between = np.arange(len(steps)) % run == run - 1
        runs = rows[: len(rows) // run * run].reshape(-1, run, rows.shape[1])
        variance, freedom = _spread(runs, 1)
        jumps = _weight(steps[between].mean(), between.sum() * rows.shape[1] / copies)
        gap = steps[between].mean() - steps[~between].mean()
        contrast = gap * math.sqrt(between.sum() * (~between).sum())
        if contrast > most and jumps > 2 and _weight(variance, freedom / copies) < -1:
            best, most = run, contrast
    return best


def _period(levels: np.ma.MaskedArray, axis: int, size: int, copies: float) -> int:
    rows = levels.swapaxes(0, axis).reshape(levels.shape[axis], -1)
    for period in _divisors(size, len(rows) // 2):
        rounds = rows[: len(rows) // period * period].reshape(-1, period, rows.shape[1])
        variance, freedom = _spread(rounds, 0)
        if size // period <= _LONGEST_ARRAY and _weight(variance, freedom / copies) < -1:
            return period
    return 0


def _divisors(size: int, most: int) -> list[int]:
    return [number for number in range(2, most + 1) if size % number == 0]


def _decay(levels: np.ma.MaskedArray, axis: int) -> tuple[bool, bool]:
    """`decays` and `sinks`."""
    rows = levels.swapaxes(0, axis).reshape(levels.shape[axis], -1)
    rows = rows[rows.count(1) > 0][:, rows.count(0) > 0][:_MOST_TAPS]  # without a guard band
    if len(rows) < 2 or rows.shape[1] < 4:
        return False, False
    profile = np.asarray((rows - rows.max(0)).clip(-12).mean(1))
    third, peak = max(1, len(profile) // 3), int(profile.argmax())
    sinks, tail = bool(profile[:third].mean() - profile[-third:].mean() > 0.5), profile[peak:]
    # Filtered taps peak late, but then they rise steeply.
    rises = 3 * peak <= len(profile) or tail[0] - profile[:third].mean() > 3
    if not rises or len(tail) < 4 or tail[0] - tail[-third:].mean() < 1.5:
        return False, sinks
    falls = np.sign(tail[:, None] - tail[None, :])[np.triu_indices(len(tail), 1)]
    decays = bool(falls.mean() > (0.99 if len(tail) < 6 else 0.75 if len(tail) < 12 else 0.5))
    return decays, sinks or decays


def lacks_carrier(gains: np.ndarray) -> bool:
    """Whether paths (links, a link's antenna pairs, paths) were never turned by their delays.

    A wavelength is so short that a baseband gain's phase is as good as random. A ray tracer's own
    gains are nearly real, at the first antenna or at the middle of the array.
    """
    first, last = gains[:, 0].astype(complex), gains[:, -1].astype(complex)
    for twice in (first * first, first * last):
        angles = np.angle(twice[np.isfinite(twice) & (twice != 0)])
        if len(angles) and np.cos(angles).mean() > max(0.4, 2.8 / math.sqrt(len(angles))):
            return True
    return False
