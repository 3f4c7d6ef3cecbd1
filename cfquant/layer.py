"""The exact algorithm as a layer."""

from torch import nn

from cfquant import op
from cfquant.arguments import (
    CHANNEL_AXES,
    PRECODER_AXES,
    Array,
    PerSample,
    as_bit_map,
    as_complex,
    as_level,
    check_choice,
    check_count,
)
from cfquant.constants import BACKENDS, QUANTIZERS
from cfquant.record import Design
from cfquant.solver.problem import Inputs


class BCD(nn.Module):
    """Joint precoding and bit allocation by block coordinate descent. It has no parameters.

    The signal model is y = H·P·s + n, with no conjugate. The layer minimizes the users' sum MSE
    under a power limit for each AP and one budget of fronthaul bits.

    Args:
        iterations: how often β, the AP blocks and η are each updated.
        quantizer: "fixed" or "matched". It is noted in the record for `transmit`, and does not
            change the design.
        backend: "kernel" (CPU only), "torch" (any device), or "auto" for the kernel on the CPU.
    """

    def __init__(
        self, iterations: int = 15, *, quantizer: str = "fixed", backend: str = "auto"
    ) -> None:
        super().__init__()
        self.iterations = check_count("iterations", iterations)
        self.quantizer = check_choice("quantizer", quantizer, QUANTIZERS)
        self.backend = check_choice("backend", backend, BACKENDS)

    def forward(
        self,
        channel: Array,
        budget: PerSample | None,
        *,
        power: PerSample,
        noise: PerSample,
        init: Array | None = None,
        bits: Array | None = None,
    ) -> Design:
        """Design a precoder and a bit map for each sample.

        Args:
            channel: H, (..., K, L, N) complex64 or complex128: users, APs, antennas.
            budget: the paper's Btot = N·Σ bits, a number or (...). None with `bits`.
            power: each AP's power limit, linear, a number or (...).
            noise: the noise power at each user, in the unit of `power`, a number or (...).
            init: a precoder (..., L, N, K) to start from, in √(unit of power).
            bits: a bit map (..., L, K) of whole numbers from 0 to 12, to hold fixed.

        Returns:
            The design. It is differentiable once, in all inputs but `bits`. A sample with a bad
            value in any tensor gets NaN, and the other samples are not affected.
        """
        channel = as_complex("channel", channel, CHANNEL_AXES)
        if init is not None:
            init = as_complex("init", init, PRECODER_AXES, channel.device).to(channel.dtype)
        inputs = Inputs(
            channel,
            None if budget is None else as_level("budget", budget, channel),
            as_level("power", power, channel),
            as_level("noise", noise, channel),
            init,
            None if bits is None else as_bit_map(bits, channel),
        )
        result = op.run(inputs, self.iterations, self.backend)
        return Design(
            precoder=result.precoder,
            gain=result.gain,
            eta=result.eta,
            bits=result.bits,
            objective=result.objective,
            power=inputs.power.expand(channel.shape[:-3]),
            quantizer=self.quantizer,
        )

    def extra_repr(self) -> str:
        return (
            f"iterations={self.iterations}, quantizer={self.quantizer!r}, backend={self.backend!r}"
        )
