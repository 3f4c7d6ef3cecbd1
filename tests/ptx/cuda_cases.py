"""Small CUDA C kernels, each with the answer that the CUDA programming guide gives for it.

nvcc picks the instructions, so these check the simulator's reading of PTX against NVIDIA's.
"""

import itertools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

TYPES = {
    "int8_t": np.int8,
    "uint8_t": np.uint8,
    "int16_t": np.int16,
    "uint16_t": np.uint16,
    "int32_t": np.int32,
    "uint32_t": np.uint32,
    "int64_t": np.int64,
    "uint64_t": np.uint64,
    "float": np.float32,
    "double": np.float64,
}
I32, U32, I64, U64, F32, F64 = list(TYPES)[4:]
THREADS, BLOCKS = 64, 8
INDEX = np.arange(THREADS * BLOCKS)
LANE = INDEX % 32

PREAMBLE = """
#include <stdint.h>
#define ALL 0xffffffffu
__constant__ int squares[5] = {0, 1, 4, 9, 16};
__device__ double halves[3] = {1, 0.5, 0.25};
struct Trio { uint32_t part[3]; };
__device__ __noinline__ Trio turned(Trio t, uint32_t by) {
    return {{t.part[by % 3], t.part[(by % 3 + 1) % 3], t.part[(by % 3 + 2) % 3]}};
}
__device__ __noinline__ uint32_t across(uint32_t mask, uint32_t x) {
    return __shfl_xor_sync(mask, x, 1);
}
"""


class Case(NamedTuple):
    """Thread i runs `setup`, and then stores `expression`, given its own a, b and c."""

    given: str
    result: str
    expression: str
    answer: Callable  # of the whole arrays a, b and c
    setup: str = ""

    def source(self, name):
        return f"""extern "C" __global__ void {name}(const {self.given}* in, {self.result}* out) {{
            int n = gridDim.x * blockDim.x, i = blockIdx.x * blockDim.x + threadIdx.x;
            [[maybe_unused]] int lane = threadIdx.x % 32;
            [[maybe_unused]] {self.given} a = in[i], b = in[n + i], c = in[2 * n + i];
            {self.setup}
            out[i] = {self.expression};
        }}\n"""


def inputs(kind):
    """a, b and c. Every pair of edge values comes first, and random numbers fill the rest."""
    dtype, rng, shape = TYPES[kind], np.random.default_rng(0), (3, len(INDEX))
    if kind in (F32, F64):
        info = np.finfo(dtype)
        edges = [0.0, -0.0, 1, -1, 0.5, 1.5, -2.5, 2.0**31, -(2.0**63), np.inf, -np.inf, np.nan]
        edges += [info.max, info.tiny, -info.smallest_subnormal]
        values = (rng.normal(size=shape) * 10.0 ** rng.integers(-3, 12, shape)).astype(dtype)
    else:
        info = np.iinfo(dtype)
        edges = [0, 1, 2, 7, 31, 32, 33, 64, info.min, info.min + 1, info.max]
        edges += [-1, -7] if info.min else []
        values = rng.integers(info.min, info.max, shape, dtype, endpoint=True)
    pairs = np.array(list(itertools.product(edges, edges)), dtype).T
    values[:2, : pairs.shape[1]] = pairs
    return values


def each(function):
    """An answer worked out thread by thread in Python's numbers, whose integers never overflow."""
    return lambda *arrays: list(map(function, *(array.tolist() for array in arrays)))


