"""The APs' side: each stream's mean and covariance at the present prices, and the next λ."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.backends.reference.shaped.arithmetic import bounded, floored, linear, padded, within
from cfquant.backends.reference.shaped.known import Known, allowed_of, if_allowed
from cfquant.backends.reference.shaped.systems import Systems, solve
from cfquant.backends.reference.shaped.users import normalized, receive
from cfquant.problem.antenna_limits import demand, first_prices
from cfquant.problem.normalization import Problem
from cfquant.problem.shaped_iterate import Gaussian
from cfquant.quantizer import shaped_tuning as constants
from cfquant.quantizer.shaped_tuning import Tuning
from cfquant.support.tensors import abs2, per_sample


class Solved(NamedTuple):
    """An iterate, with what its antennas radiate."""

    iterate: Gaussian
    load: Tensor  # (..., L, N), as `demand` gives it, or with 1 for N if the antennas are alike
    elasticity: Tensor  # (..., L, 1): N times how readily that gives way to λ
    held: Tensor  # (..., K): the nats that a stream spends on keeping its errors from others


def multipliers(problem: Problem, iterate: Gaussian, weight: Tensor) -> Tensor:
    """λ (..., L, N) at the rows' weights, or with 1 for N if an AP's antennas are alike."""
    mean = weight.sum(-1) / problem.channel.shape[-2]
    if problem.antenna_scale is None:
        return iterate.power_price[..., :1] * per_sample(mean, 2)
    return iterate.power_price * first_prices(problem.antenna_scale) * per_sample(mean, 2)


def systems_of(problem: Problem, iterate: Gaussian) -> tuple[Systems, Tensor]:
    """At the iterate's shares, scales and prices, and with their λ."""
    weight, scale = iterate.share / iterate.disturbance, if_allowed(problem, iterate.scale)
    multiplier, scale = multipliers(problem, iterate, weight), scale.mT.unsqueeze(-1)
    spans = scale / per_sample(iterate.nat_price, 2).addcmul(multiplier.unsqueeze(-3), scale)
    return Systems(weight, spans, iterate.nat_price), multiplier


