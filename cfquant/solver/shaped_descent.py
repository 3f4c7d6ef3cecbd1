"""The shaped model's descent, one stage at a time. `steps.State` is its public face."""

import dataclasses
import math
from typing import Any, Self

import torch
from torch import Tensor

from cfquant import backends
from cfquant.backends.operators import shaped
from cfquant.backends.reference.bits import sensitivity
from cfquant.backends.reference.shaped import precoder, scales, systems, users
from cfquant.backends.reference.shaped.arithmetic import in_precision
from cfquant.backends.reference.shaped.known import Known, allowed_of, known_of, spendable_bits
from cfquant.backends.reference.users import diagonals
from cfquant.problem import arguments
from cfquant.problem.antenna_limits import over_scales, times_scales, within_limits
from cfquant.problem.arguments import Array
from cfquant.problem.combining import combined
from cfquant.problem.constants import MOST_LOADING
from cfquant.problem.normalization import Problem, normalize
from cfquant.problem.options import Inputs, sound_samples
from cfquant.problem.plan import (
    BITS,
    FINISH,
    GAINS,
    GIVEN,
    PRECODER,
    ROUND,
    ROUNDS,
    START,
    Iterate,
    Plan,
)
from cfquant.problem.rows import Rows
from cfquant.problem.shaped_errors import ShapedErrors
from cfquant.problem.shaped_iterate import Gaussian
from cfquant.problem.sinr import Reception
from cfquant.quantizer.grid import Quantizer
from cfquant.quantizer.shaped_tuning import LEAST_SCALE, MOST_SCALE, Tuning, tuning_of
from cfquant.solver.descent import with_antenna_scales
from cfquant.support.tensors import finite_samples, only_valid, real_dtype


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ShapedDescent:
    """Where the descent stands between calls of a back end.

    It is in double precision for as long as the kernel makes the calls, and else in the caller's.
    """

    given: Inputs
    rows: Rows
    problem: Problem  # behind the users' combiners, if they have any
    plan: Plan  # with the softness of the last `with_bits`, and the number of passes so far
    quantizer: str | Quantizer
    iterate: Gaussian
    costs: tuple[Tensor, ...] = ()  # (..., rounds), of each call that has ended any
    weights: Tensor | None = None  # of the last `with_gains`
    rounded: Gaussian | None = None  # what the passes have made of the `settled` iterate
    settled: Gaussian | None = None
    priced: Tensor | None = None  # (...): where `bit_price` sets the bits, and not the budget
    known: Known | None = None  # of the `problem`, once PyTorch makes the rounds
    replaced: bool = False  # whether a caller has put a precoder in the mean's place
    age: int = 0  # how many have ended

    @staticmethod
    def started(
        inputs: Inputs, rows: Rows, plan: Plan, quantizer: str | Quantizer
    ) -> "ShapedDescent":
        """The first state."""
        state = ShapedDescent._stated(inputs, rows, plan, quantizer)
        state = state if state.is_on_kernel else state._for_pytorch()
        return state._after(START | GAINS, rounds=0)

    @staticmethod
    def finished(
        inputs: Inputs, rows: Rows, plan: Plan, quantizer: str | Quantizer
    ) -> "ShapedDescent":
        """After all of a plan's rounds and passes, in as few calls as can be."""
        state = ShapedDescent._stated(inputs, rows, plan, quantizer)
        if rows.antennas > 1:  # the combiners are set between the calls
            state = state._after(START, rounds=0)
            for _ in range(plan.rounds):
                state = state._recombined()._after(ROUNDS)
        elif shaped.wants_gradient(*state.problem):
            state = state._after(START | ROUNDS, rounds=plan.rounds)
        else:
            state = state._after(START | ROUNDS | FINISH | ROUND, plan.rounds, passes=plan.passes)
            return state.but(rounded=state.iterate, settled=state.iterate)
        return state.with_passes(plan.passes, plan.breadth, None)

    @staticmethod
    def _stated(
        inputs: Inputs, rows: Rows, plan: Plan, quantizer: str | Quantizer
    ) -> "ShapedDescent":
        inputs = with_antenna_scales(inputs)
        on_kernel = backends.suits_shaped_kernel(inputs.channel, plan, inputs.entries is not None)
        on_kernel = on_kernel and not shaped.needs_pytorch(plan, *inputs)
        dtype = torch.complex128 if on_kernel else inputs.channel.dtype
        problem = _problem_of(combined(_links_in(inputs, dtype), rows), plan)
        return ShapedDescent(inputs, rows, problem, plan, quantizer, Gaussian())

    def but(self, **changes: Any) -> Self:
        """A copy with these fields changed."""
        return dataclasses.replace(self, **changes)

    @property
    def tuning(self) -> Tuning:
        """The constants for its quantizer."""
        return tuning_of(self.plan, self.problem.channel.shape[-1])

    @property
    def is_on_kernel(self) -> bool:
        """Whether that makes the next step, unless the step's own arguments forbid it."""
        problem = self.problem
        is_suited = backends.suits_shaped_kernel(
            problem.channel, self.plan, problem.counted is not None
        )
        return is_suited and not shaped.needs_pytorch(self.plan, *problem, *self.iterate)

    def with_gains(self, weights: Tensor | None) -> "ShapedDescent":
        """Update the users' combiners and shares."""
        return self._recombined().with_steps(weights, 0, GAINS)

    def with_steps(self, weights: Tensor | None, rounds: int, stages: int) -> "ShapedDescent":
        """Whole rounds at these weights, and then some stages of another. No combiner moves."""
        state, (weights,) = self._taking(weights=weights)
        state = state.but(weights=weights)
        state = state._after(ROUNDS, rounds) if rounds else state
        return state._after(stages) if stages else state

    def with_precoder(self, loading: Tensor | None) -> "ShapedDescent":
        """Solve, and move the prices of power. A ridge is T/s, so `loading` is taken from s."""
        state, (loading,) = self._taking(loading=loading)
        if loading is not None:
            loading = loading.to(state.iterate.scale.dtype)
            scale = state.iterate.scale * (-loading.clamp(-MOST_LOADING, MOST_LOADING)).exp2()
            scale = scale.clamp(LEAST_SCALE, MOST_SCALE)
            state = state.but(iterate=state.iterate._replace(scale=scale))
        return state._after(PRECODER)

    def with_bits(
        self, scores: Tensor | None, softness: float, budget: Tensor | None
    ) -> "ShapedDescent":
        """Update the scales and the price of a nat, and note the round's cost."""
        state, (scores, budget) = self._taking(scores=scores, budget=budget)
        own: dict[str, Any] = (
            {} if budget is None else {"most_bits": budget / self.problem.channel.shape[-1]}
        )
        state = state.but(plan=state.plan._replace(softness=softness))
        return state._after(BITS, scores=scores, **own)

    def with_passes(self, passes: int, breadth: int, loading: Tensor | None) -> "ShapedDescent":
        """After this many more passes."""
        state, (loading,) = self.with_settled()._taking(loading=loading)
        plan = state.plan._replace(stages=ROUND, rounds=0, passes=passes, breadth=breadth)
        found = shaped.run(
            state.problem, state.rounded or state.settled or Gaussian(), plan, loading
        )
        plan = state.plan._replace(passed=plan.passed + passes)
        return state.but(rounded=Gaussian(**found), plan=plan)

    def with_settled(self) -> "ShapedDescent":
        """With the model solved for its last scales, which is what gets rounded or judged."""
        if self.settled is not None:
            return self
        state = self._recombined()
        return state.but(settled=state._after(FINISH, rounds=0).iterate)

    def with_own_precoder(self, given: Array) -> "ShapedDescent":
        """Take a caller's precoder for the mean, less the branches that the problem forbids."""
        problem, iterate = self.problem, self.iterate
        mean = arguments.as_complex(
            "precoder", given, arguments.PRECODER_AXES, problem.valid.device
        )
        mean = arguments.over_samples("precoder", mean, problem.channel, iterate.mean.shape[-3:])
        valid = problem.valid & finite_samples(mean, 3)
        mean = over_scales(
            only_valid(valid, mean, 0.0).to(iterate.mean.dtype), problem.antenna_scale
        )
        mean = mean * allowed_of(problem).unsqueeze(-2)
        old, new = (users.receive(problem, part) for part in (iterate.mean, mean))
        leak = (iterate.disturbance - old.disturbance).clamp(min=0)
        iterate = iterate._replace(mean=mean, signal=new.signal, disturbance=new.disturbance + leak)
        known = None if self.known is None else self.known._replace(turned=True)
        problem = problem._replace(valid=valid)
        return self.but(problem=problem, known=known, replaced=True)._at(iterate)

    def errors(self, iterate: Gaussian) -> tuple[ShapedErrors, Tensor]:
        """Those of a real grid at an iterate's shares, scales and prices, and their powers."""
        stated = precoder.systems_of(self.problem, iterate)[0]
        stated = stated._replace(nat_price=stated.nat_price * self.tuning.excess)
        known = known_of(self.problem) if self.known is None else self.known
        return systems.errors_of(self.problem, known, stated)

    def precoder(self) -> Tensor:
        """This and the next six are properties of `steps.State`."""
        held = self.iterate.mean if self.rounded is None else self.points()
        return self.shown(times_scales(held, self.problem.antenna_scale))

    def distortion(self) -> Tensor:
        return self._shown_power(self.iterate.spread * self.tuning.excess)

    def scale(self) -> Tensor:
        return self._shown_power(self.iterate.scale * self.problem.channel.shape[-1])

    def budget(self) -> Tensor:
        known = None if shaped.wants_gradient(self.problem.most_bits) else self.known
        spendable = spendable_bits(self.problem) if known is None else known.spendable
        return self.shown(spendable * self.problem.channel.shape[-1])

    def bits(self) -> Tensor:
        if self.rounded is not None:
            return self.shown(self.rounded.sent_bits)
        return self.shown(scales.branch_bits(self.problem, self.iterate))

    def psi(self) -> Tensor:
        weight = self.iterate.share / self.iterate.disturbance
        costs = diagonals(self.problem.channel, weight, self.problem.error_cov)
        return self.shown(sensitivity(self.iterate.mean, costs))

    def rate(self) -> Tensor:
        heard = Reception(self.iterate.signal, self.iterate.disturbance)
        if self.rounded is not None:
            limits = self.problem.antenna_limits, self.problem.antenna_scale
            heard = users.receive(self.problem, within_limits(self.points(), *limits))
        rate = self.rows.over_subcarriers(heard.rate(), self.given)
        streams = self.rows.streams
        return self.shown(rate if streams == 1 else rate.unflatten(-1, (-1, streams)).sum(-1))

    def points(self) -> Tensor:
        """The best rounding so far. Its gradient is that of the model's mean, turned to match."""
        assert self.rounded is not None
        assert self.settled is not None
        points, mean = self.rounded.points, self.settled.mean
        if not shaped.wants_gradient(mean):
            return points
        turn = (points * mean.detach().conj()).sum((-3, -2), True).sgn()
        return points + (mean - mean.detach()) * turn * (self.rounded.sent_bits > 0).unsqueeze(-2)

    def shown(self, values: Tensor) -> Tensor:
        """A new tensor in the precision of the caller's channel, with NaN for each bad sample."""
        channel = self.given.channel
        values = values.to(channel.dtype if values.is_complex() else real_dtype(channel))
        return only_valid(self.problem.valid, values, math.nan)

    def _shown_power(self, branches: Tensor) -> Tensor:
        """In the scale of `precoder`, as if it were spread evenly over an AP's antennas."""
        factors = self.problem.antenna_scale
        return self.shown(
            branches if factors is None else branches * factors.square().mean(-1, True)
        )

    def _after(self, stages: int, rounds: int = 1, passes: int = 0, **own: Any) -> Self:
        """After these stages, with some fields of the problem changed for them alone."""
        plan = self.plan._replace(
            stages=stages, rounds=rounds, passes=passes, passed=0, done=self.age
        )
        state, own = self, {"weights": self.weights, **own}
        if shaped.needs_pytorch(plan, *own.values(), *self.iterate):
            state = self._for_pytorch()
        problem, known = _with_fixed_budget(state.problem)._replace(**own), state.known
        if known is not None and "most_bits" in own:
            known = known._replace(spendable=spendable_bits(problem))
        found = shaped.run(problem, state.iterate, plan, None, None if "priority" in own else known)
        if stages & BITS:
            state = state.but(costs=(*self.costs, found.pop("objective")), age=self.age + rounds)
        return state._at(Gaussian(**found))

    def _for_pytorch(self) -> Self:
        """In the caller's precision, and with the problem's constants."""
        if self.known is not None:
            return self
        dtype = self.given.channel.dtype
        problem, iterate = in_precision(self.problem, dtype), in_precision(self.iterate, dtype)
        turned = self.replaced or problem.init is not None or self.rows.antennas > 1
        known = known_of(_with_fixed_budget(problem), turned)
        return self.but(problem=problem, iterate=iterate, known=known)

    def _at(self, iterate: Gaussian) -> Self:
        """The rounds go on from the model, and not from any passes."""
        plan = self.plan._replace(passed=0)
        return self.but(iterate=iterate, plan=plan, rounded=None, settled=None)

    def _taking(self, **own: Tensor | None) -> tuple[Self, list[Tensor | None]]:
        """A step's own arguments, with a harmless stand-in in each sample that they spoil."""
        held = {name: part for name, part in own.items() if part is not None}
        if not held:
            return self, list(own.values())
        valid = self.problem.valid & sound_samples(GIVEN, held)
        parts = [x if x is None else only_valid(valid, x, 0.0) for x in own.values()]
        return self.but(problem=self.problem._replace(valid=valid)), parts

    def _recombined(self) -> Self:
        """Behind the MMSE combiners for the mean and its errors."""
        if self.rows.antennas == 1:
            return self
        iterate, errors = self.iterate, self.errors(self.iterate)[0]
        exact = Iterate(precoder=iterate.mean, odds=torch.zeros_like(iterate.scale))
        inputs = combined(_links_in(self.given, iterate.mean.dtype), self.rows, exact, errors)
        problem = _problem_of(inputs, self.plan)._replace(valid=self.problem.valid)
        signal, disturbance = users.receive(problem, iterate.mean)
        leak = errors.heard(problem.channel)[..., 0, 0].real.clamp(min=0)
        disturbance = disturbance + leak.to(disturbance.dtype)
        iterate = iterate._replace(signal=signal, disturbance=disturbance)
        return self.but(problem=problem, iterate=iterate, known=None)


def _with_fixed_budget(problem: Problem) -> Problem:
    """The rounds pass on no slope in it. `shaped_design` sets that."""
    most = problem.most_bits
    return problem if most is None else problem._replace(most_bits=most.detach())


def _links_in(inputs: Inputs, dtype: torch.dtype) -> Inputs:
    held = {name: getattr(inputs, name) for name in ("channel", "init", "error_cov")}
    return inputs._replace(**{x: y.to(dtype) for x, y in held.items() if y is not None})


def _problem_of(inputs: Inputs, plan: Plan) -> Problem:
    """Normalized, and with all that forbids a branch in `allowed`."""
    problem = normalize(inputs, plan=plan)
    limits = [] if problem.bits is None else [problem.bits > 0]
    if problem.most_ap_bits is not None:
        limits.append((problem.most_ap_bits >= 1).unsqueeze(-1))
    for limit in limits:
        problem = problem._replace(allowed=allowed_of(problem) & limit)
    return problem
