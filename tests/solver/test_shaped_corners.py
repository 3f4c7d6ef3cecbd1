"""The shaped model far from the paper's sizes, SNR and budgets."""

import pytest
import torch

import cfquant
from cfquant import BCD
from cfquant.problem.constants import RATE_FLOOR
from tests.support import assert_near, user_se

LEVELS = {"power": 1.0, "noise": 1.0}


def channels(size, decibels, count=16):
    """Whose users have this mean SNR from all APs together."""
    scenario = cfquant.Scenario(**dict(zip(("users", "aps", "antennas"), size, strict=True)))
    channel = scenario.draw(count, seed=21, split="validation", dtype=torch.complex128)[:, 0]
    level = channel.abs().square().sum((-2, -1), True).log().mean(-3, True).exp()
    return channel * (10 ** (decibels / 10) / level).sqrt()


def shaped_se(channel, budget, **settings):
    return user_se(channel, BCD(model="shaped", **settings)(channel, budget, **LEVELS), 1.0)


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
@pytest.mark.parametrize(("users", "decibels", "bits"), [(4, 70, 1), (7, 40, 2), (16, 40, 8)])
def test_one_antenna_serves_its_strongest_user_alone(users, decibels, bits, quantizer):
    """That is the most that the sum rate can be."""
    channel = channels((users, 1, 1), decibels)
    capacity = (1 + channel.abs().square().amax((1, 2, 3))).log2()
    found = shaped_se(channel, bits * users, quantizer=quantizer).sum(-1)
    assert found.mean() >= 0.97 * capacity.mean()


@pytest.mark.parametrize("decibels", [-10, 10])
def test_a_lone_user_gets_all_the_power(decibels):
    """One bit has no error of phase with one antenna, so the capacity is within reach."""
    channel = channels((1, 1, 1), decibels)
    found = shaped_se(channel, 1, quantizer="matched")
    assert_near(found, (1 + channel.abs().square()[..., 0, 0]).log2(), 1e-9)


@pytest.mark.parametrize(
    ("size", "decibels", "bits", "quantizer", "objective"),
    [
        pytest.param((5, 1, 5), 70, 2, "fixed", "sum-rate", id="gates that shut each other"),
        pytest.param((5, 5, 1), 70, 8, "fixed", "sum-rate", id="faint branches in the nulls"),
        pytest.param((8, 8, 1), 70, 8, "fixed", "fair", id="and all users served"),
        pytest.param((1, 12, 3), -10, 0.25, "matched", "sum-rate", id="prices that swing"),
        pytest.param((3, 8, 2), -10, 0.5, "matched", "fair", id="unused power"),
        pytest.param((1, 6, 3), -10, 1, "fixed", "sum-rate", id="and on one scale"),
        pytest.param((4, 1, 12), 40, 0.25, "matched", "fair", id="a bit for one user"),
        pytest.param((2, 3, 2), 10, 0.25, "fixed", "fair", id="and at one AP"),
    ],
)
def test_it_keeps_up_with_the_papers_model(size, decibels, bits, quantizer, objective):
    channel, settings = channels(size, decibels), {"quantizer": quantizer, "objective": objective}
    budget = bits * channel[0].numel()
    ours = shaped_se(channel, budget, **settings)
    theirs = user_se(channel, BCD(passes=8, **settings)(channel, budget, **LEVELS), 1.0)
    lead = ours.sum() / theirs.sum()
    if objective == "fair":
        lead = ((ours + RATE_FLOOR) / (theirs + RATE_FLOOR)).log().mean().exp()
    assert lead >= 0.95
