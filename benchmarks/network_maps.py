"""Each released network over exact iterations, across sizes, budgets and SNRs.

    python -m benchmarks.network_maps [--out docs/images/maps]

A sum-rate network's mean sum SE is set against that of `BCD()`. A fair one's geometric mean is set
against that of 15 fair iterations, over the users that those serve. A network with a safeguard is
also mapped alone.
"""

import argparse
import copy
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor

import cfquant
from cfquant.core import weight_files
from cfquant.core.constants import RATE_FLOOR
from cfquant.unrolled import RELEASED

SIZES, BITS, SNRS = (1, 4, 16, 64), (0.25, 1.0, 2.0, 8.0), (-10, 10, 40, 70)
_COEFFICIENTS = 2**14  # in each cell, so a large network has few samples, but many users in each
_MOST_SAMPLES = 256
_MOST_WORK = 2**26  # K = N = 64 with L ≥ 16 would take half an hour


def ratios(
    networks: Mapping[str, cfquant.Unrolled], users: int, aps: int, antennas: int
) -> dict[str, Tensor]:
    """For each network (SNRs, bits) at one size; NaN where the exact iterations send nothing."""
    size = users * aps * antennas
    if size * min(users, antennas) ** 2 > _MOST_WORK:
        return {name: torch.full((len(SNRS), len(BITS)), math.nan) for name in networks}
    count = min(max(_COEFFICIENTS // size, 1), _MOST_SAMPLES)
    channel = cfquant.Scenario(users=users, aps=aps, antennas=antennas).draw(count, seed=11)[:, 0]
    # The SNR is the users' mean, in dB, of what all APs together deliver at full power.
    level = channel.abs().double().square().sum((-2, -1)).log10().mean(-1)
    noise = 10 ** (level - torch.tensor(SNRS).view(-1, 1, 1) / 10)
    budget = size * torch.tensor(BITS).view(-1, 1)
    channel = channel.expand(len(SNRS), len(BITS), *channel.shape)

    def user_se(design: cfquant.Design, quantizer: str | cfquant.Quantizer) -> Tensor:
        radiated = cfquant.transmit(design, quantizer)
        return cfquant.spectral_efficiency(channel, radiated, noise=noise).flatten(-2)

    exact, found = {}, {}
    for name, network in networks.items():
        goal = "fair" if network.objective == "fair" else "mse"
        if goal not in exact:
            exact[goal] = cfquant.BCD(objective=goal)(channel, budget, power=1, noise=noise)
        theirs = user_se(exact[goal], network.quantizer)
        ours = user_se(network(channel, budget, power=1, noise=noise), network.quantizer)
        if goal == "fair":
            lead = ((ours + RATE_FLOOR) / (theirs + RATE_FLOOR)).log()
            found[name] = lead.where(theirs > 0, math.nan).nanmean(-1).exp()
        else:
            found[name] = ours.sum(-1) / theirs.sum(-1).where(theirs.any(-1), math.nan)
    return found


def draw(name: str, cells: np.ndarray, sizes: Sequence[int], path: Path) -> None:
    """The map (K, L, N, SNRs, bits) as one table."""
    table = cells.transpose(0, 1, 3, 2, 4).reshape(len(sizes), len(sizes) * len(SNRS), -1)
    figure = Figure(figsize=(12, 10), layout="constrained")
    goal = "15 fair iterations, geometric mean" if "fair" in name else "BCD(), mean sum SE"
    figure.suptitle(f"{name} over {goal}\nBlank: nothing fits, or not run (K = N = 64 with L ≥ 16)")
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
    options = parser.parse_args()
    networks = {
        name: cfquant.Unrolled.load(weight_files.released(name) if name in RELEASED else name)
        for name in options.weights
    }
    for name in [name for name, network in networks.items() if network.safeguard]:
        networks[f"{name}, alone"] = copy.deepcopy(networks[name])
        networks[f"{name}, alone"].safeguard = False
    with torch.no_grad():
        found = [ratios(networks, *size) for size in itertools.product(options.sizes, repeat=3)]
    axes = (*[options.sizes] * 3, SNRS, BITS)
    for name in networks:
        cells = torch.stack([one[name] for one in found]).view(*map(len, axes)).numpy()
        low, filled = (cells < 0.95).sum(), np.isfinite(cells).sum()
        print(f"{name}: median {np.nanmedian(cells):.2f}; below 0.95 in {low} of {filled} cells")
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
