"""How kernel code is compiled.

Numba would optimize each function and make machine code for it, and do so again inside every
caller. Here Numba only types and lowers a step. An entry links and optimizes all that it calls.
"""

import functools
import logging
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from cfquant.core.machine import Unavailable, loading
from cfquant.simd.cache import EntryCache
from cfquant.simd.loops import mark_loops
from cfquant.simd.passes import optimized
from cfquant.simd.records import RecordType

# Kernel code sees only Numba's types, which a type checker cannot follow. These say what is meant.
Table = Any
Buffer = Any
Array = Any
Lanes = Any
Number = Any  # in the working precision


class Unlinked(JITCodeLibrary):
    """A function's own code, and a list of the libraries that it calls."""

    def add_ir_module(self, module: Any) -> None:
        mark_loops(module)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def link(self) -> Any:
        """Take in all that is called, as internal functions, and return the whole module."""
        module, waiting, seen = self._final_module, list(self._linking_libraries), set()
        own = {function.name for function in module.functions if not function.is_declaration}
        while waiting:
            if (library := waiting.pop()) not in seen:
                seen.add(library)
                unlinked = isinstance(library, Unlinked)
                waiting += library._linking_libraries if unlinked else []
                code = library._final_module if unlinked else library._get_module_for_linking()
                module.link_in(code, preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.name not in own:
                # Numba's names spell out every type, which would make labels too long to parse.
                function.linkage, function.name = "internal", function.name[:60]
        return module


def step(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernel code calls."""
    return _register(function, None)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a step into each of its callers."""
    return _register(function, "alwaysinline")


def apart(function: Callable[..., Any]) -> Any:
    """Compile a step that a CPU keeps out of its callers, to have the registers alone."""
    return _register(function, "noinline")


def _register(function: Any, attribute: str | None) -> Any:
    @functools.cache
    def compiled(kinds: tuple[Any, ...]) -> Any:
        flags, target = compiler.Flags(), cpu_target.target_context
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt = False  # steps allocate nothing, so they need no reference counts
        flags.error_model = "numpy"
        library = Unlinked(target.codegen(), function.__name__)
        with ConfigStack().enter(flags):
            result = compiler.compile_extra(
                cpu_target.typing_context, target, function, kinds, None, flags, {}, library=library
            )
        if attribute:
            library.get_function(result.fndesc.mangled_name).add_function_attribute(attribute)
        return result

    class Template(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, _keywords: Any) -> Any:
            return compiled(tuple(map(types.unliteral, kinds))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = compiled(signature.args)
        context.add_linking_libs([result.library])
        if attribute != "alwaysinline":
            arguments = [
                kind.handed_over(builder, value) if isinstance(kind, RecordType) else value
                for kind, value in zip(signature.args, arguments, strict=True)
            ]
        return context.call_internal(builder, result.fndesc, signature, arguments)

    infer_global(function, types.Function(Template))
    function.compiled = compiled  # for a target that links it by itself
    return function


class _Linked(Unlinked):
    def finalize(self) -> None:
        self._final_module = optimized(self.link(), self._codegen._tm)
        self._finalize_final_module()

    def _get_module_for_linking(self) -> Any:
        # No kernel code calls an entry, so its cache needs only the names beside the machine code.
        names = [part.name for part in self.get_defined_functions()]
        return llvm.parse_assembly(
            "".join(f'define void @"{name}"() {{ret void}}' for name in names)
        )


_failures: dict[Any, str] = {}


class _EntryCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        if function in _failures:  # another attempt would take as long
            raise Unavailable(_failures[function])
        # Says why a first call is slow. The command line shows it, and a program can.
        logging.getLogger("cfquant").info(
            "Compiling the CPU kernel (%s), once for each precision. That takes up to a "
            "minute, and later runs reuse it.",
            function.__name__,
        )
        self.state.library = _Linked(self.state.targetctx.codegen(), function.__name__)
        self.state.library.enable_object_caching()
        try:
            with loading("the CPU kernel"):
                return super().compile_extra(function)
        except Unavailable as error:
            _failures[function] = str(error)
            raise


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, free of the GIL and cached on disk if possible."""
    options = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**options, pipeline_class=_EntryCompiler)(function)
    dispatcher._cache = EntryCache(function)
    return dispatcher
