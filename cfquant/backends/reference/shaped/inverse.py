"""The inverse of a positive definite matrix, with a backward pass of two products."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cfquant.support.dispatch import is_inductor, ordinary_dispatch


class Inverse(NamedTuple):
    """Of matrices (..., M, M). Its parts are found together, so that their slopes are too."""

    whole: Tensor
    diagonal: Tensor  # (..., M), real
    solved: Tensor  # (..., M): the inverse times a vector
    log_det: Tensor  # (...), of the matrices, less that of the added diagonal


def inverse_with(matrices: Tensor, added: Tensor, vector: Tensor) -> Inverse:
    """Of Hermitian matrices plus a real diagonal (..., M)."""
    if torch.compiler.is_compiling():
        return Inverse(*_opaque(matrices, added, vector, is_inductor()))
    return Inverse(*_Invert.apply(matrices, added, vector))


def covering(diagonal: Tensor, added: Tensor) -> Tensor:
    """`added`, and what keeps a computed Gram matrix with this diagonal from being indefinite."""
    return added.add(diagonal.detach(), alpha=diagonal.shape[-1] * torch.finfo(added.dtype).eps)


def diagonal_of(matrices: Tensor) -> Tensor:
    """Its real part."""
    return matrices.diagonal(dim1=-2, dim2=-1).real


class _Invert(torch.autograd.Function):
    """Autograd would go back through the factorization, at several times the cost."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrices: Tensor, added: Tensor, vector: Tensor) -> tuple[Tensor, ...]:
        factor = torch.linalg.cholesky_ex(_plus(matrices, added).mT).L  # LAPACK works by columns
        if factor.is_cpu:
            inverse = torch.cholesky_inverse(factor).mT
        else:  # there that call would wait for the host
            identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
            half = torch.linalg.solve_triangular(factor, identity, upper=False)
            inverse = half.mT @ half.conj()
        log_det = (diagonal_of(factor).square() / added).log().sum(-1)
        return inverse, diagonal_of(inverse).clone(), _times(inverse, vector), log_det

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_backward(output[0], *inputs[1:])
        ctx.save_for_forward(output[0], *inputs[1:])

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        return _slopes(ctx.saved_tensors, Inverse(*seeds), ctx.needs_input_grad[2])

    @staticmethod
    def jvp(ctx: Any, matrices: Tensor, raised: Tensor, moved: Tensor) -> tuple[Tensor, ...]:
        inverse, added, vector = ctx.saved_tensors
        left = inverse @ _plus(matrices, raised)
        whole = -left @ inverse
        solved = _times(whole, vector) + _times(inverse, moved)
        log_det = (diagonal_of(left) - raised / added).sum(-1)
        return whole, diagonal_of(whole).clone(), solved, log_det


def _slopes(saved: Sequence[Tensor], seed: Inverse, with_vector: bool) -> tuple[Any, ...]:
    inverse, added, vector = saved
    negated = -seed.solved.unsqueeze(-1) * vector.conj().unsqueeze(-2) - seed.whole
    left = inverse @ _plus(negated, -seed.diagonal)
    found = _plus(left, seed.log_det.unsqueeze(-1)) @ inverse
    of_added = diagonal_of(found).addcdiv(seed.log_det.unsqueeze(-1), added, value=-1)
    return found, of_added, _times(inverse, seed.solved) if with_vector else None


# A compiler gets both directions as operators. Inductor would get their insides wrong, and it still
# does so for the gradient of the complex algebra around them, which is therefore refused.
def _forward(matrices: Tensor, added: Tensor, vector: Tensor, _: bool) -> list[Tensor]:
    return [part.contiguous() for part in _Invert.forward(matrices, added, vector)]


def _backward(saved: list[Tensor], seeds: list[Tensor], _: bool) -> list[Tensor]:
    return [part.contiguous() for part in _slopes(saved, Inverse(*seeds), with_vector=True)]


@torch.library.custom_op("cfquant::_inverse", mutates_args=())
def _opaque(matrices: Tensor, added: Tensor, vector: Tensor, refused: bool) -> list[Tensor]:
    with ordinary_dispatch():
        return _forward(matrices, added, vector, refused)


@torch.library.custom_op("cfquant::_inverse_slopes", mutates_args=())
def _opaque_slopes(saved: list[Tensor], seeds: list[Tensor], refused: bool) -> list[Tensor]:
    if refused:
        raise RuntimeError(
            "torch.compile's default back end, Inductor, gives wrong gradients for the shaped "
            'model; train without compiling, or give torch.compile backend="aot_eager"'
        )
    with ordinary_dispatch():
        return _backward(saved, seeds, refused)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.save_for_backward(output[0], *inputs[1:3])
    ctx.refused = inputs[3]


_opaque.register_fake(_forward)
_opaque_slopes.register_fake(_backward)
_opaque.register_autograd(
    lambda ctx, seeds: (*_opaque_slopes(list(ctx.saved_tensors), seeds, ctx.refused), None),
    setup_context=_remember,
)


def _plus(matrices: Tensor, diagonal: Tensor) -> Tensor:
    return matrices.diagonal_scatter(matrices.diagonal(0, -2, -1) + diagonal, 0, -2, -1)


def _times(matrices: Tensor, vector: Tensor) -> Tensor:
    return (matrices @ vector.unsqueeze(-1)).squeeze(-1)
