"""`cfquant design`: precoders and bits, packets or O-RAN weights, for the channels in a file."""

import argparse
import contextlib
import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np
import torch

from cfquant.cli import common
from cfquant.cli.design_report import DesignReport
from cfquant.cli.exports import Exports
from cfquant.cli.sources import Source, open_source
from cfquant.evaluate import method_texts
from cfquant.evaluate.capabilities import cautions, objection, unheeded, withheld
from cfquant.evaluate.methods import Method
from cfquant.evaluate.registry import METHODS, SWITCHES, YARDSTICK
from cfquant.evaluate.solving import Outcome, rehearse, solve
from cfquant.files import results
from cfquant.files.oran_files import weight_arrays, weight_settings
from cfquant.files.packet_files import BAND_SCHEME, packet_arrays, packet_settings
from cfquant.files.reading import flag
from cfquant.problem.constants import QUANTIZERS
from cfquant.problem.utility import UTILITIES
from cfquant.support.atomic import check_output
from cfquant.support.tensors import abs2

_PICTURES = (".png", ".pdf", ".svg")
_SETTINGS = ("quantizer", "objective", "iterations", "update", "width", "passes")


def run(options: argparse.Namespace) -> None:
    """Design, report and save."""
    method = _method(options)
    in_bytes = options.budget is None and method.entry.output != "precoder"
    packed = in_bytes or options.packets or bool(options.passes)
    counts_bytes = packed or bool(options.plot_summary)
    _check_outputs(options, method, counts_bytes)
    exports = Exports(options, method, common.input_files(options))
    bands = bool(options.bundle) or options.block_bytes is not None or method.entry.whole_band
    if bands and options.budget_bytes is not None:
        raise ValueError("a band's bytes are counted by resource block; give --block-bytes")
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(open_source(options, bands))
        if refusal := objection(method, source.names, in_bytes, is_band=bands):
            raise ValueError(refusal)
        if hidden := unheeded(method, source.names):
            raise ValueError(
                f"the method {method.kind} cannot design for {flag(min(hidden))}. That needs the "
                "shaped model and an objective of the rates, as in --method shaped or learned"
            )
        for caution in cautions(method, source.names, options.hardening):
            common.warn(caution)
        exports.check(source, method)
        _warn_of_idle_options(options, method, source, counts_bytes)
        places = source.file.places if source.file else source.samples
        if (options.plot_sample or 0) >= places:
            raise ValueError(f"--plot-sample must be below {places}, the number of samples")
        summary, budget = DesignReport(options, source, method), _budget(options, source)
        if options.out:
            settings = _settings(options, source, method)
            output = stack.enter_context(
                results.write_results(options.out, source.samples, settings)
            )
        if isinstance(method.call, torch.nn.Module):
            method.call.to(source.device)
        with common.progress(source.samples) as bar, common.blaming(not method.own):
            for done, chunk in enumerate(source.chunks()):
                if done == 0 and not method.own:
                    rehearse(method, chunk, budget, in_bytes)
                outcome = solve(method, chunk, budget, in_bytes, packed)
                outcome = outcome._replace(se=summary.add(chunk, outcome))
                exports.add(outcome.weights, source.samples)
                if outcome.weights and method.own:  # one file has one size of bundle
                    same = functools.partial(method.call, own_bundle=outcome.weights.bundle)
                    method = dataclasses.replace(method, call=same)
                if options.out:
                    output.append(_arrays(chunk.numbers, outcome, method.own))
                    output.settings |= {**_wire_settings(outcome), **_real_power(outcome, source)}
                bar.update(len(chunk.numbers))
        if options.out and options.coherence:
            output.settings["data_share"] = summary.counting.data_share
        if options.out and options.hardening:
            output.settings["hardening_se"] = summary.hardening_se()
    summary.report()
    if options.out:
        print(f"Wrote     {options.out}")
    elif not options.export:
        print("Nothing was saved; add --out result.npz")
    exports.write()
    if options.plot or options.plot_summary:  # last, so that a failure here loses no result
        summary.plot()


def _method(options: argparse.Namespace) -> Method:
    amounts = options.budget, options.budget_bytes, options.block_bytes
    given = [amount for amount in amounts if amount is not None]
    if len(given) > 1:
        raise ValueError("give only one of --budget, --budget-bytes and --block-bytes")
    text = options.method or ("learned" if options.weights else _usual_kind(options))
    has_budget, kind = bool(given), method_texts.parse(text)[0]
    settings = {x: value for x in _SETTINGS if (value := getattr(options, x)) is not None}
    settings |= {name: True for name in SWITCHES if getattr(options, name, False)}
    settings |= {"weights": str(options.weights)} if options.weights else {}
    if options.bundle and kind in METHODS and METHODS[kind].has_width:
        settings["own_bundle"] = options.bundle
    method = Method.parse(text, options=settings)
    if options.bundle and method.entry.output == "band packets":
        raise ValueError(f"the method {kind} chooses its own bundles, so it takes no --bundle")
    if has_budget and options.width and kind != YARDSTICK:
        return method.within_budget()
    if has_budget and not method.entry.budgeted:
        cause = "has a fixed size" if method.width else "is not quantized"
        raise ValueError(f"the method {kind} {cause}, so it takes no budget")
    if method.entry.budgeted and not (has_budget or options.ap_bytes):
        raise ValueError(
            "give --budget (the paper's Btot) or --budget-bytes; for a band, --budget, "
            "--block-bytes or O-RAN's --width"
        )
    return method


