"""Every method on every block of a track, resumed and shared among ranks."""

import logging
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from cfquant.evaluate import ranks
from cfquant.evaluate.leaderboard.entrants import Entrant
from cfquant.evaluate.leaderboard.resuming import Part, Progress
from cfquant.evaluate.leaderboard.tracks import BUNDLE, Case, Problem, Track
from cfquant.evaluate.methods import Method
from cfquant.evaluate.outputs import Unable
from cfquant.evaluate.problems import Chunk
from cfquant.evaluate.saved import Saved
from cfquant.evaluate.solving import Outcome, rehearse, solve

_BAND_BTOT = 4096  # of each bundle, for the BCD that a band's times are set against


class Block:
    """One block of samples, on which methods share equal work and one run of `BCD(15)`."""

    def __init__(self, track: Track, case: Case, number: int, device: torch.device) -> None:
        chunk = track.block(case, number)
        keywords = {
            name: value.to(device) if isinstance(value, torch.Tensor) else value
            for name, value in chunk.keywords.items()
        }
        channel, estimate = chunk.channel.to(device), chunk.estimate.to(device)
        self.chunk = Chunk(channel, estimate, keywords, chunk.numbers)
        self.case, self.in_bytes = case, track.in_bytes
        self._memos: dict[float | None, dict[object, Any]] = {}
        self._references: dict[Problem, Outcome] = {}
        self._alive: list[Method] = []  # a memo knows a user's method by its id

    def part(self, seeds: Sequence[Entrant], warm: set[object]) -> Part:
        """One method's results. `warm` notes what has been compiled, which must not be timed."""
        return {str(problem): self.result(seeds, problem, warm) for problem in self.case.problems}

    def result(self, seeds: Sequence[Entrant], problem: Problem, warm: set[object]) -> Any:
        """Plain values for one problem, or why the method cannot solve it."""
        try:
            runs = [self._solved(one, problem, warm) for one in seeds]
        except Unable as error:
            return str(error).removeprefix(f"the method {seeds[0].method(problem).kind}: ")
        except NotImplementedError as error:
            return str(error) or "it raises NotImplementedError"
        reference, method = self._reference(problem, warm), seeds[0].method(problem)
        lengths = [run.link_bytes.sum(-1).tolist() for run in runs if run.link_bytes is not None]
        # Other programs lengthen the wall time, but not the processor's. That misses work in
        # another process, though, which only the built-in methods are known not to have.
        is_local = method.own and self.chunk.channel.is_cpu
        clock = operator.attrgetter("processor_seconds" if is_local else "seconds")
        return {
            "se": [run.se.tolist() for run in runs],
            "seconds": sum(map(clock, runs)) / len(runs),
            "reference_se": reference.se.sum(-1).tolist(),
            "reference_seconds": clock(reference),
            "bytes": float(np.mean(lengths)) / self.chunk.blocks if lengths else math.nan,
            "quantized": all(run.scheme for run in runs),
            "budgeted": method.entry.budgeted,
            "parameters": seeds[0].parameters(problem),
        }

    def _solved(self, who: Entrant, problem: Problem, warm: set[object]) -> Outcome:
        method, chunk = who.prepared(problem, self.chunk)
        return self._timed(method, chunk, problem, problem.budget, self.in_bytes, warm, who)

    def _reference(self, problem: Problem, warm: set[object]) -> Outcome:
        if problem not in self._references:
            method, chunk = Method.named("bcd", problem.quantizer), self.chunk
            budget = _BAND_BTOT if self.in_bytes else problem.budget
            chunk = chunk.with_keywords(bundle=BUNDLE) if self.in_bytes else chunk
            self._references[problem] = self._timed(method, chunk, problem, budget, False, warm)
        return self._references[problem]

    def _timed(
        self,
        method: Method,
        chunk: Chunk,
        problem: Problem,
        budget: float,
        in_bytes: bool,
        warm: set[object],
        who: Entrant | None = None,
    ) -> Outcome:
        if (key := (who, problem.case, problem.quantizer)) not in warm:
            rehearse(method, chunk, budget, in_bytes)
            warm.add(key)  # only now, so that a refusal holds for every budget
        self._alive.append(method)
        memo = self._memos.setdefault(budget if method.entry.budgeted else None, {})
        return solve(method, chunk, budget, in_bytes, memo=memo)


def judge(
    methods: Mapping[str, Sequence[Entrant]],
    track: Track,
    quick: bool,
    progress: Progress,
    device: torch.device,
    advance: Callable[[int], object],
) -> dict[str, dict[str, list[Part]]]:
    """For each method and case, the parts of its blocks in order. Every rank gets all of them."""
    rank, count = ranks.joined()
    work = [(case, n) for case in track.cases for n in range(1 if quick else case.blocks)]
    found: dict[tuple[str, str, int], Part] = {}
    # Read first, since a rank that finds its parts stale removes those of the others too.
    stored = {
        (name, case.name, n): progress.read(name, case, n)
        for case, n in work[rank::count]
        for name in methods
    }
    trusted: dict[tuple[str, str], bool] = {}
    warm: set[object] = set()
    for case, n in work[rank::count]:
        block = None
        for name, seeds in methods.items():
            part = old = stored[name, case.name, n]
            if part is None or not trusted.get((name, case.name)):
                block = block or Block(track, case, n, device)
                part = block.part(seeds, warm)
                # Code or weights may have changed since the kill, so one stored part is made again.
                if old is not None and (name, case.name) not in trusted:
                    trusted[name, case.name] = same = _same(old, part)
                    if not same:
                        logging.getLogger("cfquant").warning(
                            f"{name} has changed since the run was stopped, so it starts afresh"
                        )
                        progress.clear(name, case)
                if not isinstance(seeds[0].method(case.problems[0]).call, Saved):
                    progress.write(name, case, n, part)
            found[name, case.name, n] = part
            advance(case.size * count)
    found = {key: part for share in ranks.gathered(found) for key, part in share.items()}
    return {
        name: {
            case.name: [found[name, case.name, n] for own, n in work if own is case]
            for case in track.cases
        }
        for name in methods
    }


def _same(old: Part, new: Part) -> bool:
    def results(part: Part) -> list[Any]:
        return [one if isinstance(one, str) else one["se"] for one in part.values()]

    return results(old) == results(new)
