"""The figures of methods that ran side by side."""

import itertools
import math
import statistics
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cfquant.evaluate.problems import COUNTS, Chunk
from cfquant.evaluate.se_counting import Moments, SeCounting
from cfquant.evaluate.statistics import UNKNOWN, Estimate, Means, Tally
from cfquant.problem.constants import QUANTIZERS

FIGURE_STYLES = ("screen", "ieee")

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


class MethodResults:
    """What methods achieved on the same samples. `Comparison` adds its table and plots."""

    figures: Mapping[str, list[Means]] = MappingProxyType({})  # of each metric, at each budget
    pools: Mapping[str, list[Means]] = MappingProxyType({})  # likewise, of each method's seeds
    seeds: Mapping[str, int] = MappingProxyType({})  # how many, for a method with several
    parameters: Mapping[str, int | None] = MappingProxyType({})  # None if they cannot be counted
    unheeded: Mapping[str, set[str]] = MappingProxyType({})  # what each is judged by, but not told
    unpriced: frozenset[str] = frozenset()  # the methods with no bit map for `bit_price` to count
    max_rate: float | None = None  # NaN if it differs among the users or the samples
    repeats = 1  # how often each call was timed

    def __init__(
        self,
        series: Sequence[Series],
        budgets: Sequence[float],
        in_bytes: bool,
        setups: int | None,
        simple: Collection[str],
        counting: SeCounting = SeCounting(),  # noqa: B008 (frozen)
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
        self.counting, self.is_bound, self.shows_worst = counting, False, False
        self.unbudgeted: Collection[str] = ()
        self.moments: Moments | None = None
        self._setups = setups

    @property
    def metrics(self) -> dict[str, dict[str, list[Estimate]]]:
        """For each of `compare`'s metrics and each method, its mean and margin at each budget."""
        return {
            metric: {
                name: [
                    UNKNOWN if metric == "net_se" and name in self.unpriced else one.mean(series)
                    for one in means
                ]
                for name, series in self.whole.items()
            }
            for metric, means in self.figures.items()
        }

    def sum_se(self, name: str) -> list[Estimate]:
        """At each budget, the mean sum SE in bit/s/Hz as a `value` and its 95% `margin`."""
        return [tally.mean(self._series(name)) for tally in self.tallies]

    def ratio(self, name: str, over: str) -> list[Estimate]:
        """At each budget, one method's mean sum SE over another's, with a paired 95% `margin`."""
        return [tally.ratio(self._series(name), self._series(over)) for tally in self.tallies]

    def seed_spread(self, name: str) -> list[float]:
        """At each budget, the standard deviation of the seeds' mean sum SE; NaN for one seed."""
        if self._series(name).name not in self.pools:
            return [math.nan] * len(self.budgets)
        seeds = range(self.seeds[name])
        return [statistics.stdev(pool.mean(x).value for x in seeds) for pool in self.pools[name]]

    def note_sizes(self, chunk: Chunk) -> None:
        """Take them from a chunk."""
        self.shape = (chunk.users, *chunk.channel.shape[-2:])
        counts = {"subcarriers": chunk.subcarriers} | {x: chunk.keywords.get(x) for x in COUNTS}
        self.counts = {name: count for name, count in counts.items() if count}
        if (caps := chunk.utility.max_rate) is not None:
            seen = set(torch.as_tensor(caps, dtype=torch.float64).unique().tolist())
            seen |= {self.max_rate} - {None}
            self.max_rate = seen.pop() if len(seen) == 1 else math.nan
        self.prepare(chunk.users)

    def prepare(self, users: int) -> None:
        """Make room for the hardening bound's sums, even in a process that gets no samples."""
        if self.counting.hardening and self.moments is None:
            self.moments = Moments(len(self.budgets), len(self.whole), self._setups or 1, users)

    def add_up(self, summed: Callable[[Tensor], Any]) -> None:
        """Take in the samples of other processes. `summed` adds a tensor up over all of them."""
        for tally in itertools.chain(self.tallies, *self.figures.values(), *self.pools.values()):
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
        parts = ", ".join(sizes), *self.charges, basis
        return "Hardening bound; " * self.is_bound + "; ".join(parts)

    @property
    def charges(self) -> list[str]:
        """What has been taken off the SE."""
        _, pilots, coherence = self.counting
        found = [f"{pilots} pilots in {coherence} symbols are charged"] * bool(coherence)
        if (cap := self.max_rate) is not None:
            found.append(
                f"a user's SE is capped at {'its max_rate' if math.isnan(cap) else f'{cap:g}'}"
            )
        return found

    @property
    def quantizer_note(self) -> str:
        """Which one the methods with a bit map have, and a caution if they have both."""
        used = {*QUANTIZERS} & {*self.schemes.values()}
        if len(used) > 1:
            return "" if self.in_bytes else "Quantizers differ, and Btot omits matched's scales."
        return "".join(f"The quantizer is {name}." for name in used)

    def label(self, name: str) -> str:
        """The name, with whatever sets its fronthaul apart from that of the others."""
        scheme = self.schemes[name]
        if not scheme:
            return f"{name} (unquantized)"
        if scheme == "oran":
            return name
        usual = next((one for one in self.schemes.values() if one in QUANTIZERS), scheme)
        return name if scheme == usual or scheme in name else f"{name} ({scheme})"

    def label_with_bytes(self, name: str) -> str:
        """The `label`, and any `own_bytes`, for where no axis or column shows those."""
        own = self.own_bytes(name)
        return self.label(name) + ("" if own is None else f" ({own:.0f} bytes)")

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
        return max(fair, key=lambda one: tally.mean(self.whole[one]).value, default=None)

    def rows(self) -> Iterator[dict[str, Any]]:
        """The CSV file's lines as dictionaries: one for each budget and method.

        A method that has bytes of its own gets just one.
        """
        reference, metrics = next(iter(self.whole.values())), self.metrics
        for at, (budget, tally) in enumerate(zip(self.budgets, self.tallies, strict=True)):
            for name, series in self.whole.items():
                if (own := self.own_bytes(name)) is not None and tally is not self.tallies[0]:
                    continue
                rival, count = self.rival(name, tally), self.parameters.get(name)
                over_rival = tally.ratio(series, self.whole[rival]) if rival else UNKNOWN
                yield {
                    "method": name,
                    "scheme": self.schemes[name],
                    "unit": self.unit,
                    "budget": budget if own is None else own,
                    "used": tally.mean_cost(series),
                    **columns("sum_se", tally.mean(series)),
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
                    **columns("over_rival", over_rival),
                    "user_se_worst": tally.mean_worst(series),
                    "unserved": tally.unserved(series),
                    "silent_samples": tally.silent(series),
                    "data_share": self.counting.data_share,
                    "seconds_spread": tally.seconds_spread(series),
                    "seeds": self.seeds.get(name, 1),
                    "seed_spread": self.seed_spread(name)[at],
                    "parameters": math.nan if count is None else count,
                    **self.counts,
                    **({} if self.max_rate is None else {"max_rate": self.max_rate}),
                    **({"metrics": {x: metrics[x][name][at] for x in metrics}} if metrics else {}),
                }

    def _series(self, name: str) -> Series:
        if name not in self.whole:
            raise ValueError(f"no method is named {name!r}; there are {', '.join(self.whole)}")
        return self.whole[name]


def columns(name: str, estimate: Estimate) -> dict[str, float]:
    """An estimate as two cells of a CSV file."""
    return {name: estimate.value, f"{name}_margin": estimate.margin}
