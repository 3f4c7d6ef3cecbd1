"""The iteration, opened: pure functions on a state that the caller holds.

    state = steps.start(channel, budget, power=power, noise=noise)
    for _ in range(15):
        state = steps.update_gains(state)
        state = steps.update_precoder(state)
        state = steps.update_bits(state)
    design = steps.finish(state)

This is `BCD(15)`. Any module may work between two steps, and every step is differentiable once.
"""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from cfquant import backends
from cfquant.backends.reference.bits import sensitivity
from cfquant.core import arguments
from cfquant.core.arguments import Array, PerSample
from cfquant.core.combining import combined
from cfquant.core.constants import C_Q, OBJECTIVES, QUANTIZERS
from cfquant.core.fields import present
from cfquant.core.normalization import normalize
from cfquant.core.options import Inputs, allowed_branches
from cfquant.core.plan import (
    BITS,
    FINISH,
    GAINS,
    GIVEN,
    PRECODER,
    READS,
    START,
    Iterate,
    Plan,
    Tensors,
    is_floored,
)
from cfquant.core.rows import Rows, as_rows
from cfquant.core.sinr import radiate
from cfquant.core.tensors import abs2, finite_samples, only_valid, per_sample, real_dtype
from cfquant.ops import plans
from cfquant.record import Design, as_design

__all__ = [
    "State",
    "finish",
    "start",
    "update_bits",
    "update_gains",
    "update_jointly",
    "update_precoder",
]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """Where the descent stands, for K users, L APs and N antennas. `start` makes the first one.

    A state never changes. Its properties are worked out when they are read, so they are always
    current, and they carry gradients unless they are read under `no_grad`. In a band, the last
    sample axis runs over the bundles. With several streams a user, a branch belongs to a stream.
    """

    _given: Inputs
    _rows: Rows
    _inputs: Inputs  # the same, behind the users' combiners if they have any
    _plan: Plan  # with the softness of the last allocation
    _quantizer: str
    _iterate: Iterate
    _costs: tuple[Tensor, ...] = ()  # one for each `update_bits`
    _scores: Tensor | None = None  # of the last allocation
    _budget: Tensor | None = None  # of the last allocation, if it had one of its own
    _replaced: bool = False  # whether the precoder is the caller's, and so may use dropped branches
    _swept: bool = False  # whether an update has brought it within the power limits
    _gains_due: bool = False  # whether `update_gains` has left its work to the next step

    @property
    def precoder(self) -> Tensor:
        """(..., L, N, K) complex, scaled so that each AP's power limit is 1."""
        return self._iterate.precoder.to(self._inputs.channel.dtype)

    @property
    def bits(self) -> Tensor:
        """(..., L, K): fractional bits for each real dimension, times the gate if it is soft."""
        return self._real(self._iterate.fractional_bits * self._iterate.gate)

    @property
    def psi(self) -> Tensor:
        """ψ (..., L, K): what each branch's distortion costs, with the latest gains and weights."""
        return self._real(sensitivity(self._iterate.precoder, _with_gains(self)._iterate.diagonals))

    @property
    def rate(self) -> Tensor:
        """(..., K): the model's rates in bit/s/Hz. They are a prediction, and no SE to report."""
        rate = _run(_recombined(_without_dropped(self)), GAINS)["rate"]
        rate = self._rows.over_subcarriers(self._real(rate), self._inputs)
        return rate.unflatten(-1, (-1, self._rows.streams)).sum(-1)

    def replace(self, *, precoder: Array) -> "State":
        """A state with this precoder (..., L, N, K), in the scale of `state.precoder`.

        Branches that a mask, a priority of 0 or a fixed bit map forbids are zeroed. A dropped
        branch is not sent, but it competes again if `update_bits` comes before the next sweep. An
        AP that is over its limit stays so until the next sweep or `finish`.
        """
        channel, iterate = self._inputs.channel, self._iterate
        given = arguments.as_complex("precoder", precoder, arguments.PRECODER_AXES, channel.device)
        given = arguments.over_samples("precoder", given, channel, iterate.precoder.shape[-3:])
        allowed = allowed_branches(self._inputs, given.shape[-1])
        allowed = allowed if self._inputs.bits is None else iterate.odds > 0
        given = given.to(iterate.precoder.dtype)
        given = given if allowed is None else given * allowed.unsqueeze(-2)
        replaced = _with_precoder(_with_gains(self), given)
        return dataclasses.replace(replaced, _replaced=True, _swept=False)

    def _real(self, values: Tensor) -> Tensor:
        return values.to(real_dtype(self._inputs.channel))

    def __repr__(self) -> str:
        return (
            f"State(channel={tuple(self._inputs.channel.shape)}, rounds={len(self._costs)}, "
            f"objective={self._plan.objective!r}, softness={self._plan.softness})"
        )


