"""A head's dense layers. A matrix (outputs, inputs) lies flat in a buffer, from `first` on."""

from cfquant.backends.simd.jit import Buffer, Table, inlined, step
from cfquant.backends.simd.lanes import mul_add
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.tables import filled, local, tiles


@inlined
def accumulate(
    sums: Table,
    row: int,
    weights: Buffer,
    first: int,
    inputs: Table,
    k: int,
    shape: tuple[int, int],
) -> None:
    """Add matrix·inputs for the tile from k to a few `local` sums, from this row on."""
    outputs, count = shape
    for i in range(count):
        value = inputs[i, k]
        for j in unrolled(outputs):
            weight = weights.each[first + j * count + i]
            sums[row + j, 0] = mul_add(weight, value, sums[row + j, 0])


@inlined
def add_dense(
    out: Table, weights: Buffer, first: int, inputs: Table, shape: tuple[int, int], room: Table
) -> None:
    """out += matrix·inputs. The outputs are taken as many at a time as `room` has rows."""
    sums, (outputs, count) = local(room), shape
    group = outputs if outputs < sums.shape[0] else sums.shape[0]
    for k in tiles(out):
        for o in range(0, outputs, group):
            for j in unrolled(group):
                sums[j, 0] = out[o + j, k]
            accumulate(sums, 0, weights, first + o * count, inputs, k, (group, count))
            for j in unrolled(group):
                out[o + j, k] = sums[j, 0]


@step
def dense_adjoint(
    d_inputs: Table,
    d_weights: Table,
    seeds: Table,
    weights: Buffer,
    first: int,
    inputs: Table,
    shape: tuple[int, int],
) -> None:
    """Add to the adjoints of the inputs and, lane by lane, of the weights."""
    outputs, count = shape
    for k in tiles(seeds):
        for i in range(count):
            value, d_input = inputs[i, k], d_inputs[i, k]
            for o in range(outputs):
                place = first + o * count + i
                d_input = mul_add(weights.each[place], seeds[o, k], d_input)
                d_weights[place, 0] = mul_add(seeds[o, k], value, d_weights[place, 0])
            d_inputs[i, k] = d_input


@step
def set_bias(out: Table, weights: Buffer, first: int, outputs: int) -> None:
    """Start a layer's outputs."""
    for o in range(outputs):
        for k in tiles(out):
            out[o, k] = filled(out, weights.each[first + o])


@step
def bias_adjoint(d_weights: Table, seeds: Table, first: int, outputs: int) -> None:
    """Lane by lane."""
    for o in range(outputs):
        for k in tiles(seeds):
            d_weights[first + o, 0] += seeds[o, k]
