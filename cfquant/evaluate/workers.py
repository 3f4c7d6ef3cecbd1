"""Processes that share a long job on the CPU.

Threads gain little on many small operators, and only one of them can compile at a time.
"""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor

import torch

_MOST_WORKERS = 4  # each loads PyTorch, which takes some 400 MB


@contextlib.contextmanager
def workers() -> Iterator[Executor]:
    """A pool that has PyTorch's threads between them, and that ends with this process."""
    threads, context = torch.get_num_threads(), multiprocessing.get_context("spawn")
    count = min(threads, _MOST_WORKERS)
    pool = ProcessPoolExecutor(count, context, _begin, (threads // count,))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _begin(threads: int) -> None:
    torch.set_num_threads(threads)
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # or Ctrl-C would only start the next task
    threading.Thread(target=_follow_parent, daemon=True).start()


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
