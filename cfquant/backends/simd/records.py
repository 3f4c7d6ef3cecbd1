"""How kernel code sees the records of a `Layout`. A record is a few addresses, and owns nothing."""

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

from cfquant.backends.simd import layout as declared
from cfquant.backends.simd.buffers import Buffer, buffer_value
from cfquant.backends.simd.emit import DOUBLE, I1, I8, I64, Real
from cfquant.backends.simd.lane_types import Lanes, lanes_of
from cfquant.backends.simd.layout import Layout, padded
from cfquant.backends.simd.tables import Members, Table
from cfquant.backends.simd.targets import NUMBER, WIDEST_VECTOR, Vectors


class RecordType(types.Type):
    """The Numba type of a record, of several in a row, or of a group of buffers."""

    def __init__(self, layout: Layout, field: Any, lanes: Lanes) -> None:
        self.layout, self.field, self.lanes = layout, field, lanes
        grouped = isinstance(field, declared.BuffersField)
        self.fields = dict(field.tensors) if grouped else declared.fields(field.record)
        label = (
            f"{len(self.fields)} buffers"
            if grouped
            else f"{field.record.__name__}, {field.several}"
        )
        super().__init__(f"Record({label}, {lanes})")

    def handed_over(self, builder: Any, value: Any) -> Any:
        """A value of this type, as an argument of a step that is not inlined."""
        for place in map(Place._fields.index, ("base", "sample")):
            member = self.lanes.target.afresh(builder, builder.extract_value(value, place))
            value = builder.insert_value(value, member, place)
        return value

    @property
    def key(self) -> Any:
        """What makes two types the same."""
        return self.layout, self.field, self.lanes


class Place(NamedTuple):
    """A record's LLVM value."""

    base: Any
    words: Any
    sample: Any
    group: Any  # for buffers, the word that says which are there
    pins: Any

    @staticmethod
    def of(builder: Any, value: Any) -> "Place":
        """Taken apart."""
        return Place(*cgutils.unpack_tuple(builder, value, len(Place._fields)))


@register_model(RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: RecordType) -> None:
        pins = ir.ArrayType(I64, len(kind.layout.pins))
        members = [I8.as_pointer(), I64.as_pointer(), I64, I64, pins]
        super().__init__(manager, kind, ir.LiteralStructType(members))


def root_type(layout: Layout, part: Any, target: Any) -> RecordType:
    """The type of the outermost record, in the working precision `part`."""
    return RecordType(layout, declared.record(layout.root), Lanes(part, "real", target))


