"""Packets and error feedback, as users call them. All of it runs on the CPU, with no gradients."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfquant.codec import model, reading
from cfquant.core.arguments import (
    CHANNEL_AXES,
    Array,
    PerSample,
    ap_powers,
    as_complex,
    as_level,
    as_mask,
    check_choice,
    check_count,
    each_of,
    over_samples,
    user_noises,
)
from cfquant.core.constants import MAX_BITS, QUANTIZERS
from cfquant.core.normalization import Scales
from cfquant.core.options import whole_bits
from cfquant.core.tensors import finite_samples, nonzero, per_sample
from cfquant.layer import BCD
from cfquant.quantizer import lloyd_max
from cfquant.quantizer.rounding import deviations, nearest_outputs
from cfquant.record import Design, check_design

_OBJECTIVES = ("sum-rate", "fair")
_MOST_EFFORT = 1000
_START_ITERATIONS = 6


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
) -> list[Any]:
    """Design a precoder and encode it as one packet for each AP.

    Args:
        channel: H, (..., K, L, N) complex.
        budget_bytes: the most that a sample's packets may add up to, a number or (...).
        power, noise, ap_power, user_noise, priority, mask: as for `BCD.forward`. The codec
            cannot honour `ap_budget` or `error_cov`, so it does not take them.
        objective: "sum-rate" or "fair".
        effort: a factor on the length of the search.

    Returns:
        Nested lists over the sample axes and then the APs, so `packets[s][l]` is `bytes`. An idle
        AP's packet is empty. Packets cannot hold NaN, so a sample with a bad value is an error.
    """
    from cfquant.codec import jobs  # here, so that an AP that only decodes never loads Numba

    if not 0 < effort <= _MOST_EFFORT:
        raise ValueError(f"effort must be above 0 and at most {_MOST_EFFORT}, got {effort}")
    channel = as_complex("channel", channel, CHANNEL_AXES).detach()
    users, aps, antennas = channel.shape[-3:]
    _check_block(antennas, users)
    budget = over_samples(
        "budget_bytes", as_level("budget_bytes", budget_bytes, channel), channel
    ).cpu()
    _refuse_bad_samples(budget.isfinite() & (budget >= 0), "budget_bytes is negative or not finite")
    limits = _on_cpu(ap_powers(power, ap_power, channel, aps))
    gains, weights = _normalized(channel, limits, noise, user_noise, priority, objective)
    allowed = (weights > 0).unsqueeze(-2).expand(*channel.shape[:-3], aps, users)
    if mask is not None:
        allowed = (
            allowed & over_samples("mask", as_mask(mask, channel), channel, (aps, users)).cpu()
        )

    # Uniform bits give a start that already expects rounding errors of about the right size.
    each = (4 * budget / (users * aps * antennas)).round().clamp(2, MAX_BITS)
    start = BCD(_START_ITERATIONS, objective=objective)(
        gains.to(channel.dtype),
        None,
        power=1,
        noise=1,
        bits=per_sample(each, 2) * allowed,
        priority=weights,
    ).precoder
    _refuse_bad_samples(finite_samples(start, 3), "its SNR overflows")
    packets = jobs.compress(gains, start, weights, allowed, budget, objective == "fair", effort)
    return _nested(packets, (*channel.shape[:-3], aps))


def decompress(
    packet: bytes,
    *,
    antennas: int,
    users: int,
    power: float,
    scheme: str = "codec",
    version: int = 1,
) -> Tensor:
    """One AP's block (N, K), complex128 and within its `power`, from its packet alone.

    A packet has no room to say what it is, so both ends must agree on the arguments beforehand:
    `scheme` is "codec" for `compress`, and "fixed" or "matched" for `pack`. A damaged packet gives
    a ValueError, or some other block within the power limit; there is no checksum.
    """
    if not isinstance(packet, bytes | bytearray | memoryview):
        raise TypeError(f"packet must be bytes, got {type(packet).__name__}")
    if version != model.VERSION:
        raise ValueError(f"this cfquant reads packets of version {model.VERSION}, not {version!r}")
    check_choice("scheme", scheme, model.SCHEMES)
    antennas, users = check_count("antennas", antennas), check_count("users", users)
    _check_block(antennas, users)
    if not 0 < float(power) < math.inf:
        raise ValueError(f"power must be finite and above 0 (linear, not dB), got {power}")

    if not len(packet):
        block = np.zeros((antennas, users), np.complex128)
    elif scheme == "codec":
        block = reading.read_codec(bytes(packet), antennas, users)
    else:
        block = reading.read_paper(bytes(packet), antennas, users, scheme == "matched")
    return torch.from_numpy(block * (math.sqrt(power) / max(float(np.linalg.norm(block)), 1.0)))


def pack(design: Design, quantizer: str | None = None) -> list[Any]:
    """A design in the paper's scheme as real packets, nested as `compress` returns them.

    They hold the bit map and the indices, and for "matched" five bits of scale for each branch.
    Decoded, they give what `transmit` gives, but for the rounding of those scales.
    """
    from cfquant.codec import jobs

    values, bits, _, codes, _ = _on_grids(design, quantizer)
    return _nested(jobs.pack(values, bits, codes), bits.shape[:-1])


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

    The APs need no change: the result goes through `transmit` or `pack` like any other design. Its
    precoder lies on the quantizer's levels, and each stream may have turned in phase, which no
    SINR depends on. Its `gain`, `eta` and `objective` are still those of the design given.

    Args:
        channel: H, (..., K, L, N) complex, which is trusted as it is.
        design: any design for this channel.
        noise, user_noise, priority: as for `BCD.forward`.
        quantizer: "fixed" or "matched"; by default the design's.
        objective: "sum-rate" or "fair".
        passes: how often each stream is rounded.
    """
    from cfquant.codec import jobs

    values, bits, deviation, _, limits = _on_grids(design, quantizer)
    channel = as_complex("channel", channel, CHANNEL_AXES).detach()
    if channel.movedim(-3, -1).shape != design.precoder.shape:
        raise ValueError(
            f"channel {tuple(channel.shape)} does not fit precoder {tuple(design.precoder.shape)}"
        )
    gains, weights = _normalized(channel, limits, noise, user_noise, priority, objective)
    levels = torch.view_as_complex(nearest_outputs(values, bits[..., None, :, None])[0])
    start = levels * deviation.unsqueeze(-2)
    sent = jobs.error_feedback(
        gains, start, weights, bits, deviation, objective == "fair", check_count("passes", passes)
    )
    kept = (1 - torch.from_numpy(lloyd_max.distortions())[bits]) * per_sample(limits.sqrt(), 1)
    chosen = quantizer or design.quantizer
    variance = 2 * deviation.square() * per_sample(limits, 1)
    return dataclasses.replace(
        design,
        precoder=(sent * kept.unsqueeze(-2)).to(design.precoder),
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
    _check_block(antennas, users)
    power = design.power if design.ap_power is None else None
    limits = _on_cpu(ap_powers(power, design.ap_power, design.precoder, aps))
    bits = design.bits.cpu().long()
    blocks = design.precoder.detach().cpu().to(torch.complex128) / per_sample(limits.sqrt(), 2)
    sound = finite_samples(blocks, 3) & whole_bits(design.bits).flatten(-2).all(-1).cpu()
    _refuse_bad_samples(sound, "its design holds NaN, infinity or a bad number of bits")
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


def _normalized(
    channel: Tensor,
    limits: Tensor,
    noise: PerSample | None,
    user_noise: PerSample | None,
    priority: Array | None,
    objective: str,
) -> tuple[Tensor, Tensor]:
    """The channel at power = noise = 1, and the users' priorities, in double precision."""
    check_choice("objective", objective, _OBJECTIVES)
    users = channel.shape[-3]
    floors = _on_cpu(user_noises(noise, user_noise, channel, users))
    weights = (
        each_of("priority", 1.0 if priority is None else priority, channel, users).detach().cpu()
    )
    gains = channel.cpu().to(torch.complex128)
    gains = gains * Scales(limits.sqrt(), floors.sqrt()).links(gains)
    sound = (
        (limits > 0).all(-1) & (floors > 0).all(-1) & ((weights >= 0) & weights.isfinite()).all(-1)
    )
    _refuse_bad_samples(
        sound & gains.sum((-3, -2, -1)).isfinite(), "it holds NaN, infinity or a level out of range"
    )
    return gains, weights / nonzero(weights.amax(-1, keepdim=True))


def _on_cpu(levels: Tensor) -> Tensor:
    return levels.detach().cpu().double()


def _refuse_bad_samples(sound: Tensor, reason: str) -> None:
    if not sound.all():
        place = ", ".join(map(str, (~sound).nonzero()[0].tolist())) or "0"
        raise ValueError(f"sample {place} cannot be encoded: {reason}")


def _check_block(antennas: int, users: int) -> None:
    if antennas * users > model.MOST_BLOCK:
        raise ValueError(
            f"antennas × users is {antennas * users:,}, but the limit is {model.MOST_BLOCK:,}"
        )


def _nested(packets: list[bytes], shape: tuple[int, ...]) -> list[Any]:
    return np.fromiter(packets, object, len(packets)).reshape(shape).tolist()
