"""`torch.ops.cfquant.bcd`: the whole plan, as one public operator with named arguments."""

import ast
import re
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from cfquant import backends
from cfquant.backends.operators import plans
from cfquant.problem.arguments import check_choice
from cfquant.problem.objectives import OBJECTIVES
from cfquant.problem.options import OPTIONS, Inputs, checked
from cfquant.problem.plan import RESULTS, WHOLE, Plan, Tensors
from cfquant.support import dispatch
from cfquant.support.fields import present

# It only ever gains optional trailing arguments.
_SCHEMA = (
    "(Tensor channel, Tensor? budget, Tensor power, Tensor noise, SymInt iterations=15, "
    'Tensor? init=None, Tensor? bits=None, str backend="auto", str objective="mse", '
    "Tensor? priority=None, Tensor? ap_budget=None, Tensor? mask=None, Tensor? error_cov=None, "
    "Tensor? tweaks=None, Tensor? ap_power=None, Tensor? user_noise=None, "
    "bool known_gain=False"  # as it was before this argument, since exported programs hold calls
    ") -> (Tensor, Tensor, Tensor, Tensor, Tensor)"
)


@torch.library.custom_op("cfquant::bcd", mutates_args=(), schema=_SCHEMA)
def bcd(*arguments: Any) -> tuple[Tensor, ...]:
    """(precoder, gain, eta, bits, objective). See `cfquant.BCD` for shapes and units."""
    with dispatch.ordinary_dispatch():
        return (*plans.run_inside_operator(*_checked(arguments)),)


_DEFAULTS = {  # of all arguments, in order
    name: ast.literal_eval(default or "None")
    for name, default in re.findall(r" (\w+)(?:=([^,)]+))?[,)]", _SCHEMA.partition("->")[0])
}


def call(given: Tensors, plan: Plan) -> Sequence[Tensor]:
    """The operator, for `plans.run`."""
    named = {**given, "iterations": plan.rounds, "backend": plan.backend}
    named.update(objective=plan.objective, known_gain="known_gain" in given)
    return bcd(*[named.get(name) for name in _DEFAULTS])


def _split(arguments: Sequence[Any]) -> tuple[Inputs, Plan]:
    """The operator's arguments, of which PyTorch leaves out those at the end that are defaults."""
    named = _DEFAULTS | dict(zip(_DEFAULTS, arguments, strict=False))
    if named["tweaks"] is not None:
        raise ValueError(plans.NO_NETWORKS)
    plan = Plan(WHOLE, named["iterations"], named["backend"], named["objective"])
    is_known = named["known_gain"] and named["error_cov"] is not None
    named["known_gain"] = named["channel"].new_ones((), dtype=torch.bool) if is_known else None
    return Inputs._make(map(named.get, OPTIONS)), plan


def _checked(arguments: Sequence[Any]) -> tuple[Tensors, Plan]:
    inputs, plan = _split(arguments)
    check_choice("backend", plan.backend, backends.CHOICES)
    check_choice("objective", plan.objective, OBJECTIVES)
    if plan.rounds < 1:
        raise ValueError(f"iterations must be at least 1, got {plan.rounds}")
    return present(checked(inputs)), plan


@bcd.register_fake
def _shapes(*arguments: Any) -> tuple[Tensor, ...]:
    return (*plans.shapes(*_checked(arguments)),)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    given, ctx.plan = _split(inputs)
    ctx.save_for_backward(*given)


def _backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
    inputs = Inputs._make(ctx.saved_tensors)
    needed = dict(zip(_DEFAULTS, ctx.needs_input_grad, strict=False))
    given = present(checked(inputs))
    found = plans.pull_back(given, seeds, [needed[name] for name in given], ctx.plan)
    found = {name: part.sum_to_size(getattr(inputs, name).shape) for name, part in found.items()}
    return tuple(map(found.get, _DEFAULTS))


bcd.register_autograd(_backward, setup_context=_save)


@bcd.register_vmap
def _mapped(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> Any:
    """The mapped axis becomes one more sample axis."""
    inputs, plan = _split(
        [
            dispatch.in_front(part, axis, info.batch_size) if isinstance(part, Tensor) else part
            for part, axis in zip(arguments, axes, strict=True)
        ]
    )
    sample_axes = inputs.channel.ndim - 3
    aligned = {  # a tensor may leave out leading axes
        name: tensor[(slice(None), *[None] * (sample_axes + len(OPTIONS[name].axes) - tensor.ndim))]
        for name, tensor in present(inputs).items()
        if name != "known_gain"
    }
    return call(present(inputs) | aligned, plan), (0,) * len(RESULTS)
