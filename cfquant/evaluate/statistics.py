"""Means, paired leads and ratios with 95% intervals, over any number of samples."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from cfquant.problem.constants import RATE_FLOOR

_BIN = 1e-3  # bit/s/Hz: the resolution of percentiles
_BINS = 2**16


class Estimate(NamedTuple):
    """A value and half the width of its 95% interval, which is NaN for a single observation."""

    value: float
    margin: float

    def text(self, digits: int | None = None) -> str:
        """As in 88.4 ± 0.3. By default the value gets four significant digits."""
        if digits is None:
            digits = max(3 - math.floor(math.log10(abs(self.value) or 1)), 0)
        spread = "" if math.isnan(self.margin) else f" ± {self.margin:.{digits}f}"
        return f"{self.value:.{digits}f}{spread}"


UNKNOWN = Estimate(math.nan, math.nan)


def margin(squared_deviations: float, count: int) -> float:
    """Half of Student's interval for the mean of `count` independent values."""
    from scipy.special import stdtrit  # here, since `import cfquant` need not wait for SciPy

    if count < 2:
        return math.nan
    return float(stdtrit(count - 1, 0.975)) * math.sqrt(squared_deviations / (count - 1) / count)


def mean(values: np.ndarray) -> Estimate:
    """The mean of independent values. For a paired comparison, pass their differences."""
    center = float(values.mean())
    return Estimate(center, margin(float(np.square(values - center).sum()), len(values)))


def unserved_share(se: np.ndarray) -> np.ndarray:
    """(...): the share of the users (..., K) who get next to nothing."""
    return (se < RATE_FLOOR).mean(-1)


def geometric_mean(se: np.ndarray) -> np.ndarray:
    """(...): that of the users (..., K), with a floor, or one at 0 would make it 0."""
    return np.exp(np.log(se + RATE_FLOOR).mean(-1)) - RATE_FLOOR


class Column(NamedTuple):
    """One method's results on some samples."""

    se: Tensor  # (S, K), or with several seeds (seeds, S, K)
    cost: Tensor  # (S,), in bits or bytes
    seconds: float = 0.0  # for all of them
    silent: int = 0  # how many have a channel, and yet no SE at all
    timings: Sequence[float] = ()  # of each call that `seconds` is the mean of


class Means:
    """Sums of one figure over the samples that several methods have shared, each under a key.

    Memory does not grow with the samples, and the `sums` of tallies of parts add up. With
    `setups`, intervals take only the setups to be independent, and otherwise all samples.
    """

    def __init__(self, keys: Sequence[Hashable], setups: int | None = None) -> None:
        self._places, count = {key: at for at, key in enumerate(keys)}, len(keys)
        # A sample is a vector of each method's figure, with a 1 behind that counts it.
        self.sums: dict[str, np.ndarray] = {
            "products": np.zeros((count + 1, count + 1)),
            "by_setup": np.zeros((setups or 0, count + 1)),
        }

    def count(self, values: Mapping[Any, np.ndarray], setups: np.ndarray | None) -> np.ndarray:
        """Count samples, given each method's figures and the setups (S,). Returns (S, methods)."""
        figures = [values[key] for key in self._places]
        rows = np.stack([*figures, np.ones(len(figures[0]))], -1)
        self.sums["products"] += np.einsum("si,sj->ij", rows, rows)
        if setups is not None:
            np.add.at(self.sums["by_setup"], setups, rows)
        return rows[:, :-1]

    @property
    def samples(self) -> int:
        """How many were counted."""
        return int(self.sums["products"][-1, -1])

    @property
    def setups(self) -> int:
        """How many had samples; 0 if the samples are independent."""
        return int(np.count_nonzero(self.sums["by_setup"][:, -1]))

    def mean(self, key: Hashable) -> Estimate:
        """Of one method's figure."""
        return self._mean(self._unit(key))

    def lead(self, key: Hashable, other: Hashable) -> Estimate:
        """The mean of the paired differences."""
        return self._mean(self._unit(key) - self._unit(other))

    def ratio(self, key: Hashable, other: Hashable) -> Estimate:
        """Of the means, with a paired interval by the delta method."""
        ours, theirs = self.mean(key).value, self.mean(other).value
        if not theirs > 1e-9 * ours:
            return UNKNOWN
        residual = self._mean(self._unit(key) - ours / theirs * self._unit(other))
        return Estimate(ours / theirs, residual.margin / theirs)

    def _unit(self, key: Hashable) -> np.ndarray:
        return np.eye(len(self._places) + 1)[self._places[key]]

    def _mean(self, weights: np.ndarray) -> Estimate:
        """Of a weighted sum of the methods' figures."""
        products = self.sums["products"]
        center = float(products[-1] @ weights) / self.samples
        centred = np.append(weights[:-1], -center)
        if not self.setups:
            return Estimate(center, margin(max(centred @ products @ centred, 0), self.samples))
        # For setups of one size, these are the deviations of their means.
        deviations = self.sums["by_setup"] @ centred * self.setups / self.samples
        return Estimate(center, margin(deviations @ deviations, self.setups))


