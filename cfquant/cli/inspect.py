"""`cfquant inspect`: what a file holds, and commands that might read it."""

import argparse
import contextlib
import dataclasses
import itertools
import math

import numpy as np

from cfquant.cli.values import quoted
from cfquant.files import doubts
from cfquant.files.channels import ChannelFile
from cfquant.files.folders import open_files
from cfquant.files.guesses import Guess, guess
from cfquant.files.layout import FileLayout
from cfquant.files.lazy_array import Variables
from cfquant.files.names import leaf
from cfquant.files.reading import Reading, flag, stored_carrier
from cfquant.files.selection import listing, lookup, printable
from cfquant.problem.size_limits import MOST_USERS, check_network

# The options, and their ratio in dB. The first that gives a plausible SNR is shown.
_LEVELS = (("--power 2W --noise -92dBm", 125.0), ("--power 1 --noise 1", 0.0))
_BOOK_LEVELS = ("--power 200 --noise 1", 23.0)
_FIRST = ("variable", "imag", "phase", "preset", "axes")
_MOST_PROBED = 2**22


def run(options: argparse.Namespace) -> None:
    """List and suggest."""
    files = [f"./{path}" if str(path).startswith("-") else str(path) for path in options.files]
    with open_files(options.files, options.decimal) as variables:
        title = files[0] + f" and {len(files) - 1} more" * (len(files) > 1)
        print(f"{printable(title)} holds:\n{listing(variables)}")
        for note in variables.notes:
            print(f"  ({printable(note)})")
        ranked, settled, remarks, arrays = guess(variables)
        shown = []
        for one in list(ranked):
            try:
                shown.append(_shown(variables, files, one, options.decimal))
            except ValueError:  # past a limit, or damaged; an error only if no other is left
                ranked.remove(one)
                if not ranked:
                    raise
        arrays = [] if settled else arrays
        plain = [line for name in arrays for line in _plain(variables, name, ranked)]
    against = [doubt for _, _, some in shown for doubt in some]
    settled &= not against
    if settled:
        print("\nThe file settles how to read it. Put in your own budget, power and noise:")
    elif shown:
        print(
            "\nThe file does not settle how to read it, so you must choose. These are guesses, the "
            "likeliest first.\nPut in your own budget, power and noise:"
        )
    else:
        print("\nNo reading can be suggested.")
    for number, (one, (summary, command, _)) in enumerate(zip(ranked, shown, strict=True), 1):
        reasons = "; ".join(one.reasons) or "only that such sizes and such an order are usual"
        print(f"\n{'  ' if settled else f'{number}.'} {summary}\n   {command}")
        print(f"   {'Because' if settled else 'Evidence'}: {printable(reasons)}.")
    remarks += [*dict.fromkeys(against), *plain, *_advice(ranked, settled)]
    print("".join(f"\n{printable(remark)}" for remark in remarks))


def _plain(variables: Variables, name: str, ranked: list[Guess]) -> list[str]:
    """An array's other orders for one AP, which no guess may crowd out."""
    shape = lookup(variables, name, ragged=True).shape
    long = [at for at, size in enumerate(shape) if size > 1]
    if len(long) not in (2, 3):
        return [f"If none fits, name the {len(shape)} axes of {name} yourself, in any order."]
    guessed = {one.reading.axes for one in ranked if one.reading.variable == name}
    found = []
    for order in itertools.permutations(("user", "antenna", "sample")[: len(long)]):
        named = dict(zip(long, order, strict=True))
        if (axes := " ".join(named.get(at, "1") for at in range(len(shape)))) not in guessed:
            users, antennas = (shape[long[order.index(role)]] for role in ("user", "antenna"))
            found.append(
                f'  --variable {quoted(name)} --axes "{axes}" gives K = {users}, N = {antennas}'
            )
    return [f"Other plain readings of {name}, with one AP:", *found] if found else []


