"""The block coordinate descent on one sample. See `solver.loop` and `solver.problem`."""

from typing import NamedTuple

import numpy as np

from cfquant.constants import C_Q, ETA_MAX, MAX_BITS, Guards
from cfquant.kernel import steps
from cfquant.kernel.allocation import allocate, round_bits
from cfquant.kernel.jit import Array, step
from cfquant.kernel.products import copy
from cfquant.kernel.start import rzf_start
from cfquant.kernel.tables import tiles
from cfquant.kernel.workspace import Workspace


class Batch(NamedTuple):
    """The inputs as arrays behind one sample axis. An optional one is absent if it is empty."""

    channel: Array  # (S, K, L, N)
    budget: Array  # (S,) float64
    power: Array  # (S,) float64
    noise: Array  # (S,) float64
    init: Array  # (S, L, N, K)
    bit_odds: Array  # (S, L, K): the odds of a fixed bit map, NaN where it is not valid


class Results(NamedTuple):
    """The outputs, or their gradients, as arrays behind one sample axis."""

    precoder: Array
    gain: Array
    eta: Array
    bits: Array
    objective: Array


@step
def load(work: Workspace, batch: Batch, s: int) -> float:
    """Put sample s and its start into the state. Returns its Btot/N, or NaN if it is bad."""
    state = work.state
    aps, antennas, users = state.channel.shape
    power, noise = batch.power[s], batch.noise[s]
    budget = batch.budget[s] if batch.budget.size else 0.0
    if not (0 < power < np.inf and 0 < noise < np.inf and 0 <= budget < np.inf):
        return np.nan
    units = min(budget / antennas, MAX_BITS * users * aps + 1)
    eta = min(C_Q * 4.0 ** -min(units / (users * aps), MAX_BITS), ETA_MAX)

    scale, finite = np.sqrt(power) / np.sqrt(noise), True
    for k in range(users):
        reached = False
        for l in range(aps):
            odds = batch.bit_odds[s, l, k] if batch.bit_odds.size else eta / (1 - eta)
            state.odds.each[l, k] = odds
            finite &= np.isfinite(odds)
            for n in range(antennas):
                entry = batch.channel[s, k, l, n]
                state.channel.each[l, n, k] = complex(scale * entry.real, scale * entry.imag)
                finite &= np.isfinite(entry)
                reached |= entry != 0
        for l in range(aps if batch.init.size else 0):
            for n in range(antennas):
                entry = batch.init[s, l, n, k]
                state.precoder.each[l, n, k] = entry * (reached / np.sqrt(power))
                finite &= np.isfinite(entry)
    if not finite:
        return np.nan
    if not batch.init.size:
        rzf_start(state.precoder, state.channel, work.start)
    return units


@step
def descend(
    work: Workspace, units: float, allocating: bool, history: Array, guards: Guards
) -> None:
    """Run as many iterations as `history` has room for objectives."""
    state, block, allocation, _, tape = work
    taping = tape.edge.shape[0] > 0
    for l in tiles(state.multipliers):
        state.multipliers[l] = 0
    steps.radiate(state.received, state.channel, state.precoder)
    edge = -1
    for t in range(history.size + 1):  # 0 is the start
        if t > 0:
            steps.update_gain(state)
            steps.emphasize(state)
            steps.sweep(state, block, guards)
            if allocating:
                steps.sensitivity(allocation.psi, state.precoder, state.diagonals, guards)
                edge = allocate(state.odds, allocation, units, guards.epsilon)
        if taping:
            _record(work, t, edge)
        steps.silence_dropped(state, block)
        steps.receive(state)
        if t > 0:
            history[t - 1] = steps.objective(state)


@step
def store(results: Results, work: Workspace, batch: Batch, s: int, units: float) -> None:
    """Write the state to sample s of the results, in the caller's units."""
    state = work.state
    aps, antennas, users = state.channel.shape
    amplitude = np.sqrt(batch.power[s])
    if batch.budget.size:
        round_bits(work.allocation, units)
    for k in range(users):
        results.gain[s, k] = state.gain.each[k] / np.sqrt(batch.noise[s])
    for l in range(aps):
        for k in range(users):
            odds = state.odds.each[l, k]
            results.eta[s, l, k] = odds / (1.0 + odds) if odds > 0 else C_Q
            if batch.budget.size:
                results.bits[s, l, k] = work.allocation.bits.each[l, k]
        for n in range(antennas):
            for k in range(users):
                entry = state.precoder.each[l, n, k]
                results.precoder[s, l, n, k] = complex(
                    amplitude * entry.real, amplitude * entry.imag
                )


@step
def _record(work: Workspace, t: int, edge: int) -> None:
    state, tape = work.state, work.tape
    for l in range(state.odds.shape[0]):
        copy(tape.swept[t, l], state.precoder[l])
        tape.multipliers.each[t, l] = state.multipliers.each[l]
    copy(tape.received[t], state.received)
    copy(tape.odds[t], state.odds)
    copy(tape.slope[t], work.allocation.slope)
    for k in tiles(state.gain):
        tape.gain[t, k] = state.gain[k]
    tape.edge.each[t] = edge
