"""How many launches a call would cost a GPU, counted on the CPU."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from cfquant.backends.kernel import cpu, gpu
from cfquant.metrics import efficiency

_IDLE = ("empty", "unsafe_view", "lift_fresh", "detach")  # in names of operators that run nothing


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        with self:  # of our own operators and of composite ones, what counts is inside
            if operator.namespace == "cfquant":
                keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
                return operator.redispatch(keys, *args, **(kwargs or {}))
            if (result := operator.decompose(*args, **(kwargs or {}))) is not NotImplemented:
                return result
        self.count += not (operator.is_view or any(word in operator.name() for word in _IDLE))
        return operator(*args, **(kwargs or {}))


def launches(call: Callable[[], object]) -> int:
    """Calls of the fused kernel, plus PyTorch's operators other than views and allocations.

    Under the counter the library skips its shortcuts, which is right for those that only a CPU
    has. The SE's shortcut holds on a GPU too, and is put back.
    """
    with (
        mock.patch.object(cpu, "launch", wraps=cpu.launch) as on_cpu,
        mock.patch.object(gpu, "launch", wraps=gpu.launch) as on_gpu,
        mock.patch.object(efficiency, "is_unobserved", return_value=True),
        _Counter() as counter,
    ):
        call()
    return counter.count + on_cpu.call_count + on_gpu.call_count
