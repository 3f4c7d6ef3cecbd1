"""From the caller's units to the solver's, and back."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.core import constants
from cfquant.core.constants import C_Q, MAX_BITS
from cfquant.core.tensors import finite_samples, only_valid, per_sample, positive, real_dtype
from cfquant.quantizer import lloyd_max


class Inputs(NamedTuple):
    """The operator's tensors, in the caller's units, all with the same leading axes."""

    channel: Tensor  # (..., K, L, N)
    budget: Tensor | None  # (...); None with a bit map
    power: Tensor  # (...)
    noise: Tensor  # (...)
    init: Tensor | None = None  # (..., L, N, K)
    bits: Tensor | None = None  # (..., L, K)
    priority: Tensor | None = None  # (..., K)
    ap_budget: Tensor | None = None  # (..., L)
    mask: Tensor | None = None  # (..., L, K)
    error_cov: Tensor | None = None  # (..., K, L, N, N)
    tweaks: Tensor | None = None  # (..., iterations, TWEAKS)


OWN_AXES = dict(zip(Inputs._fields, (3, 0, 0, 0, 3, 2, 1, 1, 2, 4, 2), strict=True))
DIFFERENTIABLE = tuple(name for name in Inputs._fields if name not in ("bits", "mask"))


class Settings(NamedTuple):
    """The operator's other arguments."""

    iterations: int
    backend: str = "auto"
    objective: str = "mse"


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
    priority: Tensor | None  # (..., K)
    ap_units: Tensor | None  # (..., L): the most that each AP's bits may add up to
    allowed: Tensor | None  # (..., L, K)
    error_cov: Tensor | None  # (..., K, L, N, N)
    tweaks: Tensor | None  # (..., iterations, TWEAKS)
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


def valid_samples(inputs: Inputs) -> Tensor:
    """Which samples hold no bad value."""
    valid = finite_samples(inputs.channel, 3) & positive(inputs.power) & positive(inputs.noise)
    if inputs.budget is not None:
        valid = valid & inputs.budget.isfinite() & (inputs.budget >= 0)
    if inputs.bits is not None:
        valid = valid & valid_bit_maps(inputs.bits)
    return valid & valid_options(inputs)


def valid_options(inputs: Inputs) -> Tensor | bool:
    """The part of `valid_samples` for the optional inputs other than `bits`."""
    valid: Tensor | bool = True
    for name in ("init", "priority", "error_cov", "tweaks"):
        if (values := getattr(inputs, name)) is not None:
            valid = finite_samples(values, OWN_AXES[name]) & valid
    for amounts in (inputs.priority, inputs.ap_budget):
        if amounts is not None:
            valid = (amounts >= 0).all(-1) & valid
    if inputs.error_cov is not None:
        valid = (inputs.error_cov.diagonal(dim1=-2, dim2=-1).real >= 0).flatten(-3).all(-1) & valid
    return valid


def allowed_branches(inputs: Inputs) -> Tensor | None:
    """Which branches (..., L, K) may be sent. A user of priority 0 is not served at all."""
    if inputs.priority is None:
        return inputs.mask
    served = (inputs.priority > 0).unsqueeze(-2).expand(inputs.channel[..., 0].mT.shape)
    return served if inputs.mask is None else served & inputs.mask


def normalize(inputs: Inputs) -> Problem:
    """Scale to power = noise = 1: products of raw path gains would underflow float32."""
    users, aps, antennas = inputs.channel.shape[-3:]
    real, valid = real_dtype(inputs.channel), valid_samples(inputs)
    amplitude = only_valid(valid, inputs.power, 1.0).sqrt()
    noise_amplitude = only_valid(valid, inputs.noise, 1.0).sqrt()
    scale = (amplitude / noise_amplitude).to(real)

    def optional(values: Tensor | None, convert: Callable[[Tensor], Tensor]) -> Tensor | None:
        return None if values is None else convert(only_valid(valid, values, 0))

    def in_units(budget: Tensor) -> Tensor:
        # One more than can be spent, so that a huge budget stays exact and is never the limit.
        return (budget / antennas).clamp(max=MAX_BITS * users * aps + 1)

    def covariance(raw: Tensor) -> Tensor:
        return (raw + raw.mH) * per_sample(scale / 2, 4) * per_sample(scale, 4)

    allowed = allowed_branches(inputs)
    return Problem(
        channel=only_valid(valid, inputs.channel, 0.0) * per_sample(scale, 3),
        units=optional(inputs.budget, in_units),
        init=optional(inputs.init, lambda init: init / per_sample(amplitude, 3).to(real)),
        bits=optional(inputs.bits, lambda bits: bits.long() * (1 if allowed is None else allowed)),
        priority=optional(inputs.priority, lambda priority: priority.to(real)),
        ap_units=optional(inputs.ap_budget, in_units),
        allowed=allowed,
        error_cov=optional(inputs.error_cov, covariance),
        tweaks=optional(inputs.tweaks, lambda tweaks: tweaks.to(real)),
        amplitude=amplitude.to(real),
        noise_amplitude=noise_amplitude.to(real),
        valid=valid,
    )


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


def bits_of_odds(odds: Tensor) -> Tensor:
    """The fractional bits ½·log2(c_q/η) for odds above 0."""
    return (C_Q + C_Q / odds).log2() / 2


def eta_of_odds(odds: Tensor) -> Tensor:
    """η, with the paper's c_q for a branch that has no bits."""
    return torch.where(odds > 0, odds / (1 + odds), C_Q)


@functools.cache
def _true_odds() -> list[float]:
    return [eta / (1 - eta) for eta in lloyd_max.distortions()[1:].tolist()]
