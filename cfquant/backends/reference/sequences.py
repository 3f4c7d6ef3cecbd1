"""Each stream's least-squares problem in a pass, and Babai's rounding of it.

Stream k minimizes pᴴ·A·p − 2·Re(bᴴ·p) on its grid. Its coefficients are sorted so that the last is
rounded first, and each is rounded around the value that is best if those before it make up for it.
All here is in double precision, since A squares the channel's condition number.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.backends.reference import grids
from cfquant.backends.reference.users import weighted_errors
from cfquant.problem import shaping
from cfquant.problem.constants import MOST_LOADING
from cfquant.problem.guards import guards_for, rounding_ridge
from cfquant.problem.normalization import Problem
from cfquant.problem.plan import Iterate, Plan
from cfquant.support.tensors import abs2, diagonal_of, nonzero, per_sample


class Streams(NamedTuple):
    """The problems of K streams, each over its own order of the APs. A = factor·factorᴴ."""

    order: Tensor  # (..., K, L): the AP at each place; those that send nothing come last
    bits: Tensor  # (..., K, L), in that order like all that follows
    grid_scales: Tensor  # (..., K, L)
    factor: Tensor  # (..., K, L·N, L·N), lower triangular
    aims: Tensor  # (..., K, L·N, 1): factor⁻¹·b

    def unsorted(self, values: Tensor) -> Tensor:
        """From (..., K, L·M) to (..., L, M, K)."""
        values = values.unflatten(-1, (self.order.shape[-1], -1))
        return values.take_along_dim(self.order.argsort(-1).unsqueeze(-1), -2).movedim(-3, -1)

    def unrounded(self) -> Tensor:
        """A⁻¹·b, (..., K, L·N)."""
        return torch.linalg.solve_triangular(self.factor.mH, self.aims, upper=True).squeeze(-1)


def mean_multiplier(iterate: Iterate) -> Tensor:
    """The λ (..., 1, 1) of an antenna at the price 1."""
    mean = iterate.weight.sum(-1) / iterate.odds.shape[-2]
    return per_sample(mean.where(mean > guards_for(mean.dtype, 1).negligible, 1.0), 2)


def state_streams(
    problem: Problem, iterate: Iterate, bits: Tensor, disturbance: Tensor, plan: Plan
) -> Streams:
    """From the users' side, for whole `bits` (..., L, K)."""
    antennas, grid = problem.channel.shape[-1], shaping.GRIDS[plan.grid]
    order = _order(iterate, bits, plan)
    members = per_sample(order * antennas, 1) + torch.arange(antennas, device=order.device)
    members = members.flatten(-2)

    def by_place(values: Tensor) -> Tensor:  # from (..., L, N or 1, K)
        values = values.expand(iterate.precoder.shape).flatten(-3, -2)
        return values.mT.take_along_dim(members, -1)

    bits_each, grid_scales = bits.unsqueeze(-2), iterate.grid_scales.double().unsqueeze(-2)
    live = by_place(bits_each > 0)
    system, wanted = _systems(problem, iterate)
    system = system.take_along_dim(members[..., None], -2).take_along_dim(members[..., None, :], -1)
    system = system * (live.unsqueeze(-1) & live.unsqueeze(-2))
    diagonal = system.detach().diagonal(dim1=-2, dim2=-1).real
    system = system + torch.diag_embed(
        diagonal * rounding_ridge(diagonal.dtype, *members.shape[-2:])
    )

    mean = mean_multiplier(iterate).double()
    ridge, stiffness = (iterate.pass_prices * mean).unsqueeze(-1), torch.ones_like(grid_scales)
    if iterate.loading is not None:
        stiffness = iterate.loading.double().clamp(-MOST_LOADING, MOST_LOADING).exp2().unsqueeze(-2)
    if not grid.ladder:
        heard = (iterate.weight * disturbance).double().sum(-1) / problem.users
        restraint = shaping.RESTRAINT * 2 ** shaping.restraint_octaves(plan.passed)
        span = (grid_scales * grids.reach_of(plan, bits_each)).square()
        ridge = ridge + per_sample(restraint * heard, 3) / nonzero(span) * (span > 0)
    ridge = by_place(ridge * stiffness)
    if grid.ladder:
        growth = by_place(stiffness * 0.25 ** bits_each.double())
        # For the gradient this part is a constant share of λ, times the caller's loading.
        share = by_place(stiffness) * mean
        ridge = ridge + _grown(system.detach(), ridge.detach(), growth.detach()) * (
            share / share.detach()
        )
    factor = torch.linalg.cholesky_ex(system + torch.diag_embed(ridge)).L
    wanted = (wanted.take_along_dim(members, -1) * live).unsqueeze(-1)
    aims = torch.linalg.solve_triangular(factor, wanted, upper=False)
    bits, grid_scales = (
        part.mT.take_along_dim(order, -1) for part in (bits, grid_scales[..., 0, :])
    )
    return Streams(order, bits, grid_scales, factor, aims)


