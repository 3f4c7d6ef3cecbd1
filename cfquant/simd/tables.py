"""Arrays whose last axis is read and written a vector at a time.

    for k in tiles(precoder):          # k = 0, 16, 32, … in float32
        precoder[l, n, k] *= 2         # the lanes for users k, k + 1, …
    precoder.each[l, n, 3]             # one user's entry
    precoder[l]                        # the table of one AP

Rows are padded to whole vectors. The padding starts as zero, and kernel code keeps it harmless.
A complex row holds its real parts, then its imaginary parts. A table does not own its memory and
checks no bounds, so passing and indexing one costs next to nothing.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_getattr,
    infer_global,
    signature,
)
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr,
    make_attribute_wrapper,
    models,
    register_model,
)

from cfquant.simd.emit import Complex, Real, parts
from cfquant.simd.lane_types import Lanes, pack, unpack


class Table(types.Type):
    """The Numba type. With `each`, a full index gives one number in place of lanes."""

    def __init__(self, dtype: Any, ndim: int, each: bool = False) -> None:
        self.number, self.ndim, self.each = dtype, ndim, each
        self.planes = 2 if isinstance(dtype, types.Complex) else 1
        part = dtype.underlying_float if self.planes == 2 else dtype
        self.lanes = Lanes(part, "complex" if self.planes == 2 else "real")
        super().__init__(f"Table({dtype}, {ndim}, {each})")


@register_model(Table)
class _TableModel(models.StructModel):
    def __init__(self, manager: Any, table: Table) -> None:
        members = [
            ("data", types.CPointer(table.lanes.part)),
            ("shape", types.UniTuple(types.intp, table.ndim)),
            ("padded", types.intp),
        ]
        super().__init__(manager, table, members)


make_attribute_wrapper(Table, "shape", "shape")


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Table

    def resolve_each(self, table: Table) -> Table:
        return Table(table.number, table.ndim, each=True)


@lower_getattr(Table, "each")
def _each(_context: Any, _builder: Any, _table: Table, value: Any) -> Any:
    return value


def _entry_type(table: Table, index: Any) -> Any:
    depth = len(index) if isinstance(index, types.BaseTuple) else 1
    if depth < table.ndim:
        return Table(table.number, table.ndim - depth, table.each)
    return table.number if table.each else table.lanes


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, kinds: Any, _keywords: Any) -> Any:
        return signature(_entry_type(*kinds), *kinds) if isinstance(kinds[0], Table) else None


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, kinds: Any, _keywords: Any) -> Any:
        return signature(types.none, *kinds) if isinstance(kinds[0], Table) else None


def _make(builder: Any, kind: Any, data: Any, shape: list[Any], padded: Any) -> Any:
    table = ir.Constant(kind, None)
    for position, member in enumerate((data, cgutils.pack_array(builder, shape), padded)):
        table = builder.insert_value(table, member, position)
    return table


def _locate(
    context: Any, builder: Any, call: Any, arguments: Any
) -> tuple[list[Any], list[Any], Any]:
    """Pointers to each part of an entry, the sizes of the axes not indexed, and the row length."""
    table, index_kind = call.args[:2]
    data, shape, padded = (builder.extract_value(arguments[0], member) for member in range(3))
    sizes = cgutils.unpack_tuple(builder, shape)
    if isinstance(index_kind, types.BaseTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, arguments[1]), index_kind, strict=True))
    else:
        pairs = [(arguments[1], index_kind)]
    indices = [context.cast(builder, *pair, types.intp) for pair in pairs]

    stride = builder.mul(padded, padded.type(table.planes))
    strides = [padded.type(1)]
    for size in reversed(sizes[:-1]):
        strides.insert(0, stride)
        stride = builder.mul(stride, size)
    for index, stride in zip(indices, strides, strict=False):
        data = builder.gep(data, [builder.mul(index, stride)], inbounds=True)
    pointers = [data, builder.gep(data, [padded], inbounds=True)][: table.planes]
    if len(indices) == table.ndim and not table.each:
        pointers = [builder.bitcast(part, table.lanes.vector.as_pointer()) for part in pointers]
    return pointers, sizes[len(indices) :], padded


@lower_builtin(operator.getitem, Table, types.Any)
def _get(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    table = call.args[0]
    pointers, rest, padded = _locate(context, builder, call, arguments)
    if rest:
        return _make(builder, context.get_value_type(call.return_type), pointers[0], rest, padded)
    loaded = [Real(builder, builder.load(part, align=4)) for part in pointers]
    return pack(builder, Complex(*loaded) if table.planes == 2 else loaded[0])


@lower_builtin(operator.setitem, Table, types.Any, types.Any)
def _set(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    table, _, kind = call.args
    pointers, _, _ = _locate(context, builder, call, arguments)
    if table.each:
        number = context.cast(builder, arguments[2], kind, table.number)
        values = (
            [builder.extract_value(number, i) for i in (0, 1)] if table.planes == 2 else [number]
        )
    else:
        lanes = unpack(context, builder, arguments[2], kind, table.lanes)
        values = [part.value for part in parts(lanes)]
    for value, pointer in zip(values, pointers, strict=False):
        builder.store(value, pointer, align=4)
    return context.get_dummy_value()


@intrinsic
def tiles(_typing: Any, table: Table) -> Any:
    """The range of the first column of each vector in a row."""

    def emit(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        span = context.make_helper(builder, call.return_type)
        span.stop = builder.extract_value(arguments[0], 2)
        span.start, span.step = span.stop.type(0), span.stop.type(table.lanes.width)
        return span._getvalue()

    return types.RangeType(types.intp)(table), emit


@intrinsic
def filled(_typing: Any, table: Table, number: Any) -> Any:
    """Lanes of the table's precision that all hold this real or complex number."""
    result = Lanes(table.lanes.part, "complex" if isinstance(number, types.Complex) else "real")

    def emit(context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
        return pack(builder, unpack(context, builder, arguments[1], number, result))

    return result(table, number), emit


@intrinsic
def row_totals(_typing: Any, table: Table, first: Any) -> Any:
    """Lane i holds the sum of row first + i of a real table that is one vector wide.

    Summing the rows together takes a third of the instructions of one `total` for each.
    """
    lanes = table.lanes

    def emit(context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
        data = builder.bitcast(builder.extract_value(arguments[0], 0), lanes.vector.as_pointer())
        data = builder.gep(data, [context.cast(builder, arguments[1], first, types.intp)])
        places = (builder.gep(data, [ir.IntType(64)(row)]) for row in range(lanes.width))
        rows = [Real(builder, builder.load(place, align=4)) for place in places]
        span = 1
        while (
            len(rows) > 1
        ):  # each pair folds into one: lanes without the bit `span` from the first
            own = [i + lanes.width * bool(i & span) for i in range(lanes.width)]
            swapped = [i ^ span for i in own]
            rows = [
                a.pick(own, b) + a.pick(swapped, b)
                for a, b in zip(rows[::2], rows[1::2], strict=True)
            ]
            span *= 2
        return rows[0].value

    return lanes(table, first), emit


@intrinsic
def carve(_typing: Any, cursor: Any, like: Any, shape: Any) -> Any:
    """A table of numbers `like` this one at the address `cursor[0]`, which moves on past it."""
    table = Table(like, len(shape))

    def emit(context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
        slot = context.make_array(cursor)(context, builder, arguments[0]).data
        sizes, padded = _sizes(context, builder, table, shape, arguments[2])
        length = builder.mul(padded, padded.type(like.bitwidth // 8))
        for size in sizes[:-1]:
            length = builder.mul(length, size)
        address = builder.load(slot)
        builder.store(builder.add(address, length), slot)
        data = builder.inttoptr(address, table.lanes.vector.element.as_pointer())
        return _make(builder, context.get_value_type(table), data, sizes, padded)

    return table(cursor, like, shape), emit


@intrinsic
def resized(_typing: Any, table: Table, shape: Any, columns: Any) -> Any:
    """The same table, with its shape and row length restated so the compiler can see constants."""

    def emit(context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
        sizes, _ = _sizes(context, builder, table, shape, arguments[1])
        padded = _whole_vectors(
            builder, table, context.cast(builder, arguments[2], columns, types.intp)
        )
        return _make(
            builder, arguments[0].type, builder.extract_value(arguments[0], 0), sizes, padded
        )

    return table(table, shape, columns), emit


@intrinsic
def width(_typing: Any, table: Table) -> Any:
    """The number of lanes in a vector of this table."""
    return types.intp(table), lambda context, *_: context.get_constant(
        types.intp, table.lanes.width
    )


def _sizes(
    context: Any, builder: Any, table: Table, kinds: Any, shape: Any
) -> tuple[list[Any], Any]:
    """A shape's entries, and the last one rounded up to whole vectors."""
    pairs = zip(cgutils.unpack_tuple(builder, shape), kinds, strict=True)
    sizes = [context.cast(builder, *pair, types.intp) for pair in pairs]
    return sizes, _whole_vectors(builder, table, sizes[-1])


def _whole_vectors(builder: Any, table: Table, length: Any) -> Any:
    lanes = table.lanes.width
    return builder.and_(builder.add(length, length.type(lanes - 1)), length.type(-lanes))
