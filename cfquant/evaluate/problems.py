"""Samples with the keywords of `BCD.forward` that go with them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfquant.channels.oscillators import drifted
from cfquant.fronthaul.oran.weights import PER_PRB
from cfquant.metrics.efficiency import spectral_efficiency
from cfquant.problem.arguments import check_count
from cfquant.problem.bundles import in_bundles, middles
from cfquant.problem.options import KEYWORDS
from cfquant.problem.rows import ROW_KEYWORDS, Rows
from cfquant.problem.size_limits import samples_at_once
from cfquant.problem.utility import UTILITIES, Utility

COUNTS = ROW_KEYWORDS  # the keywords that are whole numbers
# The axes that each other keyword has behind the samples.
AXES = {name: field.axes for name, field in (KEYWORDS | UTILITIES).items()}
AXES |= {"ap_bytes": ("aps",), "full_scale": (), "history": ("steps", "users", "aps", "antennas")}

_MOST_AT_ONCE = 512


class Chunk(NamedTuple):
    """Samples to solve. A sample may be a band, whose `error_cov` is (S, F or 1, K, L, N, N)."""

    channel: Tensor  # (S, K, L, N) or (S, F, K, L, N): the true one
    estimate: Tensor  # what the methods see, which may be the same
    keywords: dict[str, Any]  # each either the same for all samples, or with the axis S in front
    numbers: np.ndarray  # (S,): the samples' places in their source
    setups: np.ndarray | None = None  # (S,): the setup of each, unless all are independent
    per_prb: int = PER_PRB  # the entries of a band that make a resource block

    @property
    def subcarriers(self) -> int | None:
        """F, if the samples are bands."""
        return self.channel.shape[1] if self.channel.ndim == 5 else None

    @property
    def blocks(self) -> float:
        """What a budget in bytes is multiplied by: a band's resource blocks, or 1."""
        return (self.subcarriers or self.per_prb) / self.per_prb

    @property
    def users(self) -> int:
        """How many share the channel's rows."""
        return self.channel.shape[-3] // self.keywords.get("user_antennas", 1)

    @property
    def noise(self) -> dict[str, Any]:
        """Whichever of `noise` and `user_noise` it has."""
        return _among(self.keywords, "noise", "user_noise")

    @property
    def utility(self) -> Utility:
        """Its limits on the rates, and its price of the bits."""
        return Utility.among(self.keywords)

    def se(self, sent: Any, measure: Callable[..., Tensor] = spectral_efficiency) -> Tensor:
        """Each user's (S, users) on the true channel, up to any `max_rate`.

        A band's is the mean over its subcarriers.
        """
        se = measure(self.channel, sent, **self.noise, **_among(self.keywords, *COUNTS))
        return self.utility.counted(se if self.subcarriers is None else se.mean(1))

    def with_keywords(self, **keywords: Any) -> "Chunk":
        """The chunk with these keywords added or changed."""
        return self._replace(keywords=self.keywords | keywords)

    def last_measured(self) -> "Chunk":
        """The chunk with the end of its history in place of the prediction."""
        return self._replace(estimate=self.keywords["history"][:, -1])

    def without_history(self) -> "Chunk":
        """The chunk with only the prediction. That keeps its `error_cov`."""
        return self._replace(keywords=_among(self.keywords, *self.keywords.keys() - {"history"}))

    def with_drawn_phases(self, seed: int = 0, split: str = "test") -> "Chunk":
        """The chunk with the errors of its `phase_error`, if any, in the true channel alone."""
        if (degrees := self.keywords.get("phase_error")) is None:
            return self
        return self._replace(channel=drifted(self.channel, degrees, self.numbers, seed, split))

    def silent(self, se: Tensor) -> np.ndarray:
        """The numbers of the samples that have a channel, and yet no `se` (S, users)."""
        has_channel = (self.channel != 0).flatten(1).any(1)
        return self.numbers[(has_channel & (se.sum(-1) == 0)).numpy(force=True)]

    def middles(self) -> "Chunk":
        """Each bundle's middle subcarrier as a narrowband problem, with the sample axes (S, B)."""
        rows = Rows.named(self.estimate, self.keywords)
        places = middles(self.estimate, rows.bundle, rows.antennas)
        keywords = for_each_bundle(self.keywords)
        if (errors := self.keywords.get("error_cov")) is not None:
            keywords["error_cov"] = in_bundles(errors.expand(*self.estimate.shape, -1), places)
        if (history := self.keywords.get("history")) is not None:
            keywords["history"] = in_bundles(history.movedim(1, 3), places).movedim(3, 2)
        if "ap_bytes" in keywords:
            keywords["ap_bytes"] = keywords["ap_bytes"] // places.shape[1]
        channel, estimate = (in_bundles(band, places) for band in (self.channel, self.estimate))
        return Chunk(channel, estimate, keywords, self.numbers)

    def part(self, rows: slice) -> "Chunk":
        """Some of the samples."""
        keywords = {
            name: value[rows] if varies(name, value) else value
            for name, value in self.keywords.items()
        }
        setups = None if self.setups is None else self.setups[rows]
        channels = self.channel[rows], self.estimate[rows]
        return Chunk(*channels, keywords, self.numbers[rows], setups, self.per_prb)

    def split(self, size: int) -> Iterator["Chunk"]:
        """Parts of at most this size."""
        return (self.part(slice(at, at + size)) for at in range(0, len(self.channel), size))


def checked_counts(
    shape: Sequence[int], bundle: int | None, user_antennas: int | None, streams: int | None
) -> dict[str, int]:
    """Those of these keywords that make a difference, for a channel's shape (..., R, L, N)."""
    rows = Rows.of(
        torch.empty(tuple(shape), device="meta"),
        None,
        *(1 if x is None else x for x in (user_antennas, streams)),
    )
    counts = {
        name: x
        for name, x in (("user_antennas", rows.antennas), ("streams", rows.streams))
        if x > 1
    }
    return counts if bundle is None else {"bundle": check_count("bundle", bundle)} | counts


def chunk_size(shape: Sequence[int]) -> int:
    """How many samples of this shape, (K, L, N) or (F, K, L, N), a method is given at once."""
    return min(samples_at_once(*shape[-3:], *shape[:-3]), _MOST_AT_ONCE)


def varies(name: str, value: object) -> bool:
    """Whether a keyword's value has sample axes."""
    return isinstance(value, Tensor) and value.ndim > len(AXES[name])


def for_each_bundle(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """A band's keywords for the sample axes (S, B), without those that speak of subcarriers."""
    return {
        name: value.unsqueeze(1) if varies(name, value) else value
        for name, value in keywords.items()
        if name not in ("bundle", "error_cov", "history")
    }


def _among(keywords: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: keywords[name] for name in names if name in keywords}
