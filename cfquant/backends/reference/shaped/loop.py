"""The shaped model's descent: the stages of a plan, in order."""

import torch
from torch import Tensor

from cfquant.backends.reference.shaped import precoder
from cfquant.backends.reference.shaped.known import Known, at_age, known_of
from cfquant.backends.reference.shaped.passes import round_precoder
from cfquant.backends.reference.shaped.scales import update_bits
from cfquant.backends.reference.shaped.users import cost_of, update_gains
from cfquant.problem.normalization import Problem
from cfquant.problem.objectives import rate_objective
from cfquant.problem.plan import BITS, FINISH, GAINS, PRECODER, ROUND, START, Plan, Tensors
from cfquant.problem.shaped_iterate import Gaussian, outputs_of
from cfquant.problem.sinr import Reception
from cfquant.quantizer.shaped_tuning import tuning_of
from cfquant.support.fields import present


def run(
    problem: Problem,
    iterate: Gaussian,
    plan: Plan,
    loading: Tensor | None = None,
    known: Known | None = None,
) -> Tensors:
    """Run a plan. Autograd gives the exact derivatives of all stages but the passes."""
    tuning, costs = tuning_of(plan, problem.channel.shape[-1]), []
    fixed, serves_all = plan.grid == "fixed", not rate_objective(plan.objective).linear
    if plan.stages != ROUND:
        known = known_of(problem) if known is None else known
        if plan.stages & START:
            iterate = precoder.start(problem, known, tuning, fixed)
        for t in range(plan.rounds):
            now = at_age(tuning, plan.done + t)
            if plan.stages & GAINS:
                iterate = update_gains(problem, known, iterate, plan.objective, now)
            if plan.stages & PRECODER:
                iterate = precoder.update_precoder(problem, known, iterate, now)
            if plan.stages & BITS:
                iterate = update_bits(
                    problem, known, iterate, now, fixed=fixed, serves_all=serves_all
                )
                heard = Reception(iterate.signal, iterate.disturbance)
                costs.append(cost_of(problem, heard, plan.objective).unsqueeze(-1))
        if plan.stages & FINISH:
            now = at_age(tuning, plan.done + plan.rounds)
            iterate = update_gains(problem, known, iterate, plan.objective, now)
            iterate = precoder.solved(problem, known, iterate, now).iterate
    for passed in range(plan.passed, plan.passed + plan.passes):
        iterate = round_precoder(problem, iterate, plan._replace(passed=passed), tuning, loading)
    found = present(iterate)
    if costs:
        found["objective"] = costs[0] if len(costs) == 1 else torch.cat(costs, -1)
    return {name: found[name] for name in outputs_of(plan)}
