"""Every command's options."""

import argparse
import sys
from typing import Any, NoReturn

from cfquant import __version__
from cfquant.cli import groups
from cfquant.cli.groups import ANTENNAS, APS, BYTES, CONTAINERS, ITERATIONS, SAMPLES, SEED, USERS
from cfquant.cli.values import amount, as_typed, factor, path, power, rates, whole
from cfquant.evaluate.leaderboard.tracks import TRACKS
from cfquant.evaluate.method_results import FIGURE_STYLES
from cfquant.evaluate.registry import FORMATS, METHODS, MODIFIERS
from cfquant.problem import size_limits
from cfquant.problem.constants import QUANTIZERS, UPDATES
from cfquant.problem.objectives import OBJECTIVES
from cfquant.solver.bcd import MOST_PASSES

_WIDTH, _FULL_SCALE = whole(2, 16), whole(1, 2**15)
_PASSES = whole(0, MOST_PASSES)
_IN_BLOCKS = "for a band: real bytes for each resource block, all APs together"
_METHOD_TEXT = (
    f"A method is one of {', '.join(METHODS)}; then :ITERATIONS; for learned, :WEIGHTS; or for "
    "O-RAN weights, :WIDTH[@BUNDLE]. Your own is MODULE:NAME[:WEIGHTS], or saved:FILE for its "
    f"precoders. Then any of {', '.join(f'+{word}' for word in MODIFIERS)}"
)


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
        ("decode", _decode, "rebuild the radiated precoders from packets or O-RAN weights"),
        ("compare", _compare, "run methods side by side, on a scenario or a file"),
        ("benchmark", _benchmark, "judge a method on a frozen track, beside the leaderboard"),
        ("dimension", _dimension, "find the link rate at which enough users reach a target SE"),
        ("draw", _draw, "make a channel file from a scenario, a table of gains or a pool"),
        ("train", lambda _: None, "train or fine-tune the unrolled network, or one of your own"),
        ("paper", _paper, "run the paper's experiment and draw its two figures"),
        ("compile", _compile, "compile all CPU code ahead, for an image or a cluster's nodes"),
        ("check", _check, "check a GPU against the CPU, time it, and write a report"),
    ):
        add_options(commands.add_parser(name, help=summary, description=summary))
    return parser


def _design(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "%(prog)s FILE --axes PATTERN --budget BTOT --power POWER --noise NOISE\n"
        "                      [--method METHOD] [--out FILE] [other options]"
    )
    groups.add_files(parser, "+", CONTAINERS)
    usual = parser.add_argument_group("the usual options")
    method = parser.add_argument_group("more on the method")
    real_bytes = parser.add_argument_group("real bytes, in place of --budget")
    groups.add_axes(usual)
    usual.add_argument(
        "--budget",
        type=amount,
        metavar="BTOT",
        help="Btot = N·Σ bits; the wire carries twice that, and a bit map",
    )
    groups.add_problem(parser, usual=usual)
    add = usual.add_argument
    add(
        "--method",
        help="default: bcd, the paper's algorithm; shaped with --max-rate, --min-rate or "
        "--bit-price; for real bytes, the codec or oran. The most "
        f"SE from a budget in bits comes from shaped. {_METHOD_TEXT}",
    )
    add(
        "--objective",
        choices=OBJECTIVES,
        help="default: mse for bcd; sum-rate for shaped, learned or bytes",
    )
    add("--quantizer", choices=QUANTIZERS, help="default: fixed, the paper's")
    add("--out", type=path, metavar="FILE", help="the results, as .npz or .mat")
    add = method.add_argument
    add("--update", choices=UPDATES, help="of the precoder (default: sweep, the paper's)")
    add("--iterations", type=ITERATIONS, help="default: 15; for shaped, 16; for wmmse, 100")
    add("--weights", type=path, metavar="FILE", help="a network from `cfquant train`")
    add("--passes", type=_PASSES, help="of shaped rounding, which also makes packets; try 8 (0)")
    add("--feedback", action="store_true", help="a longer search of that kind, after any method")
    add("--trusting", action="store_true", help="design from the estimate, as if it had no errors")
    add("--middle", action="store_true", help="design from each bundle's middle subcarrier alone")
    add = real_bytes.add_argument
    add("--budget-bytes", type=BYTES, metavar="BYTES", help="for all APs together (method: codec)")
    add("--block-bytes", type=amount, metavar="BYTES", help=f"{_IN_BLOCKS} (method: band-codec)")
    add("--width", type=_WIDTH, metavar="BITS", help="of O-RAN's mantissas, 2 to 16 (method: oran)")
    add("--full-scale", type=_FULL_SCALE, help="O-RAN's integer for 1.0 (32768)")
    groups.add_reading(parser, axes=False)
    groups.add_counting(parser)
    add = parser.add_argument_group("more output").add_argument
    add("--export", type=path, nargs="+", metavar="FILE", help="O-RAN's .pcap, .csv, .npz or .mat")
    add("--mtu", type=SAMPLES, metavar="BYTES", help="the longest message of a .pcap (1500)")
    add("--first-beam", type=SAMPLES, metavar="ID", help="each radio's first beam id there (1)")
    add("--packets", action="store_true", help="also make the packets of the paper's scheme")
    add("--plot", type=path, metavar="FILE", help="a sample's bit map, as .png, .pdf or .svg")
    add(
        "--plot-sample",
        type=whole(0, size_limits.MOST_SAMPLES),
        metavar="I",
        help="default: the first",
    )
    add("--plot-summary", type=path, metavar="FILE", help="the users' SE and each link's bytes")
    groups.add_computing(parser, precision="double")


