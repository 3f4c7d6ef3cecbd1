"""A stand-in for NVIDIA's driver, which runs launches in the simulator, on host memory.

stand_in = StandIn().install(monkeypatch)
"""

import collections
import ctypes
import enum
import itertools
import threading
import weakref
from ctypes import POINTER, c_char_p, c_int, c_uint, c_void_p
from typing import NamedTuple

import torch

from cfquant.backends.simd.cuda import driver
from tests.backends.simulator.kernel import Kernel

# The arguments as the callee sees them. They are written out apart from the binding's, so that
# a wrong declaration there garbles a call here as it would garble a real one.
EXPORTS = {
    "cuInit": (c_uint,),
    "cuGetErrorName": (c_int, POINTER(c_char_p)),
    "cuGetErrorString": (c_int, POINTER(c_char_p)),
    "cuDeviceGet": (POINTER(c_int), c_int),
    "cuDevicePrimaryCtxRetain": (POINTER(c_void_p), c_int),
    "cuCtxPushCurrent_v2": (c_void_p,),
    "cuCtxPopCurrent_v2": (POINTER(c_void_p),),
    "cuModuleLoadDataEx": (POINTER(c_void_p), c_char_p, c_uint, POINTER(c_int), POINTER(c_void_p)),
    "cuModuleGetFunction": (POINTER(c_void_p), c_void_p, c_char_p),
    "cuModuleUnload": (c_void_p,),
    "cuLaunchKernel": (c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), c_void_p),
}
ERROR_LOG, ERROR_LOG_SIZE = 5, 6
REFUSAL_LOG = b"ptxas fatal: the stand-in was told to refuse this module"


class Error(enum.IntEnum):
    """Values of CUresult, without CUDA_ERROR_."""

    INVALID_VALUE = 1
    OUT_OF_MEMORY = 2
    NOT_INITIALIZED = 3
    NO_DEVICE = 100
    INVALID_DEVICE = 101
    INVALID_CONTEXT = 201
    NO_BINARY_FOR_GPU = 209
    INVALID_PTX = 218
    JIT_COMPILER_NOT_FOUND = 221
    UNSUPPORTED_PTX_VERSION = 222
    INVALID_HANDLE = 400
    NOT_FOUND = 500
    ILLEGAL_ADDRESS = 700
    LAUNCH_OUT_OF_RESOURCES = 701
    LAUNCH_FAILED = 719
    UNKNOWN = 999


# Callers get pointers into these, so they must outlive the call.
ERROR_NAMES = {error: f"CUDA_ERROR_{error.name}".encode() for error in Error}
ERROR_STRINGS = {error: error.name.lower().replace("_", " ").encode() for error in Error}

# Wider than 32 bits to show a truncation, and never valid in two stand-ins.
_handles = itertools.count(0x7A00_0000_1000, 0x10)


class Launch(NamedTuple):
    kernel: Kernel
    blocks: int
    threads: int
    stream: int
    words: list


class Module(NamedTuple):
    context: int
    kernel: Kernel


class PerThread(threading.local):
    def __init__(self):
        self.contexts = []
        self.exception = None


