"""Each of the kernel's steps alone, forward and backward, against autograd on the reference."""

import pytest
import torch

from cfquant import backends
from cfquant.backends.kernel.workspace import LAYOUT
from cfquant.problem.plan import BITS, FINISH, GAINS, PRECODER, READS, START, WHOLE
from tests.backends.agreement import (
    REGIMES,
    assert_back_ends_agree,
    outputs_and_gradients,
    problem,
)
from tests.options import OPTIONS, uniform

# A step's stage, its softness, and what its caller adds to it.
STEPS = {
    "start": (START, 0, None),
    "gains": (GAINS, 0, None),
    "weighted gains": (GAINS, 0, "weights"),
    "sweep": (PRECODER, 0, None),
    "joint": (PRECODER, 0, None),
    "loaded joint": (PRECODER, 0, "loading"),
    "bits": (BITS, 0, None),
    "scored bits": (BITS, 0, "scores"),
    "soft bits": (BITS, 0.5, "scores"),
    "finish": (FINISH, 0, None),
}


def step_inputs(step, regime, option):
    """The tensors and the plan of one step, in the second round of a descent."""
    (stage, softness, extra), (given, plan) = STEPS[step], problem(regime, option)
    samples, rows, aps, _ = given["channel"].shape
    users = rows // plan.bundle
    if stage != START:
        iterate = backends.run(given, plan._replace(stages=WHOLE & ~FINISH, joints="joint" in step))
        given.pop("init", None)
        if regime == "no gain":
            iterate["precoder"][..., 1] = iterate["received"][..., 1] = 0
        for earlier in (GAINS, PRECODER):
            if earlier < stage:
                held = {name: iterate[name] for name in READS[earlier] if name in iterate}
                iterate |= backends.run(given | held, plan._replace(stages=earlier))
        given |= {name: iterate[name] for name in READS[stage] if name in iterate}
    elif regime == "no gain":
        given["channel"][:, 1] = 0
    extras = {
        "weights": 0.1 + uniform(samples, rows),
        "scores": 4 * uniform(samples, aps, users) - 2,
        "loading": 4 * uniform(samples, aps, users) - 2,
    }
    given |= {extra: extras[extra]} if extra in extras else {}
    rounds, joints = int(stage not in (START, FINISH)), int("joint" in step)
    return given, plan._replace(stages=stage, rounds=rounds, softness=softness, joints=joints)


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("step", STEPS)
def test_each_step_with_each_option(step, option):
    assert_back_ends_agree(*step_inputs(step, "usual", option), REGIMES["usual"][-1])


@pytest.mark.parametrize("option", ["plain", "max-min", "all"])
@pytest.mark.parametrize("regime", [name for name in REGIMES if name != "usual"])
@pytest.mark.parametrize("step", STEPS)
def test_each_step_in_each_regime(step, regime, option):
    assert_back_ends_agree(*step_inputs(step, regime, option), REGIMES[regime][-1])


@pytest.mark.parametrize(
    ("regime", "joints"), [("usual", 0), ("usual", 2), ("compressed bundle", 2)]
)
@pytest.mark.parametrize("option", OPTIONS)
def test_the_fused_loop(option, regime, joints):
    given, plan = problem(regime, option)
    assert_back_ends_agree(given, plan._replace(rounds=3, joints=joints), 1e-8)


@pytest.mark.parametrize("regime", ["usual", "several tiles", "many antennas", "compressed bundle"])
@pytest.mark.parametrize("step", STEPS)
def test_nothing_depends_on_what_the_workspace_held(step, regime, monkeypatch):
    given, plan = step_inputs(step, regime, "plain" if regime == "many antennas" else "all")
    clean = outputs_and_gradients(given, plan._replace(backend="kernel"))
    zeroed = LAYOUT.memory
    monkeypatch.setattr(LAYOUT, "memory", lambda *arguments: zeroed(*arguments) * float("nan"))
    dirty = outputs_and_gradients(given, plan._replace(backend="kernel"))
    torch.testing.assert_close(dirty, clean, rtol=0, atol=0)
