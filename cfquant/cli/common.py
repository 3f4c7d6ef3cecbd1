"""What several commands share: devices, reading options, progress and the account of the input."""

import argparse
import dataclasses
import math
import sys
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from cfquant.files.channels import ChannelFile
from cfquant.files.reading import PRESET_NOTES, Reading
from cfquant.units import Power

_PLAUSIBLE_SNR = (-20.0, 90.0)  # dB


def device_of(options: argparse.Namespace) -> torch.device:
    """The device asked for, or CUDA if there is one."""
    name = options.device or ("cuda" if torch.cuda.is_available() else "cpu")
    try:
        torch.ones(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(f"--device {name} cannot be used: {cause}") from None
    return torch.device(name)


def dtype_of(options: argparse.Namespace) -> torch.dtype:
    """The complex dtype for `--precision`."""
    return torch.complex64 if options.precision == "single" else torch.complex128


def reading_of(options: argparse.Namespace) -> Reading:
    """The options that say how to read a channel file."""
    return Reading(
        **{field.name: getattr(options, field.name) for field in dataclasses.fields(Reading)}
    )


def progress(total: int, unit: str = " channels") -> Any:
    """A progress bar on the standard error stream, which stays sparse in a log file."""
    interval = 0.1 if sys.stderr.isatty() else 10
    return tqdm(total=total, unit=unit, leave=False, delay=0.2, mininterval=interval, miniters=1)


def warn(message: str) -> None:
    """Print a warning."""
    print(f"cfquant: warning: {message}", file=sys.stderr)


def describe_input(file: ChannelFile, first: Tensor, power: Power, noise: Power) -> None:
    """Say what was understood, and warn if the first samples (S, K, L, N) imply an odd SNR."""
    convention = "y = hᴴx, so conjugated" if file.reading.conjugate else "y = Hx"
    print(f"Channel   {file.name}, shape {file.layout.array.shape}, for {convention}")
    print(
        f"Network   K = {file.users} users, L = {file.aps} APs, N = {file.antennas} antennas, "
        f"{file.samples} sample{'s' * (file.samples != 1)}"
    )
    print(f"Power     {power} for each AP; noise {noise}")
    if file.reading.preset:
        print(f"Note      {PRESET_NOTES[file.reading.preset]}")
    if power.has_unit != noise.has_unit:
        warn("only one of --power and --noise has a unit, so the other is taken to be in watts")

    strongest = torch.linalg.vector_norm(first, dim=-1).amax(-1)
    if not strongest.any():
        warn(f"the first {len(first)} samples are all zero")
        return
    ratio = math.log10(power.value) - math.log10(noise.value)
    snr = 20 * math.log10(strongest[strongest > 0].median()) + 10 * ratio
    print(f"SNR       {snr:.1f} dB (the median user, served alone by its best AP)")
    if not _PLAUSIBLE_SNR[0] <= snr <= _PLAUSIBLE_SNR[1]:
        warn(
            f"an SNR of {snr:.0f} dB is implausible. Check the units of --power and --noise, and "
            "whether the channel includes path loss or is already divided by the noise."
        )
