"""A pass of the shaped model: round on its own systems and prices, and choose among the results.

Nothing here has a gradient.
"""

import math

import torch
from torch import Tensor

from cfquant.backends.reference.shaped.arithmetic import in_precision, padded
from cfquant.backends.reference.shaped.beam import Candidates, Streams, search
from cfquant.backends.reference.shaped.bit_map import whole_bits
from cfquant.backends.reference.shaped.known import own_rows, served_rows
from cfquant.backends.reference.shaped.precoder import multipliers
from cfquant.backends.reference.shaped.scales import is_best, nats_a_bit
from cfquant.backends.reference.shaped.systems import interference_matrices
from cfquant.backends.reference.shaped.users import cost_of, imbalance, receive
from cfquant.backends.reference.users import user_rates, weighted_errors
from cfquant.problem.antenna_limits import demand, within_limits
from cfquant.problem.constants import MOST_LOADING
from cfquant.problem.normalization import Problem
from cfquant.problem.objectives import rate_objective
from cfquant.problem.plan import Plan
from cfquant.problem.shaped_iterate import Gaussian
from cfquant.quantizer import shaped_tuning as constants
from cfquant.quantizer.shaped_tuning import Tuning
from cfquant.support.tensors import abs2, per_sample


def round_precoder(
    problem: Problem, iterate: Gaussian, plan: Plan, tuning: Tuning, loading: Tensor | None
) -> Gaussian:
    """Pass number `plan.passed`. The first also plans the bits."""
    antennas = problem.channel.shape[-1]
    weight, strength = iterate.share / iterate.disturbance, padded(abs2(iterate.signal))
    # A rate hardly depends on an error in its own signal, so that is pulled toward a far target.
    stiffness = (tuning.stiffness * strength / iterate.disturbance).clamp(
        1e-9, constants.MOST_STIFFNESS
    )
    own_weight = iterate.share * stiffness / strength
    exact, weights = in_precision(problem, torch.complex128), (weight.double(), own_weight.double())
    matrices = interference_matrices(exact, *weights)
    pull = (own_weight * iterate.signal * (1 + 1 / stiffness)).unsqueeze(-2) * own_rows(problem)
    pull = pull.to(matrices.dtype) @ exact.channel.flatten(-2).conj()

    power = abs2(iterate.mean).sum(-2)
    snr = power / padded(iterate.spread)
    loudness = matrices.diagonal(dim1=-2, dim2=-1).real.to(power.dtype)
    loudness = loudness.unflatten(-1, (-1, antennas)).sum(-1).mT
    lateness = tuning.loudness_order * padded(loudness).log() + padded(snr).log()
    prior = iterate.nat_price.unsqueeze(-2) / iterate.scale
    if problem.bits is not None:  # the scales know only each stream's total of them
        lateness = lateness - constants.GIVEN_BITS_ORDER * problem.bits
        prior = prior * tuning.given_bits_ridge
    ridge = multipliers(problem, iterate, weight).unsqueeze(-1) + prior.unsqueeze(-2)
    ridge = ridge.expand_as(iterate.mean)
    if iterate.planned_bits is None:
        planned, widest = _plan(problem, iterate, plan, tuning, matrices, ridge, lateness)
        iterate = iterate._replace(planned_bits=planned, widest_bits=widest)

    bits = iterate.planned_bits
    if loading is not None:
        ridge = ridge * loading.clamp(-MOST_LOADING, MOST_LOADING).exp2().unsqueeze(-2)
    order, factor = _factorized(matrices, ridge, bits > 0, lateness)
    pull = pull.unflatten(-1, (-1, antennas)) * (bits > 0).mT.unsqueeze(-1)
    pull = pull.take_along_dim(order.unsqueeze(-1), -2)
    aims = torch.linalg.solve_triangular(factor, pull.flatten(-2).unsqueeze(-1), upper=False)
    roots, places = factor.diagonal(dim1=-2, dim2=-1).real, order.argsort(-1)

    unrounded = torch.linalg.solve_triangular(factor.mH, aims, upper=True)[..., 0]
    unrounded = unrounded.unflatten(-1, (-1, antennas)).take_along_dim(places.unsqueeze(-1), -2)
    level = _level(problem, iterate, tuning, unrounded.movedim(-3, -1).to(iterate.mean.dtype))
    streams = Streams(
        factor.mH / roots.unsqueeze(-1),
        roots.square(),
        aims[..., 0] / roots * per_sample(level, 2),
        bits=bits.mT.gather(-1, order),
        widest=iterate.widest_bits.mT.gather(-1, order),
        narrowest=(bits if problem.bits is not None else (bits - 1).clamp(min=0)).mT.gather(
            -1, order
        ),
        spare=_spare(problem, bits),
        bit_price=iterate.nat_price * nats_a_bit(problem),
    )
    points, *rest = search(in_precision(streams, iterate.mean.dtype), plan, tuning.unit)
    found = Candidates(
        points.take_along_dim(places[..., None, :, None], -2),
        *(part.take_along_dim(places.unsqueeze(-2), -1) for part in rest),
    )
    chosen = _chosen(problem, iterate, _with_best_so_far(found, iterate), plan.objective)
    # The overloads of its choices were a matter of luck, but for those that none could avoid.
    load = demand(abs2(chosen.points).sum(-1), problem.antenna_limits, problem.antenna_scale)
    price = iterate.power_price * load.clamp(min=1) ** constants.CARRIED_LOAD
    return chosen._replace(power_price=price.clamp(max=constants.MOST_POWER_PRICE))


