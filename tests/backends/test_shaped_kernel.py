"""The shaped model's kernel against its reference, call by call."""

import math

import pytest
import torch

from cfquant import BCD, Quantizer, backends, steps
from cfquant.backends.kernel.shaped import launch
from cfquant.backends.reference.shaped import loop
from cfquant.problem.plan import ROUND, ROUNDS
from cfquant.problem.shaped_iterate import Gaussian
from cfquant.support.machine import Unavailable
from tests.options import OPTIONS, uniform, with_options
from tests.support import PAPER, UNIT, assert_near, paper_channels, rayleigh, sum_se

SCALES = ("fixed", "matched")


@pytest.fixture
def compared(monkeypatch):
    """Runs each call on both back ends, and goes on from the reference. Lists the plans."""
    plans, agreeing = [], []

    def run(problem, iterate, plan, loading):
        found, expected = (x.run(problem, iterate, plan, loading) for x in (launch, loop))
        assert [(name, x.shape, x.dtype) for name, x in found.items()] == [
            (name, x.shape, x.dtype) for name, x in expected.items()
        ]
        same = torch.ones_like(problem.valid)
        if plan.passes:  # a tie may fall either way, and a stream turned by 90° is as good
            for name in ("planned_bits", "widest_bits", "sent_bits"):
                same = same & (found[name] == expected[name]).flatten(-2).all(-1)
            turns = [found["points"] * 1j**turn - expected["points"] for turn in range(4)]
            apart = torch.stack(turns).abs().amax((-3, -2)).amin(0).amax(-1)
            same = same & (apart < 1e-9)
            agreeing.extend(same.flatten().tolist())
        for name in expected.keys() - {"points"}:
            assert_near(found[name][same], expected[name][same], 1e-6)
        plans.append(plan)
        return expected

    monkeypatch.setattr(backends, "run_shaped", run)
    yield plans
    assert plans
    assert sum(agreeing) >= 0.8 * len(agreeing)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("option", OPTIONS)
def test_each_option(compared, option, scale):
    channel, budget, keywords = with_options(rayleigh(6, 5, 4, 3), 130, option)
    objective = keywords.pop("objective", "mse" if option == "plain" else None)
    layer = BCD(4, model="shaped", objective=objective, quantizer=scale, passes=2, breadth=5)
    layer(channel, budget, **keywords)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("keywords", [{}, {"phase_error": 8}], ids=["exact", "errors"])
@pytest.mark.parametrize(
    ("users", "aps", "antennas", "bits", "breadth"),
    [
        (1, 3, 2, 3, 1),
        (4, 9, 1, 2, 8),
        (3, 1, 9, 7, 20),
        (9, 2, 2, 2, 4),
        (19, 5, 5, 1, 3),
        (10, 3, 4, 4, 16),
        (12, 3, 4, 13, 9),
    ],
)
def test_each_size(compared, users, aps, antennas, bits, breadth, keywords, scale):
    layer = BCD(3, model="shaped", quantizer=scale, breadth=breadth)
    layer(rayleigh(5, users, aps, antennas), bits * users * aps * antennas, **UNIT, **keywords)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("objective", ["sum-rate", "fair"])
def test_a_budget_for_fewer_branches_than_streams(compared, objective, scale):
    layer = BCD(3, model="shaped", objective=objective, quantizer=scale, passes=2, breadth=4)
    priority = torch.arange(1.0, 7.0)
    layer(rayleigh(8, 6, 2, 3), torch.arange(2, 18, 2), priority=priority, **UNIT)


@pytest.mark.parametrize("scale", SCALES)
def test_own_levels(compared, scale):
    crowded = [[-1.0, 0.6], [-2.0, -0.1, 0.0, 1.5], torch.linspace(-2, 2, 8).tolist()]
    for quantizer in (Quantizer.uniform(scale), Quantizer(crowded, scale)):
        BCD(3, model="shaped", quantizer=quantizer)(rayleigh(6, 4, 3, 2), 70, **UNIT)


@pytest.mark.parametrize("objective", ["sum-rate", "max-min"])
def test_users_with_several_streams(compared, objective):
    layer = BCD(3, model="shaped", objective=objective, quantizer="matched")
    layer(rayleigh(5, 6, 3, 4), 200, user_antennas=2, streams=2, **UNIT)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("objective", ["mse", "sum-rate", "fair", "max-min"])
