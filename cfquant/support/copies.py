"""Copies from the host that do not make it wait for the device."""

import torch
from torch import Tensor


def from_host(values: Tensor, device: torch.device) -> Tensor:
    """`values` on a device. A CUDA copy is asynchronous only from pinned memory."""
    is_pinned = values.is_cpu and device.type == "cuda" and not torch.compiler.is_compiling()
    return (values.pin_memory() if is_pinned else values).to(device, non_blocking=values.is_cpu)
