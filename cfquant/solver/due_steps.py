"""Steps of the shaped model that wait until their result is needed.

A call of the kernel costs about as much as a round within it, so plain steps in their usual order
are gathered. They have no gradient, and their arguments are copies, so nobody can tell.
"""

import dataclasses
import functools

import torch
from torch import Tensor

from cfquant.backends.operators.dispatch import is_unobserved, needs_gradient
from cfquant.problem.plan import BITS, GAINS, PRECODER
from cfquant.solver.shaped_descent import ShapedDescent

_ORDER = (GAINS, PRECODER, BITS)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DueSteps:
    """The first `count` steps of whole rounds from the state `before`."""

    before: ShapedDescent
    weights: Tensor | None  # of each `update_gains`
    count: int = 1

    @staticmethod
    def may_follow(state: object, weights: Tensor | None) -> bool:
        """Whether an `update_gains` may wait. Combiners and utilities act between the calls."""
        if torch.compiler.is_compiling() or type(state) is not ShapedDescent:
            return False
        given = [state.problem.channel, *([] if weights is None else [weights])]
        is_plain = state.rows.antennas == 1 and state.problem.channel.is_cpu
        return (
            is_plain and is_unobserved(*given) and not needs_gradient(*given) and state.is_on_kernel
        )

    def takes(self, stage: int, weights: Tensor | None = None) -> bool:
        """Whether this step, with no other argument, comes next."""
        if torch.compiler.is_compiling() or stage != _ORDER[self.count % len(_ORDER)]:
            return False
        if stage != GAINS or weights is None or self.weights is None:
            return stage != GAINS or weights is self.weights
        return self.may_follow(self.before, weights) and torch.equal(weights, self.weights)

    def and_next(self, softness: float | None = None) -> "DueSteps":
        """With one more step. An `update_bits` has a softness."""
        before = self.before
        if softness is not None:
            before = before.but(plan=before.plan._replace(softness=softness))
        return DueSteps(before, self.weights, self.count + 1)

    @functools.cached_property
    def after(self) -> ShapedDescent:
        """The state once they are made."""
        rounds, more = divmod(self.count, len(_ORDER))
        with torch.no_grad():
            return self.before.with_steps(self.weights, rounds, sum(_ORDER[:more]))