def _compare(parser: argparse.ArgumentParser) -> None:
    groups.add_files(parser, "*", f"{CONTAINERS} (default: drawn channels)")
    group = parser.add_argument_group("what to compare")
    group.add_argument(
        "--methods",
        nargs="+",
        metavar="METHOD",
        help="the first is the reference (default: the paper's bcd, the best unlearned method "
        f"shaped, and the best network learned). {_METHOD_TEXT}",
    )
    group.add_argument(
        "--names",
        nargs="+",
        type=as_typed,
        metavar="NAME",
        help="for the tables and figures, one for each of --methods (default: their texts)",
    )
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--budgets",
        type=amount,
        nargs="+",
        metavar="BTOT",
        help="default: 0.5 to 8 bits a coefficient",
    )
    add("--bytes", type=BYTES, nargs="+", help="real bytes, which every method's packets must fit")
    add("--block-bytes", type=amount, nargs="+", metavar="BYTES", help=_IN_BLOCKS)
    _add_training_seeds(group)
    group.add_argument(
        "--repeats", type=whole(1, 1000), default=1, help="how often each call is timed (1)"
    )
    group.add_argument(
        "--quantizer",
        choices=QUANTIZERS,
        help="for all methods (default: that of your own, or fixed)",
    )
    group.add_argument("--passes", type=_PASSES, help="of shaped rounding, for bcd and shaped")
    group.add_argument(
        "--by-iteration", action="store_true", help="also stop methods early, and plot that"
    )
    group.add_argument(
        "--out", type=path, default="results/compare", metavar="DIR", help="default: %(default)s"
    )
    _add_style(group.add_argument)
    groups.add_drawn(parser, "1000, or 100 bands").add_argument(
        "--lag",
        type=amount,
        metavar="SECONDS",
        help="from a measurement to its use (the scenario's)",
    )
    groups.add_counting(parser)
    groups.add_reading(parser)
    groups.add_problem(parser)
    groups.add_computing(parser, precision="single")


def _dimension(parser: argparse.ArgumentParser) -> None:
    groups.add_files(parser, "*", f"{CONTAINERS} (default: drawn channels)")
    add = parser.add_argument_group("the question").add_argument
    add("--target", type=factor, required=True, metavar="SE", help="for a user, in bit/s/Hz")
    add("--share", type=factor, default=95, metavar="PERCENT", help="of users who reach it (95)")
    add(
        "--update-rate",
        type=rates,
        metavar="HZ",
        help="of the weights, as in 2kHz. For moving users the best is found: of those that you "
        "list as in 500,1kHz, or of all",
    )
    add(
        "--format",
        choices=FORMATS,
        default="oran",
        help="codec is for no band. shaped is the shaped model in the paper's packets, and "
        "designs for the target itself (default: oran)",
    )
    add("--width", type=_WIDTH, metavar="BITS", help="holds O-RAN's mantissas to this width")
    add("--objective", choices=OBJECTIVES[1:], default="fair", help="default: fair")
    add("--layers", type=USERS, nargs="+", help="limits on a link's layers (all, and the fewest)")
    add("--blocks", type=SAMPLES, default=273, help="resource blocks of the carrier (273)")
    add("--data-width", type=_WIDTH, default=9, metavar="BITS", help="of the users' I and Q (9)")
    add("--trusting", action="store_true", help="design from the estimate, with no covariance")
    add("--out", type=path, default="results/dimension", metavar="DIR", help="default: %(default)s")
    groups.add_drawn(parser, "40")
    groups.add_reading(parser, "between the carrier's subcarriers, whatever --per-prb is (30kHz)")
    groups.add_problem(parser, caps=False)
    groups.add_counting(parser, hardening=False)
    groups.add_computing(parser, precision="single")


