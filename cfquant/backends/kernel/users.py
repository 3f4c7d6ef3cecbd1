"""The users' side: the gains, and the least-squares problem that follows. See `reference.users`."""

import math

import numpy as np

from cfquant.backends.kernel.costs import (
    in_line,
    objective_of,
    pool,
    user_rates,
    user_rates_adjoint,
)
from cfquant.backends.kernel.objectives import MAX_MIN, MSE, log_slope, row_rate
from cfquant.backends.kernel.products import fill, inside
from cfquant.backends.kernel.reception import weigh_strengths
from cfquant.backends.kernel.workspace import Snapshot, Work
from cfquant.backends.simd.across import highest, total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Lanes, Number, inlined
from cfquant.backends.simd.lanes import abs2, dot, exp2, maximum, mul_add, quotient, where
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.tables import filled, number, tiles
from cfquant.problem.constants import HASTE, HASTE_DECAY, HASTY_SWEEPS

_LN2, _LOG_DECAY = math.log(2), math.log2(HASTE_DECAY)


@on_demand
def update_gains(work: Work, t: int) -> None:
    """From the signal and the disturbance."""
    iterate, users = work.iterate, work.psi.shape[1]
    for i in tiles(iterate.gain):
        iterate.gain[i] = in_line(work, _gain(iterate, i))[0]
        iterate.rate[i] = work.rates[i] = row_rate(iterate.signal[i], iterate.disturbance[i])[0]
    pool(work.rates, work)
    _set_shares(work)
    for i in tiles(iterate.gain):
        scaled = _gain_factor(work, iterate, t, i) * _gain(iterate, i)
        wanted = iterate.mse_weight[i] * _weights(work, i) * work.problem.priority[i] * scaled
        iterate.weight[i], work.wanted[i] = dot(wanted, scaled), wanted
    fill(iterate.target, 0.0)
    for first in range(0, iterate.gain.shape[0], users):
        for own in range(users):
            iterate.target.each[first + own, own] = work.wanted.each[first + own]
    weigh_strengths(iterate.diagonals, work, iterate.weight)


@on_demand
def update_gains_adjoint(work: Work, iterate: Snapshot, t: int) -> None:
    """At the iterate that `update_gains` left."""
    grad, d_problem, strengths = work.grad, work.d_problem, work.problem.strengths
    d_wanted, rows, users = work.wanted, iterate.gain.shape[0], work.psi.shape[1]
    fill(d_wanted, 0.0)
    for first in range(0, rows, users):
        for own in range(users):
            d_wanted.each[first + own] = grad.target.each[first + own, own]
    d_mse_weight, along = grad.mse_weight, filled(strengths, 0.0)
    for i in tiles(strengths):
        d_weight = grad.weight[i]
        for m in range(strengths.shape[0]):
            seed = grad.diagonals.each[m]
            d_weight = mul_add(seed, strengths[m, i], d_weight)
            d_problem.strengths[m, i] = mul_add(seed, iterate.weight[i], d_problem.strengths[m, i])
        gain, factor = _gain(iterate, i), _gain_factor(work, iterate, t, i)
        scaled, priority = factor * gain, work.problem.priority[i]
        mse_weight = iterate.mse_weight[i] * _weights(work, i)
        d_scaled = (mse_weight * priority) * mul_add(2 * d_weight, scaled, d_wanted[i])
        d_product = dot(scaled, mul_add(d_weight, scaled, d_wanted[i]))
        d_problem.priority[i] += d_product * mse_weight
        d_mse_weight[i] = d_product * priority
        along = mul_add(d_mse_weight[i], mse_weight, along)
        if _is_hasty(work, t):
            d_haste = -_LN2 * dot(d_scaled, scaled)
            grad.disturbance[i] -= (
                2 * d_haste * _haste(work, iterate, t, i) / iterate.disturbance[i]
            )

        d_gain = factor * d_scaled + grad.gain[i] * in_line(work, gain)[1]
        inverse, radial = 1 / (abs2(iterate.signal[i]) + iterate.disturbance[i]), dot(d_gain, gain)
        grad.signal[i] += inverse * d_gain - (2 * radial) * gain
        grad.disturbance[i] -= radial * inverse

    user_rates(work, iterate)
    for i in tiles(strengths):
        # Through their mean.
        d_relative = (d_mse_weight[i] - total(along) / rows) * iterate.mse_weight[i]
        d_problem.weights[i] += d_relative
        d_octaves = _LN2 * d_relative * _weights(work, i)
        grad.weight_boost[i] += d_octaves
        work.d_rates[i] = d_octaves * log_slope(objective_of(work), work.rates[i])[1]
        _, d_signal, d_disturbance = row_rate(iterate.signal[i], iterate.disturbance[i])
        d_rate = mul_add(d_octaves, _rate_exponent(work), grad.rate[i])
        grad.signal[i] += d_rate * d_signal
        grad.disturbance[i] += d_rate * d_disturbance
        grad.gain[i] = grad.rate[i] = grad.weight[i] = 0
    user_rates_adjoint(work, iterate)
    fill(grad.target, 0.0)
    fill(grad.diagonals, 0.0)


