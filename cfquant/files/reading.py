"""The options that say how to read a channel file, and presets for common sources."""

import dataclasses
import math

from cfquant.files.selection import lookup, select
from cfquant.files.stored import Variables

PRESET_NOTES = {
    "book": "the book's channels are divided by the noise, so give --noise 1 and --power in mW",
    "sionna": "make the channel with normalize_channel=False, which keeps path loss, and from "
    "the ray tracer with normalize_delays=False, which keeps the phases between APs",
    "deepmimo": "amplitudes are multiplied by √512 to undo DeepMIMO's default (see --scale); "
    "the users are a pool, from which `cfquant draw --group K` takes groups",
}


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


def with_preset(reading: Reading, variables: Variables) -> Reading:
    """`reading` with its preset's values for the options that were not given."""
    if reading.preset is None:
        return reading
    if reading.preset not in PRESET_NOTES:
        raise ValueError(f"preset must be one of {tuple(PRESET_NOTES)}, got {reading.preset!r}")
    values: dict[str, object] = {}
    if reading.preset == "book":
        values = {"axes": "(ap antenna) sample user", "conjugate": True}
        if "H" in variables:
            values["variable"] = "H"
        if reading.aps is None:
            values["antennas"] = stored_count(variables, "N")
    elif reading.preset == "sionna":
        rank = len(select(variables, reading.variable, reading.imag)[1].shape)
        values = {"axes": "batch " * (rank != 6) + "user 1 ap antenna symbol subcarrier"}
    else:
        if reading.variable is None and "arr_0" in variables:  # numpy.savez(file, *stations)
            values["variable"] = "arr_*"
            array = lookup(variables, "arr_*")
        else:
            array = select(variables, reading.variable, reading.imag)[1]
        axes = "ap " * (len(array.shape) != 4) + "user 1 antenna subcarrier"
        values |= {"axes": axes, "scale": math.sqrt(512)}
    unset = {name: value for name, value in values.items() if not getattr(reading, name)}
    return dataclasses.replace(reading, **unset)  # type: ignore[arg-type]


def stored_count(variables: Variables, name: str) -> int | None:
    """A size saved in the file, as a Python integer, which unlike a uint8 cannot overflow."""
    array = variables.get(name)
    if array is None or array.size != 1 or array.is_complex:
        return None
    value = float(array.whole().item())
    return int(value) if value.is_integer() and value >= 1 else None
