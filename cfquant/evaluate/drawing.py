"""Figures of plain arrays, and the parts that all figures share.

None uses pyplot, so they need no display and leave a notebook's state alone.
"""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from cfquant.evaluate.figure_styles import COLOURS, COLUMN_WIDTH, Page, looks, styled
from cfquant.evaluate.statistics import Estimate
from cfquant.problem.constants import MAX_BITS
from cfquant.support.atomic import atomic

Curve = Mapping[float, Estimate]
BUDGET_LABEL = r"Bit budget $B_\mathrm{tot}$"
SE_LABEL = "Mean sum SE (bit/s/Hz)"
LEGEND_WIDTH = 36  # characters
GRID = "0.88"  # a solid grey, since print does not take transparency well


def sweep(
    panels: Mapping[str, Mapping[str, Curve]],
    label: str,
    title: str,
    *,
    log_axis: bool = False,
    style: str = "screen",
) -> Figure:
    """Mean sum SE along one axis, with a panel for each heading. A paper's column stacks them."""
    count, is_column = len(panels), style == "ieee"
    with styled(style):
        figure = Page(COLUMN_WIDTH, 0.6 + 1.8 * count) if is_column else Page(3 + 3 * count, 4)
        grid = (count, 1) if is_column else (1, count)
        all_axes = figure.subplots(*grid, sharex=True, sharey=True, squeeze=False).ravel()
        for axes, (heading, curves) in zip(all_axes, panels.items(), strict=True):
            draw_curves(axes, curves, style)
            if log_axis:
                doubling_axis(axes, [place for curve in curves.values() for place in curve])
            axes.set(xlabel=label, ylabel=SE_LABEL)
            axes.set_title(heading, fontsize="medium")
            axes.label_outer()
        all_axes[0].set_ylim(bottom=0)
        if is_column:  # a caption takes the title's place
            add_legend_below(all_axes[0])
        else:
            add_legend(all_axes[0])
            figure.suptitle(title, fontsize="medium", parse_math=False)
    return figure


def draw_curves(axes: Axes, curves: Mapping[str, Curve], style: str = "screen") -> None:
    """Several curves, each with a look of its own."""
    for (name, curve), look in zip(curves.items(), looks(style), strict=False):
        draw_curve(axes, curve, look | {"label": name}, style)
    axes.grid(color=GRID)


def draw_curve(axes: Axes, curve: Curve, look: Mapping[str, Any], style: str = "screen") -> None:
    """A line with markers, and its intervals as a band. Print and lone points get bars."""
    places, (values, margins) = list(curve), np.array(list(curve.values())).T
    axes.plot(places, values, **look)
    low, high = values - margins, values + margins
    if len(places) > 1 and style == "screen":
        axes.fill_between(places, low, high, color=look["color"], alpha=0.2, lw=0)
    else:
        axes.vlines(places, low, high, color=look["color"])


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
    """Within the axes, or where `place` says."""
    _as_text(axes.legend(*_named_lines(axes), fontsize="small", handlelength=3.4, **place))


def add_legend_below(axes: Axes) -> None:
    """Under the whole figure, in as many columns as a paper's column has room for."""
    lines, names = _named_lines(axes)
    longest = max(map(len, names))
    columns = 3 if longest <= 11 else 2 if longest <= 23 else 1
    plain = {"frameon": False, "handlelength": 3.4, "columnspacing": 1.2, "borderpad": 0}
    _as_text(axes.figure.legend(lines, names, loc="outside lower center", ncols=columns, **plain))


def _named_lines(axes: Axes) -> tuple[list[Any], list[str]]:
    lines = [line for line in axes.get_lines() if not str(line.get_label()).startswith("_child")]
    return lines, [textwrap.fill(str(line.get_label()), LEGEND_WIDTH) for line in lines]


def _as_text(legend: Legend) -> None:
    """Whatever the names hold."""
    for text in legend.get_texts():
        text.set_parse_math(False)


def bit_map(bits: np.ndarray, snr: np.ndarray, title: str) -> Figure:
    """The bits (L, K) beside each link's linear SNR (L, K)."""
    figure = Page(9.6, 4.4)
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
    figure = Page(9.6, 4.0)
    left, right = figure.subplots(1, 2)
    left.step(np.append(levels[0], levels), np.append(0, shares), where="post", color=COLOURS[0])
    left.set(
        xlabel="User SE (bit/s/Hz)",
        ylabel="Share of users at or below",
        xlim=(0, 1.05 * levels[-1] or 1),  # a cap puts most users at the last level
        ylim=(0, 1),
    )
    left.grid(color=GRID)
    aps = np.arange(len(mean_bytes))
    right.bar(aps, mean_bytes, color=COLOURS[0], label="mean")
    right.plot(aps, most_bytes, "v", color=COLOURS[1], label="largest")
    right.set(xlabel="AP", ylabel=f"{unit} on its link", ylim=(0, 1.2 * max(most_bytes.max(), 1)))
    right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    right.legend(ncols=2, loc="upper right", fontsize="small")
    figure.suptitle(title, wrap=True)
    return figure


def bit_maps(maps: Mapping[str, np.ndarray], title: str) -> Figure:
    """Bit maps (L, K) side by side."""
    figure = Page(4.8 * len(maps), 4.4)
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
    """Write a figure atomically."""
    with atomic(path) as draft:
        figure.savefig(draft, dpi=200, format=path.suffix[1:].lower())


def _label_links(axes: Axes, title: str) -> None:
    axes.set(xlabel="User", ylabel="AP", title=title)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
