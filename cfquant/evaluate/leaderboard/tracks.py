"""The tracks. A released one never changes: other problems need a new name or version."""

import dataclasses
import functools
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from cfquant.channels.clusters import user_centric_mask
from cfquant.channels.samples import draw_samples
from cfquant.channels.scenario import Scenario
from cfquant.evaluate.problems import Chunk
from cfquant.problem.arguments import check_choice

FINGERPRINTS = Path(__file__).with_name("fingerprints.json")
BUNDLE = 48  # subcarriers, for a method that does not choose its own

_TOLERANCE = 2e-3  # rounding moves a fingerprint by under 1e-4, and other draws by about 1


class Problem(NamedTuple):
    """What gets a row. In a band, the budget is in bytes a block and the quantizer is ""."""

    case: str
    quantizer: str
    budget: float

    def __str__(self) -> str:
        return "_".join(filter(None, (self.case, self.quantizer, f"{self.budget:g}")))


@dataclasses.dataclass(frozen=True)
class Case:
    """Channels of one kind, each with positions of its own, from the test split.

    A method gets them in `blocks` calls of `size` samples. That is part of the case, since some
    methods make one choice for all samples of a call.
    """

    name: str
    summary: str
    scenario: Scenario
    seed: int
    blocks: int
    size: int
    budgets: tuple[float, ...]
    history: int | None = None  # past measurements
    subcarriers: int | None = None
    cluster: int | None = None  # APs that may serve a user
    ap_budget: float | None = None
    max_rate: float | None = None

    @property
    def problems(self) -> list[Problem]:
        """Real bytes count every scale, so in a band a method chooses its quantizer."""
        quantizers = ("",) if self.subcarriers else ("fixed", "matched")
        return [Problem(self.name, one, budget) for one in quantizers for budget in self.budgets]

    def draw(self, block: int) -> Chunk:
        """One block, as yet unchecked."""
        scenario, first = self.scenario, block * self.size
        place: dict[str, Any] = {"seed": self.seed, "split": "test", "first_setup": first}
        keywords: dict[str, Any] = draw_samples(
            scenario, self.size, 1, self.subcarriers, self.history, **place
        )
        channel = keywords.pop("channel")
        estimate = keywords.pop("estimate", channel)
        keywords |= {"power": scenario.power, "noise": scenario.noise}
        if "error_cov" in keywords:
            keywords["known_gain"] = True  # as the SE takes users to
        if scenario.phase_error:
            keywords["phase_error"] = scenario.phase_error
        if scenario.user_antennas > 1:
            keywords |= dict.fromkeys(("user_antennas", "streams"), scenario.user_antennas)
        if self.ap_budget:
            keywords["ap_budget"] = self.ap_budget
        if self.max_rate:
            keywords["max_rate"] = self.max_rate
        if self.cluster:
            gains = scenario.draw_setups(self.size, **place).gains
            keywords["mask"] = user_centric_mask(gains, self.cluster)
        chunk = Chunk(channel, estimate, keywords, first + np.arange(self.size))
        return chunk.with_drawn_phases(self.seed)


@dataclasses.dataclass(frozen=True)
class Track:
    """Cases that are reported together."""

    name: str
    version: int
    summary: str
    cases: tuple[Case, ...]

    @property
    def problems(self) -> list[Problem]:
        """Of all cases, in order."""
        return [problem for case in self.cases for problem in case.problems]

    @property
    def in_bytes(self) -> bool:
        """Whether samples are bands, with budgets in real bytes for each resource block."""
        return self.cases[0].subcarriers is not None

    def block(self, case: Case, block: int) -> Chunk:
        """One block of a case, checked against its stored fingerprint."""
        chunk = case.draw(block)
        stored = _fingerprints()[f"{self.name} {self.version} {case.name}"][block]
        if not abs(fingerprint(chunk) - stored) <= _TOLERANCE:
            raise ValueError(
                f"the channels of the case {case.name} of the track {self.name} come out "
                f"differently here than when the track was released, so results would not "
                f"compare; NumPy {np.__version__} may have changed its random numbers"
            )
        return chunk


def fingerprint(chunk: Chunk) -> float:
    """A number that follows every array and level of a block, and ignores their rounding."""
    total = 0.0
    for values in (chunk.channel, chunk.estimate, *chunk.keywords.values()):
        entries = torch.as_tensor(values, dtype=torch.complex128).flatten()
        sizes = entries.abs().sqrt()  # so that weak links count too
        probe = torch.polar(torch.ones_like(sizes), torch.arange(len(sizes)).to(sizes) ** 1.5)
        length = torch.linalg.vector_norm(sizes)
        total += float((entries.sgn() * sizes * probe).sum().real / length + length.log())
    return total


