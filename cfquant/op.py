"""`torch.ops.cfquant.bcd`, with its gradient and its rules for tracing and `vmap`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cfquant import backends
from cfquant.arguments import checked_inputs
from cfquant.solver.problem import Inputs, Outputs, empty_outputs
from cfquant.tensors import in_front, ordinary_dispatch

Five = tuple[Tensor, Tensor, Tensor, Tensor, Tensor]

_NO_FORWARD_MODE = (
    "cfquant.BCD has no forward-mode derivative (jvp, jacfwd); use backward, grad, vjp or jacrev"
)


@torch.library.custom_op("cfquant::bcd", mutates_args=())
def bcd(
    channel: Tensor,
    budget: Tensor | None,
    power: Tensor,
    noise: Tensor,
    iterations: int = 15,
    init: Tensor | None = None,
    bits: Tensor | None = None,
    backend: str = "auto",
) -> Five:
    """(precoder, gain, eta, bits, objective). See `cfquant.BCD` for shapes and units."""
    # PyTorch would take the tangents of a custom operator's outputs to be zero.
    if torch.autograd.forward_ad._current_level >= 0:
        raise NotImplementedError(_NO_FORWARD_MODE)
    inputs = checked_inputs(Inputs(channel, budget, power, noise, init, bits), iterations)
    with ordinary_dispatch():
        return (*backends.solve(inputs, iterations, backend),)


@bcd.register_fake
def _bcd_shapes(
    channel: Tensor,
    budget: Tensor | None,
    power: Tensor,
    noise: Tensor,
    iterations: int = 15,
    init: Tensor | None = None,
    bits: Tensor | None = None,
    backend: str = "auto",
) -> Five:
    checked_inputs(Inputs(channel, budget, power, noise, init, bits), iterations)
    return (*empty_outputs(channel, iterations),)


# An operator of its own, so that a compiler sees one node in place of thousands.
@torch.library.custom_op("cfquant::_bcd_backward", mutates_args=())
def _bcd_backward(
    inputs: list[Tensor | None], outputs: list[Tensor], seeds: list[Tensor], backend: str
) -> list[Tensor]:
    given = Inputs._make(inputs)
    with ordinary_dispatch():
        found = backends.gradients(given, Outputs(*outputs), Outputs(*seeds), backend).values()
        return [part.resolve_conj().clone(memory_format=torch.contiguous_format) for part in found]


@_bcd_backward.register_fake
def _gradient_shapes(
    inputs: list[Tensor | None], outputs: list[Tensor], seeds: list[Tensor], backend: str
) -> list[Tensor]:
    differentiable = inputs[: len(backends.DIFFERENTIABLE)]
    return [part.new_empty(part.shape) for part in differentiable if part is not None]


class _FirstDerivative(torch.autograd.Function):
    """The backward operator, made to refuse a second derivative under every transform."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        *tensors, backend = arguments
        first, second = len(Inputs._fields), len(Inputs._fields) + len(Outputs._fields)
        return (*_bcd_backward(tensors[:first], tensors[first:second], tensors[second:], backend),)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *seeds: Any) -> Any:
        raise NotImplementedError("cfquant.BCD has first derivatives only")


def _save(ctx: Any, inputs: tuple[Any, ...], output: Five) -> None:
    channel, budget, power, noise, _, init, bits, ctx.backend = inputs
    ctx.save_for_backward(channel, budget, power, noise, init, bits, *output)


def _backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
    saved, count = ctx.saved_tensors, len(Inputs._fields)
    given, outputs = Inputs._make(saved[:count]), saved[count:]
    filled = [
        torch.zeros_like(output) if seed is None else seed
        for seed, output in zip(seeds, outputs, strict=True)
    ]
    found = iter(_FirstDerivative.apply(*checked_inputs(given, 1), *outputs, *filled, ctx.backend))
    channel, budget, power, noise, init = (
        None if part is None else next(found).sum_to_size(part.shape)
        for part in given[: len(backends.DIFFERENTIABLE)]
    )
    return channel, budget, power, noise, None, init, None, None


bcd.register_autograd(_backward, setup_context=_save)


class _Differentiable(torch.autograd.Function):
    """The operator for `torch.func`, whose `grad` cannot use a registered autograd formula."""

    generate_vmap_rule = True
    setup_context = staticmethod(_save)
    backward = staticmethod(_backward)

    @staticmethod
    def forward(*arguments: Any) -> Five:
        return bcd(*arguments)


def run(inputs: Inputs, iterations: int, backend: str) -> Outputs:
    """Call the operator in the way that suits the transform in force."""
    channel, budget, power, noise, init, bits = inputs
    call: Callable[..., Any] = bcd if torch.compiler.is_compiling() else _Differentiable.apply
    return Outputs(*call(channel, budget, power, noise, iterations, init, bits, backend))


@bcd.register_vmap
def _bcd_vmap(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> Any:
    """The mapped axis becomes one more sample axis."""
    moved = [
        in_front(argument, axis, info.batch_size) if isinstance(argument, Tensor) else argument
        for argument, axis in zip(arguments, axes, strict=True)
    ]
    sample_axes = moved[0].ndim - 3
    for position, own_axes in {1: 0, 2: 0, 3: 0, 5: 3, 6: 2}.items():
        tensor = moved[position] if position < len(moved) else None
        if tensor is not None:  # it may leave out sample axes, which must stay aligned
            missing = sample_axes + own_axes - tensor.ndim
            moved[position] = tensor[(slice(None), *[None] * missing)]
    return bcd(*moved), (0,) * len(Outputs._fields)


@_bcd_backward.register_vmap
def _gradient_vmap(info: Any, axes: tuple[Any, ...], *arguments: Any) -> Any:
    *groups, backend = arguments
    moved = [
        [
            None if tensor is None else in_front(tensor, axis, info.batch_size)
            for tensor, axis in zip(group, group_axes, strict=True)
        ]
        for group, group_axes in zip(groups, axes, strict=False)
    ]
    found = _bcd_backward(*moved, backend)
    return found, [0] * len(found)
