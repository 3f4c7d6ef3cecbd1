"""What PyTorch is doing around a call. This is the only use of its private API."""

import dataclasses
import functools
import json
import operator
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree

_NEEDED_KEYS = functools.reduce(
    operator.or_,
    (
        torch._C.DispatchKeySet(torch._C._dispatch_key_parse(name))
        for name in (
            "Conjugate",
            "Negative",
            "ZeroTensor",
            "ADInplaceOrView",
            "FuncTorchGradWrapper",
            "FuncTorchDynamicLayerFrontMode",
            "FuncTorchDynamicLayerBackMode",
        )
    ),
)


def is_transformed() -> bool:
    """Whether a transform of `torch.func` is in force, outside the compiler."""
    return not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()


def is_forward_mode() -> bool:
    """Whether tensors may carry tangents."""
    return torch.autograd.forward_ad._current_level >= 0


def is_unobserved(*tensors: Tensor) -> bool:
    """Whether code may read these tensors' memory with no tracer or transform missing out."""
    watched = (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack() > 0
        or is_forward_mode()
        or torch.autograd._profiler_enabled()
    )
    return not watched and all(type(tensor) is Tensor and not tensor.is_meta for tensor in tensors)


def needs_gradient(*tensors: Tensor) -> bool:
    """Whether autograd would record an operation on these tensors."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def refuse_forward_mode() -> None:
    """PyTorch would take the tangents of a custom operator's outputs to be zero."""
    if is_forward_mode():
        raise NotImplementedError(
            "cfquant has no forward-mode derivative (jvp, jacfwd); "
            "use backward, grad, vjp or jacrev"
        )


def in_front(tensor: Tensor, axis: int | None, size: int) -> Tensor:
    """For `vmap` rules: `tensor` with the mapped axis first, which it gains if it has none."""
    return tensor.expand(size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)


def ordinary_dispatch() -> Any:
    """A context for an operator's body, which undoes what a dispatch mode has switched off.

    Under such a mode, which `torch.compile` and profilers use, PyTorch would ignore lazy
    conjugation inside the body, and the results would be silently wrong.
    """
    excluded = torch._C._dispatch_tls_local_exclude_set() - _NEEDED_KEYS
    return torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), excluded)


def schema_defaults(operator: Any) -> dict[str, Any]:
    """An operator's arguments in order, each with its default."""
    return {part.name: part.default_value for part in operator.default._schema.arguments}


def register_record(record: Any, plain: str, name: str) -> None:
    """Let `vmap`, `torch.export` and DDP find the tensors of a dataclass with one `plain` field."""
    names = [field.name for field in dataclasses.fields(record) if field.name != plain]

    def flatten(value: Any) -> tuple[list[Tensor], list[str]]:
        held = [name for name in names if getattr(value, name) is not None]
        return [getattr(value, name) for name in held], [getattr(value, plain), *held]

    def flatten_with_keys(value: Any) -> tuple[list[tuple[Any, Tensor]], list[str]]:
        tensors, context = flatten(value)
        return list(zip(map(_pytree.GetAttrKey, context[1:]), tensors, strict=True)), context

    def unflatten(tensors: Any, context: list[str]) -> Any:
        return record(**dict(zip([*context[1:], plain], [*tensors, context[0]], strict=True)))

    _pytree.register_pytree_node(
        record,
        flatten,
        unflatten,
        flatten_with_keys_fn=flatten_with_keys,
        serialized_type_name=name,
        to_dumpable_context=lambda context: json.dumps(context, default=lambda own: own.code),
        from_dumpable_context=json.loads,
    )
