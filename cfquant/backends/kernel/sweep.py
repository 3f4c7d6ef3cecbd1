"""The APs' side: the paper's update of the precoder. See `reference.sweep`."""

from cfquant.backends.kernel import known_gain
from cfquant.backends.kernel.block import solve_block, solve_dual
from cfquant.backends.kernel.products import (
    add_outer,
    add_received,
    back_project,
    copy,
    fill,
    sum_rows,
)
from cfquant.backends.kernel.reception import pack_overlaps
from cfquant.backends.kernel.systems import add_own_part, factorize, open_block, state_systems
from cfquant.backends.kernel.workspace import Snapshot, Work, copied_for
from cfquant.backends.simd.across import total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Table, inlined, step
from cfquant.backends.simd.lanes import dot, maximum, mul_add, where
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.tables import barrier, filled, tiles


@copied_for((4, 1), (4, 2), (4, 0), (2, 1), (2, 2), (2, 0), (1, 1), (1, 0), (8, 1), (8, 0))
def update_precoder(work: Work, _: int) -> None:
    """Solve for each AP's block in turn, and keep `received` up to date."""
    iterate, block = work.iterate, open_block(work)
    received, solution = iterate.received, block.solution
    aps, antennas, _ = iterate.precoder.shape
    negated = work.block.row_sums
    for i in tiles(negated):
        negated[i] = -iterate.weight[i]
    barrier(negated)
    for l in range(aps):
        channel, precoder = work.problem.channel[l], iterate.precoder[l]
        guess = iterate.multipliers.each[l]
        trace = state_systems(block, work, iterate, l)
        factorize(block, work, guess)
        # `received` still holds this AP's old block. Adding A·P_l takes that out at less cost.
        back_project(block.rhs, channel, received, negated, iterate.target)
        add_own_part(block.rhs, work, precoder)
        iterate.multipliers.each[l] = solve_block(block, work, guess, trace)
        for k in tiles(solution):
            for n in unrolled(antennas):
                precoder[n, k], solution[n, k] = solution[n, k], solution[n, k] - precoder[n, k]
        add_received(received, channel, solution)
    barrier(negated)


@copied_for((4, 1), (4, 2))
def update_precoder_adjoint(work: Work, t: int) -> None:
    """Through the sweep of round t, last AP first, undoing it in `received` on the way.

    A block p solves F = Gᴴ·(target − weight·received) − (errors + odds·D + λ)·p = 0. By the
    implicit function theorem each input's adjoint is that of Re(zᴴF), where z is `solve_dual`'s.
    """
    before, after, grad, room = work.tape[2 * t], work.tape[2 * t + 1], work.grad, work.block
    block, received, change = open_block(work), room.received, room.change
    aps, antennas, _ = before.precoder.shape
    dual = block.solution
    copy(received, after.received)
    barrier(received)
    for l in range(aps - 1, -1, -1):
        channel, seeds, old = work.problem.channel[l], grad.precoder[l], before.precoder[l]
        solved = after.precoder[l]
        back_project(block.rhs, channel, grad.received, None, None)
        for k in tiles(seeds):
            for n in unrolled(antennas):
                block.rhs[n, k] += seeds[n, k]
        state_systems(block, work, before, l)
        solve_dual(block, work, solved, after.multipliers.each[l])

        _rows_adjoint(work, before, channel, dual)
        _move(room.dual, dual)
        _loading_adjoint(work, before, l, room.dual, solved)
        if has(work.given.error_cov):
            errors_adjoint(work, before.weight, l, solved)
        back_project(block.rhs, channel, grad.received, None, None)
        for k in tiles(seeds):
            for n in unrolled(antennas):
                seeds[n, k] = -block.rhs[n, k]
                change[n, k] = solved[n, k] - old[n, k]
                block.rhs[n, k] = -change[n, k]
        if work.through_channel:
            add_outer(
                work.d_problem.channel[l],
                work.summands,
                room.residual,
                room.dual,
                grad.received,
                change,
            )
        add_received(received, channel, block.rhs)


@inlined
def _move(out: Table, block: Table) -> None:
    """A copy that lets a `local` table stay in registers."""
    for k in tiles(block):
        for n in unrolled(block.shape[0]):
            out[n, k] = block[n, k]


@inlined
def _rows_adjoint(work: Work, before: Snapshot, channel: Table, dual: Table) -> None:
    """Through target − weight·received, which this leaves in `residual`."""
    grad, room, summands = work.grad, work.block, work.summands
    heard, received, d_target, d_received = room.heard, room.received, grad.target, grad.received
    fill(heard, 0.0)
    add_received(heard, channel, dual)
    for i in range(heard.shape[0]):
        weight, overlap = -before.weight.each[i], filled(heard, 0.0)
        for k in tiles(heard):
            overlap += dot(heard[i, k], received[i, k])
            room.residual[i, k] = mul_add(weight, received[i, k], before.target[i, k])
            d_target[i, k] += heard[i, k]
            d_received[i, k] = mul_add(weight, heard[i, k], d_received[i, k])
        summands[i, 0] = overlap
    sum_rows(room.row_sums, summands)
    for i in tiles(grad.weight):
        grad.weight[i] -= room.row_sums[i]


@inlined
def _loading_adjoint(work: Work, before: Snapshot, l: int, dual: Table, solved: Table) -> None:
    """Through odds·D."""
    grad, antennas = work.grad, dual.shape[0]
    for n in unrolled(antennas):
        diagonal, d_diagonal = before.diagonals.each[l * antennas + n], filled(dual, 0.0)
        for k in tiles(dual):
            loading, overlap = before.odds[l, k], dot(dual[n, k], solved[n, k])
            d_loading = where(loading >= work.least_loading, -diagonal * overlap, 0)
            d_diagonal = mul_add(maximum(loading, work.least_loading), overlap, d_diagonal)
            grad.odds[l, k] += d_loading
        grad.diagonals.each[l * antennas + n] -= total(d_diagonal)


@step
def errors_adjoint(work: Work, weight: Table, l: int, solved: Table) -> None:
    """Through the weighted error covariances in A, for the dual in `work.block`."""
    pack_overlaps(work.block.packed, work.summands, work.block.dual, solved)
    weighted_errors_adjoint(work, weight, l)
    for k in tiles(solved):
        if has(work.given.known_gain):
            known_gain.note_overlaps(work, work.block.dual, solved, k)
            known_gain.systems_adjoint(work, weight, l, k)


@step
def weighted_errors_adjoint(work: Work, weight: Table, l: int) -> None:
    """From minus the adjoint of AP l's weighted error covariances, in `block.packed`."""
    errors, d_errors = work.problem.error_cov[l], work.d_problem.error_cov[l]
    packed = work.block.packed
    for k in tiles(errors):
        d_weight = work.grad.weight[k]
        for j in range(errors.shape[0]):
            d_weight = mul_add(-packed.each[j], errors[j, k], d_weight)
            d_errors[j, k] = mul_add(-packed.each[j], weight[k], d_errors[j, k])
        work.grad.weight[k] = d_weight
