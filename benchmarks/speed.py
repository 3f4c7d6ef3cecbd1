"""Measures everything on the speed page, and writes it. Linux only; about five minutes."""

import argparse
import json
import os
import re
import string
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from benchmarks import peak, probes, timing
from cfquant.backends.simd.targets import has_avx512
from cfquant.evaluate import drawing
from cfquant.files.written_tables import markdown
from cfquant.support.atomic import atomic

ROOT = Path(__file__).parents[1]
FLOP = 9e6  # the arithmetic that one design needs
TURNS = 5
RATIOS = (  # what, its work, and what that is divided by
    ("one design, over Sionna's RZF", "design", "rzf"),
    ("a single channel, over each channel of a batch", "single", "design"),
    ("`BCD(passes=8)`", "passes", "design"),
    ("the third network for `fixed`, no gradient", "third", "design"),
    ("the second", "second fixed", "design"),
    ("the first", "network", "design"),
    ("10 joint iterations", "joint", "design"),
    ("users with two antennas, batch 256", "two antennas", "design 256"),
    ("a bundle of 48 subcarriers", "bundle", "design"),
    ("the same with the joint update, over its own design", "joint bundle", "joint"),
    ("the first network's training step, batch 256", "training", "design 256"),
    ("autograd through it and the SE, batch 256", "autograd", "design 256"),
    ("forward and backward, batch 256", "backward", "design 256"),
    ("15 rounds of `cfquant.steps`, batch 256", "steps", "design 256"),
    ("`compress` at 512 bytes, batch 256", "compress", "design 256"),
    ("L = 160, ten times the budget, batch 256", "many APs", "design 256"),
    ("`transmit` and `spectral_efficiency`", "evaluate", "design"),
)
IMPLEMENTATIONS = {
    "rzf": "Sionna's `rzf_precoding_matrix` (no bits, no iterations)",
    "design": "`BCD`",
    "torch": '`BCD(backend="torch")`, batch 256',
    "literal": "the plain-loop transcription, NumPy with bisection",
}
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
}


