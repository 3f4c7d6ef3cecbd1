"""The quantizer's scale and rounding, at power 1. `compiled` is the same for plain CPU tensors."""

import functools

import numpy as np
import torch
from torch import Tensor

from cfquant.core.constants import MAX_BITS
from cfquant.core.tensors import abs2
from cfquant.quantizer import lloyd_max


def deviations(precoder: Tensor, quantizer: str, variance: Tensor | None = None) -> Tensor:
    """The σ (..., L, K) of one real part that each branch's quantizer is made for.

    "matched" takes a branch's mean square, unless it is given a complex `variance` to keep.
    """
    antennas, users = precoder.shape[-2:]
    if quantizer == "fixed":
        like = precoder.real[..., 0, :]
        return like.new_full((), lloyd_max.fixed_deviation(antennas, users)).expand(like.shape)
    return ((abs2(precoder).mean(-2) if variance is None else variance) / 2).sqrt()


def nearest_outputs(values: Tensor, bits: Tensor) -> tuple[Tensor, Tensor]:
    """The output for each real value in σ, and whether the value is within the outermost of those.

    `bits` has the axes of `values`, some of size one. With no bits the output is 0. A value on a
    threshold takes the lower level.
    """
    thresholds, outputs = _tables(values.device, values.dtype)
    values, cells = values.contiguous(), outputs.shape[-1]
    rows = bits * cells
    chosen = torch.searchsorted(thresholds, values).add_(rows)
    return outputs.take(chosen), (values.abs() <= outputs.take(rows + (cells - 1))) & (bits > 0)


@functools.cache
def _tables(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The thresholds of all quantizers in one sorted list, and each one's output in each cell.

    One search then serves every number of bits.
    """
    books = [lloyd_max.codebook(bits) for bits in range(1, MAX_BITS + 1)]
    thresholds = np.unique(np.concatenate([book.thresholds for book in books]))
    tops = np.append(thresholds, np.inf)
    outputs = [book.outputs[np.searchsorted(book.thresholds, tops)] for book in books]
    return (
        torch.tensor(thresholds, dtype=dtype, device=device),
        torch.tensor(np.stack([np.zeros_like(tops), *outputs]), dtype=dtype, device=device),
    )
