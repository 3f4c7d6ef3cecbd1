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

from cfquant import backends
from cfquant.core import arguments
from cfquant.core.arguments import Array, PerSample
from cfquant.core.combining import combined
from cfquant.core.constants import C_Q, OBJECTIVES, QUANTIZERS
from cfquant.core.fields import present
from cfquant.core.plan import (
    BITS,
    FINISH,
    GAINS,
    START,
    Iterate,
    Plan,
    is_floored,
)
from cfquant.core.rows import as_rows
from cfquant.core.tensors import abs2, finite_samples, only_valid, per_sample
from cfquant.ops import plans
from cfquant.ops.state import (
    State,
    as_own_option,
    recombined,
    run_stage,
    updated,
    with_gains,
    with_update,
    without_dropped,
)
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
    state = dataclasses.replace(recombined(state), _gains_due=True)
    held = *present(state._inputs).values(), state._iterate.precoder, state._iterate.odds
    cut_off = not torch.is_grad_enabled() and any(part.requires_grad for part in held)
    # An update of the precoder usually follows, and one call for both reads the channel just once.
    return state if weights is None and not cut_off else with_gains(state, weights)


def update_precoder(state: State) -> State:
    """The paper's sweep: each AP in turn takes its best block within its power limit."""
    _check(state)
    return with_update(state)


def update_jointly(state: State, loading: Array | None = None) -> State:
    """In place of the sweep: all APs at once, at prices for their power that then move.

    Interference that APs cancel for one another settles in far fewer rounds. Only the most loaded
    AP ends at its limit, so end a descent with one `update_precoder`.

    Args:
        state: the state before.
        loading: (..., L, K), log2 of a factor on each branch's regularization Λ, held to ±20.
    """
    _check(state)
    return with_update(state, joints=1, loading=loading)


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
        with_gains(state),
        _plan=state._plan._replace(softness=0.0 if fixed else softness),
        _scores=None if scores is None else as_own_option(state, "scores", scores),
        _budget=None if budget is None else as_own_option(state, "budget", budget),
    )
    found = run_stage(state, BITS, scores=state._scores, budget=state._budget)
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
    state = _within_power(without_dropped(_within_budget(with_gains(state))))
    iterate, soft = state._iterate, state._plan.softness > 0
    if soft:  # whole bits follow what the branches cost, and η what they are quantized with
        eta = torch.where(iterate.gate > 0, C_Q * 4.0**-iterate.fractional_bits, C_Q)
        state = updated(state, {"fractional_bits": iterate.fractional_bits * iterate.gate})
    results = run_stage(state, FINISH, budget=state._budget)
    valid = finite_samples(results["gain"], 1)
    results["objective"] = only_valid(valid, state._real(torch.cat(state._costs, -1)), math.nan)
    if soft:
        results["eta"] = only_valid(valid, state._real(eta), math.nan)
        results["gate"] = only_valid(valid, state._real(iterate.gate), math.nan)
    return as_design(results, state._inputs, state._rows, state._quantizer)


def _check(state: object) -> None:
    if not isinstance(state, State):
        raise TypeError(f"state must come from cfquant.steps.start, got {type(state).__name__}")


def _within_power(state: State) -> State:
    if state._swept:
        return state
    precoder = state._iterate.precoder
    load = abs2(precoder).sum((-2, -1), keepdim=True)
    over = load > 1 + 8 * torch.finfo(load.dtype).eps  # more than the sweep's own rounding
    return updated(state, {"precoder": precoder / torch.where(over, load, 1.0).sqrt()})


def _within_budget(state: State) -> State:
    """The state with an allocation that `start`'s budget covers."""
    if not state._costs:
        return update_bits(state)
    own, budget = state._budget, state._inputs.budget
    if own is None or budget is None:
        return state
    # Allocating twice is not the same as once, so a sample within its budget keeps what it has.
    again, over = (
        update_bits(without_dropped(state), state._scores, state._plan.softness),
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
