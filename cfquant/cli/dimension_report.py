"""What `cfquant dimension` prints and saves."""

import argparse

from cfquant.channels.scenario import Scenario
from cfquant.cli import common
from cfquant.cli.sources import Source
from cfquant.evaluate import dimension_figure, drawing
from cfquant.evaluate.least_cap import CENTRAL, Study
from cfquant.evaluate.registry import YARDSTICK
from cfquant.files.written_tables import markdown, write_csv
from cfquant.fronthaul.dimensioning import Answer, Carrier, Level, Row, Trial

_ENOUGH_SETUPS = 20


def publish(
    options: argparse.Namespace,
    source: Source,
    study: Study,
    ours: dict[str, Row],
    others: dict[str, Row],
) -> None:
    """The table, the verdict and the files."""
    shown = ours | others
    carrier, *more = {row.carrier for row in shown.values()}
    facts = [f"{carrier.update_rate:g} updates a second"] * (not more)
    if options.history and isinstance(source.origin, Scenario):
        facts += [f"{3.6 * source.origin.speed:g} km/h, predicted"]
    if degrees := source.shared.get("phase_error"):
        facts += [f"phase errors of {degrees:g}°"]
    samples = sum(len(chunk.numbers) for chunk in study.chunks)
    setups = len({n for c in study.chunks for n in (c.numbers if c.setups is None else c.setups)})
    basis = f"{setups} setups" if source.setups or not source.file else f"{samples} samples"
    basis += ", if independent" * bool(source.file and not source.setups)
    title = (
        f"{options.format} for {options.objective}; {carrier.blocks} blocks of "
        f"{carrier.spacing / 1e3:g} kHz subcarriers; {'; '.join(facts)}; "
        f"{carrier.data_width}-bit data; 95% intervals over {basis}"
    )
    lines = [_line(name, *row, options.share) for name, row in shown.items()]
    print(f"\n{title}. Rates are in Mbit/s on each link, before headers.\n")
    print(markdown(list(lines[0]), [list(line.values()) for line in lines]))
    print(f"\n{_verdict(options, ours, others)}")
    if setups < _ENOUGH_SETUPS:
        common.warn(f"intervals over {setups} setups are too narrow; use {_ENOUGH_SETUPS} or more")
    if not source.subcarriers:
        common.warn("each sample stands for a whole resource block, as if the channel were flat")
    if options.error_cov and not options.estimate:
        common.warn(common.ON_THE_ESTIMATE)

    rows = [_row(name, *row, trial) for name, row in shown.items() for trial in row.answer.trials]
    rows.sort(key=lambda row: not str(row["limit"]).startswith(CENTRAL))
    write_csv(options.out / "dimension.csv", rows)
    page = dimension_figure.figure(shown, options.target, options.share, title)
    for suffix in ("png", "pdf"):
        drawing.save(page, options.out / f"dimension.{suffix}")
    print(f"\nWrote dimension.csv, .png and .pdf to {options.out}")


def _verdict(options: argparse.Namespace, ours: dict[str, Row], others: dict[str, Row]) -> str:
    goal = f"{options.share:g}% of users get {options.target:g} bit/s/Hz"
    name, row = min(ours.items(), key=lambda item: item[1].total)
    if (trial := row.answer.needed) is None:
        best = max((one.answer.best.level for one in ours.values()), key=lambda one: one.value)
        doubt = " More samples may settle it." * (best.high >= options.target)
        if any(one.answer.needed for name, one in others.items() if name.startswith(YARDSTICK)):
            doubt += " Practice meets it, so try another --objective, more --layers or --trusting."
        return (
            f"The target cannot be met by this design: no rate was found at which {goal}. "
            f"The most that they reach is {_level(best)}.{doubt}"
        )
    doubt = " The interval is open: other channels may miss the target at any rate."
    central = min(one.total for name, one in others.items() if name.startswith(CENTRAL))
    cheaper = f" Precoding centrally would take less: {_rate(central)} Mbit/s."
    return (
        f"So that {goal}, each link must carry {_rate(row.total)} Mbit/s, with {name}: "
        f"{_weights(*row)} of weights, and {_rate(row.carrier.data(trial.most_layers))} "
        f"of the users' data.{doubt * (row.answer.most is None)}{cheaper * (central < row.total)}"
    )


def _line(name: str, answer: Answer, carrier: Carrier, share: float) -> dict[str, str]:
    trial = answer.best
    weights = _rate(carrier.weights(trial.block_bytes))
    is_searched = answer.needed and not name.startswith((YARDSTICK, CENTRAL))
    return {
        "each link": name,
        "target": "met" if answer.needed else "not met",
        f"SE of {share:g}%": _level(trial.level),
        "unserved": f"{trial.unserved:.1%}",
        "weights": _weights(answer, carrier) if is_searched else weights,
        "data, mean": _rate(carrier.data(trial.mean_layers)),
        "data, busiest": _rate(carrier.data(trial.most_layers)),
        "total": _rate(carrier.total(trial)),
    }


def _row(name: str, answer: Answer, carrier: Carrier, trial: Trial) -> dict[str, object]:
    return {
        "limit": name,
        "block_bytes": trial.block_bytes,
        **dict(zip(("user_se", "user_se_low", "user_se_high"), trial.level, strict=True)),
        "layers_mean": trial.mean_layers,
        "layers_most": trial.most_layers,
        "weights_mbps": carrier.weights(trial.block_bytes),
        "data_mean_mbps": carrier.data(trial.mean_layers),
        "data_most_mbps": carrier.data(trial.most_layers),
        "total_mbps": carrier.total(trial),
        "is_answer": int(trial is answer.needed and not name.startswith(CENTRAL)),
        "update_rate": carrier.update_rate,
        "unserved": trial.unserved,
    }


def _weights(answer: Answer, carrier: Carrier) -> str:
    value, low, high = (
        _rate(carrier.weights(trial.block_bytes)) if trial else "no bound"
        for trial in (answer.needed, answer.least, answer.most)
    )
    return f"{value} ({low} to {high})"


def _level(level: Level) -> str:
    return "{:.2f} ({:.2f} to {:.2f})".format(*level)


def _rate(megabits: float) -> str:
    return f"{megabits:,.0f}" if megabits >= 100 else f"{megabits:.3g}"
