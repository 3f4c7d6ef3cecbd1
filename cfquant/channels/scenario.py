"""A simulated network, by default the paper's."""

import dataclasses
import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from cfquant.channels.deployment import Deployment
from cfquant.channels.oscillators import drifted
from cfquant.channels.records import ChannelSeries, Estimates, Setups
from cfquant.channels.setups import Setup
from cfquant.channels.streams import SPLITS
from cfquant.channels.wideband import LIGHT
from cfquant.problem.arguments import PerSample, as_real, check_choice, check_count

USUAL_SUBCARRIERS = 96
_MOST_STEPS = 1024
_MOST_COVARIANCES = 2**28


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario(Deployment):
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
        spacing: between the subcarriers of a band, in Hz.
        paths: of each link in a band. They have equal mean power, and fade independently.
        delay_spread: in seconds. A path's delay is the link's distance over the speed of light,
            plus an exponential time with this mean.
        estimate_every: in a band, this many subcarriers share the estimate of their middle one.
        speed: of the users, in m/s. Their channels age as in Jakes's model.
        lag: from the estimate to the transmission, in seconds.
        user_antennas: each user's. They fade independently, send pilots as users would, and are
            consecutive rows of a channel, whose axis K then has `users` times this many.
        phase_error: the standard deviation in degrees of each AP's phase. The true channels of
            `draw_estimates` and `draw_series` have such errors, and their estimates do not.
    """

    @classmethod
    def from_yaml(cls, path: str | os.PathLike[str]) -> "Scenario":
        """The scenario in a YAML file whose keys are the attributes. Powers may carry units."""
        from cfquant.channels.scenario_files import read_scenario

        return read_scenario(Path(path), cls)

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
        channels = self._empty(setups, realizations, None, dtype)
        for row, setup in enumerate(self._setups(setups, seed, split, first_setup)):
            channels[row] = torch.from_numpy(setup.channels(realizations, None)[:, 0])
        return channels

    def draw_band(
        self,
        setups: int,
        realizations: int = 1,
        subcarriers: int = USUAL_SUBCARRIERS,
        *,
        seed: int = 0,
        split: str = "test",
        first_setup: int = 0,
        dtype: torch.dtype = torch.complex64,
    ) -> Tensor:
        """Channels (setups, realizations, F, K, L, N) on F subcarriers around the carrier.

        The setups are those of `draw`, as are the other arguments and each subcarrier's statistics.
        A realization has its own paths and delays. Subcarrier ⌊F/2⌋ is at the carrier, so a wider
        band holds a narrower one. `power` and `noise` serve for each subcarrier as they are.
        """
        bands = self._empty(setups, realizations, check_count("subcarriers", subcarriers), dtype)
        for row, setup in enumerate(self._setups(setups, seed, split, first_setup)):
            bands[row] = torch.from_numpy(setup.channels(realizations, subcarriers))
        return bands

    def draw_estimates(
        self,
        setups: int,
        realizations: int = 1,
        subcarriers: int | None = None,
        *,
        seed: int,
        split: str = "test",
        first_setup: int = 0,
        dtype: torch.dtype = torch.complex64,
    ) -> Estimates:
        """The channels of `draw`, or with `subcarriers` of `draw_band`, and what is known of them.

        They were measured `lag` earlier, on one subcarrier in `estimate_every`: exactly, or by MMSE
        estimation from that subcarrier's `pilots`. The estimate is the measurement times its
        correlation with the present, J₀(2π·speed·lag/wavelength).
        """
        if not (self.has_estimates or self.phase_error):
            raise ValueError(
                "estimates need a scenario with pilots, such as pilots=8, with a speed and a lag, "
                "or with estimate_every or phase_error"
            )
        if (size := math.prod(self.shape) * self.antennas) > _MOST_COVARIANCES:
            raise ValueError(
                f"the error covariances of a setup have {size:,} entries (K·L·N²), but the limit "
                f"is {_MOST_COVARIANCES:,}"
            )
        channels = self._empty(setups, realizations, subcarriers, dtype)
        estimates = torch.empty_like(channels)
        band = () if subcarriers is None else (subcarriers if self.estimate_every > 1 else 1,)
        errors = channels.new_empty((setups, 1, *band, *channels.shape[-3:], self.antennas))
        for row, setup in enumerate(self._setups(setups, seed, split, first_setup)):
            drawn = setup.channels(realizations, subcarriers)
            found = drawn, *setup.estimates(drawn, subcarriers)
            for whole, part in zip((channels, estimates, errors), found, strict=True):
                whole[row] = torch.from_numpy(part).reshape(whole.shape[1:])
        channels = self._drifted(channels, 2, seed, split, first_setup)
        return Estimates(channel=channels, estimate=estimates, error_cov=errors)

    def draw_series(
        self,
        setups: int,
        realizations: int = 1,
        *,
        steps: int,
        interval: float,
        seed: int,
        subcarriers: int | None = None,
        speed: PerSample | None = None,
        split: str = "test",
        first_setup: int = 0,
        dtype: torch.dtype = torch.complex64,
    ) -> ChannelSeries:
        """Channels at evenly spaced times, and their measurements, on the setups of `draw`.

        The fading has the correlation J₀(2π·speed·τ/wavelength) between any two times τ apart, and
        each measurement has fresh noise from the `pilots`. Users keep their places and delays.

        Args:
            steps: how many times, up to 1024.
            interval: between them, in seconds. The scenario's `lag` plays no part.
            subcarriers: F, for bands.
            speed: in m/s, a number or one for each user. By default it is the scenario's.
            seed, split, first_setup, dtype: as for `draw`.
        """
        if check_count("steps", steps) > _MOST_STEPS or not 0 < interval < math.inf:
            raise ValueError(f"steps must be at most {_MOST_STEPS}, and interval above 0 seconds")
        speeds = as_real("speed", self.speed if speed is None else speed).double().cpu()
        if speeds.shape not in ((), (self.users,)) or not (speeds.isfinite() & (speeds >= 0)).all():
            raise ValueError(f"speed must be one number of at least 0 m/s, or {self.users}")
        doppler = speeds.expand(self.users) * (interval * self.carrier / LIGHT)
        doppler = doppler.repeat_interleave(self.user_antennas)
        each = check_count("realizations", realizations, 0)
        true = self._empty(setups, each * steps, subcarriers, dtype).unflatten(1, (each, steps))
        measured = torch.empty_like(true)
        for row, setup in enumerate(self._setups(setups, seed, split, first_setup)):
            found = setup.series(each, subcarriers, steps, doppler.numpy())
            for whole, part in zip((true, measured), found, strict=True):
                whole[row] = torch.from_numpy(part).reshape(whole.shape[1:])
        true = self._drifted(true, 3, seed, split, first_setup)
        noise = self.pilot_noise
        return ChannelSeries(channel=true, measured=measured, noise=noise, doppler=doppler)

    def draw_setups(
        self, setups: int, *, seed: int, split: str = "test", first_setup: int = 0
    ) -> Setups:
        """The positions and large-scale gains behind the other draws with the same arguments."""
        count = check_count("setups", setups, 0)
        users, aps = np.empty((count, self.users, 2)), np.empty((count, self.aps, 2))
        gains = np.empty((count, self.users, self.aps))
        for row, setup in enumerate(self._setups(setups, seed, split, first_setup)):
            users[row], aps[row], gains[row] = setup.user_positions, setup.ap_positions, setup.gains
        return Setups(
            user_positions=torch.from_numpy(users),
            ap_positions=torch.from_numpy(aps),
            gains=torch.from_numpy(gains),
        )

    def _drifted(self, channels: Tensor, axes: int, seed: int, split: str, first: int) -> Tensor:
        """Channels with this many sample axes, each turned by phase errors of its own."""
        if not self.phase_error:
            return channels
        each = math.prod(channels.shape[1:axes])
        numbers = [(first + s) << 32 | n for s in range(len(channels)) for n in range(each)]
        return drifted(
            channels.flatten(0, axes - 1), self.phase_error, numbers, seed, split
        ).view_as(channels)

    def _empty(
        self, setups: int, realizations: int, subcarriers: int | None, dtype: torch.dtype
    ) -> Tensor:
        if dtype not in (torch.complex64, torch.complex128):
            raise TypeError(f"dtype must be complex64 or complex128, got {dtype}")
        samples = check_count("setups", setups, 0), check_count("realizations", realizations, 0)
        band = () if subcarriers is None else (check_count("subcarriers", subcarriers),)
        return torch.empty((*samples, *band, *self.shape), dtype=dtype, device="cpu")

    def _setups(self, count: int, seed: int, split: str, first: int) -> Iterator[Setup]:
        check_choice("split", split, SPLITS)
        for number in range(check_count("first_setup", first, 0), first + count):
            yield Setup(self, seed, split, number)
