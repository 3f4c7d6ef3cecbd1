"""The iteration, opened: pure functions on a state that the caller holds.

For example::

    state = steps.start(channel, budget, power=power, noise=noise)
    for _ in range(15):
        state = steps.update_gains(state)
        state = steps.update_precoder(state)
        state = steps.update_bits(state)
    design = steps.finish(state)

This is `BCD(15)`, and calls of `round_precoder` before `finish` are its passes. Any
module may work between two steps, and every step is differentiable once. With
`start(..., model="shaped")`, the same steps are those of `BCD(model="shaped")`.
"""

import dataclasses
import math
from typing import Any, Unpack

import torch
from torch import Tensor

from cfquant import backends
from cfquant.backends.reference.bits import sensitivity
from cfquant.problem import arguments
from cfquant.problem.antenna_limits import times_scales
from cfquant.problem.arguments import Array, PerSample
from cfquant.problem.constants import MAX_BITS
from cfquant.problem.keywords import Keywords, lists_keywords, with_defaults
from cfquant.problem.normalization import Problem, normalize
from cfquant.problem.objectives import objective_of
from cfquant.problem.plan import GAINS, GIVEN, START, Plan
from cfquant.problem.rows import Rows
from cfquant.problem.shaping import check_breadth
from cfquant.problem.utility import refuse_utility, with_utility
from cfquant.quantizer.grid import Quantizer, as_quantizer, plain_or_own
from cfquant.quantizer.shaped_tuning import USUAL_BEAM
from cfquant.record import IN_A_DESIGN, Design, as_design
from cfquant.solver import descent
from cfquant.solver.better_design import no_worse_than
from cfquant.solver.cautions import say_limits
from cfquant.solver.descent import Descent
from cfquant.solver.due_steps import DueSteps
from cfquant.solver.finishing import ready_to_send, results_of, with_bits
from cfquant.solver.shaped_descent import ShapedDescent
from cfquant.solver.shaped_design import shaped_design
from cfquant.solver.utility_descent import UtilityDescent
from cfquant.support.tensors import abs2, only_valid

