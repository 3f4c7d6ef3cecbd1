"""A step, compiled for GPUs and launched on a batch.

Numba types the step once for each precision. Each kernel is that code with some words of the call
made constants, so that loops unroll and unused steps vanish. Both stages are cached on disk.
"""

import json
import logging
import os
import re
import subprocess
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from cfquant.backends.simd.cache import CodeCache
from cfquant.backends.simd.cuda import lowering
from cfquant.backends.simd.cuda.lowering import KERNEL, THREADS
from cfquant.backends.simd.cuda.warp import Warp, thread
from cfquant.backends.simd.emit import I8, I32, I64, call
from cfquant.backends.simd.jit import Unlinked
from cfquant.backends.simd.layout import Layout, Room
from cfquant.backends.simd.records import Place, root_type, root_value

SAMPLES_A_BLOCK = THREADS // Warp.width
_OWN_WORDS = 3  # behind the layout's: the workspace's address, its slots, and the samples
_STOPPED = (-2, -9, -15, 0xC000013A)  # from outside: Ctrl-C, SIGKILL, SIGTERM, Windows' Ctrl-C
# With bare packages in place of the real ones, whose import of PyTorch takes longer than the work.
_LOWER = f"""
import importlib.util, runpy, sys
for name in ("cfquant", "cfquant.backends"):
    sys.modules[name] = importlib.util.module_from_spec(importlib.util.find_spec(name))
runpy.run_module("{lowering.__name__}", run_name="__main__")
"""


class CompileError(RuntimeError):
    """No PTX could be made. The message says why. A `passing` fault may not come again."""

    def __init__(self, message: str, passing: bool) -> None:
        super().__init__(message)
        self.passing = passing


class Program:
    """A step `f(record)` that handles one sample of a layout's outermost record."""

    def __init__(self, step: Any, layout: Layout, itemsize: int) -> None:
        self._step, self._layout, self._itemsize = step, layout, itemsize
        self._code_cache = CodeCache(step, __file__)

    def words(self, values: Mapping[str, Any], room: Room | None = None) -> np.ndarray:
        """See `Layout.words`."""
        return self._layout.words(values, self._itemsize, Warp.width, room)

    def ptx(self, known: Mapping[int, int]) -> str:
        """The kernel for calls whose words at these places have these values."""
        key = ("ptx", self._itemsize, sorted(known.items()))
        if (ptx := self._code_cache.read(key)) is None:
            logging.getLogger("cfquant").warning(
                "Compiling the CUDA kernel (%s) for these sizes and options. That takes some "
                "seconds, or a minute the first time, and later runs reuse it.",
                self._step.__name__,
            )
            self._code_cache.write(key, ptx := _lowered(self._typed(), known))
        return ptx.decode()

    @staticmethod
    def arguments(words: np.ndarray, workspace: int, slots: int, samples: int) -> list[int]:
        """The kernel's parameter. Each slot of the workspace takes one sample after another."""
        return [*words.tolist(), workspace, slots, samples]

    def _typed(self) -> bytes:
        key = ("llvm", self._itemsize)
        if (code := self._code_cache.read(key)) is None:
            self._code_cache.write(key, code := self._link())
        return code

    @global_compiler_lock
    def _link(self) -> bytes:
        context, part = (
            cpu_target.target_context,
            types.float32 if self._itemsize == 4 else types.float64,
        )
        cpu_target.typing_context.refresh()
        context.refresh()
        kind = root_type(self._layout, part, Warp())
        compiled, library = self._step.compiled((kind,)), Unlinked(context.codegen(), KERNEL)
        module = library.create_ir_module(KERNEL)
        step = context.declare_function(module, compiled.fndesc)

        count = len(self._layout.index)
        signature = ir.FunctionType(ir.VoidType(), [ir.ArrayType(I64, count + _OWN_WORDS)])
        kernel = ir.Function(module, signature, KERNEL)
        builder = ir.IRBuilder(kernel.append_basic_block())
        words = builder.bitcast(
            cgutils.alloca_once_value(builder, kernel.args[0]), I64.as_pointer()
        )
        workspace, slots, samples = (
            builder.extract_value(kernel.args[0], count + place) for place in range(_OWN_WORDS)
        )
        block = call(builder, "llvm.nvvm.read.ptx.sreg.ctaid.x", I32)
        half = builder.udiv(thread(builder), I32(Warp.width))
        slot = builder.zext(builder.add(builder.mul(block, I32(SAMPLES_A_BLOCK)), half), I64)
        size = builder.extract_value(kernel.args[0], self._layout.index[self._layout.root])
        base = Warp().pointer(builder, builder.add(workspace, builder.mul(slot, size)), I8)
        record = root_value(builder, kind, base, words)
        last = builder.select(builder.icmp_signed("<", slot, slots), samples, I64(0))
        with cgutils.for_range_slice(builder, slot, last, slots) as (sample, _):
            one = builder.insert_value(record, sample, Place._fields.index("sample"))
            context.call_conv.call_function(builder, step, types.none, (kind,), (one,))
        builder.ret_void()

        library.add_ir_module(module)
        library.add_linking_library(compiled.library)
        return lowering.tidied(library.link()).encode()


def _lowered(code: bytes, known: Mapping[int, int]) -> bytes:
    """In a process of its own, since LLVM ends the process when it meets what it cannot handle."""
    command = [sys.executable, "-P", "-c", _LOWER, json.dumps(list(known.items()))]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        done = subprocess.run(command, input=code, capture_output=True, env=environment)
    except OSError as error:
        raise CompileError(f"cannot start {sys.executable}: {error}", passing=True) from error
    if done.returncode:
        causes = re.findall(r"(?i).*error:.*", done.stderr.decode(errors="replace"))
        cause = causes[-1] if causes else f"LLVM ended with status {done.returncode}"
        raise CompileError(cause, passing=done.returncode in _STOPPED)
    return done.stdout
