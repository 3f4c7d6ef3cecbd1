"""Which APs serve which user."""

import torch
from torch import Tensor

from cfquant.problem.arguments import Array, as_mask, as_real, check_count


def user_centric_mask(gains: Array, aps: int, *, mask: Array | None = None) -> Tensor:
    """A `mask` that lets only each user's strongest APs serve it. Ties go to the first AP.

    Args:
        gains: (..., K, L) real, linear or in dB, such as those of `Scenario.draw_setups`.
        aps: how many serve each user.
        mask: (..., L, K), true for the links to choose from. The default is all.

    Returns:
        (..., L, K) bool. For channels (setups, realizations, ...), add an axis by `.unsqueeze(1)`.
    """
    table = as_real("gains", gains).detach()
    if table.ndim < 2 or table.isnan().any():
        raise ValueError(f"gains must be (..., users, APs) with no NaN, got {tuple(table.shape)}")
    table = table.double().mT
    allowed = torch.ones_like(table, dtype=torch.bool) if mask is None else as_mask(mask, table)
    if allowed.shape[-2:] != table.shape[-2:]:
        raise ValueError(
            f"mask must have shape (..., APs, users) = {tuple(table.shape[-2:])}, "
            f"got {tuple(allowed.shape)}"
        )
    order = table.where(allowed, -torch.inf).argsort(dim=-2, descending=True, stable=True)
    return allowed & (order.argsort(-2) < check_count("aps", aps))
