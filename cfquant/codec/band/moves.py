"""The codec's moves on a bundle: round a stream again, perhaps with other APs."""

import math
from typing import NamedTuple

import numpy as np

from cfquant.codec import costs
from cfquant.codec.band import streams
from cfquant.codec.band.factored import explore_factored
from cfquant.codec.band.streams import Bundle, Pass, Room, squared
from cfquant.codec.costs import ADD, DROP, IMPOSSIBLE, KEEP, MOVES, THRIFT, Costs
from cfquant.codec.orders import uniform
from cfquant.codec.search import LARGEST_INDEX, UNIFORM, best_lane, trace
from cfquant.quantizer.compiled import Codebooks
from cfquant.simd.jit import Array, entry, step
from cfquant.simd.tables import filled

_LN2 = math.log(2)


class Grid(NamedTuple):
    """The format's side of a pass over the U = S·B bundles of S bands."""

    order: Array  # (S, L): the APs, in the order of rounding
    steps: Array  # (S, L, N)
    coarser: Array  # (S, L, N): see `model.coarseness`
    allowed: Array  # (S, L, K)
    price: Array  # (S, L): the utility that a nat of packet costs
    class_bits: Array  # (U, L, K, CLASSES): given the classes of the other bundles
    spare: Array  # (U, L + 1): the bits that each packet, and then all, may still take
    classes: Array  # (U, L, K): changed in place, as are the next two
    indices: Array  # (U, L, K, N, 2)
    index_bits: Array  # (U, L, K)
    costs: Costs


class Draft(NamedTuple):
    """The stream on trial."""

    classes: Array  # (L,)
    indices: Array  # (L, N, 2)
    index_bits: Array  # (L,)
    growth: Array  # (L + 1,): the bits that it adds to each packet, and then to all
    members: Array  # (L·N,): its coefficients, in the order of rounding
    random: Array  # (1,) uint64


@step
def _drop_weak_branch(job: Pass, draft: Draft, u: int, k: int) -> None:
    least, chosen = np.inf, -1
    for l in range(draft.classes.size):
        if draft.classes[l]:
            worth = job.saliency[u, l, k] * uniform(draft.random)
            if worth < least:
                least, chosen = worth, l
    if chosen >= 0:
        draft.classes[chosen] = 0


@step
def _add_useful_branch(bundle: Bundle, grid: Grid, draft: Draft, s: int, u: int, k: int) -> None:
    """Prefer an AP whose channel is in line with what the stream still gets wrong."""
    aps, antennas = grid.steps.shape[1:]
    most, chosen, power, inverse = 0.0, -1, 0.0, 0.0
    for l in range(aps):
        if grid.classes[u, l, k] or not grid.allowed[s, l, k]:
            continue
        pull, curvature = 0.0, 1e-100
        for i in range(l * antennas, (l + 1) * antennas):
            pull += squared(bundle.gradient.each[i])
            curvature += bundle.grams.each[k, i, i].real + bundle.multipliers.each[i]
        worth = pull / curvature * uniform(draft.random) ** 3
        if worth > most:
            most, chosen, power, inverse = worth, l, pull / curvature**2, antennas / curvature
    if chosen >= 0:  # other branches will lean on it, so expect more than it would carry alone
        power = bundle.revival.each[0] * inverse if bundle.revival.each[0] else 8 * power
        draft.classes[chosen] = costs.class_for_power(grid.steps[s, chosen], power)


