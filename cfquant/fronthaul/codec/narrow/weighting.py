"""The prices on one subcarrier: WMMSE's weights for interference, and λ for power."""

import numpy as np

from cfquant.backends.kernel.objectives import user_cost
from cfquant.backends.simd.across import total
from cfquant.backends.simd.jit import Array, inlined, step
from cfquant.backends.simd.lanes import abs2, log2, maximum, minimum, real, sqrt
from cfquant.backends.simd.tables import filled, tiles
from cfquant.fronthaul.codec.narrow.downlink import Downlink, branch_power

MULTIPLIER_GAIN = 0.3  # for each pass; load falls as fast as 1/λ², so more would swing

_LEAST_LOAD, _MOST_LOAD = 0.3, 3.0
_LOAD = 0.97  # what an AP aims at, since rounding scatters its power
_STEEPNESS = 0.07  # of the cost of an overload, for each unit of D


@inlined
def _set_weights(downlink: Downlink) -> None:
    weights = filled(downlink.sqrt_weight, 0.0)
    for j in tiles(downlink.signal):
        signal, disturbance = downlink.signal[j], downlink.disturbance[j]
        rate = log2(1 + signal / disturbance)
        downlink.slope[j] = slope = -downlink.priority[j] * user_cost(downlink.objective, rate)[1]
        downlink.sqrt_weight[j] = sqrt(slope * signal / (disturbance * (signal + disturbance)))
        weights += downlink.sqrt_weight[j] * downlink.sqrt_weight[j]
    for l in tiles(downlink.shares):  # λ follows the load a little at once, which damps it
        load = minimum(maximum(downlink.loads[l] * (1 / _LOAD), _LEAST_LOAD), _MOST_LOAD)
        downlink.multipliers[l] = downlink.shares[l] * sqrt(sqrt(load)) * (total(weights) + 1e-100)
    if downlink.uncertain:
        for l in range(downlink.channel.shape[0]):
            for n in range(downlink.channel.shape[1]):
                heard = filled(downlink.sqrt_weight, 0.0)
                for j in tiles(downlink.sqrt_weight):
                    heard += (
                        real(downlink.errors[l, n, n, j])
                        * downlink.sqrt_weight[j]
                        * downlink.sqrt_weight[j]
                    )
                downlink.error_ridge.each[l, n] = total(heard)


@step
def update_weights(downlink: Downlink, diagonal: Array) -> float:
    """Set the mean of each AP's D_l. Returns the sum of the utility's slopes in each log SINR."""
    _set_weights(downlink)
    aps, antennas, _ = downlink.channel.shape
    for l in range(aps):
        power = filled(downlink.sqrt_weight, 0.0)
        for n in range(antennas):
            for j in tiles(downlink.sqrt_weight):
                power += abs2(downlink.sqrt_weight[j] * downlink.channel[l, n, j])
        diagonal[l] = total(power) / antennas
    slopes = filled(downlink.sqrt_weight, 0.0)
    for j in tiles(downlink.sqrt_weight):
        slopes += downlink.sqrt_weight[j] * downlink.sqrt_weight[j] * downlink.disturbance[j]
    return total(slopes)


@step
def adapt_multiplier(downlink: Downlink, l: int, other_ridges: float, gain: float) -> None:
    """Move λ toward the AP's limit. `other_ridges` is Σ |p|²·(what else holds p down)."""
    load, multiplier = downlink.loads.each[l], downlink.multipliers.each[l]
    if load > 1e-12:
        rest = other_ridges / load
        wanted = (multiplier + rest) * min(max(load / _LOAD, _LEAST_LOAD), _MOST_LOAD) ** gain
        downlink.shares.each[l] *= min(max((wanted - rest) / multiplier, 0.3), 30.0)


@inlined
def power_cost(downlink: Downlink, k: int, l: int, power: float, diagonal: float) -> float:
    """What a new power for a branch costs. An AP over its limit is scaled down, spoiling nulls."""
    load, change = downlink.loads.each[l], power - branch_power(downlink, k, l)
    spoiled = max(load + change - 1, 0.0) ** 2 - max(load - 1, 0.0) ** 2
    midway = np.sqrt(np.sqrt(max(load + change / 2, _LEAST_LOAD) / max(load, _LEAST_LOAD)))
    return downlink.multipliers.each[l] * midway * change + _STEEPNESS * diagonal * spoiled


@inlined
def _strongest_link(downlink: Downlink, k: int) -> float:
    strongest = 0.0
    for l in range(downlink.channel.shape[0]):
        gain = 0.0
        for n in range(downlink.channel.shape[1]):
            gain += abs2(downlink.channel.each[l, n, k])
        strongest = max(strongest, gain)
    return strongest


@step
def aim_stream(downlink: Downlink, k: int, stiffness: float, chance: float) -> float:
    """Set the weights for stream k, and return the amplitude that its own user should get.

    The other users have WMMSE's weights, which price interference. WMMSE would price an error in
    the user's own signal as highly, though the rate hardly depends on it. Here that weight is cut
    to that of an SINR of `stiffness`, with the target moved so that the slope stays the same.

    A stream that has died starts again from a modest SINR, which may round to nothing, or as
    `chance` goes from 0 to 1, from up to what one AP could give it.
    """
    _set_weights(downlink)
    signal, disturbance = downlink.signal.each[k], downlink.disturbance.each[k]
    if not signal > 1e-30:
        signal = 3 * disturbance
        signal *= max(_strongest_link(downlink, k) / signal, 1.0) ** chance
    for l in range(downlink.channel.shape[0] if downlink.known_gain else 0):
        for n in range(downlink.channel.shape[1]):
            own = downlink.errors.each[l, n, n, k].real * downlink.sqrt_weight.each[k] ** 2
            downlink.error_ridge.each[l, n] = max(downlink.error_ridge.each[l, n] - own, 0.0)
    ratio = min(signal / disturbance, stiffness)
    downlink.sqrt_weight.each[k] = np.sqrt(downlink.slope.each[k] * ratio / (signal + disturbance))
    return np.sqrt(signal) * (1 + 1 / ratio)
