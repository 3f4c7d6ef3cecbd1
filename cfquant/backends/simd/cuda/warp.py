"""What lanes are on a GPU: half a warp takes a sample, and each of its threads holds one lane.

Tables lie in global memory as they do on a CPU, so the threads' accesses coalesce. A thread touches
only its own column, unless kernel code asks for `shared` entries behind a `barrier`. A *private*
table holds just that column, in registers. See `targets.Vectors` for what each method is for.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from cfquant.backends.simd.cuda.lowering import KNOWN_WORD, LANE
from cfquant.backends.simd.emit import DOUBLE, I1, I32, I64, Real, bits_of, call

WARP = 32


@dataclass(frozen=True)
class Warp:
    """The threads that share a sample."""

    width = 16
    run_length = 4
    copies_code = False  # each class of sizes gets a program of its own

    def storage(self, element: Any) -> Any:
        return element

    def splat(self, builder: Any, scalar: Any) -> Any:
        return scalar

    def places(self, builder: Any) -> Any:
        return builder.and_(call(builder, LANE, I32), I32(self.width - 1))

    def fold(self, combine: Callable[[Real, Real], Real], lanes: Real, symmetric: bool) -> Any:
        builder = lanes.builder
        for power in reversed(range(self.width.bit_length() - 1)):
            other = self._shuffle(builder, "bfly", lanes.value, I32(2**power))
            lanes = combine(lanes, lanes.holding(other))
        # Beside a NaN a minimum depends on the order, and threads that disagree would hang.
        return lanes.value if symmetric else self._shuffle(builder, "idx", lanes.value, I32(0))

    def anywhere(self, mask: Real) -> Any:
        builder = mask.builder
        return call(builder, "llvm.nvvm.vote.any.sync", I1, self._members(builder), mask.value)

    def sums(self, rows: list[Real]) -> Real:
        builder, span = rows[0].builder, 1
        while (
            len(rows) > 1
        ):  # each pair folds into one: threads with the bit `span` keep the second
            bit = builder.and_(thread(builder), I32(span))
            second, folded = rows[0].holding(builder.icmp_signed("!=", bit, I32(0))), []
            for a, b in zip(rows[::2], rows[1::2], strict=True):
                given = self._shuffle(
                    builder, "bfly", second.apply("select", a, b).value, I32(span)
                )
                folded.append(second.apply("select", b, a) + a.holding(given))
            rows, span = folded, 2 * span
        return rows[0]

    def barrier(self, builder: Any) -> None:
        call(builder, "llvm.nvvm.bar.warp.sync", ir.VoidType(), self._members(builder))

    def advance(self, builder: Any, data: Any, offset: Any, private: Any) -> Any:
        own = builder.ashr(offset, I64(self.width.bit_length() - 1))
        return builder.gep(data, [builder.select(private, own, offset)], inbounds=True)

    def load(self, builder: Any, tile: Any, private: Any) -> Any:
        return builder.load(self._own(builder, tile, private))

    def store(self, builder: Any, lanes: Any, tile: Any, private: Any) -> None:
        builder.store(lanes, self._own(builder, tile, private))

    def load_one(self, builder: Any, row: Any, column: Any, private: Any) -> Any:
        tile = self.advance(builder, row, builder.and_(column, I64(-self.width)), private)
        own = self.load(builder, tile, private)
        return self._shuffle(builder, "idx", own, builder.trunc(column, I32))

    def load_in_run(self, builder: Any, row: Any, column: Any) -> Any:
        kind = ir.VectorType(row.type.pointee, self.run_length)
        first = builder.gep(row, [builder.and_(column, I64(-self.run_length))], inbounds=True)
        run = builder.load(builder.bitcast(first, kind.as_pointer()), align=16)
        run = ir.Instruction(builder.block, kind, "freeze", [run])  # or LLVM would split the load
        builder._insert(run)
        place = builder.and_(column, I64(self.run_length - 1))
        alone = builder.load(builder.gep(row, [column], inbounds=True))
        in_step = call(builder, "llvm.is.constant.i64", I1, place)  # else the run is of no use
        return builder.select(in_step, builder.extract_element(run, place), alone)

    def store_one(self, builder: Any, number: Any, row: Any, column: Any, private: Any) -> None:
        tile = self.advance(builder, row, builder.and_(column, I64(-self.width)), private)
        owner = builder.and_(builder.trunc(column, I32), I32(self.width - 1))
        with builder.if_then(builder.icmp_signed("==", self.places(builder), owner)):
            self.store(builder, number, tile, private)

    def pick(self, builder: Any, first: Any, offsets: Any, count: int) -> list[Any]:
        run = builder.gep(first, [builder.zext(offsets, I64)])
        return [builder.load(builder.gep(run, [I32(place)])) for place in range(count)]

    def gather(self, builder: Any, first: Any, stride: Any, count: Any, planes: int) -> list[Any]:
        lane = builder.zext(self.places(builder), I64)
        inside = builder.icmp_signed("<", lane, count)
        place = builder.select(inside, builder.mul(lane, stride or I64(planes)), I64(0))
        entry, zero = builder.gep(first, [place]), first.type.pointee(None)
        loaded = [builder.load(builder.gep(entry, [I32(plane)])) for plane in range(planes)]
        return [builder.select(inside, number, zero) for number in loaded]

    def scatter(self, builder: Any, planes: list[Any], first: Any, stride: Any, count: Any) -> None:
        lane = builder.zext(self.places(builder), I64)
        with builder.if_then(builder.icmp_signed("<", lane, count)):
            entry = builder.gep(first, [builder.mul(lane, stride or I64(len(planes)))])
            for plane, number in enumerate(planes):
                builder.store(number, builder.gep(entry, [I32(plane)]))

    def word(self, builder: Any, words: Any, index: Any, after: Any) -> Any:
        passed = builder.load(builder.gep(words, [index], inbounds=True))
        return call(builder, KNOWN_WORD, I64, index, passed, after)

    def pointer(self, builder: Any, address: Any, element: Any) -> Any:
        in_global_memory = builder.inttoptr(address, element.as_pointer(1))
        return builder.addrspacecast(in_global_memory, element.as_pointer())

    def afresh(self, builder: Any, value: Any) -> Any:
        # LLVM would work out all addresses and bounds up front, and run out of registers.
        if value.type != I64:
            same = self.afresh(builder, builder.ptrtoint(value, I64))
            return self.pointer(builder, same, value.type.pointee)
        return builder.asm(ir.FunctionType(I64, [I64]), "mov.b64 $0, $1;", "=l,l", [value], True)

    def _own(self, builder: Any, tile: Any, private: Any) -> Any:
        lane = builder.select(private, I64(0), builder.zext(self.places(builder), I64))
        return builder.gep(tile, [lane], inbounds=True)

    def _members(self, builder: Any) -> Any:
        half = builder.and_(thread(builder), I32(WARP - self.width))
        return builder.shl(I32(2**self.width - 1), half)

    def _shuffle(self, builder: Any, mode: str, value: Any, source: Any) -> Any:
        def shuffled(word: Any) -> Any:
            name = f"llvm.nvvm.shfl.sync.{mode}.{word.type.intrinsic_name}"
            segments = I32((WARP - self.width) << 8 | WARP - 1)  # keeps it within each half
            return call(builder, name, word.type, self._members(builder), word, source, segments)

        if bits_of(value.type) == 32:
            return shuffled(value)
        pair = builder.bitcast(value, ir.VectorType(I32, 2))
        for half in map(I32, range(2)):
            pair = builder.insert_element(pair, shuffled(builder.extract_element(pair, half)), half)
        return builder.bitcast(pair, DOUBLE)


def thread(builder: Any) -> Any:
    """This thread's number in its block."""
    return call(builder, "llvm.nvvm.read.ptx.sreg.tid.x", I32)
