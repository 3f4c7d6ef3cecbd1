"""Numba types for vectors of real or complex numbers, and the operations on them.

Numba's own vectorizer gives up on loops as short as ours, so the vectors are explicit. In kernel
code they behave like numbers, and plain numbers beside them are copied to every lane.
"""

import math
import operator
import struct
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

from cfquant.kernel.emit import VECTOR_BYTES, Complex, Real, Value, parts, splat


class Lanes(types.Type):
    """A vector of `part` floats. Its `kind` is "real", "complex" or "mask"."""

    def __init__(self, part: Any, kind: str) -> None:
        self.part, self.kind = part, kind
        self.width = VECTOR_BYTES * 8 // part.bitwidth
        self.vector = ir.VectorType(
            ir.FloatType() if part.bitwidth == 32 else ir.DoubleType(), self.width
        )
        super().__init__(f"Lanes({part}, {kind})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        storage = {
            "real": lanes.vector,
            "complex": ir.LiteralStructType([lanes.vector] * 2),
            "mask": ir.VectorType(ir.IntType(1), lanes.width),
        }
        super().__init__(manager, lanes, storage[lanes.kind])


def is_complex(kind: Any) -> bool:
    """Whether a Numba type is a complex number or complex lanes."""
    return isinstance(kind, types.Complex) or (isinstance(kind, Lanes) and kind.kind == "complex")


def unpack(context: Any, builder: Any, value: Any, kind: Any, like: Lanes) -> Value:
    """An argument, lanes or a plain number, as a value of the precision of `like`."""
    if is_complex(kind):
        part = Lanes(like.part, "real") if isinstance(kind, Lanes) else kind.underlying_float
        halves = (
            unpack(context, builder, builder.extract_value(value, i), part, like) for i in (0, 1)
        )
        return Complex(*(parts(half)[0] for half in halves))
    if not isinstance(kind, Lanes):
        value = splat(builder, context.cast(builder, value, kind, like.part), like.vector)
    return Real(builder, value)


def pack(builder: Any, value: Value) -> Any:
    """The inverse of `unpack`."""
    if isinstance(value, Complex):
        pair = ir.Constant(ir.LiteralStructType([value.real.value.type] * 2), None)
        pair = builder.insert_value(pair, value.real.value, 0)
        return builder.insert_value(pair, value.imag.value, 1)
    return value.value


