"""The errors of shaped rounding, which are correlated across a stream's antennas."""

from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.support.fields import traceable
from cfquant.support.tensors import nonzero, per_sample


@traceable
class ShapedErrors(NamedTuple):
    """Stream k's covariance is D − D·Hᴴ·core·H·D. Without a `prior` D, it is the core itself."""

    core: Tensor  # (..., K, R, R), or (..., K, L·N, L·N) without a prior
    # D has a block for each AP. It is complex (..., K, L, N, N), or else a real diagonal
    # (..., K, L, N), with 1 for N if an AP's antennas are alike.
    prior: Tensor | None = None
    rows: Tensor | None = None  # H, (..., R, L, N)

    def times(self, factors: Tensor) -> "ShapedErrors":
        """With real factors (..., L, N) on the antennas, which must be alike where D's are."""
        factors = factors.to(self.core.real.dtype).unsqueeze(-3)
        if self.prior is None or self.rows is None:
            return ShapedErrors(self.core * _outer(factors.flatten(-2)))
        if self.prior.is_complex():
            prior = self.prior * _outer(factors)
        else:
            prior = self.prior * factors[..., : self.prior.shape[-1]].square()
        return ShapedErrors(self.core, prior, self.rows / nonzero(factors))

    def heard(self, channel: Tensor, antennas: int = 1, streams: int = 1) -> Tensor:
        """Their covariance (..., R/antennas, antennas, antennas) at the users of a channel.

        Users know what their own streams' precoders are, so only the others' errors count.
        """
        count, channel = self.core.shape[-3], channel.to(self.core.dtype)
        users = torch.arange(channel.shape[-3] // antennas, device=channel.device)
        owners = torch.arange(count, device=channel.device) // streams
        foreign = per_sample(owners.unsqueeze(-1) != users % (count // streams), 2)
        if self.prior is None or self.rows is None:
            seen = channel.flatten(-2).unsqueeze(-3)
        else:
            seen = through(self.prior, channel, self.rows)
        left, right = (part.unflatten(-2, (-1, antennas)) for part in (seen @ self.core, seen))
        each = torch.linalg.vecdot(right.unsqueeze(-3), left.unsqueeze(-2))
        if self.prior is not None:
            own = channel.unflatten(-3, (-1, antennas))
            prior = self.prior.unsqueeze(-5 if self.prior.is_complex() else -4)
            each = through(prior, own, own).transpose(-4, -3) - each
        return (each * foreign).sum(-4)


def through(prior: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Each stream's left·D·rightᴴ, (..., K, R, R′), for two channels and a `ShapedErrors.prior`."""
    if prior.is_complex():
        return times_blocks(left, prior) @ right.flatten(-2).mH.unsqueeze(-3)
    return combine(prior, grams_of(left, right, alike=prior.shape[-1] == 1))


def times_blocks(channel: Tensor, blocks: Tensor) -> Tensor:
    """G·D, (..., K, R, L·N), for a complex prior."""
    return torch.einsum("...rln,...klnm->...krlm", channel, blocks).flatten(-2)


def grams_of(left: Tensor, right: Tensor, *, alike: bool) -> Tensor:
    """left·rightᴴ (..., parts, R, R′) of each antenna, or if those are `alike` of each AP."""
    if not alike:
        left, right = (part.flatten(-2).unsqueeze(-1) for part in (left, right))
    return left.transpose(-3, -2) @ right.transpose(-3, -2).mH


def combine(prior: Tensor, grams: Tensor) -> Tensor:
    """Each stream's sum (..., K, R, R′) of the Grams, weighted by a real prior."""
    sums = prior.flatten(-2) @ as_reals(grams)
    return torch.view_as_complex(sums.unflatten(-1, (*grams.shape[-2:], 2)))


def as_reals(matrices: Tensor) -> Tensor:
    """Each complex matrix as one row of real numbers."""
    return torch.view_as_real(matrices).flatten(-3)


def _outer(values: Tensor) -> Tensor:
    return values.unsqueeze(-1) * values.unsqueeze(-2)
