"""The updates of β and P. See `solver.steps`."""

import numpy as np

from cfquant.constants import Guards
from cfquant.kernel.block import form_gram, solve_block
from cfquant.kernel.jit import Table, inlined, step
from cfquant.kernel.lanes import abs2, conj, lane_numbers, maximum, mul_add, real, total, where
from cfquant.kernel.products import add_received, back_project, fill
from cfquant.kernel.tables import filled, resized, tiles, width
from cfquant.kernel.workspace import Block, State, resized_block


@step
def radiate(received: Table, channel: Table, precoder: Table) -> None:
    """received = G·P."""
    fill(received, 0.0)
    for l in range(channel.shape[0]):
        add_received(received, channel[l], precoder[l])


@step
def receive(state: State) -> None:
    """Split what each user receives into signal and disturbance."""
    channel, precoder, received, odds = state.channel, state.precoder, state.received, state.odds
    aps, antennas, users = channel.shape
    for k in tiles(odds):
        state.disturbance[k] = 1
    for i in range(users):
        power = filled(odds, 0.0)
        for k in tiles(odds):
            row = received[i, k]
            power += abs2(row - where(lane_numbers(row) == i - k, real(row), 0))
        state.signal.each[i] = received.each[i, i].real
        state.disturbance.each[i] += total(power)
    for l in range(aps):
        for n in range(antennas):
            power = filled(odds, 0.0)
            for k in tiles(odds):
                power = mul_add(odds[l, k], abs2(precoder[l, n, k]), power)
            distortion = total(power)
            for k in tiles(odds):
                state.disturbance[k] += distortion * abs2(channel[l, n, k])


@step
def update_gain(state: State) -> None:
    """The β that minimizes each user's MSE."""
    for k in tiles(state.gain):
        signal = state.signal[k]
        state.gain[k] = signal / mul_add(signal, signal, state.disturbance[k])


@step
def emphasize(state: State) -> None:
    """Each user's part in the objective."""
    for k in tiles(state.gain):
        state.target[k] = state.gain[k]
        state.weight[k] = state.gain[k] * state.gain[k]


@step
def objective(state: State) -> float:
    """J, the sum of the users' MSE."""
    errors = filled(state.gain, 0.0)
    for k in tiles(state.gain):
        gain = state.gain[k]
        miss = 1 - gain * state.signal[k]
        mse = miss * miss + gain * gain * state.disturbance[k]
        errors += where(lane_numbers(mse) < state.gain.shape[0] - k, mse, 0)
    return total(errors)


@step
def sweep(state: State, block: Block, guards: Guards) -> None:
    """Update each AP's block in turn."""
    _, antennas, users = state.channel.shape
    # Every size is compiled at once. The paper's gets a copy of its own with the loops unrolled.
    if antennas == 4 and users <= width(block.rhs):
        _sweep(state, block, guards, np.intp(4), width(block.rhs))
    else:
        _sweep(state, block, guards, antennas, users)


@inlined
def _sweep(state: State, block: Block, guards: Guards, antennas: int, columns: int) -> None:
    block = resized_block(block, antennas, columns)
    rhs, gram, solution = block.rhs, block.gram, block.solution
    received = resized(state.received, (state.received.shape[0], columns))
    for l in range(state.channel.shape[0]):
        channel = resized(state.channel[l], (antennas, columns))
        precoder = resized(state.precoder[l], (antennas, columns))
        odds = resized(state.odds[l], (columns,))
        form_gram(block, channel, state.weight, state.diagonals[l])
        # `received` still holds this AP's old block. Adding A·P_l takes that out at less cost.
        back_project(rhs, block.weighted, received)
        for k in tiles(rhs):
            for n in range(antennas):
                entry = mul_add(state.target[k], conj(channel[n, k]), -rhs[n, k])
                entry = mul_add(gram.each[n, n].real, precoder[n, k], entry)
                for m in range(n):
                    entry = mul_add(gram.each[n, m], precoder[m, k], entry)
                for m in range(n + 1, antennas):
                    entry = mul_add(conj(filled(rhs, gram.each[m, n])), precoder[m, k], entry)
                rhs[n, k] = entry

        guess = state.multipliers.each[l]
        state.multipliers.each[l] = solve_block(block, odds, guess, guards)
        for n in range(antennas):
            for k in tiles(rhs):
                precoder[n, k], solution[n, k] = solution[n, k], solution[n, k] - precoder[n, k]
        add_received(received, channel, solution)


@step
def sensitivity(psi: Table, precoder: Table, diagonals: Table, guards: Guards) -> None:
    """The paper's ψ."""
    aps, antennas, _ = precoder.shape
    for l in range(aps):
        for k in tiles(psi):
            cost = filled(psi, 0.0)
            for n in range(antennas):
                cost = mul_add(diagonals.each[l, n], abs2(precoder[l, n, k]), cost)
            psi[l, k] = where(cost > guards.negligible, cost, 0)


@step
def silence_dropped(state: State, scratch: Block) -> None:
    """Zero the branches that have no bits, and take them out of `received`."""
    channel, precoder, received, odds = state.channel, state.precoder, state.received, state.odds
    aps, antennas, users = precoder.shape
    for l in range(aps):
        for first in tiles(odds):
            left = filled(odds, 0.0)
            for n in range(antennas):
                left += where(odds[l, first] > 0, 0, abs2(precoder[l, n, first]))
            if not total(left) > 0:
                continue
            scratch.inverse_pivots[0, first] = left
            for k in range(first, min(first + width(odds), users)):
                if scratch.inverse_pivots.each[0, k] > 0:
                    _take_out(received, channel[l], precoder[l], k, scratch.rhs[0])
        for n in range(antennas):
            for k in tiles(odds):
                precoder[l, n, k] = where(odds[l, k] > 0, precoder[l, n, k], 0)
    # A stream with no branch left must vanish exactly, not to rounding error.
    for k in tiles(odds):
        served = filled(odds, 0.0)
        for l in range(aps):
            served = maximum(served, odds[l, k])
        for i in range(users):
            received[i, k] = where(served > 0, received[i, k], 0)


@inlined
def _take_out(received: Table, channel: Table, block: Table, k: int, column: Table) -> None:
    """Subtract branch k of one AP from column k of `received`."""
    for i in tiles(column):
        heard = filled(column, 0j)
        for n in range(channel.shape[0]):
            heard = mul_add(block.each[n, k], channel[n, i], heard)
        column[i] = heard
    for i in range(received.shape[0]):
        received.each[i, k] -= column.each[i]
