"""What the users' mean rates over a band are worth, and the slopes that the passes work with."""

import math

import torch
from torch import Tensor

from cfquant.problem.objectives import RATE_OBJECTIVES
from cfquant.support.tensors import nonzero

_LEVELLING = 0.25  # how fast a user's boost moves, for each nat of SINR that it lacks
_LIFELINE = 1e3  # times the highest worth of any branch


class Slopes:
    """The objective of S bands as a weighted sum of the rates (S, users), in bit/s/Hz.

    Args:
        name: the objective's.
        priority: (S, users).
        servable: (S, users), whether any allowed branch reaches the user.

    Attributes:
        weights: (S, users), at most 1.
    """

    def __init__(self, name: str, priority: Tensor, servable: Tensor) -> None:
        self.goal, self._priority, self._servable = RATE_OBJECTIVES[name], priority, servable
        self.weights = self._weight_boost = priority
        # A weighted sum would swing around the worst user. So that objective follows "fair", with
        # a boost that levels the rates.
        self._log_slope = (RATE_OBJECTIVES["fair"] if self.goal.worst else self.goal).log_slope

    def value(self, rates: Tensor) -> Tensor:
        """(S,), to be maximized."""
        if self.goal.worst:  # the mean only breaks ties
            return self.goal.merit(rates, self._priority * self._servable) + 1e-6 * rates.mean(-1)
        return self.goal.merit(rates, self._priority)

    def scale(self, rates: Tensor) -> Tensor:
        """About what a unit of Σ weight·rate adds to the value, (S,)."""
        if self.goal.worst:
            return 1 / nonzero((self.weights * self._priority).sum(-1))
        exact = self._priority * self._log_slope(rates).exp2()
        return (exact * rates).sum(-1) / nonzero((self.weights * rates).sum(-1))

    def follow(self, rates: Tensor) -> None:
        """Move the weights toward the objective's slopes at these rates."""
        weights = self.weights * self._servable
        if self.goal.worst:
            factors = self._levelling(rates)
            self._weight_boost = _at_most_one(self._weight_boost * factors)
            weights = weights * factors.sqrt()
        if not self.goal.linear:  # only halfway, or users would swing in turn
            weights = (weights * self._weight_boost * self._log_slope(rates).exp2()).sqrt()
        self.weights = _at_most_one(weights)

    def with_lifelines(self, worth: Tensor, sent: Tensor) -> Tensor:
        """The worth (S, …, streams) of the branches `sent`, with each user's best before the rest.

        Unless the objective is linear, losing a user costs far more than its slope shows.
        """
        if self.goal.linear:
            return worth
        by_user = worth.where(sent, -1.0).unflatten(-1, (self.weights.shape[-1], -1)).movedim(-2, 1)
        best, place = by_user.flatten(2).max(-1, keepdim=True)
        rise = _LIFELINE * best.amax(1, keepdim=True) * (best >= 0)
        rise = torch.zeros_like(by_user.flatten(2)).scatter(-1, place, rise).view(by_user.shape)
        return worth + rise.movedim(1, -2).flatten(-2)

    def _levelling(self, rates: Tensor) -> Tensor:
        served, priority = self._servable, self._priority
        level = (served * rates).sum(-1, True) / nonzero((served * priority).sum(-1, True))
        lack = _log_sinr(level * priority) - _log_sinr(rates)
        # At a low SINR the power jumps with the slope, so go more gently there.
        saturation = 1 - torch.exp2(-(level * priority).where(served, math.inf).amin(-1, True))
        return (_LEVELLING * saturation.square() * lack.clamp(-2, 2)).exp()


def _at_most_one(values: Tensor) -> Tensor:
    return values / nonzero(values.amax(-1, keepdim=True))


def _log_sinr(rates: Tensor) -> Tensor:
    return (math.log(2) * rates + 1e-12).expm1().log()
