"""Samples spread over as many threads as PyTorch may use.

Numba's own threading layers reset PyTorch's thread count and break forked DataLoader workers.
"""

import contextlib
import contextvars
import ctypes
import functools
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

_MOST_THREADS = 1024  # the pool starts threads only as they are needed
_LONGEST_SHARE = 0.1  # seconds; between shares Python can react to Ctrl-C

_kept = contextvars.ContextVar("threads", default=0)  # PyTorch's count, within `for_kernels_only`


@functools.cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="cfquant")


def run_in_threads(work: Callable[[int, int], object], samples: int, least_share: int = 4) -> None:
    """Call work(first, last) on ranges that together cover the samples.

    Fewer than `least_share` samples are not worth waking a thread.
    """
    threads = max(1, min(_kept.get() or torch.get_num_threads(), samples // least_share))
    taken, lock = 0, threading.Lock()

    def take(count: int) -> tuple[int, int]:
        nonlocal taken
        with lock:
            first, taken = taken, min(taken + count, samples)
            return first, taken

    def drain() -> None:
        first, last = take(least_share)
        while first < last:
            began = time.perf_counter()
            work(first, last)
            timely = (last - first) * _LONGEST_SHARE / max(time.perf_counter() - began, 1e-6)
            # Shares shrink toward the end, so that no thread is left with a long one.
            fair = (samples - taken) // (2 * threads - 1)
            first, last = take(max(least_share, min(int(timely), fair)))

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        take(samples)  # after an interrupt, leave the helpers nothing more to take
        for helper in helpers:
            if not helper.cancel():  # on busy cores it may not have started yet
                helper.result()


@contextlib.contextmanager
def for_kernels_only() -> Iterator[None]:
    """Meanwhile this thread runs PyTorch's operators alone, and kernels keep their threads.

    Thousands of small operators gain nothing from OpenMP, and on busy cores each waits for a thread
    that is not running. `torch.set_num_threads` would change other threads' counts too.
    """
    count = torch.get_num_threads()
    with contextlib.ExitStack() as undo:
        undo.callback(_kept.reset, _kept.set(_kept.get() or count))
        if openmp := _in_pytorch("omp_set_num_threads"):
            openmp(1)
            undo.callback(openmp, count)
        if mkl := _in_pytorch("MKL_Set_Num_Threads_Local"):
            undo.callback(mkl, mkl(1))
        yield


@functools.cache
def _in_pytorch(name: str) -> Any:
    """A C function of the libraries that PyTorch has loaded, or None."""
    return getattr(ctypes.CDLL(torch._C.__file__), name, None)


def as_rows(tensor: torch.Tensor, axes: int) -> np.ndarray:
    """An array with one axis before the last `axes`. It shares a contiguous tensor's memory."""
    array = tensor.contiguous().numpy(force=True)
    return array.reshape(math.prod(array.shape[:-axes]), *array.shape[-axes:])
