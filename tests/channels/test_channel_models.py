"""The channel models against their closed forms."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch

import cfquant
from cfquant import Scenario
from cfquant.channels import fading
from cfquant.channels.setups import Setup
from tests.support import ROOT, assert_near, rayleigh, sum_se

DOUBLE = {"seed": 0, "dtype": torch.complex128}


def covariance(rows):
    """E[hᴴh] over the first axis."""
    return torch.einsum("r...n,r...m->...nm", rows.conj(), rows) / len(rows)


@pytest.mark.parametrize(("antennas", "spread"), [(4, 0.26), (64, 0.05)])
def test_local_scattering_equals_its_integral(antennas, spread):
    offsets = np.linspace(-8, 8, 20_001) * spread
    rows, weights = (
        fading.steering(0.7 + offsets, antennas),
        scipy.stats.norm.pdf(offsets, 0, spread),
    )
    expected = (rows.conj().T * weights) @ rows / weights.sum()
    assert_near(fading.local_scattering(np.array(0.7), spread, antennas), expected, 1e-9)


def test_correlated_rician_draws_have_their_moments():
    scenario = Scenario(users=2, aps=2, angular_spread=10, rician_factor=3)
    links, channel = Setup(scenario, 0, "test", 0).links, scenario.draw(1, 40_000, **DOUBLE)[0]
    scale = torch.from_numpy(links.gain**-0.5)[..., None]
    assert_near(channel.mean(0) * scale, torch.from_numpy(links.mean) * scale, 0.02)
    assert_near(covariance((channel - channel.mean(0)) * scale), links.correlation, 0.03)
    np.testing.assert_allclose(abs(links.mean) ** 2 / links.gain[..., None], 10**0.3)
    np.testing.assert_allclose(
        links.gain * (1 + 10**0.3), Setup(Scenario(users=2, aps=2), 0, "test", 0).links.gain
    )


def test_shadowing_is_log_normal():
    plain, shadowed = (Scenario(shadowing=level).draw(40, **DOUBLE) for level in (0, 8))
    decibels = 20 * (shadowed / plain)[..., 0].abs().log10().flatten()
    assert scipy.stats.kstest(decibels.numpy(), "norm", (0, 8)).pvalue > 0.01


@pytest.mark.parametrize(("wrap_around", "mean_square"), [(False, 1 / 3), (True, 1 / 6)])
def test_distances(wrap_around, mean_square):
    scenario = Scenario(wrap_around=wrap_around, height=1e-3)
    gains = np.array([Setup(scenario, 0, "test", setup).links.gain for setup in range(300)])
    distances = 10 ** ((-10 * np.log10(gains) - 32.4 - 20 * math.log10(3.5)) / 31.9) / 500
    assert np.mean(distances**2) == pytest.approx(mean_square, rel=0.02)


@pytest.mark.parametrize("settings", [{}, {"angular_spread": 15, "rician_factor": 0}])
def test_estimation_errors_have_their_covariance_and_are_orthogonal_to_the_estimate(settings):
    scenario = Scenario(users=3, aps=2, antennas=3, pilots=2, pilot_power=0.01, **settings)
    drawn = scenario.draw_estimates(1, 40_000, **DOUBLE)
    assert torch.equal(drawn.channel, scenario.draw(1, 40_000, **DOUBLE))
    error, estimate = (drawn.channel - drawn.estimate)[0], drawn.estimate[0]
    size, strength = (
        rows.abs().square().mean((0, -1))[..., None, None] for rows in (error, estimate)
    )
    assert_near(covariance(error) / size, drawn.error_cov[0, 0] / size, 0.03)
    cross = torch.einsum("r...n,r...m->...nm", error.conj(), estimate) / len(error)
    assert (cross.abs() < 0.03 * (size * strength).sqrt()).all()


def test_pilot_contamination_in_closed_form():
    scenario = Scenario(users=3, aps=2, pilots=2)
    gain, drawn = Setup(scenario, 0, "test", 0).links.gain, scenario.draw_estimates(1, **DOUBLE)
    expected = gain[0] - gain[0] ** 2 / (gain[0] + gain[2] + scenario.noise / (2 * 0.1))
    assert_near(drawn.error_cov[0, 0, 0, :, 1, 1].real, expected, 1e-10)
    assert_near(
        drawn.estimate[0, 0, 0],
        drawn.estimate[0, 0, 2] * torch.from_numpy(gain[0] / gain[2])[:, None],
        1e-10,
    )


@pytest.mark.parametrize("objective", ["mse", "sum-rate"])
def test_the_robust_design_beats_one_that_trusts_the_estimates(objective):
    scenario = Scenario.from_yaml(ROOT / "examples" / "deployment.yaml")
    drawn, layer = (
        scenario.draw_estimates(200, seed=0),
        cfquant.BCD(objective=objective, quantizer="matched"),
    )
    robust, trusting = (
        sum_se(
            drawn.channel,
            layer(drawn.estimate, 4096, power=0.2, noise=scenario.noise, error_cov=errors),
            scenario.noise,
        )
        for errors in (drawn.error_cov, None)
    )
    assert (robust - trusting).mean() > 3 * (robust - trusting).std() / 200**0.5


def test_maximum_ratio_se_matches_its_closed_form():
    channel = cfquant.draw_fading(np.array([[0.5]]), 3, 20_000, seed=0)
    se = sum_se(channel, cfquant.maximum_ratio(channel, 36, power=2.0, noise=0.25), 0.25)
    expected = scipy.integrate.quad(
        lambda x: math.log2(1 + 4 * x) * scipy.stats.gamma.pdf(x, 3), 0, 60
    )[0]
    assert abs(se.mean() - expected) < 4 * se.std() / 20_000**0.5


def test_fading_for_a_table_of_gains():
    gains = torch.tensor([[[1.0, 1e-9, 0]], [[2, 3, 4]]])
    channel = cfquant.draw_fading(gains, 4, 5000, seed=0)
    torch.testing.assert_close(channel.abs().square().mean((1, -1)), gains, rtol=0.03, atol=0)
    with pytest.raises(ValueError, match="not dB"):
        cfquant.draw_fading(-gains, 4, 1, seed=0)


def test_groups_hold_distinct_usable_users_of_the_pool():
    pool = torch.arange(6.0).to(torch.complex64).view(6, 1, 1).repeat(2, 1, 3, 2)
    pool[1, 5, 0, 0] = math.nan
    groups = cfquant.draw_groups(pool, 3, 50, seed=0)
    assert groups.shape == (50, 2, 3, 3, 2)
    members = groups[:, 0, :, 0, 0].real
    assert members.unique().tolist() == [1, 2, 3, 4]
    assert (members.sort().values.diff() > 0).all()
    with pytest.raises(ValueError, match="4 usable users"):
        cfquant.draw_groups(pool, 5, 1, seed=0)


def test_sionnas_layout():
    response = rayleigh(2, 3, 2, 4, 5, 6, 7)
    channel = cfquant.from_sionna(response)
    assert channel[1, 5, 6, 2 * 2 + 1, 3, 4] == response[1, 2, 1, 3, 4, 5, 6]
    assert torch.equal(cfquant.from_sionna(response[0]), channel[0])
    assert cfquant.to_sionna(channel.movedim(-3, -1)).shape == (2, 4, 6, 7, 5, 6)


def test_sionna_measures_the_same_sinr():
    pytest.importorskip("sionna.phy", reason="Sionna is optional")
    from examples.sionna_link import simulate

    measured, predicted = simulate()
    assert predicted.max() > 10
    torch.testing.assert_close(measured, predicted, rtol=0.05, atol=0.01)


CLEAN = "users: 8\ncarrier: 2e9  # Hz, à peu près\npower: 200mW\nwrap_around: yes\npilots: 010\n"


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", " \r\n").strip().encode(),
    ],
)
def test_a_scenario_file_however_it_was_saved(saved, tmp_path):
    (tmp_path / "s.yaml").write_bytes(saved)
    assert Scenario.from_yaml(tmp_path / "s.yaml") == Scenario(
        users=8, carrier=2e9, power=0.2, wrap_around=True, pilots=10
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("antenas: 4", "unknown key 'antenas'; did you mean 'antennas'"),
        ("users: 2.5", "users: expected a whole number"),
        ("users: 0", "users must be at least 1"),
        ("users: 1000000000", "users, but the limit"),
        ("users: [1, 2]", "users: expected one value"),
        ("side: far", "side: expected a plain number"),
        ("shadowing: nan", "shadowing must be from"),
        ("power: -3", "power: a power must be"),
        ("users: 4\nusers: 5", "the key 'users' is given twice"),
        ("users: [", "not valid YAML"),
        ("", "key: value"),
        ("users:\t4", "line 1, column 7"),
        ("users: 4  # ± 1", "save it as UTF-8"),
        pytest.param("a: " + "[" * 1000, "not valid YAML", id="deep"),
        ("a: &x [*x]", "not valid YAML"),
        ("format_version: 2", "newer cfquant"),
    ],
)
def test_errors_in_a_scenario_file_name_the_key(text, message, tmp_path):
    (tmp_path / "s.yaml").write_text(text, "cp1252")
    with pytest.raises(ValueError, match=message):
        Scenario.from_yaml(tmp_path / "s.yaml")
