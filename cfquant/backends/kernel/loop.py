"""The block coordinate descent on one sample. See `solver.loop` and `solver.problem`."""

from typing import NamedTuple

import numpy as np

from cfquant.backends.kernel import steps
from cfquant.backends.kernel.allocation import allocate, limit_links, round_bits
from cfquant.backends.kernel.learned import boost
from cfquant.backends.kernel.products import copy
from cfquant.backends.kernel.start import rzf_start
from cfquant.backends.kernel.workspace import (
    State,
    Workspace,
    open_ceilings,
    resized_allocation,
    resized_block,
    resized_state,
)
from cfquant.core.constants import C_Q, ETA_MAX, MAX_BITS, SPENDING, Guards
from cfquant.simd.jit import Array, Table, inlined, step
from cfquant.simd.lanes import total
from cfquant.simd.tables import filled, resized, tiles, width


class Batch(NamedTuple):
    """The inputs as arrays behind one sample axis. An optional one is absent if it is empty."""

    channel: Array  # (S, K, L, N)
    budget: Array  # (S,) float64
    power: Array  # (S,) float64; NaN also marks a sample with a bad value in an optional input
    noise: Array  # (S,) float64
    init: Array  # (S, L, N, K)
    bit_odds: Array  # (S, L, K): the odds of a fixed bit map
    priority: Array  # (S, K) float64
    ap_budget: Array  # (S, L) float64
    allowed: Array  # (S, L, K) bool
    error_cov: Array  # (S, K, L, N, N)
    tweaks: Array  # (S, T, TWEAKS)
    objective: int  # its place in `OBJECTIVES`
    wide: bool  # whether to use Woodbury's identity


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
    most = MAX_BITS * users * aps + 1
    units = min(budget / antennas, most)
    for l in range(state.ap_units.shape[0]):
        state.ap_units.each[l] = min(batch.ap_budget[s, l] / antennas, most)
    for k in range(users):
        state.priority.each[k] = batch.priority[s, k] if batch.priority.size else 1
    open_ceilings(work)
    _load_odds(state, batch, s, units)
    scale = np.sqrt(power) / np.sqrt(noise)
    if not load_channel(state.channel, batch.channel[s], scale):
        return np.nan
    _load_errors(state.error_cov, batch, s, scale)
    if batch.init.size:
        _load_init(state, batch.init[s], 1 / np.sqrt(power))
    else:
        rzf_start(state.precoder, state.channel, work.start)
    return units


@step
def load_channel(table: Table, channel: Array, scale: float) -> bool:
    """Fill a table (L, N, K) from a channel (K, L, N). Returns whether it is finite."""
    aps, antennas, users = table.shape
    poison = filled(table, 0j)
    for l in range(aps):
        for n in range(antennas):
            for k in range(users):
                table.each[l, n, k] = channel[k, l, n]
    for l in range(aps):
        for n in range(antennas):
            for k in tiles(table):
                table[l, n, k] *= scale
                poison += 0 * table[l, n, k]
    return total(poison) == 0


@step
def _load_odds(state: State, batch: Batch, s: int, units: float) -> None:
    aps, users = state.odds.shape
    odds = _start_odds(units / (users * aps))
    for l in range(aps):
        capped = _start_odds(state.ap_units.each[l] / users) if state.ap_units.shape[0] else odds
        for k in range(users):
            state.odds.each[l, k] = (
                batch.bit_odds[s, l, k] if batch.bit_odds.size else max(odds, capped)
            )
            if batch.allowed.size and not batch.allowed[s, l, k]:
                state.odds.each[l, k] = 0


@step
def _start_odds(bits: float) -> float:
    eta = min(C_Q * 4.0 ** -min(bits, MAX_BITS), ETA_MAX)
    return eta / (1 - eta)