def round_sequence(streams: Streams, turn: Tensor, plan: Plan) -> tuple[Tensor, Tensor, Tensor]:
    """The points (..., K, L·N), their units (..., K, L) and the cost of their errors (..., K).

    `turn` (..., K) is a complex factor on b. It may have a further axis in front.
    """
    roots = diagonal_of(streams.factor).real
    couplings, aps = streams.factor.mH / roots.unsqueeze(-1), streams.order.shape[-1]
    centres, antennas = turn.unsqueeze(-1) * streams.aims[..., 0] / roots, roots.shape[-1] // aps
    points, grid_scales, cost = [], [], torch.zeros_like(turn.real)
    for place in reversed(range(aps)):
        block = slice(place * antennas, (place + 1) * antennas)
        bits = streams.bits[..., place]
        grid_scale = streams.grid_scales[..., place].expand(turn.shape)
        if shaping.GRIDS[plan.grid].ladder:
            within, alone = couplings[..., block, block], centres[..., block, None]
            free = torch.linalg.solve_triangular(within.detach(), alone.detach(), upper=True)
            grid_scale = grids.fitted_grid_scales(plan, free[..., 0], bits)
        grid_scales.append(grid_scale)
        for i in reversed(range(block.start, block.stop)):
            centre = centres[..., i : i + 1]
            points.append(grids.on_grid(plan, centre, grid_scale, bits))
            cost = cost + roots[..., i].square() * abs2(points[-1] - centre)[..., 0]
            centres = centres[..., :i] - couplings[..., :i, i] * points[-1]
    return torch.cat(points[::-1], -1), torch.stack(grid_scales[::-1], -1), cost


def _order(iterate: Iterate, bits: Tensor, plan: Plan) -> Tensor:
    """Branches whose errors are heard least come first, and so are rounded last."""
    grid, aps = shaping.GRIDS[plan.grid], torch.arange(bits.shape[-2], device=bits.device)
    error = abs2(iterate.precoder).sum(-2) if grid.ladder else iterate.grid_scales.square()
    if grid.ladder or not grid.integers:
        error = error * 0.25 ** bits.to(error.dtype)
    octaves = shaping.order_octaves(plan.passed, aps).to(error.dtype)
    heard = error * (iterate.diagonals.sum(-1) * octaves.exp2()).unsqueeze(-1)
    return heard.where(bits > 0, torch.inf).mT.argsort(dim=-1, stable=True)


def _systems(problem: Problem, iterate: Iterate) -> tuple[Tensor, Tensor]:
    """A (..., K, L·N, L·N) without its ridge, and b.

    WMMSE prices an error in a user's own signal as highly as interference, though the rate hardly
    depends on it. So a stream's own rows weigh less, with a target that keeps the slope.
    """
    rows, weight = problem.channel.flatten(-2).to(torch.complex128), iterate.weight.double()
    gram = (rows.mH @ (weight.unsqueeze(-1) * rows)).unsqueeze(-3)
    if (errors := weighted_errors(problem, weight)) is not None:
        blocks = errors.movedim(-3, -1)
        gram = gram + torch.diag_embed(blocks, dim1=-4, dim2=-2).flatten(-2).flatten(-3, -2)
    mse = (-iterate.rate.double()).exp2()
    softness = (shaping.SOFT_SINR * mse).clamp(max=1)
    target = iterate.target.sum(-1) * (softness + mse * (1 - softness))

    def own(values: Tensor) -> Tensor:  # from (..., R, M) to (..., K, F, M)
        return values.unflatten(-2, (-1, problem.users)).transpose(-3, -2)

    relief = own(rows).mH @ own((weight * (1 - softness)).unsqueeze(-1) * rows)
    return gram - relief, own(rows.conj() * target.unsqueeze(-1)).sum(-2)


def _grown(rest: Tensor, ridge: Tensor, growth: Tensor) -> Tensor:
    """What each ridge gains where the unit follows the value, and so the error does too."""
    added = []
    for i in range(ridge.shape[-1]):
        heard, column = rest[..., 0, 0].real.clamp(min=0), rest[..., 1:, :1]
        added.append(growth[..., i] * heard)
        pivot = heard + ridge[..., i] + added[-1]
        rest = torch.addcmul(rest[..., 1:, 1:], column, column.mH / per_sample(pivot, 2), value=-1)
    return torch.stack(added, -1)
