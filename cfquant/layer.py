"""The algorithm as a layer."""

import math

import torch
from torch import Tensor, nn

from cfquant.backends.reference.problem import Inputs, Settings
from cfquant.core.arguments import (
    CHANNEL_AXES,
    PRECODER_AXES,
    Array,
    PerSample,
    as_bit_map,
    as_complex,
    as_level,
    as_mask,
    check_choice,
    check_count,
    each_of,
    noise_levels,
    over_samples,
    power_levels,
)
from cfquant.core.constants import BACKENDS, MAX_BITS, OBJECTIVES, QUANTIZERS
from cfquant.core.rescaling import Rescaling
from cfquant.ops import bcd as op
from cfquant.record import Design


class Designer(nn.Module):
    """What `BCD` and `Unrolled` share, which is everything but the tweaks."""

    def __init__(self, iterations: int, objective: str, quantizer: str, backend: str) -> None:
        super().__init__()
        self.iterations = iterations
        self.objective = check_choice("objective", objective, OBJECTIVES)
        self.quantizer = check_choice("quantizer", quantizer, QUANTIZERS)
        self.backend = check_choice("backend", backend, BACKENDS)

    def forward(
        self,
        channel: Array,
        budget: PerSample | None,
        *,
        power: PerSample | None = None,
        noise: PerSample | None = None,
        init: Array | None = None,
        bits: Array | None = None,
        ap_power: PerSample | None = None,
        user_noise: PerSample | None = None,
        ap_budget: PerSample | None = None,
        priority: Array | None = None,
        mask: Array | None = None,
        error_cov: Array | None = None,
    ) -> Design:
        """Design a precoder and a bit map for each sample.

        Args:
            channel: H, (..., K, L, N) complex64 or complex128: users, APs, antennas.
            budget: the paper's Btot = N·Σ bits, a number or (...). None with `bits`, or if
                `ap_budget` is the only limit.
            power: each AP's power limit, linear, a number or (...). It has no default.
            noise: the noise power at each user, in the unit of `power`, a number or (...).
            init: a precoder (..., L, N, K) to start from, in √(unit of power).
            bits: a bit map (..., L, K) of whole numbers from 0 to 12, to hold fixed.
            ap_power: (..., L), in place of `power`.
            user_noise: (..., K), in place of `noise`.
            ap_budget: a cap on N·Σ bits for each AP's own link, a number or (..., L).
            priority: (..., K), each user's weight in the objective. At 0 a user is not served.
            mask: (..., L, K) bool, true where an AP may serve a user.
            error_cov: (..., K, L, N, N), E[eᴴe] for the row e = (H − channel)[k, l], if `channel`
                is an estimate. Errors are taken to be uncorrelated between APs.

        Returns:
            The design. It is differentiable once, in all inputs but `bits` and `mask`. A sample
            with a bad value in any tensor gets NaN, and the other samples are not affected.
        """
        channel = as_complex("channel", channel, CHANNEL_AXES)
        users, aps, antennas = channel.shape[-3:]
        power, ap_power = power_levels(power, ap_power, channel, aps)
        noise, user_noise = noise_levels(noise, user_noise, channel, users)
        if budget is None and bits is None and ap_budget is not None:
            budget = (MAX_BITS + 1) * math.prod((users, aps, antennas))

        def like_channel(name: str, value: Array | None, *own: int) -> Tensor | None:
            if value is None:
                return None
            axes = PRECODER_AXES if name == "init" else (*CHANNEL_AXES, "antennas")
            tensor = as_complex(name, value, axes, channel.device, real_too=name != "init")
            return over_samples(name, tensor.to(channel.dtype), channel, own)

        rescaling = Rescaling(ap_power, user_noise)
        inputs = Inputs(
            rescaling.channel(channel),
            None if budget is None else as_level("budget", budget, channel),
            power,
            noise,
            rescaling.init(like_channel("init", init, aps, antennas, users)),
            None if bits is None else as_bit_map(bits, channel),
            None if priority is None else each_of("priority", priority, channel, users),
            None if ap_budget is None else each_of("ap_budget", ap_budget, channel, aps),
            None if mask is None else as_mask(mask, channel),
            rescaling.error_cov(
                like_channel("error_cov", error_cov, users, aps, antennas, antennas)
            ),
        )
        settings = Settings(self.iterations, self.backend, self.objective)
        result = rescaling.restore(op.run(self._with_tweaks(inputs), settings))
        return Design(
            precoder=result.precoder,
            gain=result.gain,
            eta=result.eta,
            bits=result.bits,
            objective=result.objective,
            power=power if ap_power is None else torch.amax(ap_power, -1),
            ap_power=ap_power,
            quantizer=self.quantizer,
        )

    def _with_tweaks(self, inputs: Inputs) -> Inputs:
        return inputs


class BCD(Designer):
    """Joint precoding and bit allocation by block coordinate descent. It has no parameters.

    The signal model is y = H·P·s + n, with no conjugate. See `forward` for shapes and units.

    Args:
        iterations: how often β, the AP blocks and η are each updated.
        objective: "mse" (the paper's sum MSE), "sum-rate", or "fair" (the sum of log rates).
        quantizer: "fixed" or "matched". It is noted in the record for `transmit`, and does not
            change the design.
        backend: "kernel" (CPU only), "torch" (any device), or "auto" for the kernel on the CPU.
    """

    def __init__(
        self,
        iterations: int = 15,
        *,
        objective: str = "mse",
        quantizer: str = "fixed",
        backend: str = "auto",
    ) -> None:
        super().__init__(check_count("iterations", iterations), objective, quantizer, backend)

    def extra_repr(self) -> str:
        names = ("iterations", "objective", "quantizer", "backend")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
