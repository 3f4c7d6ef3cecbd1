"""Each of the kernel's steps alone, forward and backward, against autograd on the reference."""

import pytest
import torch

from cfquant import backends
from cfquant.backends.kernel.workspace import LAYOUT
from cfquant.problem.plan import BITS, FINISH, GAINS, PRECODER, READS, START, WHOLE
from cfquant.problem.tweaks import HEAD, TWEAKS
from tests.backends.agreement import (
    REGIMES,
    assert_back_ends_agree,
    outputs_and_gradients,
    problem,
)
from tests.options import OPTIONS, uniform

# A step's stage, its softness, and what a network adds to it.
STEPS = {
    "start": (START, 0, None),
    "gains": (GAINS, 0, None),
    "weighted gains": (GAINS, 0, "weights"),
    "learned gains": (GAINS, 0, "tweaks"),
    "sweep": (PRECODER, 0, None),
    "learned sweep": (PRECODER, 0, "tweaks"),
    "loaded sweep": (PRECODER, 0, "loading"),
    "joint": (PRECODER, 0, None),
    "loaded joint": (PRECODER, 0, "loading"),
    "learned joint": (PRECODER, 0, "heads"),
    "bits": (BITS, 0, None),
    "scored bits": (BITS, 0, "scores"),
    "learned bits": (BITS, 0, "tweaks"),
    "graph bits": (BITS, 0, "heads"),
    "soft bits": (BITS, 0.5, "scores"),
    "finish": (FINISH, 0, None),
}


# (K, L, N), the factor on a channel at 10 dB, bits a coefficient, and the tolerance.
def learned(kind, samples, rounds):
    tweaks = {"tweaks": 0.6 * uniform(samples, rounds, TWEAKS) - 0.3}
    if kind != "heads":
        return tweaks if kind == "tweaks" else {}
    heads = 0.4 * uniform(samples, rounds, HEAD, seed=1) - 0.2
    return {"tweaks": tweaks["tweaks"] / 2, "heads": heads}


def step_inputs(step, regime, option):
    """The tensors and the plan of one step, in the second round of a descent."""
    (stage, softness, extra), (given, plan) = STEPS[step], problem(regime, option)
    samples, rows, aps, _ = given["channel"].shape
    users = rows // plan.bundle
    if plan.bundle > 1 and extra in ("tweaks", "heads"):
        extra = None  # networks take no bundles
    if stage != START:
        iterate = backends.run(given, plan._replace(stages=WHOLE & ~FINISH, joints="joint" in step))
        given.pop("init", None)
        if regime == "no gain":
            iterate["precoder"][..., 1] = iterate["received"][..., 1] = 0
        for earlier in (GAINS, PRECODER):
            if earlier < stage:
                held = {name: iterate[name] for name in READS[earlier] if name in iterate}
                iterate |= backends.run(given | held, plan._replace(stages=earlier))
        reads = (
            *READS[stage],
            *{"learned bits": ["rate"], "graph bits": ["rate", "prices"]}.get(step, []),
        )
        given |= {name: iterate[name] for name in reads if name in iterate}
    elif regime == "no gain":
        given["channel"][:, 1] = 0
    extras = {
        "weights": 0.1 + uniform(samples, rows),
        "scores": 4 * uniform(samples, aps, users) - 2,
        "loading": 4 * uniform(samples, aps, users) - 2,
    }
    given |= {extra: extras[extra]} if extra in extras else learned(extra, samples, 1)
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
    ("regime", "kind", "joints"),
    [
        ("usual", None, 0),
        ("usual", None, 2),
        ("usual", "tweaks", 0),
        ("usual", "heads", 2),
        ("compressed bundle", None, 2),
    ],
)
@pytest.mark.parametrize("option", OPTIONS)
def test_the_fused_loop(option, regime, kind, joints):
    given, plan = problem(regime, option)
    plan = plan._replace(rounds=4 if kind == "heads" else 3, joints=joints)
    assert_back_ends_agree(given | learned(kind, 3, plan.rounds), plan, 1e-8)


@pytest.mark.parametrize("regime", ["usual", "several tiles", "many antennas", "compressed bundle"])
@pytest.mark.parametrize("step", STEPS)
def test_nothing_depends_on_what_the_workspace_held(step, regime, monkeypatch):
    given, plan = step_inputs(step, regime, "plain" if regime == "many antennas" else "all")
    clean = outputs_and_gradients(given, plan._replace(backend="kernel"))
    zeroed = LAYOUT.memory
    monkeypatch.setattr(LAYOUT, "memory", lambda *arguments: zeroed(*arguments) * float("nan"))
    dirty = outputs_and_gradients(given, plan._replace(backend="kernel"))
    torch.testing.assert_close(dirty, clean, rtol=0, atol=0)
