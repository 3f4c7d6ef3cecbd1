"""The types of option values, with messages that say what was expected."""

import argparse
import decimal
import math
import os
import re
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from cfquant.problem.powers import Power, parse_power

_NEGATIVE = r"-\.?\d.*[a-zA-Z,].*"


def shielded(words: Sequence[str]) -> list[str]:
    """argparse takes -92dBm for a flag. With a space in front it is a value, and reads the same."""
    return [f" {word}" if re.fullmatch(_NEGATIVE, word) else word for word in words]


def as_typed(word: str) -> str:
    """A word without that space, for a name such as -10dB.npz."""
    return word[1:] if re.fullmatch(f" {_NEGATIVE}", word) else word


def quoted(word: str, windows: bool = os.name == "nt") -> str:
    """A word for a printed command, which the user's shell will take as text.

    Double quotes are used where they are safe, since every shell knows them.
    """
    if re.fullmatch(r"[\w./:=+\\-]+" if windows else r"[\w./:=+-]+", word):
        return word
    special = '"%$`!“”„' if windows else '"$`!\\'
    if word.isprintable() and not (set(word) & set(special) or word.endswith("\\")):
        return f'"{word}"'
    if windows:  # no quoting of it is safe in both cmd and PowerShell
        return "RENAME_THIS"
    return shlex.quote("".join(char if char.isprintable() else repr(char)[1:-1] for char in word))


class Files(argparse.Action):
    """Keeps all paths as `files`, and the first or None as `file`."""

    def __call__(self, _parser: Any, options: Any, paths: Any, _option: Any = None) -> None:
        options.files = list(paths or ())
        options.file = next(iter(options.files), None)


def whole(least: int, most: int) -> Callable[[str], int]:
    """A parser of whole numbers in this range."""

    def parse(text: str) -> int:
        try:
            number = decimal.Decimal(text)  # which takes 1e3, and rounds nothing
            if least <= number <= most and number == int(number):
                return int(number)
        except decimal.InvalidOperation:
            pass
        raise argparse.ArgumentTypeError(
            f"expected a whole number from {least} to {most:,}, got {text!r}"
        )

    return parse


def amount(text: str) -> float:
    """A finite number that is not negative."""
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a finite number of at least 0, got {text!r}")


def factor(text: str) -> float:
    """A finite number above 0."""
    if amount(text) == 0:
        raise argparse.ArgumentTypeError(f"expected a number above 0, got {text!r}")
    return float(text)


def rate(text: str) -> float:
    """In Hz, from 2000, 2000Hz or 2kHz."""
    number, kilo = re.fullmatch(r"(.*?)\s*(?:(k?)(?i:hz))?\s*", text, re.DOTALL).groups()  # type: ignore[union-attr]
    try:
        return factor(number) * (1000 if kilo else 1)
    except argparse.ArgumentTypeError:
        message = f"expected a rate above 0, such as 500 or 2kHz, got {text!r}"
        raise argparse.ArgumentTypeError(message) from None


def rates(text: str) -> list[float]:
    """Several with commas between, in rising order. The 000 of 2,000 is refused as no rate."""
    return sorted({rate(one) for one in text.split(",")})


def speed(text: str) -> float:
    """In m/s, from 10km/h or 3m/s. A plain number could be meant as either."""
    for unit, scale in (("km/h", 1 / 3.6), ("m/s", 1.0)):
        if text.strip().endswith(unit):
            return amount(text.strip().removesuffix(unit)) * scale
    raise argparse.ArgumentTypeError(f"expected a speed such as 10km/h or 3m/s, got {text!r}")


def power(text: str) -> Power:
    """A power with or without a unit."""
    try:
        return parse_power(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def path(text: str) -> Path:
    """A path, with "~" expanded even where the shell has not done it."""
    return Path(os.path.expanduser(as_typed(text)))
