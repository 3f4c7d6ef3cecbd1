"""An unrolled layer's bit-allocation head. See `reference.learned.scores`."""

import math

from cfquant.backends.kernel.workspace import Head, Iterate, Work
from cfquant.core.tweaks import (
    BIAS,
    DIRECT,
    FEATURE_FLOOR,
    FEATURES,
    HIDDEN,
    MIXING,
    MOST_BOOST,
    OUTPUT,
)
from cfquant.quantizer.lanes import bits_of_odds
from cfquant.simd.across import total
from cfquant.simd.jit import Buffer, Lanes, Number, Table, inlined, step
from cfquant.simd.lanes import (
    abs2,
    absolute,
    clamp,
    exp2,
    imag,
    join,
    log2,
    maximum,
    mul_add,
    real,
    rsqrt,
    sqrt,
    where,
)
from cfquant.simd.loops import unrolled
from cfquant.simd.tables import filled, tiles

_LN2 = math.log(2)


@step
def boost(out: Table, work: Work, iterate: Iterate, t: int) -> None:
    """out = `work.psi` times the head's factors."""
    psi, (mean_psi, _) = work.psi, _survey(work, iterate)
    for k in tiles(psi):
        for l in range(psi.shape[0]):
            octaves = _score(work, iterate, work.given.tweaks[t], mean_psi, l, k)
            out[l, k] = psi[l, k] * exp2(clamp(octaves, -MOST_BOOST, MOST_BOOST))


@step
def boost_adjoint(seeds: Table, work: Work, iterate: Iterate, t: int) -> None:
    """`seeds` goes from the adjoint of log2 of the boosted ψ to that of the plain one."""
    psi, head, by, bar, tweaks = work.psi, work.head, work.by_head, work.bar, work.given.tweaks[t]
    aps, antennas, users = iterate.precoder.shape
    (mean_psi, count), by_mean = _survey(work, iterate), filled(psi, 0.0)
    for k in tiles(psi):
        by.stream_power[k] = 0
        for l in range(aps):
            held = absolute(_score(work, iterate, tweaks, mean_psi, l, k)) > MOST_BOOST
            _network_adjoint(by, work.by.tweaks, head, tweaks, where(held, 0, 4 * seeds[l, k]))
            for f in unrolled(FEATURES):  # for those that are a quarter of a logarithm
                by.arguments[f, 0] = by.features[f, 0] / (4 * _LN2 * head.arguments[f, 0])

            relative = _LN2 * by.arguments[1, 0] * psi[l, k] / mean_psi
            seeds[l, k] += relative
            by_mean -= relative
            odds = iterate.odds[l, k]
            bar.odds[l, k] -= where(odds > 0, by.features[2, 0] / (4 * _LN2 * odds * (1 + odds)), 0)
            bar.rate[k] += by.features[3, 0] * 0.25
            by_share = by.arguments[5, 0] / head.stream_power[k]
            by.stream_power[k] -= by_share * (head.arguments[5, 0] - FEATURE_FLOOR)
            by_power = 2 * (users * by.arguments[0, 0] + by_share)
            by_fourth = (4 * antennas * users * users) * by.arguments[4, 0]
            for n in range(antennas):
                entry = iterate.precoder[l, n, k]
                x, y = real(entry), imag(entry)
                bar.precoder[l, n, k] += by_power * entry + by_fourth * join(x * x * x, y * y * y)

    by_each = total(by_mean) / (mean_psi * count)
    for k in tiles(psi):
        for l in range(aps):
            seeds[l, k] += by_each * psi[l, k]
            for n in range(antennas):
                bar.precoder[l, n, k] += 2 * by.stream_power[k] * iterate.precoder[l, n, k]


@step
def _survey(work: Work, iterate: Iterate) -> tuple[Number, Number]:
    """Set each stream's power. Returns the mean ψ of the live branches, and their number."""
    psi, (aps, antennas, _) = work.psi, iterate.precoder.shape
    costs = count = filled(psi, 0.0)
    for k in tiles(psi):
        power = filled(psi, 0.0)
        for l in range(aps):
            costs += psi[l, k]
            count += where(psi[l, k] > 0, 1, 0)
            for n in range(antennas):
                power += abs2(iterate.precoder[l, n, k])
        work.head.stream_power[k] = where(power > 0, power, 1)
    live = maximum(total(count), 1)
    return (total(costs) / live if total(costs) > 0 else 1.0), live


@inlined
def _score(work: Work, iterate: Iterate, tweaks: Buffer, mean_psi: Number, l: int, k: int) -> Lanes:
    """The output in octaves for AP l and the users from k. The insides stay in `work.head`."""
    head, values, (_, antennas, users) = work.head, tweaks.each, iterate.precoder.shape
    arguments, features = head.arguments, head.features
    power = fourth = result = filled(features, 0.0)
    for n in range(antennas):
        entry = iterate.precoder[l, n, k]
        power += abs2(entry)
        fourth += abs2(join(real(entry) * real(entry), imag(entry) * imag(entry)))
    arguments[0, 0] = users * power + FEATURE_FLOOR
    arguments[1, 0] = work.psi[l, k] / mean_psi + FEATURE_FLOOR
    arguments[2, 0] = arguments[3, 0] = 1
    arguments[4, 0] = (2 * antennas * users * users) * fourth + FEATURE_FLOOR
    arguments[5, 0] = power / head.stream_power[k] + FEATURE_FLOOR
    features[0, 0] = log2(arguments[0, 0]) * 0.25
    features[1, 0] = log2(arguments[1, 0]) * 0.25
    features[2, 0] = (bits_of_odds(iterate.odds[l, k]) - 4) * 0.5
    features[3, 0] = (iterate.rate[k] - 6) * 0.25
    features[4, 0] = log2(arguments[4, 0]) * 0.125
    features[5, 0] = log2(arguments[5, 0]) * 0.25 + 1

    for f in unrolled(FEATURES):
        result = mul_add(values[DIRECT + f], features[f, 0], result)
    for h in range(HIDDEN):
        drive = filled(features, values[BIAS + h])
        for f in unrolled(FEATURES):
            drive = mul_add(values[MIXING + h * FEATURES + f], features[f, 0], drive)
        head.hidden[h, 0] = hidden = drive * rsqrt(mul_add(drive, drive, 1))
        result = mul_add(values[OUTPUT + h], hidden, result)
    return 4 * result


@inlined
def _network_adjoint(by: Head, by_tweaks: Table, head: Head, tweaks: Buffer, seed: Lanes) -> None:
    """From the adjoint of the output to those of the features and, lane by lane, of the weights."""
    features, by_features = head.features, by.features
    for f in unrolled(FEATURES):
        by_features[f, 0] = seed * tweaks.each[DIRECT + f]
        by_tweaks[DIRECT + f, 0] += seed * features[f, 0]
    for h in range(HIDDEN):
        hidden = head.hidden[h, 0]
        flatness = maximum(1 - hidden * hidden, 0)
        drive = seed * tweaks.each[OUTPUT + h] * flatness * sqrt(flatness)
        by_tweaks[OUTPUT + h, 0] += seed * hidden
        by_tweaks[BIAS + h, 0] += drive
        for f in unrolled(FEATURES):
            by_features[f, 0] += drive * tweaks.each[MIXING + h * FEATURES + f]
            by_tweaks[MIXING + h * FEATURES + f, 0] += drive * features[f, 0]
