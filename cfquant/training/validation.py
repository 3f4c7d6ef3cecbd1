"""A network beside the exact algorithms, on held-out channels."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from lightning.pytorch.strategies import Strategy
from torch import Tensor, nn

from cfquant.evaluate.capabilities import objection
from cfquant.evaluate.comparison import Comparison
from cfquant.evaluate.methods import Method
from cfquant.evaluate.problems import Chunk, chunk_size
from cfquant.evaluate.runner import measure
from cfquant.evaluate.solving import rehearse
from cfquant.evaluate.statistics import Estimate
from cfquant.networks.loading import rebuilt, settings_of
from cfquant.networks.weight_files import digest
from cfquant.quantizer.grid import Quantizer
from cfquant.training.batches import Batch
from cfquant.training.goals import Goal
from cfquant.training.gradients import Task

LEARNED, UNTRAINED, PAPER, SHAPED = "learned", "untrained", "the paper's BCD", "shaped model"
_STARTED = "before this run"  # in place of UNTRAINED, for a user's network that had weights
_COST, _OWN = "cost", "objective"
_RESAMPLES = 200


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
    kept: dict[str, Comparison]  # further results of the other methods, for as long as those hold

    @property
    def exact(self) -> str:
        """The name of 15 exact iterations: with the run's objective, or else the paper's."""
        return _exact(self.goal.name)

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
        sent = self.curves[self.exact].numpy() > 0
        return float(self.over_exact()[sent].mean()) if sent.any() else math.nan

    def own_objective(self, name: str = LEARNED) -> float:
        """The mean of the goal's function for a method, over the channels and the budgets."""
        return float(self._objective(name).mean())

    def over_exact(self) -> np.ndarray:
        """The network's merit over that of 15 exact iterations, at each budget."""
        return self._over(self.exact, self._merit)

    def over_rival(self) -> np.ndarray:
        """The network's objective over that of the exact shaped rounds, at each budget."""
        return self._over(SHAPED, self._objective)

    def over_untrained(self) -> np.ndarray:
        """The network's objective over its own before training. NaN if a resumed run lacks that."""
        known = [name for name in (UNTRAINED, _STARTED) if name in self.methods]
        return self._over(known[0], self._objective) if known else math.nan * self.over_exact()

    def gains(self) -> dict[str, dict[float, Estimate]]:
        """The network's merit over its start's and the shaped model's, with paired intervals.

        They come from resampling the channels of this rank.
        """
        ours = self.goal.cost(self.own.se[LEARNED], None).numpy()
        count = ours.shape[1]
        draws = np.random.default_rng(0).multinomial(count, [1 / count] * count, _RESAMPLES)
        weights, found = np.vstack([np.ones(count), draws]).T / count, {}
        for name in (x for x in (UNTRAINED, _STARTED, SHAPED) if x in self.methods):
            theirs = self.goal.cost(self.others.se[name], None).numpy()
            above, below = (self.goal.typical_se((x @ weights).tolist()) for x in (ours, theirs))
            ratios = above / np.where(below > 0, below, math.nan)
            each = map(Estimate, ratios[:, 0], 1.96 * ratios[:, 1:].std(-1))
            found[f"over: {name}"] = dict(zip(self.own.budgets, each, strict=True))
        return found

    def _over(self, name: str, figure: Callable[[str], np.ndarray]) -> np.ndarray:
        theirs = figure(name)
        return figure(LEARNED) / np.where(theirs > 0, theirs, math.nan)

    def _merit(self, name: str) -> np.ndarray:
        return self.goal.typical_se(self._means(_COST, name))

    def _objective(self, name: str) -> np.ndarray:
        return np.array(self._means(_OWN, name)) if self.goal.function else self._merit(name)

    def _means(self, metric: str, name: str) -> list[float]:
        result = self.own if name == LEARNED else self.others
        return [one.value for one in result.metrics[metric][name]]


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
    goal, quantizer = task.goal.given(batch), first.design.quantizer
    others = _others(quantizer, goal.name, chunk)
    others |= _before_training(learned, strategy, last)
    metrics = {_COST: goal.cost} | ({_OWN: goal.function} if goal.function else {})
    share = chunk.part(slice(strategy.global_rank, None, strategy.world_size))  # type: ignore[attr-defined]

    def measured(methods: Mapping[str, Method]) -> Comparison:
        result = measure(
            methods,
            share.split(chunk_size(chunk.channel.shape[1:])),
            budgets,
            metrics=metrics,
            keep=True,
        )
        result.add_up(lambda sums: strategy.reduce(sums.to(strategy.root_device), reduce_op="sum"))
        return result

    key = _fingerprint(batch), first.scheme, goal, tuple(others)
    theirs, kept = (last.others, last.kept) if last and last.key == key else (measured(others), {})
    own = {LEARNED: learned}
    return HeldOutScores(chunk, goal, quantizer, own | others, measured(own), theirs, key, kept)


def _exact(objective: str) -> str:
    return PAPER if objective == "sum-rate" else f"BCD for {objective}"


def _others(quantizer: str | Quantizer, objective: str, chunk: Chunk) -> dict[str, Method]:
    """Those that can honour the problem."""
    methods = {PAPER: Method.named("bcd", quantizer)}
    methods.setdefault(_exact(objective), Method.named("bcd", quantizer, objective))
    methods[SHAPED] = Method.named("shaped", quantizer, objective)
    return {name: one for name, one in methods.items() if not objection(one, chunk.keywords, False)}


def _before_training(
    learned: Method, strategy: Strategy, last: HeldOutScores | None
) -> dict[str, Method]:
    """The same network without what it has learned, unless a resumed run no longer has that."""
    if last:
        return {name: last.methods[name] for name in (UNTRAINED, _STARTED) if name in last.methods}
    network: Any = learned.call
    learner = strategy.lightning_module
    if settings := settings_of(network):
        fresh = rebuilt(settings, network.backend).to(strategy.root_device)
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
