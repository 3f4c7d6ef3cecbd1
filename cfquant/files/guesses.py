"""Readings that a file's names, sizes and numbers suggest. They are shown, and never applied."""

import dataclasses
from typing import NamedTuple

import numpy as np

from cfquant.files import arrangements, names
from cfquant.files.arrangements import ROWS, Arrangement, Facts
from cfquant.files.arrays import Candidate, candidates_in
from cfquant.files.doubts import is_like_uplink
from cfquant.files.evidence import AxisEvidence, probe, weigh
from cfquant.files.lazy_array import Stored, Variables
from cfquant.files.patterns import ROLE_OF, named_axes
from cfquant.files.reading import (
    BOOK_AXES,
    SIONNA_LINKS,
    Reading,
    delays_of_array,
    sionna_ends,
    stored_sizes,
)
from cfquant.files.selection import in_doubt, largest_of

_MOST_SHOWN = 3
_FAR_BEHIND = 12.0
_USUAL_ANTENNAS = 8  # the most of an AP among many


class Guess(NamedTuple):
    """One way to read a file."""

    reading: Reading
    gains: str | None  # the value of `draw --gains`, if the array holds gains and no channel
    reasons: list[str]
    score: float


class Guesses(NamedTuple):
    """At most three, the likeliest first."""

    ranked: list[Guess]
    settled: bool  # whether the file leaves no doubt; there is then one
    remarks: list[str]
    arrays: list[str]  # all that may be the channel, and have no axis for the two parts


def guess(variables: Variables) -> Guesses:
    """How the file might be read."""
    candidates, remarks = candidates_in(variables)
    found: list[Guess] = []
    settled = False
    for candidate in candidates:
        if candidate.score < candidates[0].score - 3:
            break
        own, sure = _of_array(variables, candidate, remarks)
        settled = sure and not found and candidate.is_plain
        found += own
    found.sort(key=lambda one: -one.score)
    if found and in_doubt(variables, str(found[0].reading.variable)):
        remarks.append("The channel may be one of the variables that cannot be read.")
        settled = False
    whole = [one for one in found if not (one.gains or "part" in (one.reading.axes or ""))]
    arrays = list(dict.fromkeys(str(one.reading.variable) for one in whole))
    return Guesses(found[: 1 if settled else _MOST_SHOWN], settled, remarks, arrays)


def _of_array(
    variables: Variables, candidate: Candidate, remarks: list[str]
) -> tuple[list[Guess], bool]:
    name, array = str(candidate.reading.variable), candidate.array
    values = probe(array)
    reading = dataclasses.replace(candidate.reading, skip_nan=not np.isfinite(values).all())
    # A table of gains has no antennas, and N is then what to draw.
    stated = stored_sizes(variables, () if candidate.gains else array.shape)
    sizes = {axis: size for axis, (_, size) in stated.items()}
    known = array.shape, array.matlab, named_axes(array), sizes
    if candidate.gains:
        facts = Facts(*known, [AxisEvidence()] * len(array.shape), gains=True)
        reading = dataclasses.replace(reading, skip_nan=False, antennas=sizes.get("antenna", 4))
    else:
        has_delays = delays_of_array(variables, name) is not None or names.holds_paths(name)
        facts = Facts(*known, weigh(values, array.shape), has_delays, array.stacked)
    ranking, reasons = [], list(candidate.reasons)
    for variant, weight in _variants(variables, candidate, facts, values, reasons):
        ranking += [one._replace(order=one.order + weight) for one in arrangements.ranked(variant)]
    ranking = _distinct(sorted(ranking, key=lambda one: -one.score), array.shape)
    if array.ragged:
        at = array.ragged[0]
        are_paths = facts.has_delays or (facts.evidence[at].decays and array.shape[at] > 4)
        ranking = [one for one in ranking if are_paths and one.names[at] == "path"]
        if not ranking:
            return _of_member(variables, candidate, remarks), False
    if not ranking:
        return [], False
    settled = arrangements.is_settled(facts, ranking)
    settled &= bool(_reasons(stated, facts, ranking[0]) or len(reasons) > len(candidate.reasons))
    near = [one for one in ranking[:20] if one.score > ranking[0].score - _FAR_BEHIND]
    near = near if len(near) > 1 else ranking[:2]
    found: list[Guess] = []
    for one in near:
        own = _with_axes(variables, reading, one, candidate)
        settled &= bool(found) or own.preset != "deepmimo"  # its scale is a setting of the program
        # Between arrays, only their names and the stored sizes count: a habit favours few axes.
        score = candidate.score + one.score - ranking[0].score + ranking[0].stated
        found.append(Guess(own, candidate.gains, reasons + _reasons(stated, facts, one), score))
    return found, settled


