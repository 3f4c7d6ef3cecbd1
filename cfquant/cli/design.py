"""`cfquant design`: precoders and bits, or packets, for the channels in a user's file."""

import argparse
import contextlib
import dataclasses
import math

import numpy as np
import torch

from cfquant.cli import common
from cfquant.cli.sources import Source, open_source
from cfquant.codec import model
from cfquant.codec.batches import link_bytes
from cfquant.core.atomic import check_output
from cfquant.files import results
from cfquant.studies.methods import Method
from cfquant.studies.problems import Chunk
from cfquant.studies.registry import METHODS
from cfquant.studies.runner import Outcome, solve
from cfquant.studies.statistics import Column, Tally

_PICTURES = (".png", ".pdf", ".svg")
_KEY = "design"  # of the one method in the tally


@dataclasses.dataclass
class _Findings:
    """What is kept of all chunks, for the report and the plots."""

    tally: Tally
    total_bytes: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(1))  # (L,)
    most_bytes: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(1))  # (L,)
    shown: tuple[int, np.ndarray, np.ndarray] | None = None  # a sample's number, bits and link SNRs

    def add(self, chunk: Chunk, outcome: Outcome, wanted: int | None) -> None:
        numbers = chunk.numbers
        self.tally.add({_KEY: Column(outcome.se, outcome.bits_spent())}, chunk.setups)
        if outcome.packets:
            lengths = link_bytes(outcome.packets).numpy()
            self.total_bytes = self.total_bytes + lengths.sum(0)
            self.most_bytes = np.maximum(self.most_bytes, lengths.max(0))
        if outcome.design and self.shown is None and (wanted is None or wanted in numbers):
            row = 0 if wanted is None else numbers.tolist().index(wanted)
            self.shown = (
                numbers[row],
                outcome.design.bits[row].numpy(force=True),
                _link_snr(chunk, row),
            )


def run(options: argparse.Namespace) -> None:
    """Design, report and save."""
    in_bytes = options.budget_bytes is not None
    budget = options.budget_bytes if in_bytes else options.budget
    method = _method(options, budget)
    packed = in_bytes or options.packets or bool(options.plot_summary)
    _check_outputs(options, method, packed)
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(open_source(options))
        if objection := method.objection(source.names, in_bytes):
            raise ValueError(objection)
        places = source.file.places if source.file else source.samples
        if (options.plot_sample or 0) >= places:
            raise ValueError(f"--plot-sample must be below {places}, the number of samples")
        if options.out:
            settings = _settings(options, source, method, packed)
            output = stack.enter_context(
                results.write_results(options.out, source.samples, settings)
            )
        findings = _Findings(Tally([_KEY], source.setups))
        with common.progress(source.samples) as bar:
            for chunk in source.chunks():
                outcome = solve(method, chunk, budget, in_bytes, packed)
                findings.add(chunk, outcome, options.plot_sample)
                if options.out:
                    output.append(_arrays(chunk.numbers, outcome))
                bar.update(len(chunk.numbers))
    _report(options, method, findings, packed)
    if options.plot or options.plot_summary:  # last, so that a failure here loses no result
        _plot(options, method, findings)


def _method(options: argparse.Namespace, budget: float | None) -> Method:
    usual = "bcd" if options.budget_bytes is None else "codec"
    kind = options.method or ("learned" if options.weights else usual)
    unlimited = METHODS[kind].output == "precoder"
    if unlimited and budget is not None:
        raise ValueError(f"the method {kind} is not quantized, so it takes no budget")
    if not unlimited and budget is None:
        raise ValueError("give --budget (the paper's Btot) or --budget-bytes")
    weights = options.weights and str(options.weights)
    settings = options.quantizer, options.objective, options.iterations, weights
    return Method.named(kind, *settings, options.feedback, options.trusting)


def _check_outputs(options: argparse.Namespace, method: Method, packed: bool) -> None:
    inputs = common.input_files(options)
    for option, path, suffixes in (
        ("--out", options.out, results.SUFFIXES),
        ("--plot", options.plot, _PICTURES),
        ("--plot-summary", options.plot_summary, _PICTURES),
    ):
        if path:
            check_output(option, path, suffixes, *inputs)
    if options.plot and options.plot == options.plot_summary:
        raise ValueError("--plot and --plot-summary need files of their own")
    if options.plot_sample is not None and not options.plot:
        raise ValueError("--plot-sample needs --plot FILE")
    if options.plot and not method.has_bit_map:
        raise ValueError(f"the method {method.kind} has no bit map to --plot; try --plot-summary")
    if packed and method.entry.output == "precoder":
        raise ValueError(
            f"the method {method.kind} is not quantized, so it has no bytes or packets"
        )


