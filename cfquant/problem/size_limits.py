"""The sizes that the commands accept, which lie well above real use."""

MOST_USERS = 4096
MOST_APS = 100_000
MOST_ANTENNAS = 16_384
MOST_COEFFICIENTS = 2**26  # K·L·N
MOST_SAMPLES = 10**9
NO_MPS = "Apple's MPS has no double precision and no complex solves, so use the CPU"

_COEFFICIENTS_AT_ONCE = 2**20


def check_network(users: int, aps: int, antennas: int) -> None:
    """Refuse a network that is past a limit."""
    for name, size, most in (
        ("users", users, MOST_USERS),
        ("APs", aps, MOST_APS),
        ("antennas an AP", antennas, MOST_ANTENNAS),
        ("coefficients (K·L·N)", users * aps * antennas, MOST_COEFFICIENTS),
    ):
        if size > most:
            advice = "; for a pool of users, see `cfquant draw --group`" * (name == "users")
            raise ValueError(f"a sample has {size:,} {name}, but the limit is {most:,}{advice}")


def check_band(subcarriers: int, users: int, aps: int, antennas: int) -> None:
    """Refuse a band that is past the limit, since it is held in memory whole."""
    if (size := subcarriers * users * aps * antennas) > MOST_COEFFICIENTS:
        raise ValueError(
            f"a band has {size:,} coefficients (F·K·L·N), but the limit is {MOST_COEFFICIENTS:,}"
        )


def check_samples(samples: int) -> None:
    """Refuse a number of samples that is past the limit."""
    if samples > MOST_SAMPLES:
        raise ValueError(f"there are {samples:,} samples, but the limit is {MOST_SAMPLES:,}")


def samples_at_once(users: int, aps: int, antennas: int, subcarriers: int = 1) -> int:
    """How many samples make a chunk of a few megabytes."""
    return max(1, _COEFFICIENTS_AT_ONCE // (subcarriers * users * max(users, aps * antennas)))
