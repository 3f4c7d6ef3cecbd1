"""The groups of options that several commands share."""

import argparse
from typing import Any

from cfquant.cli.values import Files, amount, as_typed, factor, path, power, speed, whole
from cfquant.problem import size_limits
from cfquant.solver.bcd import MOST_ITERATIONS

USERS, APS = whole(1, size_limits.MOST_USERS), whole(1, size_limits.MOST_APS)
ANTENNAS, SAMPLES = whole(1, size_limits.MOST_ANTENNAS), whole(1, size_limits.MOST_SAMPLES)
BYTES, ITERATIONS, SEED = whole(0, 2**40), whole(1, MOST_ITERATIONS), whole(0, 2**63 - 1)
CONTAINERS = ".npy, .npz, .pt, .h5, .mat, .nc or text; a folder or several files are stacked"


def add_files(parser: argparse.ArgumentParser, count: str, text: str) -> None:
    """The input."""
    parser.add_argument("file", type=path, nargs=count, action=Files, help=text)


def add_decimal(group: Any) -> None:
    """For text tables."""
    group.add_argument("--decimal", choices=("point", "comma"), help="a text table's decimal mark")


def add_problem(parser: argparse.ArgumentParser, caps: bool = True, usual: Any = None) -> None:
    """--power and --noise go into the group `usual`, if there is one."""
    group = parser.add_argument_group(
        "limits and weights",
        "VALUES are one for all, one for each, or an ARRAY. An ARRAY is a NAME in the channel "
        "file, another FILE, or FILE:NAME.",
    )
    each: dict[str, Any] = {"nargs": "+", "metavar": "VALUES", "type": as_typed}
    add = (usual or group).add_argument
    add("--power", type=power, help="each AP's limit: 2W, 200mW, 33dBm or a plain number")
    add("--noise", type=power, help="at each user: -92dBm, or a number in --power's unit")
    add = group.add_argument
    add("--ap-power", **each, help="a limit for each AP, in place of --power")
    add("--user-noise", **each, help="a noise level for each user, in place of --noise")
    parser.set_defaults(
        ap_budget=None, ap_bytes=None, full_scale=None, min_rate=None, bit_price=None
    )
    if caps:
        add("--ap-budget", **each, help="a cap on N·Σ bits for each AP's link")
        add("--ap-bytes", **each, help="a cap on each link's real bytes, for a sample or a band")
    add("--antenna-power", type=power, help="a further limit on each antenna")
    add("--priority", **each, help="each user's weight in the objective")
    add("--max-rate", **each, help="the most that a user can use, in bit/s/Hz; SE is capped there")
    if caps:
        add("--min-rate", **each, help="a least rate, which as many users as can be reach")
        add(
            "--bit-price",
            type=amount,
            metavar="SE",
            help="for a unit of Btot; the budget is a limit",
        )
    add("--mask", type=as_typed, metavar="ARRAY", help="not 0 where an AP may serve a user")
    add("--mask-axes", metavar="PATTERN", help='default: "ap user", after any sample axes')
    add = parser.add_argument_group("channels that are not known exactly").add_argument
    add("--error-cov", type=as_typed, metavar="ARRAY", help="the error covariances of the estimate")
    add("--error-cov-axes", metavar="PATTERN", help='default: "user ap antenna antenna", likewise')
    add(
        "--known-gain",
        action=argparse.BooleanOptionalAction,
        help="design for users who know their own gain (default: yes, but no with --hardening)",
    )
    add("--phase-error", type=amount, metavar="DEGREES", help="the deviation of each AP's phase")
    add(
        "--history",
        type=whole(1, 256),
        metavar="STEPS",
        help="design from a prediction out of this many past measurements: along a file's axis "
        "`time`, or drawn the scenario's lag apart",
    )
    add = parser.add_argument_group("bands and users' antennas").add_argument
    add("--streams", type=USERS, help="for each user that has --user-antennas (1)")
    add(
        "--bundle",
        type=SAMPLES,
        metavar="SUBCARRIERS",
        help="that share a precoder. A sample is then a band, and not one subcarrier",
    )
    add("--per-prb", type=SAMPLES, metavar="N", help="a band's entries in a resource block (12)")


def add_axes(group: Any) -> None:
    """The one field of `Reading` that nearly every file needs."""
    group.add_argument(
        "--axes",
        metavar="PATTERN",
        help='a name for each axis, as in "sample user ap antenna" or "(ap antenna) sample user"; '
        "1 is an axis of size one, `part` holds the real and imaginary parts, `rx_antenna` a "
        "user's antennas, and `path` or `tap` is summed",
    )


