"""Values on a `problem.shaping.Grid`. A branch's values run along the last axis."""

import torch
from torch import Tensor

from cfquant.problem.plan import Plan
from cfquant.problem.shaping import GRIDS, INTEGER_SLACK
from cfquant.quantizer import lloyd_max
from cfquant.quantizer.codebooks import Widths, widths
from cfquant.quantizer.distortion import look_up
from cfquant.quantizer.rounding import nearest_outputs
from cfquant.support.tensors import abs2, nonzero


def reach_of(plan: Plan, bits: Tensor) -> Tensor:
    """The largest magnitude on each branch's grid, in its unit."""
    if GRIDS[plan.grid].integers:
        return (bits.clamp(min=1) - 1.0).double().exp2()
    return look_up(Widths(*widths(plan.levels)).reach, bits.clamp(min=1), torch.float64)


def fitted_grid_scales(plan: Plan, values: Tensor, bits: Tensor) -> Tensor:
    """The rung of the ladder at which each branch's largest part is about at the grid's reach."""
    grid, peak = GRIDS[plan.grid], _parts(values).abs().amax((-2, -1))
    needed = peak / (reach_of(plan, bits) + INTEGER_SLACK * grid.integers) / plan.finest
    rung = (needed.clamp(min=0.25).log2() / grid.ladder + (1.0 if grid.integers else 0.5)).floor()
    return (
        plan.finest
        * (grid.ladder * rung.clamp(min=0).minimum(grid.rungs - bits * grid.integers)).exp2()
    )


def plain_grid_scales(plan: Plan, values: Tensor, bits: Tensor) -> Tensor:
    """The units of plain rounding, for the branches (..., L, K, N) of a precoder."""
    grid = GRIDS[plan.grid]
    if not grid.ladder:
        deviation = lloyd_max.fixed_deviation(*values.shape[-2:])
        return torch.full_like(bits, deviation, dtype=torch.float64)
    return (
        fitted_grid_scales(plan, values, bits)
        if grid.integers
        else (abs2(values).mean(-1) / 2).sqrt()
    )


def on_grid(
    plan: Plan, values: Tensor, grid_scales: Tensor, bits: Tensor, plain: bool = False
) -> Tensor:
    """The nearest points, or the `plain` quantizer's. Their slope is 1 in the range, 0 beyond."""
    grid_scales, bits, parts = grid_scales[..., None, None], bits[..., None, None], _parts(values)
    scaled, reach = parts.detach() / nonzero(grid_scales), reach_of(plan, bits)
    if GRIDS[plan.grid].integers:
        points = (scaled + 0.5).floor().clamp(-reach, reach - 1)
    else:  # the quantizer's thresholds lie midway between its levels, and not its outputs
        growth = look_up(Widths(*widths(plan.levels)).growth, bits, scaled.dtype)
        points = nearest_outputs(scaled if plain else scaled / growth, bits, plan.levels)[0]
    sent = (points * grid_scales + (parts - parts.detach()) * (scaled.abs() <= reach)) * (bits > 0)
    return torch.complex(*sent.unbind(-1))


def _parts(values: Tensor) -> Tensor:
    return torch.stack([values.real, values.imag], -1)
