"""Between the caller's tensors and the workspace."""

from cfquant.backends.kernel.products import inside
from cfquant.backends.kernel.shaped.elementary import sum_of
from cfquant.backends.kernel.shaped.precoder import note_powers
from cfquant.backends.kernel.shaped.users import note_served
from cfquant.backends.kernel.shaped.workspace import Work
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Buffer, Table, inlined, step
from cfquant.backends.simd.lanes import abs2, where
from cfquant.backends.simd.tables import filled, flat, tiles


@inlined
def read(table: Table, buffer: Buffer, padding: float) -> None:
    """Copy a buffer, and set the padding."""
    _read(flat(table), flat(buffer), padding)


@inlined
def write(buffer: Buffer, table: Table) -> None:
    """The inverse of `read`."""
    _write(flat(buffer), flat(table))


@step
def _read(rows: Table, buffer: Buffer, padding: float) -> None:
    for i in range(rows.shape[0]):
        for k in tiles(rows):
            rows[i, k] = where(inside(rows, k), buffer[i, k], padding)


@step
def _write(buffer: Buffer, rows: Table) -> None:
    for i in range(rows.shape[0]):
        for k in tiles(rows):
            buffer[i, k] = rows[i, k]


@step
def load_limits(work: Work) -> None:
    """All of the problem but the channel."""
    problem, given = work.problem, work.given
    read(problem.allowed, given.allowed, 0.0)
    for k in tiles(problem.priority):
        problem.priority[k] = where(inside(problem.priority, k), 1, 0)
    if has(given.priority):
        read(problem.priority, given.priority, 0.0)
    spendable, (antennas, aps) = 0.0, problem.inverse_limits.shape
    for l in range(aps):
        for n in range(antennas):
            limit = 1 / given.antenna_limits.each[l, n] if has(given.antenna_limits) else 0.0
            scale = given.antenna_scale.each[l, n] if has(given.antenna_scale) else 1.0
            problem.inverse_limits.each[n, l] = limit
            problem.squared_scales.each[n, l] = scale * scale
        if has(given.most_bits):
            each = sum_of(problem.allowed[l]) * work.widest
            spendable += min(each, given.most_ap_bits.each[l]) if has(given.most_ap_bits) else each
        else:
            for k in range(problem.priority.shape[0]):
                spendable += given.bits.each[l, k]
    if has(given.most_bits):
        spendable = min(spendable, given.most_bits.each[0])
    problem.spendable.each[0] = spendable


@step
def load_channel(work: Work) -> None:
    """The channel, its errors, and whom it reaches."""
    problem, given = work.problem, work.given
    aps, antennas, _ = problem.channel.shape
    for k in tiles(problem.channel):
        for l in range(aps):
            gain = filled(problem.gains, 0.0)
            for n in range(antennas):
                problem.channel[l, n, k] = link = given.channel[k, l, n]
                gain += abs2(link)
                for m in range(antennas if has(given.error_cov) else 0):
                    problem.error_cov[l, n, m, k] = given.error_cov[k, l, n, m]
            problem.gains[l, k] = gain
    note_served(work)


@step
def load_iterate(work: Work, source: Buffer) -> None:
    """The model's part of it, from a group of buffers."""
    iterate = work.iterate
    read(iterate.mean, source.mean, 0.0)
    read(iterate.spread, source.spread, 0.0)
    read(iterate.scale, source.scale, 1.0)
    read(iterate.nats, source.nats, 0.0)
    read(iterate.signal, source.signal, 0.0)
    read(iterate.disturbance, source.disturbance, 1.0)
    read(iterate.share, source.share, 0.0)
    read(iterate.nat_price, source.nat_price, 1.0)
    read(iterate.surcharge, source.surcharge, 0.0)
    read(iterate.age, source.age, 0.0)
    for n in range(iterate.power_price.shape[0]):
        for l in range(iterate.power_price.shape[1]):
            iterate.power_price.each[n, l] = source.power_price.each[l, n]
    note_powers(work)


@step
def store_iterate(work: Work) -> None:
    """The inverse of `load_iterate`."""
    iterate, results = work.iterate, work.results
    write(results.mean, iterate.mean)
    write(results.spread, iterate.spread)
    write(results.scale, iterate.scale)
    write(results.nats, iterate.nats)
    write(results.signal, iterate.signal)
    write(results.disturbance, iterate.disturbance)
    write(results.share, iterate.share)
    write(results.nat_price, iterate.nat_price)
    write(results.surcharge, iterate.surcharge)
    write(results.age, iterate.age)
    for n in range(iterate.power_price.shape[0]):
        for l in range(iterate.power_price.shape[1]):
            results.power_price.each[l, n] = iterate.power_price.each[n, l]


@step
def load_rounded(work: Work) -> None:
    """What earlier passes have left."""
    room, given = work.rounding, work.given
    read(room.planned_bits, given.planned_bits, 0.0)
    read(room.widest_bits, given.widest_bits, 0.0)
    read(room.points, given.points, 0.0)
    read(room.sent_bits, given.sent_bits, 0.0)
    read(room.units, given.units, 0.0)
    read(room.cost, given.cost, 0.0)


@step
def store_rounded(work: Work) -> None:
    """The inverse of `load_rounded`."""
    room, results = work.rounding, work.results
    write(results.planned_bits, room.planned_bits)
    write(results.widest_bits, room.widest_bits)
    write(results.points, room.points)
    write(results.sent_bits, room.sent_bits)
    write(results.units, room.units)
    write(results.cost, room.cost)