def _lanewise(result: str = "widest", name: Any = None) -> Callable[[Callable[..., Any]], Any]:
    """Make the decorated function, or the operator `name`, callable on lanes in kernel code.

    The function runs at compile time. Its `result` is a kind of lanes, "widest" (complex if any
    argument is), or "number".
    """

    def register(emit: Callable[..., Any]) -> Any:
        key = name or emit

        def first_lanes(kinds: Any) -> Any:
            return next((kind for kind in kinds if isinstance(kind, Lanes)), None)

        class Template(AbstractTemplate):
            def generic(self, kinds: Any, _keywords: Any) -> Any:
                like = first_lanes(kinds)
                if like is None:
                    return None
                widest = "complex" if any(map(is_complex, kinds)) else "real"
                if result == "number":
                    pair = types.complex64 if like.part == types.float32 else types.complex128
                    return signature(pair if widest == "complex" else like.part, *kinds)
                return signature(Lanes(like.part, widest if result == "widest" else result), *kinds)

        def lower(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
            like = first_lanes(call.args)
            pairs = zip(arguments, call.args, strict=True)
            return pack(builder, emit(*(unpack(context, builder, *pair, like) for pair in pairs)))

        Template.key = key
        infer_global(key, types.Function(Template))
        if name is None:
            lower_builtin(key, types.VarArg(types.Any))(lower)
        elif emit.__code__.co_argcount == 1:
            lower_builtin(key, Lanes)(lower)
        else:
            for pair in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
                lower_builtin(key, *pair)(lower)
        return emit

    return register


def _partwise(combine: Callable[..., Real], *values: Value) -> Value:
    reals, imags = zip(*map(parts, values), strict=True)
    if any(isinstance(value, Complex) for value in values):
        return Complex(combine(*reals), combine(*imags))
    return combine(*reals)


def _multiply(a: Value, b: Value) -> Value:
    if isinstance(a, Complex) and isinstance(b, Complex):
        return Complex(
            (-a.imag).mul_add(b.imag, a.real * b.real), a.imag.mul_add(b.real, a.real * b.imag)
        )
    factor, other = (a, b) if isinstance(a, Real) else (b, a)
    return _partwise(lambda part: part * parts(factor)[0], other)


def _define_operators() -> None:
    def comparison(relation: str) -> Callable[[Real, Real], Real]:
        return lambda a, b: a.compare(relation, b)

    for name in (operator.add, operator.iadd):
        _lanewise(name=name)(lambda a, b: _partwise(operator.add, a, b))
    for name in (operator.sub, operator.isub):
        _lanewise(name=name)(lambda a, b: _partwise(operator.sub, a, b))
    for name in (operator.mul, operator.imul):
        _lanewise(name=name)(_multiply)
    _lanewise(name=operator.truediv)(lambda a, b: _partwise(lambda part: part / b, a))
    _lanewise(name=operator.neg)(lambda a: _partwise(operator.neg, a))
    _lanewise("mask", operator.and_)(lambda a, b: a.apply("and_", b))
    for relation, name in {
        "<": operator.lt,
        "<=": operator.le,
        "==": operator.eq,
        ">=": operator.ge,
        ">": operator.gt,
    }.items():
        _lanewise("mask", name)(comparison(relation))


_define_operators()


@_lanewise()
def mul_add(a: Any, b: Any, c: Any) -> Value:
    """a·b + c with fused instructions."""
    real, imag = parts(c)
    if isinstance(a, Complex) and isinstance(b, Complex):
        return Complex(
            (-a.imag).mul_add(b.imag, a.real.mul_add(b.real, real)),
            a.imag.mul_add(b.real, a.real.mul_add(b.imag, imag)),
        )
    factor, other = (a, b) if isinstance(a, Real) else (b, a)
    return _partwise(factor.mul_add, other, c)


@_lanewise()
def conj(a: Complex) -> Complex:
    """The complex conjugate."""
    return Complex(a.real, -a.imag)


@_lanewise("real")
def real(a: Complex) -> Real:
    """The real part."""
    return a.real


@_lanewise("real")
def imag(a: Complex) -> Real:
    """The imaginary part."""
    return a.imag


@_lanewise("complex")
def join(real_part: Real, imag_part: Real) -> Complex:
    """The complex lanes with these parts."""
    return Complex(real_part, imag_part)


@_lanewise("real")
def dot(a: Complex, b: Complex) -> Real:
    """Re(conj(a)·b)."""
    return a.real.mul_add(b.real, a.imag * b.imag)


@_lanewise("real")
def abs2(a: Complex) -> Real:
    """|a|²."""
    return dot(a, a)


@_lanewise()
def where(mask: Real, a: Value, b: Value) -> Value:
    """a where the mask is set, b elsewhere."""
    return _partwise(lambda left, right: mask.apply("select", left, right), a, b)


@_lanewise()
def minimum(a: Real, b: Real) -> Real:
    """The smaller in each lane; b if either is NaN."""
    return where(a.compare("<", b), a, b)


@_lanewise()
def maximum(a: Real, b: Real) -> Real:
    """The larger in each lane; b if either is NaN."""
    return where(a.compare(">", b), a, b)


@_lanewise()
def sqrt(a: Real) -> Real:
    """The square root."""
    return a.call("sqrt")


@_lanewise()
def floor(a: Real) -> Real:
    """The largest whole number that is not above a."""
    return a.call("floor")


@_lanewise()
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


@_lanewise()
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


@_lanewise("real")
def lane_numbers(like: Value) -> Real:
    """0, 1, 2, … across the lanes."""
    part = parts(like)[0]
    kind = part.value.type
    return Real(part.builder, ir.Constant(kind, [float(lane) for lane in range(kind.count)]))


def _fold(combine: Callable[[Real, Real], Real], a: Real) -> Real:
    while (count := a.value.type.count) > 1:
        a = combine(a.pick(range(count // 2)), a.pick(range(count // 2, count)))
    return Real(a.builder, a.builder.extract_element(a.value, ir.IntType(32)(0)))


@_lanewise("number")
def total(a: Value) -> Value:
    """The sum over the lanes."""
    return _partwise(lambda part: _fold(operator.add, part), a)


@_lanewise("number")
def lowest(a: Real) -> Real:
    """The least of the lanes."""
    return _fold(minimum, a)


@_lanewise("number")
def highest(a: Real) -> Real:
    """The greatest of the lanes."""
    return _fold(maximum, a)
