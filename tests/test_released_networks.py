"""The second generation's released weights, on channels that training never drew."""

import pytest
import torch

import cfquant
from cfquant import BCD, Unrolled
from tests.support import PAPER, ROOT, paper_channels, sum_se, user_se

BUDGETS = torch.tensor([[512], [1024], [2048], [4096]])


@pytest.fixture(scope="module")
def channel():
    with torch.no_grad():
        yield paper_channels(100).expand(4, -1, -1, -1, -1)


def over(channel, ours, theirs):
    found = [sum_se(channel, one(channel, BUDGETS, **PAPER), PAPER["noise"]) for one in (ours, theirs)]
    return found[0].mean(-1) / found[1].mean(-1)


def test_matched_beats_a_hundred_exact_iterations(channel):
    exact = BCD(100, objective="sum-rate", quantizer="matched")
    ratios = over(channel, Unrolled.pretrained("matched", update="joint"), exact)
    assert (ratios > torch.tensor([1.015, 1.015, 0.998, 0.998])).all()


def test_fixed_beats_the_first_generation(channel):
    assert (over(channel, Unrolled.pretrained(update="joint"), Unrolled.pretrained()) > 1.01).all()


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
def test_fair_keeps_the_weak_users(channel, quantizer):
    layers = Unrolled.pretrained(quantizer, objective="fair"), BCD(100, objective="fair", quantizer=quantizer)
    ours, theirs = (
        user_se(channel, one(channel, BUDGETS, **PAPER), PAPER["noise"]).flatten(1) for one in layers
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
            Unrolled.pretrained("matched", update="joint"),
            BCD(objective="sum-rate", quantizer="matched"),
        )
    )
    assert ours > theirs


@pytest.mark.parametrize(
    ("shape", "bits", "side"),
    [((4, 1, 64), 2, 500), ((4, 4, 32), 0.25, 500), ((64, 8, 1), 0.25, 2000), ((32, 4, 2), 0.25, 5000)],
)
def test_where_the_first_generation_fails_the_second_holds(shape, bits, side):
    scenario = cfquant.Scenario(users=shape[0], aps=shape[1], antennas=shape[2], side=side)
    channel = scenario.draw(32, seed=0)[:, 0]
    ours, theirs = (
        sum_se(channel, one(channel, bits * channel[0].numel(), **PAPER), PAPER["noise"]).mean()
        for one in (Unrolled.pretrained(update="joint"), BCD())
    )
    assert ours > 0.95 * theirs


def test_the_keywords_choose_the_generation():
    assert Unrolled.pretrained("matched").update == "sweep"
    assert Unrolled.pretrained("matched", update="joint").objective == "sum-rate"
    assert Unrolled.pretrained(objective="fair").update == "joint"
    with pytest.raises(ValueError, match="second generation"):
        Unrolled.pretrained(update="sweep", objective="fair")
