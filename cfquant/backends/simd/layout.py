"""A workspace, declared once. All else follows: its size, its addresses and its arguments.

    class Iterate(Record):
        precoder = table("complex", "aps", "antennas", "users")

    class Work(Record):
        iterate = record(Iterate)
        tape = record(Iterate, "snapshots")     # work.tape[t]
        given = buffers({"channel": Tensor("complex", ("users", "aps", "antennas"), along=-3)})
        rounds = setting(int)

A call is described by one array of 64-bit *words*: sizes, offsets, settings and addresses.
"""

import math
import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cfquant.backends.simd.targets import WIDEST_VECTOR

Axis = str | int | tuple[str, ...]  # a named size, a fixed one, or a product of named ones
Room = Mapping[str, int]


class Record:
    """A group of tables, other records, settings and buffers. Kernel code reads its attributes."""


class TableField(NamedTuple):
    """See `table`."""

    kind: str
    axes: tuple[Axis, ...]
    double: bool
    when: str | None


class RecordField(NamedTuple):
    """See `record`."""

    record: type[Record]
    several: str | None
    when: str | None


class Tensor(NamedTuple):
    """A buffer's kind ("real", "complex", "level", "bits" or "mask"), axes, and lanes' axis."""

    kind: str
    axes: tuple[Axis, ...]
    along: int = -1


class BuffersField(NamedTuple):
    """See `buffers`."""

    tensors: tuple[tuple[str, Tensor], ...]


class SettingField(NamedTuple):
    """See `setting`."""

    kind: type


def table(kind: str, *axes: Axis, double: bool = False, when: str | None = None) -> Any:
    """A "real" or "complex" table. It takes no memory if the value named by `when` is false."""
    return TableField(kind, axes, double, when)


def record(inner: type[Record], count: str | None = None, *, when: str | None = None) -> Any:
    """Another record, or as many of them as the size `count`."""
    return RecordField(inner, count, when)


def buffers(tensors: Mapping[str, Tensor]) -> Any:
    """A group of tensors that a call may hand in. Only the outermost record has any."""
    return BuffersField(tuple(tensors.items()))


def setting(kind: type) -> Any:
    """An int, bool or float that holds for a whole call."""
    return SettingField(kind)


def fields(declared: type[Record]) -> dict[str, Any]:
    """What a record declares, in order."""
    return {name: field for name, field in vars(declared).items() if isinstance(field, tuple)}


def padded(axis: Axis) -> str:
    """The name of a size once it is rounded up to whole tiles."""
    return f"{axis}, padded"


def tile_count(axis: str) -> str:
    """The name of the number of tiles that a size takes."""
    return f"{axis}, in tiles"


def factors(axis: Axis) -> tuple[str | int, ...]:
    """The sizes that an axis is the product of."""
    return axis if isinstance(axis, tuple) else (axis,)


