"""One AP's subproblem, with one stream's N×N system in each lane. See `solver.block`."""

from typing import Any

import numpy as np

from cfquant.backends.kernel import wide
from cfquant.backends.kernel.workspace import Block, is_wide
from cfquant.core.constants import Guards
from cfquant.simd.jit import Table, inlined, step
from cfquant.simd.lanes import abs2, conj, dot, imag, join, maximum, mul_add, real, total, where
from cfquant.simd.tables import filled, row_totals, tiles

_MOST_STEPS = 30  # two are usual
_SLACK = 64  # rounding errors allowed in the last, linear step


@inlined
def form_gram(block: Block, channel: Table, weight: Table, diagonal: Table) -> None:
    """Weight the AP's channel, and form A and its diagonal D."""
    weighted, summands, antennas = block.weighted, block.summands, channel.shape[0]
    for n in range(antennas):
        for k in tiles(channel):
            weighted[n, k] = weight[k] * channel[n, k]
    if is_wide(block):
        wide.form_root(block, channel, weight, diagonal)
        return
    for n in range(antennas):
        for m in range(n + 1):
            entry = filled(channel, 0j)
            for k in tiles(channel):
                entry = mul_add(conj(weighted[n, k]), channel[m, k], entry)
            summands[m * antennas + n, 0] = imag(entry)
            summands[n * antennas + m, 0] = real(entry)
    for first in tiles(block.gram):
        block.gram[first] = row_totals(summands, first)
    for n in range(antennas):
        diagonal.each[n] = block.diagonal.each[n] = block.gram.each[n * antennas + n]


@inlined
def gram_entry(block: Block, n: int, m: int) -> Any:
    """A[n, m] in every lane, for m < n."""
    gram, antennas = block.gram, block.rhs.shape[0]
    return join(
        filled(gram, gram.each[n * antennas + m]), filled(gram, gram.each[m * antennas + n])
    )


@step
def add_errors(block: Block, error_cov: Table, weight: Table, diagonal: Table) -> None:
    """Add the users' weighted error covariances (N, N, K) to A and D."""
    antennas = error_cov.shape[0]
    for n in range(antennas):
        for m in range(n + 1):
            entry = filled(weight, 0j)
            for k in tiles(weight):
                entry = mul_add(weight[k], error_cov[n, m, k], entry)
            if m < n:
                block.gram.each[n * antennas + m] += total(entry).real
                block.gram.each[m * antennas + n] += total(entry).imag
            else:
                diagonal.each[n] = block.diagonal.each[n] = diagonal.each[n] + total(entry).real


@inlined
def factorize(block: Block, multiplier: float, guards: Guards) -> None:
    """A + odds·D + λ·I = L·diag(pivots)·Lᴴ for every stream.

    An inverse pivot of 0 takes a dropped branch or an unheard antenna out of the system.
    """
    if is_wide(block):
        wide.factorize(block, multiplier, guards)
        return
    odds, lower, inverse_pivots = block.loading, block.lower, block.inverse_pivots
    for k in tiles(odds):
        live = odds[k] > 0
        loading = maximum(odds[k], guards.least_loading)
        for n in range(block.rhs.shape[0]):
            diagonal = block.diagonal.each[n]
            added = mul_add(loading, diagonal, multiplier)  # no exact pivot is smaller
            pivot = added + diagonal
            for m in range(n):
                # The unused upper triangle keeps L·pivot for the row at hand.
                entry = gram_entry(block, n, m)
                for j in range(m):
                    entry = mul_add(-lower[j, n, k], conj(lower[m, j, k]), entry)
                lower[m, n, k] = entry
                lower[n, m, k] = entry * inverse_pivots[m, k]
                pivot -= abs2(entry) * inverse_pivots[m, k]
            heard = filled(odds, diagonal) > guards.negligible
            inverse_pivots[n, k] = where(live & heard, 1 / maximum(pivot, added), 0)


@inlined
def substitute(out: Table, block: Block, rhs: Table) -> tuple[float, float]:
    """Solve the factorized systems S·out = rhs. Returns Σ‖out‖² and Σ rhsᴴ·out."""
    if is_wide(block):
        return wide.substitute(out, block, rhs)
    lower, inverse_pivots = block.lower, block.inverse_pivots
    antennas = out.shape[0]
    power = inner = filled(out, 0.0)
    for k in tiles(out):
        for n in range(antennas):
            entry = rhs[n, k]
            for m in range(n):
                entry = mul_add(-lower[n, m, k], out[m, k], entry)
            out[n, k] = entry
        for n in range(antennas - 1, -1, -1):
            entry = out[n, k] * inverse_pivots[n, k]
            inner += dot(entry, out[n, k])
            for m in range(antennas - 1, n, -1):
                entry = mul_add(-conj(lower[m, n, k]), out[m, k], entry)
            out[n, k] = entry
            power += abs2(entry)
    return total(power), total(inner)


@inlined
def solve_block(block: Block, guess: float, guards: Guards) -> float:
    """Put the best block within the power limit into `block.solution`, and return its λ.

    The search is that of `solver.block`, but it stops as soon as a linear step finishes the job.
    The systems must be factorized at `guess` already, which the CPU can overlap with other work.
    """
    rhs, solution, descent = block.rhs, block.solution, block.descent
    antennas = rhs.shape[0]
    squares, trace = filled(rhs, 0.0), 0.0
    for n in range(antennas):
        trace += block.diagonal.each[n]
        for k in tiles(rhs):
            squares += where(block.loading[k] > 0, abs2(rhs[n, k]), 0)
    size = np.sqrt(np.float64(total(squares)))
    zero = guards.least_multiplier * (size + trace)
    low = max(size - 2 * trace, zero)

    high = max(size, low)
    multiplier, change = np.float64(guess), 0.0
    for trial in range(_MOST_STEPS):
        if trial:
            factorize(block, multiplier, guards)
        power, _ = substitute(solution, block, rhs)
        change = 0.0
        if not power > 1:
            if multiplier <= low:
                break  # the limit does not bind, or only rounding error is left
            high = min(high, multiplier)
        speed, slope = substitute(descent, block, solution)  # ‖dp/dλ‖² and −½·d power/dλ
        change = (np.sqrt(power) - 1) * (power / slope)
        low = min(max(low, multiplier + change), high)
        # p − change·descent is off by change²·‖descent‖/x, where x is λ at worst and usually near
        # slope/speed. This takes their geometric mean.
        close = (change**2 * speed) ** 2 <= (_SLACK * guards.epsilon) ** 2 * low * slope < np.inf
        if (close and low > zero) or abs(power - 1) <= 4 * guards.epsilon:
            multiplier = low
            break
        change = 0.0

        distance = slope / speed
        moving = slope * distance
        fitted = multiplier + distance * (np.sqrt(moving / (1 - (power - moving))) - 1)
        multiplier = max(fitted, low) if fitted <= high else np.sqrt(low * high)

    squares = filled(rhs, 0.0)
    for n in range(antennas):
        for k in tiles(rhs):
            if change != 0:
                solution[n, k] = mul_add(-change, descent[n, k], solution[n, k])
            squares += abs2(solution[n, k])
    if total(squares) > 1 + 4 * guards.epsilon:
        shrink = 1 / np.sqrt(total(squares))
        for n in range(antennas):
            for k in tiles(rhs):
                solution[n, k] *= shrink
    return multiplier if multiplier > zero else 0.0
