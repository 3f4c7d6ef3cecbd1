"""The arithmetic of each step, in PyTorch and as a kernel, and the table of back ends."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cfquant.problem.plan import GIVEN, Plan, Tensors, output_dtype, outputs_of, working_dtype
from cfquant.support.machine import Unavailable, announce, loading


class Backend(NamedTuple):
    """A text of the algorithm. Each runs every plan with every option, forward and backward."""

    module: str  # with `run` and `gradients`; imported on first use, since Numba is slow to load
    devices: Callable[[torch.device], bool]


BACKENDS = {  # "auto" takes the first that runs
    "kernel": Backend(
        "cfquant.backends.kernel.launch", lambda device: device.type in ("cpu", "cuda")
    ),
    "torch": Backend("cfquant.backends.reference.loop", lambda device: True),
}
CHOICES = ("auto", *BACKENDS)


def run(given: Tensors, plan: Plan) -> Tensors:
    """The plan's outputs, as contiguous tensors."""
    dtype, table = output_dtype(given, plan.stages), outputs_of(plan.stages)
    outputs = _call("run", plan, _in_precision(given, GIVEN, working_dtype(given)))
    return {name: part.contiguous() for name, part in _in_precision(outputs, table, dtype).items()}


def gradients(given: Tensors, seeds: Tensors, wanted: list[str], plan: Plan) -> Tensors:
    """The gradients of the `wanted` tensors, from the `seeds` of some outputs.

    The forward pass is run again here, so nothing but the inputs is held until then.
    """
    dtype = working_dtype(given)
    seeds = _in_precision(seeds, outputs_of(plan.stages), dtype)
    found = _call("gradients", plan, _in_precision(given, GIVEN, dtype), seeds, wanted)
    return {name: found[name].to(given[name].dtype).resolve_conj().contiguous() for name in wanted}


def _call(function: str, plan: Plan, given: Tensors, *rest: Any) -> Tensors:
    device, reason = given["channel"].device, ""
    for name in BACKENDS if plan.backend == "auto" else (plan.backend,):
        backend = BACKENDS[name]
        if not backend.devices(device):
            reason = f"backend={name!r} does not run on {device.type}"
            continue
        if reason and device.type != "meta":
            announce(f"{reason}, so cfquant uses backend={name!r}, which is far slower")
        try:
            return getattr(_module(name), function)(given, *rest, plan)
        except Unavailable as error:
            if plan.backend != "auto":
                raise
            reason = str(error)
    raise ValueError(reason)


@functools.cache
def _module(name: str) -> Any:
    with loading(f"the back end {name!r}"):
        return importlib.import_module(BACKENDS[name].module)


def _in_precision(tensors: Tensors, table: Any, dtype: torch.dtype) -> Tensors:
    def cast(name: str, tensor: Tensor) -> Tensor:
        field = table[name]
        if field.kind not in ("complex", "real"):
            return tensor
        wanted = field.dtype(dtype)
        return tensor if tensor.dtype == wanted else tensor.to(wanted)

    return {name: cast(name, tensor) for name, tensor in tensors.items()}
