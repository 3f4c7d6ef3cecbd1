"""The kernel as a back end."""

from cfquant.backends.kernel import cpu, gpu
from cfquant.backends.kernel.calls import Call
from cfquant.problem.plan import Plan, Tensors


def run(given: Tensors, plan: Plan) -> Tensors:
    """See `backends.run`."""
    return gradients(given, {}, [], plan)


def gradients(given: Tensors, seeds: Tensors, wanted: list[str], plan: Plan) -> Tensors:
    """See `backends.gradients`."""
    call = Call(given, seeds, wanted, plan)
    if call.samples:
        (gpu if gpu.handles(call.device) else cpu).launch(call)
    return call.results
