"""What the users get."""

import math

import torch
from torch import Tensor

from cfquant.core.arguments import (
    CHANNEL_AXES,
    PRECODER_AXES,
    Array,
    PerSample,
    ap_powers,
    as_complex,
    over_samples,
    user_noises,
)
from cfquant.core.normalization import Scales
from cfquant.core.sinr import heard_distortion, radiate, split
from cfquant.core.tensors import abs2, finite_samples, only_valid, per_sample, positive, real_dtype
from cfquant.ops.dispatch import is_unobserved, needs_gradient
from cfquant.quantizer.moments import moments
from cfquant.record import Design, check_design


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
    channel, precoder = _paired(channel, precoder)
    floors = user_noises(noise, user_noise, channel, channel.shape[-3])
    valid = positive(floors).all(-1)
    if needs_gradient(channel, precoder, floors) or not is_unobserved(channel, precoder):
        # A bad sample must not spoil the gradient of what samples share.
        valid = valid & finite_samples(channel, 3) & finite_samples(precoder, 3)
        channel, precoder = only_valid(valid, channel, 0.0), only_valid(valid, precoder, 0.0)
    # Divide by the noise before squaring: raw received powers can underflow float32.
    scale = only_valid(valid, floors, 1.0).rsqrt().to(real_dtype(channel))
    reception = split(radiate(channel, precoder) * per_sample(scale, 1), in_phase=False)
    rate = reception.rate
    return only_valid(valid & finite_samples(rate + reception.disturbance, 1), rate, math.nan)


def expected_se(
    channel: Array,
    design: Design,
    *,
    noise: PerSample | None = None,
    user_noise: PerSample | None = None,
) -> Tensor:
    """A smooth stand-in for each user's SE, to train on. It is no SE to report.

    The design's own quantizer is replaced by its mean and an independent error, at the fractional
    bits that `design.eta` stands for. So gradients reach the last allocation too, and a soft
    design is welcome. docs/steps.md has the model, and how far it is from the real SE.

    Args:
        channel: the true H, (..., K, L, N) complex.
        design: any method's record. Its sample axes broadcast against the channel's.
        noise: the noise power at each user, linear, in the design's unit, a number or (...).
        user_noise: (..., K), in place of `noise`.

    Returns:
        (..., K) in bit/s/Hz; NaN for a sample with a bad value.
    """
    check_design(design, soft_too=True)
    channel, precoder = _paired(channel, design.precoder)
    users, aps, _ = channel.shape[-3:]
    floors = user_noises(noise, user_noise, channel, users)
    power = design.power if design.ap_power is None else None
    limits = ap_powers(power, design.ap_power, channel, aps)
    valid = finite_samples(channel, 3) & finite_samples(precoder, 3)
    valid = valid & positive(floors).all(-1) & positive(limits).all(-1)

    def branches(values: Tensor, fill: float) -> Tensor:
        return only_valid(valid, values.expand(*valid.shape, aps, users), fill)

    scales = Scales(only_valid(valid, limits, 1.0).sqrt(), only_valid(valid, floors, 1.0).sqrt())
    channel = only_valid(valid, channel, 0.0) * scales.links(channel)
    mean, variance = moments(
        only_valid(valid, precoder, 0.0) / scales.blocks(channel),
        branches(design.eta, 1.0).to(real_dtype(channel)),
        branches(design.bits, 0),
        None if design.gate is None else branches(design.gate, 0.0),
        design.quantizer,
    )
    load = (abs2(mean) + variance).sum((-2, -1), keepdim=True).clamp(min=1)  # the APs' power limit
    distortion = heard_distortion(channel, variance / load)
    reception = split(radiate(channel, mean / load.sqrt()), distortion, in_phase=False)
    return only_valid(valid, reception.rate, math.nan)


def _paired(channel: Array, precoder: Array) -> tuple[Tensor, Tensor]:
    """Both as tensors of one precision, with the same sample axes."""
    channel = as_complex("channel", channel, CHANNEL_AXES)
    precoder = as_complex("precoder", precoder, PRECODER_AXES, channel.device)
    users, aps, antennas = channel.shape[-3:]
    try:
        samples = torch.broadcast_shapes(channel.shape[:-3], precoder.shape[:-3])
    except RuntimeError:
        samples = channel.shape[:-3]  # `over_samples` then names the precoder
    dtype = torch.promote_types(channel.dtype, precoder.dtype)
    channel = channel.to(dtype).expand((*samples, users, aps, antennas))
    return channel, over_samples("precoder", precoder.to(dtype), channel, (aps, antennas, users))
