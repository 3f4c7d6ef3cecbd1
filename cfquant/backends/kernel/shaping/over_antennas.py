"""A stream's problem by the Cholesky factor of A: for more rows than antennas."""

from cfquant.backends.kernel import triangles
from cfquant.backends.kernel.joint_systems import form_gram
from cfquant.backends.kernel.known_gain import streams_of
from cfquant.backends.kernel.products import fill, inside
from cfquant.backends.kernel.shaping import error_blocks
from cfquant.backends.kernel.shaping.statement import (
    own_entries,
    places_of,
    tile_of,
)
from cfquant.backends.kernel.triangles import row_start
from cfquant.backends.kernel.workspace import Sequence, Snapshot, Tile, Work
from cfquant.backends.simd.across import total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Lanes, inlined, step
from cfquant.backends.simd.lanes import (
    add_dot,
    conj,
    imag,
    join,
    maximum,
    minimum,
    mul_add,
    mul_conj_add,
    real,
    where,
)
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.tables import barrier, filled, flat, picked, tiles, width


@on_demand
def form_shared(work: Work, iterate: Snapshot) -> None:
    """The lower half of Gᴴ·W·G."""
    room = work.shaping
    form_gram(room.gram, room.weighted, flat(work.problem.channel), iterate.weight)
    barrier(room.gram)


