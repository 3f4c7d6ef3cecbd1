"""The second generation's released weights, on channels that training never drew."""

import pytest
import torch

import cfquant
from cfquant import BCD, Unrolled
from tests.support import PAPER, ROOT, paper_channels, sum_se, user_se

BUDGETS = torch.tensor([[512], [1024], [2048], [4096]])


@pytest.fixture(scope="module")
def channel():
    return paper_channels(100).expand(4, -1, -1, -1, -1)


def over(channel, ours, theirs):
    found = [
        sum_se(channel, one(channel, BUDGETS, **PAPER), PAPER["noise"]) for one in (ours, theirs)
    ]
    return found[0].mean(-1) / found[1].mean(-1)


def test_matched_beats_a_hundred_exact_iterations(channel):
    exact = BCD(100, objective="sum-rate", quantizer="matched")
    ratios = over(channel, Unrolled.pretrained("matched", generation=2), exact)
    assert (ratios > torch.tensor([1.015, 1.015, 0.998, 0.998])).all()


def test_fixed_beats_the_first_generation(channel):
    assert (
        over(
            channel,
            Unrolled.pretrained(generation=2),
            Unrolled.pretrained(generation=1),
        )
        > 1.01
    ).all()


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
def test_fair_keeps_the_weak_users(channel, quantizer):
    layers = (
        Unrolled.pretrained(quantizer, objective="fair", generation=2),
        BCD(100, objective="fair", quantizer=quantizer),
    )
    ours, theirs = (
        user_se(channel, one(channel, BUDGETS, **PAPER), PAPER["noise"]).flatten(1)
        for one in layers
    )
    assert (ours.mean(1) > 0.98 * theirs.mean(1)).all()
    assert (ours.quantile(0.05, 1) > 0.93 * theirs.quantile(0.05, 1)).all()


def test_matched_beats_exact_iterations_on_estimated_channels():
    scenario = cfquant.Scenario.from_yaml(ROOT / "examples" / "deployment.yaml")
    drawn = scenario.draw_estimates(40, seed=0)
    problem = {"power": scenario.power, "noise": scenario.noise, "error_cov": drawn.error_cov}
    ours, theirs = (
        sum_se(drawn.channel, one(drawn.estimate, 2048, **problem), scenario.noise).mean()
        for one in (
            Unrolled.pretrained("matched", generation=2),
            BCD(objective="sum-rate", quantizer="matched"),
        )
    )
    assert ours > theirs


@pytest.mark.parametrize(
    ("shape", "bits", "side"),
    [
        ((4, 1, 64), 2, 500),
        ((4, 4, 32), 0.25, 500),
        ((64, 8, 1), 0.25, 2000),
        ((32, 4, 2), 0.25, 5000),
    ],
)
def test_where_the_first_generation_fails_the_second_holds(shape, bits, side):
    scenario = cfquant.Scenario(users=shape[0], aps=shape[1], antennas=shape[2], side=side)
    channel = scenario.draw(32, seed=0)[:, 0]
    ours, theirs = (
        sum_se(channel, one(channel, bits * channel[0].numel(), **PAPER), PAPER["noise"]).mean()
        for one in (Unrolled.pretrained(generation=2), BCD())
    )
    assert ours > 0.95 * theirs


@pytest.mark.parametrize("objective", ["sum-rate", "fair"])
def test_the_safeguard_keeps_each_samples_better_design(objective):
    guarded, alone = (Unrolled.pretrained(objective=objective, generation=2) for _ in range(2))
    alone.safeguard = False
    exact = BCD(objective="fair" if objective == "fair" else "mse")
    channel = paper_channels(64, users=2, aps=4).requires_grad_()
    design, *rivals = (one(channel, 60, **PAPER) for one in (guarded, alone, exact))
    same = torch.stack([(design.precoder == one.precoder).flatten(1).all(1) for one in rivals])
    assert same.any(0).all()
    assert same.any(1).all()  # each wins somewhere
    ours, *theirs = (user_se(channel, one, PAPER["noise"]) for one in (design, *rivals))
    if objective == "fair":
        ours, theirs = ((ours + 0.01) / (theirs[1] + 0.01)).log() * (theirs[1] > 0), [0 * ours]
    assert all((ours.sum(-1) >= one.sum(-1)).all() for one in theirs)
    assert torch.autograd.grad(ours.sum(), channel)[0].isfinite().all()
    mapped = torch.vmap(lambda one: guarded(one, 60, **PAPER).bits)(channel.detach())
    assert torch.equal(mapped, design.bits)


def test_on_the_papers_problems_the_network_runs_alone(monkeypatch):
    monkeypatch.setattr(cfquant.networks.earlier.safeguard, "real_se", None)
    budgets = torch.tensor([512, 4096]).repeat(250)
    assert Unrolled.pretrained(generation=2)(paper_channels(500), budgets, **PAPER).bits.any()


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
@pytest.mark.parametrize("objective", [None, "sum-rate", "fair"])
def test_only_generation_picks_an_earlier_network(quantizer, objective):
    given = {"quantizer": quantizer, "objective": objective}
    for generation in (2, 3):
        network = Unrolled.pretrained(**given, generation=generation)
        assert (network.generation, network.quantizer) == (generation, quantizer)
        assert network.objective == (objective or "sum-rate")
    if objective == "fair":
        with pytest.raises(ValueError, match="not for generation 1"):
            Unrolled.pretrained(**given, generation=1)
    else:
        assert Unrolled.pretrained(**given, generation=1).generation == 1
