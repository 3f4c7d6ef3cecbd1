"""The plots of a comparison. A method has the same look in all of them."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cfquant.evaluate import drawing
from cfquant.evaluate.figure_styles import COLUMN_WIDTH, Page, looks, styled
from cfquant.evaluate.method_results import FIGURE_STYLES, MethodResults, Series
from cfquant.evaluate.statistics import Tally
from cfquant.problem.arguments import check_choice

_LABELS = {
    "budget": drawing.BUDGET_LABEL,
    "bytes": "Wire bytes, all APs together",
    "iteration": "Iterations",
    "time": "Time for each channel (µs)",
    "cdf": "User SE (bit/s/Hz)",
}
_BAND_LABELS = {
    "budget": f"{drawing.BUDGET_LABEL} of each bundle",
    "bytes": "Wire bytes a resource block, all APs together",
    "time": "Time for each band (µs)",
}


def figure(
    results: Sequence[MethodResults], against: str | None, title: str, style: str = "screen"
) -> Figure:
    """A plot of its own, with the legend outside it, where no number of methods hides a curve."""
    if style == "ieee":  # a caption takes the title's place
        return cast(Figure, draw(results, against, None, None, style).figure)
    longest = max(len(one.label(name)) for one in results for name in one.whole)
    page = Page(6.4 + 0.075 * min(longest, drawing.LEGEND_WIDTH), 4.2)
    axes = draw(results, against, page.subplots(), None, style)
    drawing.add_legend(axes, loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0)
    page.suptitle(title, fontsize="medium", parse_math=False, wrap=True)
    return page


def draw(
    results: Sequence[MethodResults],
    against: str | None,
    axes: Axes | None,
    budget: float | None,
    style: str,
) -> Axes:
    """See `Comparison.plot`. The results must share their channels and budgets."""
    is_column = check_choice("style", style, FIGURE_STYLES) == "ieee" and axes is None
    with styled(style):
        rows = math.ceil(sum(len(one.whole) for one in results) / 2)  # of the legend
        if axes is None:
            axes = (Page(COLUMN_WIDTH, 2.3 + 0.15 * rows) if is_column else Page(6, 4)).subplots()
        _draw_methods(results, against, axes, budget, style)
        (drawing.add_legend_below if is_column else drawing.add_legend)(axes)
    return axes


def _draw_methods(
    results: Sequence[MethodResults],
    against: str | None,
    axes: Axes,
    budget: float | None,
    style: str,
) -> None:
    first = results[0]
    swept = "bytes" if first.in_bytes else "budget"
    against = check_choice("against", against or swept, tuple(_LABELS))
    _check(results, against, swept, budget)
    shown = sorted(first.budgets)[len(first.budgets) // 2] if budget is None else budget
    methods = [(result, name) for result in results for name in result.whole]
    places = list(first.budgets) * first.has_budgets
    for (result, name), look in zip(methods, looks(style), strict=False):
        look["label"] = result.label(name) if against == swept else result.label_with_bytes(name)
        own = result.own_bytes(name)
        if against == swept and own is not None:
            places.append(round(own))
            drawing.draw_curve(axes, {own: result.sum_se(name)[0]}, look, style)
        elif against == swept and not result.has_budgets:
            axes.axhline(result.sum_se(name)[0].value, **look).set_marker("")
        elif against == swept:
            curve = sorted(zip(result.budgets, result.sum_se(name), strict=True))
            drawing.draw_curve(axes, dict(curve), look, style)
        else:
            _draw_one_budget(axes, against, result, name, result.budgets.index(shown), look, style)

    band_labels = _BAND_LABELS if "subcarriers" in first.counts else {}
    axes.set_xlabel((_LABELS | band_labels)[against])
    axes.set_ylabel("Share of users at or below" if against == "cdf" else drawing.SE_LABEL)
    axes.grid(color=drawing.GRID)
    if against == swept:
        drawing.doubling_axis(axes, places or [0])
    elif first.has_budgets:
        heading = (
            f"{shown:g} {first.unit}" if first.in_bytes else rf"$B_\mathrm{{tot}}$ = {shown:g}"
        )
        axes.set_title(heading, fontsize="medium")
    if against == "cdf":
        axes.set_ylim(0, 1)
    elif against != swept:
        drawing.decade_axis(axes)


def _check(
    results: Sequence[MethodResults], against: str, swept: str, budget: float | None
) -> None:
    if against in ("budget", "bytes") and against != swept:
        keyword = "budget_bytes" if against == "bytes" else "budgets"
        raise ValueError(f"to plot against {against}, give compare {keyword}=")
    if against == "iteration" and not any(len(one.series) > len(one.whole) for one in results):
        raise ValueError(
            "to plot against iteration, give compare by_iteration=True, and a method with an "
            "attribute or a keyword `iterations` above 1"
        )
    if budget is not None and budget not in results[0].budgets:
        raise ValueError(
            f"budget must be one of those compared, {results[0].budgets}, got {budget}"
        )


def _draw_one_budget(
    axes: Axes,
    against: str,
    result: MethodResults,
    name: str,
    index: int,
    look: dict[str, Any],
    style: str,
) -> None:
    tally, whole = result.tallies[index], result.whole[name]
    runs = _runs(result, name, tally)
    if against == "cdf":
        levels, shares = tally.distribution(whole)
        # Markers at the deciles tell curves apart whose colours have begun to repeat.
        marks = (1 + np.searchsorted(shares, np.arange(0.1, 1, 0.2))).tolist()
        points = np.append(levels[0], levels), np.append(0, shares)
        axes.step(*points, where="post", markevery=marks, **look)
    elif against == "time":
        if not math.isnan(tally.seconds(whole)):  # saved precoders have no time
            curve = {1e6 * tally.seconds(run): tally.mean(run) for run in runs}
            drawing.draw_curve(axes, curve, look, style)
    elif len(runs) > 1 or whole.iterations == 1:
        drawing.draw_curve(
            axes, {run.iterations or 0: tally.mean(run) for run in runs}, look, style
        )
    else:
        axes.axhline(tally.mean(whole).value, **look).set_marker("")


def _runs(result: MethodResults, name: str, tally: Tally) -> list[Series]:
    """A method's runs by depth. One that ignores its `iterations` is not credited with fewer."""
    runs = sorted(run for run in result.series if run.name == name)
    return runs if len({tally.mean(run).value for run in runs}) > 1 else runs[-1:]
