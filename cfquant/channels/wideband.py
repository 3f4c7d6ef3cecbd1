"""How links change across a band and over time, and what is then known of them."""

import math
from typing import NamedTuple

import numpy as np
import torch

from cfquant.channels.fading import Links
from cfquant.channels.paths import response

LIGHT = 299_792_458.0  # m/s


class Multipath(NamedTuple):
    """Paths of equal mean power, each later than the line of sight by an exponential time."""

    paths: int
    delay_spread: float  # the mean of that time, in seconds

    def draw(
        self,
        links: Links,
        realizations: int,
        offsets: np.ndarray,
        for_gains: np.random.Generator,
        for_delays: np.random.Generator,
    ) -> np.ndarray:
        """Channels (realizations, F, K, L, N) at these `offsets` (F,) from the carrier, in Hz."""
        bands = np.empty((realizations, len(offsets), *links.mean.shape), complex)
        shape = links.users, links.gain.shape[1], 1, self.paths
        for band in bands:
            gains = links.scattered(self.paths, for_gains) / math.sqrt(self.paths)
            excess = for_delays.exponential(self.delay_spread, shape).repeat(links.user_antennas, 0)
            delays = links.distance[..., None, None] / LIGHT + excess
            arrays = np.moveaxis(gains, 0, -1), delays, offsets
            band[:] = response(*map(torch.from_numpy, arrays)).numpy()
        bands += line_of_sight(links, offsets)
        return bands


def line_of_sight(links: Links, offsets: np.ndarray) -> np.ndarray:
    """The mean (F, K, L, N) at these offsets from the carrier."""
    return links.mean * _turns(links, offsets)[..., None]


def doppler_turns(
    links: Links, realizations: int, most: float | np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Factors (realizations, 1, K, L, 1) on the lines of sight, for users who head anywhere.

    `most` is the angle in radians by which a wave from straight ahead turns: a number or (K, 1).
    """
    headings = random.uniform(0, 2 * math.pi, (realizations, 1, links.users, 1))
    bearings = headings.repeat(links.user_antennas, -2) - links.angle
    return np.exp(1j * most * np.cos(bearings))[..., None]


def held_error(
    links: Links, measured: np.ndarray, gaps: np.ndarray, delay_spread: float, memory: float
) -> np.ndarray:
    """E[eᴴe], (F, K, L, N, N), where `memory` times an estimate stands for another channel.

    Args:
        measured: the error covariance (K, L, N, N) where and when the estimate was made.
        gaps: (F,), how far from there each subcarrier is, in Hz.
        memory: the correlation between then and now.
    """
    direct = _turns(links, gaps)
    scattered = direct / (1 + 2j * math.pi * gaps * delay_spread)[:, None, None]
    # With a correlation r across the gap, the estimate takes this share of its power off the error.
    of_direct, of_scattered = (
        memory**2 * (2 * r.real[..., None, None] - 1) for r in (direct, scattered)
    )
    mean_power = links.mean.conj()[..., None] * links.mean[..., None, :]
    unknown = (1 - of_scattered) * links.covariance() + (1 - of_direct) * mean_power
    return of_scattered * measured + unknown


def _turns(links: Links, offsets: np.ndarray) -> np.ndarray:
    return np.exp(-2j * math.pi * offsets[:, None, None] * links.distance / LIGHT)
