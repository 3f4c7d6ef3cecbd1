"""How a figure looks: on a screen, or in one column of an IEEE paper."""

import itertools
from collections.abc import Iterator
from typing import Any

import matplotlib
from matplotlib.figure import Figure

# Okabe and Ito's. The last two are too pale in grey, so print has darker ones for them.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9")
COLUMN_WIDTH = 3.48  # inches, which just fit into IEEEtran's 21 picas
_MARKERS = "os^Dv<>Ph"
_DASHES = (
    *("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1, 1.3)), (0, (9, 2))),
    *((0, (4, 1.2, 1, 1.2, 1, 1.2)), (0, (2, 2.5)), (0, (9, 1.5, 2.5, 1.5))),
)
_COLUMN: Any = {
    "font.family": "STIXGeneral",  # like Times, and a part of Matplotlib
    "mathtext.fontset": "stix",
    "font.size": 8,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.4,
    "lines.linewidth": 1,
    "lines.markeredgewidth": 0.7,
}


class Page(Figure):
    """A figure whose PDF has TrueType fonts, since publishers refuse Matplotlib's Type 3."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__((width, height), layout="constrained")

    def savefig(self, *arguments: Any, **settings: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **settings)


def styled(style: str) -> Any:
    """A context for making a figure. What is made in it keeps its fonts and widths."""
    return matplotlib.rc_context(_COLUMN if style == "ieee" else {})


def looks(style: str = "screen") -> Iterator[dict[str, Any]]:
    """Those of one curve after another. Markers and dashes alone tell them apart."""
    colours = (*COLOURS[:5], "#8A6A00", "#5B2C8F") if style == "ieee" else COLOURS
    hollow = {"markerfacecolor": "none"} if style == "ieee" else {}  # so that ties show
    for colour, marker, dash in zip(
        *map(itertools.cycle, (colours, _MARKERS, _DASHES)), strict=False
    ):
        yield {"color": colour, "marker": marker, "ls": dash, "ms": 4.5, **hollow}
