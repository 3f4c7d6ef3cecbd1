"""The kernel's own arrays, whose last axis is read and written a tile of lanes at a time.

    precoder[l, n, k]            # the lanes from column k, which is one of `tiles(precoder)`
    precoder[l]                  # the table of one AP
    precoder.each[l, n, 3]       # one entry, as a number
    precoder.shared[l, n, 3]     # the same, faster on a GPU, but only behind a `barrier`
    precoder.in_runs[l, n, 3]    # as `shared`, with one load for each `run_length` columns

Rows are padded to whole tiles, and kernel code keeps the padding harmless. A complex row holds its
real parts, then its imaginary parts. A table does not own its memory and checks no bounds.
"""

import functools
import operator
from typing import Any, NamedTuple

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
    lower_getattr_generic,
    models,
    register_model,
)

from cfquant.backends.simd.emit import I1, I32, I64, Complex, Real, Value, call, parts
from cfquant.backends.simd.lane_types import Lanes, is_complex, lanes_of, pack, unpack
from cfquant.backends.simd.loops import SPAN, span
from cfquant.backends.simd.targets import NUMBER, WIDEST_VECTOR

_VIEWS = ("each", "shared", "in_runs")
_MOST_LOCAL = 128  # tiles of real numbers


class Indexed(types.Type):
    """What the types of tables and buffers share. `view` is "" or one of `_VIEWS`."""

    def __init__(self, lanes: Lanes, ndim: int, view: str, *more: Any) -> None:
        self.lanes, self.ndim, self.view, self.more = lanes, ndim, view, more
        self.target, self.planes = lanes.target, 1 + (lanes.kind == "complex")
        super().__init__(f"{type(self).__name__}({lanes}, {ndim}, {view}, {more})")

    def changed(self, ndim: int, view: str) -> Any:
        """A type that differs in these."""
        return type(self)(self.lanes, ndim, view, *self.more)

    @property
    def entry(self) -> Lanes:
        """What a full index gives."""
        return Lanes(self.lanes.part, self.lanes.kind, NUMBER if self.view else self.target)

    def value(self, builder: Any, planes: list[Any]) -> Any:
        """An entry, from its parts."""
        reals = [Real(builder, plane, self.target) for plane in planes]
        return pack(builder, Complex(*reals) if self.planes == 2 else reals[0])

    def parts_of(self, context: Any, builder: Any, value: Any, kind: Any) -> list[Any]:
        """The inverse of `value`, for lanes or a number of any precision."""
        converted: Value = unpack(context, builder, value, kind, self.entry)
        return [part.value for part in parts(converted)][: self.planes]


class Table(Indexed):
    """The Numba type."""


class Members(NamedTuple):
    """A table's LLVM value."""

    data: Any
    shape: list[Any]
    padded: Any  # the length of a row
    private: Any = I1(0)  # whether each thread has its own column alone

    @staticmethod
    def of(builder: Any, table: Any) -> "Members":
        """Taken apart."""
        data, shape, padded, private = cgutils.unpack_tuple(builder, table, 4)
        return Members(data, cgutils.unpack_tuple(builder, shape), padded, private)

    def packed(self, builder: Any) -> Any:
        """Put together."""
        shape = cgutils.pack_array(builder, self.shape)
        return cgutils.make_anonymous_struct(builder, [self.data, shape, *self[2:]])


@register_model(Table)
class _TableModel(models.PrimitiveModel):
    def __init__(self, manager: Any, table: Table) -> None:
        members = [table.lanes.element.as_pointer(), ir.ArrayType(I64, table.ndim), I64, I1]
        super().__init__(manager, table, ir.LiteralStructType(members))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Indexed

    def generic_resolve(self, table: Indexed, name: str) -> Any:
        if name == "shape":
            return types.UniTuple(types.intp, table.ndim)
        return table.changed(table.ndim, name) if name in _VIEWS else None


@lower_getattr_generic(Indexed)
def _attribute(_context: Any, builder: Any, _table: Indexed, value: Any, name: str) -> Any:
    return builder.extract_value(value, 1) if name == "shape" else value


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, kinds: Any, _keywords: Any) -> Any:
        table, index = kinds
        if not isinstance(table, Indexed):
            return None
        rest, entry = table.ndim - getattr(index, "count", 1), table.entry
        if rest:
            return signature(table.changed(rest, table.view), *kinds)
        return signature(lanes_of(entry.part, entry.kind, entry.target), *kinds)


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, kinds: Any, _keywords: Any) -> Any:
        return signature(types.none, *kinds) if isinstance(kinds[0], Indexed) else None


def indices_of(context: Any, builder: Any, index: Any, kind: Any) -> list[Any]:
    """The entries of an index, which is a number or a tuple."""
    several = isinstance(kind, types.BaseTuple)
    pairs = zip(cgutils.unpack_tuple(builder, index), kind, strict=True) if several else None
    return [context.cast(builder, *pair, types.intp) for pair in pairs or [(index, kind)]]