@inlined
def _gain(iterate: Snapshot, i: int) -> Lanes:
    """The complex β."""
    return quotient(iterate.signal[i], abs2(iterate.signal[i]) + iterate.disturbance[i])


@inlined
def _gain_factor(work: Work, iterate: Snapshot, t: int, i: int) -> Lanes:
    return exp2(-_haste(work, iterate, t, i)) if _is_hasty(work, t) else filled(work.psi, 1.0)


@inlined
def _is_hasty(work: Work, t: int) -> bool:
    sweeping = not (work.jointly or work.passing)
    return work.objective == MAX_MIN and sweeping and work.done + t < HASTY_SWEEPS


@inlined
def _haste(work: Work, iterate: Snapshot, t: int, i: int) -> Lanes:
    """The octaves of signal that a row asks for beyond its MSE's."""
    octaves = HASTE * exp2(_LOG_DECAY * number(work.psi, work.done + t))
    return octaves / iterate.disturbance[i] / iterate.disturbance[i]


@inlined
def _rate_exponent(work: Work) -> Number:
    """A row's MSE follows its rate if it is weighted by 2^rate."""
    return number(work.psi, 0.0 if objective_of(work) == MSE else 1.0)


@inlined
def _weights(work: Work, k: int) -> Lanes:
    """The caller's factors."""
    return work.given.weights[k] if has(work.given.weights) else filled(work.psi, 1.0)


@inlined
def _set_shares(work: Work) -> None:
    """Times the caller's weights their mean is 1, so none overflows."""
    mse_weight, rate = work.iterate.mse_weight, work.iterate.rate
    top, largest = filled(mse_weight, -np.inf), filled(mse_weight, 0.0)
    sums = filled(mse_weight, 0.0)
    for k in tiles(mse_weight):
        mse_weight[k] = (
            work.iterate.weight_boost[k] + log_slope(objective_of(work), work.rates[k])[0]
        )
        mse_weight[k] = mul_add(_rate_exponent(work), rate[k], mse_weight[k])
        top = maximum(top, where(inside(mse_weight, k), mse_weight[k], -np.inf))
        largest = maximum(largest, _weights(work, k))
    scale = 1 / highest(largest) if highest(largest) > work.negligible else 0.0
    for k in tiles(mse_weight):
        mse_weight[k] = where(inside(mse_weight, k), exp2(mse_weight[k] - highest(top)) * scale, 0)
        sums = mul_add(mse_weight[k], _weights(work, k), sums)
    for k in tiles(mse_weight):
        mse_weight[k] = quotient(
            mse_weight[k], filled(mse_weight, total(sums) / mse_weight.shape[0])
        )
