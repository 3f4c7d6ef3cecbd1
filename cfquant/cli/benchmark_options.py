"""The options of `cfquant benchmark`."""

import argparse
from typing import Any

from cfquant.cli.groups import SEED
from cfquant.cli.values import path, whole

TRACK_NAMES = ("paper", "sizes", "deployment", "uncertain", "band")


def add_pooling(group: Any) -> None:
    """For `cfquant compare`, whose rows pool seeds and timings as the benchmark's do."""
    _add_training_seeds(group)
    group.add_argument(
        "--repeats", type=whole(1, 1000), default=1, help="how often each call is timed (1)"
    )


def _add_training_seeds(group: Any) -> None:
    group.add_argument(
        "--training-seeds",
        type=SEED,
        nargs="+",
        metavar="SEED",
        help="a method with {seed} in its text is run for each, and gets one row",
    )


def add_benchmark(parser: argparse.ArgumentParser) -> None:
    """All of them."""
    add = parser.add_argument
    add(
        "methods",
        nargs="*",
        metavar="METHOD",
        help="MODULE:NAME[:WEIGHTS], saved:FILE or a built-in one, as for `cfquant compare`. "
        "{case}, {quantizer} and in a saved file's name {budget} stand for each problem's. "
        "With none, the stored entries are shown",
    )
    add("--track", choices=TRACK_NAMES, default="paper", help="default: paper")
    add("--quick", action="store_true", help="only each case's first block; not for publication")
    add("--export", type=path, metavar="FILE", help="write the track as .mat or .npz, by {case}")
    add("--device", help="cpu, cuda, cuda:1, … (default: cuda if its kernel works)")
    group = parser.add_argument_group("the entry")
    _add_training_seeds(group)
    add = group.add_argument
    add("--name", help="of a single method (default: its text)")
    add("--parameters", type=whole(0, 10**15), help="their number, in place of a count")
    add(
        "--out",
        type=path,
        default="results/benchmark",
        metavar="DIR",
        help="for entries and tables; a killed run resumes from there (%(default)s)",
    )
