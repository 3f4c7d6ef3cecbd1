"""How kernel code is compiled.

Numba would optimize each function and make machine code for it, and do so again inside every
caller. Here Numba only types and lowers a step. An entry links and optimizes all that it calls.
"""

import contextlib
import functools
import gc
import logging
from collections.abc import Callable, Iterator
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

from cfquant.backends.simd.cache import EntryCache
from cfquant.backends.simd.loops import mark_loops
from cfquant.backends.simd.passes import optimized
from cfquant.backends.simd.records import RecordType
from cfquant.support.machine import Unavailable, loading

# Kernel code sees only Numba's types, which a type checker cannot follow. These say what is meant.
Table = Any
Buffer = Any
Array = Any
Lanes = Any
Number = Any  # in the working precision

# Numba's passes for closures and array expressions, which steps never have.
_IDLE_PASSES = ("inline_closure_likes", "nopython_rewrites", "inline_overloads")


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
    return register(function, None)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a step into each of its callers."""
    return register(function, "alwaysinline")


def apart(function: Callable[..., Any]) -> Any:
    """Compile a step that a CPU keeps out of its callers, to have the registers alone."""
    return register(function, "noinline")


def register(function: Any, attribute: str | None, part: Any = None) -> Any:
    """Let kernel code call a function, which gets this attribute in LLVM. See also `parts`."""

    @functools.cache
    def compiled(kinds: tuple[Any, ...]) -> Any:
        library = Unlinked(cpu_target.target_context.codegen(), function.__name__)
        result = lowered(function, kinds, library)
        if attribute:
            library.get_function(result.fndesc.mangled_name).add_function_attribute(attribute)
        return result

    class Template(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, _keywords: Any) -> Any:
            declared = part and part.signature(kinds)
            return declared or compiled(tuple(map(types.unliteral, kinds))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if part and part.signature(signature.args):
            return part.call(context, builder, signature, arguments)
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


def lowered(function: Any, kinds: tuple[Any, ...], library: Any, result: Any = None) -> Any:
    """Type a step for these arguments, and put its code into the library."""
    flags, contexts = compiler.Flags(), (cpu_target.typing_context, cpu_target.target_context)
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt = False  # steps allocate nothing, so they need no reference counts
    flags.error_model = "numpy"
    with ConfigStack().enter(flags):
        return _StepCompiler(*contexts, library, kinds, result, flags, {}).compile_extra(function)


class _StepCompiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes[:] = [each for each in manager.passes if each[0].name() not in _IDLE_PASSES]
        manager.finalize()
        return [manager]


class Linked(Unlinked):
    """A library that becomes machine code, with all that it calls."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.enable_object_caching()

    def finalize(self) -> None:
        self._final_module = optimized(self.link(), self._codegen._tm)
        self._finalize_final_module()

    def _get_module_for_linking(self) -> Any:
        # Nothing links to it, so its cache needs only the names beside the machine code.
        names = [part.name for part in self.get_defined_functions()]
        return llvm.parse_assembly(
            "".join(f'define void @"{name}"() {{ret void}}' for name in names)
        )


_failures: dict[Any, str] = {}


@contextlib.contextmanager
def compiling(key: object) -> Iterator[None]:
    """Around the making of machine code. What failed is not tried again: it would take as long."""
    if key in _failures:
        raise Unavailable(_failures[key])
    explain_wait()
    collecting = gc.isenabled()
    gc.disable()  # it would go through all of PyTorch's objects again and again
    try:
        with loading("the CPU kernel"):
            yield
    except Unavailable as error:
        _failures[key] = str(error)
        raise
    finally:
        if collecting:
            gc.enable()


@functools.cache
def explain_wait() -> None:
    """Say once why a first call is slow. Unless logging is set up, the line goes to stderr."""
    logging.getLogger("cfquant").warning(
        "cfquant is compiling what this call needs, which takes seconds to a minute. Later runs "
        "reuse it, and `cfquant compile` does all of it ahead."
    )


class _EntryCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        with compiling(function):
            self.state.library = Linked(self.state.targetctx.codegen(), function.__name__)
            return super().compile_extra(function)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, free of the GIL and cached on disk if possible."""
    if numba.config.DISABLE_JIT:
        raise Unavailable("NUMBA_DISABLE_JIT is set, and the kernel cannot run uncompiled")
    options = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**options, pipeline_class=_EntryCompiler)(function)
    dispatcher._cache = EntryCache(function)
    return dispatcher
