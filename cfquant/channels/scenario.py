"""A simulated network, by default the paper's."""

import dataclasses
import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from cfquant.channels import fading
from cfquant.channels.streams import SPLITS, Purpose, stream
from cfquant.core.arguments import check_choice, check_count

_MOST_DECIBELS = 200.0


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Estimates:
    """Channels with what the central unit knows of them.

    Attributes:
        channel: the true H, (setups, realizations, K, L, N), to evaluate on.
        estimate: its MMSE estimate, of the same shape, to design from.
        error_cov: (setups, 1, K, L, N, N), as `BCD` takes it.
    """

    channel: Tensor
    estimate: Tensor
    error_cov: Tensor


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario:
    """APs and users dropped uniformly in a square. The defaults are the paper's.

    The path loss in dB at a 3-D distance of d metres is
    32.4 + 31.9·log10(d) + 20·log10(carrier in GHz). Each AP has a half-wavelength linear array.

    Attributes:
        users: K.
        aps: L.
        antennas: N.
        side: of the square, in metres.
        height: of the APs above the users, in metres.
        carrier: in Hz.
        bandwidth: in Hz.
        noise_figure: in dB, of users and APs alike.
        power: each AP's limit, in watts.
        shadowing: the standard deviation of log-normal shadowing in dB, independent for each link.
        wrap_around: whether the square is a torus, so that no user is at an edge.
        angular_spread: in degrees, for spatially correlated fading by Gaussian local scattering.
            None gives independent antennas.
        rician_factor: the line of sight's power over the scattered power, in dB. None is Rayleigh.
        pilots: the number of orthogonal pilots, for `draw_estimates`. User k sends k mod this.
        pilot_power: each user's, in watts.
    """

    users: int = 16
    aps: int = 16
    antennas: int = 4
    side: float = 500.0
    height: float = 10.0
    carrier: float = 3.5e9
    bandwidth: float = 50e6
    noise_figure: float = 5.0
    power: float = 2.0
    shadowing: float = 0.0
    wrap_around: bool = False
    angular_spread: float | None = None
    rician_factor: float | None = None
    pilots: int | None = None
    pilot_power: float = 0.1

    def __post_init__(self) -> None:
        for name in ("users", "aps", "antennas", *["pilots"] * (self.pilots is not None)):
            check_count(name, getattr(self, name))
        for name in ("side", "height", "carrier", "bandwidth", "power", "pilot_power"):
            if not 0 < getattr(self, name) < math.inf:
                raise ValueError(f"{name} must be finite and above 0, got {getattr(self, name)}")
        for name, least, most in (
            ("noise_figure", -_MOST_DECIBELS, _MOST_DECIBELS),
            ("rician_factor", -_MOST_DECIBELS, _MOST_DECIBELS),
            ("shadowing", 0, 50),
            ("angular_spread", 0, 360),
        ):
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise ValueError(f"{name} must be from {least:g} to {most:g}, got {value}")

    @classmethod
    def from_yaml(cls, path: str | os.PathLike[str]) -> "Scenario":
        """The scenario in a YAML file whose keys are the attributes. Powers may carry units."""
        from cfquant.channels.scenario_files import read_scenario

        return read_scenario(Path(path), cls)

    @property
    def noise(self) -> float:
        """The noise power at a user, in watts."""
        return self.bandwidth * 10 ** ((-174 + self.noise_figure - 30) / 10)

    def draw(
        self,
        setups: int,
        realizations: int = 1,
        *,
        seed: int,
        split: str = "test",
        first_setup: int = 0,
        dtype: torch.dtype = torch.complex64,
    ) -> Tensor:
        """Channels (setups, realizations, K, L, N) on the CPU, as amplitude gains.

        A setup is one drop of positions, and its realizations differ in their fading. A channel
        depends only on the seed, the split and its own two numbers, so asking for more keeps
        those already drawn. Scenarios that differ in `aps` share their users and their first APs.

        Args:
            seed: a whole number, at least 0. PyTorch's global generator is not used.
            split: "test", "validation" or "train", which never share a draw.
            first_setup: the number of the first setup, to draw a long run in pieces.
            dtype: complex64 or complex128.
        """
        channels = self._empty(setups, realizations, dtype)
        all_drawn = self._setups(setups, realizations, seed, split, first_setup)
        for row, (_, _, drawn) in enumerate(all_drawn):
            channels[row] = torch.from_numpy(drawn)
        return channels

    def draw_estimates(
        self,
        setups: int,
        realizations: int = 1,
        *,
        seed: int,
        split: str = "test",
        first_setup: int = 0,
        dtype: torch.dtype = torch.complex64,
    ) -> Estimates:
        """The channels of `draw`, with their MMSE estimates from `pilots` uplink pilots."""
        if self.pilots is None:
            raise ValueError("estimates need a scenario with pilots, such as pilots=8")
        channels, estimates = (self._empty(setups, realizations, dtype) for _ in range(2))
        errors = channels.new_empty((setups, 1, *channels.shape[2:], self.antennas))
        snr = self.pilots * self.pilot_power / self.noise
        all_drawn = self._setups(setups, realizations, seed, split, first_setup)
        for row, (setup, links, drawn) in enumerate(all_drawn):
            random = stream(seed, split, setup, Purpose.PILOT_NOISE)
            found = fading.mmse_estimates(links, drawn, self.pilots, snr, random)
            channels[row], estimates[row], errors[row] = map(torch.from_numpy, (drawn, *found))
        return Estimates(channel=channels, estimate=estimates, error_cov=errors)

    def _empty(self, setups: int, realizations: int, dtype: torch.dtype) -> Tensor:
        if dtype not in (torch.complex64, torch.complex128):
            raise TypeError(f"dtype must be complex64 or complex128, got {dtype}")
        samples = check_count("setups", setups, 0), check_count("realizations", realizations, 0)
        return torch.empty(
            (*samples, self.users, self.aps, self.antennas), dtype=dtype, device="cpu"
        )

    def _setups(
        self, count: int, realizations: int, seed: int, split: str, first: int
    ) -> Iterator[tuple[int, fading.Links, np.ndarray]]:
        """Each setup's number, statistics and channels."""
        check_choice("split", split, SPLITS)
        for setup in range(check_count("first_setup", first, 0), first + count):
            links = self._links(seed, split, setup)
            yield setup, links, links.draw(realizations, stream(seed, split, setup, Purpose.FADING))

    def _links(self, seed: int, split: str, setup: int) -> fading.Links:
        def random(purpose: Purpose) -> np.random.Generator:
            return stream(seed, split, setup, purpose)

        ap_places = random(Purpose.AP_PLACES).uniform(0, self.side, (self.aps, 2))
        offsets = random(Purpose.USER_PLACES).uniform(0, self.side, (self.users, 1, 2)) - ap_places
        if self.wrap_around:
            offsets -= self.side * np.rint(offsets / self.side)
        squared = np.square(offsets).sum(-1) + self.height**2
        loss = 32.4 + 31.9 * np.log10(squared) / 2 + 20 * np.log10(self.carrier / 1e9)
        if self.shadowing:
            loss += random(Purpose.SHADOWING).normal(0, self.shadowing, loss.shape)
        gain, angles = 10 ** (-loss / 10), np.arctan2(offsets[..., 1], offsets[..., 0])

        mean, correlation = np.zeros((*gain.shape, self.antennas), complex), None
        if self.rician_factor is not None:
            ratio = 10 ** (self.rician_factor / 10)
            gain = gain / (1 + ratio)
            direct = np.sqrt(ratio * gain) * np.exp(
                2j * np.pi * random(Purpose.PHASES).random(gain.shape)
            )
            mean = direct[..., None] * fading.steering(angles, self.antennas)
        if self.angular_spread is not None:
            correlation = fading.local_scattering(
                angles, math.radians(self.angular_spread), self.antennas
            )
        return fading.Links(mean, gain, correlation)
