"""The shaped model's descent with `max_rate`, `min_rate` or `bit_price`.

No back end knows of those. Between its calls, the limits become priorities by `solver.steering`,
the bits' price becomes a floor under that of a nat, and the utility chooses among the roundings.
"""

import dataclasses
import math
from typing import Any, Self

import torch
from torch import Tensor

from cfquant.backends.reference.shaped import scales, users
from cfquant.backends.reference.shaped.known import (
    allowed_of,
    at_age,
    even_over,
    served_rows,
    spendable_bits,
)
from cfquant.backends.reference.shaped.precoder import liveness
from cfquant.backends.reference.users import subcarriers_of
from cfquant.problem.antenna_limits import within_limits
from cfquant.problem.normalization import Problem
from cfquant.problem.objectives import rate_objective
from cfquant.problem.options import Inputs, sound_samples
from cfquant.problem.plan import BITS, FINISH, GAINS, ROUNDS, Plan
from cfquant.problem.rows import Rows
from cfquant.problem.shaped_iterate import Gaussian
from cfquant.problem.sinr import Reception
from cfquant.problem.utility import UTILITIES, Utility, typical_rate
from cfquant.quantizer import shaped_tuning as constants
from cfquant.quantizer.grid import Quantizer
from cfquant.solver import steering
from cfquant.solver.shaped_descent import ShapedDescent
from cfquant.solver.shaped_design import real_worth
from cfquant.support.fields import present
from cfquant.support.tensors import abs2, nonzero, only_valid, per_sample

