"""The paper's simulated network."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from cfquant.arguments import check_choice, check_count

# Each split draws from its own stream, so no choice of seeds makes two of them overlap.
_SPLITS = ("test", "validation", "train")
_AP_PLACES, _USER_PLACES, _FADING = range(3)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario:
    """APs and users dropped uniformly in a square, with independent Rayleigh fading.

    The defaults are the paper's. The path loss in dB at a 3-D distance of d metres is
    32.4 + 31.9·log10(d) + 20·log10(carrier in GHz), with no shadowing and no wrap-around.

    Attributes:
        users, aps, antennas: K, L and N.
        side: of the square, in metres.
        height: of the APs above the users, in metres.
        carrier: in Hz.
        bandwidth: in Hz.
        noise_figure: in dB.
        power: each AP's limit, in watts.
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

    def __post_init__(self) -> None:
        for name in ("users", "aps", "antennas"):
            check_count(name, getattr(self, name))
        for name in ("side", "height", "carrier", "bandwidth", "power"):
            if not 0 < getattr(self, name) < math.inf:
                raise ValueError(f"{name} must be finite and above 0, got {getattr(self, name)}")
        if not math.isfinite(self.noise_figure):
            raise ValueError(f"noise_figure must be finite, got {self.noise_figure}")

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
        for name, count in {
            "setups": setups,
            "realizations": realizations,
            "seed": seed,
            "first_setup": first_setup,
        }.items():
            check_count(name, count, least=0)
        check_choice("split", split, _SPLITS)
        if dtype not in (torch.complex64, torch.complex128):
            raise TypeError(f"dtype must be complex64 or complex128, got {dtype}")

        shape = (realizations, self.users, self.aps, self.antennas)
        channels = torch.empty((setups, *shape), dtype=dtype)
        for row, setup in enumerate(range(first_setup, first_setup + setups)):
            streams = [
                np.random.default_rng(
                    np.random.SeedSequence(seed, spawn_key=(_SPLITS.index(split), setup, purpose))
                )
                for purpose in (_AP_PLACES, _USER_PLACES, _FADING)
            ]
            gains = self._path_gains(
                streams[_AP_PLACES].uniform(0, self.side, (self.aps, 2)),
                streams[_USER_PLACES].uniform(0, self.side, (self.users, 2)),
            )
            fading = streams[_FADING].standard_normal((*shape, 2)).view(np.complex128)[..., 0]
            channels[row] = torch.from_numpy(fading * np.sqrt(gains / 2)[..., None])
        return channels

    def _path_gains(self, ap_places: np.ndarray, user_places: np.ndarray) -> np.ndarray:
        """Linear power gains (K, L)."""
        squared = np.square(user_places[:, None] - ap_places).sum(-1) + self.height**2
        loss = 32.4 + 31.9 * np.log10(squared) / 2 + 20 * np.log10(self.carrier / 1e9)
        return 10 ** (-loss / 10)
