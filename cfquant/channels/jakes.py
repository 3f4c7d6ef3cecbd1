"""Jakes's correlation over time, and its eigenvectors for a table of Doppler shifts.

A shift is the largest Doppler shift times the interval between measurements.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.support.copies import from_host
from cfquant.support.tensors import per_sample

CANDIDATES = 48


class Spectra(NamedTuple):
    """For C shifts from 0 to 1, which lie closest for slow users, and T steps."""

    shifts: Tensor  # (C,)
    values: Tensor  # (C, T)
    vectors: Tensor  # (C, T, T), in columns

    @staticmethod
    def of(steps: int, like: Tensor) -> "Spectra":
        """On this tensor's device. They are made on the host, since a GPU's `eigh` waits for it."""
        is_traced = torch.compiler.is_compiling() or type(like) is not Tensor
        tables = _decomposed(steps) if is_traced else _remembered(steps)
        return Spectra(*[from_host(table, like.device) for table in tables])


def correlation(doppler: Tensor, steps: int, lag: float = 0.0) -> Tensor:
    """J₀(2π·doppler·gap) for the gaps from `lag` on, (..., T), as a mean over angles of arrival.

    That has a gradient. It is exact up to a `doppler` of 1, beyond which little is left anyway.
    """
    count = 16 + 4 * math.ceil(steps + lag)
    gaps = torch.arange(steps, dtype=doppler.dtype, device=doppler.device)
    angles = torch.arange(count, dtype=doppler.dtype, device=doppler.device)
    turns = 2 * math.pi * (gaps.unsqueeze(-1) + lag) * ((angles + 0.5) * (math.pi / count)).cos()
    return (per_sample(doppler.clamp(max=1), 2) * turns).cos().mean(-1)


def between(doppler: Tensor, steps: int) -> Tensor:
    """The correlation between all pairs of times, (..., T, T)."""
    times = torch.arange(steps, device=doppler.device)
    return correlation(doppler, steps)[..., (times[:, None] - times).abs()]


def _decomposed(steps: int) -> tuple[Tensor, Tensor, Tensor]:
    shifts = torch.linspace(0, 1, CANDIDATES, dtype=torch.float32, device="cpu").double().square()
    values, vectors = torch.linalg.eigh(torch.cat([between(x, steps) for x in shifts.split(12)]))
    return shifts, values.clamp(min=0), vectors


@functools.lru_cache(4)
def _remembered(steps: int) -> tuple[Tensor, Tensor, Tensor]:
    with torch.inference_mode(False):
        return _decomposed(steps)
