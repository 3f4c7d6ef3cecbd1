"""Running a plan of the shaped model.

Its rounds are ordinary PyTorch wherever a gradient is likely to be asked for. Otherwise they, and
always the passes, are one operator to the compiler, which does not look into it. That may take the
kernel.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from cfquant import backends
from cfquant.backends.operators import plans
from cfquant.backends.reference.shaped import loop
from cfquant.backends.reference.shaped.known import Known
from cfquant.problem.normalization import Problem
from cfquant.problem.plan import Plan, Tensors
from cfquant.problem.shaped_iterate import Gaussian, outputs_of
from cfquant.support import dispatch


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
    is_needed = (
        needs_pytorch(plan, *given.values()) if on_kernel else wants_gradient(*given.values())
    )
    if not plan.passes and (is_plain or is_needed):
        return loop.run(problem, iterate, plan, None, known)
    if loading is not None:
        given["loading"] = loading
    if problem.known_gain:
        given["known_gain"] = problem.valid  # true if it is there
    if not plan.passes and wants_gradient(*given.values()):
        found = _Recomputed.apply(" ".join(given), plan, *given.values())
    elif dispatch.is_unobserved(*(tensors := [part.detach() for part in given.values()])):
        found = _directly(tensors, " ".join(given), plan)
    else:
        found = _shaped(tensors, " ".join(given), *plan)
    return dict(zip(outputs_of(plan), found, strict=True))


def needs_pytorch(plan: Plan, *tensors: Any) -> bool:
    """Whether a gradient calls for PyTorch's text in the forward pass too.

    A design that is not soft seldom sees a backward pass, so there the kernel goes first.
    """
    held = [part for part in tensors if isinstance(part, Tensor)]
    may_wait = not plan.softness and dispatch.is_unobserved(*held)
    return wants_gradient(*held) and not (may_wait and all(part.is_cpu for part in held))


def wants_gradient(*tensors: Any) -> bool:
    """Whether a derivative may be taken, in reverse or in forward mode, of these or of None."""
    held = [part for part in tensors if isinstance(part, Tensor)]
    return dispatch.needs_gradient(*held) or dispatch.is_transformed() or dispatch.is_forward_mode()


def _records(
    tensors: Sequence[Tensor], names: str, plan: Plan
) -> tuple[Problem, Gaussian, Plan, Any]:
    given: dict[str, Any] = dict(zip(names.split(), tensors, strict=True))
    given["users"], given["streams"] = given["channel"].shape[-3] // plan.bundle, plan.streams
    given["levels"], given["known_gain"] = plan.levels, "known_gain" in given
    problem = Problem._make(map(given.get, Problem._fields))
    return problem, Gaussian._make(map(given.get, Gaussian._fields)), plan, given.get("loading")


def _directly(tensors: Sequence[Tensor], names: str, plan: Plan) -> list[Tensor]:
    return list(backends.run_shaped(*_records(tensors, names, plan)).values())


class _Recomputed(torch.autograd.Function):
    """The kernel's rounds, which keep only their inputs. A backward pass makes them in PyTorch."""

    @staticmethod
    def forward(ctx: Any, names: str, plan: Plan, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.names, ctx.plan = names, plan
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return tuple(_directly(tensors, names, plan))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[2:]
        leaves = [
            x.detach().requires_grad_(y) for x, y in zip(ctx.saved_tensors, needed, strict=True)
        ]
        with torch.enable_grad():
            outputs = loop.run(*_records(leaves, ctx.names, ctx.plan)).values()
        pairs = [
            (x, y) for x, y in zip(outputs, seeds, strict=True) if y is not None and x.requires_grad
        ]
        if pairs:
            torch.autograd.backward([x for x, _ in pairs], [y for _, y in pairs])
        return None, None, *[leaf.grad for leaf in leaves]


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
