"""Vector arithmetic that writes LLVM instructions when Python evaluates it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target

VECTOR_BYTES = 64  # one AVX-512 register; LLVM splits it into two for AVX2 and four for NEON


def has_avx512() -> bool:
    """Whether the code is for a CPU with AVX-512."""
    return "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]


def splat(builder: Any, scalar: Any, vector_type: Any) -> Any:
    """A vector with `scalar` in every lane."""
    first = builder.insert_element(ir.Constant(vector_type, None), scalar, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), vector_type.count), None)
    return builder.shuffle_vector(first, first, zeros)


@dataclass(frozen=True)
class Real:
    """A real vector, or a mask, in the function being compiled."""

    builder: Any
    value: Any

    def apply(self, instruction: str, *others: Real | float) -> Real:
        """Emit an instruction that the builder knows by this name."""
        operands = [self._operand(other) for other in others]
        return Real(self.builder, getattr(self.builder, instruction)(self.value, *operands))

    def call(self, intrinsic: str, *others: Real | float) -> Real:
        """Emit a call of the LLVM intrinsic with this name."""
        kind = self.value.type
        name = f"llvm.{intrinsic}.v{kind.count}{kind.element.intrinsic_name}"
        return self.call_named(name, *(self._operand(other) for other in others))

    def call_named(self, name: str, *others: Any) -> Real:
        """The same for a full name and LLVM values."""
        operands = [self.value, *others]
        kind = ir.FunctionType(self.value.type, [operand.type for operand in operands])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return Real(self.builder, self.builder.call(function, operands))

    def compare(self, relation: str, other: Real | float) -> Real:
        """A mask, which is false wherever a side is NaN."""
        mask = self.builder.fcmp_ordered(relation, self.value, self._operand(other))
        return Real(self.builder, mask)

    def pick(self, lanes: Sequence[int], other: Real | None = None) -> Real:
        """A vector of these lanes. Those of `other` are numbered on from this one's."""
        indices = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
        second = (other or self).value
        return Real(self.builder, self.builder.shuffle_vector(self.value, second, indices))

    def cast(self, instruction: str, element: Any) -> Real:
        """The same lanes with another element type."""
        kind = ir.VectorType(element, self.value.type.count)
        return Real(self.builder, getattr(self.builder, instruction)(self.value, kind))

    def constant(self, number: float) -> Real:
        """`number` in every lane of a vector like this one."""
        kind = self.value.type
        return Real(self.builder, ir.Constant(kind, [number] * kind.count))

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
        """self·factor + addend, in one instruction where the CPU has it."""
        return self.call("fmuladd", factor, addend)


@dataclass(frozen=True)
class Complex:
    """A complex vector, as one real vector for each part."""

    real: Real
    imag: Real


Value = Real | Complex


def parts(value: Value) -> tuple[Real, Real]:
    """The real and imaginary parts, the latter zero for a real value."""
    if isinstance(value, Complex):
        return value.real, value.imag
    return value, value.constant(0.0)
