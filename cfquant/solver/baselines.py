"""Simpler methods to compare with, under the same budget and quantizer."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from cfquant.backends.reference import loop
from cfquant.backends.reference.start import equal_power_rzf, first_iterate, rzf_columns
from cfquant.backends.reference.users import cost, update_gains
from cfquant.metrics.efficiency import expected_se
from cfquant.problem.arguments import CHANNEL_AXES, Array, PerSample, as_complex, check_count
from cfquant.problem.bundles import in_bundles, middles
from cfquant.problem.combining import combined
from cfquant.problem.constants import MAX_BITS
from cfquant.problem.normalization import normalize
from cfquant.problem.objectives import rate_objective
from cfquant.problem.options import Inputs, allowed_branches
from cfquant.problem.rows import ROW_KEYWORDS, Rows, as_rows
from cfquant.quantizer.codebooks import codebooks
from cfquant.quantizer.grid import Quantizer
from cfquant.record import Design, as_design
from cfquant.solver import steps
from cfquant.solver.bcd import BCD
from cfquant.support.dispatch import is_unobserved
from cfquant.support.tensors import abs2, nonzero, per_sample


def uniform_iterative(
    channel: Array,
    budget: PerSample,
    *,
    quantizer: str | Quantizer = "fixed",
    iterations: int = 15,
    objective: str = "mse",
    update: str = "sweep",
    **problem: Any,
) -> Design:
    """The paper's first baseline: the start, β and precoder updates of `BCD`, with uniform bits.

    Every branch gets min(floor(Btot/(K·L·N)), 12) bits; with none, nothing is sent. Where `mask`
    or a `priority` of 0 rules branches out, the others share the whole budget. `problem` is
    `power`, `noise` and any other keyword of `BCD.forward` but `bits` and `ap_budget`. The other
    keywords are `BCD`'s.
    """
    bits = _uniform_bits(*as_rows(channel, budget, problem))
    layer = BCD(iterations, objective=objective, quantizer=quantizer, update=update)
    return layer(channel, None, bits=bits, **problem)


def strongest_aps(
    channel: Array,
    budget: PerSample,
    *,
    quantizer: str | Quantizer = "fixed",
    iterations: int = 15,
    objective: str = "mse",
    update: str = "sweep",
    ap_budget: PerSample | None = None,
    **problem: Any,
) -> Design:
    """One number of bits for each user's strongest APs, and `BCD`'s precoder updates for that map.

    Branches are taken in rounds while the budget and the caps last: every user's strongest AP,
    then every user's second, with the stronger links first in a round. Each sample gets the number
    from 1 to 12 whose design has the best `expected_se`: by the objective, or for "mse" by its
    sum. A number is left out if the next one gives more bits to all the same branches. So this
    costs up to thirteen designs, and never sees the real quantizer.

    Args:
        channel, budget, ap_budget: as for `BCD.forward`.
        quantizer: "fixed", "matched" or a `Quantizer`: the one that the bits are chosen for.
        iterations, objective, update: as for `BCD`.
        problem: `power`, `noise` and any other keyword of `BCD.forward` but `bits`.
    """
    layer = BCD(iterations, objective=objective, quantizer=quantizer, update=update)
    (bits,) = best_flat_maps(layer, [quantizer], channel, budget, ap_budget, problem)
    return layer(channel, None, bits=bits, **problem)


@torch.no_grad()
def best_flat_maps(
    layer: BCD,
    quantizers: Sequence[str | Quantizer],
    channel: Array,
    budget: PerSample,
    ap_budget: PerSample | None,
    problem: dict[str, Any],
) -> list[Tensor]:
    """The bits of `strongest_aps` for several quantizers, which all get this layer's designs."""
    inputs, rows = as_rows(channel, budget, {**problem, "ap_budget": ap_budget})
    heard = {key: problem[key] for key in ("noise", "user_noise", *ROW_KEYWORDS) if key in problem}
    maps = list(_flat_maps(inputs, rows))
    beaten = [(wider >= bits).flatten(-2).all(-1) for bits, wider in itertools.pairwise(maps)]
    best = [torch.full_like(inputs.power, -math.inf) for _ in quantizers]
    chosen = [maps[-1] for _ in quantizers]
    for bits, is_beaten in zip(maps, [*beaten, torch.zeros_like(beaten[0])], strict=True):
        if is_beaten.is_cpu and is_unobserved(is_beaten) and is_beaten.all():
            continue
        design = layer(channel, None, bits=bits, **problem)
        for at, quantizer in enumerate(quantizers):
            se = expected_se(channel, dataclasses.replace(design, quantizer=quantizer), **heard)
            score = _merit(se, inputs, rows, layer.objective).masked_fill(is_beaten, -math.inf)
            chosen[at] = torch.where(per_sample(score > best[at], 2), bits, chosen[at])
            best[at] = torch.fmax(best[at], score)
    return chosen


