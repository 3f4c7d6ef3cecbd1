"""Steps that a CPU compiles only once a call reaches them, each into machine code of its own.

A caller finds a *part* through a slot. If that is empty, the kernel stops with `Missing`, and is
run again once the slot is filled. A part's code is the same whatever else has been compiled, so no
result depends on that.
"""

import ctypes
import inspect
import pickle
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from cfquant.backends.simd import layout
from cfquant.backends.simd.cache import CodeCache
from cfquant.backends.simd.jit import Linked, compiling, lowered, register
from cfquant.backends.simd.records import RecordType

_PLAIN = {None: types.none, bool: types.boolean, int: types.intp, float: types.float64}
PARTS: dict[str, "Part"] = {}


class Missing(Exception):
    """The kernel has reached the part that its argument names, which is not loaded."""


def on_demand(function: Callable[..., Any], origin: Any = None, variant: str = "") -> Any:
    """Compile a step on demand. It takes and returns only records, bool, int and float (double).

    A `variant` of another function takes its name and its place in the cache from that `origin`.
    """
    own = Part(function, origin or function, variant)
    PARTS[own.name] = own
    return register(function, "noinline", own)


def with_parts(run: Callable[[], None], root: RecordType) -> None:
    """Run kernel code whose outermost record has this type, with the parts that it reaches."""
    while True:
        try:
            return run()
        except Missing as missing:
            name = missing.args[0]
        PARTS[name].load(root)


class Part:
    """A step's slots, one for each precision, and what fills them."""

    def __init__(self, function: Any, origin: Any, variant: str) -> None:
        self._function, self._origin = function, origin
        self.name = f"{origin.__module__}.{origin.__name__}{variant}"
        self._slots = {bits: ctypes.c_void_p() for bits in (32, 64)}
        for bits, slot in self._slots.items():
            llvm.add_symbol(f"{self.name}.slot{bits}", ctypes.addressof(slot))

    def signature(self, kinds: Any) -> Any:
        """By the annotations, so that a caller need not type the part. None on a GPU."""
        root = next(kind for kind in kinds if isinstance(kind, RecordType))
        if not root.lanes.target.copies_code:
            return None
        *arguments, result = (
            _PLAIN.get(kind) or RecordType(root.layout, layout.record(kind), root.lanes)
            for kind in inspect.get_annotations(self._function).values()
        )
        return result(*arguments)

    def call(self, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit a call through the slot."""
        root = next(kind for kind in signature.args if isinstance(kind, RecordType))
        name, convention = f"{self.name}.slot{root.lanes.part.bitwidth}", context.call_conv
        slot = builder.module.globals.get(name) or ir.GlobalVariable(
            builder.module, cgutils.voidptr_t, name
        )
        address = builder.load(slot)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
            convention.return_user_exc(builder, Missing, (self.name,))
        kind = convention.get_function_type(signature.return_type, signature.args)
        function = builder.bitcast(address, kind.as_pointer())
        status, result = convention.call_function(
            builder, function, signature.return_type, signature.args, arguments
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    @global_compiler_lock
    def load(self, root: RecordType) -> None:
        """Fill the slot for that record's precision, from the disk or by compiling."""
        bits, codegen = root.lanes.part.bitwidth, cpu_target.target_context.codegen()
        if self._slots[bits].value:
            return
        symbol, code_cache = f"{self.name}.{bits}", CodeCache(self._origin)
        if (stored := code_cache.read(key := (symbol, codegen.magic_tuple()))) is not None:
            library = codegen.unserialize_library(pickle.loads(stored))
        else:
            with compiling(symbol):
                library, signature = Linked(codegen, symbol), self.signature([root])
                result = lowered(self._function, signature.args, library, signature.return_type)
                own = library.get_function(result.fndesc.mangled_name)
                own.add_function_attribute("noinline")
                own.name = symbol  # Numba's name may be another part's in another process
                library.finalize()
            code_cache.write(key, pickle.dumps(library.serialize_using_object_code()))
        self._slots[bits].value = library.get_pointer_to_function(symbol)
