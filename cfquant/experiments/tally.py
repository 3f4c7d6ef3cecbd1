"""Statistics of any number of samples, in constant memory."""

import numpy as np
from torch import Tensor

from cfquant.experiments.intervals import margin

_BIN = 1e-3  # bit/s/Hz: the resolution of percentiles
_BINS = 2**17


class Tally:
    """The mean sum SE with its interval, the users' percentiles, and the mean cost."""

    def __init__(self) -> None:
        self.samples, self.mean, self.mean_cost = 0, 0.0, 0.0
        self.histogram = np.zeros(_BINS, np.int64)
        self._squared_deviations = 0.0

    def add(self, se: Tensor, cost: Tensor) -> None:
        """Count samples with the users' SE (S, K) and a cost (S,) in bits or bytes."""
        users = se.double().numpy(force=True)
        sums, before = users.sum(-1), self.samples
        self.samples += len(sums)
        share, shift = len(sums) / self.samples, sums.mean() - self.mean
        self._squared_deviations += sums.var() * len(sums) + shift**2 * before * share
        self.mean += shift * share
        self.mean_cost += (float(cost.double().mean()) - self.mean_cost) * share
        bins = np.rint(users / _BIN).clip(max=_BINS - 1).astype(np.int64)
        self.histogram += np.bincount(bins.ravel(), minlength=_BINS)

    @property
    def margin(self) -> float:
        """Half the 95% interval of the mean, if the samples are independent."""
        return margin(self._squared_deviations, self.samples)

    def percentile(self, percent: float) -> float:
        """The least user SE that this share of all users does not exceed."""
        below = self.histogram.cumsum()
        return float(np.searchsorted(below, below[-1] * percent / 100)) * _BIN
