"""Reading options that a file's names and shapes suggest. They are shown, and never applied."""

from typing import NamedTuple

from cfquant.files.reading import stored_count
from cfquant.files.selection import candidates, families
from cfquant.files.stored import Variables

_PAIRS = (("real", "imag"), ("Real", "Imag"), ("re", "im"), ("Re", "Im"), ("r", "i"), ("R", "I"))
_BY_RANK = {
    1: "user",
    2: "user antenna",
    3: "user ap antenna",
    4: "sample user ap antenna",
    5: "setup realization user ap antenna",
}


class Guess(NamedTuple):
    """Options, and what they rest on."""

    options: list[str]
    reason: str


def guess(variables: Variables) -> Guess:
    """The likeliest way to read the largest likely array."""
    arrays = families(variables)
    names = candidates(variables)
    name = "H" if "H" in names else max(names, key=lambda name: arrays[name].size)
    shape, options = arrays[name].shape, ["--variable", name]
    parts = ""
    if not arrays[name].is_complex:
        if pair := _pair(variables):
            shape, options = variables[pair[0]].shape, ["--variable", pair[0], "--imag", pair[1]]
        elif len(shape) > 2 and shape[-1] == 2:
            shape, parts = shape[:-1], " part"
        elif len(shape) == 2:
            return Guess(
                [*options, "--axes", "user ap", "--gains", "linear"],
                "A real table may hold large-scale gains (say --gains dB if they are in decibels).",
            )
        else:
            options.append("--real")

    antennas, aps = (stored_count(variables, size) for size in "NL")
    if antennas and aps and len(shape) == 3 and shape[0] == antennas * aps:
        return Guess(
            [*options, "--preset", "book"], "The first axis is L·N, as in the book's code."
        )
    if len(shape) in (6, 7) and not parts:
        return Guess([*options, "--preset", "sionna"], "Sionna's channels have this many axes.")
    if len(shape) == 5 and shape[2] == 1 and ("*" in name or name.startswith("arr_")):
        return Guess([*options, "--preset", "deepmimo"], "It looks like a list over stations.")
    axes = _BY_RANK.get(len(shape), "sample " * (len(shape) - 3) + _BY_RANK[3])
    return Guess(
        [*options, "--axes", axes + parts],
        "The order in --axes is only a guess, since a shape cannot tell the axes apart. Add "
        "--conjugate if the data is written for y = hᴴx.",
    )


def _pair(variables: Variables) -> tuple[str, str] | None:
    for name, array in sorted(variables.items(), key=lambda item: -item[1].size):
        for real, imag in _PAIRS:
            before, found, after = name.rpartition(real)
            other = before + imag + after
            if found and other in variables and variables[other].shape == array.shape:
                return name, other
    return None
