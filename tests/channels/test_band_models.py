"""Wideband channels, their ageing and their estimates, against closed forms."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.special
import torch

import cfquant
from cfquant import Scenario
from tests.support import ROOT, assert_near

DOUBLE = {"seed": 0, "dtype": torch.complex128}
LIGHT = 299_792_458
SMALL = Scenario(users=2, aps=2, antennas=2, spacing=360e3)
RICH = dataclasses.replace(SMALL, angular_spread=15, rician_factor=0)


def distances(scenario):
    """(K, L) in the first setup."""
    setup = scenario.draw_setups(1, seed=0)
    flat = torch.cdist(setup.user_positions[0], setup.ap_positions[0])
    return (flat.square() + scenario.height**2).sqrt()


def unit_gain(scenario, channels):
    """The first setup's, over their large-scale gains."""
    return channels[0] / scenario.draw_setups(1, seed=0).gains[0, ..., None].sqrt()


def second_moment(rows):
    return torch.einsum("r...n,r...m->...nm", rows.conj(), rows) / len(rows)


@pytest.mark.parametrize("direct", [0, 0.5])
def test_the_correlation_across_frequency(direct):
    scenario = dataclasses.replace(SMALL, rician_factor=0 if direct else None)
    band = unit_gain(scenario, scenario.draw_band(1, 2000, 9, **DOUBLE))
    measured = (band * band[:, :1].conj()).mean((0, -1))
    angular = 2j * math.pi * 360e3 * torch.arange(9.0, dtype=torch.float64)[:, None, None]
    multipath = direct + (1 - direct) / (1 + angular * 100e-9)
    assert_near(measured, (-angular * distances(scenario) / LIGHT).exp() * multipath, 0.06)


def test_each_subcarrier_has_the_statistics_of_the_narrowband_draw():
    band = unit_gain(RICH, RICH.draw_band(1, 2000, 3, **DOUBLE))
    narrow = unit_gain(RICH, RICH.draw(1, 20_000, **DOUBLE))
    assert_near(band[:, 1].mean(0), narrow.mean(0), 0.08)
    assert_near(second_moment(band[:, 0]), second_moment(narrow), 0.06)


@pytest.mark.parametrize("subcarriers", [None, 2])
@pytest.mark.parametrize("lag", [1e-3, 5e-3])
def test_the_correlation_over_time_is_that_of_jakes(lag, subcarriers):
    scenario = dataclasses.replace(RICH, speed=30 / 3.6, lag=lag)
    memory = scipy.special.j0(2 * math.pi * 30 / 3.6 * lag * 3.5e9 / LIGHT)
    drawn = scenario.draw_estimates(1, 1000, subcarriers, **DOUBLE)
    now, then = unit_gain(scenario, drawn.channel), unit_gain(scenario, drawn.estimate) / memory
    assert then.abs().square().mean() == pytest.approx(1, abs=0.04)
    assert complex((now * then.conj()).mean()) == pytest.approx(memory, abs=0.04)


@pytest.mark.parametrize(
    "settings",
    [
        {"pilots": 1},
        {"estimate_every": 3},
        {"estimate_every": 3, "pilots": 2, "pilot_power": 1e-3, "speed": 10, "lag": 1e-3},
    ],
    ids=str,
)
def test_error_cov_is_that_of_the_errors(settings):
    scenario = dataclasses.replace(RICH, **settings)
    drawn = scenario.draw_estimates(1, 2000, 5, **DOUBLE)
    stated = drawn.error_cov[0, 0].expand(5, 2, 2, 2, 2)
    size = stated.abs().amax((-2, -1), keepdim=True) + 1e-25
    assert_near(second_moment((drawn.channel - drawn.estimate)[0]) / size, stated / size, 0.1)


