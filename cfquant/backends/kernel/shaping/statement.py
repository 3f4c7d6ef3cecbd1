"""From the users' side to each stream's weights, order and ridges. See `reference.sequences`."""

import math

import numpy as np

from cfquant.backends.kernel.known_gain import streams_of
from cfquant.backends.kernel.products import at_column, inside
from cfquant.backends.kernel.shaping.grids import reach_of
from cfquant.backends.kernel.workspace import Snapshot, Tile, Work
from cfquant.backends.simd.across import highest, lane_numbers, total
from cfquant.backends.simd.jit import Lanes, Number, Table, inlined, step
from cfquant.backends.simd.lanes import (
    absolute,
    add_dot,
    dot,
    double,
    exp2,
    minimum,
    mul_add,
    quotient,
    where,
)
from cfquant.backends.simd.tables import barrier, filled, flat, number, picked, tiles, width
from cfquant.problem import shaping
from cfquant.problem.constants import MOST_LOADING
from cfquant.problem.shaping import RESTRAINT, SOFT_SINR

_LN2 = math.log(2)
_order_octaves = inlined(shaping.order_octaves)
_restraint_octaves = inlined(shaping.restraint_octaves)


@inlined
def tile_of(work: Work, k: int) -> Tile:
    """That of the streams from k."""
    return work.shaping.tiles[k // width(work.psi)]


@inlined
def own_entries(table: Table, rows: Lanes) -> Lanes:
    """From a table that is one tile wide, each lane's entry in a row of its own."""
    return picked(flat(table), rows, lane_numbers(rows))


@inlined
def places_of(tile: Tile) -> int:
    """How many places any of its streams uses."""
    return int(double(tile.count.each[0]))


@step
def multipliers(work: Work, iterate: Snapshot) -> tuple[Number, Number]:
    """The λ at the price 1, and Σ weight·disturbance over K, which the restraint follows."""
    sums = heard = filled(work.psi, 0.0)
    for i in tiles(iterate.weight):
        sums += iterate.weight[i]
        heard = mul_add(iterate.weight[i], iterate.disturbance[i], heard)
    mean = total(sums) / work.psi.shape[0]
    return (mean if mean > work.negligible else 1.0), total(heard) / work.psi.shape[1]


@step
def soften(work: Work, iterate: Snapshot, k: int) -> None:
    """Set the weights and targets of the streams' own rows."""
    room, streams, users = work.shaping, streams_of(work, k), work.psi.shape[1]
    for f in range(iterate.weight.shape[0] // users):
        weight, target, mse, softness = _own_row(iterate, streams + f * users, streams)
        room.own_weight[f, k] = softness * weight
        room.own_target[f, k] = mul_add(mse, 1 - softness, softness) * target


@step
def soften_adjoint(work: Work, iterate: Snapshot, k: int) -> None:
    """From `d_own_weight` and `d_own_target`."""
    room, grad, streams, users = work.shaping, work.grad, streams_of(work, k), work.psi.shape[1]
    for f in range(iterate.weight.shape[0] // users):
        weight, target, mse, softness = _own_row(iterate, streams + f * users, streams)
        d_weight, d_target = room.d_own_weight[f, k], room.d_own_target[f, k]
        d_factor = dot(d_target, target)
        d_softness = d_weight * weight + d_factor * (1 - mse)
        d_mse = d_factor * (1 - softness) + where(softness < 1, SOFT_SINR * d_softness, 0)
        room.sums[0, 0], room.sums[1, 0] = softness * d_weight, -_LN2 * mse * d_mse
        d_target = mul_add(mse, 1 - softness, softness) * d_target
        for own in range(k, min(k + width(work.psi), users)):
            i = f * users + own
            grad.weight.each[i] += room.sums.each[0, own - k]
            grad.rate.each[i] += room.sums.each[1, own - k]
            grad.target[i, k] += where(at_column(work.psi, k, own), d_target, 0)


@inlined
def _own_row(iterate: Snapshot, rows: Lanes, streams: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    mse = exp2(-picked(flat(iterate.rate), 0, rows))
    weight, target = picked(flat(iterate.weight), 0, rows), picked(iterate.target, rows, streams)
    return weight, target, mse, minimum(SOFT_SINR * mse, 1)


@step
def sort_branches(work: Work, iterate: Snapshot, k: int, passed: int) -> None:
    """Branches whose errors are heard least come first, and those that are not sent last."""
    tile, bits, keys = tile_of(work, k), work.shaping.bits, work.shaping.keys
    aps, antennas, _ = iterate.precoder.shape
    live = filled(keys, 0.0)
    for l in range(aps):
        error, heard = filled(keys, 0.0), number(keys, 0.0)
        for n in range(antennas):
            error = add_dot(iterate.precoder[l, n, k], iterate.precoder[l, n, k], error)
            heard += iterate.diagonals.each[l * antennas + n]
        error = error if work.ladder > 0 else iterate.grid_scales[l, k] * iterate.grid_scales[l, k]
        if work.ladder > 0 or not work.integers:
            error *= exp2(-2 * bits[l, k])
        error *= heard * exp2(number(keys, _order_octaves(passed, l)))
        keys[l, 0] = where(bits[l, k] > 0, minimum(error, np.inf), np.inf)
        live += where(bits[l, k] > 0, 1, 0)
        tile.order[l, 0] = 0
    tile.count[0] = filled(keys, highest(live))
    for l in range(aps):
        key, before, behind = keys[l, 0], filled(keys, 0.0), filled(keys, 0.0)
        for m in range(l):
            before += where(keys[m, 0] <= key, 1, 0)
        for m in range(l + 1, aps):
            behind += where(keys[m, 0] < key, 1, 0)
        tile.places[l, 0] = rank = before + behind
        place = filled(keys, 0.0)
        for q in range(places_of(tile)):
            tile.order[q, 0] = where(rank == place, l, tile.order[q, 0])
            place += 1


@step
def set_ridges(work: Work, iterate: Snapshot, k: int, passed: int) -> None:
    """Set what the tile holds for each place, and each coefficient's ridge before it grows."""
    tile, streams, antennas = tile_of(work, k), streams_of(work, k), iterate.precoder.shape[1]
    mean, heard = multipliers(work, iterate)
    restraint = RESTRAINT * heard * exp2(number(work.psi, _restraint_octaves(passed)))
    for q in range(places_of(tile)):
        aps = tile.order[q, 0]
        bits = where(inside(work.psi, k), picked(work.shaping.bits, aps, streams), 0)
        grid_scale, reach = picked(iterate.grid_scales, aps, streams), reach_of(work, bits)
        stiffness, added = picked(iterate.stiffness, aps, streams), filled(work.psi, 0.0)
        tile.bits[q, 0], tile.grid_scales[q, 0], tile.reach[q, 0] = bits, grid_scale, reach
        tile.growth[q, 0] = stiffness * exp2(-2 * bits) if work.ladder > 0 else added
        if work.ladder == 0:
            added = quotient(stiffness * restraint, (grid_scale * reach) * (grid_scale * reach))
        tile.restraint[q, 0] = added
        for n in range(antennas):
            pass_price = picked(flat(iterate.pass_prices), 0, aps * antennas + n)
            tile.ridge[q * antennas + n, 0] = mul_add(stiffness * mean, pass_price, added)


@step
def ridges_adjoint(work: Work, iterate: Snapshot, k: int) -> None:
    """From `d_ridge`. All of a ridge but its restraint is a constant share of the mean λ."""
    tile, grad, d_log = tile_of(work, k), work.grad, work.shaping.keys
    aps, antennas, users = iterate.precoder.shape
    d_log_all = d_log_heard = filled(d_log, 0.0)
    for q in range(places_of(tile)):
        seeds = along = filled(d_log, 0.0)
        for j in range(q * antennas, (q + 1) * antennas):
            seed = where(tile.bits[q, 0] > 0, work.shaping.d_ridge[j, 0], 0)
            seeds, along = seeds + seed, mul_add(seed, tile.ridge[j, 0], along)
        d_log[q, 0] = along
        d_log_all += along
        d_log_heard = mul_add(seeds, tile.restraint[q, 0], d_log_heard)
    for l in range(aps):
        free = (work.shaping.bits[l, k] > 0) & (absolute(iterate.loading[l, k]) <= MOST_LOADING)
        grad.loading[l, k] += where(free, _LN2 * own_entries(d_log, tile.places[l, 0]), 0)
    mean, heard = multipliers(work, iterate)
    d_weight = total(d_log_all - d_log_heard) / (mean * aps)
    d_heard = quotient(total(d_log_heard), heard * users)
    for i in tiles(grad.weight):
        seed = mul_add(d_heard, iterate.disturbance[i], d_weight)
        grad.weight[i] += where(inside(grad.weight, i), seed, 0)
        grad.disturbance[i] += d_heard * iterate.weight[i]


@step
def unsort(out: Table, work: Work, values: Table, k: int) -> None:
    """From sorted values to the streams from k of a precoder."""
    tile, (aps, antennas, _) = tile_of(work, k), out.shape
    for l in range(aps):
        first, live = tile.places[l, 0] * antennas, work.shaping.bits[l, k] > 0
        for n in range(antennas):
            out[l, n, k] = where(live, own_entries(values, first + n), 0)


@step
def sort(values: Table, work: Work, precoder: Table, k: int) -> None:
    """The inverse of `unsort`."""
    tile, streams, antennas = tile_of(work, k), streams_of(work, k), precoder.shape[1]
    barrier(precoder)
    for q in range(places_of(tile)):
        for n in range(antennas):
            entry = picked(flat(precoder), tile.order[q, 0] * antennas + n, streams)
            values[q * antennas + n, 0] = where(tile.bits[q, 0] > 0, entry, 0)
    barrier(precoder)
