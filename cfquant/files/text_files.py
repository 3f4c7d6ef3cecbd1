"""Text tables, as MATLAB, NumPy and spreadsheets write them.

The `csv` module splits the lines. What it is told, and which lines hold data, is settled here.
"""

import csv
import dataclasses
import re
from typing import NamedTuple

import numpy as np

from cfquant.files.lazy_array import Stored, Variables
from cfquant.files.names import axis_of
from cfquant.files.text_cells import number, tidied
from cfquant.files.text_columns import arrays_of, in_order

MOST_CELLS = 2**23

_MARKS = {"point": ".", "comma": ","}
_SEPARATORS = ("\t", ";", "|", ",", " ")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average|gesamt)\b.*", re.IGNORECASE)
_UNIT = re.compile(r"[kmuµnp]?W|dB[mW]?|[mun]s|[ij]", re.IGNORECASE)
_POWERS = {unit.casefold(): unit for unit in ("dBm", "dBW", "dB", "mW", "uW", "µW", "W")}
_ERROR = r"#(?:N/A|[A-Z/0]+[!?]|##+[,;\t])"  # as spreadsheets write them
_ASK = "add --decimal comma or --decimal point"


class _Row(NamedTuple):
    line: int  # from 1
    cells: list[str]


def decoded(raw: bytes) -> str | None:
    """The text, or None if this is no text. Bytes that are not UTF-8 do no harm in a title."""
    text = raw.decode("utf-8-sig", errors="replace").rstrip("\x1a")
    return None if re.search(r"[\x00-\x08\x0e-\x1f]", text[:4096]) else text


def from_text(text: str, decimal: str | None) -> Variables:
    """The table as "array", or for a list of indexed entries, an array for each value column."""
    if sum(map(text.count, "\t;|,\n\r")) + text.count(" ") // 16 > MOST_CELLS:
        raise _too_many()
    lines = list(enumerate(re.split(r"\r*\n|\r", text), 1))
    told = re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1])
    lines = [(at, line) for at, line in lines[bool(told) :] if line.strip()]
    remarks = [(at, line) for at, line in lines if _is_remark(line)]
    lines = [(at, tidied(line)) for at, line in lines if not _is_remark(line)]
    separator = told[1] if told else _separator([line for _, line in lines], decimal)
    rows = [row for row in _split(lines, separator) if any(row.cells)]
    if sum(len(row.cells) for row in rows) > MOST_CELLS:
        raise _too_many()
    first = _first_of_data(rows)
    above, rows = rows[:first], rows[first:]
    notes = [f"line {row.line} is taken for a header or title" for row in above[-3:]]
    while _is_prose(rows[-1], len(rows[0].cells)):
        notes.append(f"line {rows.pop().line} is taken for a footnote")
    is_split = told or any(len(row.cells) == 2 and axis_of(row.cells[0]) for row in above)
    mark = _MARKS[decimal] if decimal else _mark(rows, separator, bool(is_split))
    if mark == ",":
        notes.append("commas are read as decimal marks")
    if not above:  # numpy.savetxt writes its header as a remark
        headers = [(at, line.lstrip("#%/ ")) for at, line in remarks if at < rows[0].line]
        above = _split(headers[-1:], separator)
    header, table, gap = _table(rows, _header(above, len(rows[0].cells)), mark, notes)
    variables = arrays_of(table, header, [row.line for row in rows], notes)
    variables.notes = notes
    unit = next(filter(None, (_unit(" ".join(row.cells)) for row in reversed(above))), "")

    def described(name: str, array: Stored) -> Stored:
        own = unit if name == "array" or len(variables) == 1 else _unit(name)
        return dataclasses.replace(array, units=own, gap=gap * bool(np.isnan(array.whole()).any()))

    return variables.mapped(described)


def _header(above: list[_Row], width: int) -> list[str]:
    """The row that names the columns. Titles and groups may come before it, and units after."""
    wide = [row.cells for row in above if len(row.cells) >= max(2, width - 1)]
    named = [cells for cells in wide if any(axis_of(cell.rstrip("0123456789")) for cell in cells)]
    distinct = [
        cells for cells in wide if len(set(cells)) == len(cells) and cells[-1][:1] not in "(["
    ]
    return (named or distinct or [row.cells for row in above] or [[]])[-1]


