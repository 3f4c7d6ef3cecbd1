"""Functions on lanes, for use in kernel code. Python runs their bodies at compile time."""

import math
import operator
import struct
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from cfquant.simd.emit import VECTOR_BYTES, Complex, Real, Value, has_avx512, parts
from cfquant.simd.lane_types import lanewise, partwise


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
def sqrt(a: Real) -> Real:
    """The square root."""
    return a.call("sqrt")


@lanewise()
def rsqrt(a: Real) -> Real:
    """1/√a for positive a, to rounding error. AVX-512 can estimate it much faster than divide."""
    if a.value.type.element != ir.FloatType() or not has_avx512():
        return a.constant(1.0) / sqrt(a)
    rough = a.call_named("llvm.x86.avx512.rsqrt14.ps.512", a.value, ir.IntType(16)(-1))
    return (rough * 0.5).mul_add((-a * rough).mul_add(rough, 1.0), rough)


@lanewise("truth")
def anywhere(mask: Real) -> Real:
    """Whether the mask is set in some lane."""
    packed = mask.builder.bitcast(mask.value, ir.IntType(mask.value.type.count))
    return Real(mask.builder, mask.builder.icmp_unsigned("!=", packed, packed.type(0)))


@lanewise()
def floor(a: Real) -> Real:
    """The largest whole number that is not above a."""
    return a.call("floor")


@lanewise()
def log2(a: Real) -> Real:
    """The binary logarithm of positive normal numbers, to rounding error."""
    element = a.value.type.element
    size, mantissa, terms, code = (
        (32, 23, 5, "fi") if element == ir.FloatType() else (64, 52, 11, "dq")
    )
    # Split a = m·2^e with m in [√½, √2). Then ln m = 2·atanh(s), with |s| < 0.172.
    (root_half,) = struct.unpack(code[1], struct.pack(code[0], math.sqrt(0.5)))
    pattern = a.cast("bitcast", ir.IntType(size))
    exponent = pattern.apply("sub", root_half).apply("ashr", mantissa)
    m = pattern.apply("sub", exponent.apply("shl", mantissa)).cast("bitcast", element)
    s = (m - 1.0) / (m + 1.0)
    square, series = s * s, a.constant(0.0)
    for term in reversed(range(terms)):
        series = series.mul_add(square, 2 / math.log(2) / (2 * term + 1))
    whole = exponent.cast("trunc", ir.IntType(32)).cast("sitofp", element)
    return s.mul_add(series, whole)


@lanewise()
def exp2(a: Real) -> Real:
    """2^a to rounding error, with a held between −126 and 126."""
    element = a.value.type.element
    size, mantissa, terms = (32, 23, 8) if element == ir.FloatType() else (64, 52, 14)
    a = minimum(maximum(a, a.constant(-126.0)), a.constant(126.0))
    whole = (a + 0.5).call("floor")
    series = a.constant(0.0)
    for term in reversed(range(terms)):
        series = series.mul_add(a - whole, math.log(2) ** term / math.factorial(term))
    exponent = whole.cast("fptosi", ir.IntType(32)).cast("sext", ir.IntType(size))
    pattern = series.cast("bitcast", ir.IntType(size))
    return pattern.apply("add", exponent.apply("shl", mantissa)).cast("bitcast", element)


@lanewise("real")
def lane_numbers(like: Value) -> Real:
    """0, 1, 2, … across the lanes."""
    part = parts(like)[0]
    kind = part.value.type
    return Real(part.builder, ir.Constant(kind, [float(lane) for lane in range(kind.count)]))


@lanewise("real")
def best_half(a: Real, b: Real) -> Real:
    """The places of the smaller half of a's and b's positive values, with b's numbered after a's.

    Each value carries its place in its last bits. A bitonic network sorts a upwards and b
    downwards, and then the smaller of each pair belongs to the smaller half.
    """
    element, count = a.value.type.element, a.value.type.count
    whole = ir.IntType(VECTOR_BYTES * 8 // count)
    halves = []
    for side, values in enumerate((a, b)):
        places = ir.Constant(ir.VectorType(whole, count), [side * count + i for i in range(count)])
        keys = values.cast("bitcast", whole).apply("and_", -2 * count)
        keys = keys.apply("or_", Real(a.builder, places))
        for run in (2**power for power in range(1, count.bit_length())):
            for span in (run >> power for power in range(1, run.bit_length())):
                other = keys.pick([i ^ span for i in range(count)])
                larger = [bool(i & span) ^ bool(i & run) ^ bool(side) for i in range(count)]
                picks = [i + count * larger[i] for i in range(count)]
                keys = keys.call("smin", other).pick(picks, keys.call("smax", other))
        halves.append(keys)
    return halves[0].call("smin", halves[1]).apply("and_", 2 * count - 1).cast("sitofp", element)


@lanewise()
def take(a: Value, places: Real) -> Value:
    """The lanes of a at these places, which wrap around."""
    builder, count = places.builder, places.value.type.count
    whole = places.cast("fptosi", ir.IntType(VECTOR_BYTES * 8 // count)).apply("and_", count - 1)

    def shuffled(part: Real) -> Real:
        if has_avx512():
            kind = "sf" if part.value.type.element == ir.FloatType() else "df"
            return part.call_named(f"llvm.x86.avx512.permvar.{kind}.512", whole.value)
        result = part.value
        for lane in map(ir.IntType(32), range(count)):
            chosen = builder.extract_element(part.value, builder.extract_element(whole.value, lane))
            result = builder.insert_element(result, chosen, lane)
        return Real(builder, result)

    return partwise(shuffled, a)


def _fold(combine: Callable[[Real, Real], Real], a: Real) -> Real:
    while (count := a.value.type.count) > 1:
        a = combine(a.pick(range(count // 2)), a.pick(range(count // 2, count)))
    return Real(a.builder, a.builder.extract_element(a.value, ir.IntType(32)(0)))


@lanewise("number")
def total(a: Value) -> Value:
    """The sum over the lanes."""
    return partwise(lambda part: _fold(operator.add, part), a)


@lanewise("number")
def lowest(a: Real) -> Real:
    """The least of the lanes."""
    return _fold(minimum, a)


@lanewise("number")
def highest(a: Real) -> Real:
    """The greatest of the lanes."""
    return _fold(maximum, a)
