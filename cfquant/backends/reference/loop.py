"""The block coordinate descent: the stages of a plan, in order."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from cfquant.backends.reference.balance import balance
from cfquant.backends.reference.bits import update_bits
from cfquant.backends.reference.joint import update_jointly
from cfquant.backends.reference.passes import round_precoder
from cfquant.backends.reference.recompute import recomputed
from cfquant.backends.reference.start import start
from cfquant.backends.reference.sweep import update_precoder
from cfquant.backends.reference.users import cost, receive, row_priority, update_gains
from cfquant.backends.reference.whole_bits import whole_bits_of
from cfquant.problem.combining import behind, mmse
from cfquant.problem.constants import (
    CALM_PRICE_STEP,
    FIRST_BALANCES,
    HASTE,
    HASTE_DECAY,
    HASTY_SWEEPS,
    LEAST_BALANCED_PRICE,
    LEAST_PRICE,
    PRICE_STEP,
    QUIET,
)
from cfquant.problem.normalization import Problem, normalize, restore
from cfquant.problem.objectives import rate_objective
from cfquant.problem.options import OPTIONS, Inputs, sound_samples
from cfquant.problem.plan import (
    BITS,
    FINISH,
    GAINS,
    ITERATE,
    PRECODER,
    ROUND,
    START,
    Iterate,
    Plan,
    Results,
    Tensors,
    chosen,
    outputs_of,
)
from cfquant.problem.rows import Rows
from cfquant.problem.sinr import radiate
from cfquant.quantizer.distortion import eta_of_odds
from cfquant.support.fields import present
from cfquant.support.machine import exact_products
from cfquant.support.tensors import finite_samples, only_valid, per_sample


@exact_products()
def run(given: Tensors, plan: Plan) -> Tensors:
    """Run a plan. Autograd through this function gives its exact first derivatives."""
    held = {name: given[name] for name in ITERATE if name in given}
    inputs = Inputs._make(map(given.get, OPTIONS))
    sound = sound_samples(ITERATE, held) if held else True
    problem = normalize(inputs, sound, plan)
    iterate = Iterate(**{name: only_valid(problem.valid, part, 0) for name, part in held.items()})

    if plan.stages & START:
        iterate = start(problem)
        if rate_objective(plan.objective).worst:
            iterate = _balanced_start(problem, iterate)
    costs = []
    for t in range(plan.rounds):
        iterate = iterate._replace(target=None) if plan.stages & GAINS else iterate
        after = _apply(functools.partial(_round, plan, t), problem, iterate, plan.rounds > 1)
        costs.append(after.pop("objective"))
        iterate = Iterate(**after)
    for t in range(plan.passes):
        step = functools.partial(_pass, plan._replace(passed=plan.passed + t))
        iterate = Iterate(**_apply(step, problem, iterate, plan.passes > 1))
    objective = (
        torch.stack(costs, -1) if costs else iterate.odds.new_zeros((*problem.valid.shape, 0))
    )

    found, valid = present(iterate), problem.valid & finite_samples(objective, 1)
    found = {name: found[name] for name in outputs_of(plan.stages) if name in found}
    if plan.stages & ROUND:
        valid = valid & iterate.best_cost.isfinite()
        iterate = iterate._replace(precoder=iterate.best_precoder)
    found = {name: only_valid(valid, part, math.nan) for name, part in found.items()}
    found["objective"] = only_valid(valid, objective, math.nan)
    if plan.stages & FINISH:
        found |= finish(problem._replace(valid=valid), iterate, objective)._asdict()
    return {name: found[name] for name in outputs_of(plan.stages)}


@exact_products()
def gradients(given: Tensors, seeds: Tensors, wanted: list[str], plan: Plan) -> Tensors:
    """The gradients of the `wanted` tensors, from those of some outputs."""

    def seeded(changed: Tensors) -> Tensors:
        outputs = run(given | changed, plan)
        return {name: outputs[name] for name in seeds}

    pull = torch.func.vjp(seeded, {name: given[name] for name in wanted})[1]
    # Autograd may return views of one another, which an operator must not.
    return {name: part.clone() for name, part in pull(seeds)[0].items()}


def finish(problem: Problem, iterate: Iterate, objective: Tensor) -> Results:
    """Whole bits, and the caller's units."""
    bits, eta = whole_bits_of(problem, iterate), eta_of_odds(iterate.odds)
    return restore(problem, Results(iterate.precoder, iterate.gain, eta, bits, objective))


