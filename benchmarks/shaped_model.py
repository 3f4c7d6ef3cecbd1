"""The figures in docs/shaped.md: `python -m benchmarks.shaped_model [PART…]`, on one thread."""

import argparse
import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import cfquant
from benchmarks.timing import LEVELS, Work, channels, side_by_side
from cfquant import steps
from cfquant.evaluate.leaderboard.tracks import TRACKS
from cfquant.problem.constants import QUANTIZERS
from cfquant.quantizer.shaped_tuning import usual_rounds

BUDGETS = (512, 1024, 2048, 4096)
QUICK_ROUNDS = {"fixed": 8, "matched": 3}
_HEADING = f"| `fixed` / `matched`; Btot | {' | '.join(map(str, BUDGETS))} |\n|---|{'--:|' * 4}"


def shaped(quantizer: str, **settings: Any) -> cfquant.BCD:
    """The layer."""
    return cfquant.BCD(model="shaped", quantizer=quantizer, **settings)


def radiated(layer: torch.nn.Module, channel: Tensor, budget: float, **given: Any) -> Tensor:
    """Each sample's sum SE."""
    sent = cfquant.transmit(layer(channel, budget, **given))
    return cfquant.spectral_efficiency(channel, sent, noise=given["noise"]).sum(-1)


def smooth(quantizer: str, channel: Tensor, budget: Any, **given: Any) -> Tensor:
    """The model's, after the usual rounds."""
    state = steps.start(channel, budget, model="shaped", quantizer=quantizer, **given)
    for _ in range(usual_rounds("sum-rate")):
        state = steps.update_bits(steps.update_precoder(steps.update_gains(state)), softness=0.5)
    return cfquant.expected_se(channel, steps.finish(state), noise=given["noise"]).sum(-1)


def row(label: str, cells: list[list[Any]], digits: int = 3) -> str:
    """Each cell has a figure for each quantizer."""
    pairs = (" / ".join(f"{float(x):.{digits}f}" for x in pair) for pair in cells)
    return f"| {label} | {' | '.join(pairs)} |"


def fit() -> Iterator[str]:
    """The smooth SE over the radiated one, on the first block of two tracks' cases."""
    for track in (TRACKS["paper"], TRACKS["sizes"]):
        for case in track.cases:
            chunk = track.block(case, 0)
            cells = [
                [
                    smooth(one, chunk.channel, budget, **chunk.keywords).mean()
                    / radiated(shaped(one), chunk.channel, budget, **chunk.keywords).mean()
                    for one in QUANTIZERS
                ]
                for budget in case.budgets
            ]
            yield row(case.name, cells)


def slope() -> Iterator[str]:
    """The smooth SE's slope in the budget, over the radiated SE's between 0.85 and 1.15 of it."""
    channel, layers = channels(256), [shaped(one) for one in QUANTIZERS]

    def ratio(layer: cfquant.BCD, budget: float) -> Tensor:
        low, high = (radiated(layer, channel, x * budget, **LEVELS).mean() for x in (0.85, 1.15))
        own = torch.tensor(float(budget), requires_grad=True)
        value = smooth(str(layer.quantizer), channel[:64], own, **LEVELS).mean()
        return torch.autograd.grad(value, own)[0] / ((high - low) / (0.3 * budget))

    yield _HEADING
    yield row("slope", [[ratio(one, budget) for one in layers] for budget in BUDGETS], 2)


def speed() -> Iterator[str]:
    """Times over that of `BCD()`, and the quick setting's SE over that of `BCD(passes=8)`."""
    channel = channels(256)

    def figures(quantizer: str, budget: float) -> dict[str, Any]:
        layers = {
            "`BCD()`": cfquant.BCD(),
            "time of the default": shaped(quantizer),
            "time of the quick setting": shaped(
                quantizer, iterations=QUICK_ROUNDS[quantizer], breadth=8
            ),
            "time of `BCD(passes=8)`": cfquant.BCD(passes=8, quantizer=quantizer),
        }
        times = side_by_side({x: _work(layers[x], channel, budget) for x in layers}, 5)
        quick, passes = (radiated(x, channel, budget, **LEVELS) for x in list(layers.values())[2:])
        unit = times.pop("`BCD()`")
        found = {name: time / unit for name, time in times.items()}
        return found | {"the quick setting's SE over that one's": quick.mean() / passes.mean()}

    found = [[figures(one, budget) for one in QUANTIZERS] for budget in BUDGETS]
    yield _HEADING
    for name in found[0][0]:
        cells = [[one[name] for one in pair] for pair in found]
        yield row(name, cells, 1 if name.startswith("time") else 3)


def growth() -> Iterator[str]:
    """The time with ten times the APs and bits, over that at the paper's size."""

    def ratio(quantizer: str, option: str) -> float:
        works = {}
        for count, aps in ((64, 16), (8, 160)):
            drawn = cfquant.Scenario(aps=aps, pilots=16).draw_estimates(count, 1, seed=0)
            given = {"error_cov": drawn.error_cov, "phase_error": 10.0}
            given = {option: given[option]} if option in given else {}
            works[str(aps)] = _work(shaped(quantizer), drawn.estimate, 128 * aps, **given)
        times = side_by_side(works, 5)
        return times["160"] / times["16"]

    for option in ("exact channels", "error_cov", "phase_error"):
        yield row(option, [[ratio(one, option) for one in QUANTIZERS]], 1)


def _work(layer: torch.nn.Module, channel: Tensor, budget: float, **given: Any) -> Work:
    return functools.partial(layer, channel, budget, **LEVELS, **given), len(channel)


def main() -> None:
    """Print the parts that are asked for, or all."""
    parts = {part.__name__: part for part in (fit, slope, speed, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    torch.set_num_threads(1)
    for name in parser.parse_args().parts or parts:
        print(f"\n{parts[name].__doc__}", *parts[name](), sep="\n", flush=True)


if __name__ == "__main__":
    main()