def shuffles():
    def case(call, source, width, kind=U32):
        # `source` maps a place in a segment to the place that it reads, as the guide words it.
        def answer(a, b, c):
            place = INDEX % width
            return a[INDEX - place + source(place, b.astype(np.int64) & 31)]

        return Case(kind, kind, f"{call}(ALL, a, b & 31, {width})", answer)

    for w in (1, 2, 4, 8, 16, 32):
        yield case("__shfl_sync", lambda p, k, w=w: k % w, w)
        yield case("__shfl_up_sync", lambda p, k: np.where(p >= k, p - k, p), w)
        yield case("__shfl_down_sync", lambda p, k, w=w: np.where(p + k < w, p + k, p), w)

        # A butterfly may read an earlier segment, but not a later one.
        def butterfly(a, b, c, w=w):
            other = LANE ^ (b & 31)
            return a[INDEX - LANE + np.where(other // w <= LANE // w, other, LANE)]

        yield Case(U32, U32, f"__shfl_xor_sync(ALL, a, b & 31, {w})", butterfly)
    yield case("__shfl_sync", lambda p, k: k % 16, 16, U64)
    yield Case(F64, F64, "__shfl_xor_sync(ALL, a, 5)", lambda a, b, c: a[INDEX ^ 5])


def votes():
    for width, mask in ((32, "ALL"), (16, "0xffffu << (lane & 16)"), (2, "3u << (lane & 30)")):

        def over(reduce, truth, width=width):
            return np.repeat(reduce(truth.reshape(-1, width), axis=1), width)

        for call, answer in {
            f"__any_sync({mask}, a == 7)": lambda a, b, c, f=over: f(np.any, a == 7),
            f"__all_sync({mask}, a != 7)": lambda a, b, c, f=over: f(np.all, a != 7),
            f"__uni_sync({mask}, a == 7)": lambda a, b, c, f=over: f(np.ptp, 1 * (a == 7)) == 0,
            f"__ballot_sync({mask}, a < b)": lambda a, b, c, f=over: f(np.sum, (a < b) << LANE),
        }.items():
            yield Case(U32, U32, call, answer)
        folds = {"add": np.add, "min": np.minimum, "max": np.maximum, "and": np.bitwise_and}
        for name, fold in (folds | {"or": np.bitwise_or, "xor": np.bitwise_xor}).items():
            for kind in (I32, U32) if name in ("min", "max") else (U32,):
                call = f"__reduce_{name}_sync({mask}, a)"
                yield Case(kind, kind, call, lambda a, b, c, f=over, g=fold: f(g.reduce, a))


def divergence():
    def collatz(a, b, c):
        x, steps = a % 64 + 1, 0
        while x != 1:
            x, steps = 3 * x + 1 if x % 2 else x // 2, steps + 1
        return steps

    loop = "int s = 0; for (int x = a % 64 + 1; x != 1; s++) x = x % 2 ? 3 * x + 1 : x / 2;"
    yield Case(U32, U32, "s", each(collatz), loop)
    yield Case(
        U32,
        U32,
        "__shfl_xor_sync(ALL, s, 1)",
        lambda *arrays: np.array(each(collatz)(*arrays))[INDEX ^ 1],
        loop,
    )
    sides = (
        "if (lane < 16) a = __shfl_xor_sync(0xffff, a, 3); else a = __shfl_sync(~0xffff, b, 20);"
    )
    yield Case(
        U32,
        U32,
        "a",
        lambda a, b, c: np.where(LANE < 16, a[INDEX ^ 3], b[INDEX - LANE + 20]),
        sides,
    )
    early = "if (lane >= 20) { out[i] = 0; return; }"
    yield Case(U32, U32, "__ballot_sync(ALL, 1)", lambda *_: (LANE < 20) * (2**20 - 1), early)


def memory():
    table = "int16_t own[16]; for (int k = 0; k < 16; k++) own[(k + b) % 16] = a * k;"
    yield Case(
        U32, I32, "own[c % 16]", each(lambda a, b, c: _signed(a * ((c - b) % 16), 16)), table
    )
    either = "uint32_t own[2] = {b, c}; const uint32_t* volatile p = a % 2 ? own + 1 : in + i;"
    yield Case(U32, U32, "*p", lambda a, b, c: np.where(a % 2, c, a), either)
    yield Case(U32, I32, "squares[a % 5]", lambda a, b, c: (a % 5) ** 2)
    yield Case(U32, F64, "halves[a % 3]", lambda a, b, c: 0.5 ** (a % 3))
    four = "uint4 v = __ldg((const uint4*)in + i / 4);"
    yield Case(U32, U32, "v.x - v.w", lambda a, b, c: a[INDEX & ~3] - a[INDEX | 3], four)
    two = "double2 v = ((const double2*)in)[i / 2];"
    yield Case(F64, F64, "v.x / v.y", lambda a, b, c: a[INDEX & ~1] / a[INDEX | 1], two)


def calls():
    yield Case(U32, U32, "turned({{a, b, c}}, c).part[1]", each(lambda *abc: abc[(abc[2] + 1) % 3]))
    sides = "a = lane < 16 ? across(0xffff, a) : across(~0xffff, across(~0xffff, b) + 1);"
    yield Case(U32, U32, "a", lambda a, b, c: np.where(LANE < 16, a[INDEX ^ 1], b + 1), sides)


def blocks():
    def with_cells(kind, update, answer):
        setup = f"""__shared__ {kind} cells[64]; cells[threadIdx.x] = a; __syncthreads();
            {update}; __syncthreads();"""
        return Case(kind, kind, "cells[63 - threadIdx.x]", answer, setup)

    def combined(function):
        return lambda a, b, c: function(a[INDEX ^ 63], b)

    other = "cells + 63 - threadIdx.x, b"
    yield with_cells(F64, "", lambda a, b, c: a[INDEX ^ 63])
    for kind in (I32, F32, F64):
        yield with_cells(kind, f"atomicAdd({other})", combined(np.add))
    updates = {"Min": np.minimum, "Max": np.maximum, "And": np.bitwise_and, "Or": np.bitwise_or}
    for name, function in (updates | {"Xor": np.bitwise_xor, "Exch": lambda a, b: b}).items():
        yield with_cells(I32, f"atomic{name}({other})", combined(function))
    yield with_cells(I32, f"atomicCAS({other}, 9)", combined(lambda a, b: np.where(a == b, 9, a)))


def _signed(x, bits):
    return (x + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)


def integers():
    def quotient(a, b):
        return int(Fraction(a, b))  # towards zero

    for kind, bits in ((I32, 32), (U32, 32), (I64, 64), (U64, 64)):
        unsigned = f"(uint{bits}_t)"
        high = f"__{'u' * (kind[0] == 'u')}mul{'64' * (bits == 64)}hi(a, b)"
        for expression, answer in {
            f"{unsigned}a * b + c - ~(a ^ b)": lambda a, b, c: a * b + c - ~(a ^ b),
            "b && b + 1ull ? a / b : 0": lambda a, b, c: quotient(a, b) if _divides(b) else 0,
            "b && b + 1ull ? a % b : 0": lambda a, b, c: _divides(b) and a - b * quotient(a, b),
            "a / 7": lambda a, b, c: quotient(a, 7),
            "max(min(a, b), c)": lambda a, b, c: max(min(a, b), c),
            "a >> (b & 31)": lambda a, b, c: a >> (b & 31),
            f"{unsigned}a << (b & 31)": lambda a, b, c: a << (b & 31),
            "a >> 5 & 63": lambda a, b, c: a >> 5 & 63,
            "(a < b) + 2 * (a >= c || a == b)": lambda a, b, c: (a < b) + 2 * (a >= c or a == b),
            high: lambda a, b, c, bits=bits: a * b >> bits,
        }.items():
            yield Case(kind, kind, expression, each(answer))
    for kind, bits, ll in ((U32, 32, ""), (U64, 64, "ll")):
        yield Case(kind, I32, f"__popc{ll}(a)", each(lambda a, b, c: a.bit_count()))
        yield Case(kind, I32, f"__clz{ll}(a)", each(lambda a, b, c, n=bits: n - a.bit_length()))
        reverse = each(lambda a, b, c, n=bits: int(f"{a:0{n}b}"[::-1], 2))
        yield Case(kind, kind, f"__brev{ll}(a)", reverse)
    for expression, answer in {
        "__funnelshift_l(c, a, b)": lambda a, b, c: (a << 32 | c) << b % 32 >> 32,
        "__funnelshift_lc(c, a, b)": lambda a, b, c: (a << 32 | c) << min(b, 32) >> 32,
        "__funnelshift_r(c, a, b)": lambda a, b, c: (a << 32 | c) >> b % 32,
        "__funnelshift_rc(c, a, b)": lambda a, b, c: (a << 32 | c) >> min(b, 32),
        "__byte_perm(a, b, c)": lambda a, b, c: sum(
            ((b << 32 | a) >> 8 * (c >> 4 * k & 7) & 255) << 8 * k for k in range(4)
        ),
    }.items():
        yield Case(U32, U32, expression, each(answer))
    yield Case(I32, I32, "abs(a | 1)", lambda a, b, c: abs(a | 1))
    yield Case(I32, I64, "(int64_t)a * b + c", each(lambda a, b, c: a * b + c))
    for given, result in itertools.product(
        ("int8_t", "uint8_t", "int16_t", I64), (I32, "uint16_t")
    ):
        yield Case(given, result, "a + (int8_t)b", each(lambda a, b, c: a + _signed(b, 8)))


def _divides(b):
    return b not in (0, -1, 2**64 - 1)


def rounded(exact, kind, mode):
    """A Fraction, rounded to the nearest, towards zero, down or up."""
    dtype = TYPES[kind]
    largest = Fraction(float(np.finfo(dtype).max))
    near = dtype(float(max(-largest, min(exact, largest))))
    around = [np.nextafter(near, dtype(-np.inf)), near, np.nextafter(near, dtype(np.inf))]
    if mode == "rn":
        finite = (x for x in (near, *around) if np.isfinite(x))
        return min(finite, key=lambda x: abs(Fraction(float(x)) - exact))
    if mode == "rd" or (mode == "rz" and exact > 0):
        return max(x for x in around if float(x) <= exact)
    return min(x for x in around if float(x) >= exact)


def floats():
    for kind in (F32, F64):
        for expression, answer in {
            "a * b + c - a": lambda a, b, c: a * b + c - a,
            "a / b": lambda a, b, c: a / b,
            "1 / a": lambda a, b, c: 1 / a,
            "sqrt(a)": lambda a, b, c: np.sqrt(a),
            "-fabs(a)": lambda a, b, c: -abs(a),
            "copysign(a, b)": lambda a, b, c: np.copysign(a, b),
            "fmin(a, b) + 0": lambda a, b, c: np.fmin(a, b) + 0,
            "fmax(a, b) + 0": lambda a, b, c: np.fmax(a, b) + 0,
            "floor(a)": lambda a, b, c: np.floor(a),
            "ceil(a)": lambda a, b, c: np.ceil(a),
            "trunc(a)": lambda a, b, c: np.trunc(a),
            "rint(a)": lambda a, b, c: np.rint(a),
            "isnan(a) + 2 * isinf(b)": lambda a, b, c: np.isnan(a) + 2 * np.isinf(b),
            "(a < b) + 2 * !(a <= b)": lambda a, b, c: (a < b) + 2 * ~(a <= b),
            "(a != b) + 2 * (a >= b)": lambda a, b, c: (a != b) + 2 * (a >= b),
        }.items():
            yield Case(kind, kind, expression, answer)
    yield Case(F32, F32, "__saturatef(a) + 0", lambda a, b, c: np.fmin(np.fmax(a, 0), 1) + 0)
    yield Case(F32, F64, "a", lambda a, b, c: a)
    yield Case(F64, F32, "a", lambda a, b, c: a)


def roundings():
    def ordinary(kind, result, call, exact, mode):
        """Fractions have no NaN, infinity or -0, so such inputs become 3."""
        setup = "".join(f"if (!(fabs({x}) > 1e-9 && fabs({x}) < 1e12)) {x} = 3;" for x in "abc")

        def answer(*values):
            values = (Fraction(x if 1e-9 < abs(x) < 1e12 else 3) for x in values)
            return rounded(exact(*values), result, mode)

        return Case(kind, result, call, each(answer), setup)

    to_integer = {"rn": round, "rz": math.trunc, "rd": math.floor, "ru": math.ceil}
    for mode, whole in to_integer.items():
        for kind, f, fma in ((F32, "f", "fmaf"), (F64, "d", "fma")):
            for call, exact in {
                f"__{f}add_{mode}(fabs(a), fabs(b))": lambda a, b, c: abs(a) + abs(b),
                f"__{f}mul_{mode}(a, b)": lambda a, b, c: a * b,
                f"__{f}div_{mode}(a, b)": lambda a, b, c: a / b,
                f"__{fma}_{mode}(a, b, c)": lambda a, b, c: a * b + c,
            }.items():
                yield ordinary(kind, kind, call, exact, mode)
            for integer, word in ((I32, "int"), (U32, "uint"), (I64, "ll"), (U64, "ull")):
                clamp = each(lambda a, b, c, t=integer, whole=whole: _clamped(a, whole, t))
                yield Case(kind, integer, f"__{kind}2{word}_{mode}(a == a ? a : 0)", clamp)
                if kind == F32 or "64" in integer:
                    back = each(lambda a, b, c, k=kind, mode=mode: rounded(Fraction(a), k, mode))
                    yield Case(integer, kind, f"__{word}2{kind}_{mode}(a)", back)
        yield ordinary(F64, F32, f"__double2float_{mode}(a)", lambda a, b, c: a, mode)


def _clamped(x, whole, kind):
    info = np.iinfo(TYPES[kind])
    return 0 if math.isnan(x) else whole(max(info.min, min(x, info.max)))


GROUPS = (shuffles, votes, divergence, memory, calls, blocks, integers, floats, roundings)
CASES = {f"{group.__name__}_{i}": case for group in GROUPS for i, case in enumerate(group())}