@step
def _round(
    room: Room, job: Pass, grid: Grid, draft: Draft, s: int, u: int, k: int, books: Codebooks
) -> int:
    """Round the draft's branches into the candidate. Returns the number of their coefficients."""
    search, (aps, antennas) = room.search, grid.steps.shape[1:]
    count = 0
    for place in range(aps):
        l = grid.order[s, place]
        for n in range(antennas if draft.classes[l] else 0):
            unit = grid.steps[s, l, n]
            curvature = costs.curvature(grid.costs, draft.classes[l], grid.coarser[s, l, n], unit)
            search.ridge.each[count] = job.multipliers[u, l, n]
            search.ridge.each[count] += THRIFT * grid.price[s, l] * curvature
            search.step.each[count], search.bits.each[count] = unit, UNIFORM
            search.reach.each[count], draft.members[count] = LARGEST_INDEX, l * antennas + n
            count += 1
    streams.pose(room.bundle, search, k, draft.members, count, draft.random)
    cost = explore_factored(search, 0, count, count, filled(search.spare, 1.0), books)
    trace(search, count, best_lane(search, cost))

    for first in range(0, count, antennas):
        l, sounding = draft.members[first] // antennas, False
        for n in range(antennas):
            index = search.values.each[first + n]
            draft.indices[l, n, 0], draft.indices[l, n, 1] = index.real, index.imag
            sounding |= index != 0
        announcing, coarser = grid.class_bits[u, l, k], grid.coarser[s, l]
        draft.classes[l], draft.index_bits[l] = costs.fit_class(
            grid.costs, announcing, coarser, draft.indices[l], draft.classes[l]
        )
        if not (sounding and draft.index_bits[l] < IMPOSSIBLE):
            draft.classes[l] = 0
            for n in range(antennas):
                search.values.each[first + n] = 0
    streams.take_result(room.bundle, search, draft.members, count)
    return count


@step
def _price(grid: Grid, draft: Draft, s: int, u: int, k: int) -> float:
    """What the draft's bits cost beyond the present stream's: infinity if they are not spare."""
    aps, cost = draft.classes.size, 0.0
    draft.growth[aps] = 0
    for l in range(aps):
        new, old = draft.classes[l], grid.classes[u, l, k]
        growth = grid.class_bits[u, l, k, new] - grid.class_bits[u, l, k, old]
        growth += (new > 0) * draft.index_bits[l] - (old > 0) * grid.index_bits[u, l, k]
        draft.growth[l] = growth
        draft.growth[aps] += growth
        cost += _LN2 * grid.price[s, l] * growth
    for l in range(aps + 1):
        if draft.growth[l] > max(grid.spare[u, l], 0.0):
            return np.inf
    return cost


@step
def _keep(grid: Grid, draft: Draft, u: int, k: int) -> None:
    aps, antennas, _ = draft.indices.shape
    for l in range(aps + 1):
        grid.spare[u, l] -= draft.growth[l]
    for l in range(aps):
        grid.classes[u, l, k], grid.index_bits[u, l, k] = draft.classes[l], draft.index_bits[l]
        for n in range(antennas):
            for part in range(2):
                grid.indices[u, l, k, n, part] = draft.indices[l, n, part]


@step
def _improve(room: Room, job: Pass, grid: Grid, draft: Draft, u: int, books: Codebooks) -> None:
    bundle, (aps, _, count) = room.bundle, job.precoder.shape[1:]
    s = u // (job.moves.size // grid.price.shape[0])
    streams.load(bundle, job, u)
    draft.random[0] = job.seeds[u]
    for k in range(count):
        best = streams.take_up(bundle, job, u, k)
        for _ in range(job.moves[u]):
            move, sent = MOVES[int(uniform(draft.random) * len(MOVES))], 0
            for l in range(aps):
                draft.classes[l] = grid.classes[u, l, k]
                sent += draft.classes[l] > 0
            move = KEEP if best == -np.inf else move if sent else ADD
            if move & DROP:
                _drop_weak_branch(job, draft, u, k)
            if move & ADD:
                _add_useful_branch(bundle, grid, draft, s, u, k)
            members = _round(room, job, grid, draft, s, u, k, books)
            value = streams.appraise(bundle, job, u, k)
            gain = value - best - _price(grid, draft, s, u, k)
            if best == -np.inf or (gain > 0 and not streams.overloads(bundle, job, u, k)):
                best = value
                streams.adopt(bundle, room.search, job, u, k, draft.members, members)
                _keep(grid, draft, u, k)


@entry
def round_branches(
    words: Array, memory: Array, first: int, last: int, job: Pass, grid: Grid, books: Codebooks
) -> None:
    """One pass over a range of bundles."""
    room, (_, aps, antennas, _) = streams.open_room(words, memory), job.precoder.shape
    whole, real = np.zeros((2, aps * antennas), np.int64), np.zeros((2, aps + 1))
    indices, random = np.zeros((aps, antennas, 2), np.int64), np.zeros(1, np.uint64)
    draft = Draft(whole[0, :aps], indices, real[0], real[1], whole[1], random)
    for u in range(first, last):
        if job.moves[u]:
            _improve(room, job, grid, draft, u, books)
