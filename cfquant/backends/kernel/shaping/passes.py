"""The stage ROUND, forward and backward. See `reference.passes`."""

import numpy as np

from cfquant.backends.kernel.products import copy, fill, inside, radiated_adjoint
from cfquant.backends.kernel.reception import receive, receive_adjoint, weigh_errors
from cfquant.backends.kernel.shaping import (
    choices,
    error_blocks,
    limits,
    over_antennas,
    over_rows,
    statement,
)
from cfquant.backends.kernel.shaping.sequences import (
    begin,
    follow,
    follow_back,
    residual_length,
    round_sequences,
)
from cfquant.backends.kernel.shaping.statement import own_entries, places_of, tile_of
from cfquant.backends.kernel.users import update_gains, update_gains_adjoint
from cfquant.backends.kernel.whole_bits import whole_bits
from cfquant.backends.kernel.workspace import Sequence, Snapshot, Work, passing, record_iterate
from cfquant.backends.simd.across import total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Number, inlined, step
from cfquant.backends.simd.lanes import absolute, add_dot, conj, join, maximum, mul_add, sqrt, where
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.tables import barrier, filled, flat, number, tiles
from cfquant.problem import shaping
from cfquant.problem.shaping import FIRST_PASS, LATER_PASS

_half_angle = inlined(shaping.half_angle)


@on_demand
def run_passes(whole: Work) -> bool:
    """Returns whether the best cost is finite."""
    iterate, room = whole.iterate, whole.shaping
    whole_bits(room.bits, whole)
    if not has(whole.given.best_precoder):
        choices.start_from_plain(whole)
    for t in range(whole.passes):
        work = _view(whole, t)
        receive(work, 0)
        update_gains(work, 0)
        record_iterate(_snapshot(work, t), work)
        aim, most = limits.bounds(work, iterate, t)
        _propose(work, t, aim)
        if _is_first(work, t):
            fill(iterate.taken, 1.0)
        else:
            choices.take_streams(work, most)
        _adopt(work, most)
    record_iterate(_snapshot(whole, whole.passes), whole)
    return absolute(iterate.best_cost.each[0]) < np.inf


@on_demand
def passes_adjoint(whole: Work) -> None:
    """Back through the passes, from the adjoint in `grad.best_precoder`."""
    for t in range(whole.passes - 1, -1, -1):
        work = _view(whole, t)
        before, after = _snapshot(work, t), _snapshot(work, t + 1)
        _adopt_adjoint(work, after)
        _propose_adjoint(work, before, after, t)
        update_gains_adjoint(work, before, 0)
        receive_adjoint(work, before)
    if not has(whole.given.best_precoder):
        choices.plain_adjoint(whole, _snapshot(whole, 0))


@inlined
def _is_first(work: Work, t: int) -> bool:
    return t == 0 and not has(work.given.best_precoder)


@inlined
def _view(work: Work, t: int) -> Work:
    return passing(work, FIRST_PASS if _is_first(work, t) else LATER_PASS)


@inlined
def _snapshot(work: Work, t: int) -> Snapshot:
    """The place on the tape for the iterate of pass t, after its gains."""
    return work.tape[2 * work.rounds + 1 + t]


@step
def _pose(work: Work, iterate: Snapshot, t: int) -> Number:
    """Factorize each stream's system, and put its solution into the `candidate`.

    Returns the highest load that those solutions foresee.
    """
    room, one = work.shaping, work.shaping.sequences[0]
    for l in range(room.errors.shape[0] if has(work.given.error_cov) else 0):
        weigh_errors(room.errors[l], work, iterate.weight, l)
    barrier(iterate.weight)
    if work.by_antennas:
        over_antennas.form_shared(work, iterate)
    fill(room.deviations, 0.0)
    for k in tiles(work.psi):
        tile = tile_of(work, k)
        statement.soften(work, iterate, k)
        statement.sort_branches(work, iterate, k, work.passed + t)
        statement.set_ridges(work, iterate, k, work.passed + t)
        if work.by_antennas:
            over_antennas.factorize(work, iterate, k)
        else:
            over_rows.factorize(work, iterate, k)
        begin(one, work, tile, filled(one.turn, 1 + 0j))
        follow(work, tile, places_of(tile))
        statement.unsort(room.candidate, work, one.values, k)
        if work.backward:
            copy(tile.smooth, one.values)
            copy(tile.left, one.residual)
    return limits.note_demand(room.foreseen, work, room.candidate, True)


@step
def _propose(work: Work, t: int, aim: Number) -> None:
    """Round each stream from several phases, and make the cheapest result the `candidate`."""
    iterate, room, best = work.iterate, work.shaping, work.shaping.sequences[0]
    # Scaling all streams alike keeps their nulls, which an AP that scales itself would spoil.
    level = 1 / sqrt(maximum(_pose(work, iterate, t) / aim, 1))
    for k in tiles(work.psi):
        tile = tile_of(work, k)
        for s in range(work.breadth):
            tangent = number(work.psi, _half_angle(work.passed + t, s, work.breadth))
            phase = join(1 - tangent * tangent, 2 * tangent) / (1 + tangent * tangent)
            begin(room.sequences[s], work, tile, filled(best.turn, level * phase))
        round_sequences(work, tile, work.breadth)
        for s in range(1, work.breadth):
            room.sequences[s].cost[0] *= 1 + work.margin * s  # ties go to the first
            _keep_cheaper(best, room.sequences[s], places_of(tile))
        iterate.turns[k] = best.turn[0]
        statement.unsort(room.candidate, work, best.values, k)
        for l in range(room.bits.shape[0]):
            grid_scale = own_entries(best.grid_scales, tile.places[l, 0])
            room.new_grid_scales[l, k] = where(
                room.bits[l, k] > 0, grid_scale, iterate.grid_scales[l, k]
            )


