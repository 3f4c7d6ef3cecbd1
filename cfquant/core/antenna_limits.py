"""A limit on each antenna's power, beside the AP's, which is 1 here.

The APs' side knows one limit for each AP. It is given the weighted one Σ_n price_n·load_n ≤ 1,
which is the plain one for a rescaled channel. The prices then rise for the antennas that are over.
"""

import torch
from torch import Tensor

from cfquant.core.tensors import abs2

_STEP, _MOST_MOVE = 0.7, 4.0  # a price follows its antenna's demand to this power, within a factor
_LEAST_PRICE, _MOST_PRICE = 1e-2, 1e12


def demand(powers: Tensor, limits: Tensor | None) -> Tensor:
    """For each antenna's power (..., L, N), the higher of its own load and its AP's."""
    loads = powers.sum(-1, keepdim=True).expand_as(powers)
    if limits is None:
        return loads
    own = powers / limits
    return own.where(own > loads, loads)


def overload(precoder: Tensor, limits: Tensor | None) -> Tensor:
    """The factor (..., L, 1, 1), at least 1, by which each AP's power is too high."""
    return demand(abs2(precoder).sum(-1), limits).amax(-1).clamp(min=1)[..., None, None]


def within_antenna_power(sent: Tensor, limits: Tensor | None) -> Tensor:
    """Blocks (..., N, K), each scaled down until its antennas meet their limits (..., N) if any."""
    if limits is None:
        return sent
    loads = (abs2(sent).sum(-1) / limits).amax(-1).clamp(min=1)
    return sent * loads.rsqrt().to(sent.real.dtype)[..., None, None]


def first_prices(limits: Tensor) -> Tensor:
    """Those (..., L, N) at which equal shares of the weighted limit meet all others."""
    return (1 / (limits.shape[-1] * limits)).clamp(1, _MOST_PRICE)


def moved_prices(prices: Tensor, precoder: Tensor, limits: Tensor) -> Tensor:
    """An AP's dearest antenna costs at least 1, so limits that never bind change nothing."""
    ratios = demand(abs2(precoder).sum(-1), limits).clamp(1 / _MOST_MOVE, _MOST_MOVE)
    prices = prices * ratios**_STEP
    return torch.clamp(prices / prices.amax(-1, True).clamp(max=1), _LEAST_PRICE, _MOST_PRICE)
