"""The APs' side: each stream's mean and covariance at the present prices, and the next λ."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.backends.reference.shaped.arithmetic import bounded, linear, padded
from cfquant.backends.reference.shaped.systems import Systems, own_rows, solve
from cfquant.backends.reference.shaped.users import allowed_of, normalized, receive, served_rows
from cfquant.problem.antenna_limits import demand, first_prices
from cfquant.problem.normalization import Problem
from cfquant.problem.shaped_iterate import Gaussian
from cfquant.quantizer import shaped_tuning as constants
from cfquant.quantizer.shaped_tuning import Tuning
from cfquant.support.tensors import abs2, per_sample, real_dtype


class Solved(NamedTuple):
    """An iterate, with what its antennas radiate."""

    iterate: Gaussian
    load: Tensor  # (..., L, N), as `demand` gives it
    elasticity: Tensor  # (..., L, 1): how readily that gives way to λ


def multipliers(problem: Problem, iterate: Gaussian, weight: Tensor) -> Tensor:
    """λ (..., L, N) at the rows' weights, or with 1 for N if an AP's antennas are alike."""
    mean = weight.sum(-1) / problem.channel.shape[-2]
    if problem.antenna_scale is None:
        return iterate.power_price[..., :1] * per_sample(mean, 2)
    return iterate.power_price * first_prices(problem.antenna_scale) * per_sample(mean, 2)


def systems_of(problem: Problem, iterate: Gaussian) -> tuple[Systems, Tensor]:
    """At the iterate's shares, scales and prices, and with their λ."""
    weight, scale = iterate.share / iterate.disturbance, iterate.scale.mT.unsqueeze(-1)
    multiplier, allowed = multipliers(problem, iterate, weight), allowed_of(problem).mT
    spans = scale / per_sample(iterate.nat_price, 2).addcmul(multiplier.unsqueeze(-3), scale)
    return Systems(weight, spans * allowed.unsqueeze(-1), iterate.nat_price), multiplier


def start(problem: Problem, tuning: Tuning, fixed: bool) -> Gaussian:
    """Regularized zero forcing or `init`, with scales and a price that suit the budget."""
    channel, users = problem.channel, problem.users
    rows, aps, antennas = channel.shape[-3:]
    ones, served = torch.ones_like(channel.real[..., 0, 0]), served_rows(problem) > 0
    mean = problem.init
    if mean is None:
        spans = allowed_of(problem).mT.unsqueeze(-1) * ones.new_full((), aps / users)
        weight = normalized(problem, served * ones)
        pull = torch.eye(users, rows, dtype=channel.dtype, device=channel.device)
        mean = solve(problem, Systems(weight, spans, ones[..., :users]), pull).direction
        mean = (mean / padded(abs2(mean).sum((-2, -1), True)).sqrt()).movedim(-3, -1)
    mean = mean * allowed_of(problem).unsqueeze(-2)
    top = demand(abs2(mean).sum(-1), problem.antenna_limits, problem.antenna_scale).amax((-2, -1))
    mean = mean * per_sample(padded(top).rsqrt(), 3)

    bits = (spendable_bits(problem) / (users * aps)).clamp(max=8).unsqueeze(-1)
    signal, disturbance = receive(problem, mean)
    strength = tuning.first_scale * (abs2(mean).sum(-2) * users + 1e-3) ** tuning.first_contrast
    strength = tuning.span * strength / (1 + strength) if fixed else strength
    price = tuning.first_price * 4 / antennas * 4 ** (-constants.FIRST_PRICE_SLOPE * bits)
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


def spendable_bits(problem: Problem) -> Tensor:
    """The most (...) that the bit map can add up to, under every limit."""
    real = real_dtype(problem.channel)
    if problem.most_bits is None:
        assert problem.bits is not None
        return problem.bits.sum((-2, -1), dtype=real)
    allowed, widest = allowed_of(problem), constants.widest_of(problem.levels)
    if problem.most_ap_bits is None:
        return problem.most_bits.to(real).minimum(allowed.sum((-2, -1), dtype=real) * widest)
    each = problem.most_ap_bits.to(real).minimum(allowed.sum(-1, dtype=real) * widest)
    return problem.most_bits.to(real).minimum(each.sum(-1))


