"""From the caller's units to power = noise = 1, and back.

Products of raw path gains would underflow float32, and no fixed tolerance means anything on them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.problem.antenna_limits import shares_of
from cfquant.problem.constants import MAX_BITS
from cfquant.problem.options import OPTIONS, Inputs, allowed_branches, sound_samples
from cfquant.problem.plan import WHOLE, Plan, Results
from cfquant.support.fields import present
from cfquant.support.tensors import finite_samples, only_valid, per_sample, positive, real_dtype

_PLAIN = Plan(WHOLE, 1)


class Scales(NamedTuple):
    """The caller's units, in double precision, with 1 in place of a bad level."""

    amplitude: Tensor  # (..., L): √power
    noise_amplitude: Tensor  # (..., R): √noise

    @staticmethod
    def of(inputs: Inputs) -> "Scales":
        """From one level for each sample, times those of the APs and users if there are any."""
        users, aps, _ = inputs.channel.shape[-3:]

        def roots(shared: Tensor, each: "Tensor | None", count: int) -> Tensor:
            levels = per_sample(shared.where(positive(shared), 1.0), 1)
            if each is not None:
                levels = levels * each.where(positive(each), 1.0)
            return levels.sqrt().expand(*levels.shape[:-1], count)

        return Scales(
            roots(inputs.power, inputs.ap_power, aps), roots(inputs.noise, inputs.user_noise, users)
        )

    def links(self, like: Tensor) -> Tensor:
        """√(power/noise), (..., K, L, 1): the factor on a channel of the precision of `like`."""
        ratios = self.amplitude.unsqueeze(-2) / self.noise_amplitude.unsqueeze(-1)
        return ratios.unsqueeze(-1).to(real_dtype(like))

    def blocks(self, like: Tensor) -> Tensor:
        """√power, (..., L, 1, 1): the factor on a normalized precoder."""
        return per_sample(self.amplitude, 2).to(real_dtype(like))


class Problem(NamedTuple):
    """`Inputs` at power = noise = 1, with a harmless stand-in for each bad sample."""

    channel: Tensor  # (..., R, L, N): G, with R = K unless it is a bundle's
    users: int  # K
    streams: int  # this and the next two as in `Plan`
    floored: bool
    levels: str
    in_phase: bool  # whether users take only the real part of their stream, as the paper's do
    counted: Tensor | None  # (..., R), in a bundle: the rows that count; G is 0 in the others
    most_bits: Tensor | None  # (...): Btot / N, the most that the bit map may add up to
    most_ap_bits: Tensor | None  # (..., L): the same for each AP
    init: Tensor | None  # (..., L, N, K)
    bits: Tensor | None  # (..., L, K), int64
    priority: Tensor | None  # (..., R)
    allowed: Tensor | None  # (..., L, K)
    error_cov: Tensor | None  # (..., R, L, N, N)
    known_gain: bool  # whether a user's own stream is spared that error
    antenna_limits: Tensor | None  # (..., L, N): this and the next as in `problem.antenna_limits`
    antenna_scale: Tensor | None
    weights: Tensor | None  # (..., R)
    scores: Tensor | None  # (..., L, K)
    ports: Tensor | None  # (..., R/streams·M, L, N): the channel at each of a user's M antennas
    scales: Scales
    valid: Tensor  # (...)


def normalize(inputs: Inputs, valid: Tensor | bool = True, plan: Plan = _PLAIN) -> Problem:
    """The problem that the steps work on. A sample is bad if its inputs are, or if not `valid`."""
    channel = inputs.channel
    rows, aps, antennas = channel.shape[-3:]
    real, sound = real_dtype(channel), sound_samples(OPTIONS, present(inputs)) & valid
    scales, users, counted = Scales.of(inputs), rows // plan.bundle, None
    links, allowed = scales.links(channel), allowed_branches(inputs, users)
    if inputs.entries is not None:
        counted = torch.arange(rows, device=channel.device) < per_sample(users * inputs.entries, 1)
        links = links * per_sample(counted, 2)

    def optional(
        values: "Tensor | None", convert: "Callable[[Tensor], Tensor]" = lambda x: x.to(real)
    ) -> "Tensor | None":
        return None if values is None else convert(only_valid(sound, values, 0))

    def in_bits(budget: Tensor) -> Tensor:
        # One more than can be spent, so that a huge budget stays exact and is never the limit.
        return (budget / antennas).clamp(max=MAX_BITS * users * aps + 1)

    def in_shares(limits: Tensor) -> Tensor:
        shares = shares_of(limits, scales.amplitude.square(), inputs.antenna_scale)
        return only_valid(sound, shares, 1.0).detach().to(real)

    def covariance(raw: Tensor) -> Tensor:
        return (raw + raw.mH) * per_sample(links / 2, 1) * per_sample(links, 1)

    return Problem(
        channel=only_valid(sound, channel, 0.0).mul_(links),
        users=users,
        streams=plan.streams,
        floored=plan.floored,
        levels=plan.levels,
        in_phase=counted is None,
        counted=counted,
        most_bits=optional(inputs.budget, in_bits),
        most_ap_bits=optional(inputs.ap_budget, in_bits),
        init=optional(inputs.init, lambda init: init / scales.blocks(channel)),
        bits=optional(inputs.bits, lambda bits: bits.long() * (1 if allowed is None else allowed)),
        priority=optional(inputs.priority),
        allowed=allowed,
        error_cov=optional(inputs.error_cov, covariance),
        known_gain=inputs.known_gain is not None,
        antenna_limits=optional(inputs.antenna_power, in_shares),
        antenna_scale=optional(inputs.antenna_scale, lambda each: each.detach().to(real)),
        weights=optional(inputs.weights),
        scores=optional(inputs.scores),
        ports=optional(inputs.ports, lambda ports: ports),
        scales=scales,
        valid=sound,
    )


def restore(problem: Problem, results: Results) -> Results:
    """Scale results back to the caller's units, with NaN and no bits in each bad sample."""
    valid = problem.valid & finite_samples(results.objective, 1)
    precoder = results.precoder * problem.scales.blocks(results.precoder)
    gain = results.gain / problem.scales.noise_amplitude.to(results.gain.dtype)
    return Results._make(
        only_valid(valid, part, 0 if part.dtype == torch.int64 else math.nan)
        for part in results._replace(precoder=precoder, gain=gain)
    )
