"""The arithmetic of each step, in PyTorch and as a kernel, and the table of back ends."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cfquant.problem import shaped_iterate
from cfquant.problem.normalization import Problem
from cfquant.problem.plan import GIVEN, Plan, Tensors, output_dtype, outputs_of, working_dtype
from cfquant.problem.shaped_iterate import Gaussian
from cfquant.support.machine import Unavailable, announce, loading


class Backend(NamedTuple):
    """A text of the algorithm. Each runs every plan of the paper's, forward and backward."""

    module: str  # with `run` and `gradients`; imported on first use, since Numba is slow to load
    shaped: str  # likewise, with the `run` of the shaped model
    devices: Callable[[torch.device], bool]


BACKENDS = {  # "auto" takes the first that runs
    "kernel": Backend(
        "cfquant.backends.kernel.launch",
        "cfquant.backends.kernel.shaped.launch",
        lambda device: device.type in ("cpu", "cuda"),
    ),
    "torch": Backend(
        "cfquant.backends.reference.loop",
        "cfquant.backends.reference.shaped.loop",
        lambda device: True,
    ),
}
_MOST_ENTRIES = 2**18  # of the streams' matrices at once; more would fill a CPU's cache and memory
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


def suits_shaped_kernel(channel: Tensor, plan: Plan, banded: bool) -> bool:
    """It has no CUDA text, so a GPU's tensors are copied to it, and only if it is asked for.

    It solves in the space of the rows, so PyTorch is faster on bundles, and where users far
    outnumber the antennas.
    """
    rows, aps, antennas = channel.shape[-3:]
    is_chosen = plan.backend == "kernel" or (plan.backend == "auto" and channel.is_cpu)
    return is_chosen and not (banded or channel.is_meta) and rows <= max(32, 4 * aps * antennas)


def shaped_part(problem: Problem) -> int:
    """How many samples PyTorch takes at once with no gradient, or 0 if it takes them all."""
    most = max(1, _MOST_ENTRIES // (problem.users * problem.channel.shape[-2:].numel() ** 2))
    return most if problem.channel.is_cpu and problem.valid.numel() > most else 0


def run_shaped(problem: Problem, iterate: Gaussian, plan: Plan, loading: Tensor | None) -> Tensors:
    """The outputs of a plan of the shaped model, with no gradient, in the problem's precision."""
    channel, samples = problem.channel, problem.valid.shape

    def on(backend: str, change: Callable[[Tensor], Tensor]) -> Tensors:
        def changed(parts: Any) -> list[Any]:
            return [change(part) if isinstance(part, Tensor) else part for part in parts]

        stated = Problem(*changed(problem)), Gaussian(*changed(iterate))
        return _module(backend, shaped=True).run(*stated, plan, *changed([loading]))

    def some(first: int, values: Tensor) -> Tensor:
        return values.flatten(0, len(samples) - 1)[first : first + most]

    if suits_shaped_kernel(channel, plan, problem.counted is not None):
        try:
            found = on("kernel", Tensor.cpu)
        except Unavailable as error:
            if plan.backend != "auto":
                raise
            announce(f"{error}, so cfquant uses backend='torch', which is far slower")
        else:
            found = _in_precision(found, shaped_iterate.outputs_of(plan), channel.dtype)
            return {name: part.to(channel.device) for name, part in found.items()}
    if not (most := shaped_part(problem)):
        return _module("torch", shaped=True).run(problem, iterate, plan, loading)
    parts = [on("torch", functools.partial(some, at)) for at in range(0, samples.numel(), most)]
    return {
        name: torch.cat([one[name] for one in parts]).unflatten(0, samples) for name in parts[0]
    }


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
def _module(name: str, shaped: bool = False) -> Any:
    with loading(f"the back end {name!r}"):
        return importlib.import_module(BACKENDS[name].shaped if shaped else BACKENDS[name].module)


def _in_precision(tensors: Tensors, table: Any, dtype: torch.dtype) -> Tensors:
    def cast(name: str, tensor: Tensor) -> Tensor:
        field = table[name]
        if field.kind not in ("complex", "real"):
            return tensor
        wanted = field.dtype(dtype)
        return tensor if tensor.dtype == wanted else tensor.to(wanted)

    return {name: cast(name, tensor) for name, tensor in tensors.items()}
