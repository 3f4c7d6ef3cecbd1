"""The figures that describe a simulated network."""

import dataclasses
import math

from cfquant.problem.arguments import check_count

_MOST_DECIBELS = 200.0
_MOST_PATHS = 1024


@dataclasses.dataclass(frozen=True, kw_only=True)
class Deployment:
    """All of a `Scenario` but its draws. That class says what each field means."""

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
    spacing: float = 30e3
    paths: int = 16
    delay_spread: float = 100e-9
    estimate_every: int = 1
    speed: float = 0.0
    lag: float = 0.0
    user_antennas: int = 1
    phase_error: float = 0.0

    def __post_init__(self) -> None:
        counts = "users", "aps", "antennas", "paths", "estimate_every", "user_antennas"
        for name in (*counts, *["pilots"] * (self.pilots is not None)):
            check_count(name, getattr(self, name))
        for name in ("side", "height", "carrier", "bandwidth", "power", "pilot_power", "spacing"):
            if not 0 < getattr(self, name) < math.inf:
                raise ValueError(f"{name} must be finite and above 0, got {getattr(self, name)}")
        for name, least, most in (
            ("noise_figure", -_MOST_DECIBELS, _MOST_DECIBELS),
            ("rician_factor", -_MOST_DECIBELS, _MOST_DECIBELS),
            ("shadowing", 0, 50),
            ("angular_spread", 0, 360),
            ("paths", 1, _MOST_PATHS),
            ("delay_spread", 0, 1e-3),
            ("speed", 0, 1e4),
            ("lag", 0, 10),
            ("phase_error", 0, 360),
        ):
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise ValueError(f"{name} must be from {least:g} to {most:g}, got {value}")

    @property
    def noise(self) -> float:
        """The noise power at a user, in watts."""
        return self.bandwidth * 10 ** ((-174 + self.noise_figure - 30) / 10)

    @property
    def pilot_noise(self) -> float:
        """The variance of the noise on a measured channel, or 0 without pilots."""
        return 0.0 if self.pilots is None else self.noise / (self.pilots * self.pilot_power)

    @property
    def shape(self) -> tuple[int, int, int]:
        """A channel's K, L and N, with a row for each antenna of each user."""
        return self.users * self.user_antennas, self.aps, self.antennas

    @property
    def has_estimates(self) -> bool:
        """Whether pilots, ageing or `estimate_every` keep the true channel from being known."""
        return self.pilots is not None or self.speed * self.lag > 0 or self.estimate_every > 1
