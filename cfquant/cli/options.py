"""Every command's options. Nothing heavy is imported here, so that help is quick."""

import argparse
import sys
from typing import Any, NoReturn

from cfquant import __version__
from cfquant.cli.values import Files, amount, as_typed, factor, path, power, whole
from cfquant.core import limits
from cfquant.core.constants import OBJECTIVES, QUANTIZERS
from cfquant.studies.registry import METHODS

_USERS, _APS = whole(1, limits.MOST_USERS), whole(1, limits.MOST_APS)
_ANTENNAS, _SAMPLES = whole(1, limits.MOST_ANTENNAS), whole(1, limits.MOST_SAMPLES)
_BYTES, _ITERATIONS, _SEED = whole(0, 2**40), whole(1, 100_000), whole(0, 2**63 - 1)
_CONTAINERS = ".npy, .npz, .pt, .h5, .mat, .nc or text; a folder or several files are stacked"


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
        ("decode", _decode, "rebuild the radiated precoders from saved packets"),
        ("compare", _compare, "run methods side by side, on a scenario or a file"),
        ("draw", _draw, "make a channel file from a scenario, a table of gains or a pool"),
        ("train", lambda _: None, "train or fine-tune the unrolled network, or one of your own"),
        ("paper", _paper, "run the paper's experiment and draw its two figures"),
    ):
        add_options(commands.add_parser(name, help=summary, description=summary))
    return parser


def _design(parser: argparse.ArgumentParser) -> None:
    _files(parser, "+", _CONTAINERS)
    _reading(parser)
    add = _problem(parser, required=True).add_mutually_exclusive_group().add_argument
    add("--budget", type=amount, help="Btot = N·Σ bits; the wire carries twice that, and a bit map")
    add("--budget-bytes", type=_BYTES, metavar="BYTES", help="real bytes for all APs together")
    add = parser.add_argument_group("the method").add_argument
    add("--method", choices=METHODS, help="default: bcd; with --budget-bytes, codec")
    add(
        "--objective", choices=OBJECTIVES, help="default: mse, the paper's; for the codec, sum-rate"
    )
    add("--quantizer", choices=QUANTIZERS, help="default: fixed, the paper's")
    add("--iterations", type=_ITERATIONS, help="default: 15; for wmmse, 100")
    add("--weights", type=path, metavar="FILE", help="a network from `cfquant train`")
    add("--feedback", action="store_true", help="steer rounding errors away from the users")
    add("--trusting", action="store_true", help="design from the estimate, without --error-cov")
    add = parser.add_argument_group("output").add_argument
    add("--out", type=path, metavar="FILE", help="the results, as .npz or .mat")
    add("--packets", action="store_true", help="also make the packets of the paper's scheme")
    add("--plot", type=path, metavar="FILE", help="a sample's bit map, as .png, .pdf or .svg")
    add("--plot-sample", type=whole(0, limits.MOST_SAMPLES), metavar="I", help="default: the first")
    add("--plot-summary", type=path, metavar="FILE", help="the users' SE and each link's bytes")
    _computing(parser, precision="double")


def _compare(parser: argparse.ArgumentParser) -> None:
    _files(parser, "*", f"{_CONTAINERS} (default: drawn channels)")
    group = parser.add_argument_group("what to compare")
    group.add_argument(
        "--methods",
        nargs="+",
        metavar="METHOD",
        help=f"the first is the reference. Each is one of {', '.join(METHODS)}; then "
        ":ITERATIONS or, for learned, :WEIGHTS. Your own is MODULE:NAME[:WEIGHTS], or saved:FILE "
        "for its precoders. Then any of "
        + ", ".join(f"+{word}" for word in (*QUANTIZERS, *OBJECTIVES, "feedback", "trusting")),
    )
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--budgets",
        type=amount,
        nargs="+",
        metavar="BTOT",
        help="default: 0.5 to 8 bits a coefficient",
    )
    add("--bytes", type=_BYTES, nargs="+", help="real bytes, which every method's packets must fit")
    group.add_argument("--quantizer", choices=QUANTIZERS, help="for all methods (fixed)")
    group.add_argument(
        "--by-iteration", action="store_true", help="also stop methods early, and plot that"
    )
    group.add_argument(
        "--out", type=path, default="results/compare", metavar="DIR", help="default: %(default)s"
    )
    add = parser.add_argument_group(
        "drawn channels (--users, --aps and --antennas apply)"
    ).add_argument
    add("--scenario", type=path, metavar="YAML", help="default: the paper's; pilots keep its noise")
    add("--samples", type=_SAMPLES, help="each with new positions, from the test split (1000)")
    add("--seed", type=_SEED, help="default: 0")
    _reading(parser)
    _problem(parser, required=False)
    _computing(parser, precision="single")


def _decode(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=path, help="a result of `cfquant design` that holds packets")
    parser.add_argument("--out", type=path, required=True, metavar="FILE", help=".npz or .mat")


