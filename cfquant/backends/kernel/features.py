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
    """From the adjoints of the features and the powers in `work.d_head`."""
    head, d_head, grad, psi = work.head, work.d_head, work.grad, work.psi
    aps, antennas, users = iterate.precoder.shape
    if has(work.given.heads):
        _wider_adjoint(work)
    (mean_psi, count), d_mean = _mean_psi(work), filled(psi, 0.0)
    for k in tiles(psi):
        for l in range(aps):
            seeds, features, odds = d_head.features[l], head.features[l], iterate.odds[l, k]
            d_share = _through(seeds[5, k], features[5, k] - 1) / head.stream_power[k]
            d_head.power[l, k] += users * _through(seeds[0, k], features[0, k]) + d_share
            d_head.stream_power[k] -= d_share * head.power[l, k] / head.stream_power[k]
            work.d_key[l, k] = _LN2 * _through(seeds[1, k], features[1, k]) * psi[l, k] / mean_psi
            d_mean -= work.d_key[l, k]
            grad.odds[l, k] -= where(odds > 0, seeds[2, k] / (4 * _LN2 * odds * (1 + odds)), 0)
            grad.rate[k] += seeds[3, k] * 0.25

    d_each = total(d_mean) / (mean_psi * count)
    for k in tiles(psi):
        for l in range(aps):
            work.d_key[l, k] += d_each * psi[l, k]
            d_power = 2 * (d_head.power[l, k] + d_head.stream_power[k] + d_head.ap_power.each[l])
            d_fourth = _through(d_head.features[l, 4, k], 2 * head.features[l, 4, k])
            d_fourth *= 4 * antennas * users * users
            for n in range(antennas):
                entry = iterate.precoder[l, n, k]
                x, y = real(entry), imag(entry)
                grad.precoder[l, n, k] += d_power * entry + d_fourth * join(x * x * x, y * y * y)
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
            features[l, 11, k] = iterate.weight_boost[k] * 0.5
    for k in tiles(features):
        serving = filled(features, 0.5)
        for l in range(aps):
            serving += iterate.gate[l, k]
        serving = 2 * _octaves(serving) - 1
        for l in range(aps):
            features[l, 6, k] = serving


@step
def _wider_adjoint(work: Work) -> None:
    grad, d_head, (aps, antennas, _) = work.grad, work.d_head, work.grad.precoder.shape
    for l in range(aps):
        seeds, features = d_head.features[l], work.head.features[l]
        d_load = d_price = filled(seeds, 0.0)
        for k in tiles(seeds):
            d_load += _through(seeds[7, k], features[7, k])
            d_price += _through(seeds[9, k], features[9, k])
            d_strength = _through(seeds[8, k] * 0.5, 2 * features[8, k] + 2)
            for m in range(l * antennas, (l + 1) * antennas):
                work.d_problem.strengths[m, k] += d_strength
            grad.loading[l, k] += seeds[10, k] * 0.5
            grad.weight_boost[k] += seeds[11, k] * 0.5
        d_head.ap_power.each[l] += total(d_load)
        grad.prices.each[l] += total(d_price)
    for k in tiles(grad.gate):
        seed = filled(grad.gate, 0.0)
        for l in range(aps):
            seed += d_head.features[l, 6, k]
        seed = _through(2 * seed, (work.head.features[0, 6, k] + 1) * 0.5)
        for l in range(aps):
            grad.gate[l, k] += seed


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
