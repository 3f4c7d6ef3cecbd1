"""Jakes's correlation over time, and its eigenvectors for a table of Doppler shifts.

A shift is the largest Doppler shift times the interval between measurements.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.channels.working_memory import tables_for
from cfquant.support.tensors import per_sample

CANDIDATES = 48


class Spectra(NamedTuple):
    """For C shifts from 0 to 1, which lie closest for slow users, and T steps."""

    shifts: Tensor  # (C,)
    values: Tensor  # (C, T)
    vectors: Tensor  # (C, T, T), in columns

    @staticmethod
    def of(steps: int, like: Tensor) -> "Spectra":
        """On this tensor's device."""
        return Spectra(*tables_for(_decomposed, steps, like))


def correlation(doppler: Tensor, steps: int, lag: float = 0.0) -> Tensor:
    """J₀(2π·doppler·gap) for the gaps from `lag` on, (..., T), as a mean over angles of arrival.

    That has a gradient. It is exact up to a `doppler` of 1, beyond which little is left anyway.
    """
    count = 8 + 2 * math.ceil(steps + lag)
    gaps = torch.arange(steps, dtype=doppler.dtype, device=doppler.device)
    angles = torch.arange(count, dtype=doppler.dtype, device=doppler.device)
    turns = (
        2 * math.pi * (gaps.unsqueeze(-1) + lag) * ((angles + 0.5) * (math.pi / 2 / count)).cos()
    )
    return (per_sample(doppler.clamp(max=1), 2) * turns).cos().mean(-1)


def _decomposed(steps: int) -> tuple[Tensor, Tensor, Tensor]:
    shifts = torch.linspace(0, 1, CANDIDATES, dtype=torch.float32, device="cpu").double().square()
    times = torch.arange(steps, device="cpu")
    each = torch.cat([correlation(some, steps) for some in shifts.split(12)])
    values, vectors = torch.linalg.eigh(each[:, (times[:, None] - times).abs()])
    return shifts, values.clamp(min=0), vectors
