"""One drop of a scenario's users and APs, and everything that is drawn for it."""

import math

import numpy as np

from cfquant.channels import fading, wideband
from cfquant.channels.deployment import Deployment
from cfquant.channels.paths import frequencies
from cfquant.channels.streams import Purpose, stream


class Setup:
    """Channels here are (realizations, F, K, L, N). With no `subcarriers`, F is 1."""

    def __init__(self, scenario: Deployment, seed: int, split: str, number: int) -> None:
        self.scenario, self._key = scenario, (seed, split, number)
        side = scenario.side
        self.ap_positions = self._random(Purpose.AP_PLACES).uniform(0, side, (scenario.aps, 2))
        self.user_positions = self._random(Purpose.USER_PLACES).uniform(
            0, side, (scenario.users, 2)
        )
        offsets = self.user_positions[:, None] - self.ap_positions
        if scenario.wrap_around:
            offsets -= side * np.rint(offsets / side)
        squared = np.square(offsets).sum(-1) + scenario.height**2
        loss = 32.4 + 31.9 * np.log10(squared) / 2 + 20 * np.log10(scenario.carrier / 1e9)
        if scenario.shadowing:
            loss += self._random(Purpose.SHADOWING).normal(0, scenario.shadowing, loss.shape)
        self.gains = 10 ** (-loss / 10)
        self.links = self._links(np.sqrt(squared), np.arctan2(offsets[..., 1], offsets[..., 0]))

    def channels(
        self, realizations: int, subcarriers: int | None, purpose: Purpose | None = None
    ) -> np.ndarray:
        """The true ones. Another `purpose` gives independent fading on the same delays."""
        if subcarriers is None:
            random = self._random(purpose or Purpose.FADING)
            return (self.links.mean + self.links.scattered(realizations, random))[:, None]
        multipath = wideband.Multipath(self.scenario.paths, self.scenario.delay_spread)
        randoms = self._random(purpose or Purpose.PATHS), self._random(Purpose.DELAYS)
        return multipath.draw(self.links, realizations, self._offsets(subcarriers), *randoms)

    def estimates(
        self, channels: np.ndarray, subcarriers: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """What is known of the true `channels`, and its error covariance (F or 1, K, L, N, N)."""
        scenario, links, offsets = self.scenario, self.links, self._offsets(subcarriers)
        middles, block = self._measured(len(offsets))
        mean = wideband.line_of_sight(links, offsets[middles])
        scattered, memory = channels[:, middles] - mean, 1.0

        turn = 2 * math.pi * scenario.speed * scenario.lag * scenario.carrier / wideband.LIGHT
        if turn:
            from scipy.special import j0  # here, to keep `import cfquant` quick

            # The past is drawn from the present, so that all speeds and lags share true channels.
            memory, count = float(j0(turn)), len(channels)
            other = self.channels(count, subcarriers, Purpose.AGEING)[:, middles] - mean
            scattered = memory * scattered + math.sqrt(1 - memory**2) * other
            mean = mean * wideband.doppler_turns(links, count, turn, self._random(Purpose.HEADINGS))

        error = np.zeros_like(links.covariance())
        if scenario.pilots is not None:
            snr = scenario.pilots * scenario.pilot_power / scenario.noise
            rows = scattered.reshape(-1, *links.mean.shape)
            random = self._random(Purpose.PILOT_NOISE)
            rows, error = fading.mmse_estimates(links, rows, scenario.pilots, snr, random)
            scattered = rows.reshape(scattered.shape)
        gaps = offsets - offsets[middles[block]] if len(middles) < len(offsets) else np.zeros(1)
        return (
            memory * (mean + scattered)[:, block],
            wideband.held_error(links, error, gaps, scenario.delay_spread, memory),
        )

    def series(
        self, realizations: int, subcarriers: int | None, steps: int, doppler: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The true channels and their measurements, (realizations, steps, F, K, L, N).

        Each path is a Gaussian process with Jakes's correlation between all pairs of times.
        `doppler` (K,) is each row's largest shift times the interval.
        """
        from scipy.special import j0  # here, to keep `import cfquant` quick

        scenario, links, times = self.scenario, self.links, np.arange(steps)
        offsets, random = self._offsets(subcarriers), self._random(Purpose.SERIES)
        mean, turns = wideband.line_of_sight(links, offsets), 2 * math.pi * doppler
        if subcarriers is None:
            fresh = links.scattered(realizations * steps, random)
            fresh = fresh.reshape(realizations, steps, *mean.shape)
        else:  # the paths keep their delays
            paths = wideband.Multipath(scenario.paths, scenario.delay_spread)
            bands = (
                paths.draw(links, realizations, offsets, random, self._random(Purpose.DELAYS))
                for _ in times
            )
            fresh = np.stack(list(bands), 1) - mean
        values, vectors = np.linalg.eigh(j0(turns[:, None, None] * (times[:, None] - times)))
        roots = (vectors * np.sqrt(values.clip(min=0))[:, None]) @ vectors.swapaxes(1, 2)
        true = np.einsum("ktu,rufkln->rtfkln", roots, fresh, optimize=True)
        for step in times:
            headings = self._random(Purpose.HEADINGS)
            true[:, step] += mean * wideband.doppler_turns(
                links, realizations, step * turns[:, None], headings
            )

        middles, block = self._measured(len(offsets))
        measured = true[:, :, middles]
        if (pilots := scenario.pilots) is not None:
            deviation = math.sqrt(scenario.pilot_noise / 2)
            random = self._random(Purpose.SERIES_NOISE)
            noise = deviation * fading.gaussian(measured[:, :, :, :pilots].shape, random)
            for pilot in range(noise.shape[3]):  # users who share one are heard together
                sharing = measured[:, :, :, pilot::pilots]
                sharing[:] = sharing.sum(3, keepdims=True) + noise[:, :, :, pilot, None]
        return true, measured[:, :, block]

    def _links(self, distances: np.ndarray, angles: np.ndarray) -> fading.Links:
        scenario, each = self.scenario, self.scenario.user_antennas
        gain, distances, angles = (x.repeat(each, 0) for x in (self.gains, distances, angles))
        mean, correlation = np.zeros((*gain.shape, scenario.antennas), complex), None
        if scenario.rician_factor is not None:
            ratio = 10 ** (scenario.rician_factor / 10)
            gain = gain / (1 + ratio)
            phases = np.exp(2j * np.pi * self._random(Purpose.PHASES).random(gain.shape))
            direct = np.sqrt(ratio * gain) * phases
            mean = direct[..., None] * fading.steering(angles, scenario.antennas)
        if scenario.angular_spread is not None:
            spread = math.radians(scenario.angular_spread)
            correlation = fading.local_scattering(angles, spread, scenario.antennas)
        return fading.Links(mean, gain, correlation, distances, angles, each)

    def _measured(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The subcarriers with pilots, and for each subcarrier which of those stands for it."""
        every = min(self.scenario.estimate_every, count)
        firsts = np.arange(0, count, every)
        return firsts + np.minimum(every, count - firsts) // 2, np.arange(count) // every

    def _offsets(self, subcarriers: int | None) -> np.ndarray:
        return frequencies(subcarriers or 1, self.scenario.spacing).numpy()

    def _random(self, purpose: Purpose) -> np.random.Generator:
        return stream(*self._key, purpose)