def start(problem: Problem, known: Known, tuning: Tuning, fixed: bool) -> Gaussian:
    """Regularized zero forcing or `init`, with scales and a price that suit the budget."""
    channel, users = problem.channel, problem.users
    aps, antennas = channel.shape[-2:]
    ones, served = torch.ones_like(channel.real[..., 0, 0]), known.served > 0
    mean = problem.init
    if mean is None:
        spans = allowed_of(problem).mT.unsqueeze(-1) * ones.new_full((), aps / users)
        weight = normalized(problem, served * ones)
        spans = (
            spans if problem.antenna_scale is None else spans.expand(*spans.shape[:-1], antennas)
        )
        systems = Systems(weight, spans, ones[..., :users])
        mean = solve(problem, known, systems, known.identity).direction
        mean = (mean / padded(abs2(mean).sum((-2, -1), True)).sqrt()).movedim(-3, -1)
    mean = mean * allowed_of(problem).unsqueeze(-2)
    top = demand(abs2(mean).sum(-1), problem.antenna_limits, problem.antenna_scale).amax((-2, -1))
    mean = mean * per_sample(padded(top).rsqrt(), 3)

    bits = (known.spendable / (users * aps)).clamp(max=8).unsqueeze(-1)
    signal, disturbance = receive(problem, mean)
    strength = tuning.first_scale * (abs2(mean).sum(-2) * users + 1e-3) ** tuning.first_contrast
    strength = tuning.span * strength / (1 + strength) if fixed else strength
    price = tuning.first_price * 4 / antennas * 4 ** (-constants.FIRST_PRICE_SLOPE * bits)
    nulls = min(ones.shape[-1] - ones.shape[-1] // users, aps * antennas)
    if nulls and tuning.crowded_price:  # a lower T would shrink the errors by a factor each round
        leak = abs2(signal) * (bits * (-2 * aps * antennas / nulls)).exp2()
        price = price.maximum((leak / (1 + leak)).mean(-1, True) * (tuning.crowded_price / nulls))
    scale = strength / (users * antennas)
    return Gaussian(
        mean=mean,
        spread=scale * antennas * (-2 * bits.unsqueeze(-1)).exp2() * allowed_of(problem),
        scale=scale,
        nats=(2 * math.log(2) * aps * antennas * bits).expand_as(ones[..., :users]),
        signal=signal,
        disturbance=disturbance + abs2(signal) * tuning.first_noise * 4 ** (1 - bits),
        share=normalized(problem, served * ones),
        power_price=torch.ones_like(channel.real[..., 0, :, :]),
        nat_price=price.clamp(min=constants.LEAST_NAT_PRICE).expand_as(ones[..., :users]),
        surcharge=torch.zeros_like(scale[..., 0]),
        age=torch.zeros_like(ones[..., 0]),
    )


def solved(problem: Problem, known: Known, iterate: Gaussian, tuning: Tuning) -> Solved:
    """Each mean points along A_k⁻¹·g_kᴴ, and mᴴ·A_k·m is the share of its stream."""
    (systems, multiplier), antennas = systems_of(problem, iterate), problem.channel.shape[-1]
    if problem.counted is None:  # a stream has one row, whose phase it keeps
        direction, variance, leak, log_det, _ = solve(problem, known, systems, known.identity)
        reach = (direction * problem.channel).sum((-2, -1)).real
        amplitude = (iterate.share / floored(reach)).sqrt()
        amplitude = amplitude * padded(iterate.signal).sgn() if known.turned else amplitude
    else:
        pull = iterate.share * (padded(iterate.signal) / padded(abs2(iterate.signal)))
        pull = pull.unsqueeze(-2) * known.own
        pull = pull / pull.abs().sum(-1, True)
        direction, variance, leak, log_det, _ = solve(problem, known, systems, pull)
        reach = torch.linalg.vecdot(pull, direction.flatten(-2) @ problem.channel.flatten(-2).mT)
        share = iterate.share.unflatten(-1, (-1, problem.users)).sum(-2)
        amplitude = (share / floored(reach.real)).sqrt()
    mean = (direction * per_sample(amplitude, 2)).movedim(-3, -1)

    signal, disturbance = receive(problem, mean)
    powers, scale, price = abs2(mean), iterate.scale, iterate.nat_price.unsqueeze(-2)
    variance = variance.movedim(-3, -1).expand_as(powers)
    power, spread = powers.sum(-2), variance.sum(-2)
    dearness = multiplier.unsqueeze(-1) / price.unsqueeze(-2)
    relative = _over_antennas((dearness * scale.unsqueeze(-2)).log1p(), -2)
    nats = linear(relative, antennas, -antennas).addcdiv(power + spread, scale)
    if tuning.fee:
        live = liveness(power, spread, tuning.fee_knee)
        nats = nats.add(live, alpha=fee_in_nats(tuning, antennas))
    yielding = (power * spread * _over_antennas(dearness, -2)).sum(-1)
    asked = whole = power.add(spread, alpha=tuning.excess).sum(-1, True)
    if problem.antenna_limits is not None:
        load = powers.add(variance, alpha=tuning.excess).sum(-1)
        asked = demand(load, problem.antenna_limits, problem.antenna_scale)
    return Solved(
        iterate._replace(
            mean=mean,
            spread=spread,
            nats=log_det + if_allowed(problem, nats).sum(-2),
            signal=signal,
            disturbance=disturbance.add(leak, alpha=tuning.excess),
        ),
        asked,
        yielding.unsqueeze(-1) / padded(whole),
        log_det,
    )


def _over_antennas(values: Tensor, axis: int) -> Tensor:
    """The mean, which is the one value if they are alike."""
    return values.squeeze(axis) if values.shape[axis] == 1 else values.mean(axis)


def update_precoder(problem: Problem, known: Known, iterate: Gaussian, tuning: Tuning) -> Gaussian:
    """Solve, and move each λ toward a load of 1."""
    iterate, load, elasticity, held = solved(problem, known, iterate, tuning)
    price = iterate.power_price
    if tuning.common_step:  # the rate does not depend on a factor on m, Σ and s together
        common = (price * load).sum((-2, -1)) / price.sum((-2, -1))
        common = bounded(common, 1e-3 ** (1 / tuning.common_step), math.inf) ** -tuning.common_step
        load, root = load * per_sample(common, 2), common.sqrt()
        iterate = iterate._replace(
            mean=iterate.mean * per_sample(root, 3),
            spread=iterate.spread * per_sample(common, 2),
            scale=iterate.scale * per_sample(common, 2),
            signal=iterate.signal * per_sample(root, 1),
            disturbance=1 + (iterate.disturbance - 1) * per_sample(common, 1),
        )
    move = within(load, constants.MOST_LOAD_MOVE).log()
    damping = tuning.power_damping / problem.channel.shape[-1]
    calm = linear(elasticity, damping / tuning.power_step, 1 / tuning.power_step)
    if tuning.free_damping:  # with no nulls to keep, λ and the scales would chase each other
        held = per_sample(linear(held.sum(-1), 1 / problem.users, 1), 2)
        calm = calm.addcdiv(calm, held, value=tuning.free_damping)
    price = bounded(
        price * (move / calm).exp(), tuning.least_power_price, constants.MOST_POWER_PRICE
    )
    return iterate._replace(power_price=price * price.mean((-2, -1), True).rsqrt())


def liveness(power: Tensor, spread: Tensor, knee: float) -> Tensor:
    """snr/(snr + knee), where a branch's snr is |m|²/tr Σ."""
    return power / padded(power.add(spread, alpha=knee))


def fee_in_nats(tuning: Tuning, antennas: int) -> float:
    """Of a branch that is surely sent."""
    return tuning.fee * 2 * antennas * math.log(2)
