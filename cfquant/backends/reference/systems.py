"""An AP's linear systems S_k = A + odds_k·D + λ·I, one for each stream k.

`inverse(λ)` factorizes them and returns a function that applies all S_k⁻¹ to (..., K, N, 1).
A branch that has dropped out, or an antenna that no user hears, is not `active`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.problem.guards import guards_for
from cfquant.support.tensors import cholesky_solve, per_sample

Inverse = Callable[[Tensor], Tensor]


class DirectSystems(NamedTuple):
    """As N×N matrices."""

    matrices: Tensor  # (..., K, N, N), without λ
    identity: Tensor  # (..., K or 1, N, N)
    active: Tensor  # (..., K, N)
    trace: Tensor  # (...), of A

    @staticmethod
    def build(gram: Tensor, diagonal: Tensor, odds: Tensor) -> "DirectSystems":
        """From A (..., K or 1, N, N), D (..., N) and the odds (..., K)."""
        added, heard, active = _loading(diagonal, odds)
        gram = gram * (heard.unsqueeze(-1) & heard.unsqueeze(-2)).unsqueeze(-3)
        identity = torch.eye(gram.shape[-1], dtype=odds.dtype, device=odds.device).expand(
            gram.shape
        )
        return DirectSystems(gram + torch.diag_embed(added), identity, active, diagonal.sum(-1))

    def inverse(self, multiplier: Tensor) -> Inverse:
        """By Cholesky."""
        matrices = torch.addcmul(self.matrices, per_sample(multiplier, 3), self.identity)
        factor = torch.linalg.cholesky_ex(matrices).L
        return lambda columns: cholesky_solve(factor, columns)


class WoodburySystems(NamedTuple):
    """As a diagonal plus A = UᴴU of rank K, for an AP with many more antennas than users."""

    root: Tensor  # (..., 1, K, N): U
    added: Tensor  # (..., K, N): odds·D
    active: Tensor  # (..., K, N)
    trace: Tensor  # (...), of A

    @staticmethod
    def build(link: Tensor, weight: Tensor, diagonal: Tensor, odds: Tensor) -> "WoodburySystems":
        """From the channel (..., K, N), the users' weights, D (..., N) and the odds (..., K)."""
        root = link * (torch.where(weight > 0, weight, 1.0).sqrt() * (weight > 0)).unsqueeze(-1)
        added, heard, active = _loading(diagonal, odds)
        return WoodburySystems(
            (root * heard.unsqueeze(-2)).unsqueeze(-3), added, active, diagonal.sum(-1)
        )

    def inverse(self, multiplier: Tensor) -> Inverse:
        """By Woodbury's identity."""
        diagonal = (self.added + per_sample(multiplier, 2)).unsqueeze(-1)
        scaled = self.root.mH / diagonal
        identity = torch.eye(self.root.shape[-2], dtype=diagonal.dtype, device=diagonal.device)
        factor = torch.linalg.cholesky_ex(identity + self.root @ scaled).L

        def once(columns: Tensor) -> Tensor:
            return columns / diagonal - scaled @ cholesky_solve(factor, scaled.mH @ columns)

        def refined(columns: Tensor) -> Tensor:  # the difference above loses digits at 12 bits
            rough = once(columns)
            return rough + once(columns - diagonal * rough - self.root.mH @ (self.root @ rough))

        return refined


Systems = DirectSystems | WoodburySystems


def _loading(diagonal: Tensor, odds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """odds·D with a harmless stand-in where that is 0, the heard antennas, and what is active."""
    guards = guards_for(diagonal.dtype, diagonal.shape[-1])
    heard, live = diagonal > guards.negligible, odds > 0
    loading = torch.where(live, odds.clamp(min=guards.least_loading), 1.0)
    added = torch.where(heard.unsqueeze(-2), loading.unsqueeze(-1) * diagonal.unsqueeze(-2), 1.0)
    return added, heard, live.unsqueeze(-1) & heard.unsqueeze(-2)