@step
def _load_errors(error_cov: Table, batch: Batch, s: int, scale: float) -> None:
    aps, antennas, _, users = error_cov.shape
    for l in range(aps):
        for k in range(users):
            raw = batch.error_cov[s, k, l]
            for n in range(antennas):
                for m in range(n + 1):
                    error_cov.each[l, n, m, k] = (raw[n, m] + raw[m, n].conjugate()) * (
                        scale**2 / 2
                    )


@step
def _load_init(state: State, init: Array, scale: float) -> None:
    aps, antennas, users = state.channel.shape
    for k in range(users):
        reached = is_reached(state.channel, k)
        for l in range(aps):
            for n in range(antennas):
                state.precoder.each[l, n, k] = init[l, n, k] * (reached * scale)


@step
def is_reached(channel: Table, k: int) -> bool:
    """Whether any antenna reaches user k."""
    reached = False
    for l in range(channel.shape[0]):
        for n in range(channel.shape[1]):
            reached |= channel.each[l, n, k] != 0
    return reached


@step
def load_tweaks(state: State, batch: Batch, s: int, t: int) -> float:
    """Take up the tweaks of iteration t, counted from 1. Returns its factor on the budget."""
    for position in range(state.tweaks.shape[0]):
        state.tweaks.each[position] = batch.tweaks[s, t - 1, position]
    return 2.0 ** state.tweaks.each[SPENDING] if t < batch.tweaks.shape[1] else 1.0


@step
def descend(
    work: Workspace, batch: Batch, s: int, units: float, history: Array, guards: Guards
) -> None:
    """Run as many iterations as `history` has room for objectives."""
    _, antennas, users = work.state.channel.shape
    # Every size is compiled at once. The paper's gets a copy of its own with the loops unrolled.
    if antennas == 4 and users <= width(work.state.odds):
        _descend(work, batch, s, units, history, guards, 4, width(work.state.odds))
    else:
        _descend(work, batch, s, units, history, guards, antennas, users)


@inlined
def _descend(
    work: Workspace,
    batch: Batch,
    s: int,
    units: float,
    history: Array,
    guards: Guards,
    antennas: int,
    columns: int,
) -> None:
    state, block = (
        resized_state(work.state, antennas, columns),
        resized_block(work.block, antennas, columns),
    )
    allocation, tape = resized_allocation(work.allocation, columns), work.tape
    for l in tiles(state.multipliers):
        state.multipliers[l] = 0
    steps.radiate(state.received, state.channel, state.precoder)
    edge = -1
    for t in range(history.size + 1):  # 0 is the start
        if t > 0:
            spending = load_tweaks(state, batch, s, t)
            steps.update_gain(state)
            steps.emphasize(state, batch.objective)
            solved = tape.solved[t]
            if not tape.solved.shape[0]:
                solved = resized(solved, (0, 0, 0), 0)
            steps.sweep(state, block, solved, guards)
            if batch.budget.size:
                steps.sensitivity(allocation.psi, state.precoder, state.diagonals, guards)
                if state.tweaks.shape[0]:
                    boost(allocation.psi, state, work.head, guards)
                if state.ap_units.shape[0]:
                    limit_links(allocation, work.alone, state.ap_units, guards.epsilon)
                edge = allocate(allocation, units * spending, guards.epsilon)
        if tape.edge.shape[0]:
            _record(work, t, edge)
        steps.silence_dropped(state, block.rhs)
        steps.receive(state, block.summands)
        if t > 0:
            history[t - 1] = steps.cost(state, batch.objective)


@step
def store(results: Results, work: Workspace, batch: Batch, s: int, units: float) -> None:
    """Write the state to sample s of the results, in the caller's units."""
    state = work.state
    aps, antennas, users = state.channel.shape
    amplitude = np.sqrt(batch.power[s])
    if batch.budget.size:
        round_bits(work.allocation, units, state.ap_units)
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
        tape.gain[t, k], tape.rate[t, k] = state.gain[k], state.rate[k]
    tape.edge.each[t] = edge
