"""Samples spread over as many threads as PyTorch may use.

Numba's own threading layers reset PyTorch's thread count and break forked DataLoader workers.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

_MOST_THREADS = 1024  # the pool starts threads only as they are needed
_SMALLEST_SHARE = 4  # samples; fewer are not worth waking a thread
_LARGEST_SHARE = 256  # samples; between shares Python can react to Ctrl-C


@functools.cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="cfquant")


def run_in_threads(work: Callable[[int, int], object], samples: int) -> None:
    """Call work(first, last) on ranges that together cover the samples."""
    threads = max(1, min(torch.get_num_threads(), samples // _SMALLEST_SHARE))
    share = max(1, min(-(-samples // (4 * threads if threads > 1 else 1)), _LARGEST_SHARE))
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
