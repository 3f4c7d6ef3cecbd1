"""How kernel code is compiled and cached."""

import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core import compiler, event
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

# Kernel code sees only Numba's types, which a type checker cannot follow. These say what is meant.
Table = Any
Array = Any


class _Unfinished(JITCodeLibrary):
    """Code that is only ever linked into an entry.

    Numba would optimize each function and make machine code for it, and do so again inside every
    caller. Leaving both to the entry cuts the first call's wait to a third.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def step(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernel code calls."""
    return _register(function, inline=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a step into each of its callers."""
    return _register(function, inline=True)


def _register(function: Callable[..., Any], inline: bool) -> Any:
    @functools.cache
    def compiled(kinds: tuple[Any, ...]) -> Any:
        flags, target = compiler.Flags(), cpu_target.target_context
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt = False  # steps allocate nothing, so they need no reference counts
        flags.error_model, flags.forceinline = "numpy", inline
        library = _Unfinished(target.codegen(), function.__name__)
        with ConfigStack().enter(flags):
            return compiler.compile_extra(
                cpu_target.typing_context, target, function, kinds, None, flags, {}, library=library
            )

    class Template(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, _keywords: Any) -> Any:
            return compiled(tuple(map(types.unliteral, kinds))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = compiled(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, arguments)

    infer_global(function, types.Function(Template))
    return function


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
        if function.__module__.startswith("cfquant.") and "<locals>" in function.__qualname__:
            logging.getLogger("cfquant").info(
                "Compiling the CPU kernel (%s). Later runs reuse it.", function.__name__
            )

    def on_end(self, _ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def source_digest(*others: Path) -> str:
    """A digest of all that is compiled into the kernel, and of the source in `others` folders.

    Numba notices changes only to an entry's own file, but it keys its cache on closure variables
    too. An entry that closes over this digest is therefore never served stale.
    """
    package = Path(__file__).parents[1]
    folders = (package / "simd", package / "backends" / "kernel", *others)
    sources = [path for place in folders for path in sorted(place.glob("*.py"))]
    sources.append(package / "core" / "constants.py")
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
