"""Running a plan as an operator, with its gradient and its rules for tracing and `vmap`.

Tensors travel as a list, beside their names joined by spaces. `operators.bcd` is the public face of
the whole plan, and shares this gradient.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from cfquant import backends
from cfquant.problem.plan import GIVEN, Plan, Tensors, empty_outputs, output_dtype, outputs_of
from cfquant.problem.shaping import FINEST_DEVIATION
from cfquant.support import dispatch

Operator = Callable[[Tensors, Plan], Sequence[Tensor]]

# Programs that were exported with version 0.1 name these fields of the iterate as on the left.
_RENAMED = {"emphasis": "weight_boost", "rents": "pass_prices"}
_RENAMED |= {"units": "grid_scales", "best": "best_precoder", "best_units": "best_grid_scales"}
NO_NETWORKS = (
    "cfquant's operators no longer take a network's tweaks; call or export "
    "Unrolled.pretrained(generation=) or Unrolled.load(file) instead"
)


def run(given: Tensors, plan: Plan, operator: Operator | None = None) -> Tensors:
    """The outputs of a plan, for tensors that are checked and expanded to the same sample axes."""
    operator, tensors = operator or _as_operator, given.values()
    if dispatch.is_unobserved(*tensors):
        # Nothing could tell the difference, and dispatching is slow beside a single channel.
        if not dispatch.needs_gradient(*tensors):
            return _directly(given, plan)
        outputs = _Differentiable.apply(_listed, " ".join(given), plan, *tensors)
    elif dispatch.is_transformed():
        outputs = _Differentiable.apply(operator, " ".join(given), plan, *tensors)
    else:
        outputs = operator(given, plan)
    return dict(zip(outputs_of(plan.stages), outputs, strict=True))


def run_inside_operator(given: Tensors, plan: Plan) -> list[Tensor]:
    """The body of an operator."""
    dispatch.refuse_forward_mode()
    with dispatch.ordinary_dispatch():
        return _listed(given, plan)


def shapes(given: Tensors, plan: Plan) -> list[Tensor]:
    """An operator's outputs, with no values."""
    return list(empty_outputs(given, plan, output_dtype(given, plan.stages)).values())


def pull_back(
    given: Tensors, seeds: Sequence[Tensor | None], needed: Sequence[bool], plan: Plan
) -> Tensors:
    """The gradients of the tensors that need one, from those of the outputs."""
    table = outputs_of(plan.stages)
    seeded = {
        name: seed
        for name, seed in zip(table, seeds, strict=True)
        if seed is not None and table[name].differentiable
    }
    pairs = zip(given, needed, strict=True)
    wanted = [name for name, need in pairs if need and GIVEN[name].differentiable]
    if not (seeded and wanted):
        return {}
    tensors = [*given.values(), *seeded.values()]
    if dispatch.is_unobserved(*tensors) and not torch.is_grad_enabled():
        with torch.autocast(given["channel"].device.type, enabled=False):
            return backends.gradients(given, seeded, wanted, plan)
    names = (" ".join(given), " ".join(seeded), " ".join(wanted))
    return dict(zip(wanted, _FirstDerivative.apply(names, plan, *tensors), strict=True))


def _directly(given: Tensors, plan: Plan) -> Tensors:
    device = given["channel"].device.type
    if not torch.is_autocast_enabled(device):  # the context alone would cost microseconds
        return backends.run(given, plan)
    with torch.autocast(device, enabled=False):
        return backends.run(given, plan)


def _listed(given: Tensors, plan: Plan) -> list[Tensor]:
    return list(_directly(given, plan).values())


def _named(names: str, tensors: Sequence[Tensor]) -> Tensors:
    now = [_RENAMED.get(name, name) for name in names.split()]
    if "tweaks" in now:
        raise ValueError(NO_NETWORKS)
    return dict(zip(now, tensors, strict=False))


