"""The backward pass of each step, derived by hand.

The adjoint of a complex x is ∂loss/∂Re x + i·∂loss/∂Im x, as in PyTorch. Each function adds the
adjoints of a step's inputs, given those of its outputs. `received` counts as a variable of its own.
"""

import math
from typing import Any, NamedTuple

from cfquant.backends.kernel.block import factorize, form_gram, substitute
from cfquant.backends.kernel.products import add_received, back_project, fill
from cfquant.backends.kernel.steps import loading_factor
from cfquant.backends.kernel.workspace import Block, Head, State, carve_head
from cfquant.core.constants import LOADING, TWEAKS, Guards
from cfquant.simd.jit import Array, Table, inlined, step
from cfquant.simd.lanes import (
    abs2,
    conj,
    dot,
    imag,
    join,
    lane_numbers,
    mul_add,
    real,
    total,
    where,
)
from cfquant.simd.tables import carve, filled, row_totals, tiles, width


class Scratch(NamedTuple):
    """Tables for the backward pass, which are complex unless marked."""

    before: Table  # (N, K): the block before its update
    dual: Table  # (N, K): the solution z of the adjoint system
    heard: Table  # (K, K): H·z
    residual: Table  # (K, K): diag(target) − weight·received
    overshot: Table  # (N, K): the old block's adjoint through over-relaxation
    by_log_psi: Table  # (L, K) real
    by_tweak: Table  # (TWEAKS, one vector) real
    head: Head  # its adjoints
    columns: Table  # (L·N, K) in double precision, for the start
    spread: Table  # likewise


@step
def carve_scratch(cursor: Array, channel: Array) -> Scratch:
    """Lay out the tables for channels (S, K, L, N)."""
    _, users, aps, antennas = channel.shape
    z = channel[0, 0, 0, 0]
    wide, square = (antennas, users), (users, users)
    return Scratch(
        carve(cursor, z, wide),
        carve(cursor, z, wide),
        carve(cursor, z, square),
        carve(cursor, z, square),
        carve(cursor, z, wide),
        carve(cursor, z.real, (aps, users)),
        carve(cursor, z.real, (TWEAKS, 1)),
        carve_head(cursor, z.real, users),
        carve(cursor, 0j, (aps * antennas, users)),
        carve(cursor, 0j, (aps * antennas, users)),
    )


@step
def objective(bar: State, state: State, seed: float) -> None:
    """Through J, whose adjoint is `seed`."""
    for k in tiles(state.gain):
        gain, signal = state.gain[k], state.signal[k]
        miss = 1 - gain * signal
        bar.signal[k] -= 2 * seed * gain * miss
        bar.disturbance[k] += seed * gain * gain
        bar.gain[k] += 2 * seed * (gain * state.disturbance[k] - signal * miss)


@step
def update_gain(bar: State, state: State) -> None:
    """Through `emphasize` and `update_gain`, using up the adjoints of their outputs."""
    for k in tiles(state.gain):
        gain, signal = state.gain[k], state.signal[k]
        # The target is a factor times β, and the weight another times β².
        through = bar.target[k] * state.target[k] + 2 * bar.weight[k] * state.weight[k]
        seed = bar.gain[k] + where(gain == 0, 0, through / gain)
        inverse = 1 / mul_add(signal, signal, state.disturbance[k])
        bar.signal[k] += seed * (inverse - 2 * gain * gain)
        bar.disturbance[k] -= seed * gain * inverse
        bar.gain[k] = bar.target[k] = bar.weight[k] = 0


