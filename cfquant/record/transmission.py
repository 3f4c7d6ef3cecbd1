"""From a designed precoder to the one that the APs radiate."""

import functools
import importlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cfquant.backends.operators.nearest_levels import round_to_levels
from cfquant.problem.antenna_limits import over_scales, shares_of, times_scales, within_limits
from cfquant.problem.arguments import (
    NO_POWER,
    PRECODER_AXES,
    Array,
    PerSample,
    ap_powers,
    as_bit_map,
    as_complex,
    as_tensor,
    over_samples,
)
from cfquant.problem.options import whole_bits
from cfquant.quantizer.grid import Quantizer, as_quantizer
from cfquant.quantizer.rounding import deviations
from cfquant.record import Design, check_design
from cfquant.support.dispatch import is_unobserved, needs_gradient
from cfquant.support.machine import Unavailable, announce, loading
from cfquant.support.tensors import finite_samples, nonzero, only_valid, per_sample, real_dtype

Grid = Callable[[Tensor, Tensor], Tensor]  # from a precoder and its bits to a precoder


def transmit(design: Design, quantizer: str | Quantizer | Grid | None = None) -> Tensor:
    """The precoder (..., L, N, K) that is really radiated for a design.

    This is `quantize` with the design's bits and power, and by default its quantizer. With
    `antenna_power`, each antenna's grid has its `antenna_scale`, and an AP is also scaled down if
    one of its antennas is over its limit. A weak antenna does most of that alone. A soft design is
    refused.
    """
    check_design(design)
    chosen = design.quantizer if quantizer is None else quantizer
    power = design.power if design.ap_power is None else None
    own = (design.variance, design.antenna_power, design.antenna_scale)
    return _send(design.precoder, design.bits, power, design.ap_power, chosen, *own)


def quantize(
    precoder: Array,
    bits: Array,
    *,
    power: PerSample | None = None,
    quantizer: str | Quantizer | Grid = "fixed",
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
            A `Quantizer` brings its own levels. Any `function(precoder, bits)` that returns a
            precoder serves too, for grids such as phases alone. It works in the caller's units.
        ap_power: (..., L), in place of `power`.

    Returns:
        The radiated precoder (..., L, N, K); NaN for a sample with a bad value. Gradients pass
        the rounding with slope 1 up to its outermost output, and 0 beyond. None reach `bits`.
    """
    return _send(precoder, bits, power, ap_power, quantizer)


@functools.cache
def _compiled() -> Any:
    with loading("the quantizer"):  # here, since Numba is slow to load
        return importlib.import_module("cfquant.backends.kernel.plain_quantizer")


def _send(
    precoder: Array,
    bits: Array,
    power: PerSample | None,
    ap_power: PerSample | None,
    quantizer: str | Quantizer | Grid,
    variance: Tensor | None = None,
    antenna_power: Tensor | None = None,
    scales: Tensor | None = None,
) -> Tensor:
    grid = None if callable(quantizer) else as_quantizer(quantizer)
    precoder = as_complex("precoder", precoder, PRECODER_AXES)
    aps, _, users = precoder.shape[-3:]
    bits = over_samples("bits", as_bit_map(bits, precoder), precoder, (aps, users))
    limits = ap_powers(power, ap_power, precoder, aps)
    bits = bits if ap_power is None else bits * (limits > NO_POWER).unsqueeze(-1)
    plain = is_unobserved(precoder, bits, limits) and not needs_gradient(precoder, limits)
    plain = plain and variance is None and antenna_power is None
    if plain and precoder.is_cpu and grid and not grid.text:
        try:
            return _compiled().quantize(precoder, bits, limits, grid.scale == "matched")
        except Unavailable as error:
            announce(f"{error}, so cfquant quantizes in PyTorch")

    sound = whole_bits(bits).all(-1) & (limits > 0) & (limits < math.inf)
    valid = finite_samples(precoder, 3) & sound.all(-1)
    amplitude = per_sample(only_valid(valid, limits, 1.0).sqrt().to(real_dtype(precoder)), 3)
    precoder, bits = only_valid(valid, precoder, 0.0), only_valid(valid, bits, 0).long()
    precoder = over_scales(precoder, scales)
    if callable(quantizer):
        sent = torch.view_as_real(_by_function(quantizer, precoder, bits)) / amplitude
    else:
        variance = None if variance is None else variance / per_sample(limits, 1)
        sent = _nearest(torch.view_as_real(precoder) / amplitude, bits, quantizer, variance)
    if antenna_power is None and scales is None:  # in fewer launches than `within_limits`
        load = sent.square().sum((-3, -2, -1), keepdim=True)
        radiated = sent * (amplitude / load.clamp(min=1).sqrt())
        return only_valid(valid, torch.complex(*radiated.unbind(-1)), math.nan)
    shares = antenna_power
    if shares is not None:
        shares = only_valid(valid, shares_of(shares, only_valid(valid, limits, 1.0), scales), 1.0)
    sent = within_limits(torch.complex(*sent.unbind(-1)), shares, scales)
    return only_valid(valid, times_scales(sent, scales) * amplitude[..., 0], math.nan)


def _nearest(parts: Tensor, bits: Tensor, quantizer: object, variance: Tensor | None) -> Tensor:
    """The grid's outputs for real and imaginary parts (..., L, N, K, 2) at power 1."""
    values, grid = parts.detach(), as_quantizer(quantizer)
    variance = None if variance is None else variance.detach().to(values.dtype)
    deviation = deviations(torch.view_as_complex(values.contiguous()), grid.scale, variance)
    deviation, bits = deviation[..., None, :, None], bits[..., None, :, None]
    levels, inside = round_to_levels(values / nonzero(deviation), bits, grid.text)
    return torch.addcmul(levels * deviation, parts - values, inside.to(values.dtype))


def _by_function(function: Grid, precoder: Tensor, bits: Tensor) -> Tensor:
    """Its checked result. A branch with no bits is not sent, whatever the function makes of it."""
    who = f"the quantizer {getattr(function, '__name__', type(function).__name__)}"
    sent = as_tensor(f"the result of {who}", function(precoder, bits.clone()), precoder.device)
    if sent.shape != precoder.shape:
        raise ValueError(
            f"{who} returned the shape {tuple(sent.shape)}, not {tuple(precoder.shape)}"
        )
    sent = sent.to(precoder).where((bits > 0).unsqueeze(-2), 0)
    if is_unobserved(sent) and not sent.isfinite().all():
        raise ValueError(f"{who} returned NaN or infinity for a finite precoder")
    return sent
