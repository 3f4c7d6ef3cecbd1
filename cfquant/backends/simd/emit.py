"""Arithmetic that writes LLVM instructions when Python evaluates it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

I1, I8, I32, I64 = map(ir.IntType, (1, 8, 32, 64))
FLOAT, DOUBLE = ir.FloatType(), ir.DoubleType()


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call of the function or intrinsic with this name."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def bits_of(element: Any) -> int:
    """The width of an LLVM float or integer type."""
    return 32 if element == FLOAT else 64 if element == DOUBLE else element.width


def suffix(kind: Any) -> str:
    """How a type is spelled in the name of an intrinsic."""
    if isinstance(kind, ir.VectorType):
        return f"v{kind.count}{kind.element.intrinsic_name}"
    return kind.intrinsic_name


def constant(kind: Any, number: float) -> Any:
    """A number, or a vector that holds it throughout."""
    return ir.Constant(kind, [number] * kind.count if isinstance(kind, ir.VectorType) else number)


@dataclass(frozen=True)
class Real:
    """Real lanes, whole numbers or a mask, in the function being compiled."""

    builder: Any
    value: Any
    target: Any

    @property
    def element(self) -> Any:
        """The LLVM type of one lane."""
        return getattr(self.value.type, "element", self.value.type)

    def holding(self, value: Any) -> Real:
        """Another value of the same function."""
        return Real(self.builder, value, self.target)

    def apply(self, instruction: str, *others: Real | float) -> Real:
        """Emit an instruction that the builder knows by this name."""
        operands = map(self._operand, others)
        return self.holding(getattr(self.builder, instruction)(self.value, *operands))

    def call(self, intrinsic: str, *others: Real | float) -> Real:
        """Emit a call of the LLVM intrinsic with this name."""
        name = f"llvm.{intrinsic}.{suffix(self.value.type)}"
        return self.call_named(name, *map(self._operand, others))

    def call_named(self, name: str, *others: Any) -> Real:
        """Call an intrinsic by its full name, on LLVM values."""
        return self.holding(call(self.builder, name, self.value.type, self.value, *others))

    def compare(self, relation: str, other: Real | float) -> Real:
        """A mask. Beside a NaN, only "!=" holds."""
        compare = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return self.holding(compare(relation, self.value, self._operand(other)))

    def pick(self, lanes: Sequence[int], other: Real | None = None) -> Real:
        """A vector of these lanes. Those of `other` are numbered on from this one's."""
        indices = ir.Constant(ir.VectorType(I32, len(lanes)), list(lanes))
        return self.holding(self.builder.shuffle_vector(self.value, (other or self).value, indices))

    def cast(self, instruction: str, element: Any) -> Real:
        """These lanes with another element type."""
        kind = self.value.type
        kind = ir.VectorType(element, kind.count) if isinstance(kind, ir.VectorType) else element
        return self.holding(getattr(self.builder, instruction)(self.value, kind))

    def to(self, element: Any) -> Real:
        """Floats in another precision."""
        if element == self.element:
            return self
        return self.cast("fpext" if element == DOUBLE else "fptrunc", element)

    def constant(self, number: float) -> Real:
        """`number` in lanes like these."""
        return self.holding(constant(self.value.type, number))

    def _operand(self, other: Real | float) -> Any:
        return (other if isinstance(other, Real) else self.constant(other)).value

    def __add__(self, other: Real | float) -> Real:
        return self.apply("fadd", other)

    def __sub__(self, other: Real | float) -> Real:
        return self.apply("fsub", other)

    def __mul__(self, other: Real | float) -> Real:
        return self.apply("fmul", other)

    def __truediv__(self, other: Real | float) -> Real:
        return self.apply("fdiv", other)

    def __neg__(self) -> Real:
        return self.apply("fneg")

    def mul_add(self, factor: Real | float, addend: Real | float) -> Real:
        """self·factor + addend, in one instruction where the processor has it."""
        return self.call("fmuladd", factor, addend)


@dataclass(frozen=True)
class Complex:
    """Complex lanes, as real ones for each part."""

    real: Real
    imag: Real


Value = Real | Complex


def parts(value: Value) -> tuple[Real, Real]:
    """The real and imaginary parts, the latter zero for a real value."""
    if isinstance(value, Complex):
        return value.real, value.imag
    return value, value.constant(0.0)
