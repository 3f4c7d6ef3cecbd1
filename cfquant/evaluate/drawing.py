"""The common style, and figures of plain arrays.

None uses pyplot, so they need no display and leave a notebook's state alone.
"""

import itertools
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from cfquant.evaluate.statistics import Estimate
from cfquant.problem.constants import MAX_BITS
from cfquant.support.atomic import atomic

Curve = Mapping[float, Estimate]
BUDGET_LABEL = r"Bit budget $B_\mathrm{tot}$"
SE_LABEL = "Mean sum SE (bit/s/Hz)"
LEGEND_WIDTH = 36  # characters

# Okabe and Ito's colours, with markers and dashes that tell the curves apart in print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9")
_MARKERS, _DASHES = "os^Dv<>P", ("-", "--", "-.", ":")


def sweep(
    panels: Mapping[str, Mapping[str, Curve]], label: str, title: str, *, log_axis: bool = False
) -> Figure:
    """Mean sum SE along one axis, with a panel for each title and a band for each interval."""
    figure = Figure(figsize=(3.0 + 3.0 * len(panels), 4.0), layout="constrained")
    all_axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (heading, curves) in zip(all_axes, panels.items(), strict=True):
        draw_curves(axes, curves)
        if log_axis:
            doubling_axis(axes, [place for curve in curves.values() for place in curve])
        axes.set_xlabel(label)
        axes.set_title(heading, fontsize="medium")
    all_axes[0].set_ylabel(SE_LABEL)
    all_axes[0].set_ylim(bottom=0)
    add_legend(all_axes[0])
    figure.suptitle(title, fontsize="medium", parse_math=False)
    return figure


def styles() -> Iterator[dict[str, Any]]:
    """The looks of one curve after another."""
    for colour, marker, dash in zip(
        *map(itertools.cycle, (_COLOURS, _MARKERS, _DASHES)), strict=False
    ):
        yield {"color": colour, "marker": marker, "ls": dash, "ms": 4.5}


def draw_curves(axes: Axes, curves: Mapping[str, Curve]) -> None:
    """Several curves, each in a style of its own."""
    for (name, curve), style in zip(curves.items(), styles(), strict=False):
        draw_curve(axes, curve, style | {"label": name})
    axes.grid(alpha=0.3)


def draw_curve(axes: Axes, curve: Curve, style: Mapping[str, Any]) -> None:
    """A line with markers, and its intervals as a band, or as a bar for a lone point."""
    places, (values, margins) = list(curve), np.array(list(curve.values())).T
    axes.plot(places, values, **style)
    low, high = values - margins, values + margins
    if len(places) > 1:
        axes.fill_between(places, low, high, color=style["color"], alpha=0.2, lw=0)
    else:
        axes.vlines(places, low, high, color=style["color"])


def doubling_axis(axes: Axes, places: Sequence[float]) -> None:
    """A logarithmic x axis, marked at those places that leave room for their numbers."""
    if min(places) <= 0:
        return
    ticks, room = [min(places)], (max(places) / min(places)) ** (1 / 9)
    for place in sorted(places):
        if place > ticks[-1] * room:
            ticks.append(place)
    axes.set_xscale("log", base=2)
    axes.set_xticks(ticks, [f"{place:g}" for place in ticks])
    axes.minorticks_off()


def decade_axis(axes: Axes) -> None:
    """A logarithmic x axis with plain numbers."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def add_legend(axes: Axes, **place: Any) -> None:
    """A legend of plain text, whatever the names hold. Long names are broken into lines."""
    lines = [line for line in axes.get_lines() if not str(line.get_label()).startswith("_child")]
    names = [textwrap.fill(str(line.get_label()), LEGEND_WIDTH) for line in lines]
    legend = axes.legend(lines, names, fontsize="small", handlelength=2.8, **place)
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
    unit: str,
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
    right.set(xlabel="AP", ylabel=f"{unit} on its link", ylim=(0, 1.2 * max(most_bytes.max(), 1)))
    right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    right.legend(ncols=2, loc="upper right", fontsize="small")
    figure.suptitle(title, wrap=True)
    return figure


def bit_maps(maps: Mapping[str, np.ndarray], title: str) -> Figure:
    """Bit maps (L, K) side by side."""
    figure = Figure(figsize=(4.8 * len(maps), 4.4), layout="constrained")
    all_axes = figure.subplots(1, len(maps), sharey=True, squeeze=False)[0]
    for axes, (name, bits) in zip(all_axes, maps.items(), strict=True):
        draw_bits(axes, bits, name)
    figure.suptitle(title)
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
