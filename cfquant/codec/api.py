"""Packets and error feedback, as users call them. None of it has gradients."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from cfquant import steps
from cfquant.codec import model, reading
from cfquant.codec.links import check_block, check_link, nested
from cfquant.codec.problem import Problem, as_problem, check_effort, refuse_bad_samples
from cfquant.core.antenna_limits import within_antenna_power
from cfquant.core.arguments import (
    CHANNEL_AXES,
    Array,
    PerSample,
    ap_powers,
    as_complex,
    check_choice,
    check_count,
    each_of,
    over_samples,
)
from cfquant.core.constants import MAX_BITS, QUANTIZERS
from cfquant.core.options import whole_bits
from cfquant.core.shaping import STRICT_PASSES
from cfquant.core.tensors import finite_samples, per_sample
from cfquant.layer import BCD
from cfquant.ops.state import updated, with_passes, with_precoder
from cfquant.quantizer.rounding import deviations
from cfquant.record import Design, check_design

_OBJECTIVES = ("sum-rate", "fair")
_START_ITERATIONS = 6
_FEEDBACK_BREADTH = 8
_LEAST_PRIORITY = 1e-9


def compress(
    channel: Array,
    budget_bytes: PerSample,
    *,
    power: PerSample | None = None,
    noise: PerSample | None = None,
    objective: str = "sum-rate",
    effort: float = 1.0,
    ap_power: PerSample | None = None,
    user_noise: PerSample | None = None,
    priority: Array | None = None,
    mask: Array | None = None,
    ap_bytes: PerSample | None = None,
    error_cov: Array | None = None,
) -> list[Any]:
    """Design a precoder and encode it as one packet for each AP.

    Args:
        channel: H, (..., K, L, N) complex.
        budget_bytes: the most that a sample's packets may add up to, a number or (...).
        power, noise, ap_power, user_noise, priority, mask, error_cov: as for `BCD.forward`.
        ap_bytes: the most for each packet, a number or (..., L).
        objective: "sum-rate" or "fair".
        effort: a factor on the length of the search.

    Returns:
        Nested lists over the sample axes and then the APs, so `packets[s][l]` is `bytes`. An idle
        AP's packet is empty. Packets cannot hold NaN, so a sample with a bad value is an error.
    """
    from cfquant.codec import jobs  # here, so that an AP that only decodes never loads Numba

    effort = check_effort(effort)
    problem = _as_problem(
        channel,
        objective,
        error_cov,
        power=power,
        noise=noise,
        ap_power=ap_power,
        user_noise=user_noise,
        priority=priority,
        mask=mask,
    )
    (users, aps, antennas), dtype = problem.channel.shape[-3:], problem.channel.dtype
    check_block(antennas, users)
    budget, caps = problem.byte_limits(budget_bytes, ap_bytes)
    problem = dataclasses.replace(problem, allowed=problem.allowed & (caps >= 1).unsqueeze(-1))

    # Uniform bits give a start that already expects rounding errors of about the right size.
    each = (4 * budget.minimum(caps.sum(-1)) / (users * aps * antennas)).round().clamp(2, MAX_BITS)
    errors = problem.errors()
    start = BCD(_START_ITERATIONS, objective=objective)(
        problem.gains()[:, 0].to(dtype),
        None,
        power=1,
        noise=1,
        bits=per_sample(each, 2) * problem.allowed,
        priority=problem.priority,
        error_cov=None if errors is None else errors[:, 0],
    ).precoder
    refuse_bad_samples(finite_samples(start, 3).reshape(problem.samples), "its SNR overflows")
    return nested(jobs.compress(problem, start, budget, caps, effort), (*problem.samples, aps))


def decompress(
    packet: bytes,
    *,
    antennas: int,
    users: int,
    power: float,
    scheme: str = "codec",
    version: int = 1,
    antenna_power: PerSample | None = None,
) -> Tensor:
    """One AP's block (N, K), complex128 and within its `power`, from its packet alone.

    A packet has no room to say what it is, so both ends must agree on the arguments beforehand:
    `scheme` is "codec" for `compress`, and "fixed" or "matched" for `pack`. A damaged packet gives
    a ValueError, or some other block within the power limit; there is no checksum. With
    `antenna_power`, a number or (N,), the AP scales itself down until that limit holds too.
    """
    antennas, users = check_link(packet, antennas, users, power, version, model.VERSION)
    check_choice("scheme", scheme, model.SCHEMES)
    block = torch.from_numpy(
        reading.read_block(bytes(packet), antennas, users, scheme) * math.sqrt(power)
    )
    if antenna_power is None:
        return block
    return within_antenna_power(
        block, each_of("antenna_power", antenna_power, block[None], antennas)
    )


def pack(design: Design, quantizer: str | None = None) -> list[Any]:
    """A design in the paper's scheme as real packets, nested as `compress` returns them.

    They hold the bit map and the indices, and for "matched" five bits of scale for each branch.
    Decoded, they give what `transmit` gives, but for the rounding of those scales.
    """
    from cfquant.codec import jobs

    values, bits, _, codes, _ = _on_grids(design, quantizer)
    return nested(jobs.pack(values, bits, codes), bits.shape[:-1])


def error_feedback(
    channel: Array,
    design: Design,
    *,
    noise: PerSample | None = None,
    quantizer: str | None = None,
    objective: str = "sum-rate",
    passes: int = 20,
    user_noise: PerSample | None = None,
    priority: Array | None = None,
) -> Design:
    """A design with the same bits, whose rounding errors are steered away from the users.

    This is `steps.round_precoder` for any finished design. The APs need no change: the result goes
    through `transmit` or `pack` like any other design. Its precoder lies on the quantizer's grid,
    and each stream may have turned in phase, which no SINR depends on. Its `gain`, `eta` and
    `objective` are still those of the design given.

    Args:
        channel: H, (..., K, L, N) complex, which is trusted as it is.
        design: any design for this channel.
        noise, user_noise, priority: as for `BCD.forward`.
        quantizer: "fixed" or "matched"; by default the design's.
        objective: "sum-rate" or "fair".
        passes: the length of the search. Each is two of the step's, at a breadth of 8.
    """
    _, bits, deviation, _, limits = _on_grids(design, quantizer)
    channel = as_complex("channel", channel, CHANNEL_AXES).detach()
    if channel.movedim(-3, -1).shape != design.precoder.shape:
        raise ValueError(
            f"channel {tuple(channel.shape)} does not fit precoder {tuple(design.precoder.shape)}"
        )
    chosen, device = quantizer or design.quantizer, channel.device
    levels: dict[str, Any] = {
        "ap_power": limits.to(device),
        "noise": noise,
        "user_noise": user_noise,
    }
    problem = _as_problem(channel, objective, None, **levels, power=None, priority=priority)
    # A user of priority 0 keeps its bits, so its stream must still be rounded.
    weights = problem.priority.view(*problem.samples, -1).clamp(min=_LEAST_PRIORITY)
    with torch.no_grad():
        state = steps.start(
            channel.to(torch.promote_types(channel.dtype, design.precoder.dtype)),
            None,
            **levels,
            objective=objective,
            quantizer=chosen,
            bits=bits.to(device),
            priority=weights,
            antenna_power=design.antenna_power,
        )
        like = state._iterate
        start = design.precoder.to(like.precoder) / per_sample(limits.sqrt().to(like.odds), 2)
        state = updated(with_precoder(state, start), {"units": deviation.to(like.odds)})
        state = dataclasses.replace(state, _plan=state._plan._replace(passed=STRICT_PASSES))
        found = with_passes(state, 2 * check_count("passes", passes), _FEEDBACK_BREADTH)._iterate
    variance = 2 * found.best_units.square() * per_sample(limits.to(device), 1)
    return dataclasses.replace(
        design,
        precoder=(found.best * per_sample(limits.sqrt().to(device), 2)).to(design.precoder),
        quantizer=chosen,
        variance=variance.to(design.power) if chosen == "matched" else None,
    )


def _on_grids(
    design: Design, quantizer: str | None
) -> tuple[Tensor, Tensor, Tensor, Tensor | None, Tensor]:
    """The parts (..., L, N, K, 2) in σ, the bits, σ at power 1, its codes, and the APs' limits."""
    check_design(design)
    chosen = check_choice("quantizer", quantizer or design.quantizer, QUANTIZERS)
    aps, antennas, users = design.precoder.shape[-3:]
    check_block(antennas, users)
    power = design.power if design.ap_power is None else None
    limits = _on_cpu(ap_powers(power, design.ap_power, design.precoder, aps))
    bits = design.bits.cpu().long()
    blocks = design.precoder.detach().cpu().to(torch.complex128) / per_sample(limits.sqrt(), 2)
    sound = finite_samples(blocks, 3) & whole_bits(design.bits).flatten(-2).all(-1).cpu()
    refuse_bad_samples(sound, "its design holds NaN, infinity or a bad number of bits")
    variance = None if design.variance is None else _on_cpu(design.variance) / per_sample(limits, 1)
    deviation, codes = deviations(blocks, chosen, variance), None
    if chosen == "matched":
        codes = (-2 * deviation.log2() - 1).round().clamp(0, model.SCALE_CODES - 1).long()
        deviation = (-(codes.double() + 1) / 2).exp2()
    return (
        torch.view_as_real(blocks / deviation.unsqueeze(-2)),
        bits,
        deviation,
        codes,
        limits,
    )


def _as_problem(channel: Array, objective: str, error_cov: Array | None, **options: Any) -> Problem:
    """A channel as a band of one subcarrier."""
    channel = as_complex("channel", channel, CHANNEL_AXES).detach()
    if error_cov is not None:
        axes, shape = (*CHANNEL_AXES, "antennas"), (*channel.shape[-3:], channel.shape[-1])
        given = as_complex("error_cov", error_cov, axes, channel.device, real_too=True)
        error_cov = over_samples("error_cov", given, channel, shape).unsqueeze(-5)
    check_choice("objective", objective, _OBJECTIVES)
    return as_problem(channel.unsqueeze(-4), objective=objective, error_cov=error_cov, **options)


def _on_cpu(levels: Tensor) -> Tensor:
    return levels.detach().cpu().double()
