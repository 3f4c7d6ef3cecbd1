"""A limit on each antenna's power, beside its AP's.

Limits are first put into one form, so that it does not matter how they were stated. An AP's *real*
limit is the lesser of its own and the sum of its antennas'. That is shared among its antennas as
evenly as their limits allow, and each antenna's grid has the *scale* that suits its share. A
quantizer has no level at zero, so only a finer grid lets an antenna send little.

The solver works on the precoder over those scales, for the channel times them. So an antenna whose
limit tends to zero is one that nobody hears. All `powers` and `limits` below are in those terms, at
a real limit of 1.

The APs' side knows one limit for each AP. It is given the weighted one Σ_n price_n·load_n ≤ 1,
which is the plain one for a rescaled channel. The prices then rise for the antennas that are over.
"""

import torch
from torch import Tensor

from cfquant.problem.arguments import NO_POWER
from cfquant.support.tensors import abs2, nonzero, positive

# A price follows its antenna's demand to this power, within a factor. A load can fall with the
# square of its price, so a step above a half would overshoot.
_STEP, _MOST_MOVE = 0.4, 4.0
_LEAST_PRICE, _MOST_PRICE = 1e-2, 1e12
_LEAST_SHARE = 1e-20  # an antenna with less is silent, or single precision would overflow


def real_limits(ap_power: Tensor, antenna_power: Tensor) -> tuple[Tensor, Tensor]:
    """Each AP's real limit (..., L), and each antenna's scale (..., L, N), for stated limits.

    The scales are 1 if every antenna can take an even share, and their mean square is 1 unless
    the whole AP is silent. A bad `ap_power` stays as it is.
    """
    sound, antennas = positive(ap_power), antenna_power.shape[-1]
    stated = ap_power.where(sound, 1.0).unsqueeze(-1)
    limits = antenna_power.where((antenna_power >= 0) & (antenna_power < stated), stated)
    real = torch.minimum(limits.sum(-1, keepdim=True), stated).clamp(min=NO_POWER)
    shares = (limits / real).where(real > NO_POWER, 0.0)
    # Water-filling. Holding any first few at their limits gives too low a level, but the right few.
    ordered, others = shares.sort(-1).values, torch.arange(antennas, 0, -1, device=shares.device)
    level = ((1 - (ordered.cumsum(-1) - ordered)) / others).amax(-1, keepdim=True)
    squares = antennas * torch.minimum(shares, level)
    scales = nonzero(squares).sqrt() * (squares > _LEAST_SHARE)
    return real.squeeze(-1).where(sound, ap_power), scales


def shares_of(antenna_power: Tensor, ap_power: Tensor, scales: Tensor | None) -> Tensor:
    """The `limits` (..., L, N). A silent antenna has the one that a weak one tends to."""
    shares = antenna_power.clamp(max=1e200) / ap_power.unsqueeze(-1)
    if scales is None:
        return shares
    return (shares / nonzero(scales).square()).where(scales > 0, 1 / shares.shape[-1])


def times_scales(precoder: Tensor, scales: Tensor | None) -> Tensor:
    """From the solver's precoder (..., N, K) to the one that is radiated."""
    return precoder if scales is None else precoder * scales.to(precoder.real.dtype).unsqueeze(-1)


def over_scales(precoder: Tensor, scales: Tensor | None) -> Tensor:
    """The inverse of `times_scales`, with 0 for a silent antenna."""
    return times_scales(precoder, None if scales is None else (scales > 0) / nonzero(scales))


def ap_shares(powers: Tensor, scales: Tensor | None) -> Tensor:
    """What each antenna's power (..., L, N) takes of its AP's."""
    return powers if scales is None else powers * scales.square().to(powers.dtype)


def demand(powers: Tensor, limits: Tensor | None, scales: Tensor | None = None) -> Tensor:
    """For each antenna's power (..., L, N), the higher of its own load and its AP's."""
    loads = ap_shares(powers, scales).sum(-1, keepdim=True).expand_as(powers)
    if limits is None:
        return loads
    own = powers / limits
    return own.where(own > loads, loads)


def excess(
    powers: Tensor, limits: Tensor | None, scales: Tensor | None = None, *, alike: bool = False
) -> Tensor:
    """The factor (..., L, N), at least 1, by which each antenna's power must come down.

    An AP comes down as a whole, which keeps its own nulls, and with `alike` all APs do. That is not
    worth it for an antenna that hardly counts. So one of scale s < 1 costs the others at most
    1/(1 − s⁴), and gives up the rest alone.
    """
    alone = torch.ones_like(powers)
    if limits is not None and scales is not None:
        alone = (powers / limits * (1 - scales.clamp(max=1) ** 4).to(powers.dtype)).clamp(min=1)
    whole = demand(powers / alone, limits, scales).amax((-2, -1) if alike else -1, keepdim=True)
    return alone * whole.clamp(min=1)


def overload(precoder: Tensor, limits: Tensor | None, scales: Tensor | None = None) -> Tensor:
    """The `excess` (..., L, N, 1) of a precoder."""
    return excess(abs2(precoder).sum(-1), limits, scales).unsqueeze(-1)


def within_limits(precoder: Tensor, limits: Tensor | None, scales: Tensor | None) -> Tensor:
    """Blocks (..., N, K), scaled down by their `overload`."""
    return precoder * overload(precoder, limits, scales).rsqrt().to(precoder.real.dtype)


def within_antenna_power(sent: Tensor, limits: Tensor | None) -> Tensor:
    """Blocks (..., N, K) of even scales, each scaled down until it meets any limits (..., N)."""
    if limits is None:
        return sent
    loads = (abs2(sent).sum(-1) / limits).amax(-1).clamp(min=1)
    return sent * loads.rsqrt().to(sent.real.dtype)[..., None, None]


def first_prices(scales: Tensor) -> Tensor:
    """Those (..., L, N) of the AP's own limit. A weak antenna's share costs as much as any."""
    return scales.square().clamp(min=1)


def with_shared_distortion(diagonals: Tensor, scales: Tensor) -> Tensor:
    """What each antenna's distortion costs (..., L, N), as the precoder's update should see it.

    Nobody hears a weak antenna's own errors, so it would fill its limit even in a faint branch.
    But a branch's antennas share one "matched" grid, which that would coarsen for them all.
    """
    return diagonals + (1 - scales.square()).clamp(min=0) * diagonals.mean(-1, keepdim=True)


def moved_prices(prices: Tensor, precoder: Tensor, limits: Tensor, scales: Tensor) -> Tensor:
    """An AP's prices never all fall below the first, so limits that never bind change nothing."""
    ratios = demand(abs2(precoder).sum(-1), limits, scales).clamp(1 / _MOST_MOVE, _MOST_MOVE)
    prices = prices * ratios**_STEP
    lowest = (prices / first_prices(scales)).amax(-1, True).clamp(max=1)
    return torch.clamp(prices / lowest, _LEAST_PRICE, _MOST_PRICE)
