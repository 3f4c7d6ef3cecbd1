"""What the users' mean rates over a band are worth, and the slopes that the passes work with."""

import math

import torch
from torch import Tensor

from cfquant.fronthaul.bands.problem import Bands
from cfquant.problem.objectives import RATE_OBJECTIVES
from cfquant.support.tensors import nonzero

_LEVELLING = 0.25  # how fast a user's boost moves, for each nat of SINR that it lacks
_TIES, _UNSERVED = 1e-6, 1e4  # on the mean rate for "max-min", and for a user with no rate


class Slopes:
    """The objective of S bands as a weighted sum of the rates (S, users), in bit/s/Hz.

    Attributes:
        weights: (S, users), at most 1.
    """

    def __init__(self, problem: Bands) -> None:
        self.goal, priority = RATE_OBJECTIVES[problem.objective], problem.priority
        reached = problem.live_branches().any(1).unflatten(-1, (priority.shape[-1], -1))
        self.priority, self._servable = priority, reached.any(-1)
        self.weights = self.boost = priority
        # A weighted sum would swing around the worst user. So that objective follows "fair", with
        # a boost that levels the rates.
        self.log_slope = (RATE_OBJECTIVES["fair"] if self.goal.worst else self.goal).log_slope

    def value(self, rates: Tensor) -> Tensor:
        """(S,), to be maximized. If the objective serves all, the users served count first."""
        if not self.goal.serves_all:
            return self.goal.merit(rates, self.priority)
        value = self.goal.merit(rates, self.priority * self._servable)
        value = value + _TIES * self.goal.worst * rates.mean(-1)
        return value - _UNSERVED * ((rates <= 0) & self._servable).sum(-1)

    def follow(self, rates: Tensor) -> None:
        """Move the weights toward the objective's slopes at these rates."""
        weights = self.weights * self._servable
        if self.goal.worst:
            weights = weights * self.level(rates).sqrt()
        if not self.goal.linear:  # only halfway, or users would swing in turn
            weights = (weights * self.boost * self.log_slope(rates).exp2()).sqrt()
        self.weights = _at_most_one(weights)

    def level(self, rates: Tensor, pace: Tensor | float = 1.0) -> Tensor:
        """Move the `boost` toward the users who lack rate, and return the factors on it."""
        factors = self._levelling(rates) ** pace
        self.boost = _at_most_one(self.boost * factors)
        return factors

    def _levelling(self, rates: Tensor) -> Tensor:
        served, priority = self._servable, self.priority
        level = (served * rates).sum(-1, True) / nonzero((served * priority).sum(-1, True))
        lack = _log_sinr(level * priority) - _log_sinr(rates)
        # At a low SINR the power jumps with the slope, so go more gently there.
        saturation = 1 - torch.exp2(-(level * priority).where(served, math.inf).amin(-1, True))
        return (_LEVELLING * saturation.square() * lack.clamp(-2, 2)).exp()


def _at_most_one(values: Tensor) -> Tensor:
    return values / nonzero(values.amax(-1, keepdim=True))


def _log_sinr(rates: Tensor) -> Tensor:
    return (math.log(2) * rates + 1e-12).expm1().log()
