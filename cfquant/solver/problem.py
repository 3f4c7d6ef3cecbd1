"""From the caller's units to the solver's, and back."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant import constants, lloyd_max
from cfquant.constants import C_Q, MAX_BITS
from cfquant.tensors import finite_samples, only_valid, per_sample, positive, real_dtype


class Inputs(NamedTuple):
    """The operator's tensors, in the caller's units, all with the same leading axes."""

    channel: Tensor  # (..., K, L, N)
    budget: Tensor | None  # (...); None with a bit map
    power: Tensor  # (...)
    noise: Tensor  # (...)
    init: Tensor | None  # (..., L, N, K)
    bits: Tensor | None  # (..., L, K)


class Outputs(NamedTuple):
    """The operator's results."""

    precoder: Tensor  # (..., L, N, K)
    gain: Tensor  # (..., K)
    eta: Tensor  # (..., L, K)
    bits: Tensor  # (..., L, K)
    objective: Tensor  # (..., iterations)


class Problem(NamedTuple):
    """`Inputs` at power = noise = 1, with a harmless stand-in for each bad sample."""

    channel: Tensor  # (..., K, L, N)
    units: Tensor | None  # (...): Btot / N, the most that the bit map may add up to
    init: Tensor | None  # (..., L, N, K)
    bits: Tensor | None  # (..., L, K), int64
    amplitude: Tensor  # (...): √power
    noise_amplitude: Tensor  # (...): √noise
    valid: Tensor  # (...)


def empty_outputs(channel: Tensor, iterations: int) -> Outputs:
    """Uninitialized, contiguous results for this channel."""
    *samples, users, aps, antennas = channel.shape
    real = real_dtype(channel)
    return Outputs(
        channel.new_empty((*samples, aps, antennas, users)),
        channel.new_empty((*samples, users), dtype=real),
        channel.new_empty((*samples, aps, users), dtype=real),
        channel.new_empty((*samples, aps, users), dtype=torch.int64),
        channel.new_empty((*samples, iterations), dtype=real),
    )


def guards_for(values: Tensor, antennas: int) -> constants.Guards:
    """The numerical guards for the precision of `values`."""
    limits = torch.finfo(values.dtype)
    return constants.guards(limits.eps, limits.tiny, antennas)


def valid_bit_maps(bits: Tensor) -> Tensor:
    """Which maps (..., L, K) hold only whole numbers from 0 to 12."""
    return ((bits >= 0) & (bits <= MAX_BITS) & (bits == bits.long())).flatten(-2).all(-1)


def normalize(inputs: Inputs) -> Problem:
    """Scale to power = noise = 1: products of raw path gains would underflow float32."""
    channel, budget, power, noise, init, bits = inputs
    users, aps, antennas = channel.shape[-3:]
    real = real_dtype(channel)

    valid = finite_samples(channel, 3) & positive(power) & positive(noise)
    if budget is not None:
        valid = valid & budget.isfinite() & (budget >= 0)
    if init is not None:
        valid = valid & finite_samples(init, 3)
    if bits is not None:
        valid = valid & valid_bit_maps(bits)

    amplitude = only_valid(valid, power, 1.0).sqrt()
    noise_amplitude = only_valid(valid, noise, 1.0).sqrt()
    channel = only_valid(valid, channel, 0.0) * per_sample(amplitude / noise_amplitude, 3).to(real)
    units = None
    if budget is not None:
        # One more than can be spent, so that a huge budget stays exact and is never the limit.
        units = (only_valid(valid, budget, 0.0) / antennas).clamp(max=MAX_BITS * users * aps + 1)
    if init is not None:
        init = only_valid(valid, init, 0.0) / per_sample(amplitude, 3).to(real)
    if bits is not None:
        bits = only_valid(valid, bits, 0).long()
    return Problem(channel, units, init, bits, amplitude.to(real), noise_amplitude.to(real), valid)


def restore(problem: Problem, result: Outputs) -> Outputs:
    """Scale a result back to the caller's units, with NaN and no bits in each bad sample."""
    valid = problem.valid & finite_samples(result.objective, 1)
    return Outputs(
        only_valid(valid, result.precoder * per_sample(problem.amplitude, 3), math.nan),
        only_valid(valid, result.gain / per_sample(problem.noise_amplitude, 1), math.nan),
        only_valid(valid, result.eta, math.nan),
        only_valid(valid, result.bits, 0),
        only_valid(valid, result.objective, math.nan),
    )


def odds_of_bits(bits: Tensor, dtype: torch.dtype) -> Tensor:
    """The true quantizers' η_b/(1 − η_b) for an int64 bit map; 0 where there are no bits."""
    # Built from scalars on the device: a table copied from the host would sync it.
    odds = torch.zeros_like(bits, dtype=dtype)
    for count, value in enumerate(_true_odds(), start=1):
        odds = odds.masked_fill(bits == count, value)
    return odds


def eta_of_odds(odds: Tensor) -> Tensor:
    """η, with the paper's c_q for a branch that has no bits."""
    return torch.where(odds > 0, odds / (1 + odds), C_Q)


@functools.cache
def _true_odds() -> list[float]:
    return [eta / (1 - eta) for eta in lloyd_max.distortions()[1:].tolist()]
