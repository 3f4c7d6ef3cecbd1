"""One AP's subproblem: (A + odds_k·D + λ·I)·p_k = rhs_k (30), with Σ‖p_k‖² ≤ 1."""

import torch
from torch import Tensor

from cfquant.backends.reference.systems import Systems
from cfquant.problem.guards import guards_for
from cfquant.support.tensors import nonzero, per_sample

# A fixed count, because stopping early would have to ask the device whether it is done.
SEARCH_STEPS = {torch.complex64: 6, torch.complex128: 9}


def solve_block(systems: Systems, rhs: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    """The best block (..., N, K) within the power limit, and its λ (...), sought from `guess`."""
    columns = (rhs.mT * systems.active).unsqueeze(-1)
    # The search is not recorded, so it costs the backward pass no memory.
    plain = type(systems)._make(part.detach() for part in systems)
    plain_columns = columns.detach()

    # λ ≤ ‖rhs‖ ≤ λ + the largest eigenvalue, which is below twice the trace.
    size = _inner(plain_columns, plain_columns).sqrt()
    zero = guards_for(rhs.dtype, rhs.shape[-2]).least_multiplier * (size + plain.trace)
    low = torch.maximum(size - 2 * plain.trace, zero)
    multiplier = _find_multiplier(plain, plain_columns, guess, low, size)

    solve = systems.inverse(multiplier)
    block = solve(columns)
    power = _inner(block, block)
    if block.requires_grad:
        # The implicit function theorem: λ moves so that the power stays put. `drift` is 0 in value.
        descent = solve(block).detach()
        drift = (power - power.detach()) / nonzero(2 * _inner(block.detach(), descent))
        block = block - per_sample(torch.where(multiplier > zero, drift, 0.0), 3) * descent
    block = block / per_sample(power.detach().clamp(min=1).sqrt(), 3)
    return block.squeeze(-1).mT, multiplier


def _find_multiplier(
    systems: Systems, columns: Tensor, guess: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """The least λ in [low, high] at which the block's power is at most 1 (32).

    Newton's step on 1/‖p(λ)‖ − 1 never passes the root, so it raises `low`. It crawls where a
    nearly singular direction carries little of the power, so the next trial instead comes from
    fitting power ≈ rest + a/(λ + d)² to two derivatives, which converges cubically.
    """
    high = torch.maximum(low, high)
    multiplier = guess.clamp(low, high)
    for _ in range(SEARCH_STEPS[columns.dtype]):
        solve = systems.inverse(multiplier)
        block = solve(columns)
        descent = solve(block)  # −dp/dλ
        power, slope = _inner(block, block), nonzero(_inner(block, descent))
        high = torch.where(power <= 1, multiplier, high)
        low = torch.addcdiv(multiplier, (power.sqrt() - 1) * power, slope).clamp(low, high)

        distance = slope / nonzero(_inner(descent, descent))  # λ + d
        moving = slope * distance
        # Where the fit has no root this is NaN, and the trial halves the bracket.
        fitted = torch.addcmul(multiplier, distance, (moving / (moving - (power - 1))).sqrt() - 1)
        multiplier = torch.where(
            fitted <= high, torch.maximum(fitted, low), low.sqrt() * high.sqrt()
        )
    return low


def _inner(left: Tensor, right: Tensor) -> Tensor:
    """Re Σ conj(left)·right over a block."""
    return (torch.view_as_real(left) * torch.view_as_real(right)).sum((-4, -3, -2, -1))