def flat_index(builder: Any, indices: list[Any], shape: list[Any]) -> Any:
    """The place of an entry among all of this shape. Indices left out at the end count as 0."""
    place = indices[0] if indices else I64(0)
    for axis, size in enumerate(shape[1:], start=1):
        place = builder.mul(place, size, flags=["nsw"])
        if axis < len(indices):
            place = builder.add(place, indices[axis], flags=["nsw"])
    return place


def _rows(builder: Any, table: Table, members: Members, indices: list[Any]) -> list[Any]:
    """The address of each part of the row that these indices lead into."""
    row = members.data
    if table.ndim > 1:
        shape = [*members.shape[:-1], I64(table.planes), members.padded]
        offset = flat_index(builder, indices[: table.ndim - 1], shape)
        row = table.target.advance(builder, row, offset, members.private)
    if table.planes == 1:
        return [row]
    return [row, table.target.advance(builder, row, members.padded, members.private)]


@lower_builtin(operator.getitem, Table, types.Any)
def _get(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    table, members = call.args[0], Members.of(builder, arguments[0])
    indices = indices_of(context, builder, arguments[1], call.args[1])
    rows, target, private = _rows(builder, table, members, indices), table.target, members.private
    if len(indices) < table.ndim:
        return members._replace(data=rows[0], shape=members.shape[len(indices) :]).packed(builder)

    def load(row: Any) -> Any:
        if table.view == "shared":
            return builder.load(builder.gep(row, indices[-1:], inbounds=True))
        if table.view == "in_runs":
            return target.load_in_run(builder, row, indices[-1])
        if table.view:
            return target.load_one(builder, row, indices[-1], private)
        return target.load(builder, target.advance(builder, row, indices[-1], private), private)

    return table.value(builder, list(map(load, rows)))


@lower_builtin(operator.setitem, Table, types.Any, types.Any)
def _set(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    table, members = call.args[0], Members.of(builder, arguments[0])
    indices = indices_of(context, builder, arguments[1], call.args[1])
    planes = table.parts_of(context, builder, arguments[2], call.args[2])
    target, private = table.target, members.private
    for plane, row in zip(planes, _rows(builder, table, members, indices), strict=True):
        if table.view:
            target.store_one(builder, plane, row, indices[-1], private)
        else:
            target.store(
                builder, plane, target.advance(builder, row, indices[-1], private), private
            )
    return context.get_dummy_value()


@intrinsic
def tiles(_typing: Any, table: Table) -> Any:
    """The first column of each tile in a row. See `loops`."""

    def emit(_context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
        return span(
            builder, I64(0), builder.extract_value(arguments[0], 2), I64(table.target.width)
        )

    return SPAN(table), emit


@intrinsic
def width(_typing: Any, table: Table) -> Any:
    """The number of lanes in a tile."""
    return types.intp(table), lambda *_: I64(table.target.width)


@intrinsic
def run_length(_typing: Any, table: Table) -> Any:
    """How many neighbouring entries one load brings in. Runs start at multiples of this."""
    return types.intp(table), lambda *_: I64(table.target.run_length)


def _converter(table: Indexed, value: Any, target: Any) -> Any:
    like = Lanes(table.lanes.part, "complex" if is_complex(value) else "real", target)

    def emit(context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
        return pack(builder, unpack(context, builder, arguments[1], value, like))

    return lanes_of(like.part, like.kind, target)(table, value), emit


@intrinsic
def filled(_typing: Any, table: Indexed, value: Any) -> Any:
    """A number or lanes, real or complex, as lanes of the table's precision."""
    return _converter(table, value, table.target)


@intrinsic
def number(_typing: Any, table: Indexed, value: Any) -> Any:
    """A number in the table's precision."""
    return _converter(table, value, NUMBER)


@intrinsic
def barrier(_typing: Any, table: Table) -> Any:
    """Stands between writing a table and reading its `shared` entries, in either order."""

    def emit(context: Any, builder: Any, _call: Any, _arguments: Any) -> Any:
        table.target.barrier(builder)
        return context.get_dummy_value()

    return types.none(table), emit


@intrinsic
def flat(_typing: Any, table: Indexed) -> Any:
    """A table or a buffer with two axes: all its rows, and its columns."""

    def emit(_context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
        data, shape, *rest = cgutils.unpack_tuple(builder, arguments[0], len(arguments[0].type))
        sizes = cgutils.unpack_tuple(builder, shape)
        rows = flat_index(builder, [I64(1)], [I64(1), *sizes[:-1]])
        shape = cgutils.pack_array(builder, [rows, sizes[-1]])
        return cgutils.make_anonymous_struct(builder, [data, shape, *rest])

    return table.changed(2, table.view)(table), emit


@intrinsic
def local(_typing: Any, table: Table) -> Any:
    """Scratch in place of this table, in registers if its size is a small constant."""

    def emit(_context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
        members, lanes = Members.of(builder, arguments[0]), table.lanes
        shape = [I64(table.planes), *members.shape[:-1], members.padded]
        length = flat_index(builder, shape[:1], shape)
        fits = builder.icmp_signed("<=", length, I64(_MOST_LOCAL * table.target.width))
        fits = builder.and_(fits, call(builder, "llvm.is.constant.i64", I1, length))
        room = cgutils.alloca_once(builder, table.target.storage(lanes.element), _MOST_LOCAL)
        room.align = WIDEST_VECTOR
        # An inlined step may return the table. Without a mark of ours, LLVM would end its life
        # there, and let tables that it cannot keep in registers share their memory.
        call(builder, "llvm.lifetime.start.p0", ir.VoidType(), I64(-1), room)
        data = builder.select(fits, builder.bitcast(room, members.data.type), members.data)
        return members._replace(data=data, private=fits).packed(builder)

    return table(table), emit


@intrinsic
def row_totals(_typing: Any, table: Table, first: Any) -> Any:
    """Lane i holds the sum of row first + i of a real table that is one tile wide.

    Summing the rows together takes a third of the instructions of one `total` for each. Lanes
    beyond the table's last row hold anything.
    """
    target = table.target

    def emit(_context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
        data, _, _, private = Members.of(builder, arguments[0])
        data = target.advance(builder, data, builder.mul(arguments[1], I64(target.width)), private)
        offsets = (I64(row * target.width) for row in range(target.width))
        rows = (target.advance(builder, data, offset, private) for offset in offsets)
        return target.sums(
            [Real(builder, target.load(builder, r, private), target) for r in rows]
        ).value

    return table.lanes(table, types.intp), emit


@intrinsic
def down(_typing: Any, table: Table, first: Any, column: Any) -> Any:
    """Lanes that run down a column of a two-axis table, from a row on. They are `shared`."""

    def emit(_context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
        members = Members.of(builder, arguments[0])
        stride = builder.mul(members.padded, I64(table.planes))
        count, planes = builder.sub(members.shape[0], arguments[1]), []
        for row in _rows(builder, table, members, arguments[1:]):
            planes += table.target.gather(
                builder, builder.gep(row, arguments[2:]), stride, count, 1
            )
        return table.value(builder, planes)

    return table.lanes(table, types.intp, types.intp), emit


def _picker(table: Indexed, rows: Any, columns: Any, count: int) -> Any:
    def emit(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        data, shape, *rest = cgutils.unpack_tuple(builder, arguments[0], len(arguments[0].type))
        length = rest[0] if isinstance(table, Table) else builder.extract_value(shape, 1)
        strides, offsets = (builder.mul(length, I64(table.planes)), I64(1)), []
        for kind, index, stride in zip(call.args[1:], arguments[1:], strides, strict=True):
            if isinstance(kind, Lanes):
                whole = Real(builder, index, table.target).cast("fptosi", I32)
                stride = table.target.splat(builder, builder.trunc(stride, I32))
                offsets.append(builder.mul(whole.value, stride))
            else:
                data = builder.gep(data, [builder.mul(index, stride)])
        offset = functools.reduce(builder.add, offsets)
        starts = [data, builder.gep(data, [length])][: table.planes]
        planes = [table.target.pick(builder, start, offset, count) for start in starts]
        run = [table.value(builder, list(entry)) for entry in zip(*planes, strict=True)]
        return run[0] if count == 1 else context.make_tuple(builder, call.return_type, run)

    kinds = (kind if isinstance(kind, Lanes) else types.intp for kind in (rows, columns))
    result = table.lanes if count == 1 else types.UniTuple(table.lanes, count)
    return signature(result, table, *kinds), emit


@intrinsic
def picked(_typing: Any, table: Indexed, rows: Any, columns: Any) -> Any:
    """Lanes that each read an entry of their own, from a two-axis table or real buffer.

    A row or column is one whole number, or lanes that are rounded down. The entries are `shared`,
    unless each lane stays in its own column.
    """
    return _picker(table, rows, columns, 1)


@intrinsic
def picked_two(_typing: Any, table: Indexed, rows: Any, columns: Any) -> Any:
    """What `picked` gives for two consecutive columns, with half the loads."""
    return _picker(table, rows, columns, 2)


@intrinsic
def picked_four(_typing: Any, table: Indexed, rows: Any, columns: Any) -> Any:
    """What `picked` gives for four consecutive columns, with a quarter of the loads."""
    return _picker(table, rows, columns, 4)
