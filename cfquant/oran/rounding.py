"""The codec's search on block floating point: a step for each vector, and mantissas that clip."""

from typing import Any, NamedTuple

import numpy as np

from cfquant.codec.band import streams
from cfquant.codec.band.factored import explore_factored, foresee
from cfquant.codec.band.streams import Bundle, Pass, squared
from cfquant.codec.orders import insert_sorted, uniform
from cfquant.codec.search import UNIFORM, Search, best_lane, trace
from cfquant.quantizer.compiled import Codebooks
from cfquant.simd.across import lowest
from cfquant.simd.jit import Array, entry, step
from cfquant.simd.lanes import imag, maximum, real, where
from cfquant.simd.tables import filled


class Grid(NamedTuple):
    """The format's side of a pass over U bundles."""

    width: Array  # (U, L, K)
    odds: Array  # (U, L, K): the rounding error's power over a vector's, as the search expects it
    unit: float  # the step at exponent 0
    clipping: tuple[float, float]  # the steps by which a part may lie outside the range: from, to
    shuffling: float  # the octaves by which the order of the radios is disturbed


class Scratch(NamedTuple):
    """For the stream on trial."""

    keys: Array  # (L,)
    order: Array  # (L,): the radios that carry it, in the order of rounding
    members: Array  # (L·N,): the coefficients in that order
    random: Array  # (1,) uint64


@step
def _choose_order(bundle: Bundle, job: Pass, grid: Grid, scratch: Scratch, u: int, k: int) -> int:
    """Vectors whose errors are heard most come first, so that the rest can make up for them."""
    aps, antennas = job.precoder.shape[1:3]
    sent = 0
    for l in range(aps):
        if grid.width[u, l, k]:
            power, heard = 0.0, 0.0
            for n in range(antennas):
                power += squared(job.precoder[u, l, n, k])
                heard += bundle.grams.each[k, l * antennas + n, l * antennas + n].real
            jitter = np.exp2(grid.shuffling * uniform(scratch.random))
            scratch.keys[l] = power * heard * grid.odds[u, l, k] * jitter
            insert_sorted(scratch.order, sent, scratch.keys, l)
            sent += 1
    return sent


@step
def _choose_exponent(search: Search, first: int, last: int, cost: Any, slack: float) -> float:
    """The least step that holds the next vector, given the best roundings so far."""
    foresee(search, first, last)
    reach, needed = search.reach.each[first], filled(search.spare, 0.0)
    for i in range(first, last):
        x, y = real(search.choices[i, 0]), imag(search.choices[i, 0])
        needed = maximum(needed, maximum(x, y) * (1 / (reach - 1 + slack)))
        needed = maximum(needed, maximum(-x, -y) * (1 / (reach + slack)))
    return lowest(where(cost <= lowest(cost), needed, 1e30))


@step
def _propose(
    room: streams.Room, job: Pass, grid: Grid, scratch: Scratch, u: int, k: int, books: Codebooks
) -> int:
    """Round stream k into the candidate. Returns the number of its coefficients."""
    bundle, search, antennas = room.bundle, room.search, job.precoder.shape[2]
    sent = _choose_order(bundle, job, grid, scratch, u, k)
    count = sent * antennas
    for i in range(count):
        l, n = scratch.order[i // antennas], i % antennas
        scratch.members[i] = l * antennas + n
        search.bits.each[i], search.reach.each[i] = UNIFORM, 1 << (grid.width[u, l, k] - 1)
        search.ridge.each[i], search.odds.each[i] = job.multipliers[u, l, n], grid.odds[u, l, k]
    streams.pose(bundle, search, k, scratch.members, count, scratch.random)

    cost = filled(search.spare, 1.0)
    for place in range(sent):
        l, first, last = scratch.order[place], place * antennas, (place + 1) * antennas
        least, most = grid.clipping
        slack = least + (most - least) * uniform(scratch.random)
        needed = _choose_exponent(search, first, last, cost, slack) / grid.unit
        octaves = min(np.ceil(np.log2(needed if needed > 1 else 1.0)), 16 - grid.width[u, l, k])
        for i in range(first, last):
            search.step.each[i] = grid.unit * (1 << int(octaves))
        cost = explore_factored(search, first, last, count, cost, books)
    trace(search, count, best_lane(search, cost))
    streams.take_result(bundle, search, scratch.members, count)
    return count


@entry
def round_weights(
    words: Array, memory: Array, first: int, last: int, job: Pass, grid: Grid, books: Codebooks
) -> None:
    """One pass over a range of bundles."""
    room, (_, aps, antennas, layers) = streams.open_room(words, memory), job.precoder.shape
    whole = np.zeros((2, aps * antennas), np.int64)
    scratch = Scratch(np.zeros(aps), whole[0], whole[1], np.zeros(1, np.uint64))
    for u in range(first, last):
        if not job.moves[u]:
            continue
        streams.load(room.bundle, job, u)
        scratch.random[0] = job.seeds[u]
        for k in range(layers):
            best = streams.take_up(room.bundle, job, u, k)
            for _ in range(job.moves[u]):
                count = _propose(room, job, grid, scratch, u, k, books)
                value = streams.appraise(room.bundle, job, u, k)
                if value > best and (
                    best == -np.inf or not streams.overloads(room.bundle, job, u, k)
                ):
                    best = value
                    streams.adopt(room.bundle, room.search, job, u, k, scratch.members, count)
