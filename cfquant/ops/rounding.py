"""Rounding to the Lloyd–Max levels, with a number of bits for each value."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfquant.core.constants import MAX_BITS
from cfquant.core.tensors import in_front
from cfquant.quantizer import lloyd_max


# An operator, so that tracers neither follow the tables' construction nor cache a fake table.
@torch.library.custom_op("cfquant::_round_to_levels", mutates_args=())
def round_to_levels(values: Tensor, bits: Tensor) -> tuple[Tensor, Tensor]:
    """Each real value's level over 1 − η_b, and whether the value is within the outermost of those.

    The quantizers are for unit variance. `bits` has the axes of `values`, some of size one.
    With no bits the level is 0. A value on a threshold takes the lower level.
    """
    thresholds, levels = _tables(values.device, values.dtype)
    values, cells = values.contiguous(), levels.shape[-1]
    chosen = torch.searchsorted(thresholds, values).add_(bits * cells)
    reach = levels.take(bits * cells + (cells - 1))
    return levels.take(chosen), (values.abs() <= reach) & (bits > 0)


@round_to_levels.register_fake
def _shapes(values: Tensor, bits: Tensor) -> tuple[Tensor, Tensor]:
    return values.new_empty(values.shape), values.new_empty(values.shape, dtype=torch.bool)


@round_to_levels.register_vmap
def _vmap(info: Any, axes: tuple[int | None, ...], *tensors: Tensor) -> Any:
    moved = (in_front(*pair, info.batch_size) for pair in zip(tensors, axes, strict=True))
    return round_to_levels(*moved), (0, 0)


@functools.cache
def _tables(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The thresholds of all quantizers in one sorted list, and each one's output in each cell.

    One search then serves every number of bits.
    """
    books = [lloyd_max.codebook(bits) for bits in range(1, MAX_BITS + 1)]
    thresholds = np.unique(np.concatenate([book.thresholds for book in books]))
    tops = np.append(thresholds, np.inf)
    levels = [np.zeros_like(tops)] + [
        book.levels[np.searchsorted(book.thresholds, tops)] / (1 - book.distortion)
        for book in books
    ]
    return (
        torch.tensor(thresholds, dtype=dtype, device=device),
        torch.tensor(np.stack(levels), dtype=dtype, device=device),
    )