@step
def receive(bar: State, state: State) -> None:
    """Through `receive`, using up the adjoints of signal and disturbance."""
    channel, precoder, odds = state.channel, state.precoder, state.odds
    aps, antennas, users = channel.shape
    for i in range(users):
        for k in tiles(odds):
            row = state.received[i, k]
            own = lane_numbers(row) == i - k
            rest = row - where(own, real(row), 0)
            bar.received[i, k] += 2 * bar.disturbance.each[i] * rest + where(
                own, bar.signal.each[i], 0
            )
    for l in range(aps):
        for n in range(antennas):
            power = cost = filled(odds, 0.0)
            for k in tiles(odds):
                power = mul_add(odds[l, k], abs2(precoder[l, n, k]), power)
                cost = mul_add(bar.disturbance[k], abs2(channel[l, n, k]), cost)
            distortion, seed = total(power), total(cost)
            for k in tiles(odds):
                bar.channel[l, n, k] += 2 * (distortion * bar.disturbance[k]) * channel[l, n, k]
                bar.precoder[l, n, k] += 2 * (seed * odds[l, k]) * precoder[l, n, k]
                bar.odds[l, k] += seed * abs2(precoder[l, n, k])
    for k in tiles(odds):
        bar.signal[k] = bar.disturbance[k] = 0


@step
def add_radiated(bar: State, state: State, block: Block, l: int, sign: float) -> None:
    """Through received += sign·H_l·x, with x in `block.solution` and its adjoint in `rhs`."""
    back_project(block.rhs, state.channel[l], bar.received)
    for n in range(block.rhs.shape[0]):
        for k in tiles(block.rhs):
            block.rhs[n, k] *= sign
            block.solution[n, k] *= sign
        for i in range(bar.received.shape[0]):
            entry = filled(block.rhs, 0j)
            for k in tiles(block.rhs):
                entry = mul_add(bar.received[i, k], conj(block.solution[n, k]), entry)
            _note(block.summands, i, entry)
        _add_noted(bar.channel[l, n], block.summands)


@inlined
def _note(summands: Table, i: int, entry: Any) -> None:
    """Keep lanes whose sum is to go to user i."""
    first = i + (i & -width(summands))
    summands[first, 0], summands[first + width(summands), 0] = real(entry), imag(entry)


@inlined
def _add_noted(row: Table, summands: Table) -> None:
    for k in tiles(row):
        row[k] += join(row_totals(summands, 2 * k), row_totals(summands, 2 * k + width(summands)))


