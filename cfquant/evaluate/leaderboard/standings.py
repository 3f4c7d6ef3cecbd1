"""What `cfquant.benchmark` returns: entries side by side."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from cfquant.evaluate.leaderboard.entry import FIGURES, Entry
from cfquant.evaluate.leaderboard.tracks import Problem, Track
from cfquant.evaluate.paper_table import Table, compact_latex, significant
from cfquant.evaluate.statistics import Estimate
from cfquant.files.written_tables import markdown, write_csv

QUICK = "QUICK FORM, on the first block of each case: not for publication or the leaderboard"
_EARLIER = ("learned-1", "learned-2", "learned-3")
# The rows that a reader needs first, and what each is.
MAIN = {
    "learned": "the unrolled network",
    "shaped": "the shaped model, which learns nothing",
    "shaped+fair": "that model for proportional fairness, which serves every user",
    "learned-paper": "the network on the paper's model, rounded as in the paper",
    "graph": "a black-box network",
    "bcd": "the paper's algorithm",
    "uniform-rzf": "zero forcing with uniform bits",
    "wmmse": "a precoder with no fronthaul limit, for scale",
    "band-codec": "our own packets",
    "oran": "our O-RAN weights",
    "practice": "O-RAN weights as they are made today",
}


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

    def to_latex(self, *, compact: bool = False) -> str:
        """The sum SE of every entry, as a booktabs table for each quantizer.

        The `compact` form leaves out the times and sizes, and all stored entries but the main ones.
        Notes beneath it give the intervals, and name any method that leaves users out.
        """
        notes = [QUICK] * self.quick
        if not compact:
            return "\n".join(table.latex(notes) for table in self.overviews())
        tables, cap = [], self.track.cases[0].max_rate
        notes += [f"A user's SE is capped at {cap:g}."] if cap else []
        for title, problems in self.groups().items():
            rows = {
                self._label(entry, problems, own=False): [entry.row(one) for one in problems]
                for entry in self.main(problems)
            }
            cells = {name: [_estimate(x, "sum_se") for x in own] for name, own in rows.items()}
            unserved = {name: max(x.get("unserved", 0) for x in own) for name, own in rows.items()}
            header = ["method", *map(self._heading, problems)]
            if len(self.track.cases) == 1:
                header = ["Btot", *(f"{one.budget:g}" for one in problems)]
            if rows:
                tables.append(compact_latex(title, header, cells, unserved, [f"{title}.", *notes]))
        return "\n".join(tables)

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

    def groups(self) -> dict[str, list[Problem]]:
        """The problems of each quantizer, by their table's title."""
        found: dict[str, list[Problem]] = {}
        for one in self.track.problems:
            title = f"Track {self.track.name}" + f", {one.quantizer} quantizer" * bool(
                one.quantizer
            )
            found.setdefault(title, []).append(one)
        return found

    def overviews(self, main: bool = False) -> Iterator[Table]:
        """For each quantizer, the entries' sum SE on each problem, and their time and size."""
        for title, problems in self.groups().items():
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
                for entry in (self.main if main else self.ranked)(problems)
            ]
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

    def main(self, problems: Sequence[Problem]) -> list[Entry]:
        """Ranked: this run's, the main ones, and whichever lead with and without learning."""
        leaders = [self.leader(problems, learned) for learned in (False, True)]
        return [
            one
            for one in self.ranked(problems)
            if self._is_own(one) or one.name in MAIN or any(one is x for x in leaders)
        ]

    def leader(self, problems: Sequence[Problem], learned: bool) -> Entry | None:
        """The best stored entry of this kind that solves all of these within the budget."""
        for entry in self.ranked(problems):
            is_whole = sum(map(is_held, _solved(entry, problems))) == len(problems)
            if is_whole and not self._is_own(entry) and (entry.parameters != 0) == learned:
                return entry
        return None

    @staticmethod
    def refusals(entries: Iterable[Entry]) -> Iterator[str]:
        """A sentence for each reason why one of these cannot solve a problem."""
        for entry in entries:
            for reason in dict.fromkeys(row["cannot"] for row in entry.rows if "cannot" in row):
                rows = [row for row in entry.rows if row.get("cannot") == reason]
                cases = ", ".join(dict.fromkeys(row["case"] for row in rows))
                (first, *others) = {row["quantizer"] for row in rows}
                cases += f" with {first}" * bool(first and not others)
                yield f"{entry.name} has no figures for the case {cases}: {reason}."

    def _title(self, problem: Problem) -> str:
        return ", ".join(filter(None, (self._heading(problem), problem.quantizer)))

    def _is_own(self, entry: Entry) -> bool:
        return any(entry is one for one in self.own)

    def _label(self, entry: Entry, problems: Sequence[Problem], own: bool = True) -> str:
        """Unless `own`, an entry of this run is marked only if a stored one has its name."""
        rows = _solved(entry, problems)
        is_unclear = any(own or one.name == entry.name for one in self.stored)
        notes = ["this run"] * (is_unclear and self._is_own(entry))
        notes += ["earlier release"] * (entry.name in _EARLIER)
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
    estimate = _estimate(row, name, factor)
    return "" if math.isnan(estimate.value) else estimate.text(digits)


def _estimate(row: Mapping[str, Any], name: str, factor: float = 1) -> Estimate:
    return Estimate(*(factor * row.get(key, math.nan) for key in (name, f"{name}_margin")))


def _tenths(value: float) -> str:
    return f"{value:.1f}"


def _span(values: Iterable[float], text: Callable[[float], str] = significant) -> str:
    known = [value for value in values if not math.isnan(value)]
    return " to ".join(dict.fromkeys(map(text, (min(known), max(known))))) if known else ""


def _count(rows: Sequence[Mapping[str, Any]]) -> str:
    counts = [row["parameters"] for row in rows]
    return "not stated" if any(map(math.isnan, counts)) else f"{max(counts):,.0f}"