def start(
    channel: Array,
    budget: PerSample | None,
    *,
    power: PerSample | None = None,
    noise: PerSample | None = None,
    objective: str = "mse",
    quantizer: str = "fixed",
    backend: str = "auto",
    init: Array | None = None,
    bits: Array | None = None,
    ap_power: PerSample | None = None,
    user_noise: PerSample | None = None,
    ap_budget: PerSample | None = None,
    priority: Array | None = None,
    mask: Array | None = None,
    error_cov: Array | None = None,
    bundle: int | None = None,
    user_antennas: int = 1,
    streams: int = 1,
) -> State:
    """Regularized zero forcing with the same bits everywhere, and the gains that suit it.

    The arguments are those of `BCD` and of `BCD.forward`, with their shapes and units. They hold
    for every later step.
    """
    inputs, rows = as_rows(channel, budget, locals())
    arguments.check_choice("objective", objective, OBJECTIVES)
    arguments.check_choice("quantizer", quantizer, QUANTIZERS)
    arguments.check_choice("backend", backend, backends.CHOICES)
    plan = Plan(START | GAINS, 1, backend, objective, bundle=rows.bundle, streams=rows.streams)
    plan = plan._replace(floored=is_floored(objective, quantizer))
    first = combined(inputs, rows)
    return State(inputs, rows, first, plan, quantizer, Iterate(**plans.run(present(first), plan)))


def update_gains(state: State, weights: Array | None = None) -> State:
    """Set each user's receive gain β, its weight in the objective, and its combiners if any.

    Args:
        state: the state before.
        weights: (..., K), a factor of at least 0 on each user's weight, until the next call. Only
            their ratios matter. A user at 0 loses its stream for good in the next sweep.
    """
    _check(state)
    state = dataclasses.replace(_recombined(state), _gains_due=True)
    held = *present(state._inputs).values(), state._iterate.precoder, state._iterate.odds
    cut_off = not torch.is_grad_enabled() and any(part.requires_grad for part in held)
    # An update of the precoder usually follows, and one call for both reads the channel just once.
    return state if weights is None and not cut_off else _with_gains(state, weights)


def update_precoder(state: State) -> State:
    """The paper's sweep: each AP in turn takes its best block within its power limit."""
    _check(state)
    return _with_update(state)


def update_jointly(state: State, loading: Array | None = None) -> State:
    """In place of the sweep: all APs at once, at prices for their power that then move.

    Interference that APs cancel for one another settles in far fewer rounds. Only the most loaded
    AP ends at its limit, so end a descent with one `update_precoder`.

    Args:
        state: the state before.
        loading: (..., L, K), log2 of a factor on each branch's regularization Λ, held to ±20.
    """
    _check(state)
    return _with_update(state, joints=1, loading=loading)


def update_bits(
    state: State,
    scores: Array | None = None,
    softness: float = 0.0,
    budget: PerSample | None = None,
) -> State:
    """Share the budget among the branches by their ψ, and silence those that drop out.

    This ends a round, and notes its objective. A fixed bit map stays as it is, and is never soft.

    Args:
        state: the state before.
        scores: (..., L, K), log2 of a factor on each ψ, held to ±40.
        softness: in octaves of ψ. Above 0, a branch near its drop-out is gated in place of being
            kept or dropped, which lets gradients train the scores; 0.5 works well. If the last
            round is soft, so is the design, and only `expected_se` takes it.
        budget: a Btot for this round alone, a number or (...).
    """
    _check(state)
    softness = arguments.check_softness(softness)
    fixed = state._inputs.bits is not None
    if fixed and budget is not None:
        raise ValueError("budget cannot be honoured with a fixed bit map; give one or the other")
    state = dataclasses.replace(
        _with_gains(state),
        _plan=state._plan._replace(softness=0.0 if fixed else softness),
        _scores=None if scores is None else _option(state, "scores", scores),
        _budget=None if budget is None else _option(state, "budget", budget),
    )
    found = _run(state, BITS, scores=state._scores, budget=state._budget)
    return dataclasses.replace(
        state,
        _costs=(*state._costs, found.pop("objective")),
        _iterate=state._iterate._replace(**found),
    )