def _unit(text: str) -> str:
    """The one unit of power in a text, in any case. A lone w is more likely a name."""
    if re.search(r"\ufffdW\b", text, re.IGNORECASE):  # µW in another encoding would pass for W
        raise ValueError("the unit in its header is not UTF-8; save the table as UTF-8")
    text = re.sub(r"(?<![(\[])\bw\b|(?<=\b[dD]) (?=B)", "", text)  # "D Bm" is a tool's title case
    words = re.findall(r"[^\W\d_]+", text)
    units = {_POWERS[word.casefold()] for word in words if word.casefold() in _POWERS}
    return units.pop() if len(units) == 1 else ""


def _too_many() -> ValueError:
    return ValueError(f"it has over {MOST_CELLS:,} cells, the limit for text; save it as .npy")


def _is_remark(line: str) -> bool:
    return bool(re.match(rf"\s*(%|//|```|(?!{_ERROR})#)", line))


def _split(lines: list[tuple[int, str]], separator: str) -> list[_Row]:
    rows = []
    for at, line in lines:
        if separator == " ":
            line = line.replace("\t", " ").strip().rstrip(",;")
        if '"' in line and line.count('"') % 2:
            cells = [
                cell.strip('"') for cell in line.split(None if separator == " " else separator)
            ]
        elif '"' in line:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        else:
            cells = line.split(None if separator == " " else separator)
        rows.append(_Row(at, [cell.strip() for cell in cells]))
    return rows


def _is_number(cell: str) -> bool:
    return bool(cell) and (number(cell, ".") is not None or number(cell, ",") is not None)


def _separator(lines: list[str], decimal: str | None) -> str:
    """The one that leaves the most numbers in the last lines; the first among equals."""
    some = [(0, line[:4096]) for line in lines[-20:]]

    def share(separator: str) -> float:
        if separator != " " and 2 * sum(separator in line for _, line in some) < len(some):
            return -1
        rows = [[cell for cell in row.cells if cell] for row in _split(some, separator)]
        # A row's first cell may be a label, and a line that was cut ends in half a number.
        rows = [row[1:-1] or row[1:] or row for row in rows if any(map(_is_number, row))]
        return sum(sum(map(_is_number, row)) / len(row) for row in rows)

    shares = {one: share(one) for one in _SEPARATORS if (one, decimal) != (",", "comma")}
    best = max(shares, key=shares.__getitem__)
    if decimal == "comma" and shares[best] <= 0:
        return ","  # between quoted cells
    # Decimal commas with blanks between them, as in "1,5 2,5", also split well at the commas.
    spaced = any(re.search(r"\d,\d+\S* +[-+(]?\d+,\d", line) for _, line in some)
    return " " if best == "," and spaced else best


def _first_of_data(rows: list[_Row]) -> int:
    """Lines above it are titles or a header. One that looks like damaged data counts as data."""
    widths = [len(row.cells) for row in rows[-20:] if any(map(_is_number, row.cells))]
    width = max(widths, key=widths.count, default=0)
    for at, row in enumerate(rows):
        filled = [cell for cell in row.cells if cell]
        numbers = sum(map(_is_number, filled))
        numeric = sum(bool(re.match(rf"[-+(\ufffd]?[.,]?\d|{_ERROR}", cell)) for cell in filled)
        full = len(row.cells) == width and len(filled) >= width - 1
        if numbers == len(filled) or (full and 2 * max(numbers, numeric) >= len(filled)):
            return at
        if numbers > 2 and 3 * numeric >= 2 * len(filled):
            return at
    for row in reversed(rows[-20:]):
        for cell in row.cells:
            if re.match(r"[-+(]?[.,]?\d", cell) and not _is_number(cell):
                raise ValueError(f"line {row.line} holds {cell[:40]!r}, which is not a number")
    raise ValueError(
        "it is text with no table of numbers, and not a .npy, .npz, .pt, HDF5, MATLAB, Octave or "
        "NetCDF file. Cells must hold plain numbers, without units"
    )


def _is_prose(row: _Row, width: int) -> bool:
    filled = [cell for cell in row.cells if cell]
    is_words = bool(re.match(r"[^\W\d]{2}", filled[0])) and not any(map(_is_number, filled))
    return is_words and len(filled) < width


