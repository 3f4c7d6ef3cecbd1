"""Small tensor helpers whose gradients stay finite at zero and beside bad samples."""

import torch
from torch import Tensor

from cfquant.support.dispatch import protect_saved_tensors


def abs2(values: Tensor) -> Tensor:
    """Squared magnitude."""
    if not values.is_complex():
        return values.square()
    protect_saved_tensors()
    real, imag = torch.view_as_real(values.resolve_conj()).square().unbind(-1)
    return real + imag


def diagonal_of(values: Tensor, rows: int = -2, columns: int = -1) -> Tensor:
    """`Tensor.diagonal` of complex values over two negative axes, with a gradient that compiles.

    That gradient is written into the diagonal of a tensor of zeros. If the tensor is complex,
    Inductor (PyTorch 2.13) may read it before the write, which silently loses the term.
    """
    if not torch.compiler.is_compiling():
        return values.diagonal(0, rows, columns)
    parts = torch.view_as_real(values.resolve_conj()).diagonal(0, rows - 1, columns - 1)
    return torch.complex(*parts.unbind(-2))


def nonzero(values: Tensor) -> Tensor:
    """Non-negative `values` with 1 in place of 0, to go under a root or a fraction bar."""
    return torch.where(values > 0, values, 1.0)


def unit(values: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Scaled to norm 1 over these axes. Zero stays zero, and passes no gradient."""
    power = abs2(values).sum(axes, keepdim=True)
    return values / nonzero(power).sqrt() * (power > 0)


def real_dtype(values: Tensor | torch.dtype) -> torch.dtype:
    """The dtype of the parts of a complex tensor or dtype."""
    pair = values.dtype if isinstance(values, Tensor) else values
    return torch.float32 if pair == torch.complex64 else torch.float64


def per_sample(values: Tensor, axes: int) -> Tensor:
    """`values` of shape (...) with `axes` more axes of size one behind."""
    return values[(..., *[None] * axes)]


def finite_samples(values: Tensor, axes: int) -> Tensor:
    """Which samples are finite throughout their last `axes` axes."""
    if torch.compiler.is_compiling():  # Inductor would take the product below for 0
        return values.isfinite().flatten(-axes).all(-1)
    # NaN spreads through a sum, which takes a fifth of that time.
    return (values.detach() * 0).flatten(-axes).sum(-1) == 0


def positive(values: Tensor) -> Tensor:
    """Where `values` are finite and above zero."""
    return (values > 0) & (values < torch.inf)


def only_valid(valid: Tensor, values: Tensor, fill: float) -> Tensor:
    """`values` with `fill` in each sample that is not `valid`. No gradient reaches those."""
    return torch.where(per_sample(valid, values.ndim - valid.ndim), values, fill)


def cholesky_solve(factor: Tensor, rhs: Tensor) -> Tensor:
    """Solve factor · factorᴴ · x = rhs, with no error check that would sync the host."""
    half = torch.linalg.solve_triangular(factor, rhs, upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True)
