"""What the users' rates are worth, for each objective that is a function of them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.core.constants import RATE_FLOOR
from cfquant.core.tensors import nonzero


class Objective(NamedTuple):
    """A user's cost for its rate in bit/s/Hz, and log2 of that cost's steepness.

    As in WMMSE, a row's MSE follows its rate if it is weighted by 2^rate. The paper's sum MSE
    therefore needs neither function.

    Attributes:
        worst: whether only the worst user counts, by its cost over its priority. Otherwise the
            costs are added up, each times its priority.
    """

    cost: Callable[[Tensor], Tensor]
    log_slope: Callable[[Tensor], Tensor]
    worst: bool = False

    def merit(self, rates: Tensor, priority: Tensor | None = None) -> Tensor:
        """Minus the cost (...) of all users, for rates and priorities (..., users)."""
        each, priority = self.cost(rates), torch.ones_like(rates) if priority is None else priority
        if not self.worst:
            return -(priority * each).sum(-1)
        worst = torch.where(priority > 0, each / nonzero(priority), -math.inf).amax(-1)
        return torch.where((priority > 0).any(-1), -worst, 0.0)


RATE_OBJECTIVES = {
    "sum-rate": Objective(torch.neg, torch.zeros_like),
    "fair": Objective(
        lambda rate: -(rate + RATE_FLOOR).log(), lambda rate: -(rate + RATE_FLOOR).log2()
    ),
    # These are the MSE's weights, which `balance` corrects.
    "max-min": Objective(torch.neg, torch.neg, worst=True),
}


def rate_objective(name: str) -> Objective:
    """That of this name. Rates are judged by their sum where the design is for the MSE."""
    return RATE_OBJECTIVES["sum-rate" if name == "mse" else name]
