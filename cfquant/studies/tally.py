"""Statistics of any number of samples, in constant memory. Tallies of parts add up."""

import math

import numpy as np
from torch import Tensor

from cfquant.studies.intervals import Estimate, margin

_BIN = 1e-3  # bit/s/Hz: the resolution of percentiles
_BINS = 2**16
_COUNT, _COST, _WINS, _SECONDS, _SE, _SE2, _LEAD, _LEAD2, _SE_LEAD, _HISTOGRAM = range(10)


class Tally:
    """One method's sum SE, its lead over a reference on the same samples, and its users' SE."""

    def __init__(self) -> None:
        self.sums = np.zeros(_HISTOGRAM + _BINS)

    def add(
        self, se: Tensor, cost: Tensor, reference: Tensor | None = None, seconds: float = 0
    ) -> None:
        """Count samples with the users' SE (S, K), a cost (S,), and the reference's SE (S, K)."""
        users = se.double().numpy(force=True)
        own = users.sum(-1)
        lead = own - (own if reference is None else reference.double().numpy(force=True).sum(-1))
        self.sums[:_SE] += len(own), float(cost.double().sum()), (lead > 0).sum(), seconds
        self.sums[_SE:_HISTOGRAM] += own.sum(), own @ own, lead.sum(), lead @ lead, own @ lead
        bins = np.rint(users / _BIN).clip(max=_BINS - 1).astype(np.int64)
        self.sums[_HISTOGRAM:] += np.bincount(bins.ravel(), minlength=_BINS)

    @property
    def samples(self) -> int:
        """How many were counted."""
        return int(self.sums[_COUNT])

    @property
    def mean_cost(self) -> float:
        """In the unit that was counted."""
        return self._mean(_COST)

    @property
    def share_won(self) -> float:
        """Of samples, with a higher sum SE than the reference."""
        return self._mean(_WINS)

    @property
    def seconds(self) -> float:
        """For each sample."""
        return self._mean(_SECONDS)

    @property
    def sum_se(self) -> Estimate:
        """The mean. All intervals take the samples to be independent."""
        return Estimate(self._mean(_SE), self._margin(1, 0))

    @property
    def lead(self) -> Estimate:
        """The mean of the paired differences."""
        return Estimate(self._mean(_LEAD), self._margin(0, 1))

    @property
    def ratio(self) -> Estimate:
        """Of the mean sum SE to the reference's, with a paired interval by the delta method."""
        theirs = self._mean(_SE) - self._mean(_LEAD)
        if not theirs > 1e-9 * self._mean(_SE):
            return Estimate(math.nan, math.nan)
        ratio = self._mean(_SE) / theirs
        return Estimate(ratio, self._margin(1 - ratio, ratio) / theirs)

    def distribution(self) -> tuple[np.ndarray, np.ndarray]:
        """Levels of user SE, and the share of users at or below each."""
        counts = self.sums[_HISTOGRAM:]
        return np.flatnonzero(counts) * _BIN, counts[counts > 0].cumsum() / counts.sum()

    def percentile(self, percent: float) -> float:
        """The least user SE that this share of all users does not exceed."""
        levels, shares = self.distribution()
        return float(levels[np.searchsorted(shares, percent / 100 - 1e-12)])

    def _mean(self, place: int) -> float:
        return float(self.sums[place]) / self.samples

    def _margin(self, of_se: float, of_lead: float) -> float:
        """For the mean of of_se·SE + of_lead·lead."""
        se, se2, lead, lead2, se_lead = self.sums[_SE:_HISTOGRAM]
        squares = of_se**2 * se2 + 2 * of_se * of_lead * se_lead + of_lead**2 * lead2
        return margin(
            max(squares - (of_se * se + of_lead * lead) ** 2 / self.samples, 0), self.samples
        )
