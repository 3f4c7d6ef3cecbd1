"""One AP's subproblem: the best block within its power limit. See `reference.block`."""

import numpy as np

from cfquant.backends.kernel.systems import Block, factorize, substitute
from cfquant.backends.kernel.workspace import Work
from cfquant.backends.simd.across import total
from cfquant.backends.simd.jit import Lanes, Number, Table, inlined
from cfquant.backends.simd.lanes import (
    abs2,
    absolute,
    add_part_products,
    imag,
    maximum,
    minimum,
    mul_add,
    real,
    sqrt,
    where,
)
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.tables import filled, number, tiles

_MOST_TRIALS = 30  # two are usual
_SLACK = 64  # rounding errors allowed in the last, linear step


@inlined
def solve_block(block: Block, work: Work, guess: Number, trace: Number) -> Number:
    """Put the best block into `block.solution`, and return its λ.

    The search is the reference's, but it stops as soon as a linear step finishes the job. The
    systems must be factorized at `guess` already, which a CPU can overlap with other work.
    """
    rhs, solution, descent, epsilon = block.rhs, block.solution, block.descent, work.epsilon
    antennas, squares = rhs.shape[0], filled(rhs, 0.0)
    for k in tiles(rhs):
        for n in unrolled(antennas):
            squares += where(block.added[n, k] < np.inf, abs2(rhs[n, k]), 0)
    size = sqrt(total(squares))
    zero = work.least_multiplier * (size + trace)
    low = maximum(size - 2 * trace, zero)
    high, multiplier, change = maximum(size, low), guess, number(rhs, 0.0)
    moved = speed = slope = change
    for trial in range(_MOST_TRIALS):
        if trial:
            factorize(block, work, multiplier)
        power = total(substitute(solution, block, work, rhs)[0])
        if not power > 1:
            if multiplier <= low:
                break  # the limit does not bind, or only rounding error is left
            high = minimum(high, multiplier)
        if trial:  # the last trial's descent usually serves for what is left
            step = 0.5 * (power - 1) / total(_overlap(solution, descent))
            drift = absolute(step) * speed * (absolute(step) + 2 * moved)
            if _is_close(drift, low * slope, epsilon) and multiplier + step > zero < low:
                multiplier, change = multiplier + step, step
                break
        speeds, slopes = substitute(descent, block, work, solution)
        speed, slope = total(speeds), total(slopes)  # ‖dp/dλ‖² and −½·d power/dλ
        step = (sqrt(power) - 1) * (power / slope)
        low = minimum(maximum(multiplier + step, low), high)
        close = _is_close(step * speed * step, low * slope, epsilon)
        if (close and low > zero) or absolute(power - 1) <= 4 * epsilon:
            multiplier, change = low, step
            break
        distance = slope / speed
        moving = slope * distance
        fitted = multiplier + distance * (sqrt(moving / (1 - (power - moving))) - 1)
        fitted = maximum(fitted, low) if fitted <= high else sqrt(low) * sqrt(high)
        multiplier, moved = fitted, absolute(fitted - multiplier)

    if change != 0:
        for k in tiles(rhs):
            for n in unrolled(antennas):
                solution[n, k] = mul_add(-change, descent[n, k], solution[n, k])
    power = total(_overlap(solution, solution))
    if power > 1 + 4 * epsilon:
        shrink = 1 / sqrt(power)
        for k in tiles(rhs):
            for n in unrolled(antennas):
                solution[n, k] *= shrink
    return multiplier if multiplier > zero else 0.0


@inlined
def solve_dual(block: Block, work: Work, solved: Table, multiplier: Number) -> None:
    """The adjoint of `solve_block`: from its block's in `rhs` to its rhs's in `solution`.

    Where the limit binds, λ moves so that the power stays put. So no part along `solved` is left.
    """
    dual, descent = block.solution, block.descent
    factorize(block, work, multiplier)
    substitute(dual, block, work, block.rhs)
    if multiplier > 0:
        slope = total(substitute(descent, block, work, solved)[1])
        shift = total(_overlap(solved, dual)) / slope if slope > 0 else 0.0
        for k in tiles(dual):
            for n in unrolled(dual.shape[0]):
                dual[n, k] = mul_add(-shift, descent[n, k], dual[n, k])


@inlined
def _is_close(drift: Number, reach: Number, epsilon: Number) -> bool:
    """Whether p − step·descent will do, given drift = step²·speed and reach = λ·slope.

    It is off by step²·‖descent‖/x, where x is λ at worst and usually near slope/speed. This takes
    their geometric mean.
    """
    return drift * drift <= (_SLACK * epsilon) * (_SLACK * epsilon) * reach < np.inf


@inlined
def _overlap(left: Table, right: Table) -> Lanes:
    """Lanes of Re Σ conj(left)·right."""
    overlap = filled(left, 0j)
    for n in unrolled(left.shape[0] - 1, -1, -1):  # as `substitute` gives them
        for k in tiles(left):
            overlap = add_part_products(left[n, k], right[n, k], overlap)
    return real(overlap) + imag(overlap)
