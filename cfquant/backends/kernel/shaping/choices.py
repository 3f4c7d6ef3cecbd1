"""Which streams are taken, and which precoder is the best so far. See `reference.passes`."""

import math

from cfquant.backends.kernel.costs import cost
from cfquant.backends.kernel.distortion import fixed_deviation
from cfquant.backends.kernel.known_gain import add_own, streams_of
from cfquant.backends.kernel.objectives import row_rate
from cfquant.backends.kernel.products import (
    add_hermitian,
    at_column,
    copy,
    fill,
    inside,
    multiply_add,
)
from cfquant.backends.kernel.reception import receive
from cfquant.backends.kernel.shaping import grids
from cfquant.backends.kernel.shaping.limits import measure, note_demand, scale_down
from cfquant.backends.kernel.shaping.statement import multipliers
from cfquant.backends.kernel.workspace import Snapshot, Work, passing
from cfquant.backends.simd.across import anywhere
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Lanes, Number, Table, inlined, step
from cfquant.backends.simd.lanes import abs2, add_dot, maximum, mul_add, quotient, sqrt, where
from cfquant.backends.simd.tables import barrier, down, filled, flat, number, picked, tiles
from cfquant.problem.shaping import LATER_PASS, LOAD_ROOM, OVERLOAD_COST
from cfquant.quantizer.level_tensors import GROWTH

_LN2 = math.log(2)


@step
def start_from_plain(work: Work) -> None:
    """Make plain rounding the best so far, and set the grid scales unless the caller has."""
    iterate, room, (aps, antennas, _) = work.iterate, work.shaping, work.iterate.precoder.shape
    for k in tiles(room.bits):
        for l in range(aps):
            bits = room.bits[l, k]
            reach, middle = grids.reach_of(work, bits), grids.middle_slice(bits)
            if not has(work.given.grid_scales):
                iterate.grid_scales[l, k] = _plain_grid_scale(
                    work, iterate.precoder[l], k, bits, reach
                )
            grid_scale = iterate.grid_scales[l, k]
            # The quantizer's thresholds lie midway between its levels, and not its outputs.
            inverse = quotient(1, grid_scale)
            if not work.integers:
                inverse = quotient(picked(work.given.widths, bits, GROWTH), grid_scale)
            for n in range(antennas):
                value = inverse * iterate.precoder[l, n, k]
                value = grid_scale * grids.nearest(work, value, reach, middle, middle / reach)
                iterate.best_precoder[l, n, k] = where(bits > 0, value, 0)
    copy(iterate.best_grid_scales, iterate.grid_scales)
    copy(room.candidate, iterate.precoder)
    copy(room.heard, iterate.received)
    iterate.best_cost[0] = filled(work.psi, judge(work, iterate.best_precoder)[0])
    copy(iterate.precoder, room.candidate)
    copy(iterate.received, room.heard)


@step
def plain_adjoint(work: Work, before: Snapshot) -> None:
    """Through plain rounding, if no pass was better."""
    grad, (aps, antennas, _) = work.grad, before.precoder.shape
    for k in tiles(before.grid_scales):
        for l in range(aps):
            bits = work.shaping.bits[l, k]
            reach, inverse = grids.reach_of(work, bits), quotient(1, before.grid_scales[l, k])
            for n in range(antennas):
                slopes = grids.slopes_at(inverse * before.precoder[l, n, k], reach)
                seed = grids.through_slopes(grad.best_precoder[l, n, k], slopes)
                grad.precoder[l, n, k] += where(bits > 0, seed, 0)


@inlined
def _plain_grid_scale(work: Work, block: Table, k: int, bits: Lanes, reach: Lanes) -> Lanes:
    power = peak = filled(block, 0.0)
    for n in range(block.shape[0]):
        power, peak = power + abs2(block[n, k]), maximum(peak, grids.larger_part(block[n, k]))
    if work.ladder == 0:
        return filled(block, fixed_deviation(work.iterate.precoder))
    if work.integers:
        return grids.fitted_grid_scale(work, peak, bits, reach)
    return sqrt(power / (2 * block.shape[0]))


