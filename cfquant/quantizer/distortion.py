"""A branch's distortion as bits, as η, and as the *odds* η/(1 − η) that enter every update."""

import functools

import torch
from torch import Tensor

from cfquant.core.constants import C_Q
from cfquant.quantizer import lloyd_max


@functools.cache
def true_odds() -> tuple[float, ...]:
    """The real quantizers' odds for 0 to 12 bits, with 0 for a branch that is not sent."""
    return (0.0, *(eta / (1 - eta) for eta in lloyd_max.distortions()[1:].tolist()))


def look_up(table: tuple[float, ...], bits: Tensor, dtype: torch.dtype) -> Tensor:
    """table[bits], built from scalars on the device: a copy from the host would sync it."""
    values = torch.full_like(bits, table[0], dtype=dtype)
    for count in range(1, len(table)):
        values = values.masked_fill(bits == count, table[count])
    return values


def odds_of_bits(bits: Tensor, dtype: torch.dtype) -> Tensor:
    """The real quantizers' odds for an int64 bit map."""
    return look_up(true_odds(), bits, dtype)


def bits_of_odds(odds: Tensor) -> Tensor:
    """The fractional bits ½·log2(c_q/η) for odds above 0."""
    return (C_Q + C_Q / odds).log2() / 2


def eta_of_odds(odds: Tensor) -> Tensor:
    """η, with the paper's c_q for a branch that has no bits."""
    return torch.where(odds > 0, odds / (1 + odds), C_Q)
