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

from cfquant.backends.operators.dispatch import is_unobserved
from cfquant.channels.delay_basis import DelayBasis
from cfquant.channels.jakes import CANDIDATES, Spectra, between, correlation
from cfquant.channels.receiver_phases import receiver_phases, subcarrier_turns
from cfquant.problem.arguments import (
    CHANNEL_AXES,
    Array,
    PerSample,
    as_complex,
    as_real,
    broadcasts,
)
from cfquant.support.copies import from_host
from cfquant.support.tensors import abs2, nonzero, per_sample

MOST_STEPS, _LEAST_TO_ESTIMATE = 256, 3
_COARSEST = 0.5  # the Doppler shift times the interval, from which nothing can be predicted
_TURNS = (24, 30, CANDIDATES)  # how many shifts each turn of the search for the likeliest tries
_NOISE_OCTAVES = (-26.0, 4.0)  # around the links' median power
_LEAST_NOISE = 1e-9  # of a component's gain, which keeps the filter's system regular
_AT_ONCE, _AT_ONCE_ON_A_GPU = 2**20, 2**25  # numbers in one working array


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
    coherent: bool = False,
) -> Forecast:
    """The channel some intervals after the last of its measurements, with the error to expect.

    Each link gets the linear filter with the least mean squared error, for fading with the
    correlation J₀(2π·doppler·steps), white noise, and the gain that its measurements show. Its
    antennas are taken to fade independently. Gradients reach the history and any given figure.

    Each measurement may have a phase of its own that is common to a user's links, as from a
    receiver's free-running oscillator, and in a band a timing offset. Where the history shows such
    phases, they are taken out. The estimate then has the last measurement's, carried on if they are
    a steady frequency offset. `error_cov` leaves out the error in them, which changes no SE.

    Args:
        history: (..., T, K, L, N) complex: evenly spaced measurements, oldest first.
        lag: how many intervals ahead, at least 0. It need not be whole.
        doppler: the largest Doppler shift times the interval, a number or (..., K). By default
            each user's likeliest is taken, which needs T ≥ 3.
        noise: the variance of a measurement's noise, in the unit of |H|², a number or (...). By
            default each sample's likeliest is taken, which needs T ≥ 3 too.
        bands: whether the history is (..., T, F, K, L, N), on evenly spaced subcarriers with noise
            of their own. The filter then runs across those too.
        coherent: whether the measurements are known to have no such phases, as drawn ones are.
            That spares the search for them.
    """
    history = as_complex("history", history, ("steps", *["subcarriers"] * bands, *CHANNEL_AXES))
    wide = history if bands else history.unsqueeze(-4)
    *samples, steps, subcarriers, users, aps, antennas = wide.shape
    least = _LEAST_TO_ESTIMATE if doppler is None or noise is None else 1
    if not least <= steps <= MOST_STEPS:
        advice = "; with fewer, give doppler and noise" * (steps < least)
        raise ValueError(f"history must have {least} to {MOST_STEPS} steps, got {steps}{advice}")
    if not 0 <= lag <= MOST_STEPS:
        raise ValueError(f"lag must be from 0 to {MOST_STEPS} intervals, got {lag}")
    if _is_readable(history) and not history.isfinite().all():
        raise ValueError("history holds NaN or infinity; leave those samples out")
    count = math.prod(samples)
    wide = wide.reshape(count, *wide.shape[-5:])
    given = (
        _checked("doppler", doppler, samples, (users,), wide),
        _checked("noise", noise, samples, (), wide),
    )
    if count:
        size = _share(count, steps * users * aps * max(CANDIDATES, subcarriers * antennas), wide)
        pieces = []
        for at in range(0, count, size):
            known = [one if one is None else one[at : at + size] for one in given]
            pieces.append(_forecast(lag, coherent, wide[at : at + size], *known))
        estimate, error, shifts, floor = [torch.cat(part) for part in zip(*pieces, strict=True)]
    else:
        estimate = wide[:, -1]
        error = estimate.real[:, :1, ..., :1].double()
        shifts, floor = error[:, 0, :, 0, 0], error[:, 0, 0, 0, 0]
    if _is_readable(history) and lag > 0:
        _doubt(shifts, given=doppler is not None)

    error_cov = torch.diag_embed(error.to(history.dtype).expand(*error.shape[:-1], antennas))
    own = estimate.shape[-4:] if bands else estimate.shape[-3:]
    return Forecast(
        estimate=estimate.reshape(*samples, *own).contiguous(),
        error_cov=error_cov.reshape(*samples, *[1] * bands, users, aps, antennas, antennas),
        doppler=shifts.reshape(*samples, users),
        noise=floor.reshape(samples),
    )


