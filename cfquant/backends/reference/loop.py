"""The block coordinate descent: the stages of a plan, in order."""

import functools
import math

import torch
from torch import Tensor

from cfquant.backends.reference.balance import balance
from cfquant.backends.reference.bits import update_bits
from cfquant.backends.reference.heads import apply_head
from cfquant.backends.reference.joint import update_jointly
from cfquant.backends.reference.learned import Tweaks
from cfquant.backends.reference.recompute import recomputed
from cfquant.backends.reference.rounding import round_bits
from cfquant.backends.reference.start import start
from cfquant.backends.reference.sweep import update_precoder
from cfquant.backends.reference.users import cost, update_gains
from cfquant.core.fields import present
from cfquant.core.machine import exact_products
from cfquant.core.normalization import Problem, normalize, restore
from cfquant.core.options import OPTIONS, Inputs, sound_samples
from cfquant.core.plan import (
    BITS,
    FINISH,
    GAINS,
    ITERATE,
    PRECODER,
    START,
    Iterate,
    Plan,
    Results,
    Tensors,
    outputs_of,
)
from cfquant.core.tensors import finite_samples, only_valid
from cfquant.quantizer.distortion import eta_of_odds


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
    costs = []
    for t in range(plan.rounds):
        parts = {name: part for name, part in present(problem).items() if isinstance(part, Tensor)}
        parts |= present(iterate._replace(target=None) if plan.stages & GAINS else iterate)
        step = functools.partial(_round, problem, plan, t)
        checkpoint = plan.rounds > 1 and iterate.precoder.requires_grad
        after = recomputed(step, parts) if checkpoint else step(parts)
        costs.append(after.pop("objective"))
        iterate = Iterate(**after)
    objective = (
        torch.stack(costs, -1) if costs else iterate.odds.new_zeros((*problem.valid.shape, 0))
    )

    if plan.stages & FINISH:
        return finish(problem, iterate, objective)._asdict()
    found = present(iterate) | {"objective": objective}
    valid = problem.valid & finite_samples(objective, 1)
    return {name: only_valid(valid, found[name], math.nan) for name in outputs_of(plan.stages)}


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
    bits = problem.bits
    if problem.most_bits is not None:
        fractional = iterate.fractional_bits.detach()
        bits = round_bits(fractional, problem.most_bits, problem.most_ap_bits)
    eta = eta_of_odds(iterate.odds)
    return restore(problem, Results(iterate.precoder, iterate.gain, eta, bits, objective))


def _round(problem: Problem, plan: Plan, t: int, parts: Tensors) -> Tensors:
    """Round t, on `parts` in place of the problem's tensors. Returns the iterate and its cost."""
    problem = Problem._make(map(parts.get, Problem._fields, problem))
    iterate = Iterate._make(map(parts.get, ITERATE))
    tweaks = Tweaks.of(problem, t)
    if tweaks is not None and problem.most_bits is not None and t < plan.rounds - 1:
        problem = problem._replace(most_bits=problem.most_bits * tweaks.spending[..., 0].exp2())

    objective = torch.zeros_like(iterate.odds[..., 0, 0])
    if plan.stages & GAINS:
        iterate = update_gains(problem, iterate, plan.objective, tweaks)
    if plan.stages & PRECODER:
        iterate = (update_jointly if t < plan.joints else update_precoder)(problem, iterate, tweaks)
    if plan.stages & BITS:
        if tweaks is not None:
            scores, iterate = apply_head(problem, iterate, tweaks)
            problem = problem._replace(scores=scores)
        iterate = update_bits(problem, iterate, plan.softness)
        if plan.objective == "max-min":
            iterate = balance(problem, iterate)
        objective = cost(problem, iterate, plan.objective)
    return present(iterate) | {"objective": objective}
