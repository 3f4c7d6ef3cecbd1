"""The stages that end a round, and those that end a descent."""

import math

import torch
from torch import Tensor

from cfquant.problem.combining import at_ports
from cfquant.problem.constants import C_Q
from cfquant.problem.objectives import rate_objective
from cfquant.problem.plan import BITS, FINISH, ROUNDS, Tensors, chosen
from cfquant.quantizer.distortion import allocated_eta
from cfquant.solver.descent import (
    Descent,
    at_real_power,
    is_on_grid,
    off_grid,
    run_stage,
    updated,
    with_gains,
    within_power,
    without_dropped,
)
from cfquant.support.tensors import finite_samples, only_valid, per_sample


def with_bits(
    state: Descent,
    scores: Tensor | None = None,
    softness: float = 0.0,
    budget: Tensor | None = None,
) -> Descent:
    """Allocate the bits, and note the round's cost. A fixed bit map is never soft."""
    fixed = state.inputs.bits is not None
    plan = state.plan._replace(softness=0.0 if fixed else softness)
    state = with_gains(off_grid(state)).but(plan=plan, scores=scores, budget=budget)
    found = run_stage(state, BITS, scores=scores, budget=budget)
    costs = (*state.costs, found.pop("objective"))
    state = updated(state.but(costs=costs, plan=plan.after(1)), found)
    if rate_objective(plan.objective).worst and state.inputs.antenna_scale is not None:
        return at_real_power(state)  # its balance has ended at a full power that knows no scales
    return state


def can_fuse(state: Descent) -> bool:
    """Whether one call can run the rounds. It lacks antennas' prices, and combiners for errors."""
    plain_users = state.rows.antennas == 1 or state.inputs.error_cov is None
    return plain_users and state.inputs.antenna_power is None


def with_rounds(state: Descent, rounds: int, joints: int) -> Descent:
    """After the exact rounds that follow the start, of which the first `joints` update jointly."""
    settings, ports = {"rounds": rounds, "joints": joints}, None
    if state.rows.antennas > 1:  # `inputs` then stays behind, until `recombined` is asked
        settings["user_antennas"] = state.rows.antennas
        ports = at_ports(state.given, state.rows, state.given.channel.dtype).channel
    found = run_stage(state, ROUNDS, settings, ports=ports)
    plan = state.plan.after(rounds, joints > 0)
    return updated(state.but(costs=(found.pop("objective"),), swept=True, plan=plan), found)


def ready_to_send(state: Descent) -> Descent:
    """Within the budget and the power, and without the branches that are not sent."""
    if is_on_grid(state):
        return state
    return within_power(without_dropped(_within_budget(with_gains(state)))).but(replaced=False)


def results_of(state: Descent) -> Tensors:
    """The fields of a design, for a state that is `ready_to_send`."""
    iterate, soft = state.iterate, state.plan.softness > 0
    if soft:  # whole bits follow what the branches cost, and η what they are quantized with
        state = updated(state, {"fractional_bits": iterate.fractional_bits * iterate.gate})
    points = iterate.best_precoder if is_on_grid(state) else iterate.precoder
    results = run_stage(state, FINISH, budget=state.budget, precoder=points)
    more = {"objective": torch.cat(state.costs, -1)}
    if is_on_grid(state):
        results["best_grid_scales"] = iterate.best_grid_scales
    if soft:
        eta = allocated_eta(iterate.fractional_bits, state.plan.levels)
        more.update(eta=eta.where(iterate.gate > 0, C_Q), gate=iterate.gate)
    valid = finite_samples(results["gain"], 1)
    results.update({name: only_valid(valid, state.real(x), math.nan) for name, x in more.items()})
    return results


def _within_budget(state: Descent) -> Descent:
    """The state with an allocation that `start`'s budget covers."""
    if not state.costs:
        return with_bits(state)
    own, budget = state.budget, state.inputs.budget
    if own is None or budget is None:
        return state
    # Allocating twice is not the same as once, so a sample within its budget keeps what it has.
    again, over = with_bits(without_dropped(state), state.scores, state.plan.softness), own > budget
    return state.but(
        iterate=chosen(over, again.iterate, state.iterate),
        costs=(*state.costs[:-1], again.costs[-1].where(per_sample(over, 1), state.costs[-1])),
        budget=torch.where(over, budget, own),
    )
