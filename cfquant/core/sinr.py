"""What each user receives, split into the two sides of its SINR. The noise power is 1."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.core.tensors import abs2


class Reception(NamedTuple):
    """Both are (..., K)."""

    signal: Tensor  # the amplitude that a user counts as its own: real, or complex
    disturbance: Tensor  # the power of all the rest, with the noise

    @property
    def rate(self) -> Tensor:
        """log2(1 + SINR), in bit/s/Hz."""
        power = abs2(self.signal) if self.signal.is_complex() else self.signal.square()
        return (power / self.disturbance).log1p() / math.log(2)


def radiate(channel: Tensor, precoder: Tensor) -> Tensor:
    """G·P, (..., K, K): users by streams."""
    return channel.flatten(-2) @ precoder.flatten(-3, -2)


def heard_distortion(channel: Tensor, variances: Tensor) -> Tensor:
    """The power (..., K) that arrives of independent errors (..., L, N, K) on the coefficients."""
    return (abs2(channel) * variances.sum(-1).unsqueeze(-3)).sum((-2, -1))


def split(received: Tensor, distortion: Tensor | float = 0.0, *, in_phase: bool) -> Reception:
    """With `in_phase`, a user takes only the real part of its stream, as the paper's β does."""
    own = received.diagonal(dim1=-2, dim2=-1)
    signal = own.real if in_phase else own
    # Taking the signal out before squaring keeps the small remainder accurate at high SNR.
    interference = abs2(received - torch.diag_embed(signal)).sum(-1)
    return Reception(signal, interference + distortion + 1)
