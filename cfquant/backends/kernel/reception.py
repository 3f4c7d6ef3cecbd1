"""What each user receives. See `reference.users`."""

from cfquant.backends.kernel import known_gain
from cfquant.backends.kernel.products import (
    add_hermitian,
    at_column,
    fill,
    note_entry,
    sum_rows,
)
from cfquant.backends.kernel.workspace import Snapshot, Work, copied_for
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Lanes, Table, inlined, step
from cfquant.backends.simd.lanes import abs2, conj, imag, join, mul_add, real, where
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.tables import barrier, filled, number, tiles
from cfquant.problem.shaping import LATER_PASS


@copied_for((4, 1), (4, 2), (0, 1))
def receive(work: Work, _: int) -> None:
    """Set the signal and the disturbance, under the Bussgang model."""
    iterate, summands, strengths = work.iterate, work.summands, work.problem.strengths
    precoder, received, odds = iterate.precoder, iterate.received, iterate.odds
    signal, disturbance, variances = iterate.signal, iterate.disturbance, iterate.variances
    aps, antennas, users = precoder.shape
    for l in range(aps):
        for n in unrolled(antennas):
            power = filled(odds, 0.0)
            for k in tiles(odds):
                power = mul_add(odds[l, k], abs2(precoder[l, n, k]), power)
            summands[l * antennas + n, 0] = power
    if work.floored:
        _add_floors(work)
    sum_rows(variances, summands)
    if work.passing == LATER_PASS:  # the precoder is on its grid
        fill(variances, 0.0)
        barrier(variances)

    for i in tiles(signal):
        signal[i] = 0
    for first in range(0, signal.shape[0], users):
        for own in range(users):
            i, power = first + own, filled(odds, 0.0)
            for k in tiles(odds):
                power += abs2(_without_signal(work, received[i, k], at_column(odds, k, own)))
            signal.each[i], summands[i, 0] = received.each[i, own], power
    if is_in_phase(work):
        for i in tiles(signal):
            signal[i] = join(real(signal[i]), 0)
    sum_rows(disturbance, summands)
    for k in tiles(signal):
        rest = disturbance[k] + 1
        for l in range(aps):
            heard = filled(odds, 0.0)
            for n in unrolled(antennas):
                m = l * antennas + n
                heard = mul_add(variances.in_runs[m], strengths[m, k], heard)
            rest += heard
        disturbance[k] = rest
    if has(work.given.error_cov):
        _add_errors(work)


@step
def receive_adjoint(work: Work, iterate: Snapshot) -> None:
    """At this iterate."""
    grad, d_problem = work.grad, work.d_problem
    strengths, seeds = work.problem.strengths, work.grad.disturbance
    precoder, odds, d_variance = iterate.precoder, iterate.odds, work.totals
    aps, antennas, users = precoder.shape
    for first in range(0, seeds.shape[0], users):
        for own in range(users):
            i = first + own
            seed, d_signal = 2 * seeds.each[i], filled(odds, grad.signal.each[i])
            for k in tiles(odds):
                mask = at_column(odds, k, own)
                rest = seed * _without_signal(work, iterate.received[i, k], mask)
                grad.received[i, k] += rest + (d_signal - _without_signal(work, d_signal, mask))
    weigh_strengths(d_variance, work, seeds)
    if work.passing == LATER_PASS:
        fill(d_variance, 0.0)
    for k in tiles(odds):
        for l in range(aps):
            d_odds = grad.odds[l, k]
            for n in unrolled(antennas):
                seed, entry = d_variance.each[l * antennas + n], precoder[l, n, k]
                grad.precoder[l, n, k] = mul_add(
                    2 * seed * odds[l, k], entry, grad.precoder[l, n, k]
                )
                d_odds = mul_add(seed, abs2(entry), d_odds)
            grad.odds[l, k] = d_odds
    for k in tiles(strengths):
        for m in range(strengths.shape[0] if work.through_channel else 0):
            d_problem.strengths[m, k] = mul_add(
                iterate.variances.each[m], seeds[k], d_problem.strengths[m, k]
            )
    if work.floored:
        _floors_adjoint(work, iterate)
    if has(work.given.error_cov):
        _errors_adjoint(work, iterate)
    fill(grad.signal, 0.0)
    fill(seeds, 0.0)


@inlined
def is_in_phase(work: Work) -> bool:
    """The paper's user takes the real part of its stream. In a bundle or a pass it takes all."""
    return not (has(work.given.entries) or work.passing)


@inlined
def _without_signal(work: Work, row: Lanes, own: Lanes) -> Lanes:
    rest = imag(row) if is_in_phase(work) else where(own, 0, imag(row))
    return join(where(own, 0, real(row)), rest)