def uniform_rzf(
    channel: Array, budget: PerSample, *, power: PerSample, noise: PerSample, **rows: Any
) -> Design:
    """The paper's second baseline: regularized zero forcing, with uniform bits.

    Users get equal power, at the level where the most loaded AP meets its limit. Shapes and units
    are those of `BCD.forward`. The record's `objective` has one entry: J at the best β.

    `rows` may be `bundle`, `user_antennas` and `streams`. As in practice, a bundle's precoder is
    made for its middle subcarrier, and a user's streams for its channel's strongest modes. A user
    who is nulled on that subcarrier is taken at its nearest one that is not.
    """
    return _closed_form(equal_power_rzf, channel, budget, power, noise, rows)


def maximum_ratio(
    channel: Array, budget: PerSample, *, power: PerSample, noise: PerSample, **rows: Any
) -> Design:
    """Conjugate beamforming with uniform bits. Otherwise like `uniform_rzf`.

    Each AP uses its full power, and shares it in proportion to the norms of its users' channels.
    """
    return _closed_form(_maximum_ratio, channel, budget, power, noise, rows)


def local_mmse(
    channel: Array, budget: PerSample, *, power: PerSample, noise: PerSample, **rows: Any
) -> Design:
    """Like `maximum_ratio`, with the directions (H_lᴴH_l + K·noise/power·I)⁻¹H_lᴴ at each AP."""
    return _closed_form(_local_mmse, channel, budget, power, noise, rows)


