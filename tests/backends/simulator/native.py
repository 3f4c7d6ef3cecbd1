"""Builds the C++ in machine/ once, and mirrors the layouts and numbers that it shares."""

import ctypes
import enum
import functools
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

SOURCES = Path(__file__).with_name("machine")
CACHE = Path(__file__).with_name("__pycache__")
# No fusing and no assumed rounding mode: the host must round just as the PTX says.
ARITHMETIC = ["-ffp-contract=off", "-frounding-math", "-fno-math-errno", "-fwrapv"]
OPTIONS = ["-std=c++17", "-O2", "-shared", "-fPIC", *ARITHMETIC]

LANES = 32
OPERANDS = 6
SPACE_SHIFT = 60
FIRST_ADDRESS = 1 << 58  # of the variables; above any address of the host's
SPACING = 1 << 32  # from one variable to the next, so that an overrun meets none

Flow = enum.IntEnum("Flow", "STRAIGHT MEETING BRANCH EXIT BLOCK_BARRIER", start=0)
Rounding = enum.IntEnum("Rounding", "NEAREST TO_ZERO DOWN UP", start=0)
Space = enum.IntEnum("Space", "GLOBAL LOCAL CONST PARAM SHARED GENERIC", start=0)
Flag = enum.IntFlag("Flag", "FTZ SAT KEEP_NAN CLAMP INTEGRAL OR XOR CARRY_OUT")
Order = enum.IntFlag("Order", "LESS EQUAL GREATER UNORDERED")
Category = enum.IntFlag("Category", "NORMAL_OR_ZERO SUBNORMAL INFINITE NOT_A_NUMBER")

# In the order of `enum Problem`. The braces take the fault's detail.
PROBLEMS = [
    None,
    "address {:#x} is out of every span",
    "address {:#x} is misaligned",
    "address {:#x} is read-only",
    "bad mask {:#010x}, which lacks this thread or differs from another member's",
    "the shuffle reads lane {}, which is outside its mask or has exited",
    "deadlock, with lanes {:#010x} waiting here",
    "trap",
    "branch index {} has no target",
    "past the instruction limit",
]

INSTRUCTION = np.dtype(
    [
        ("operation", np.uint64),
        ("type", np.int32, 3),
        ("result", np.int32, 3),
        *((name, np.int32) for name in ("flow", "rounding", "space", "flags", "count", "accepted")),
        ("guard", np.int32),
        ("operand", np.int32, OPERANDS),
        ("negated", np.int32),
        *((name, np.int32) for name in ("first_target", "targets", "join", "after_branch")),
    ],
    align=True,
)
SPAN = np.dtype([(name, np.uint64) for name in ("start", "size", "host", "stride", "space")])


class Warp(ctypes.Structure):
    _fields_ = (
        ("code", ctypes.c_void_p),
        ("targets", ctypes.c_void_p),
        ("registers", ctypes.c_void_p),
        ("counts", ctypes.c_void_p),
        ("spans", ctypes.c_void_p),
        ("span_count", ctypes.c_int64),
        ("schedule", ctypes.c_int64),
        ("budget", ctypes.c_int64),
        ("now", ctypes.c_int64),
        ("fault_lane", ctypes.c_int64),
        ("fault_detail", ctypes.c_uint64),
        ("alive", ctypes.c_uint32),
        ("carries", ctypes.c_uint32),
        ("position", ctypes.c_int32 * LANES),
    )


@functools.cache
def machine():
    """The compiled library. Skips the test that asks for it if there is no compiler."""
    digest = hashlib.sha256(repr((OPTIONS, platform.system(), platform.machine())).encode())
    for source in sorted(SOURCES.iterdir()):
        digest.update(source.read_bytes())
    path = CACHE / f"machine-{digest.hexdigest()[:16]}.so"
    if not path.exists():
        _build(path)
    library = ctypes.CDLL(str(path))
    library.run_warp.argtypes = [ctypes.POINTER(Warp)]
    return library


def _build(path):
    compiler = next(filter(None, map(shutil.which, ("c++", "g++", "clang++"))), None)
    if compiler is None:
        pytest.skip("the PTX simulator needs a C++ compiler (c++, g++ or clang++)")
    CACHE.mkdir(exist_ok=True)
    # Tests run side by side, and none may load a half-written file.
    with tempfile.TemporaryDirectory(dir=CACHE) as folder:
        built = Path(folder, path.name)
        subprocess.run([compiler, *OPTIONS, SOURCES / "run.cpp", "-o", built], check=True)
        os.replace(built, path)


def operation_address(name):
    """Where the machine's operation of this name lies, or None if it has none."""
    function = getattr(machine(), f"ptx_{name}", None)
    return None if function is None else ctypes.cast(function, ctypes.c_void_p).value
