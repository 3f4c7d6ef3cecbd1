"""What lanes are on a CPU. A target holds all that differs between processors.

`cuda.warp.Warp` has the same methods as `Vectors`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target

from cfquant.backends.simd.emit import I32, I64, Real, bits_of, call, suffix

WIDEST_VECTOR = 64  # bytes; every table starts at a multiple of this


def has_avx512() -> bool:
    """Whether the code is for a CPU with AVX-512."""
    return "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]


def native_vector_bytes() -> int:
    """The length of this CPU's vectors. LLVM splits them further where they are shorter still."""
    return WIDEST_VECTOR if has_avx512() else WIDEST_VECTOR // 2


@dataclass(frozen=True)
class OneLane:
    """A plain number, on any processor."""

    width = 1

    def storage(self, element: Any) -> Any:
        """The LLVM type of lanes of this element."""
        return element

    def splat(self, builder: Any, scalar: Any) -> Any:
        """`scalar` in every lane."""
        return scalar


NUMBER = OneLane()


@dataclass(frozen=True)
class Vectors:
    """The lanes of a vector register."""

    width: int
    run_length = 1
    copies_code = True  # whether one program serves all sizes, with copies for the usual ones

    def storage(self, element: Any) -> Any:
        """The LLVM type of lanes of this element."""
        return ir.VectorType(element, self.width)

    def splat(self, builder: Any, scalar: Any) -> Any:
        """`scalar` in every lane."""
        first = builder.insert_element(self.storage(scalar.type)(None), scalar, I32(0))
        return builder.shuffle_vector(first, first, self.storage(I32)(None))

    def places(self, builder: Any) -> Any:
        """0, 1, 2, … as 32-bit integers."""
        return self.storage(I32)(list(range(self.width)))

    def fold(self, combine: Callable[[Real, Real], Real], lanes: Real, symmetric: bool) -> Any:
        """One number from all lanes, combined in pairs."""
        while (count := lanes.value.type.count) > 1:
            lanes = combine(lanes.pick(range(count // 2)), lanes.pick(range(count // 2, count)))
        return lanes.builder.extract_element(lanes.value, I32(0))

    def anywhere(self, mask: Real) -> Any:
        """Whether any lane is set."""
        packed = mask.builder.bitcast(mask.value, ir.IntType(self.width))
        return mask.builder.icmp_unsigned("!=", packed, packed.type(0))

    def sums(self, rows: list[Real]) -> Real:
        """Lane i holds the sum of `rows[i]`."""
        # Each pair of rows folds into one. Within 16 bytes the shuffles are the cheapest.
        within, group = 128 // bits_of(rows[0].element), 1
        while len(rows) > 1:
            span = within if group < within else self.width
            halves = self._halves(group, span)
            pairs = zip(rows[::2], rows[1::2], strict=True)
            rows = [a.pick(halves[0], b) + a.pick(halves[1], b) for a, b in pairs]
            group = within if group >= within or self.width == within * len(rows) else 1
        return rows[0]

    def _halves(self, group: int, span: int) -> list[list[int]]:
        """The even and the odd groups of two vectors, side by side within each span of lanes."""
        return [
            [
                side + lane
                for first in range(0, self.width, span)
                for side in (0, self.width)
                for lane in range(first, first + span)
                if lane // group % 2 == odd
            ]
            for odd in (0, 1)
        ]

    def barrier(self, builder: Any) -> None:
        """Let every lane see what the others have stored."""

    # A table's entry lies `offset` numbers behind `data`. Only threads have `private` tables.

    def advance(self, builder: Any, data: Any, offset: Any, private: Any) -> Any:
        """The address of a row or a tile."""
        return builder.gep(data, [offset], inbounds=True)

    def load(self, builder: Any, tile: Any, private: Any) -> Any:
        """A tile's lanes."""
        kind = self.storage(tile.type.pointee)
        return builder.load(builder.bitcast(tile, kind.as_pointer()), align=self._alignment(tile))

    def store(self, builder: Any, lanes: Any, tile: Any, private: Any) -> None:
        """The inverse of `load`."""
        builder.store(lanes, builder.bitcast(tile, lanes.type.as_pointer()), self._alignment(tile))

    def load_one(self, builder: Any, row: Any, column: Any, private: Any) -> Any:
        """One entry of a row."""
        return builder.load(builder.gep(row, [column], inbounds=True))

    def load_in_run(self, builder: Any, row: Any, column: Any) -> Any:
        """Load one entry, in a form that LLVM can merge with the loads of its neighbours."""
        return self.load_one(builder, row, column, None)

    def store_one(self, builder: Any, number: Any, row: Any, column: Any, private: Any) -> None:
        """The inverse of `load_one`."""
        builder.store(number, builder.gep(row, [column], inbounds=True))

    def pick(self, builder: Any, first: Any, offsets: Any, count: int) -> list[Any]:
        """Lanes for `count` consecutive numbers, from each lane's 32-bit offset behind `first`.

        A gather instruction is slower than these loads.
        """
        kind, runs = ir.VectorType(first.type.pointee, count), []
        for lane in range(self.width):
            offset = builder.zext(builder.extract_element(offsets, I32(lane)), I64)
            run = builder.bitcast(builder.gep(first, [offset]), kind.as_pointer())
            runs.append(Real(builder, builder.load(run, align=4), self))
        rows = [self._joined(runs[row::count]) for row in range(count)]
        for _ in range(count.bit_length() - 1):  # a transposition within each run
            halves = self._halves(1, count)
            pairs = list(zip(rows[::2], rows[1::2], strict=True))
            rows = [a.pick(half, b) for half in halves for a, b in pairs]
        return [row.value for row in rows]

    def _joined(self, runs: list[Real]) -> Real:
        while len(runs) > 1:
            both = range(2 * runs[0].value.type.count)
            runs = [a.pick(both, b) for a, b in zip(runs[::2], runs[1::2], strict=True)]
        return runs[0]

    def _alignment(self, tile: Any) -> int:
        return min(self.width * bits_of(tile.type.pointee) // 8, WIDEST_VECTOR)

    # Unpadded memory. Lane i has `planes` numbers in a row, `i·stride` numbers behind `first`.
    # A stride of None means no gaps. Only the first `count` lanes exist, and the others read 0.

    def gather(self, builder: Any, first: Any, stride: Any, count: Any, planes: int) -> list[Any]:
        """Lanes for each plane."""
        element, length = first.type.pointee, self.width * planes
        kind, mask = ir.VectorType(element, length), self._first(builder, count, planes)
        if stride is None:
            name = f"llvm.masked.load.{suffix(kind)}.p0"
            whole = call(builder, name, kind, first, I32(1), mask, kind(None))
        else:  # a gather instruction is slower than this
            whole, last = kind(None), builder.sub(count, I64(1))
            for lane in range(self.width):
                place = call(builder, "llvm.smin.i64", I64, I64(lane), last)
                entry = builder.gep(first, [builder.mul(place, stride)])
                for plane in range(planes):
                    number = builder.load(builder.gep(entry, [I32(plane)]))
                    whole = builder.insert_element(whole, number, I32(lane * planes + plane))
            whole = builder.select(mask, whole, kind(None))
        together = Real(builder, whole, self)
        return [together.pick(range(plane, length, planes)).value for plane in range(planes)]

    def scatter(self, builder: Any, planes: list[Any], first: Any, stride: Any, count: Any) -> None:
        """The inverse of `gather`."""
        order = [plane * self.width + i for i in range(self.width) for plane in range(len(planes))]
        sides = [Real(builder, plane, self) for plane in planes]
        whole = sides[0].pick(order, sides[-1]).value
        with builder.if_else(builder.icmp_signed(">=", count, I64(self.width))) as (full, partial):
            with full:  # a masked store is slow on many processors
                if stride is None:
                    builder.store(whole, builder.bitcast(first, whole.type.as_pointer()), 1)
                else:
                    for lane in range(self.width):
                        self._store_lane(builder, whole, first, stride, I64(lane))
            with partial:
                if stride is None:
                    name = f"llvm.masked.store.{suffix(whole.type)}.p0"
                    mask = self._first(builder, count, len(planes))
                    call(builder, name, ir.VoidType(), whole, first, I32(1), mask)
                else:
                    with cgutils.for_range(builder, count) as loop:
                        self._store_lane(builder, whole, first, stride, loop.index)

    def _store_lane(self, builder: Any, whole: Any, first: Any, stride: Any, lane: Any) -> None:
        planes, entry = (
            whole.type.count // self.width,
            builder.gep(first, [builder.mul(lane, stride)]),
        )
        for plane in range(planes):
            place = builder.add(builder.mul(lane, I64(planes)), I64(plane))
            builder.store(builder.extract_element(whole, place), builder.gep(entry, [I32(plane)]))

    def _first(self, builder: Any, count: Any, planes: int) -> Any:
        """A mask of the numbers that belong to the first `count` lanes."""
        wide = Vectors(self.width * planes)
        limit = builder.trunc(call(builder, "llvm.smin.i64", I64, count, I64(self.width)), I32)
        lanes = wide.storage(I32)([place // planes for place in range(wide.width)])
        return builder.icmp_signed("<", lanes, wide.splat(builder, limit))

    # The words that describe a call.

    def word(self, builder: Any, words: Any, index: Any, after: Any) -> Any:
        """One of them. They do not change during a call. A GPU reads it no sooner than `after`."""
        value = builder.load(builder.gep(words, [index], inbounds=True))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    def pointer(self, builder: Any, address: Any, element: Any) -> Any:
        """For an address among the words."""
        return builder.inttoptr(address, element.as_pointer())

    def afresh(self, builder: Any, value: Any) -> Any:
        """A record's address or sample, as it is handed to a step."""
        return value
