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

SWITCH = "CFQUANT_CUDA_KERNEL"  # 0 turns the kernel off
MOST_WORKSPACE = 2**29  # bytes, unless one sample needs more

# A kernel is made for a *class* of calls. There are few, so varied sizes seldom compile.
_USUAL_ANTENNAS, _FEW_APS = (1, 2, 3, 4, 8), 16
_KNOWN_SETTINGS = (
    *("given", "stages", "soft", "backward", "direct", "jointly", "floored", "loaded"),
    *("objective", "reserves", "passing", "epsilon", "negligible"),
)
_BOUNDED = ("users", "rows", "aps", "antennas", "summands")

Launcher = Callable[[Call], None]
_launchers: dict[object, Launcher | str] = {}  # for each device and class, or why there is none
_lock = threading.RLock()


def handles(device: torch.device) -> bool:
    """Whether tensors on this device are for a GPU."""
    return device.type == "cuda"


def launch(call: Call) -> None:
    """Queue a call on its device's current stream."""
    if os.environ.get(SWITCH) == "0":
        raise Unavailable(f"the CUDA kernel is turned off by {SWITCH}=0")
    known = known_words(call)
    key = (call.device, call.form.dtype, *known.items())
    with _lock:
        if key not in _launchers:
            if _is_capturing(call.device):
                raise Unavailable("the CUDA kernel must run once before a graph is captured")
            _launchers[key] = _trusted(call, known)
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
    """The words that are the same throughout a call's class, by their place."""
    places = _known_places(call.form)
    return dict(zip(places, call.attached(_words(call.form))[places].tolist(), strict=True))


@functools.lru_cache(256)
def _known_places(form: Form) -> list[int]:
    keys: list[object] = [(Work, name) for name in _KNOWN_SETTINGS]
    if _is_usual(form):  # in a bundle, each sample has its own number of rows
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
    if not _is_usual(form) or sizes["aps"] > _FEW_APS or "entries" in form.given:
        return {}
    sizes |= {"users": Warp.width, "rows": Warp.width, "aps": _FEW_APS}
    largest = form._replace(sizes=tuple(sizes.items())).values()
    return {name: largest[name] for name in _BOUNDED}


def _trusted(call: Call, known: dict[int, int]) -> Launcher | str:
    """A kernel for the call's class that has agreed with the CPU's, or why there will be none."""
    if torch.version.hip:
        return "the CUDA kernel needs an NVIDIA GPU, and this PyTorch is built for ROCm"
    try:
        driver.library()  # before the work of compiling
        launcher = functools.partial(
            _queue, driver.Function(ptx(call), KERNEL, _index(call.device))
        )
        fault = self_check.disagreement(
            call.form, call.device, launcher, lambda small: known_words(small) == known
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
    slots = min(call.samples, max(MOST_WORKSPACE // each, 1))
    # PyTorch's allocator hands this memory out again only to later work on the same stream.
    workspace = torch.empty(slots * each, dtype=torch.uint8, device=call.device)
    arguments = Program.arguments(words, workspace.data_ptr(), slots, call.samples)
    function.launch(-(-slots // SAMPLES_A_BLOCK), THREADS, _stream(call.device), arguments)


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
