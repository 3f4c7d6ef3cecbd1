"""Every method at every budget, on the same channels."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfquant.evaluate.capabilities import unheeded
from cfquant.evaluate.comparison import FAIR, Comparison
from cfquant.evaluate.method_results import Series
from cfquant.evaluate.methods import Method
from cfquant.evaluate.problems import Chunk
from cfquant.evaluate.scores import Score, scored
from cfquant.evaluate.se_counting import SeCounting
from cfquant.evaluate.solving import Outcome, rehearse, solve
from cfquant.evaluate.statistics import Column, Means, geometric_mean
from cfquant.problem.objectives import rate_objective
from cfquant.problem.utility import Utility
from cfquant.record import Design

UTILITY_FIGURES = {"reached": "min_rate", "all_reached": "min_rate", "net_se": "bit_price"}

_EARLY_STOPS = (1, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30, 50, 100, 200, 500)


def measure(
    methods: Mapping[str, Method | Sequence[Method]],
    chunks: Iterable[Chunk],
    budgets: Sequence[float],
    *,
    in_bytes: bool = False,
    setups: int | None = None,
    by_iteration: bool = False,
    keep: bool = False,
    counting: SeCounting = SeCounting(),  # noqa: B008 (frozen)
    metrics: Mapping[str, Score] | None = None,
    stated: Collection[str] = (),
    repeats: int = 1,
    advance: Callable[[int], object] = lambda _: None,
) -> Comparison:
    """Solve and count.

    Args:
        methods: by name. Several under one name are its seeds, and are pooled.
        setups: how many there are, if the chunks say which sample belongs to which.
        by_iteration: whether methods that iterate are also stopped early.
        keep: whether each user's SE is kept. Otherwise memory does not grow with the samples.
        counting: the ways to count that are asked for beside the plain SE.
        metrics: further figures of each sample, by name.
        stated: the names of the chunks' keywords, of which a utility's add figures.
        repeats: how often each call is timed. The methods take turns.
        advance: hears how many samples have been done at one budget.
    """
    pools = {name: [one] if isinstance(one, Method) else one for name, one in methods.items()}
    runs = {Series(name, own[0].in_rounds(own[0].depth)): own for name, own in pools.items()}
    full = list(runs)
    for name, seeds in pools.items() if by_iteration else ():
        for stop in (stop for stop in _EARLY_STOPS if stop < (seeds[0].depth or 0)):
            runs[Series(name, seeds[0].in_rounds(stop))] = [x.stopped_after(stop) for x in seeds]
    result = _empty(pools, list(runs), budgets, in_bytes, setups, counting)
    result.repeats = repeats
    if any(getattr(seeds[0].call, "safeguard", False) for seeds in pools.values()):
        metrics = {"safeguard kept": _safeguarded, **(metrics or {})}
    if any("fair" in (x.objective, getattr(x.call, "objective", "")) for x, *_ in pools.values()):
        metrics = {**(metrics or {}), FAIR: _geometric_mean}
    added = [name for name, option in UTILITY_FIGURES.items() if option in stated]
    result.figures = {x: [Means(full, setups) for _ in budgets] for x in (*added, *(metrics or {}))}
    result.unheeded = {name: unheeded(seeds[0], stated) for name, seeds in pools.items()}
    kept: dict[str, list[list[Tensor]]] = {name: [[] for _ in budgets] for name in methods}

    for done, chunk in enumerate(chunks):
        result.note_sizes(chunk)
        for seeds in pools.values() if done == 0 else ():
            for method in seeds:
                rehearse(method, chunk, budgets[0], in_bytes)
        unlimited: list[dict[object, Any]] = [{} for _ in range(repeats)]
        for index, (budget, tally) in enumerate(zip(budgets, result.tallies, strict=True)):
            columns: dict[Series, Column] = {}
            figures: dict[str, dict[Series, Any]] = {name: {} for name in result.figures}
            for series, outcomes, timings in _solved(runs, chunk, budget, in_bytes, unlimited):
                columns[series] = column_of(outcomes, timings, chunk, in_bytes, counting)
                _note_scheme(result, series.name, outcomes)
                if series not in full:
                    continue
                tables = columns[series].se
                if result.moments is not None:
                    result.moments.add(index, full.index(series), chunk, outcomes[0].radiated)
                if series.name in result.pools:
                    sums = tables.double().sum(-1).numpy(force=True)
                    result.pools[series.name][index].count(dict(enumerate(sums)), chunk.setups)
                if "net_se" in added and outcomes[0].design is None:
                    result.unpriced |= {series.name}
                for name in added:
                    each = [utility_figure(name, chunk, one, counting) for one in outcomes]
                    figures[name][series] = torch.stack(each).mean(0)
                for name, function in (metrics or {}).items():
                    who = f"the metric {name!r}, for the method {series.name}"
                    pairs = zip(tables, outcomes, strict=True)
                    each = [scored(who, function, se, one.design) for se, one in pairs]
                    figures[name][series] = torch.stack(each).double().mean(0).cpu()
                if keep:
                    kept[series.name][index].append(tables.mean(0).cpu())
            tally.add(columns, chunk.setups)
            for name, values in figures.items():
                result.figures[name][index].count(values, chunk.setups)
            advance(len(chunk.channel))
    if keep and result.samples:
        result.se = {name: torch.stack(list(map(torch.cat, parts))) for name, parts in kept.items()}
    return result


def _empty(
    pools: Mapping[str, Sequence[Method]],
    series: Sequence[Series],
    budgets: Sequence[float],
    in_bytes: bool,
    setups: int | None,
    counting: SeCounting,
) -> Comparison:
    """With all that is known of the methods before they run."""
    methods = {name: seeds[0] for name, seeds in pools.items()}
    simple = [name for name, one in methods.items() if one.is_simple]
    result = Comparison(series, budgets, in_bytes, setups, simple, counting)
    result.shows_worst = any(rate_objective(method.objective).worst for method in methods.values())
    result.unbudgeted = [name for name, one in methods.items() if not one.entry.budgeted]
    result.parameters = {name: one.parameters for name, one in methods.items()}
    result.seeds = {name: len(seeds) for name, seeds in pools.items() if len(seeds) > 1}
    result.pools = {
        name: [Means(range(count), setups) for _ in budgets] for name, count in result.seeds.items()
    }
    if result.seeds and counting.hardening:
        raise ValueError("the hardening bound cannot pool seeds; give each a name of its own")
    return result


def _solved(
    runs: Mapping[Series, Sequence[Method]],
    chunk: Chunk,
    budget: float,
    in_bytes: bool,
    unlimited: Sequence[dict[object, Any]],
) -> Iterator[tuple[Series, list[Outcome], list[float]]]:
    """Each one's outcomes by seed, and all its times. `unlimited` has a memo for each repeat."""
    timings: dict[Series, list[float]] = {series: [] for series in runs}
    for shared in unlimited:
        made: dict[object, Any] = {}
        for series, seeds in runs.items():
            outcomes = [
                solve(one, chunk, budget, in_bytes, memo=made if one.entry.budgeted else shared)
                for one in seeds
            ]
            timings[series] += [outcome.seconds for outcome in outcomes]
            if shared is unlimited[-1]:
                yield series, outcomes, timings[series]


