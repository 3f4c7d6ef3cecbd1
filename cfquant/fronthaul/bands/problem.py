"""What every encoder is given: checked, on the CPU, and behind one sample axis."""

import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfquant.problem.arguments import Array, PerSample, as_level, check_choice, over_samples
from cfquant.problem.drift import mean_and_error
from cfquant.problem.normalization import Scales
from cfquant.problem.objectives import RATE_OBJECTIVES
from cfquant.problem.options import OPTIONS, allowed_branches, sound_samples
from cfquant.problem.rows import for_whole_bands
from cfquant.support.fields import present
from cfquant.support.tensors import nonzero, per_sample

_MOST_EFFORT = 1000
_AMPLE_ANTENNAS, _FEW_STREAMS, _RELIEF = 4, 16, 0.65  # see `needed_effort`
_MOST_AMPLITUDE = 1e15  # at power = noise = 1: an SNR of 300 dB
# Past 140 dB the factorizations lose their ridges to rounding, so a user's noise is raised to that.
_RESOLVED_AMPLITUDE = 1e7
_SILENT_SHARE = 2.0**-32  # below the power of the least O-RAN weight, so as good as a limit of 0
_ENTRIES_AT_ONCE = 2**20
_MOST_GRAM_ENTRIES = 2**26  # K·(L·N)², which is a gibibyte for each thread


