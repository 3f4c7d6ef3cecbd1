"""The updates of β and P. See `solver.steps`."""

import math
from typing import Any

import numpy as np

from cfquant.backends.kernel.block import add_errors, factorize, form_gram, gram_entry, solve_block
from cfquant.backends.kernel.learned import adjust_block
from cfquant.backends.kernel.products import add_received, back_project, copy, fill
from cfquant.backends.kernel.wide import through_users
from cfquant.backends.kernel.workspace import Block, State, is_wide
from cfquant.core.constants import GAIN, LOADING, OBJECTIVES, RATE_FLOOR, WEIGHTING, Guards
from cfquant.simd.jit import Table, inlined, step
from cfquant.simd.lanes import (
    abs2,
    anywhere,
    conj,
    dot,
    exp2,
    highest,
    lane_numbers,
    log2,
    maximum,
    mul_add,
    real,
    total,
    where,
)
from cfquant.simd.tables import filled, row_totals, tiles, width

_MSE, _FAIR = OBJECTIVES.index("mse"), OBJECTIVES.index("fair")


@inlined
def radiate(received: Table, channel: Table, precoder: Table) -> None:
    """received = G·P."""
    fill(received, 0.0)
    for l in range(channel.shape[0]):
        add_received(received, channel[l], precoder[l])


@inlined
def receive(state: State, summands: Table) -> None:
    """Split what each user receives into signal and disturbance. `summands` is scratch."""
    channel, precoder, received, odds = state.channel, state.precoder, state.received, state.odds
    aps, antennas, users = channel.shape
    for i in range(users):
        power = filled(odds, 0.0)
        for k in tiles(odds):
            row = received[i, k]
            power += abs2(row - where(lane_numbers(row) == i - k, real(row), 0))
        state.signal.each[i], summands[i, 0] = received.each[i, i].real, power
    for k in tiles(odds):
        interference = row_totals(summands, k)
        state.disturbance[k] = 1 + where(lane_numbers(interference) < users - k, interference, 0)
    for l in range(aps):
        for n in range(antennas):
            power = filled(odds, 0.0)
            for k in tiles(odds):
                power = mul_add(odds[l, k], abs2(precoder[l, n, k]), power)
            summands[l * antennas + n, 0] = power
    for first in range(0, aps * antennas, width(odds)):  # each antenna's distortion, in place
        summands[first, 0] = row_totals(summands, first)
    for k in tiles(odds):
        for l in range(aps):
            heard = filled(odds, 0.0)
            for n in range(antennas):
                lane = (l * antennas + n) & (width(odds) - 1)
                heard = mul_add(
                    summands.each[l * antennas + n - lane, lane], abs2(channel[l, n, k]), heard
                )
            state.disturbance[k] += heard
    if state.error_cov.shape[0]:
        _add_error_disturbance(state)


@step
def _add_error_disturbance(state: State) -> None:
    """All that an AP radiates disturbs a user through the error of that link's estimate."""
    precoder, odds = state.precoder, state.odds
    for l in range(state.error_cov.shape[0]):
        for n in range(precoder.shape[1]):
            for m in range(n + 1):
                radiated = filled(odds, 0j)
                for k in tiles(odds):
                    factor = 1 + odds[l, k] if m == n else filled(odds, 2.0)  # 2: both triangles
                    radiated = mul_add(
                        factor * precoder[l, n, k], conj(precoder[l, m, k]), radiated
                    )
                for k in tiles(odds):
                    state.disturbance[k] += dot(
                        filled(odds, total(radiated)), state.error_cov[l, n, m, k]
                    )


@step
def update_gain(state: State) -> None:
    """The β that minimizes each user's MSE, and the model's rates."""
    for k in tiles(state.gain):
        signal = state.signal[k]
        state.gain[k] = signal / mul_add(signal, signal, state.disturbance[k])
        state.rate[k] = _rate(state, k)


@inlined
def _rate(state: State, k: int) -> Any:
    sinr = state.signal[k] * state.signal[k] / state.disturbance[k]
    return log2(1 + sinr) + 0 * (sinr + state.disturbance[k])  # `log2` alone would hide an overflow


@step
def emphasize(state: State, objective: int) -> None:
    """Each user's part in the objective."""
    learned = state.tweaks.shape[0] > 0
    exponent = (objective != _MSE) + (state.tweaks.each[WEIGHTING] if learned else 0.0)
    factor = 2.0 ** state.tweaks.each[GAIN] if learned else 1.0
    if objective == _MSE and not learned:
        for k in tiles(state.gain):
            state.target[k] = state.priority[k] * state.gain[k]
            state.weight[k] = state.target[k] * state.gain[k]
        return
    top = -np.inf
    for k in tiles(state.gain):
        octaves = exponent * state.rate[k]
        if objective == _FAIR:
            octaves -= log2(state.rate[k] + RATE_FLOOR)
        state.weight[k] = octaves
        top = max(
            top, highest(where(lane_numbers(octaves) < state.gain.shape[0] - k, octaves, -np.inf))
        )
    for k in tiles(state.gain):
        gain = factor * state.gain[k]
        state.target[k] = state.priority[k] * exp2(state.weight[k] - top) * gain
        state.weight[k] = state.target[k] * gain


