"""The layers and the passes, one stage of the descent at a time."""

import functools
from collections.abc import Iterable

import torch
from torch import Tensor

from cfquant.backends.operators import plans
from cfquant.backends.reference.bits import update_bits
from cfquant.backends.reference.joint import moved_prices
from cfquant.backends.reference.users import cost, mse_weights, strengths
from cfquant.networks.earlier import heads
from cfquant.networks.earlier.generations import Generation, Tweaks
from cfquant.problem.constants import LEAST_PRICE, PRICE_STEP
from cfquant.problem.normalization import Problem, normalize
from cfquant.problem.objectives import rate_objective
from cfquant.problem.options import Inputs
from cfquant.problem.plan import GAINS, PRECODER, READS, Iterate, Tensors, chosen
from cfquant.problem.rows import Rows
from cfquant.quantizer.codebooks import hull
from cfquant.quantizer.distortion import bits_of_odds
from cfquant.quantizer.lloyd_max import fixed_deviation
from cfquant.solver import descent
from cfquant.solver.descent import Descent, run_stage, updated
from cfquant.solver.finishing import with_bits
from cfquant.support.dispatch import is_unobserved, needs_gradient
from cfquant.support.fields import present
from cfquant.support.tensors import finite_samples, nonzero, only_valid, per_sample


def with_layers(
    state: Descent,
    kind: Generation,
    weights: Tensor,
    joints: int,
    sweeping: Tensor,
    softness: float,
) -> Descent:
    """After the layers, which `weights` (..., layers, tweaks and head) steer.

    The first `joints` update all APs at once, but for the samples that are `sweeping` (...).
    """
    iterate, layers = state.iterate, weights.shape[-2]
    # A bad sample must not spoil the gradient of what samples share.
    weights = only_valid(finite_samples(iterate.gain, 1), weights.to(iterate.odds.dtype), 0.0)
    steering = heads.Steering(*map(torch.zeros_like, [iterate.odds] * 2 + [iterate.gain] * 2))
    for t, own in enumerate(weights.unbind(-2)):
        state = descent.recombined(state)
        if t == 0 or state.rows.antennas > 1:
            problem = _normalized(state)
            heard = strengths(problem.channel, problem.error_cov)
            links = heads.link_feature(problem, heard)
        tweaks = Tweaks._make(own[..., : len(Tweaks._fields)].split(1, -1))
        state = _with_gains(state, problem, heard, tweaks, steering)

        sweeps = sweeping | (t >= joints)
        update = functools.partial(_update, tweaks, steering.loading, sweeps)
        if (limits := descent.antenna_shares(state)) is None:
            state = updated(state, update(state, problem)).but(swept=True)
        else:
            state = descent.with_priced_antennas(state, limits, update)

        seen = problem, state.iterate, steering, own[..., kind.tweaks :]
        is_first = kind.update == "sweep"
        steering = heads.branch_head(*seen) if is_first else heads.graph_head(*seen, links)
        if t == layers - 1 or state.inputs.budget is None:
            state = with_bits(state, steering.scores, softness)
        else:
            state = _spent(
                state, problem, steering.scores, softness, tweaks.spending[..., 0].exp2()
            )
    return updated(state, {"loading": steering.loading, "weight_boost": steering.weight})


def with_passes(state: Descent, counts: Tensor, possible: Iterable[int], breadth: int) -> Descent:
    """After each sample's own number of passes (...), which is one of the `possible` ones."""
    for stop in map(int, counts.unique() if _is_readable(counts) and counts.numel() else possible):
        done = state.plan.passed
        moved = descent.with_passes(state, stop - done, breadth, state.iterate.loading)
        kept = chosen(counts <= done, state.iterate, moved.iterate) if done else moved.iterate
        state = moved.but(iterate=kept)
    return state


def is_nowhere(flags: Tensor) -> bool:
    """Whether work for these samples can be skipped."""
    return _is_readable(flags) and not flags.any()


def _is_readable(values: Tensor) -> bool:
    """Asking a GPU would wait for it, and a tracer has no answer."""
    return values.is_cpu and is_unobserved(values)


def _normalized(state: Descent) -> Problem:
    inputs, dtype = state.inputs, state.iterate.precoder.dtype
    problem = normalize(inputs._replace(channel=inputs.channel.to(dtype)), plan=state.plan)
    valid, errors = finite_samples(state.iterate.gain, 1), problem.error_cov
    return problem._replace(
        channel=only_valid(valid, problem.channel, 0.0),
        error_cov=None if errors is None else only_valid(valid, errors.to(dtype), 0.0),
    )


def _with_gains(
    state: Descent, problem: Problem, heard: Tensor, tweaks: Tweaks, steering: heads.Steering
) -> Descent:
    """The plain MSE's problem, and then each row's own weight and its factor on β."""
    found = run_stage(state, GAINS, {"objective": "mse"})
    octaves = steering.weight + tweaks.weighting * found["rate"]
    plain = problem._replace(priority=None)
    share = mse_weights(plain, found["rate"], state.plan.objective, octaves)
    factor = (steering.gain + tweaks.gain).exp2()
    found["target"] = found["target"] * (share * factor).unsqueeze(-1)
    found["weight"] = weight = found["weight"] * share * factor.square()
    found["diagonals"] = (weight.unsqueeze(-2) @ heard.flatten(-2)).view_as(found["diagonals"])
    return updated(state, found)


