"""The algorithm as a layer."""

from torch import nn

from cfquant import backends
from cfquant.core.arguments import Array, PerSample, check_choice, check_count
from cfquant.core.constants import OBJECTIVES, QUANTIZERS
from cfquant.core.fields import present
from cfquant.core.options import Inputs, as_inputs
from cfquant.core.plan import WHOLE, Plan
from cfquant.ops import bcd, plans
from cfquant.record import Design, as_design


class Designer(nn.Module):
    """What `BCD` and `Unrolled` share, which is everything but the tweaks."""

    def __init__(self, iterations: int, objective: str, quantizer: str, backend: str) -> None:
        super().__init__()
        self.iterations = iterations
        self.objective = check_choice("objective", objective, OBJECTIVES)
        self.quantizer = check_choice("quantizer", quantizer, QUANTIZERS)
        self.backend = check_choice("backend", backend, backends.CHOICES)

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
            init: a precoder (..., L, N, K) to start from, in √(unit of power). η starts afresh,
                so this does not continue an earlier call; `cfquant.steps` does.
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
        return self._design(as_inputs(channel, budget, locals()))

    def _design(self, inputs: Inputs) -> Design:
        plan = Plan(WHOLE, self.iterations, self.backend, self.objective)
        return as_design(plans.run(present(inputs), plan, bcd.call), inputs, self.quantizer)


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
