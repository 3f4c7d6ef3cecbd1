"""Predicting a channel from its past measurements, by a Wiener filter for Jakes's fading.

Each link's band is split into components that fade independently, and each gets a filter of its
own. One subcarrier is a band with one component.
"""

import dataclasses
import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.core.arguments import CHANNEL_AXES, Array, PerSample, as_complex, as_real, broadcasts
from cfquant.core.delay_basis import DelayBasis
from cfquant.core.tensors import nonzero, per_sample
from cfquant.ops.dispatch import is_unobserved

MOST_STEPS, _LEAST_TO_ESTIMATE = 256, 3
_COARSEST = 0.5  # the Doppler shift times the interval, from which nothing can be predicted
_CANDIDATES = 48  # of the search for the likeliest shifts and noise
_TURNS = (24, 30, _CANDIDATES)  # how many of the shifts each of its turns tries
_NOISE_OCTAVES = (-26.0, 4.0)  # around the links' median power
_LEAST_NOISE = 1e-9  # of a component's gain, which keeps the filter's system regular


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Forecast:
    """What `predict` returns.

    Attributes:
        estimate: the predicted channel, (..., K, L, N), or a band (..., F, K, L, N).
        error_cov: E[eᴴe] of its error, as `BCD` takes it: (..., K, L, N, N), or for a band its
            mean over the subcarriers, (..., 1, K, L, N, N).
        doppler, noise: (..., K) and (...), as they were given or estimated.
    """

    estimate: Tensor
    error_cov: Tensor
    doppler: Tensor
    noise: Tensor


def predict(
    history: Array,
    lag: float = 1,
    doppler: PerSample | None = None,
    noise: PerSample | None = None,
    *,
    bands: bool = False,
) -> Forecast:
    """The channel some intervals after the last of its measurements, with the error to expect.

    Each link gets the linear filter with the least mean squared error, for fading with the
    correlation J₀(2π·doppler·steps), white noise, and the gain that its measurements show. Its
    antennas are taken to fade independently. Gradients reach the history and any given figure.

    Args:
        history: (..., T, K, L, N) complex: evenly spaced measurements, oldest first.
        lag: how many intervals ahead, at least 0. It need not be whole.
        doppler: the largest Doppler shift times the interval, a number or (..., K). By default
            each user's likeliest is taken, which needs T ≥ 3.
        noise: the variance of a measurement's noise, in the unit of |H|², a number or (...). By
            default each sample's likeliest is taken, which needs T ≥ 3 too.
        bands: whether the history is (..., T, F, K, L, N), on evenly spaced subcarriers with noise
            of their own. The filter then runs across those too.
    """
    history = as_complex("history", history, ("steps", *["subcarriers"] * bands, *CHANNEL_AXES))
    wide = (history if bands else history.unsqueeze(-4)).to(torch.complex128)
    *samples, steps, _, users, _, antennas = wide.shape
    least = _LEAST_TO_ESTIMATE if doppler is None or noise is None else 1
    if not least <= steps <= MOST_STEPS:
        advice = "; with fewer, give doppler and noise" * (steps < least)
        raise ValueError(f"history must have {least} to {MOST_STEPS} steps, got {steps}{advice}")
    if not 0 <= lag <= MOST_STEPS:
        raise ValueError(f"lag must be from 0 to {MOST_STEPS} intervals, got {lag}")
    if is_unobserved(history) and not history.isfinite().all():
        raise ValueError("history holds NaN or infinity; leave those samples out")
    shifts = None if doppler is None else _checked("doppler", doppler, (*samples, users), wide)
    floor = None if noise is None else _checked("noise", noise, tuple(samples), wide)

    links = wide.movedim((-4, -5), (-3, -2))  # (..., K, L, F, T, N)
    basis = DelayBasis.of(links)
    parts = basis.split(links)
    reals = torch.view_as_real(parts).flatten(-2)
    seen = _Seen(basis.means(reals @ reals.mT) / antennas, basis.sizes, antennas)
    if shifts is None or floor is None:
        shifts, floor = _likeliest(seen._replace(moments=seen.moments.detach()), shifts, floor)
    if is_unobserved(history) and lag > 0:
        _doubt(shifts, given=doppler is not None)

    taps, errors = _wiener(seen.gains(floor), shifts, floor, steps, lag)
    estimate = basis.joined((taps[..., basis.groups, :, None] * parts).sum(-2)).movedim(-2, -4)
    error = (errors * basis.sizes).sum(-1, keepdim=True).unsqueeze(-4) / wide.shape[-4]
    error_cov = torch.diag_embed(error.expand(*error.shape[:-1], antennas))
    return Forecast(
        estimate=(estimate if bands else estimate.squeeze(-4)).to(history.dtype).contiguous(),
        error_cov=(error_cov if bands else error_cov.squeeze(-5)).to(history.dtype),
        doppler=shifts,
        noise=floor,
    )


class _Seen(NamedTuple):
    """All that the filters need to know of the measurements."""

    moments: Tensor  # (..., K, L, G, T, T): the mean products of two times, in each group
    sizes: Tensor  # (G,): the components in each group
    antennas: int

    @property
    def powers(self) -> Tensor:
        """(..., K, L, G), with the noise."""
        return self.moments.diagonal(dim1=-2, dim2=-1).mean(-1)

    def gains(self, noise: Tensor) -> Tensor:
        """The powers less the noise (...), rounded off within the scatter of the noise's own."""
        noise, count = per_sample(noise, 3), self.sizes * (self.antennas * self.moments.shape[-1])
        scatter = noise / count.sqrt()
        # Most later components hold nothing, so they must stand out further.
        doubt = 1.5 * (torch.arange(len(count), device=count.device) > 0)
        excess = self.powers - noise - doubt * scatter
        width = scatter / 2
        return excess.clamp(min=0) + width * (-excess.abs() / nonzero(width)).exp().log1p()


