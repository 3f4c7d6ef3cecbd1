"""Every command's options. Nothing heavy is imported here, so that help is quick."""

import argparse
import sys
from typing import Any, NoReturn

from cfquant import __version__, limits
from cfquant.cli.values import amount, factor, path, power, whole
from cfquant.constants import QUANTIZERS

_USERS, _APS = whole(1, limits.MOST_USERS), whole(1, limits.MOST_APS)
_ANTENNAS, _SAMPLES = whole(1, limits.MOST_ANTENNAS), whole(1, limits.MOST_SAMPLES)
_CONTAINERS = ".npy, .npz, .pt, .h5, .mat or .nc"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would become ambiguous when an option is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        print(f"cfquant: error: {message} (see `{self.prog} --help`)", file=sys.stderr)
        raise SystemExit(2)


def build_parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    parser = _Parser(
        prog="cfquant",
        description="Joint quantized precoding and bit allocation for cell-free massive MIMO.",
    )
    parser.add_argument("--version", action="version", version=f"cfquant {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_options, summary in (
        ("design", _design, "design precoders and bits for the channels in a file"),
        ("inspect", _inspect, "list what a file holds, and suggest a command that reads it"),
        ("train", lambda _: None, "train or fine-tune the unrolled network"),
        ("paper", _paper, "run the paper's experiment and draw its two figures"),
    ):
        add_options(commands.add_parser(name, help=summary, description=summary))
    return parser


def _design(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=path, help=_CONTAINERS)
    _reading(parser)
    add = parser.add_argument_group("the problem").add_argument
    add("--budget", type=amount, required=True, help="Btot = N·Σ bits; the wire carries twice that")
    add("--power", type=power, required=True, help="each AP's limit: 2W, 200mW, 33dBm or a number")
    add("--noise", type=power, required=True, help="at each user: -92dBm, or in --power's unit")
    add("--quantizer", choices=QUANTIZERS, default="fixed", help="default: fixed, the paper's")
    add = parser.add_argument_group("output").add_argument
    add("--out", type=path, metavar="FILE", help="the results, as .npz or .mat")
    add("--plot", type=path, metavar="FILE", help="a sample's bit map, as .png, .pdf or .svg")
    add("--plot-sample", type=whole(0, limits.MOST_SAMPLES), metavar="I", help="default: the first")
    _computing(parser, precision="double")


def _inspect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=path, help=_CONTAINERS)


def _paper(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the experiment (defaults: the paper's)").add_argument
    add("--setups", type=_SAMPLES, default=10, help="drops of positions (10)")
    add("--realizations", type=_SAMPLES, default=200, help="fading draws for each setup (200)")
    add("--users", type=_USERS, default=16, help="K (16)")
    add("--aps", type=_APS, default=16, help="L in the first figure (16)")
    add("--antennas", type=_ANTENNAS, default=4, help="N (4)")
    add(
        "--budgets",
        type=amount,
        nargs="+",
        default=[512, 1024, 2048, 3072, 4096, 5120, 6144, 7168, 8192],
        metavar="BTOT",
        help="the first figure's axis (512, then 1024 to 8192 in steps of 1024)",
    )
    add(
        "--ap-counts",
        type=_APS,
        nargs="+",
        default=[4, 8, 16, 32, 64],
        metavar="L",
        help="the second figure's axis (4 8 16 32 64)",
    )
    add("--budget", type=amount, default=4096, help="Btot in the second figure (4096)")
    add("--seed", type=whole(0, 2**63), default=0, help="of the channels (0)")
    add = parser.add_argument_group("output").add_argument
    add("--out", type=path, default="results/paper", metavar="DIR", help="default: %(default)s")
    add("--logdir", type=path, default="runs", metavar="DIR", help="for TensorBoard (runs)")
    _computing(parser, precision="single")


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file").add_argument
    add(
        "--axes",
        metavar="PATTERN",
        help='a name for each axis, as in "sample user ap antenna" or "(ap antenna) sample user"; '
        "1 is an axis of size one, and `part` one that holds the real and imaginary parts",
    )
    add("--preset", choices=("book", "sionna", "deepmimo"), help="the options for such a source")
    add("--variable", metavar="NAME", help="which array: H, data.H, or 'H{*}' to stack a cell")
    add("--imag", metavar="NAME", help="the imaginary part, if it is an array of its own")
    add("--antennas", type=_ANTENNAS, metavar="N", help="splits a group such as (ap antenna)")
    add("--aps", type=_APS, metavar="L", help="likewise")
    add("--users", type=_USERS, metavar="K", help="likewise")
    add("--scale", type=factor, help="multiplies the channel's amplitudes")
    add("--conjugate", action="store_true", help="the file is written for y = hᴴx, not y = Hx")
    add("--real", action="store_true", help="accept a channel with no imaginary part")
    add("--skip-nan", action="store_true", help="leave out samples that hold NaN or infinity")


def _computing(parser: argparse.ArgumentParser, precision: str) -> None:
    add = parser.add_argument_group("computing").add_argument
    add("--iterations", type=whole(1, 100_000), default=15, help="of the exact BCD (15)")
    add("--device", help="cpu, cuda, cuda:1, … (default: cuda if there is one)")
    add("--precision", choices=("single", "double"), default=precision, help=f"({precision})")
