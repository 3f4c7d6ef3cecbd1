"""Each objective's cost and weight, with their slopes. See `problem.objectives`."""

import math

from cfquant.backends.simd.jit import Lanes, inlined
from cfquant.backends.simd.lanes import abs2, log2
from cfquant.problem.constants import RATE_FLOOR
from cfquant.problem.objectives import OBJECTIVES

MSE, SUM_RATE, FAIR, MAX_MIN = map(OBJECTIVES.index, ("mse", "sum-rate", "fair", "max-min"))
_LN2 = math.log(2)


@inlined
def row_rate(signal: Lanes, disturbance: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """log2(1 + SINR), and its slopes in the complex signal and the disturbance."""
    sinr = abs2(signal) / disturbance
    both, rounded = abs2(signal) + disturbance, 1 + sinr
    # The second term restores what 1 + SINR rounds away. The last keeps an overflow in sight.
    rate = log2(rounded) + (sinr - (rounded - 1)) / (rounded * _LN2) + 0 * disturbance
    return rate, signal * (2 / _LN2 / both), sinr / both * (-1 / _LN2)


@inlined
def user_cost(objective: int, rate: Lanes) -> tuple[Lanes, Lanes]:
    """The table's `cost` of a user's rate, and its derivative. The MSE has none."""
    if objective == FAIR:
        return 0 * rate - _LN2 * log2(rate + RATE_FLOOR), -1 / (rate + RATE_FLOOR)
    return -rate, 0 * rate - 1


@inlined
def log_slope(objective: int, rate: Lanes) -> tuple[Lanes, Lanes]:
    """The table's `log_slope` at a user's rate, and its derivative."""
    if objective == FAIR:
        return -log2(rate + RATE_FLOOR), -1 / (_LN2 * (rate + RATE_FLOOR))
    if objective == MAX_MIN:
        return -rate, 0 * rate - 1
    return 0 * rate, 0 * rate
