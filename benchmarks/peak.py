"""What one core reaches on nothing but multiply-adds."""

import time

import numpy as np

from cfquant.backends.simd.jit import Array, entry
from cfquant.backends.simd.lanes import mul_add
from cfquant.backends.simd.layout import Layout, Record, padded, table
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.records import opener
from cfquant.backends.simd.tables import local
from cfquant.backends.simd.targets import native_vector_bytes

_CHAINS, _TURNS = 12, 10**7  # enough independent chains to hide an instruction's latency


class _Sums(Record):
    chains = table("real", _CHAINS, 1)


_LAYOUT = Layout(_Sums, (padded("unused"),), native_vector_bytes())
_open = opener(_LAYOUT)


@entry
def _multiply_and_add(words: Array, memory: Array, turns: int) -> None:
    kept = _open(words, memory).chains
    chains = local(kept)
    for chain in unrolled(_CHAINS):
        chains[chain, 0] = kept[chain, 0]
    for _ in range(turns):
        for chain in unrolled(_CHAINS):
            chains[chain, 0] = mul_add(chains[chain, 0], 0.5, 1.0)
    for chain in unrolled(_CHAINS):
        kept[chain, 0] = chains[chain, 0]


def gigaflops() -> float:
    """In single precision, at the best of five tries."""
    words, seconds = _LAYOUT.on_cpu({}, np.float32), []
    for _ in range(5):
        began = time.thread_time()
        _multiply_and_add(words, _LAYOUT.memory(words, np.float32), _TURNS)
        seconds.append(time.thread_time() - began)
    return 2 * _CHAINS * _TURNS * (_LAYOUT.vector_bytes // 4) / min(seconds) / 1e9