__all__ = [
    "State",
    "finish",
    "round_precoder",
    "start",
    "update_bits",
    "update_gains",
    "update_jointly",
    "update_precoder",
]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """Where the descent stands, for K users, L APs and N antennas. `start` makes the first one.

    A state never changes: it keeps copies of what it is given, and its properties are new tensors.
    To go on from an edited precoder, use `replace`. Properties are worked out when they are read,
    and carry gradients unless that is under `no_grad`. In a band, the last sample axis runs over
    the bundles. With several streams a user, K counts streams, except in `rate`.
    """

    _held: Descent | ShapedDescent | DueSteps

    @property
    def _descent(self) -> Descent | ShapedDescent:
        return self._held.after if isinstance(self._held, DueSteps) else self._held

    @property
    def precoder(self) -> Tensor:
        """(..., L, N, K) complex, scaled so that each AP's power limit is 1.

        That is the real limit, which the sum of its `antenna_power` may lower. After
        `round_precoder` it holds the best points of the grid so far.
        """
        if isinstance(now := self._descent, ShapedDescent):
            return now.precoder()
        held = now.iterate.best_precoder if descent.is_on_grid(now) else now.iterate.precoder
        return times_scales(held, now.inputs.antenna_scale).to(now.inputs.channel.dtype, copy=True)

    @property
    def bits(self) -> Tensor:
        """(..., L, K): fractional bits for each real dimension, times the gate if it is soft.

        The shaped model shares each stream's cost among its branches, until a pass makes it whole.
        """
        if isinstance(now := self._descent, ShapedDescent):
            return now.bits()
        return now.real(now.iterate.fractional_bits * now.iterate.gate)

    @property
    def psi(self) -> Tensor:
        """ψ (..., L, K): what each branch's distortion costs, with the latest gains and weights."""
        if isinstance(self._descent, ShapedDescent):
            return self._descent.psi()
        now = descent.with_gains(descent.off_grid(self._descent))
        return now.real(sensitivity(now.iterate.precoder, now.iterate.diagonals))

    @property
    def rate(self) -> Tensor:
        """(..., users): the model's rates in bit/s/Hz. They are a prediction, and no SE to report.

        A user's is the sum over its streams. `rate.repeat_interleave(streams, -1)` lines it up with
        the last axis of `psi` and `bits`.
        """
        if isinstance(self._descent, ShapedDescent):
            return self._descent.rate()
        now = descent.off_grid(self._descent)
        if descent.is_on_grid(self._descent):  # no further error is added
            now = descent.updated(now, {"odds": torch.zeros_like(now.iterate.odds)})
        return descent.user_rates(descent.recombined(descent.without_dropped(now)))

    @property
    def distortion(self) -> Tensor:
        """(..., L, K): the power of each branch's rounding error, as the model expects it."""
        if isinstance(now := self._descent, ShapedDescent):
            return now.distortion()
        return abs2(self.precoder).sum(-2) * now.real(now.iterate.odds)

    @property
    def scale(self) -> Tensor:
        """(..., L, K): the power that each branch's grid spans. In the shaped model it is N·s."""
        if isinstance(now := self._descent, ShapedDescent):
            return now.scale()
        power = abs2(self.precoder).sum(-2)
        return power if now.plan.grid == "matched" else power * 0 + 1 / power.shape[-1]

    @property
    def snr(self) -> Tensor:
        """(..., L, K): each link's SNR, linear, if its AP gave that stream all its power."""
        if isinstance(now := self._descent, ShapedDescent):
            return now.shown(_link_snr(now.problem))
        problem = normalize(now.inputs, plan=now.plan)
        return only_valid(problem.valid, now.real(_link_snr(problem)), math.nan)

    @property
    def prices(self) -> Tensor:
        """(..., L): the price λ of each AP's power in a joint update, over its usual value."""
        if isinstance(now := self._descent, ShapedDescent):
            return now.shown(now.iterate.power_price.mean(-1))
        return now.real(now.iterate.prices).clone()

    @property
    def budget(self) -> Tensor:
        """(...): the Btot that can be spent, under the caps and the widest words too."""
        if isinstance(now := self._descent, ShapedDescent):
            return now.budget()
        given, (aps, antennas, users) = now.inputs, now.iterate.precoder.shape[-3:]
        if given.budget is None:
            return antennas * now.real(now.iterate.fractional_bits.sum((-2, -1)))
        most = given.budget.clamp(max=MAX_BITS * aps * antennas * users)
        return now.real(most if given.ap_budget is None else most.minimum(given.ap_budget.sum(-1)))

    def replace(self, *, precoder: Array) -> "State":
        """A state with this precoder (..., L, N, K), in the scale of `state.precoder`.

        Branches that a mask, a priority of 0 or a fixed bit map forbids are zeroed. A dropped
        branch is not sent, but it competes again if `update_bits` comes before the next sweep. An
        AP that is over its limit stays so until the next sweep or `finish`.
        """
        if isinstance(self._descent, ShapedDescent):
            return State(self._descent.with_own_precoder(precoder))
        return State(descent.with_own_precoder(self._descent, precoder))

    @property
    def _paper(self) -> Descent:
        """For the package's own code, which has started the paper's model."""
        assert isinstance(self._descent, Descent)
        return self._descent

    def __repr__(self) -> str:
        now = self._descent
        rounds = now.age if isinstance(now, ShapedDescent) else len(now.costs)
        return (
            f"State(channel={tuple(now.given.channel.shape)}, rounds={rounds}, "
            f"objective={now.plan.objective!r}, softness={now.plan.softness})"
        )


