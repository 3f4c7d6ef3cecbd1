"""The paper's experiment: the joint design and its rivals, with both quantizers."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from cfquant.channels.scenario import Scenario
from cfquant.evaluate.method_results import Series, columns
from cfquant.evaluate.methods import Method
from cfquant.evaluate.problems import Chunk, chunk_size
from cfquant.evaluate.registry import METHODS, RIVALS
from cfquant.evaluate.runner import measure
from cfquant.evaluate.statistics import Estimate, Tally
from cfquant.problem.constants import QUANTIZERS

_KINDS = ("bcd", *RIVALS)


class Point(NamedTuple):
    """A place on either figure's axis."""

    aps: int
    budget: float


class Measured(NamedTuple):
    """What the experiment gave."""

    tallies: dict[Point, Tally]
    series: dict[str, Series]

    def key(self, kind: str, quantizer: str) -> Series:
        """A method's place in the tallies."""
        return self.series[f"{kind}+{quantizer}"]

    def curves(
        self, points: Sequence[Point], axis: str, quantizer: str
    ) -> dict[str, dict[float, Estimate]]:
        """Each method's mean sum SE along the axis "aps" or "budget"."""
        return {
            METHODS[kind].label: {
                getattr(point, axis): self.tallies[point].mean(self.key(kind, quantizer))
                for point in points
            }
            for kind in _KINDS
        }

    def unserved(self, points: Sequence[Point], quantizer: str) -> dict[str, list[str]]:
        """Each method's share of unserved users at these points, in percent."""
        return {
            METHODS[kind].label: [
                f"{self.tallies[point].unserved(self.key(kind, quantizer)):.1%}" for point in points
            ]
            for kind in _KINDS
        }


@dataclasses.dataclass(frozen=True)
class Experiment:
    """What all points share."""

    scenario: Scenario
    setups: int
    realizations: int
    seed: int
    iterations: int
    passes: int | None  # of the shaped model
    device: torch.device
    dtype: torch.dtype

    def measure(self, points: Sequence[Point], advance: Callable[[int], object]) -> Measured:
        """Run everything. `advance` hears of the channels done for one point, times their APs."""
        methods = {
            f"{kind}+{quantizer}": self._method(kind, quantizer)
            for kind, quantizer in itertools.product(_KINDS, QUANTIZERS)
        }
        measured = Measured({}, {})
        for aps in sorted({point.aps for point in points}):
            own = [point for point in points if point.aps == aps]
            budgets = [point.budget for point in own]
            result = measure(
                methods,
                self._chunks(aps),
                budgets,
                setups=self.setups,
                advance=functools.partial(_times, advance, aps),
            )
            measured.tallies.update(zip(own, result.tallies, strict=True))
            measured.series.update(result.whole)
        return measured

    def rows(self, measured: Measured, points: Sequence[Point]) -> Iterator[dict[str, object]]:
        """The CSV's lines. The joint design's lead is paired, setup by setup."""
        for point, quantizer, kind in itertools.product(points, QUANTIZERS, _KINDS):
            tally, key = measured.tallies[point], measured.key(kind, quantizer)
            method = self._method(kind, quantizer)
            yield {
                "method": METHODS[kind].label,
                "quantizer": quantizer,
                "users": self.scenario.users,
                "aps": point.aps,
                "antennas": self.scenario.antennas,
                "budget": point.budget,
                **columns("sum_se", tally.mean(key)),
                **columns("joint_lead", tally.lead(measured.key(_KINDS[0], quantizer), key)),
                "unserved": tally.unserved(key),
                "setups": self.setups,
                "realizations": self.realizations,
                "iterations": method.iterations or self.iterations,
                "seed": self.seed,
                "passes": method.passes or 0,
            }

    def _method(self, kind: str, quantizer: str) -> Method:
        """The shaped model keeps its own number of rounds."""
        if kind == "shaped":
            return Method.named(kind, quantizer, passes=self.passes)
        return Method.named(kind, quantizer, None, METHODS[kind].iterations and self.iterations)

    def _chunks(self, aps: int) -> Iterator[Chunk]:
        scenario = dataclasses.replace(self.scenario, aps=aps)
        levels = {"power": scenario.power, "noise": scenario.noise}
        for setup in range(self.setups):
            drawn = scenario.draw(
                1, self.realizations, seed=self.seed, first_setup=setup, dtype=self.dtype
            )[0].to(self.device)
            numbers = setup * self.realizations + np.arange(self.realizations)
            whole = Chunk(drawn, drawn, levels, numbers, np.full(self.realizations, setup))
            yield from whole.split(chunk_size(drawn.shape[1:]))


def _times(advance: Callable[[int], object], aps: int, channels: int) -> None:
    advance(aps * channels)
