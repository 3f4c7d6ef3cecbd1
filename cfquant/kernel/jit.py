"""How kernel code is compiled and cached."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# Kernel code sees only Numba's types, which a type checker cannot follow. These say what is meant.
Table = Any
Array = Any

# Steps allocate nothing, so they need no reference counts, and only entries are called from Python.
_STEP = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def step(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernel code calls."""
    return numba.njit(**_STEP)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a step into each of its callers."""
    return numba.njit(**_STEP, forceinline=True)(function)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, free of the GIL and cached on disk if possible.

    Numba caches beside the source, or in the user's cache folder if the source is read-only.
    """
    options = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    try:
        return numba.njit(**options, cache=True)(function)
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return numba.njit(**options)(function)


class _CompileNotice(event.Listener):
    """Says why a first call is slow. The command line shows it, and a program can."""

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"].py_func
        if function.__module__ == "cfquant.kernel.entries" and "<locals>" in function.__qualname__:
            logging.getLogger("cfquant").info(
                "Compiling the CPU kernel (%s). Later runs reuse it.", function.__name__
            )

    def on_end(self, _ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def source_digest() -> str:
    """A digest of all that is compiled into the kernel.

    Numba notices changes only to an entry's own file, but it keys its cache on closure variables
    too. An entry that closes over this digest is therefore never served stale.
    """
    folder = Path(__file__).parent
    sources = [*sorted(folder.glob("*.py")), folder.parent / "constants.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