def _plan(
    problem: Problem,
    iterate: Gaussian,
    plan: Plan,
    tuning: Tuning,
    matrices: Tensor,
    ridge: Tensor,
    lateness: Tensor,
) -> tuple[Tensor, Tensor]:
    """The planned and the widest bits."""
    if problem.bits is not None:
        return problem.bits, problem.bits
    antennas, power = problem.channel.shape[-1], abs2(iterate.mean).sum(-2)
    snr = power / padded(iterate.spread)
    kept = is_best(snr)
    if rate_objective(plan.objective).linear:
        share = iterate.share.unflatten(-1, (-1, problem.users)).sum(-2, True)
        kept = kept & (share > constants.LEAST_KEPT_SHARE)
    sent = (snr > tuning.least_snr) | kept
    order, factor = _factorized(matrices, ridge, sent, lateness)
    roots = factor.diagonal(dim1=-2, dim2=-1).real.log2().unflatten(-1, (-1, antennas)).mean(-1)
    scale = 1 / (problem.users * antennas) if plan.grid == "fixed" else iterate.scale
    depth = roots.to(power.dtype).gather(-1, order.argsort(-1)).mT
    depth = depth + (scale / iterate.nat_price.unsqueeze(-2)).log2() / 2
    wanted = tuning.bits_by_pivot * depth + tuning.bits_by_snr * (1 + snr).log2()
    wanted = wanted + tuning.bits_by_power * padded(power).log2()
    return whole_bits(problem, wanted.where(sent, -torch.inf), kept)


def _factorized(
    matrices: Tensor, ridge: Tensor, sent: Tensor, lateness: Tensor
) -> tuple[Tensor, Tensor]:
    """Each stream's order (..., K, L) of the APs, and its A's Cholesky factor in that order.

    The first are rounded last. Those that send nothing come at the end, and are coupled to none.
    """
    antennas = ridge.shape[-2]
    order = lateness.where(sent, torch.inf).mT.argsort(dim=-1, stable=True)
    members = per_sample(order * antennas, 1) + torch.arange(antennas, device=order.device)
    members = members.flatten(-2)
    live = sent.mT.gather(-1, order).repeat_interleave(antennas, -1)
    matrices = matrices.take_along_dim(members[..., None], -2)
    matrices = matrices.take_along_dim(members[..., None, :], -1)
    matrices = matrices * (live.unsqueeze(-1) & live.unsqueeze(-2))
    diagonal = matrices.diagonal(dim1=-2, dim2=-1)
    diagonal *= 1 + members.shape[-1] * torch.finfo(torch.float64).eps
    diagonal += ridge.flatten(-3, -2).mT.gather(-1, members)
    return order, torch.linalg.cholesky_ex(matrices).L


def _level(problem: Problem, iterate: Gaussian, tuning: Tuning, unrounded: Tensor) -> Tensor:
    """The factor (...) on all streams that keeps the loads within their limits, and the nulls."""
    rows, antennas = problem.channel.shape[-3], problem.channel.shape[-1]
    rate = (abs2(iterate.signal) / iterate.disturbance).log1p().sum(-1) / math.log(2)
    rate = per_sample(rate / (rows if problem.counted is None else problem.counted.sum(-1)), 2)
    powers = abs2(unrounded)
    noise = (iterate.spread * (iterate.planned_bits > 0) / antennas).unsqueeze(-2)
    deviation = (powers * noise).sum((-2, -1)).sqrt().unsqueeze(-1) / antennas
    load = (powers + constants.FORESEEN_SPREAD * noise).sum(-1)
    load = load + constants.LOAD_MARGIN * rate * deviation
    load = demand(load, problem.antenna_limits, problem.antenna_scale)
    aim = constants.LOAD_AIM + tuning.leeway * (-rate / 2).exp2()
    top = load.amax((-2, -1), True)
    # Where the grids follow the values, power that unsent streams have left is put to use.
    least = (top / constants.LOAD_AIM).clamp(1e-6, 1) if tuning.common_step else 1.0
    return (top / aim).clamp(min=least).rsqrt()[..., 0, 0]


