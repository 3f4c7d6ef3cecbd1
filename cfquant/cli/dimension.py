"""`cfquant dimension`: what each link must carry so that enough users reach a target SE."""

import argparse

from cfquant.channels.scenario import Scenario
from cfquant.cli import common
from cfquant.cli.dimension_report import publish
from cfquant.cli.sources import Source, open_source
from cfquant.core.atomic import check_folder
from cfquant.files.reading import checked_spacing
from cfquant.files.stored import check_fits_memory
from cfquant.oran.weights import PER_PRB
from cfquant.studies.capabilities import objection
from cfquant.studies.dimensioning import Carrier, Study
from cfquant.studies.methods import Method

_USUAL_SETUPS = 40


def run(options: argparse.Namespace) -> None:
    """Search, print and save."""
    check_folder("--out", options.out)
    if options.share > 100 or options.share < 1:
        raise ValueError(f"--share is in percent, from 1 to 100, got {options.share:g}")
    method = Method.named(
        options.format, objective=options.objective, trusting=options.trusting, width=options.width
    ).within_budget()
    if options.bundle and not method.entry.has_width:
        raise ValueError(f"--bundle is for the format oran, and {options.format} takes none")
    spacing = options.spacing and checked_spacing(options.spacing)
    if options.file is None:
        options.samples = options.samples or _USUAL_SETUPS
    elif not options.subcarriers:
        options.spacing = None  # it only sets the rate of the data
    with open_source(options, method.entry.whole_band) as source:
        names, is_band = source.names | {"ap_bytes"}, method.entry.whole_band
        if refusal := objection(method, names, True, is_band=is_band):
            raise ValueError(refusal)
        _check_limits(options.layers or [], source)
        carrier = _carrier(options, source, spacing)
        data_share = source.conventions().data_share
        check_fits_memory("the channels", (source.samples, *source.sample_shape), 32)
        study = Study(list(source.chunks()), options.share / 100, data_share)
    with common.progress(None, " samples") as bar:
        study = study._replace(advance=bar.update)
        answers = dict(study.answers(method, options.target, _layers(source), options.layers))
        yardstick = study.yardstick(options.target)
    publish(options, source, study, carrier, answers, yardstick)


def _carrier(options: argparse.Namespace, source: Source, spacing: float | None) -> Carrier:
    scenario = source.origin if isinstance(source.origin, Scenario) else None
    if scenario and scenario.speed and scenario.lag < 1 / options.update_rate:
        common.warn(
            f"weights are used for {1000 / options.update_rate:g} ms, but the scenario ages the "
            f"channel by only {1000 * scenario.lag:g} ms; raise its lag"
        )
    between_entries = scenario.spacing if scenario else spacing
    spacing = between_entries * source.per_prb / PER_PRB if between_entries else Scenario().spacing
    return Carrier(options.blocks, spacing, options.update_rate, options.data_width)


def _layers(source: Source) -> int:
    return source.users * source.counts.get("streams", 1)


def _check_limits(limits: list[int], source: Source) -> None:
    streams = source.counts.get("streams", 1)
    for limit in limits:
        if limit % streams or limit > _layers(source):
            whole = f" whole users of {streams} streams, and" * (streams > 1)
            raise ValueError(f"--layers must be{whole} at most {_layers(source)}, got {limit}")
