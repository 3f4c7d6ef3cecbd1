"""The types of option values, with messages that say what was expected."""

import argparse
import math
import os
from collections.abc import Callable
from pathlib import Path

from cfquant.core.powers import Power, parse_power


def whole(least: int, most: int) -> Callable[[str], int]:
    """A parser of whole numbers in this range."""

    def parse(text: str) -> int:
        try:
            if least <= int(text) <= most:
                return int(text)
        except ValueError:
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


def power(text: str) -> Power:
    """A power with or without a unit."""
    try:
        return parse_power(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def path(text: str) -> Path:
    """A path, with "~" expanded even where the shell has not done it."""
    return Path(os.path.expanduser(text))
