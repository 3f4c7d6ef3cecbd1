"""The result of running methods side by side."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from cfquant.files.tables import markdown
from cfquant.studies.statistics import Estimate, Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Series(NamedTuple):
    """A method, run for a number of iterations if it iterates."""

    name: str
    iterations: int | None


class Comparison:
    """What `cfquant.compare` returns. Printed, it is a table.

    Attributes:
        budgets: in the order given, as Btot or in bytes.
        se: for each method's name, every user's SE in bit/s/Hz, (budgets, samples, K) on the CPU.
            Several sample axes are flattened into one.
    """

    def __init__(
        self,
        series: Sequence[Series],
        budgets: Sequence[float],
        in_bytes: bool,
        setups: int | None,
        simple: Collection[str],
    ) -> None:
        self.budgets, self.in_bytes, self.simple = list(budgets), in_bytes, simple
        self.se: dict[str, Tensor] = {}
        self.series = list(series)  # whole runs come first, and then those that stopped early
        self.whole: dict[str, Series] = {}
        for one in series:
            self.whole.setdefault(one.name, one)
        self.tallies = [Tally(series, setups) for _ in budgets]
        self.schemes: dict[str, str] = {}  # as in `Outcome`
        self.shape: tuple[int, ...] = ()  # K, L and N
        self.caveat = ""  # on the intervals

    def sum_se(self, name: str) -> list[Estimate]:
        """At each budget, the mean sum SE in bit/s/Hz as a `value` and its 95% `margin`."""
        return [tally.sum_se(self._series(name)) for tally in self.tallies]

    def ratio(self, name: str, over: str) -> list[Estimate]:
        """At each budget, one method's mean sum SE over another's, with a paired 95% `margin`."""
        return [tally.ratio(self._series(name), self._series(over)) for tally in self.tallies]

    def plot(
        self, against: str | None = None, ax: "Axes | None" = None, *, budget: float | None = None
    ) -> "Axes":
        """Draw every method's mean sum SE with its 95% interval, or the CDF of the users' SE.

        Args:
            against: "budget" or "bytes", whichever was compared (the default); "iteration", which
                needs `by_iteration=True`; "time" for each channel; or "cdf".
            ax: the Matplotlib axes to draw on. By default they are those of a new figure.
            budget: which one the last three show. The default is the middle one.

        Returns:
            The axes. `ax.figure.savefig(path)` saves them.
        """
        from cfquant.studies import plots  # here, since Matplotlib is slow to load

        return plots.draw([self], against, ax, budget)

    def __repr__(self) -> str:
        reference = next(iter(self.whole))
        header = ["method", self.unit, "used", "sum SE", "ratio", "wins", "over rival"]
        lines = [self._line(row) for row in self.rows()]
        table = [[*header, "5% user SE", "µs/channel"], *lines]
        notes = f"SE is in bit/s/Hz. Ratio and wins are against {reference}, paired."
        if any(line[len(header) - 1] for line in lines):
            notes += "\nThe rival is the best simple method here"
            notes += "." if self.in_bytes else " that has the same quantizer."
        else:
            table = [line[: len(header) - 1] + line[len(header) :] for line in table]
        return f"{self.title}. {notes}\n\n{markdown(table[0], table[1:])}"

    def add_up(self, summed: Callable[[Tensor], Any]) -> None:
        """Take in the samples of other processes. `summed` adds a tensor up over all of them."""
        for tally in self.tallies:
            for sums in map(torch.from_numpy, tally.sums.values()):
                sums.copy_(summed(sums))

    @property
    def samples(self) -> int:
        """How many channels each method has solved at each budget."""
        return self.tallies[0].samples

    @property
    def unit(self) -> str:
        """Of the budgets."""
        return "bytes" if self.in_bytes else "Btot"

    @property
    def title(self) -> str:
        """The sizes, and what the intervals are over."""
        setups = self.tallies[0].setups
        basis = f"95% intervals over {self.samples} channels{self.caveat}"
        if setups:
            basis = f"95% intervals over {setups} setups" if setups > 1 else "one setup"
            basis += f" ({self.samples} channels)"
        return "K = {}, L = {}, N = {}; {}".format(*self.shape, basis)

    def label(self, name: str) -> str:
        """The name, with whatever sets its fronthaul apart from that of the others."""
        scheme = self.schemes[name]
        if not scheme:
            return f"{name} (unquantized)"
        usual = next((one for one in self.schemes.values() if one not in ("", "codec")), scheme)
        return name if scheme == usual or scheme in name else f"{name} ({scheme})"

    def rival(self, name: str, tally: Tally) -> str | None:
        """The simple method with the highest mean, among those that are charged alike."""
        # Btot leaves out the scales of "matched", while bytes count everything.
        scheme = "" if self.in_bytes else self.schemes[name]
        fair = [one for one in self.simple if scheme in ("", self.schemes[one])]
        return max(fair, key=lambda one: tally.sum_se(self.whole[one]).value, default=None)

    def rows(self) -> Iterator[dict[str, Any]]:
        """One for each budget and method. The first method is the reference."""
        reference = next(iter(self.whole.values()))
        for budget, tally in zip(self.budgets, self.tallies, strict=True):
            for name, series in self.whole.items():
                rival = self.rival(name, tally)
                yield {
                    "method": name,
                    "scheme": self.schemes[name],
                    "unit": self.unit,
                    "budget": budget,
                    "used": tally.mean_cost(series),
                    **columns("sum_se", tally.sum_se(series)),
                    **columns("lead", tally.lead(series, reference)),
                    **columns("ratio", tally.ratio(series, reference)),
                    "share_won": tally.share_won(series, reference),
                    "user_se_p5": tally.percentile(series, 5),
                    "seconds": tally.seconds(series),
                    "reference": reference.name,
                    **dict(zip(("users", "aps", "antennas"), self.shape, strict=True)),
                    "samples": tally.samples,
                    "setups": tally.setups or tally.samples,
                    "rival": rival or "",
                    **columns(
                        "over_rival",
                        tally.ratio(series, self.whole[rival]) if rival else _UNKNOWN,
                    ),
                }

    def _line(self, row: dict[str, Any]) -> list[str]:
        def shown(column: str, digits: int, factor: float = 1) -> str:
            estimate = Estimate(factor * row[column], row.get(f"{column}_margin", math.nan))
            return "" if math.isnan(estimate.value) else estimate.text(digits)

        name = row["method"]
        against = (
            ["", ""] if name == row["reference"] else [shown("ratio", 3), f"{row['share_won']:.1%}"]
        )
        return [
            self.label(name),
            f"{row['budget']:g}",
            shown("used", 0),
            shown("sum_se", 1),
            *against,
            "" if name == row["rival"] else shown("over_rival", 3),
            shown("user_se_p5", 2),
            shown("seconds", 0, 1e6),
        ]

    def _series(self, name: str) -> Series:
        if name not in self.whole:
            raise ValueError(f"no method is named {name!r}; there are {', '.join(self.whole)}")
        return self.whole[name]


_UNKNOWN = Estimate(math.nan, math.nan)


def columns(name: str, estimate: Estimate) -> dict[str, float]:
    """An estimate as two cells of a CSV file."""
    return {name: estimate.value, f"{name}_margin": estimate.margin}
