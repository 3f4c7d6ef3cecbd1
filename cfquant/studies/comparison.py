"""The result of running methods side by side."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from cfquant.core.constants import QUANTIZERS
from cfquant.files.tables import markdown
from cfquant.studies.conventions import Conventions, Moments
from cfquant.studies.problems import COUNTS, Chunk
from cfquant.studies.statistics import Column, Estimate, Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COUNTED = {
    "subcarriers": "F = {}",
    "bundle": "bundles of {}",
    "user_antennas": "{} antennas a user",
    "streams": "{} streams a user",
}


class Series(NamedTuple):
    """A method, run for a number of iterations if it iterates."""

    name: str
    iterations: int | None


class Comparison:
    """What `cfquant.compare` returns. Printed, it is a table.

    Attributes:
        budgets: in the order given, as Btot or in bytes.
        se: for each method's name, every user's SE in bit/s/Hz, (budgets, samples, K) on the CPU.
            Several sample axes are flattened into one. A band is one sample, with its mean SE.
    """

    def __init__(
        self,
        series: Sequence[Series],
        budgets: Sequence[float],
        in_bytes: bool,
        setups: int | None,
        simple: Collection[str],
        conventions: Conventions = Conventions(),  # noqa: B008 (frozen)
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
        self.counts: dict[str, int] = {}  # subcarriers, and the keywords that are whole numbers
        self.caveat = ""  # on the intervals
        self.conventions, self.is_bound, self.shows_worst = conventions, False, False
        self.unbudgeted: Collection[str] = ()
        self.moments: Moments | None = None
        self._setups = setups

    @property
    def hardening(self) -> "Comparison":
        """The same comparison by the hardening bound, in which each setup is one sample."""
        if self.moments is None:
            raise ValueError("for the hardening bound, give compare hardening=True")
        whole, bound = list(self.whole.values()), self.moments.bound() * self.conventions.data_share
        if not (setups := bound.shape[2]):
            raise ValueError("the hardening bound needs setups of several realizations each")
        other = Comparison(whole, self.budgets, self.in_bytes, None, self.simple, self.conventions)
        for name in ("schemes", "shape", "shows_worst", "unbudgeted"):
            setattr(other, name, getattr(self, name))
        other.is_bound, other.se = True, dict(zip(self.whole, bound.unbind(1), strict=True))
        for ours, theirs, tables in zip(self.tallies, other.tallies, bound, strict=True):
            costs = {one: torch.full((setups,), ours.mean_cost(one)) for one in whole}
            pairs = zip(whole, tables, strict=True)
            theirs.add(
                {one: Column(se, costs[one], ours.seconds(one) * setups) for one, se in pairs}
            )
        return other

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
        lines = [self._line(row) for row in self.rows()]
        notes = f"SE is in bit/s/Hz. Ratio and wins are against {reference}, paired."
        if has_rival := any(line["over rival"] for line in lines):
            notes += "\nThe rival is the best simple method here"
            notes += "." if self.in_bytes else " that has the same quantizer."
        optional = {"over rival": has_rival, "worst user": self.shows_worst}
        optional[self.unit] = self.has_budgets
        optional["unserved"] = any(line["unserved"] for line in lines)
        header = [name for name in lines[0] if optional.get(name, True)]
        table = markdown(header, [[line[name] for name in header] for line in lines])
        bound = "" if self.moments is None else f"\n\n{self.hardening}"
        return f"{self.title}. {notes}\n\n{table}{bound}"

    def note_sizes(self, chunk: Chunk) -> None:
        """Take them from a chunk."""
        self.shape = (chunk.users, *chunk.channel.shape[-2:])
        counts = {"subcarriers": chunk.subcarriers} | {x: chunk.keywords.get(x) for x in COUNTS}
        self.counts = {name: count for name, count in counts.items() if count}
        self.prepare(chunk.users)

    def prepare(self, users: int) -> None:
        """Make room for the hardening bound's sums, even in a process that gets no samples."""
        if self.conventions.hardening and self.moments is None:
            self.moments = Moments(len(self.budgets), len(self.whole), self._setups or 1, users)

    def add_up(self, summed: Callable[[Tensor], Any]) -> None:
        """Take in the samples of other processes. `summed` adds a tensor up over all of them."""
        for tally in self.tallies:
            for sums in map(torch.from_numpy, tally.sums.values()):
                sums.copy_(summed(sums))
        if self.moments is not None:
            self.moments.sums = summed(self.moments.sums)

    @property
    def samples(self) -> int:
        """How many channels each method has solved at each budget."""
        return self.tallies[0].samples

    @property
    def has_budgets(self) -> bool:
        """False for a band whose methods all set their own bytes."""
        return "subcarriers" not in self.counts or len(self.unbudgeted) < len(self.whole)

    @property
    def unit(self) -> str:
        """Of the budgets."""
        if self.in_bytes:
            return "bytes a block" if "subcarriers" in self.counts else "bytes"
        return "Btot"

    @property
    def title(self) -> str:
        """The sizes, and what the intervals are over."""
        setups = self.tallies[0].setups
        noun = (
            "setups" if self.is_bound else "bands" if "subcarriers" in self.counts else "channels"
        )
        basis = f"95% intervals over {self.samples} {noun}{self.caveat}"
        if self.samples == 1:
            basis = f"one {noun[:-1]}"
        if setups:
            basis = f"95% intervals over {setups} setups" if setups > 1 else "one setup"
            basis += f" ({self.samples} {noun})"
        sizes = ["K = {}, L = {}, N = {}".format(*self.shape)]
        sizes += [_COUNTED[name].format(count) for name, count in self.counts.items()]
        _, pilots, coherence = self.conventions
        charge = [f"{pilots} pilots in {coherence} symbols are charged"] * bool(coherence)
        return "Hardening bound; " * self.is_bound + "; ".join([", ".join(sizes), *charge, basis])

    def label(self, name: str) -> str:
        """The name, with whatever sets its fronthaul apart from that of the others."""
        scheme = self.schemes[name]
        if not scheme:
            return f"{name} (unquantized)"
        if scheme == "oran":
            return name
        usual = next((one for one in self.schemes.values() if one in QUANTIZERS), scheme)
        return name if scheme == usual or scheme in name else f"{name} ({scheme})"

    def own_bytes(self, name: str) -> float | None:
        """What a method takes for each block, if its width sets that and not the budget."""
        if not (self.in_bytes and self.schemes[name] and name in self.unbudgeted):
            return None
        return self.tallies[0].mean_cost(self.whole[name])

    def rival(self, name: str, tally: Tally) -> str | None:
        """The simple method with the highest mean, among those that are charged alike."""
        # Btot leaves out the scales of "matched", while bytes count everything.
        scheme = "" if self.in_bytes else self.schemes[name]
        fair = [one for one in self.simple if scheme in ("", self.schemes[one])]
        return max(fair, key=lambda one: tally.sum_se(self.whole[one]).value, default=None)

    def rows(self) -> Iterator[dict[str, Any]]:
        """One for each budget and method, or just one if the method has bytes of its own."""
        reference = next(iter(self.whole.values()))
        for budget, tally in zip(self.budgets, self.tallies, strict=True):
            for name, series in self.whole.items():
                if (own := self.own_bytes(name)) is not None and tally is not self.tallies[0]:
                    continue
                rival = self.rival(name, tally)
                yield {
                    "method": name,
                    "scheme": self.schemes[name],
                    "unit": self.unit,
                    "budget": budget if own is None else own,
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
                    "user_se_worst": tally.mean_worst(series),
                    "unserved": tally.unserved(series),
                    "data_share": self.conventions.data_share,
                    **self.counts,
                }

    def _line(self, row: dict[str, Any]) -> dict[str, str]:
        def shown(column: str, digits: int, factor: float = 1) -> str:
            estimate = Estimate(factor * row[column], row.get(f"{column}_margin", math.nan))
            return "" if math.isnan(estimate.value) else estimate.text(digits)

        name = row["method"]
        is_reference, is_band = name == row["reference"], "subcarriers" in self.counts
        return {
            "method": self.label(name),
            self.unit: f"{row['budget']:g}",
            "used": shown("used", 0),
            "sum SE": shown("sum_se", 1),
            "ratio": "" if is_reference else shown("ratio", 3),
            "wins": "" if is_reference else f"{row['share_won']:.1%}",
            "over rival": "" if name == row["rival"] else shown("over_rival", 3),
            "5% user SE": shown("user_se_p5", 2),
            "worst user": shown("user_se_worst", 2),
            "unserved": str(row["unserved"] or ""),
            "µs/band" if is_band else "µs/channel": shown("seconds", 0, 1e6),
        }

    def _series(self, name: str) -> Series:
        if name not in self.whole:
            raise ValueError(f"no method is named {name!r}; there are {', '.join(self.whole)}")
        return self.whole[name]


_UNKNOWN = Estimate(math.nan, math.nan)


def columns(name: str, estimate: Estimate) -> dict[str, float]:
    """An estimate as two cells of a CSV file."""
    return {name: estimate.value, f"{name}_margin": estimate.margin}
