"""Each of the kernel's steps alone, forward and backward, against autograd on the reference."""

import pytest
import torch

from cfquant import backends
from cfquant.backends.kernel.workspace import LAYOUT
from cfquant.core.fields import present
from cfquant.core.normalization import normalize
from cfquant.core.options import OPTIONS as INPUTS
from cfquant.core.options import Inputs
from cfquant.core.plan import (
    BITS,
    FINISH,
    GAINS,
    GIVEN,
    PRECODER,
    READS,
    START,
    WHOLE,
    Plan,
    outputs_of,
)
from cfquant.core.rows import as_rows
from cfquant.core.sinr import radiate
from cfquant.core.tensors import per_sample
from cfquant.core.tweaks import HEAD, TWEAKS
from cfquant.ops import plans
from tests.options import OPTIONS, uniform, with_options
from tests.support import assert_near, rayleigh

# A step's stage, its softness, and what a network adds to it.
STEPS = {
    "start": (START, 0, None),
    "gains": (GAINS, 0, None),
    "weighted gains": (GAINS, 0, "weights"),
    "learned gains": (GAINS, 0, "tweaks"),
    "sweep": (PRECODER, 0, None),
    "learned sweep": (PRECODER, 0, "tweaks"),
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
REGIMES = {
    "usual": ((5, 3, 2), 1, 1.7, 1e-9),
    "ample bits": ((3, 2, 4), 1, 10.3, 1e-8),
    "no gain": ((5, 3, 2), 1, 1.7, 1e-9),
    "more users than antennas": ((9, 2, 2), 1, 1.7, 1e-9),
    "100 dB": ((4, 3, 3), 10**4.5, 4.1, 1e-6),
    "crowded at 100 dB": ((8, 2, 2), 10**4.5, 3.1, 1e-4),
    "several tiles": ((19, 5, 4), 1, 1.2, 1e-9),
    "many antennas": ((2, 2, 17), 1, 2.3, 1e-8),
    "small bundle": ((3, 3, 4), 1, 1.7, 1e-9),
    "compressed bundle": ((3, 2, 2), 1, 1.7, 1e-9),
}


BUNDLES = {"small bundle": 3, "compressed bundle": 17}


def problem(regime, option):
    shape, scale, bits, _ = REGIMES[regime]
    channel = rayleigh(3, *shape, seed=11) * scale
    channel, budget, keywords = with_options(channel, bits * channel[0].numel(), option)
    plan = Plan(WHOLE, 1, "torch", keywords.pop("objective", "mse"))
    plan = plan._replace(floored=option in ("max-min", "all"))
    if bundle := BUNDLES.get(regime):  # smooth in two samples, and rough in the last
        drift = rayleigh(3, *shape, seed=12)[:, None] * torch.linspace(0, 1, bundle).view(
            -1, 1, 1, 1
        )
        channel = channel[:, None] + drift
        channel[-1] += rayleigh(bundle, *shape, seed=13)
        keywords["bundle"], plan = bundle, plan._replace(bundle=bundle)
    given = present(as_rows(channel, budget, keywords)[0])
    return {name: part[:, 0] for name, part in given.items()} if bundle else given, plan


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
                held = {name: iterate[name] for name in READS[earlier]}
                iterate |= backends.run(given | held, plan._replace(stages=earlier))
        reads = (
            *READS[stage],
            *{"learned bits": ["rate"], "graph bits": ["rate", "prices"]}.get(step, []),
        )
        given |= {name: iterate[name] for name in reads}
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


def outputs_and_gradients(given, plan):
    leaves = {
        name: tensor.clone().requires_grad_()
        for name, tensor in given.items()
        if GIVEN[name].differentiable
    }
    given = given | leaves
    if plan.stages == BITS:  # the kernel updates G·P, where the reference forms it anew
        channel = normalize(Inputs._make(map(given.get, INPUTS)), True, plan).channel
        given["received"] = radiate(channel, given["precoder"])
    outputs, loss, table = plans.run(given, plan), 0, outputs_of(plan.stages)
    for seed, (name, output) in enumerate(outputs.items()):
        if table[name].differentiable and output.numel():
            if "entries" in given and "rows" in table[name].axes:  # the others are left alone
                counted = torch.arange(output.shape[1]) < 3 * given["entries"].unsqueeze(-1)
                output = output * per_sample(counted, output.ndim - 2)
            parts = torch.view_as_real(output) if output.is_complex() else output
            scale = parts.detach().abs().max().clamp(min=1e-100)
            loss = loss + (parts * (uniform(*parts.shape, seed=seed) - 0.5)).sum() / scale
    found = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
    return outputs, dict(zip(leaves, found, strict=True))


def assert_back_ends_agree(given, plan, tolerance):
    outputs, found = outputs_and_gradients(given, plan._replace(backend="kernel"))
    expected, truth = outputs_and_gradients(given, plan._replace(backend="torch"))
    for name in outputs.keys() - {"multipliers"}:
        assert_near(outputs[name], expected[name], tolerance)
    # Each gradient in units of the loss, where one that should cancel is zero to rounding error.
    effects = {name: given[name].abs().max().clamp(min=1e-30) for name in found}
    floor = 1e-4 * max(1, *((truth[name] * effects[name]).abs().max() for name in found))
    for name, gradient in found.items():
        if name == "odds":  # a dropped branch has none
            gradient, truth[name] = gradient * (given[name] > 0), truth[name] * (given[name] > 0)
        error = ((gradient - truth[name]) * effects[name]).abs().max()
        assert error <= tolerance * max((truth[name] * effects[name]).abs().max(), floor), name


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