def _update(
    tweaks: Tweaks, loading: Tensor, sweeps: Tensor, state: Descent, problem: Problem | None = None
) -> Tensors:
    """The precoder's, by a sweep for the samples that `sweeps` (...) marks, and else jointly."""
    if is_nowhere(sweeps):
        return _jointly(state, tweaks, loading)
    odds = state.iterate.odds * (tweaks.loading.unsqueeze(-1) + loading).exp2()
    adjusts = sweeps & ((tweaks.relaxation != 0) | (tweaks.clipping != 0))[..., 0]
    if is_nowhere(adjusts) and not needs_gradient(tweaks.clipping):
        swept = run_stage(state, PRECODER, odds=odds)
    else:
        swept = _sweep(state, problem or _normalized(state), tweaks, odds)
    if is_nowhere(~sweeps):
        return swept
    return present(chosen(sweeps, Iterate(**swept), Iterate(**_jointly(state, tweaks, loading))))


def _jointly(state: Descent, tweaks: Tweaks, loading: Tensor) -> Tensors:
    before = state.iterate
    odds, prices = (
        before.odds * tweaks.loading.exp2().unsqueeze(-1),
        before.prices * tweaks.damping.exp2(),
    )
    found = run_stage(state, PRECODER, {"joints": 1}, odds=odds, prices=prices, loading=loading)
    loads = torch.view_as_real(found["precoder"]).flatten(-3).square().sum(-1)
    prices = moved_prices(before.prices, loads, PRICE_STEP * tweaks.pricing.exp2())
    return {**found, "prices": prices.clamp(min=LEAST_PRICE)}


def _sweep(state: Descent, problem: Problem, tweaks: Tweaks, odds: Tensor) -> Tensors:
    """Each AP's block is solved alone, over-relaxed, clipped, and held to its power limit.

    Clipping inside the sweep lets later APs make up for what the fronthaul would cut off anyway.
    """
    old, inputs, one = state.iterate, state.inputs, torch.ones_like(state.inputs.power)
    aps, antennas, users = old.precoder.shape[-3:]
    sigmas = 0.7 + 0.51 * bits_of_odds(nonzero(old.odds))  # a line through the outermost outputs
    reach = sigmas * (tweaks.reach.exp2() * fixed_deviation(antennas, users)).unsqueeze(-1)
    reach = torch.stack([reach, reach], -1).flatten(-2)
    overshoot, clipping = per_sample(1 + tweaks.relaxation, 1), per_sample(tweaks.clipping, 1)

    each = {"channel": (problem.channel, -2), "precoder": (old.precoder, -3), "odds": (odds, -2)}
    each |= {"diagonals": (old.diagonals, -2), "multipliers": (old.multipliers.detach(), -1)}
    each |= {"prices": (old.prices, -1), "reach": (reach, -2)}
    if problem.error_cov is not None:
        each["error_cov"] = problem.error_cov, -3
    split = {
        name: part.movedim(axis, 0).contiguous().unsqueeze(axis).unbind()
        for name, (part, axis) in each.items()
    }
    own = Inputs(
        inputs.channel, None, one, one, known_gain=inputs.known_gain, entries=inputs.entries
    )
    shared = present(own) | {name: getattr(old, name) for name in READS[PRECODER]}
    plan = state.plan._replace(stages=PRECODER, rounds=1, softness=0.0)
    received, blocks, multipliers = old.received, [], []
    for l in range(aps):
        given = {name: parts[l] for name, parts in split.items()}
        top, before = given.pop("reach"), given["precoder"].squeeze(-3)
        found = plans.run({**shared, **given, "received": received}, plan)
        parts = _parts(before).lerp(_parts(found["precoder"].squeeze(-3)), overshoot)
        parts = parts.lerp(parts.clamp(-top, top), clipping)
        power = parts.square().sum((-2, -1), keepdim=True)
        parts = parts * power.where(power > 1 + 8 * torch.finfo(power.dtype).eps, 1.0).rsqrt()
        blocks.append(torch.view_as_complex(parts.unflatten(-1, (users, 2))))
        received = received + given["channel"].squeeze(-2) @ (blocks[-1] - before)
        multipliers.append(found["multipliers"])
    found = {"precoder": torch.stack(blocks, -3), "multipliers": torch.cat(multipliers, -1)}
    return {**found, "received": received, "prices": old.prices}


def _parts(values: Tensor) -> Tensor:
    return torch.view_as_real(values).flatten(-2)


def _spent(
    state: Descent, problem: Problem, scores: Tensor, softness: float, factor: Tensor
) -> Descent:
    """An inner layer's bits, with a factor (...) on the budget. Reserved branches are spared."""
    whole, most, antennas = state.inputs.budget, problem.most_bits, problem.channel.shape[-1]
    assert whole is not None
    assert most is not None
    # Problems that once took one call had their budget held to what can be spent.
    is_plain = state.rows == Rows() and problem.antenna_limits is None
    budget = factor * (most * antennas if is_plain else whole)
    if not softness and rate_objective(state.plan.objective).serves_all:
        reserved = antennas * (problem.users // problem.streams) * hull(state.plan.levels)[0][0]
        if is_plain and _is_readable(budget) and (budget.minimum(whole) < reserved).any():
            # No step reserves branches from one budget, and allocates another.
            own = problem._replace(most_bits=most * factor, scores=scores)
            iterate = update_bits(own, state.iterate, reservable=most)
            costs = (*state.costs, cost(own, iterate, state.plan.objective).unsqueeze(-1))
            return state.but(iterate=iterate, costs=costs)
        budget = budget.maximum(whole.clamp(max=reserved))
    return with_bits(state, scores, softness, budget)
