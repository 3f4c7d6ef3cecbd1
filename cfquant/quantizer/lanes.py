"""`distortion` and the scale, for kernel code."""

from cfquant.core.constants import C_Q
from cfquant.quantizer import distortion
from cfquant.simd.emit import Real
from cfquant.simd.jit import Lanes, Number, Table, inlined
from cfquant.simd.lane_types import lanewise
from cfquant.simd.lanes import log2, sqrt, where
from cfquant.simd.tables import number


@lanewise()
def true_odds(bits: Real) -> Real:
    """The real quantizers' odds for whole bits, with 0 for a branch that is not sent."""
    odds = bits.constant(0.0)
    for count, value in enumerate(distortion.true_odds()):
        odds = where(bits.compare("==", count), bits.constant(value), odds)
    return odds


@inlined
def bits_of_odds(odds: Lanes) -> Lanes:
    """Fractional bits, with a harmless value for a dropped branch."""
    return log2(C_Q + C_Q / where(odds > 0, odds, 1)) * 0.5


@inlined
def fixed_deviation(precoder: Table) -> Number:
    """The σ of one real part that the `fixed` quantizer is made for, for a table (L, N, K)."""
    return 1 / sqrt(number(precoder, 2 * precoder.shape[1] * precoder.shape[2]))
