"""Other scenarios than the one that is validated on, so that a network serves those too."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from cfquant.channels.scenario import Scenario

SNR_SPREAD = 15.0  # dB each way, for a `nearby` scenario
WIDE_BITS = (0.2, 10.0)  # a coefficient
_WIDE_SNRS = (-15.0, 90.0)  # dB: the users' mean, from all APs
_MOST_SIZE, _MOST_COEFFICIENTS = 64, 16384

DIVERSE_BITS = (0.22, 8.5)  # a coefficient
_DIVERSE_SPREAD = 30.0  # dB each way
_MOST_WORK = 3e6  # thirteen times that at the paper's size


class _Kind(NamedTuple):
    """Of a radio network. Each size is drawn between its two bounds, evenly in its logarithm."""

    share: float
    users: tuple[int, int]
    aps: tuple[int, int]
    antennas: tuple[int, int]
    overloaded: bool | None = None  # whether users outnumber the antennas; None for either


_KINDS = (
    _Kind(0.45, (6, 32), (4, 64), (1, 8), overloaded=False),  # cell-free
    _Kind(0.1, (1, 32), (1, 1), (4, 64)),  # one station
    _Kind(0.1, (2, 32), (4, 100), (1, 1)),  # APs with one antenna
    _Kind(0.15, (4, 32), (1, 12), (1, 4), overloaded=True),
    _Kind(0.2, (1, 32), (1, 64), (1, 64)),
)


def nearby(scenario: Scenario, random: np.random.Generator) -> Scenario:
    """K from 4 to 32, L from 4 to 64 and N from 1 to 8, in up to twice or half the width."""
    while True:
        users, antennas = (
            int(random.choice([4, 8, 12, 16, 24, 32])),
            int(random.choice([1, 2, 2, 3, 4, 4, 6, 8])),
        )
        aps = round(4 * 16 ** random.random())
        if aps * antennas >= users and users * aps * antennas <= 8192:
            side = scenario.side * 2 ** random.uniform(-1, 1)
            pilots = scenario.pilots and math.ceil(scenario.pilots * users / scenario.users)
            return dataclasses.replace(
                scenario, users=users, aps=aps, antennas=antennas, side=side, pilots=pilots
            )


def anywhere(scenario: Scenario, random: np.random.Generator) -> Scenario:
    """K, L and N from 1 to 64. One in four has the same path loss on every link."""
    while True:
        logs = random.uniform(math.log(0.7), math.log(1.3 * _MOST_SIZE), 3)
        users, aps, antennas = (min(round(size), _MOST_SIZE) for size in np.exp(logs).tolist())
        if users * aps * antennas <= _MOST_COEFFICIENTS:
            break
    side, height = scenario.side * 2 ** random.uniform(-1, 1), scenario.height
    if random.random() < 0.25:
        side, height = height, side / 4
    pilots = scenario.pilots and math.ceil(scenario.pilots * users / scenario.users)
    return dataclasses.replace(
        scenario, users=users, aps=aps, antennas=antennas, side=side, height=height, pilots=pilots
    )


def diverse(scenario: Scenario, random: np.random.Generator, with_options: bool) -> Scenario:
    """Of any of the kinds, and with other propagation. Options cost far more on a large one."""
    kind = _KINDS[random.choice(len(_KINDS), p=[one.share for one in _KINDS])]
    low, high = np.array([kind.users, kind.aps, kind.antennas]).T
    while True:
        sizes = np.exp(random.uniform(np.log(low - 0.4), np.log(high + 0.4))).round()
        users, aps, antennas = map(int, sizes)
        is_small = work(users, aps, antennas) <= _MOST_WORK / (6 if with_options else 1)
        fits = is_small and (not with_options or aps * antennas**2 <= 1024)
        if fits and kind.overloaded in (None, users > aps * antennas):
            break
    changes: dict[str, Any] = {"side": scenario.side * 2 ** random.uniform(-1, 1)}
    if random.random() < 0.15:  # the same path loss on every link
        changes = {"side": scenario.height, "height": changes["side"] / 4}
    if random.random() < 0.4:
        changes["shadowing"] = random.uniform(0, 10)
    if random.random() < 0.25 and antennas <= 8:  # a larger array's is slow to draw
        changes["angular_spread"] = random.uniform(5, 30)
    if random.random() < 0.1:
        changes["rician_factor"] = random.uniform(0, 10)
    pilots = scenario.pilots and math.ceil(scenario.pilots * users / scenario.users)
    return dataclasses.replace(
        scenario, users=users, aps=aps, antennas=antennas, pilots=pilots, **changes
    )


def work(users: int, aps: int, antennas: int) -> int:
    """About in proportion to a sample's time in backprop: the streams' systems, and the links."""
    return users**3 * (users + aps) + 32 * users * aps * (antennas + 8)


def diverse_noises(
    channel: Tensor, power: float, noise: float, random: np.random.Generator
) -> np.ndarray:
    """A noise power for each sample: within 30 dB of this one, or for one in three at any SNR."""
    near = noise * 10 ** (random.uniform(-_DIVERSE_SPREAD, _DIVERSE_SPREAD, len(channel)) / 10)
    return np.where(random.random(len(channel)) < 1 / 3, wide_noises(channel, power, random), near)


def wide_noises(channel: Tensor, power: float, random: np.random.Generator) -> np.ndarray:
    """A noise power for each sample (S, ..., K, L, N), at any SNR."""
    levels = channel.abs().double().square().sum((-2, -1)).log10().flatten(1).mean(1).numpy()
    return power * 10 ** (levels - random.uniform(*_WIDE_SNRS, len(levels)) / 10)


def with_pilots(scenario: Scenario, random: np.random.Generator) -> Scenario:
    """Estimated from a pilot for each user or each two, with shadowing and perhaps correlation."""
    return dataclasses.replace(
        scenario,
        pilots=math.ceil(scenario.users / random.choice([1, 2])),
        pilot_power=scenario.pilot_power * 10 ** random.uniform(-0.5, 1.5),
        shadowing=random.uniform(0, 6),
        angular_spread=random.uniform(10, 30) if random.random() < 0.5 else None,
    )


class Options(NamedTuple):
    """What one batch is given beside its channels, in the terms of `Channels`."""

    scenario: Scenario
    cap: float | None = None  # on each link, over an even share of the budget
    cluster: int | None = None
    bundle: int | None = None
    streams: int = 1
    unequal: bool = False  # whether users have priorities
    known_gain: bool | None = None  # if it is drawn
    boost: float = 0.0  # dB on the SNR
    cost: int = 1  # about how many plain problems take as long as one of these


def with_options(scenario: Scenario, random: np.random.Generator) -> Options:
    """One option of `BCD` or two, each of a random strength, and perhaps shadowing."""
    shadowing = random.uniform(0, 12) if random.random() < 0.5 else scenario.shadowing
    found = Options(dataclasses.replace(scenario, shadowing=shadowing))
    for kind in random.choice(len(_OPTIONS), 1 + (random.random() < 0.25), replace=False):
        found = _OPTIONS[kind](found, random)
    return found


def _phase_errors(options: Options, random: np.random.Generator) -> Options:
    scenario = dataclasses.replace(options.scenario, phase_error=40 * 16 ** -random.random())
    return options._replace(scenario=scenario, known_gain=True, cost=max(options.cost, 4))


def _estimates(options: Options, random: np.random.Generator) -> Options:
    scenario, known = with_pilots(options.scenario, random), bool(random.random() < 0.75)
    return options._replace(scenario=scenario, known_gain=known, cost=max(options.cost, 4))


def _antennas(options: Options, random: np.random.Generator) -> Options:
    streams = int(random.integers(1, 3))
    users = max(options.scenario.users // streams, 1)
    scenario = dataclasses.replace(options.scenario, users=users, user_antennas=2)
    return options._replace(scenario=scenario, streams=streams, cost=max(options.cost, 4))


_OPTIONS: tuple[Callable[[Options, np.random.Generator], Options], ...] = (
    lambda options, random: options._replace(cap=random.uniform(0.8, 2)),
    lambda options, random: options._replace(cluster=int(random.integers(2, 9))),
    lambda options, _: options._replace(unequal=True),
    lambda options, random: options._replace(bundle=int(random.choice([12, 24, 48])), cost=8),
    _phase_errors,
    *[lambda options, random: options._replace(boost=random.uniform(10, 30))] * 2,
    _estimates,
    _antennas,
)
