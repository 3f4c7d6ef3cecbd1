"""The kernel's whole CUDA path, with the simulator in the place of a GPU."""

import contextlib

import pytest

from cfquant.backends.kernel import gpu
from cfquant.support import machine
from tests.backends.simulator.stand_in import StandIn

STREAM = 0x7F12_3456_789A


@contextlib.contextmanager
def simulated_gpu(schedule="lockstep"):
    """Within it, CPU tensors take the path of CUDA tensors, as in a new process.

    Only the questions that PyTorch would answer are replaced: whether a tensor is on a GPU, which
    stream is current, and whether that is being captured. Yields the stand-in driver.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv(gpu.SWITCH, raising=False)
        patch.setattr(gpu, "handles", lambda device: True)
        patch.setattr(gpu, "_stream", lambda device: STREAM)
        patch.setattr(gpu, "_is_capturing", lambda device: False)
        patch.setattr(gpu, "_launchers", {})
        patch.setattr(machine, "_announced", set())
        yield StandIn(schedule).install(patch)
