"""The small-scale statistics of links to uniform linear arrays, and MMSE estimates of them.

A link is a row h of N entries. Its covariance is E[hᴴh] about its mean.
"""

from typing import NamedTuple

import numpy as np


class Links(NamedTuple):
    """The statistics of all K·L links."""

    mean: np.ndarray  # (K, L, N): the line of sight
    gain: np.ndarray  # (K, L): of the scattered part, on each antenna
    correlation: np.ndarray | None  # (K, L, N, N), with ones on its diagonal; None for the identity
    distance: np.ndarray  # (K, L), in metres
    angle: np.ndarray  # (K, L): of the user as the AP sees it, in radians
    user_antennas: int  # consecutive rows that share their place, heading and delays

    @property
    def users(self) -> int:
        """How many have these K rows."""
        return len(self.gain) // self.user_antennas

    def covariance(self) -> np.ndarray:
        """(K, L, N, N)."""
        shape = np.eye(self.mean.shape[-1]) if self.correlation is None else self.correlation
        return self.gain[..., None, None] * shape

    def scattered(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Independent draws (count, K, L, N) of the channels without their mean."""
        fading = gaussian((count, *self.mean.shape), random)
        if self.correlation is not None:
            values, vectors = np.linalg.eigh(self.correlation)
            root = (vectors * np.sqrt(values.clip(min=0))[..., None, :]) @ vectors.conj().swapaxes(
                -2, -1
            )
            fading = (fading.transpose(1, 2, 0, 3) @ root).transpose(2, 0, 1, 3)
        return fading * np.sqrt(self.gain / 2)[..., None]


def gaussian(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Complex numbers whose parts are each standard normal."""
    return random.standard_normal((*shape, 2)).view(np.complex128)[..., 0]


def steering(angles: np.ndarray, antennas: int) -> np.ndarray:
    """The rows (..., N) for plane waves at these angles, at half a wavelength's spacing."""
    return np.exp(1j * np.pi * np.sin(angles)[..., None] * np.arange(antennas))


def local_scattering(angles: np.ndarray, spread: float, antennas: int) -> np.ndarray:
    """The correlations (..., N, N) for angles that scatter normally about these, all in radians.

    The Jacobi–Anger series gives the expectation exactly, with no small-angle approximation.
    """
    from scipy.special import jv  # here, to keep `import cfquant` quick

    most = int(1.2 * np.pi * antennas) + 25
    orders, distances = np.arange(-most, most + 1), np.arange(antennas)
    terms = np.exp(1j * orders * angles[..., None] - (orders * spread) ** 2 / 2)
    first_row = terms @ jv(orders[:, None], np.pi * distances)
    offsets = distances - distances[:, None]
    return np.where(offsets >= 0, first_row[..., abs(offsets)], first_row[..., abs(offsets)].conj())


def mmse_estimates(
    links: Links, scattered: np.ndarray, pilots: int, pilot_snr: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates of the scattered parts (R, K, L, N), and their error covariance (K, L, N, N).

    User k sends pilot k mod `pilots`, so users who share one contaminate each other's estimates.
    `pilot_snr` is a pilot's whole energy over the noise.
    """
    realizations, users, aps, antennas = scattered.shape
    covariance = links.covariance()
    noise = gaussian((realizations, min(pilots, users), aps, antennas), random) / np.sqrt(
        2 * pilot_snr
    )
    estimates, errors = np.empty_like(scattered), np.empty(covariance.shape, complex)
    for pilot in range(min(pilots, users)):
        sharing = slice(pilot, None, pilots)
        heard = scattered[:, sharing].sum(1) + noise[:, pilot]
        total = covariance[sharing].sum(0) + np.eye(antennas) / pilot_snr
        filters = np.linalg.solve(total, covariance[sharing])
        estimates[:, sharing] = np.einsum("rln,klnm->rklm", heard, filters)
        errors[sharing] = (
            total - covariance[sharing]
        ) @ filters  # R − R·Ψ⁻¹·R, without cancellation
    return estimates, (errors + errors.conj().swapaxes(-2, -1)) / 2
