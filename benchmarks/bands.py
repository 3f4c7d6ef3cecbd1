"""SE against fronthaul bytes over a band: O-RAN weights and the band codec, beside practice.

`python -m benchmarks.bands table` draws unseen bands of 96 subcarriers. Give `--pilots` to design
from estimates, or `--pool FILE` for groups of ray-traced users. `figure` draws the picture of
docs/oran.md, and `time` times one band of 273 resource blocks.
"""

import argparse
import functools
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import cfquant
from cfquant import oran
from cfquant.evaluate import drawing
from cfquant.evaluate.figure_styles import Page
from cfquant.evaluate.statistics import Estimate, mean

SCENARIO = cfquant.Scenario()
LEVELS: dict[str, Any] = {"power": SCENARIO.power, "noise": SCENARIO.noise}
PER_PRB, SUBCARRIERS, _AT_ONCE = 12, 96, 10


class Sent(NamedTuple):
    """What the radios make of a method's bytes."""

    radiated: Tensor  # (S, B, L, N, K)
    bundle: int
    size: Tensor  # (S,) bytes


class Result(NamedTuple):
    """Of one method on all bands."""

    se: np.ndarray  # (bands, K): each user's mean over the band
    size: np.ndarray  # (bands,) bytes a resource block


Method = Callable[[Tensor, Tensor | None], Sent]  # of what is known of a band, and its error


def practice(band: Tensor, _error_cov: Tensor | None, prbs: int = 2) -> Sent:
    """The yardstick."""
    weights = oran.practice(band, bundle=prbs * PER_PRB, **LEVELS)
    return Sent(weights.radiated, weights.bundle, weights.link_bytes.sum(-1))


def weights_of(band: Tensor, error_cov: Tensor | None, size: int = 0, **options: Any) -> Sent:
    """`oran.design`, for a width and a bundle, or for this many bytes a block."""
    budget = size * band.shape[1] // PER_PRB or None
    weights = oran.design(band, budget_bytes=budget, error_cov=error_cov, **options, **LEVELS)
    return Sent(weights.radiated, weights.bundle, weights.link_bytes.sum(-1))


def packets_of(band: Tensor, error_cov: Tensor | None, size: int, **options: Any) -> Sent:
    """The band codec, decoded."""
    subcarriers, users, _, antennas = band.shape[1:]
    budget = size * subcarriers // PER_PRB
    packets = cfquant.compress_band(band, budget, error_cov=error_cov, **options, **LEVELS)
    agreed = {"subcarriers": subcarriers, "antennas": antennas, "users": users}
    blocks = [
        torch.stack(
            [cfquant.decompress_band(one, power=SCENARIO.power, **agreed) for one in sample], 1
        )
        for sample in packets
    ]
    return Sent(torch.stack(blocks), 1, torch.tensor([sum(map(len, one)) for one in packets]))


TABLE: dict[str, Method] = {
    "practice": practice,
    "O-RAN, 9 bits, 2 blocks": functools.partial(weights_of, width=9, bundle=24),
    "O-RAN, 6 bits, 4 blocks": functools.partial(weights_of, width=6, bundle=48),
    "O-RAN, 3 bits, 4 blocks": functools.partial(weights_of, width=3, bundle=48),
    "the same, plain rounding": functools.partial(
        weights_of, width=3, bundle=48, rounding="nearest"
    ),
    **{f"band codec, {size}": functools.partial(packets_of, size=size) for size in (256, 128, 64)},
}


def bands(options: argparse.Namespace) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
    """A few at a time: the true channels, what is known of them, and its error covariances."""
    scenario, random = cfquant.Scenario(pilots=options.pilots), np.random.default_rng(options.seed)
    for first in range(0, options.bands, _AT_ONCE):
        count, which = (
            min(_AT_ONCE, options.bands - first),
            {"seed": options.seed, "first_setup": first},
        )
        if options.pilots:
            known = scenario.draw_estimates(count, 1, SUBCARRIERS, **which)
            yield known.channel[:, 0], known.estimate[:, 0], known.error_cov[:, 0]
            continue
        if options.pool:
            pool = torch.from_numpy(np.load(options.pool)["H"])
            groups = [random.permutation(len(pool))[: scenario.users] for _ in range(count)]
            band = pool[np.array(groups)].transpose(1, 2)
        else:
            band = scenario.draw_band(count, 1, SUBCARRIERS, **which)[:, 0]
        if options.links:
            gains = band.abs().square().sum((1, -1), keepdim=True)
            band = band * (gains >= gains.topk(options.links, -2).values[..., -1:, :])
        yield band, band, None


