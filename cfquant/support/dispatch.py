"""What PyTorch is doing around a call. This is the only use of its private API.

A release may drop any such name. Each question then has a cautious answer, which costs only time.
"""

import contextlib
import dataclasses
import functools
import json
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

_CACHE_TAG = "+no-donated-buffers"
_NEEDED_KEYS = (
    *("Conjugate", "Negative", "ZeroTensor", "ADInplaceOrView", "FuncTorchGradWrapper"),
    *("FuncTorchDynamicLayerFrontMode", "FuncTorchDynamicLayerBackMode"),
)


def _or_yes(owner: Any, name: str) -> Callable[[], Any]:
    return getattr(owner, name, lambda: True)


_has_transforms = _or_yes(torch._C, "_are_functorch_transforms_active")
_has_modes = _or_yes(torch._C, "_len_torch_dispatch_stack")
_has_profiler = _or_yes(torch.autograd, "_profiler_enabled")


def is_transformed() -> bool:
    """Whether a transform of `torch.func` is in force, outside the compiler."""
    return not torch.compiler.is_compiling() and _has_transforms()


def is_forward_mode() -> bool:
    """Whether tensors may carry tangents."""
    if (level := getattr(forward_ad, "_current_level", None)) is not None:
        return level >= 0
    with contextlib.suppress(RuntimeError), forward_ad.dual_level():  # which cannot be nested
        return False
    return True


def is_unobserved(*tensors: Tensor) -> bool:
    """Whether code may read these tensors' memory with no tracer or transform missing out."""
    watched = (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or _has_transforms()
        or _has_modes()
        or is_forward_mode()
        or _has_profiler()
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


def protect_saved_tensors() -> None:
    """Once the compiler traces this, its backward passes in this process overwrite no saved tensor.

    Inductor (PyTorch 2.13) reuses a saved tensor's memory even if another one shares it, as the
    real view and the conjugate of a complex tensor do. The gradient is then silently wrong.
    """
    if torch.compiler.is_compiling():
        _stop_donating_buffers()


@torch.compiler.assume_constant_result  # so it runs while Dynamo traces, before Inductor does
def _stop_donating_buffers() -> bool:
    with contextlib.suppress(AttributeError):
        torch._functorch.config.donated_buffer = False
        # The key of Inductor's cache leaves that setting out, so it could serve wrong code.
        if _CACHE_TAG not in torch.compiler.config.cache_key_tag:
            torch.compiler.config.cache_key_tag += _CACHE_TAG
    return True


def ordinary_dispatch() -> Any:
    """A context for an operator's body, which undoes what a dispatch mode has switched off.

    Under such a mode, which `torch.compile` and profilers use, PyTorch would ignore lazy
    conjugation inside the body, and the results would be silently wrong.
    """
    try:
        excluded = torch._C._dispatch_tls_local_exclude_set() - _needed_keys()
        return torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), excluded)
    except (AttributeError, TypeError) as error:
        unit = torch.full((1,), 1j, device="cpu")
        if (unit.conj() * unit).real > 0:
            return contextlib.nullcontext()
        message = "cfquant cannot run under a compiler or a dispatch mode with this PyTorch"
        raise RuntimeError(message) from error


@functools.cache
def _needed_keys() -> Any:
    keys = (torch._C.DispatchKeySet(torch._C._dispatch_key_parse(name)) for name in _NEEDED_KEYS)
    return functools.reduce(operator.or_, keys)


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

    # Without it, those three say themselves that they do not know the class.
    with contextlib.suppress(ImportError, AttributeError, TypeError):
        from torch.utils import _pytree

        _pytree.register_pytree_node(
            record,
            flatten,
            unflatten,
            flatten_with_keys_fn=flatten_with_keys,
            serialized_type_name=name,
            to_dumpable_context=lambda context: json.dumps(context, default=lambda own: own.code),
            from_dumpable_context=json.loads,
        )
