"""A pass of the shaped model: round on its own systems and prices, and choose among the results.

Nothing here has a gradient.
"""

import math

import torch
from torch import Tensor

from cfquant.backends.reference.shaped.arithmetic import in_precision, linear, padded
from cfquant.backends.reference.shaped.beam import Candidates, Streams, search
from cfquant.backends.reference.shaped.bit_map import whole_bits
from cfquant.backends.reference.shaped.known import if_allowed, own_rows, served_rows
from cfquant.backends.reference.shaped.precoder import multipliers
from cfquant.backends.reference.shaped.scales import is_best, nats_a_bit
from cfquant.backends.reference.shaped.systems import interference_matrices
from cfquant.backends.reference.shaped.users import cost_of, imbalance, receive
from cfquant.backends.reference.users import row_priority, user_rates, weighted_errors
from cfquant.backends.reference.whole_bits import rank_of
from cfquant.problem.antenna_limits import demand, within_limits
from cfquant.problem.constants import MOST_LOADING
from cfquant.problem.normalization import Problem
from cfquant.problem.objectives import rate_objective
from cfquant.problem.plan import Plan
from cfquant.problem.shaped_iterate import Gaussian
from cfquant.problem.shaping import GRIDS
from cfquant.quantizer import shaped_tuning as constants
from cfquant.quantizer.shaped_tuning import Tuning
from cfquant.support.tensors import abs2, per_sample