class StandIn:
    """What `driver.library()` returns: the driver's calls, declared and initialized."""

    def __init__(self, schedule="lockstep", devices=2):
        self.schedule = schedule
        self.memory = self._tensor_spans  # words -> the (address, bytes) that a launch may touch
        self.rewrite = None  # applied to the PTX as it is loaded
        self.refuse = {}  # the name of a call -> the error code that it returns
        self.launches = []
        self.spans = []  # what the last launch was allowed to touch
        self.loaded = []  # the texts as they came, before any rewrite
        self.calls = collections.Counter()
        self.raised = []  # every exception from within a call, in case the caller swallows it
        self.primary_contexts = [next(_handles) for _ in range(devices)]
        self.modules = {}
        self._storages = weakref.WeakValueDictionary()  # (address, bytes) -> where that lies
        self._functions = {}  # handle -> its module's handle
        self._retained = set()
        self._initialized = False
        self._thread = PerThread()
        self._callbacks = []
        for name, arguments in EXPORTS.items():
            setattr(self, name, self._export(name, arguments))
        driver.start(self)

    def install(self, monkeypatch):
        """Takes the driver's place, and notes each tensor whose `data_ptr` is asked from now on."""
        data_ptr = torch.Tensor.data_ptr

        def noting(tensor):
            address = data_ptr(tensor)
            if address and tensor.numel():
                steps = zip(tensor.shape, tensor.stride(), strict=True)
                extent = 1 + sum((size - 1) * stride for size, stride in steps)
                self._storages[address, extent * tensor.element_size()] = tensor.untyped_storage()
            return address

        monkeypatch.setattr(driver, "library", lambda: self)
        monkeypatch.setattr(torch.Tensor, "data_ptr", noting)
        return self

    def _tensor_spans(self, words):
        """The noted tensors that a word points into, unless their memory has been freed."""
        spans = list(self._storages)
        return [(start, size) for start, size in spans if any(0 <= w - start < size for w in words)]

    @property
    def context_stack(self):
        """The calling thread's contexts. The last is current."""
        return self._thread.contexts

    def _export(self, name, arguments):
        """A C function pointer with no declared arguments, as a library gives it."""

        def called(*values):
            try:
                return self._dispatch(name, values)
            except BaseException as exception:  # ctypes would print it and carry on
                self._thread.exception = exception
                self.raised.append(exception)
                return Error.UNKNOWN

        callback = ctypes.CFUNCTYPE(c_int, *arguments)(called)
        self._callbacks.append(callback)
        function = ctypes.CFUNCTYPE(c_int)(ctypes.cast(callback, c_void_p).value)
        function.errcheck = self._raise_pending
        return function

    def _raise_pending(self, status, function, arguments):
        exception, self._thread.exception = self._thread.exception, None
        if exception is not None:
            raise exception
        return status

    def _dispatch(self, name, values):
        if unknown := self.refuse.keys() - EXPORTS.keys():
            raise KeyError(f"cannot refuse {sorted(unknown)}: the calls are {list(EXPORTS)}")
        self.calls[name] += 1
        if name in self.refuse:
            if name == "cuModuleLoadDataEx":
                _write_log(*values[2:])
            return self.refuse[name]
        if not self._initialized and not name.startswith(("cuInit", "cuGetError")):
            return Error.NOT_INITIALIZED
        if name.startswith(("cuModule", "cuLaunch", "cuCtxPop")) and not self.context_stack:
            return Error.INVALID_CONTEXT
        return getattr(self, f"_{name}")(*values) or 0

    def _current_module(self, handle):
        module = self.modules.get(handle)
        return module if module and module.context == self.context_stack[-1] else None

    # The calls. Each returns an error, or None for success.

    def _cuInit(self, flags):
        if flags:
            return Error.INVALID_VALUE
        self._initialized = True

    def _cuGetErrorName(self, code, text):
        text[0] = ERROR_NAMES.get(code)
        return None if text[0] else Error.INVALID_VALUE

    def _cuGetErrorString(self, code, text):
        text[0] = ERROR_STRINGS.get(code)
        return None if text[0] else Error.INVALID_VALUE

    def _cuDeviceGet(self, device, ordinal):
        if ordinal not in range(len(self.primary_contexts)):
            return Error.INVALID_DEVICE
        device[0] = ordinal

    def _cuDevicePrimaryCtxRetain(self, context, device):
        if device not in range(len(self.primary_contexts)):
            return Error.INVALID_DEVICE
        context[0] = self.primary_contexts[device]
        self._retained.add(context[0])

    def _cuCtxPushCurrent_v2(self, context):
        if context not in self._retained:
            return Error.INVALID_CONTEXT
        self.context_stack.append(context)

    def _cuCtxPopCurrent_v2(self, context):
        popped = self.context_stack.pop()
        if context:
            context[0] = popped

    def _cuModuleLoadDataEx(self, module, image, option_count, options, values):
        if not image:
            return Error.INVALID_VALUE
        ptx = image.decode()
        self.loaded.append(ptx)
        kernel = Kernel(self.rewrite(ptx) if self.rewrite else ptx)
        module[0] = next(_handles)
        self.modules[module[0]] = Module(self.context_stack[-1], kernel)

    def _cuModuleGetFunction(self, function, handle, name):
        if not (module := self._current_module(handle)):
            return Error.INVALID_HANDLE
        if name.decode() != module.kernel.name:
            return Error.NOT_FOUND
        function[0] = next(_handles)
        self._functions[function[0]] = handle

    def _cuModuleUnload(self, handle):
        if not self._current_module(handle):
            return Error.INVALID_HANDLE
        del self.modules[handle]

    def _cuLaunchKernel(self, function, *arguments):
        blocks, grid_y, grid_z, threads, block_y, block_z, shared, *rest = arguments
        stream, pointers, extra = rest
        if not (module := self._current_module(self._functions.get(function))):
            return Error.INVALID_HANDLE
        kernel, sizes = module.kernel, module.kernel.parameter_sizes
        if not (0 < blocks < 2**31 and 0 < threads <= 1024) or (sizes and not pointers):
            return Error.INVALID_VALUE
        if (grid_y, grid_z, block_y, block_z) != (1, 1, 1, 1) or shared or extra:
            raise NotImplementedError("the simulator has one axis, and only static shared memory")
        values = (ctypes.string_at(pointers[i], size) for i, size in enumerate(sizes))
        words = [
            int.from_bytes(value[i : i + 8], "little", signed=True)
            for value in values
            for i in range(0, len(value), 8)
        ]
        self.launches.append(Launch(kernel, blocks, threads, stream or 0, words))
        self.spans = self.memory(words)
        kernel.launch(blocks, threads, words, self.spans, self.schedule)


def _write_log(option_count, options, values):
    given = {options[i]: values[i] for i in range(option_count)}
    if given.get(ERROR_LOG) and given.get(ERROR_LOG_SIZE):
        text = REFUSAL_LOG[: given[ERROR_LOG_SIZE] - 1] + b"\0"
        ctypes.memmove(given[ERROR_LOG], text, len(text))
