"""Steps of the shaped model that wait until their result is needed.

A call of the kernel costs about as much as a round within it, so plain steps in their usual order
are gathered. Their arguments are copies, and autograd is as it was, so nobody can tell.
"""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor

from cfquant.backends.operators.shaped import needs_pytorch
from cfquant.problem.plan import BITS, GAINS, PRECODER
from cfquant.solver.shaped_descent import ShapedDescent
from cfquant.support.dispatch import is_unobserved

_ORDER = (GAINS, PRECODER, BITS)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DueSteps:
    """The first `count` steps of whole rounds from the state `before`."""

    before: ShapedDescent
    weights: Tensor | None  # of each `update_gains`
    origin: Any  # where their gradient goes
    modes: tuple[bool, bool]
    count: int = 1

    @staticmethod
    def begun(state: object, weights: Tensor | None, given: object) -> "DueSteps | None":
        """If an `update_gains` may wait. Combiners and utilities act between the calls."""
        if type(state) is not ShapedDescent or state.rows.antennas > 1:
            return None
        channel = state.problem.channel
        is_plain = channel.is_cpu and is_unobserved(
            channel, channel if weights is None else weights
        )
        if not (is_plain and state.is_on_kernel) or needs_pytorch(state.plan, weights):
            return None
        return DueSteps(state, weights, _origin(given), _modes())

    def and_gains(self, weights: Tensor | None, given: object) -> "DueSteps | None":
        """With one more `update_gains`, if that comes next and has the same weights."""
        if not self._takes(GAINS) or _origin(given) is not self.origin:
            return None
        if weights is None or self.weights is None:
            return self._and_next() if weights is self.weights else None
        return self._and_next() if torch.equal(weights, self.weights) else None

    def and_precoder(self) -> "DueSteps | None":
        """With an `update_precoder`, if that comes next."""
        return self._and_next() if self._takes(PRECODER) else None

    def and_bits(self, softness: float) -> "DueSteps | None":
        """With a plain `update_bits`, if that comes next."""
        if not self._takes(BITS):
            return None
        return self._and_next(
            before=self.before.but(plan=self.before.plan._replace(softness=softness))
        )

    @functools.cached_property
    def after(self) -> ShapedDescent:
        """The state once they are made."""
        rounds, more = divmod(self.count, len(_ORDER))
        with torch.inference_mode(self.modes[0]), torch.set_grad_enabled(self.modes[1]):
            return self.before.with_steps(self.weights, rounds, sum(_ORDER[:more]))

    def _takes(self, stage: int) -> bool:
        is_next = stage == _ORDER[self.count % len(_ORDER)]
        return is_next and is_unobserved() and self.modes == _modes()

    def _and_next(self, **changes: Any) -> "DueSteps":
        return dataclasses.replace(self, count=self.count + 1, **changes)


def _modes() -> tuple[bool, bool]:
    return torch.is_inference_mode_enabled(), torch.is_grad_enabled()


def _origin(weights: object) -> object:
    if not (isinstance(weights, Tensor) and weights.requires_grad):
        return None
    return weights if weights.grad_fn is None or weights.output_nr else weights.grad_fn
