"""The kernel on a CPU: its compiled entries, and the threads that run them."""

import functools

import numba
import numpy as np
import torch

from cfquant.backends.kernel import loop
from cfquant.backends.kernel.calls import Call, Form
from cfquant.backends.kernel.workspace import LAYOUT
from cfquant.backends.simd.jit import Array, entry
from cfquant.backends.simd.parts import with_parts
from cfquant.backends.simd.records import at_sample, on_cpu, opener
from cfquant.backends.simd.threads import run_in_threads

_WORTH_A_THREAD = 4096  # coefficients
_REAL = {torch.complex64: np.float32, torch.complex128: np.float64}
ROOTS = {dtype: on_cpu(LAYOUT, numba.from_dtype(real)) for dtype, real in _REAL.items()}
_open = opener(LAYOUT)


@entry
def forward(words: Array, memory: Array, first: int, last: int) -> None:
    """`loop.forward` on a range of samples."""
    work = _open(words, memory)
    for s in range(first, last):
        loop.forward(at_sample(work, s))


@entry
def backward(words: Array, memory: Array, first: int, last: int) -> None:
    """`loop.backward` on a range of samples."""
    work = _open(words, memory)
    for s in range(first, last):
        loop.backward(at_sample(work, s))


def launch(call: Call) -> None:
    """Run a call on as many threads as PyTorch may use."""
    run, dtype = backward if call.form.wanted else forward, _REAL[call.form.dtype]
    words = call.attached(_words(call.form))
    idle: list[np.ndarray] = []

    def work(first: int, last: int) -> None:
        try:  # a thread takes up a workspace that is already mapped, if there is one
            memory = idle.pop()
        except IndexError:
            memory = LAYOUT.memory(words, dtype)
        run(words, memory, first, last)
        idle.append(memory)

    least = max(1, _WORTH_A_THREAD // call.coefficients)
    with_parts(lambda: run_in_threads(work, call.samples, least), ROOTS[call.form.dtype])


@functools.lru_cache(256)
def _words(form: Form) -> np.ndarray:
    return LAYOUT.on_cpu(form.values(), _REAL[form.dtype])
