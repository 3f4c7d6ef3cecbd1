"""The kernel on a CUDA device. Nobody has run it on one, so each kernel is checked before use."""

import functools
import os
import threading
from collections.abc import Callable

import numpy as np
import torch

from cfquant.backends import Unavailable
from cfquant.backends.kernel import loop, self_check
from cfquant.backends.kernel.calls import Call, Form
from cfquant.backends.kernel.workspace import LAYOUT, Joint, Work
from cfquant.backends.simd.cuda import driver
from cfquant.backends.simd.cuda.lowering import KERNEL, THREADS
from cfquant.backends.simd.cuda.program import SAMPLES_A_BLOCK, Program
from cfquant.backends.simd.cuda.warp import Warp
from cfquant.backends.simd.layout import padded
from cfquant.problem.plan import BITS, START

SWITCH = "CFQUANT_CUDA_KERNEL"  # 0 turns the kernel off
SMALL_WORKSPACE = 2**26  # bytes, which are taken without asking what is free
_RESIDENT = 32  # samples; a multiprocessor has no registers for more at once

# A whole descent has a kernel for its *class* of sizes and options. A network's single steps meet
# many more classes, so each stage has one kernel for them all, which is checked for each class.
_USUAL_ANTENNAS, _FEW_APS = (1, 2, 3, 4, 8), 16
_OF_A_STAGE = ("stages", "backward", "passing", "epsilon")
_OF_A_CLASS = (
    *("given", "soft", "direct", "jointly", "floored", "loaded"),
    *("objective", "reserves", "negligible"),
)
_BOUNDED = ("users", "rows", "aps", "antennas", "summands")

Launcher = Callable[[Call], None]
# For each device and kernel, and for each class that it has been checked on; or why there is none.
_launchers: dict[object, Launcher | str] = {}
_room_for_work: dict[torch.device, int] = {}  # bytes, when that was last asked
_lock = threading.RLock()


def handles(device: torch.device) -> bool:
    """Whether tensors on this device are for a GPU."""
    return device.type == "cuda"


def launch(call: Call) -> None:
    """Queue a call on its device's current stream."""
    if os.environ.get(SWITCH) == "0":
        raise Unavailable(f"the CUDA kernel is turned off by {SWITCH}=0")
    key = (call.device, call.form.dtype, *_class_of(call).items())
    with _lock:
        if key not in _launchers:
            if _is_capturing(call.device):
                raise Unavailable("the CUDA kernel must run once before a graph is captured")
            _launchers[key] = _trusted(call)
    if isinstance(launcher := _launchers[key], str):
        raise Unavailable(launcher)
    try:
        launcher(call)
    except driver.DriverError as error:
        if not error.passing:
            raise
        raise Unavailable(f"the CUDA kernel cannot be launched for now ({error})") from error


def ptx(call: Call) -> str:
    """The text that the driver gets for a call."""
    return _program(call.form).ptx(known_words(call))


def known_words(call: Call) -> dict[int, int]:
    """The words that are constants in a call's kernel, by their place."""
    return _class_of(call, _is_whole(call.form))


def may_wait(device: torch.device) -> bool:
    """Whether the host may wait for the device now."""
    return not _is_capturing(device)


def _class_of(call: Call, in_full: bool = True) -> dict[int, int]:
    places = _known_places(call.form, in_full)
    return dict(zip(places, call.attached(_words(call.form))[places].tolist(), strict=True))


def _is_whole(form: Form) -> bool:
    return form.plan.stages & (START | BITS) == START | BITS


@functools.lru_cache(256)
def _known_places(form: Form, in_full: bool) -> list[int]:
    keys: list[object] = [(Work, name) for name in _OF_A_STAGE + _OF_A_CLASS * in_full]
    if in_full and _is_usual(form):  # in a bundle, each sample has its own number of rows
        keys += ["antennas", padded("users"), *[padded("rows")] * ("entries" not in form.given)]
    if room := _room(form):  # but the joint update's tables come and go with the sizes
        varying = LAYOUT.fixed_by(room, Joint)
        keys += [key for key in LAYOUT.fixed_by(room) if key not in varying]
    return sorted(LAYOUT.index[key] for key in keys)


