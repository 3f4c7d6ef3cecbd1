"""Samples spread over as many threads as PyTorch may use.

Numba's own threading layers reset PyTorch's thread count and break forked DataLoader workers.
"""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

_MOST_THREADS = 1024  # the pool starts threads only as they are needed
_LARGEST_SHARE = 64  # times the least; between shares Python can react to Ctrl-C


@functools.cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="cfquant")


def run_in_threads(work: Callable[[int, int], object], samples: int, least_share: int = 4) -> None:
    """Call work(first, last) on ranges that together cover the samples.

    Fewer than `least_share` samples are not worth waking a thread.
    """
    threads = max(1, min(torch.get_num_threads(), samples // least_share))
    share = max(
        1, min(-(-samples // (4 * threads if threads > 1 else 1)), _LARGEST_SHARE * least_share)
    )
    firsts = iter(range(0, samples, share))  # shared, so a thread that is held up takes fewer

    def drain() -> None:
        for first in firsts:
            work(first, min(first + share, samples))

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        for _ in firsts:  # after an interrupt, leave the helpers nothing more to take
            pass
        for helper in helpers:
            helper.result()


def as_rows(tensor: torch.Tensor, axes: int) -> np.ndarray:
    """An array with one axis before the last `axes`. It shares a contiguous tensor's memory."""
    array = tensor.contiguous().numpy(force=True)
    return array.reshape(math.prod(array.shape[:-axes]), *array.shape[-axes:])
