"""What `cfquant.compare` returns: the results, with their table and plots."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from cfquant.evaluate.method_results import MethodResults, columns
from cfquant.evaluate.paper_table import Table, compact_latex
from cfquant.evaluate.statistics import Column, Estimate
from cfquant.files.written_tables import markdown, write_csv
from cfquant.problem.constants import RATE_FLOOR
from cfquant.problem.utility import UTILITIES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAIR = "geometric_mean"  # the metric that is added if a method is for "fair"

_CSV_VERSION = 2  # in the first, `unserved` counted samples


class Comparison(MethodResults):
    """What `cfquant.compare` returns. Printed, it is a table.

    Attributes:
        budgets: in the order given, as Btot or in bytes.
        se: for each method's name, every user's SE in bit/s/Hz, (budgets, samples, K) on the CPU.
            Several sample axes are flattened into one. A band is one sample, with its mean SE.
            With several seeds it is their mean, but percentiles are over all seeds' users.
        metrics: for each metric's name and then each method's, an `Estimate` at each budget.
    """

    @property
    def hardening(self) -> "Comparison":
        """This comparison by the hardening bound, in which each setup is one sample."""
        if self.moments is None:
            raise ValueError("for the hardening bound, give compare hardening=True")
        whole, bound = list(self.whole.values()), self.moments.bound() * self.counting.data_share
        if not (setups := bound.shape[2]):
            raise ValueError("the hardening bound needs setups of several realizations each")
        other = Comparison(whole, self.budgets, self.in_bytes, None, self.simple, self.counting)
        for name in ("schemes", "shape", "shows_worst", "unbudgeted"):
            setattr(other, name, getattr(self, name))
        other.parameters = dict(self.parameters)
        other.is_bound, other.se = True, dict(zip(self.whole, bound.unbind(1), strict=True))
        for ours, theirs, tables in zip(self.tallies, other.tallies, bound, strict=True):
            costs = {one: torch.full((setups,), ours.mean_cost(one)) for one in whole}
            pairs = zip(whole, tables, strict=True)
            theirs.add(
                {one: Column(se, costs[one], ours.seconds(one) * setups) for one, se in pairs}
            )
        return other

    def plot(
        self,
        against: str | None = None,
        ax: "Axes | None" = None,
        *,
        budget: float | None = None,
        style: str = "screen",
    ) -> "Axes":
        """Draw every method's mean sum SE with its 95% interval, or the CDF of the users' SE.

        Args:
            against: "budget" or "bytes", whichever was compared (the default); "iteration", which
                needs `by_iteration=True`; "time" for each channel; or "cdf".
            ax: the Matplotlib axes to draw on. By default they are those of a new figure.
            budget: which one the last three show. The default is the middle one.
            style: "screen", or "ieee" for one column of an IEEE paper: 3.5 inches wide, with
                8-point text and curves that can be told apart in grey.

        Returns:
            The axes. `ax.figure.savefig(path)` saves them.
        """
        from cfquant.evaluate import comparison_plots  # here, since Matplotlib is slow to load

        return comparison_plots.draw([self], against, ax, budget, style)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a line for each budget and method, with the columns of `cfquant compare`."""
        rows = list(self.rows())
        for row in rows:
            if self.repeats == 1:  # scripts rely on two plain runs differing in `seconds` alone
                row["seconds_spread"] = math.nan
            for metric, estimate in row.pop("metrics", {}).items():
                row |= columns(f"metric_{metric}", estimate)
        write_csv(Path(path), rows, _CSV_VERSION)

    def to_latex(self, *, compact: bool = False) -> str:
        """The printed table as a `tabular`, which needs the package booktabs.

        The `compact` form has only the sum SE, with a row for each method and a column for each
        budget. Notes beneath it give the intervals, and name any method that leaves users out.
        """
        if not compact:
            return self._table().latex()
        count, cells, unserved = len(self.budgets) if self.has_budgets else 1, {}, {}
        for name, series in self.whole.items():
            label = self.label_with_bytes(name)
            cells[label] = self.sum_se(name)[:count]
            unserved[label] = max(tally.unserved(series) for tally in self.tallies)
        budgets = [f"{budget:g}" for budget in self.budgets]
        header = [self.unit, *budgets] if self.has_budgets else ["", "sum SE"]
        notes = ["This is the hardening bound."] * self.is_bound
        notes += filter(None, [self.quantizer_note])
        notes += [f"{text[0].upper()}{text[1:]}." for text in self.charges]
        return compact_latex(self.title, header, cells, unserved, notes)

    def __repr__(self) -> str:
        table = self._table()
        bound = "" if self.moments is None else f"\n\n{self.hardening}"
        return f"{table.title}\n\n{markdown(table.header, table.rows)}{bound}"

    def _table(self) -> Table:
        reference = next(iter(self.whole))
        lines = [self._line(row) for row in self.rows()]
        notes = f"SE is in bit/s/Hz. Ratio and wins are against {reference}, paired."
        notes += f"\nUnserved is the share of users below {RATE_FLOOR:g} bit/s/Hz."
        notes = f"{notes} {self.quantizer_note}".rstrip()
        if has_rival := any(line["over rival"] for line in lines):
            notes += "\nThe rival is the best of our unlearned baselines here"
            notes += "." if self.in_bytes else " that has the same quantizer."
        if "reached" in self.figures:
            notes += "\nReached is the share of users with min_rate; all_reached, of samples."
        if "net_se" in self.figures:
            notes += "\nNet_se is the sum SE less bit_price for each bit that is used."
        for option in UTILITIES:
            if untold := [name for name, hidden in self.unheeded.items() if option in hidden]:
                notes += f"\nThese cannot design for {option}, and are only judged by it: "
                notes += ", ".join(untold) + "."
        optional = {"over rival": has_rival, "worst user": self.shows_worst}
        optional |= {self.unit: self.has_budgets, "parameters": any(self.parameters.values())}
        optional |= {"spread over seeds": bool(self.seeds), "its ratio": FAIR in self.figures}
        header = [name for name in lines[0] if optional.get(name, True)]
        rows = [[line[name] for name in header] for line in lines]
        return Table(f"{self.title}. {notes}", header, rows)

    def _fair_ratio(self, row: dict[str, Any]) -> str:
        """The users' geometric mean over the reference's, paired."""
        if FAIR not in self.figures or row["budget"] not in self.budgets:
            return ""
        means = self.figures[FAIR][self.budgets.index(row["budget"])]
        ratio = means.ratio(self.whole[row["method"]], self.whole[row["reference"]])
        return "" if math.isnan(ratio.value) else ratio.text(3)

    def _line(self, row: dict[str, Any]) -> dict[str, str]:
        def shown(column: str, digits: int, factor: float = 1) -> str:
            width = row.get(f"{column}_margin", row.get(f"{column}_spread", math.nan))
            estimate = Estimate(factor * row[column], factor * width)
            return "" if math.isnan(estimate.value) else estimate.text(digits)

        name = row["method"]
        is_reference, is_band = name == row["reference"], "subcarriers" in self.counts
        return {
            "method": self.label(name),
            self.unit: f"{row['budget']:g}",
            "used": shown("used", 0),
            "sum SE": shown("sum_se", 1),
            "spread over seeds": shown("seed_spread", 2),
            "ratio": "" if is_reference else shown("ratio", 3),
            "wins": "" if is_reference else f"{row['share_won']:.1%}",
            "over rival": "" if name == row["rival"] else shown("over_rival", 3),
            # The space keeps a metric apart from a column of the same name.
            **{
                f"{metric} ": "" if math.isnan(one.value) else one.text()
                for metric, one in row.get("metrics", {}).items()
            },
            "its ratio": "" if is_reference else self._fair_ratio(row),
            "5% user SE": shown("user_se_p5", 2),
            "worst user": shown("user_se_worst", 2),
            "unserved": f"{row['unserved']:.1%}",
            "parameters": "" if math.isnan(row["parameters"]) else f"{row['parameters']:,}",
            "µs/band" if is_band else "µs/channel": shown("seconds", 0, 1e6),
        }
