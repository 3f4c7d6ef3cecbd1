"""The prices in a bundle: WMMSE's weights for interference, and λ for power."""

import numpy as np

from cfquant.backends.simd.across import total
from cfquant.backends.simd.jit import Array, inlined, step
from cfquant.backends.simd.tables import filled, tiles
from cfquant.fronthaul.bands.kernel.downlink import worth_and_slope
from cfquant.fronthaul.bands.kernel.workspace import Bundle, Work

_LEAST_LOAD, _MOST_LOAD = 0.3, 3.0
_LOAD = 0.985  # what an AP aims at, since rounding scatters its power
_STEEPNESS = 0.07  # of the cost of an overload, for each unit of loudness


@step
def set_weights(work: Work, bundle: Bundle, shares: Array) -> None:
    """Set the users' slopes, the rows' weights, and λ from its `shares` (L,)."""
    whole = filled(work.weights, 0.0)
    for j in tiles(work.slopes):
        work.slopes[j] = slope = worth_and_slope(work, work.rates, j)[1] * bundle.portion.each[0]
        sums = filled(work.weights, 0.0)
        for r in range(j, work.nodes * work.stride, work.stride):
            signal, disturbance = bundle.signal[r], bundle.disturbance[r]
            work.weights[r] = weight = slope * signal / (disturbance * (signal + disturbance))
            sums += weight
        work.error_weights[j] = sums
        whole += sums
    scale = total(whole) + 1e-100
    for l in range(shares.size):  # λ follows the load a little at once, which damps it
        work.multipliers.each[l] = shares[l] * np.sqrt(np.sqrt(_load(bundle, l))) * scale


@inlined
def _load(bundle: Bundle, l: int) -> float:
    return min(max(bundle.loads.each[l] * (1 / _LOAD), _LEAST_LOAD), _MOST_LOAD)


@step
def adapt_multiplier(work: Work, bundle: Bundle, l: int, other_ridges: float, gain: float) -> float:
    """The factor that moves λ toward the AP's limit.

    `other_ridges` is Σ |p|²·(what else holds p down). An idle AP keeps its λ.
    """
    load, multiplier = bundle.loads.each[l], work.multipliers.each[l]
    if load <= 1e-12:
        return 1.0
    rest = other_ridges / load
    wanted = (multiplier + rest) * _load(bundle, l) ** gain
    return min(max((wanted - rest) / multiplier, 0.3), 30.0)


@inlined
def power_cost(work: Work, bundle: Bundle, l: int, change: float) -> float:
    """What more power at an AP costs. One that is over its limit is scaled down, spoiling nulls."""
    load = bundle.loads.each[l]
    spoiled = max(load + change - 1, 0.0) ** 2 - max(load - 1, 0.0) ** 2
    midway = np.sqrt(np.sqrt(max(load + change / 2, _LEAST_LOAD) / max(load, _LEAST_LOAD)))
    steepness = _STEEPNESS * work.system.loudness.each[l]
    return work.multipliers.each[l] * midway * change + steepness * spoiled


@step
def aim_stream(work: Work, bundle: Bundle, k: int, signals: Array, stiffness: float) -> None:
    """Set the system's weights, aims and loudness, for stream k's own `signals` on each subcarrier.

    The other users have WMMSE's weights, which price interference. WMMSE would price an error in
    the user's own signal as highly, though the rate hardly depends on it. Here that weight is cut
    to that of a low SINR, with the target moved so that the slope stays the same.
    """
    system = work.system
    for r in tiles(system.weights):
        system.weights[r] = work.weights[r]
    for f in range(work.nodes):
        r, own = f * work.stride + k, signals[f]
        signal, disturbance = own.real**2 + own.imag**2, bundle.disturbance.each[r]
        ratio = min(max(signal / disturbance, 1e-30), stiffness)
        system.weights.each[r] = work.slopes.each[k] * ratio / (signal + disturbance)
        system.aims.each[f] = own * (1 + 1 / ratio)
    for l in range(bundle.gains.shape[0]):
        heard = filled(system.weights, 0.0)
        for r in tiles(system.weights):
            heard += system.weights[r] * bundle.gains[l, r]
        system.loudness.each[l] = total(heard)


@step
def error_entry(work: Work, bundle: Bundle, k: int, l: int, n: int, m: int) -> complex:
    """What the errors of the users' estimates add to stream k's system, within AP l's block."""
    sums = filled(bundle.errors, 0j)
    for j in tiles(work.error_weights):
        sums += bundle.errors[l, n, m, j] * work.error_weights[j]
    own = bundle.errors.each[l, n, m, k] * work.error_weights.each[k]
    return total(sums) - own * work.known_gain
