"""What a link carries in Mbit/s, and the SE that a share of the users reach with it."""

import math
from typing import NamedTuple

import numpy as np

from cfquant.fronthaul.oran.weights import MOST_WIDTH, PER_PRB

_UPDATE_RATES = tuple(4000 / 2**halvings for halvings in range(8, -1, -1))  # Hz; 2000 is each slot
_COARSEST = 0.4  # the Doppler shift times the interval, up to which a rate is tried
_RESAMPLES = 1000
_SYMBOLS = 14 / 15  # a second for each Hz of spacing, with the normal cyclic prefix


class Level(NamedTuple):
    """The SE that a share of the users reach, and its 95% interval."""

    value: float
    low: float
    high: float


class Trial(NamedTuple):
    """A method on all samples, with one cap for every link."""

    block_bytes: float  # of weights, on a link for each resource block
    level: Level
    mean_layers: float  # on a link
    most_layers: float  # on the busiest link of any sample
    unserved: float  # the share of users


class Answer(NamedTuple):
    """The trials for one limit on the layers. An end that no cap reaches is None."""

    trials: list[Trial]  # by rising cap
    needed: Trial | None  # the least cap that meets the target
    least: Trial | None  # the ends of its 95% interval
    most: Trial | None

    @property
    def best(self) -> Trial:
        """The one that meets the target, or else the one that comes nearest."""
        return self.needed or max(self.trials, key=lambda trial: trial.level.value)


class Carrier(NamedTuple):
    """What turns bytes and layers into Mbit/s, before any headers."""

    blocks: int
    spacing: float  # Hz
    update_rate: float  # Hz
    data_width: int  # bits of an I or a Q

    def weights(self, block_bytes: float) -> float:
        """For this many bytes a block in each update."""
        return 8e-6 * block_bytes * self.blocks * self.update_rate

    def data(self, layers: float) -> float:
        """In block floating point, with every symbol in use."""
        bits = 2 * PER_PRB * self.data_width + 8 * (self.data_width < MOST_WIDTH)  # the exponent
        return 1e-6 * layers * bits * self.blocks * self.spacing * _SYMBOLS

    def total(self, trial: Trial) -> float:
        """Of the busiest link."""
        return self.weights(trial.block_bytes) + self.data(trial.most_layers)


class Row(NamedTuple):
    """One way to run the links, and what it needs."""

    answer: Answer
    carrier: Carrier

    @property
    def total(self) -> float:
        """The busiest link's Mbit/s, or infinity if the target is not met."""
        return self.carrier.total(self.answer.needed) if self.answer.needed else math.inf


def update_rates(doppler: float) -> list[float]:
    """Those worth trying for this Doppler shift in Hz, in rising order."""
    return [rate for rate in _UPDATE_RATES if doppler <= _COARSEST * rate] or [_UPDATE_RATES[-1]]


def level_of(se: np.ndarray, setups: np.ndarray, share: float) -> Level:
    """From every user's SE (S, K) and the samples' setups (S,), which are resampled whole."""
    names, setup_of = np.unique(setups, return_inverse=True)
    order = np.argsort(se, axis=None)
    rising, owners = se.ravel()[order], setup_of[order // se.shape[1]]

    def reached(counts: np.ndarray) -> float:
        below = counts[owners].cumsum()
        place = np.searchsorted(below, (1 - share) * below[-1] + 1e-9, side="right")
        return float(rising[min(place, len(rising) - 1)])

    # Every cap gets the same resamples, so that their intervals rise together.
    random, odds = np.random.default_rng(0), np.full(len(names), 1 / len(names))
    again = [reached(random.multinomial(len(names), odds)) for _ in range(_RESAMPLES)]
    value, (low, high) = reached(np.ones(len(names))), np.quantile(again, [0.025, 0.975]).tolist()
    return Level(value, min(low, value), max(high, value))
