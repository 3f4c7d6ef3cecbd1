"""What every encoder is given: checked, on the CPU, and behind one sample axis."""

import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfquant.core.arguments import (
    CHANNEL_AXES,
    Array,
    PerSample,
    ap_powers,
    as_complex,
    as_level,
    as_mask,
    check_choice,
    check_count,
    each_of,
    over_samples,
    user_noises,
)
from cfquant.core.normalization import Scales
from cfquant.core.rows import BAND_AXES
from cfquant.core.tensors import finite_samples, nonzero, per_sample, positive

OBJECTIVES = ("sum-rate", "fair", "max-min")
_MOST_EFFORT = 1000
_MOST_AMPLITUDE = 1e15  # at power = noise = 1: an SNR of 300 dB
_ENTRIES_AT_ONCE = 2**20


@dataclasses.dataclass(frozen=True)
class Problem:
    """S bands of F subcarriers. U users have R antennas in all, and get K streams in all."""

    channel: Tensor  # (S, F, R, L, N), in the caller's units
    links: Tensor  # (S, R, L, 1): √(power/noise)
    power: Tensor  # (S, L)
    priority: Tensor  # (S, U), at most 1
    allowed: Tensor  # (S, L, K)
    error_cov: Tensor | None  # (S, F or 1, R, L, N, N), in the caller's units
    objective: str
    samples: tuple[int, ...]  # the caller's sample axes

    def gains(self) -> Tensor:
        """The channel at power = noise = 1, in double precision."""
        return self.channel.to(torch.complex128) * self.links.unsqueeze(1)

    def errors(self) -> Tensor | None:
        """Likewise the covariance of its error."""
        if self.error_cov is None:
            return None
        raw = self.error_cov.to(torch.complex128)
        return (raw + raw.mH) * per_sample(self.links.unsqueeze(1).square() / 2, 1)

    def part(self, rows: slice | Tensor) -> "Problem":
        """Some of the samples."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        tensors: dict[str, Any] = {
            name: value[rows] for name, value in fields.items() if isinstance(value, Tensor)
        }
        return dataclasses.replace(self, **tensors, samples=(len(tensors["channel"]),))

    def window(self, first: int, last: int) -> "Problem":
        """A range of the subcarriers."""
        errors = self.error_cov
        if errors is not None and errors.shape[1] > 1:
            errors = errors[:, first:last]
        return dataclasses.replace(self, channel=self.channel[:, first:last], error_cov=errors)

    def live_branches(self) -> Tensor:
        """The allowed branches (S, L, K), at APs that anybody hears, for users in reach."""
        users, streams = self.priority.shape[-1], self.allowed.shape[-1]
        links = (self.channel != 0).any(-1).any(1).unflatten(1, (users, -1)).any(2).mT
        links = links.repeat_interleave(streams // users, -1)
        reached = (links & self.allowed).any(1, keepdim=True)
        return self.allowed & reached & links.any(2, keepdim=True)

    def pieces(self) -> Iterator[slice]:
        """Ranges of samples that are a few megabytes each."""
        count = max(_ENTRIES_AT_ONCE // math.prod(self.channel.shape[1:]), 1)
        return (slice(first, first + count) for first in range(0, len(self.channel), count))

    def level(self, name: str, value: PerSample, *own: int) -> Tensor:
        """A further argument of shape (..., *own), as (S, *own). One number serves all entries."""
        like = torch.empty((), device="cpu").expand(*self.samples, 1, 1, 1)
        if isinstance(value, numbers.Real):  # `as_level` would refuse zero and infinity
            value = np.array(float(value))
        tensor = as_level(name, value, like).detach()
        tensor = tensor.expand(own) if tensor.ndim == 0 else tensor
        tensor = over_samples(name, tensor, like, own)
        sound = (tensor >= 0).reshape(*self.samples, math.prod(own)).all(-1)
        refuse_bad_samples(sound, f"{name} is negative or NaN")
        return tensor.reshape(len(self.channel), *own)

    def byte_limits(
        self, budget_bytes: PerSample | None, ap_bytes: PerSample | None
    ) -> tuple[Tensor, Tensor]:
        """The most for all links (S,) and for each (S, L). No limit is infinity."""
        aps = self.power.shape[-1]
        return (
            self.level("budget_bytes", math.inf if budget_bytes is None else budget_bytes),
            self.level("ap_bytes", math.inf if ap_bytes is None else ap_bytes, aps),
        )


def as_band(band: Array) -> Tensor:
    """H, (..., F, R, L, N)."""
    return as_complex("band", band, BAND_AXES).detach()


def as_problem(
    band: Tensor,
    *,
    power: PerSample | None,
    noise: PerSample | None,
    ap_power: PerSample | None = None,
    user_noise: PerSample | None = None,
    objective: str = "sum-rate",
    priority: Array | None = None,
    mask: Array | None = None,
    error_cov: Array | None = None,
    user_antennas: int = 1,
    streams: int = 1,
) -> Problem:
    """The keywords of `BCD.forward`, for a band. A sample with a bad value is an error."""
    like = band[..., 0, :, :, :]
    rows, aps, _ = like.shape[-3:]
    users = _count_users(rows, user_antennas, streams)
    limits = ap_powers(power, ap_power, like, aps).detach().cpu().double()
    floors = user_noises(noise, user_noise, like, users).detach().cpu().double()
    weights = each_of("priority", 1.0 if priority is None else priority, like, users).detach().cpu()
    allowed = (weights > 0).unsqueeze(-2).expand(*like.shape[:-3], aps, users)
    if mask is not None:
        allowed = allowed & over_samples("mask", as_mask(mask, like), like, (aps, users)).cpu()
    scales = Scales(limits.sqrt(), floors.sqrt().repeat_interleave(user_antennas, -1))
    links = scales.links(torch.empty(0, dtype=torch.complex128))

    sound = positive(limits).all(-1) & positive(floors).all(-1) & finite_samples(band, 4).cpu()
    sound &= ((weights >= 0) & weights.isfinite()).all(-1)
    covariance = None
    if error_cov is not None:
        covariance = _as_covariance(error_cov, band)
        variances = covariance.diagonal(dim1=-2, dim2=-1).real
        sound &= (finite_samples(covariance, 5) & (variances >= 0).flatten(-4).all(-1)).cpu()
    refuse_bad_samples(sound, "it holds NaN, infinity or a level out of range")
    largest = band.abs().amax((-4, -1)).cpu() * links[..., 0]
    refuse_bad_samples(largest.amax((-2, -1)) < _MOST_AMPLITUDE, "its SNR overflows")

    def flat(tensor: Tensor) -> Tensor:
        return tensor.cpu().reshape(sound.numel(), *tensor.shape[sound.ndim :])

    return Problem(
        channel=flat(band),
        links=flat(links),
        power=flat(limits),
        priority=flat(weights / nonzero(weights.amax(-1, keepdim=True))),
        allowed=flat(allowed.repeat_interleave(streams, -1)),
        error_cov=None if covariance is None else flat(covariance),
        objective=check_choice("objective", objective, OBJECTIVES),
        samples=tuple(sound.shape),
    )


def _as_covariance(error_cov: Array, band: Tensor) -> Tensor:
    """(..., F, R, L, N, N), or with 1 in place of F if all subcarriers share it."""
    axes = (*CHANNEL_AXES, "antennas")
    given = as_complex("error_cov", error_cov, axes, band.device, real_too=True).detach()
    whole = over_samples("error_cov", given, band, (*band.shape[-3:], band.shape[-1]))
    return whole if whole.stride(-5) else whole[..., :1, :, :, :, :]


def _count_users(rows: int, user_antennas: int, streams: int) -> int:
    if rows % check_count("user_antennas", user_antennas):
        raise ValueError(f"the channel's {rows} rows are not users of {user_antennas} antennas")
    if check_count("streams", streams) > user_antennas:
        raise ValueError(f"streams must be at most user_antennas, {user_antennas}, got {streams}")
    return rows // user_antennas


def check_effort(effort: float) -> float:
    """`effort` if it is in range."""
    if not 0 < effort <= _MOST_EFFORT:
        raise ValueError(f"effort must be above 0 and at most {_MOST_EFFORT}, got {effort}")
    return float(effort)


def refuse_bad_samples(sound: Tensor, reason: str) -> None:
    """Name the first sample that is not sound. Integers and bytes cannot hold NaN."""
    if not sound.all():
        place = ", ".join(map(str, (~sound).nonzero()[0].tolist())) or "0"
        raise ValueError(f"sample {place} cannot be encoded: {reason}")
