"""A few small samples on which a GPU's kernel must agree with the CPU's."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from cfquant.backends.kernel import cpu
from cfquant.backends.kernel.calls import Call, Form
from cfquant.problem.guards import LEAST_WOODBURY
from cfquant.problem.options import OPTIONS
from cfquant.problem.plan import (
    BITS,
    FINISH,
    GIVEN,
    ITERATE,
    ROUND,
    START,
    WHOLE,
    Plan,
    Tensors,
    outputs_of,
)
from cfquant.problem.shaping import STRICT_PASSES
from cfquant.support.fields import Field

_SAMPLES = 3  # odd, so that half a warp stays idle
_TOLERANCE = {torch.complex64: 2e-3, torch.complex128: 1e-9}  # of a result's largest entry
_UNWRITTEN = -7  # so that a kernel that does nothing cannot pass
_SCALES = {"noise": 0.1, "init": 0.2, "antenna_power": 0.4}  # of values near 1

Launch = Callable[[Call], None]


def disagreement(
    form: Form, device: torch.device, launch: Launch, serves: Callable[[Call], bool]
) -> str | None:
    """What differs when `launch` runs those small calls like `form` that it `serves`."""
    plan, checked = _small_plan(form.plan), False
    for shape in _shapes(form):
        given, seeds, wanted = _small_call(form, plan, *shape)
        if not serves(expected := Call(given, seeds, wanted, plan)):
            continue
        given, seeds = (
            {name: part.to(device) for name, part in group.items()} for group in (given, seeds)
        )
        found, checked = Call(given, seeds, wanted, plan), True
        for call, run in ((expected, cpu.launch), (found, launch)):
            for part in call.results.values():
                part.fill_(_UNWRITTEN)
            run(call)
        if fault := _difference(found, expected):
            return fault
    return None if checked else "there is no small call to check it on"


def _difference(found: Call, expected: Call) -> str | None:
    backward = bool(expected.form.wanted)
    truths = {name: part for name, part in expected.results.items() if part.numel()}
    # A sample's gradients come from the same sums, so each may have the last bit of the largest.
    peaks = torch.stack([_peaks(truth) for truth in truths.values()]).amax(0)
    rounding = backward * torch.finfo(expected.form.dtype).eps * peaks
    for name, truth in truths.items():
        errors = _peaks(found.results[name].cpu() - truth) - rounding
        # A last bit can move a value to the next grid point, so passes may spoil one sample.
        error = float(errors.sort().values[-2 if expected.form.plan.passes else -1])
        largest = float((truth * (truth != _UNWRITTEN)).abs().max())  # a bundle skips rows
        # Every seed is of order one, so a gradient far below that is rounding error.
        if not error <= _TOLERANCE[expected.form.dtype] * max(largest, 0.1 * backward):
            what = f"the gradient of {name}" if backward else name
            return f"{what} is off by {error:.2g} of {largest:.2g}"
    return None


def _peaks(values: Tensor) -> Tensor:
    """Each sample's largest magnitude."""
    return values.abs().view(_SAMPLES, -1).amax(-1).double()


def _small_plan(plan: Plan) -> Plan:
    """A loop gets two rounds, of which the second sweeps."""
    return plan._replace(
        rounds=2 if plan.stages & START and plan.stages & BITS else min(plan.rounds, 2),
        softness=0.5 * (plan.softness > 0),
        passes=min(plan.passes, 2),
        passed=min(plan.passed, STRICT_PASSES),
        breadth=min(plan.breadth, 2),
        joints=min(plan.joints, 1),
        bundle=min(plan.bundle, 2),
        streams=min(plan.streams, 2),
        user_antennas=min(plan.user_antennas, 3),
    )


def _shapes(form: Form) -> Iterator[tuple[int, int, int]]:
    """(K, L, N) for each class of sizes. The joint update differs if K > L·N, so it gets both."""
    own = min(dict(form.sizes)["antennas"], LEAST_WOODBURY // 2)
    yield from ((18, 7, 3), (2, 3, LEAST_WOODBURY + 1), (6, 7, own), (6, 17, own))
    if form.plan.joints or form.plan.passes:
        yield from ((18, 3, 3), (14, 1, own))


def _small_call(
    form: Form, plan: Plan, users: int, aps: int, antennas: int
) -> tuple[Tensors, Tensors, list[str]]:
    """What is given, the seeds, and the names of the gradients."""
    generator, host = torch.Generator().manual_seed(0), torch.device("cpu")
    channel = torch.empty(users * plan.bundle, aps, antennas, device=host)
    sizes = plan.sizes(channel)

    def draw(field: Field) -> Tensor:
        shape, dtype = (_SAMPLES, *field.shape(sizes), 2), field.dtype(form.dtype)
        pairs = torch.rand(shape, dtype=torch.float64, generator=generator, device=host)
        if field.kind == "complex":
            return torch.view_as_complex(2 * pairs - 1).to(dtype)
        values = {"bits": 7 * pairs, "mask": pairs < 0.8}.get(field.kind, 0.5 + pairs)
        return values[..., 0].to(dtype)

    scales = _SCALES | {"budget": 1.5 * users * aps * antennas, "ap_budget": 1.5 * users * antennas}
    given = {name: draw(GIVEN[name]) for name in form.given}
    given |= {name: given[name] * scales[name] for name in given if name in scales}
    if "error_cov" in given:
        given["error_cov"] = 0.01 * given["error_cov"].mH @ given["error_cov"]
    if "entries" in given:
        given["entries"] = given["entries"].new_tensor([plan.bundle, 1, plan.bundle])
    given |= _iterate(given, plan)
    wanted = [name for name in given if form.wanted and GIVEN[name].differentiable]
    outputs = outputs_of(plan.stages).items()
    return given, {name: draw(f) for name, f in outputs if wanted and f.differentiable}, wanted


def _iterate(given: Tensors, plan: Plan) -> Tensors:
    """The fields that a single step takes, from a first round."""
    if ITERATE.keys().isdisjoint(given):
        return {}
    problem = {name: given[name] for name in OPTIONS.keys() & given.keys()}
    # A first pass must not start on the grid, whose outermost points lie on the edge of clipping.
    passes = int("grid_scales" in given)
    plan = plan._replace(stages=WHOLE & ~FINISH | ROUND * passes, rounds=1, passes=passes)
    first = Call(problem, {}, [], plan._replace(softness=0.0))
    cpu.launch(first)
    return {name: part for name, part in first.results.items() if name in given}