@dataclasses.dataclass(frozen=True)
class Bands:
    """S bands of F subcarriers. U users have R antennas in all, and get K streams in all."""

    objective: str
    samples: tuple[int, ...]  # the caller's sample axes
    device: torch.device  # the caller's
    channel: Tensor  # (S, F, R, L, N), in the caller's units
    links: Tensor  # (S, R, L, 1): √(power/noise)
    power: Tensor  # (S, L)
    priority: Tensor  # (S, U), at most 1
    allowed: Tensor  # (S, L, K)
    error_cov: Tensor | None = None  # (S, F or 1, R, L, N, N), in the caller's units
    antenna_limits: Tensor | None = None  # (S, L, N), as shares of the AP's power
    phase_error: Tensor | None = None  # (S, L)
    known_gain: Tensor | None = None  # (S,), as in `Inputs`

    @property
    def user_antennas(self) -> int:
        """How many of the channel's rows are each user's."""
        return self.channel.shape[2] // self.priority.shape[-1]

    def errors(self) -> Tensor | None:
        """The covariance of the channel's error at power = noise = 1, in double precision."""
        if self.error_cov is None:
            return None
        raw = self.error_cov.to(torch.complex128)
        return (raw + raw.mH) * per_sample(self.links.unsqueeze(1).square() / 2, 1)

    def narrowband(self) -> tuple[Tensor, Tensor | None]:
        """The first subcarrier's mean channel and its error, at power = noise = 1."""
        gains, errors = self.channel[:, 0].to(torch.complex128) * self.links, self.errors()
        errors = None if errors is None else errors[:, 0]
        return (
            (gains, errors)
            if self.phase_error is None
            else mean_and_error(gains, self.phase_error, errors)
        )

    def part(self, rows: slice | Tensor) -> "Bands":
        """Some of the samples."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        tensors: dict[str, Any] = {
            name: value[rows] for name, value in fields.items() if isinstance(value, Tensor)
        }
        return dataclasses.replace(self, **tensors, samples=(len(tensors["channel"]),))

    def window(self, first: int, last: int) -> "Bands":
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

    def _level(self, name: str, value: PerSample, *own: int) -> Tensor:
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
            self._level("budget_bytes", math.inf if budget_bytes is None else budget_bytes),
            self._level("ap_bytes", math.inf if ap_bytes is None else ap_bytes, aps),
        )


def as_problem(band: Array, objective: str = "sum-rate", **keywords: Any) -> Bands:
    """From a band and the keywords of `BCD.forward`. A sample with a bad value is an error."""
    given, rows = for_whole_bands(band, keywords)
    held = {name: part.detach().cpu() for name, part in present(given).items()}
    inputs, first = given._replace(**held), held["channel"].select(-4, 0)
    users, aps = rows.users(first), first.shape[-2]
    over_band: dict[str, Tensor] = {
        name: held.pop(name) for name in ("channel", "error_cov") if name in held
    }
    sound = sound_samples(OPTIONS, held)
    for name, part in over_band.items():
        sound = sound & sound_samples(OPTIONS, {name: part}).all(-1)
    refuse_bad_samples(sound, "it holds NaN, infinity or a level out of range")

    streams = first[..., : users * rows.streams, :, :]
    scales = Scales.of(inputs._replace(channel=streams))
    noises = scales.noise_amplitude[..., :: rows.streams].repeat_interleave(rows.antennas, -1)
    links = Scales(scales.amplitude, noises).links(torch.empty(0, dtype=torch.complex128))
    largest = inputs.channel.abs().amax((-4, -1)) * links[..., 0]
    refuse_bad_samples(largest.amax((-2, -1)) < _MOST_AMPLITUDE, "its SNR overflows")
    loudest = largest.unflatten(-2, (users, -1)).amax((-2, -1)).repeat_interleave(rows.antennas, -1)
    links = links * per_sample((_RESOLVED_AMPLITUDE / loudest).clamp(max=1), 2)

    power = held.get("ap_power", inputs.power.unsqueeze(-1).expand(*sound.shape, aps))
    weights = held.get("priority", torch.ones_like(scales.noise_amplitude))
    allowed = allowed_branches(
        inputs._replace(channel=streams, priority=weights), weights.shape[-1]
    )
    fields: dict[str, Any] = {
        "links": links,
        "power": power,
        "priority": (weights / nonzero(weights.amax(-1, keepdim=True)))[..., :: rows.streams],
        "allowed": allowed,
        **over_band,
        **{name: held[name] for name in ("phase_error", "known_gain") if name in held},
    }
    if inputs.antenna_power is not None:
        shares = inputs.antenna_power / power.unsqueeze(-1)
        fields["antenna_limits"] = shares.clamp(min=_SILENT_SHARE)
    flat = {name: x.reshape(sound.numel(), *x.shape[sound.ndim :]) for name, x in fields.items()}
    objective = check_choice("objective", objective, tuple(RATE_OBJECTIVES))
    return Bands(objective, tuple(sound.shape), given.channel.device, **flat)


def check_size(problem: Bands) -> None:
    """Refuse a network whose streams' matrices would not fit into memory."""
    entries = problem.allowed.shape[-1] * math.prod(problem.channel.shape[-2:]) ** 2
    if entries > _MOST_GRAM_ENTRIES:
        raise ValueError(
            f"a band's streams × (APs × antennas)² is {entries:,}, "
            f"but the limit is {_MOST_GRAM_ENTRIES:,}"
        )


def check_effort(effort: float) -> float:
    """`effort` if it is in range."""
    if not 0 < effort <= _MOST_EFFORT:
        raise ValueError(f"effort must be above 0 and at most {_MOST_EFFORT}, got {effort}")
    return float(effort)


def needed_effort(antennas: Any, streams: int) -> Any:
    """The share of the usual effort that a search needs, if each stream uses this many antennas.

    With far more antennas than streams, nulls come almost free, and it soon has nothing to gain.
    """
    return np.minimum(_AMPLE_ANTENNAS * max(streams, _FEW_STREAMS) / antennas, 1) ** _RELIEF


def refuse_bad_samples(sound: Tensor, reason: str) -> None:
    """Name the first sample that is not sound. Integers and bytes cannot hold NaN."""
    if not sound.all():
        place = ", ".join(map(str, (~sound).nonzero()[0].tolist())) or "0"
        raise ValueError(f"sample {place} cannot be encoded: {reason}")