def add_reading(
    parser: argparse.ArgumentParser,
    spacing: str = "between those subcarriers, such as 30kHz",
    axes: bool = True,
    samples: bool = True,
) -> None:
    """The fields of `Reading`, with this help for `--spacing`. A pool or a table has no samples."""
    group = parser.add_argument_group("reading the file")
    add = group.add_argument
    name: dict[str, Any] = {"metavar": "NAME", "type": as_typed}
    if axes:
        add_axes(group)
    add("--preset", choices=("book", "sionna", "deepmimo"), help="the options for such a source")
    add("--variable", **name, help="which array: H, data.H, or 'H{*}' to stack a cell")
    add("--imag", **name, help="the imaginary part, if it is an array or a file of its own")
    add("--phase", **name, help="likewise the phase; --variable is then the amplitude")
    add("--degrees", action="store_true", help="that phase is in degrees")
    add("--decibels", action="store_true", help="that amplitude is in dB, as 20·log10 of it")
    add("--antennas", type=ANTENNAS, metavar="N", help="splits a group such as (ap antenna)")
    add("--aps", type=APS, metavar="L", help="likewise")
    add("--users", type=USERS, metavar="K", help="likewise")
    add("--user-antennas", type=USERS, metavar="M", help="each user combines M consecutive rows")
    add("--select", metavar="RANGES", help="as in sample=0:100,ap=2:6; from 0, without the end")
    add("--subcarriers", type=SAMPLES, metavar="F", help="make a band from paths or taps")
    add("--spacing", metavar="HZ", help=spacing)
    add("--carrier", metavar="HZ", help="for paths without its phase, such as Sionna's Paths.a")
    add("--delays", **name, help="in seconds (default: tau or delay), or a tap's length: 50ns")
    add("--delay-axes", metavar="PATTERN", help="default: those of --axes that fit, in that order")
    add("--scale", type=factor, help="multiplies the channel's amplitudes")
    add("--conjugate", action="store_true", help="the file is written for y = h^H x, not y = Hx")
    add("--real", action="store_true", help="accept a channel with no imaginary part")
    add("--skip-nan", action="store_true", help="leave out samples that hold NaN or infinity")
    parser.set_defaults(skip_zero=False, estimate=None)
    if samples:
        add("--skip-zero", action="store_true", help="leave out samples that are all zero")
        add("--estimate", **name, help="an estimate to design from; --variable is the truth")
    add_decimal(group)


def add_computing(parser: argparse.ArgumentParser, precision: str) -> None:
    """Add the options for the device and the precision, whose default is given."""
    add = parser.add_argument_group("computing").add_argument
    add("--device", help="cpu, cuda, cuda:1, … (default: cuda if its kernel works)")
    add("--precision", choices=("single", "double"), default=precision, help=f"({precision})")


def add_drawn(parser: argparse.ArgumentParser, usual: str) -> Any:
    """For a command that draws channels if it is given no file. Returns their group."""
    group = parser.add_argument_group(
        "drawn channels",
        "--users, --aps, --antennas, --user-antennas, --subcarriers (96) and --spacing apply.",
    )
    add = group.add_argument
    add("--scenario", type=path, metavar="YAML", help="default: the paper's; pilots keep its noise")
    add("--samples", type=SAMPLES, help=f"setups with new positions, from the test split ({usual})")
    add("--realizations", type=SAMPLES, help="fading draws for each setup (1)")
    add("--seed", type=SEED, help="default: 0")
    add("--speed", type=speed, help="of the users, as in 10km/h or 3m/s (the scenario's)")
    return group


def add_counting(parser: argparse.ArgumentParser, hardening: bool = True) -> None:
    """Those of `SeCounting`."""
    add = parser.add_argument_group("counting SE").add_argument
    parser.set_defaults(hardening=False)
    if hardening:
        add(
            "--hardening",
            action="store_true",
            help="also give the hardening bound, over each setup's realizations (100 if drawn). "
            "Designs from an estimate are then made for that bound",
        )
    add("--coherence", type=SAMPLES, metavar="SYMBOLS", help="charge SE by 1 − pilots/coherence")
    add(
        "--pilots", type=whole(0, size_limits.MOST_SAMPLES), help="for that charge (the scenario's)"
    )
