"""What each user receives, split into the two sides of its SINR. The noise power is 1."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.support.machine import exact_products
from cfquant.support.tensors import abs2, diagonal_of


class Reception(NamedTuple):
    """Both are (..., R): one entry for each row of the channel."""

    signal: Tensor  # the amplitude that a user counts as its own: real, or complex
    disturbance: Tensor  # the power of all the rest, with the noise

    def rate(self) -> Tensor:
        """log2(1 + SINR), in bit/s/Hz."""
        return (abs2(self.signal) / self.disturbance).log1p() / math.log(2)


def radiate(channel: Tensor, precoder: Tensor) -> Tensor:
    """G·P, (..., R, K): rows by streams."""
    if torch.compiler.is_compiling():
        return channel.flatten(-2) @ precoder.flatten(-3, -2)
    with exact_products():
        return channel.flatten(-2) @ precoder.flatten(-3, -2)


def heard_distortion(channel: Tensor, variances: Tensor) -> Tensor:
    """The power (..., R) that arrives of independent errors (..., L, N, K) on the coefficients."""
    return (abs2(channel) * variances.sum(-1).unsqueeze(-3)).sum((-2, -1))


def heard_through_errors(
    error_cov: Tensor, precoder: Tensor, variances: Tensor, known_gain: bool = False
) -> Tensor:
    """What disturbs a row (..., R) through the error of its estimate.

    That is all that is radiated, but for the row's own stream if its user knows its gain.
    """
    radiated = precoder.conj() @ precoder.mT + torch.diag_embed(variances.sum(-1))
    heard = (error_cov * radiated.unsqueeze(-4)).real.sum((-3, -2, -1))
    if not known_gain:
        return heard
    own, errors = precoder.movedim(-1, -3), error_cov.unflatten(-4, (-1, precoder.shape[-1]))
    spared = errors * (own.conj().unsqueeze(-1) * own.unsqueeze(-2)).unsqueeze(-5)
    return (heard - spared.real.sum((-3, -2, -1)).flatten(-2)).clamp(min=0)


def split(received: Tensor, distortion: Tensor | float = 0.0, *, in_phase: bool) -> Reception:
    """Signal and disturbance. If `in_phase`, a user takes only the real part, as in the paper.

    `received` is (..., R, K), and row i listens to stream i mod K.
    """
    own = diagonal_of(received.unflatten(-2, (-1, received.shape[-1]))).flatten(-2)
    signal = own.real if in_phase else own
    # Taking the signal out before squaring keeps the small remainder accurate at high SNR.
    interference = abs2(received - at_own_streams(signal, received.shape[-1])).sum(-1)
    return Reception(signal, interference + (distortion + 1))


def at_own_streams(values: Tensor, users: int) -> Tensor:
    """From (..., R) to (..., R, K), with entry i in column i mod K."""
    return torch.diag_embed(values.unflatten(-1, (-1, users))).flatten(-3, -2)


def at_antennas(
    channel: Tensor, precoder: Tensor, variances: Tensor | None, antennas: int, streams: int
) -> tuple[Tensor, Tensor]:
    """Each user's own streams (..., U, M, S), and the covariance (..., U, M, M) of all the rest.

    Both are in double precision, so that the noise survives beside a strong interferer.
    """
    users = precoder.shape[-1] // streams
    received = radiate(channel, precoder).to(torch.complex128).unflatten(-2, (-1, users, antennas))
    received = received.unflatten(-1, (users, streams))  # (..., F, U, M, U, S)
    own = diagonal_of(received, -4, -2).movedim(-1, -3).flatten(-4, -3)
    others = ~torch.eye(users, dtype=torch.bool, device=channel.device)[:, None, :, None]
    rest = (received * others).flatten(-2).flatten(-4, -3)
    disturbance = rest @ rest.mH + torch.eye(antennas, device=channel.device)
    if variances is not None:
        rows = channel.to(torch.complex128).flatten(-2).unflatten(-2, (-1, antennas))
        disturbance = (
            disturbance + (rows * variances.sum(-1).flatten(-2)[..., None, None, :]) @ rows.mH
        )
    return own, disturbance


def log_det_rate(own: Tensor, disturbance: Tensor) -> Tensor:
    """log2 det(I + ownᴴ·disturbance⁻¹·own) for a user's streams (..., M, S) on its M antennas."""
    factor = torch.linalg.cholesky_ex(disturbance).L
    white = torch.linalg.solve_triangular(factor, own, upper=False)
    identity = torch.eye(own.shape[-1], dtype=own.dtype, device=own.device)
    pivots = diagonal_of(torch.linalg.cholesky_ex(identity + white.mH @ white).L)
    return 2 * pivots.real.log2().sum(-1)