@step
def weigh_strengths(out: Table, work: Work, weights: Table) -> None:
    """For each antenna, the sum of its strengths over the users with these weights."""
    strengths, summands = work.problem.strengths, work.summands
    aps, antennas, _ = work.problem.channel.shape
    for k in tiles(strengths):
        weight = weights[k]
        for l in range(aps):
            for n in unrolled(antennas):
                m = l * antennas + n
                term = weight * strengths[m, k]
                summands[m, 0] = term + summands[m, 0] if k else term
    sum_rows(out, summands)


@step
def weigh_errors(out: Table, work: Work, weights: Table, l: int) -> None:
    """The packed sum of AP l's error covariances over the users with these weights.

    If users know their gain, this also sets the part that each stream is spared.
    """
    errors, summands = work.problem.error_cov[l], work.summands
    if has(work.given.known_gain):
        known_gain.weigh_own(work, weights, l)
    for k in tiles(errors):
        weight = weights[k]
        for j in range(errors.shape[0]):
            term = weight * errors[j, k]
            summands[j, 0] = term + summands[j, 0] if k else term
    sum_rows(out, summands)


@step
def pack_overlaps(out: Table, summands: Table, left: Table, right: Table) -> None:
    """What a packed C is multiplied with, entry by entry, to give Re tr(leftᴴ·C·right)."""
    antennas = left.shape[0]
    for n in range(antennas):
        for m in range(n + 1):
            entry = filled(left, 0j)
            for k in tiles(left):
                entry = mul_add(left[n, k], conj(right[m, k]), entry)
                if m < n:
                    entry = mul_add(right[n, k], conj(left[m, k]), entry)
            note_entry(summands, antennas, n, m, entry)
    sum_rows(out, summands)


@on_demand
def _add_floors(work: Work) -> None:
    """To the summands of each antenna's variance: what the `fixed` quantizer adds to any input."""
    odds, gate, (aps, antennas, users) = (
        work.iterate.odds,
        work.iterate.gate,
        work.iterate.precoder.shape,
    )
    share = 1 / number(odds, antennas * users)
    for l in range(aps):
        floor = filled(odds, 0.0)
        for k in tiles(odds):
            floor = mul_add(odds[l, k] * gate[l, k], gate[l, k], floor)
        for m in range(l * antennas, (l + 1) * antennas):
            work.summands[m, 0] = mul_add(share, floor, work.summands[m, 0])


@on_demand
def _floors_adjoint(work: Work, iterate: Snapshot) -> None:
    """Back through the floors, from the adjoints of the variances in `work.totals`."""
    grad, (aps, antennas, users) = work.grad, iterate.precoder.shape
    for l in range(aps):
        seed = number(grad.odds, 0.0)
        for m in range(l * antennas, (l + 1) * antennas):
            seed += work.totals.each[m] / number(grad.odds, antennas * users)
        for k in tiles(grad.odds):
            grad.odds[l, k] += seed * iterate.gate[l, k] * iterate.gate[l, k]
            grad.gate[l, k] += 2 * seed * iterate.odds[l, k] * iterate.gate[l, k]


@on_demand
def _add_errors(work: Work) -> None:
    """All that an AP radiates disturbs a user through the error of that link's estimate."""
    errors, precoder, radiated = work.problem.error_cov, work.iterate.precoder, work.block.packed
    disturbance = work.iterate.disturbance
    for l in range(errors.shape[0]):
        pack_overlaps(radiated, work.summands, precoder[l], precoder[l])
        for k in tiles(errors):
            heard = filled(errors, 0.0)
            for j in range(errors.shape[1]):
                heard = mul_add(radiated.each[j], errors[l, j, k], heard)
            disturbance[k] += heard
        for k in tiles(work.psi):
            if has(work.given.known_gain):
                known_gain.note_overlaps(work, precoder[l], precoder[l], k)
                known_gain.add_to_own_rows(disturbance, work, l, k, number(errors, -1.0))
    for k in tiles(disturbance):  # rounding must not leave less than the noise
        disturbance[k] = where(disturbance[k] < 1, 1, disturbance[k])


@on_demand
def _errors_adjoint(work: Work, iterate: Snapshot) -> None:
    d_errors, seeds, packed = work.d_problem.error_cov, work.grad.disturbance, work.block.packed
    for l in range(d_errors.shape[0]):
        block = iterate.precoder[l]
        weigh_errors(packed, work, seeds, l)
        for j in tiles(packed):
            packed[j] *= 2
        barrier(packed)
        add_hermitian(work.grad.precoder[l], packed, block)
        if has(work.given.known_gain):
            known_gain.add_own(work.grad.precoder[l], work, l, block, number(packed, -2.0))
            for k in tiles(work.psi):
                known_gain.note_overlaps(work, block, block, k)
                known_gain.own_rows_adjoint(work, seeds, l, k, number(packed, -1.0))
        if work.through_channel:
            pack_overlaps(packed, work.summands, block, block)
            for k in tiles(seeds):
                for j in range(d_errors.shape[1]):
                    d_errors[l, j, k] = mul_add(packed.each[j], seeds[k], d_errors[l, j, k])
