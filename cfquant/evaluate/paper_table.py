"""A table of text, and its form for a paper."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from cfquant.files.selection import printable

_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # after a row's end these would be its options
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        "±": r"$\pm$",
        "µ": r"$\mu$",
    }
)


class Table(NamedTuple):
    """Cells of plain text. The first column names the row."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def without_blanks(self) -> "Table":
        """The table less the columns that are empty."""
        kept = [0, *(at for at in range(1, len(self.header)) if any(row[at] for row in self.rows))]
        header, *rows = ([row[at] for at in kept] for row in (self.header, *self.rows))
        return Table(self.title, header, rows)

    def latex(self, caution: str = "") -> str:
        """A `tabular` that needs booktabs alone. The title is a comment, but a `caution` shows."""
        header, *rows = (
            " & ".join(map(_in_latex, row)) + r" \\" for row in (self.header, *self.rows)
        )
        note = rf"\multicolumn{{{len(self.header)}}}{{l}}{{{_in_latex(caution)}}} \\"
        lines = [
            f"% {printable(self.title)}",
            rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}",
            *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
            *[note] * bool(caution),
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"


def significant(value: float, digits: int = 2) -> str:
    """With at least this many significant digits and no exponent; "" for NaN."""
    if not math.isfinite(value):
        return ""
    rounded = float(f"{value:.{digits}g}")
    return f"{value:.{max(digits - 1 - math.floor(math.log10(rounded or 10)), 0)}f}"


def _in_latex(text: str) -> str:
    return printable(text).translate(_LATEX).replace("--", "-{}-").replace("--", "-{}-")
