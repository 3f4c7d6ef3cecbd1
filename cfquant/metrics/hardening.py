"""The two conventions of cell-free papers: the hardening bound, and a charge for pilots."""

import math

import torch
from torch import Tensor

from cfquant.metrics.efficiency import _paired
from cfquant.problem.arguments import Array, PerSample, as_real, check_count, user_noises
from cfquant.problem.sinr import radiate
from cfquant.support.tensors import (
    abs2,
    diagonal_of,
    finite_samples,
    only_valid,
    positive,
    real_dtype,
)

MOMENTS = 5


def hardening_se(
    channel: Array,
    precoder: Array,
    *,
    noise: PerSample | None = None,
    user_noise: PerSample | None = None,
) -> Tensor:
    """Each user's SE if it knows only the mean of its gain: the use-and-then-forget bound.

    With g = hₖ·pₖ, the SINR is |E g|² / (Var g + Σᵢ≠ₖ E|hₖ·pᵢ|² + noise). Both moments of g are
    estimated without bias, but few realizations still flatter the result: use a hundred or more.
    A precoder that leaves the phase of g free, as those for bundles and the codec's do, gets
    little from this bound.

    Args:
        channel: the true H, (..., R, K, L, N) complex, for R ≥ 2 realizations of one setup.
        precoder: the radiated P for each, (..., R, L, N, K) complex, as `transmit` returns it.
        noise: the noise power at each user, linear, in the unit of |P|², a number or (..., R).
        user_noise: (..., R, K), in place of `noise`.

    Returns:
        (..., K) in bit/s/Hz; NaN for a setup with a bad value.
    """
    channel, precoder, _ = _paired(channel, precoder)
    if channel.ndim < 4 or channel.shape[-4] < 2:
        raise ValueError(
            "channel must have shape (..., realizations, users, APs, antennas) with at least two "
            f"realizations, got {tuple(channel.shape)}"
        )
    floors = user_noises(noise, user_noise, channel, channel.shape[-3])
    valid = finite_samples(channel, 4) & finite_samples(precoder, 4)
    valid = valid & positive(floors).flatten(-2).all(-1)
    channel, precoder = only_valid(valid, channel, 0.0), only_valid(valid, precoder, 0.0)
    sums = gain_moments(channel, precoder, only_valid(valid, floors, 1.0)).sum(-3)
    return only_valid(valid, bound_from(sums), math.nan).to(real_dtype(channel))


def gain_moments(channel: Tensor, precoder: Tensor, floors: Tensor) -> Tensor:
    """What the bound sums over realizations, (..., K, 5): 1, Re g, Im g, |g|² and the interference.

    They are relative to the noise `floors` (..., K). Double precision keeps a small variance.
    """
    received = radiate(
        channel.to(torch.complex128), precoder.to(torch.complex128)
    ) * floors.rsqrt().unsqueeze(-1)
    own = diagonal_of(received)
    interference = abs2(received - torch.diag_embed(own)).sum(-1)
    parts = torch.ones_like(interference), own.real, own.imag, abs2(own), interference
    return torch.stack(parts, -1)


def bound_from(sums: Tensor) -> Tensor:
    """The SE (..., K) from `gain_moments` summed over at least two realizations."""
    count, real, imag, power, interference = sums.unbind(-1)
    coherent = (real.square() + imag.square()) / count
    variance = (power - coherent).clamp(min=0) / (count - 1)
    signal = ((coherent - variance) / count).clamp(min=0)
    return (signal / (variance + interference / count + 1)).log1p() / math.log(2)


def charge_pilots(se: Array, *, pilots: int, coherence: int) -> Tensor:
    """An SE of any shape times 1 − pilots/coherence, the share of symbols that carry data.

    Args:
        se: in bit/s/Hz.
        pilots: τp, the symbols of each coherence block that are not downlink data.
        coherence: τc, all its symbols.
    """
    return as_real("se", se) * data_share(pilots, coherence)


def data_share(pilots: int, coherence: int) -> float:
    """1 − pilots/coherence."""
    if check_count("pilots", pilots, 0) >= check_count("coherence", coherence):
        raise ValueError(f"{pilots} pilots leave no data in a coherence block of {coherence}")
    return 1 - pilots / coherence
