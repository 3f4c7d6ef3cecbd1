"""One step that uses all of the vector layer and none of the algorithm, and runners for it."""

import functools

import numpy as np

from cfquant.backends.simd import across, lanes
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.cuda.lowering import THREADS
from cfquant.backends.simd.cuda.program import SAMPLES_A_BLOCK, Program
from cfquant.backends.simd.jit import entry, step
from cfquant.backends.simd.layout import (
    Layout,
    Record,
    Tensor,
    buffers,
    padded,
    record,
    setting,
    table,
)
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.records import at_sample, opener
from cfquant.backends.simd.tables import barrier, down, filled, row_totals, tiles, width
from tests.backends.simulator import Kernel

MATRIX = ("rows", "columns")
TENSORS = {
    "x": Tensor("real", MATRIX),
    "z": Tensor("complex", MATRIX),
    "z_transposed": Tensor("complex", MATRIX[::-1], along=-2),
    "whole": Tensor("bits", MATRIX),
    "mask": Tensor("mask", MATRIX),
    "absent": Tensor("real", MATRIX),
    "functions": Tensor("real", (9, *MATRIX)),
    "products": Tensor("complex", (5, *MATRIX)),
    "folds": Tensor("real", (5, "rows")),
    "transposed": Tensor("complex", MATRIX[::-1]),
    "reversed": Tensor("real", (3, *MATRIX)),
}


class Copy(Record):
    x = table("real", *MATRIX)


class Work(Record):
    given = buffers(TENSORS)
    outputs = buffers(TENSORS)
    factor = setting(float)
    z = table("complex", *MATRIX)
    summands = table("real", "rows", 1)
    totals = table("real", "rows")
    unused = table("complex", *MATRIX, double=True, when="wasteful")
    copies = record(Copy, "count")


@step
def probe(work):
    barrier(work.z)
    _within_lanes(work)
    _across_lanes(work)
    _through_tables(work)


@step
def _within_lanes(work):
    given, functions, products = work.given, work.outputs.functions, work.outputs.products
    for k in tiles(work.z):
        for i in range(work.z.shape[0]):
            x, z, other = given.x[i, k], given.z[i, k], given.z_transposed[k, i]
            functions[0, i, k], functions[1, i, k] = lanes.log2(x), lanes.exp2(lanes.real(z) * 30)
            functions[2, i, k], functions[3, i, k] = lanes.sqrt(x), lanes.rsqrt(x)
            functions[4, i, k], functions[5, i, k] = lanes.mantissa(x), lanes.exponent(x)
            functions[6, i, k] = lanes.clamp(lanes.imag(z), -0.5, work.factor)
            functions[7, i, k] = lanes.add_dot(z, other, lanes.abs2(z))
            functions[8, i, k] = given.absent[i, k] if has(given.absent) else lanes.floor(x)
            products[0, i, k], products[1, i, k] = z * other, lanes.mul_add(z, other, z)
            products[2, i, k] = lanes.mul_conj_add(z, other, z)
            products[3, i, k] = lanes.add_part_products(z, other, z)
            products[4, i, k] = lanes.quotient(lanes.conj(z), lanes.real(other))
            work.outputs.whole[i, k] = lanes.where(given.mask[i, k] > 0, given.whole[i, k], -1)


@step
def _across_lanes(work):
    z, folds, (rows, columns) = work.given.z, work.outputs.folds, work.z.shape
    for i in range(rows):
        sums, least, most = filled(z, 0.0), filled(z, np.inf), filled(z, -np.inf)
        for k in tiles(work.z):
            x, inside = lanes.real(z[i, k]), across.lane_numbers(sums) < columns - k
            least = lanes.minimum(least, lanes.where(inside, x, np.inf))
            sums, most = sums + x, lanes.maximum(most, lanes.where(inside, x, -np.inf))
        folds.each[0, i], folds.each[1, i] = across.total(sums), across.lowest(least)
        folds.each[2, i], folds.each[3, i] = across.highest(most), across.anywhere(most > 1)
        work.summands[i, 0] = sums
    for first in range(0, rows, width(work.z)):
        folds[4, first] = row_totals(work.summands, first)


@step
def _through_tables(work):
    z, out, (rows, columns) = work.z, work.outputs.reversed, work.z.shape
    for k in tiles(z):
        for i in range(rows):
            z[i, k] = work.given.z[i, k]
            for copy in unrolled(3):
                work.copies[copy].x[i, k] = work.given.x[i, k] * copy + 1
    barrier(z)
    for j in range(columns):
        for first in tiles(work.totals):
            work.outputs.transposed[j, first] = down(z, first, j)
        for i in range(rows):
            out.each[0, i, columns - 1 - j] = (
                work.copies[0].x.shared[i, j] + work.copies[2].x.shared[i, j]
            )
            out.each[1, i, columns - 1 - j] = work.copies[1].x.in_runs[i, j]
            out.each[2, i, columns - 1 - j] = work.copies[2].x.each[i, j]


def layout(vector_bytes):
    return Layout(Work, (padded("columns"),), vector_bytes)


LAYOUTS = {32: layout(32), 64: layout(64)}
_open_short, _open_long = map(opener, LAYOUTS.values())


@entry
def _short_vectors(words, memory, samples):
    for sample in range(samples):
        probe(at_sample(_open_short(words, memory), sample))


@entry
def _long_vectors(words, memory, samples):
    for sample in range(samples):
        probe(at_sample(_open_long(words, memory), sample))


def run(target, given, factor):
    """The outputs on vectors of 32 or 64 bytes, or in the simulator with this schedule."""
    (samples, rows, columns), real = given["x"].shape, given["x"].dtype
    values = {"rows": rows, "columns": columns, "factor": factor, "wasteful": False, "count": 3}
    kinds = {"real": real, "complex": given["z"].dtype, "bits": np.int64}
    outputs = {
        name: np.full((samples, *(values.get(axis, axis) for axis in axes)), -7, kinds[kind])
        for name, (kind, axes, _) in TENSORS.items()
        if name == "whole" or name not in (*given, "absent")
    }
    own, on_cpu = LAYOUTS.get(target, LAYOUTS[64]), target in LAYOUTS
    words = own.on_cpu(values, real) if on_cpu else _program(real.itemsize).words(values)
    for group, arrays in (("given", given), ("outputs", outputs)):
        for name, array in arrays.items():
            own.attach(words, group, name, array.ctypes.data, array.strides[0])
    if on_cpu:
        memory = own.memory(words, real) * real.type(np.nan)
        (_short_vectors if target == 32 else _long_vectors)(words, memory, samples)
        return outputs

    memory = np.full(samples * own.workspace_bytes(words), 0xFF, np.uint8)
    spans = [(a.ctypes.data, a.nbytes) for a in (memory, *given.values(), *outputs.values())]
    arguments = Program.arguments(words, memory.ctypes.data, samples, samples)
    kernel = Kernel(_program(real.itemsize).ptx({}))
    kernel.launch(-(-samples // SAMPLES_A_BLOCK), THREADS, arguments, spans, target)
    return outputs


@functools.cache
def _program(itemsize):
    return Program(probe, LAYOUTS[64], itemsize)
