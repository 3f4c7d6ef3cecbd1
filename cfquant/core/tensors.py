"""Small tensor helpers whose gradients stay finite at zero and beside bad samples."""

import functools
import operator
from typing import Any

import torch
from torch import Tensor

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


def abs2(values: Tensor) -> Tensor:
    """Squared magnitude of a complex tensor."""
    return values.real.square() + values.imag.square()


def nonzero(values: Tensor) -> Tensor:
    """Non-negative `values` with 1 in place of 0, to go under a root or a fraction bar."""
    return torch.where(values > 0, values, 1.0)


def real_dtype(values: Tensor) -> torch.dtype:
    """The dtype of a complex tensor's parts."""
    return torch.float32 if values.dtype == torch.complex64 else torch.float64


def widest_float(device: torch.device) -> torch.dtype:
    """float64, except on Apple's GPUs, which lack it."""
    return torch.float32 if device.type == "mps" else torch.float64


def per_sample(values: Tensor, axes: int) -> Tensor:
    """`values` of shape (...) with `axes` more axes of size one behind."""
    return values[(..., *[None] * axes)]


def finite_samples(values: Tensor, axes: int) -> Tensor:
    """Which samples are finite throughout their last `axes` axes."""
    return values.isfinite().flatten(-axes).all(-1)


def positive(values: Tensor) -> Tensor:
    """Where `values` are finite and above zero."""
    return values.isfinite() & (values > 0)


def only_valid(valid: Tensor, values: Tensor, fill: float) -> Tensor:
    """`values` with `fill` in each sample that is not `valid`. No gradient reaches those."""
    return torch.where(per_sample(valid, values.ndim - valid.ndim), values, fill)


def cholesky_solve(factor: Tensor, rhs: Tensor) -> Tensor:
    """Solve factor · factorᴴ · x = rhs, with no error check that would sync the host."""
    half = torch.linalg.solve_triangular(factor, rhs, upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True)


def plain_on_cpu(*tensors: Tensor) -> bool:
    """Whether a kernel may read these tensors' memory, with no gradient or tracer missing out."""
    watched = (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack() > 0
        or torch.autograd.forward_ad._current_level >= 0
    )
    return not watched and all(
        type(tensor) is Tensor
        and tensor.is_cpu
        and not (tensor.requires_grad and torch.is_grad_enabled())
        for tensor in tensors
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
