"""A quantizer as the tensors that a back end reads."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfquant.problem.constants import MAX_BITS
from cfquant.quantizer.codebooks import Widths, allocation_curve, codebooks, widths

SLICES_A_LEVEL = 4
SLICES = 2 * SLICES_A_LEVEL * 2**MAX_BITS
ODDS, REACH, GROWTH, BEST = map(Widths._fields.index, ("odds", "reach", "growth", "best"))


def table_of(name: str, levels: str, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The table "widths" (13, 5), "curve", "slices", "thresholds" or "outputs", for these levels.

    A GPU gets a copy in each call, since Inductor's CUDA graphs refuse an operator that keeps
    memory there. From pinned memory that copy does not wait for the host.
    """
    table = (_pinned if device.type == "cuda" else _on_host)(name, levels, dtype)
    return table.to(device, non_blocking=True)


@functools.lru_cache(256)
def _on_host(name: str, levels: str, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(np.ascontiguousarray(_MAKERS[name](levels)), dtype=dtype, device="cpu")


@functools.cache  # for good, since a captured graph goes on reading from it
def _pinned(name: str, levels: str, dtype: torch.dtype) -> Tensor:
    return _on_host(name, levels, dtype).pin_memory()


def _thresholds(levels: str) -> np.ndarray:
    """Those of all widths in one sorted list, so that one search serves every number of bits."""
    return np.unique(np.concatenate([book.thresholds for book in codebooks(levels)]))


def _outputs(levels: str) -> np.ndarray:
    """Each width's output in each cell between those thresholds."""
    tops = np.append(_thresholds(levels), np.inf)
    outputs = [book.outputs[np.searchsorted(book.thresholds, tops)] for book in codebooks(levels)]
    return np.stack([np.zeros_like(tops), *outputs])


def _widths(levels: str) -> np.ndarray:
    return np.transpose(widths(levels))


def _slices(levels: str) -> np.ndarray:
    """The outputs (8·2^12, 2) that are nearest to the ends of equal slices of each width's range.

    The width of b bits has 4·2^b slices, from that row on. None holds two midpoints of Lloyd–Max's
    outputs, so two reads find the nearest of any value. Other levels may crowd anywhere. For those,
    row 2^b + i holds output i and the threshold below it, for a binary search.
    """
    table = np.zeros((SLICES, 2))
    for bits, book in enumerate(codebooks(levels), start=1):
        outputs, count = book.outputs, SLICES_A_LEVEL * 2**bits
        if levels:
            outputs = np.pad(outputs, (0, 2**bits - len(outputs)), "edge")
            table[2**bits : 2 * 2**bits] = np.c_[outputs, (outputs + np.roll(outputs, 1)) / 2]
        else:
            ends = np.linspace(-outputs[-1], outputs[-1], count + 1)
            middles, overlap = (outputs[1:] + outputs[:-1]) / 2, (ends[1] - ends[0]) / 64
            places = middles.searchsorted([ends[:-1] - overlap, ends[1:] + overlap])
            table[count : 2 * count] = outputs[places].T
    return table


_MAKERS: dict[str, Any] = {
    "widths": _widths,
    "curve": allocation_curve,
    "slices": _slices,
    "thresholds": _thresholds,
    "outputs": _outputs,
}