def solved(problem: Problem, iterate: Gaussian, tuning: Tuning) -> Solved:
    """Each mean points along A_k⁻¹·g_kᴴ, and mᴴ·A_k·m is the share of its stream."""
    (systems, multiplier), own = systems_of(problem, iterate), own_rows(problem)
    antennas, signal, share = problem.channel.shape[-1], padded(iterate.signal), iterate.share
    if problem.counted is None:  # a stream has one row, whose phase it keeps
        pull = signal.sgn().unsqueeze(-2) * own
    else:
        pull = (iterate.share * (signal / padded(abs2(iterate.signal)))).unsqueeze(-2) * own
        pull = pull / pull.abs().sum(-1, True)
        share = share.unflatten(-1, (-1, problem.users)).sum(-2)
    direction, variance, leak, log_det, _ = solve(problem, systems, pull)
    reach = ((direction.flatten(-2) @ problem.channel.flatten(-2).mT) * pull.conj()).real.sum(-1)
    mean = (direction * per_sample((share / padded(reach.relu())).sqrt(), 2)).movedim(-3, -1)

    signal, disturbance = receive(problem, mean)
    powers, scale = abs2(mean), iterate.scale
    variance = variance.movedim(-3, -1).expand_as(powers)
    power, spread = powers.sum(-2), variance.sum(-2)
    relative = multiplier.unsqueeze(-1) * (scale / iterate.nat_price.unsqueeze(-2)).unsqueeze(-2)
    nats = linear(relative.log1p().mean(-2), antennas, -antennas).addcdiv(power + spread, scale)
    if tuning.fee:
        nats = nats.add(
            liveness(power, spread, tuning.fee_knee), alpha=fee_in_nats(tuning, antennas)
        )
    load = powers.add(variance, alpha=tuning.excess).sum(-1)
    yielding = (power * spread / iterate.nat_price.unsqueeze(-2)).sum(-1, True) / antennas
    return Solved(
        iterate._replace(
            mean=mean,
            spread=spread,
            nats=log_det + (nats * allowed_of(problem)).sum(-2),
            signal=signal,
            disturbance=disturbance.add(leak, alpha=tuning.excess),
        ),
        demand(load, problem.antenna_limits, problem.antenna_scale),
        yielding * multiplier.mean(-1, True) / padded(load.sum(-1, True)),
    )


def update_precoder(problem: Problem, iterate: Gaussian, tuning: Tuning) -> Gaussian:
    """Solve, and move each λ toward a load of 1."""
    iterate, load, elasticity = solved(problem, iterate, tuning)
    price = iterate.power_price
    if tuning.common_step:  # the rate does not depend on a factor on m, Σ and s together
        common = padded((price * load).sum((-2, -1)) / price.sum((-2, -1))) ** -tuning.common_step
        common = bounded(common, 0, 1e3)
        load, root = load * per_sample(common, 2), common.sqrt()
        iterate = iterate._replace(
            mean=iterate.mean * per_sample(root, 3),
            spread=iterate.spread * per_sample(common, 2),
            scale=iterate.scale * per_sample(common, 2),
            signal=iterate.signal * per_sample(root, 1),
            disturbance=1 + (iterate.disturbance - 1) * per_sample(common, 1),
        )
    move = bounded(padded(load).log(), -constants.MOST_LOAD_MOVE, constants.MOST_LOAD_MOVE)
    # The scales follow λ with a lag, so steps that stayed long could swing for ever.
    late, step = (
        iterate.age.clamp(min=constants.EARLY_ROUNDS),
        constants.EARLY_ROUNDS * tuning.power_step,
    )
    damping = linear(elasticity, tuning.power_damping / step, 1 / step)
    price = price * (move / (damping * per_sample(late, 2))).exp()
    price = bounded(price, tuning.least_power_price, constants.MOST_POWER_PRICE)
    return iterate._replace(power_price=price * price.mean((-2, -1), True).rsqrt())


def liveness(power: Tensor, spread: Tensor, knee: float) -> Tensor:
    """snr/(snr + knee), where a branch's snr is |m|²/tr Σ."""
    return power / padded(power.add(spread, alpha=knee))


def fee_in_nats(tuning: Tuning, antennas: int) -> float:
    """Of a branch that is surely sent."""
    return tuning.fee * 2 * antennas * math.log(2)
