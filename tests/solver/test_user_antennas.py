"""Users with several antennas and streams."""

import numpy as np
import pytest
import torch

import cfquant
from cfquant import BCD, steps
from tests.options import uniform
from tests.support import UNIT, assert_near, rayleigh


def test_the_se_is_the_log_determinant():
    channel, precoder, noises = rayleigh(6, 2, 3), rayleigh(2, 3, 4, seed=1), 0.1 + uniform(2)
    se = cfquant.spectral_efficiency(channel, precoder, user_noise=noises, user_antennas=3)
    received = channel.reshape(2, 3, 6).numpy() @ precoder.reshape(6, 4).numpy()
    for user, heard in enumerate(received):
        everything = heard @ heard.conj().T + noises[user].item() * np.eye(3)
        own = heard[:, 2 * user : 2 * user + 2]
        ratio = np.linalg.det(everything) / np.linalg.det(everything - own @ own.conj().T)
        assert se[user].item() == pytest.approx(np.log2(ratio.real))


@pytest.mark.parametrize("noise", [0.05, 1.0, 8.0])
@pytest.mark.parametrize("antennas", [2, 3])
def test_one_user_and_one_ap_reach_the_water_filling_capacity(antennas, noise):
    channel, rows = rayleigh(5, antennas, 1, 4), {"user_antennas": antennas, "streams": antennas}
    precoder = cfquant.wmmse(channel, power=1, noise=noise, **rows)
    se = cfquant.spectral_efficiency(channel, precoder, noise=noise, **rows)
    floors = noise / np.linalg.svd(channel[:, :, 0].numpy(), compute_uv=False) ** 2
    level = ((1 + floors.cumsum(-1)) / np.arange(1, antennas + 1)).min(-1, keepdims=True)
    capacity = np.log2(np.maximum(level / floors, 1)).sum(-1)
    np.testing.assert_allclose(se[:, 0], capacity, rtol=5e-3)


@pytest.mark.parametrize("budget", [256, 1024])
def test_combining_in_the_iteration_beats_the_simple_ways(budget):
    scenario = cfquant.Scenario(users=6, aps=4, user_antennas=2)
    channel = scenario.draw(24, 1, seed=0).flatten(0, 1)
    levels = {"power": scenario.power, "noise": scenario.noise}
    layer = BCD(objective="sum-rate", quantizer="matched", update="joint")

    def se(design, **rows):
        radiated = cfquant.transmit(design)
        return cfquant.spectral_efficiency(channel, radiated, noise=scenario.noise, **rows).sum()

    by_user = channel.flatten(-2).unflatten(1, (6, 2))
    strongest = (torch.linalg.svd(by_user).U[..., :1].mH @ by_user).view(24, 6, 4, 4)
    one = se(layer(channel, budget, user_antennas=2, **levels), user_antennas=2)
    assert one > se(layer(strongest, budget, **levels), user_antennas=2)
    two = se(layer(channel, budget, user_antennas=2, streams=2, **levels), user_antennas=2)
    assert two > se(layer(channel, budget, **levels))


def test_a_deaf_antenna_changes_nothing():
    single = rayleigh(2, 3, 3, 2)
    channel = torch.stack([single, 0 * single], 2).flatten(1, 2)
    keywords = {**UNIT, "priority": 0.5 + uniform(3), "mask": uniform(3, 3) < 0.8}
    layer, fine = BCD(objective="sum-rate"), torch.full((3, 3), 12)
    found = layer(channel, None, bits=fine, user_antennas=2, **keywords)
    assert_near(found.objective, layer(single, None, bits=fine, **keywords).objective, 1e-3)


@pytest.mark.parametrize("objective", ["mse", "sum-rate", "fair", "max-min"])
@pytest.mark.parametrize("bundle", [None, 2])
def test_options_are_for_each_user_and_both_back_ends_agree(bundle, objective):
    channel = rayleigh(2, *[3] * bool(bundle), 6, 3, 3)
    mask, priority = uniform(2, 3, 3, seed=3) < 0.8, torch.tensor([1.0, 0, 2])
    keywords = {"mask": mask, "priority": priority, "power": 1, "user_noise": 0.1 + uniform(3)}
    keywords |= {"error_cov": 0.01 * uniform(6, 3, 1, 1) * torch.eye(3), "ap_budget": 36}
    keywords |= {"user_antennas": 2, "streams": 2, "bundle": bundle}
    found, truth = (
        BCD(3, objective=objective, update="joint", backend=backend)(channel, 90, **keywords)
        for backend in ("kernel", "torch")
    )
    assert_near(found.precoder, truth.precoder, 1e-7)
    bits = found.bits.view(2, -1, 3, 3, 2)
    assert bits.any()
    assert not (bits * ~(mask & (priority > 0))[:, None, :, :, None]).any()
    assert (3 * found.bits.sum(-1) <= 36).all()
    assert (3 * found.bits.sum((-2, -1)) <= 90).all()


def test_the_models_rate_is_at_most_the_log_determinant_and_nears_it():
    channel, rows = rayleigh(2, 4, 3, 2), {"user_antennas": 2, "streams": 2}
    state = steps.start(channel, 96, objective="sum-rate", quantizer="matched", **rows, **UNIT)
    for _ in range(40):
        state = steps.update_bits(steps.update_precoder(steps.update_gains(state)))
    smooth = cfquant.expected_se(channel, steps.finish(state), noise=UNIT["noise"], **rows)
    assert_near(state.rate, smooth, 0.03)


@pytest.mark.parametrize("streams", [1, 2])
def test_gradients_match_finite_differences(streams):
    def se(channel):
        design = BCD(2, objective="sum-rate")(channel, 70, user_antennas=2, streams=streams, **UNIT)
        return cfquant.expected_se(channel, design, noise=UNIT["noise"], user_antennas=2)

    assert torch.autograd.gradcheck(se, rayleigh(4, 2, 2).requires_grad_(), fast_mode=True)


def test_bad_and_empty_samples_stay_apart():
    channel = rayleigh(3, 4, 2, 2)
    channel[0, 1, 0, 0], channel[1, :2] = torch.nan, 0
    design = BCD(3)(channel.requires_grad_(), 60, user_antennas=2, streams=2, **UNIT)
    se = cfquant.spectral_efficiency(channel, design.precoder, noise=0.1, user_antennas=2)
    assert se[0].isnan().all()
    assert se[1, 0] == 0
    assert (se[1:, 1] > 0).all()
    assert torch.autograd.grad(se[1:].sum(), channel)[0].isfinite().all()


@pytest.mark.parametrize(
    "method",
    [cfquant.uniform_rzf, cfquant.uniform_iterative, cfquant.strongest_aps, cfquant.greedy_bits],
)
def test_the_baselines_count_streams(method):
    design = method(rayleigh(2, 6, 2, 3), 100, user_antennas=3, streams=2, **UNIT)
    assert design.precoder.shape == (2, 2, 3, 4)
    assert (3 * design.bits.sum((-2, -1)) > 70).all()
    assert (3 * design.bits.sum((-2, -1)) <= 100).all()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="the channel has 3 rows"):
        BCD()(rayleigh(3, 2, 2), 10, user_antennas=2, **UNIT)
    with pytest.raises(ValueError, match="streams must be at most user_antennas = 1"):
        BCD()(rayleigh(3, 2, 2), 10, streams=2, **UNIT)
    with pytest.raises(ValueError, match=r"priority must have shape \(2,\)"):
        BCD()(rayleigh(4, 2, 2), 10, user_antennas=2, priority=torch.ones(4), **UNIT)