class Tally(Means):
    """The means of the sum SE, and all else that a comparison reports."""

    def __init__(self, keys: Sequence[Hashable], setups: int | None = None) -> None:
        super().__init__(keys, setups)
        count = len(keys)
        self.sums |= {
            "wins": np.zeros((count, count)),
            "cost": np.zeros(count),
            "worst": np.zeros(count),
            "unserved": np.zeros(count),
            "silent": np.zeros(count),
            "seconds": np.zeros(count),
            "timed": np.zeros((count, 4)),  # calls, samples, seconds, and seconds² over samples
            "histogram": np.zeros((count, _BINS)),
        }

    def add(self, columns: Mapping[Any, Column], setups: np.ndarray | None = None) -> None:
        """Count samples, given every method's column and the samples' setups (S,)."""
        sums, totals = self.sums, {}
        for key, at in self._places.items():
            users = columns[key].se.double().numpy(force=True)
            users = users.reshape(-1, *users.shape[-2:])
            totals[key], size = users.sum(-1).mean(0), users.shape[1]
            counts = np.bincount(np.rint(users / _BIN).clip(max=_BINS - 1).astype(int).ravel())
            sums["histogram"][at, : len(counts)] += counts
            sums["cost"][at] += float(columns[key].cost.double().sum())
            sums["worst"][at] += users.min(-1).mean(0).sum()
            sums["unserved"][at] += unserved_share(users).mean(0).sum()
            sums["silent"][at] += columns[key].silent
            sums["seconds"][at] += columns[key].seconds
            for seconds in columns[key].timings:
                sums["timed"][at] += 1, size, seconds, seconds**2 / size
        rows = self.count(totals, setups)
        sums["wins"] += (rows[:, :, None] > rows[:, None, :]).sum(0)

    def mean_cost(self, key: Hashable) -> float:
        """In the unit that was counted."""
        return float(self.sums["cost"][self._places[key]]) / self.samples

    def mean_worst(self, key: Hashable) -> float:
        """The SE of each sample's worst user."""
        return float(self.sums["worst"][self._places[key]]) / self.samples

    def unserved(self, key: Hashable) -> float:
        """The share of all users who get next to nothing."""
        return float(self.sums["unserved"][self._places[key]]) / self.samples

    def silent(self, key: Hashable) -> int:
        """How many samples have a channel, and yet no SE at all."""
        return int(self.sums["silent"][self._places[key]])

    def seconds(self, key: Hashable) -> float:
        """For each sample."""
        return float(self.sums["seconds"][self._places[key]]) / self.samples

    def seconds_spread(self, key: Hashable) -> float:
        """The standard deviation of `seconds` between calls; NaN for a single call."""
        calls, samples, seconds, squares = self.sums["timed"][self._places[key]]
        if calls < 2:
            return math.nan
        return math.sqrt(abs(squares / samples - (seconds / samples) ** 2) * calls / (calls - 1))

    def share_won(self, key: Hashable, other: Hashable) -> float:
        """Of samples, with a higher sum SE than the other's."""
        return float(self.sums["wins"][self._places[key], self._places[other]]) / self.samples

    def distribution(self, key: Hashable) -> tuple[np.ndarray, np.ndarray]:
        """Levels of user SE, and the share of users at or below each."""
        counts = self.sums["histogram"][self._places[key]]
        return np.flatnonzero(counts) * _BIN, counts[counts > 0].cumsum() / counts.sum()

    def percentile(self, key: Hashable, percent: float) -> float:
        """The least user SE that this share of all users does not exceed."""
        levels, shares = self.distribution(key)
        return float(levels[np.searchsorted(shares, percent / 100 - 1e-12)])
