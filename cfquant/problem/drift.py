"""APs whose phases are off, each by a Gaussian angle that all its users and antennas share."""

import math

from torch import Tensor

from cfquant.problem.options import Inputs
from cfquant.support.tensors import per_sample, real_dtype


def mean_and_error(
    channel: Tensor, degrees: Tensor, error_cov: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The mean of a channel (..., R, L, N) for these deviations (..., L), and all of its error.

    A link h has the mean a·h with a = exp(−σ²/2), and an error of rank one: (1 − a²)·hᴴ·h.
    """
    variance = (degrees.where(degrees >= 0, math.nan) * (math.pi / 180)).square()
    variance = variance.to(real_dtype(channel))[..., None, :, None]
    lost = channel.conj() * -(-variance).expm1()
    errors = per_sample(lost, 1) * channel.unsqueeze(-2)
    return channel * (-variance / 2).exp(), errors if error_cov is None else errors + error_cov


def with_drift(inputs: Inputs) -> Inputs:
    """The inputs with any `phase_error` stated as an estimate and its `error_cov`."""
    if inputs.phase_error is None:
        return inputs
    channel, errors = mean_and_error(inputs.channel, inputs.phase_error, inputs.error_cov)
    return inputs._replace(channel=channel, error_cov=errors, phase_error=None)