SETTLING_ROUNDS, ROUNDINGS = 32, 6  # that least rates need: before the first pass, and within it
FIRST_DEPTH = 2.5  # the bits that a sent branch is taken to have, before any round
NEAR_LIMIT = 0.9  # a model that spends less of the budget is held by the price
BUDGET_STEP = 0.15  # the share by which the first pass also tries more and fewer bits


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class UtilityDescent(ShapedDescent):
    """Its `costs` are minus the model's utility."""

    inputs: Inputs  # the caller's
    utility: Utility
    steering: steering.Steering
    floor: Tensor | None = None  # (...): the T at which a bit is just worth its price
    model: Any = None  # the state whose iterate the next rounding starts from
    rates: Tensor | None = None  # (..., users), of `rounded`

    @staticmethod
    def begun(
        inputs: Inputs, rows: Rows, plan: Plan, quantizer: str | Quantizer, utility: Utility
    ) -> "UtilityDescent":
        """The first state."""
        first = ShapedDescent.started(inputs, rows, plan, quantizer)
        valid = first.problem.valid & sound_samples(UTILITIES, present(utility))
        utility = Utility(*[x if x is None else only_valid(valid, x, 1.0) for x in utility])
        problem = first.problem._replace(valid=valid)
        stated = served_rows(problem)[..., : problem.users : rows.streams].double()
        most, least = [x if x is None else x * (math.log(2) / rows.streams) for x in utility[:2]]
        aims = steering.first_steering(stated, most, least, _rates_alone(problem, rows))
        own = first.given, rows, problem, first.plan, quantizer, first.iterate
        return UtilityDescent(*own, inputs=inputs, utility=utility, steering=aims)

    def with_rounds(self, rounds: int) -> Self:
        """After this many more."""
        state = self
        for _ in range(rounds):
            state = state._recombined()._after(ROUNDS)
        return state

    def with_settled(self) -> Self:
        if self.settled is not None:
            return self
        state = self._recombined()
        model = state._after(FINISH, rounds=0)
        return state.but(settled=model.iterate, priced=model.priced, model=model)

    def with_passes(self, passes: int, breadth: int, loading: Tensor | None) -> Self:
        state, (loading,) = self.with_settled()._taking(loading=loading)
        state = state.but(plan=state.plan._replace(breadth=breadth))
        with torch.no_grad():
            for _ in range(passes):
                is_first = state.rounded is None
                state = state._first_pass(loading) if is_first else state._rounded_again(loading)
        return state

    def budget(self) -> Tensor:
        """With a price, what the model would spend at it."""
        if self.floor is None:
            return super().budget()
        problem, iterate = self.problem, self.iterate
        pinned = scales.pinned_dimensions(problem, iterate).sum((-2, -1))
        nats = pinned * (iterate.nat_price[..., 0] / (self.floor + constants.TINY)).log()
        bits = (self._spent() + nats / scales.nats_a_bit(problem)).minimum(spendable_bits(problem))
        return self.shown(bits * problem.channel.shape[-1])

    def _after(self, stages: int, rounds: int = 1, passes: int = 0, **own: Any) -> Self:
        state = self._steered()._above_floor() if stages & (GAINS | FINISH) else self
        own = {**own, "priority": state._in_rows(state.steering.priority)}
        state = super(UtilityDescent, state)._after(stages, rounds, passes, **own)
        if not stages & BITS:
            return state
        problem, iterate, objective = state.problem, state.iterate, self.plan.objective
        rates = _user_rates(problem, Reception(iterate.signal, iterate.disturbance))
        spent = state._spent() * problem.channel.shape[-1]
        cost = -self.utility.of(rates, spent, objective, self.steering.stated)
        return state.but(costs=(*self.costs, cost.unsqueeze(-1).to(iterate.age.dtype)))

    def _steered(self) -> Self:
        problem, iterate = self.problem, self.iterate
        sinr = (abs2(iterate.signal).double() + constants.TINY) / iterate.disturbance
        count, share = subcarriers_of(problem) * problem.streams, _by_user(problem, iterate.share)
        heard = steering.Heard(
            rate=_by_user(problem, sinr.log1p()) / count,
            saturation=_by_user(problem, sinr / (1 + sinr)) / count,
            share=share,
            cost=share + _by_user(problem, iterate.nat_price * iterate.nats.clamp(min=0)),
        )
        spare = 0.0 if self.priced is None or self.utility.min_rate is None else self._spare()
        now = steering.with_admission(self.steering, heard, spare, len(self.costs))
        now = steering.steered(now, heard, self.plan.objective)
        if rate_objective(self.plan.objective).linear:
            favour = users.favouring(
                heard.rate, even_over(now.stated), at_age(self.tuning, self.age)
            )
            now = steering.spared(now, heard, *favour)
        return self.but(steering=now)

    def _above_floor(self) -> Self:
        """With no nat cheaper than the bits' price makes it. A unit of Btot is 2·ln 2 nats."""
        if (price := self.utility.bit_price) is None:
            return self
        problem, iterate, spent = self.problem, self.iterate, self._spent()
        live = liveness(abs2(iterate.mean).sum(-2), iterate.spread, self.tuning.least_snr)
        bits = spent if self.costs else FIRST_DEPTH * live.sum((-2, -1))
        unit = problem.users / (problem.streams * self.steering.lifted.sum(-1))  # of the shares
        floor, now = price * unit / (2 * real_worth(self.tuning, bits, live)), iterate.nat_price
        floor = floor.clamp(max=constants.MOST_NAT_PRICE).to(now.dtype)
        is_held = (price > 0) & (spent < NEAR_LIMIT * spendable_bits(problem))
        iterate = iterate._replace(nat_price=now.maximum(floor.unsqueeze(-1)))
        return self.but(iterate=iterate, floor=floor, priced=is_held | (floor >= now[..., 0]))

    def _spent(self) -> Tensor:
        """Σ bits (...), by the model."""
        return self.iterate.nats.sum(-1).double().clamp(min=0) / scales.nats_a_bit(self.problem)

    def _spare(self) -> Tensor:
        """What the bits (..., 1) are worth that the price leaves unspent: up to all errors."""
        problem = self.problem
        pinned = scales.pinned_dimensions(problem, self.iterate).sum((-2, -1))
        nats = (spendable_bits(problem) - self._spent()).clamp(min=0) * scales.nats_a_bit(problem)
        worth = -2 * self.iterate.nat_price[..., 0] * pinned * (-nats / pinned).expm1()
        return (worth * self.priced).unsqueeze(-1)

    def _first_pass(self, loading: Tensor | None) -> Self:
        state, has_least = self, self.utility.min_rate is not None
        if has_least and len(self.costs) < SETTLING_ROUNDS:
            model = self
            for _ in range(SETTLING_ROUNDS - len(self.costs)):
                model = model._after(ROUNDS)
            state = self.but(model=model._after(FINISH, rounds=0))
        if self.utility.bit_price is None:
            state = state._with_rounding(self.problem.most_bits, loading)[0]
        else:
            state = state._with_budgets(loading)
        state = state.but(model=state.model.but(iterate=state.rounded))
        for _ in range(ROUNDINGS - 1 if has_least else 0):
            state = state._rounded_again(loading)
        return state._with_balanced() if has_least else state

    def _with_budgets(self, loading: Tensor | None) -> Self:
        """Whole bits may be worth more or less than the model's, so three numbers are tried."""
        model, most = self.model, self.problem.most_bits
        assert most is not None
        bits = model._spent().round().minimum(most).where(model.priced, most)
        step = (bits * BUDGET_STEP).ceil().clamp(min=1)
        state = self._with_rounding(bits, loading)[0]
        state, _, gained = state._with_rounding((bits + step).minimum(most), loading)
        shares = model.iterate.share.unflatten(-1, (-1, self.problem.users)).sum(-2)
        more = (bits + 2 * step).maximum((shares > constants.LEAST_KEPT_SHARE).sum(-1))
        last = more.minimum(most).where(gained, (bits - step).clamp(min=0))
        return state._with_rounding(last, loading)[0]

    def _rounded_again(self, loading: Tensor | None) -> Self:
        """On the last rounding's bits, and with its streams among the candidates."""
        model, start, most = self.model, self.model.iterate, self.problem.most_bits
        if self.utility.min_rate is not None and not rate_objective(self.plan.objective).worst:
            rate = _real_rates(self.problem, start) * (math.log(2) / self.problem.streams)
            lifts, factor = steering.after_rounding(model.steering, rate)
            factor, unbeaten = self._in_rows(factor), torch.full_like(start.cost, 1e30)
            start = start._replace(share=start.share * factor, signal=start.signal * factor.sqrt())
            model = model.but(steering=lifts, iterate=start._replace(cost=unbeaten))
        if self.utility.bit_price is not None:
            most = start.planned_bits.sum((-2, -1)).double()
        state, found, _ = self.but(model=model)._with_rounding(most, loading)
        return state.but(model=model.but(iterate=found))

    def _with_balanced(self) -> Self:
        """Where least rates can only just be met, "max-min" on them is surer than the lifts.

        It is tried on all who have one, and on those who were not given up, or else on one fewer.
        """
        now, least, state = self.model.steering, self.utility.min_rate, self
        everyone = self.steering.stated > 0
        everyone = everyone & (least > 0) & self.utility.reached(least)
        none_given_up = (now.admitted == everyone).all(-1, True)
        inputs, objective = self.inputs, "max-min"
        if (
            self.utility.bit_price is not None and inputs.budget is not None
        ):  # it may be as good as no limit
            twice = 2 * self.model.iterate.planned_bits.sum((-2, -1)) + self.problem.users
            inputs = inputs._replace(budget=inputs.budget.minimum(twice * inputs.channel.shape[-1]))
        rounds, passes = constants.usual_rounds(objective), constants.usual_passes(objective)
        plan = self.plan._replace(objective=objective, rounds=rounds, passes=passes)
        for chosen in everyone, steering.without_costliest(now).where(none_given_up, now.admitted):
            priority = least * chosen / nonzero(least.amax(-1, True))
            own = inputs._replace(priority=self._in_rows(priority).double())
            found = ShapedDescent.finished(own, self.rows, plan, self.quantizer)
            state = state._offered(found.problem, found.rounded)[0]
        return state

    def _with_rounding(
        self, most_bits: Tensor | None, loading: Tensor | None
    ) -> tuple[Self, Gaussian, Tensor]:
        """After a back end's pass from the `model`. Also its rounding, and where that was kept."""
        priority, start = self._in_rows(self.model.steering.priority), self.model.iterate
        problem = self.problem._replace(priority=priority, most_bits=most_bits)
        plain = ShapedDescent(self.given, self.rows, problem, self.plan, self.quantizer, start)
        plain = plain.but(settled=start).with_passes(1, self.plan.breadth, loading)
        state, kept = self.but(plan=plain.plan)._offered(problem, plain.rounded)
        assert plain.rounded is not None
        return state, plain.rounded, kept

    def _offered(self, problem: Problem, found: Any) -> tuple[Self, Tensor]:
        """With a rounding in the samples (...) where it is the best so far, and which those are."""
        rates = _real_rates(problem, found)
        if self.rounded is None or self.rates is None:
            return self.but(rounded=found, rates=rates), problem.valid
        new, old = self._merit(found, rates), self._merit(self.rounded, self.rates)
        better = (new[0] > old[0]) | ((new[0] == old[0]) & (new[1] > old[1]))
        rates, *parts = [
            x.to(y.dtype).where(per_sample(better, x.ndim - better.ndim), y)
            for x, y in zip((rates, *found), (self.rates, *self.rounded), strict=True)
        ]
        return self.but(rounded=Gaussian(*parts), rates=rates), better

    def _merit(self, rounded: Gaussian, rates: Tensor) -> tuple[Tensor, Tensor]:
        """How many users reach their least rate, and the utility apart from that."""
        stated, objective = self.steering.stated, self.plan.objective
        spent = rounded.sent_bits.sum((-2, -1)) * self.problem.channel.shape[-1]
        worth = self.utility._replace(min_rate=None).of(rates, spent, objective, stated)
        if rate_objective(objective).worst:  # the worst user may be at its cap in every rounding
            worth = worth + 1e-3 * typical_rate(rates, objective, self.model.steering.priority)
        return (self.utility.reached(rates) & (stated > 0)).sum(-1), worth

    def _in_rows(self, values: Tensor) -> Tensor:
        rows = values.repeat_interleave(self.rows.streams, -1).tile(self.rows.bundle)
        return rows.to(self.problem.channel.real.dtype)