def _apply(
    step: Callable[[Problem, Iterate], Tensors], problem: Problem, iterate: Iterate, again: bool
) -> Tensors:
    """One of a loop's steps, which the backward pass may work out `again` to save memory."""

    def on_tensors(parts: Tensors) -> Tensors:
        changed = Problem._make(map(parts.get, Problem._fields, problem))
        return step(changed, Iterate._make(map(parts.get, ITERATE)))

    if not (again and iterate.precoder.requires_grad):
        return step(problem, iterate)
    parts = {name: part for name, part in present(problem).items() if isinstance(part, Tensor)}
    return recomputed(on_tensors, parts | present(iterate))


def _pass(plan: Plan, problem: Problem, iterate: Iterate) -> Tensors:
    held = {name: getattr(iterate, name) for name in ("grid_scales", "pass_prices")}
    iterate = iterate._replace(**{name: x if x is None else x.detach() for name, x in held.items()})
    return present(round_precoder(problem._replace(in_phase=False), iterate, plan))


def _round(plan: Plan, t: int, problem: Problem, iterate: Iterate) -> Tensors:
    """Round t. Returns the iterate and its cost."""
    goal = rate_objective(plan.objective)
    if problem.ports is not None:
        problem, iterate = _recombined(problem, problem.ports, iterate, plan)
    objective = torch.zeros_like(iterate.odds[..., 0, 0])
    if plan.stages & GAINS:
        hasty = goal.worst and not plan.joints and plan.done + t < HASTY_SWEEPS
        haste = HASTE * HASTE_DECAY ** (plan.done + t) if hasty else 0.0
        iterate = update_gains(problem, iterate, plan.objective, haste)
    if plan.stages & PRECODER and t < plan.joints:
        step = PRICE_STEP if t < plan.bold_rounds() else CALM_PRICE_STEP
        least = LEAST_BALANCED_PRICE if goal.worst else LEAST_PRICE
        iterate = update_jointly(problem, iterate, step, least)
    elif plan.stages & PRECODER:
        iterate = update_precoder(problem, iterate)
    if plan.stages & BITS:
        weighing = goal if plan.weighs_worth(problem.scores is not None) else None
        reservable = problem.most_bits if goal.serves_all else None
        iterate = update_bits(problem, iterate, plan.softness, reservable, weighing)
        if goal.worst:
            iterate = balance(problem, iterate)
        objective = cost(problem, iterate, plan.objective)
    return present(iterate) | {"objective": objective}


def _balanced_start(problem: Problem, iterate: Iterate) -> Iterate:
    quiet = (receive(problem, iterate).disturbance < QUIET) & (row_priority(problem) > 0)
    balanced = iterate
    for _ in range(FIRST_BALANCES):
        balanced = balance(problem, balanced)
    return chosen(quiet.any(-1), balanced, iterate)


def _recombined(
    problem: Problem, ports: Tensor, iterate: Iterate, plan: Plan
) -> tuple[Problem, Iterate]:
    """Both, behind the MMSE combiners for the iterate."""
    rows = Rows(antennas=plan.user_antennas, streams=plan.streams)
    channel = behind(mmse(ports.to(torch.complex128), None, rows, iterate), ports)
    channel = channel if problem.counted is None else channel * per_sample(problem.counted, 2)
    received = radiate(channel, iterate.precoder)
    return problem._replace(channel=channel), iterate._replace(received=received)
