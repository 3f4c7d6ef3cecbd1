"""The few calls of NVIDIA's driver that load PTX and launch it.

The driver comes with every CUDA machine and assembles PTX itself, so no toolkit is needed.
Quoted titles are sections of the CUDA Driver API reference, whose text is also in cuda.h.
"""

import contextlib
import ctypes
import functools
import operator
import re
import sys
from collections.abc import Collection, Iterator
from ctypes import POINTER, byref, c_char_p, c_int, c_int64, c_uint, c_void_p
from typing import Any, SupportsIndex

# CUresult, CUdevice and CUjit_option are ints. Contexts, modules, functions and streams are
# opaque pointers. Every call returns a CUresult.
SIGNATURES: dict[str, tuple[Any, ...]] = {
    # "Initialization"
    "cuInit": (c_uint,),
    # "Error Handling"
    "cuGetErrorName": (c_int, POINTER(c_char_p)),
    "cuGetErrorString": (c_int, POINTER(c_char_p)),
    # "Device Management"
    "cuDeviceGet": (POINTER(c_int), c_int),
    # "Primary Context Management"
    "cuDevicePrimaryCtxRetain": (POINTER(c_void_p), c_int),
    # "Context Management". cuda.h maps the plain names to these; the plain symbols are older.
    "cuCtxPushCurrent_v2": (c_void_p,),
    "cuCtxPopCurrent_v2": (POINTER(c_void_p),),
    # "Module Management"
    "cuModuleLoadDataEx": (POINTER(c_void_p), c_void_p, c_uint, POINTER(c_int), POINTER(c_void_p)),
    "cuModuleGetFunction": (POINTER(c_void_p), c_void_p, c_char_p),
    "cuModuleUnload": (c_void_p,),
    # "Execution Control". Without the suffix _ptsz, stream 0 is the legacy default stream,
    # which is PyTorch's default too. The seven numbers are the grid, the block and shared memory.
    "cuLaunchKernel": (c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), POINTER(c_void_p)),
}

# CUjit_option, in "Data types used by CUDA driver"
CU_JIT_ERROR_LOG_BUFFER = 5
CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES = 6
LOG_BYTES = 16384
_PASSING = (2, 46)  # CUresult: out of memory, and a device that another process holds


class DriverError(RuntimeError):
    """The driver is absent, or one of its calls failed. A `passing` fault may not come again."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.passing = status in _PASSING


@functools.cache
def library() -> Any:
    """The driver, with its calls declared and cuInit done."""
    name = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
    try:
        cuda = ctypes.CDLL(name)
    except OSError as error:
        raise DriverError(f"cannot load NVIDIA's driver, {name}: {error}") from error
    start(cuda)
    return cuda


def start(cuda: Any) -> None:
    """Declares the calls of a freshly loaded driver, and initializes it."""
    for name, arguments in SIGNATURES.items():
        function = getattr(cuda, name, None)
        if function is None:
            raise DriverError(f"NVIDIA's driver has no {name}")
        function.argtypes, function.restype = arguments, c_int
    _call(cuda, "cuInit", 0)  # the flags must be 0


class Function:
    """An entry of a PTX module, loaded into a device's primary context, which PyTorch uses.

    The entry has one parameter, an array of 64-bit words.

    Any thread may load or launch, and its current context stays as it was. The module and the
    context are kept until the process ends, since a captured graph may outlive this object.
    """

    def __init__(self, ptx: str, name: str, device: int) -> None:
        self._word_count = _count_words(ptx, name)
        self._cuda = cuda = library()
        self._context, self._function, handle = c_void_p(), c_void_p(), c_int()
        _call(cuda, "cuDeviceGet", byref(handle), device)
        _call(cuda, "cuDevicePrimaryCtxRetain", byref(self._context), handle)
        with self._in_context():
            module = _load(cuda, ptx)
            try:
                _call(cuda, "cuModuleGetFunction", byref(self._function), module, name.encode())
            except DriverError:
                cuda.cuModuleUnload(module)
                raise

    def launch(
        self, blocks: int, threads: int, stream: int, words: Collection[SupportsIndex]
    ) -> None:
        """Queues the kernel on a stream of its device, with a copy of the words as its parameter.

        It neither allocates device memory nor waits, so the stream may be capturing a graph.
        """
        # The driver would read past a short array, and ctypes would wrap a size silently.
        if len(words) != self._word_count:
            raise ValueError(f"the kernel takes {self._word_count} words, not {len(words)}")
        if not (0 <= blocks < 2**32 and 0 <= threads < 2**32):
            raise ValueError(f"cannot launch {blocks} blocks of {threads} threads")
        # kernelParams holds a pointer to each parameter. The call copies what they point to.
        parameter = (c_int64 * len(words))(*map(operator.index, words))
        pointers = (c_void_p * 1)(ctypes.addressof(parameter))
        shape = (blocks, 1, 1, threads, 1, 1)
        with self._in_context():
            _call(self._cuda, "cuLaunchKernel", self._function, *shape, 0, stream, pointers, None)

    @contextlib.contextmanager
    def _in_context(self) -> Iterator[None]:
        # Each thread has its own stack of contexts, and a new thread's is empty.
        _call(self._cuda, "cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            _call(self._cuda, "cuCtxPopCurrent_v2", byref(c_void_p()))


def _load(cuda: Any, ptx: str) -> c_void_p:
    """Assembles the text into a module of the current context."""
    module, log = c_void_p(), ctypes.create_string_buffer(LOG_BYTES)
    options = (c_int * 2)(CU_JIT_ERROR_LOG_BUFFER, CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES)
    values = (c_void_p * 2)(ctypes.addressof(log), LOG_BYTES)  # a number stands in its slot
    if status := cuda.cuModuleLoadDataEx(byref(module), ptx.encode(), 2, options, values):
        failure = _describe(cuda, "cuModuleLoadDataEx", status)
        raise DriverError(f"{failure}\n{log.value.decode(errors='replace')}".strip(), status)
    return module


def _count_words(ptx: str, name: str) -> int:
    """The length of the entry's one parameter, such as `.param .align 8 .b8 words[24]`."""
    declaration = r"\.param[^,)]*?\.[bsu](8|64)\s[^,)[]*(?:\[(\d+)\])?"
    entry = re.search(rf"\.entry\s+{re.escape(name)}\s*\(\s*{declaration}\s*\)", ptx)
    bits = int(entry[1]) * int(entry[2] or 1) if entry else 0
    if not bits or bits % 64:
        raise ValueError(f"the PTX has no entry {name} whose one parameter is 64-bit words")
    return bits // 64


def _call(cuda: Any, name: str, *arguments: object) -> None:
    if status := getattr(cuda, name)(*arguments):
        raise DriverError(_describe(cuda, name, status), status)


def _describe(cuda: Any, call: str, status: int) -> str:
    name, meaning = c_char_p(), c_char_p()  # they stay NULL for a code that the driver lacks
    cuda.cuGetErrorName(status, byref(name))
    cuda.cuGetErrorString(status, byref(meaning))
    if name.value is None or meaning.value is None:
        return f"{call} failed with error {status}"
    return f"{call} failed with {name.value.decode()} ({status}): {meaning.value.decode()}"
