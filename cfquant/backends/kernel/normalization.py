"""From the caller's units to power = noise = 1, and back. See `problem.normalization`."""

import numpy as np

from cfquant.backends.kernel.products import inside, sum_rows
from cfquant.backends.kernel.transfer import store
from cfquant.backends.kernel.workspace import Work
from cfquant.backends.simd.across import total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Buffer, Lanes, Table, inlined, step
from cfquant.backends.simd.lanes import (
    abs2,
    conj,
    dot,
    imag,
    join,
    minimum,
    mul_add,
    real,
    sqrt,
    where,
)
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.tables import barrier, filled, tiles
from cfquant.problem.constants import MAX_BITS


@step
def normalize(work: Work) -> bool:
    """Fill `work.problem`. Returns whether the sample's inputs are sound."""
    given, problem = work.given, work.problem
    power, noise = given.power.each[0], given.noise.each[0]
    budget = given.budget.each[0] if has(given.budget) else 0.0
    sound = given.sound.each[0] > 0 if has(given.sound) else True
    if not (sound and 0 < power < np.inf and 0 < noise < np.inf and 0 <= budget < np.inf):
        return False
    for l in tiles(problem.amplitude):
        problem.amplitude[l] = sqrt(power * _relative(given.ap_power, l))
    for k in tiles(problem.priority):
        there = inside(problem.priority, k)
        problem.inverse_noise[k] = where(there, 1 / sqrt(noise * _relative(given.user_noise, k)), 0)
        problem.priority[k] = where(there, _relative(given.priority, k), 0)

    channel, strengths, raw = problem.channel, problem.strengths, given.channel
    aps, antennas, _ = channel.shape
    poison = filled(channel, 0.0)
    for k in tiles(channel):
        for l in range(aps):
            link = _link(work, l, k)
            for n in unrolled(antennas):
                channel[l, n, k] = entry = link * raw[k, l, n]
                strengths[l * antennas + n, k] = abs2(entry)
                poison += abs2(0 * entry)
    if has(given.error_cov):
        _normalize_errors(work)
    barrier(channel)
    return total(poison) == 0


@on_demand
def _normalize_errors(work: Work) -> None:
    raw, packed, strengths = work.given.error_cov, work.problem.error_cov, work.problem.strengths
    _, aps, antennas, _ = raw.shape
    for k in tiles(packed):
        for l in range(aps):
            link = _link(work, l, k)
            for n in range(antennas):
                for m in range(n + 1):
                    entry = (raw[k, l, n, m] + conj(raw[k, l, m, n])) * (link * 0.5) * link
                    packed[l, m * antennas + n, k] = imag(entry)
                    packed[l, n * antennas + m, k] = real(entry)
                strengths[l * antennas + n, k] += packed[l, n * antennas + n, k]


@step
def normalize_adjoint(work: Work, valid: bool) -> None:
    """From `work.d_problem` to the inputs' gradients, which are zero for a bad sample."""
    given, gradients, d_problem = work.given, work.results, work.d_problem
    if valid and work.through_channel:
        _channel_adjoint(work)
    if has(gradients.channel):
        _store_channel(work, valid)
    if has(gradients.error_cov):
        _store_errors(work, valid)
    _store_levels(
        gradients.power,
        gradients.ap_power,
        given.power,
        given.ap_power,
        d_problem.log_amplitude,
        valid,
    )
    _store_levels(
        gradients.noise,
        gradients.user_noise,
        given.noise,
        given.user_noise,
        d_problem.log_noise,
        valid,
    )
    _store_budgets(gradients.budget, given.budget, d_problem.most_bits, work, valid)
    _store_budgets(gradients.ap_budget, given.ap_budget, d_problem.most_ap_bits, work, valid)
    store(gradients.priority, d_problem.priority, valid, 0.0)
    store(gradients.weights, d_problem.weights, valid, 0.0)
    store(gradients.scores, d_problem.scores, valid, 0.0)


@inlined
def most_bits(work: Work, budgets: Buffer, place: int) -> float:
    """One of these budgets over N: the most that a bit map may add up to, in double precision."""
    return minimum(budgets.each[place] / work.problem.channel.shape[1], _ample(work))


