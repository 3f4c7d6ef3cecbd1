"""One sample of a caller's tensor: contiguous, unpadded, and perhaps absent.

    channel[k, l, n]       # lanes along one declared axis, with 0 beyond its end
    budget.each[0]         # one entry, as a number
    has(mask)              # whether the caller gave it

Whole numbers and truth values are read and written as floats. A kernel either reads a buffer or
writes it, so no barrier is needed.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model

from cfquant.backends.simd.emit import I1, I8, I32, I64, Real
from cfquant.backends.simd.tables import Indexed, flat_index, indices_of

_INTEGERS = {"bits": I64, "mask": I8}


class Buffer(Indexed):
    """The Numba type. It adds the kind of its entries, and its lanes' axis, from the end."""

    @property
    def stored(self) -> Any:
        """The LLVM type of a number in memory."""
        return _INTEGERS.get(self.more[0], self.lanes.element)


@register_model(Buffer)
class _BufferModel(models.PrimitiveModel):
    def __init__(self, manager: Any, buffer: Buffer) -> None:
        members = [buffer.stored.as_pointer(), ir.ArrayType(I64, buffer.ndim), I1]
        super().__init__(manager, buffer, ir.LiteralStructType(members))


def buffer_value(builder: Any, data: Any, shape: list[Any], present: Any) -> Any:
    """A buffer's LLVM value."""
    return cgutils.make_anonymous_struct(
        builder, [data, cgutils.pack_array(builder, shape), present]
    )


@intrinsic
def has(_typing: Any, buffer: Buffer) -> Any:
    """Whether the buffer is there."""

    def emit(_context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
        return builder.extract_value(arguments[0], 2)

    return types.boolean(buffer), emit


def _locate(context: Any, builder: Any, call: Any, arguments: Any) -> tuple[Any, list[Any], Any]:
    """The address of the first number indexed, the shape, and the indices."""
    buffer, (data, shape, _) = call.args[0], cgutils.unpack_tuple(builder, arguments[0], 3)
    shape = cgutils.unpack_tuple(builder, shape)
    indices = indices_of(context, builder, arguments[1], call.args[1])
    offset = flat_index(builder, indices, [*shape, I64(buffer.planes)])
    return builder.gep(data, [offset]), shape, indices


def _reach(builder: Any, buffer: Buffer, shape: list[Any], indices: Any) -> tuple[Any, Any]:
    """The stride of the lanes, and how many of them exist."""
    along = buffer.more[1]
    count = builder.sub(shape[along], indices[along])
    if along == -1:
        return None, count
    return flat_index(builder, [I64(1)], [*shape[along:], I64(buffer.planes)]), count


@lower_builtin(operator.getitem, Buffer, types.Any)
def _get(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    buffer = call.args[0]
    first, shape, indices = _locate(context, builder, call, arguments)
    if len(indices) < buffer.ndim:
        present = builder.extract_value(arguments[0], 2)
        return buffer_value(builder, first, shape[len(indices) :], present)
    if buffer.view:
        planes = [builder.load(builder.gep(first, [I32(plane)])) for plane in range(buffer.planes)]
    else:
        reach = _reach(builder, buffer, shape, indices)
        planes = buffer.target.gather(builder, first, *reach, buffer.planes)
    if buffer.more[0] in _INTEGERS:
        planes = [Real(builder, planes[0], None).cast("sitofp", buffer.lanes.element).value]
    return buffer.value(builder, planes)


@lower_builtin(operator.setitem, Buffer, types.Any, types.Any)
def _set(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    buffer = call.args[0]
    first, shape, indices = _locate(context, builder, call, arguments)
    planes = buffer.parts_of(context, builder, arguments[2], call.args[2])
    if buffer.more[0] in _INTEGERS:
        whole = Real(builder, planes[0], None).cast("fptosi", I32)
        planes = [whole.cast("sext" if buffer.stored == I64 else "trunc", buffer.stored).value]
    if buffer.view:  # on a GPU, every thread stores the same number
        for plane, part in enumerate(planes):
            builder.store(part, builder.gep(first, [I32(plane)]))
    else:
        buffer.target.scatter(builder, planes, first, *_reach(builder, buffer, shape, indices))
    return context.get_dummy_value()
