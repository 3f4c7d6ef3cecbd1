"""`torch.ops.cfquant.bcd`, with its gradient and its rules for tracing and `vmap`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from cfquant import backends
from cfquant.backends.reference.problem import (
    DIFFERENTIABLE,
    OWN_AXES,
    Inputs,
    Outputs,
    Settings,
    empty_outputs,
)
from cfquant.core.arguments import checked_inputs
from cfquant.core.tensors import in_front, ordinary_dispatch, plain_on_cpu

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
    objective: str = "mse",
    priority: Tensor | None = None,
    ap_budget: Tensor | None = None,
    mask: Tensor | None = None,
    error_cov: Tensor | None = None,
    tweaks: Tensor | None = None,
) -> Five:
    """(precoder, gain, eta, bits, objective). See `cfquant.BCD` for shapes and units."""
    # PyTorch would take the tangents of a custom operator's outputs to be zero.
    if torch.autograd.forward_ad._current_level >= 0:
        raise NotImplementedError(_NO_FORWARD_MODE)
    options = (priority, ap_budget, mask, error_cov, tweaks)
    inputs = Inputs(channel, budget, power, noise, init, bits, *options)
    settings = Settings(iterations, backend, objective)
    with ordinary_dispatch():
        return (*backends.solve(checked_inputs(inputs, settings), settings),)


_DEFAULTS = {
    part.name: part.default_value for part in torch.ops.cfquant.bcd.default._schema.arguments
}


def _split(arguments: Sequence[Any]) -> tuple[Inputs, Settings]:
    """The operator's arguments, of which PyTorch leaves out those at the end that are defaults."""
    named = _DEFAULTS | dict(zip(_DEFAULTS, arguments, strict=False))
    return Inputs._make(map(named.get, Inputs._fields)), Settings._make(
        map(named.get, Settings._fields)
    )


def _join(inputs: Inputs, settings: Settings) -> list[Any]:
    named = inputs._asdict() | settings._asdict()
    return [named[name] for name in _DEFAULTS]


@bcd.register_fake
def _bcd_shapes(*arguments: Any) -> Five:
    inputs, settings = _split(arguments)
    checked_inputs(inputs, settings)
    return (*empty_outputs(inputs.channel, settings.iterations),)


# An operator of its own, so that a compiler sees one node in place of thousands.
@torch.library.custom_op("cfquant::_bcd_backward", mutates_args=())
def _bcd_backward(
    inputs: list[Tensor | None],
    seeds: list[Tensor],
    iterations: int,
    backend: str,
    objective: str,
) -> list[Tensor]:
    settings = Settings(iterations, backend, objective)
    with ordinary_dispatch():
        found = backends.gradients(Inputs._make(inputs), Outputs(*seeds), settings)
        return [part.resolve_conj().contiguous() for part in found.values()]


@_bcd_backward.register_fake
def _gradient_shapes(inputs: list[Tensor | None], *_: Any) -> list[Tensor]:
    parts = (getattr(Inputs._make(inputs), name) for name in DIFFERENTIABLE)
    return [part.new_empty(part.shape) for part in parts if part is not None]


class _FirstDerivative(torch.autograd.Function):
    """The backward operator, made to refuse a second derivative under every transform."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        rest = iter(arguments)
        groups = [[next(rest) for _ in kind._fields] for kind in (Inputs, Outputs)]
        return (*_bcd_backward(*groups, *rest),)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *seeds: Any) -> Any:
        raise NotImplementedError("cfquant.BCD has first derivatives only")


def _save(ctx: Any, inputs: tuple[Any, ...], output: Five) -> None:
    given, ctx.settings = _split(inputs)
    ctx.save_for_backward(*given)


def _backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
    given = Inputs._make(ctx.saved_tensors)
    outputs = empty_outputs(given.channel, ctx.settings.iterations)
    filled = [
        torch.zeros_like(output) if seed is None else seed
        for seed, output in zip(seeds, outputs, strict=True)
    ]
    expanded = checked_inputs(given, ctx.settings)
    parts = _FirstDerivative.apply(*expanded, *filled, *ctx.settings)
    names = (name for name in DIFFERENTIABLE if getattr(given, name) is not None)
    found = {
        name: part.sum_to_size(getattr(given, name).shape)
        for name, part in zip(names, parts, strict=True)
    }
    return tuple(map(found.get, _DEFAULTS))


bcd.register_autograd(_backward, setup_context=_save)


class _Differentiable(torch.autograd.Function):
    """The operator for `torch.func`, whose `grad` cannot use a registered autograd formula."""

    generate_vmap_rule = True
    setup_context = staticmethod(_save)
    backward = staticmethod(_backward)

    @staticmethod
    def forward(*arguments: Any) -> Five:
        return bcd(*arguments)


def run(inputs: Inputs, settings: Settings) -> Outputs:
    """Call the operator in the way that suits the transform in force."""
    if (
        plain_on_cpu(*(part for part in inputs if part is not None))
        and settings.backend != "torch"
        and not torch.autograd._profiler_enabled()
    ):
        # Nothing could tell the difference, and dispatching is slow beside a single channel.
        return backends.solve(checked_inputs(inputs, settings), settings)
    transformed = not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()
    call: Callable[..., Any] = _Differentiable.apply if transformed else bcd
    return Outputs(*call(*_join(inputs, settings)))


@bcd.register_vmap
def _bcd_vmap(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> Any:
    """The mapped axis becomes one more sample axis."""
    inputs, settings = _split(
        [
            in_front(argument, axis, info.batch_size) if isinstance(argument, Tensor) else argument
            for argument, axis in zip(arguments, axes, strict=True)
        ]
    )
    sample_axes = inputs.channel.ndim - 3
    aligned = {  # a tensor may leave out leading axes
        name: tensor[(slice(None), *[None] * (sample_axes + OWN_AXES[name] - tensor.ndim))]
        for name, tensor in inputs._asdict().items()
        if tensor is not None
    }
    return bcd(*_join(inputs._replace(**aligned), settings)), (0,) * len(Outputs._fields)


@_bcd_backward.register_vmap
def _gradient_vmap(info: Any, axes: tuple[Any, ...], *arguments: Any) -> Any:
    moved = [
        [
            None if tensor is None else in_front(tensor, axis, info.batch_size)
            for tensor, axis in zip(group, group_axes, strict=True)
        ]
        for group, group_axes in zip(arguments[:2], axes, strict=False)
    ]
    found = _bcd_backward(*moved, *arguments[2:])
    return found, [0] * len(found)
