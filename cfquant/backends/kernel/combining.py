"""Users with several antennas: their MMSE combiners, before each round. See `problem.combining`.

A *port* is one of a user's antennas. Each row of the channel has a lane, with a copy of its user's
ports. Its combiner is x/‖x‖ with x = C⁻¹·h, where h is its own stream at the ports, and C the
covariance of all that they hear. That is in double precision, so that the noise survives.
"""

from cfquant.backends.kernel import triangles
from cfquant.backends.kernel.products import fill, multiply_add, radiated_adjoint, sum_rows
from cfquant.backends.kernel.workspace import Combining, Snapshot, Work
from cfquant.backends.simd.across import lane_numbers, total
from cfquant.backends.simd.jit import Lanes, inlined, step
from cfquant.backends.simd.lanes import (
    abs2,
    conj,
    dot,
    double,
    floor,
    imag,
    join,
    mul_add,
    mul_conj_add,
    quotient,
    real,
    sqrt,
    where,
)
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.tables import barrier, filled, flat, number, tiles


@on_demand
def take_ports(work: Work) -> None:
    """Give each row its user's ports."""
    ports, raw = work.combining.ports, work.given.ports
    count, (_, aps, antennas) = ports.shape[0], raw.shape
    fill(ports, 0.0)
    for row in range(ports.shape[2]):
        for m in range(count):
            port = row // work.streams * count + m
            for l in range(aps):
                for n in range(antennas):
                    ports.each[m, l * antennas + n, row] = raw.each[port, l, n]


