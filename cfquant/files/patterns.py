"""The texts of `--axes` and `--select`."""

import difflib
import re

from cfquant.files.lazy_array import Stored
from cfquant.files.names import axis_of

SAMPLE_NAMES = ("sample", "batch", "setup", "realization", "subcarrier", "symbol", "time")
TIME_NAMES = ("time", "snapshot")
# What each name of an axis is. Axes with one role merge.
ROLE_OF = {
    **dict.fromkeys((*SAMPLE_NAMES, "snapshot"), "sample"),
    **{name: name for name in ("user", "rx_antenna", "ap", "antenna", "path", "part", "1")},
    "tap": "path",
    "tx_antenna": "antenna",
}
_LETTERS = {"s": "sample", "k": "user", "l": "ap", "n": "antenna"}


def parse_axes(pattern: str) -> list[list[str]]:
    """For each stored axis, the names that it merges."""
    text = pattern.lower().replace(",", " ")
    if not re.fullmatch(r"([^()]|\([^()]*[^()\s][^()]*\))*", text) or not text.strip():
        raise ValueError(f"--axes {pattern!r} must be names and (groups), like '(ap antenna) user'")
    groups = [item.strip("()").split() for item in re.findall(r"\([^()]*\)|[^\s()]+", text)]
    for name in (name for group in groups for name in group):
        if name not in ROLE_OF:
            close = axis_of(name) or next(iter(difflib.get_close_matches(name, ROLE_OF, 1)), None)
            usual = "use sample, user, rx_antenna, ap, antenna, path, part or 1"
            raise ValueError(
                f"--axes has the unknown name {name!r}; "
                + (f"did you mean {close!r}?" if close else usual)
            )
    if sum(group.count("part") for group in groups) > 1:
        raise ValueError(f"--axes {pattern!r} may name only one part axis")
    return groups


def parse_ranges(text: str | None) -> dict[str, slice]:
    """From "subcarrier=1:7,user=0" to a slice for each name."""
    ranges = {}
    for item in re.sub(r"\s*([=:])\s*", r"\1", text or "").lower().replace(",", " ").split():
        match = re.fullmatch(r"(\w+)=(?:(\d+)|(-?\d+)?:(-?\d+)?(?::(0*[1-9]\d*))?)", item)
        if not match or match[1] in ranges:
            raise ValueError(
                f"--select takes NAME=FIRST:END once for each axis, as in sample=0:100, counting "
                f"from 0 and without END; got {item!r}"
            )
        one, *ends = (None if number is None else int(number) for number in match.groups()[1:])
        ranges[match[1]] = slice(*ends) if one is None else slice(one, one + 1)
    return ranges


def named_axes(array: Stored) -> list[str | None]:
    """What the file itself calls each axis, where that is plain."""
    names = [axis_of(name) for name in array.dims] or [None] * len(array.shape)
    letters = [name.lower() for name in array.dims]
    if {"k", "l", "n"} <= set(letters):  # alone, such a letter could be anything
        names = [name or _LETTERS.get(letter) for name, letter in zip(names, letters, strict=True)]
    return names


def stated_axes(array: Stored) -> str | None:
    """The pattern, if the file names every axis."""
    named = zip(named_axes(array), array.shape, strict=True)
    names = [name or "1" * (size == 1) for name, size in named]
    return " ".join(names) if all(names) and "user" in names else None
