"""The kernel as a back end."""

import torch

from cfquant.backends.kernel import cpu, gpu
from cfquant.backends.kernel.calls import Call
from cfquant.problem.plan import PRECODER, Plan, Tensors
from cfquant.support.machine import Unavailable, announce

_A_LAUNCH = 5.0  # µs: about what the host takes to issue one of PyTorch's operators


def run(given: Tensors, plan: Plan) -> Tensors:
    """See `backends.run`."""
    return gradients(given, {}, [], plan)


def gradients(given: Tensors, seeds: Tensors, wanted: list[str], plan: Plan) -> Tensors:
    """See `backends.gradients`."""
    call = Call(given, seeds, wanted, plan)
    if call.samples and not gpu.handles(call.device):
        cpu.launch(call)
    elif call.samples:
        try:
            gpu.launch(call)
        except Unavailable as error:
            if plan.backend != "auto" or not (_host_is_faster(call) and gpu.may_wait(call.device)):
                raise
            announce(f"{error}, so cfquant uses the CPU kernel, and copies the tensors to and fro")
            given, seeds = ({x: part.cpu() for x, part in held.items()} for held in (given, seeds))
            cpu.launch(on_host := Call(given, seeds, wanted, plan))
            return {name: part.to(call.device) for name, part in on_host.results.items()}
    return call.results


def launches_in_pytorch(plan: Plan, aps: int, antennas: int) -> int:
    """About how many operators the other back end takes for a plan, whatever the batch."""
    sweeps = max(plan.rounds - plan.joints, 0) * bool(plan.stages & PRECODER)
    return 160 + 480 * plan.rounds + 270 * aps * sweeps + (400 + 180 * aps * antennas) * plan.passes


def _host_is_faster(call: Call) -> bool:
    """Whether the CPU kernel ends before PyTorch could issue its operators.

    A backward pass takes both about three times as long.
    """
    plan, sizes = call.form.plan, dict(call.form.sizes)
    a_round = 0.6 + 2.2e-4 * sizes["users"] * call.coefficients  # µs on one core
    work = call.samples * a_round * (1 + plan.rounds + 7 * plan.passes)
    threads = min(torch.get_num_threads(), call.samples)
    return work / threads < _A_LAUNCH * launches_in_pytorch(plan, sizes["aps"], sizes["antennas"])