@step
def judge(whole: Work, points: Table) -> tuple[Number, bool]:
    """Put what is radiated for these points into the iterate, and set the `demand`.

    Returns its cost, and whether an AP had to scale itself down.
    """
    work = passing(whole, LATER_PASS)
    top = note_demand(work.shaping.demand, work, points, False)
    copy(work.iterate.precoder, points)
    if top > 1:
        scale_down(work, work.iterate.precoder)
    radiate(work.iterate.received, work, work.iterate.precoder)
    receive(work, 0)
    value = cost(work)
    return (OVERLOAD_COST * top if work.integers and top > LOAD_ROOM else value), top > 1


@inlined
def radiate(received: Table, work: Work, precoder: Table) -> None:
    """received = G·precoder."""
    fill(received, 0.0)
    multiply_add(received, flat(work.problem.channel), flat(precoder))


@step
def take_streams(work: Work, most: Number) -> None:
    """Set `taken` for the candidate's streams that gain, and fit beside those before them."""
    iterate, room, taken = work.iterate, work.shaping, work.iterate.taken
    radiate(room.heard, work, room.candidate)
    note_demand(room.demand, work, iterate.precoder, False)
    measure(room.change, work, room.candidate, False)
    least = work.margin * multipliers(work, iterate)[1]
    barrier(room.heard)
    for k in tiles(taken):
        taken[k] = where(inside(taken, k) & (_stream_benefit(work, k) > least), 1, 0)
        for limit in range(room.use.shape[0]):
            room.change[limit, k] -= room.use[limit, k]
    barrier(room.change)
    for stream in range(taken.shape[0]):
        fits = taken.each[stream] > 0
        for first in tiles(room.loads):
            extra = down(room.change, first, stream)
            fits &= not anywhere((extra > work.margin) & (room.loads[first] + extra > most))
        if fits:
            for first in tiles(room.loads):
                room.loads[first] += down(room.change, first, stream)
        else:
            taken.each[stream] = 0
    barrier(room.change)


@step
def _stream_benefit(work: Work, k: int) -> Lanes:
    """What the candidate's streams from k are worth over the old ones, at the present prices."""
    iterate, room, streams = work.iterate, work.shaping, streams_of(work, k)
    (aps, antennas, users), gain = iterate.precoder.shape, filled(work.psi, 0.0)
    for first in range(0, iterate.weight.shape[0], users):
        rows = streams + first
        signal = picked(flat(iterate.signal), 0, rows)
        disturbance = picked(flat(iterate.disturbance), 0, rows)
        rise = row_rate(picked(room.heard, rows, streams), disturbance)[0]
        rise -= row_rate(signal, disturbance)[0]
        slope = quotient(sqrt(abs2(picked(iterate.target, rows, streams))), sqrt(abs2(signal)))
        gain = mul_add(_LN2 * slope * disturbance, rise, gain)
        for stream in range(users):
            i = first + stream
            leak = abs2(room.heard[i, k]) - abs2(iterate.received[i, k])
            gain -= iterate.weight.each[i] * where(at_column(work.psi, k, stream), 0, leak)
    mean, both, weighted = multipliers(work, iterate)[0], work.block.rhs, work.block.change
    for l in range(aps):
        old, new = iterate.precoder[l], room.candidate[l]
        for n in range(antennas):
            price = mean * iterate.pass_prices.each[l * antennas + n]
            gain -= price * (abs2(new[n, k]) - abs2(old[n, k]))
        if has(work.given.error_cov):
            for n in range(antennas):
                for tile in tiles(both):
                    both[n, tile], weighted[n, tile] = new[n, tile] + old[n, tile], 0
            add_hermitian(weighted, room.errors[l], both)
            if has(work.given.known_gain):
                add_own(weighted, work, l, both, number(both, -1.0))
            for n in range(antennas):
                gain = add_dot(old[n, k] - new[n, k], weighted[n, k], gain)
    return gain
