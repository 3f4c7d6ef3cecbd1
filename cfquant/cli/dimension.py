"""`cfquant dimension`: what each link must carry so that enough users reach a target SE."""

import argparse
import math

from cfquant.channels.scenario import Scenario
from cfquant.channels.wideband import LIGHT
from cfquant.cli import common
from cfquant.cli.dimension_report import publish
from cfquant.cli.sources import Source, open_source, scenario_of
from cfquant.evaluate.capabilities import objection
from cfquant.evaluate.least_cap import Study
from cfquant.evaluate.methods import Method
from cfquant.files.lazy_array import check_fits_memory
from cfquant.files.reading import checked_spacing
from cfquant.fronthaul.dimensioning import Carrier, Row, update_rates
from cfquant.fronthaul.oran.weights import PER_PRB
from cfquant.support.atomic import check_folder

_USUAL_SETUPS, _USUAL_HISTORY = 40, 8
_LEAST_SPACING = 15e3  # Hz; those of 5G are this times a power of two


def run(options: argparse.Namespace) -> None:
    """Search, print and save."""
    check_folder("--out", options.out)
    if options.share > 100 or options.share < 1:
        raise ValueError(f"--share is in percent, from 1 to 100, got {options.share:g}")
    quantizer = "matched" if options.format == "shaped" else None
    method = Method.named(
        options.format,
        quantizer,
        objective=options.objective,
        trusting=options.trusting,
        width=options.width,
    ).within_budget()
    if options.bundle and not (method.entry.has_width or method.has_bit_map):
        raise ValueError(
            f"--bundle is for the formats oran and shaped, and {options.format} takes none"
        )
    spacing = _spacing(options)
    if options.file is None:
        options.samples = options.samples or _USUAL_SETUPS
    # A band that is made here gets its entries as far apart as --per-prb says that they are.
    is_made = options.file is None or options.subcarriers
    options.spacing = spacing * PER_PRB / (options.per_prb or PER_PRB) if is_made else None
    rates, ours, others = _update_rates(options), dict[str, Row](), dict[str, Row]()
    for rate in rates:
        if options.history and options.file is None:
            options.lag = 1 / rate
        source, study, carrier = _study(options, method, rate, spacing)
        with common.progress(None, " samples") as bar:
            study = study._replace(advance=bar.update)
            answers = dict(study.answers(method, options.target, source.layers, options.layers))
            yardsticks = study.yardsticks(method, options.target)
        before = min((row.total for row in ours.values()), default=math.inf)
        label = f", {rate:g} updates/s" * (len(rates) > 1)
        for rows, found in ((ours, answers), (others, yardsticks)):
            rows |= {name + label: Row(answer, carrier) for name, answer in found.items()}
        # Once fresher weights have saved nothing, still more of them only cost.
        if not options.update_rate and min(row.total for row in ours.values()) == before < math.inf:
            break
    publish(options, source, study, ours, others)


def _spacing(options: argparse.Namespace) -> float:
    """That of the carrier's subcarriers, in Hz, which sets the rate of the users' data."""
    if options.file is None:
        spacing = scenario_of(options).spacing
    else:
        spacing = checked_spacing(options.spacing or Scenario().spacing)
    if (options.per_prb or PER_PRB) != PER_PRB and math.log2(spacing / _LEAST_SPACING) % 1:
        common.warn(
            f"the spacing of {spacing / 1e3:g} kHz is taken for that of the carrier's subcarriers, "
            "and not for that of the band's entries, which follows from it and --per-prb"
        )
    return spacing


def _update_rates(options: argparse.Namespace) -> list[float]:
    """Those to try. Where they decide the channel's age, this also asks for a history."""
    rates = options.update_rate or []
    if options.file is not None or (len(rates) == 1 and options.speed is None):
        if len(rates) != 1:
            raise ValueError("a file's channels cannot be aged, so give one --update-rate")
        return rates
    scenario = scenario_of(options)
    if len(rates) != 1 and not scenario.speed:
        raise ValueError("give one --update-rate, or the users' --speed to have the best one found")
    options.history = options.history or _USUAL_HISTORY
    return rates or update_rates(scenario.speed * scenario.carrier / LIGHT)


def _study(
    options: argparse.Namespace, method: Method, rate: float, spacing: float
) -> tuple[Source, Study, Carrier]:
    is_band = method.entry.whole_band or bool(options.bundle)
    with open_source(options, is_band) as source:
        names = source.names | {"ap_budget" if method.has_bit_map else "ap_bytes"}
        if refusal := objection(method, names, True, is_band=is_band):
            raise ValueError(refusal)
        _check_limits(options.layers or [], source)
        carrier = _carrier(options, source, rate, spacing)
        data_share = source.counting().data_share
        check_fits_memory("the channels", (source.samples, *source.sample_shape), 32)
        # No method here reads a history, which would take several times the memory.
        chunks = [chunk.without_history() for chunk in source.chunks()]
        return (
            source,
            Study(chunks, options.share / 100, data_share, options.target / data_share),
            carrier,
        )


def _carrier(options: argparse.Namespace, source: Source, rate: float, spacing: float) -> Carrier:
    scenario = source.origin if isinstance(source.origin, Scenario) else None
    if scenario and scenario.speed and scenario.lag < 1 / rate:
        common.warn(
            f"weights are used for {1000 / rate:g} ms, but the scenario ages the "
            f"channel by only {1000 * scenario.lag:g} ms; raise its lag, or give --speed"
        )
    return Carrier(options.blocks, spacing, rate, options.data_width)


def _check_limits(limits: list[int], source: Source) -> None:
    streams = source.counts.get("streams", 1)
    for limit in limits:
        if limit % streams or limit > source.layers:
            whole = f" whole users of {streams} streams, and" * (streams > 1)
            raise ValueError(f"--layers must be{whole} at most {source.layers}, got {limit}")
