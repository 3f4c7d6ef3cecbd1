"""What `cfquant.benchmark` returns: entries side by side."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from cfquant.evaluate.leaderboard.entry import FIGURES, Entry
from cfquant.evaluate.leaderboard.tracks import Problem, Track
from cfquant.evaluate.paper_table import Table, significant
from cfquant.evaluate.statistics import Estimate
from cfquant.files.written_tables import markdown, write_csv

QUICK = "QUICK FORM, on the first block of each case: not for publication or the leaderboard"


class Standings:
    """The methods of one run, beside the stored entries. Printed, it is a few tables.

    Attributes:
        se: for each method of this run and each (case, quantizer, budget) that it solved, every
            user's SE in bit/s/Hz, (seeds, samples, K).
        quick: whether it is the quick form, which has no stored entries beside it.
    """

    def __init__(
        self,
        track: Track,
        own: Sequence[Entry],
        stored: Sequence[Entry],
        se: Mapping[str, Mapping[Problem, Tensor]] | None = None,
    ) -> None:
        self.track, self.own, self.stored, self.se = track, own, stored, se or {}
        self.quick = any(entry.quick for entry in own)

    def rows(self) -> Iterator[dict[str, Any]]:
        """One for each entry and problem, with the columns of docs/formats.md. NaN is unknown."""
        for entry in (*self.own, *self.stored):
            for row in entry.rows:
                yield {
                    "method": entry.name,
                    "stored": not self._is_own(entry),
                    "track": entry.track,
                    "track_version": entry.track_version,
                    "quick": entry.quick,
                    **{name: row[name] for name in Problem._fields},
                    **{name: row.get(name, math.nan) for name in FIGURES},
                    **{name: row.get(name, "") for name in ("quantized", "budgeted", "cannot")},
                    "seeds": len(entry.seeds) or 1,
                }

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `rows`."""
        write_csv(Path(path), list(self.rows()))

    def to_latex(self) -> str:
        """The sum SE of every entry, as a booktabs table for each quantizer."""
        return "\n".join(table.latex(QUICK * self.quick) for table in self.overviews())

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write an entry for each method of this run, as FOLDER/TRACK/NAME.json."""
        return [entry.write(Path(folder)) for entry in self.own]

    def __repr__(self) -> str:
        tables = list(self.overviews())
        if self.own:
            rows = [
                [self._label(entry, [problem]), self._title(problem), *_details(entry, problem)]
                for entry in self.own
                for problem in self.track.problems
            ]
            header = ["method", "problem", *_DETAILS]
            tables.append(Table("This run in full", header, rows).without_blanks())
        parts = [f"{one.title}\n\n{markdown(one.header, one.rows)}" for one in tables]
        refusals = "\n".join(self.refusals(self.own))
        return "\n\n".join(filter(None, [QUICK * self.quick, *parts, refusals]))

    def overviews(self) -> Iterator[Table]:
        """For each quantizer, every entry's sum SE on each problem, and its time and size."""
        track = self.track
        for quantizer in dict.fromkeys(problem.quantizer for problem in track.problems):
            problems = [one for one in track.problems if one.quantizer == quantizer]
            rows = [
                [
                    self._label(entry, problems),
                    *(_shown(entry.row(one), "sum_se", 1) or "cannot" for one in problems),
                    _span(
                        (100 * entry.row(x).get("unserved", math.nan) for x in problems), _tenths
                    ),
                    _span(entry.row(one).get("time", math.nan) for one in problems),
                    _count(_solved(entry, problems)),
                ]
                for entry in self.ranked(problems)
            ]
            title = f"Track {track.name}" + f", {quantizer} quantizer" * bool(quantizer)
            title += ": mean sum SE in bit/s/Hz with its 95% interval, and time over BCD(15)"
            if rows:
                yield Table(title, ["method", *map(self._heading, problems), *_DETAILS[-3:]], rows)

    def details(self, problem: Problem) -> Table:
        """Every figure of one problem."""
        entries = self.ranked([problem])
        rows = [[self._label(entry, [problem]), *_details(entry, problem)] for entry in entries]
        return Table(self._title(problem), ["method", *_DETAILS], rows).without_blanks()

    def _heading(self, problem: Problem) -> str:
        """What sets a problem apart from the others of its quantizer."""
        if self.track.in_bytes:
            return f"{problem.case}, {problem.budget:g} bytes"
        return f"Btot = {problem.budget:g}" if len(self.track.cases) == 1 else problem.case

    def ranked(self, problems: Sequence[Problem]) -> list[Entry]:
        """Those that solve any of these, by their mean share of each problem's best sum SE.

        Those that are not held to the budget come last, and set no best.
        """
        entries = [one for one in (*self.own, *self.stored) if _solved(one, problems)]
        best = {
            problem: max(
                (
                    row["sum_se"]
                    for one in entries
                    for row in _solved(one, [problem])
                    if is_held(row)
                ),
                default=0,
            )
            for problem in problems
        }

        def place(entry: Entry) -> tuple[bool, float]:
            shares = [
                row["sum_se"] / (best[one] or 1)
                for one in problems
                for row in _solved(entry, [one])
            ]
            return not all(map(is_held, _solved(entry, problems))), -sum(shares) / len(shares)

        return sorted(entries, key=place)

    @staticmethod
    def refusals(entries: Iterable[Entry]) -> Iterator[str]:
        """A sentence for each reason why one of these cannot solve a problem."""
        for entry in entries:
            for reason in dict.fromkeys(row["cannot"] for row in entry.rows if "cannot" in row):
                rows = [row for row in entry.rows if row.get("cannot") == reason]
                cases = ", ".join(dict.fromkeys(row["case"] for row in rows))
                yield f"{entry.name} has no figures in {cases}: {reason}."

    def _title(self, problem: Problem) -> str:
        return ", ".join(filter(None, (self._heading(problem), problem.quantizer)))

    def _is_own(self, entry: Entry) -> bool:
        return any(entry is one for one in self.own)

    def _label(self, entry: Entry, problems: Sequence[Problem]) -> str:
        rows = _solved(entry, problems)
        notes = ["this run"] * bool(self.stored and self._is_own(entry))
        notes += [f"{len(entry.seeds)} seeds"] * (len(entry.seeds) > 1)
        if not all(row["quantized"] for row in rows):
            notes.append("unquantized")
        elif not all(map(is_held, rows)):
            notes.append(f"{max(row['bytes'] for row in rows):.0f} bytes")
        return entry.name + f" ({', '.join(notes)})" * bool(notes)


