"""What both ends of a link agree on, and how packets are handed to the caller."""

import math
from typing import Any

import numpy as np

from cfquant.fronthaul.codec import model
from cfquant.problem.arguments import check_count


def check_link(
    packet: object, antennas: int, users: int, power: float, version: int
) -> tuple[int, int]:
    """A decoder's arguments. Returns the sizes as plain integers."""
    if not isinstance(packet, bytes | bytearray | memoryview):
        raise TypeError(f"packet must be bytes, got {type(packet).__name__}")
    if version != model.VERSION:
        raise ValueError(f"this cfquant reads packets of version {model.VERSION}, not {version!r}")
    antennas, users = check_count("antennas", antennas), check_count("users", users)
    check_block(antennas, users)
    if not 0 < float(power) < math.inf:
        raise ValueError(f"power must be finite and above 0 (linear, not dB), got {power}")
    return antennas, users


def check_block(antennas: int, users: int) -> None:
    """Refuse a block that is larger than the formats allow."""
    if antennas * users > model.MOST_BLOCK:
        raise ValueError(
            f"antennas × users is {antennas * users:,}, but the limit is {model.MOST_BLOCK:,}"
        )


def longest_packet(coefficients: int) -> int:
    """More bytes than the finest step can use, with the header and a writer that overruns."""
    return 16 + 6 * coefficients


def nested(packets: list[bytes], shape: tuple[int, ...]) -> list[Any]:
    """Lists within lists, of this shape."""
    return np.fromiter(packets, object, len(packets)).reshape(shape).tolist()
