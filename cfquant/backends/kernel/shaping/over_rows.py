"""A stream's problem in the space of the rows, at a cost that is linear in the antennas.

Once the coefficients before j have made up for a residual r, it still costs rᴴ·M·r. Coefficient j,
whose channel is its *link* a, is then best at gainᴴ·r, with gain = M·a/pivot. M is kept as
U·levels·Uᴴ and updated by Bierman's method, which holds in single precision where M itself fails.
With errors of an estimate, links and values are the mixed ones of `error_blocks`.
"""

from cfquant.backends.kernel.products import at_column, fill, inside
from cfquant.backends.kernel.shaping import error_blocks
from cfquant.backends.kernel.shaping.statement import own_entries, places_of, tile_of
from cfquant.backends.kernel.workspace import Sequence, Shaping, Snapshot, Tile, Work
from cfquant.backends.simd.across import total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Lanes, Table, apart, inlined, step
from cfquant.backends.simd.lanes import (
    abs2,
    add_dot,
    conj,
    dot,
    double,
    imag,
    join,
    maximum,
    mul_add,
    mul_conj_add,
    quotient,
    real,
    reciprocal,
    where,
)
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.tables import filled, flat, local, picked_four, row_totals, tiles, width


@on_demand
def factorize(work: Work, iterate: Snapshot, k: int) -> None:
    """For the streams from k."""
    room, tile, channel = work.shaping, tile_of(work, k), flat(work.problem.channel)
    (_, antennas, users), rows = iterate.precoder.shape, iterate.weight.shape[0]
    fours = (rows + 3) & -4
    for r in range(fours):
        room.levels[r, 0] = tile.weights[r, 0] = tile.start[r, 0] = 0
    for f in range(rows // users):
        weight, target = room.own_weight[f, k], room.own_target[f, k]
        for stream in range(users):
            r, own = f * users + stream, at_column(work.psi, k, stream)
            room.levels[r, 0] = tile.weights[r, 0] = where(own, weight, iterate.weight.each[r])
            tile.start[r, 0] = where(own, quotient(target, weight), 0)
    for entry in range(_block_start(fours)):
        room.factor[entry, 0] = 0
    for q in range(places_of(tile)):
        first, live = q * antennas, tile.bits[q, 0] > 0
        for n in range(antennas):
            j, members = first + n, tile.order[q, 0] * antennas + n
            links = tile.links[j]
            for r in range(0, fours, 4):
                a, b, c, d = picked_four(channel, members, r)
                links[r, 0], links[r + 1, 0] = where(live, a, 0), where(live, b, 0)
                links[r + 2, 0], links[r + 3, 0] = where(live, c, 0), where(live, d, 0)
            errors = filled(work.psi, 0.0)
            if has(work.given.error_cov):
                errors = _mix_link(work, tile, q, n, k)
            else:
                for m in range(n):
                    tile.couplings[j, m, 0] = inner(tile.gains[first + m], links, rows)
            heard = _project(room, links, fours) + errors
            tile.ridge[j, 0] = ridge = mul_add(tile.growth[q, 0], heard, tile.ridge[j, 0])
            if has(work.given.error_cov):
                tile.mixing[j, n, 0] = join(ridge + errors, 1 / (ridge + errors))
            tile.error_costs[j, 0] = _take_in(room, tile.gains[j], ridge + errors, fours)


@step
def _mix_link(work: Work, tile: Tile, q: int, n: int, k: int) -> Lanes:
    """Set the link, V and the couplings of antenna n at the place q. Returns D less its ridge."""
    scaled, rows = work.shaping.sequences[0].centres, work.problem.priority.shape[0]  # D·V
    first = q * scaled.shape[0]
    links, left = tile.links[first + n], real(error_blocks.entry(work, tile, q, n, n, k))
    for m in range(n):
        entry, earlier = conj(error_blocks.entry(work, tile, q, n, m, k)), tile.mixing[first + m]
        for i in range(m):
            entry = mul_conj_add(-scaled[i, 0], earlier[i, 0], entry)
        scaled[m, 0] = entry
        tile.mixing[first + n, m, 0] = factor = entry * imag(earlier[m, 0])
        left -= dot(factor, entry)
        for r in range(rows):
            links[r, 0] = mul_add(-factor, tile.links[first + m, r, 0], links[r, 0])
        tile.couplings[first + n, m, 0] = factor + inner(tile.gains[first + m], links, rows)
    return maximum(left, 0)


@inlined
def _block_start(c: int) -> int:
    """U is held in blocks of four columns, row by row down to the diagonal."""
    return (c * (c + 4)) >> 1


@apart
def _project(room: Shaping, links: Table, fours: int) -> Lanes:
    """projected = Uᴴ·a. Returns aᴴ·M·a."""
    factor, projected, levels, four = room.factor, room.projected, room.levels, local(room.eight)
    heard = filled(levels, 0.0)
    for c in range(0, fours, 4):
        start = _block_start(c)
        for b in unrolled(4):
            four[b, 0] = links[c + b, 0]
        for i in range(c):
            for b in unrolled(4):
                four[b, 0] = mul_conj_add(links[i, 0], factor[start + 4 * i + b, 0], four[b, 0])
        for b in unrolled(4):
            for i in unrolled(3):
                if i < b:
                    entry = factor[start + 4 * (c + i) + b, 0]
                    four[b, 0] = mul_conj_add(links[c + i, 0], entry, four[b, 0])
            projected[c + b, 0] = four[b, 0]
            heard = mul_add(levels[c + b, 0], abs2(four[b, 0]), heard)
    return heard


@apart
def _take_in(room: Shaping, gains: Table, ridge: Lanes, fours: int) -> Lanes:
    """Let the coefficient just projected help in M. Sets its gain, and returns its pivot."""
    factor, projected, levels, eight = room.factor, room.projected, room.levels, local(room.eight)
    pivot, inverse = ridge, reciprocal(ridge)
    for c in range(0, fours, 4):
        start = _block_start(c)
        for b in unrolled(4):
            entry, level, before = projected[c + b, 0], levels[c + b, 0], pivot
            eight[b, 0], eight[4 + b, 0] = level * entry, conj(entry) * -inverse
            pivot = mul_add(level, abs2(entry), pivot)
            inverse = reciprocal(pivot)
            levels[c + b, 0] = level * (before * inverse)
        for i in range(c):
            gain = gains[i, 0]
            for b in unrolled(4):
                entry = factor[start + 4 * i + b, 0]
                factor[start + 4 * i + b, 0] = mul_add(eight[4 + b, 0], gain, entry)
                gain = mul_add(eight[b, 0], entry, gain)
            gains[i, 0] = gain
        for i in unrolled(4):
            gain = eight[i, 0]
            for b in unrolled(4):
                if b > i:
                    entry = factor[start + 4 * (c + i) + b, 0]
                    factor[start + 4 * (c + i) + b, 0] = mul_add(eight[4 + b, 0], gain, entry)
                    gain = mul_add(eight[b, 0], entry, gain)
            gains[c + i, 0] = gain
    for r in range(fours):
        gains[r, 0] *= inverse
    return pivot


@inlined
def inner(left: Table, right: Table, rows: int) -> Lanes:
    """leftᴴ·right. Four sums side by side keep the multipliers busy."""
    by_real = by_imag = filled(left, 0j)
    for r in range(rows):
        by_real = mul_add(real(left[r, 0]), right[r, 0], by_real)
        by_imag = mul_add(imag(left[r, 0]), right[r, 0], by_imag)
    return by_real + join(imag(by_imag), -real(by_imag))


@inlined
def pull(one: Sequence, tile: Tile, first: int, rows: int) -> None:
    """The centres of the branch from `first`, as long as none of its coefficients is set."""
    for n in range(one.centres.shape[0]):
        one.centres[n, 0] = inner(tile.gains[first + n], one.residual, rows)


@inlined
def push(one: Sequence, work: Work, tile: Tile, first: int, rows: int) -> None:
    """Take that branch's values out of the residual."""
    residual, last = one.residual, first + one.centres.shape[0] - 1
    for j in range(first, last + 1, 2):  # two at a time, which halves the stores
        value, links, others = -one.values[j, 0], tile.links[j], tile.links[min(j + 1, last)]
        other = -one.values[j + 1, 0] if j < last else filled(residual, 0j)
        if has(work.given.error_cov) and j < last:
            value = -error_blocks.mixed(one.values, tile, first, j - first)
            other = -error_blocks.mixed(one.values, tile, first, j + 1 - first)
        for r in range(rows):
            residual[r, 0] = mul_add(
                other, others[r, 0], mul_add(value, links[r, 0], residual[r, 0])
            )


@inlined
def pull_back(one: Sequence, work: Work, tile: Tile, j: int, rows: int) -> Lanes:
    """What coefficient j's adjoint loses through the centres of those before it."""
    lost, n = inner(tile.links[j], one.residual, rows), j % one.centres.shape[0]
    one.centres[n, 0] = lost  # with its seed, what its mixed value passes on within the branch
    for m in range(n if has(work.given.error_cov) else 0):
        lost = mul_conj_add(one.centres[m, 0], tile.mixing[j, m, 0], lost)
    return lost


@inlined
def push_back(one: Sequence, tile: Tile, j: int, seed: Lanes, rows: int) -> None:
    """Add the adjoint of its centre to that of the residual."""
    one.centres[j % one.centres.shape[0], 0] += seed
    for r in range(rows):
        one.residual[r, 0] = mul_add(seed, tile.gains[j, r, 0], one.residual[r, 0])


@step
def system_adjoint(work: Work, iterate: Snapshot, k: int, turn: Lanes) -> None:
    """Through A and b, with the dual u in `values` and −G·u in `residual`. It uses up the links.

    Beside the implicit function's term for u and x = A⁻¹·b, each coefficient i adds one for
    z_i·v_i and s_i. Here v_i is column i of U⁻¹, and s_i what the errors before its turn had added
    to the solution. Below i both are −aᴴ·(W·G·that)/ridge, so one matrix `outer` sums them up.
    """
    room, tile, rows = work.shaping, tile_of(work, k), iterate.weight.shape[0]
    antennas, outer, with_errors = iterate.precoder.shape[1], room.outer, has(work.given.error_cov)
    count, values = places_of(tile) * antennas, room.sequences[0].values
    for first in range(0, count if with_errors else 0, antennas):
        for n in range(antennas):
            values[first + n, 0] = error_blocks.mixed(values, tile, first, n)
            tile.smooth[first + n, 0] = error_blocks.mixed(tile.smooth, tile, first, n)
            tile.points[first + n, 0] = error_blocks.mixed(tile.points, tile, first, n)
    shift, share, later, product = room.wide[0], room.wide[1], room.wide[2], room.wide[3]
    fill(outer, 0.0)
    fill(room.wide, 0.0)
    for r in range(rows):
        room.levels[r, 0] = 0  # becomes the adjoint of the weights, times their square
        for j in range(count):
            later[r, 0] += double(tile.duals[j, 0] * tile.error_costs[j, 0] * tile.gains[j, r, 0])
    for j in range(count - 1, -1, -1):
        links, pivot, ridge = tile.links[j], tile.error_costs[j, 0], double(tile.ridge[j, 0])
        if with_errors:
            ridge = double(real(tile.mixing[j, j % antennas, 0]))
        for r in range(rows):
            share[r, 0] = tile.duals[j, 0] * pivot * tile.gains[j, r, 0]
            later[r, 0] -= share[r, 0]
        _multiply_then_add(product, outer, links, shift, share, rows)
        dual, solution, error = values[j, 0], tile.smooth[j, 0], tile.errors[j, 0]
        moved, along = tile.points[j, 0] - turn * solution, filled(outer, 0.0)
        for r in range(rows):
            weight, heard = tile.weights[r, 0], shift[r, 0]
            along = add_dot(double(links[r, 0]), product[r, 0], along)
            seed = product[r, 0] / ridge - heard * conj(tile.duals[j, 0])
            product[r, 0] = seed = seed - share[r, 0] * conj(moved - error)
            seed -= later[r, 0] * conj(moved)
            plain = tile.left[r, 0] * conj(dual) + room.sequences[0].residual[r, 0] * conj(solution)
            links[r, 0] = seed + weight * plain
            room.levels[r, 0] -= filled(
                links, quotient(dot(share[r, 0], heard), double(weight) * weight)
            )
            shift[r, 0] = heard + error * pivot * tile.gains[j, r, 0]
        own = dot(tile.duals[j, 0], moved - error) + dot(dual, solution)
        room.d_ridge[j, 0] = -along / (2 * ridge * ridge) - own
        if with_errors:
            _note_column(work, tile, j, moved)
    for first in range(0, count if with_errors else 0, antennas):
        error_blocks.unmix_columns(tile.links, tile, first, rows)
        error_blocks.unmix_block(tile, first)
        for n in range(antennas):
            room.d_ridge[first + n, 0] = -0.5 * real(tile.couplings[first + n, n, 0])
    _weights_adjoint(work, tile, k)
    _links_adjoint(work, tile, k)


@step
def _note_column(work: Work, tile: Tile, j: int, moved: Lanes) -> None:
    """Put the mixed X's column j, up to the start of its branch, and that row into `couplings`.

    `product` is −W·G·X's column j for the terms from j on, and takes in those that come before.
    """
    room, values, product = work.shaping, work.shaping.sequences[0].values, work.shaping.wide[3]
    n = j % tile.couplings.shape[1]
    tile.couplings[j, n, 0] = -2 * room.d_ridge[j, 0]
    for m in range(n - 1, -1, -1):
        i, along = j - n + m, filled(product, 0j)
        own = tile.duals[i, 0] * conj(moved)
        for r in range(work.problem.priority.shape[0]):
            along = mul_conj_add(product[r, 0], double(tile.links[i, r, 0]), along)
            product[r, 0] -= double(own * tile.error_costs[i, 0] * tile.gains[i, r, 0])
        own += values[i, 0] * conj(tile.smooth[j, 0]) + tile.smooth[i, 0] * conj(values[j, 0])
        entry = own + filled(values, along * imag(tile.mixing[i, m, 0]))
        tile.couplings[j, m, 0], tile.couplings[i, n, 0] = entry, conj(entry)


@apart
def _multiply_then_add(
    product: Table, outer: Table, links: Table, left: Table, right: Table, rows: int
) -> None:
    """product = outer·links; outer += left·rightᴴ + right·leftᴴ. Only its lower half is kept."""
    for r in range(rows):
        link, a, b = double(links[r, 0]), left[r, 0], right[r, 0]
        sums = real(outer[r, r, 0]) * link
        for c in range(r):
            entry = outer[r, c, 0]
            sums = mul_add(entry, double(links[c, 0]), sums)
            product[c, 0] = mul_conj_add(link, entry, product[c, 0])
            outer[r, c, 0] = mul_conj_add(a, right[c, 0], mul_conj_add(b, left[c, 0], entry))
        outer[r, r, 0] += 2 * dot(a, b)
        product[r, 0] = sums


@inlined
def _weights_adjoint(work: Work, tile: Tile, k: int) -> None:
    room, users, there = work.shaping, work.psi.shape[1], inside(work.psi, k)
    for f in range(work.grad.weight.shape[0] // users):
        d_weight, d_target = filled(work.psi, 0.0), filled(work.psi, 0j)
        for stream in range(users):
            r, own = f * users + stream, at_column(work.psi, k, stream)
            heard = tile.start[r, 0] - tile.left[r, 0]
            seed = where(
                there, add_dot(room.sequences[0].residual[r, 0], heard, room.levels[r, 0]), 0
            )
            d_weight = where(own, seed, d_weight)
            d_target = where(own, -room.sequences[0].residual[r, 0], d_target)
            work.grad.weight.each[r] += total(where(own, 0, seed))
        room.d_own_weight[f, k], room.d_own_target[f, k] = d_weight, d_target


@step
def _links_adjoint(work: Work, tile: Tile, k: int) -> None:
    """Add what the sorted links hold to the channel's adjoint."""
    out, summands, lanes, fours = (
        work.d_problem.channel,
        work.summands,
        width(work.psi),
        tile.links.shape[1],
    )
    aps, antennas, rows = out.shape
    for l in range(aps if work.through_channel else 0):
        live = work.shaping.bits[l, k] > 0
        for n in range(antennas):
            members = tile.places[l, 0] * antennas + n
            for first in tiles(out):
                for r in range(first, min(first + lanes, rows)):
                    seed = where(live, own_entries(tile.links, members * fours + r), 0)
                    summands[r - first, 0], summands[lanes + r - first, 0] = real(seed), imag(seed)
                sums = join(row_totals(summands, 0), row_totals(summands, lanes))
                out[l, n, first] += where(inside(out, first), sums, 0)
