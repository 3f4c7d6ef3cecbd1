"""`cfquant paper`: the paper's experiment, as tables, figures, a CSV and TensorBoard events."""

import argparse
from collections.abc import Mapping

from cfquant.channels.scenario import Scenario
from cfquant.cli import common
from cfquant.evaluate import drawing, paper, tensorboard_events
from cfquant.files.written_tables import markdown, write_csv
from cfquant.problem.constants import QUANTIZERS, RATE_FLOOR
from cfquant.problem.size_limits import check_network, check_samples
from cfquant.support.atomic import check_folder

_AXIS_LABELS = {"budget": drawing.BUDGET_LABEL, "aps": "Number of APs $L$"}


def run(options: argparse.Namespace) -> None:
    """Measure, print and save."""
    check_folder("--out", options.out)
    check_folder("--logdir", options.logdir)
    check_network(options.users, max(options.aps, *options.ap_counts), options.antennas)
    check_samples(options.setups * options.realizations)
    experiment = paper.Experiment(
        Scenario(users=options.users, antennas=options.antennas),
        options.setups,
        options.realizations,
        options.seed,
        options.iterations,
        options.passes,
        common.device_of(options),
        common.dtype_of(options),
    )
    sweeps = {
        "budget": [paper.Point(options.aps, budget) for budget in sorted(set(options.budgets))],
        "aps": [paper.Point(aps, options.budget) for aps in sorted(set(options.ap_counts))],
    }
    points = sorted({point for sweep in sweeps.values() for point in sweep})
    with common.progress(experiment.work(points), " APs") as bar:
        measured = experiment.measure(points, bar.update)

    rows = []
    for axis, sweep in sweeps.items():
        held = f"L = {options.aps}" if axis == "budget" else f"Btot = {options.budget:g}"
        title = f"K = {options.users}, N = {options.antennas}, {held}"
        panels = {name: measured.curves(sweep, axis, name) for name in QUANTIZERS}
        figure = drawing.sweep(
            {f"{name} quantizer": curves for name, curves in panels.items()},
            _AXIS_LABELS[axis],
            f"{title}; 95% intervals over {options.setups} setups" if options.setups > 1 else title,
            log_axis=axis == "aps",
            style=options.style,
        )
        for suffix in ("png", "pdf"):
            drawing.save(figure, options.out / f"se_vs_{axis}.{suffix}")
        tensorboard_events.write_sweep(options.logdir / "paper", f"se_vs_{axis}", figure, panels)
        print(f"Mean sum SE in bit/s/Hz at {title}, ± 95% interval over setups\n")
        header = ["Btot" if axis == "budget" else "L", *(f"{getattr(x, axis):g}" for x in sweep)]
        means = {
            name: {method: [x.text(1) for x in curve.values()] for method, curve in curves.items()}
            for name, curves in panels.items()
        }
        print(_table(header, means), end="\n\n")
        print(f"The share of users below {RATE_FLOOR:g} bit/s/Hz, who count as unserved\n")
        print(_table(header, {x: measured.unserved(sweep, x) for x in QUANTIZERS}), end="\n\n")
        rows += [{"sweep": axis, **row} for row in experiment.rows(measured, sweep)]
    write_csv(options.out / "paper.csv", rows)
    print(f"Wrote figures and paper.csv to {options.out}, and events to {options.logdir}")


def _table(header: list[str], cells: Mapping[str, Mapping[str, list[str]]]) -> str:
    rows = [
        [f"{method}, {quantizer}", *row]
        for quantizer, methods in cells.items()
        for method, row in methods.items()
    ]
    return markdown(header, rows)
