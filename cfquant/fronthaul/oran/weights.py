"""Beamforming weights in O-RAN's block floating point, and the usual way of rounding to it."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from cfquant.fronthaul.bands.problem import Bands
from cfquant.problem.arguments import check_count
from cfquant.support.tensors import abs2, per_sample

LEAST_WIDTH, MOST_WIDTH = 2, 16
MOST_BUNDLE_PRBS = 255
FULL_SCALE = 2**15
PER_PRB = 12
_ODDS = 2.5  # times 4^−width; fitted on validation draws
_OVERHEAD = 3  # bytes of a vector's exponent and beam id


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Weights:
    """What L radios of N antennas are sent for K layers, on B bundles of resource blocks.

    Attributes:
        mantissa: (..., B, L, N, K, 2) int64, I and then Q.
        exponent: (..., B, L, K) int64, from 0 to 16 − width.
        width: (..., L, K) int64, the bits of one I or Q. It is 0 for a layer that a radio does
            not carry, whose mantissas are 0.
        power: (..., L), each radio's limit, linear. A weight of `full_scale` radiates all of it.
        bundle: the entries of the band that share a vector. The last bundle may have fewer.
        subcarriers: the entries of the band, F.
        per_prb: the entries of the band that make a resource block.
        full_scale: the integer that stands for 1.0.
    """

    mantissa: Tensor
    exponent: Tensor
    width: Tensor
    power: Tensor
    bundle: int
    subcarriers: int
    per_prb: int = PER_PRB
    full_scale: int = FULL_SCALE

    @property
    def radiated(self) -> Tensor:
        """The precoder (..., B, L, N, K), complex128: mantissa·2^exponent/full_scale·√power."""
        amplitudes = self.power.double().sqrt()[..., None, :, None, None]
        return values_of(self.mantissa, self.exponent, self.full_scale) * amplitudes

    @property
    def link_bytes(self) -> Tensor:
        """Each radio's bytes (..., L) for the band, with exponents and beam ids, before headers."""
        bundles, _, antennas = self.mantissa.shape[-5:-2]
        return bundles * vector_bytes(self.width, antennas).sum(-1)

    def __repr__(self) -> str:
        return f"Weights(mantissa of shape {tuple(self.mantissa.shape)}, bundle={self.bundle})"


# It holds only tensors and numbers. Files of version 0.1 have the second name.
torch.serialization.add_safe_globals([Weights, (Weights, "cfquant.oran.weights.Weights")])


def integers_of(weights: Weights) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mantissas, exponents and widths behind one sample axis, if the format can state them."""
    if not isinstance(weights, Weights):
        raise TypeError(f"weights must be oran.Weights, got {type(weights).__name__}")
    check_grid(weights.bundle, weights.per_prb, weights.full_scale)
    parts = (weights.mantissa, weights.exponent, weights.width)
    *samples, aps, layers = weights.width.shape
    bundles, antennas = -(-weights.subcarriers // weights.bundle), weights.mantissa.shape[-3]
    shapes = ((bundles, aps, antennas, layers, 2), (bundles, aps, layers), (aps, layers))
    arrays = []
    for name, part, shape in zip(("mantissa", "exponent", "width"), parts, shapes, strict=True):
        if part.is_floating_point() or part.shape != (*samples, *shape):
            raise ValueError(
                f"{name} must be integers of shape {(*samples, *shape)}, "
                f"got {part.dtype} of shape {tuple(part.shape)}"
            )
        arrays.append(part.long().numpy(force=True).reshape(math.prod(samples), *shape))
    mantissa, exponent, width = arrays
    if not np.isin(width, range(MOST_WIDTH + 1)).all():
        raise ValueError(f"a width is not from 0 to {MOST_WIDTH}")
    half = (2**width // 2)[:, None, :, None, :, None]
    if ((mantissa < -half) | (mantissa >= np.maximum(half, 1))).any() or (exponent >> 4).any():
        raise ValueError("a mantissa does not fit its width, or an exponent is not from 0 to 15")
    return mantissa, exponent, width


def vector_bytes(width: Tensor, antennas: int) -> Tensor:
    """What one layer of one radio takes in each bundle."""
    return (_OVERHEAD + (2 * antennas * width + 7) // 8) * (width > 0)


def odds_of(width: Tensor) -> Tensor:
    """The power of a vector's rounding error over its own."""
    return _ODDS * (-2.0 * width.double()).exp2()


