"""Samples with the keywords of `BCD.forward` that go with them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from cfquant.core.limits import samples_at_once
from cfquant.core.options import KEYWORDS

_MOST_AT_ONCE = 512


class Chunk(NamedTuple):
    """Samples to solve."""

    channel: Tensor  # (S, K, L, N): the true one
    estimate: Tensor  # what the methods see, which may be the same
    keywords: dict[str, Any]  # each either the same for all samples, or with the axis S in front
    numbers: np.ndarray  # (S,): the samples' places in their source
    setups: np.ndarray | None = None  # (S,): the setup of each, unless all are independent

    @property
    def noise(self) -> dict[str, Any]:
        """The keywords that `spectral_efficiency` takes."""
        return {
            name: self.keywords[name] for name in self.keywords.keys() & {"noise", "user_noise"}
        }

    def part(self, rows: slice) -> "Chunk":
        """Some of the samples."""
        keywords = {
            name: value[rows] if varies(name, value) else value
            for name, value in self.keywords.items()
        }
        setups = None if self.setups is None else self.setups[rows]
        return Chunk(self.channel[rows], self.estimate[rows], keywords, self.numbers[rows], setups)

    def split(self, size: int) -> Iterator["Chunk"]:
        """Parts of at most this size."""
        return (self.part(slice(at, at + size)) for at in range(0, len(self.channel), size))


def chunk_size(users: int, aps: int, antennas: int) -> int:
    """How many samples a method is given at once."""
    return min(samples_at_once(users, aps, antennas), _MOST_AT_ONCE)


def varies(name: str, value: object) -> bool:
    """Whether a keyword's value has sample axes."""
    return isinstance(value, Tensor) and value.ndim > len(KEYWORDS[name].axes)
