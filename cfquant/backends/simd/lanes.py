"""Functions within each lane, for kernel code. Python runs their bodies at compile time.

They take numbers too. None calls a library, since a GPU has none.
"""

import math
import struct
from typing import Any

from llvmlite import ir

from cfquant.backends.simd.emit import DOUBLE, FLOAT, I32, Complex, Real, Value, bits_of, parts
from cfquant.backends.simd.lane_types import lanewise, partwise
from cfquant.backends.simd.targets import Vectors, has_avx512


@lanewise()
def mul_add(a: Any, b: Any, c: Any) -> Value:
    """a·b + c with fused instructions."""
    real, imag = parts(c)
    if isinstance(a, Complex) and isinstance(b, Complex):
        return Complex(
            (-a.imag).mul_add(b.imag, a.real.mul_add(b.real, real)),
            a.imag.mul_add(b.real, a.real.mul_add(b.imag, imag)),
        )
    factor, other = (a, b) if isinstance(a, Real) else (b, a)
    return partwise(factor.mul_add, other, c)


@lanewise()
def mul_conj_add(a: Complex, b: Complex, c: Complex) -> Complex:
    """a·conj(b) + c. Like `mul_add` it negates only a part of a, which a loop can do just once."""
    return Complex(
        a.imag.mul_add(b.imag, a.real.mul_add(b.real, c.real)),
        (-a.real).mul_add(b.imag, a.imag.mul_add(b.real, c.imag)),
    )


@lanewise()
def conj(a: Complex) -> Complex:
    """The complex conjugate."""
    return Complex(a.real, -a.imag)


@lanewise("real")
def real(a: Complex) -> Real:
    """The real part."""
    return a.real


@lanewise("real")
def imag(a: Complex) -> Real:
    """The imaginary part."""
    return a.imag


@lanewise("complex")
def join(real_part: Real, imag_part: Real) -> Complex:
    """The complex lanes with these parts."""
    return Complex(real_part, imag_part)


@lanewise("real")
def dot(a: Complex, b: Complex) -> Real:
    """Re(conj(a)·b)."""
    return a.real.mul_add(b.real, a.imag * b.imag)


@lanewise("real")
def add_dot(a: Complex, b: Complex, c: Real) -> Real:
    """Re(conj(a)·b) + c."""
    return a.real.mul_add(b.real, a.imag.mul_add(b.imag, c))


@lanewise()
def add_part_products(a: Complex, b: Complex, c: Complex) -> Complex:
    """c plus the two terms of `dot`, one in each part. A long sum then waits half as long."""
    return Complex(a.real.mul_add(b.real, c.real), a.imag.mul_add(b.imag, c.imag))


@lanewise("real")
def abs2(a: Complex) -> Real:
    """|a|²."""
    return dot(a, a)


@lanewise()
def where(mask: Real, a: Value, b: Value) -> Value:
    """a where the mask is set, b elsewhere."""
    return partwise(lambda left, right: mask.apply("select", left, right), a, b)


@lanewise()
def minimum(a: Real, b: Real) -> Real:
    """The smaller in each lane; b if either is NaN."""
    return where(a.compare("<", b), a, b)


@lanewise()
def maximum(a: Real, b: Real) -> Real:
    """The larger in each lane; b if either is NaN."""
    return where(a.compare(">", b), a, b)


@lanewise()
def clamp(a: Real, low: Real, high: Real) -> Real:
    """a held between the bounds; `low` if it is NaN."""
    return minimum(maximum(a, low), high)


@lanewise()
def absolute(a: Real) -> Real:
    """|a|."""
    return a.call("fabs")


@lanewise("double")
def double(a: Value) -> Value:
    """A number or lanes in double precision."""
    return partwise(lambda part: part.to(DOUBLE), a)


@lanewise()
def quotient(a: Value, b: Real) -> Value:
    """a/b where b is above zero, and 0 elsewhere."""
    return where(b.compare(">", 0.0), partwise(lambda part: part / b, a), b.constant(0.0))


@lanewise()
def sqrt(a: Real) -> Real:
    """The square root."""
    return a.call("sqrt")


@lanewise()
def rsqrt(a: Real) -> Real:
    """1/√a for positive a, to rounding error. AVX-512 can estimate it much faster than divide."""
    if a.element != FLOAT or a.target != Vectors(16) or not has_avx512():
        return a.constant(1.0) / sqrt(a)
    rough = a.call_named("llvm.x86.avx512.rsqrt14.ps.512", a.value, ir.IntType(16)(-1))
    return (rough * 0.5).mul_add((-a * rough).mul_add(rough, 1.0), rough)


@lanewise()
def reciprocal(a: Real) -> Real:
    """1/a for positive a, to rounding error. AVX-512 can estimate it much faster than divide."""
    if a.element != FLOAT or a.target != Vectors(16) or not has_avx512():
        return a.constant(1.0) / a
    rough = a.call_named("llvm.x86.avx512.rcp14.ps.512", a.value, ir.IntType(16)(-1))
    return rough.mul_add((-a).mul_add(rough, 1.0), rough)


@lanewise()
def floor(a: Real) -> Real:
    """The largest whole number that is not above a."""
    return a.call("floor")


@lanewise()
def mantissa(a: Real) -> Real:
    """The m in [√½, √2) of a positive normal number m·2^e."""
    return _split(a)[0]


@lanewise()
def exponent(a: Real) -> Real:
    """Its e."""
    return _split(a)[1]


def _split(a: Real) -> tuple[Real, Real]:
    digits, code = (23, "fi") if a.element == FLOAT else (52, "dq")
    (root_half,) = struct.unpack(code[1], struct.pack(code[0], math.sqrt(0.5)))
    pattern = a.cast("bitcast", ir.IntType(bits_of(a.element)))
    e = pattern.apply("sub", root_half).apply("ashr", digits)
    m = pattern.apply("sub", e.apply("shl", digits)).cast("bitcast", a.element)
    return m, e.cast("trunc", I32).cast("sitofp", a.element)


@lanewise()
def log2(a: Real) -> Real:
    """The binary logarithm of positive normal numbers, to rounding error."""
    (m, e), terms = _split(a), 5 if a.element == FLOAT else 11
    s = (m - 1.0) / (m + 1.0)  # ln m = 2·atanh(s), with |s| < 0.172
    series = _polynomial(s * s, [2 / math.log(2) / (2 * term + 1) for term in range(terms)])
    return s.mul_add(series, e)


@lanewise()
def exp2(a: Real) -> Real:
    """2^a to rounding error, with a held to where the result is a normal number."""
    digits, terms, most = (23, 8, 125.0) if a.element == FLOAT else (52, 14, 1021.0)
    a, integer = clamp(a, a.constant(-most), a.constant(most)), ir.IntType(bits_of(a.element))
    whole = floor(a + 0.5)
    series = _polynomial(a - whole, [math.log(2) ** n / math.factorial(n) for n in range(terms)])
    shifted = whole.cast("fptosi", I32).cast("sext", integer).apply("shl", digits)
    return series.cast("bitcast", integer).apply("add", shifted).cast("bitcast", a.element)


def _polynomial(x: Real, coefficients: list[float]) -> Real:
    value = x.constant(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = value.mul_add(x, coefficient)
    return value