def _usual_kind(options: argparse.Namespace) -> str:
    if options.width:
        return "oran"
    if any(getattr(options, name) is not None for name in UTILITIES):
        return "shaped"
    if options.budget is not None or options.middle:
        return "bcd"
    if options.block_bytes is not None:
        return "band-codec"
    return "codec" if options.budget_bytes is not None or options.ap_bytes else "bcd"


def _budget(options: argparse.Namespace, source: Source) -> float:
    """Btot, a sample's bytes or a block's. Caps alone allow what they add up to."""
    for amount in (options.budget, options.budget_bytes, options.block_bytes):
        if amount is not None:
            return amount
    total = float(source.shared["ap_bytes"].floor().sum()) if options.ap_bytes else 0.0
    if total == math.inf:
        raise ValueError("with no cap on some link, --ap-bytes needs a budget beside it")
    return total * source.per_prb / (source.subcarriers or source.per_prb)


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


def _warn_of_idle_options(
    options: argparse.Namespace, method: Method, source: Source, packed: bool
) -> None:
    hidden, who = withheld(method, source.names), f"the method {method.kind}"
    for is_idle, message in (
        (options.packets and method.entry.has_width, f"--packets adds nothing to {who}'s weights"),
        (options.per_prb and not packed, "--per-prb changes nothing, since no bytes are counted"),
        (
            options.known_gain is not None and "known_gain" in hidden,
            f"--known-gain is not told to {who}",
        ),
        (
            "phase_error" in hidden and not method.trusting,
            f"{who} does not design for --phase-error, and only suffers it",
        ),
    ):
        if is_idle:
            common.warn(message)


def _settings(options: argparse.Namespace, source: Source, method: Method) -> dict[str, object]:
    settings = {
        "method": method.kind,
        "quantizer": method.quantizer,
        "design_objective": method.objective,
        "iterations": method.iterations,
        "update": method.update,
        "passes": method.passes or None,
        "phase_error": options.phase_error,
        "feedback": method.feedback,
        "trusting": method.trusting,
        "middle": method.middle or None,
        "last": method.last or None,
        **{f"{name}_from": getattr(options, name) for name in ("estimate", "error_cov", "mask")},
        "weights_from": method.weights,
        **{name: getattr(options, name) for name in ("budget", "budget_bytes", "block_bytes")},
        "conjugate": bool(source.file and source.file.reading.conjugate),
        **dict(zip(("users", "aps", "antennas"), (source.users, *source.shape[1:]), strict=True)),
        "subcarriers": source.subcarriers,
        "per_prb": source.subcarriers and source.per_prb,
        **source.counts,
        **{
            name: torch.as_tensor(value, dtype=torch.float64).numpy(force=True)
            for name, value in source.shared.items()
        },
    }
    return {name: value for name, value in settings.items() if value is not None}


def _real_power(outcome: Outcome, source: Source) -> dict[str, object]:
    """Each AP's real limit, which the grids follow, if that is below the stated one."""
    if outcome.design is None or outcome.design.ap_power is None:
        return {}
    real = outcome.design.ap_power.reshape(-1, outcome.design.ap_power.shape[-1])[0].cpu()
    stated = source.shared.get("ap_power", source.shared.get("power"))
    is_lower = (real < torch.as_tensor(stated, dtype=real.dtype).cpu()).any()
    return {"real_power": real.numpy(force=True)} if is_lower else {}


def _wire_settings(outcome: Outcome) -> Mapping[str, object]:
    if weights := outcome.weights:
        return weight_settings(weights)
    quantizer = {"quantizer": outcome.scheme} if outcome.scheme in QUANTIZERS else {}
    return {**quantizer, **({} if outcome.packets is None else packet_settings(outcome.scheme))}


def _arrays(numbers: np.ndarray, outcome: Outcome, is_built_in: bool) -> dict[str, np.ndarray]:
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
            if getattr(outcome.design, name).numel()  # a raw precoder has no iterations
        }
        # All chunks need the same arrays, and an outsider may choose scales in only some.
        if outcome.design.variance is not None:
            arrays["variance"] = outcome.design.variance.double()
        elif outcome.scheme == "matched" and not is_built_in:
            arrays["variance"] = abs2(outcome.design.precoder).mean(-2).double()
    if outcome.packets is not None:
        bundled = outcome.radiated.ndim == 5 and outcome.scheme != BAND_SCHEME
        arrays |= packet_arrays(outcome.packets, len(numbers), bundled)
    if weights := outcome.weights:
        arrays |= weight_arrays(weights)
    return {name: values.numpy(force=True) for name, values in arrays.items()}