def _spare(problem: Problem, bits: Tensor) -> Tensor:
    """What the plan leaves of the budget, shared evenly among the streams."""
    streams = torch.arange(problem.users, device=bits.device)
    if problem.most_bits is None:
        return torch.zeros_like(bits[..., 0, :])
    left = problem.most_bits.long() - bits.sum((-2, -1))
    return (left.unsqueeze(-1) + streams) // problem.users


def _with_best_so_far(found: Candidates, iterate: Gaussian) -> Candidates:
    if iterate.points is None:
        return found
    return Candidates(
        torch.cat([iterate.points.movedim(-1, -3).unsqueeze(-3), found.points], -3),
        torch.cat([iterate.sent_bits.mT.unsqueeze(-2), found.bits], -2),
        torch.cat([iterate.units.mT.unsqueeze(-2), found.units], -2),
    )


def _chosen(problem: Problem, iterate: Gaussian, found: Candidates, objective: str) -> Gaussian:
    """Each stream takes its best candidate at the prices, which then rise where a load is over."""
    powers, limits = abs2(found.points), (problem.antenna_limits, problem.antenna_scale)
    balances, broken = rate_objective(objective).worst, ~(found.units[..., 0] > 0)
    heard = found.points.flatten(-2).flatten(-3, -2) @ problem.channel.flatten(-2).mT
    heard = abs2(heard).unflatten(-2, (problem.users, -1))
    for choice in range(constants.CHOICES):
        if balances or not choice:  # otherwise only the prices move
            weight = iterate.share / iterate.disturbance
            worth = _worth(problem, iterate, found.points, heard, weight).masked_fill(
                broken, -torch.inf
            )
        spent = powers * multipliers(problem, iterate, weight)[..., None, None, :, :]
        best = per_sample((worth - spent.sum((-2, -1))).argmax(-1), 2)
        points = found.points.take_along_dim(best[..., None], -3)[..., 0, :, :].movedim(-3, -1)
        bits, units = (part.take_along_dim(best, -2)[..., 0, :].mT for part in found[1:])

        cost = cost_of(problem, receive(problem, within_limits(points, *limits)), objective)
        new = {"points": points, "sent_bits": bits, "units": units, "cost": cost}
        if iterate.cost is not None:
            better = cost < iterate.cost.sub(iterate.cost.abs(), alpha=1e-12)
            new = {
                name: part.where(
                    per_sample(better, part.ndim - better.ndim), getattr(iterate, name)
                )
                for name, part in new.items()
            }
        over = demand(abs2(points).sum(-1), *limits) - 1
        rise = (
            constants.OVERLOAD_STEP * (over + constants.OVERLOAD_OFFSET).clamp(max=1) * (over > 0)
        )
        price = iterate.power_price + rise * (1 + iterate.power_price)
        iterate = iterate._replace(power_price=price.clamp(max=constants.MOST_POWER_PRICE), **new)
        if balances:
            rate = user_rates(problem, receive(problem, points).rate()) * math.log(2)
            lag = imbalance(rate, served_rows(problem), constants.MOST_PASS_IMBALANCE)
            lag = lag**constants.PASS_BALANCE_STEP
            iterate = iterate._replace(
                share=iterate.share * lag, signal=iterate.signal * lag.sqrt()
            )
    return iterate


def _worth(
    problem: Problem, iterate: Gaussian, points: Tensor, heard: Tensor, weight: Tensor
) -> Tensor:
    """What each candidate (..., K, B) gains its own rows, less what it costs the others."""
    own, rows = own_rows(problem).unsqueeze(-2), (..., None, None, slice(None))
    slope = iterate.share * (1 + iterate.disturbance / padded(abs2(iterate.signal)))
    gain = slope[rows] * (heard / iterate.disturbance[rows]).log1p()
    worth = gain.where(own, -weight[rows] * heard).sum(-1)
    # Two candidates may differ only by a turn of 90°, and rounding errors must not choose.
    ties = torch.arange(heard.shape[-2], device=heard.device, dtype=heard.dtype)
    worth = worth.addcmul(ties, (iterate.share[rows] * own).sum(-1), value=-constants.TIE_COST)
    if (errors := weighted_errors(problem, weight)) is None:
        return worth
    blocks = points.transpose(-3, -2)
    return worth - ((blocks @ errors.mT) * blocks.conj()).real.sum((-3, -1))
