"""A round of the shaped model on bundles: each stream's mean and covariance at given scales.

The solver's kernel has one row for each stream. This solves among the antennas that a stream still
uses, which is far cheaper for a bundle's many rows. What the rows hear of a covariance would cost
more than all the rest, so it is averaged over draws from it, one in each round.
"""

from typing import NamedTuple

import numpy as np

from cfquant.backends.simd.across import lane_numbers, total
from cfquant.backends.simd.jit import Array, apart, entry, step
from cfquant.backends.simd.lanes import abs2, mul_add, real, sqrt, where
from cfquant.backends.simd.tables import filled, picked, tiles
from cfquant.fronthaul.bands.kernel import downlink, systems
from cfquant.fronthaul.bands.kernel.downlink import turned_sum
from cfquant.fronthaul.bands.kernel.weighting import aim_stream, set_weights
from cfquant.fronthaul.bands.kernel.workspace import (
    LANES,
    Arrays,
    Bundle,
    Work,
    of_sample,
    open_work,
    uniform,
)

_NO_STIFFNESS = 1e-12  # a stream's own error does not count against its user


class Round(NamedTuple):
    """A round's terms, and what it finds beside the `Arrays`."""

    active: Array  # (S,): the others are left alone
    price: Array  # (S,): T
    excess: float  # Γ
    renewal: float  # the weight of this round's draw in the `leaks`
    spread: Array  # (S, B, L, K): tr Σ
    multipliers: Array  # (S, B, L): λ
    random: Array  # (S, 1) uint64


@entry
def run(words: Array, memory: Array, first: int, last: int, arrays: Arrays, terms: Round) -> None:
    """For a range of samples."""
    work, signals = open_work(words, memory), np.zeros(arrays.channel.shape[4], np.complex128)
    for s in range(first, last):
        if terms.active[s]:
            _run(work, arrays, terms, s, signals)


@step
def _run(work: Work, whole: Arrays, terms: Round, s: int, signals: Array) -> None:
    arrays, system = of_sample(whole, s), work.system
    bundles, aps, antennas, users = arrays.precoder.shape
    downlink.load(work, arrays)
    downlink.receive(work, arrays.precoder, arrays.leaks, False)
    for b in range(bundles):
        bundle = work.bundles[b]
        set_weights(work, bundle, arrays.shares[b])
        systems.form_gram(work, bundle)
        for l in range(aps):
            terms.multipliers[s, b, l] = work.multipliers.each[l]
        for k in range(users):
            share = 0.0
            for f in range(work.nodes):
                r = f * work.stride + k
                signals[f] = bundle.received.each[k, r]
                share += work.weights.each[r] * bundle.disturbance.each[r]
            aim_stream(work, bundle, k, signals, _NO_STIFFNESS)
            for l in range(aps):
                system.keys.each[l] = system.loudness.each[l] if arrays.powers[b, l, k] else np.inf
                terms.spread[s, b, l, k] = 0
                for n in range(antennas):
                    arrays.precoder[b, l, n, k] = 0
            count = systems.place_branches(work, antennas)
            for i in range(count):
                l = int(system.members.each[i]) // antennas
                ridge = terms.price[s] * antennas / arrays.powers[b, l, k]
                system.ridge.each[i], luck = (
                    ridge + work.multipliers.each[l],
                    uniform(terms.random[s]),
                )
                system.noise.each[i] = complex(1 - 2 * (int(4 * luck) & 1), 1 - 2 * int(2 * luck))
            systems.factorize_by_antennas(work, bundle, k, count)
            _solve(work, count, share)
            _hear(
                work,
                bundle,
                arrays.leaks[b, k],
                k,
                count,
                terms.excess * terms.price[s] / 2,
                terms.renewal,
            )
            for i in range(count):
                l, n = divmod(int(system.members.each[i]), antennas)
                arrays.precoder[b, l, n, k] = system.means.each[i]
                arrays.pivots[b, l, n, k] = system.pivots.each[i]
                terms.spread[s, b, l, k] += terms.price[s] * system.spreads.each[i]
    for k in range(users):
        arrays.rates[k] = work.rates.each[k]


@apart
def _solve(work: Work, count: int, share: float) -> None:
    """From the inverse of the factor: the mean, the diagonal of A⁻¹, and a draw as the candidate.

    The mean points along A⁻¹·b, and mᴴ·A·m is the stream's `share`.
    """
    system, nodes, reach = work.system, work.nodes, 1e-300
    factor, inverse, sums = system.factor, system.inverse, system.sums
    for i in range(count):
        sums[i, 0, 0] = sums[i, 1, 0] = sums[i, 2, 0] = 0
        pull = factor.each[nodes + i, count]
        reach += (pull.real**2 + pull.imag**2) / system.pivots.each[i]
    for first in range(0, count, 2 * LANES):  # two tiles keep the multipliers busy
        columns, last = lane_numbers(system.pivots[0]) + first, min(first + 2 * LANES, count)
        for i in range(last - 1, -1, -1):
            row, b, d = factor[nodes + i].each, filled(inverse, 0j), filled(inverse, 0j)
            a, c = b + where(columns == i, -1, 0), d + where(columns == i - LANES, -1, 0)
            for m in range(i + 1, last):
                entry, left, right = row[m], inverse[m, 0, 0], inverse[m, 1, 0]
                a, b = mul_add(entry.real, left, a), mul_add(entry.imag, left, b)
                c, d = mul_add(entry.real, right, c), mul_add(entry.imag, right, d)
            level = -1 / system.pivots.each[i]
            inverse[i, 0, 0], inverse[i, 1, 0] = turned_sum(a, b) * level, turned_sum(c, d) * level
        for m in range(first, last, LANES):
            inside = columns < count - (m - first)
            wanted = picked(factor, where(inside, columns + (m - first), 0) + nodes, count)
            pivots = where(inside, system.pivots[m], 0)
            noise = system.noise[m] * sqrt(pivots)
            for i in range(min(m + LANES, count)):
                entries = inverse[i, (m - first) // LANES, 0]
                sums[i, 0, 0] = mul_add(entries, wanted, sums[i, 0, 0])
                sums[i, 1, 0] = mul_add(entries, noise, sums[i, 1, 0])
                sums[i, 2, 0] += abs2(entries) * pivots
    for i in range(count):
        system.means.each[i] = total(sums[i, 0, 0]) * (np.sqrt(share) / np.sqrt(reach))
        work.candidate.values.each[i] = total(sums[i, 1, 0])
        system.spreads.each[i] = total(real(sums[i, 2, 0]))


@step
def _hear(
    work: Work, bundle: Bundle, leaks: Array, k: int, count: int, variance: float, renewal: float
) -> None:
    """Renew stream k's `leaks` (K,) from the draw, and put its mean in the stream's place."""
    candidate, heard = work.candidate, work.trial_rates
    downlink.radiate(work, bundle, k, count)
    for j in tiles(heard):
        power = filled(heard, 0.0)
        for r in range(j, work.nodes * work.stride, work.stride):
            power += abs2(candidate.received[r])
        power = where(lane_numbers(power) == k - j, 0, power * (1 / bundle.entries.each[0]))
        heard[j] = (power + candidate.leaked[j]) * variance
    for i in range(count):
        candidate.values.each[i] = work.system.means.each[i]
    downlink.radiate(work, bundle, k, count)
    for j in range(leaks.size):
        leaks[j] += renewal * (heard.each[j] - leaks[j])
        candidate.leaked.each[j] += leaks[j]
    downlink.exchange(work, bundle, k)
    downlink.note_rates(work, bundle)
    downlink.accept(work, bundle, k)
