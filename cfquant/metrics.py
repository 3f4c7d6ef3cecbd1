"""What the users get."""

import math

import torch
from torch import Tensor

from cfquant.core.arguments import (
    CHANNEL_AXES,
    PRECODER_AXES,
    Array,
    PerSample,
    as_complex,
    noise_levels,
    over_samples,
    spread,
)
from cfquant.core.tensors import (
    abs2,
    finite_samples,
    only_valid,
    per_sample,
    plain_on_cpu,
    positive,
    real_dtype,
)


def spectral_efficiency(
    channel: Array,
    precoder: Array,
    *,
    noise: PerSample | None = None,
    user_noise: PerSample | None = None,
) -> Tensor:
    """Each user's log2(1 + SINR) for y = H·P·s + n, with interference treated as noise.

    Args:
        channel: the true H, (..., K, L, N) complex.
        precoder: the radiated P, (..., L, N, K) complex, as `transmit` returns it. Its sample
            axes broadcast against the channel's.
        noise: the noise power at each user, linear, in the unit of |P|², a number or (...).
        user_noise: (..., K), in place of `noise`.

    Returns:
        (..., K) in bit/s/Hz; NaN for a sample with a bad value.
    """
    channel = as_complex("channel", channel, CHANNEL_AXES)
    precoder = as_complex("precoder", precoder, PRECODER_AXES, channel.device)
    users, aps, antennas = channel.shape[-3:]
    try:
        samples = torch.broadcast_shapes(channel.shape[:-3], precoder.shape[:-3])
    except RuntimeError:
        samples = channel.shape[:-3]  # `over_samples` then names the precoder
    dtype = torch.promote_types(channel.dtype, precoder.dtype)
    channel = channel.to(dtype).expand((*samples, users, aps, antennas))
    precoder = over_samples("precoder", precoder.to(dtype), channel, (aps, antennas, users))
    floors = spread(*noise_levels(noise, user_noise, channel, users), users)
    if plain_on_cpu(channel, precoder, floors):
        from cfquant.backends.kernel import evaluation

        return evaluation.spectral_efficiency(channel, precoder, floors)

    valid = finite_samples(channel, 3) & finite_samples(precoder, 3) & positive(floors).all(-1)
    rows = only_valid(valid, channel, 0.0).flatten(-2)
    columns = only_valid(valid, precoder, 0.0).flatten(-3, -2)
    # Divide by the noise before squaring: raw received powers can underflow float32.
    scale = only_valid(valid, floors, 1.0).rsqrt().to(real_dtype(channel))
    powers = abs2((rows @ columns) * per_sample(scale, 1))
    own = torch.eye(users, dtype=torch.bool, device=channel.device)
    sinr = powers.diagonal(dim1=-2, dim2=-1) / (powers.masked_fill(own, 0).sum(-1) + 1)
    return only_valid(valid, sinr.log1p() / math.log(2), math.nan)
