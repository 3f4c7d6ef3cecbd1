"""What a network's head sees of each branch. See `reference.heads`."""

import math

from cfquant.backends.kernel.bits import sensitivity, sensitivity_adjoint
from cfquant.backends.kernel.distortion import bits_of_odds
from cfquant.backends.kernel.products import sum_rows
from cfquant.backends.kernel.workspace import Snapshot, Work
from cfquant.backends.simd.across import total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Lanes, Number, inlined, step
from cfquant.backends.simd.lanes import abs2, add_dot, exp2, imag, join, log2, maximum, real, where
from cfquant.backends.simd.tables import filled, tiles
from cfquant.problem.tweaks import FEATURE_FLOOR

_LN2 = math.log(2)


@step
def describe(work: Work, iterate: Snapshot) -> None:
    """Set the powers and the features in `work.head`."""
    head, psi, (aps, antennas, users) = work.head, work.psi, iterate.precoder.shape
    sensitivity(work, iterate)
    over_mean = 1 / _mean_psi(work)[0]
    for k in tiles(psi):
        sums = filled(psi, 0.0)
        for l in range(aps):
            power = fourth = filled(psi, 0.0)
            for n in range(antennas):
                entry = iterate.precoder[l, n, k]
                power = add_dot(entry, entry, power)
                fourth += abs2(join(real(entry) * real(entry), imag(entry) * imag(entry)))
            head.power[l, k], sums = power, sums + power
            work.summands[l, 0] = power + work.summands[l, 0] if k else power
            head.features[l, 0, k] = _octaves(users * power)
            head.features[l, 1, k] = _octaves(psi[l, k] * over_mean)
            head.features[l, 2, k] = (bits_of_odds(iterate.odds[l, k]) - 4) * 0.5
            head.features[l, 3, k] = (iterate.rate[k] - 6) * 0.25
            head.features[l, 4, k] = _octaves((2 * antennas * users * users) * fourth) * 0.5
        head.stream_power[k] = sums = where(sums > 0, sums, 1)
        for l in range(aps):
            head.features[l, 5, k] = _octaves(head.power[l, k] / sums) + 1
    if has(work.given.heads):
        sum_rows(head.ap_power, work.summands)
        _describe_wider(work, iterate)


@step
def describe_adjoint(work: Work, iterate: Snapshot) -> None:
    """From the adjoints of the features and the powers in `work.by_head`."""
    head, by, bar, psi = work.head, work.by_head, work.bar, work.psi
    aps, antennas, users = iterate.precoder.shape
    if has(work.given.heads):
        _wider_adjoint(work)
    (mean_psi, count), by_mean = _mean_psi(work), filled(psi, 0.0)
    for k in tiles(psi):
        for l in range(aps):
            seeds, features, odds = by.features[l], head.features[l], iterate.odds[l, k]
            by_share = _through(seeds[5, k], features[5, k] - 1) / head.stream_power[k]
            by.power[l, k] += users * _through(seeds[0, k], features[0, k]) + by_share
            by.stream_power[k] -= by_share * head.power[l, k] / head.stream_power[k]
            work.by_key[l, k] = _LN2 * _through(seeds[1, k], features[1, k]) * psi[l, k] / mean_psi
            by_mean -= work.by_key[l, k]
            bar.odds[l, k] -= where(odds > 0, seeds[2, k] / (4 * _LN2 * odds * (1 + odds)), 0)
            bar.rate[k] += seeds[3, k] * 0.25

    by_each = total(by_mean) / (mean_psi * count)
    for k in tiles(psi):
        for l in range(aps):
            work.by_key[l, k] += by_each * psi[l, k]
            by_power = 2 * (by.power[l, k] + by.stream_power[k] + by.ap_power.each[l])
            by_fourth = _through(by.features[l, 4, k], 2 * head.features[l, 4, k])
            by_fourth *= 4 * antennas * users * users
            for n in range(antennas):
                entry = iterate.precoder[l, n, k]
                x, y = real(entry), imag(entry)
                bar.precoder[l, n, k] += by_power * entry + by_fourth * join(x * x * x, y * y * y)
    sensitivity_adjoint(work, iterate)


@step
def _describe_wider(work: Work, iterate: Snapshot) -> None:
    features, (aps, antennas, _) = work.head.features, iterate.precoder.shape
    for l in range(aps):
        load = _octaves(filled(features, work.head.ap_power.each[l]))
        price = _octaves(filled(features, iterate.prices.each[l]))
        for k in tiles(features):
            strength = filled(features, 1.0)
            for m in range(l * antennas, (l + 1) * antennas):
                strength += work.problem.strengths[m, k]
            features[l, 7, k], features[l, 9, k] = load, price
            features[l, 8, k] = _octaves(strength) * 0.5 - 1
            features[l, 10, k] = iterate.loading[l, k] * 0.5
            features[l, 11, k] = iterate.emphasis[k] * 0.5
    for k in tiles(features):
        serving = filled(features, 0.5)
        for l in range(aps):
            serving += iterate.gate[l, k]
        serving = 2 * _octaves(serving) - 1
        for l in range(aps):
            features[l, 6, k] = serving


@step
def _wider_adjoint(work: Work) -> None:
    bar, by, (aps, antennas, _) = work.bar, work.by_head, work.bar.precoder.shape
    for l in range(aps):
        seeds, features = by.features[l], work.head.features[l]
        by_load = by_price = filled(seeds, 0.0)
        for k in tiles(seeds):
            by_load += _through(seeds[7, k], features[7, k])
            by_price += _through(seeds[9, k], features[9, k])
            by_strength = _through(seeds[8, k] * 0.5, 2 * features[8, k] + 2)
            for m in range(l * antennas, (l + 1) * antennas):
                work.by.strengths[m, k] += by_strength
            bar.loading[l, k] += seeds[10, k] * 0.5
            bar.emphasis[k] += seeds[11, k] * 0.5
        by.ap_power.each[l] += total(by_load)
        bar.prices.each[l] += total(by_price)
    for k in tiles(bar.gate):
        seed = filled(bar.gate, 0.0)
        for l in range(aps):
            seed += by.features[l, 6, k]
        seed = _through(2 * seed, (work.head.features[0, 6, k] + 1) * 0.5)
        for l in range(aps):
            bar.gate[l, k] += seed


@inlined
def _octaves(ratio: Lanes) -> Lanes:
    return log2(ratio + FEATURE_FLOOR) * 0.25


@inlined
def _through(seed: Lanes, octaves: Lanes) -> Lanes:
    """The adjoint of `_octaves`, at its result."""
    return seed * exp2(-4 * octaves) * (0.25 / _LN2)


@step
def _mean_psi(work: Work) -> tuple[Number, Number]:
    """That of the live branches, and their number."""
    psi = work.psi
    costs = count = filled(psi, 0.0)
    for k in tiles(psi):
        for l in range(psi.shape[0]):
            costs += psi[l, k]
            count += where(psi[l, k] > 0, 1, 0)
    live = maximum(total(count), 1)
    return (total(costs) / live if total(costs) > 0 else 1.0), live
