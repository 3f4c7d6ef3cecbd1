"""A table of text, and its form for a paper."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cfquant.evaluate.statistics import Estimate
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

    def latex(self, notes: Sequence[str] = ()) -> str:
        """A `tabular` that needs booktabs alone. The title is a comment, but the `notes` show."""
        header, *rows = (
            " & ".join(map(_in_latex, row)) + r" \\" for row in (self.header, *self.rows)
        )
        header = header.replace("Btot", r"$B_\mathrm{tot}$")
        across = rf"\multicolumn{{{len(self.header)}}}{{l}}"
        lines = [
            f"% {printable(self.title)}",
            rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}",
            *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
            *[r"\addlinespace[2pt]"] * bool(notes),
            *(rf"{across}{{\footnotesize {_in_latex(note)}}} \\" for note in notes),
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"


def compact_latex(
    title: str,
    header: Sequence[str],
    cells: Mapping[str, Sequence[Estimate]],
    unserved: Mapping[str, float],
    notes: Sequence[str] = (),
) -> str:
    """Each method's mean sum SE in a row that fits a paper's column.

    The intervals go beneath it, with each method's largest share of `unserved` users, since a sum
    alone would flatter a method that leaves some out.
    """
    rows = [
        [name, *("cannot" if math.isnan(x.value) else f"{x.value:.1f}" for x in means)]
        for name, means in cells.items()
    ]
    margins = [x.margin for means in cells.values() for x in means if not math.isnan(x.margin)]
    within = f", ±{math.ceil(10 * max(margins)) / 10:.1f} at 95%" if margins else ""
    left_out = [
        f"{name}: up to {share:.0%} unserved users."
        for name, share in unserved.items()
        if share > 0.005
    ]
    return Table(title, header, rows).latex([f"Sum SE in bit/s/Hz{within}.", *notes, *left_out])


def significant(value: float, digits: int = 2) -> str:
    """With at least this many significant digits and no exponent; "" for NaN."""
    if not math.isfinite(value):
        return ""
    rounded = float(f"{value:.{digits}g}")
    return f"{value:.{max(digits - 1 - math.floor(math.log10(rounded or 10)), 0)}f}"


def _in_latex(text: str) -> str:
    return printable(text).translate(_LATEX).replace("--", "-{}-").replace("--", "-{}-")
