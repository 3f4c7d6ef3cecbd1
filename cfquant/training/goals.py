"""What a network is trained for: a row of the table of objectives, or a user's function."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfquant.evaluate.scores import Score, scored
from cfquant.networks.loading import resolved
from cfquant.problem.constants import RATE_FLOOR
from cfquant.problem.objectives import RATE_OBJECTIVES, rate_objective
from cfquant.problem.utility import UTILITIES, Utility
from cfquant.quantizer.grid import as_quantizer
from cfquant.quantizer.moments import fractional_bits
from cfquant.record import Design
from cfquant.training.batches import Batch


@dataclasses.dataclass(frozen=True)
class Goal:
    """An objective. With a `function`, the name is only that of the methods beside it."""

    name: str = "sum-rate"
    function: Score | None = None

    @staticmethod
    def of(objective: Any) -> "Goal":
        """From a name in the table, a function, or MODULE:FUNCTION."""
        if isinstance(objective, str) and objective in RATE_OBJECTIVES:
            return Goal(objective)
        is_path = isinstance(objective, str) and not {":", "."}.isdisjoint(objective)
        if not callable(function := resolved(objective) if is_path else objective):
            raise ValueError(
                f"objective must be one of {tuple(RATE_OBJECTIVES)}, a function(se, design), or "
                f"MODULE:FUNCTION; got {objective!r:.60}"
            )
        return Goal(function=function)

    def given(self, batch: Batch) -> "Goal":
        """With the utility as its function, if the problems have caps on rates, or the like."""
        if self.function is not None or batch.keywords.keys().isdisjoint(UTILITIES):
            return self
        worth = _Worth(self.name, Utility.among(batch.keywords), batch.keywords.get("priority"))
        return Goal(self.name, worth)

    def climbed(self, se: Tensor, design: Design, batch: Batch) -> Tensor:
        """The figure (S,) whose mean a step raises. The table's is the log of a typical SE.

        A utility may be negative, so it is only shared among the users. Without one, each
        sample's `priority` (S, K) must add up to 1.
        """
        if (function := self.given(batch).function) is not None:
            figure = scored("the objective", function, se, _with_slope_in_bits(design))
            return figure if function is self.function else figure / se.shape[-1]
        row, priority = rate_objective(self.name), batch.keywords.get("priority")
        floor = batch.floor / se.shape[-1] if row.linear else RATE_FLOOR
        cost = row.mean_cost(se) if priority is None else -row.merit(se, priority.to(se))
        return (row.rate(cost) + floor).log()

    def cost(self, se: Tensor, _design: Design | None) -> Tensor:
        """A typical user's (S,), by the table."""
        return rate_objective(self.name).mean_cost(se.double())

    def typical_se(self, costs: list[float]) -> np.ndarray:
        """For means of `cost`. It is 0 if nobody is served."""
        rates = rate_objective(self.name).rate(torch.tensor(costs, dtype=torch.float64)).numpy()
        return rates * (rates > 1e-9)


@dataclasses.dataclass(frozen=True)
class _Worth:
    """A utility in bit/s/Hz, as a `Score`."""

    objective: str
    utility: Utility
    priority: Tensor | None

    def __call__(self, se: Tensor, design: Any) -> Tensor:
        spent = design.precoder.shape[-2] * design.bits.sum((-2, -1)).to(se)
        spent = spent.reshape(len(se), -1).mean(-1)  # over any bundles
        return self.utility.of(se, spent, self.objective, self.priority)


def _with_slope_in_bits(design: Design) -> Design:
    """Whole bits have no slope, so lend them that of the fractional ones."""
    bits = design.fractional_bits
    if bits is not None and design.error_core is not None:  # the shaped model has no whole ones yet
        return dataclasses.replace(design, bits=bits)
    if bits is None:
        bits = fractional_bits(design.eta, design.bits, as_quantizer(design.quantizer).text)
        bits = bits * (design.eta < 1 if design.gate is None else design.gate)
    return dataclasses.replace(design, bits=design.bits + (bits - bits.detach()))
