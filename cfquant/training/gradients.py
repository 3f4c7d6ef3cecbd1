"""Gradients of an objective: by backprop on a smooth SE, or by evolution on the real one.

Integer bits, drop-outs and the quantizer make the real SE a step function of the weights. So the
evolution strategy solves each channel with the network nudged one way and the opposite way. The
difference in real SE is an unbiased estimate of the slope of the SE averaged over such nudges.

Each function returns a scalar whose gradient is that of the loss, and the mean sum SE.
"""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from cfquant.evaluate.limits import Limits
from cfquant.evaluate.outputs import as_output
from cfquant.metrics.efficiency import expected_se
from cfquant.networks.loading import evaluating
from cfquant.quantizer.grid import Quantizer
from cfquant.record import Design
from cfquant.record.transmission import transmit
from cfquant.training.batches import Batch
from cfquant.training.goals import Goal

_GROUP = 16  # channels that share their nudges of the weights
_MOST_LEAD = (
    0.2  # of one nudge over its opposite, in the log of the SE; beyond it, a branch dropped
)


@dataclasses.dataclass(frozen=True)
class Task:
    """What a network's outputs are read as, and are judged by."""

    goal: Goal = dataclasses.field(default_factory=Goal)
    quantizer: str | Quantizer = "fixed"  # of a pair (precoder, bits)

    def design(self, call: Callable[..., Any], batch: Batch, **more: Any) -> Design:
        """The network's, for a batch."""
        made = call(batch.seen, batch.budget, **batch.given_to(call), **more)
        if isinstance(made, Design):
            return made
        limits = Limits(batch.chunk(), batch.keywords.get("bundle"))
        if isinstance(made, tuple) and len(made) in (2, 3):
            return cast(Design, as_output(made, batch.budget, limits, self.quantizer))
        raise ValueError(
            f"the network returned a {type(made).__name__}, but training needs a cfquant.Design, "
            "as from cfquant.steps.finish, or a pair (precoder, bits)"
        )

    def really(self, call: Callable[..., Any], batch: Batch, **more: Any) -> tuple[Tensor, Tensor]:
        """The goal's figure (S,) for what is radiated, and the sum SE of all channels."""
        design = self.design(call, batch, **more)
        se = batch.chunk().se(transmit(design))
        return self.goal.climbed(se, design, batch), se.sum()


def has_tweaks(network: nn.Module) -> bool:
    """Whether it is steered by values for each sample that can be replaced."""
    parameters = inspect.signature(network.forward).parameters
    return callable(getattr(network, "tweaks", None)) and "tweaks" in parameters


def backpropagate(
    network: nn.Module, batch: Batch, task: Task, **more: float
) -> tuple[Tensor, Tensor]:
    """On `expected_se`, with the network in the mode that it is in, and `more` keywords for it."""
    design = task.design(network, batch, **more)
    se = batch.chunk().se(design, expected_se)
    if not (figure := task.goal.climbed(se, design, batch)).requires_grad:
        raise ValueError(
            "no gradient reaches the network's weights from its objective; check for detach or "
            'no_grad, or train with gradient="evolution"'
        )
    return _zero_of(network) - figure.mean(), se.detach().sum(-1).mean()


def estimate(
    network: nn.Module,
    batch: Batch,
    pairs: int,
    nudge: float,
    task: Task = Task(),
    nudged: Sequence[str] | None = None,
) -> tuple[Tensor, Tensor]:
    """By the evolution strategy, with the network as it is when judged.

    With the names `nudged`, a matrix with many inputs gets smaller nudges, and no one channel's
    jump in SE decides a step.
    """
    most = _MOST_LEAD if nudged and task.goal.function is None else math.inf
    generator = torch.Generator(batch.channel.device).manual_seed(batch.seed)

    def evolve(
        values: Tensor, call: Callable[[Tensor], Any], step: Any = nudge
    ) -> tuple[Tensor, Tensor]:
        """The slope for values (S, ...) or (1, ...), and the sum SE of all channels."""
        slope: Any = 0
        total: Any = 0
        for _ in range(pairs):
            direction = torch.randn(values.shape, generator=generator, device=values.device)
            up, down = (call(values + sign * step * direction) for sign in (1, -1))
            lead = (up[0] - down[0]).to(direction).clamp(-most, most)
            lead = lead if len(values) == len(lead) else lead.sum(0, keepdim=True)
            slope += lead.view(-1, *[1] * (values.ndim - 1)) * direction / (2 * step * pairs)
            total += (up[1] + down[1]) / (2 * pairs)
        return slope, total

    if has_tweaks(network):  # each channel gets nudges of its own, which is far less noisy
        values = network.tweaks(batch.seen, batch.budget, **batch.given_to(network))  # type: ignore[operator]
        with evaluating([network]):
            found = [evolve(values, lambda tweaks: task.really(network, batch, tweaks=tweaks))]
    else:
        weights = [_real(part) for part in weights_of(network, nudged)]
        values = torch.cat([part.flatten() for part in weights])[None]
        shares = [min(2 / x[0].numel() ** 0.5, 1) if nudged and x.ndim else 1 for x in weights]
        step = nudge * torch.cat(
            [x.new_full([x.numel()], y) for x, y in zip(weights, shares, strict=True)]
        )

        def judged(part: Batch, row: Tensor) -> Any:
            _write(row[0], weights)
            return task.really(network, part)

        with evaluating([network]):
            try:
                found = [
                    evolve(values, functools.partial(judged, x), step) for x in batch.split(_GROUP)
                ]
            finally:
                _write(values[0], weights)
    slope, total = (torch.stack(parts).sum(0) for parts in zip(*found, strict=True))
    loss = _zero_of(network) - (slope * values).sum() / len(batch.channel)
    return loss, total / len(batch.channel)


def weights_of(network: nn.Module, names: Sequence[str] | None = None) -> list[nn.Parameter]:
    """Those that learn: all, or those with these names and in the submodules with these names."""
    named = dict(network.named_parameters())
    if names is not None:
        groups = {one: [x for x in named if f"{x}.".startswith(f"{one}.")] for one in names}
        if unknown := [one for one, found in groups.items() if not found]:
            raise ValueError(f"nudged names {unknown}, but the weights are {list(named)!s:.300}")
        named = {name: named[name] for found in groups.values() for name in found}
    if not (weights := [part for part in named.values() if part.requires_grad]):
        raise ValueError(f"none of the nudged weights {names} requires a gradient")
    return weights


def _write(row: Tensor, weights: list[Tensor]) -> None:
    """In place, since `functional_call` cannot restore a module that is registered twice."""
    for part, piece in zip(weights, row.split([x.numel() for x in weights]), strict=True):
        part.detach().copy_(piece.view(part.shape))


def _zero_of(network: nn.Module) -> Any:
    """DDP waits for a gradient of every weight, even of one that this step has not used."""
    return sum(part.real.sum() for part in weights_of(network)) * 0


def _real(values: Tensor) -> Tensor:
    return torch.view_as_real(values) if values.is_complex() else values
