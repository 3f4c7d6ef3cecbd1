"""The bits' side: each branch's scale, by sparse Bayesian learning, and the price of a nat."""

import math

import torch
from torch import Tensor

from cfquant.backends.reference.shaped.arithmetic import bounded, padded, within
from cfquant.backends.reference.shaped.known import Known, if_allowed
from cfquant.backends.reference.shaped.precoder import fee_in_nats, liveness
from cfquant.problem.constants import MOST_SCORE
from cfquant.problem.normalization import Problem
from cfquant.problem.shaped_iterate import Gaussian
from cfquant.quantizer import shaped_tuning as constants
from cfquant.quantizer.shaped_tuning import Tuning
from cfquant.support.tensors import abs2, per_sample


def pinned_dimensions(problem: Problem, iterate: Gaussian) -> Tensor:
    """γ = N − tr Σ/s (..., L, K): in how many of its dimensions a branch's error is held down."""
    pinned = problem.channel.shape[-1] - iterate.spread / iterate.scale
    return bounded(if_allowed(problem, pinned), 1e-9, math.inf)


def branch_bits(problem: Problem, iterate: Gaussian) -> Tensor:
    """Each stream's cost, shared among its branches by their γ, in bits a real number."""
    pinned = pinned_dimensions(problem, iterate)
    bits = iterate.nats.unsqueeze(-2) / nats_a_bit(problem)
    return if_allowed(problem, bits * pinned / pinned.sum(-2, True))


def nats_a_bit(problem: Problem) -> float:
    """What one bit for each real number of a branch costs."""
    return 2 * problem.channel.shape[-1] * math.log(2)


def update_bits(
    problem: Problem,
    known: Known,
    iterate: Gaussian,
    tuning: Tuning,
    *,
    fixed: bool,
    serves_all: bool,
) -> Gaussian:
    """s moves toward |m|²/γ, and T by the overspent nats. `serves_all` keeps a branch a stream."""
    antennas = problem.channel.shape[-1]
    power, pinned = abs2(iterate.mean).sum(-2), pinned_dimensions(problem, iterate)
    usual, surcharge = 1 / (problem.users * antennas), iterate.surcharge
    if problem.bits is not None:  # no branch can drop out, and each stream has a budget of its own
        free = constants.GIVEN_BITS_SPREAD * (antennas - pinned)
        wanted = (power + constants.GIVEN_BITS_SPREAD * iterate.spread) / (pinned + free)
        wanted = torch.full_like(power, tuning.span * usual) if fixed else wanted
        over = iterate.nats - nats_a_bit(problem) * problem.bits.sum(-2)
        miss = over / (pinned.sum(-2) + 1)
    else:
        surplus = 2**tuning.surplus
        over = iterate.nats.sum(-1).sub(known.spendable, alpha=nats_a_bit(problem) * surplus)
        miss = (over / (pinned.sum((-2, -1)) + 1)).unsqueeze(-1)
        if problem.most_ap_bits is not None:
            used = padded(branch_bits(problem, iterate).sum(-1).clamp(min=0))
            caps = problem.most_ap_bits.to(used.dtype) * surplus
            beyond = (used / padded(caps)).log()
            surcharge = surcharge + tuning.surcharge_step * beyond.clamp(-1, 1)
            surcharge = surcharge.clamp(0, constants.MOST_SURCHARGE)
        if tuning.fee:
            live = liveness(power, iterate.spread, tuning.fee_knee)
            pinned = pinned.addcmul(
                live, 1 - live, value=tuning.fee_slope * fee_in_nats(tuning, antennas)
            )
        wanted = strength = power / pinned
        if problem.most_ap_bits is not None:
            wanted = strength * (-surcharge).exp().unsqueeze(-1)
        if fixed:
            # With no spare antennas the nulls need even faint branches, and their snr shows it.
            hold = min(1, problem.users / (power.shape[-2] * antennas)) ** constants.HOLD_FALL
            gate = padded(wanted, tuning.gate_gain / usual)
            gate = gate.addcdiv(power, padded(iterate.spread), value=tuning.gate_hold * hold)
            gate = (tuning.gate_sharpness * gate.log()).sigmoid()
            gate = gate.where(~is_best(strength), 1.0) if serves_all else gate
            wanted = tuning.span * usual * gate

    move = within(wanted / iterate.scale, constants.MOST_SCALE_MOVE) ** tuning.scale_step
    if problem.scores is not None:
        move = move * bounded(problem.scores, -MOST_SCORE, MOST_SCORE).exp2()
    scale = bounded(iterate.scale * move, constants.LEAST_SCALE, constants.MOST_SCALE)
    price = iterate.nat_price * (tuning.price_step * bounded(miss, -1, 1)).exp()
    return iterate._replace(
        scale=scale,
        spread=iterate.spread * scale / iterate.scale,  # so that γ stays, until the next solve
        nat_price=bounded(price, constants.LEAST_NAT_PRICE, constants.MOST_NAT_PRICE),
        surcharge=surcharge,
        age=iterate.age + 1,
    )


def is_best(values: Tensor) -> Tensor:
    """Which branch (..., L, K) has the highest value of its stream, if that is above 0."""
    aps = torch.arange(values.shape[-2], device=values.device)
    return (values.argmax(-2, keepdim=True) == per_sample(aps, 1)) & (values > 0)
