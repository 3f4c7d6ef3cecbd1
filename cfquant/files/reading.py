"""The options that say how to read a channel file, and presets for common sources."""

import dataclasses
import math
import re
from typing import Any

import numpy as np

from cfquant.files.lazy_array import Stored, Variables
from cfquant.files.names import EITHER, axis_counted_by, delays_of, holds_paths, kind_of, leaf
from cfquant.files.selection import select

PRESET_NOTES = {
    "book": "the book's channels are divided by the noise, so give --noise 1 and --power in mW",
    "sionna": "make the channel with normalize_channel=False, which keeps path loss, and from "
    "the ray tracer by cir() or cfr() with normalize_delays=False, which keeps the phases between "
    "APs; Paths.a itself needs --carrier",
    "deepmimo": "amplitudes are multiplied by √512 to undo DeepMIMO's default (see --scale); "
    "the users are a pool, from which `cfquant draw --group K` takes groups",
}
BOOK_AXES = "(ap antenna) sample user"
SIONNA_LINKS = "user rx_antenna ap antenna"

_COUNTS = ("users", "aps", "antennas", "user_antennas", "subcarriers")
_HERTZ = {"spacing": "30kHz", "carrier": "3.5GHz"}  # with an example of each
_PATH_GAINS = ("a", "coeff")  # as Sionna and QuaDRiGa name them
_PREFIXES = {"": 1, "k": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "n": 1e-9}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    """Each field is the command-line option of that name."""

    preset: str | None = None
    axes: str | None = None
    variable: str | None = None
    imag: str | None = None
    estimate: str | None = None
    users: int | None = None
    aps: int | None = None
    antennas: int | None = None
    scale: float | None = None
    conjugate: bool = False
    real: bool = False
    skip_nan: bool = False
    skip_zero: bool = False
    select: str | None = None
    user_antennas: int | None = None
    phase: str | None = None
    degrees: bool = False
    decibels: bool = False
    delays: str | None = None
    delay_axes: str | None = None
    subcarriers: int | None = None
    spacing: float | str | None = None
    decimal: str | None = None
    carrier: float | str | None = None


def checked(reading: Reading) -> Reading:
    """A reading whose options fit, with plain numbers for any of `loadmat`'s 1 × 1 arrays."""
    plain: dict[str, Any] = {
        name: _number(name, value)
        for name in (*_COUNTS, "scale", *_HERTZ)
        if (value := getattr(reading, name)) is not None
    }
    for name, needed in (
        ("degrees", "phase"),
        ("decibels", "phase"),
        ("subcarriers", "spacing"),
        ("spacing", "subcarriers"),
        ("delays", "carrier" if reading.carrier else "subcarriers"),
        ("delay_axes", "carrier" if reading.carrier else "subcarriers"),
    ):
        if getattr(reading, name) and not getattr(reading, needed):
            raise ValueError(f"{flag(name)} needs {flag(needed)}")
    if reading.imag and reading.phase:
        raise ValueError("give --imag or --phase, not both")
    if reading.decimal not in (None, "point", "comma"):
        raise ValueError(f"--decimal must be point or comma, got {reading.decimal!r}")
    if reading.preset not in (None, *PRESET_NOTES):
        raise ValueError(f"preset must be one of {tuple(PRESET_NOTES)}, got {reading.preset!r}")
    return dataclasses.replace(reading, **plain)


def checked_spacing(spacing: float | str) -> float:
    """In Hz, from a number or a text such as "30kHz"."""
    return _number("spacing", spacing)


def _number(name: str, value: Any) -> float:
    number = quantity(value, "Hz") if name in _HERTZ and isinstance(value, str) else value
    array = np.asarray(number)
    usable = array.size == 1 and array.dtype.kind in "iuf" and 0 < array.item() < math.inf
    if not usable or (name in _COUNTS and array.item() % 1):
        kind = "a whole number" if name in _COUNTS else "a number"
        example = f", such as {_HERTZ[name]}" if name in _HERTZ else ""
        raise ValueError(f"{flag(name)} must be {kind} above 0{example}; got {value!r}")
    return int(array.item()) if name in _COUNTS else float(array.item())


def flag(name: str) -> str:
    """The command-line option for a field."""
    return f"--{name.replace('_', '-')}"


def quantity(text: str, unit: str) -> float | None:
    """The value of "30kHz", "50 ns" or a plain number, in Hz or s."""
    match = re.fullmatch(rf"\s*([\d.]+(?:e[+-]?\d+)?)\s*(?:([kMGmuµn]?)(?i:{unit}))?\s*", text)
    try:
        return float(match[1]) * _PREFIXES[match[2] or ""] if match else None
    except ValueError:
        return None


