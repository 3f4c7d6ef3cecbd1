"""The errors of shaped rounding, which are correlated across a stream's antennas."""

from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.support.fields import traceable
from cfquant.support.tensors import abs2


@traceable
class ShapedErrors(NamedTuple):
    """Stream k's covariance is FᴴF, or with a `variance`, diag(variance) − FᴴF."""

    factor: Tensor  # F, (..., K, M, L, N) complex128
    variance: Tensor | None  # (..., L, N, K)

    def times(self, factors: Tensor) -> "ShapedErrors":
        """The errors of a precoder with these real factors (..., L, N) on its antennas."""
        factor = self.factor * factors[..., None, None, :, :]
        if self.variance is None:
            return ShapedErrors(factor, None)
        return ShapedErrors(factor, self.variance * factors.square().unsqueeze(-1))

    def powers(self) -> Tensor:
        """On each antenna (..., L, N), over all streams."""
        steered = abs2(self.factor).sum((-4, -3))
        return steered if self.variance is None else (self.variance.sum(-1) - steered).clamp(min=0)

    def heard(self, channel: Tensor, antennas: int = 1, streams: int = 1) -> Tensor:
        """Their covariance (..., R/antennas, antennas, antennas) at the users of a channel.

        Users know what their own streams' precoders are, so only the others' errors count.
        """
        count, rows = self.factor.shape[-4], channel.flatten(-2).to(self.factor.dtype)
        users = torch.arange(rows.shape[-2], device=rows.device) // antennas % (count // streams)
        foreign = users.unsqueeze(-1) != torch.arange(count, device=rows.device) // streams
        steered = rows @ self.factor.flatten(-2).flatten(-3, -2).mH
        steered = (steered.unflatten(-1, (count, -1)) * foreign.unsqueeze(-1)).flatten(-2)
        steered = steered.unflatten(-2, (-1, antennas))
        if self.variance is None:
            return steered @ steered.mH
        white = rows * (foreign.to(self.variance.dtype) @ self.variance.flatten(-3, -2).mT)
        white, rows = (part.unflatten(-2, (-1, antennas)) for part in (white, rows))
        return white @ rows.mH - steered @ steered.mH
