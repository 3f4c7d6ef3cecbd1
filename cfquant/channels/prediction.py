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
from torch.nn.functional import pad

from cfquant.channels.delay_basis import DelayBasis
from cfquant.channels.jakes import CANDIDATES, Spectra, correlation
from cfquant.channels.receiver_phases import receiver_phases, subcarrier_turns
from cfquant.channels.working_memory import at_once
from cfquant.problem.arguments import (
    CHANNEL_AXES,
    Array,
    PerSample,
    as_complex,
    as_real,
    broadcasts,
)
from cfquant.support.copies import from_host
from cfquant.support.dispatch import is_unobserved
from cfquant.support.tensors import abs2, nonzero, per_sample

MOST_STEPS, _LEAST_TO_ESTIMATE = 256, 3
_COARSEST = 0.5  # the Doppler shift times the interval, from which nothing can be predicted
_TURNS = (24, 30, CANDIDATES)  # how many shifts each turn of the search for the likeliest tries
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
        size = at_once(count, steps * users * aps * max(CANDIDATES, subcarriers * antennas), wide)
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
    del links  # a long series of bands is large
    seen = _Seen(basis.means(abs2(parts).mean((-2, -1))), basis.sizes, steps * antennas)
    if is_turned:
        powers = seen.powers[..., basis.groups].flatten(-2).repeat_interleave(antennas, -1)
        turns, pace = receiver_phases(parts.movedim(-2, 2).flatten(3), powers)
        turns = turns * (1j * lag * pace.unsqueeze(-1)).exp()
        parts = parts * turns[..., None, None, :, None]
    if doppler is None or noise is None:
        doppler, noise = _likeliest(parts.detach().to(history.dtype), basis, seen, doppler, noise)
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
    ahead = correlation(doppler, steps, lag).flip(-1).unsqueeze(-2)
    taps = _levinson(correlation(doppler, steps), relative.flatten(-2).unsqueeze(-1), ahead)
    left = (1 - (taps * ahead).sum(-1)).clamp(min=0).view(gains.shape)
    return taps.view(*gains.shape, steps), gains * left


def _levinson(row: Tensor, ridges: Tensor, wanted: Tensor) -> Tensor:
    """Solve the Toeplitz systems of a first `row` (..., T) plus each of the `ridges` (..., M, 1).

    `wanted` is (..., 1, T). The recursion takes T² operations, and holds no matrix.
    """
    error, backwards = row[..., None, :1] + ridges, row.flip(-1).unsqueeze(-1)
    solution, whitener = wanted[..., :1] / error, torch.ones_like(error)
    for step in range(1, row.shape[-1]):
        lags = backwards[..., -step - 1 : -1, :]
        reflection, whitener = -(whitener @ lags) / error, pad(whitener, (0, 1))
        whitener = torch.addcmul(whitener, reflection, whitener.flip(-1))
        error = error * (1 - reflection.square())
        missing = (wanted[..., step : step + 1] - solution @ lags) / error
        solution = torch.addcmul(pad(solution, (0, 1)), missing, whitener.flip(-1))
    return solution


def _likeliest(
    parts: Tensor, basis: DelayBasis, seen: _Seen, doppler: Tensor | None, noise: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Whichever of the shifts (S, K) and the noise (S,) is None, each in turn for the other."""
    seen, spectra = seen._replace(powers=seen.powers.detach()), Spectra.of(parts.shape[-2], parts)
    usual = (seen.powers * seen.sizes).sum(-1) / seen.sizes.sum()
    votes = seen.sizes * (usual.unsqueeze(-1) > 0)  # links that a file leaves at zero say nothing
    usual = usual.where(usual > 0, math.nan).flatten(-2).nanmedian(-1).values.nan_to_num(1.0)
    # In units of the usual power, single precision is enough for a likelihood.
    powers, unit = _along(parts, basis, spectra.vectors, usual), per_sample(usual, 4)
    values = (spectra.values + _LEAST_NOISE).float()

    def surprise(own: Tensor, measured: Tensor, floor: Tensor) -> Tensor:
        """Minus each user's log-likelihood (C, S, K), for C shifts or C floors."""
        gains = (per_sample(seen.gains(floor), 1) / unit).float()
        floor = (per_sample(floor, 4) / unit).float().clamp(min=1e-30)
        terms, found = torch.broadcast_tensors(floor, gains, own, measured), []
        size = at_once(len(terms[0]), terms[0][0].numel(), own)
        for first in range(0, len(terms[0]), size):
            floor, gains, own, measured = (term[first : first + size] for term in terms)
            expected = torch.addcmul(floor, gains, own)
            found.append(torch.addcdiv(expected.log(), measured, expected).sum(-1))
        return (torch.cat(found) * votes).sum((-2, -1))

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


def _along(parts: Tensor, basis: DelayBasis, vectors: Tensor, unit: Tensor) -> Tensor:
    """Each group's mean power (C, S, K, L, G, T) along eigenvectors (C, T, T), in a `unit` (S,)."""
    shape = (len(vectors), *parts.shape[:3], len(basis.counts), parts.shape[-2])
    powers = parts.new_empty(shape, dtype=torch.float32)
    for group, members in enumerate(basis.members()):
        own = parts.index_select(-3, members)
        rows = torch.cat([own.real.mT, own.imag.mT], -2).flatten(-3, -2)
        count, steps = rows.shape[-2:]
        rows = rows * per_sample((2 / count / unit).sqrt().to(rows), 4)
        rows = rows.double() if count > steps else rows  # moments would lose the weakest powers
        moments = rows.mT @ rows if count > steps else None  # whichever is the smaller
        size = at_once(len(vectors), rows.numel() // count * min(count, steps), rows)
        for first in range(0, len(vectors), size):
            columns = vectors[first : first + size].movedim(0, 1).flatten(1).to(rows)
            each = (rows @ columns).square_() if moments is None else (moments @ columns) * columns
            sums = each.sum(-2).unflatten(-1, (-1, steps)).movedim(-2, 0)
            powers[first : first + size, ..., group, :] = sums
    return powers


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
