"""A network beside the exact iterations and the simple rivals, on held-out channels."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from lightning.pytorch.strategies import Strategy
from torch import Tensor, nn

from cfquant.evaluate.capabilities import objection
from cfquant.evaluate.comparison import Comparison
from cfquant.evaluate.methods import Method
from cfquant.evaluate.problems import Chunk, chunk_size
from cfquant.evaluate.registry import METHODS, RIVALS
from cfquant.evaluate.runner import measure
from cfquant.evaluate.solving import rehearse
from cfquant.networks.loading import untrained
from cfquant.networks.unrolled import Unrolled
from cfquant.networks.weight_files import digest
from cfquant.quantizer.grid import Quantizer
from cfquant.training.batches import Batch
from cfquant.training.goals import Goal
from cfquant.training.gradients import Task

LEARNED, EXACT, UNTRAINED = "learned", "exact, 15 iterations", "untrained"
_STARTED = "before this run"  # in place of UNTRAINED, for a user's network that had weights
_COST, _OWN = "cost", "objective"


@dataclasses.dataclass(frozen=True)
class HeldOutScores:
    """One validation. The results are over the channels of all ranks."""

    chunk: Chunk
    goal: Goal
    quantizer: str | Quantizer  # that of the network's designs
    methods: dict[str, Method]
    own: Comparison
    others: Comparison
    key: object  # all that `others` depends on

    @property
    def curves(self) -> dict[str, Tensor]:
        """Each method's mean sum SE at each budget."""
        return {
            name: torch.tensor([se.value for se in result.sum_se(name)], dtype=torch.float64)
            for result in (self.own, self.others)
            for name in result.whole
        }

    @property
    def ratio(self) -> float:
        """The mean of `over_exact`, at the budgets where the exact iterations send anything."""
        sent = self.curves[EXACT].numpy() > 0
        return float(self.over_exact()[sent].mean()) if sent.any() else math.nan

    def own_objective(self, name: str = LEARNED) -> float:
        """The mean of the user's function for a method, over the channels and the budgets."""
        result = self.own if name == LEARNED else self.others
        return float(np.mean([one.value for one in result.metrics[_OWN][name]]))

    def over_exact(self) -> np.ndarray:
        """The network's merit over that of 15 exact iterations, at each budget."""
        return self._over(self._merit(self.others, EXACT))

    def over_rival(self) -> np.ndarray:
        """The network's merit over that of the best simple rival at each budget."""
        return self._over(np.max([self._merit(self.others, one) for one in self.others.simple], 0))

    def over_untrained(self) -> np.ndarray:
        """The network's merit over its own before training. NaN if a resumed run lacks that."""
        known = [self._merit(self.others, x) for x in (UNTRAINED, _STARTED) if x in self.methods]
        return self._over(known[0] if known else np.zeros(len(self.own.budgets)))

    def _over(self, theirs: np.ndarray) -> np.ndarray:
        return self._merit(self.own, LEARNED) / np.where(theirs > 0, theirs, math.nan)

    def _merit(self, result: Comparison, name: str) -> np.ndarray:
        return self.goal.typical_se([one.value for one in result.metrics[_COST][name]])


def judge(
    network: nn.Module, batch: Batch, task: Task, strategy: Strategy, last: HeldOutScores | None
) -> HeldOutScores:
    """Each rank solves its share. The others' results are taken from `last` if they still hold."""
    chunk, budgets, learned = (
        batch.chunk(),
        batch.budget.tolist(),
        dataclasses.replace(Method.of(type(network).__name__, network), for_pairs=task.quantizer),
    )
    if refusal := objection(learned, chunk.keywords, in_bytes=False, flags=False):
        raise ValueError(f"{refusal}; its forward should be (self, channel, budget, **problem)")
    first = rehearse(learned, chunk, budgets[0], False)
    if first.design is None:
        raise ValueError("the network must return a cfquant.Design, or a pair (precoder, bits)")
    goal, quantizer = task.goal, first.design.quantizer
    others = _others(quantizer, goal.name, learned.depth, chunk)
    others |= _before_training(learned, strategy, last)
    metrics = {_COST: goal.cost} | ({_OWN: goal.function} if goal.function else {})
    share = chunk.part(slice(strategy.global_rank, None, strategy.world_size))  # type: ignore[attr-defined]

    def measured(methods: Mapping[str, Method]) -> Comparison:
        result = measure(
            methods, share.split(chunk_size(chunk.channel.shape[1:])), budgets, metrics=metrics
        )
        result.add_up(lambda sums: strategy.reduce(sums.to(strategy.root_device), reduce_op="sum"))
        return result

    key = _fingerprint(batch), first.scheme, goal, tuple(others)
    theirs = last.others if last and last.key == key else measured(others)
    methods = {LEARNED: learned}
    return HeldOutScores(chunk, goal, quantizer, methods | others, measured(methods), theirs, key)


def _others(
    quantizer: str | Quantizer, objective: str, depth: int | None, chunk: Chunk
) -> dict[str, Method]:
    """Those that can honour the problem.

    Rivals have the run's objective. So have the exact iterations, but for the sum rate they are the
    paper's.
    """

    def named(kind: str, iterations: int | None = None) -> Method:
        is_paper = kind == "bcd" and objective == "sum-rate"
        shared = objective in METHODS[kind].objectives and not is_paper
        return Method.named(kind, quantizer, objective if shared else None, iterations)

    methods = {f"exact, {count} iterations": named("bcd", count) for count in (depth or 15, 15)}
    methods |= {METHODS[kind].label: named(kind) for kind in RIVALS}
    return {name: one for name, one in methods.items() if not objection(one, chunk.keywords, False)}


def _before_training(
    learned: Method, strategy: Strategy, last: HeldOutScores | None
) -> dict[str, Method]:
    """The same network without what it has learned, unless a resumed run no longer has that."""
    if last:
        return {name: last.methods[name] for name in (UNTRAINED, _STARTED) if name in last.methods}
    network, learner = learned.call, strategy.lightning_module
    if type(network) is Unrolled:
        fresh = untrained(network).to(strategy.root_device)
        return {UNTRAINED: dataclasses.replace(learned, call=fresh)}
    if learner is None or learner.global_step:
        return {}
    try:
        frozen = copy.deepcopy(network)
    except Exception as error:  # the user's module may hold anything, and this is only a curve
        warnings.warn(f"the untrained network is not drawn: {error}", stacklevel=1)
        return {}
    name = _STARTED if learner.hparams.get("start") else UNTRAINED
    return {name: dataclasses.replace(learned, call=frozen)}


def _fingerprint(batch: Batch) -> Any:
    tensors = {"channel": batch.channel, "seen": batch.seen, "budgets": batch.budget}
    tensors |= {name: torch.as_tensor(value) for name, value in batch.keywords.items()}
    plain = {name: part.resolve_conj().cpu().contiguous() for name, part in tensors.items()}
    return batch.channel.shape, digest(plain)
