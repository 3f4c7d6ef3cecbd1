"""The loop run backwards, from the tape."""

import math
from typing import NamedTuple

import numpy as np

from cfquant.backends.kernel import adjoint, learned_adjoint, steps
from cfquant.backends.kernel.loop import Batch, Results, is_reached, load_tweaks
from cfquant.backends.kernel.products import copy, fill
from cfquant.backends.kernel.start import rzf_adjoint
from cfquant.backends.kernel.workspace import State, Workspace
from cfquant.core.constants import ENTRY_BITS, MAX_BITS, SPENDING, Guards
from cfquant.simd.jit import Array, Table, step
from cfquant.simd.lanes import abs2, dot, total, where
from cfquant.simd.tables import filled, tiles


class Gradients(NamedTuple):
    """Those of a `Batch`, which start as zero. One is empty where the batch's input is."""

    channel: Array
    budget: Array
    power: Array
    noise: Array
    init: Array
    tweaks: Array


@step
def seed_adjoints(
    gradients: Gradients, bar: State, state: State, seeds: Results, batch: Batch, s: int
) -> None:
    """Start from the adjoints of the outputs of sample s."""
    aps, antennas, users = state.channel.shape
    fill(bar.received, 0.0)
    fill(bar.diagonals, 0.0)
    fill(bar.odds, 0.0)
    for k in tiles(bar.gain):
        bar.gain[k] = bar.target[k] = bar.weight[k] = 0
        bar.signal[k] = bar.disturbance[k] = bar.rate[k] = 0
    for k in range(users):
        bar.gain.each[k] = seeds.gain[s, k] / np.sqrt(batch.noise[s])
        gradients.noise[s] -= bar.gain.each[k] * state.gain.each[k] / (2 * batch.noise[s])
    amplitude = np.sqrt(batch.power[s])
    for l in range(aps):
        fill(bar.channel[l], 0.0)
        fill(bar.precoder[l], 0.0)
        for k in range(users):
            bar.odds.each[l, k] = seeds.eta[s, l, k] / (1.0 + state.odds.each[l, k]) ** 2
            for n in range(antennas):
                bar.precoder.each[l, n, k] = amplitude * seeds.precoder[s, l, n, k]
    gradients.power[s] = _overlap(bar.precoder, state.precoder) / (2 * batch.power[s])


@step
def rewind(
    gradients: Gradients,
    bar: State,
    work: Workspace,
    scratch: adjoint.Scratch,
    batch: Batch,
    s: int,
    units: float,
    seeds: Array,
    guards: Guards,
) -> None:
    """Carry the adjoints of sample s back to the start. `seeds` are those of its objectives."""
    state, block, tape = work.state, work.block, work.tape
    aps, antennas, _ = state.channel.shape
    for t in range(seeds.size, 0, -1):
        # Here the state is as iteration t left it.
        spending = load_tweaks(state, batch, s, t)
        for position in tiles(bar.tweaks):
            bar.tweaks[position] = 0
        adjoint.objective(bar, state, seeds[t - 1])
        adjoint.receive(bar, state)
        _restore(work, t)
        _unsilence(bar, work)
        steps.emphasize(state, batch.objective)
        if batch.budget.size:
            by_units = spending * _unallocate(bar, work, scratch, t, guards)
            gradients.budget[s] += by_units / antennas
            if t < batch.tweaks.shape[1]:
                bar.tweaks.each[SPENDING] = by_units * units * math.log(2)
        _unsweep(bar, work, scratch, t, guards)
        steps.receive(state, block.summands)
        if state.tweaks.shape[0]:
            learned_adjoint.emphasize(bar, state)
        adjoint.update_gain(bar, state)
        for position in range(bar.tweaks.shape[0]):
            gradients.tweaks[s, t - 1, position] = bar.tweaks.each[position]
        for k in tiles(state.gain):
            state.gain[k] = tape.gain[t - 1, k]

    adjoint.receive(bar, state)
    for l in range(aps):
        copy(block.solution, state.precoder[l])
        adjoint.add_radiated(bar, state, block, l, 1.0)
        for n in range(antennas):
            for k in tiles(state.odds):
                bar.precoder[l, n, k] += block.rhs[n, k]


@step
def _unallocate(
    bar: State, work: Workspace, scratch: adjoint.Scratch, t: int, guards: Guards
) -> float:
    """Through the η step, the head and ψ. Returns the adjoint of this iteration's Btot/N."""
    state, psi, tape = work.state, work.allocation.psi, work.tape
    by_units = adjoint.allocate(
        scratch.by_log_psi, bar, state, tape.slope[t], int(tape.edge.each[t])
    )
    copy(state.odds, tape.odds[t - 1])
    for l in range(psi.shape[0]):
        for n in range(state.channel.shape[1]):
            power = filled(psi, 0.0)
            for k in tiles(psi):
                power += state.weight[k] * abs2(state.channel[l, n, k])
            state.diagonals.each[l, n] = total(power)
    steps.sensitivity(psi, state.precoder, state.diagonals, guards)
    if state.tweaks.shape[0]:
        learned_adjoint.boost(bar, state, work.head, scratch, psi)
    adjoint.sensitivity(bar, state, psi, scratch.by_log_psi)
    return by_units