class Layout:
    """Which word says what, for one outermost record.

    Args:
        root: that record.
        pins: the sizes and settings that kernel code may replace, with `records.pinned`.
        vector_bytes: the length of a tile on a CPU.
    """

    def __init__(self, root: type[Record], pins: tuple[Any, ...], vector_bytes: int) -> None:
        self.root, self.pins, self.vector_bytes = root, pins, vector_bytes
        self.index: dict[Any, int] = {}  # by a size's name, a record, or a record and a name
        self._enter(root)

    def _enter(self, declared: type[Record]) -> None:
        keys: list[Any] = [declared, *self.pins]
        axes: list[Any] = []
        for name, field in fields(declared).items():
            keys.append((declared, name))  # an offset, a setting, or which buffers are there
            if isinstance(field, RecordField):
                self._enter(field.record)
            elif isinstance(field, TableField):
                axes += field.axes
            elif isinstance(field, BuffersField):  # these follow their group's word, in pairs
                keys += [(name, part, of) for part, _ in field.tensors for of in ("at", "stride")]
                axes += [axis for _, tensor in field.tensors for axis in tensor.axes]
        names = [name for axis in axes for name in factors(axis) if isinstance(name, str)]
        for key in (*keys, *names):
            self.index.setdefault(key, len(self.index))

    def words(
        self, values: Mapping[str, Any], itemsize: int, width: int, room: Room | None = None
    ) -> np.ndarray:
        """The words for these sizes and settings, with no buffers yet.

        Args:
            values: each size and setting, by name.
            itemsize: the bytes of a real number in the working precision.
            width: the number of lanes.
            room: bounds on some sizes. Tables are then spaced for those; see `fixed_by`.
        """
        words, bounds = np.zeros(len(self.index), np.int64), room or {}
        spaced = {**values, **bounds}
        spaced |= {tile_count(name): -(-size // width) for name, size in spaced.items()}

        def size(axis: Axis) -> int:
            return math.prod(
                spaced[part] if isinstance(part, str) else part for part in factors(axis)
            )

        def place(declared: type[Record]) -> int:
            end, own = 0, fields(declared)
            for name in sorted(own, key=lambda name: bool(room) and not _fits(own[name], bounds)):
                word, field = end, own[name]
                if isinstance(field, RecordField):
                    end += place(field.record) * size(field.several or 1)
                elif isinstance(field, TableField):
                    *rows, columns = map(size, field.axes)
                    each = (8 if field.double else itemsize) * (1 + (field.kind == "complex"))
                    end += _whole(each * math.prod(rows) * _whole(columns, width), WIDEST_VECTOR)
                elif isinstance(field, SettingField):
                    code = "d" if field.kind is float else "q"
                    (word,) = struct.unpack("q", struct.pack(code, field.kind(values[name])))
                else:
                    word = 0
                if getattr(field, "when", None) and not values[field.when]:
                    end = word
                words[self.index[declared, name]] = word
            words[self.index[declared]] = end
            return end

        # `row_totals` reads a whole tile of rows, and so may read past a table's end.
        words[self.index[self.root]] = place(self.root) + 8 * width * width
        for name, value in values.items():
            for key, word in ((name, value), (padded(name), _whole(value, width))):
                if key in self.index:
                    words[self.index[key]] = word
        return words

    def fixed_by(self, room: Room, declared: type[Record] | None = None) -> list[Any]:
        """The keys of the offsets that are the same for all sizes within these bounds."""
        declared, keys = declared or self.root, list[Any]()
        for name, field in fields(declared).items():
            if isinstance(field, TableField | RecordField) and _fits(field, room):
                keys.append((declared, name))
            if isinstance(field, RecordField):
                keys += self.fixed_by(room, field.record)
        return [*keys, declared] if _fits(record(declared), room) else keys

    def attach(self, words: np.ndarray, group: str, name: str, address: int, stride: int) -> None:
        """Hand in a buffer. `stride` is the bytes from one sample to the next."""
        first, place = self.index[self.root, group], self.index[group, name, "at"]
        words[first] |= 1 << (place - first) // 2
        words[place], words[place + 1] = address, stride

    def workspace_bytes(self, words: np.ndarray) -> int:
        """What one sample at a time needs."""
        return int(words[self.index[self.root]])

    def on_cpu(self, values: Mapping[str, Any], dtype: Any) -> np.ndarray:
        """`words` for a CPU, in the working precision of this real NumPy dtype."""
        itemsize = np.dtype(dtype).itemsize
        return self.words(values, itemsize, self.vector_bytes // itemsize)

    def memory(self, words: np.ndarray, dtype: Any) -> np.ndarray:
        """A zeroed workspace for one thread of a CPU, with room to align it."""
        length = self.workspace_bytes(words) + WIDEST_VECTOR
        return np.zeros(length // np.dtype(dtype).itemsize, dtype)


def _fits(field: Any, room: Room) -> bool:
    """Whether these bounds settle how much memory a field takes."""
    if isinstance(field, RecordField):
        inner = fields(field.record).values()
        return (not field.several or field.several in room) and all(_fits(f, room) for f in inner)
    axes = field.axes if isinstance(field, TableField) else ()
    return all(isinstance(size, int) or size in room for axis in axes for size in factors(axis))


def _whole(length: int, unit: int) -> int:
    return -(-length // unit) * unit