def on_cpu(layout: Layout, part: Any) -> RecordType:
    """`root_type` for a CPU."""
    return root_type(layout, part, Vectors(8 * layout.vector_bytes // part.bitwidth))


def root_value(builder: Any, kind: RecordType, base: Any, words: Any) -> Any:
    """Its value, for a workspace at `base`."""
    places = (I64(kind.layout.index[name]) for name in kind.layout.pins)
    pins = [kind.lanes.target.word(builder, words, place, I64(0)) for place in places]
    pins = cgutils.pack_array(builder, pins, I64)
    return cgutils.make_anonymous_struct(builder, Place(base, words, I64(0), I64(0), pins))


def opener(layout: Layout) -> Any:
    """A function for entries, from the layout's `words` and `memory` to its outermost record."""

    @intrinsic
    def open_record(_typing: Any, words: Any, memory: Any) -> Any:
        kind = on_cpu(layout, memory.dtype)

        def emit(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
            pairs = zip(call.args, arguments, strict=True)
            first, base = (
                context.make_array(array)(context, builder, at).data for array, at in pairs
            )
            skip = builder.and_(builder.neg(builder.ptrtoint(base, I64)), I64(WIDEST_VECTOR - 1))
            base = builder.gep(builder.bitcast(base, I8.as_pointer()), [skip])
            return root_value(builder, kind, base, first)

        return kind(words, memory), emit

    return open_record


def _type_of(kind: RecordType, field: Any) -> Any:
    part, target = kind.lanes.part, kind.lanes.target
    if isinstance(field, declared.TableField):
        lanes = Lanes(types.float64 if field.double else part, field.kind, target)
        return Table(lanes, len(field.axes), "")
    if isinstance(field, declared.Tensor):
        part = types.float64 if field.kind == "level" else part
        lanes = Lanes(part, "complex" if field.kind == "complex" else "real", target)
        return Buffer(lanes, len(field.axes), "", field.kind, field.along)
    if isinstance(field, declared.SettingField):
        plain = {int: types.intp, bool: types.boolean}
        return plain.get(field.kind, lanes_of(part, "real", NUMBER))
    if isinstance(field, declared.RecordField):
        field = field._replace(when=None)
    return RecordType(kind.layout, field, kind.lanes)


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, kind: RecordType, name: str) -> Any:
        return _type_of(kind, kind.fields[name]) if name in kind.fields else None


def _word(builder: Any, kind: RecordType, place: Place, key: Any) -> Any:
    layout, target = kind.layout, kind.lanes.target
    if key in layout.pins:
        return builder.extract_value(place.pins, layout.pins.index(key))
    return target.word(builder, place.words, I64(layout.index[key]), place.sample)


def _shape(builder: Any, kind: RecordType, place: Place, axes: Any) -> list[Any]:
    def size(name: str | int) -> Any:
        return _word(builder, kind, place, name) if isinstance(name, str) else I64(name)

    return [functools.reduce(builder.mul, map(size, declared.factors(axis))) for axis in axes]


@lower_getattr_generic(RecordType)
def _attribute(_context: Any, builder: Any, kind: RecordType, value: Any, name: str) -> Any:
    field, place = kind.fields[name], Place.of(builder, value)
    if isinstance(field, declared.Tensor):
        return _buffer(builder, kind, place, name)
    key = (kind.field.record, name)
    if isinstance(field, declared.BuffersField):
        return builder.insert_value(
            value, I64(kind.layout.index[key]), Place._fields.index("group")
        )
    word = _word(builder, kind, place, key)
    if isinstance(field, declared.SettingField):
        if field.kind is float:
            return Real(builder, builder.bitcast(word, DOUBLE), NUMBER).to(kind.lanes.element).value
        return word if field.kind is int else builder.trunc(word, I1)
    base = builder.gep(place.base, [word], inbounds=True)
    if isinstance(field, declared.RecordField):
        return builder.insert_value(value, base, 0)

    shape, last = _shape(builder, kind, place, field.axes), field.axes[-1]
    if padded(last) in kind.layout.pins:
        length = _word(builder, kind, place, padded(last))
    else:  # worked out here, so that it is a constant if the size is
        width = kind.lanes.target.width
        length = builder.and_(builder.add(shape[-1], I64(width - 1)), I64(-width))
    data = builder.bitcast(base, _type_of(kind, field).lanes.element.as_pointer())
    return Members(data, shape, length).packed(builder)


def _buffer(builder: Any, kind: RecordType, place: Place, name: str) -> Any:
    field, position, target = kind.fields[name], list(kind.fields).index(name), kind.lanes.target
    there, address, stride = (
        target.word(builder, place.words, builder.add(place.group, I64(offset)), place.sample)
        for offset in (0, 1 + 2 * position, 2 + 2 * position)
    )
    address = builder.add(address, builder.mul(stride, place.sample))
    data = target.pointer(builder, address, _type_of(kind, field).stored)
    present = builder.trunc(builder.lshr(there, I64(position)), I1)
    return buffer_value(builder, data, _shape(builder, kind, place, field.axes), present)


@infer_global(operator.getitem)
class _GetRecord(AbstractTemplate):
    def generic(self, kinds: Any, _keywords: Any) -> Any:
        row = kinds[0]
        if not isinstance(row, RecordType):
            return None
        return signature(_type_of(row, declared.record(row.field.record)), row, types.intp)


@lower_builtin(operator.getitem, RecordType, types.Integer)
def _get(_context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    kind, place = call.args[0], Place.of(builder, arguments[0])
    offset = builder.mul(arguments[1], _word(builder, kind, place, kind.field.record))
    return builder.insert_value(arguments[0], builder.gep(place.base, [offset], inbounds=True), 0)


@intrinsic
def at_sample(_typing: Any, record: RecordType, sample: Any) -> Any:
    """A view of the record whose buffers show this sample."""

    def emit(_context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
        return builder.insert_value(*arguments, Place._fields.index("sample"))

    return record(record, types.intp), emit


@intrinsic
def pinned(_typing: Any, record: RecordType, sizes: Any) -> Any:
    """The record with the layout's `pins` restated so that they can be constants."""

    def emit(_context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
        return builder.insert_value(*arguments, Place._fields.index("pins"))

    return record(record, types.UniTuple(types.intp, len(record.layout.pins))), emit


@intrinsic
def pins(_typing: Any, record: RecordType) -> Any:
    """That tuple as it stands."""

    def emit(_context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
        return Place.of(builder, arguments[0]).pins

    return types.UniTuple(types.intp, len(record.layout.pins))(record), emit


@intrinsic
def copies_code(_typing: Any, record: RecordType) -> Any:
    """Whether a `pinned` copy of a step can pay. On a GPU the sizes are constants anyway."""
    return types.boolean(record), lambda *_: I1(record.lanes.target.copies_code)


@intrinsic
def as_table(_typing: Any, record: RecordType) -> Any:
    """All of a record's memory as one real row, to copy or to clear it."""

    def emit(_context: Any, builder: Any, _call: Any, arguments: Any) -> Any:
        place, lanes = Place.of(builder, arguments[0]), record.lanes
        size = _word(builder, record, place, record.field.record)
        length = builder.udiv(size, I64(lanes.part.bitwidth // 8))
        data = builder.bitcast(place.base, lanes.element.as_pointer())
        return Members(data, [I64(1), length], length).packed(builder)

    return Table(record.lanes, 2, "")(record), emit
