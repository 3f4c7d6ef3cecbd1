"""Gradient checkpointing that works under `torch.func`, which PyTorch's own does not."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cfquant.problem.plan import Tensors


def recomputed(function: Callable[[Tensors], Tensors], given: Tensors) -> Tensors:
    """function(given), keeping only `given` for the backward pass."""
    names: list[str] = []

    def in_order(*tensors: Tensor) -> tuple[Tensor, ...]:
        found = function(dict(zip(given, tensors, strict=True)))
        names[:] = found
        return tuple(part.clone() for part in found.values())  # none may be an input itself

    parts = _Recomputed.apply(in_order, *given.values())
    return dict(zip(names, parts, strict=True))


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(function: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.function = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        tensors, needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        wanted = {at: tensor for at, tensor in enumerate(tensors) if needed[at]}

        def of_wanted(given: dict[int, Tensor]) -> tuple[Tensor, ...]:
            return ctx.function(*(given.get(at, tensor) for at, tensor in enumerate(tensors)))

        with torch.no_grad():  # or the backward pass itself would be recorded
            (found,) = torch.func.vjp(of_wanted, wanted)[1](seeds)
        return None, *map(found.get, range(len(tensors)))
