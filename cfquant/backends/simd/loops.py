"""Loops that LLVM unrolls fully wherever their length is a constant.

Only then can a `local` table live in registers. They are also lighter to compile than `range`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model

from cfquant.backends.simd.emit import I64
from cfquant.backends.simd.passes import UNROLL

_HEADER = "unrolled"  # marks the blocks that such loops branch back to


class _Span(types.SimpleIterableType):
    def __init__(self) -> None:
        super().__init__("Span", _Cursor())


class _Cursor(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("SpanCursor", types.intp)


@register_model(_Span)
class _SpanModel(models.PrimitiveModel):
    def __init__(self, manager: Any, span: _Span) -> None:
        super().__init__(manager, span, ir.LiteralStructType([I64] * 3))


@register_model(_Cursor)
class _CursorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, cursor: _Cursor) -> None:
        super().__init__(manager, cursor, ir.LiteralStructType([I64.as_pointer(), I64, I64]))


SPAN = _Span()


def span(builder: Any, start: Any, stop: Any, step: Any) -> Any:
    """A value of the type `SPAN`."""
    return cgutils.make_anonymous_struct(builder, [start, stop, step])


@intrinsic
def unrolled(_typing: Any, *bounds: Any) -> Any:
    """Like `range`."""

    def emit(_context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
        given = cgutils.unpack_tuple(builder, arguments[0])
        return span(builder, *[*[I64(0)] * (len(given) == 1), *given, I64(1)][:3])

    return SPAN(types.StarArgTuple([types.intp] * len(bounds))), emit


@lower_builtin("getiter", _Span)
def _begin(_context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
    start, stop, step = cgutils.unpack_tuple(builder, arguments[0], 3)
    place = cgutils.alloca_once_value(builder, start)
    return cgutils.make_anonymous_struct(builder, [place, stop, step])


@lower_builtin("iternext", _Cursor)
@iternext_impl(RefType.UNTRACKED)
def _next(_context: Any, builder: Any, _call: Any, arguments: Any, result: Any) -> None:
    place, stop, step = cgutils.unpack_tuple(builder, arguments[0], 3)
    now, rising = builder.load(place, _HEADER), builder.icmp_signed(">", step, I64(0))
    below, above = (builder.icmp_signed(relation, now, stop) for relation in "<>")
    result.set_valid(builder.select(rising, below, above))
    result.yield_(now)
    builder.store(builder.add(now, step, flags=["nsw"]), place)


def mark_loops(module: Any) -> None:
    """Ask for the unrolling, once Numba has written the branches of an `ir.Module`."""
    request = module.add_metadata([ir.MetaDataString(module, UNROLL)])
    for function in module.functions:
        loops = {}
        for block in function.blocks:
            if any(part.name.startswith(_HEADER) for part in block.instructions):
                # A loop's node must begin with itself.
                loops[block] = node = ir.MDValue(module, [], str(len(module.metadata)))
                node.operands = (node, request)
        for block in function.blocks:
            for successor in block.terminator.operands:
                if isinstance(successor, ir.Block) and successor in loops:
                    block.terminator.set_metadata("llvm.loop", loops[successor])