def _settings(
    options: argparse.Namespace, source: Source, method: Method, packed: bool
) -> dict[str, object]:
    settings = {
        "method": method.kind,
        "quantizer": method.quantizer,
        "design_objective": method.objective,
        "iterations": method.iterations,
        "feedback": method.feedback,
        "trusting": method.trusting,
        **{f"{name}_from": getattr(options, name) for name in ("estimate", "error_cov", "mask")},
        "weights_from": method.weights,
        "budget": options.budget,
        "budget_bytes": options.budget_bytes,
        "conjugate": bool(source.file and source.file.reading.conjugate),
        **dict(zip(("users", "aps", "antennas"), source.shape, strict=True)),
        **{
            name: torch.as_tensor(value, dtype=torch.float64).numpy(force=True)
            for name, value in source.shared.items()
        },
    }
    if packed:
        settings |= {
            "packet_scheme": model.SCHEMES.index(method.quantizer or "codec"),
            "packet_version": model.VERSION,
        }
    return {name: value for name, value in settings.items() if value is not None}


def _arrays(numbers: np.ndarray, outcome: Outcome) -> dict[str, np.ndarray]:
    """The arrays of the result file."""
    arrays = {
        "sample": torch.from_numpy(numbers),
        "precoder": outcome.radiated,
        "radiated": outcome.radiated,
        "se": outcome.se,
    }
    if outcome.design is not None:
        arrays |= {
            name: getattr(outcome.design, name)
            for name in ("precoder", "bits", "gain", "eta", "objective")
        }
    if outcome.packets is not None:
        joined = np.frombuffer(b"".join(map(b"".join, outcome.packets)), np.uint8)
        arrays |= {
            "packets": torch.from_numpy(joined.copy()),
            "packet_bytes": link_bytes(outcome.packets),
        }
    return {name: values.numpy(force=True) for name, values in arrays.items()}


def _link_snr(chunk: Chunk, row: int) -> np.ndarray:
    """(L, K), linear."""
    power, noise = common.powers_and_noises(chunk.keywords)
    gains = chunk.channel[row].cpu().to(torch.complex128).abs().square().sum(-1)
    return (gains * power / noise.unsqueeze(-1)).T.numpy()


def _plot(options: argparse.Namespace, method: Method, findings: _Findings) -> None:
    from cfquant.studies import figures  # here, since matplotlib is slow to load

    tally, in_bits = findings.tally, options.budget_bytes is None
    budget = f"Btot = {options.budget:g}" if in_bits else f"{options.budget_bytes} bytes"
    if options.plot_summary:
        links = findings.total_bytes / tally.samples, findings.most_bytes
        title = f"{_describe(method)}; {budget}; {tally.samples} samples"
        figures.save(
            figures.summary(*tally.distribution(_KEY), *links, title), options.plot_summary
        )
        print(f"Wrote     {options.plot_summary}")
    if options.plot:
        if findings.shown is None:
            raise ValueError(f"--plot-sample {options.plot_sample} is among the samples left out")
        number, bits, snr = findings.shown
        figures.save(figures.bit_map(bits, snr, f"Sample {number}, {budget}"), options.plot)
        print(f"Wrote     {options.plot}")


def _describe(method: Method) -> str:
    parts = (
        method.kind + (f" for {method.objective}" if method.objective else ""),
        method.quantizer and f"{method.quantizer} quantizer",
        method.feedback and f"error feedback for {method.feedback_objective}",
    )
    return ", ".join(part for part in parts if part)


def _report(options: argparse.Namespace, method: Method, findings: _Findings, packed: bool) -> None:
    tally = findings.tally
    print(f"Method    {_describe(method)}")
    if method.has_bit_map:
        limit = "" if options.budget is None else f" of Btot = {options.budget:g}"
        print(f"Bits      {tally.mean_cost(_KEY):.0f}{limit} used on average")
    if packed:
        print(f"Bytes     {findings.total_bytes.sum() / tally.samples:.1f} on average, for all APs")
    mean, margin = tally.sum_se(_KEY)
    basis = f"over {tally.setups} setups" if tally.setups else "if the samples are independent"
    spread = "" if math.isnan(margin) else f" ± {margin:.2f} (95%, {basis})"
    print(f"Sum SE    {mean:.2f} bit/s/Hz{spread}")
    median, weak = (tally.percentile(_KEY, percent) for percent in (50, 5))
    print(f"User SE   {median:.2f} median, {weak:.2f} 5th percentile")
    if options.error_cov and not options.estimate:
        common.warn(common.ON_THE_ESTIMATE)
    if mean == 0:
        common.warn("nothing is sent: the channel is zero, or the budget is too small")
    print(f"Wrote     {options.out}" if options.out else "Nothing was saved; add --out result.npz")
