"""What the users get."""

import math

import torch
from torch import Tensor

from cfquant.backends.operators.nearest_levels import round_to_levels
from cfquant.problem.antenna_limits import excess, over_scales, shares_of, times_scales
from cfquant.problem.arguments import (
    CHANNEL_AXES,
    PRECODER_AXES,
    Array,
    PerSample,
    ap_powers,
    as_complex,
    check_one_of,
    over_samples,
    user_noises,
)
from cfquant.problem.bundles import count_bundles, on_subcarriers
from cfquant.problem.constants import MAX_BITS
from cfquant.problem.normalization import Scales
from cfquant.problem.rows import Rows
from cfquant.problem.shaped_errors import ShapedErrors
from cfquant.problem.sinr import at_antennas, heard_distortion, log_det_rate, radiate, split
from cfquant.quantizer.grid import Quantizer, as_quantizer
from cfquant.quantizer.moments import eta_between, fractional_bits, moments
from cfquant.quantizer.rounding import deviations
from cfquant.record import Design, check_design
from cfquant.record.transmission import transmit
from cfquant.support.dispatch import is_unobserved, needs_gradient
from cfquant.support.tensors import (
    abs2,
    finite_samples,
    nonzero,
    only_valid,
    per_sample,
    positive,
    real_dtype,
)

_ON_GRID = 1e-5  # σ: above the error of single precision, and far below a step at 12 bits


def spectral_efficiency(
    channel: Array,
    precoder: Array,
    *,
    noise: PerSample | None = None,
    user_noise: PerSample | None = None,
    bundle: int | None = None,
    user_antennas: int = 1,
    streams: int | None = None,
) -> Tensor:
    """Each user's log2(1 + SINR) for y = H·P·s + n, with interference treated as noise.

    Args:
        channel: the true H, (..., K, L, N) complex.
        precoder: the radiated P, (..., L, N, K) complex, as `transmit` returns it. Its sample
            axes broadcast against the channel's.
        noise: the noise power at each user, linear, in the unit of |P|², a number or (...).
        user_noise: (..., K), in place of `noise`.
        bundle: how many subcarriers of a band (..., F, K, L, N) share each precoder of
            (..., B, L, N, K). The result is then (..., F, K).
        user_antennas: how many consecutive rows are one user's. Its SE is then the log-determinant
            over its streams, which MMSE combining with successive cancellation reaches.
        streams: for each user. By default the precoder's shape says.

    Returns:
        (..., K) in bit/s/Hz, with K users; NaN for a sample with a bad value.
    """
    channel, precoder, rows = _paired(channel, precoder, bundle, user_antennas, streams)
    floors = _floors(noise, user_noise, channel, rows)
    precoder, valid = _on_each(precoder, rows), positive(floors).all(-1)
    if needs_gradient(channel, precoder, floors) or not is_unobserved(channel, precoder):
        # A bad sample must not spoil the gradient of what samples share.
        valid = valid & finite_samples(channel, 3) & finite_samples(precoder, 3)
        channel, precoder = only_valid(valid, channel, 0.0), only_valid(valid, precoder, 0.0)
    # Divide by the noise before squaring: raw received powers can underflow float32.
    scale = only_valid(valid, floors, 1.0).rsqrt().to(real_dtype(channel))
    if rows.antennas > 1:
        valid = valid & finite_samples(channel, 3) & finite_samples(precoder, 3)
        rate = _rates(channel * per_sample(scale, 2), precoder, None, rows)
        return only_valid(valid & finite_samples(rate, 1), rate, math.nan)
    reception = split(radiate(channel, precoder) * per_sample(scale, 1), in_phase=False)
    rate = reception.rate()
    return only_valid(valid & finite_samples(rate + reception.disturbance, 1), rate, math.nan)


def expected_se(
    channel: Array,
    design: Design,
    *,
    noise: PerSample | None = None,
    user_noise: PerSample | None = None,
    bundle: int | None = None,
    user_antennas: int = 1,
    streams: int | None = None,
) -> Tensor:
    """A smooth stand-in for each user's SE, to train on. It is no SE to report.

    The design's own quantizer is replaced by its mean and an independent error, at the fractional
    bits that `design.eta` stands for. So gradients reach the last allocation too, and a soft
    design is welcome. docs/model.md has the model, and how far it is from the real SE.

    For a soft design of the shaped model this is that model's SE, with the errors that its rounding
    steers, on any channel. What it overspends of the budget or the power is charged.

    A precoder that lies on its grid already, as after shaped rounding, gets no further error. Its
    SE is that of `transmit`, and so are its gradients, which do not reach the bits.

    Args:
        channel: the true H, (..., K, L, N) complex.
        design: any method's record. Its sample axes broadcast against the channel's.
        noise, user_noise, bundle, user_antennas, streams: as for `spectral_efficiency`.

    Returns:
        (..., K) in bit/s/Hz; NaN for a sample with a bad value.
    """
    check_design(design, soft_too=True)
    channel, precoder, rows = _paired(channel, design.precoder, bundle, user_antennas, streams)
    floors = _floors(noise, user_noise, channel, rows)
    if design.error_core is not None:
        errors = ShapedErrors(design.error_core, design.error_prior, design.error_rows)
        return _shaped_se(channel, precoder, errors, floors, rows)
    mean, variance, amplitude = (_on_each(part, rows) for part in _radiated(design, precoder))
    valid = finite_samples(channel, 3) & finite_samples(amplitude, 3) & positive(floors).all(-1)
    amplitude = only_valid(valid, amplitude.flatten(-3), 1.0)
    links = Scales(amplitude, only_valid(valid, floors, 1.0).sqrt()).links(channel)
    rate = _rates(only_valid(valid, channel, 0.0) * links, mean, variance, rows)
    return only_valid(valid, rate, math.nan)