def column_of(
    outcomes: Sequence[Outcome],
    timings: Sequence[float],
    chunk: Chunk,
    in_bytes: bool,
    counting: SeCounting,
) -> Column:
    """What is counted of one method's outcomes, which has one for each seed."""
    costs = [
        one.link_bytes.sum(-1).double() / chunk.blocks
        if in_bytes and one.link_bytes is not None
        else one.bits_spent()
        for one in outcomes
    ]
    se = torch.stack([one.se for one in outcomes]) * counting.data_share
    silent = math.ceil(np.mean([len(chunk.silent(one)) for one in se]))
    return Column(se, torch.stack(costs).mean(0), float(np.mean(timings)), silent, timings)


def utility_figure(name: str, chunk: Chunk, outcome: Outcome, counting: SeCounting) -> Tensor:
    """One of `UTILITY_FIGURES`, (S,) on the CPU. Limits and the price hold before any charge."""
    if name == "net_se":
        spent = outcome.bits_spent().nan_to_num(0.0)  # see `MethodResults.metrics`
        price, se = Utility(bit_price=chunk.utility.bit_price), outcome.se.double()
        return counting.data_share * price.of(se, spent.to(se), "sum-rate").cpu()
    reached = chunk.utility.reached(outcome.se).double().cpu()
    return reached.mean(-1) if name == "reached" else reached.amin(-1)


def _note_scheme(result: Comparison, name: str, outcomes: Sequence[Outcome]) -> None:
    if len(schemes := sorted({one.scheme or "no quantizer" for one in outcomes})) > 1:
        raise ValueError(f"the seeds of the method {name} differ in their scheme: {schemes}")
    result.schemes[name] = outcomes[0].scheme


def _geometric_mean(se: Tensor, _design: Design | None) -> Tensor:
    return torch.from_numpy(geometric_mean(se.double().numpy(force=True)))


def _safeguarded(se: Tensor, design: Design | None) -> Tensor:
    """1 for each sample whose design is the exact algorithm's, in place of its network's."""
    kept = None if design is None else design.safeguarded
    return 0 * se[:, 0] if kept is None else kept.reshape(len(se), -1).to(se).mean(-1)
