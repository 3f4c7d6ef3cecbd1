"""Designs for APs with phase errors and for moving users, on unseen channels of the paper's size.

`python -m benchmarks.uncertainty PART` prints a table of docs/uncertainty.md. `designs` also draws
that page's picture, from the same figures.
"""

import argparse
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import cfquant
from benchmarks.bands import ratio
from benchmarks.timing import LEVELS
from cfquant.evaluate import drawing
from cfquant.evaluate.figure_styles import Page
from cfquant.evaluate.methods import Method
from cfquant.evaluate.statistics import mean
from cfquant.files.written_tables import markdown

TWELVE_BITS, STEPS, SUBCARRIERS = 12 * 1024, 8, 96
DEGREES, SPEEDS = (0, 5, 10, 20, 40), (0, 3, 10, 20, 30, 45)  # km/h, measured every 2.5 ms
MOTIONS = ((3, 5), (10, 5), (30, 2.5))  # km/h and ms
EXACT = "bcd:40+sum-rate+joint"
OURS, TRUSTING, UNKNOWN_GAIN, BLIND = "known gain", "trusting", "`known_gain=False`", "blind"
RZF, LAST = "RZF", "RZF, last measurement"

Sums = dict[str, np.ndarray]  # each method's sum SE in each sample


class Case(NamedTuple):
    """What is not known."""

    degrees: float = 0.0
    speed: float | None = None  # km/h
    interval: float = 2.5  # ms

    def __str__(self) -> str:
        motion = [f"{self.speed} km/h, {self.interval} ms"] * (self.speed is not None)
        return ", ".join(motion + [f"{self.degrees}°"] * (bool(self.degrees) or not motion))

    def problems(self, count: int, seed: int, bands: bool = False) -> Iterator[dict[str, Any]]:
        """The keywords of `compare`, a few samples at a time."""
        scenario, size = cfquant.Scenario(pilots=16), 10 if bands else 500
        for first in range(0, count, size):
            setups = min(size, count - first)
            which: dict[str, Any] = {"seed": seed, "first_setup": first}
            known: dict[str, Any] = {"phase_error": self.degrees} if self.degrees else {}
            if self.speed is None:
                draw = functools.partial(scenario.draw_band, subcarriers=SUBCARRIERS)
                channel = (draw if bands else scenario.draw)(setups, 1, **which)[:, 0]
                yield {"channel": channel, "phase_error": self.degrees}
                continue
            series = scenario.draw_series(
                setups,
                steps=STEPS + 1,
                interval=self.interval / 1000,
                speed=self.speed / 3.6,
                subcarriers=SUBCARRIERS if bands else None,
                **which,
            )
            history = series.measured[:, 0, :-1]
            forecast = cfquant.predict(
                history, 1, series.doppler, series.noise, bands=bands, coherent=True
            )
            known |= {"estimate": forecast.estimate, "error_cov": forecast.error_cov}
            yield {"channel": series.channel[:, 0, -1], "history": history, **known}


def without_known_gain(method: str, quantizer: str) -> Callable[..., Any]:
    """The method with all errors counted against a user's own stream too."""
    layer = Method.parse(method, quantizer).call

    def design(channel: Tensor, budget: float, **problem: Any) -> Any:
        return layer(channel, budget, **problem | {"known_gain": False})

    return design


def sums(methods: dict[str, Any], problem: dict[str, Any], **more: Any) -> Sums:
    """By `compare`, and so through real bits and on the true channel."""
    result = cfquant.compare(methods, **problem, **more, **LEVELS)
    return {name: se[0].sum(-1).double().numpy() for name, se in result.se.items()}