def _shaped_se(
    channel: Tensor, mean: Tensor, errors: ShapedErrors, floors: Tensor, rows: Rows
) -> Tensor:
    """Of a soft design of the shaped model, which keeps its limits as it stands."""
    mean, real = _on_each(mean, rows), real_dtype(channel)
    valid = finite_samples(channel, 3) & finite_samples(mean, 3) & positive(floors).all(-1)
    scale = per_sample(only_valid(valid, floors, 1.0).rsqrt(), 2)
    links = only_valid(valid, channel, 0.0) * scale.to(real)
    if rows.subcarriers is None:
        heard = errors.heard(links, rows.antennas, rows.streams)
    else:  # each bundle's errors meet all its subcarriers at once; the last is filled up
        count = count_bundles(rows.subcarriers, rows.bundle) * rows.bundle
        places = torch.arange(count, device=links.device).clamp(max=rows.subcarriers - 1)
        bundles = links.index_select(-4, places).unflatten(-4, (-1, rows.bundle)).flatten(-4, -3)
        heard = errors.heard(bundles, rows.antennas, rows.streams)
        heard = heard.unflatten(-3, (rows.bundle, -1)).flatten(-5, -4)
        heard = heard.narrow(-4, 0, rows.subcarriers)
    mean = only_valid(valid, mean, 0.0)
    if rows.antennas == 1:
        leak = heard[..., 0, 0].real.clamp(min=0).to(real)
        rate = split(radiate(links, mean), leak, in_phase=False).rate()
    else:
        own, disturbance = at_antennas(links, mean, None, rows.antennas, rows.streams)
        rate = log_det_rate(own, disturbance + heard)
    return only_valid(valid, rate.to(real), math.nan)


