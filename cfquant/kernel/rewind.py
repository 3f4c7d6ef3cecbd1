"""The loop run backwards, from the tape."""

import math
from typing import NamedTuple

import numpy as np

from cfquant.constants import SPENDING, Guards
from cfquant.kernel import adjoint, learned_adjoint, steps
from cfquant.kernel.jit import Array, step
from cfquant.kernel.lanes import abs2, total, where
from cfquant.kernel.loop import Batch, Results, load_tweaks
from cfquant.kernel.products import copy, fill
from cfquant.kernel.tables import filled, tiles
from cfquant.kernel.workspace import State, Workspace


class Gradients(NamedTuple):
    """The adjoints of the loop's inputs, at power = noise = 1."""

    channel: Array  # (S, K, L, N)
    units: Array  # (S,)
    precoder: Array  # (S, L, N, K): of the start
    odds: Array  # (S, L, K): of the start
    tweaks: Array  # (S, T, TWEAKS)


@step
def seed_adjoints(bar: State, state: State, seeds: Results, batch: Batch, s: int) -> None:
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
    amplitude = np.sqrt(batch.power[s])
    for l in range(aps):
        fill(bar.channel[l], 0.0)
        fill(bar.precoder[l], 0.0)
        for k in range(users):
            bar.odds.each[l, k] = seeds.eta[s, l, k] / (1.0 + state.odds.each[l, k]) ** 2
            for n in range(antennas):
                bar.precoder.each[l, n, k] = amplitude * seeds.precoder[s, l, n, k]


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
            gradients.units[s] += by_units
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
def store_adjoints(gradients: Gradients, bar: State, s: int) -> None:
    """Write the adjoints to sample s of the gradients."""
    aps, antennas, users = bar.channel.shape
    for l in range(aps):
        for k in range(users):
            gradients.odds[s, l, k] = bar.odds.each[l, k]
            for n in range(antennas):
                gradients.channel[s, k, l, n] = bar.channel.each[l, n, k]
                gradients.precoder[s, l, n, k] = bar.precoder.each[l, n, k]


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
