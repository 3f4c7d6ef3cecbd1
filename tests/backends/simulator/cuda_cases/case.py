"""The frame of a case, and its inputs."""

import itertools
from collections.abc import Callable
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


def signed(x, bits):
    return (x + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)
