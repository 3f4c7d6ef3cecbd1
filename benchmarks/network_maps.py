"""Networks over the best unlearned method in each cell of sizes, budgets and SNRs.

    python -m benchmarks.network_maps [WEIGHTS ...] [--out docs/images/maps] [--option caps]

The rivals have the network's quantizer and objective, and are kept as in `benchmarks.networks`.
"""

import argparse
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from benchmarks.networks import DEFAULT, lead, network, rival_se
from cfquant import Scenario
from cfquant.channels.samples import draw_samples
from cfquant.evaluate.methods import Method
from cfquant.evaluate.problems import Chunk
from cfquant.evaluate.solving import solve

SIZES, BITS, SNRS = (1, 4, 16, 64), (0.25, 1.0, 2.0, 8.0), (-10, 10, 40, 70)
RIVALS = ("shaped", "bcd+passes:8", "strongest-aps")
OPTIONS = ("caps", "bundles", "antennas", "phases")
_BUNDLE, _DEGREES = 12, 20.0
_COEFFICIENTS = 2**14  # in each cell, so a large network has few samples, but many users in each
_MOST_SAMPLES = 64
_MOST_WORK = 2**26  # K = N = 64 with L ≥ 16 would take half an hour


def problems(size: tuple[int, ...], option: str | None) -> Chunk:
    """One size's channels, at one SNR after another."""
    users, aps, antennas = size
    count = min(_COEFFICIENTS // math.prod(size), _MOST_WORK // users**4, _MOST_SAMPLES)
    count, each = max(count // (8 if option else 1), 1), 1 + (option == "antennas")
    scenario = Scenario(users=users, aps=aps, antennas=antennas, user_antennas=each)
    channel = draw_samples(scenario, count, 1, _BUNDLE if option == "bundles" else None, seed=11)
    repeated = torch.cat([channel["channel"]] * len(SNRS))
    # The SNR is the users' mean, in dB, of what all APs together deliver at full power.
    level = repeated.abs().double().square().sum((-2, -1)).log10().flatten(1).mean(-1)
    noise = 10 ** (level - torch.tensor(SNRS).repeat_interleave(count) / 10)
    more: Any = {
        "antennas": {"user_antennas": each},
        "bundles": {"bundle": _BUNDLE},
        "phases": {"phase_error": _DEGREES},
    }.get(option or "", {})
    chunk = Chunk(repeated, repeated, {"power": 1, "noise": noise, **more}, np.arange(len(noise)))
    return chunk.with_drawn_phases()


def ratios(method: Method, size: tuple[int, ...], option: str | None) -> np.ndarray:
    """(SNRs, bits) at one size; NaN where no rival sends anything."""
    chunk, found = problems(size, option), np.full((len(SNRS), len(BITS)), np.nan)
    for column, bits in enumerate(BITS):
        budget = bits * math.prod(size)
        if option == "caps":
            chunk = chunk.with_keywords(ap_budget=1.25 * budget / size[1])
        rivals = [np.split(rival_se(x, method, chunk, budget), len(SNRS)) for x in RIVALS]
        for row, ours in enumerate(
            solve(method, chunk, budget, False).se.double().chunk(len(SNRS))
        ):
            leads = [lead(ours.numpy(), x[row], method.objective) for x in rivals if x[row].any()]
            found[row, column] = min((one.value for one in leads), default=np.nan)
    return found


def is_too_large(size: tuple[int, ...], option: str | None) -> bool:
    """Passes are cubic in L·N with a bundle or phase errors."""
    users, aps, antennas = size
    if option in ("bundles", "phases") and aps * antennas > 64:
        return True
    return users * aps * antennas * min(users, antennas) ** 2 > _MOST_WORK


def draw(name: str, cells: np.ndarray, sizes: Sequence[int], path: Path) -> None:
    """The map (K, L, N, SNRs, bits) as one table."""
    table = cells.transpose(0, 1, 3, 2, 4).reshape(len(sizes), len(sizes) * len(SNRS), -1)
    figure = Figure(figsize=(12, 10), layout="constrained")
    figure.suptitle(f"{name} over the best unlearned method\nBlank: nothing fits, or not run")
    rows = [f"L = {aps}, {snr} dB" for aps, snr in itertools.product(sizes, SNRS)]
    columns = [f"{bits:g}\n" + f"N = {n}" * (bits == BITS[1]) for n in sizes for bits in BITS]
    panels = figure.subplots(math.ceil(len(sizes) / 2), 2, squeeze=False).flat
    for axes, users, values in zip(panels, sizes, table, strict=False):
        axes.imshow(values, cmap="RdBu", norm=LogNorm(1 / 1.3, 1.3, clip=True), aspect="auto")
        for (row, column), value in np.ndenumerate(values):
            if math.isfinite(value):
                color = "white" if not 0.83 < value < 1.2 else "black"
                text = f"{value:.2f}" if value < 10 else f"{value:.0f}"
                axes.text(column, row, text, ha="center", va="center", size=6.5, color=color)
        axes.set_title(f"K = {users}")
        axes.set_xlabel("bits a coefficient")
        axes.set_xticks(range(len(columns)), columns, size=7)
        axes.set_yticks(range(len(rows)), rows, size=7)
        for edge in range(1, len(sizes)):
            axes.axvline(edge * len(BITS) - 0.5, color="black", linewidth=0.8)
            axes.axhline(edge * len(SNRS) - 0.5, color="black", linewidth=0.8)
    figure.savefig(path, dpi=90)


def main() -> None:
    """Print each network's worst cells, and draw the maps."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", nargs="*", default=DEFAULT, help="released names, or files")
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, help="of K, L and N")
    parser.add_argument("--out", type=Path, help="a folder for the pictures")
    parser.add_argument("--option", choices=OPTIONS, help="of the problem, with fewer samples")
    options = parser.parse_args()
    axes = (*[options.sizes] * 3, SNRS, BITS)
    for name in options.weights:
        method, cells = network(name), np.full([*map(len, axes)], np.nan)
        for places in itertools.product(range(len(options.sizes)), repeat=3):
            if not is_too_large(size := tuple(options.sizes[x] for x in places), options.option):
                cells[places] = ratios(method, size, options.option)
        filled = cells[np.isfinite(cells)]
        print(
            f"{name}: {len(filled)} cells, median {np.median(filled):.3f}; "
            f"{(filled >= 0.98).mean():.1%} reach 0.98, and {(filled < 0.93).sum()} are under 0.93"
        )
        for place in np.argsort(cells, None)[:12]:
            index = np.unravel_index(place, cells.shape)
            where = tuple(axis[at] for axis, at in zip(axes, index, strict=True))
            print(f"  {cells[index]:.3f} at (K, L, N, dB, bits) = {where}", flush=True)
        if options.out:
            options.out.mkdir(parents=True, exist_ok=True)
            stem = Path(name.removesuffix("/best.safetensors")).stem
            draw(stem, cells, options.sizes, options.out / f"{stem}.png")


if __name__ == "__main__":
    main()
