"""The choice of back end, for the forward and the backward pass."""

from collections.abc import Callable

import torch
from torch import Tensor

from cfquant.backends.reference import loop
from cfquant.backends.reference.problem import DIFFERENTIABLE, Inputs, Outputs, Settings
from cfquant.core.constants import is_wide
from cfquant.core.tensors import real_dtype, widest_float


def uses_kernel(backend: str, device: torch.device) -> bool:
    """Whether this choice of back end means the CPU kernel on this device."""
    if backend == "kernel" and device.type != "cpu":
        raise ValueError(f"backend='kernel' runs on the CPU only, but the channel is on {device}")
    return backend != "torch" and device.type == "cpu"


def solve(inputs: Inputs, settings: Settings) -> Outputs:
    """The design, in contiguous tensors."""
    if uses_kernel(settings.backend, inputs.channel.device):
        from cfquant.backends.kernel import launch  # here, so that a GPU user never loads Numba

        outputs = launch.solve(_widened(inputs), settings)
    else:
        outputs = loop.solve(_widened(inputs), settings)
    if outputs.precoder.dtype != inputs.channel.dtype:
        outputs = Outputs(*(_in_precision(part, inputs.channel) for part in outputs))
    return Outputs(*(part.contiguous() for part in outputs))


def gradients(inputs: Inputs, seeds: Outputs, settings: Settings) -> dict[str, Tensor]:
    """The gradient of each differentiable input that is present, given the outputs' `seeds`.

    The forward pass is run again here, so nothing but the inputs is held until then.
    """
    wide = _widened(inputs)
    seeds = Outputs(*(_in_precision(seed, wide.channel) for seed in seeds))
    # The kernel's backward pass covers the paper's problem, exact or learned.
    options = (inputs.priority, inputs.ap_budget, inputs.error_cov)
    papers = settings.objective == "mse" and all(option is None for option in options)
    if papers and uses_kernel(settings.backend, inputs.channel.device):
        from cfquant.backends.kernel import launch

        found = launch.gradients(wide, seeds, settings)
    else:
        found = _pull_back(lambda given: _floats(loop.solve(given, settings)), wide, _floats(seeds))
    return {name: part.to(getattr(inputs, name).dtype) for name, part in found.items()}


def _widened(inputs: Inputs) -> Inputs:
    """In double precision where Woodbury's identity is used, since it is poor in single."""
    users, _, antennas = inputs.channel.shape[-3:]
    if inputs.error_cov is not None or not is_wide(users, antennas):
        return inputs
    dtype = torch.promote_types(widest_float(inputs.channel.device), torch.complex64)
    init = None if inputs.init is None else inputs.init.to(dtype)
    return inputs._replace(channel=inputs.channel.to(dtype), init=init)


def _in_precision(values: Tensor, like: Tensor) -> Tensor:
    dtype = like.dtype if values.is_complex() else real_dtype(like)
    return values if values.dtype in (dtype, torch.int64) else values.to(dtype)


def _floats(outputs: Outputs) -> tuple[Tensor, ...]:
    return outputs.precoder, outputs.gain, outputs.eta, outputs.objective


def _pull_back(
    function: Callable[[Inputs], tuple[Tensor, ...]], inputs: Inputs, seeds: tuple[Tensor, ...]
) -> dict[str, Tensor]:
    present = {name: getattr(inputs, name) for name in DIFFERENTIABLE}
    present = {name: tensor for name, tensor in present.items() if tensor is not None}
    pull = torch.func.vjp(lambda values: function(inputs._replace(**values)), present)[1]
    # Autograd may return views of one another, which an operator must not.
    return {name: part.clone() for name, part in pull(seeds)[0].items()}