def test_a_block_shares_the_estimate_of_its_middle():
    scenario = dataclasses.replace(SMALL, estimate_every=4)
    drawn = scenario.draw_estimates(2, 2, 7, **DOUBLE)
    assert torch.equal(drawn.channel, SMALL.draw_band(2, 2, 7, **DOUBLE))
    assert torch.equal(drawn.estimate, drawn.channel[:, :, [2, 2, 2, 2, 5, 5, 5]])


def test_asking_for_more_keeps_a_band_and_splits_share_none():
    more, fewer = (
        RICH.draw_band(3, 3, 9, **DOUBLE),
        RICH.draw_band(1, 2, 4, first_setup=2, **DOUBLE),
    )
    assert_near(fewer, more[2:, :2, 2:6], 1e-12)
    others = [RICH.draw_band(3, 3, 9, split=split, **DOUBLE) for split in ("train", "validation")]
    assert torch.stack([more, *others]).real.unique().numel() == 3 * more.numel()


def test_a_users_antennas_share_a_gain_and_delays_but_fade_apart():
    scenario = dataclasses.replace(SMALL, user_antennas=2, paths=1, shadowing=8)
    band = scenario.draw_band(1, 1000, 2, **DOUBLE)[0].unflatten(2, (2, 2))
    band = band / scenario.draw_setups(1, seed=0).gains[0, :, None, :, None].sqrt()
    assert_near(second_moment(band.movedim(3, -1)), torch.eye(2).expand(2, 2, 2, 2, 2, 2), 0.12)
    turns = band[:, 1] / band[:, 0]
    assert_near(turns[:, :, 0], turns[:, :, 1], 1e-9)


def test_positions_give_the_gains():
    scenario = Scenario(users=3, aps=4)
    loss = 32.4 + 31.9 * distances(scenario).log10() + 20 * math.log10(3.5)
    torch.testing.assert_close(-10 * scenario.draw_setups(1, seed=0).gains[0].log10(), loss)


def test_a_user_centric_mask_keeps_the_strongest_allowed_aps():
    gains = np.array([[-80.0, -60, -70], [-50, -90, -50]])
    assert cfquant.user_centric_mask(gains, 1).T.tolist() == [[0, 1, 0], [1, 0, 0]]
    allowed = np.array([[1, 0], [0, 0], [1, 1]])
    assert cfquant.user_centric_mask(gains, 2, mask=allowed).T.tolist() == [[1, 0, 1], [0, 0, 1]]
    with pytest.raises(ValueError, match="mask must have shape"):
        cfquant.user_centric_mask(gains, 2, mask=allowed.T)


def test_paths_give_the_band_that_sionna_gives():
    ofdm = pytest.importorskip("sionna.phy.channel", reason="Sionna is optional")
    with np.load(ROOT / "tests" / "cases" / "b1_sionna_cir.npz") as file:
        gains, delays = (torch.from_numpy(file[name])[None] for name in ("a", "tau"))
    theirs = ofdm.cir_to_ofdm_channel(ofdm.subcarrier_frequencies(6, 1e6), gains, delays)
    ours = cfquant.band_from_paths(
        gains[..., 0].flatten(-5, -4), delays, subcarriers=6, spacing=1e6
    )
    assert_near(ours, cfquant.from_sionna(theirs)[:, 0], 1e-4)


def test_an_absent_path_may_have_any_delay_and_others_may_not():
    gains, grid = np.array([[[[1j, 0]]]]), {"subcarriers": 2, "spacing": 0.25e6}
    band = cfquant.band_from_paths(gains, np.array([[[1e-6, math.nan]]]), **grid)
    assert torch.equal(band, cfquant.band_from_paths(gains, np.array([[[1e-6, 8.0]]]), **grid))
    assert_near(band.flatten(), torch.tensor([-1, 1j]), 1e-12)
    with pytest.raises(ValueError, match="in seconds"):
        cfquant.band_from_paths(gains, np.array([[[100.0, 0]]]), **grid)
    with pytest.raises(ValueError, match="delays must have shape"):
        cfquant.band_from_paths(gains, np.zeros(2), **grid)
