"""A pass of shaped rounding: all streams are rounded at once, and those that gain are kept.

Gradients take the rounding's slope to be 1 within its range and 0 beyond. They hold the order,
the grid scales, the prices and every choice between candidates fixed.
"""

import math

import torch
from torch import Tensor

from cfquant.backends.reference import grids
from cfquant.backends.reference.sequences import (
    Streams,
    mean_multiplier,
    round_sequence,
    state_streams,
)
from cfquant.backends.reference.users import cost, receive, update_gains, weighted_errors
from cfquant.backends.reference.whole_bits import whole_bits_of
from cfquant.problem import shaping
from cfquant.problem.antenna_limits import ap_shares, demand, within_limits
from cfquant.problem.normalization import Problem
from cfquant.problem.plan import Iterate, Plan
from cfquant.problem.sinr import Reception, at_own_streams, radiate
from cfquant.support.tensors import abs2, nonzero, per_sample


def round_precoder(problem: Problem, iterate: Iterate, plan: Plan) -> Iterate:
    """Pass number `plan.passed`.

    Without a `best_precoder` so far, it starts from plain rounding.
    """
    first, bits = iterate.best_precoder is None, whole_bits_of(problem, iterate)
    if first:
        iterate = _with_plain_rounding(problem, iterate, bits, plan)
    heard = iterate if first else _exact(iterate)  # the first expects plain rounding's errors
    reception = receive(problem, heard)
    iterate = update_gains(problem, heard, plan.rate_objective)._replace(odds=iterate.odds)
    streams = state_streams(problem, iterate, bits, reception.disturbance, plan)

    foreseen, leeway = _foreseen(problem, streams, bits), _leeway(problem, iterate, plan)
    room = shaping.LOAD_ROOM + shaping.LEEWAY_ROOM * leeway
    load = foreseen.amax((-2, -1)).unsqueeze(-1) / (shaping.LOAD_AIM + leeway)
    points, grid_scales = _rounded(streams, load, iterate, plan)
    grid_scales = grid_scales.where(bits > 0, iterate.grid_scales)
    if not first:
        taken = _taken(problem, iterate, points.detach(), reception, room)
        points = points.where(taken[..., None, None, :], iterate.precoder)
        grid_scales = grid_scales.where(taken[..., None, :], iterate.grid_scales)

    value = _judged(problem, iterate, points, plan)
    better = value < iterate.best_cost - _margin(value) * iterate.best_cost.abs()
    return iterate._replace(
        precoder=points,
        received=radiate(problem.channel, points),
        grid_scales=grid_scales,
        pass_prices=_moved(
            iterate.pass_prices, foreseen, _demand(problem, abs2(points)) > room.unsqueeze(-1)
        ),
        best_precoder=points.where(per_sample(better, 3), iterate.best_precoder),
        best_grid_scales=grid_scales.where(per_sample(better, 2), iterate.best_grid_scales),
        best_cost=value.where(better, iterate.best_cost),
    )


def _foreseen(problem: Problem, streams: Streams, bits: Tensor) -> Tensor:
    """The demand (..., L, N) that the streams will make once they are rounded."""
    headroom = 1 + shaping.HEADROOM * 0.25 ** bits.double().unsqueeze(-2)
    return _demand(problem, abs2(streams.unsorted(streams.unrounded())) * headroom)


def _demand(problem: Problem, powers: Tensor) -> Tensor:
    """That of each antenna (..., L, N), for powers (..., L, N, K)."""
    return demand(powers.sum(-1), problem.antenna_limits, problem.antenna_scale)


def _rounded(streams: Streams, load: Tensor, like: Iterate, plan: Plan) -> tuple[Tensor, Tensor]:
    """The points and their units, with all streams scaled down if the `load` (..., 1) is over 1.

    Scaling all alike keeps their nulls, which an AP that scales itself would spoil.
    """
    level = load.clamp(min=1).rsqrt()
    turns = _best_turns(streams, level, like.odds, plan)
    points, grid_scales, _ = round_sequence(streams, level * turns, plan)
    points = streams.unsorted(points).to(like.precoder.dtype)
    return points, streams.unsorted(grid_scales)[..., 0, :].to(like.grid_scales.dtype)


def _leeway(problem: Problem, iterate: Iterate, plan: Plan) -> Tensor:
    """By how much (..., 1) the loads may aim above their limits."""
    rate = iterate.rate.detach()
    if plan.grid != "fixed" or plan.passed < shaping.STRICT_PASSES:
        return torch.zeros_like(rate[..., :1])
    rows = rate.shape[-1] if problem.counted is None else problem.counted.sum(-1, True)
    return shaping.LEEWAY * (-rate.sum(-1, True) / (2 * rows)).exp2()


def _margin(like: Tensor) -> float:
    return shaping.margin(torch.finfo(like.dtype).eps)


def _exact(iterate: Iterate) -> Iterate:
    """The iterate with no further error, as for a precoder that is on its grid."""
    return iterate._replace(odds=torch.zeros_like(iterate.odds))