@lists_keywords
def start(
    channel: Array,
    budget: PerSample | None,
    *,
    model: str = "paper",
    objective: str | None = None,
    quantizer: str | Quantizer = "fixed",
    backend: str = "auto",
    **given: Unpack[Keywords],
) -> State:
    """Regularized zero forcing with the same bits everywhere, and the gains that suit it.

    The arguments are those of `BCD` and of `BCD.forward`, with their shapes and units. They hold
    for every later step.
    """
    problem = {name: _copied(value) for name, value in with_defaults("start", given).items()}
    objective = objective_of(model, objective)
    if model == "paper":
        refuse_utility(problem)
    inputs, rows, utility = with_utility(_copied(channel), _copied(budget), problem, objective)
    grid = as_quantizer(quantizer, "the design")
    arguments.check_choice("backend", backend, backends.CHOICES)
    plan = Plan(START | GAINS, 1, backend, objective, bundle=rows.bundle, streams=rows.streams)
    stated = inputs, rows, plan.on(grid.scale, grid.text), plain_or_own(grid)
    if model == "shaped":
        say_limits(inputs, rows, grid.scale)
    if utility is not None:
        return State(UtilityDescent.begun(*stated, utility))
    return State((ShapedDescent.started if model == "shaped" else descent.started)(*stated))


def update_gains(state: State, weights: Array | None = None) -> State:
    """Set each user's receive gain β, its weight in the objective, and its combiners if any.

    Args:
        state: the state before.
        weights: (..., K), a factor of at least 0 on each user's weight, until the next call. Only
            their ratios matter. A user at 0 loses its stream for good in the next sweep.
    """
    due = _due(state)
    factors = _own(due.before if due else state._descent, "weights", weights)
    if due and (more := due.and_gains(factors, weights)):
        return State(more)
    if more := DueSteps.begun(now := state._descent, factors, weights):
        return State(more)
    if isinstance(now, ShapedDescent):
        return State(now.with_gains(factors))
    return State(descent.with_weights(now, factors))


def update_precoder(state: State) -> State:
    """The paper's sweep: each AP in turn takes its best block within its power limit.

    The shaped model solves for each stream's mean and error, and moves the prices of power.
    """
    if (due := _due(state)) and (more := due.and_precoder()):
        return State(more)
    if isinstance(now := state._descent, ShapedDescent):
        return State(now.with_precoder(None))
    return State(descent.with_update(now))


def update_jointly(state: State, loading: Array | None = None) -> State:
    """In place of the sweep: all APs at once, at prices for their power that then move.

    Interference that APs cancel for one another settles in far fewer rounds. Only the most loaded
    AP ends at its limit, so end a descent with one `update_precoder`. In the shaped model the two
    are the same step, and `loading` divides a branch's scale.

    Args:
        state: the state before.
        loading: (..., L, K), log2 of a factor on each branch's regularization Λ, held to ±20.
    """
    if _due(state) and loading is None:
        return update_precoder(state)
    now = state._descent
    octaves = _own(now, "loading", loading)
    if isinstance(now, ShapedDescent):
        return State(now.with_precoder(octaves))
    return State(descent.with_update(now, joints=1, loading=octaves))


def update_bits(
    state: State,
    scores: Array | None = None,
    softness: float = 0.0,
    budget: PerSample | None = None,
) -> State:
    """Share the budget among the branches by their ψ, and silence those that drop out.

    This ends a round, and notes its objective. A fixed bit map stays as it is, and is never soft.

    The shaped model moves each branch's scale s and the price of a nat instead, and nothing drops
    out at once. Its `scores` are log2 of a factor on s. Any `softness` above 0 makes its design
    soft, and changes nothing else.

    Args:
        state: the state before.
        scores: (..., L, K), log2 of a factor on each ψ, held to ±40. With any scores, the rate
            objectives keep no extra branches of one bit (docs/objectives.md).
        softness: in octaves of ψ. Above 0, a branch near its drop-out is gated in place of being
            kept or dropped, which lets gradients train the scores; 0.5 works well. If the last
            round is soft, so is the design, and only `expected_se` takes it.
        budget: a Btot for this round alone, a number or (...).
    """
    due, softness = _due(state), arguments.check_softness(softness)
    if due and scores is None and budget is None and (more := due.and_bits(softness)):
        return State(more)
    now = state._descent
    if now.given.bits is not None and budget is not None:
        raise ValueError("budget cannot be honoured with a fixed bit map; give one or the other")
    own = _own(now, "scores", scores), softness, _own(now, "budget", budget)
    return State(now.with_bits(*own) if isinstance(now, ShapedDescent) else with_bits(now, *own))


