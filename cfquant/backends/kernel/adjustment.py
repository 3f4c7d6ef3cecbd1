"""What an unrolled layer does to a solved block. See `reference.learned.adjust_block`."""

import math

from cfquant.backends.kernel.distortion import bits_of_odds, fixed_deviation
from cfquant.backends.kernel.workspace import Work
from cfquant.backends.simd.across import total
from cfquant.backends.simd.jit import Lanes, Number, Table, inlined, step
from cfquant.backends.simd.lanes import (
    abs2,
    clamp,
    dot,
    exp2,
    imag,
    join,
    mul_add,
    real,
    sqrt,
    where,
)
from cfquant.backends.simd.tables import filled, tiles
from cfquant.problem.tweaks import CLIPPING, REACH, REACH_A_BIT, REACH_AT_ZERO, RELAXATION

_LN2 = math.log(2)


@step
def adjust_block(out: Table, solved: Table, old: Table, odds: Table, work: Work, t: int) -> Number:
    """Over-relax, clip and limit a block. Returns the factor that limited its power."""
    tweaks, squares = work.given.tweaks[t].each, filled(out, 0.0)
    relaxation, clipping = tweaks[RELAXATION], tweaks[CLIPPING]
    for k in tiles(out):
        reach = _unit_reach(work, t) * mul_add(bits_of_odds(odds[k]), REACH_A_BIT, REACH_AT_ZERO)
        for n in range(out.shape[0]):
            entry = mul_add(relaxation, solved[n, k] - old[n, k], solved[n, k])
            out[n, k] = entry = mul_add(clipping, _clipped(entry, reach) - entry, entry)
            squares += abs2(entry)
    if not total(squares) > 1 + 8 * work.epsilon:
        return 1.0
    shrink = 1 / sqrt(total(squares))
    for k in tiles(out):
        for n in range(out.shape[0]):
            out[n, k] *= shrink
    return shrink


@step
def adjust_block_adjoint(work: Work, l: int, t: int) -> None:
    """AP l's adjoint becomes that of its solved block. `overshot` gets the old block's."""
    before, d_tweaks, tweaks = work.tape[2 * t], work.d_problem.tweaks, work.given.tweaks[t].each
    solved, old, odds = work.tape[2 * t + 1].solved[l], before.precoder[l], before.odds[l]
    seeds, adjusted, along = work.grad.precoder[l], work.block.change, filled(odds, 0.0)
    shrink = adjust_block(adjusted, solved, old, odds, work, t)
    for k in tiles(odds):
        for n in range(seeds.shape[0]):
            along += dot(seeds[n, k], adjusted[n, k])
    radial = total(along) if shrink < 1 else 0.0
    relaxation, clipping, sigma = tweaks[RELAXATION], tweaks[CLIPPING], _unit_reach(work, t)
    for k in tiles(odds):
        reach = sigma * mul_add(bits_of_odds(odds[k]), REACH_A_BIT, REACH_AT_ZERO)
        d_log_reach = filled(odds, 0.0)
        for n in range(seeds.shape[0]):
            seed, move = shrink * (seeds[n, k] - radial * adjusted[n, k]), solved[n, k] - old[n, k]
            entry = mul_add(relaxation, move, solved[n, k])
            held = _clipped(entry, reach)
            outside = join(
                where(real(held) == real(entry), 0, real(seed)),
                where(imag(held) == imag(entry), 0, imag(seed)),
            )
            d_tweaks[CLIPPING, 0] += dot(seed, held - entry)
            d_log_reach += clipping * dot(outside, held)
            seed -= clipping * outside
            d_tweaks[RELAXATION, 0] += dot(seed, move)
            work.block.overshot[n, k], seeds[n, k] = -relaxation * seed, (1 + relaxation) * seed
        d_tweaks[REACH, 0] += _LN2 * d_log_reach
        d_bits = d_log_reach / reach * sigma * REACH_A_BIT
        work.grad.odds[l, k] -= where(odds[k] > 0, d_bits / (2 * _LN2 * odds[k] * (1 + odds[k])), 0)


@inlined
def _unit_reach(work: Work, t: int) -> Number:
    """The `fixed` quantizer's σ, times the layer's factor."""
    return exp2(work.given.tweaks.each[t, REACH]) * fixed_deviation(work.iterate.precoder)


@inlined
def _clipped(entry: Lanes, reach: Lanes) -> Lanes:
    """Both parts held within ±reach."""
    return join(clamp(real(entry), -reach, reach), clamp(imag(entry), -reach, reach))
