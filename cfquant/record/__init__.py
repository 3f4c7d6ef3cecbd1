"""The `Design` that every method returns, and what the APs radiate for it.

The class is defined here, since a stored design names it as `cfquant.record.Design`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cfquant.problem.arguments import Array, PerSample
from cfquant.problem.options import Inputs
from cfquant.problem.plan import Tensors
from cfquant.problem.rows import Rows
from cfquant.quantizer.grid import Quantizer, as_quantizer, plain_or_own
from cfquant.record.raw_outputs import within_limits
from cfquant.support.dispatch import register_record

IN_A_DESIGN = ("power", "ap_power", "antenna_power", "antenna_scale")  # the inputs that it holds


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Design:
    """A precoder and its bits, for K users, L APs and N antennas an AP.

    Attributes:
        precoder: (..., L, N, K) complex, before quantization, in √(unit of power). After shaped
            rounding it lies on the quantizer's grid already.
        gain: (..., K), the last iteration's receive gains β, in 1/√(unit of power).
        eta: (..., L, K), the distortion that the design assumes; c_q where there are no bits.
        bits: (..., L, K) int64, bits for each real dimension, 0 to 12.
        objective: (..., iterations), what the design minimizes, after each iteration.
        power: (...), each AP's power limit; with `ap_power`, the highest of them.
        quantizer: "fixed", "matched" or a `Quantizer`; what `transmit` uses unless told otherwise.
        ap_power: (..., L), if the APs or the antennas have limits of their own. It is each AP's
            real limit, so at most the sum of its antennas'. A limit of 0 is held as 1e-60.
        variance: (..., L, K), if the "matched" quantizer is to keep these variances in place of
            the branches' mean squares, as after shaped rounding. In the unit of power.
        gate: (..., L, K), only in a *soft* design: the probability that each branch is sent.
            `precoder` is then the mean over that chance. It serves `expected_se` alone.
        antenna_power: (..., L, N), if the antennas have limits of their own.
        antenna_scale: (..., L, N), with `antenna_power`: a factor on the quantizer's grid at each
            antenna. It is below 1 for one that cannot take an even share of its AP's power.
            `variance` is for a scale of 1.
        fractional_bits: (..., L, K), the bits before they were rounded, from `from_precoder` and in
            a soft design of the shaped model.
        withheld: (..., L, N, K), from `from_precoder`: the branches that got no bits.
        error_core, error_prior, error_rows: only in a soft design of the shaped model, whose
            `precoder` is its mean as it stands. They are the covariances of the streams' errors,
            in the factored form that `expected_se` reads, and in double precision.
        safeguarded: (...) bool, only from a network with a safeguard: whether that has replaced
            the network's design.

    In a band, the last sample axis runs over the bundles, and `gain` is the mean of |β| over the
    subcarriers. With several streams a user, K counts streams.

    A sample with bad input has NaN in the first three and in `objective`, and no bits.
    """

    precoder: Tensor
    gain: Tensor
    eta: Tensor
    bits: Tensor
    objective: Tensor
    power: Tensor
    quantizer: str | Quantizer = "fixed"
    ap_power: Tensor | None = None
    variance: Tensor | None = None
    gate: Tensor | None = None
    antenna_power: Tensor | None = None
    fractional_bits: Tensor | None = None
    withheld: Tensor | None = None
    safeguarded: Tensor | None = None
    antenna_scale: Tensor | None = None
    error_core: Tensor | None = None
    error_prior: Tensor | None = None
    error_rows: Tensor | None = None

    __iter__ = None  # fields may be added, so it cannot be unpacked

    @classmethod
    def from_precoder(
        cls,
        precoder: Array,
        bits: Array,
        *,
        budget: PerSample | None,
        power: PerSample | None = None,
        quantizer: str | Quantizer = "fixed",
        ap_power: PerSample | None = None,
        ap_budget: PerSample | None = None,
        mask: Array | None = None,
        antenna_power: PerSample | None = None,
    ) -> "Design":
        """A design that keeps to every limit, from a network's raw outputs.

        An AP that is over its power is scaled down. The bits are scaled alike until they spend the
        budget, as far as the caps and the quantizer's widest grid allow, and are then rounded by
        largest remainder. `transmit` radiates those whole bits. `expected_se` has a slope in both
        inputs: it takes a branch with b < 1 to be sent at one bit, with the probability b.

        Args:
            precoder: (..., L, N, K) complex, in √(unit of power).
            bits: (..., L, K), real. A branch with 0 or less is not sent.
            budget: Btot, a number or (...). With None the bits are not scaled, and their own sum is
                spent, so a network can choose how much to send.
            power, ap_power, ap_budget, mask, antenna_power: as for `BCD.forward`.
            quantizer: "fixed", "matched" or a `Quantizer`.

        Returns:
            The design. No channel was seen, so `gain` is 0, and `objective` is empty.
        """
        limits = {"power": power, "ap_power": ap_power, "antenna_power": antenna_power}
        limits.update(ap_budget=ap_budget, mask=mask)
        grid = as_quantizer(quantizer, "expected_se")
        results, inputs = within_limits(precoder, bits, budget, limits, grid.text)
        return as_design(results, inputs, Rows(), plain_or_own(grid))

    def __getitem__(self, index: Any) -> "Design":
        """Some samples. The index is over the sample axes alone."""
        samples = self.precoder.shape[:-3]
        places = torch.arange(samples.numel(), device=self.precoder.device).view(samples)[index]
        return self._map(lambda x: x.reshape(samples.numel(), *x.shape[len(samples) :])[places])

    def to(self, device: torch.device | str) -> "Design":
        """This design on another device. Each field keeps its dtype."""
        return self._map(lambda part: part.to(torch.device(device)))

    def detach(self) -> "Design":
        """This design with no gradients."""
        return self._map(Tensor.detach)

    def __repr__(self) -> str:
        precoder, soft = self.precoder, ", soft" * (self.gate is not None)
        return (
            f"Design(precoder={tuple(precoder.shape)}, dtype={precoder.dtype}, "
            f"device={str(precoder.device)!r}, quantizer={self.quantizer!r}{soft})"
        )

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Design":
        held = {name: part for name, part in vars(self).items() if isinstance(part, Tensor)}
        changed: dict[str, Any] = {name: change(part) for name, part in held.items()}
        return dataclasses.replace(self, **changed)


def as_design(results: Tensors, inputs: Inputs, rows: Rows, quantizer: str | Quantizer) -> Design:
    """The record for a back end's results."""
    results = {**results, "gain": rows.over_subcarriers(results["gain"], inputs)}
    power = inputs.power if inputs.ap_power is None else inputs.ap_power.amax(-1)
    grid_scales = results.pop("best_grid_scales", None)
    if grid_scales is not None and as_quantizer(quantizer).scale == "matched":
        limits = inputs.power.unsqueeze(-1) if inputs.ap_power is None else inputs.ap_power
        results["variance"] = 2 * grid_scales.detach().square() * limits.detach().unsqueeze(-1)
    return Design(
        **results,
        power=power,
        quantizer=quantizer,
        ap_power=inputs.ap_power,
        antenna_power=inputs.antenna_power,
        antenna_scale=inputs.antenna_scale,
    )


def check_design(design: object, *, soft_too: bool = False) -> None:
    """Refuse anything but a design record, and one that could not be radiated."""
    if not isinstance(design, Design):
        raise TypeError(
            f"design must be a cfquant.Design, got {type(design).__name__}; "
            "make one with Design.from_precoder, or use cfquant.quantize"
        )
    if design.gate is not None and not soft_too:
        raise ValueError(
            "a soft design cannot be radiated: its last update_bits had a softness above 0. "
            "Train on cfquant.expected_se, and design with softness=0 for results"
        )


register_record(Design, "quantizer", "cfquant.Design")
torch.serialization.add_safe_globals([Design])  # it holds only tensors and text