def test_each_stage_alone(compared, objective, scale):
    channel, mask = rayleigh(2, 3, 5, 4, 2), uniform(2, 3, 4, 5) < 0.8
    mask[..., 0] = False  # a user that nothing reaches
    keywords = {"model": "shaped", "objective": objective, "quantizer": scale, "mask": mask}
    state = steps.start(channel, 100, **keywords, **UNIT)
    for t in range(2):
        state = steps.update_gains(state, 0.5 + uniform(2, 3, 5, seed=t))
        state = steps.update_jointly(state, uniform(2, 3, 4, 5, seed=t + 2))
        state = steps.update_bits(state, uniform(2, 3, 4, 5, seed=t + 4) - 0.5, budget=120 - 20 * t)
    for loading in (uniform(2, 3, 4, 5, seed=6), None):
        state = steps.round_precoder(state, loading, 8)
    assert len({plan.stages for plan in compared}) == 6


def test_many_users_take_the_blocks(compared, monkeypatch):
    monkeypatch.setattr(launch, "_MOST_GRAMS", 0)
    monkeypatch.setattr(launch, "_form", launch._form.__wrapped__)
    BCD(3, model="shaped", breadth=7)(rayleigh(5, 7, 3, 3), 150, **UNIT)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize(("gain", "budget"), [(-30, 512), (0, 2048), (40, 8192)])
def test_the_same_se_at_the_papers_size(gain, budget, scale):
    channel = paper_channels(3, dtype=torch.complex128) * 10 ** (gain / 20)
    layers = (BCD(model="shaped", quantizer=scale, backend=name) for name in ("kernel", "torch"))
    found, expected = (sum_se(channel, x(channel, budget, **PAPER), PAPER["noise"]) for x in layers)
    assert_near(found.mean(), expected.mean(), 2e-3)


@pytest.mark.parametrize("shape", [(), (0,), (2, 0), (1,), (2, 3)])
def test_any_sample_axes(shape):
    channel, layer = rayleigh(*shape, 3, 2, 2), BCD(2, model="shaped")
    design = layer(channel, 30, **UNIT)
    assert design.precoder.shape == (*shape, 2, 2, 3)
    for one, precoder in zip(
        channel.view(-1, 3, 2, 2), design.precoder.view(-1, 2, 2, 3), strict=True
    ):
        assert torch.equal(layer(one, 30, **UNIT).precoder, precoder)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("option", ["plain", "max-min", "ap_budget", "all"])
def test_a_wild_sample_leaves_the_others_alone(monkeypatch, two_threads, option, scale):
    calls = []
    monkeypatch.setattr(launch, "_WORTH_A_THREAD", 200)
    monkeypatch.setattr(backends, "run_shaped", lambda *x: calls.append(x) or launch.run(*x))
    channel, budget, keywords = with_options(rayleigh(14, 5, 3, 3), 100, option)
    objective = keywords.pop("objective", None)
    BCD(2, model="shaped", objective=objective, quantizer=scale)(channel, budget, **keywords)
    problem, _, plan, _ = calls[0]
    factors = torch.ones(14, dtype=torch.float64)
    factors[::2] = torch.tensor([math.nan, math.inf, 1e200, 1e80, 1e-200, 0, -1e20], dtype=float)

    def spoiled(part):
        inexact = part.is_floating_point() or part.is_complex()
        return part * factors.view(-1, *[1] * (part.ndim - 1)) if inexact else part

    def assert_unharmed(found, expected):
        assert all(torch.equal(found[name][1::2], expected[name][1::2]) for name in expected)

    tame = launch.run(problem, Gaussian(), plan, None)
    wild = problem._replace(channel=spoiled(problem.channel))
    assert_unharmed(launch.run(wild, Gaussian(), plan, None), tame)
    del tame["objective"]
    for stages, passes in ((ROUNDS, 0), (ROUND, 1)):
        later = plan._replace(stages=stages, rounds=1 - passes, passes=passes)
        found = launch.run(problem, Gaussian(*map(spoiled, tame.values())), later, None)
        assert_unharmed(found, launch.run(problem, Gaussian(**tame), later, None))


def test_which_back_end_runs(monkeypatch):
    def refuse(*_):
        raise Unavailable("this test has no kernel")

    monkeypatch.setattr(launch, "run", refuse)
    channel = rayleigh(2, 3, 2, 2)
    expected = BCD(1, model="shaped", backend="torch")(channel, 30, **UNIT)
    BCD(1, model="shaped")(channel[None], 30, bundle=2, **UNIT)
    with pytest.raises(Unavailable):
        BCD(1, model="shaped", backend="kernel")(channel, 30, **UNIT)
    with pytest.warns(RuntimeWarning, match="no kernel, so cfquant uses backend='torch'"):
        assert torch.equal(BCD(1, model="shaped")(channel, 30, **UNIT).precoder, expected.precoder)
