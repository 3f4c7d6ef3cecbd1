"""`distortion` and the scale, for kernel code."""

from cfquant.backends.simd.jit import Lanes, Number, Table, inlined
from cfquant.backends.simd.lanes import log2, sqrt, where
from cfquant.backends.simd.tables import number
from cfquant.problem.constants import C_Q


@inlined
def bits_of_odds(odds: Lanes) -> Lanes:
    """Fractional bits, with a harmless value for a dropped branch."""
    return log2(C_Q + C_Q / where(odds > 0, odds, 1)) * 0.5


@inlined
def fixed_deviation(precoder: Table) -> Number:
    """The σ of one real part that the `fixed` quantizer is made for, for a table (L, N, K)."""
    return 1 / sqrt(number(precoder, 2 * precoder.shape[1] * precoder.shape[2]))
