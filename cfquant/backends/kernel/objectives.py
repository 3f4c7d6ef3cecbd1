"""Each objective's cost and weight, with their slopes. See `reference.users.OBJECTIVES`."""

import math

from cfquant.core.constants import OBJECTIVES, RATE_FLOOR
from cfquant.simd.jit import Lanes, inlined
from cfquant.simd.lanes import log2, mul_add

_MSE, _FAIR = OBJECTIVES.index("mse"), OBJECTIVES.index("fair")
_LN2 = math.log(2)


@inlined
def user_rate(signal: Lanes, disturbance: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """log2(1 + SINR), and its slopes in the signal and the disturbance."""
    sinr = signal * signal / disturbance
    both, rounded = mul_add(signal, signal, disturbance), 1 + sinr
    # The second term restores what 1 + SINR rounds away. The last keeps an overflow in sight.
    rate = log2(rounded) + (sinr - (rounded - 1)) / (rounded * _LN2) + 0 * disturbance
    return rate, signal / both * (2 / _LN2), sinr / both * (-1 / _LN2)


@inlined
def user_cost(
    objective: int, signal: Lanes, disturbance: Lanes, gain: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """A user's cost, and its slopes in the signal, the disturbance and β."""
    if objective == _MSE:
        miss, squared = 1 - gain * signal, gain * gain
        by_gain = 2 * (gain * disturbance - signal * miss)
        return mul_add(miss, miss, squared * disturbance), -2 * gain * miss, squared, by_gain
    rate, by_signal, by_disturbance = user_rate(signal, disturbance)
    cost, slope = -rate, 0 * rate - 1
    if objective == _FAIR:
        cost, slope = 0 * rate - _LN2 * log2(rate + RATE_FLOOR), -1 / (rate + RATE_FLOOR)
    return cost, slope * by_signal, slope * by_disturbance, 0 * gain


@inlined
def log_weight(objective: int, rate: Lanes) -> tuple[Lanes, Lanes]:
    """log2 of the cost's slope in the MSE, and the slope of that in the rate."""
    if objective == _MSE:
        return 0 * rate, 0 * rate
    if objective == _FAIR:
        return rate - log2(rate + RATE_FLOOR), 1 - 1 / (_LN2 * (rate + RATE_FLOOR))
    return rate, 0 * rate + 1