def _advice(ranked: list[Guess], settled: bool) -> list[str]:
    readings = [one.reading for one in ranked if not one.gains]
    axes, found = " ".join(one.axes or "" for one in readings).split(), []
    if "path" in axes or "tap" in axes:
        found.append(
            "Paths are summed. For a band, add --subcarriers 96 --spacing 30kHz or the like."
        )
    if any(leaf(str(one.variable)) == "a" for one in readings) and "path" in axes:
        found.append("Sionna's cir() has the carrier's phase in it. For Paths.a, give --carrier.")
    if not settled and "antenna" in axes and "ap" not in axes:
        found.append('If one axis holds several APs, write "(ap antenna)" and add --antennas N.')
    if not settled and axes and not any("rx_antenna" in name for name in axes):
        found.append('For users with M rows each, write "(user rx_antenna)" and --user-antennas M.')
    if any(one.preset == "deepmimo" for one in readings):
        found.append("The preset deepmimo multiplies by √512, which is right only for DeepMIMO.")
    if any(one.preset == "book" for one in readings):
        found.append("The preset book conjugates, since the book is written for y = h^H x.")
    elif readings:
        found.append("No file shows its convention: add --conjugate if it is for y = h^H x.")
    return found


def _shown(
    variables: Variables, files: list[str], one: Guess, decimal: str | None
) -> tuple[str, str, list[str]]:
    """A reading's sizes and SNR, its command, and any doubt of its phases."""
    reading, against = dataclasses.replace(one.reading, decimal=decimal), []
    if one.gains:
        layout = FileLayout(str(reading.axes), lookup(variables, str(reading.variable)), {})
        users, aps, setups = (layout.size(role) for role in ("user", "ap", "sample"))
        summary = f"gains of K = {users} users and L = {aps} APs, {_counted(setups, 'setup')}"
        command, rest = "draw", f"--gains {one.gains} --realizations 100 --out channels.npz"
    else:
        with contextlib.ExitStack() as stack:
            file = ChannelFile(variables, reading, stack)
            check_network(1, file.aps, file.antennas)
            gain = _gain(file)
            if against := [f"{doubt}." for doubt in doubts.of_carrier(file)]:
                reading = dataclasses.replace(reading, carrier=stored_carrier(variables))
        choices = [_BOOK_LEVELS] if reading.preset == "book" else _LEVELS
        levels, ratio = next((one for one in choices if not gain + one[1] > 90), choices[-1])
        each = f" with {file.user_antennas} antennas each" * (file.user_antennas > 1)
        summary = (
            f"K = {file.users // file.user_antennas} users{each}, L = {file.aps} APs, "
            f"N = {file.antennas} antennas, {_counted(file.samples, 'sample')}, "
            + ("SNR unknown" if math.isnan(gain) else f"SNR {gain + ratio:.0f} dB")
        )
        command, rest = "design", f"--budget {2 * math.prod(file.shape)} {levels} --out result.npz"
        if file.users > MOST_USERS:
            command, rest = "draw", "--group 16 --out channels.npz"
    words = ["cfquant", command, *map(quoted, files), *_words(reading), rest]
    return summary, " ".join(words), against


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _gain(file: ChannelFile) -> float:
    """In dB, of the median user's best link in the first samples."""
    size = math.prod(file.shape) * file.layout.size("path")
    if size > 16 * _MOST_PROBED:
        return math.nan
    values = next(file.layout.pieces(min(64 * file.layout.size("path"), 1 + _MOST_PROBED // size)))
    with np.errstate(all="ignore"):
        best = (abs(values.astype(complex) * (file.reading.scale or 1)) ** 2).sum(-1).max(-1)
    best = best[np.isfinite(best) & (best > 0)]
    return 10 * math.log10(np.median(best)) if best.size else math.nan


def _words(reading: Reading) -> list[str]:
    words = []
    for name in dict.fromkeys((*_FIRST, *vars(reading))):
        value = getattr(reading, name)
        if value is True:
            words.append(flag(name))
        elif value:  # a value that starts with a dash would pass for an option
            words.append(flag(name) + ("=" if str(value)[0] == "-" else " ") + quoted(str(value)))
    return words