def _by_user(problem: Problem, values: Tensor) -> Tensor:
    """The sum (..., users) over each user's rows or streams, in double precision."""
    shape = (-1, problem.users // problem.streams, problem.streams)
    return values.double().unflatten(-1, shape).sum((-3, -1))


def _rates_alone(problem: Problem, rows: Rows) -> Tensor:
    """A bound in nats a stream, with all power and no rounding. Other combiners may hear more."""
    links = abs2(problem.channel.detach()).sum(-1).sqrt().unflatten(-2, (-1, problem.users))
    amplitudes = (links * allowed_of(problem).mT.unsqueeze(-3)).sum(-1).flatten(-2)
    snr = _by_user(problem, amplitudes.square()) * rows.antennas
    return (snr / (subcarriers_of(problem) * problem.streams)).log1p()


def _user_rates(problem: Problem, heard: Reception) -> Tensor:
    return _by_user(problem, heard.rate()) / subcarriers_of(problem)


def _real_rates(problem: Problem, rounded: Gaussian) -> Tensor:
    """In bit/s/Hz, of what the APs radiate."""
    points = rounded.points.to(problem.channel.dtype)
    points = within_limits(points, problem.antenna_limits, problem.antenna_scale)
    return _user_rates(problem, users.receive(problem, points))