def main() -> None:
    """Measure, print, and write the page."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ratios-only", action="store_true", help="print the ratios; no page")
    options = parser.parse_args()
    runs = []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        runs.append(timing.side_by_side(timing.quick_works(), TURNS))
    ratios = markdown(
        ["work", "1 thread", "2 threads"],
        [[what, *(f"{x[work] / x[unit]:.2f}" for x in runs)] for what, work, unit in RATIOS],
    )
    print(ratios, *({name: round(value) for name, value in run.items()} for run in runs), sep="\n")
    if not options.ratios_only:
        _write_page(runs, ratios)


def _options() -> str:
    """Forward and backward with each option, over none."""
    each = timing.side_by_side(timing.option_works(), 3)
    plain = each.pop("plain")
    return ", ".join(f"`{name}` {spent / plain:.1f}" for name, spent in each.items())


def _other_vectors(cache: str) -> str:
    """A sentence on the vectors that the first table was not measured with."""
    if not has_avx512():
        return "This processor cannot measure AVX-512."
    run = _probe("ratio", NUMBA_CACHE_DIR=cache, **AVX2)
    return (
        f"With both held to AVX2, one design takes {run['design']:.0f} µs on one thread, which is "
        f"{run['design'] / run['rzf']:.2f} times RZF."
    )


def _write_page(runs: list[dict[str, float]], ratios: str) -> None:
    for threads, run in enumerate(runs, start=1):
        torch.set_num_threads(threads)
        run |= timing.side_by_side(timing.slow_works(), 1)
    torch.set_num_threads(1)
    sizes, most = timing.side_by_side(timing.size_works(), 3), peak.gigaflops()
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (_probe("first_calls", NUMBA_CACHE_DIR=cache) for _ in range(2))
        other_vectors = _other_vectors(cache)
    scaling = _probe(
        "scaling", MALLOC_MMAP_THRESHOLD_="65536"
    )  # so freed memory leaves the process
    drawing.save(_scaling_figure(scaling["growth"]), ROOT / "docs" / "images" / "scaling.png")
    began = time.perf_counter()
    subprocess.run(
        [Path(sys.executable).with_name("cfquant"), "--help"], check=True, capture_output=True
    )
    help_seconds, one, processor = (
        time.perf_counter() - began,
        runs[0],
        Path("/proc/cpuinfo").read_text(),
    )

    page = string.Template(
        (ROOT / "benchmarks" / "speed_page.md").read_text(encoding="utf-8")
    ).substitute(
        processor="{} (family {})".format(
            *(re.findall(rf"{key}\s*: (.*)", processor)[0] for key in ("model name", "cpu family"))
        ),
        cores=os.cpu_count(),
        vectors="AVX-512" if has_avx512() else "no AVX-512",
        versions=", ".join(
            f"{name} {version(name)}" for name in ("torch", "numba", "sionna-no-rt")
        ),
        ratios=ratios,
        implementations=markdown(
            ["µs a channel", "1 thread", "2 threads"],
            [
                [what, *(f"{run[work]:,.0f}" for run in runs)]
                for work, what in IMPLEMENTATIONS.items()
            ],
        ),
        rate=f"{FLOP / one['design'] / 1e3:.0f}",
        first=f"{one['one iteration']:.0f}",
        further=f"{(one['design'] - one['one iteration']) / 14:.1f}",
        fixed=f"{one['fixed bits']:.0f}",
        peak=f"{most:.0f}",
        share=f"{FLOP / one['design'] / 1e3 / most:.0%}",
        options=_options(),
        other_vectors=other_vectors,
        sizes=markdown(
            ["µs a channel", *(f"N = {n}" for n in timing.ANTENNAS)],
            [
                [f"K = {k}", *(f"{sizes[f'{k} {n}']:,.0f}" for n in timing.ANTENNAS)]
                for k in timing.USERS
            ],
        ),
        first_calls=markdown(
            ["seconds for the first", "empty cache", "later process"],
            [[name, f"{cold[name]:.2f}", f"{warm[name]:.2f}"] for name in cold],
        ),
        help=f"{help_seconds:.2f}",
        large=markdown(
            ["large networks", "ms a channel", "peak MiB"],
            [
                [name, f"{seconds / probes.LARGE[name]['batch'] * 1e3:.1f}", f"{memory:.0f}"]
                for name, (seconds, memory) in scaling["large"].items()
            ],
        ),
        launches=markdown(
            ["launches", "forward", "with backward"],
            [
                [name, *(f"{count:,}" for count in counts), ""][:3]
                for name, counts in probes.launch_counts().items()
            ],
        ),
    )
    with atomic(ROOT / "docs" / "speed.md") as draft:
        draft.write_text(page, encoding="utf-8")


def _probe(name: str, **environment: str) -> Any:
    command = [sys.executable, "-m", "benchmarks.probes", name]
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=os.environ | environment))


def _scaling_figure(growth: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    grid = figure.subplots(2, len(growth), sharex="col", sharey="row")
    for column, (name, costs) in zip(grid.T, growth.items(), strict=True):
        sizes = probes.GROWTH[name]
        for measure, axes in enumerate(column):
            for which, (label, style) in enumerate((("forward", "o-"), ("with backward", "s--"))):
                axes.loglog(sizes, [cost[which][measure] for cost in costs], style, label=label)
            axes.loglog(
                sizes,
                [costs[0][0][measure] * size / sizes[0] for size in sizes],
                "k:",
                label="linear",
            )
            axes.set_xticks(sizes, map(str, sizes))
            axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
            axes.grid(alpha=0.3)
        column[1].set_xlabel({"users": "K", "aps": "L", "antennas": "N"}.get(name, name))
    grid[0, 0].set_ylabel("Seconds a call")
    grid[1, 0].set_ylabel("Peak MiB, results included")
    grid[0, -1].legend(fontsize="small", loc="upper left")
    return figure


if __name__ == "__main__":
    main()