def _of_member(variables: Variables, candidate: Candidate, remarks: list[str]) -> list[Guess]:
    """Arrays of several shapes are unequal APs, or separate studies of which one can be read."""
    starred, array = str(candidate.reading.variable), candidate.array
    name = largest_of(variables, starred)
    remarks.append(
        f"The arrays of {starred} differ in shape. Only the number of paths may differ: every AP "
        f"must have the same number of antennas. If each is a network, name one, such as {name}."
    )
    is_one = candidate.reading == Reading(variable=starred) and name != starred
    if not is_one or array.shape[array.ragged[0]] <= _USUAL_ANTENNAS:
        return []
    member = candidate._replace(reading=Reading(variable=name), array=variables[name])
    return _of_array(variables, member, remarks)[0]


def _variants(
    variables: Variables, candidate: Candidate, facts: Facts, values: np.ndarray, reasons: list[str]
) -> list[tuple[Facts, float]]:
    """The facts, with the axes named that a known program or a complex number's parts fix."""
    name, shape, rank = str(candidate.reading.variable), facts.shape, len(facts.shape)
    links = [SIONNA_LINKS, "ap antenna user rx_antenna"]
    if facts.has_delays and rank in (5, 6, 7) and names.leaf(name) == "a" and not any(facts.names):
        head, tail = sionna_ends(shape, True, candidate.has_part_axis, facts.matlab)
        if (head == "part ") == candidate.has_part_axis:
            reasons.append("`a` and `tau` are Sionna's paths")
            facts = _with_part(facts, values, 0) if candidate.has_part_axis else facts
            return _templates(facts, [f"{head}{one} {tail}" for one in links])
    if candidate.has_part_axis:
        places = [at for at, size in enumerate(shape) if size == 2 and not facts.names[at]]
        places = [facts.names.index("part")] if "part" in facts.names else places
        found = [(_with_part(facts, values, at), 2.0 * (at == rank - 1)) for at in places]
        if 1 in places and not any(facts.names):  # a network's input: batch, then part
            batched = facts._replace(names=["sample", *facts.names[1:]])
            found.append((_with_part(batched, values, 1), 2.0))
        return found
    if name == "H" and rank == 4 and {"format_version", "samples_per_setup"} <= set(variables):
        reasons.append("`cfquant draw` wrote it")
        return [(facts._replace(names=["sample", "user", "ap", "antenna"]), 0)]
    if any(facts.names) or candidate.gains:
        return [(facts, 0)]
    stars = name.count("*")
    if facts.has_delays and names.leaf(name) == "coeff" and stars <= 2 and rank <= stars + 4:
        reasons.append("`coeff` and `delay` are QuaDRiGa's paths")
        grids = (["user ap", "ap user"], ["user", "ap"])[2 - stars] if stars else []
        ends = ("rx_antenna antenna", "antenna rx_antenna")
        layouts = [f"{grid} {end} path snapshot" for grid, end in zip(grids, ends, strict=False)]
        layouts += ["ap user antenna path snapshot"] * (stars == 1)
        layouts += [] if stars else ["user antenna path snapshot", "antenna user path snapshot"]
        return _templates(facts, layouts)
    if rank in (6, 7):
        reasons.append("Sionna writes six or seven axes")
        tails = ("symbol subcarrier", "path time", "time tap")
        layouts = ["batch " * (rank - 6) + f"{one} {tail}" for one in links for tail in tails]
        return [(one, weight + 6) for one, weight in _templates(facts, layouts)] + [(facts, 0)]
    if _is_like_deepmimo(facts):
        head = "ap " * (rank - 4) + "user rx_antenna antenna"
        layouts = [f"{head} {last}" for last in ("subcarrier", "path")]
        return [(one, weight + 4) for one, weight in _templates(facts, layouts)] + [(facts, 0)]
    if _is_like_book(variables, name, candidate.array) and rank == 3:
        return [(facts._replace(names=[None, "sample", "user"]), 3), (facts, 0)]
    return [(facts, 0)]


