"""Means with 95% confidence intervals."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit


class Estimate(NamedTuple):
    """A value and half the width of its 95% interval, which is NaN for a single observation."""

    value: float
    margin: float

    def text(self, digits: int) -> str:
        """ "value ± margin"."""
        spread = "" if math.isnan(self.margin) else f" ± {self.margin:.{digits}f}"
        return f"{self.value:.{digits}f}{spread}"


def margin(squared_deviations: float, count: int) -> float:
    """Half of Student's interval for the mean of `count` independent values."""
    if count < 2:
        return math.nan
    return float(stdtrit(count - 1, 0.975)) * math.sqrt(squared_deviations / (count - 1) / count)


def mean(values: np.ndarray) -> Estimate:
    """The mean of independent values. For a paired comparison, pass their differences."""
    center = float(values.mean())
    return Estimate(center, margin(float(np.square(values - center).sum()), len(values)))
