"""Babai's rounding of all streams at once, as a beam search over each branch's grid.

A stream's sequences start from evenly spaced phases. At each branch every sequence tries two
scales, or on a "fixed" scale three widths, and the cheapest sequences go on.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.problem.plan import Plan
from cfquant.problem.shaping import GRIDS
from cfquant.quantizer import lloyd_max
from cfquant.quantizer.level_tensors import GROWTH, table_of
from cfquant.quantizer.shaped_tuning import GOLDEN, TIE_COST
from cfquant.support.tensors import abs2, per_sample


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


class _Tries(NamedTuple):
    """What every sequence tries at each branch. All broadcast to (..., K, L, 1, tries)."""

    bits: Tensor
    change: Tensor  # against the plan
    charge: Tensor  # for that, or ∞ for a try that is barred


def search(streams: Streams, plan: Plan, unit_factor: float) -> Candidates:
    """`plan.breadth` candidates. "matched" tries the σ next to `unit_factor` times the values'.

    A GPU pays for each operator in the loop, so all that can be is worked out before it.
    """
    (users, aps), device, real = streams.bits.shape[-2:], streams.bits.device, streams.pivots.dtype
    antennas, beam, fixed = streams.pivots.shape[-1] // aps, plan.breadth, plan.grid != "matched"
    thresholds, outputs, widths = (
        table_of(name, plan.levels, device, real) for name in ("thresholds", "outputs", "widths")
    )
    sequences = torch.arange(beam, device=device, dtype=real)
    turns = (sequences + GOLDEN * plan.passed) / beam
    values = streams.centres.unsqueeze(-2) * (0.5j * math.pi * turns).exp().unsqueeze(-1)
    cost = TIE_COST * streams.bit_price.unsqueeze(-1) * sequences
    debt = -streams.spare.unsqueeze(-1).expand_as(cost)
    tries = _three_widths(streams) if fixed else _planned_twice(streams)
    count = tries.charge.shape[-1]
    ladder = () if fixed else _ladder(plan, cost, unit_factor)
    units = cost.new_full((), lloyd_max.fixed_deviation(antennas, users))
    # The quantizer's thresholds lie midway between its levels, and not its outputs.
    growths = widths[:, GROWTH]
    levels, tried_growths, history = outputs / growths.unsqueeze(-1), growths.take(tries.bits), []

    for place in reversed(range(aps)):
        first, last = place * antennas, (place + 1) * antennas
        within, centres = streams.couplings[..., first:last, first:last], values[..., first:last]
        bits, change, charge = (part[..., place, :, :] for part in tries)
        growth = tried_growths[..., place, :, :]
        if not fixed:
            units = _two_units(within, centres, *ladder)
        elif place:  # the branch that is rounded last pays a stream's debt, so its bits must do
            debts = debt.unsqueeze(-1) + change
            charge = charge.masked_fill(debts > streams.bits[..., :1, None], torch.inf)
        else:
            bits, charge = _paying(streams, debt)
            growth = growths.take(bits)

        step, within = units * growth, per_sample(within.movedim(-2, 0), 2)
        points: list[Tensor] = []
        left = (centres.movedim(-1, 0).unsqueeze(-1) / step).contiguous()  # each ends as its error
        for n in reversed(range(antennas)):
            cells = torch.searchsorted(thresholds, torch.view_as_real(left[n]))
            points.insert(0, torch.view_as_complex(levels[bits.unsqueeze(-1), cells]))
            left.addcmul_(within[..., n, :, :], points[0], value=-1)
        pivots = per_sample(streams.pivots[..., first:last].movedim(-1, 0), 2)
        errors = (torch.view_as_real(left * step).square() * pivots.unsqueeze(-1)).sum((0, -1))
        cost, kept = (cost.unsqueeze(-1) + errors + charge).flatten(-2).topk(beam, largest=False)

        parents = kept // count
        block = _rows((torch.stack(points, -1) * step.unsqueeze(-1)).flatten(-3, -2), kept)
        if place:
            values = _rows(values[..., :first], parents)
            values = values - block @ streams.couplings[..., :first, first:last].mT
            debt = debts.flatten(-2).gather(-1, kept) if fixed else debt
        history.append(
            (parents, block, kept, (bits if fixed else units).expand(*cost.shape, count))
        )

    blocks, grids = _traced_back(history[::-1])
    bits = grids if fixed else streams.bits.unsqueeze(-2).expand_as(grids)
    units = units.expand_as(grids) if fixed else grids
    return Candidates(blocks, bits, units.where(cost.unsqueeze(-1) < torch.inf, math.nan))


def _rows(values: Tensor, places: Tensor) -> Tensor:
    """Those rows of values (..., B, M) that the places (..., B′) name."""
    return values.gather(-2, places.unsqueeze(-1).expand(*places.shape, values.shape[-1]))


def _traced_back(history: Sequence[tuple[Tensor, ...]]) -> tuple[Tensor, Tensor]:
    """Each final sequence's points (..., B, L, N) and grids (..., B, L), from the last step on.

    A step has its sequences' parents, their points, which tries they were, and all tries' grids.
    """
    parents, blocks, kept, grids = (torch.stack(part) for part in zip(*history, strict=True))
    ancestors = [torch.arange(kept.shape[-1], device=kept.device).expand_as(kept[0])]
    for earlier in parents[:-1]:
        ancestors.append(earlier.gather(-1, ancestors[-1]))
    places = torch.stack(ancestors)
    grids = grids.flatten(-2).gather(-1, kept.gather(-1, places))
    return _rows(blocks, places).movedim(0, -2), grids.movedim(0, -1)


def _ladder(plan: Plan, like: Tensor, factor: float) -> tuple[Tensor, Tensor]:
    """A packet's rungs in pairs of neighbours, and the power of a coefficient between the pairs."""
    grid = GRIDS[plan.grid]
    rungs = torch.arange(grid.rungs + 1, dtype=like.dtype, device=like.device)
    rungs = plan.finest * (grid.ladder * rungs).exp2()
    return rungs.unfold(0, 2, 1), 2 * (rungs[1:-1] / factor).square()


