"""The processes that `torchrun` starts."""

import atexit
import functools
import os
from typing import Any, TypeVar

import torch.distributed

Share = TypeVar("Share")


def joined() -> tuple[int, int]:
    """This process's rank, and the number of them.

    In a program that has made a process group of its own, each call stands alone. It may be made
    on one rank only, and would then wait for the others for ever.
    """
    if int(os.environ.get("WORLD_SIZE") or 1) < 2 or not _has_own_group():
        return 0, 1
    return torch.distributed.get_rank(), torch.distributed.get_world_size()


def gathered(share: Share) -> list[Share]:
    """Every rank's, in order."""
    shares: list[Any] = [share] * joined()[1]
    if len(shares) > 1:
        torch.distributed.all_gather_object(shares, share)
    return shares


def summed(values: torch.Tensor) -> torch.Tensor:
    """Over all ranks, in place."""
    torch.distributed.all_reduce(values)
    return values


@functools.cache
def _has_own_group() -> bool:
    """It lasts until the exit, since a second one would find the first one's stale addresses."""
    if torch.distributed.is_initialized():
        return False
    torch.distributed.init_process_group("gloo")
    atexit.register(torch.distributed.destroy_process_group)
    return True
