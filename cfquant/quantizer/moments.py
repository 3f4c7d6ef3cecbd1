"""The mean and variance of what a quantizer radiates, as smooth functions of its input and bits."""

import math

import torch
from torch import Tensor

from cfquant.problem.constants import GATE_FLOOR, MAX_BITS
from cfquant.quantizer import lloyd_max
from cfquant.quantizer.codebooks import Widths, widths
from cfquant.quantizer.distortion import allocated_bits, eta_of_odds, interpolate, odds_of_bits
from cfquant.quantizer.grid import Quantizer
from cfquant.support.tensors import abs2

_WIDEST_CELL = 0.35  # σ²: about the error at one bit
_LAST_GROWTH = 2.5  # σ: cells are taken to grow no further beyond this
_WIDTHS = tuple(map(float, range(1, MAX_BITS + 1)))


def moments(
    precoder: Tensor, eta: Tensor, bits: Tensor, gate: Tensor | None, quantizer: Quantizer
) -> tuple[Tensor, Tensor]:
    """The mean and the variance (..., L, N, K) of each coefficient, for a precoder at power 1.

    `bits` (..., L, K) are the fractional ones that `eta` stands for. A `gate` (..., L, K) is a coin
    that sends a branch or not, and `precoder` the mean over it.
    """
    live = eta < 1
    eta = eta.where(live, 0.25)
    sent = live.unsqueeze(-2)
    if gate is None:
        mean, variance = _of_sent(precoder, eta, bits, quantizer)
        return mean * sent, variance * sent
    chance = gate.unsqueeze(-2)
    floored = chance.clamp(min=GATE_FLOOR)
    mean, variance = _of_sent(precoder / floored, eta, bits, quantizer)
    # The fixed grid's error does not shrink with the branch, but a rare loud one costs far less SE
    # than a steady one of the same mean. The plain mean would make gradients explode at each gate.
    variance = variance * (floored if quantizer.scale == "matched" else chance**3)
    return mean * (floored * sent), (variance + floored * (1 - floored) * abs2(mean)) * sent


def _of_sent(
    precoder: Tensor, eta: Tensor, bits: Tensor, quantizer: Quantizer
) -> tuple[Tensor, Tensor]:
    if quantizer.scale == "matched":  # Bussgang's model (8)
        return precoder, (eta / (1 - eta)).unsqueeze(-2) * abs2(precoder)
    return _fixed(precoder, bits, quantizer.text)


def fractional_bits(eta: Tensor, bits: Tensor, levels: str) -> Tensor:
    """Those that a design's η stands for, or its whole bits if it was held to those."""
    live, true_eta = eta < 1, eta_of_odds(odds_of_bits(bits, eta.dtype, levels))
    held = (~live | ((eta - true_eta).abs() <= 1e-5 * true_eta)).flatten(-2).all(-1)
    return bits.where(held[..., None, None], allocated_bits(eta.where(live, 0.25), levels))


def eta_between(bits: Tensor, levels: str) -> Tensor:
    """An η for any bits from 1 to 12, which is the true one at whole bits."""
    return eta_of_odds(_geometric(bits, Widths(*widths(levels)).odds))


def _fixed(precoder: Tensor, bits: Tensor, levels: str) -> tuple[Tensor, Tensor]:
    """Clipping at the outermost level, and the error of the cell that a value lies in."""
    deviation, table = lloyd_max.fixed_deviation(*precoder.shape[-2:]), Widths(*widths(levels))
    bits = bits.unsqueeze(-2)
    outermost = tuple([table.reach[b] / table.growth[b] for b in range(1, MAX_BITS + 1)])
    reach = interpolate(bits, _WIDTHS, outermost)
    parts = torch.stack([precoder.real, precoder.imag]) / deviation  # in front, ops vectorize
    clipped = parts.clamp(-reach, reach)
    if levels:  # all cells are taken to be alike
        cells = _geometric(bits, table.granular).expand_as(parts)
    else:  # a Lloyd–Max cell's width grows as the density to the power −1/3
        growth = (parts.square().clamp(max=_LAST_GROWTH**2) / 3).exp()
        cells = (math.pi / 2 * (-2 * bits).exp2() * growth).clamp(max=_WIDEST_CELL)
    return torch.complex(*(clipped * deviation).unbind(0)), cells.sum(0) * deviation**2


def _geometric(bits: Tensor, table: tuple[float, ...]) -> Tensor:
    return interpolate(bits, _WIDTHS, tuple([math.log2(x + 1e-30) for x in table[1:]])).exp2()