def _is_usual(form: Form) -> bool:
    sizes = dict(form.sizes)
    return sizes["antennas"] in _USUAL_ANTENNAS and sizes["users"] <= Warp.width


def _room(form: Form) -> dict[str, int]:
    """Small networks share one layout. Its offsets are constants, and so take no registers."""
    sizes = dict(form.sizes)
    is_small = _is_usual(form) and sizes["aps"] <= _FEW_APS and "entries" not in form.given
    if not (is_small and _is_whole(form)):
        return {}
    sizes |= {"users": Warp.width, "rows": Warp.width, "aps": _FEW_APS}
    largest = form._replace(sizes=tuple(sizes.items())).values()
    return {name: largest[name] for name in _BOUNDED}


def _trusted(call: Call) -> Launcher | str:
    """A kernel for the call's class that has agreed with the CPU's, or why there will be none."""
    if torch.version.hip:
        return "the CUDA kernel needs an NVIDIA GPU, and this PyTorch is built for ROCm"
    try:
        driver.library()  # before the work of compiling
        kernel = (KERNEL, call.device, call.form.dtype, *known_words(call).items())
        known = _class_of(call)
        if not callable(launcher := _launchers.get(kernel)):
            function = driver.Function(ptx(call), KERNEL, _index(call.device))
            launcher = _launchers[kernel] = functools.partial(_queue, function)
        fault = self_check.disagreement(
            call.form, call.device, launcher, lambda small: _class_of(small) == known
        )
    except (torch.OutOfMemoryError, MemoryError):
        raise
    except Exception as error:  # whatever Numba, LLVM or the driver make of an untried machine
        cause = (str(error).strip() or repr(error)).splitlines()[0]
        if (
            getattr(error, "passing", False) or "out of memory" in cause
        ):  # the next call tries again
            raise Unavailable(f"the CUDA kernel cannot be loaded for now ({cause})") from error
        return f"the CUDA kernel cannot be built or loaded ({cause})"
    return f"the CUDA kernel disagrees with the CPU kernel ({fault})" if fault else launcher


def _queue(function: driver.Function, call: Call) -> None:
    words = call.attached(_words(call.form))
    each = LAYOUT.workspace_bytes(words)
    slots = call.samples if call.samples * each <= SMALL_WORKSPACE else _slots(call, each)
    # PyTorch's allocator hands this memory out again only to later work on the same stream.
    workspace = torch.empty(slots * each, dtype=torch.uint8, device=call.device)
    arguments = Program.arguments(words, workspace.data_ptr(), slots, call.samples)
    function.launch(-(-slots // SAMPLES_A_BLOCK), THREADS, _stream(call.device), arguments)


def _slots(call: Call, each: int) -> int:
    """For as many samples as the device runs at once, within half of its free memory."""
    device = call.device
    if not _is_capturing(device):
        unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        _room_for_work[device] = (torch.cuda.mem_get_info(device)[0] + unused) // 2
    resident = _RESIDENT * torch.cuda.get_device_properties(device).multi_processor_count
    return max(min(call.samples, resident, _room_for_work.get(device, SMALL_WORKSPACE) // each), 1)


def _program(form: Form) -> Program:
    return _programs(bool(form.wanted), form.dtype.itemsize // 2)


@functools.cache
def _programs(backward: bool, itemsize: int) -> Program:
    return Program(loop.backward if backward else loop.forward, LAYOUT, itemsize)


@functools.lru_cache(256)
def _words(form: Form) -> np.ndarray:
    return _program(form).words(form.values(), _room(form))


def _index(device: torch.device) -> int:
    return device.index or 0


def _stream(device: torch.device) -> int:
    return torch.cuda.current_stream(device).cuda_stream


def _is_capturing(device: torch.device) -> bool:
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()
