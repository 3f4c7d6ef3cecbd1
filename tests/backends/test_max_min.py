"""The objective "max-min", against a convex solver and against the other objectives."""

import cvxpy
import numpy as np
import pytest
import torch

import cfquant
from cfquant import BCD
from cfquant.problem.constants import UPDATES
from tests.support import rayleigh, user_se


def optimum(channel, noise):
    """The highest common rate, by bisection over second-order cone programs."""
    users, aps, antennas = channel.shape
    rows = channel.reshape(users, -1).numpy() / np.sqrt(noise)
    precoder = cvxpy.Variable((aps * antennas, users), complex=True)
    factor, load = cvxpy.Parameter(nonneg=True), cvxpy.Variable()
    limits = [
        cvxpy.norm(precoder[first : first + antennas], "fro") <= load
        for first in range(0, aps * antennas, antennas)
    ]
    for k, row in enumerate(rows):
        rest = cvxpy.hstack([*(row @ precoder[:, i] for i in range(users) if i != k), 1])
        limits.append(cvxpy.norm(rest) <= factor * cvxpy.real(row @ precoder[:, k]))
    problem, low, high = cvxpy.Problem(cvxpy.Minimize(load), [*limits, load <= 2]), 0.0, 16.0
    for _ in range(13):
        middle = (low + high) / 2
        factor.value = (2**middle - 1) ** -0.5
        low, high = (middle, high) if problem.solve("CLARABEL") <= 1 else (low, middle)
    return low


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("shape", "noise"), [((3, 3, 2), 0.1), ((4, 2, 4), 0.003), ((4, 6, 1), 1.0), ((5, 2, 2), 0.1)]
)
def test_with_ample_bits_it_is_within_three_percent_of_the_optimum(shape, noise):
    spread = 10 ** torch.linspace(-0.5, 0.5, shape[0]).view(-1, 1, 1)
    channel = rayleigh(*shape, seed=5) * spread
    best = optimum(channel, noise)
    for layer in (BCD(objective="max-min"), BCD(50, objective="max-min", update="joint")):
        design = layer(channel, 12 * channel.numel(), power=1, noise=noise)
        worst = cfquant.spectral_efficiency(channel, cfquant.transmit(design), noise=noise).min()
        assert 0.97 * best <= worst <= best + 0.01
        assert -design.objective[-1].item() == pytest.approx(worst.item(), rel=0.01)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_it_stays_at_the_optimum_where_some_users_power_is_free(seed):
    channel = far_apart(4, 16, 1, seed=seed)
    best = optimum(channel, 1.0)
    for update in UPDATES:
        for iterations in (50, 200, 400, 1000):
            layer = BCD(iterations, objective="max-min", quantizer="matched", update=update)
            worst = user_se(channel, layer(channel, 768, power=1, noise=1), 1).min()
            # The floor under the weights costs up to 1% as a rule, and 2.2% for the first seed.
            assert (0.98 if seed else 0.975) * best <= worst <= best + 0.01


def far_apart(*shape, seed):
    """Users of whom some are next to an AP, and one is far from all."""
    generator = torch.Generator().manual_seed(seed)
    users, aps = (torch.rand(n, dtype=torch.complex128, generator=generator) for n in shape[:2])
    gains = ((users[:, None] - aps).abs().square() + 1e-4) ** -0.92
    return 0.08 * gains[..., None] * torch.randn(shape, dtype=users.dtype, generator=generator)


@pytest.mark.parametrize("capped", [False, True])
@pytest.mark.parametrize("bits", [0.5, 1, 2])
@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
def test_with_few_bits_its_worst_user_is_best(quantizer, bits, capped):
    scenario = cfquant.Scenario(users=8, aps=8)
    channel, budget = scenario.draw(200, 1, seed=0).flatten(0, 1), 256 * bits
    keywords = {"power": scenario.power, "noise": scenario.noise}
    keywords |= {"ap_budget": budget / 6} if capped else {}

    def worst(objective):
        design = BCD(objective=objective, quantizer=quantizer)(channel, budget, **keywords)
        se = cfquant.spectral_efficiency(channel, cfquant.transmit(design), noise=scenario.noise)
        return se.amin(-1).mean()

    assert worst("max-min") > max(map(worst, ("mse", "sum-rate", "fair")))


def test_rates_follow_the_priorities():
    channel, priority = rayleigh(4, 3, 2), torch.tensor([1.0, 2, 0, 1.5])
    design = BCD(60, objective="max-min")(channel, 288, power=1, noise=0.1, priority=priority)
    se = cfquant.spectral_efficiency(channel, cfquant.transmit(design), noise=0.1)
    torch.testing.assert_close(se, se[0] * priority.double(), rtol=0.01, atol=0)
