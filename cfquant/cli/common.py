"""What several commands share: devices, reading options, progress and the account of the input."""

import argparse
import contextlib
import dataclasses
import math
import re
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from cfquant.evaluate.progress import progress_bar as progress  # noqa: F401
from cfquant.files.folders import files_in
from cfquant.files.reading import Reading, flag
from cfquant.files.side_arrays import file_of
from cfquant.problem.size_limits import NO_MPS
from cfquant.solver.devices import default_device
from cfquant.support.atomic import atomic

ON_THE_ESTIMATE = "SE is on the estimate, which flatters it; name it --estimate beside the truth"

_PLAUSIBLE_SNR = (-20.0, 90.0)  # dB


def device_of(options: argparse.Namespace) -> torch.device:
    """The device asked for, or a GPU if there is one that works."""
    name = options.device or default_device()
    if name.startswith("mps"):
        raise ValueError(f"--device {name} cannot be used: {NO_MPS}")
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


def warn(message: str) -> None:
    """Print a warning."""
    print(f"cfquant: warning: {message}", file=sys.stderr)


def warn_of_idle(options: argparse.Namespace, names: Iterable[str], why: str) -> None:
    """Name each of these that was given. Each has a use beside other options."""
    for name in names:
        if getattr(options, name) not in (None, False):
            warn(f"{flag(name)} changes nothing, {why}")


@contextlib.contextmanager
def printing_warnings(seen: set[object] | None = None) -> Iterator[None]:
    """Print the library's warnings as the command's own. With `seen`, each kind shows once."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    for one in caught or ():
        kind = re.sub(r"\d+", "", str(one.message))  # its figures may differ from chunk to chunk
        if seen is None or kind not in seen:
            warn(str(one.message))
        if seen is not None:
            seen.add(kind)


@contextlib.contextmanager
def blaming(outside: bool) -> Iterator[None]:
    """If `outside` code runs, turn its failure into one message that says where it was."""
    try:
        yield
    except (ValueError, OSError, MemoryError):
        raise
    except Exception as error:
        if not outside:
            raise
        frames = traceback.extract_tb(error.__traceback__)
        local = [one for one in frames if Path(one.filename).parent == Path.cwd()] or frames
        cause = " ".join("".join(traceback.format_exception_only(error)).split())
        raise ValueError(f"{local[-1].filename}, line {local[-1].lineno}: {cause}") from error


def write_latex(result: Any, stem: Path) -> None:
    """Both forms of a result's table, as STEM.tex and STEM_compact.tex."""
    for ending, compact in ((".tex", False), ("_compact.tex", True)):
        with atomic(stem.with_name(stem.name + ending)) as draft:
            draft.write_text(result.to_latex(compact=compact), encoding="utf-8")


def input_files(options: argparse.Namespace) -> list[Path | None]:
    """Every file that the options might read, so that no output replaces one."""
    each = "ap_power", "user_noise", "ap_budget", "ap_bytes", "priority", "max_rate", "min_rate"
    lists = map(vars(options).get, each)
    names = [options.mask, options.error_cov, *(words[0] for words in lists if words)]
    names += [options.imag, options.phase, options.delays]
    files = files_in(options.files)[0]
    return [*files, getattr(options, "weights", None), *(file_of(name) for name in names if name)]


def powers_and_noises(levels: dict[str, Any]) -> tuple[Tensor, Tensor]:
    """One power or each AP's, and one noise or each user's, from `BCD.forward`'s keywords."""
    power, noise = (
        torch.as_tensor(levels.get(one) or levels[each], dtype=torch.float64).cpu()
        for one, each in (("power", "ap_power"), ("noise", "user_noise"))
    )
    return power, noise


def span(values: Tensor) -> str:
    """As in "2 to 7.4", or one number if all are alike."""
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in values.aminmax()))


def describe_levels(first: Tensor, options: argparse.Namespace, levels: dict[str, Any]) -> None:
    """Print the powers, and warn if the first samples (S, K, L, N) imply an odd SNR."""
    power, noise = powers_and_noises(levels)
    stated = options.power or span(power), options.noise or span(noise)
    print("Power     {} for each AP; noise {}".format(*stated))
    if noise.ndim:  # a user's antennas share its noise level
        noise = noise.repeat_interleave(first.shape[1] // len(noise))
    links = 20 * torch.linalg.vector_norm(first, dim=-1).log10()
    strongest = (links + 10 * (power.log10() - noise.log10().unsqueeze(-1))).amax(-1)
    if not (strongest > -math.inf).any():
        warn(f"the first {len(first)} samples are all zero")
        return
    snr = float(strongest[strongest > -math.inf].median())
    print(f"SNR       {snr:.1f} dB (the median user, served alone by its best AP)")
    if not _PLAUSIBLE_SNR[0] <= snr <= _PLAUSIBLE_SNR[1]:
        warn(
            f"an SNR of {snr:.0f} dB is implausible. Check the units of --power and --noise, and "
            "whether the channel includes path loss or is already divided by the noise, and --axes."
        )