def _forecast(
    lag: float, coherent: bool, history: Tensor, doppler: Tensor | None, noise: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For bands (S, T, F, K, L, N): the estimate, its error's variance, shifts and noise."""
    _, steps, subcarriers, _, _, antennas = history.shape
    links = history.to(torch.complex128).movedim((-4, -5), (-3, -2))  # (S, K, L, F, T, N)
    is_turned = not coherent and steps > 1
    if is_turned and subcarriers > 1:
        links = links * subcarrier_turns(links)[..., None, :, :, None]
    basis = DelayBasis.of(links)
    parts = basis.split(links)
    seen = _Seen(basis.means(abs2(parts).mean((-2, -1))), basis.sizes, steps * antennas)
    if is_turned:
        powers = seen.powers[..., basis.groups].flatten(-2).repeat_interleave(antennas, -1)
        turns, pace = receiver_phases(parts.movedim(-2, 2).flatten(3), powers)
        turns = turns * (1j * lag * pace.unsqueeze(-1)).exp()
        parts = parts * turns[..., None, None, :, None]
    if doppler is None or noise is None:
        doppler, noise = _likeliest(parts.detach(), basis, seen, doppler, noise)
    taps, errors = _wiener(seen.gains(noise), doppler, noise, steps, lag)
    estimate = basis.joined((taps[..., basis.groups, :, None] * parts).sum(-2)).movedim(-2, -4)
    error = (errors * basis.sizes).sum(-1, keepdim=True).unsqueeze(-4) / subcarriers
    return estimate.to(history.dtype), error, doppler, noise


class _Seen(NamedTuple):
    """How strong the measurements are."""

    powers: Tensor  # (S, K, L, G): the mean in each group of components, with the noise
    sizes: Tensor  # (G,): the components in each group
    each: int  # the measured numbers of a component

    def gains(self, noise: Tensor) -> Tensor:
        """The powers less the noise (..., S), rounded off within the scatter of the noise's own."""
        noise, count = per_sample(noise, 3), self.sizes * self.each
        scatter = noise / count.sqrt()
        # Most later components hold nothing, so they must stand out further.
        doubt = 1.5 * (torch.arange(len(count), device=count.device) > 0)
        excess = self.powers - noise - doubt * scatter
        width = scatter / 2
        return excess.clamp(min=0) + width * (-excess.abs() / nonzero(width)).exp().log1p()


def _wiener(
    gains: Tensor, doppler: Tensor, noise: Tensor, steps: int, lag: float
) -> tuple[Tensor, Tensor]:
    """Each group's taps (S, K, L, G, T), and the variance of its error."""
    relative = (per_sample(noise, 3) / nonzero(gains)).clamp(_LEAST_NOISE, 1 / _LEAST_NOISE)
    relative, shifts = relative.flatten(0, 1).flatten(1), doppler.flatten()
    size, taps, explained = _share(len(shifts), relative.shape[1] * steps**2, gains), [], []
    for ratios, own in zip(relative.split(size), shifts.unsqueeze(-1).split(size), strict=True):
        ahead = correlation(own, steps, lag).flip(-1).expand(*ratios.shape, steps)
        system = between(own, steps) + torch.diag_embed(ratios.unsqueeze(-1).expand_as(ahead))
        taps.append(torch.linalg.solve_ex(system, ahead.unsqueeze(-1)).result.squeeze(-1))
        explained.append((taps[-1] * ahead).sum(-1))
    left = (1 - torch.cat(explained)).clamp(min=0).view(gains.shape)
    return torch.cat(taps).view(*gains.shape, steps), gains * left


def _likeliest(
    parts: Tensor, basis: DelayBasis, seen: _Seen, doppler: Tensor | None, noise: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Whichever of the shifts (S, K) and the noise (S,) is None, each in turn for the other."""
    seen, spectra = seen._replace(powers=seen.powers.detach()), Spectra.of(parts.shape[-2], parts)
    usual = (seen.powers * seen.sizes).sum(-1) / seen.sizes.sum()
    votes = seen.sizes * (usual.unsqueeze(-1) > 0)  # links that a file leaves at zero say nothing
    usual = usual.where(usual > 0, math.nan).flatten(-2).nanmedian(-1).values.nan_to_num(1.0)
    powers = torch.stack([_along(one, spectra.vectors) for one in basis.grouped(parts)], -2)
    values = spectra.values + _LEAST_NOISE

    def surprise(own: Tensor, measured: Tensor, floor: Tensor) -> Tensor:
        """Minus each user's log-likelihood (C, S, K), for C shifts or C floors."""
        gains = per_sample(seen.gains(floor), 1)
        expected = torch.addcmul(per_sample(floor, 4).clamp(min=1e-300), gains, own)
        return (torch.addcdiv(expected.log(), measured, expected).sum(-1) * votes).sum((-2, -1))

    lowest, highest = _NOISE_OCTAVES
    floors = usual * (lowest + (highest - lowest) * spectra.shifts.sqrt()).exp2().unsqueeze(-1)
    floor = 0.05 * usual if noise is None else noise.detach()
    if doppler is not None:  # the next faster candidate stands in for it
        chosen = (doppler.unsqueeze(-1) > spectra.shifts[:-1]).sum(-1)
    # Fading that is white in time can pass for noise, so the first turn allows only slow fading.
    for most in _TURNS if doppler is None and noise is None else _TURNS[-1:]:
        if doppler is None:
            own = values[:most, None, None, None, None]
            chosen = surprise(own, powers[:most], floor).argmin(0)
        if noise is None:
            measured = powers.gather(0, per_sample(chosen, 3).expand(1, *powers.shape[1:]))
            each = surprise(values[chosen][..., None, None, :], measured, floors).sum(-1)
            floor = floors.gather(0, each.argmin(0, keepdim=True))[0]
    return spectra.shifts[chosen] if doppler is None else doppler, floor if noise is None else noise


def _along(group: Tensor, vectors: Tensor) -> Tensor:
    """The mean power (C, ..., T) of components (..., F, T, N) along eigenvectors (C, T, T)."""
    rows = torch.cat([group.real.mT, group.imag.mT], -2).flatten(-3, -2)
    count, steps = rows.shape[-2:]
    moments = rows.mT @ rows if count > steps else None  # whichever is the smaller
    found = []
    for some in vectors.split(
        _share(len(vectors), rows.numel() // count * min(count, steps), rows)
    ):
        columns = some.movedim(0, 1).flatten(1)
        products = (rows @ columns).square() if moments is None else (moments @ columns) * columns
        found.append(products.sum(-2).unflatten(-1, (-1, steps)).movedim(-2, 0))
    return torch.cat(found) * (2 / count)


def _share(count: int, each: int, like: Tensor) -> int:
    """How many of `count` things with `each` numbers to work on at once. A graph takes all."""
    if torch.compiler.is_compiling():
        return count
    return max((_AT_ONCE if like.is_cpu else _AT_ONCE_ON_A_GPU) // each, 1)


def _is_readable(values: Tensor) -> bool:
    """Whether a check of them would neither break a trace nor make a GPU wait."""
    return values.is_cpu and is_unobserved(values)


def _checked(
    name: str, value: PerSample | None, samples: list[int], own: tuple[int, ...], like: Tensor
) -> Tensor | None:
    """Behind one sample axis."""
    if value is None:
        return None
    if isinstance(value, (int, float)) and 0 <= value < math.inf:
        return like.new_full((math.prod(samples), *own), value, dtype=torch.float64)
    tensor, shape = as_real(name, value), (*samples, *own)
    if not broadcasts(tensor.shape, shape):
        raise ValueError(f"{name} must be a number or of shape {shape}, got {tuple(tensor.shape)}")
    sound = tensor.isfinite() & (tensor >= 0)
    if _is_readable(sound) and not sound.all():
        raise ValueError(f"{name} must be finite and at least 0")
    tensor = from_host(tensor.double().where(sound, math.nan), like.device)
    return tensor.expand(shape).reshape(math.prod(samples), *own)


def _doubt(doppler: Tensor, given: bool) -> None:
    """A user who is lost in the noise may be given any shift, so one estimate proves nothing."""
    share = float((doppler >= 0.95 * _COARSEST).double().mean())
    if given and share > 0:
        warnings.warn(
            "the channel changes too much between measurements to be predicted: for some users the "
            f"Doppler shift times the interval reaches {_COARSEST}; measure more often",
            stacklevel=3,
        )
    elif share > 0.05:
        warnings.warn(
            f"for {share:.0%} of the users, the channel changes too much between measurements to "
            "be predicted, and not just by a common phase: they move too fast for the interval, "
            "or are lost in the noise",
            stacklevel=3,
        )