def _decode(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=path, help="packets or O-RAN weights from `cfquant design`, or any .pcap"
    )
    parser.add_argument("--out", type=path, required=True, metavar="FILE", help=".npz or .mat")
    add = parser.add_argument_group("what a .pcap does not say").add_argument
    add("--antennas", type=ANTENNAS, metavar="N", help="of a radio")
    add("--power", type=power, nargs="+", help="one limit for all radios, or one for each")
    add("--full-scale", type=_FULL_SCALE, help="the integer for 1.0 (32768)")
    add("--per-prb", type=SAMPLES, metavar="N", help="a band's entries in a resource block (12)")


def _draw(parser: argparse.ArgumentParser) -> None:
    groups.add_files(parser, "*", "a table of gains or a pool of users")
    group = parser.add_argument_group("what to draw")
    add = group.add_mutually_exclusive_group().add_argument
    add("--scenario", type=path, metavar="YAML", help="with no file (default: the paper's)")
    kinds = ("linear", "dB", "loss-dB")
    add("--gains", choices=kinds, help="Rayleigh fading for the file's power gains or path losses")
    add("--group", type=USERS, metavar="K", help="groups of K users from the file's pool")
    add = group.add_argument
    add("--setups", type=SAMPLES, help="drops of positions, or groups (100)")
    add("--realizations", type=SAMPLES, help="fading draws for each setup (1)")
    add("--bands", action="store_true", help="keep a pool's subcarriers as an axis of each group")
    add("--seed", type=SEED, default=0, help="default: 0")
    add("--split", choices=("test", "validation", "train"), default="test", help="default: test")
    add("--out", type=path, required=True, metavar="FILE", help=".npz or .mat")
    groups.add_reading(parser, samples=False)


def _compile(parser: argparse.ArgumentParser) -> None:
    names = ("single", "double", "codec")
    parser.add_argument(
        "--only", choices=names, nargs="+", default=names, help="a precision, or the codecs (all)"
    )


def _check(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--device", default="cuda", help="default: %(default)s")
    add("--minutes", type=factor, default=8, help="after which only the main job goes on (8)")
    add("--out", type=path, default="gpu_report.md", metavar="FILE", help="default: %(default)s")


def _inspect(parser: argparse.ArgumentParser) -> None:
    groups.add_files(parser, "+", CONTAINERS)
    groups.add_decimal(parser)


def _paper(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the experiment (defaults: the paper's)").add_argument
    add("--setups", type=SAMPLES, default=10, help="drops of positions (10)")
    add("--realizations", type=SAMPLES, default=200, help="fading draws for each setup (200)")
    add("--users", type=USERS, default=16, help="K (16)")
    add("--aps", type=APS, default=16, help="L in the first figure (16)")
    add("--antennas", type=ANTENNAS, default=4, help="N (4)")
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
        type=APS,
        nargs="+",
        default=[4, 8, 16, 32, 64],
        metavar="L",
        help="the second figure's axis (4 8 16 32 64)",
    )
    add("--budget", type=amount, default=4096, help="Btot in the second figure (4096)")
    add("--iterations", type=ITERATIONS, default=15, help="of the iterative methods (15)")
    add("--passes", type=_PASSES, help="of the shaped model's rounding (1)")
    add("--seed", type=SEED, default=0, help="of the channels (0)")
    add = parser.add_argument_group("output").add_argument
    add("--out", type=path, default="results/paper", metavar="DIR", help="default: %(default)s")
    add("--logdir", type=path, default="runs", metavar="DIR", help="for TensorBoard (runs)")
    _add_style(add)
    groups.add_computing(parser, precision="single")


def _add_style(add: Any) -> None:
    add(
        "--style",
        choices=FIGURE_STYLES,
        default="screen",
        help="of the figures. ieee is one column of a paper, and reads in grey (screen)",
    )


def _add_training_seeds(group: Any) -> None:
    group.add_argument(
        "--training-seeds",
        type=SEED,
        nargs="+",
        metavar="SEED",
        help="a method with {seed} in its text is run for each, and gets one row",
    )


def _benchmark(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "methods",
        nargs="*",
        metavar="METHOD",
        help="MODULE:NAME[:WEIGHTS], saved:FILE or a built-in one, as for `cfquant compare`. "
        "{case}, {quantizer} and in a saved file's name {budget} stand for each problem's. "
        "With none, the stored entries are shown",
    )
    add("--track", choices=TRACKS, default="paper", help="default: paper")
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