@on_demand
def factorize(work: Work, iterate: Snapshot, k: int) -> None:
    """For the streams from k."""
    room, tile, antennas = work.shaping, tile_of(work, k), iterate.precoder.shape[1]
    system, count, members = tile.system, places_of(tile) * antennas, room.members
    own, relieved, entries = room.own_links, room.relieved, _take_own_rows(work, iterate, k)
    for j in range(count):
        start, member, wanted = row_start(j), members[j, 0], filled(system, 0j)
        for f in range(entries):
            relieved[f, 0] = room.relief[f, 0] * conj(own[j, f, 0])
            wanted = mul_conj_add(room.own_target[f, k], own[j, f, 0], wanted)
        tile.start[j, 0], live = wanted, tile.bits[j // antennas, 0] > 0
        for m in range(j + 1):  # a branch that is not sent lies behind all that are
            other = members[m, 0]
            entry = picked(room.gram, maximum(member, other), minimum(member, other))
            entry = where(member < other, conj(entry), entry)
            if has(work.given.error_cov) and m >= j - j % antennas:
                entry += error_blocks.entry(
                    work, tile, j // antennas, j % antennas, m % antennas, k
                )
            by_real, by_imag = where(live, entry, 0), filled(system, 0j)
            for f in range(entries):
                by_real = mul_add(real(relieved[f, 0]), own[m, f, 0], by_real)
                by_imag = mul_add(imag(relieved[f, 0]), own[m, f, 0], by_imag)
            system[start + m, 0] = by_real + join(-imag(by_imag), real(by_imag))
        diagonal, ridge = maximum(real(system[start + j, 0]), 0), tile.ridge[j, 0]
        system[start + j, 0] = join(mul_add(work.ridge, diagonal, diagonal) + ridge, ridge)
        tile.error_costs[j, 0] = tile.growth[j // antennas, 0]
    triangles.factorize(system, count, tile.error_costs)
    triangles.substitute_forward(tile.start, system, count)
    for j in range(count):
        inverse, growth, n = real(system[row_start(j) + j, 0]), tile.error_costs[j, 0], j % antennas
        tile.error_costs[j, 0] = pivot = 1 / (inverse * inverse)
        tile.ridge[j, 0] += growth / (1 + growth) * (pivot - tile.ridge[j, 0])
        for m in range(j - n, j):
            coupling = conj(system[row_start(j) + m, 0]) * real(system[row_start(m) + m, 0])
            tile.couplings[j, m - j + n, 0] = coupling


@step
def _take_own_rows(work: Work, iterate: Snapshot, k: int) -> int:
    """Each stream's rows of G, sorted, and how their weights change. Returns their number."""
    room, tile, channel = work.shaping, tile_of(work, k), flat(work.problem.channel)
    (_, antennas, users), streams = iterate.precoder.shape, streams_of(work, k)
    entries = iterate.weight.shape[0] // users
    for f in range(entries):
        weight = picked(flat(iterate.weight), 0, streams + f * users)
        room.relief[f, 0] = room.own_weight[f, k] - weight
    for j in range(places_of(tile) * antennas):
        q = j // antennas
        room.members[j, 0] = members = tile.order[q, 0] * antennas + (j - q * antennas)
        for f in range(entries):
            link = picked(channel, members, streams + f * users)
            room.own_links[j, f, 0] = where(tile.bits[q, 0] > 0, link, 0)
    return entries


@inlined
def pull(one: Sequence, tile: Tile, first: int) -> None:
    """See `over_rows`, as for the next three."""
    for j in range(first, first + one.centres.shape[0]):
        one.centres[j - first, 0] = real(tile.system[row_start(j) + j, 0]) * one.residual[j, 0]


@inlined
def push(one: Sequence, tile: Tile, first: int) -> None:
    residual, system = one.residual, tile.system
    for j in range(first, first + one.centres.shape[0]):
        value, start = -one.values[j, 0], row_start(j)
        for m in range(first):
            residual[m, 0] = mul_conj_add(value, system[start + m, 0], residual[m, 0])


@inlined
def pull_back(one: Sequence, tile: Tile, j: int) -> Lanes:
    sums = filled(one.residual, 0j)
    for m in range(j):
        sums = mul_add(tile.system[row_start(j) + m, 0], one.residual[m, 0], sums)
    return sums


@inlined
def push_back(one: Sequence, tile: Tile, j: int, seed: Lanes) -> None:
    one.residual[j, 0] = real(tile.system[row_start(j) + j, 0]) * seed


@on_demand
def system_adjoint(work: Work, iterate: Snapshot, k: int) -> None:
    """Through A and b, with the dual u in `values`. See `over_rows.system_adjoint`.

    Here the sum X of all terms' outer products is formed outright. A's adjoint is −X/2.
    """
    room, tile, antennas = work.shaping, tile_of(work, k), iterate.precoder.shape[1]
    count, pairs, column, shift = (
        places_of(tile) * antennas,
        room.pairs,
        room.sequences[0].residual,
        room.seeds,
    )
    for a in range(count):
        dual, solution, shift[a, 0] = room.sequences[0].values[a, 0], tile.smooth[a, 0], 0
        for b in range(a + 1):
            entry = dual * conj(tile.smooth[b, 0])
            pairs[row_start(a) + b, 0] = mul_conj_add(
                solution, room.sequences[0].values[b, 0], entry
            )
    for i in range(count - 1, -1, -1):
        for b in range(i):
            column[b, 0] = 0
        column[i, 0] = 1 / real(tile.system[row_start(i) + i, 0])
        triangles.substitute_back(column, tile.system, i + 1)
        for a in range(count):
            start, d_column = row_start(a), shift[a, 0] * conj(tile.duals[i, 0])
            for b in range(min(a, i) + 1):
                pairs[start + b, 0] = mul_conj_add(d_column, column[b, 0], pairs[start + b, 0])
            d_shift = tile.duals[i, 0] * column[a, 0]
            for b in range(a + 1 if a <= i else 0):
                pairs[start + b, 0] = mul_conj_add(d_shift, shift[b, 0], pairs[start + b, 0])
        for b in range(i + 1):
            shift[b, 0] = mul_add(tile.errors[i, 0], column[b, 0], shift[b, 0])
    for j in range(count):
        room.d_ridge[j, 0] = -0.5 * real(pairs[row_start(j) + j, 0])
        for m in range(j % antennas + 1):
            tile.couplings[j, m, 0] = conj(pairs[row_start(j) + j - j % antennas + m, 0])
    _own_rows_adjoint(work, iterate, k)
    _unsort_pairs(work, k)


@step
def _own_rows_adjoint(work: Work, iterate: Snapshot, k: int) -> None:
    room, tile, (aps, antennas, users) = work.shaping, tile_of(work, k), iterate.precoder.shape
    count, product, own = places_of(tile) * antennas, room.seeds, room.own_links
    for f in range(_take_own_rows(work, iterate, k)):
        for a in range(count):  # product = g·X
            start, link = row_start(a), own[a, f, 0]
            sums = real(room.pairs[start + a, 0]) * link
            for b in range(a):
                product[b, 0] = mul_add(link, room.pairs[start + b, 0], product[b, 0])
                sums = mul_conj_add(own[b, f, 0], room.pairs[start + b, 0], sums)
            product[a, 0] = sums
        along, heard = filled(work.psi, 0.0), filled(work.psi, 0j)
        for a in range(count):
            along = add_dot(own[a, f, 0], product[a, 0], along)
            heard = mul_add(own[a, f, 0], room.sequences[0].values[a, 0], heard)
            seed = room.own_target[f, k] * conj(room.sequences[0].values[a, 0])
            product[a, 0] = seed - room.relief[f, 0] * product[a, 0]
        room.d_own_weight[f, k], room.d_own_target[f, k] = -0.5 * along, heard
        last = min(k + width(work.psi), users)
        for stream in range(k, last):  # `shared_adjoint` counts these rows at their full weight
            work.grad.weight.each[f * users + stream] -= room.d_own_weight.each[f, stream]
        for l in range(aps if work.through_channel else 0):
            for n in range(antennas):
                seed = own_entries(product, tile.places[l, 0] * antennas + n)
                room.sequences[0].centres[0, 0] = where(room.bits[l, k] > 0, seed, 0)
                for stream in range(k, last):
                    d_link = room.sequences[0].centres.each[0, stream - k]
                    work.d_problem.channel.each[l, n, f * users + stream] += d_link


@step
def _unsort_pairs(work: Work, k: int) -> None:
    """Add up the streams' X in `gram`, which is no longer needed."""
    room, tile, antennas = work.shaping, tile_of(work, k), work.problem.channel.shape[1]
    if k == 0:
        fill(room.gram, 0.0)
    for a in range(room.gram.shape[0]):
        l = a // antennas
        room.members[a, 0] = own = where(
            room.bits[l, k] > 0, tile.places[l, 0] * antennas + (a - l * antennas), -1
        )
        for b in range(a + 1):
            other = room.members[b, 0]
            high, low = maximum(own, other), minimum(own, other)
            entry = own_entries(room.pairs, maximum(0.5 * high * (high + 1) + low, 0))
            entry = where(low < 0, 0, where(own < other, conj(entry), entry))
            sums = total(entry)
            room.gram.each[a, b] += sums
            if b < a:
                room.gram.each[b, a] += conj(sums)


@on_demand
def shared_adjoint(work: Work, iterate: Snapshot) -> None:
    """Through `form_shared`, from the sum of X in `gram`."""
    gram, channel = work.shaping.gram, flat(work.problem.channel)
    aps, antennas, _ = iterate.precoder.shape
    barrier(gram)
    for i in tiles(channel):
        along = filled(channel, 0.0)
        for a in range(aps * antennas):
            product = filled(channel, 0j)
            for b in range(aps * antennas):
                product = mul_conj_add(channel[b, i], gram.shared[a, b], product)
            along = add_dot(channel[a, i], product, along)
            flat(work.d_problem.channel)[a, i] -= iterate.weight[i] * product
        work.grad.weight[i] -= where(inside(channel, i), 0.5 * along, 0)
    barrier(gram)
