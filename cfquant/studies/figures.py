"""Figures. None uses pyplot, so they need no display and leave a notebook's state alone."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cfquant.core.atomic import atomic
from cfquant.core.constants import MAX_BITS
from cfquant.core.tweaks import STEP_TWEAKS
from cfquant.studies.intervals import Estimate

Curve = Mapping[float, Estimate]
BUDGET_LABEL = r"Bit budget $B_\mathrm{tot}$"

# Okabe and Ito's colours, with markers and dashes that tell the curves apart in print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS, _DASHES = "os^Dv<>P", ("-", "--", "-.", ":")


def sweep(
    panels: Mapping[str, Mapping[str, Curve]], label: str, title: str, *, log_axis: bool = False
) -> Figure:
    """Mean sum SE along one axis, with a panel for each title and a band for each interval."""
    figure = Figure(figsize=(3.0 + 3.0 * len(panels), 4.0), layout="constrained")
    all_axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (heading, curves) in zip(all_axes, panels.items(), strict=True):
        draw_curves(axes, curves)
        places = sorted({place for curve in curves.values() for place in curve})
        if log_axis and places[0] > 0:
            axes.set_xscale("log", base=2)
            axes.set_xticks(places, [f"{place:g}" for place in places])
            axes.minorticks_off()
        axes.set_xlabel(label)
        axes.set_title(heading, fontsize="medium")
    all_axes[0].set_ylabel("Mean sum SE (bit/s/Hz)")
    all_axes[0].set_ylim(bottom=0)
    add_legend(all_axes[0])
    figure.suptitle(title, fontsize="medium", parse_math=False)
    return figure


def draw_curves(axes: Axes, curves: Mapping[str, Curve]) -> None:
    """Lines with markers, and their intervals as bands."""
    styles = zip(*map(itertools.cycle, (_COLOURS, _MARKERS, _DASHES)), strict=False)
    for (name, curve), (colour, marker, dash) in zip(curves.items(), styles, strict=False):
        places, (values, margins) = list(curve), np.array(list(curve.values())).T
        axes.plot(places, values, color=colour, marker=marker, ls=dash, ms=4.5, label=name)
        axes.fill_between(places, values - margins, values + margins, color=colour, alpha=0.2, lw=0)
    axes.grid(alpha=0.3)


def add_legend(axes: Axes) -> None:
    """A legend of plain text, whatever the names hold."""
    lines = axes.get_lines()
    legend = axes.legend(lines, [str(line.get_label()) for line in lines], fontsize="small")
    for text in legend.get_texts():
        text.set_parse_math(False)


def bit_map(bits: np.ndarray, snr: np.ndarray, title: str) -> Figure:
    """The bits (L, K) beside each link's linear SNR (L, K)."""
    figure = Figure(figsize=(9.6, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    draw_bits(left, bits, "Bits (blank: not sent)")
    decibels = 10 * np.ma.log10(snr)
    image = right.imshow(decibels, cmap="cividis", aspect="auto", interpolation="nearest")
    figure.colorbar(image, ax=right, label="dB")
    _label_links(right, "Link SNR at full power (blank: no link)")
    figure.suptitle(title)
    return figure


def summary(
    levels: np.ndarray,
    shares: np.ndarray,
    mean_bytes: np.ndarray,
    most_bytes: np.ndarray,
    title: str,
) -> Figure:
    """The distribution of user SE, beside each link's mean and largest packet (L,)."""
    figure = Figure(figsize=(9.6, 4.0), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.step(np.append(levels[0], levels), np.append(0, shares), where="post", color=_COLOURS[0])
    left.set(
        xlabel="User SE (bit/s/Hz)",
        ylabel="Share of users at or below",
        xlim=(0, None),
        ylim=(0, 1),
    )
    left.grid(alpha=0.3)
    aps = np.arange(len(mean_bytes))
    right.bar(aps, mean_bytes, color=_COLOURS[0], label="mean")
    right.plot(aps, most_bytes, "v", color=_COLOURS[1], label="largest")
    right.set(xlabel="AP", ylabel="Bytes on its link", ylim=(0, 1.2 * max(most_bytes.max(), 1)))
    right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    right.legend(ncols=2, loc="upper right", fontsize="small")
    figure.suptitle(title)
    return figure


def bit_maps(maps: Mapping[str, np.ndarray], title: str) -> Figure:
    """Bit maps (L, K) side by side."""
    figure = Figure(figsize=(4.8 * len(maps), 4.4), layout="constrained")
    all_axes = figure.subplots(1, len(maps), sharey=True, squeeze=False)[0]
    for axes, (name, bits) in zip(all_axes, maps.items(), strict=True):
        draw_bits(axes, bits, name)
    figure.suptitle(title)
    return figure


def tweaks(values: np.ndarray, budgets: Sequence[float]) -> Figure:
    """The step tweaks (budgets, layers, tweaks) against the layer. Zero is the exact algorithm."""
    figure = Figure(figsize=(9.6, 4.4), layout="constrained")
    *panels, spare = figure.subplots(2, 4, sharex=True).flat
    for axes, name, table in zip(panels, STEP_TWEAKS, np.moveaxis(values, -1, 0), strict=True):
        # The last layer always spends the budget itself.
        rows = table[:, :-1] if name == "spending" and table.shape[1] > 1 else table
        curves = {
            f"Btot = {budget:g}": {float(at): Estimate(x, 0) for at, x in enumerate(row, start=1)}
            for budget, row in zip(budgets, rows, strict=True)
        }
        draw_curves(axes, curves)
        axes.set_title(name, fontsize="medium")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    spare.axis("off")
    spare.legend(*panels[0].get_legend_handles_labels(), loc="center")
    figure.supxlabel("Layer", fontsize="medium")
    return figure


def draw_bits(axes: Axes, bits: np.ndarray, title: str) -> None:
    """One bit map (L, K), with its numbers if there is room."""
    colours = matplotlib.colormaps["viridis"].resampled(MAX_BITS)
    shown = np.ma.masked_equal(bits, 0)
    image = axes.imshow(
        shown, colours, vmin=0.5, vmax=MAX_BITS + 0.5, aspect="auto", interpolation="nearest"
    )
    axes.figure.colorbar(image, ax=axes, ticks=range(1, MAX_BITS + 1), label="bits a real number")
    for l, k in np.argwhere(bits) if max(bits.shape) <= 24 else ():
        colour = "white" if bits[l, k] < 8 else "black"
        axes.text(k, l, str(bits[l, k]), ha="center", va="center", size=7, color=colour)
    _label_links(axes, title)


def save(figure: Figure, path: Path) -> None:
    """Write a figure atomically, with fonts that publishers accept."""
    with atomic(path) as draft, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(draft, dpi=200, format=path.suffix[1:].lower())


def _label_links(axes: Axes, title: str) -> None:
    axes.set(xlabel="User", ylabel="AP", title=title)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
