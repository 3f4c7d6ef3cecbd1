"""`quantize` and `spectral_efficiency` for CPU tensors that need no gradient."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfquant.backends.reference.problem import valid_bit_maps
from cfquant.core.constants import MAX_BITS
from cfquant.core.tensors import real_dtype
from cfquant.quantizer import lloyd_max
from cfquant.simd.jit import Array, entry, inlined
from cfquant.simd.threads import run_in_threads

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
        levels, thresholds, distortion = lloyd_max.codebook(bits)
        ends = np.linspace(-_RANGE, _RANGE, _BUCKETS_A_LEVEL * 2**bits, endpoint=False)
        outputs.append(levels / (1 - distortion))
        tops.append(np.append(thresholds, np.inf))
        buckets.append(2**bits + np.searchsorted(thresholds, ends - 1e-9))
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
        bits = torch.where(valid_bit_maps(bits)[..., None, None], bits, -1).long()
    arrays = _parts(radiated, 3), _parts(precoder, 3), rows(bits, 2), rows(limits, 1)
    _in_threads(lambda *rows: _quantize(*rows, matched, codebooks()), arrays)
    return radiated


def spectral_efficiency(channel: Tensor, precoder: Tensor, floors: Tensor) -> Tensor:
    """See `cfquant.spectral_efficiency`. `floors` is the users' noise, (..., K)."""
    se = channel.new_empty(floors.shape, dtype=real_dtype(channel))
    with torch.autocast("cpu", enabled=False):
        received = channel.flatten(-2) @ precoder.flatten(-3, -2)
    _in_threads(_rates, (rows(se, 1), _parts(received, 2), rows(floors, 1)))
    return se


def rows(tensor: Tensor, axes: int) -> np.ndarray:
    """An array with one axis before the last `axes`. It shares a contiguous tensor's memory."""
    array = tensor.contiguous().numpy(force=True)
    return array.reshape(math.prod(array.shape[:-axes]), *array.shape[-axes:])


def _parts(tensor: Tensor, axes: int) -> np.ndarray:
    """With real and imaginary parts alternating along the last axis."""
    array = rows(tensor, axes)
    return array.view(array.real.dtype)


def _in_threads(function: Any, arrays: tuple[np.ndarray, ...]) -> None:
    run_in_threads(
        lambda a, b: function(*(array[a:b] for array in arrays)), len(arrays[0]), least_share=64
    )


@entry
def _quantize(
    out: Array, precoder: Array, bits: Array, limits: Array, matched: bool, books: Codebooks
) -> None:
    samples, aps, antennas, columns = precoder.shape
    for s in range(samples):
        valid = True
        for l in range(aps):
            block, sent, limit, load = precoder[s, l], out[s, l], limits[s, l], 0.0
            valid &= 0 < limit < np.inf
            fixed = np.sqrt(limit / (antennas * columns))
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


@entry
def _rates(out: Array, received: Array, floors: Array) -> None:
    samples, users, _ = received.shape
    for s in range(samples):
        valid = True
        for k in range(users):
            signal, disturbance = 0.0, floors[s, k]
            for i in range(users):
                power = (
                    np.float64(received[s, k, 2 * i]) ** 2
                    + np.float64(received[s, k, 2 * i + 1]) ** 2
                )
                signal = power if i == k else signal
                disturbance += 0.0 if i == k else power
            valid &= floors[s, k] > 0 and signal + disturbance < np.inf
            out[s, k] = np.log1p(signal / disturbance) / math.log(2)
        if not valid:
            out[s] = np.nan
