"""Figures that others have published, for one station and no fronthaul limit."""

import pytest
import torch

import cfquant
from tests.support import real_data


def sum_se(channel, power, noise):
    precoder = cfquant.wmmse(channel, power=power, noise=noise)
    return cfquant.spectral_efficiency(channel, precoder, noise=noise).sum(-1).mean().item()


def test_wmmse_on_the_ray_traced_channels_of_polyu():
    channel = cfquant.read_channels(
        real_data("polyu_raytraced_K3.mat"), "sample user antenna"
    ).channel
    assert sum_se(channel, 1, 0.1) == pytest.approx(11.89, abs=0.03)  # its authors' WMMSE


def test_wmmse_in_the_setting_of_the_deep_unfolding_papers():
    """Four antennas and users at 10 dB. These draws leave the mean uncertain by about 0.02."""
    channel = cfquant.draw_fading(torch.ones(4, 1), 4, 10_000, seed=0)
    assert 9.8 <= sum_se(channel, 10, 1) <= 9.9
