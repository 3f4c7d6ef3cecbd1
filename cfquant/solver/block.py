"""One AP's subproblem: (A + odds_k·D + λ·I)·p_k = rhs_k, with Σ‖p_k‖² ≤ 1."""

import torch
from torch import Tensor

from cfquant.solver.problem import guards_for
from cfquant.tensors import abs2, cholesky_solve, nonzero, per_sample

# A fixed count, because stopping early would have to ask the device whether it is done.
SEARCH_STEPS = {torch.complex64: 6, torch.complex128: 9}
_BLOCK = (-3, -2, -1)


def solve_block(gram: Tensor, rhs: Tensor, odds: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    """The best block (..., N, K) within the power limit, and its λ (...).

    `gram` is A (..., N, N), `rhs` is (..., N, K), `odds` is (..., K), and `guess` is a λ to
    start from. Branches that dropped out, and antennas that no user hears, get zero.
    """
    guards = guards_for(gram, gram.shape[-1])
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real
    heard, live = diagonal > guards.negligible, odds > 0
    loading = torch.where(live, odds.clamp(min=guards.least_loading), 1.0)
    added = torch.where(heard.unsqueeze(-2), loading.unsqueeze(-1) * diagonal.unsqueeze(-2), 1.0)
    gram = gram * (heard.unsqueeze(-1) & heard.unsqueeze(-2))
    matrices = gram.unsqueeze(-3) + torch.diag_embed(added)  # (..., K, N, N)
    columns = (rhs.mT * (live.unsqueeze(-1) & heard.unsqueeze(-2))).unsqueeze(-1)

    # λ ≤ ‖rhs‖ ≤ λ + the largest eigenvalue, which is below twice the trace.
    size, trace = _power(columns.detach()).sqrt(), diagonal.detach().sum(-1)
    zero = guards.least_multiplier * (size + trace)
    low = torch.maximum(size - 2 * trace, zero)
    multiplier = _find_multiplier(matrices.detach(), columns.detach(), guess, low, size)

    factor = _factorize(matrices, multiplier)
    block = cholesky_solve(factor, columns)
    # The implicit function theorem: λ moves so that the power stays put. `drift` is 0 in value.
    descent = cholesky_solve(factor.detach(), block.detach())
    power = _power(block)
    drift = (power - power.detach()) / nonzero(2 * _inner(block.detach(), descent))
    block = block - per_sample(torch.where(multiplier > zero, drift, 0.0), 3) * descent
    block = block / per_sample(power.detach().clamp(min=1).sqrt(), 3)
    return block.squeeze(-1).mT, multiplier


def _find_multiplier(
    matrices: Tensor, columns: Tensor, guess: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """The least λ in [low, high] at which the block's power is at most 1.

    Newton's step on 1/‖p(λ)‖ − 1 never passes the root, so it raises `low`. It crawls where a
    nearly singular direction carries little of the power, so the next trial instead comes from
    fitting power ≈ rest + a/(λ + d)² to two derivatives, which converges cubically.
    """
    high = torch.maximum(low, high)
    multiplier = guess.clamp(low, high)
    for _ in range(SEARCH_STEPS[matrices.dtype]):
        factor = _factorize(matrices, multiplier)
        block = cholesky_solve(factor, columns)
        descent = cholesky_solve(factor, block)  # −dp/dλ
        power, slope = _power(block), nonzero(_inner(block, descent))
        high = torch.where(power <= 1, multiplier, high)
        low = (multiplier + (power.sqrt() - 1) * power / slope).clamp(low, high)

        distance = slope / nonzero(_power(descent))  # λ + d
        moving = slope * distance
        room = 1 - (power - moving)
        fitted = multiplier + distance * ((moving / nonzero(room)).sqrt() - 1)
        fits = (room > 0) & (fitted <= high)
        multiplier = torch.where(fits, torch.maximum(fitted, low), low.sqrt() * high.sqrt())
    return low


def _factorize(matrices: Tensor, multiplier: Tensor) -> Tensor:
    identity = torch.eye(matrices.shape[-1], dtype=multiplier.dtype, device=matrices.device)
    return torch.linalg.cholesky_ex(matrices + per_sample(multiplier, 3) * identity).L


def _power(block: Tensor) -> Tensor:
    return abs2(block).sum(_BLOCK)


def _inner(left: Tensor, right: Tensor) -> Tensor:
    return (left.conj() * right).real.sum(_BLOCK)
