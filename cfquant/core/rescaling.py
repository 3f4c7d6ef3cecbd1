"""A power for each AP and a noise for each user, as a change of units around the solver."""

import math
from typing import NamedTuple

from torch import Tensor

from cfquant.backends.reference.problem import Outputs
from cfquant.core.tensors import only_valid, positive, real_dtype


class Rescaling(NamedTuple):
    """To and from the units in which each given level is 1. A bad level spoils its sample."""

    ap_power: Tensor | None  # (..., L)
    user_noise: Tensor | None  # (..., K)

    def channel(self, channel: Tensor) -> Tensor:
        """(..., K, L, N)."""
        if self.ap_power is not None:
            channel = _scaled(channel, self.ap_power[..., None, :, None], 0.5)
        if self.user_noise is not None:
            channel = _scaled(channel, self.user_noise[..., None, None], -0.5)
        for levels in self:
            if levels is not None:
                channel = only_valid(positive(levels).all(-1), channel, math.nan)
        return channel

    def error_cov(self, error_cov: Tensor | None) -> Tensor | None:
        """(..., K, L, N, N)."""
        if error_cov is not None and self.ap_power is not None:
            error_cov = _scaled(error_cov, self.ap_power[..., None, :, None, None], 1)
        if error_cov is not None and self.user_noise is not None:
            error_cov = _scaled(error_cov, self.user_noise[..., None, None, None], -1)
        return error_cov

    def init(self, precoder: Tensor | None) -> Tensor | None:
        """(..., L, N, K)."""
        if precoder is None or self.ap_power is None:
            return precoder
        return _scaled(precoder, self.ap_power[..., None, None], -0.5)

    def restore(self, result: Outputs) -> Outputs:
        """Back to the caller's units."""
        if self.ap_power is not None:
            result = result._replace(
                precoder=_scaled(result.precoder, self.ap_power[..., None, None], 0.5)
            )
        if self.user_noise is not None:
            result = result._replace(gain=_scaled(result.gain, self.user_noise, -0.5))
        return result


def _scaled(values: Tensor, levels: Tensor, exponent: float) -> Tensor:
    """values·levels^exponent, with no NaN in the gradient of a level that samples share."""
    dtype = real_dtype(values) if values.is_complex() else values.dtype
    factor = (levels.where(positive(levels), 1.0) ** exponent).to(dtype)
    finite = values.isfinite()
    return (values.where(finite, 0) * factor).where(finite, math.nan)
