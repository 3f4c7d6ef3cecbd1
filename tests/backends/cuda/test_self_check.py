"""The self-check must not turn a sound kernel away, whatever the call."""

import pytest
import torch

from cfquant.backends.kernel import cpu, gpu, self_check
from cfquant.backends.kernel.calls import Call
from cfquant.problem import shaping
from tests.backends.cuda.problems import SOLVERS, problem, with_gradients
from tests.support import mostly_exhaustive


def forms_of(solve, inputs, monkeypatch):
    forms, launch = {}, cpu.launch
    with monkeypatch.context() as patch:
        patch.setattr(cpu, "launch", lambda call: (forms.setdefault(call.form, call), launch(call)))
        with_gradients(solve, "kernel", inputs)
    return forms.values()


@pytest.mark.parametrize("shape", mostly_exhaustive((4, 3, 1), (6, 20, 4), (18, 4, 5), (2, 2, 40)))
@pytest.mark.parametrize("option", mostly_exhaustive("all", "plain", "max-min", "bits"))
@pytest.mark.parametrize("solver", SOLVERS)
def test_each_kernel_has_small_calls_that_rounding_cannot_upset(solver, option, shape, monkeypatch):
    """The CPU in double precision stands for a GPU that rounds in another way."""
    made = []

    def noting(*arguments):
        made.append(arguments)
        return Call(*arguments)

    def in_double(call):
        given, seeds, wanted, plan = made[-1]
        wide = Call(
            *({k: widened(v) for k, v in part.items()} for part in (given, seeds)), wanted, plan
        )
        for name, part in wide.results.items():
            part.copy_(call.results[name])
        cpu.launch(wide)
        for name, part in wide.results.items():
            call.results[name].copy_(part)

    def widened(part):
        return part.to({torch.complex64: torch.cdouble, torch.float: torch.double}.get(part.dtype))

    inputs = problem(shape, option, samples=1, dtype=torch.complex64)
    calls = forms_of(SOLVERS[solver], inputs, monkeypatch)
    monkeypatch.setattr(self_check, "Call", noting)
    single = shaping.margin(torch.finfo(torch.float32).eps)  # which the inputs' rounding calls for
    monkeypatch.setattr(shaping, "margin", lambda epsilon: single)
    for call in calls:
        known = gpu._class_of(call)
        fault = self_check.disagreement(
            call.form, call.device, in_double, lambda small, k=known: gpu._class_of(small) == k
        )
        assert fault is None, call.form
