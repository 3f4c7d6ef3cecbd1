"""The inverse of a positive definite matrix, with a backward pass of two products."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from cfquant.support.tensors import diagonal_of


class Inverse(NamedTuple):
    """Of matrices (..., M, M). Its parts are found together, so that their slopes are too."""

    whole: Tensor
    diagonal: Tensor  # (..., M), real
    solved: Tensor  # (..., M): the inverse times a vector
    log_det: Tensor  # (...), of the matrices, less that of the added diagonal


def inverse_with(matrices: Tensor, added: Tensor, vector: Tensor) -> Inverse:
    """Of Hermitian matrices plus a real diagonal (..., M)."""
    # The compiler traces no function that has a rule for the forward mode.
    invert = _Invert if torch.compiler.is_compiling() else _InvertWithTangents
    return Inverse(*invert.apply(matrices, added, vector))


def covering(diagonal: Tensor, added: Tensor) -> Tensor:
    """`added`, and what keeps a computed Gram matrix with this diagonal from being indefinite."""
    return added.add(diagonal.detach(), alpha=diagonal.shape[-1] * torch.finfo(added.dtype).eps)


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
        log_det = (diagonal_of(factor).real.square() / added).log().sum(-1)
        return inverse, diagonal_of(inverse).real.clone(), _times(inverse, vector), log_det

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_backward(output[0], *inputs[1:])

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        (inverse, added, vector), seed = ctx.saved_tensors, Inverse(*seeds)
        negated = -seed.solved.unsqueeze(-1) * vector.conj().unsqueeze(-2) - seed.whole
        left = inverse @ _plus(negated, -seed.diagonal)
        found = _plus(left, seed.log_det.unsqueeze(-1)) @ inverse
        of_added = diagonal_of(found).real.addcdiv(seed.log_det.unsqueeze(-1), added, value=-1)
        return found, of_added, _times(inverse, seed.solved) if ctx.needs_input_grad[2] else None


class _InvertWithTangents(_Invert):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        _Invert.setup_context(ctx, inputs, output)
        ctx.save_for_forward(output[0], *inputs[1:])

    @staticmethod
    def jvp(ctx: Any, matrices: Tensor, raised: Tensor, moved: Tensor) -> tuple[Tensor, ...]:
        inverse, added, vector = ctx.saved_tensors
        left = inverse @ _plus(matrices, raised)
        whole = -left @ inverse
        solved = _times(whole, vector) + _times(inverse, moved)
        log_det = (diagonal_of(left).real - raised / added).sum(-1)
        return whole, diagonal_of(whole).real.clone(), solved, log_det


def _plus(matrices: Tensor, diagonal: Tensor) -> Tensor:
    if torch.compiler.is_compiling():  # see `diagonal_of`
        return matrices + torch.diag_embed(diagonal.expand(matrices.shape[:-1]))
    return matrices.diagonal_scatter(matrices.diagonal(0, -2, -1) + diagonal, 0, -2, -1)


def _times(matrices: Tensor, vector: Tensor) -> Tensor:
    return (matrices @ vector.unsqueeze(-1)).squeeze(-1)