def finish(state: State) -> Design:
    """The design for a state: whole bits, in the caller's units, and within every limit.

    If no bits were allocated yet, or last under a larger budget, they are allocated here. An AP
    that is over its power is scaled down. `objective` has one entry for each `update_bits`.
    """
    _check(state)
    state = _within_power(_without_dropped(_within_budget(_with_gains(state))))
    iterate, soft = state._iterate, state._plan.softness > 0
    if soft:  # whole bits follow what the branches cost, and η what they are quantized with
        eta = torch.where(iterate.gate > 0, C_Q * 4.0**-iterate.fractional_bits, C_Q)
        state = _updated(state, {"fractional_bits": iterate.fractional_bits * iterate.gate})
    results = _run(state, FINISH, budget=state._budget)
    valid = finite_samples(results["gain"], 1)
    results["objective"] = only_valid(valid, state._real(torch.cat(state._costs, -1)), math.nan)
    if soft:
        results["eta"] = only_valid(valid, state._real(eta), math.nan)
        results["gate"] = only_valid(valid, state._real(iterate.gate), math.nan)
    return as_design(results, state._inputs, state._rows, state._quantizer)


def _check(state: object) -> None:
    if not isinstance(state, State):
        raise TypeError(f"state must come from cfquant.steps.start, got {type(state).__name__}")


def _option(state: State, name: str, value: PerSample) -> Tensor:
    return state._rows.option(name, value, state._given.channel, GIVEN[name])


def _run(state: State, stage: int, joints: int = 0, **options: Array | None) -> Tensors:
    """One stage on the state, with these options for it alone."""
    given = present(state._inputs)
    given.pop("init", None)
    given |= {name: getattr(state._iterate, name) for name in READS[stage]}
    for name, value in options.items():
        if value is not None:
            given[name] = _option(state, name, value)
    softness = state._plan.softness if stage == BITS else 0.0
    plan = state._plan._replace(stages=stage, rounds=int(stage != FINISH), softness=softness)
    return plans.run(given, plan._replace(joints=joints))


def _with_gains(state: State, weights: Array | None = None) -> State:
    if not state._gains_due:
        return state
    found = _run(_without_dropped(state), GAINS, weights=weights)
    return dataclasses.replace(_updated(state, found), _gains_due=False)


def _with_update(state: State, joints: int = 0, loading: Array | None = None) -> State:
    stages = GAINS | PRECODER if state._gains_due else PRECODER
    state = _updated(state, _run(_without_dropped(state), stages, joints, loading=loading))
    return dataclasses.replace(state, _replaced=False, _swept=True, _gains_due=False)


def _updated(state: State, found: Tensors) -> State:
    return dataclasses.replace(state, _iterate=state._iterate._replace(**found))


def _with_precoder(state: State, precoder: Tensor) -> State:
    inputs = state._inputs
    channel = normalize(
        Inputs(
            inputs.channel.to(precoder.dtype),
            None,
            inputs.power,
            inputs.noise,
            ap_power=inputs.ap_power,
            user_noise=inputs.user_noise,
            entries=inputs.entries,
        ),
        plan=state._plan,
    ).channel
    valid = finite_samples(precoder, 3) & finite_samples(state._iterate.gain, 1)
    received = radiate(channel, only_valid(valid, precoder, 0.0))
    parts = {"precoder": precoder, "received": received}
    return _updated(
        state, {name: only_valid(valid, part, math.nan) for name, part in parts.items()}
    )


def _recombined(state: State) -> State:
    """With the MMSE combiners for what is sent."""
    if state._rows.antennas == 1:
        return state
    inputs = combined(state._given, state._rows, _without_dropped(state)._iterate)
    return _with_precoder(dataclasses.replace(state, _inputs=inputs), state._iterate.precoder)


def _without_dropped(state: State) -> State:
    """The state as it is sent. Only a precoder of the caller's can have dropped branches."""
    if not state._replaced:
        return state
    return _with_precoder(state, state._iterate.precoder * (state._iterate.odds > 0).unsqueeze(-2))


def _within_power(state: State) -> State:
    if state._swept:
        return state
    precoder = state._iterate.precoder
    load = abs2(precoder).sum((-2, -1), keepdim=True)
    over = load > 1 + 8 * torch.finfo(load.dtype).eps  # more than the sweep's own rounding
    return _updated(state, {"precoder": precoder / torch.where(over, load, 1.0).sqrt()})


def _within_budget(state: State) -> State:
    """The state with an allocation that `start`'s budget covers."""
    if not state._costs:
        return update_bits(state)
    own, budget = state._budget, state._inputs.budget
    if own is None or budget is None:
        return state
    # Allocating twice is not the same as once, so a sample within its budget keeps what it has.
    again, over = (
        update_bits(_without_dropped(state), state._scores, state._plan.softness),
        own > budget,
    )

    def chosen(new: Any, old: Any) -> Any:
        return (
            None if new is None else torch.where(per_sample(over, new.ndim - over.ndim), new, old)
        )

    return dataclasses.replace(
        state,
        _iterate=Iterate._make(map(chosen, again._iterate, state._iterate)),
        _costs=(*state._costs[:-1], chosen(again._costs[-1], state._costs[-1])),
        _budget=torch.where(over, budget, own),
    )