def _two_units(within: Tensor, centres: Tensor, pairs: Tensor, bounds: Tensor) -> Tensor:
    """The rungs (..., K, B, 2) on both sides of what a branch needs."""
    free = torch.linalg.solve_triangular(within, centres.mT, upper=True, unitriangular=True)
    return pairs[torch.searchsorted(bounds, abs2(free).mean(-2).contiguous(), right=True)]


def _planned_twice(streams: Streams) -> _Tries:
    """For each of the two units. A branch that is not sent needs only one."""
    planned, steps = per_sample(streams.bits, 2), torch.arange(2, device=streams.bits.device)
    barred = (planned == 0) & (steps > 0)
    charge = torch.zeros_like(barred, dtype=streams.pivots.dtype).masked_fill(barred, torch.inf)
    return _Tries(planned, torch.zeros_like(planned), charge)


def _three_widths(streams: Streams) -> _Tries:
    """A bit fewer, as planned and a bit more."""
    planned, widest, narrowest = (
        per_sample(part, 2) for part in (streams.bits, streams.widest, streams.narrowest)
    )
    asked = planned + torch.arange(-1, 2, device=planned.device)
    bits, barred = asked.clamp(min=0).minimum(widest), (asked < narrowest) | (asked > widest)
    charge = (bits - planned) * per_sample(streams.bit_price, 3)
    return _Tries(bits, bits - planned, charge.masked_fill(barred, torch.inf))


def _paying(streams: Streams, debt: Tensor) -> tuple[Tensor, Tensor]:
    """The width (..., K, B, 3) of the branch that is rounded last. Two of its tries are barred."""
    planned, widest = streams.bits[..., :1], streams.widest[..., :1]
    bits = (planned - debt).minimum(widest).clamp(min=0)
    charge = ((bits - planned) * streams.bit_price.unsqueeze(-1)).unsqueeze(-1)
    return bits.unsqueeze(-1).expand(*bits.shape, 3), torch.nn.functional.pad(
        charge, (0, 2), value=math.inf
    )
