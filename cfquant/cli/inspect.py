"""`cfquant inspect`: what a file holds, and a command that might read it."""

import argparse
import shlex

from cfquant.files.containers import open_variables
from cfquant.files.guesses import guess
from cfquant.files.selection import listing, printable


def run(options: argparse.Namespace) -> None:
    """List and suggest."""
    with open_variables(options.file) as variables:
        print(f"{printable(str(options.file))} holds:\n{listing(variables)}\n")
        reading, reason = guess(variables)
    if "--gains" in reading:
        command, rest = "draw", "--antennas 4 --realizations 100 --out channels.npz"
    else:
        levels = "--power 200 --noise 1" if "book" in reading else "--power 2W --noise -92dBm"
        command, rest = "design", f"--budget 2048 {levels} --out result.npz"
    if reading[1].startswith("-"):  # it would pass for an option
        reading[:2] = ["=".join(reading[:2])]
    file = f"./{options.file}" if str(options.file).startswith("-") else str(options.file)
    words = printable(shlex.join(["cfquant", command, file, *reading]))
    print(f"Try this, with your own numbers:\n  {words} {rest}\n{reason}")
