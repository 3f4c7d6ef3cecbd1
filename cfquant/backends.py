"""The choice of back end, for the forward and the backward pass."""

from collections.abc import Callable

import torch
from torch import Tensor

from cfquant.arguments import check_choice
from cfquant.constants import BACKENDS
from cfquant.solver import loop
from cfquant.solver.problem import Inputs, Outputs, normalize
from cfquant.solver.start import start
from cfquant.tensors import finite_samples, only_valid

DIFFERENTIABLE = ("channel", "budget", "power", "noise", "init")


def uses_kernel(backend: str, device: torch.device) -> bool:
    """Whether this choice of back end means the CPU kernel on this device."""
    check_choice("backend", backend, BACKENDS)
    if backend == "kernel" and device.type != "cpu":
        raise ValueError(f"backend='kernel' runs on the CPU only, but the channel is on {device}")
    return backend != "torch" and device.type == "cpu"


def solve(inputs: Inputs, iterations: int, backend: str) -> Outputs:
    """The design, in contiguous tensors."""
    if uses_kernel(backend, inputs.channel.device):
        from cfquant.kernel import launch  # here, so that a GPU user never loads Numba

        return launch.solve(inputs, iterations)
    return Outputs(*(part.contiguous() for part in loop.solve(inputs, iterations)))


def gradients(inputs: Inputs, outputs: Outputs, seeds: Outputs, backend: str) -> dict[str, Tensor]:
    """The gradient of each differentiable input that is present, given the outputs' `seeds`.

    The forward pass is run again here, so nothing but inputs and outputs is held until then.
    """
    if uses_kernel(backend, inputs.channel.device):
        return _kernel_gradients(inputs, outputs, seeds)
    iterations = outputs.objective.shape[-1]
    return _pull_back(lambda given: _floats(loop.solve(given, iterations)), inputs, _floats(seeds))


def _kernel_gradients(inputs: Inputs, outputs: Outputs, seeds: Outputs) -> dict[str, Tensor]:
    """The kernel differentiates the loop. Autograd does the start and the change of units."""
    from cfquant.kernel import launch

    def around_loop(given: Inputs) -> tuple[Tensor, ...]:
        problem = normalize(given)
        units = torch.zeros_like(given.power) if problem.units is None else problem.units
        scales = problem.amplitude.log(), problem.noise_amplitude.log()
        return problem.channel, units.double(), *start(problem), *scales

    valid = finite_samples(outputs.objective, 1)
    by_power = (seeds.precoder.conj() * outputs.precoder).real.sum((-3, -2, -1))
    by_noise = -(seeds.gain * outputs.gain).sum(-1)
    scales = only_valid(valid, by_power, 0.0), only_valid(valid, by_noise, 0.0)
    return _pull_back(around_loop, inputs, (*launch.loop_gradients(inputs, seeds), *scales))


def _floats(outputs: Outputs) -> tuple[Tensor, ...]:
    return outputs.precoder, outputs.gain, outputs.eta, outputs.objective


def _pull_back(
    function: Callable[[Inputs], tuple[Tensor, ...]], inputs: Inputs, seeds: tuple[Tensor, ...]
) -> dict[str, Tensor]:
    present = {name: getattr(inputs, name) for name in DIFFERENTIABLE}
    present = {name: tensor for name, tensor in present.items() if tensor is not None}
    pull = torch.func.vjp(lambda values: function(inputs._replace(**values)), present)[1]
    return pull(seeds)[0]
