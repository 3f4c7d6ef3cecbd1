"""The third generation of `Unrolled` beside unlearned rounding, on unseen channels.

`python -m benchmarks.third_networks PART` prints a table of docs/results.md. `time` also draws that
page's picture, and `ablations` trains for about ten minutes.
"""

import argparse
import functools
import itertools
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
import yaml
from matplotlib.figure import Figure
from torch import Tensor

import cfquant
from benchmarks.bands import ratio
from benchmarks.passes import BUDGETS
from benchmarks.timing import LEVELS, SCENARIO, side_by_side
from cfquant import BCD, Unrolled
from cfquant.evaluate import drawing
from cfquant.evaluate.statistics import mean
from cfquant.files.written_tables import markdown
from cfquant.problem.constants import QUANTIZERS, RATE_FLOOR
from cfquant.training import Channels, Learner

RECIPE = Path(__file__).parents[1] / "train" / "short.yaml"
HEADER = ["Btot", *map(str, BUDGETS)]


def user_se(methods: dict[str, Any], channel: Tensor, **levels: Any) -> dict[str, np.ndarray]:
    """Each method's (budgets, samples, K)."""
    result = cfquant.compare(methods, channel, BUDGETS, **levels or LEVELS)
    return {name: se.double().numpy() for name, se in result.se.items()}


def merit(se: np.ndarray, objective: str) -> np.ndarray:
    """Each sample's sum SE, or the geometric mean of its users'."""
    return np.exp(np.log(se + RATE_FLOOR).mean(-1)) if objective == "fair" else se.sum(-1)


def table(options: argparse.Namespace) -> None:
    """Each released network over its untrained self, and over twenty unlearned passes."""
    channel, levels = SCENARIO.draw(options.samples, seed=0)[:, 0], LEVELS
    if options.paris:
        channel, levels = torch.from_numpy(np.load(options.paris)), {"power": 2, "noise": 10**-12.2}
    rows = []
    for goal, quantizer in itertools.product(("sum-rate", "fair"), QUANTIZERS):
        network = Unrolled.pretrained(quantizer, objective=goal)
        methods = {
            "ours": network,
            "untrained": Unrolled(network.layers, quantizer=quantizer, objective=goal),
            "20 passes": BCD(
                objective="fair" if goal == "fair" else "mse", quantizer=quantizer, passes=20
            ),
        }
        found = user_se(methods, channel, **levels)
        ours, unserved = merit(found["ours"], goal), lambda se: f"{(se == 0).mean():.1%}"
        rows.append(
            [f"**{quantizer}, {goal}**", *(mean(x).text(2 if goal == "fair" else 1) for x in ours)]
        )
        for name in ("20 passes", "untrained"):
            pairs = zip(ours, merit(found[name], goal), strict=True)
            rows.append([f"over {name}", *(ratio(*pair).text(3) for pair in pairs)])
        pairs = zip(found["ours"], found["20 passes"], strict=True)
        rows.append(
            ["unserved; with 20 passes", *("; ".join(map(unserved, pair)) for pair in pairs)]
        )
    print(markdown(HEADER, rows))


def timing(options: argparse.Namespace) -> None:
    """SE against time on one thread, and the networks' time over that of `BCD()`."""
    channel, picture = SCENARIO.draw(256, seed=0)[:, 0], Figure((10, 4), layout="constrained")

    def times(layers: dict[Any, Any], budget: int) -> dict[Any, float]:
        calls = {x: functools.partial(one, channel, budget, **LEVELS) for x, one in layers.items()}
        with torch.no_grad():
            return side_by_side({name: (call, len(channel)) for name, call in calls.items()}, 7)

    for axes, quantizer in zip(picture.subplots(1, 2, sharey=True), QUANTIZERS, strict=True):
        exact = functools.partial(BCD, quantizer=quantizer)
        joint = functools.partial(exact, 6, objective="sum-rate", update="joint")
        families: dict[str, list[Any]] = {
            "third network": [Unrolled.pretrained(quantizer)],
            "15 iterations, 1 to 20 passes": [exact(passes=n) for n in (1, 3, 8, 20)],
            "6 joint iterations, 1 to 20 passes": [joint(passes=n) for n in (1, 3, 8, 20)],
            "second network": [Unrolled.pretrained(quantizer, generation=2)],
            "5 to 100 iterations": [exact(n) for n in (5, 15, 40, 100)],
        }
        layers = {f"{name} {at}": x for name, own in families.items() for at, x in enumerate(own)}
        spent, found = times(layers, 1024), cfquant.compare(layers, channel, [1024], **LEVELS)
        curves = {
            name: {spent[x]: found.sum_se(x)[0] for x in layers if x.startswith(name)}
            for name in families
        }
        drawing.draw_curves(axes, curves)
        drawing.decade_axis(axes)
        axes.set(xlabel="Time for each channel (µs)", title=f"{quantizer} quantizer, Btot = 1024")
    picture.axes[0].set_ylabel(drawing.SE_LABEL)
    picture.axes[1].legend(fontsize="small", loc="lower right")
    drawing.save(picture, options.out)

    networks = {
        f"{quantizer}, {goal}": Unrolled.pretrained(quantizer, objective=goal)
        for goal, quantizer in itertools.product(("sum-rate", "fair"), QUANTIZERS)
    }
    each = [times({"": BCD()} | networks, budget) for budget in BUDGETS]
    print(markdown(HEADER, [[x, *(f"{one[x] / one['']:.1f}" for one in each)] for x in networks]))


def ablations(options: argparse.Namespace) -> None:
    """Half of the short recipe, on five layers, with one part learned at a time."""
    recipe, channel = yaml.safe_load(RECIPE.read_text()), SCENARIO.draw(500, seed=0)[:, 0]
    plain, rows = user_se({"": Unrolled(5)}, channel)[""].sum(-1).mean(-1), []
    for part in ("tweaks", "bits", "rounding", "both"):
        gains = []
        for seed in range(3):
            learner = Learner(5, **recipe["model"], learn=part, seed=seed)
            lightning.Trainer(
                max_steps=recipe["trainer"]["max_steps"] // 2,
                gradient_clip_val=1.0,
                limit_val_batches=0,
                barebones=True,
                devices=1,
            ).fit(learner, Channels(**recipe["data"], seed=seed))
            gains.append(user_se({"": learner.network}, channel)[""].sum(-1).mean(-1) / plain)
        rows.append(
            [part, *(f"{x.mean():.3f} ({x.min():.3f} to {x.max():.3f})" for x in np.array(gains).T)]
        )
    print(markdown(HEADER, rows))


def main() -> None:
    """Run one of the parts."""
    parts = {"table": table, "time": timing, "ablations": ablations}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument(
        "--paris", type=Path, help="ray-traced channels (S, K, L, N), for 2 W and −92 dBm"
    )
    parser.add_argument("--out", type=Path, default=Path("docs/images/se_vs_time.png"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    parts[options.part](options)


if __name__ == "__main__":
    main()