@step
def _unsweep(bar: State, work: Workspace, scratch: adjoint.Scratch, t: int, guards: Guards) -> None:
    """Through the sweep, last AP first, which also puts the old blocks back."""
    state, block, tape, before = work.state, work.block, work.tape, scratch.before
    aps, antennas, _ = state.channel.shape
    for l in range(aps - 1, -1, -1):
        for n in range(antennas):
            for k in tiles(before):
                before[n, k] = where(state.odds[l, k] > 0, tape.swept[t - 1, l, n, k], 0)
        if state.tweaks.shape[0]:
            learned_adjoint.adjust_block(bar, state, block, scratch, tape.solved[t, l], l, guards)
        adjoint.update_block(bar, state, block, scratch, l, guards)
        for n in range(antennas if state.tweaks.shape[0] else 0):
            for k in tiles(before):
                bar.precoder[l, n, k] += scratch.overshot[n, k]
        copy(state.precoder[l], before)


@step
def store_adjoints(
    gradients: Gradients,
    bar: State,
    work: Workspace,
    scratch: adjoint.Scratch,
    batch: Batch,
    s: int,
) -> None:
    """Through the start and the change of units, into sample s of the gradients."""
    state = work.state
    aps, antennas, users = state.channel.shape
    by_log_odds = filled(state.odds, 0.0)
    for l in range(aps):
        for k in tiles(state.odds):
            odds = state.odds[l, k]
            by_log_odds += bar.odds[l, k] * odds * (1 + odds)
            for n in range(antennas):
                bar.precoder[l, n, k] = where(odds > 0, bar.precoder[l, n, k], 0)
    if batch.budget.size:
        bits = batch.budget[s] / (users * aps * antennas)
        if ENTRY_BITS <= bits <= MAX_BITS:
            gradients.budget[s] -= total(by_log_odds) * math.log(4) / (users * aps * antennas)
        if batch.budget[s] / antennas > MAX_BITS * users * aps + 1:
            gradients.budget[s] = 0

    amplitude = np.sqrt(batch.power[s])
    if batch.init.size:
        gradients.power[s] -= _overlap(bar.precoder, state.precoder) / (2 * batch.power[s])
        for k in range(users):
            factor = is_reached(state.channel, k) / amplitude
            for l in range(aps):
                for n in range(antennas):
                    gradients.init[s, l, n, k] = factor * bar.precoder.each[l, n, k]
    else:
        rzf_adjoint(bar.channel, bar.precoder, work.start, scratch.columns, scratch.spread)

    by_log_scale, scale = _overlap(bar.channel, state.channel), amplitude / np.sqrt(batch.noise[s])
    gradients.power[s] += by_log_scale / (2 * batch.power[s])
    gradients.noise[s] -= by_log_scale / (2 * batch.noise[s])
    for k in range(users):
        for l in range(aps):
            for n in range(antennas):
                entry = bar.channel.each[l, n, k]
                gradients.channel[s, k, l, n] = complex(scale * entry.real, scale * entry.imag)


@step
def _overlap(left: Table, right: Table) -> float:
    """Re Σ conj(left)·right over tables (L, N, K)."""
    overlap = filled(left, 0.0)
    for l in range(left.shape[0]):
        for n in range(left.shape[1]):
            for k in tiles(left):
                overlap += dot(left[l, n, k], right[l, n, k])
    return total(overlap)


@step
def _restore(work: Workspace, t: int) -> None:
    """Put the state back to just before branches dropped out in iteration t."""
    state, tape = work.state, work.tape
    for l in range(state.odds.shape[0]):
        copy(state.precoder[l], tape.swept[t, l])
        state.multipliers.each[l] = tape.multipliers.each[t, l]
    copy(state.received, tape.received[t])
    for k in tiles(state.rate):
        state.rate[k] = tape.rate[t, k]


@step
def _unsilence(bar: State, work: Workspace) -> None:
    """Through `silence_dropped`."""
    state, block = work.state, work.block
    aps, antennas, _ = state.channel.shape
    for l in range(aps):
        removed = filled(state.odds, 0.0)
        for n in range(antennas):
            for k in tiles(state.odds):
                block.solution[n, k] = where(state.odds[l, k] > 0, 0, state.precoder[l, n, k])
                removed += abs2(block.solution[n, k])
        if total(removed) > 0:
            adjoint.add_radiated(bar, state, block, l, -1.0)
            for n in range(antennas):
                for k in tiles(state.odds):
                    live = state.odds[l, k] > 0
                    bar.precoder[l, n, k] = where(live, bar.precoder[l, n, k], block.rhs[n, k])