def _wiener(
    gains: Tensor, doppler: Tensor, noise: Tensor, steps: int, lag: float
) -> tuple[Tensor, Tensor]:
    """Each group's taps (..., K, L, G, T), and the variance of its error."""
    relative = (per_sample(noise, 3) / nonzero(gains)).clamp(_LEAST_NOISE, 1 / _LEAST_NOISE)
    ahead = _correlation(doppler, steps, lag).flip(-1)[..., None, None, :].expand(*gains.shape, -1)
    system = _between(doppler, steps) + torch.diag_embed(per_sample(relative, 1).expand_as(ahead))
    taps = torch.linalg.solve_ex(system, ahead.unsqueeze(-1)).result.squeeze(-1)
    return taps, gains * (1 - (taps * ahead).sum(-1)).clamp(min=0)


def _correlation(doppler: Tensor, steps: int, lag: float = 0.0) -> Tensor:
    """J₀(2π·doppler·gap) for the gaps from `lag` on, (..., T), as a mean over angles of arrival.

    That has a gradient. It is exact up to a `doppler` of 1, beyond which little is left anyway.
    """
    count = 16 + 4 * math.ceil(steps + lag)
    gaps, angles = (torch.arange(n, dtype=doppler.dtype).to(doppler) for n in (steps, count))
    turns = 2 * math.pi * (gaps.unsqueeze(-1) + lag) * ((angles + 0.5) * (math.pi / count)).cos()
    return (per_sample(doppler.clamp(max=1), 2) * turns).cos().mean(-1)


def _between(doppler: Tensor, steps: int) -> Tensor:
    """The correlation between all pairs of times, (..., 1, 1, T, T)."""
    times = torch.arange(steps, device=doppler.device)
    return _correlation(doppler, steps)[..., None, None, (times[:, None] - times).abs()]


def _likeliest(seen: _Seen, doppler: Tensor | None, noise: Tensor | None) -> tuple[Tensor, Tensor]:
    """Whichever of the shifts (..., K) and the noise (...) is None, each in turn for the other."""
    moments, steps = seen.moments.flatten(-2).flatten(-3, -2), seen.moments.shape[-1]
    usual = (seen.powers * seen.sizes).sum(-1).flatten(-2) / seen.sizes.sum()
    # Links that a file leaves at zero say nothing of the noise.
    measured = usual.view_as(seen.powers[..., 0]).unsqueeze(-1) > 0
    usual = usual.where(usual > 0, math.nan).nanmedian(-1).values.nan_to_num(1.0)

    def spectrum(shifts: Tensor) -> tuple[Tensor, Tensor]:
        """The fading's eigenvalues, and the power that was measured along each eigenvector."""
        values, vectors = torch.linalg.eigh(_between(shifts, steps))
        pairs = (vectors.unsqueeze(-2) * vectors.unsqueeze(-3)).flatten(-5, -2)
        return values.clamp(min=0), (moments @ pairs).view(*seen.moments.shape[:-1])

    def surprise(values: Tensor, powers: Tensor, floor: Tensor, gains: Tensor) -> Tensor:
        """Minus each user's log-likelihood (..., K)."""
        expected = nonzero(per_sample(gains, 1) * (values + _LEAST_NOISE) + per_sample(floor, 4))
        return ((expected.log() + powers / expected).sum(-1) * seen.sizes * measured).sum((-2, -1))

    shares, (lowest, highest) = torch.linspace(0, 1, _CANDIDATES).to(usual), _NOISE_OCTAVES
    candidates, octaves = shares.square(), lowest + (highest - lowest) * shares
    shifts = candidates[0] if doppler is None else doppler
    floor = 0.05 * usual if noise is None else noise
    # Fading that is white in time can pass for noise, so the first turn allows only slow fading.
    for most in _TURNS if doppler is None and noise is None else _TURNS[-1:]:
        if doppler is None:
            level = floor.detach(), seen.gains(floor.detach())
            each = torch.stack([surprise(*spectrum(one), *level) for one in candidates[:most]])
            shifts = candidates[each.argmin(0)]
        if noise is None:
            own, floors = spectrum(shifts.detach()), (usual * 2**one for one in octaves)
            each = torch.stack([surprise(*own, one, seen.gains(one)).sum(-1) for one in floors])
            floor = usual * octaves[each.argmin(0)].exp2()
    return shifts, floor


def _checked(name: str, value: PerSample, shape: tuple[int, ...], like: Tensor) -> Tensor:
    tensor = as_real(name, value).to(like.device, torch.float64)
    if not broadcasts(tensor.shape, shape):
        raise ValueError(f"{name} must be a number or of shape {shape}, got {tuple(tensor.shape)}")
    if is_unobserved(tensor) and not (tensor.isfinite() & (tensor >= 0)).all():
        raise ValueError(f"{name} must be finite and at least 0")
    return tensor.expand(shape)


def _doubt(doppler: Tensor, given: bool) -> None:
    """A user who is lost in the noise may be given any shift, so one estimate proves nothing."""
    if (doppler >= 0.95 * _COARSEST).double().mean() > (0 if given else 0.05):
        warnings.warn(
            "the channel changes too much between measurements to be predicted: for some users the "
            f"Doppler shift times the interval reaches {_COARSEST}; measure more often"
            + ", unless those users are lost in the noise"
            * (not given),
            stacklevel=3,
        )
