"""The paper's experiment: the joint design and its rivals, with both quantizers."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfquant.channels.scenario import Scenario
from cfquant.evaluate.comparison import Comparison
from cfquant.evaluate.method_results import Series, columns
from cfquant.evaluate.methods import Method
from cfquant.evaluate.problems import Chunk, chunk_size
from cfquant.evaluate.registry import METHODS, RIVALS
from cfquant.evaluate.runner import measure
from cfquant.evaluate.statistics import Estimate, Tally
from cfquant.evaluate.workers import workers
from cfquant.problem.constants import QUANTIZERS
from cfquant.record import Design
from cfquant.solver.baselines import best_flat_maps
from cfquant.solver.bcd import BCD

_KINDS = ("bcd", *RIVALS)
_WORTH_WORKERS = 50_000  # channels times their APs, over all points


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
        """Run everything. `advance` hears of the `work` of each point that is done."""
        measured = Measured({}, {})
        for point, result in self._results(points):
            measured.tallies[point] = result.tallies[0]
            measured.series.update(result.whole)
            advance(self.work([point]))
        return measured

    def work(self, points: Sequence[Point]) -> int:
        """The channels at these points times their APs, with which a design's time grows."""
        return sum(point.aps for point in points) * self.setups * self.realizations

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

    def _results(self, points: Sequence[Point]) -> Iterator[tuple[Point, Comparison]]:
        is_long = self.work(points) >= _WORTH_WORKERS
        if not (is_long and self.device.type == "cpu" and torch.get_num_threads() > 1):
            yield from ((point, self._at(point)) for point in points)
            return
        with workers() as pool:
            # The two models' kernels are compiled side by side, and then all read them from disk.
            tiny = dataclasses.replace(self, setups=1, realizations=1)
            for warming in [pool.submit(tiny._at, points[0], [x]) for x in ("bcd", "shaped")]:
                warming.result()
            longest_first = sorted(points, key=lambda point: (-point.aps, point.budget))
            jobs = {pool.submit(self._at, point): point for point in longest_first}
            yield from ((jobs[job], job.result()) for job in as_completed(jobs))

    def _at(self, point: Point, kinds: Sequence[str] = _KINDS) -> Comparison:
        methods, strongest = {}, _StrongestAps(self.iterations)
        for kind, quantizer in itertools.product(kinds, QUANTIZERS):
            method = self._method(kind, quantizer)
            call = strongest if kind == "strongest-aps" else method.call
            methods[f"{kind}+{quantizer}"] = dataclasses.replace(method, call=call)
        return measure(methods, self._chunks(point.aps), [point.budget], setups=self.setups)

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


class _StrongestAps:
    """`strongest_aps` for both quantizers from one search, since its designs depend on neither."""

    def __init__(self, iterations: int) -> None:
        self.iterations = iterations
        self._searched: tuple[Tensor | None, float] = None, 0.0
        self._maps: dict[str, Tensor] = {}

    def __call__(self, channel: Tensor, budget: float, *, quantizer: str, **levels: Any) -> Design:
        layer = BCD(self.iterations, quantizer=quantizer)
        if channel is not self._searched[0] or budget != self._searched[1]:
            maps = best_flat_maps(layer, QUANTIZERS, channel, budget, None, levels)
            self._searched, self._maps = (channel, budget), dict(zip(QUANTIZERS, maps, strict=True))
        return layer(channel, None, bits=self._maps[quantizer], **levels)