def _mark(rows: list[_Row], separator: str, told: bool) -> str:
    """The decimal mark, where the cells leave no doubt."""
    if separator == "," and not told and all(len(row.cells) == 2 for row in rows):
        joined = [",".join(row.cells) for row in rows]
        whole = all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", line) for line in joined)
        if whole and not set("".join(joined)) <= set("01,"):
            raise ValueError(
                f"{joined[0]!r} in line {rows[0].line} may be one number or two; {_ASK}"
            )
    commas = [(row.line, c) for row in rows for c in row.cells if "," in c and _is_number(c)]
    if not commas:
        return "."
    if any(number(cell, ".") is None for _, cell in commas):
        return ","
    points = (cell for row in rows for cell in row.cells if "." in cell and _is_number(cell))
    if any(number(cell, ",") is None for cell in points):
        return "."
    if separator == ";" and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        return ","  # which is why a spreadsheet separates by semicolons
    line, cell = commas[0]
    raise ValueError(f"the comma of {cell!r} in line {line} may mark decimals or thousands; {_ASK}")


def _table(
    rows: list[_Row], header: list[str], mark: str, notes: list[str]
) -> tuple[list[str], np.ndarray, str]:
    """The names and the columns of numbers, and where the first value is missing."""
    used = [max(at for at, cell in enumerate(row.cells) if cell) + 1 for row in rows]
    width = max(used)
    for row in rows:
        if len(row.cells) < width:
            longest = rows[used.index(width)]
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but line {longest.line} has {width}"
            )
    if all(len(row.cells) == len(header) for row in rows) and all(header[width:]):
        width = len(header)  # a named column without values
    header = [""] * (len(header) == width - 1) + header  # R gives its row names no heading
    header = header[:width] if len(header) >= width and not any(header[width:]) else [""] * width
    places: list[int] = []
    labels: list[str] = []
    columns: list[np.ndarray] = []
    for at in range(width):
        cells = [row.cells[at] for row in rows]
        values = [number(cell, mark) for cell in cells]
        if not any(cells) and not (header[at] and columns):
            if columns:
                notes.append(f"column {at + 1} is empty, and is left out")
        elif _are_labels(cells, values) and (len(rows) > 1 or at == 0) and width > 1:
            if summary := next((r for r in rows if _SUMMARY.fullmatch(r.cells[at])), None):
                raise ValueError(f"line {summary.line} is a {summary.cells[at]!r} row; remove it")
            if columns and (unit := next(filter(_UNIT.fullmatch, cells), None)):
                raise ValueError(
                    f"column {at + 1} holds the unit {unit!r}, which is not a number; name it in a "
                    "header, as in 'power (dBm)'"
                )
            notes.append(f"column {at + 1} holds labels, and is left out")
            labels = labels or cells
        elif None in values:
            row = rows[values.index(None)]
            mixed = f" with a decimal {'comma' if mark == ',' else 'point'}, as others have"
            raise ValueError(
                f"line {row.line}, column {at + 1} holds {row.cells[at][:40]!r}, which is not a "
                f"number{mixed * _is_number(row.cells[at])}"
            )
        else:
            places.append(at)
            columns.append(np.array(values))
    if not columns:
        raise ValueError(f"no column holds numbers, as in line {rows[0].line}")
    table, gap = np.stack(columns, 1), ""
    for line, at in np.argwhere(np.isnan(table))[:1]:
        gap = f" (line {rows[line].line}, column {places[at] + 1} has no value)"
    stems = [label.rstrip("0123456789") for label in labels]
    if len(set(stems)) == 1 and stems[0] not in labels:  # as in AP1, AP10, AP2
        numbers = np.array([float(label.removeprefix(stems[0])) for label in labels])
        table = in_order(table, numbers, notes)
    return [header[at] for at in places], table, gap


def _are_labels(cells: list[str], values: list[complex | float | None]) -> bool:
    """Whether a column holds words, and not numbers with a unit or a flaw."""
    pairs = [(cell, value) for cell, value in zip(cells, values, strict=True) if cell]
    return bool(pairs) and all(value is None and cell[0].isalpha() for cell, value in pairs)
