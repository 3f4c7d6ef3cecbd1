"""The iteration, opened: pure functions on a state that the caller holds.

    state = steps.start(channel, budget, power=power, noise=noise)
    for _ in range(15):
        state = steps.update_gains(state)
        state = steps.update_precoder(state)
        state = steps.update_bits(state)
    design = steps.finish(state)

This is `BCD(15)`, and calls of `round_precoder` before `finish` are its passes. Any
module may work between two steps, and every step is differentiable once.
"""

import dataclasses
import math
from typing import Any

import torch

from cfquant import backends
from cfquant.core import arguments
from cfquant.core.arguments import Array, PerSample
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
from cfquant.core.rows import Rows, as_rows
from cfquant.core.shaping import check_breadth
from cfquant.core.tensors import finite_samples, only_valid, per_sample
from cfquant.ops.state import (
    State,
    as_own_option,
    is_on_grid,
    off_grid,
    recombined,
    run_stage,
    started,
    updated,
    with_gains,
    with_passes,
    with_update,
    within_power,
    without_dropped,
)
from cfquant.record import Design, as_design
from cfquant.verdicts import no_worse_than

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
    antenna_power: PerSample | None = None,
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
    plan = plan._replace(floored=is_floored(objective, quantizer), grid=quantizer)
    return started(inputs, rows, plan, quantizer)


def update_gains(state: State, weights: Array | None = None) -> State:
    """Set each user's receive gain β, its weight in the objective, and its combiners if any.

    Args:
        state: the state before.
        weights: (..., K), a factor of at least 0 on each user's weight, until the next call. Only
            their ratios matter. A user at 0 loses its stream for good in the next sweep.
    """
    _check(state)
    weights = _own(state, "weights", weights)
    state = dataclasses.replace(recombined(state), _gains_due=True, _weights=weights)
    held = *present(state._inputs).values(), state._iterate.precoder, state._iterate.odds
    cut_off = not torch.is_grad_enabled() and any(part.requires_grad for part in held)
    # An update of the precoder usually follows, and one call for both reads the channel just once.
    return state if weights is None and not cut_off else with_gains(state)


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
    return with_update(state, joints=1, loading=_own(state, "loading", loading))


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
        with_gains(off_grid(state)),
        _plan=state._plan._replace(softness=0.0 if fixed else softness),
        _scores=_own(state, "scores", scores),
        _budget=_own(state, "budget", budget),
    )
    found = run_stage(state, BITS, scores=state._scores, budget=state._budget)
    return dataclasses.replace(
        state,
        _costs=(*state._costs, found.pop("objective")),
        _iterate=state._iterate._replace(**found),
    )


def round_precoder(state: State, loading: Array | None = None, breadth: int = 1) -> State:
    """One pass of shaped rounding: put the precoder on its quantizer's grid, with whole bits.

    Each coefficient is rounded so that the later ones make up for its error, which steers the
    errors to where no user hears them. A further pass keeps the streams that gain. The state holds
    the best points so far, which are never worse than plain rounding, and `finish` returns those.
    Passes work on the users' rates, so for the objective "mse" they raise the sum rate.

    Gradients take the rounding's slope to be 1 within a quantizer's range, and 0 beyond.

    Args:
        state: the state before. Its bits are those that `finish` would give, and must not be soft.
        loading: (..., L, K), log2 of a factor on each branch's ridge, held to ±20. A higher ridge
            keeps a branch's values smaller.
        breadth: how many phases each stream is rounded from, up to 64. The best one is kept.
    """
    _check(state)
    if state._plan.softness > 0:
        raise ValueError(
            "a soft state has no whole bits to round to; give its last update_bits softness=0"
        )
    breadth, loading = check_breadth(breadth), _own(state, "loading", loading)
    state = _ready_to_send(state)
    state = dataclasses.replace(state, _unrounded=state._unrounded or state)
    return with_passes(recombined(state), 1, breadth, loading)


def finish(state: State) -> Design:
    """The design for a state: whole bits, in the caller's units, and within every limit.

    If no bits were allocated yet, or last under a larger budget, they are allocated here. An AP
    that is over its power is scaled down. `objective` has one entry for each `update_bits`.
    """
    _check(state)
    state = _ready_to_send(state)
    iterate, soft = state._iterate, state._plan.softness > 0
    if soft:  # whole bits follow what the branches cost, and η what they are quantized with
        eta = torch.where(iterate.gate > 0, C_Q * 4.0**-iterate.fractional_bits, C_Q)
        state = updated(state, {"fractional_bits": iterate.fractional_bits * iterate.gate})
    points = iterate.best if is_on_grid(state) else iterate.precoder
    results = run_stage(state, FINISH, budget=state._budget, precoder=points)
    if is_on_grid(state):
        results["best_units"] = iterate.best_units
    valid = finite_samples(results["gain"], 1)
    results["objective"] = only_valid(valid, state._real(torch.cat(state._costs, -1)), math.nan)
    if soft:
        results["eta"] = only_valid(valid, state._real(eta), math.nan)
        results["gate"] = only_valid(valid, state._real(iterate.gate), math.nan)
    design = as_design(results, state._inputs, state._rows, state._quantizer)
    if state._unrounded is None or state._rows == Rows() or state._given.error_cov is not None:
        return design
    # The passes have seen only some of a bundle's subcarriers, and users behind their combiners.
    plain = finish(state._unrounded)
    return no_worse_than(plain, design, state._given, state._rows, state._plan.objective)


def _check(state: object) -> None:
    if not isinstance(state, State):
        raise TypeError(f"state must come from cfquant.steps.start, got {type(state).__name__}")


def _own(state: State, name: str, value: PerSample | None) -> torch.Tensor | None:
    return None if value is None else as_own_option(state, name, value)


def _ready_to_send(state: State) -> State:
    if is_on_grid(state):
        return state
    state = within_power(without_dropped(_within_budget(with_gains(state))))
    return dataclasses.replace(state, _replaced=False)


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
