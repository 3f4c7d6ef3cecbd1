"""What differs between machines: their compilers, and their matrix products."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import torch

_announced: set[str] = set()


class Unavailable(RuntimeError):
    """Compiled code cannot run on this machine after all. The message says why."""


def announce(message: str) -> None:
    """Warn, once in a process, that something slower is used."""
    if message not in _announced:
        _announced.add(message)
        warnings.warn(message, RuntimeWarning, stacklevel=3)


@contextlib.contextmanager
def loading(what: str) -> Iterator[None]:
    """Around importing or compiling with Numba, whose internals may fail in any way."""
    try:
        yield
    except (Unavailable, MemoryError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip()}".splitlines()[0]
        raise Unavailable(f"{what} cannot be compiled ({cause})") from error


@contextlib.contextmanager
def exact_products() -> Iterator[None]:
    """Switch TF32 and bfloat16 products off meanwhile. Their three digits cannot hold a null."""
    with contextlib.ExitStack() as undo:
        try:
            if (before := torch.get_float32_matmul_precision()) != "highest":
                torch.set_float32_matmul_precision("highest")
                undo.callback(torch.set_float32_matmul_precision, before)
        except RuntimeError:  # the caller uses the newer switches, and the two must not be mixed
            backends: Any = torch.backends
            for switch in (backends.cuda.matmul, backends.mkldnn.matmul):
                undo.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
                switch.fp32_precision = "ieee"
        yield
