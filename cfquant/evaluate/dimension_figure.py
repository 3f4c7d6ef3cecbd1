"""The picture of `cfquant dimension`."""

from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cfquant.evaluate import drawing
from cfquant.evaluate.figure_styles import Page, looks
from cfquant.fronthaul.dimensioning import Row


def figure(rows: Mapping[str, Row], target: float, share: float, title: str) -> Figure:
    """The users' SE against the rate of the weights, beside what the busiest link carries."""
    page = Page(10.4, max(4.2, 0.45 * len(rows)))
    left, right = page.subplots(1, 2)
    for (name, (answer, carrier)), style in zip(rows.items(), looks(), strict=False):
        places = [carrier.weights(trial.block_bytes) for trial in answer.trials]
        if not any(places):  # central precoding sends no weights
            left.axhline(answer.best.level.value, label=name, color=style["color"], ls=":")
            continue
        values, lows, highs = zip(*(trial.level for trial in answer.trials), strict=True)
        left.plot(places, values, label=name, **style)
        if len(places) > 1:
            left.fill_between(places, lows, highs, color=style["color"], alpha=0.2, lw=0)
        else:
            left.vlines(places, lows, highs, color=style["color"])
    left.axhline(target, color="0.4", lw=1, label="target")
    left.set_xlabel("Weights on each link (Mbit/s)")
    left.set_ylabel(f"SE that {share:g}% of users reach (bit/s/Hz)")
    left.set_ylim(bottom=0)
    left.grid(alpha=0.3)
    drawing.decade_axis(left)
    drawing.add_legend(left)
    _draw_links(right, rows)
    page.suptitle(title, fontsize="medium", parse_math=False, wrap=True)
    return page


def _draw_links(axes: Axes, rows: Mapping[str, Row]) -> None:
    """Only those that meet the target get a bar."""
    met = [(answer.needed, carrier) for answer, carrier in rows.values()]
    data = [carrier.data(trial.most_layers) if trial else 0 for trial, carrier in met]
    weights = [carrier.weights(trial.block_bytes) if trial else 0 for trial, carrier in met]
    axes.barh(list(rows), data, 0.5, color="0.75", label="users' data")
    bars = axes.barh(list(rows), weights, 0.5, left=data, color="0.15", label="weights")
    totals = [
        f"{carrier.total(trial):,.0f}" if trial else "target not met" for trial, carrier in met
    ]
    axes.bar_label(bars, totals, padding=3, fontsize="small")
    longest = max(map(sum, zip(data, weights, strict=True)))
    axes.set(xlabel="The busiest link, at the target (Mbit/s)", xlim=(0, 1.2 * longest or 1))
    axes.set_ylim(len(rows) - 0.4, -1)
    axes.legend(ncols=2, loc="upper right", fontsize="small")
