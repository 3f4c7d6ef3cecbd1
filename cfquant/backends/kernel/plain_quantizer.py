"""`rounding` in compiled code: for CPU tensors that need no gradient, and for the codec."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfquant.backends.simd.jit import Array, entry, inlined
from cfquant.backends.simd.threads import as_rows, run_in_threads
from cfquant.problem.constants import MAX_BITS
from cfquant.problem.options import whole_bits
from cfquant.quantizer import lloyd_max

_RANGE = 6.5  # σ; past the last threshold of every quantizer
_BUCKETS_A_LEVEL = 4  # so that no bucket holds two thresholds


class Codebooks(NamedTuple):
    """All quantizers end to end. The one for b bits starts at 2^b, and its buckets at 4·2^b."""

    outputs: Array  # level / (1 − η_b)
    tops: Array  # each cell's upper threshold
    buckets: Array  # for equal slices of ±_RANGE, the cell of the slice's lower end


@functools.cache
def codebooks() -> Codebooks:
    """The tables for `nearest_cell`. The quantizer for no bits has the single output 0."""
    outputs, tops, buckets = [np.zeros(2)], [np.full(2, np.inf)], [np.ones(2 * _BUCKETS_A_LEVEL)]
    for bits in range(1, MAX_BITS + 1):
        book = lloyd_max.codebook(bits)
        ends = np.linspace(-_RANGE, _RANGE, _BUCKETS_A_LEVEL * 2**bits, endpoint=False)
        outputs.append(book.outputs)
        tops.append(np.append(book.thresholds, np.inf))
        buckets.append(2**bits + np.searchsorted(book.thresholds, ends - 1e-9))
    return Codebooks(
        np.concatenate(outputs), np.concatenate(tops), np.concatenate(buckets).astype(np.uint16)
    )


@inlined
def nearest_cell(books: Codebooks, bits: int, value: float) -> Any:
    """Where the cell of a value, in σ, lies in the tables. On a threshold it is the lower one."""
    count = _BUCKETS_A_LEVEL << bits
    place = (value + _RANGE) * (count * (0.5 / _RANGE))
    cell = books.buckets[np.uint64(count + int(min(place, count - 1.0) if place > 0 else 0.0))]
    return np.uint64(cell + (value > books.tops[cell]))


def quantize(precoder: Tensor, bits: Tensor, limits: Tensor, matched: bool) -> Tensor:
    """See `cfquant.quantize`. `limits` is (..., L)."""
    radiated = precoder.new_empty(precoder.shape)
    if bits.is_floating_point():
        bits = torch.where(whole_bits(bits), bits, -1).long()
    arrays = _parts(radiated), _parts(precoder), as_rows(bits, 2), as_rows(limits, 1)
    deviation = 0.0 if matched else lloyd_max.fixed_deviation(*precoder.shape[-2:])

    def work(first: int, last: int) -> None:
        _quantize(*(array[first:last] for array in arrays), deviation, codebooks())

    run_in_threads(work, len(arrays[0]), least_share=64)
    return radiated


def _parts(precoder: Tensor) -> np.ndarray:
    """A view in which real and imaginary parts alternate along the last axis."""
    array = as_rows(precoder, 3)
    return array.view(array.real.dtype)


@entry
def _quantize(
    out: Array,
    precoder: Array,
    bits: Array,
    limits: Array,
    fixed_deviation: float,
    books: Codebooks,
) -> None:
    """A `fixed_deviation` of 0 stands for the matched quantizer."""
    matched = fixed_deviation == 0
    samples, aps, antennas, columns = precoder.shape
    for s in range(samples):
        valid = True
        for l in range(aps):
            block, sent, limit, load = precoder[s, l], out[s, l], limits[s, l], 0.0
            valid &= 0 < limit < np.inf
            fixed = np.sqrt(limit) * fixed_deviation
            for k in range(columns // 2):
                count, squares = bits[s, l, k], 0.0
                x, y = np.uint64(2 * k), np.uint64(2 * k + 1)
                for n in range(antennas):
                    squares += np.float64(block[n, x]) ** 2 + np.float64(block[n, y]) ** 2
                valid &= 0 <= count <= MAX_BITS and squares < np.inf
                if not valid or count == 0 or (matched and squares == 0):
                    for n in range(antennas):
                        sent[n, x] = sent[n, y] = 0
                    continue
                deviation = np.sqrt(squares / (2 * antennas)) if matched else fixed
                inverse, squares = 1 / deviation, 0.0
                for n in range(antennas):
                    first = books.outputs[nearest_cell(books, count, block[n, x] * inverse)]
                    second = books.outputs[nearest_cell(books, count, block[n, y] * inverse)]
                    sent[n, x], sent[n, y] = deviation * first, deviation * second
                    squares += first * first + second * second
                load += squares * deviation**2
            if load > limit:
                shrink = np.sqrt(limit / load)
                for n in range(antennas):
                    for column in range(columns):
                        sent[n, column] *= shrink
        if not valid:
            out[s] = np.nan