def joined(parts: list[Sums]) -> Sums:
    """Those of all samples."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def narrowband(case: Case, method: str, budget: int, options: argparse.Namespace) -> Sums:
    """One design as it is told more or less, beside RZF."""
    methods: dict[str, Any] = {OURS: method, TRUSTING: f"{method}+trusting", RZF: "uniform-rzf"}
    methods[UNKNOWN_GAIN] = without_known_gain(method, options.quantizer)
    settings, parts = {"budgets": [budget], "quantizer": options.quantizer}, []
    for problem in case.problems(options.samples, options.seed):
        if "history" not in problem:
            parts.append(sums(methods, problem, **settings))
            continue
        alone = {name: x for name, x in problem.items() if name not in ("estimate", "error_cov")}
        given = sums(methods | {LAST: "uniform-rzf+last"}, problem, **settings)
        parts.append(given | sums({BLIND: method}, alone, **settings))
    return joined(parts)


def _table(results: dict[str, Sums], others: list[str]) -> None:
    def over(found: Sums, name: str) -> str:
        pair = (found[name], found[OURS]) if name == BLIND else (found[OURS], found[name])
        return ratio(*pair).text(3)

    rows = [
        [case, mean(found[OURS]).text(1), *(over(found, x) if x in found else "" for x in others)]
        for case, found in results.items()
    ]
    header = ["", "sum SE", *(x if x == BLIND else f"over {x}" for x in others)]
    print(markdown(header, rows), end="\n\n", flush=True)


def designs(options: argparse.Namespace) -> None:
    """At 12 bits a coefficient."""
    phases = {degrees: Case(degrees) for degrees in DEGREES}
    speeds = {speed: Case(0, speed) for speed in SPEEDS}
    cases = [*phases.values(), *speeds.values()]
    results = {x: narrowband(x, EXACT, TWELVE_BITS, options) for x in dict.fromkeys(cases)}
    _table(
        {str(case): x for case, x in results.items()}, [TRUSTING, UNKNOWN_GAIN, RZF, LAST, BLIND]
    )

    picture = Page(10, 4)
    labels = "Speed (km/h), measured every 2.5 ms", "Deviation of each AP's phase (degrees)"
    names = {OURS: "sum rate, known gain", TRUSTING: "sum rate, trusting", RZF: RZF, LAST: LAST}
    for axes, line, label in zip(picture.subplots(1, 2), (speeds, phases), labels, strict=True):
        curves = {
            shown: {float(at): mean(results[case][name]) for at, case in line.items()}
            for name, shown in names.items()
            if name in results[line[0]]
        }
        drawing.draw_curves(axes, curves)
        axes.set(xlabel=label, ylabel=drawing.SE_LABEL, ylim=(0, 185))
        axes.legend(fontsize="small")
    picture.axes[0].set_title("Predicted from 8 noisy measurements", fontsize="medium")
    picture.axes[1].set_title("The channel known but for the phases", fontsize="medium")
    drawing.save(picture, options.out)


def receivers(options: argparse.Namespace) -> None:
    """Blind prediction from measurements with phases of their own, beside holding the last."""
    methods, rows = {"predicted": EXACT, "held": f"{EXACT}+last"}, []
    random, steps = np.random.default_rng(options.seed), np.arange(STEPS)[:, None]
    for case in (Case(0, speed) for speed in SPEEDS):
        found: dict[str, list[Sums]] = {"none": [], "frequency offset": [], "random phases": []}
        for problem in case.problems(options.samples, options.seed):
            history = problem["history"]
            turns = random.random(history.shape[:3])
            for parts, own in zip(
                found.values(), (0 * turns, turns[:, :1] * steps, turns), strict=True
            ):
                factors = torch.from_numpy(np.exp(2j * np.pi * own)).to(history)[..., None, None]
                given = {"channel": problem["channel"], "history": history * factors}
                parts.append(
                    sums(methods, given, budgets=[TWELVE_BITS], quantizer=options.quantizer)
                )
        each = [joined(parts) for parts in found.values()]
        cells = [each[-1]["held"], *(one["predicted"] for one in each)]
        rows.append([str(case), *(mean(one).text(1) for one in cells)])
    print(markdown(["", "last measurement", *found], rows))


def formats(options: argparse.Namespace) -> None:
    """O-RAN weights and the band codec, over practice on the same prediction."""
    kinds = {"9 bits": "oran:9@24", "3 bits": "oran:3@48", "codec, 128": "band-codec"}
    methods = {"practice": "practice"} | kinds
    methods |= {f"{name}, trusting": f"{text}+trusting" for name, text in kinds.items()}
    rows = []
    for case in (*map(Case, DEGREES[2:]), *(Case(0, *motion) for motion in MOTIONS)):
        problems = case.problems(options.bands, options.seed, bands=True)
        found = joined([sums(methods, problem, block_bytes=[128]) for problem in problems])
        cells = [str(case), mean(found["practice"]).text(1)]
        for name in kinds:
            cells += [
                ratio(found[name], found[x]).text(3) for x in ("practice", f"{name}, trusting")
            ]
        rows.append(cells)
    header = ["", "practice", *(text for name in kinds for text in (name, "over trusting"))]
    print(markdown(header, rows))


def main() -> None:
    """Run some of the parts."""
    parts = {part.__name__: part for part in (designs, receivers, formats)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--bands", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--quantizer", choices=("fixed", "matched"), default="matched")
    parser.add_argument("--out", type=Path, default=Path("docs/images/uncertainty.png"))
    options = parser.parse_args()
    warnings.simplefilter("once")
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()
