"""A branch's distortion as bits, as η, and as the *odds* η/(1 − η) that enter every update."""

import itertools

import torch
from torch import Tensor

from cfquant.problem.constants import C_Q
from cfquant.quantizer.codebooks import Widths, hull, widths


def look_up(table: tuple[float, ...], bits: Tensor, dtype: torch.dtype) -> Tensor:
    """table[bits], built from scalars on the device: a copy from the host would sync it."""
    values = torch.full_like(bits, table[0], dtype=dtype)
    for count in range(1, len(table)):
        values = values.masked_fill(bits == count, table[count])
    return values


def interpolate(x: Tensor, knots: tuple[float, ...], values: tuple[float, ...]) -> Tensor:
    """Linear between rising or falling `knots`, and level beyond them. It is built from scalars."""
    result = 0 * x + values[0]
    for (start, low), (end, high) in itertools.pairwise(zip(knots, values, strict=True)):
        share = (x - start) / (end - start)
        result = result + (high - low) * share.clamp(min=0).where(share < 1, 1.0)
    return result


def odds_of_bits(bits: Tensor, dtype: torch.dtype, levels: str = "") -> Tensor:
    """The real quantizers' odds for an int64 bit map."""
    return look_up(Widths(*widths(levels)).odds, bits, dtype)


def bits_of_odds(odds: Tensor) -> Tensor:
    """The fractional bits ½·log2(c_q/η) for odds above 0."""
    return (C_Q + C_Q / odds).log2() / 2


def eta_of_odds(odds: Tensor) -> Tensor:
    """η, with the paper's c_q for a branch that has no bits."""
    return torch.where(odds > 0, odds / (1 + odds), C_Q)


def allocated_eta(bits: Tensor, levels: str) -> Tensor:
    """The η that the allocation takes these fractional bits to have."""
    if not levels:
        return C_Q * 4.0**-bits
    knots, odds = hull(levels)
    return eta_of_odds(interpolate(bits, knots[::-1], odds[::-1]))  # the small ones first


def allocated_bits(eta: Tensor, levels: str) -> Tensor:
    """The inverse of `allocated_eta`, for an η between 0 and 1."""
    if not levels:
        return (C_Q / eta).log2() / 2
    bits, odds = hull(levels)
    return interpolate(eta / (1 - eta), odds, bits)
