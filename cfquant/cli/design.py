"""`cfquant design`: precoders and bits, or packets, for the channels in a user's file."""

import argparse
import contextlib
import math

import numpy as np
import torch
from torch import Tensor

from cfquant.cli import common
from cfquant.cli.sources import Source, open_source
from cfquant.codec import model
from cfquant.experiments.methods import Method, Outcome, Problem, link_bytes
from cfquant.experiments.tally import Tally
from cfquant.files import results
from cfquant.files.atomic import check_output

_PICTURES = (".png", ".pdf", ".svg")


def run(options: argparse.Namespace) -> None:
    """Design, report and save."""
    in_bytes = options.budget_bytes is not None
    budget = options.budget_bytes if in_bytes else options.budget
    method = _method(options, in_bytes)
    packed = in_bytes or options.packets or bool(options.plot_summary)
    _check_outputs(options, method, packed)
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(open_source(options))
        method.check(source.keywords, in_bytes)
        if (options.plot_sample or 0) >= source.samples:
            raise ValueError(f"--plot-sample must be below {source.samples}, the number of samples")
        if options.out:
            settings = _settings(options, source, method, packed)
            output = stack.enter_context(
                results.write_results(options.out, source.samples, settings)
            )

        tally, shown, links = Tally(), None, torch.zeros(2, source.shape[1], dtype=torch.int64)
        with common.progress(source.samples) as bar:
            for numbers, problem in source.problems():
                outcome = method.run(problem, budget, in_bytes, packed)
                common.check_finite(numbers, outcome.se, options)
                arrays = _arrays(numbers, outcome)
                bits = (
                    arrays["bits"].sum((1, 2)) * source.shape[2]
                    if outcome.design
                    else 0 * arrays["sample"]
                )
                tally.add(outcome.se, bits)
                if packed:
                    links[0] += arrays["packet_bytes"].sum(0)
                    links[1] = links[1].maximum(arrays["packet_bytes"].amax(0))
                wanted = numbers[0] if options.plot_sample is None else options.plot_sample
                if options.plot and shown is None and wanted in numbers:
                    row = numbers.tolist().index(wanted)
                    shown = wanted, arrays["bits"][row].numpy(), _link_snr(problem, row)
                if options.out:
                    output.append({name: values.numpy() for name, values in arrays.items()})
                bar.update(len(numbers))
        if options.plot and shown is None:
            raise ValueError(f"--plot-sample {options.plot_sample} was skipped, since it holds NaN")
        if options.plot or options.plot_summary:
            _plot(options, method, tally, shown, links)
    _report(options, method, tally, source.samples, float(links[0].sum()) if packed else None)


def _method(options: argparse.Namespace, in_bytes: bool) -> Method:
    kind = options.method or ("learned" if options.weights else "codec" if in_bytes else "bcd")
    if options.quantizer and kind in ("codec", "wmmse"):
        raise ValueError(f"the method {kind} does not take --quantizer; choose another --method")
    weights = options.weights and str(options.weights)
    return Method(
        kind,
        options.quantizer,
        options.objective,
        options.iterations,
        weights,
        options.feedback,
        options.trusting,
    )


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
    if packed and method.kind == "wmmse":
        raise ValueError("the method wmmse is not quantized, so it has no bytes or packets")


def _settings(
    options: argparse.Namespace, source: Source, method: Method, packed: bool
) -> dict[str, object]:
    settings = {
        "method": method.kind,
        "quantizer": method.quantizer if method.has_bit_map else None,
        "design_objective": method.objective,
        "iterations": method.iterations,
        "feedback": method.feedback,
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
            "packet_scheme": model.SCHEMES.index(method.scheme),
            "packet_version": model.VERSION,
        }
    return {name: value for name, value in settings.items() if value is not None}


def _arrays(numbers: np.ndarray, outcome: Outcome) -> dict[str, Tensor]:
    """The arrays of the result file, on the CPU."""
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
    return {name: values.cpu().resolve_conj() for name, values in arrays.items()}


def _link_snr(problem: Problem, row: int) -> np.ndarray:
    """(L, K), linear."""
    power, noise = common.powers_and_noises(problem.options)
    gains = problem.channel[row].cpu().to(torch.complex128).abs().square().sum(-1)
    return (gains * power / noise.unsqueeze(-1)).T.numpy()


def _plot(
    options: argparse.Namespace,
    method: Method,
    tally: Tally,
    shown: tuple[int, np.ndarray, np.ndarray] | None,
    links: Tensor,
) -> None:
    from cfquant.experiments import figures  # here, since matplotlib is slow to load

    budget = (
        f"Btot = {options.budget:g}"
        if options.budget_bytes is None
        else f"{options.budget_bytes} bytes"
    )
    if shown:
        figures.save(figures.bit_map(*shown[1:], f"Sample {shown[0]}, {budget}"), options.plot)
    if options.plot_summary:
        title = f"{method.kind}, {budget}, {tally.samples} samples"
        figure = figures.summary(
            *tally.distribution(), links[0].numpy() / tally.samples, links[1].numpy(), title
        )
        figures.save(figure, options.plot_summary)


def _report(
    options: argparse.Namespace, method: Method, tally: Tally, samples: int, all_bytes: float | None
) -> None:
    if tally.samples < samples:
        print(f"Skipped   {samples - tally.samples} of {samples} samples, for NaN or infinity")
    details = [
        method.objective,
        method.has_bit_map and f"{method.quantizer} quantizer",
        method.feedback and "error feedback",
    ]
    print(f"Method    {', '.join(map(str, filter(None, [method.kind, *details])))}")
    if method.has_bit_map:
        limit = "" if options.budget is None else f" of Btot = {options.budget:g}"
        print(f"Bits      {tally.mean_cost:.0f}{limit} used on average")
    if all_bytes is not None:
        print(f"Bytes     {all_bytes / tally.samples:.1f} on average, in the packets of all APs")
    mean, margin = tally.sum_se
    spread = "" if math.isnan(margin) else f" ± {margin:.2f} (95%, over samples)"
    judged = (
        ", on the estimate, since no true channel is given"
        if options.error_cov and not options.estimate
        else ""
    )
    print(f"Sum SE    {mean:.2f} bit/s/Hz{spread}{judged}")
    print(f"User SE   {tally.percentile(50):.2f} median, {tally.percentile(5):.2f} 5th percentile")
    if mean == 0:
        common.warn(
            "nothing is sent: the channel is zero, or the budget is too small for one branch"
        )
    for path in filter(None, (options.out, options.plot, options.plot_summary)):
        print(f"Wrote     {path}")
    if not options.out:
        print("Nothing was saved; add --out result.npz or --out result.mat")