def _as_operator(given: Tensors, plan: Plan) -> list[Tensor]:
    return _steps(list(given.values()), " ".join(given), *plan)


# Exported programs hold these operators, so a new argument comes last and has a default.
PLAN_SCHEMA = (
    "int stages, SymInt rounds, str backend, str objective, float softness, SymInt joints, "
    "SymInt bundle, int streams, bool floored, SymInt passes=0, SymInt passed=0, SymInt breadth=1, "
    f'str grid="fixed", float finest={FINEST_DEVIATION:.16f}, str levels="", '
    "SymInt user_antennas=1, SymInt done=0"
)


@torch.library.custom_op(
    "cfquant::_steps",
    mutates_args=(),
    schema=f"(Tensor[] tensors, str names, {PLAN_SCHEMA}) -> Tensor[]",
)
def _steps(tensors: list[Tensor], names: str, *plan: Any) -> list[Tensor]:
    return run_inside_operator(_named(names, tensors), Plan(*plan))


@_steps.register_fake
def _step_shapes(tensors: list[Tensor], names: str, *plan: Any) -> list[Tensor]:
    return shapes(_named(names, tensors), Plan(*plan))


def _save_steps(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    tensors, ctx.names, *plan = inputs
    ctx.plan = Plan(*plan)
    ctx.save_for_backward(*tensors)


def _steps_backward(ctx: Any, seeds: list[Tensor | None]) -> tuple[Any, ...]:
    given = _named(ctx.names, ctx.saved_tensors)
    found = pull_back(given, seeds, ctx.needs_input_grad[0], ctx.plan)
    return list(map(found.get, given)), *[None] * (len(ctx.needs_input_grad) - 1)


_steps.register_autograd(_steps_backward, setup_context=_save_steps)


# An operator of its own, so that a compiler sees one node in place of thousands.
@torch.library.custom_op(
    "cfquant::_gradients",
    mutates_args=(),
    schema=f"(Tensor[] tensors, str names, str seeded, str wanted, {PLAN_SCHEMA}) -> Tensor[]",
)
def _gradients(
    tensors: list[Tensor], names: str, seeded: str, wanted: str, *plan: Any
) -> list[Tensor]:
    given = _named(names, tensors)
    seeds = _named(seeded, tensors[len(given) :])
    with dispatch.ordinary_dispatch():
        return list(backends.gradients(given, seeds, wanted.split(), Plan(*plan)).values())


@_gradients.register_fake
def _gradient_shapes(tensors: list[Tensor], names: str, _: str, wanted: str, *__: Any) -> Any:
    given = _named(names, tensors)
    return [given[name].new_empty(given[name].shape) for name in wanted.split()]


def map_as_samples(operator: Any) -> None:
    """Under `vmap`, the mapped axis becomes one more sample axis."""

    @operator.register_vmap
    def mapped(info: Any, axes: tuple[Any, ...], tensors: list[Tensor], *rest: Any) -> Any:
        pairs = zip(tensors, axes[0], strict=True)
        outputs = operator([dispatch.in_front(*pair, info.batch_size) for pair in pairs], *rest)
        return outputs, [0] * len(outputs)


map_as_samples(_steps)
map_as_samples(_gradients)


class _Differentiable(torch.autograd.Function):
    """A plan for plain autograd, and for `torch.func.grad`, which ignores registered formulas."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        operator, names, plan, *tensors = arguments
        return (*operator(_named(names, tensors), plan),)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        _, ctx.names, ctx.plan, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        given = _named(ctx.names, ctx.saved_tensors)
        found = pull_back(given, seeds, ctx.needs_input_grad[3:], ctx.plan)
        return None, None, None, *map(found.get, given)


class _FirstDerivative(torch.autograd.Function):
    """The gradients' operator, made to refuse a second derivative under every transform."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        names, plan, *tensors = arguments
        return (*_gradients(tensors, *names, *plan),)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *seeds: Any) -> Any:
        raise NotImplementedError("cfquant has first derivatives only")
