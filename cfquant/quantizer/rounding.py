"""The quantizer's scale and rounding, at power 1. `compiled` is the same for plain CPU tensors."""

import functools

import numpy as np
import torch
from torch import Tensor

from cfquant.core.constants import MAX_BITS
from cfquant.core.tensors import abs2
from cfquant.quantizer import lloyd_max

SLICES_A_LEVEL = 4
SLICES = 2 * SLICES_A_LEVEL * 2**MAX_BITS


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
    # A value that is the outermost output already must not fall outside by a rounding error.
    reach = outputs.take(rows + (cells - 1)) * (1 + 8 * torch.finfo(values.dtype).eps)
    return outputs.take(chosen), (values.abs() <= reach) & (bits > 0)


@functools.cache
def outermost_outputs() -> tuple[float, ...]:
    """For 0 to 12 bits, in σ."""
    return (0.0, *(float(lloyd_max.codebook(b).outputs[-1]) for b in range(1, MAX_BITS + 1)))


@functools.cache
def slices(device: torch.device, dtype: torch.dtype) -> Tensor:
    """The outputs (8·2^12, 2) that are nearest to the ends of equal slices of each one's range.

    The quantizer for b bits has 4·2^b slices, from that row on. None holds two of its
    midpoints, so two reads find the nearest output of any value.
    """
    columns = [np.zeros((2, 2 * SLICES_A_LEVEL))]
    for bits in range(1, MAX_BITS + 1):
        outputs = lloyd_max.codebook(bits).outputs
        ends = np.linspace(-outputs[-1], outputs[-1], SLICES_A_LEVEL * 2**bits + 1)
        middles, overlap = (outputs[1:] + outputs[:-1]) / 2, (ends[1] - ends[0]) / 64
        columns.append(outputs[middles.searchsorted([ends[:-1] - overlap, ends[1:] + overlap])])
    return torch.tensor(np.concatenate(columns, 1).T.copy(), dtype=dtype, device=device)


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
