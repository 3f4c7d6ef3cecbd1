"""Cases in which threads exchange values, part ways, call functions or address memory."""

import numpy as np

from tests.backends.simulator.cuda_cases.case import (
    F32,
    F64,
    I32,
    INDEX,
    LANE,
    U32,
    U64,
    Case,
    each,
    signed,
)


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
    yield Case(U32, I32, "own[c % 16]", each(lambda a, b, c: signed(a * ((c - b) % 16), 16)), table)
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
