"""Tables for the terminal and as CSV."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

from cfquant.support.atomic import atomic

FORMAT_VERSION = 1


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """An aligned table that can be pasted into Markdown. The first column is text."""
    cells = [[cell.replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(3, *(len(row[column]) for row in cells)) for column in range(len(header))]
    cells.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write_csv(
    path: Path, rows: Sequence[Mapping[str, object]], version: int = FORMAT_VERSION
) -> None:
    """One line for each row, with the format's version in the last column."""
    with atomic(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*rows[0], "format_version"])
        writer.writerows([*map(_cell, row.values()), version] for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # a spreadsheet would run it as a formula
    return value
