"""The quantizer's scale and rounding, at power 1. `compiled` is the same for plain CPU tensors."""

import torch
from torch import Tensor

from cfquant.quantizer import lloyd_max
from cfquant.quantizer.level_tensors import table_of
from cfquant.support.tensors import abs2


def deviations(precoder: Tensor, scale: str, variance: Tensor | None = None) -> Tensor:
    """The σ (..., L, K) of one real part that each branch's quantizer is made for.

    "matched" takes a branch's mean square, unless it is given a complex `variance` to keep.
    """
    antennas, users = precoder.shape[-2:]
    if scale == "fixed":
        like = precoder.real[..., 0, :]
        return like.new_full((), lloyd_max.fixed_deviation(antennas, users)).expand(like.shape)
    return ((abs2(precoder).mean(-2) if variance is None else variance) / 2).sqrt()


def nearest_outputs(values: Tensor, bits: Tensor, levels: str = "") -> tuple[Tensor, Tensor]:
    """The output for each real value in σ, and whether the value is within the outermost of those.

    `bits` has the axes of `values`, some of size one. With no bits the output is 0. A value on a
    threshold takes the lower level.
    """
    thresholds, outputs = (
        table_of(name, levels, values.device, values.dtype) for name in ("thresholds", "outputs")
    )
    values, cells = values.contiguous(), outputs.shape[-1]
    rows = bits * cells
    chosen = torch.searchsorted(thresholds, values).add_(rows)
    # A value that is the outermost output already must not fall outside by a rounding error.
    reach = outputs.take(rows + (cells - 1)).maximum(-outputs.take(rows))
    reach = reach * (1 + 8 * torch.finfo(values.dtype).eps)
    return outputs.take(chosen), (values.abs() <= reach) & (bits > 0)
