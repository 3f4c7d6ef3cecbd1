"""The paper's experiment: three methods and two quantizers on the same channels."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfquant.baselines import uniform_iterative, uniform_rzf
from cfquant.channels.scenario import Scenario
from cfquant.core.constants import QUANTIZERS
from cfquant.core.limits import samples_at_once
from cfquant.layer import BCD
from cfquant.metrics import spectral_efficiency
from cfquant.quantization import transmit
from cfquant.record import Design
from cfquant.studies import intervals
from cfquant.studies.intervals import Estimate

METHODS = ("joint BCD", "uniform iterative", "uniform RZF")


class Point(NamedTuple):
    """A place on either figure's axis."""

    aps: int
    budget: float


# For each point, each setup's mean sum SE, as (methods, quantizers, setups).
Measured = dict[Point, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Experiment:
    """What all points share."""

    scenario: Scenario
    setups: int
    realizations: int
    seed: int
    iterations: int
    device: torch.device
    dtype: torch.dtype

    def measure(self, points: Sequence[Point], advance: Callable[[int], object]) -> Measured:
        """Run everything. `advance` hears how many channels have been done for one point."""
        measured = {
            point: np.zeros((len(METHODS), len(QUANTIZERS), self.setups)) for point in points
        }
        for aps, setup in itertools.product({point.aps for point in points}, range(self.setups)):
            for channel in self._channels(aps, setup):
                for point in (point for point in points if point.aps == aps):
                    total = self._total_se(channel, point.budget)
                    measured[point][..., setup] += total / self.realizations
                    advance(len(channel))
        return measured

    def rows(self, measured: Measured, points: Sequence[Point]) -> Iterator[dict[str, object]]:
        """The CSV's lines. The joint design's lead is paired, setup by setup."""
        for point, (column, quantizer), (row, method) in itertools.product(
            points, enumerate(QUANTIZERS), enumerate(METHODS)
        ):
            setups = measured[point][:, column]
            se, lead = intervals.mean(setups[row]), intervals.mean(setups[0] - setups[row])
            yield {
                "method": method,
                "quantizer": quantizer,
                "users": self.scenario.users,
                "aps": point.aps,
                "antennas": self.scenario.antennas,
                "budget": point.budget,
                "sum_se": se.value,
                "sum_se_margin": se.margin,
                "joint_lead": lead.value,
                "joint_lead_margin": lead.margin,
                "setups": self.setups,
                "realizations": self.realizations,
                "iterations": self.iterations,
                "seed": self.seed,
            }

    def _channels(self, aps: int, setup: int) -> Iterator[Tensor]:
        scenario = dataclasses.replace(self.scenario, aps=aps)
        drawn = scenario.draw(
            1, self.realizations, seed=self.seed, first_setup=setup, dtype=self.dtype
        )
        for chunk in drawn[0].split(samples_at_once(*drawn.shape[-3:])):
            yield chunk.to(self.device)

    def _total_se(self, channel: Tensor, budget: float) -> np.ndarray:
        power, noise = self.scenario.power, self.scenario.noise
        methods: list[Callable[..., Design]] = [
            BCD(self.iterations),
            functools.partial(uniform_iterative, iterations=self.iterations),
            uniform_rzf,
        ]
        designs = [method(channel, budget, power=power, noise=noise) for method in methods]
        totals = [
            float(spectral_efficiency(channel, transmit(design, quantizer), noise=noise).sum())
            for design, quantizer in itertools.product(designs, QUANTIZERS)
        ]
        return np.reshape(totals, (len(METHODS), len(QUANTIZERS)))


def curves(
    measured: Measured, points: Sequence[Point], axis: str, quantizer: str
) -> dict[str, dict[float, Estimate]]:
    """Each method's mean sum SE along the axis "aps" or "budget"."""
    column = QUANTIZERS.index(quantizer)
    return {
        method: {
            getattr(point, axis): intervals.mean(measured[point][row, column]) for point in points
        }
        for row, method in enumerate(METHODS)
    }
