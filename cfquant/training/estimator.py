"""Gradients of an objective: by backprop on a smooth SE, or by evolution on the real one.

Integer bits, drop-outs and the quantizer make the real SE a step function of the weights. So the
evolution strategy solves each channel with the network nudged one way and the opposite way. The
difference in real SE is an unbiased estimate of the slope of the SE averaged over such nudges.

Each function returns a scalar whose gradient is that of −mean log(merit), and the mean sum SE.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from cfquant.core.constants import RATE_FLOOR
from cfquant.metrics import expected_se
from cfquant.quantization import transmit
from cfquant.record import Design
from cfquant.studies.networks import evaluating
from cfquant.training.batches import Batch

_SE_FLOOR = 1.0  # bit/s/Hz under the logarithm, so that a dead channel cannot dominate
_GROUP = 16  # channels that share their nudges of the weights

# From the users' SE (S, K) to a positive figure (S,).
MERITS: dict[str, Callable[[Tensor], Tensor]] = {
    "sum-rate": lambda se: se.sum(-1) + _SE_FLOOR,
    "fair": lambda se: (se + RATE_FLOOR).log().mean(-1).exp(),
    "max-min": lambda se: se.amin(-1) + RATE_FLOOR,
}


def has_tweaks(network: nn.Module) -> bool:
    """Whether it is steered as `Unrolled` is, by values for each sample that can be replaced."""
    parameters = inspect.signature(network.forward).parameters
    return callable(getattr(network, "tweaks", None)) and "tweaks" in parameters


def backpropagate(
    network: nn.Module, batch: Batch, objective: str, **more: float
) -> tuple[Tensor, Tensor]:
    """On `expected_se`, with the network in the mode that it is in, and `more` keywords for it."""
    se = batch.chunk().se(_design(network, batch, **more), expected_se)
    if not se.requires_grad:
        raise ValueError(
            "no gradient reaches the network's weights from its design; check for detach or "
            'no_grad, or train with gradient="evolution"'
        )
    return _zero_of(network) - MERITS[objective](se).log().mean(), se.detach().sum(-1).mean()


def estimate(
    network: nn.Module, batch: Batch, pairs: int, nudge: float, objective: str = "sum-rate"
) -> tuple[Tensor, Tensor]:
    """By the evolution strategy, with the network as it is when judged."""
    generator = torch.Generator(batch.channel.device).manual_seed(batch.seed)

    def evolve(part: Batch, values: Tensor, call: Callable[[Tensor], Any]) -> tuple[Tensor, Tensor]:
        """The slope for values (S, ...) or (1, ...), and the sum SE of all channels."""
        slope: Any = 0
        total: Any = 0
        for _ in range(pairs):
            direction = torch.randn(values.shape, generator=generator, device=values.device)
            up, down = (_real_se(call(values + sign * nudge * direction), part) for sign in (1, -1))
            lead = (MERITS[objective](up) / MERITS[objective](down)).log()
            lead = lead if len(values) == len(lead) else lead.sum(0, keepdim=True)
            slope += lead.view(-1, *[1] * (values.ndim - 1)) * direction / (2 * nudge * pairs)
            total += (up + down).sum() / (2 * pairs)
        return slope, total

    if has_tweaks(network):  # each channel gets nudges of its own, which is far less noisy
        values = network.tweaks(batch.seen, batch.budget, **batch.keywords)  # type: ignore[operator]
        with evaluating([network]):
            found = [evolve(batch, values, lambda tweaks: _design(network, batch, tweaks=tweaks))]
    else:
        weights = _weights(network)
        values = torch.cat([_real(part).flatten() for part in weights.values()])[None]
        with evaluating([network]):
            found = [
                evolve(part, values, _with_weights(network, weights, part))
                for part in batch.split(_GROUP)
            ]
    slope, total = (torch.stack(parts).sum(0) for parts in zip(*found, strict=True))
    loss = _zero_of(network) - (slope * values).sum() / len(batch.channel)
    return loss, total / len(batch.channel)


def _with_weights(
    network: nn.Module, weights: dict[str, nn.Parameter], batch: Batch
) -> Callable[[Tensor], Design]:
    """The design as a function of all weights, in one row."""

    def design(row: Tensor) -> Design:
        pieces = row[0].split([_real(part).numel() for part in weights.values()])
        nudged = {
            name: (torch.complex(*piece.view(-1, 2).T) if part.is_complex() else piece)
            .view(part.shape)
            .to(part.dtype)
            for (name, part), piece in zip(weights.items(), pieces, strict=True)
        }
        return _design(
            lambda *given, **named: torch.func.functional_call(network, nudged, given, named), batch
        )

    return design


def _design(call: Callable[..., Any], batch: Batch, **more: Any) -> Design:
    design = call(batch.seen, batch.budget, **batch.keywords, **more)
    if not isinstance(design, Design):
        raise ValueError(
            f"the network returned a {type(design).__name__}, but training needs a cfquant.Design, "
            "as from cfquant.steps.finish"
        )
    return design


def _real_se(design: Design, batch: Batch) -> Tensor:
    return batch.chunk().se(transmit(design))


def _zero_of(network: nn.Module) -> Any:
    """DDP waits for a gradient of every weight, even of one that this step has not used."""
    return sum(part.real.sum() for part in _weights(network).values()) * 0


def _weights(network: nn.Module) -> dict[str, nn.Parameter]:
    return {name: part for name, part in network.named_parameters() if part.requires_grad}


def _real(values: Tensor) -> Tensor:
    return torch.view_as_real(values) if values.is_complex() else values
