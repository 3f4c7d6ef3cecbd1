"""Gradient checkpointing that works under `torch.func`, which PyTorch's own does not."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree

Function = Callable[..., tuple[Tensor, ...]]


def recomputed(function: Function, *arguments: Any) -> tuple[Tensor, ...]:
    """function(*arguments), keeping only the arguments for the backward pass."""
    leaves, structure = _pytree.tree_flatten(arguments)
    places = [at for at, leaf in enumerate(leaves) if isinstance(leaf, Tensor)]

    def of_tensors(*tensors: Tensor) -> tuple[Tensor, ...]:
        given = dict(zip(places, tensors, strict=True))
        filled = [given.get(at, leaf) for at, leaf in enumerate(leaves)]
        return function(*_pytree.tree_unflatten(filled, structure))

    return _Recomputed.apply(of_tensors, *(leaves[at] for at in places))


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(function: Function, *tensors: Tensor) -> tuple[Tensor, ...]:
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
