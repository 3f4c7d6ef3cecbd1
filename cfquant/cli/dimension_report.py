"""What `cfquant dimension` prints and saves."""

import argparse

from cfquant.cli import common
from cfquant.cli.sources import Source
from cfquant.files.tables import markdown, write_csv
from cfquant.studies import dimension_figure, drawing
from cfquant.studies.dimensioning import Answer, Carrier, Level, Study, Trial
from cfquant.studies.registry import YARDSTICK

_ENOUGH_SETUPS = 20


def publish(
    options: argparse.Namespace,
    source: Source,
    study: Study,
    carrier: Carrier,
    answers: dict[str, Answer],
    yardstick: dict[str, Answer],
) -> None:
    """The table, the verdict and the files."""
    samples = sum(len(chunk.numbers) for chunk in study.chunks)
    setups = len({n for c in study.chunks for n in (c.numbers if c.setups is None else c.setups)})
    basis = f"{setups} setups" if source.setups or not source.file else f"{samples} samples"
    basis += ", if independent" * bool(source.file and not source.setups)
    title = (
        f"{options.format} for {options.objective}; {carrier.blocks} blocks of "
        f"{carrier.spacing / 1e3:g} kHz subcarriers; {carrier.update_rate:g} updates a second; "
        f"{carrier.data_width}-bit data; 95% intervals over {basis}"
    )
    shown = answers | yardstick
    lines = [_line(name, answer, carrier, options.share) for name, answer in shown.items()]
    print(f"\n{title}. Rates are in Mbit/s on each link, before headers.\n")
    print(markdown(list(lines[0]), [list(line.values()) for line in lines]))
    print(f"\n{_verdict(options, answers, carrier, yardstick)}")
    antennas = source.shape[-1]
    print(
        f"Precoding centrally would send each AP's {antennas} antenna stream"
        f"{'s' * (antennas > 1)} and no weights: {carrier.data(antennas):,.0f} Mbit/s."
    )
    if setups < _ENOUGH_SETUPS:
        common.warn(f"intervals over {setups} setups are too narrow; use {_ENOUGH_SETUPS} or more")
    if not source.subcarriers:
        common.warn("each sample stands for a whole resource block, as if the channel were flat")
    if options.error_cov and not options.estimate:
        common.warn(common.ON_THE_ESTIMATE)

    rows = [_row(name, one, trial, carrier) for name, one in shown.items() for trial in one.trials]
    write_csv(options.out / "dimension.csv", rows)
    page = dimension_figure.figure(shown, carrier, options.target, options.share, title)
    for suffix in ("png", "pdf"):
        drawing.save(page, options.out / f"dimension.{suffix}")
    print(f"\nWrote dimension.csv, .png and .pdf to {options.out}")


def _verdict(
    options: argparse.Namespace,
    answers: dict[str, Answer],
    carrier: Carrier,
    yardstick: dict[str, Answer],
) -> str:
    goal = f"{options.share:g}% of users get {options.target:g} bit/s/Hz"
    met = {name: answer for name, answer in answers.items() if answer.needed}
    if not met:
        best = max((answer.best.level for answer in answers.values()), key=lambda one: one.value)
        doubt = " More samples may settle it." * (best.high >= options.target)
        if any(answer.needed for answer in yardstick.values()):
            doubt += " Practice meets it, so try another --objective, more --layers or --trusting."
        return (
            f"The target cannot be met by this design: no rate was found at which {goal}. "
            f"The most that they reach is {_level(best)}.{doubt}"
        )
    name, answer = min(met.items(), key=lambda item: carrier.total(item[1].best))
    trial = answer.best
    doubt = " The interval is open: other channels may miss the target at any rate."
    return (
        f"So that {goal}, each link must carry {_rate(carrier.total(trial))} Mbit/s, with {name}: "
        f"{_weights(answer, carrier)} of weights, and {_rate(carrier.data(trial.most_layers))} "
        f"of the users' data.{doubt * (answer.most is None)}"
    )


def _line(name: str, answer: Answer, carrier: Carrier, share: float) -> dict[str, str]:
    trial = answer.best
    weights = _rate(carrier.weights(trial.block_bytes))
    return {
        "each link": name,
        "target": "met" if answer.needed else "not met",
        f"SE of {share:g}%": _level(trial.level),
        "weights": _weights(answer, carrier) if answer.needed and name != YARDSTICK else weights,
        "data, mean": _rate(carrier.data(trial.mean_layers)),
        "data, busiest": _rate(carrier.data(trial.most_layers)),
        "total": _rate(carrier.total(trial)),
    }


def _row(name: str, answer: Answer, trial: Trial, carrier: Carrier) -> dict[str, object]:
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
        "is_answer": int(trial is answer.needed),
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
