"""The loop run backwards, from the tape."""

from typing import NamedTuple

import numpy as np

from cfquant.constants import Guards
from cfquant.kernel import adjoint, steps
from cfquant.kernel.block import form_gram
from cfquant.kernel.jit import Array, step
from cfquant.kernel.lanes import abs2, total, where
from cfquant.kernel.loop import Batch, Results
from cfquant.kernel.products import copy, fill
from cfquant.kernel.tables import filled, tiles
from cfquant.kernel.workspace import State, Workspace


class Gradients(NamedTuple):
    """The adjoints of the loop's inputs, at power = noise = 1."""

    channel: Array  # (S, K, L, N)
    units: Array  # (S,)
    precoder: Array  # (S, L, N, K): of the start
    odds: Array  # (S, L, K): of the start


@step
def seed_adjoints(bar: State, state: State, seeds: Results, batch: Batch, s: int) -> None:
    """Start from the adjoints of the outputs of sample s."""
    aps, antennas, users = state.channel.shape
    fill(bar.received, 0.0)
    fill(bar.diagonals, 0.0)
    fill(bar.odds, 0.0)
    for k in tiles(bar.gain):
        bar.gain[k] = bar.target[k] = bar.weight[k] = bar.signal[k] = bar.disturbance[k] = 0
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
    bar: State,
    work: Workspace,
    scratch: adjoint.Scratch,
    allocating: bool,
    seeds: Array,
    guards: Guards,
) -> float:
    """Carry the adjoints back to the start. `seeds` are the objectives'. Returns Btot/N's."""
    state, block, allocation, _, tape = work
    aps, antennas, _ = state.channel.shape
    units = 0.0
    for t in range(seeds.size, 0, -1):
        # Here the state is as iteration t left it.
        adjoint.objective(bar, state, seeds[t - 1])
        adjoint.receive(bar, state)
        _restore(work, t)
        _unsilence(bar, work)
        steps.emphasize(state)
        if allocating:
            for l in range(aps):
                form_gram(block, state.channel[l], state.weight, state.diagonals[l])
            steps.sensitivity(allocation.psi, state.precoder, state.diagonals, guards)
            units += adjoint.allocate(
                bar, state, allocation.psi, tape.slope[t], int(tape.edge.each[t])
            )

        copy(state.odds, tape.odds[t - 1])
        for l in range(aps - 1, -1, -1):
            before = scratch.before
            for n in range(antennas):
                for k in tiles(before):
                    before[n, k] = where(state.odds[l, k] > 0, tape.swept[t - 1, l, n, k], 0)
            adjoint.update_block(bar, state, block, scratch, l, guards)
            copy(state.precoder[l], before)
        steps.receive(state)
        adjoint.update_gain(bar, state)
        for k in tiles(state.gain):
            state.gain[k] = tape.gain[t - 1, k]

    adjoint.receive(bar, state)
    for l in range(aps):
        copy(block.solution, state.precoder[l])
        adjoint.add_radiated(bar, state, block, l, 1.0)
        for n in range(antennas):
            for k in tiles(state.odds):
                bar.precoder[l, n, k] += block.rhs[n, k]
    return units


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
