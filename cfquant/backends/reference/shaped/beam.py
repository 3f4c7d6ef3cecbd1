"""Babai's rounding of all streams at once, as a beam search over each branch's grid.

A stream's sequences start from evenly spaced phases. At each branch every sequence tries two
scales, or on a "fixed" scale three widths, and the cheapest sequences go on.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.problem.plan import Plan
from cfquant.problem.shaping import GRIDS
from cfquant.quantizer import lloyd_max
from cfquant.quantizer.level_tensors import GROWTH, table_of
from cfquant.quantizer.shaped_tuning import GOLDEN, TIE_COST
from cfquant.support.tensors import abs2


class Streams(NamedTuple):
    """K problems min pᴴ·A·p − 2·Re(bᴴ·p), each in its own order. The last AP is rounded first."""

    couplings: Tensor  # (..., K, L·N, L·N): U of A = Uᴴ·pivots·U, with a unit diagonal
    pivots: Tensor  # (..., K, L·N)
    centres: Tensor  # (..., K, L·N): U·A⁻¹·b
    bits: Tensor  # (..., K, L), as planned
    widest: Tensor  # (..., K, L)
    narrowest: Tensor  # (..., K, L)
    spare: Tensor  # (..., K): the bits that a stream may spend beyond its plan
    bit_price: Tensor  # (..., K): of one more bit for each real number of a branch


class Candidates(NamedTuple):
    """B roundings of each stream. One that breaks the budget has NaN in its `units`."""

    points: Tensor  # (..., K, B, L, N)
    bits: Tensor  # (..., K, B, L)
    units: Tensor  # (..., K, B, L)


def search(streams: Streams, plan: Plan, unit_factor: float) -> Candidates:
    """`plan.breadth` candidates. "matched" tries the σ next to `unit_factor` times the values'."""
    (users, aps), device = streams.bits.shape[-2:], streams.bits.device
    antennas, beam, real = streams.pivots.shape[-1] // aps, plan.breadth, streams.pivots.dtype
    thresholds, outputs, widths = (
        table_of(name, plan.levels, device, real) for name in ("thresholds", "outputs", "widths")
    )
    sequences = torch.arange(beam, device=device, dtype=real)
    turns = (sequences + GOLDEN * plan.passed) / beam
    values = streams.centres.unsqueeze(-2) * (0.5j * math.pi * turns).exp().unsqueeze(-1)
    cost = TIE_COST * streams.bit_price.unsqueeze(-1) * sequences
    debt = -streams.spare.unsqueeze(-1).expand_as(cost)
    chosen = values.real.new_zeros((*cost.shape, aps, 2))  # each place's bits and unit
    steps = torch.arange(2 if plan.grid == "matched" else 3, device=device)

    for place in reversed(range(aps)):
        first, last = place * antennas, (place + 1) * antennas
        within, centres = streams.couplings[..., first:last, first:last], values[..., first:last]
        planned = streams.bits[..., place, None, None]
        if plan.grid == "matched":
            unit = _two_units(within, centres, steps, unit_factor, plan)
            bits, barred = planned.expand_as(unit), (planned == 0) & (steps > 0)
        else:
            bits, barred = _three_widths(streams, place, debt, steps)
            unit = cost.new_full((), lloyd_max.fixed_deviation(antennas, users)).expand_as(bits)

        # The quantizer's thresholds lie midway between its levels, and not its outputs.
        shrunk = (1 / (unit * widths[:, GROWTH].take(bits))).unsqueeze(-1)
        rows, centres = (bits * outputs.shape[-1]).unsqueeze(-1), centres.unsqueeze(-2)
        points, errors = [], []
        for n in reversed(range(antennas)):
            centre = centres[..., n]
            cells = torch.searchsorted(thresholds, torch.view_as_real(centre) * shrunk)
            points.append(torch.view_as_complex(outputs.take(cells + rows)) * unit)
            errors.append(points[-1] - centre)
            coupling = within[..., None, None, :n, n]
            centres = torch.addcmul(centres[..., :n], coupling, points[-1][..., None], value=-1)
        pivots = streams.pivots[..., None, None, first:last]
        more = (abs2(torch.stack(errors[::-1], -1)) * pivots).sum(-1)
        if plan.grid != "matched":
            more = more + (bits - planned) * streams.bit_price[..., None, None]
        tried = (cost.unsqueeze(-1) + more).masked_fill(barred, torch.inf).flatten(-2)

        cost, kept = tried.topk(beam, largest=False)
        parents = kept // len(steps)
        bits, unit = (part.flatten(-2).gather(-1, kept) for part in (bits, unit))
        block = torch.stack(points[::-1], -1).flatten(-3, -2).take_along_dim(kept[..., None], -2)
        values = values.take_along_dim(parents[..., None], -2)
        moved = values[..., :first] - block @ streams.couplings[..., :first, first:last].mT
        values = torch.cat([moved, block, values[..., last:]], -1)
        chosen = chosen.take_along_dim(parents[..., None, None], -3)
        chosen[..., place, :] = torch.stack([bits, unit], -1)
        debt = debt.gather(-1, parents) + bits - planned[..., 0]
    units = chosen[..., 1].where(cost.unsqueeze(-1) < torch.inf, math.nan)
    return Candidates(values.unflatten(-1, (aps, antennas)), chosen[..., 0].long(), units)


def _two_units(within: Tensor, centres: Tensor, steps: Tensor, factor: float, plan: Plan) -> Tensor:
    """The rungs (..., K, B, 2) of a packet's ladder on both sides of what a branch needs."""
    grid = GRIDS[plan.grid]
    free = torch.linalg.solve_triangular(within, centres.mT, upper=True, unitriangular=True)
    needed = abs2(free).mean(-2) * ((factor / plan.finest) ** 2 / 2)
    rung = (needed.log2() / (2 * grid.ladder)).floor().clamp(0, grid.rungs - 1)
    return plan.finest * (grid.ladder * (rung.unsqueeze(-1) + steps)).exp2()


def _three_widths(
    streams: Streams, place: int, debt: Tensor, steps: Tensor
) -> tuple[Tensor, Tensor]:
    """A bit fewer, as planned and a bit more (..., K, B, 3), and which of them are barred.

    The branch that is rounded last pays a stream's debt, so no debt may exceed its bits.
    """
    planned, widest, narrowest = (
        part[..., place, None, None] for part in (streams.bits, streams.widest, streams.narrowest)
    )
    if place == 0:
        bits = (planned - debt.unsqueeze(-1)).minimum(widest).expand(*debt.shape, len(steps))
        return bits.clamp(min=0), (steps != 1).expand_as(bits)
    bits = (planned + steps - 1).expand(*debt.shape, len(steps))
    unpaid = debt.unsqueeze(-1) + steps - 1 > streams.bits[..., :1, None]
    return bits.clamp(min=0).minimum(widest), (bits < narrowest) | (bits > widest) | unpaid