def is_held(row: Mapping[str, Any]) -> bool:
    """Whether its method had to keep to the budget."""
    return row["quantized"] and row["budgeted"]


_DETAILS = (
    *("sum SE", "spread over seeds", "over BCD(15)", "geometric mean", "5% user SE"),
    *("unserved (%)", "time", "parameters"),
)


def _details(entry: Entry, problem: Problem) -> list[str]:
    if "cannot" in (row := entry.row(problem)):
        return ["cannot", *[""] * (len(_DETAILS) - 1)]
    return [
        _shown(row, "sum_se", 1),
        _shown(row, "seed_spread", 2),
        _shown(row, "ratio", 3),
        _shown(row, "geometric_mean", 2),
        _shown(row, "user_se_p5", 2),
        _shown(row, "unserved", 1, 100),
        " ± ".join(filter(None, map(significant, (row["time"], row["time_spread"])))),
        _count([row]),
    ]


def _solved(entry: Entry, problems: Sequence[Problem]) -> list[dict[str, Any]]:
    return [row for row in map(entry.row, problems) if "cannot" not in row]


def _shown(row: Mapping[str, Any], name: str, digits: int, factor: float = 1) -> str:
    value, margin = (factor * row.get(key, math.nan) for key in (name, f"{name}_margin"))
    return "" if math.isnan(value) else Estimate(value, margin).text(digits)


def _tenths(value: float) -> str:
    return f"{value:.1f}"


def _span(values: Iterable[float], text: Callable[[float], str] = significant) -> str:
    known = [value for value in values if not math.isnan(value)]
    return " to ".join(dict.fromkeys(map(text, (min(known), max(known))))) if known else ""


def _count(rows: Sequence[Mapping[str, Any]]) -> str:
    counts = [row["parameters"] for row in rows]
    return "not stated" if any(map(math.isnan, counts)) else f"{max(counts):,.0f}"