def _with_plain_rounding(problem: Problem, iterate: Iterate, bits: Tensor, plan: Plan) -> Iterate:
    branches, grid_scales = iterate.precoder.mT.to(torch.complex128), iterate.grid_scales
    if grid_scales is None:
        grid_scales = grids.plain_grid_scales(plan, branches.detach(), bits).to(iterate.odds.dtype)
    best = grids.on_grid(plan, branches, grid_scales, bits, plain=True).mT.to(
        iterate.precoder.dtype
    )
    return iterate._replace(
        grid_scales=grid_scales,
        pass_prices=torch.ones_like(best.real[..., 0])
        if iterate.pass_prices is None
        else iterate.pass_prices,
        best_precoder=best,
        best_grid_scales=grid_scales,
        best_cost=_judged(problem, iterate, best, plan),
    )


def _best_turns(streams: Streams, level: Tensor, like: Tensor, plan: Plan) -> Tensor:
    """No rate depends on a stream's phase, so each takes the one (..., K) that rounds best."""
    sequences = torch.arange(plan.breadth, device=level.device, dtype=torch.float64)
    tangents = shaping.half_angle(plan.passed, sequences, plan.breadth)
    turns = torch.complex(1 - tangents.square(), 2 * tangents) / (1 + tangents.square())
    turns = per_sample(turns, level.ndim).expand(-1, *streams.order.shape[:-1])
    if plan.breadth == 1:
        return turns[0]
    rounded = round_sequence(
        Streams._make(map(Tensor.detach, streams)), turns * level.detach(), plan
    )
    costs = rounded[-1] * per_sample(
        1 + _margin(like) * sequences, level.ndim
    )  # ties go to the first
    return turns.take_along_dim(costs.argmin(0, keepdim=True), 0)[0]


def _use(problem: Problem, powers: Tensor) -> Tensor:
    """From powers (..., L, N, K) to shares (..., limits, K) of each AP's and antenna's limit."""
    if problem.antenna_limits is None:
        return powers.sum(-2)
    each = powers / problem.antenna_limits.unsqueeze(-1)
    whole = ap_shares(powers.movedim(-1, 0), problem.antenna_scale).sum(-1).movedim(0, -1)
    return torch.cat([whole, each.flatten(-3, -2)], -2)


def _gains(problem: Problem, iterate: Iterate, points: Tensor, reception: Reception) -> Tensor:
    """What each new stream (..., K) is worth over the old one, at the present prices."""
    old, users = iterate.precoder.detach(), problem.users
    received, change = radiate(problem.channel, points), abs2(points) - abs2(old)
    own = at_own_streams(torch.ones_like(iterate.weight), users)
    signal, disturbance = reception
    slope = disturbance * iterate.target.sum(-1).abs() / nonzero(signal.abs())
    rise = Reception((received * own).sum(-1), disturbance).rate() - reception.rate()
    gain = (math.log(2) * slope * rise).unflatten(-1, (-1, users)).sum(-2)
    leak = (abs2(received) - abs2(iterate.received)) * (1 - own)
    gain = gain - (iterate.weight.unsqueeze(-1) * leak).sum(-2)
    gain = gain - (per_sample(iterate.pass_prices * mean_multiplier(iterate), 1) * change).sum(
        (-3, -2)
    )
    if (errors := weighted_errors(problem, iterate.weight)) is not None:
        less, both = ((points + sign * old).movedim(-1, -3).unsqueeze(-1) for sign in (-1, 1))
        gain = gain - (less.conj() * (errors @ both)).real.sum((-3, -2, -1))
    return gain


def _taken(
    problem: Problem, iterate: Iterate, points: Tensor, reception: Reception, room: Tensor
) -> Tensor:
    """Which streams (..., K) gain, and fit beside those taken before them."""
    old, gain = iterate.precoder.detach(), _gains(problem, iterate, points, reception)
    heard = (iterate.weight * reception.disturbance).sum(-1, True)
    change, gaining = abs2(points) - abs2(old), gain > _margin(gain) * heard / problem.users
    loads, taken = _use(problem, abs2(old)).sum(-1), []
    for gains, extra in zip(gaining.unbind(-1), _use(problem, change).unbind(-1), strict=True):
        taken.append(gains & ~((extra > _margin(gain)) & (loads + extra > room)).any(-1))
        loads = loads + extra * taken[-1].unsqueeze(-1)
    return torch.stack(taken, -1)


def _judged(problem: Problem, iterate: Iterate, points: Tensor, plan: Plan) -> Tensor:
    """The cost (...) of what is radiated for these points."""
    sent = within_limits(points, problem.antenna_limits, problem.antenna_scale)
    radiated = _exact(iterate)._replace(precoder=sent, received=radiate(problem.channel, sent))
    value = cost(problem, radiated, plan.rate_objective)
    if shaping.GRIDS[plan.grid].integers:
        top = _demand(problem, abs2(points)).amax((-2, -1))
        value = value.where(top <= shaping.LOAD_ROOM, shaping.OVERLOAD_COST * top)
    return value.detach()


def _moved(pass_prices: Tensor, foreseen: Tensor, over: Tensor) -> Tensor:
    """An idle AP keeps its prices."""
    most = shaping.MOST_PRICE_MOVE
    factor = (foreseen.detach() / shaping.PRICE_AIM).clamp(1 / most, most) ** shaping.PRICE_STEP
    factor = (factor * shaping.OVERLOAD_PRICE).where(over, factor).where(foreseen > 0, 1.0)
    return (pass_prices * factor.to(pass_prices.dtype)).clamp(
        shaping.LEAST_PRICE, shaping.MOST_PRICE
    )
