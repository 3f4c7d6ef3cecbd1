"""Simpler methods to compare with, under the same budget and quantizer."""

import math
from collections.abc import Callable, Iterator, Mapping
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
    ap_powers,
    as_complex,
    as_level,
    as_mask,
    each_of,
    over_samples,
)
from cfquant.core.constants import MAX_BITS, RATE_FLOOR
from cfquant.core.normalization import normalize
from cfquant.core.options import as_inputs
from cfquant.core.tensors import abs2, nonzero, per_sample
from cfquant.layer import BCD
from cfquant.metrics import expected_se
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

    Every branch gets min(floor(Btot/(K·L·N)), 12) bits; with none, nothing is sent. Where `mask`
    or a `priority` of 0 rules branches out, the others share the whole budget. `problem` is
    `power`, `noise` and any other keyword of `BCD.forward` but `bits` and `ap_budget`.
    """
    channel = as_complex("channel", channel, CHANNEL_AXES)
    bits = _uniform_bits(channel, budget, _allowed(channel, problem).sum((-2, -1)).clamp(min=1))
    return BCD(iterations, objective=objective)(channel, None, bits=bits, **problem)


def strongest_aps(
    channel: Array,
    budget: PerSample,
    *,
    quantizer: str = "fixed",
    iterations: int = 15,
    objective: str = "mse",
    ap_budget: PerSample | None = None,
    **problem: Any,
) -> Design:
    """One number of bits for each user's strongest APs, and `BCD`'s precoder updates for that map.

    Branches are taken in rounds while the budget and the caps last: every user's strongest AP,
    then every user's second, with the stronger links first in a round. Each sample gets the number
    from 1 to 12 whose design has the highest sum of `expected_se`, or of its logarithms for the
    objective "fair". So this costs up to twelve designs, and never sees the real quantizer.

    Args:
        channel, budget, ap_budget: as for `BCD.forward`.
        quantizer: "fixed" or "matched": the one that the bits are chosen for.
        iterations, objective: as for `BCD`.
        problem: `power`, `noise` and any other keyword of `BCD.forward` but `bits`.
    """
    channel = as_complex("channel", channel, CHANNEL_AXES)
    layer = BCD(iterations, objective=objective, quantizer=quantizer)
    users, total = channel.shape[-3], _budgets(channel, budget)
    noise = {name: problem.get(name) for name in ("noise", "user_noise")}
    with torch.no_grad():
        priority = problem.get("priority")
        weights = each_of("priority", 1.0 if priority is None else priority, channel, users)
        best, chosen = torch.full_like(total, -math.inf), None
        for bits in _flat_maps(channel, total, ap_budget, problem):
            se = expected_se(channel, layer(channel, None, bits=bits, **problem), **noise)
            score = (weights * ((se + RATE_FLOOR).log() if objective == "fair" else se)).sum(-1)
            better = per_sample(score > best, 2)
            chosen = bits if chosen is None else torch.where(better, bits, chosen)
            best = torch.fmax(best, score)
    return layer(channel, None, bits=chosen, **problem)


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


def _allowed(channel: Tensor, problem: Mapping[str, Any]) -> Tensor:
    """The branches (..., L, K) that `mask` and `priority` leave."""
    users, aps, _ = channel.shape[-3:]
    allowed = torch.ones_like(channel[..., 0].mT, dtype=torch.bool)
    if (mask := problem.get("mask")) is not None:
        allowed = allowed & over_samples("mask", as_mask(mask, channel), channel, (aps, users))
    if (priority := problem.get("priority")) is not None:
        allowed = allowed & (each_of("priority", priority, channel, users) > 0).unsqueeze(-2)
    return allowed


def _flat_maps(
    channel: Tensor, total: Tensor, ap_budget: PerSample | None, problem: Mapping[str, Any]
) -> Iterator[Tensor]:
    """The bit maps (..., L, K) of `strongest_aps`, for 1 to 12 bits; NaN for a bad limit."""
    users, aps, antennas = channel.shape[-3:]
    powers = ap_powers(problem.get("power"), problem.get("ap_power"), channel, aps)
    gains = (channel.abs().to(total).square().sum(-1) * powers.unsqueeze(-2)).mT
    gains = gains * _allowed(channel, problem)

    def ranks(values: Tensor, axis: int) -> Tensor:
        return values.argsort(dim=axis, stable=True).argsort(axis)

    rounds, overall = ranks(-gains, -2), ranks(-gains.flatten(-2), -1).view(gains.shape)
    turn = (rounds * aps * users + overall).masked_fill(~(gains > 0), aps * aps * users)
    order, turn_at_ap = turn.flatten(-2).argsort(-1), ranks(turn, -1)
    caps = (
        total.unsqueeze(-1) if ap_budget is None else each_of("ap_budget", ap_budget, channel, aps)
    )
    sound = per_sample((caps >= 0).all(-1) & ~total.isnan(), 2)
    for bits in range(1, MAX_BITS + 1):
        cost = bits * antennas
        fits = (gains > 0) & ((turn_at_ap + 1) * cost <= caps.unsqueeze(-1))
        count = fits.flatten(-2).gather(-1, order).cumsum(-1)
        so_far = torch.empty_like(count).scatter(-1, order, count).view(gains.shape)
        yield torch.where(sound, bits * (fits & (so_far * cost <= per_sample(total, 2))), math.nan)


def _uniform_bits(channel: Tensor, budget: PerSample, branches: Tensor | None = None) -> Tensor:
    """The bits (..., L, K) that each of this many `branches` (...) can have; by default, of all."""
    users, aps, antennas = channel.shape[-3:]
    cost = antennas * (users * aps if branches is None else branches)
    each = (_budgets(channel, budget) // cost).clamp(max=MAX_BITS)
    return per_sample(each, 2).expand(*each.shape, aps, users)