def round_precoder(state: State, loading: Array | None = None, breadth: int | None = None) -> State:
    """One pass of shaped rounding: put the precoder on its quantizer's grid, with whole bits.

    Each coefficient is rounded so that the later ones make up for its error, which steers the
    errors to where no user hears them. A further pass keeps the streams that gain. The state holds
    the best points so far, which are never worse than plain rounding, and `finish` returns those.
    Passes work on the users' rates, so for the objective "mse" they raise the sum rate.

    Gradients take the rounding's slope to be 1 within a quantizer's range, and 0 beyond.

    The shaped model rounds on its own systems and prices, by a beam search that also tries each
    branch's neighbouring scales or widths. Its gradient is that of the model's mean.

    Args:
        state: the state before. Its bits are those that `finish` would give, and must not be soft.
        loading: (..., L, K), log2 of a factor on each branch's ridge, held to ±20. A higher ridge
            keeps a branch's values smaller.
        breadth: how many phases each stream is rounded from, up to 64. The best one is kept. By
            default 1, or 16 for the shaped model.
    """
    now = _checked(state)._descent
    if now.plan.softness > 0:
        raise ValueError(
            "a soft state has no whole bits to round to; give its last update_bits softness=0"
        )
    usual = USUAL_BEAM if isinstance(now, ShapedDescent) else 1
    breadth = usual if breadth is None else check_breadth(breadth)
    loading = _own(now, "loading", loading)
    if isinstance(now, ShapedDescent):
        return State(now.with_passes(1, breadth, loading))
    now = ready_to_send(now)
    now = descent.recombined(now.but(unrounded=now.unrounded or now))
    return State(descent.with_passes(now, 1, breadth, loading))


def finish(state: State) -> Design:
    """The design for a state: whole bits, in the caller's units, and within every limit.

    If no bits were allocated yet, or last under a larger budget, they are allocated here. An AP
    that is over its power is scaled down. `objective` has one entry for each `update_bits`.

    The shaped model is solved once more, for its last scales. Unless it is soft, it is then rounded
    by `BCD`'s usual passes, if `round_precoder` has made none.
    """
    if isinstance(now := _checked(state)._descent, ShapedDescent):
        return shaped_design(now)
    now = ready_to_send(now)
    limits = {name: _copied(getattr(now.inputs, name)) for name in IN_A_DESIGN}
    results = results_of(now)
    results["precoder"] = times_scales(results["precoder"], now.inputs.antenna_scale)
    design = as_design(results, now.inputs._replace(**limits), now.rows, now.quantizer)
    if now.unrounded is None or now.rows == Rows() or now.inputs.error_cov is not None:
        return design
    # The passes have seen only some of a bundle's subcarriers, and users behind their combiners.
    plain = finish(State(now.unrounded))
    return no_worse_than(plain, design, now.given, now.rows, now.plan.objective)


def _checked(state: object) -> State:
    if not isinstance(state, State):
        raise TypeError(f"state must come from cfquant.steps.start, got {type(state).__name__}")
    return state


def _due(state: State) -> DueSteps | None:
    return held if isinstance(held := _checked(state)._held, DueSteps) else None


def _own(now: Descent | ShapedDescent, name: str, value: PerSample | None) -> Tensor | None:
    """A step's own argument, converted and checked."""
    if value is None:
        return None
    return now.rows.option(name, _copied(value), now.given.channel, GIVEN[name])


def _link_snr(problem: Problem) -> Tensor:
    """A bundle's is that of its first subcarrier."""
    rows = problem.channel[..., : problem.users, :, :]
    return torch.view_as_real(rows.resolve_conj()).square().flatten(-2).sum(-1).mT


def _copied(value: Any) -> Any:
    """What its owner cannot edit. Anything but a tensor is copied when it is converted."""
    return value.clone() if isinstance(value, Tensor) else value