def _radiated(design: Design, precoder: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each coefficient's mean and variance at power 1, and √power (..., L, 1, 1) or NaN."""
    aps, _, users = precoder.shape[-3:]
    power = design.power if design.ap_power is None else None
    limits = ap_powers(power, design.ap_power, precoder, aps)
    valid = finite_samples(precoder, 3) & positive(limits).all(-1)
    amplitude = per_sample(only_valid(valid, limits, 1.0).sqrt(), 2)

    def branches(values: Tensor, fill: float) -> Tensor:
        return only_valid(valid, values.expand(*valid.shape, aps, users), fill)

    grid, real = as_quantizer(design.quantizer, "expected_se"), real_dtype(precoder)
    blocks, gate = only_valid(valid, precoder, 0.0), design.gate
    if design.fractional_bits is None or design.withheld is None:
        eta, gate = (
            branches(design.eta, 1.0).to(real),
            None if gate is None else branches(gate, 0.0),
        )
        bits = fractional_bits(eta, branches(design.bits, 0), grid.text)
    else:  # below one bit, a branch is a coin
        bits = branches(design.fractional_bits, 0.0).to(real)
        bits, gate = bits.clamp(min=1), bits.where(bits < 1, 1.0)
        blocks = (blocks + only_valid(valid, design.withheld, 0.0)) * gate.unsqueeze(-2)
        eta = eta_between(bits, grid.text).where(gate > 0, 1.0)
    shares, scales = design.antenna_power, design.antenna_scale
    blocks = over_scales(blocks, scales) * (1 / amplitude).to(real)
    mean, variance = moments(blocks, eta, bits, gate, grid)
    if shares is not None:
        shares = only_valid(valid, shares_of(shares, amplitude[..., 0, 0].square(), scales), 1.0)
    load = excess((abs2(mean) + variance).sum(-1), shares, scales).to(variance.dtype)
    factor = times_scales(load.rsqrt().unsqueeze(-1), scales)
    mean, variance = mean * factor, variance * factor.square()
    if design.gate is None:
        exact = valid & _is_on_grid(
            design, precoder.detach() * (1 / amplitude.detach()).to(real), grid
        )
        if not (exact.is_cpu and is_unobserved(exact)) or exact.any():
            sent = only_valid(exact, transmit(design).expand_as(mean), 0.0) / amplitude.to(real)
            mean, variance = sent.where(per_sample(exact, 3), mean), only_valid(~exact, variance, 0)
    return mean, variance, only_valid(valid, amplitude, math.nan)


def _is_on_grid(design: Design, precoder: Tensor, grid: Quantizer) -> Tensor:
    """Which samples the quantizer leaves as they are, for the design's precoder at power 1.

    The numbers tell, so this holds for a design from any source, and for one that was edited.
    """
    limits = design.power.unsqueeze(-1) if design.ap_power is None else design.ap_power
    precoder = over_scales(precoder, design.antenna_scale)
    variance = design.variance
    variance = None if variance is None else (variance / limits.unsqueeze(-1)).detach().double()
    deviation = nonzero(deviations(precoder, grid.scale, variance)).unsqueeze(-2)
    bits = design.bits.detach().long().clamp(0, MAX_BITS)

    def is_kept(values: Tensor, deviation: Tensor, bits: Tensor) -> Tensor:
        parts = torch.stack([values.real, values.imag]) / deviation
        outputs, _ = round_to_levels(parts, bits.expand_as(parts), grid.text)
        return (((outputs - parts).abs() <= _ON_GRID).all(0) | (values == 0)).flatten(-3).all(-1)

    each = torch.broadcast_tensors(precoder, deviation, bits.unsqueeze(-2))
    if precoder.is_cpu and is_unobserved(precoder):
        # One antenna of the AP with the most bits mostly says no, which spares the other values.
        ap = per_sample(each[2][..., 0, :].sum(-1).argmax(-1), 3)
        few = [one[..., :1, :].take_along_dim(ap, -3) for one in each]
        if not (likely := is_kept(*few)).any():
            return likely
    exact = is_kept(*each) & (precoder != 0).flatten(-3).any(-1)
    if design.fractional_bits is None:
        return exact
    return exact & ((design.fractional_bits - bits).abs() < 1e-3).flatten(-2).all(-1)


def _rates(channel: Tensor, precoder: Tensor, variances: Tensor | None, rows: Rows) -> Tensor:
    """At noise 1."""
    if rows.antennas > 1:
        parts = at_antennas(channel, precoder, variances, rows.antennas, rows.streams)
        return log_det_rate(*parts).to(real_dtype(channel))
    distortion = 0.0 if variances is None else heard_distortion(channel, variances)
    return split(radiate(channel, precoder), distortion, in_phase=False).rate()


def _paired(
    channel: Array,
    precoder: Array,
    bundle: int | None = None,
    antennas: int = 1,
    streams: int | None = None,
) -> tuple[Tensor, Tensor, Rows]:
    """Both as tensors of one precision, with the same sample axes before those of a band."""
    channel = as_complex("channel", channel, CHANNEL_AXES)
    precoder = as_complex("precoder", precoder, PRECODER_AXES, channel.device)
    rows = Rows.of(channel, bundle, antennas, 1 if streams is None else streams)
    users = channel.shape[-3] // rows.antennas
    if streams is None:
        rows = rows._replace(streams=min(max(precoder.shape[-1] // users, 1), rows.antennas))
    shape = (*channel.shape[-2:], users * rows.streams)
    if rows.subcarriers is not None:
        shape = (count_bundles(rows.subcarriers, rows.bundle), *shape)
    own = channel.shape[-len(shape) :]
    try:
        samples = torch.broadcast_shapes(channel.shape[: -len(own)], precoder.shape[: -len(own)])
    except RuntimeError:
        samples = channel.shape[: -len(own)]  # `over_samples` then names the precoder
    dtype = torch.promote_types(channel.dtype, precoder.dtype)
    channel = channel.to(dtype).expand((*samples, *own))
    return channel, over_samples("precoder", precoder.to(dtype), _one(channel, rows), shape), rows


def _floors(
    noise: PerSample | None, user_noise: PerSample | None, channel: Tensor, rows: Rows
) -> Tensor:
    """The noise power of each row of the channel."""
    users = channel.shape[-3] // rows.antennas
    if rows.subcarriers is None:
        floors = user_noises(noise, user_noise, channel, users)
    else:
        check_one_of("noise", noise, "user_noise", user_noise)
        name, value = ("noise", noise) if user_noise is None else ("user_noise", user_noise)
        like = channel[..., : count_bundles(rows.subcarriers, rows.bundle), :users, :, :]
        floors = Rows(rows.subcarriers).option(name, value, like)
        floors = floors.unsqueeze(-1).expand(*floors.shape, users) if name == "noise" else floors
        floors = _on_each(per_sample(floors, 2), rows)[..., 0, 0]
    return floors if rows.antennas == 1 else floors.repeat_interleave(rows.antennas, -1)


def _one(channel: Tensor, rows: Rows) -> Tensor:
    return channel if rows.subcarriers is None else channel.select(-4, 0)


def _on_each(values: Tensor, rows: Rows) -> Tensor:
    """What each bundle has, on each of its subcarriers."""
    if rows.subcarriers is None:
        return values
    return on_subcarriers(values, rows.subcarriers, rows.bundle)
