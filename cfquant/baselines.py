"""The paper's two baselines, which give every branch the same bits."""

import math

import torch
from torch import Tensor

from cfquant.arguments import (
    CHANNEL_AXES,
    Array,
    PerSample,
    as_complex,
    as_level,
    checked_inputs,
    over_samples,
)
from cfquant.constants import MAX_BITS
from cfquant.layer import BCD
from cfquant.record import Design
from cfquant.solver import steps
from cfquant.solver.problem import Inputs, Outputs, eta_of_odds, normalize, odds_of_bits, restore
from cfquant.solver.start import rzf_columns
from cfquant.tensors import abs2, nonzero, per_sample, real_dtype


def uniform_iterative(
    channel: Array, budget: PerSample, *, power: PerSample, noise: PerSample, iterations: int = 15
) -> Design:
    """The start, β and precoder updates of `BCD`, with uniform bits held fixed.

    Every branch gets min(floor(Btot/(K·L·N)), 12) bits; with none, nothing is sent. Shapes and
    units are those of `BCD.forward`. The result is a step function of the budget.
    """
    channel = as_complex("channel", channel, CHANNEL_AXES)
    return BCD(iterations)(
        channel, None, power=power, noise=noise, bits=_uniform_bits(channel, budget)
    )


def uniform_rzf(channel: Array, budget: PerSample, *, power: PerSample, noise: PerSample) -> Design:
    """Regularized zero forcing that ignores quantization, with the bits of `uniform_iterative`.

    Users get equal power, at the level where the most loaded AP meets its limit. Shapes and units
    are those of `BCD.forward`. The record's `objective` has one entry: J at the best β.
    """
    channel = as_complex("channel", channel, CHANNEL_AXES)
    levels = as_level("power", power, channel), as_level("noise", noise, channel)
    inputs = checked_inputs(Inputs(channel, None, *levels, None, _uniform_bits(channel, budget)), 1)
    problem = normalize(inputs)
    assert problem.bits is not None

    columns = rzf_columns(problem.channel)
    heaviest = nonzero(abs2(columns).sum((-2, -1)).amax(-1))
    odds = odds_of_bits(problem.bits, real_dtype(channel))
    precoder = (columns / per_sample(heaviest.sqrt(), 3)).to(channel.dtype) * (odds > 0).unsqueeze(
        -2
    )
    reception = steps.receive(problem.channel, precoder, odds)
    gain = steps.update_gain(reception)
    objective = steps.user_mse(reception, gain).sum(-1, keepdim=True)
    result = restore(problem, Outputs(precoder, gain, eta_of_odds(odds), problem.bits, objective))
    return Design(**result._asdict(), power=inputs.power)


def _uniform_bits(channel: Tensor, budget: PerSample) -> Tensor:
    """The bit map (..., L, K), with NaN to mark a sample whose budget is bad."""
    users, aps, antennas = channel.shape[-3:]
    total = over_samples("budget", as_level("budget", budget, channel), channel).detach()
    each = (total // (users * aps * antennas)).clamp(max=MAX_BITS)
    each = torch.where(total.isfinite() & (total >= 0), each, math.nan)
    return per_sample(each, 2).expand(*each.shape, aps, users)