@on_demand
def store_d_ports(work: Work, valid: bool) -> None:
    """Their gradient: the sum over the rows that share them."""
    seeds, out = work.combining.d_ports, work.results.ports
    count, (_, aps, antennas) = seeds.shape[0], out.shape
    for first in range(0, seeds.shape[2], work.streams):
        for m in range(count):
            for i in range(aps * antennas):
                entry = number(seeds, 0j)
                for row in range(first, first + work.streams * valid):
                    entry += seeds.each[m, i, row]
                out.each[first // work.streams * count + m, i // antennas, i % antennas] = entry


@on_demand
def combine(work: Work, iterate: Snapshot) -> None:
    """Set the channel to the one behind the combiners for this iterate."""
    room, channel = work.combining, flat(work.problem.channel)
    _note_variances(work, iterate)
    barrier(channel)
    for r in tiles(channel):
        scale = _solve(work, iterate, r)
        for i in range(channel.shape[0]):
            entry = filled(room.combiner, 0j)
            for m in range(room.ports.shape[0]):
                entry = mul_conj_add(double(room.ports[m, i, r]), room.combiner[m, 0], entry)
            channel[i, r] = scale * entry
            work.problem.strengths[i, r] = abs2(channel[i, r])
    barrier(channel)


@inlined
def recombine(work: Work) -> None:
    """`combine`, and what the users then receive."""
    combine(work, work.iterate)
    fill(work.iterate.received, 0.0)
    multiply_add(work.iterate.received, flat(work.problem.channel), flat(work.iterate.precoder))


@on_demand
def recombine_adjoint(work: Work, iterate: Snapshot) -> None:
    """At the iterate before it. This uses up the adjoints of `received` and of the channel."""
    grad, d_problem = work.grad, work.d_problem
    channel, pulled = work.problem.channel, work.block.change
    aps, antennas, _ = channel.shape
    for l in range(aps):
        block = iterate.precoder[l]
        radiated_adjoint(
            d_problem.channel[l], pulled, channel[l], block, grad.received, work.summands
        )
        for k in tiles(pulled):
            for n in range(antennas):
                grad.precoder[l, n, k] += pulled[n, k]
    _note_variances(work, iterate)
    for r in tiles(channel):
        _solve_dual(work, r, _solve(work, iterate, r))
        _streams_adjoint(work, iterate, r)
        _distortion_adjoint(work, iterate, r)
    fill(grad.received, 0.0)
    fill(d_problem.channel, 0.0)
    fill(d_problem.strengths, 0.0)


@step
def _note_variances(work: Work, iterate: Snapshot) -> None:
    """Those of each antenna's distortion, in `work.totals`."""
    aps, antennas, _ = iterate.precoder.shape
    for l in range(aps):
        for n in range(antennas):
            power = filled(iterate.odds, 0.0)
            for k in tiles(iterate.odds):
                power = mul_add(iterate.odds[l, k], abs2(iterate.precoder[l, n, k]), power)
            work.summands[l * antennas + n, 0] = power
    sum_rows(work.totals, work.summands)


@step
def _solve(work: Work, iterate: Snapshot, r: int) -> Lanes:
    """Set x and the factor of C for the rows from r. Returns 1/‖x‖, or 0."""
    room, count = work.combining, work.combining.ports.shape[0]
    fill(room.system, 0.0)
    fill(room.combiner, 0.0)
    for k in range(work.psi.shape[1]):
        _hear(room, iterate, k, r)
        _add_to_system(room, 1.0)
        for m in range(count):
            room.combiner[m, 0] += where(_listens_to(work, k, r), room.heard[m, 0], 0)
    for i in range(room.ports.shape[1]):
        _hear_antenna(room, i, r)
        _add_to_system(room, double(work.totals.shared[i]))
    for m in range(count):  # the noise, which is also the floor of each pivot
        place = triangles.row_start(m) + m
        room.system[place, 0] = join(real(room.system[place, 0]) + 1, 1)
    triangles.factorize(room.system, count, None)
    triangles.substitute(room.combiner, room.system)
    power = filled(room.combiner, 0.0)
    for m in range(count):
        power += abs2(room.combiner[m, 0])
    return quotient(1, sqrt(power))


@inlined
def _listens_to(work: Work, k: int, r: int) -> Lanes:
    """Which of the rows from r are those of stream k."""
    rows, users = lane_numbers(filled(work.combining.heard, 0.0)) + r, work.psi.shape[1]
    return rows - users * floor((rows + 0.5) / users) == k


@step
def _hear(room: Combining, iterate: Snapshot, k: int, r: int) -> None:
    """Stream k at the ports of the rows from r."""
    precoder = flat(iterate.precoder)
    for m in range(room.ports.shape[0]):
        entry = filled(room.heard, 0j)
        for i in range(precoder.shape[0]):
            sent = filled(room.heard, precoder.shared[i, k])
            entry = mul_add(sent, double(room.ports[m, i, r]), entry)
        room.heard[m, 0] = entry


@inlined
def _hear_antenna(room: Combining, i: int, r: int) -> None:
    for m in range(room.ports.shape[0]):
        room.heard[m, 0] = room.ports[m, i, r]


@inlined
def _add_to_system(room: Combining, power: float) -> None:
    for m in range(room.ports.shape[0]):
        first, entry = triangles.row_start(m), power * room.heard[m, 0]
        for j in range(m + 1):
            room.system[first + j, 0] = mul_conj_add(
                entry, room.heard[j, 0], room.system[first + j, 0]
            )


@step
def _solve_dual(work: Work, r: int, scale: Lanes) -> None:
    """Back through the channel's rows from r, and the norm of x. This sets z = C⁻¹·x̄."""
    room, channel, seeds = work.combining, flat(work.problem.channel), flat(work.d_problem.channel)
    count, along = room.ports.shape[0], filled(room.dual, 0.0)
    fill(room.dual, 0.0)
    for i in range(channel.shape[0]):
        seed = double(mul_add(2 * work.d_problem.strengths[i, r], channel[i, r], seeds[i, r]))
        for m in range(count):
            room.d_ports[m, i, r] += (scale * room.combiner[m, 0]) * seed
            room.dual[m, 0] = mul_conj_add(double(room.ports[m, i, r]), seed, room.dual[m, 0])
    for m in range(count):
        along += scale * dot(room.combiner[m, 0], room.dual[m, 0])
    for m in range(count):
        room.dual[m, 0] = scale * (room.dual[m, 0] - (along * scale) * room.combiner[m, 0])
    triangles.substitute(room.dual, room.system)


@step
def _covariance_adjoint(room: Combining) -> Lanes:
    """For a term v·vᴴ of C with v in `heard`: puts v̄ there, and returns its factor's adjoint."""
    d_x = d_z = filled(room.heard, 0j)
    for m in range(room.ports.shape[0]):
        d_x = mul_conj_add(room.heard[m, 0], room.combiner[m, 0], d_x)
        d_z = mul_conj_add(room.heard[m, 0], room.dual[m, 0], d_z)
    for m in range(room.ports.shape[0]):
        room.heard[m, 0] = -mul_add(d_x, room.dual[m, 0], d_z * room.combiner[m, 0])
    return -dot(d_x, d_z)


@step
def _streams_adjoint(work: Work, iterate: Snapshot, r: int) -> None:
    room, precoder, d_precoder = work.combining, flat(iterate.precoder), flat(work.grad.precoder)
    for k in range(work.psi.shape[1]):
        _hear(room, iterate, k, r)
        _covariance_adjoint(room)
        for m in range(room.ports.shape[0]):
            room.heard[m, 0] += where(_listens_to(work, k, r), room.dual[m, 0], 0)
        for i in range(precoder.shape[0]):
            sent, pulled = filled(room.heard, precoder.shared[i, k]), filled(room.heard, 0j)
            for m in range(room.ports.shape[0]):
                room.d_ports[m, i, r] += room.heard[m, 0] * conj(sent)
                pulled = mul_conj_add(room.heard[m, 0], double(room.ports[m, i, r]), pulled)
            d_precoder.each[i, k] += join(total(real(pulled)), total(imag(pulled)))


@step
def _distortion_adjoint(work: Work, iterate: Snapshot, r: int) -> None:
    room, grad, (aps, antennas, _) = work.combining, work.grad, iterate.precoder.shape
    for l in range(aps):
        for n in range(antennas):
            i = l * antennas + n
            _hear_antenna(room, i, r)
            seed = number(grad.odds, total(_covariance_adjoint(room)))
            for m in range(room.ports.shape[0]):
                room.d_ports[m, i, r] += double(work.totals.shared[i]) * room.heard[m, 0]
            for k in tiles(grad.odds):
                entry = iterate.precoder[l, n, k]
                grad.precoder[l, n, k] += (2 * seed * iterate.odds[l, k]) * entry
                grad.odds[l, k] += seed * abs2(entry)
