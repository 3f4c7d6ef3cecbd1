"""What the rows and columns of a text table stand for."""

import dataclasses
import math
import re

import numpy as np

from cfquant.files.lazy_array import Variables, check_fits_memory, in_memory
from cfquant.files.names import axis_of, other_part

_COORDINATE = re.compile(
    r"(?:(?:ap|ue|user|pos(?:ition)?)[ _]?)?"
    r"(?:[xyz]|lat(?:itude)?|lon(?:g|gitude)?|height|alt(?:itude)?|azimuth|easting|northing)"
    r"(?:[ _]?(?:pos|coord|k?m|deg|[(\[].*))?",
    re.IGNORECASE,
)


def arrays_of(
    table: np.ndarray, header: list[str], lines: list[int], notes: list[str]
) -> Variables:
    """The arrays in a table whose rows came from these lines. `notes` gains what is left out."""
    indices = [at for at, name in enumerate(header) if axis_of(name) and _whole(table[:, at])]
    rest = [at for at in range(len(header)) if at not in indices]
    if len(indices) > 1 and rest and len({header[at] for at in rest}) == len(rest):
        return _pivoted(table, header, lines, indices, rest)
    # A later column of whole numbers may be data, unless it counts.
    index = next((at for at in indices[:1] if not at or _counts(np.sort(table[:, at]))), None)
    rows = header[index] if index is not None and rest else ""
    if not any(header) and (skip := _numbered_header(table)) is not None:
        notes.append(f"line {lines[0]} numbers the columns, and is left out")
        table, header = table[1:, skip:], header[skip:]
        notes.extend(["column 1 numbers the rows, and is left out"] * skip)
    elif rows or _numbers_the_rows(table, header):
        at = (index or 0) * bool(rows)
        notes.append(f"column {at + 1} numbers the rows, and is left out")
        table = np.delete(in_order(table, table[:, at].real, notes), at, 1)
        header = header[:at] + header[at + 1 :]
    variables = Variables()
    if aside := _beside_the_table(header):
        variables |= {header[at]: in_memory(table[:, [at]], matlab=True) for at in aside}
        notes.append(f"the columns {', '.join(variables)} are kept apart from `array`")
        table = np.delete(table, aside, 1)
        header = [name for at, name in enumerate(header) if at not in aside]
    if (parts := _parts(header)) and not np.iscomplexobj(table):
        notes.append("the header pairs the columns as real and imaginary parts")
        table = table[:, parts[0]] + 1j * table[:, parts[1]]
        header = [re.sub(r"\D+$", "", header[at]) for at in parts[0]]  # h1_re is h1
    stems = {name.rstrip("0123456789 _-") for name in header}
    columns = stems.pop() if len(stems) == 1 and len(header) > 1 else ""
    numbers = [int(found[0]) for name in header if (found := re.search(r"\d{1,9}$", name))]
    if columns and len(set(numbers)) == len(header) and numbers != sorted(numbers):
        notes.append("the columns are put in the order of their numbers in the header")
        table = table[:, np.argsort(numbers)]
    dims = tuple(name if axis_of(name) else "" for name in (rows, columns))
    # As in MATLAB, a lone column is also a vector.
    array = dataclasses.replace(in_memory(table, matlab=True), dims=dims if any(dims) else ())
    return Variables({**variables, "array": array})


def in_order(table: np.ndarray, numbers: np.ndarray, notes: list[str]) -> np.ndarray:
    """The rows by their numbers, if those count from 0 or 1 in another order."""
    if _counts(numbers) or not _counts(np.sort(numbers)):
        return table
    notes.append("the rows are put in the order of their numbers")
    return table[np.argsort(numbers)]


def _beside_the_table(header: list[str]) -> list[int]:
    """The columns that are not of a kind with the others: positions, or any beside UE1, UE2, …"""
    stems = [re.sub(r"[ _-]?\d+$", "", name) for name in header]
    series = {stem for stem in stems if stems.count(stem) > 1}
    if len(series) == 1 and axis_of(stem := series.pop()):
        return [at for at, other in enumerate(stems) if other and other != stem]
    found = [at for at, name in enumerate(header) if _COORDINATE.fullmatch(name)]
    return found if len(found) < len(header) else []


def _whole(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values == values.real.round()).all())


def _counts(values: np.ndarray) -> bool:
    """Whether these are 0, 1, 2, … or 1, 2, 3, …"""
    return len(values) > 1 and any((values == np.arange(len(values)) + one).all() for one in (0, 1))


def _numbered_header(table: np.ndarray) -> int | None:
    """If the first row is a data frame's 0, 1, 2, …, how many columns its index takes."""
    first, body = table[0], table[1:]
    if not len(body) or len(first) < 2:
        return None
    if np.isnan(first[0]):
        is_index = _whole(body[:, 0]) and (np.diff(body[:, 0].real) > 0).all()
        return 1 if is_index and (_counts(first[1:]) or first[1:].tolist() == [0]) else None
    # Among whole numbers, a row of 0, 1 or of 1, 2, 3 may well be data.
    least = (3 if first[0] == 0 else 12) if _whole(body) else (2 if first[0] == 0 else 3)
    return 0 if _counts(first) and len(first) >= least else None


def _numbers_the_rows(table: np.ndarray, header: list[str]) -> bool:
    if table.shape[1] < 2 or not _counts(table[:, 0]):
        return False
    if any(header):
        return header[0].lower() in ("", "#", "id", "index", "no", "nr", "row", "unnamed: 0")
    return len(table) > 2 and not _whole(table[:, 1:])


def _parts(header: list[str]) -> tuple[list[int], list[int]] | None:
    """The columns of real and of imaginary parts, if the header pairs them all."""
    places = {name: at for at, name in enumerate(header)}
    found = [(at, other_part(name, places)) for at, name in enumerate(header)]
    pairs = [(at, places[other]) for at, other in found if other]
    if 2 * len(pairs) != len(header):
        return None
    return [real for real, _ in pairs], [imag for _, imag in pairs]


def _pivoted(
    table: np.ndarray, header: list[str], lines: list[int], indices: list[int], rest: list[int]
) -> Variables:
    """One row for each entry, as in "user, ap, re, im". Entries without a row are NaN."""
    axes = [np.unique(table[:, at].real, return_inverse=True) for at in indices]
    shape = tuple(len(values) for values, _ in axes)
    check_fits_memory("the table", (len(rest), *shape), 16)
    if math.prod(shape) > 100 * len(table):
        raise ValueError(f"its {len(table):,} rows fill under 1% of an array of shape {shape}")
    places = np.ravel_multi_index([inverse for _, inverse in axes], shape)
    firsts = np.unique(places, return_index=True)[1]
    if len(firsts) < len(places):
        again = np.setdiff1d(np.arange(len(places)), firsts)[0]
        raise ValueError(f"line {lines[again]} repeats the indices of an earlier line")
    variables, dims = Variables(), tuple(header[at] for at in indices)
    for at in rest:
        column = table[:, at] if table[:, at].imag.any() else table[:, at].real
        values = np.full(math.prod(shape), np.nan, column.dtype)
        values[places] = column
        array = dataclasses.replace(in_memory(values.reshape(shape)), dims=dims)
        variables[header[at] or "array"] = array
    return variables