@step
def allocate(by_log_psi: Table, bar: State, state: State, slope: Table, edge: int) -> float:
    """Through the η step, using up the odds' adjoint. Returns the adjoint of Btot/N."""
    aps, users = state.odds.shape
    seeds = slopes = filled(slope, 0.0)
    for l in range(aps):
        for k in tiles(slope):  # first the adjoint of ln(ψ·level)
            odds = state.odds[l, k]
            by_log_psi[l, k] = bar.odds[l, k] * -odds * (1 + odds) * slope[l, k]
            seeds += by_log_psi[l, k]
            slopes += slope[l, k]
    fill(bar.odds, 0.0)
    if edge >= 0:
        by_log_psi.each[edge // users, edge % users] -= total(seeds)
        return 0.0
    share = total(seeds) / total(slopes) if total(slopes) > 0 else 0.0
    for l in range(aps):
        for k in tiles(slope):
            by_log_psi[l, k] -= share * slope[l, k]
    return share * math.log(4)


@step
def sensitivity(bar: State, state: State, psi: Table, by_log_psi: Table) -> None:
    """Through ψ, using up the adjoint of its logarithm."""
    aps, antennas, _ = state.precoder.shape
    seed = by_log_psi
    for l in range(aps):
        for k in tiles(psi):
            seed[l, k] = where(psi[l, k] > 0, seed[l, k] / psi[l, k], 0)
        for n in range(antennas):
            cost = filled(psi, 0.0)
            for k in tiles(psi):
                entry = state.precoder[l, n, k]
                bar.precoder[l, n, k] += 2 * (state.diagonals.each[l, n] * seed[l, k]) * entry
                cost = mul_add(seed[l, k], abs2(entry), cost)
            bar.diagonals.each[l, n] = total(cost)


@step
def update_block(
    bar: State, state: State, block: Block, scratch: Scratch, l: int, guards: Guards
) -> None:
    """Through the update of AP l from `scratch.before`, which this also undoes in `state.received`.

    The new block p solves F = Hᴴ·residual − (odds·D + λ)·p = 0. By the implicit function theorem
    each input's adjoint is that of Re(zᴴF), where z solves the same system for p's adjoint.
    """
    channel, precoder, odds = state.channel[l], state.precoder[l], block.loading
    before, dual, heard, residual = scratch[:4]
    factor, by_loading = loading_factor(state), filled(odds, 0.0)
    for k in tiles(odds):
        odds[k] = factor * state.odds[l, k]
    antennas, users = channel.shape
    form_gram(block, channel, state.weight, state.diagonals[l])
    factorize(block, state.multipliers.each[l], guards)
    _solve_dual(bar, state, block, dual, l)

    fill(heard, 0.0)
    add_received(heard, channel, dual)
    for i in range(users):
        weight, overlap = state.weight.each[i], filled(odds, 0.0)
        for k in tiles(odds):
            overlap += dot(heard[i, k], state.received[i, k])
            own = where(lane_numbers(overlap) == i - k, state.target.each[i], 0)
            residual[i, k] = mul_add(-weight, state.received[i, k], own)
            bar.received[i, k] = mul_add(-weight, heard[i, k], bar.received[i, k])
        bar.target.each[i] += heard.each[i, i].real
        bar.weight.each[i] -= total(overlap)

    back_project(bar.precoder[l], channel, bar.received)
    undo = block.solution
    for n in range(antennas):
        cost = filled(odds, 0.0)
        for k in tiles(odds):
            bar.precoder[l, n, k] = -bar.precoder[l, n, k]
            undo[n, k] = before[n, k] - precoder[n, k]
            overlap = dot(dual[n, k], precoder[n, k])
            loaded = odds[k] > guards.least_loading
            by_odds = where(loaded, -state.diagonals.each[l, n] * overlap, 0)
            bar.odds[l, k] += factor * by_odds
            by_loading += odds[k] * by_odds
            cost = mul_add(where(loaded, odds[k], guards.least_loading), overlap, cost)
        seed = bar.diagonals.each[l, n] - total(cost)
        bar.diagonals.each[l, n] = 0
        for k in tiles(odds):
            bar.weight[k] += seed * abs2(channel[n, k])
            bar.channel[l, n, k] += 2 * seed * block.weighted[n, k]
        for i in range(users):
            entry = filled(odds, 0j)
            for k in tiles(odds):
                entry = mul_add(residual[i, k], conj(dual[n, k]), entry)
                entry = mul_add(-bar.received[i, k], conj(undo[n, k]), entry)
            _note(block.summands, i, entry)
        _add_noted(bar.channel[l, n], block.summands)
    add_received(state.received, channel, undo)
    if state.tweaks.shape[0]:
        bar.tweaks.each[LOADING] += math.log(2) * total(by_loading)


@inlined
def _solve_dual(bar: State, state: State, block: Block, dual: Table, l: int) -> None:
    precoder, antennas = state.precoder[l], dual.shape[0]
    back_project(block.rhs, state.channel[l], bar.received)
    for n in range(antennas):
        for k in tiles(dual):
            block.rhs[n, k] += bar.precoder[l, n, k]
    substitute(dual, block, block.rhs)
    if state.multipliers.each[l] > 0:  # λ moves so that the power stays put
        _, slope = substitute(block.descent, block, precoder)
        overlap = filled(dual, 0.0)
        for n in range(antennas):
            for k in tiles(dual):
                overlap += dot(precoder[n, k], dual[n, k])
        shift = total(overlap) / slope if slope > 0 else 0.0
        for n in range(antennas):
            for k in tiles(dual):
                dual[n, k] = mul_add(-shift, block.descent[n, k], dual[n, k])
