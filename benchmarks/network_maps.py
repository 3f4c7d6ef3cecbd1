"""Each released network over exact iterations, across sizes, budgets and SNRs.

    python -m benchmarks.network_maps [NAMES] [--out docs/images/maps] [--option caps]

A sum-rate network's mean sum SE is set against that of `BCD()`. A fair one's geometric mean is set
against that of 15 fair iterations, over the users that those serve. A network with a safeguard is
also mapped alone. One of the third generation is set against itself untrained, which is mapped too.
"""

import argparse
import copy
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor

import cfquant
from cfquant.channels.oscillators import drifted
from cfquant.networks import weight_files
from cfquant.networks.unrolled import RELEASED
from cfquant.problem.constants import RATE_FLOOR

SIZES, BITS, SNRS = (1, 4, 16, 64), (0.25, 1.0, 2.0, 8.0), (-10, 10, 40, 70)
_COEFFICIENTS = 2**14  # in each cell, so a large network has few samples, but many users in each
_MOST_SAMPLES = 256
_MOST_WORK = 2**26  # K = N = 64 with L ≥ 16 would take half an hour


OPTIONS = ("caps", "bundles", "antennas", "phases")
_BUNDLE, _DEGREES = 12, 20.0


def problems(users: int, aps: int, antennas: int, option: str | None) -> tuple[Tensor, Tensor, Any]:
    """The channel, the budget and the keywords of one size's cells (SNRs, bits, samples)."""
    size, rows = users * aps * antennas, {"user_antennas": 2} if option == "antennas" else {}
    count = min(max(_COEFFICIENTS // (size * (8 if option else 1)), 1), _MOST_SAMPLES)
    scenario = cfquant.Scenario(users=users, aps=aps, antennas=antennas, **rows)  # type: ignore[arg-type]
    if option == "bundles":
        channel, rows = scenario.draw_band(count, 1, _BUNDLE, seed=11)[:, 0], {"bundle": _BUNDLE}
    else:
        channel = scenario.draw(count, seed=11)[:, 0]
    # The SNR is the users' mean, in dB, of what all APs together deliver at full power.
    level = channel.abs().double().square().sum((-2, -1)).log10().flatten(1).mean(-1)
    noise = 10 ** (level - torch.tensor(SNRS).view(-1, 1, 1) / 10)
    budget = size * torch.tensor(BITS).view(-1, 1)
    keywords: dict[str, Any] = {"power": 1, "noise": noise, **rows}
    if option == "caps":
        keywords["ap_budget"] = (1.25 * budget / aps).unsqueeze(-1).expand(-1, -1, aps)
    if option == "phases":
        keywords["phase_error"] = _DEGREES
    return channel.expand(len(SNRS), len(BITS), *channel.shape), budget, keywords


def ratios(
    networks: Mapping[str, cfquant.Unrolled], size: tuple[int, ...], option: str | None
) -> dict[str, Tensor]:
    """For each map (SNRs, bits) at one size; NaN where the other method sends nothing."""
    (users, aps, antennas), found = size, {}
    channel, budget, keywords = problems(users, aps, antennas, option)
    true = channel
    if option == "phases":
        true = drifted(channel[0, 0], _DEGREES, range(channel.shape[2]), 0, "test").expand_as(true)
    judged = {
        name: keywords[name] for name in keywords.keys() & {"noise", "bundle", "user_antennas"}
    }

    def user_se(design: cfquant.Design, quantizer: str | cfquant.Quantizer) -> Tensor:
        se = cfquant.spectral_efficiency(true, cfquant.transmit(design, quantizer), **judged)
        return (se.mean(-2) if se.ndim == 5 else se).flatten(-2)

    def over(ours: Tensor, theirs: Tensor, fair: bool) -> Tensor:
        if not fair:
            return ours.sum(-1) / theirs.sum(-1).where(theirs.any(-1), math.nan)
        lead = ((ours + RATE_FLOOR) / (theirs + RATE_FLOOR)).log()
        return lead.where(theirs > 0, math.nan).nanmean(-1).exp()

    exact = functools.cache(lambda goal: cfquant.BCD(objective=goal)(channel, budget, **keywords))
    for name, network in networks.items():
        fair = network.objective == "fair"
        theirs = user_se(exact("fair" if fair else "mse"), network.quantizer)
        ours = user_se(network(channel, budget, **keywords), network.quantizer)
        if network.generation < 3:
            found[name] = over(ours, theirs, fair)
            continue
        values = network.tweaks(channel, budget, **keywords)
        acts, plain = values.flatten(2).any(-1), ours
        if acts.any():
            plain = user_se(
                network(channel, budget, **keywords, tweaks=0 * values), network.quantizer
            )
        found[name] = over(ours, plain, fair).where(acts, math.nan)
        found[f"{name}, untrained"] = over(plain, theirs, fair)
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
    goal = "15 fair iterations, geometric mean" if "fair" in name else "BCD(), mean sum SE"
    blank = "nothing fits, or not run (K = N = 64 with L ≥ 16)"
    if name.endswith("-3"):
        goal, blank = f"itself untrained, {goal.partition(', ')[2]}", "the weights do not act"
    figure.suptitle(f"{name} over {goal}\nBlank: {blank}")
    rows = [f"L = {aps}, {snr} dB" for aps, snr in itertools.product(sizes, SNRS)]
    columns = [f"{bits:g}\n" + f"N = {n}" * (bits == BITS[1]) for n in sizes for bits in BITS]
    panels = figure.subplots(math.ceil(len(sizes) / 2), 2, squeeze=False).flat
    for axes, users, values in zip(panels, sizes, table, strict=False):
        axes.imshow(values, cmap="RdBu", norm=LogNorm(1 / 3, 3, clip=True), aspect="auto")
        for (row, column), value in np.ndenumerate(values):
            if math.isfinite(value):
                color = "white" if not 0.45 < value < 2.2 else "black"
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
    parser.add_argument("weights", nargs="*", default=RELEASED, help="released names, or files")
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, help="of K, L and N")
    parser.add_argument("--out", type=Path, help="a folder for the pictures")
    parser.add_argument("--option", choices=OPTIONS, help="of the problem, with fewer samples")
    options = parser.parse_args()
    networks = {
        name: cfquant.Unrolled.load(weight_files.released(name) if name in RELEASED else name)
        for name in options.weights
    }
    for name in [name for name, network in networks.items() if network.safeguard]:
        networks[f"{name}, alone"] = copy.deepcopy(networks[name])
        networks[f"{name}, alone"].safeguard = False
    maps: dict[str, np.ndarray] = {}
    axes = (*[options.sizes] * 3, SNRS, BITS)
    for places in itertools.product(range(len(options.sizes)), repeat=3):
        size = tuple(options.sizes[place] for place in places)
        with torch.no_grad():
            found = (
                {} if is_too_large(size, options.option) else ratios(networks, size, options.option)
            )
        for name, part in found.items():
            maps.setdefault(name, np.full([*map(len, axes)], np.nan))[places] = part.numpy()
    for name, cells in maps.items():
        low, filled = (cells < 0.97).sum(), np.isfinite(cells).sum()
        print(f"{name}: median {np.nanmedian(cells):.2f}; below 0.97 in {low} of {filled} cells")
        for place in np.argsort(cells, None)[:5]:
            index = np.unravel_index(place, cells.shape)
            where = tuple(axis[at] for axis, at in zip(axes, index, strict=True))
            print(f"  {cells[index]:.3f} at (K, L, N, dB, bits) = {where}")
        if options.out:
            options.out.mkdir(parents=True, exist_ok=True)
            draw(
                name,
                cells,
                options.sizes,
                options.out / f"{Path(name).stem}.png".replace(", ", "-"),
            )


if __name__ == "__main__":
    main()
