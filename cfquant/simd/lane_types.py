"""Numba types for vectors of real or complex numbers, with their arithmetic operators.

Numba's own vectorizer gives up on loops as short as ours, so the vectors are explicit. In kernel
code they behave like numbers, and plain numbers beside them are copied to every lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

from cfquant.simd.emit import VECTOR_BYTES, Complex, Real, Value, parts, splat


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


def lanewise(result: str = "widest", name: Any = None) -> Callable[[Callable[..., Any]], Any]:
    """Make the decorated function, or the operator `name`, callable on lanes in kernel code.

    The function runs at compile time. Its `result` is a kind of lanes, "widest" (complex if any
    argument is), "number" or "truth".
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
                if result == "truth":
                    return signature(types.boolean, *kinds)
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


def partwise(combine: Callable[..., Real], *values: Value) -> Value:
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
    return partwise(lambda part: part * parts(factor)[0], other)


def _define_operators() -> None:
    def comparison(relation: str) -> Callable[[Real, Real], Real]:
        return lambda a, b: a.compare(relation, b)

    for name in (operator.add, operator.iadd):
        lanewise(name=name)(lambda a, b: partwise(operator.add, a, b))
    for name in (operator.sub, operator.isub):
        lanewise(name=name)(lambda a, b: partwise(operator.sub, a, b))
    for name in (operator.mul, operator.imul):
        lanewise(name=name)(_multiply)
    lanewise(name=operator.truediv)(lambda a, b: partwise(lambda part: part / b, a))
    lanewise(name=operator.neg)(lambda a: partwise(operator.neg, a))
    lanewise("mask", operator.and_)(lambda a, b: a.apply("and_", b))
    for relation, name in {
        "<": operator.lt,
        "<=": operator.le,
        "==": operator.eq,
        ">=": operator.ge,
        ">": operator.gt,
    }.items():
        lanewise("mask", name)(comparison(relation))


_define_operators()
