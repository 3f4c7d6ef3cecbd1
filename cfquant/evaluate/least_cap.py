"""The least cap on each link at which enough users reach a target SE."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfquant.evaluate.capabilities import objection, unheeded
from cfquant.evaluate.methods import Method
from cfquant.evaluate.problems import Chunk
from cfquant.evaluate.registry import YARDSTICK
from cfquant.evaluate.solving import Outcome, solve
from cfquant.evaluate.statistics import unserved_share
from cfquant.fronthaul.dimensioning import Answer, Level, Trial, level_of
from cfquant.fronthaul.oran.weights import MOST_WIDTH, vector_bytes

CENTRAL = "central precoding"

_RUNGS = 4  # caps that are tried in each octave
_FIRST_GUESS = 16  # bytes a block on each link


class Study(NamedTuple):
    """Samples, and the share of their users that is asked about."""

    chunks: Sequence[Chunk]
    share: float  # from 0 to 1
    data_share: float = 1.0  # the factor on every SE
    min_rate: float | None = None  # that a method designs for, if it can
    advance: Callable[[int], object] = lambda _: None  # hears how many samples have been solved

    def trial(self, method: Method, cap: int | None = None) -> Trial:
        """Design for at most `cap` bytes on each link and sample, or at the method's own size.

        A bit map is capped in its indices, and is charged the longest packets that come of it.
        """
        rates, setups, layers, used = [], [], [], 0.0
        least = {} if self.min_rate is None else {"min_rate": self.min_rate}
        for chunk in self.chunks:
            outcome = _solved(method, chunk.with_keywords(**least), cap)
            assert outcome.link_bytes is not None
            used = max(used, float(outcome.link_bytes.max()))
            rates.append(outcome.se.double().cpu().numpy() * self.data_share)
            setups.append(chunk.numbers if chunk.setups is None else chunk.setups)
            layers.append(_layers_sent(outcome.radiated))
            self.advance(len(chunk.numbers))
        level = level_of(np.concatenate(rates), np.concatenate(setups), self.share)
        sent, unserved = torch.cat(layers), float(unserved_share(np.concatenate(rates)).mean())
        size = used if method.has_bit_map else cap or used
        return Trial(size / chunk.blocks, level, float(sent.mean()), float(sent.max()), unserved)

    def finest(self, method: Method) -> Trial:
        """With ample bytes. A least rate out of reach gives users up, so none is tried too."""
        studies = [self] + [self._replace(min_rate=None)] * (not unheeded(method, ["min_rate"]))
        trials = [study.trial(method, _ladder(self.chunks[0])[-1]) for study in studies]
        return max(trials, key=lambda trial: trial.level.value)

    def answers(
        self, method: Method, target: float, layers: int, asked: list[int] | None
    ) -> Iterator[tuple[str, Answer]]:
        """For each limit on a link's layers. By default: all `layers`, and the fewest that do."""
        limits, guess = sorted(set(asked or [layers])), None
        while limits:
            limit = limits.pop()
            answer = (self if limit == layers else self.with_layers(limit)).answer(
                method, target, guess
            )
            yield f"up to {limit} layer{'s' * (limit > 1)}", answer
            if answer.needed is None:  # fewer layers would do no better
                return
            guess = answer.needed.block_bytes
            if limit == layers and not asked:
                fewest = self.fewest_layers(
                    method, target, math.ceil(answer.needed.most_layers) - 1
                )
                limits = [fewest] if fewest else []

    def yardsticks(self, method: Method, target: float) -> dict[str, Answer]:
        """Today's practice, where it can solve the problem, and precoding in the central unit.

        That needs no weights on the links, so it has the method's finest, and sends each antenna's
        signal as if it were a layer.
        """
        first, trials = self.chunks[0], {}
        practice = Method.named(YARDSTICK, trusting="error_cov" in first.keywords)
        if not objection(practice, first.keywords, True, is_band=bool(first.subcarriers)):
            trials[YARDSTICK] = self.trial(practice)
        antennas = first.channel.shape[-1]
        finest = self.finest(method)
        trials[CENTRAL] = Trial(0, finest.level, antennas, antennas, finest.unserved)
        return {
            name: Answer([trial], *[trial if trial.level.value >= target else None] * 3)
            for name, trial in trials.items()
        }

    def with_layers(self, most: int) -> "Study":
        """The study with a mask that keeps each link to this many layers."""
        masked = [chunk.with_keywords(mask=_strongest_users(chunk, most)) for chunk in self.chunks]
        return self._replace(chunks=masked)

    def fewest_layers(self, method: Method, target: float, most: int) -> int | None:
        """The least limit, up to `most`, at which ample bytes meet the target."""
        first = self.chunks[0]
        streams = first.keywords.get("streams", 1)
        limits, ample = range(streams, most + 1, streams), _ladder(first)[-1]

        def meets(at: int) -> bool:
            return self.with_layers(limits[at]).trial(method, ample).level.value >= target

        at = _first(meets, len(limits), len(limits) // 2, 1)
        return limits[at] if at < len(limits) else None

    def answer(self, method: Method, target: float, guess: float | None = None) -> Answer:
        """Search a ladder of caps, from a guess in bytes a block. SE is taken to rise with them."""
        first = self.chunks[0]
        caps, tried = _ladder(first), {}

        @functools.cache
        def level(at: int) -> Level:
            is_top = at == len(caps) - 1
            tried[at] = self.finest(method) if is_top else self.trial(method, caps[at])
            return tried[at].level

        def least(end: str, start: int, step: int) -> int:
            return _first(lambda at: getattr(level(at), end) >= target, len(caps), start, step)

        start = int(np.searchsorted(caps[:-1], (guess or _FIRST_GUESS) * first.blocks))
        needed = low = high = least("value", start, _RUNGS)
        if needed < len(caps):
            low, high = min(least("high", needed, 1), needed), max(least("low", needed, 1), needed)
        return Answer([tried[at] for at in sorted(tried)], *map(tried.get, (needed, low, high)))


def _solved(method: Method, chunk: Chunk, cap: int | None) -> Outcome:
    aps = chunk.channel.shape[-2]
    if cap is None:
        return solve(method, chunk, 0, in_bytes=True)
    if not method.has_bit_map:
        return solve(method, chunk.with_keywords(ap_bytes=cap), aps * cap / chunk.blocks, True)
    bundles = math.ceil((chunk.subcarriers or 1) / chunk.keywords.get("bundle", 1))
    each = 4 * cap / bundles  # a unit of Btot is two bits
    return solve(method, chunk.with_keywords(ap_budget=each), aps * each, False, packed=True)


def _first(holds: Callable[[int], bool], count: int, at: int, step: int) -> int:
    """The first place that holds, or `count`: in growing steps from `at`, and then by halves."""
    fails, meets = -1, count
    while meets - fails > 1:
        fails, meets = (fails, at) if holds(at) else (at, meets)
        if fails < 0:
            at = max(meets - step, 0)
        else:
            at = min(fails + step, count - 1) if meets == count else (fails + meets) // 2
        step *= 2
    return meets


def _ladder(chunk: Chunk) -> list[int]:
    """Whole bytes for a link and a sample, up to 16-bit weights for every layer and block."""
    layers, antennas = chunk.users * chunk.keywords.get("streams", 1), chunk.channel.shape[-1]
    top = layers * math.ceil(chunk.blocks) * int(vector_bytes(torch.tensor(MOST_WIDTH), antennas))
    rungs = range(math.ceil(_RUNGS * math.log2(top)))
    return sorted({round(2 ** (rung / _RUNGS)) for rung in rungs} | {top})


def _layers_sent(radiated: Tensor) -> Tensor:
    """(S, L). A layer that is sent in a part of the band counts by its share of the bundles."""
    counts = (radiated != 0).any(-2).sum(-1).double().cpu()
    return counts.mean(1) if counts.ndim == 3 else counts


def _strongest_users(chunk: Chunk, layers: int) -> Tensor:
    """A mask (S, L, users) in which an AP takes those who rank it highest, strongest first."""
    power = chunk.estimate.abs().double().square().sum(-1)
    power = power.sum(1) if chunk.subcarriers else power
    gains = power.unflatten(1, (chunk.users, -1)).sum(2).mT
    if "mask" in chunk.keywords:
        gains = gains * chunk.keywords["mask"]
    ranks = gains.argsort(dim=-2, descending=True, stable=True).argsort(-2)
    strength = gains / (2 * gains.amax(-1, keepdim=True))
    keys = (ranks - strength).where(gains > 0, math.inf)
    taken = keys.argsort(dim=-1, stable=True).argsort(-1) < layers // chunk.keywords.get(
        "streams", 1
    )
    return taken & (gains > 0)
