"""The kernel on a CPU: its compiled entries, and the threads that run them."""

import numpy as np

from cfquant.backends.kernel import loop
from cfquant.backends.kernel.workspace import LAYOUT
from cfquant.simd.jit import Array, entry
from cfquant.simd.records import at_sample, opener
from cfquant.simd.threads import run_in_threads

_WORTH_A_THREAD = 4096  # coefficients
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


def launch(is_backward: bool, words: np.ndarray, dtype: type, samples: int, size: int) -> None:
    """Run a call in the precision of a real NumPy dtype. `size` is a sample's coefficients."""
    run = backward if is_backward else forward
    idle: list[np.ndarray] = []

    def work(first: int, last: int) -> None:
        try:  # a thread takes up a workspace that is already mapped, if there is one
            memory = idle.pop()
        except IndexError:
            memory = LAYOUT.memory(words, dtype)
        run(words, memory, first, last)
        idle.append(memory)

    run_in_threads(work, samples, least_share=max(1, _WORTH_A_THREAD // size))