def _is_like_book(variables: Variables, name: str, array: Stored) -> bool:
    """Whether it has the book's names, and is as large as channels divided by the noise."""
    is_named = array.matlab and name == "H" and {"L", "N"} <= set(variables)
    return is_named and bool((abs(probe(array)) > 1e-2).any())


def _templates(facts: Facts, layouts: list[str]) -> list[tuple[Facts, float]]:
    """The facts under each of these layouts, the first of which is the usual one."""
    rank = len(facts.shape)
    return [
        (facts._replace(names=layout.split()[:rank]), -1.0 * (number > 0))
        for number, layout in enumerate(layouts)
    ]


def _with_part(facts: Facts, values: np.ndarray, at: int) -> Facts:
    real, imag = np.split(values.astype(float), 2, at)
    evidence = weigh(real + 1j * imag, facts.shape)
    return facts._replace(
        names=[*facts.names[:at], "part", *facts.names[at + 1 :]], evidence=evidence
    )


def _is_like_deepmimo(facts: Facts) -> bool:
    """Whether Python saved a list over stations, or an array with their receivers' axis of one."""
    if facts.matlab or len(facts.shape) not in (4, 5):
        return False
    return (len(facts.shape), facts.stacked) == (5, 1) or facts.shape[-3] == 1


def _distinct(ranking: list[Arrangement], shape: tuple[int, ...]) -> list[Arrangement]:
    """Without later ones that give the same channels."""
    found: dict[object, Arrangement] = {}
    for one in ranking:
        roles = [ROLE_OF.get(name, name) for name in one.names]
        key = tuple(role for role, size in zip(roles, shape, strict=True) if size > 1)
        found.setdefault((key, one.antennas), one)
    return list(found.values())


def _with_axes(
    variables: Variables, reading: Reading, one: Arrangement, candidate: Candidate
) -> Reading:
    """The options for an arrangement, with a preset where the file shows its source."""
    axes, name = " ".join(one.names), str(reading.variable)
    if candidate.gains:
        return dataclasses.replace(reading, axes=axes.replace("sample", "setup"))
    own = one.counts["rx_antenna"] if ROWS in one.names else None
    reading = dataclasses.replace(reading, antennas=one.antennas or None, user_antennas=own)
    if axes == BOOK_AXES and _is_like_book(variables, name, candidate.array):
        return dataclasses.replace(reading, preset="book")
    is_sionna = axes.removeprefix("batch ") == f"{SIONNA_LINKS} symbol subcarrier"
    if is_sionna and not is_like_uplink(*(one.counts.get(x, 1) for x in SIONNA_LINKS.split())):
        return dataclasses.replace(reading, preset="sionna")
    if axes == "ap user rx_antenna antenna subcarrier" and "*" in name:
        return dataclasses.replace(reading, preset="deepmimo")
    return dataclasses.replace(reading, axes=axes)


def _reasons(stated: dict[str, tuple[str, int]], facts: Facts, one: Arrangement) -> list[str]:
    found = []
    if any(facts.names):
        found.append("the file names its dimensions")
    for verb, agrees in (("stores", True), ("contradicts it with", False)):
        sizes = [
            f"{name} = {size}"
            for axis, (name, size) in stated.items()
            if axis in ("user", "ap", "antenna") and (one.counts.get(axis, 1) == size) == agrees
            if not (facts.gains and axis == "antenna")
        ]
        found += [f"the file {verb} {', '.join(sizes)}"] * bool(sizes)
    still, moving = [], []
    for name, size, seen in zip(one.names, facts.shape, facts.evidence, strict=True):
        run = one.counts["rx_antenna"] if name == ROWS else one.antennas
        if "(" in name and run in (seen.block, size // (seen.period or size)):
            found.append(f"along the axis of {size}, {run} entries at a time share a gain")
        elif name in ("path", "tap") and seen.decays:
            found.append(f"the power dies away along the axis of {size}")
        elif name in ("user", "ap") and seen.moves > 2:
            moving.append(name)
        elif name == "antenna" and seen.moves < -2:
            still.append(name)
    if moving and "part" not in one.names:
        ending = " and stay put along antenna" * bool(still)
        found.append(f"the gains change along {' and '.join(moving)}{ending}")
    return found
