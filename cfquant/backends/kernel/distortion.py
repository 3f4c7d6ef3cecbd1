"""The scale of `quantizer.lloyd_max`, for kernel code."""

from cfquant.backends.simd.jit import Number, Table, inlined
from cfquant.backends.simd.lanes import sqrt
from cfquant.backends.simd.tables import number


@inlined
def fixed_deviation(precoder: Table) -> Number:
    """The σ of one real part that the `fixed` quantizer is made for, for a table (L, N, K)."""
    return 1 / sqrt(number(precoder, 2 * precoder.shape[1] * precoder.shape[2]))
