"""`cfquant design`: precoders and bits for the channels in a user's file."""

import argparse
import contextlib
import itertools
import math

import torch
from torch import Tensor

from cfquant.cli import common
from cfquant.experiments.tally import Tally
from cfquant.files import results
from cfquant.files.atomic import check_output
from cfquant.files.channels import ChannelFile, Piece, open_channels
from cfquant.layer import BCD
from cfquant.metrics import spectral_efficiency
from cfquant.quantization import transmit


def run(options: argparse.Namespace) -> None:
    """Design, report and save."""
    _check_outputs(options)
    device = common.device_of(options)
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(open_channels(options.file, common.reading_of(options)))
        if (options.plot_sample or 0) >= file.samples:
            raise ValueError(f"--plot-sample must be below {file.samples}, the number of samples")
        pieces = file.pieces()
        first = next(pieces, None)
        if first is None:
            raise ValueError("every sample holds NaN or infinity")
        common.describe_input(file, first.channel, options.power, options.noise)
        if options.out:
            writer = results.write_results(options.out, file.samples, _settings(options, file))
            output = stack.enter_context(writer)

        tally, shown = Tally(), None
        to_show = first.numbers[0] if options.plot_sample is None else options.plot_sample
        with common.progress(file.samples) as bar:
            for piece in itertools.chain([first], pieces):
                found = _solve(piece, options, device)
                tally.add(found["se"], found["bits"].sum((1, 2)) * file.antennas)
                if to_show in piece.numbers:
                    row = piece.numbers.tolist().index(to_show)
                    shown = piece.channel[row], found["bits"][row]
                if options.out:
                    output.append({name: values.numpy() for name, values in found.items()})
                bar.update(len(piece.numbers))

        if options.plot:
            if shown is None:
                raise ValueError(f"--plot-sample {to_show} was skipped, since it holds NaN")
            _plot(options, to_show, *shown)
    _report(options, tally, file.samples)


def _check_outputs(options: argparse.Namespace) -> None:
    if options.out:
        check_output("--out", options.out, results.SUFFIXES, options.file)
    if options.plot:
        check_output("--plot", options.plot, (".png", ".pdf", ".svg"), options.file)
    elif options.plot_sample is not None:
        raise ValueError("--plot-sample needs --plot FILE")


def _settings(options: argparse.Namespace, file: ChannelFile) -> dict[str, object]:
    return {
        "budget": options.budget,
        "power": options.power.value,
        "noise": options.noise.value,
        "quantizer": options.quantizer,
        "iterations": options.iterations,
        "conjugate": file.reading.conjugate,
    }


def _solve(piece: Piece, options: argparse.Namespace, device: torch.device) -> dict[str, Tensor]:
    """The arrays of the result file, on the CPU."""
    channel = piece.channel.to(device, common.dtype_of(options))
    layer = BCD(options.iterations, quantizer=options.quantizer)
    design = layer(channel, options.budget, power=options.power.value, noise=options.noise.value)
    radiated = transmit(design)
    se = spectral_efficiency(channel, radiated, noise=options.noise.value).cpu()
    failed = piece.numbers[~se.isfinite().all(-1).numpy()]
    if len(failed):
        raise ValueError(
            f"sample {failed[0]} overflows {options.precision} precision; "
            "check the units of the channel, --power and --noise"
        )
    return {
        "sample": torch.from_numpy(piece.numbers),
        "precoder": design.precoder.cpu(),
        "radiated": radiated.cpu(),
        "bits": design.bits.cpu(),
        "se": se,
        "gain": design.gain.cpu(),
        "eta": design.eta.cpu(),
        "objective": design.objective.cpu(),
    }


def _plot(options: argparse.Namespace, number: int, channel: Tensor, bits: Tensor) -> None:
    from cfquant.experiments import figures  # here, since matplotlib is slow to load

    snr = channel.abs().square().sum(-1).T * (options.power.value / options.noise.value)
    title = f"Sample {number}, Btot = {options.budget:g}"
    figures.save(figures.bit_map(bits.numpy(), snr.numpy(), title), options.plot)


def _report(options: argparse.Namespace, tally: Tally, samples: int) -> None:
    if tally.samples < samples:
        print(f"Skipped   {samples - tally.samples} of {samples} samples, for NaN or infinity")
    print(f"Bits      {tally.mean_cost:.0f} of Btot = {options.budget:g} used on average")
    spread = "" if math.isnan(tally.margin) else f" ± {tally.margin:.2f} (95%, over samples)"
    print(f"Sum SE    {tally.mean:.2f} bit/s/Hz{spread}, {options.quantizer} quantizer")
    print(f"User SE   {tally.percentile(50):.2f} median, {tally.percentile(5):.2f} 5th percentile")
    if tally.mean_cost == 0:
        common.warn(
            "nothing is sent: the channel is zero, or the budget is below one branch's cost"
        )
    for path in filter(None, (options.out, options.plot)):
        print(f"Wrote     {path}")
    if not options.out:
        print("Nothing was saved; add --out result.npz or --out result.mat")
