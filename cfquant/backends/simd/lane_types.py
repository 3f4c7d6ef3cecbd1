"""Numba types for lanes of real or complex numbers, with their operators.

Numba's own vectorizer gives up on loops as short as ours, so the lanes are explicit. In kernel code
they behave like numbers. A plain number beside them is copied to every lane, in their precision.

A single-precision number is a type with one lane. Numba's own float32 would turn into a double
beside any literal, and doubles are up to 64 times slower on a GPU.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.imputils import lower_cast
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

from cfquant.backends.simd.emit import DOUBLE, FLOAT, I1, Complex, Real, Value, parts
from cfquant.backends.simd.targets import NUMBER


class Lanes(types.Type):
    """Lanes of `part` floats on a target. Their `kind` is "real", "complex" or "mask"."""

    def __init__(self, part: Any, kind: str, target: Any) -> None:
        self.part, self.kind, self.target = part, kind, target
        self.element = FLOAT if part == types.float32 else DOUBLE
        super().__init__(f"Lanes({part}, {kind}, {target})")

    def unify(self, _typing: Any, other: Any) -> Any:
        """A variable may start from a literal, and go on with single-precision numbers."""
        plain = isinstance(other, types.Float | types.Integer)
        return self if plain and self.target == NUMBER else None


def lanes_of(part: Any, kind: str, target: Any) -> Any:
    """The type, which for one double or one truth value is Numba's own."""
    if target != NUMBER:
        return Lanes(part, kind, target)
    if kind == "mask":
        return types.boolean
    if part == types.float64:
        return types.complex128 if kind == "complex" else part
    return Lanes(part, kind, target)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        storage = lanes.target.storage(I1 if lanes.kind == "mask" else lanes.element)
        pair = ir.LiteralStructType([storage] * 2)
        super().__init__(manager, lanes, pair if lanes.kind == "complex" else storage)


def is_complex(kind: Any) -> bool:
    """Whether a Numba type is a complex number or complex lanes."""
    return isinstance(kind, types.Complex) or (isinstance(kind, Lanes) and kind.kind == "complex")


def unpack(context: Any, builder: Any, value: Any, kind: Any, like: Lanes) -> Value:
    """An argument, lanes or a plain number, in the precision and on the target of `like`."""
    if is_complex(kind):
        own = isinstance(kind, Lanes)
        part = Lanes(kind.part, "real", kind.target) if own else kind.underlying_float
        halves = (builder.extract_value(value, half) for half in (0, 1))
        return Complex(*(parts(unpack(context, builder, half, part, like))[0] for half in halves))
    if not isinstance(kind, Lanes):
        value = context.cast(builder, value, kind, like.part)
    elif kind.kind != "mask":
        value = Real(builder, value, kind.target).to(like.element).value
    if getattr(kind, "target", NUMBER) == NUMBER:
        value = like.target.splat(builder, value)
    return Real(builder, value, like.target)


def pack(builder: Any, value: Value) -> Any:
    """The inverse of `unpack`."""
    if isinstance(value, Complex):
        pair = ir.Constant(ir.LiteralStructType([value.real.value.type] * 2), None)
        pair = builder.insert_value(pair, value.real.value, 0)
        return builder.insert_value(pair, value.imag.value, 1)
    return value.value


@lower_cast(types.Number, Lanes)
def _to_single(context: Any, builder: Any, kind: Any, lanes: Lanes, value: Any) -> Any:
    return pack(builder, unpack(context, builder, value, kind, lanes))


def _common(kinds: Any) -> Lanes:
    """The lanes that an operation works in. Numbers take the precision of the lanes beside them."""
    lanes = [kind for kind in kinds if isinstance(kind, Lanes)]
    target = next((kind.target for kind in lanes if kind.target != NUMBER), NUMBER)
    floats = [kind for kind in lanes if kind.kind != "mask"]
    own = [kind.part for kind in floats if kind.target == target] or [kind.part for kind in floats]
    masks = min((kind.part for kind in lanes), default=types.float64)
    return Lanes(max(own, default=masks), "", target)


def lanewise(result: str = "widest", name: Any = None) -> Callable[[Callable[..., Any]], Any]:
    """Make the decorated function, or the operator `name`, callable on lanes in kernel code.

    The function runs at compile time. Its `result` is a kind of lanes, or "widest" (complex if any
    argument is), "double", "number" or "truth". It takes plain doubles too.
    """

    def register(emit: Callable[..., Any]) -> Any:
        key = name or emit

        class Lanewise(AbstractTemplate):
            def generic(self, kinds: Any, _keywords: Any) -> Any:
                if name and not any(isinstance(kind, Lanes) for kind in kinds):
                    return None
                like = _common(kinds)
                kind = "complex" if any(map(is_complex, kinds)) else "real"
                kind = {"truth": "mask", "real": "real", "complex": "complex", "mask": "mask"}.get(
                    result, kind
                )
                part = types.float64 if result == "double" else like.part
                target = NUMBER if result in ("number", "truth") else like.target
                return signature(lanes_of(part, kind, target), *map(types.unliteral, kinds))

        def lower(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
            like, pairs = _common(call.args), zip(arguments, call.args, strict=True)
            return pack(builder, emit(*(unpack(context, builder, *pair, like) for pair in pairs)))

        Lanewise.key = key
        infer_global(key, types.Function(Lanewise))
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
    """Apply a function to the real parts, and to the imaginary ones if there are any."""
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
    lanewise("mask", operator.or_)(lambda a, b: a.apply("or_", b))
    for relation, name in {
        "<": operator.lt,
        "<=": operator.le,
        "==": operator.eq,
        "!=": operator.ne,
        ">=": operator.ge,
        ">": operator.gt,
    }.items():
        lanewise("mask", name)(comparison(relation))


_define_operators()