def run(methods: Mapping[Any, Method], options: argparse.Namespace) -> dict[Any, Result]:
    """All methods on the same bands, with SE on the true channel."""
    found: dict[Any, list[Result]] = {name: [] for name in methods}
    for truth, known, error_cov in bands(options):
        for name, method in methods.items():
            radiated, bundle, size = method(known, error_cov)
            if radiated.abs().square().sum((-2, -1)).max() > SCENARIO.power * (1 + 1e-9):
                raise RuntimeError(f"{name} is over the power limit")
            se = cfquant.spectral_efficiency(
                truth.to(radiated.dtype), radiated, noise=SCENARIO.noise, bundle=bundle
            )
            found[name].append(Result(se.mean(1).numpy(), size.numpy() * PER_PRB / truth.shape[1]))
    return {
        name: Result(*map(np.concatenate, zip(*parts, strict=True)))
        for name, parts in found.items()
    }


def ratio(values: np.ndarray, yardstick: np.ndarray) -> Estimate:
    """Of the means of paired values, with its interval by the delta method."""
    centre = values.mean() / yardstick.mean()
    return Estimate(centre, mean(values - centre * yardstick).margin / yardstick.mean())


def table(options: argparse.Namespace) -> None:
    """Print it in Markdown."""
    results = run(TABLE, options)
    print("| | bytes a block | sum SE | over practice | 5% user SE |\n|---|--:|--:|--:|--:|")
    for name, (se, size) in results.items():
        lead = ratio(se.sum(-1), results["practice"].se.sum(-1))
        cells = (f"{size.mean():.0f}", mean(se.sum(-1)).text(1), lead.text(3))
        print(f"| {name} | {' | '.join(cells)} | {np.percentile(se, 5):.2f} |")


def figure(options: argparse.Namespace) -> None:
    """Draw SE against bytes. Practice trades them by the size of its bundles."""
    sweeps: dict[str, dict[int, Method]] = {
        "band codec": {
            size: functools.partial(packets_of, size=size) for size in (32, 64, 128, 256, 512, 1024)
        },
        "O-RAN, designed for the bytes": {
            size: functools.partial(weights_of, size=size)
            for size in (64, 128, 256, 512, 1024, 3072)
        },
        "O-RAN, practice: RZF in 9 bits": {
            3072 // prbs: functools.partial(practice, prbs=prbs) for prbs in (8, 4, 2, 1)
        },
    }
    curves = {
        name: {size: mean(result.se.sum(-1)) for size, result in run(methods, options).items()}
        for name, methods in sweeps.items()
    }
    picture = Page(6.4, 4.2)
    axes, yardstick = picture.subplots(), list(curves.values())[-1][1536].value
    drawing.draw_curves(axes, curves)
    axes.axhline(yardstick, color="grey", lw=0.8, ls=":")
    axes.annotate(
        "the yardstick:\n2 blocks a bundle",
        (1536, yardstick),
        (-2, -26),
        textcoords="offset points",
        fontsize="small",
    )
    drawing.doubling_axis(axes, [32 * 2**octave for octave in range(8)])
    axes.set(xlabel="Bytes for each resource block, all radios together", ylabel=drawing.SE_LABEL)
    axes.set_title(
        f"16 users, 16 radios of 4 antennas; {options.bands} bands of 96 subcarriers",
        fontsize="medium",
    )
    axes.set_ylim(bottom=0)
    axes.legend(loc="lower left", fontsize="small")
    drawing.save(picture, options.out)
    for name, curve in curves.items():
        print(f"{name}: " + ", ".join(f"{size}: {one.text(1)}" for size, one in curve.items()))


def timing(options: argparse.Namespace) -> None:
    """Print the seconds for one band of 273 blocks, once the code is compiled and loaded."""
    band = SCENARIO.draw_band(1, 1, 273 * PER_PRB, seed=options.seed)[:, 0]
    calls: dict[str, Callable[..., object]] = {
        "O-RAN, 9 bits, 2 blocks": functools.partial(oran.design, width=9, bundle=24),
        "O-RAN, 3 bits, 4 blocks": functools.partial(oran.design, width=3, bundle=48),
        "O-RAN, 384 bytes a block": functools.partial(oran.design, budget_bytes=384 * 273),
        "band codec, 256": functools.partial(cfquant.compress_band, budget_bytes=256 * 273),
        "band codec, 128": functools.partial(cfquant.compress_band, budget_bytes=128 * 273),
    }
    print(f"{torch.get_num_threads()} threads")
    for name, call in calls.items():
        call(band[:, :1], **LEVELS)
        wall, cpu = time.perf_counter(), time.process_time()
        call(band, **LEVELS)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"{name}: {wall:.1f} s, with {cpu:.1f} s of processor time")


def main() -> None:
    """Run one of the three."""
    parts = {"table": table, "figure": figure, "time": timing}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--bands", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--pilots", type=int, help="design from estimates with this many pilots")
    source.add_argument(
        "--pool", type=Path, help="an .npz file with H (user, subcarrier, ap, antenna)"
    )
    parser.add_argument("--links", type=int, help="zero all but each user's strongest links")
    parser.add_argument("--out", type=Path, default=Path("docs/images/band_se_vs_bytes.png"))
    options = parser.parse_args()
    if options.pilots and options.links:
        parser.error("--links cannot be combined with --pilots")
    parts[options.part](options)


if __name__ == "__main__":
    main()
