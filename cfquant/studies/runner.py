"""Every method at every budget, on the same channels."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from cfquant.core.objectives import rate_objective
from cfquant.record import Design
from cfquant.studies.comparison import Comparison, Series
from cfquant.studies.conventions import Conventions
from cfquant.studies.methods import Method
from cfquant.studies.networks import evaluating
from cfquant.studies.problems import Chunk
from cfquant.studies.scores import Score, scored
from cfquant.studies.solving import solve
from cfquant.studies.statistics import Column, Means

_EARLY_STOPS = (1, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30, 50, 100, 200, 500)


def measure(
    methods: Mapping[str, Method],
    chunks: Iterable[Chunk],
    budgets: Sequence[float],
    *,
    in_bytes: bool = False,
    setups: int | None = None,
    by_iteration: bool = False,
    keep: bool = False,
    conventions: Conventions = Conventions(),  # noqa: B008 (frozen)
    metrics: Mapping[str, Score] | None = None,
    advance: Callable[[int], object] = lambda _: None,
) -> Comparison:
    """Solve and count.

    Args:
        setups: how many there are, if the chunks say which sample belongs to which.
        by_iteration: whether methods that iterate are also stopped early.
        keep: whether each user's SE is kept. Otherwise memory does not grow with the samples.
        conventions: those that are asked for beside the plain SE.
        metrics: further figures of each sample, by name.
        advance: hears how many samples have been done at one budget.
    """
    runs = {Series(name, method.depth): method for name, method in methods.items()}
    full = list(runs)
    for (name, depth), method in list(runs.items()) if by_iteration else ():
        stops = [stop for stop in _EARLY_STOPS if stop < (depth or 0)]
        runs |= {Series(name, stop): method.stopped_after(stop) for stop in stops}
    simple = [name for name, one in methods.items() if one.entry.simple and not one.feedback]
    result = Comparison(list(runs), budgets, in_bytes, setups, simple, conventions)
    result.shows_worst = any(rate_objective(method.objective).worst for method in methods.values())
    result.unbudgeted = [name for name, one in methods.items() if not one.entry.budgeted]
    if any(getattr(method.call, "safeguard", False) for method in methods.values()):
        metrics = {"safeguard kept": _safeguarded, **(metrics or {})}
    result.figures = {name: [Means(full, setups) for _ in budgets] for name in metrics or {}}
    kept: dict[str, list[list[Tensor]]] = {name: [[] for _ in budgets] for name in methods}

    with evaluating(method.call for method in runs.values()):
        for done, chunk in enumerate(chunks):
            result.note_sizes(chunk)
            for series in full if done == 0 else ():  # compiling must not be timed
                solve(runs[series], chunk.part(slice(1)), budgets[0], in_bytes)
            unlimited: dict[object, Any] = {}
            for index, (budget, tally) in enumerate(zip(budgets, result.tallies, strict=True)):
                columns: dict[Series, Column] = {}
                figures: dict[str, dict[Series, Any]] = {name: {} for name in result.figures}
                made: dict[object, Any] = {}
                for series, method in runs.items():
                    memo = made if method.entry.budgeted else unlimited
                    outcome = solve(method, chunk, budget, in_bytes, memo=memo)
                    cost = outcome.bits_spent()
                    if in_bytes and outcome.link_bytes is not None:
                        cost = outcome.link_bytes.sum(-1).double() / chunk.blocks
                    se = outcome.se * conventions.data_share
                    columns[series] = Column(se, cost, outcome.seconds, len(chunk.unserved(se)))
                    result.schemes[series.name] = outcome.scheme
                    if result.moments is not None and series in full:
                        result.moments.add(index, full.index(series), chunk, outcome.radiated)
                    for name, function in (metrics or {}).items() if series in full else ():
                        who = f"the metric {name!r}, for the method {series.name}"
                        figures[name][series] = scored(who, function, se, outcome.design).cpu()
                tally.add(columns, chunk.setups)
                for name, values in figures.items():
                    result.figures[name][index].count(values, chunk.setups)
                for series in full if keep else ():
                    kept[series.name][index].append(columns[series].se.cpu())
                advance(len(chunk.channel))
    if keep and result.samples:
        result.se = {name: torch.stack(list(map(torch.cat, parts))) for name, parts in kept.items()}
    return result


def _safeguarded(se: Tensor, design: Design | None) -> Tensor:
    """1 for each sample whose design is the exact algorithm's, in place of its network's."""
    kept = None if design is None else design.safeguarded
    return 0 * se[:, 0] if kept is None else kept.reshape(len(se), -1).to(se).mean(-1)