@step
def cost(state: State, objective: int) -> float:
    """What the design minimizes. For the MSE this is the paper's J."""
    costs = filled(state.gain, 0.0)
    for k in tiles(state.gain):
        if objective == _MSE:
            gain = state.gain[k]
            miss = 1 - gain * state.signal[k]
            each = miss * miss + gain * gain * state.disturbance[k]
        else:
            each = -_rate(state, k)
            if objective == _FAIR:
                each = 0 * each - math.log(2) * log2(RATE_FLOOR - each)
        costs += state.priority[k] * each
    return total(costs)


@inlined
def loading_factor(state: State) -> float:
    """What a learned layer multiplies the odds by in an AP's systems."""
    return 2.0 ** state.tweaks.each[LOADING] if state.tweaks.shape[0] else 1.0


@inlined
def sweep(state: State, block: Block, solved: Table, guards: Guards) -> None:
    """Update each AP's block in turn. `solved`, if it has rows, gets the blocks unadjusted."""
    solution, factor = block.solution, loading_factor(state)
    for l in range(state.channel.shape[0]):
        channel, precoder, guess = state.channel[l], state.precoder[l], state.multipliers.each[l]
        for k in tiles(solution):
            block.loading[k] = factor * state.odds[l, k]
        form_gram(block, channel, state.weight, state.diagonals[l])
        if not state.error_cov.shape[0]:
            factorize(block, guess, guards)
        _form_rhs(block, channel, precoder, state.received, state.target)
        if state.error_cov.shape[0]:
            add_errors(block, state.error_cov[l], state.weight, state.diagonals[l])
            factorize(block, guess, guards)
        state.multipliers.each[l] = solve_block(block, guess, guards)
        if state.tweaks.shape[0]:
            if solved.shape[0]:
                copy(solved[l], solution)
            adjust_block(solution, precoder, state, l, guards)
        for n in range(channel.shape[0]):
            for k in tiles(solution):
                precoder[n, k], solution[n, k] = solution[n, k], solution[n, k] - precoder[n, k]
        add_received(state.received, channel, solution)


@inlined
def _form_rhs(
    block: Block, channel: Table, precoder: Table, received: Table, target: Table
) -> None:
    """Hᴴ·(diag(target) − weight·(what the users receive from the other APs))."""
    rhs, antennas = block.rhs, channel.shape[0]
    # `received` still holds this AP's old block. Adding A·P_l takes that out at less cost.
    back_project(rhs, block.weighted, received)
    if is_wide(block):
        through_users(block, precoder, False)
    for k in tiles(rhs):
        for n in range(antennas):
            entry = mul_add(target[k], conj(channel[n, k]), -rhs[n, k])
            if is_wide(block):
                entry += block.wide.spread[n, k]
            else:
                entry = mul_add(block.diagonal.each[n], precoder[n, k], entry)
                for m in range(n):
                    entry = mul_add(gram_entry(block, n, m), precoder[m, k], entry)
                for m in range(n + 1, antennas):
                    entry = mul_add(conj(gram_entry(block, m, n)), precoder[m, k], entry)
            rhs[n, k] = entry


@inlined
def sensitivity(psi: Table, precoder: Table, diagonals: Table, guards: Guards) -> None:
    """The paper's ψ."""
    aps, antennas, _ = precoder.shape
    for l in range(aps):
        for k in tiles(psi):
            cost = filled(psi, 0.0)
            for n in range(antennas):
                cost = mul_add(diagonals.each[l, n], abs2(precoder[l, n, k]), cost)
            psi[l, k] = where(cost > guards.negligible, cost, 0)


@inlined
def silence_dropped(state: State, scratch: Table) -> None:
    """Zero the branches that have no bits, and take them out of `received`."""
    precoder, received, odds = state.precoder, state.received, state.odds
    aps, antennas, users = precoder.shape
    for l in range(aps):
        left = filled(odds, 0.0)
        for k in tiles(odds):
            for n in range(antennas):
                left += where(odds[l, k] > 0, 0, abs2(precoder[l, n, k]))
                scratch[n, k] = where(odds[l, k] > 0, 0, -precoder[l, n, k])
                precoder[l, n, k] = where(odds[l, k] > 0, precoder[l, n, k], 0)
        if anywhere(left > 0):
            add_received(received, state.channel[l], scratch)
    # A stream with no branch left must vanish exactly, not to rounding error.
    for k in tiles(odds):
        served = filled(odds, 0.0)
        for l in range(aps):
            served = maximum(served, odds[l, k])
        for i in range(users if anywhere(served <= 0) else 0):
            received[i, k] = where(served > 0, received[i, k], 0)