def with_preset(reading: Reading, variables: Variables) -> Reading:
    """`reading` with its preset's values for the options that were not given."""
    if reading.preset is None:
        return reading
    usual = {"book": "H", "deepmimo": "arr_*"}.get(reading.preset, "")
    if reading.preset == "sionna" and not any(one.is_complex for one in variables.values()):
        usual = "a"  # in two parts, and so no likelier than `tau`
    given = reading.variable or (usual if usual.replace("*", "0") in variables else None)
    name, array = select(variables, given, ragged=True)
    rank, has_paths = len(array.shape), delays_of_array(variables, name) is not None
    values: dict[str, object] = {"variable": name}
    ranks: tuple[int, ...]
    if reading.preset == "book":
        values |= {"axes": BOOK_AXES, "conjugate": True}
        ranks, needs = (2, 3), "L·N × realizations × K"
        if reading.aps is None:
            values["antennas"] = stored_count(variables, "N")
    elif reading.preset == "sionna":
        is_whole = array.is_complex or reading.imag or reading.phase or reading.real
        head, tail = sionna_ends(array.shape, has_paths, not is_whole, array.matlab)
        values["axes"] = f"{head}{SIONNA_LINKS} {tail}"
        ranks = (6 - has_paths, 6, 7)
        needs = "[batch ×] rx × rx antenna × tx × tx antenna × symbol × subcarrier"
    else:
        values["axes"] = "ap " * (rank != 4) + "user rx_antenna antenna subcarrier"
        values["scale"] = math.sqrt(512)
        ranks, needs = (4, 5), "[station ×] user × rx antenna × tx antenna × subcarrier"
    fits = rank in ranks or (array.matlab and rank < ranks[-1])
    if not reading.axes and (not fits or (has_paths and reading.preset == "deepmimo")):
        found = "has delays beside it, so it holds paths" if fits else f"has shape {array.shape}"
        raise ValueError(
            f"--preset {reading.preset} is for an array of {needs}, but {name!r} {found}; "
            "`cfquant inspect` suggests --axes"
        )
    unset = {name: value for name, value in values.items() if not getattr(reading, name)}
    return dataclasses.replace(reading, **unset)  # type: ignore[arg-type]


def sionna_ends(
    shape: tuple[int, ...], has_paths: bool, has_parts: bool, matlab: bool
) -> tuple[str, str]:
    """The axes before and behind `SIONNA_LINKS`. The ray tracer's `Paths.a` has no time axis."""
    rank = len(shape)
    if has_paths and has_parts and shape[0] == 2:
        return "part ", "path" + " time" * (rank > 6)
    if has_paths and rank == 5 and not matlab:
        return "", "path"
    return "batch " * (rank != 6), "path time" if has_paths else "symbol subcarrier"


def delays_of_array(variables: Variables, name: str) -> str | None:
    """The name of the delays that the file keeps for this array, if it holds paths."""
    first = name if name in variables else name.replace("*", "1")
    found = delays_of(first, variables)
    if found is None or first not in variables or variables[found].is_complex:
        return None
    own, head = leaf(name), name.removesuffix(leaf(name))
    sizes = [size for size in variables[found].shape if size > 1]
    if own not in _PATH_GAINS and not holds_paths(name):
        rest = iter(variables[first].shape)
        if (
            not all(size in rest for size in sizes)
            or len(sizes) in (0, 2)  # a pilot length, or a time of flight for each link
            or re.search("freq|cfr|ofdm", own.lower())
            or any(head + other in variables for other in _PATH_GAINS)
        ):
            return None
    return head + leaf(found) if sizes or "*" in name else None


def stored_count(variables: Variables, name: str) -> int | None:
    """A size saved in the file, as a Python integer, which unlike a uint8 cannot overflow."""
    return _count(variables.get(name))


def stored_sizes(variables: Variables, shape: tuple[int, ...] = ()) -> dict[str, tuple[str, int]]:
    """For each axis whose size the file states once, the variable's name and the size.

    L and N also count paths, subcarriers or a surface's elements. One that no axis of `shape`
    could hold says nothing of such an array. Nor does one that another channel has more axes of,
    as those to and from a surface have.
    """
    found: dict[str, list[tuple[str, int]]] = {}
    for name, array in variables.items():
        if array.size == 1 and (axis := axis_counted_by(name)) and (size := _count(array)):
            found.setdefault(axis, []).append((name, size))
    sizes = {axis: said[0] for axis, said in found.items() if len({n for _, n in said}) == 1}
    m = sizes[EITHER][1] if EITHER in sizes and not {"ap", "antenna"} <= set(sizes) else None

    partners = [sizes[axis][1] for axis in ("ap", "antenna", EITHER) if axis in sizes]
    shapes = [one.shape for name, one in variables.items() if kind_of(name) == "channel"]

    def fits(size: int) -> bool:
        is_shared = len(partners) > 1 and math.prod(partners[:2]) in shape
        if not is_shared and any(other.count(size) > shape.count(size) for other in shapes):
            return False
        return any(n % size == 0 and (m is None or n in (size, m, size * m)) for n in shape)

    return {
        axis: (name, size)
        for axis, (name, size) in sizes.items()
        if not shape or leaf(name) not in ("L", "N") or size == 1 or fits(size)
    }


def stored_carrier(variables: Variables) -> str | None:
    """The value for `--carrier`, if the file has one."""
    for name, array in variables.items():
        if array.size == 1 and re.fullmatch(r"f_?c|freq(uency)?|carrier.*", leaf(name).lower()):
            hertz = float(array.whole().real.item())
            if 1e6 < hertz < math.inf:
                return f"{hertz / 1e9:.12g}GHz"
    return None


def _count(array: Stored | None) -> int | None:
    if array is None or array.size != 1 or array.is_complex:
        return None
    value = float(array.whole().item())
    return int(value) if value.is_integer() and value >= 1 else None
