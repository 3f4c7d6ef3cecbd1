"""From a network's raw precoder and fractional bits to the fields of a design."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from cfquant.backends.reference.whole_bits import round_bits
from cfquant.problem import arguments
from cfquant.problem.antenna_limits import over_scales, overload, times_scales
from cfquant.problem.normalization import normalize
from cfquant.problem.options import Inputs, as_inputs
from cfquant.problem.plan import Tensors
from cfquant.quantizer.codebooks import Widths, widths
from cfquant.quantizer.distortion import eta_of_odds, look_up, odds_of_bits
from cfquant.support.tensors import finite_samples, nonzero, only_valid, per_sample, real_dtype

_WHOLE = 1e-4  # bits that are this close below a whole number are that number


def within_limits(
    precoder: Any, bits: Any, budget: Any, limits: Mapping[str, Any], levels: str
) -> tuple[Tensors, Inputs]:
    """See `Design.from_precoder`. Returns the fields, and the checked limits."""
    precoder = arguments.as_complex("precoder", precoder, arguments.PRECODER_AXES)
    aps, _, users = precoder.shape[-3:]
    bits = arguments.as_real("bits", bits, precoder.device).double()
    bits = arguments.over_samples("bits", bits, precoder, (aps, users))
    # The precoder has all the sizes, so it can stand in for the channel.
    like, own = precoder.detach().movedim(-1, -3), {**limits, "noise": 1.0}
    inputs = as_inputs(like, 0 if budget is None else budget, own)
    problem, table = normalize(inputs, finite_samples(bits, 2)), Widths(*widths(levels))
    valid, top, most, caps = problem.valid, max(table.best), problem.most_bits, problem.most_ap_bits
    assert most is not None

    allowed = 1 if problem.allowed is None else problem.allowed
    if inputs.ap_power is not None:
        allowed = allowed * per_sample(inputs.ap_power > arguments.NO_POWER, 1)
    bits = only_valid(valid, bits, 0.0).clamp(min=0) * allowed
    ceilings = torch.full_like(bits, top) if caps is None else _spread(bits, top, caps.floor())
    if budget is None:
        bits = bits.where(bits <= ceilings, ceilings)
        most = bits.detach().sum((-2, -1)).round()
    else:
        bits = _spread(bits.flatten(-2), ceilings.flatten(-2), most.floor()).view_as(bits)
    whole = round_bits((bits.detach() + _WHOLE) * (bits > 0), most, caps)
    whole = look_up(table.best, whole, whole.dtype)

    scale, real = problem.scales.blocks(precoder), real_dtype(precoder)
    blocks = (
        only_valid(valid, precoder, 0.0) * (torch.ones_like(bits) * allowed).to(real)[..., None, :]
    )
    each = None if inputs.antenna_scale is None else only_valid(valid, inputs.antenna_scale, 1.0)
    values = over_scales(blocks.to(torch.complex128), each)
    values = values * overload(values / scale, problem.antenna_limits, each).rsqrt()
    blocks, sent = times_scales(values, each).to(blocks.dtype), (whole > 0).unsqueeze(-2)
    fields = {
        "precoder": blocks * sent,
        "withheld": blocks * ~sent,
        "fractional_bits": bits.to(real),
        "eta": eta_of_odds(odds_of_bits(whole, real, levels)),
        "gain": torch.zeros_like(bits[..., 0, :], dtype=real),
        "objective": torch.zeros_like(bits[..., 0, :0], dtype=real),
    }
    fields = {name: only_valid(valid, part, math.nan) for name, part in fields.items()}
    return {**fields, "bits": whole}, inputs


def _spread(shares: Tensor, ceilings: Tensor | float, total: Tensor) -> Tensor:
    """min(factor·shares, ceilings) along the last axis, with the factor that makes it `total`."""
    live = shares > 0
    ceilings = ceilings * live.to(shares.dtype)
    order = (ceilings / nonzero(shares)).argsort(-1)  # in which they reach their ceilings
    tops, parts = ceilings.gather(-1, order), shares.gather(-1, order)
    # Holding any first few at their ceilings gives too low a factor, unless they are the right few.
    left = per_sample(total, 1) - (tops.cumsum(-1) - tops)
    factor = (left / nonzero(parts.flip(-1).cumsum(-1).flip(-1))).max(-1, keepdim=True).values
    return (factor * shares).where(factor * shares <= ceilings, ceilings)