def values_of(mantissa: Tensor, exponent: Tensor, full_scale: int) -> Tensor:
    """The precoder (..., L, N, K) for a power of 1."""
    steps = exponent.double().exp2().unsqueeze(-2) / full_scale
    return torch.view_as_complex(mantissa.double().contiguous()) * steps


def check_width(width: int) -> int:
    """`width` if the format has it."""
    if check_count("width", width, LEAST_WIDTH) > MOST_WIDTH:
        raise ValueError(f"width must be from {LEAST_WIDTH} to {MOST_WIDTH} bits, got {width}")
    return int(width)


def check_grid(bundle: int | None, per_prb: int, full_scale: int) -> None:
    """Refuse a bundle or a scale that the format cannot state."""
    check_count("per_prb", per_prb)
    if check_count("full_scale", full_scale) > FULL_SCALE:
        raise ValueError(f"full_scale must be at most 2**15, got {full_scale}")
    if bundle is not None and (
        check_count("bundle", bundle) % per_prb or bundle > MOST_BUNDLE_PRBS * per_prb
    ):
        raise ValueError(
            f"bundle must be 1 to {MOST_BUNDLE_PRBS} whole resource blocks of per_prb={per_prb} "
            f"subcarriers, got {bundle} subcarriers"
        )


def as_weights(
    problem: Bands,
    integers: tuple[Tensor, ...],
    bundle: int,
    per_prb: int,
    full_scale: int,
) -> Weights:
    """The record for mantissas, exponents and widths (S, ...), with the caller's sample axes."""
    mantissa, exponent, width, power = (
        one.reshape((*problem.samples, *one.shape[1:])).to(problem.device)
        for one in (*integers, problem.power)
    )
    return Weights(
        mantissa=mantissa,
        exponent=exponent,
        width=width,
        power=power,
        bundle=int(bundle),  # `torch.load` refuses NumPy's integers
        subcarriers=problem.channel.shape[1],
        per_prb=int(per_prb),
        full_scale=int(full_scale),
    )


def round_to_nearest(
    precoder: Tensor, width: Tensor, full_scale: int, antenna_limits: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Mantissas and exponents for a precoder (S, B, L, N, K) at power 1 and widths (S, L, K).

    Where the integers would exceed a radio's limit, or one of the `antenna_limits` (S, L, N), all
    radios of that bundle are turned down together, which keeps its nulls, and rounded again.
    """
    factor, margin = precoder.real.new_ones(precoder.shape[:2]), 2.0**-12
    while True:  # the margin doubles, so this ends at zero if not before
        mantissa, exponent = _nearest(precoder * per_sample(factor * full_scale, 3), width)
        loads = abs2(values_of(mantissa, exponent, full_scale)).sum(-1)
        worst = loads.sum(-1).amax(-1)
        if antenna_limits is not None:
            shares = (loads / antenna_limits.unsqueeze(1)).nan_to_num(0.0)
            worst = worst.maximum(shares.amax((-2, -1)))
        if (worst <= 1).all():
            return mantissa, exponent
        factor = factor.where(worst <= 1, factor * worst.rsqrt().clamp(max=max(1 - margin, 0)))
        margin *= 2


def _nearest(scaled: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """Each vector gets the least exponent at which its rounded parts fit."""
    parts = torch.view_as_real(scaled * (width > 0)[:, None, :, None, :])
    bits = width.clamp(min=1).unsqueeze(1)
    half = (bits - 1).double().exp2()
    needed = (parts.amax((-3, -1)) / (half - 0.5)).maximum(parts.amin((-3, -1)) / -(half + 0.5))
    exponent = needed.clamp(min=1).log2().ceil().minimum(MOST_WIDTH - bits)
    half = half[..., None, :, None]
    mantissa = (parts / exponent.exp2()[..., None, :, None]).round().clamp(-half, half - 1)
    return mantissa.long(), exponent.long()