def _draw(parser: argparse.ArgumentParser) -> None:
    _files(parser, "*", "a table of gains or a pool of users")
    group = parser.add_argument_group("what to draw")
    add = group.add_mutually_exclusive_group().add_argument
    add("--scenario", type=path, metavar="YAML", help="with no file (default: the paper's)")
    kinds = ("linear", "dB", "loss-dB")
    add("--gains", choices=kinds, help="Rayleigh fading for the file's power gains or path losses")
    add("--group", type=_USERS, metavar="K", help="groups of K users from the file's pool")
    add = group.add_argument
    add("--setups", type=_SAMPLES, help="drops of positions, or groups (100)")
    add("--realizations", type=_SAMPLES, help="fading draws for each setup (1)")
    add("--seed", type=_SEED, default=0, help="default: 0")
    add("--split", choices=("test", "validation", "train"), default="test", help="default: test")
    add("--out", type=path, required=True, metavar="FILE", help=".npz or .mat")
    _reading(parser)


def _problem(parser: argparse.ArgumentParser, required: bool) -> Any:
    group = parser.add_argument_group(
        "the problem",
        "VALUES are one for all, one for each, or an ARRAY. An ARRAY is a NAME in the channel "
        "file, another FILE, or FILE:NAME.",
    )
    each: dict[str, Any] = {"nargs": "+", "metavar": "VALUES", "type": as_typed}
    add = group.add_mutually_exclusive_group(required=required).add_argument
    add("--power", type=power, help="each AP's limit: 2W, 200mW, 33dBm or a plain number")
    add("--ap-power", **each, help="a limit for each AP")
    add = group.add_mutually_exclusive_group(required=required).add_argument
    add("--noise", type=power, help="at each user: -92dBm, or a number in --power's unit")
    add("--user-noise", **each, help="a noise level for each user")
    add = group.add_argument
    add("--ap-budget", **each, help="a cap on N·Σ bits for each AP's link")
    add("--priority", **each, help="each user's weight in the objective")
    add("--mask", type=as_typed, metavar="ARRAY", help="not 0 where an AP may serve a user")
    add("--mask-axes", metavar="PATTERN", help='default: "ap user", after any sample axes')
    add("--error-cov", type=as_typed, metavar="ARRAY", help="the error covariances of the estimate")
    add("--error-cov-axes", metavar="PATTERN", help='default: "user ap antenna antenna", likewise')
    return group


def _inspect(parser: argparse.ArgumentParser) -> None:
    _files(parser, "+", _CONTAINERS)
    _decimal(parser)


def _files(parser: argparse.ArgumentParser, count: str, text: str) -> None:
    parser.add_argument("file", type=path, nargs=count, action=Files, help=text)


def _decimal(group: Any) -> None:
    group.add_argument("--decimal", choices=("point", "comma"), help="a text table's decimal mark")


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
    add("--iterations", type=_ITERATIONS, default=15, help="of the iterative methods (15)")
    add("--seed", type=_SEED, default=0, help="of the channels (0)")
    add = parser.add_argument_group("output").add_argument
    add("--out", type=path, default="results/paper", metavar="DIR", help="default: %(default)s")
    add("--logdir", type=path, default="runs", metavar="DIR", help="for TensorBoard (runs)")
    _computing(parser, precision="single")


def _reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file")
    add = group.add_argument
    name: dict[str, Any] = {"metavar": "NAME", "type": as_typed}
    add(
        "--axes",
        metavar="PATTERN",
        help='a name for each axis, as in "sample user ap antenna" or "(ap antenna) sample user"; '
        "1 is an axis of size one, `part` holds the real and imaginary parts, `rx_antenna` a "
        "user's antennas, and `path` or `tap` is summed",
    )
    add("--preset", choices=("book", "sionna", "deepmimo"), help="the options for such a source")
    add("--variable", **name, help="which array: H, data.H, or 'H{*}' to stack a cell")
    add("--imag", **name, help="the imaginary part, if it is an array or a file of its own")
    add("--phase", **name, help="likewise the phase; --variable is then the amplitude")
    add("--degrees", action="store_true", help="that phase is in degrees")
    add("--decibels", action="store_true", help="that amplitude is 20 log10 |h|")
    add("--estimate", **name, help="an estimate to design from; --variable is the truth")
    add("--antennas", type=_ANTENNAS, metavar="N", help="splits a group such as (ap antenna)")
    add("--aps", type=_APS, metavar="L", help="likewise")
    add("--users", type=_USERS, metavar="K", help="likewise")
    add("--user-antennas", type=_USERS, metavar="M", help="likewise, for (user rx_antenna)")
    add("--select", metavar="RANGES", help="as in sample=0:100,ap=2:6; from 0, without the end")
    add("--subcarriers", type=_SAMPLES, metavar="F", help="make a band from the paths or taps")
    add("--spacing", metavar="HZ", help="between those subcarriers, such as 30kHz")
    add("--delays", **name, help="in seconds (default: tau or delay), or a tap's length: 50ns")
    add("--delay-axes", metavar="PATTERN", help="default: those of --axes that fit, in that order")
    add("--scale", type=factor, help="multiplies the channel's amplitudes")
    add("--conjugate", action="store_true", help="the file is written for y = h^H x, not y = Hx")
    add("--real", action="store_true", help="accept a channel with no imaginary part")
    add("--skip-nan", action="store_true", help="leave out samples that hold NaN or infinity")
    add("--skip-zero", action="store_true", help="leave out samples that are all zero")
    _decimal(group)


def _computing(parser: argparse.ArgumentParser, precision: str) -> None:
    add = parser.add_argument_group("computing").add_argument
    add("--device", help="cpu, cuda, cuda:1, … (default: cuda if its kernel works)")
    add("--precision", choices=("single", "double"), default=precision, help=f"({precision})")
