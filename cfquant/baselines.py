"""Simpler methods to compare with, under the same budget and quantizer."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cfquant.backends.reference import loop
from cfquant.backends.reference.bits import sensitivity
from cfquant.backends.reference.start import first_iterate, rzf_columns
from cfquant.backends.reference.users import cost, diagonals, update_gains
from cfquant.core.arguments import (
    CHANNEL_AXES,
    Array,
    PerSample,
    as_complex,
    as_level,
    over_samples,
)
from cfquant.core.constants import MAX_BITS
from cfquant.core.normalization import normalize
from cfquant.core.options import as_inputs
from cfquant.core.tensors import abs2, nonzero, per_sample
from cfquant.layer import BCD
from cfquant.quantizer import lloyd_max
from cfquant.record import Design, as_design


def uniform_iterative(
    channel: Array,
    budget: PerSample,
    *,
    iterations: int = 15,
    objective: str = "mse",
    **problem: Any,
) -> Design:
    """The paper's first baseline: the start, β and precoder updates of `BCD`, with uniform bits.

    Every branch gets min(floor(Btot/(K·L·N)), 12) bits; with none, nothing is sent. `problem` is
    `power`, `noise` and any other keyword of `BCD.forward` but `bits` and `ap_budget`.
    """
    channel = as_complex("channel", channel, CHANNEL_AXES)
    bits = _uniform_bits(channel, budget)
    return BCD(iterations, objective=objective)(channel, None, bits=bits, **problem)


def uniform_rzf(channel: Array, budget: PerSample, *, power: PerSample, noise: PerSample) -> Design:
    """The paper's second baseline: regularized zero forcing, with uniform bits.

    Users get equal power, at the level where the most loaded AP meets its limit. Shapes and units
    are those of `BCD.forward`. The record's `objective` has one entry: J at the best β.
    """
    return _closed_form(_equal_power_rzf, channel, budget, power, noise)


def maximum_ratio(
    channel: Array, budget: PerSample, *, power: PerSample, noise: PerSample
) -> Design:
    """Conjugate beamforming with uniform bits. Otherwise like `uniform_rzf`.

    Each AP uses its full power, and shares it in proportion to the norms of its users' channels.
    """
    return _closed_form(
        lambda rows: _share_power(rows.movedim(-3, -1).conj(), rows), channel, budget, power, noise
    )


def local_mmse(channel: Array, budget: PerSample, *, power: PerSample, noise: PerSample) -> Design:
    """Like `maximum_ratio`, with the directions (H_lᴴH_l + K·noise/power·I)⁻¹H_lᴴ at each AP."""
    return _closed_form(_local_mmse, channel, budget, power, noise)


def greedy_bits(
    channel: Array, budget: PerSample, *, power: PerSample, noise: PerSample, iterations: int = 15
) -> Design:
    """Bits handed out one at a time, and then the precoder updates of `BCD` for that bit map.

    Each bit goes where it most lowers Σ ψ·η_b, the error of the unquantized design's branches,
    with η_0 = 1 for a branch that is not sent. Shapes and units are those of `BCD.forward`.
    """
    channel = as_complex("channel", channel, CHANNEL_AXES)
    users, aps, antennas = channel.shape[-3:]
    layer, total = BCD(iterations), _budgets(channel, budget)
    fine = torch.full((aps, users), MAX_BITS, device=channel.device)
    ideal = layer(channel.detach(), None, power=power, noise=noise, bits=fine)
    weighted = channel * per_sample(ideal.gain, 2)  # raw gains squared could leave float32
    psi = sensitivity(ideal.precoder, diagonals(weighted, torch.ones_like(ideal.gain))).detach()

    # η_b is convex in b, so the best single steps, sorted, are what the greedy rule would take.
    eta = [1.0, *lloyd_max.distortions()[1:].tolist()]
    savings = torch.stack([psi * (eta[b] - eta[b + 1]) for b in range(MAX_BITS)], -1)
    rank = savings.flatten(-3).argsort(dim=-1, descending=True, stable=True).argsort(-1)
    taken = (rank.view(savings.shape) < per_sample(total // antennas, 3)) & (savings > 0)
    bits = torch.where(per_sample(total.isnan(), 2), math.nan, taken.sum(-1))
    return layer(channel, None, power=power, noise=noise, bits=bits)


def wmmse(channel: Array, *, iterations: int = 100, **problem: Any) -> Tensor:
    """The sum-rate precoder (..., L, N, K) for a fronthaul with no limit, ready to radiate.

    This is `BCD(objective="sum-rate")` at 12 bits, with no rounding. It is a local optimum, so it
    shows what quantization costs but is no strict bound. `problem` is as in `uniform_iterative`.
    """
    channel = as_complex("channel", channel, CHANNEL_AXES)
    fine = torch.full((channel.shape[-2], channel.shape[-3]), MAX_BITS, device=channel.device)
    return BCD(iterations, objective="sum-rate")(channel, None, bits=fine, **problem).precoder


def _closed_form(
    rule: Callable[[Tensor], Tensor],
    channel: Array,
    budget: PerSample,
    power: PerSample,
    noise: PerSample,
) -> Design:
    """The record for a precoder that `rule` makes from the channel at power = noise = 1."""
    channel = as_complex("channel", channel, CHANNEL_AXES)
    keywords = {"power": power, "noise": noise, "bits": _uniform_bits(channel, budget)}
    inputs = as_inputs(channel, None, keywords)
    problem = normalize(inputs)
    iterate = update_gains(problem, first_iterate(problem, rule(problem.channel)), "mse")
    results = loop.finish(problem, iterate, cost(problem, iterate, "mse").unsqueeze(-1))
    return as_design(results._asdict(), inputs, "fixed")


def _equal_power_rzf(channel: Tensor) -> Tensor:
    columns = rzf_columns(channel)
    return columns / per_sample(nonzero(abs2(columns).sum((-2, -1)).amax(-1)).sqrt(), 3)


def _local_mmse(channel: Tensor) -> Tensor:
    # Each AP is a network of its own, whose regularization K/L is K.
    return _share_power(rzf_columns(channel.movedim(-2, -3).unsqueeze(-2)).squeeze(-3), channel)


def _share_power(directions: Tensor, channel: Tensor) -> Tensor:
    gains = abs2(channel).sum(-1).mT.unsqueeze(-2)
    scale = nonzero(gains) ** 0.25 / nonzero(abs2(directions).sum(-2, keepdim=True)).sqrt()
    blocks = directions * scale
    return blocks / nonzero(abs2(blocks).sum((-2, -1), keepdim=True)).sqrt()


def _budgets(channel: Tensor, budget: PerSample) -> Tensor:
    """The budgets (...), with NaN for a bad one."""
    total = over_samples("budget", as_level("budget", budget, channel), channel).detach()
    return torch.where(total.isfinite() & (total >= 0), total, math.nan)


def _uniform_bits(channel: Tensor, budget: PerSample) -> Tensor:
    users, aps, antennas = channel.shape[-3:]
    each = (_budgets(channel, budget) // (users * aps * antennas)).clamp(max=MAX_BITS)
    return per_sample(each, 2).expand(*each.shape, aps, users)
