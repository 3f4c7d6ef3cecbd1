"""Running a plan of the shaped model.

Its rounds are ordinary PyTorch wherever a gradient may be asked for. Otherwise they, and always the
passes, are one operator to the compiler, which does not look into it. That may take the kernel.
"""

from typing import Any

import torch
from torch import Tensor

from cfquant import backends
from cfquant.backends.operators import dispatch, plans
from cfquant.backends.reference.shaped import loop
from cfquant.backends.reference.shaped.known import Known
from cfquant.problem.normalization import Problem
from cfquant.problem.plan import Plan, Tensors
from cfquant.problem.shaped_iterate import Gaussian, outputs_of


def run(
    problem: Problem,
    iterate: Gaussian,
    plan: Plan,
    loading: Tensor | None = None,
    known: Known | None = None,
) -> Tensors:
    """The outputs of a plan. One with passes has no gradient."""
    pairs = zip((*Problem._fields, *Gaussian._fields), (*problem, *iterate), strict=True)
    given = {name: part for name, part in pairs if isinstance(part, Tensor)}
    on_kernel = backends.suits_shaped_kernel(problem.channel, plan, problem.counted is not None)
    is_plain = not (on_kernel or torch.compiler.is_compiling() or backends.shaped_part(problem))
    if not plan.passes and (is_plain or wants_gradient(*given.values())):
        return loop.run(problem, iterate, plan, None, known)
    if loading is not None:
        given["loading"] = loading
    if problem.known_gain:
        given["known_gain"] = problem.valid  # true if it is there
    tensors = [part.detach() for part in given.values()]
    if dispatch.is_unobserved(*tensors):
        found = _directly(tensors, " ".join(given), plan)
    else:
        found = _shaped(tensors, " ".join(given), *plan)
    return dict(zip(outputs_of(plan), found, strict=True))


def wants_gradient(*tensors: Any) -> bool:
    """Whether a derivative may be taken, in reverse or in forward mode, of these or of None."""
    held = [part for part in tensors if isinstance(part, Tensor)]
    return dispatch.needs_gradient(*held) or dispatch.is_transformed() or dispatch.is_forward_mode()


def _directly(tensors: list[Tensor], names: str, plan: Plan) -> list[Tensor]:
    given: dict[str, Any] = dict(zip(names.split(), tensors, strict=True))
    given["users"], given["streams"] = given["channel"].shape[-3] // plan.bundle, plan.streams
    given["levels"], given["known_gain"] = plan.levels, "known_gain" in given
    problem = Problem._make(map(given.get, Problem._fields))
    iterate = Gaussian._make(map(given.get, Gaussian._fields))
    return list(backends.run_shaped(problem, iterate, plan, given.get("loading")).values())


@torch.library.custom_op(
    "cfquant::_shaped",
    mutates_args=(),
    schema=f"(Tensor[] tensors, str names, {plans.PLAN_SCHEMA}) -> Tensor[]",
)
def _shaped(tensors: list[Tensor], names: str, *plan: Any) -> list[Tensor]:
    with dispatch.ordinary_dispatch():  # an operator may not return its inputs
        found = _directly(tensors, names, Plan(*plan))
        return [part.clone(memory_format=torch.contiguous_format) for part in found]


@_shaped.register_fake
def _shapes(tensors: list[Tensor], names: str, *settings: Any) -> list[Tensor]:
    channel, plan = tensors[names.split().index("channel")], Plan(*settings)
    samples, sizes = channel.shape[:-3], plan.sizes(channel)
    return [
        channel.new_empty((*samples, *field.shape(sizes)), dtype=field.dtype(channel.dtype))
        for field in outputs_of(plan).values()
    ]


plans.map_as_samples(_shaped)