@functools.cache
def _fingerprints() -> dict[str, list[float]]:
    return json.loads(FINGERPRINTS.read_text(encoding="utf-8"))


def _sized(name: str, seed: int, shape: tuple[int, int, int], bits: float, power: float) -> Case:
    users, aps, antennas = shape
    scenario = Scenario(users=users, aps=aps, antennas=antennas, power=power)
    summary = f"K = {users}, L = {aps}, N = {antennas}, {power:g} W"
    return Case(name, summary, scenario, seed, 5, 25, (bits * users * aps * antennas,))


def _usual(name: str, summary: str, seed: int, scenario: Scenario, **more: Any) -> Case:
    return Case(name, summary, scenario, seed, 5, 40, (2048,), **more)


def _moving(speed: int, interval: float, seed: int) -> Case:
    summary = f"users at {speed} km/h; 8 measurements, {1e3 * interval:g} ms apart, from 16 pilots"
    scenario = Scenario(pilots=16, speed=speed / 3.6, lag=interval)
    return _usual(f"speed-{speed}", summary, seed, scenario, history=8)


def _drifting(degrees: int, seed: int) -> Case:
    summary = f"each AP's phase is off by {degrees}° (standard deviation)"
    return _usual(f"phase-{degrees}", summary, seed, Scenario(phase_error=degrees))


_STREETS = Scenario(shadowing=4, wrap_around=True, angular_spread=15)
_PAPER = Case("paper", "K = 16, L = 16, N = 4", Scenario(), 7100, 10, 100, (512, 1024, 2048, 4096))
_CAPPED = dataclasses.replace(_PAPER, summary=f"{_PAPER.summary}; max_rate = 7.4", max_rate=7.4)
_SIZES = (
    _sized("one-station", 7200, (4, 1, 32), 2, 2.0),
    _sized("many-aps", 7201, (4, 64, 1), 1, 2.0),
    _sized("small", 7202, (8, 6, 2), 3, 2.0),
    _sized("overloaded", 7203, (24, 4, 4), 2, 2.0),
    _sized("large", 7204, (32, 32, 2), 1, 2.0),
    _sized("many-users", 7205, (64, 12, 8), 1.5, 2.0),
    _sized("low-snr", 7206, (12, 12, 4), 1, 0.002),
    _sized("high-snr", 7207, (12, 12, 4), 4, 200.0),
)
_DEPLOYMENT = (
    _usual("correlated", "exact channels", 7300, _STREETS),
    _usual("estimates", "estimated from 16 pilots", 7301, dataclasses.replace(_STREETS, pilots=16)),
    _usual(
        "contaminated", "estimated from 8 pilots", 7302, dataclasses.replace(_STREETS, pilots=8)
    ),
    _usual("caps", "each link is capped at 144", 7303, _STREETS, ap_budget=144),
    _usual("clusters", "only a user's 5 strongest APs may serve it", 7304, _STREETS, cluster=5),
)
_UNCERTAIN = (
    _drifting(10, 7400),
    _drifting(20, 7401),
    _moving(3, 5e-3, 7402),
    _moving(10, 5e-3, 7403),
    _moving(30, 2.5e-3, 7404),
)
_TWO_ANTENNAS = Scenario(users=8, user_antennas=2)
_BAND = (
    Case("one-antenna", "16 users", Scenario(), 7500, 30, 5, (128, 384), subcarriers=96),
    Case("two-antennas", "8 users, 2 streams each", _TWO_ANTENNAS, 7501, 10, 5, (384,), None, 96),
)

TRACKS = {
    track.name: track
    for track in (
        Track("paper", 1, "The paper's scenario, with exact channels", (_PAPER,)),
        Track("sizes", 1, "Other sizes and SNRs, with exact channels", _SIZES),
        Track("deployment", 1, "Correlated fading, estimates and limits on links", _DEPLOYMENT),
        Track("uncertain", 1, "Phase errors and moving users", _UNCERTAIN),
        Track("band", 1, "Bands of 96 subcarriers, with budgets in real bytes", _BAND),
        Track(
            "capped",
            1,
            "The paper's channels, where a user can use at most 7.4 bit/s/Hz",
            (_CAPPED,),
        ),
    )
}


def track_named(name: str) -> Track:
    """Or a ValueError that lists them."""
    return TRACKS[check_choice("track", name, tuple(TRACKS))]