def greedy_bits(
    channel: Array,
    budget: PerSample,
    *,
    power: PerSample,
    noise: PerSample,
    iterations: int = 15,
    **rows: Any,
) -> Design:
    """Bits handed out one at a time, and then the precoder updates of `BCD` for that bit map.

    Each bit goes where it most lowers Σ ψ·η_b, the error of the unquantized design's branches,
    with η_0 = 1 for a branch that is not sent. Shapes and units are those of `BCD.forward`, and
    `rows` may be its `bundle`, `user_antennas` and `streams`.
    """
    problem = {"power": power, "noise": noise, **_only_rows(rows)}
    inputs, layout = as_rows(channel, budget, problem)
    total, antennas = _budgets(inputs), inputs.channel.shape[-1]
    with torch.no_grad():
        state = steps.start(channel, None, bits=_finest(inputs, layout), **problem)
        for _ in range(check_count("iterations", iterations)):
            state = steps.update_precoder(steps.update_gains(state))
        psi = state.psi

    # η_b is convex in b, so the best single steps, sorted, are what the greedy rule would take.
    eta = [1.0, *(book.distortion for book in codebooks())]
    savings = torch.stack([psi * (eta[b] - eta[b + 1]) for b in range(MAX_BITS)], -1)
    rank = savings.flatten(-3).argsort(dim=-1, descending=True, stable=True).argsort(-1)
    taken = (rank.view(savings.shape) < per_sample(total // antennas, 3)) & (savings > 0)
    bits = torch.where(per_sample(total.isnan(), 2), math.nan, taken.sum(-1))
    return BCD(iterations)(channel, None, bits=bits, **problem)


def wmmse(channel: Array, *, iterations: int = 100, **problem: Any) -> Tensor:
    """The sum-rate precoder (..., L, N, K) for a fronthaul with no limit, ready to radiate.

    This is `BCD(objective="sum-rate")` at 12 bits, with no rounding, and with `bundle` its joint
    update. It is a local optimum, so it shows what quantization costs but is no strict bound.
    `problem` is as in `uniform_iterative`.
    """
    channel = as_complex("channel", channel, CHANNEL_AXES)
    rows = Rows.named(channel, problem)
    streams = channel.shape[-3] // rows.antennas * rows.streams
    fine = torch.full((channel.shape[-2], streams), MAX_BITS, device=channel.device)
    update = "sweep" if rows.subcarriers is None else "joint"
    layer = BCD(iterations, objective="sum-rate", update=update)
    return layer(channel, None, bits=fine, **problem).precoder


def _only_rows(keywords: dict[str, Any]) -> dict[str, Any]:
    if unknown := keywords.keys() - ROW_KEYWORDS:
        raise TypeError(f"this baseline got an unexpected keyword argument {min(unknown)!r}")
    return keywords


def _closed_form(
    rule: Callable[[Tensor], Tensor],
    channel: Array,
    budget: PerSample,
    power: PerSample,
    noise: PerSample,
    keywords: dict[str, Any],
) -> Design:
    """The record for a precoder that `rule` makes from the channel at power = noise = 1."""
    channel = as_complex("channel", channel, CHANNEL_AXES)
    rows = Rows.named(channel, _only_rows(keywords))
    if rows.subcarriers is not None:
        channel = in_bundles(channel, middles(channel, rows.bundle, rows.antennas))
        keywords = {**keywords, "bundle": 1}
    inputs, rows = as_rows(channel, budget, {"power": power, "noise": noise, **keywords})
    inputs = combined(inputs, rows)._replace(budget=None, bits=_uniform_bits(inputs, rows))
    problem = normalize(inputs)
    iterate = update_gains(problem, first_iterate(problem, rule(problem.channel)), "mse")
    results = loop.finish(problem, iterate, cost(problem, iterate, "mse").unsqueeze(-1))
    return as_design(results._asdict(), inputs, rows, "fixed")


def _maximum_ratio(channel: Tensor) -> Tensor:
    return _share_power(channel.movedim(-3, -1).conj(), channel)


def _local_mmse(channel: Tensor) -> Tensor:
    links, (users, _, antennas) = channel.movedim(-2, -3), channel.shape[-3:]
    if users <= antennas:  # each AP is a network of its own, whose regularization K/L is K
        return _share_power(rzf_columns(links.unsqueeze(-2)).squeeze(-3), channel)
    links = links.to(torch.complex128)  # the same from the smaller systems
    gram = links.mH @ links + users * torch.eye(antennas, device=channel.device)
    return _share_power(torch.linalg.solve_ex(gram, links.mH).result, channel)


def _share_power(directions: Tensor, channel: Tensor) -> Tensor:
    gains = abs2(channel).sum(-1).mT.unsqueeze(-2)
    scale = nonzero(gains) ** 0.25 / nonzero(abs2(directions).sum(-2, keepdim=True)).sqrt()
    blocks = directions * scale
    return blocks / nonzero(abs2(blocks).sum((-2, -1), keepdim=True)).sqrt()


def _budgets(inputs: Inputs) -> Tensor:
    """The budgets (...), with NaN for a bad one."""
    assert inputs.budget is not None
    total = inputs.budget.detach()
    return torch.where(total.isfinite() & (total >= 0), total, math.nan)


def _finest(inputs: Inputs, rows: Rows) -> Tensor:
    """12 bits for each branch (..., L, K)."""
    shape = (inputs.channel.shape[-2], rows.users(inputs.channel) * rows.streams)
    return torch.full(shape, MAX_BITS, device=inputs.channel.device).expand(
        *inputs.power.shape, *shape
    )


def _allowed(inputs: Inputs, rows: Rows) -> Tensor:
    """The branches (..., L, K) that `mask` and `priority` leave."""
    every = _finest(inputs, rows) > 0
    allowed = allowed_branches(inputs, every.shape[-1])
    return every if allowed is None else allowed


def _uniform_bits(inputs: Inputs, rows: Rows) -> Tensor:
    """The bits (..., L, K) that each allowed branch can have."""
    allowed = _allowed(inputs, rows)
    cost = inputs.channel.shape[-1] * allowed.sum((-2, -1)).clamp(min=1)
    return per_sample((_budgets(inputs) // cost).clamp(max=MAX_BITS), 2).expand(allowed.shape)


def _merit(se: Tensor, inputs: Inputs, rows: Rows, objective: str) -> Tensor:
    """What `strongest_aps` maximizes, for each sample or bundle."""
    if rows.subcarriers is not None:
        se = torch.stack([part.mean(-2) for part in se.split(rows.bundle, -2)], -2)
    priority = inputs.priority
    priority = None if priority is None else priority[..., :: rows.streams][..., : se.shape[-1]]
    return rate_objective(objective).merit(se, priority)


def _flat_maps(inputs: Inputs, rows: Rows) -> Iterator[Tensor]:
    """The bit maps (..., L, K) of `strongest_aps`, for 1 to 12 bits; NaN for a bad limit."""
    total, (aps, antennas) = _budgets(inputs), inputs.channel.shape[-2:]
    gains = inputs.channel.abs().to(total).square().sum(-1).mT
    gains = gains.unflatten(-1, (rows.bundle, -1, rows.antennas)).sum((-3, -1))
    gains = gains.repeat_interleave(rows.streams, -1) * _allowed(inputs, rows)
    gains = gains if inputs.ap_power is None else gains * inputs.ap_power.unsqueeze(-1)
    users = gains.shape[-1]

    def ranks(values: Tensor, axis: int) -> Tensor:
        return values.argsort(dim=axis, stable=True).argsort(axis)

    rounds, overall = ranks(-gains, -2), ranks(-gains.flatten(-2), -1).view(gains.shape)
    turn = (rounds * aps * users + overall).masked_fill(~(gains > 0), aps * aps * users)
    order, turn_at_ap = turn.flatten(-2).argsort(-1), ranks(turn, -1)
    caps = total.unsqueeze(-1) if inputs.ap_budget is None else inputs.ap_budget
    sound = per_sample((caps >= 0).all(-1) & ~total.isnan(), 2)
    for bits in range(1, MAX_BITS + 1):
        cost = bits * antennas
        fits = (gains > 0) & ((turn_at_ap + 1) * cost <= caps.unsqueeze(-1))
        count = fits.flatten(-2).gather(-1, order).cumsum(-1)
        so_far = torch.empty_like(count).scatter(-1, order, count).view(gains.shape)
        yield torch.where(sound, bits * (fits & (so_far * cost <= per_sample(total, 2))), math.nan)
