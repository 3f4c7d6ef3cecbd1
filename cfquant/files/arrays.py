"""Which of a file's arrays might be the channel, and what its numbers are."""

import dataclasses
import glob
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cfquant.files import names
from cfquant.files.evidence import probe
from cfquant.files.lazy_array import Stored, Variables, from_parts, from_polar, in_memory
from cfquant.files.patterns import named_axes
from cfquant.files.reading import Reading, delays_of_array
from cfquant.files.selection import families, lookup
from cfquant.files.side_arrays import opened

_BY_NAME = {"channel": 4.0, "gains": 0.0, None: 0.0, "estimate": -1.0, "other": -6.0}
_MOST_PROBED = 8


class Candidate(NamedTuple):
    """An array, or two that are the parts of one."""

    reading: Reading  # with the options that name it
    array: Stored  # of which only the corner that `probe` takes is sure to be readable
    score: float
    reasons: tuple[str, ...] = ()
    gains: str | None = None  # the value of `draw --gains`
    has_part_axis: bool = False
    is_plain: bool = True  # whether there is no doubt what its numbers are


def candidates_in(variables: Variables) -> tuple[list[Candidate], list[str]]:
    """The likeliest first, and remarks on arrays that cannot be placed."""
    arrays = families(variables, numbered=True)
    arrays = {name: array for name, array in arrays.items() if array.size > 1 and array.shape}
    pairs = {
        name: names.other_part(name, arrays) or names.phase_of(name, arrays) for name in arrays
    }
    pairs = {
        name: other
        for name, other in pairs.items()
        if other and arrays[name].shape == arrays[other].shape
        if not (arrays[name].is_complex or arrays[other].is_complex)
    }
    scores = {
        name: _score(variables, name, array, name in pairs)
        for name, array in arrays.items()
        if name not in pairs.values()
    }
    order = sorted(scores, key=lambda name: (-scores[name], -arrays[name].size))
    found: list[Candidate] = []
    remarks: list[str] = []
    for name in order[:_MOST_PROBED]:
        if scores[name] < scores[order[0]] - 3 and (found or remarks):
            break
        array = arrays[name]
        if "*" in name and delays_of_array(variables, name):
            array = lookup(variables, name, ragged=True, visit=True)
        reasons = (f"{name} is named like a channel",) * (
            len(order) > 1 and names.kind_of(name) == "channel"
        )
        one = Candidate(Reading(variable=name), array, scores[name], reasons)
        if "*" in names.leaf(name) and array.shape[0] == 2:  # H1 and H2 may be two studies
            one = one._replace(is_plain=False)
        if other := pairs.get(name):
            found.append(_paired(one, other, arrays[other]))
        elif array.is_complex:
            found.append(one._replace(is_plain=one.is_plain and scores[name] > 0))
        elif real := _real(variables, one, remarks):
            found.append(real)
    return found, remarks


def _score(variables: Variables, name: str, array: Stored, paired: bool) -> float:
    kind = names.kind_of(name)
    if array.is_complex and delays_of_array(variables, name) and names.leaf(name) == "a":
        kind = "channel"
    if paired and kind == "other":  # re, I or r
        kind = "other" if len(names.leaf(name)) > 4 else None
    is_table = sum(size > 1 for size in array.shape) > 1
    holds = 5.0 if array.is_complex or paired else 3.5 * (kind == "gains")
    return _BY_NAME[kind] + holds - 4 * (not is_table)


def _paired(one: Candidate, other: str, second: Stored) -> Candidate:
    name = str(one.reading.variable)
    if names.other_part(name, [other]):
        return one._replace(
            reading=dataclasses.replace(one.reading, imag=other),
            array=from_parts(one.array, second),
            reasons=(f"{name} and {other} are named as two parts",),
        )
    angles, radii = (np.nan_to_num(probe(part).astype(float)) for part in (second, one.array))
    widest = abs(angles).max()
    stated = "deg" in (other + second.units).lower()
    degrees = stated or (90 < widest <= 360 and "rad" not in (other + second.units).lower())
    decibels = bool((radii < 0).any()) or "db" in (name + one.array.units).lower()
    return one._replace(
        reading=dataclasses.replace(one.reading, phase=other, degrees=degrees, decibels=decibels),
        array=from_polar(one.array, second, degrees, decibels),
        reasons=(f"{name} and {other} are named as amplitude and phase",),
        is_plain=one.is_plain and (stated or 1 < widest < 6.3),
    )


def _real(variables: Variables, one: Candidate, remarks: list[str]) -> Candidate | None:
    name, array = str(one.reading.variable), one.array
    values = probe(array).astype(float)
    values = values[np.isfinite(values)]
    if not values.any() or len(np.unique(values)) <= 2 or sum(n > 1 for n in array.shape) < 2:
        remarks.append(f"{name} may be a mask, or a value for each AP or user, but is no channel.")
        return None
    negative, label = (values < 0).sum() / (values != 0).sum(), (name + " " + array.units).lower()
    is_named = names.kind_of(name) == "gains"
    if is_named or not 0.1 < negative < 0.9:
        if variables.unreadable and not is_named:
            remarks.append(f"{name} is real, and probably not what you are after.")
            return None
        is_loss = not negative and values.min() > 30 and values.max() < 400
        in_decibels = negative > 0 or bool(re.search("db", label))
        gains = "loss-dB" if is_loss else "dB" if in_decibels else "linear"
        reason = f"{name} is real and {'named like' if is_named else 'of one sign, like'} gains"
        is_plain = one.is_plain and is_named and not is_loss
        return one._replace(gains=gains, reasons=(reason,), is_plain=is_plain)
    beside = _beside(variables)
    stem = variables.files[0].stem
    if any(names.other_part(other, [stem]) == stem for other in beside):
        remarks.append("This looks like an imaginary part; inspect the file with the real part.")
        return None
    if sibling := beside.get(names.other_part(stem, beside) or ""):
        with opened("--imag", str(sibling), variables) as imag:
            corner = probe(imag) if imag.shape == array.shape and not imag.is_complex else None
        if corner is not None:
            return one._replace(
                reading=dataclasses.replace(one.reading, imag=str(sibling)),
                array=from_parts(array, dataclasses.replace(imag, read=in_memory(corner).read)),
                reasons=(f"{sibling.name} lies beside it",),
                is_plain=False,
            )
    if 2 in array.shape and len(array.shape) > 2:
        reason = f"{name} is real, so an axis of 2 may hold the real and imaginary parts"
        is_plain = one.is_plain and "part" in named_axes(array)
        return one._replace(has_part_axis=True, reasons=(reason,), is_plain=is_plain)
    remarks.append(
        f"{name} is real, so it may be half of a channel. Name the other half with --imag NAME or "
        '--imag FILE, or if both share an axis, write "(part antenna)" or "(antenna part)" in '
        "--axes. For a channel that really is real, add --real."
    )
    return None


def _beside(variables: Variables) -> dict[str, Path]:
    """The files of the same kind in a lone file's folder, by their stems."""
    path = variables.files[0]
    others = path.parent.glob(f"*{glob.escape(path.suffix)}") if len(variables.files) == 1 else ()
    return {other.stem: other for other in others if other.is_file()}
