"""The model's constants, and the numerical guards that both back ends share."""

import math
from typing import NamedTuple

C_Q = math.pi * math.sqrt(3) / 2  # η ≈ C_Q · 4^−b for a Gaussian Lloyd–Max quantizer
MAX_BITS = 12
ETA_MAX = 0.3634  # one bit's distortion; a branch that would be coarser gets no bits
ETA_MIN = C_Q * 4.0**-MAX_BITS

# The η step solves (1 − η)² / η = ratio, with ratio = ψ · level and level = 2·ln 2 / (ν·N).
RATIO_LIVE = (1 - ETA_MAX) ** 2 / ETA_MAX  # below this a branch drops out
RATIO_CAPPED = (1 - ETA_MIN) ** 2 / ETA_MIN  # above this it has MAX_BITS
ENTRY_BITS = math.log(C_Q / ETA_MAX, 4)  # what a live branch costs at least, about 1.45
LEAST_WIDE = 16  # antennas; see `is_wide`

QUANTIZERS = ("fixed", "matched")
BACKENDS = ("auto", "kernel", "torch")
OBJECTIVES = ("mse", "sum-rate", "fair")
METHODS = (
    "bcd",
    "learned",
    "codec",
    "uniform-iterative",
    "uniform-rzf",
    "maximum-ratio",
    "local-mmse",
    "greedy",
    "wmmse",
)
USUAL_BITS = (0.5, 1, 2, 4, 8)  # a coefficient; at the paper's size, Btot = 512 to 8192
RATE_FLOOR = 0.01  # bit/s/Hz, added to a rate before "fair" takes its logarithm

# Where each value sits in one iteration's learned tweaks. Zeros give the exact algorithm.
# Released weights rely on this layout and on the numbers below it.
STEP_TWEAKS = ("gain", "weighting", "loading", "relaxation", "clipping", "reach", "spending")
GAIN, WEIGHTING, LOADING, RELAXATION, CLIPPING, REACH, SPENDING = range(len(STEP_TWEAKS))
FEATURES, HIDDEN = 6, 8  # of the bit-allocation head
DIRECT = len(STEP_TWEAKS)  # (FEATURES,)
BIAS = DIRECT + FEATURES  # (HIDDEN,)
OUTPUT = BIAS + HIDDEN  # (HIDDEN,)
MIXING = OUTPUT + HIDDEN  # (HIDDEN, FEATURES)
TWEAKS = MIXING + HIDDEN * FEATURES
FEATURE_FLOOR = 2.0**-16  # added under each logarithm
MOST_BOOST = 24.0  # how many octaves a head may move ψ
REACH_AT_ZERO, REACH_A_BIT = 0.7, 0.51  # a line through the quantizers' outermost outputs, in σ


class Guards(NamedTuple):
    """Floors that keep the updates finite. Each lies at the rounding error of its precision."""

    epsilon: float
    negligible: float  # a D or ψ at or below this counts as zero, so its inverse cannot overflow
    least_loading: float  # floor on η/(1 − η) in an AP's matrix, which rounding could make singular
    least_multiplier: float  # what stands for λ = 0, relative to the size of the AP's problem


def guards(epsilon: float, tiny: float, antennas: int) -> Guards:
    """The guards for a float type with this machine epsilon and smallest normal number."""
    return Guards(epsilon, tiny / epsilon, 8 * antennas * epsilon, epsilon**2)


def is_wide(users: int, antennas: int) -> bool:
    """Whether an AP's N×N systems are better solved as K×K ones, by Woodbury's identity."""
    return antennas >= LEAST_WIDE and antennas > 2 * users
