"""From a designed precoder to the one that the APs radiate."""

import math

import torch
from torch import Tensor

from cfquant.backends.reference.problem import valid_bit_maps
from cfquant.core.arguments import (
    PRECODER_AXES,
    Array,
    PerSample,
    as_bit_map,
    as_complex,
    check_choice,
    over_samples,
    power_levels,
    spread,
)
from cfquant.core.constants import QUANTIZERS
from cfquant.core.tensors import (
    finite_samples,
    nonzero,
    only_valid,
    per_sample,
    plain_on_cpu,
    positive,
    real_dtype,
)
from cfquant.ops.rounding import round_to_levels
from cfquant.record import Design


def transmit(design: Design, quantizer: str | None = None) -> Tensor:
    """The precoder (..., L, N, K) that is really radiated for a design.

    This is `quantize` with the design's bits and power, and by default its quantizer.
    """
    check_design(design)
    chosen = design.quantizer if quantizer is None else quantizer
    power = design.power if design.ap_power is None else None
    return _send(design.precoder, design.bits, power, design.ap_power, chosen, design.variance)


def quantize(
    precoder: Array,
    bits: Array,
    *,
    power: PerSample | None = None,
    quantizer: str = "fixed",
    ap_power: PerSample | None = None,
) -> Tensor:
    """Send a precoder over the fronthaul.

    Real and imaginary parts are rounded by the b-bit Gaussian Lloyd–Max quantizer and divided by
    1 − η_b. An AP that is then over its power is scaled down. A branch with no bits is zero.

    Args:
        precoder: (..., L, N, K) complex, in √(unit of power).
        bits: (..., L, K), whole numbers from 0 to 12, for each real dimension.
        power: each AP's power limit, linear, a number or (...).
        quantizer: the complex variance that the quantizer is made for. "fixed" is power/(K·N).
            "matched" is each branch's mean square, which would have to be sent as well.
        ap_power: (..., L), in place of `power`.

    Returns:
        The radiated precoder (..., L, N, K); NaN for a sample with a bad value. Gradients pass
        the rounding with slope 1 up to its outermost output, and 0 beyond. None reach `bits`.
    """
    return _send(precoder, bits, power, ap_power, quantizer, None)


def check_design(design: object) -> None:
    """Refuse anything but a design record."""
    if not isinstance(design, Design):
        raise TypeError(
            f"design must be a cfquant.Design, got {type(design).__name__}; "
            "use cfquant.quantize for a precoder of your own"
        )


def _send(
    precoder: Array,
    bits: Array,
    power: PerSample | None,
    ap_power: PerSample | None,
    quantizer: str,
    variance: Tensor | None,
) -> Tensor:
    check_choice("quantizer", quantizer, QUANTIZERS)
    precoder = as_complex("precoder", precoder, PRECODER_AXES)
    aps, antennas, users = precoder.shape[-3:]
    bits = over_samples("bits", as_bit_map(bits, precoder), precoder, (aps, users))
    limits = spread(*power_levels(power, ap_power, precoder, aps), aps)
    if variance is None and plain_on_cpu(precoder, bits, limits):
        from cfquant.backends.kernel import evaluation

        return evaluation.quantize(precoder, bits, limits, quantizer == "matched")

    valid = finite_samples(precoder, 3) & valid_bit_maps(bits) & positive(limits).all(-1)
    amplitude = per_sample(only_valid(valid, limits, 1.0).sqrt().to(real_dtype(precoder)), 3)
    parts = torch.view_as_real(only_valid(valid, precoder, 0.0)) / amplitude  # (..., L, N, K, 2)
    bits = only_valid(valid, bits, 0).long()[..., None, :, None]

    values = parts.detach()
    if quantizer == "fixed":
        deviation = values.new_full((), 1 / math.sqrt(2 * users * antennas))
    elif variance is None:
        deviation = values.square().mean(-3, keepdim=True).mean(-1, keepdim=True).sqrt()
    else:
        deviation = (
            ((variance / 2).sqrt()[..., None, :, None] / amplitude).detach().to(values.dtype)
        )
    levels, inside = round_to_levels(values / nonzero(deviation), bits)
    sent = levels * deviation + (parts - values) * inside

    load = sent.square().sum((-3, -2, -1), keepdim=True)
    radiated = sent * (amplitude / load.clamp(min=1).sqrt())
    return only_valid(valid, torch.complex(*radiated.unbind(-1)), math.nan)
