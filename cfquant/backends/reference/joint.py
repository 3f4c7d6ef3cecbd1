"""The APs' side: the update of all APs at once, at given prices λ for their power.

Stream k solves (Gᴴ·W·G + Λ_k)·p_k = Gᴴ·target_k, with Λ_k = diag(λ_l + odds_lk·D_ln) plus the
weighted error covariances. A dropped branch has Λ⁻¹ = 0.
"""

import torch
from torch import Tensor

from cfquant.backends.reference.users import weighted_errors
from cfquant.problem.constants import MOST_LOADING, MOST_PRICE_MOVE
from cfquant.problem.guards import guards_for, rounding_ridge
from cfquant.problem.normalization import Problem
from cfquant.problem.plan import Iterate
from cfquant.problem.sinr import radiate
from cfquant.support.tensors import abs2, cholesky_solve, nonzero, per_sample


def update_jointly(problem: Problem, iterate: Iterate, step: float, least_price: float) -> Iterate:
    """Solve, scale so that the most loaded AP meets its limit, and move the prices."""
    channel, odds = problem.channel, iterate.odds
    rows, aps, antennas = channel.shape[-3:]
    # No common scaling of the precoder and the gains helps if Σλ = Σ weight.
    weights = iterate.weight if problem.counted is None else iterate.weight * problem.counted
    mean = weights.sum(-1, keepdim=True) / aps
    mean = torch.where(mean > guards_for(channel.dtype, antennas).negligible, mean, 1.0)
    added = odds.mT.unsqueeze(-1) * iterate.diagonals.unsqueeze(-3)  # (..., K, L, N)
    added = added + (iterate.prices * mean)[..., None, :, None]
    if iterate.loading is not None:
        added = added * iterate.loading.clamp(-MOST_LOADING, MOST_LOADING).exp2().mT.unsqueeze(-1)
    errors = weighted_errors(problem, iterate.weight)

    solve = _over_rows if rows <= aps * antennas else _over_antennas
    precoder = solve(channel, iterate, added, errors).movedim(-3, -1)
    prices = moved_prices(iterate.prices, abs2(precoder).sum((-2, -1)), step).clamp(min=least_price)
    iterate = at_full_power(problem, iterate, precoder)
    return iterate._replace(prices=prices, multipliers=(prices * mean).detach())


def at_full_power(problem: Problem, iterate: Iterate, precoder: Tensor) -> Iterate:
    """The iterate with this precoder, scaled so that the most loaded AP meets its limit."""
    top = abs2(precoder).sum((-2, -1)).amax(-1)
    top = torch.where(top > guards_for(top.dtype, 1).negligible, top, torch.inf)
    precoder = precoder * per_sample(top.rsqrt(), 3)
    return iterate._replace(precoder=precoder, received=radiate(problem.channel, precoder))


def moved_prices(prices: Tensor, load: Tensor, step: Tensor | float) -> Tensor:
    """An AP whose load is above the mean, as the prices weight it, becomes dearer."""
    mean = (prices * load).sum(-1, keepdim=True) / nonzero(prices.sum(-1, keepdim=True))
    prices = prices * (load / nonzero(mean)).clamp(1 / MOST_PRICE_MOVE, MOST_PRICE_MOVE) ** step
    return prices / nonzero(prices.mean(-1, keepdim=True))


def _over_rows(channel: Tensor, iterate: Iterate, added: Tensor, errors: Tensor | None) -> Tensor:
    """The streams (..., K, L, N) as Λ⁻¹·Gᴴ·(I + W·G·Λ⁻¹·Gᴴ)⁻¹·target, from R×R systems."""
    back = channel.conj().movedim(-3, -1).unsqueeze(-4)  # (..., 1, L, N, R)
    if errors is None:
        back = back / added.unsqueeze(-1)
    else:
        blocks = _loaded(errors, added, channel)
        back = cholesky_solve(torch.linalg.cholesky_ex(blocks).L, back)
    back = (back * per_sample(iterate.odds.mT > 0, 2)).flatten(-3, -2)
    systems = iterate.weight[..., None, :, None] * (channel.flatten(-2).unsqueeze(-3) @ back)
    systems = _loaded(systems, 1.0, channel)
    heard = torch.linalg.solve_ex(systems, iterate.target.mT.unsqueeze(-1)).result
    return (back @ heard).squeeze(-1).unflatten(-1, added.shape[-2:])


def _over_antennas(
    channel: Tensor, iterate: Iterate, added: Tensor, errors: Tensor | None
) -> Tensor:
    """Each stream's solution, from LN×LN systems."""
    rows, live = channel.flatten(-2), (iterate.odds.mT > 0).unsqueeze(-1).expand_as(added)
    gram = (rows.mH @ (iterate.weight.unsqueeze(-1) * rows)).unsqueeze(-3)
    if errors is not None:
        blocks = torch.diag_embed(errors.movedim(-3, -1), dim1=-4, dim2=-2)  # (…, L, N, L, N)
        gram = gram + blocks.flatten(-2).flatten(-3, -2)
    live, added = live.flatten(-2), added.flatten(-2)
    systems = _loaded(gram * (live.unsqueeze(-1) & live.unsqueeze(-2)), added, channel)
    wanted = ((rows.mH @ iterate.target).mT * live).unsqueeze(-1)
    solved = cholesky_solve(torch.linalg.cholesky_ex(systems).L, wanted)
    return solved.squeeze(-1).unflatten(-1, channel.shape[-2:])


def _loaded(matrices: Tensor, added: Tensor | float, channel: Tensor) -> Tensor:
    diagonal = matrices.diagonal(dim1=-2, dim2=-1).real.detach()
    ridge = rounding_ridge(channel.dtype, channel.shape[-3], channel.shape[-2] * channel.shape[-1])
    return matrices + torch.diag_embed(added + ridge * diagonal)
