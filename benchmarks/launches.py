"""How many launches a call would cost a GPU, counted without one.

python -m benchmarks.launches
"""

from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import cfquant
from cfquant.backends.kernel import cpu, gpu
from cfquant.files.written_tables import markdown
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


def main() -> None:
    """Print the table of docs/gpu.md. The meta device takes a GPU's path through PyTorch's text."""
    scenario = cfquant.Scenario()
    levels: dict[str, Any] = {"power": scenario.power, "noise": scenario.noise}

    def counts(layer: torch.nn.Module, device: str, **soft: float) -> list[str]:
        layer, channel = layer.to(device), scenario.draw(1, seed=0)[:, 0].to(device)
        given = channel.clone().requires_grad_(not soft)  # a network learns, and BCD passes it on

        def train() -> None:
            design = layer(given, 2048, **levels, **soft)
            cfquant.expected_se(channel, design, noise=scenario.noise).sum().backward()

        with torch.no_grad():
            designing = launches(lambda: layer(channel, 2048, **levels))
        return [f"{designing:,}", f"{launches(train):,}"]

    rows = {
        "the default network": counts(cfquant.Unrolled(), "meta", softness=1.0),
        "the same for `matched`": counts(cfquant.Unrolled(quantizer="matched"), "meta", softness=1),
        '`BCD(model="shaped")`': counts(cfquant.BCD(model="shaped"), "meta"),
        "the paper model's network": counts(cfquant.Unrolled(model="paper"), "cpu", softness=1.0),
        "`BCD()`": counts(cfquant.BCD(), "cpu"),
    }
    header = ["launches", "a design", "with `expected_se` and backward"]
    print(markdown(header, [[name, *cells] for name, cells in rows.items()]))


if __name__ == "__main__":
    main()
