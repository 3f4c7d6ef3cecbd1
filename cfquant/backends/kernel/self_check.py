"""A few small samples on which a GPU's kernel must agree with the CPU's."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from cfquant.backends.kernel import cpu
from cfquant.backends.kernel.calls import Call, Form
from cfquant.core.fields import Field
from cfquant.core.guards import LEAST_WOODBURY
from cfquant.core.options import OPTIONS
from cfquant.core.plan import FINISH, GIVEN, ITERATE, WHOLE, Plan, Tensors, outputs_of

_SAMPLES = 3  # odd, so that half a warp stays idle
_TOLERANCE = {torch.complex64: 2e-3, torch.complex128: 1e-9}  # of a result's largest entry


def disagreement(
    form: Form, device: torch.device, launch: Callable[[Call], None], serves: Callable[[Call], bool]
) -> str | None:
    """What differs when `launch` runs a small call like `form`, of the kind that it `serves`."""
    plan = form.plan._replace(
        rounds=min(form.plan.rounds, 2), softness=0.5 * (form.plan.softness > 0)
    )
    given, seeds, wanted = next(part for part in _calls(form, plan) if serves(Call(*part, plan)))
    expected = Call(given, seeds, wanted, plan)
    cpu.launch(expected)
    moved = [{name: part.to(device) for name, part in group.items()} for group in (given, seeds)]
    found = Call(moved[0], moved[1], wanted, plan)
    for part in found.results.values():  # so that a kernel that does nothing cannot pass
        part.fill_(-7)
    launch(found)
    for name, truth in expected.results.items():
        if truth.numel():
            error, largest = (found.results[name].cpu() - truth).abs().max(), truth.abs().max()
            # Every seed is of order one, so a gradient far below that is rounding error.
            if not error <= _TOLERANCE[form.dtype] * max(float(largest), 0.1 * bool(wanted)):
                what = f"the gradient of {name}" if wanted else name
                return f"{what} is off by {error:.2g} of {largest:.2g}"
    return None


def _calls(form: Form, plan: Plan) -> Iterator[tuple[Tensors, Tensors, list[str]]]:
    """The tensors of small calls, one for each kind of size that a kernel may be made for."""
    generator = torch.Generator().manual_seed(0)
    own = dict(form.sizes)["antennas"]
    for users, aps, antennas in ((18, 3, 3), (2, 3, LEAST_WOODBURY + 1), (5, 3, own), (5, 17, own)):
        sizes = dict(form.sizes, users=users, rows=users, aps=aps, antennas=antennas)
        sizes["rounds"] = plan.rounds

        def draw(field: Field, sizes: dict[str, int] = sizes) -> Tensor:
            shape, dtype = (
                (_SAMPLES, *field.shape(sizes)),
                field.dtype(form.dtype, torch.device("cpu")),
            )
            pairs = torch.rand((*shape, 2), dtype=torch.float64, generator=generator, device="cpu")
            if field.kind == "complex":
                return torch.view_as_complex(2 * pairs - 1).to(dtype)
            values = {"bits": 7 * pairs, "mask": pairs < 0.8}.get(field.kind, 0.5 + pairs)
            return values[..., 0].to(dtype)

        given = {name: draw(OPTIONS[name]) for name in form.given if name in OPTIONS}
        scales = {"budget": 1.5 * users * aps * antennas, "ap_budget": 1.5 * users * antennas}
        for name, scale in (scales | {"noise": 0.1, "tweaks": 0.1, "init": 0.2}).items():
            given |= {name: given[name] * scale} if name in given else {}
        if "error_cov" in given:
            given["error_cov"] = 0.01 * given["error_cov"].mH @ given["error_cov"]
        given |= _iterate(given, form)
        wanted = [name for name in given if form.wanted and GIVEN[name].differentiable]
        outputs = outputs_of(plan.stages).items()
        yield given, {name: draw(f) for name, f in outputs if wanted and f.differentiable}, wanted


def _iterate(given: Tensors, form: Form) -> Tensors:
    """The fields that a single step takes, from a first round."""
    names = [name for name in form.given if name in ITERATE]
    if not names:
        return {}
    first = Call(given, {}, [], Plan(WHOLE & ~FINISH, 1))
    cpu.launch(first)
    return {name: first.results[name] for name in names}
