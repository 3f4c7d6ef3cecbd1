"""What `predict` holds at once, and the tables that it keeps between calls."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from cfquant.support.copies import from_host

_AT_ONCE, _AT_ONCE_ON_A_GPU = 2**20, 2**25  # numbers in one working array

Maker = Callable[[int], tuple[Tensor, ...]]


def at_once(count: int, each: int, like: Tensor) -> int:
    """How many of `count` things with `each` numbers to work on at once. A graph takes all."""
    if torch.compiler.is_compiling():
        return count
    return max((_AT_ONCE if like.is_cpu else _AT_ONCE_ON_A_GPU) // each, 1)


def tables_for(make: Maker, size: int, like: Tensor) -> tuple[Tensor, ...]:
    """`make(size)` on this tensor's device, where it stays, so that later calls copy nothing.

    The host makes the tables, since a GPU's `eigh` would wait for it.
    """
    is_traced = torch.compiler.is_compiling() or type(like) is not Tensor
    return (_moved if is_traced else _kept)(make, size, like.device)


def _moved(make: Maker, size: int, device: torch.device) -> tuple[Tensor, ...]:
    return tuple([from_host(table, device) for table in make(size)])


@functools.lru_cache(16)
def _kept(make: Maker, size: int, device: torch.device) -> tuple[Tensor, ...]:
    with torch.inference_mode(False):
        return _moved(make, size, device)
