"""What the users' mean rates over a band are worth, and the slopes that the passes work with."""

import math

import torch
from torch import Tensor

from cfquant.core.constants import RATE_FLOOR
from cfquant.core.tensors import nonzero

_LEVELLING = 0.25  # how fast "max-min" moves a user's emphasis, for each nat of SINR that it lacks


class Objective:
    """The objective of S bands. Rates are (S, users), in bit/s/Hz.

    Args:
        name: "sum-rate", "fair" or "max-min".
        priority: (S, users).
        servable: (S, users), whether any allowed branch reaches the user.
    """

    def __init__(self, name: str, priority: Tensor, servable: Tensor) -> None:
        self._name, self._priority, self._servable = name, priority, servable
        self.slopes = self._emphasis = priority  # in each user's rate, up to a common factor

    def value(self, rates: Tensor) -> Tensor:
        """(S,), to be maximized."""
        if self._name == "max-min":  # the mean only breaks ties
            least = (rates / self._priority).where(self._servable, math.inf).amin(-1)
            return least.nan_to_num(posinf=0.0) + 1e-6 * rates.mean(-1)
        each = (rates + RATE_FLOOR).log() if self._name == "fair" else rates
        return (self._priority * each).sum(-1)

    def scale(self, rates: Tensor) -> Tensor:
        """About what a unit of Σ slope·rate adds to the value, (S,)."""
        if self._name == "max-min":
            return 1 / nonzero((self.slopes * self._priority).sum(-1))
        exact = self._priority / (rates + RATE_FLOOR) if self._name == "fair" else self._priority
        return (exact * rates).sum(-1) / nonzero((self.slopes * rates).sum(-1))

    def follow(self, rates: Tensor) -> None:
        """Move the slopes toward the objective's at these rates."""
        slopes = self.slopes * self._servable
        if self._name == "max-min":
            # This is "fair" with an emphasis that levels the rates. A weighted sum would swing.
            factors = self._levelling(rates)
            self._emphasis = _at_most_one(self._emphasis * factors)
            slopes = slopes * factors.sqrt()
        if self._name != "sum-rate":  # only halfway, or users would swing in turn
            slopes = (slopes * self._emphasis / (rates + RATE_FLOOR)).sqrt()
        self.slopes = _at_most_one(slopes)

    def _levelling(self, rates: Tensor) -> Tensor:
        served, priority = self._servable, self._priority
        level = (served * rates).sum(-1, True) / nonzero((served * priority).sum(-1, True))
        lack = _log_sinr(level * priority) - _log_sinr(rates)
        # At a low SINR the power jumps with the slope, so go more gently there.
        saturation = 1 - torch.exp2(-rates.where(served, math.inf).amin(-1, True))
        return (_LEVELLING * saturation.square() * lack.clamp(-2, 2)).exp()


def _at_most_one(values: Tensor) -> Tensor:
    return values / nonzero(values.amax(-1, keepdim=True))


def _log_sinr(rates: Tensor) -> Tensor:
    return (math.log(2) * rates + 1e-12).expm1().log()
