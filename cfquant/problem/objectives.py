"""The one table of objectives.

Each row is the PyTorch text of its formulas. `backends/kernel/objectives.py` has the kernel's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from cfquant.problem.arguments import check_choice
from cfquant.problem.constants import MODELS, RATE_FLOOR

Formula = Callable[[Tensor], Tensor]


class Objective(NamedTuple):
    """What the users' rates, in bit/s/Hz, are worth.

    Attributes:
        cost: a user's, for its rate. It must fall as the rate rises, and be finite at 0.
        log_slope: log2 of how steeply it falls. WMMSE weighs a user's MSE by that slope.
        rate: the inverse of `cost`. It turns a mean cost into a typical SE, to train on.
        measure: what that typical SE is called.
        worst: whether only the worst user counts, by its cost over its priority. Otherwise the
            costs are added up, each times its priority.
        linear: whether the slope is the same at every rate.
        serves_all: whether the allocation keeps a branch for each user.
    """

    cost: Formula
    log_slope: Formula
    rate: Formula
    measure: str
    worst: bool = False
    linear: bool = False
    serves_all: bool = False

    def merit(self, rates: Tensor, priority: Tensor | None = None) -> Tensor:
        """Minus the cost (...) of all users, for rates and priorities (..., users)."""
        each, priority = self.cost(rates), rates.new_ones(1) if priority is None else priority
        if not self.worst:
            return -(priority * each).sum(-1)
        served = priority > 0
        worst = (each / priority.where(served, 1.0)).where(served, -math.inf).amax(-1)
        return (-worst).where(served.any(-1), 0.0)

    def mean_cost(self, rates: Tensor) -> Tensor:
        """The cost (...) of a typical user, for rates (..., users)."""
        return -self.merit(rates) / (1 if self.worst else rates.shape[-1])


RATE_OBJECTIVES = {
    "sum-rate": Objective(
        cost=lambda rate: -rate,
        log_slope=lambda rate: 0 * rate,
        rate=lambda cost: -cost,
        measure="SE",
        linear=True,
    ),
    "fair": Objective(
        cost=lambda rate: -(rate + RATE_FLOOR).log(),
        log_slope=lambda rate: -(rate + RATE_FLOOR).log2(),
        rate=lambda cost: (-cost).exp() - RATE_FLOOR,
        measure="geometric-mean SE",
        serves_all=True,
    ),
    "max-min": Objective(
        cost=lambda rate: -rate,
        log_slope=lambda rate: -rate,  # these are the MSE's weights, which `balance` corrects
        rate=lambda cost: -cost,
        measure="worst-user SE",
        worst=True,
        serves_all=True,
    ),
}
OBJECTIVES = ("mse", *RATE_OBJECTIVES)  # the paper's sum MSE is no function of the rates
SUMS = tuple(name for name, goal in RATE_OBJECTIVES.items() if not goal.worst)


def objective_of(model: str, objective: str | None) -> str:
    """A checked objective: by default the MSE for the paper's model, or else the sum rate."""
    usual = "mse" if check_choice("model", model, MODELS) == "paper" else "sum-rate"
    return usual if objective is None else check_choice("objective", objective, OBJECTIVES)


def rate_name(name: str | None) -> str:
    """The objective that judges a design by its rates. For the MSE that is their sum."""
    return name if name in RATE_OBJECTIVES else "sum-rate"


def rate_objective(name: str | None) -> Objective:
    """The row of the table for `rate_name`."""
    return RATE_OBJECTIVES[rate_name(name)]