def round_precoder(
    problem: Problem, iterate: Gaussian, plan: Plan, tuning: Tuning, loading: Tensor | None
) -> Gaussian:
    """Pass number `plan.passed`. The first also plans the bits."""
    antennas, gains = problem.channel.shape[-1], abs2(problem.channel).sum(-1).mT
    if iterate.planned_bits is None and problem.bits is None:
        iterate = _given_up(problem, iterate, plan, gains)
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
    # What the other users would hear if the nulls were lost, over their disturbance.
    spill = loudness - _by_stream(problem, gains * own_weight.unsqueeze(-2))
    spill = (power * spill).sum((-2, -1), True).relu()
    ease = linear(spill, 1 / (problem.users * antennas), 1).reciprocal()
    scale, needed = iterate.scale, power
    if plan.grid == "fixed":  # a weak branch that the nulls need is sent on the whole grid
        sure = snr / (snr + tuning.sure_snr)
        scale = scale.add(sure, alpha=tuning.sure_scale / (problem.users * antennas))
        needed = power.add(sure, alpha=1 / problem.users)
    prior = iterate.nat_price.unsqueeze(-2) / scale
    if problem.bits is not None:  # the scales know only each stream's total of them
        lateness = lateness - constants.GIVEN_BITS_ORDER * problem.bits
        prior = prior * tuning.given_bits_ridge
    ridge = multipliers(problem, iterate, weight).unsqueeze(-1) + prior.unsqueeze(-2)
    ridge = ridge.expand_as(iterate.mean)
    if iterate.planned_bits is None:
        planned = widest = problem.bits
        if planned is None:
            kept = is_best(snr * _by_stream(problem, gains)) & _is_kept(problem, iterate, plan)
            least_snr = linear(ease, -constants.EASY_SNR_CUT * tuning.least_snr, tuning.least_snr)
            sent = kept | (snr > least_snr)
            order, factor = _factorized(matrices, ridge, sent, lateness)
            roots = factor.diagonal(dim1=-2, dim2=-1).real.log2().unflatten(-1, (-1, antennas))
            depth = roots.mean(-1).to(power.dtype).gather(-1, order.argsort(-1)).mT
            wanted = _wanted_bits(iterate, plan, tuning, depth, needed, snr)
            planned, widest = whole_bits(problem, wanted.where(sent, -torch.inf), kept)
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
    unrounded = unrounded.movedim(-3, -1).to(iterate.mean.dtype)
    level = _level(problem, iterate, tuning, unrounded, ease)
    streams = Streams(
        factor.mH / roots.unsqueeze(-1),
        roots.square(),
        aims[..., 0] / roots * level,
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
    carry = linear(ease, -constants.CARRIED_LOAD, constants.CARRIED_LOAD)
    price = iterate.power_price * load.clamp(min=1) ** carry
    chosen = chosen._replace(power_price=price.clamp(max=constants.MOST_POWER_PRICE))
    return chosen if plan.grid == "fixed" else _filled_up(problem, chosen, plan, load)


def _by_stream(problem: Problem, values: Tensor) -> Tensor:
    """The sums (..., K) of values (..., R) over each stream's rows."""
    return values if problem.counted is None else values.unflatten(-1, (-1, problem.users)).sum(-2)


def _is_kept(problem: Problem, iterate: Gaussian, plan: Plan) -> Tensor:
    """Which streams (..., 1, K) send at least their best branch."""
    is_sum = rate_objective(plan.objective).linear
    least = constants.LEAST_KEPT_SHARE if is_sum else constants.LEAST_SERVED_SHARE
    return _by_stream(problem, iterate.share).unsqueeze(-2) > least


def _given_up(problem: Problem, iterate: Gaussian, plan: Plan, gains: Tensor) -> Gaussian:
    """With no share, and so no nulls, for the weakest streams if the budget has no bit for them.

    The others take over their shares and are rid of their interference, so they weigh more.
    """
    assert problem.most_bits is not None
    gains = gains if problem.priority is None else gains * row_priority(problem).unsqueeze(-2)
    worth = if_allowed(problem, _by_stream(problem, gains)).amax(-2, True)
    late = rank_of(worth * _is_kept(problem, iterate, plan)) + 1 > per_sample(problem.most_bits, 2)
    share = iterate.share.unflatten(-1, (-1, problem.users)).masked_fill(late, 0).flatten(-2)
    growth = (
        problem.users / share.sum(-1, True).clamp(min=constants.LEAST_LEFT)
    ) ** constants.INHERITANCE
    return iterate._replace(share=(share * growth).clamp(min=constants.LEAST_SHARE))


def _wanted_bits(
    iterate: Gaussian, plan: Plan, tuning: Tuning, depth: Tensor, power: Tensor, snr: Tensor
) -> Tensor:
    """Up to a constant (..., L, K), from the `depth`, ½·log2 of a branch's pivots."""
    antennas, users = iterate.mean.shape[-2:]
    scale = 1 / (users * antennas) if plan.grid == "fixed" else iterate.scale
    depth = depth.add((scale / iterate.nat_price.unsqueeze(-2)).log2(), alpha=0.5)
    wanted = (tuning.bits_by_pivot * depth).add((1 + snr).log2(), alpha=tuning.bits_by_snr)
    return wanted.add(padded(power).log2(), alpha=tuning.bits_by_power)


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


def _level(
    problem: Problem, iterate: Gaussian, tuning: Tuning, unrounded: Tensor, ease: Tensor
) -> Tensor:
    """The factor (..., 1, 1) on all streams that suits the limits, and keeps the nulls."""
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
    least = (top / constants.LOAD_AIM).clamp(1e-6, 1)  # power that is left is put to use
    least = least ** (tuning.refill + ease).clamp(max=1) if tuning.refill < 1 else least
    return (linear(ease, tuning.easy_boost, 1) / (top / aim).clamp(min=least)).sqrt()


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
    trials = []
    for choice in range(constants.CHOICES):
        if balances or not choice:  # otherwise only the prices move
            weight = iterate.share / iterate.disturbance
            worth = _worth(problem, iterate, found.points, heard, weight).masked_fill(
                broken, -torch.inf
            )
        spent = powers * multipliers(problem, iterate, weight)[..., None, None, :, :]
        best = per_sample((worth - spent.sum((-2, -1))).argmax(-1), 2)
        points = found.points.take_along_dim(best[..., None], -3)[..., 0, :, :].movedim(-3, -1)
        trials.append((points, best))
        if not balances and choice == constants.CHOICES - 1:
            break
        over = demand(abs2(points).sum(-1), *limits) - 1
        rise = (
            constants.OVERLOAD_STEP * (over + constants.OVERLOAD_OFFSET).clamp(max=1) * (over > 0)
        )
        price = iterate.power_price + rise * (1 + iterate.power_price)
        iterate = iterate._replace(power_price=price.clamp(max=constants.MOST_POWER_PRICE))
        if balances:
            rate = user_rates(problem, receive(problem, points).rate()) * math.log(2)
            lag = imbalance(rate, served_rows(problem), constants.MOST_PASS_IMBALANCE)
            lag = lag**constants.PASS_BALANCE_STEP
            iterate = iterate._replace(
                share=iterate.share * lag, signal=iterate.signal * lag.sqrt()
            )
    points, best = (torch.stack(parts) for parts in zip(*trials, strict=True))
    cost, place = _radiated_cost(problem, points, objective).min(0, keepdim=True)
    points, best = (
        x.take_along_dim(per_sample(place, x.ndim - place.ndim), 0)[0] for x in (points, best)
    )
    bits, units = (part.take_along_dim(best, -2)[..., 0, :].mT for part in found[1:])
    return _if_better(iterate, cost[0], points=points, sent_bits=bits, units=units)


def _filled_up(problem: Problem, iterate: Gaussian, plan: Plan, load: Tensor) -> Gaussian:
    """With each AP's scales raised by whole rungs to its full power, if that radiates better."""
    grid, sent = GRIDS[plan.grid], iterate.sent_bits > 0
    highest = iterate.units.where(sent, plan.finest).amax(-1, True).log2()
    most = linear(highest, -1 / grid.ladder, grid.rungs + math.log2(plan.finest) / grid.ladder)
    rungs = (padded(load.amax(-1, True)).log2() / (-2 * grid.ladder)).ceil()
    factors = (2**grid.ladder) ** rungs.minimum(most.round()).relu()
    points, units = iterate.points * factors.unsqueeze(-1), iterate.units * factors.where(sent, 1.0)
    cost = _radiated_cost(problem, points, plan.objective)
    return _if_better(iterate, cost, points=points, units=units)


def _radiated_cost(problem: Problem, points: Tensor, objective: str) -> Tensor:
    points = within_limits(points, problem.antenna_limits, problem.antenna_scale)
    return cost_of(problem, receive(problem, points), objective)


def _if_better(iterate: Gaussian, cost: Tensor, **new: Tensor) -> Gaussian:
    """With this rounding for the samples where it is the best so far."""
    new["cost"] = cost
    if iterate.cost is not None:
        better = cost < iterate.cost.sub(iterate.cost.abs(), alpha=1e-12)
        for name, part in new.items():
            new[name] = part.where(
                per_sample(better, part.ndim - better.ndim), getattr(iterate, name)
            )
    return iterate._replace(**new)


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