@inlined
def _keep_cheaper(best: Sequence, other: Sequence, places: int) -> None:
    cheaper = other.cost[0] < best.cost[0]
    best.cost[0] = where(cheaper, other.cost[0], best.cost[0])
    best.turn[0] = where(cheaper, other.turn[0], best.turn[0])
    for q in range(places):
        best.grid_scales[q, 0] = where(cheaper, other.grid_scales[q, 0], best.grid_scales[q, 0])
    for j in range(places * best.centres.shape[0]):
        best.values[j, 0] = where(cheaper, other.values[j, 0], best.values[j, 0])


@step
def _propose_adjoint(work: Work, before: Snapshot, after: Snapshot, t: int) -> None:
    """From `d_candidate`. Each stream is rounded again, from the phase that it had taken."""
    room, one, antennas = work.shaping, work.shaping.sequences[0], before.precoder.shape[1]
    top, d_log_level = _pose(work, before, t), filled(work.psi, 0.0)
    for k in tiles(work.psi):
        tile, turn = tile_of(work, k), after.turns[k]
        begin(one, work, tile, turn)
        round_sequences(work, tile, 1)
        copy(tile.points, one.values)
        copy(tile.errors, room.deviations)
        statement.sort(room.seeds, work, room.d_candidate, k)
        follow_back(work, tile)
        copy(tile.duals, room.deviations)
        for r in range(residual_length(work, tile)):
            d_log_level = add_dot(one.residual[r, 0], turn * tile.start[r, 0], d_log_level)
    lowered = top > limits.bounds(work, before, t)[0]
    limits.top_adjoint(work, top, -0.5 * total(d_log_level) / top if lowered else 0.0)
    for k in tiles(work.psi):
        tile, turn = tile_of(work, k), after.turns[k]
        count = places_of(tile) * antennas
        statement.sort(room.seeds, work, room.candidate, k)
        for j in range(count):
            room.slopes[j, 0] = 1 + 1j
        follow_back(work, tile)
        for j in range(count):
            room.deviations[j, 0] = mul_add(conj(turn), tile.duals[j, 0], room.deviations[j, 0])
        begin(one, work, tile, filled(one.turn, 0j))
        follow(work, tile, places_of(tile))
        if work.by_antennas:
            over_antennas.system_adjoint(work, before, k)
        else:
            over_rows.system_adjoint(work, before, k, turn)
        if has(work.given.error_cov):
            error_blocks.adjoint(work, before, tile, k)
        statement.soften_adjoint(work, before, k)
        statement.ridges_adjoint(work, before, k)
    if work.by_antennas:
        over_antennas.shared_adjoint(work, before)


@step
def _adopt(work: Work, most: Number) -> None:
    """Go on with the streams that are `taken`, and note the result if it is the best so far."""
    iterate, room = work.iterate, work.shaping
    points, old = flat(room.candidate), flat(iterate.precoder)
    for k in tiles(points):
        taken = iterate.taken[k] > 0
        for m in range(points.shape[0]):
            points[m, k] = where(taken, points[m, k], old[m, k])
        for l in range(room.bits.shape[0]):
            iterate.grid_scales[l, k] = where(
                taken, room.new_grid_scales[l, k], iterate.grid_scales[l, k]
            )
    value, scaled = choices.judge(work, room.candidate)
    if scaled:
        copy(iterate.precoder, room.candidate)
        choices.radiate(iterate.received, work, iterate.precoder)
    limits.move_pass_prices(work, most)
    better = value < iterate.best_cost.each[0] - work.margin * absolute(iterate.best_cost.each[0])
    iterate.improved[0] = filled(work.psi, better)
    if better:
        copy(iterate.best_precoder, iterate.precoder)
        copy(iterate.best_grid_scales, iterate.grid_scales)
        iterate.best_cost[0] = filled(work.psi, value)


@step
def _adopt_adjoint(work: Work, after: Snapshot) -> None:
    """Set `d_candidate`."""
    grad, pulled, (aps, antennas, _) = work.grad, work.block.change, after.precoder.shape
    share = after.improved.each[0]
    for l in range(aps):
        channel, block = work.problem.channel[l], after.precoder[l]
        radiated_adjoint(
            work.d_problem.channel[l], pulled, channel, block, grad.received, work.summands
        )
        for k in tiles(pulled):
            taken = inside(pulled, k) & (after.taken[k] > 0)
            for n in range(antennas):
                seed = mul_add(
                    share, grad.best_precoder[l, n, k], grad.precoder[l, n, k] + pulled[n, k]
                )
                grad.best_precoder[l, n, k] *= 1 - share
                grad.precoder[l, n, k] = where(taken, 0, seed)
                work.shaping.d_candidate[l, n, k] = where(taken, seed, 0)
    fill(grad.received, 0.0)
