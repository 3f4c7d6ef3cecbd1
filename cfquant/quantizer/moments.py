"""The mean and variance of what a quantizer radiates, as smooth functions of its input and bits."""

import itertools
import math

import torch
from torch import Tensor

from cfquant.core.constants import C_Q, GATE_FLOOR, MAX_BITS
from cfquant.core.tensors import abs2
from cfquant.quantizer import lloyd_max
from cfquant.quantizer.distortion import look_up

_WIDEST_CELL = 0.35  # σ²: about the error at one bit
_LAST_GROWTH = 2.5  # σ: cells are taken to grow no further beyond this


def moments(
    precoder: Tensor, eta: Tensor, bits: Tensor, gate: Tensor | None, quantizer: str
) -> tuple[Tensor, Tensor]:
    """The mean and the variance (..., L, N, K) of each coefficient, for a precoder at power 1.

    A `gate` (..., L, K) is a coin that sends a branch or not, and `precoder` the mean over it.
    """
    live = eta < 1
    eta = eta.where(live, 0.25)
    chance = live.to(eta.dtype) if gate is None else gate
    chance = chance.unsqueeze(-2)
    floored = chance.clamp(min=GATE_FLOOR)
    if quantizer == "matched":  # Bussgang's model (8)
        mean = precoder / floored
        variance = (eta / (1 - eta)).unsqueeze(-2) * abs2(mean) * floored
    else:
        mean, variance = _fixed(precoder / floored, _bits_of(eta, bits, live))
        # This error does not shrink with the branch, but a rare loud one costs far less SE than a
        # steady one of the same mean. The plain mean would make gradients explode at each gate.
        variance = variance * chance**3
    sent = live.unsqueeze(-2)
    return mean * (floored * sent), (variance + floored * (1 - floored) * abs2(mean)) * sent


def _fixed(precoder: Tensor, bits: Tensor) -> tuple[Tensor, Tensor]:
    """Clipping at the outermost level, and the error of the cell that a value lies in."""
    deviation = lloyd_max.fixed_deviation(*precoder.shape[-2:])
    bits, levels = bits[..., None, :, None], _outermost_levels()
    reach = levels[0] + sum(
        (above - below) * (bits - count).clamp(0, 1)
        for count, (below, above) in enumerate(itertools.pairwise(levels), start=1)
    )
    parts = torch.view_as_real(precoder.resolve_conj()) / deviation
    clipped = parts.clamp(-reach, reach)
    # A Lloyd–Max cell's width grows as the density to the power −1/3.
    growth = (parts.square().clamp(max=_LAST_GROWTH**2) / 3).exp()
    cells = (math.pi / 2 * 4.0**-bits * growth).clamp(max=_WIDEST_CELL)
    return torch.complex(*clipped.unbind(-1)) * deviation, cells.sum(-1) * deviation**2


def _bits_of(eta: Tensor, bits: Tensor, live: Tensor) -> Tensor:
    """The fractional bits that η stands for, or the whole bits where a design was held to those."""
    true_eta = look_up(_distortions(), bits, eta.dtype)
    held = (~live | ((eta - true_eta).abs() <= 1e-5 * true_eta)).flatten(-2).all(-1)
    return torch.where(held[..., None, None], bits, (C_Q / eta).log2() / 2)


@torch.compiler.assume_constant_result
def _outermost_levels() -> tuple[float, ...]:
    return tuple(float(lloyd_max.codebook(bits).levels[-1]) for bits in range(1, MAX_BITS + 1))


@torch.compiler.assume_constant_result
def _distortions() -> tuple[float, ...]:
    return tuple(lloyd_max.distortions().tolist())
