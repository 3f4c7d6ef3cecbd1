"""Functions across the lanes, for kernel code. Python runs their bodies at compile time."""

import operator

from llvmlite import ir

from cfquant.backends.simd.emit import FLOAT, I32, Real, Value, bits_of, parts
from cfquant.backends.simd.lane_types import lanewise, partwise
from cfquant.backends.simd.lanes import maximum, minimum
from cfquant.backends.simd.targets import WIDEST_VECTOR, has_avx512


@lanewise("number")
def total(a: Value) -> Value:
    """The sum over the lanes."""
    return partwise(lambda part: part.holding(part.target.fold(operator.add, part, True)), a)


@lanewise("number")
def lowest(a: Real) -> Real:
    """The least of the lanes."""
    return a.holding(a.target.fold(minimum, a, False))


@lanewise("number")
def highest(a: Real) -> Real:
    """The greatest of the lanes."""
    return a.holding(a.target.fold(maximum, a, False))


@lanewise("truth")
def anywhere(mask: Real) -> Real:
    """Whether the mask is set in some lane."""
    return mask.holding(mask.target.anywhere(mask))


@lanewise("real")
def lane_numbers(like: Value) -> Real:
    """0, 1, 2, … across the lanes."""
    part = parts(like)[0]
    return part.holding(part.target.places(part.builder)).cast("sitofp", part.element)


@lanewise("real")
def best_half(a: Real, b: Real) -> Real:
    """The places of the smaller half of a's and b's positive values, with b's numbered after a's.

    Each value carries its place in its last bits. A bitonic network sorts a upwards and b
    downwards, and then the smaller of each pair belongs to the smaller half. Only a CPU has this.
    """
    element, count = a.element, a.target.width
    whole = ir.IntType(bits_of(element))
    halves = []
    for side, values in enumerate((a, b)):
        places = ir.Constant(ir.VectorType(whole, count), [side * count + i for i in range(count)])
        keys = values.cast("bitcast", whole).apply("and_", -2 * count)
        keys = keys.apply("or_", a.holding(places))
        for run in (2**power for power in range(1, count.bit_length())):
            for span in (run >> power for power in range(1, run.bit_length())):
                other = keys.pick([i ^ span for i in range(count)])
                larger = [bool(i & span) ^ bool(i & run) ^ bool(side) for i in range(count)]
                picks = [i + count * larger[i] for i in range(count)]
                keys = keys.call("smin", other).pick(picks, keys.call("smax", other))
        halves.append(keys)
    return halves[0].call("smin", halves[1]).apply("and_", 2 * count - 1).cast("sitofp", element)


@lanewise()
def take(a: Value, places: Real) -> Value:
    """The lanes of a at these places, which wrap around. Only a CPU has this."""
    builder, count, size = places.builder, places.target.width, bits_of(places.element)
    whole = places.cast("fptosi", ir.IntType(size)).apply("and_", count - 1)

    def shuffled(part: Real) -> Real:
        if has_avx512() and count * size == 8 * WIDEST_VECTOR:
            kind = "sf" if part.element == FLOAT else "df"
            return part.call_named(f"llvm.x86.avx512.permvar.{kind}.512", whole.value)
        result = part.value
        for lane in map(I32, range(count)):
            chosen = builder.extract_element(part.value, builder.extract_element(whole.value, lane))
            result = builder.insert_element(result, chosen, lane)
        return part.holding(result)

    return partwise(shuffled, a)