@inlined
def _ample(work: Work) -> int:
    """One more than can be spent, so that a huge budget stays exact and is never the limit."""
    return MAX_BITS * work.psi.shape[0] * work.psi.shape[1] + 1


@inlined
def _relative(levels: Buffer, k: int) -> Lanes:
    return levels[k] if has(levels) else filled(levels, 1.0)


@inlined
def _link(work: Work, l: int, k: int) -> Lanes:
    """√(power/noise) from AP l to the users from k, in the working precision."""
    return filled(work.psi, work.problem.amplitude.each[l] * work.problem.inverse_noise[k])


@step
def _channel_adjoint(work: Work) -> None:
    """Through the strengths, and through each link's factor."""
    problem, d_problem, summands = work.problem, work.d_problem, work.summands
    aps, antennas, _ = problem.channel.shape
    with_errors = has(work.given.error_cov)
    for l in range(aps):
        summands[l, 0] = 0
        for k in tiles(d_problem.channel):
            d_log_link = filled(summands, 0.0)
            for n in range(antennas):
                seed, entry = d_problem.strengths[l * antennas + n, k], problem.channel[l, n, k]
                d_problem.channel[l, n, k] = mul_add(2 * seed, entry, d_problem.channel[l, n, k])
                d_log_link += dot(d_problem.channel[l, n, k], entry)
                if with_errors:
                    d_problem.error_cov[l, n * antennas + n, k] += seed
            for j in range(antennas * antennas if with_errors else 0):
                d_log_link += 2 * d_problem.error_cov[l, j, k] * problem.error_cov[l, j, k]
            d_problem.log_noise[k] -= d_log_link
            summands[l, 0] += d_log_link
    add_ap_totals(d_problem.log_amplitude, work)


@step
def add_ap_totals(out: Table, work: Work) -> None:
    """Add the sum of row l of the summands to out[l]."""
    sum_rows(work.totals, work.summands)
    for l in tiles(out):
        out[l] += where(inside(out, l), work.totals[l], 0)


@step
def _store_channel(work: Work, valid: bool) -> None:
    out, seeds = work.results.channel, work.d_problem.channel
    aps, antennas, _ = seeds.shape
    for k in tiles(seeds):
        for l in range(aps):
            link = _link(work, l, k)
            for n in range(antennas):
                out[k, l, n] = link * seeds[l, n, k] if valid else filled(seeds, 0j)


@on_demand
def _store_errors(work: Work, valid: bool) -> None:
    out, seeds = work.results.error_cov, work.d_problem.error_cov
    _, aps, antennas, _ = out.shape
    for k in tiles(seeds):
        for l in range(aps):
            link = _link(work, l, k)
            for n in range(antennas):
                for m in range(antennas):
                    low, high = min(n, m), max(n, m)
                    x, y = seeds[l, high * antennas + low, k], seeds[l, low * antennas + high, k]
                    entry = join(x, 0) if n == m else 0.5 * join(x, y if m < n else -y)
                    out[k, l, n, m] = link * (link * entry) if valid else filled(seeds, 0j)


@step
def _store_levels(
    d_shared: Buffer,
    d_each: Buffer,
    shared: Buffer,
    each: Buffer,
    d_log_root: Table,
    valid: bool,
) -> None:
    """The gradients of a sample's level, and of the factors on it for each AP or user."""
    seeds = filled(d_shared, 0.0)
    for k in tiles(d_log_root):
        seed = filled(d_shared, d_log_root[k]) * 0.5
        seeds += where(inside(d_log_root, k), seed, 0)
        if has(d_each):
            d_each[k] = seed / each[k] if valid else filled(d_each, 0.0)
    if has(d_shared):
        d_shared.each[0] = total(seeds) / shared.each[0] if valid else 0.0


@step
def _store_budgets(out: Buffer, budgets: Buffer, seeds: Table, work: Work, valid: bool) -> None:
    antennas = work.problem.channel.shape[1]
    if has(out):
        for l in tiles(seeds):
            seed = where(budgets[l] / antennas <= _ample(work), filled(out, seeds[l]) / antennas, 0)
            out[l] = seed if valid else filled(out, 0.0)
