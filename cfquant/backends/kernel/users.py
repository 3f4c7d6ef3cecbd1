"""The users' side: the gains, and the least-squares problem that follows. See `reference.users`."""

import math

import numpy as np

from cfquant.backends.kernel.objectives import log_weight, user_rate
from cfquant.backends.kernel.products import at_column, fill, inside
from cfquant.backends.kernel.reception import weigh_strengths
from cfquant.backends.kernel.workspace import Iterate, Work
from cfquant.core.tweaks import GAIN, WEIGHTING
from cfquant.simd.across import highest, total
from cfquant.simd.buffers import has
from cfquant.simd.jit import Buffer, Lanes, Number, inlined, step
from cfquant.simd.lanes import exp2, maximum, mul_add, quotient, real, where
from cfquant.simd.tables import filled, number, tiles

_LN2 = math.log(2)


@inlined
def tweak(tweaks: Buffer, place: int) -> Number:
    """One of a layer's values, or 0 for the exact algorithm."""
    return tweaks.each[place] if has(tweaks) else number(tweaks, 0.0)


@inlined
def tweak_factor(tweaks: Buffer, place: int) -> Number:
    """2 to that power."""
    return exp2(tweaks.each[place]) if has(tweaks) else number(tweaks, 1.0)


@step
def update_gains(work: Work, t: int) -> None:
    """From the signal and the disturbance."""
    iterate, tweaks = work.iterate, work.given.tweaks[t]
    for k in tiles(iterate.gain):
        signal, disturbance = iterate.signal[k], iterate.disturbance[k]
        iterate.gain[k] = signal / mul_add(signal, signal, disturbance)
        iterate.rate[k] = user_rate(signal, disturbance)[0]
    _set_shares(work, tweak(tweaks, WEIGHTING))
    target = iterate.target
    for k in tiles(iterate.gain):
        scaled = tweak_factor(tweaks, GAIN) * iterate.gain[k]
        wanted = iterate.share[k] * _weights(work, k) * work.problem.priority[k] * scaled
        iterate.weight[k] = wanted * scaled
        for i in range(target.shape[0]):
            target[i, k] = where(at_column(target, k, i), wanted, 0)
    weigh_strengths(iterate.diagonals, work, iterate.weight)


@step
def update_gains_adjoint(work: Work, iterate: Iterate, t: int) -> None:
    """At the iterate that `update_gains` left."""
    bar, by, tweaks, strengths = work.bar, work.by, work.given.tweaks[t], work.problem.strengths
    factor, users = tweak_factor(tweaks, GAIN), iterate.gain.shape[0]
    by_share, along = bar.share, filled(strengths, 0.0)
    for k in tiles(strengths):
        by_weight, by_wanted = bar.weight[k], filled(strengths, 0.0)
        for m in range(strengths.shape[0]):
            seed = bar.diagonals.each[m]
            by_weight = mul_add(seed, strengths[m, k], by_weight)
            by.strengths[m, k] = mul_add(seed, iterate.weight[k], by.strengths[m, k])
        for i in range(users):
            by_wanted = where(at_column(strengths, k, i), real(bar.target[i, k]), by_wanted)
        scaled, priority = factor * iterate.gain[k], work.problem.priority[k]
        share = iterate.share[k] * _weights(work, k)
        by_scaled = share * priority * mul_add(2 * scaled, by_weight, by_wanted)
        by_product = scaled * mul_add(scaled, by_weight, by_wanted)
        bar.gain[k] += factor * by_scaled
        by.priority[k] += by_product * share
        by_share[k] = by_product * priority
        along = mul_add(by_share[k], share, along)
        if has(tweaks):
            by.tweaks[GAIN, 0] += _LN2 * by_scaled * scaled

    for k in tiles(strengths):
        by_relative = (by_share[k] - total(along) / users) * iterate.share[k]  # through their mean
        by.weights[k] += by_relative
        by_octaves, rate = _LN2 * by_relative * _weights(work, k), iterate.rate[k]
        slope = log_weight(work.objective, rate)[1] + tweak(tweaks, WEIGHTING)
        if has(tweaks):
            by.tweaks[WEIGHTING, 0] += by_octaves * rate
        signal, disturbance, gain = iterate.signal[k], iterate.disturbance[k], iterate.gain[k]
        _, by_signal, by_disturbance = user_rate(signal, disturbance)
        by_rate, inverse = (
            mul_add(by_octaves, slope, bar.rate[k]),
            1 / mul_add(signal, signal, disturbance),
        )
        bar.signal[k] += by_rate * by_signal + bar.gain[k] * (inverse - 2 * gain * gain)
        bar.disturbance[k] += by_rate * by_disturbance - bar.gain[k] * gain * inverse
        bar.gain[k] = bar.rate[k] = bar.weight[k] = 0
    fill(bar.target, 0.0)
    fill(bar.diagonals, 0.0)


@inlined
def _weights(work: Work, k: int) -> Lanes:
    """The caller's factors."""
    return work.given.weights[k] if has(work.given.weights) else filled(work.psi, 1.0)


@inlined
def _set_shares(work: Work, exponent: Number) -> None:
    """Times the caller's weights their mean is 1, so none overflows."""
    share, rate = work.iterate.share, work.iterate.rate
    top, largest, sums = filled(share, -np.inf), filled(share, 0.0), filled(share, 0.0)
    for k in tiles(share):
        share[k] = mul_add(exponent, rate[k], log_weight(work.objective, rate[k])[0])
        top = maximum(top, where(inside(share, k), share[k], -np.inf))
        largest = maximum(largest, _weights(work, k))
    scale = 1 / highest(largest) if highest(largest) > work.negligible else 0.0
    for k in tiles(share):
        share[k] = where(inside(share, k), exp2(share[k] - highest(top)) * scale, 0)
        sums = mul_add(share[k], _weights(work, k), sums)
    for k in tiles(share):
        share[k] = quotient(share[k], filled(share, total(sums) / share.shape[0]))
