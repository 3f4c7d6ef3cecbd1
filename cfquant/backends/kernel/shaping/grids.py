"""Values on a `problem.shaping.Grid`. See `reference.grids`."""

from cfquant.backends.kernel.workspace import Work
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Lanes, inlined, step
from cfquant.backends.simd.lanes import (
    absolute,
    clamp,
    exp2,
    floor,
    imag,
    join,
    log2,
    maximum,
    mul_add,
    real,
    where,
)
from cfquant.backends.simd.tables import picked, picked_two
from cfquant.problem.constants import MAX_BITS
from cfquant.problem.shaping import INTEGER_SLACK
from cfquant.quantizer.level_tensors import REACH, SLICES_A_LEVEL


@step
def reach_of(work: Work, bits: Lanes) -> Lanes:
    """The largest magnitude on a grid, in its unit."""
    if work.integers:
        return 0.5 * exp2(maximum(bits, 1))
    return picked(work.given.widths, maximum(bits, 1), REACH)


@inlined
def middle_slice(bits: Lanes) -> Lanes:
    """Half the number of slices that `nearest` looks in."""
    return (SLICES_A_LEVEL / 2) * exp2(maximum(bits, 1))


@inlined
def nearest(work: Work, value: Lanes, reach: Lanes, middle: Lanes, density: Lanes) -> Lanes:
    """The grid's nearest point to a complex value, in units. `density` is middle/reach."""
    if work.integers:
        x, y = floor(real(value) + 0.5), floor(imag(value) + 0.5)
        return join(clamp(x, -reach, reach - 1), clamp(y, -reach, reach - 1))
    if has(work.given.curve):
        x = searched_level(work, real(value), middle)
        return join(x, searched_level(work, imag(value), middle))
    x = nearest_output(work, real(value), middle, density)
    return join(x, nearest_output(work, imag(value), middle, density))


@inlined
def nearest_output(work: Work, x: Lanes, middle: Lanes, density: Lanes) -> Lanes:
    """The nearest of Lloyd–Max's outputs. See `quantizer.level_tensors`."""
    own = clamp(mul_add(x, density, 3 * middle), 2 * middle, 4 * middle - 1)
    below, above = picked_two(work.given.slices, own, 0)
    return where(2 * x > below + above, above, below)


@step
def searched_level(work: Work, x: Lanes, middle: Lanes) -> Lanes:
    """The nearest of a quantizer's own levels. See `quantizer.level_tensors`."""
    row = stride = middle * (2 / SLICES_A_LEVEL)
    for _ in range(MAX_BITS):
        stride = floor(0.5 * stride)
        row = where(x > picked(work.given.slices, row + stride, 1), row + stride, row)
    return picked(work.given.slices, row, 0)


@inlined
def larger_part(value: Lanes) -> Lanes:
    """The larger magnitude of the two."""
    return maximum(absolute(real(value)), absolute(imag(value)))


@inlined
def fitted_grid_scale(work: Work, peak: Lanes, bits: Lanes, reach: Lanes) -> Lanes:
    """The rung of the ladder at which a branch's largest part is about at the grid's reach."""
    span = (reach + INTEGER_SLACK if work.integers else reach) * work.finest
    rung = log2(maximum(peak / span, 0.25)) * (1 / work.ladder)
    if work.integers:
        return work.finest * exp2(work.ladder * clamp(floor(rung + 1), 0, work.rungs - bits))
    return work.finest * exp2(work.ladder * clamp(floor(rung + 0.5), 0, work.rungs))


@inlined
def slopes_at(value: Lanes, reach: Lanes) -> Lanes:
    """The rounding's slope in each part of a value in units: 1 within the range, and 0 beyond."""
    x, y = absolute(real(value)), absolute(imag(value))
    return join(where(x <= reach, 1, 0), where(y <= reach, 1, 0))


@inlined
def through_slopes(seed: Lanes, slopes: Lanes) -> Lanes:
    """Part by part."""
    return join(real(seed) * real(slopes), imag(seed) * imag(slopes))
