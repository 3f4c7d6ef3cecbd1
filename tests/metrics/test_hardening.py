"""The hardening bound and the charge for pilots."""

import math

import pytest
import torch

import cfquant
from tests.support import assert_near, rayleigh


def test_maximum_ratio_meets_its_closed_form():
    gains, antennas, noise = torch.tensor([[1.0, 0.1], [0.3, 2], [0.02, 0.5]]).double(), 4, 20.0
    channel = cfquant.draw_fading(gains, antennas, 20_000, seed=0)
    se = cfquant.hardening_se(channel, channel.conj().movedim(-3, -1), noise=noise)
    # Ngo et al., "Cell-Free Massive MIMO Versus Small Cells", with exact channels.
    sinr = (antennas * gains.sum(1)) ** 2 / (antennas * gains @ gains.sum(0) + noise)
    torch.testing.assert_close(se, (1 + sinr).log2(), rtol=0.02, atol=0)


def test_a_channel_that_holds_still_loses_nothing_even_at_70_db():
    channel = rayleigh(2, 1, 3, 4, 2, dtype=torch.complex64).expand(2, 5, 3, 4, 2) * 1e-6
    precoder = torch.linalg.pinv(channel.flatten(-2)).unflatten(-2, (4, 2)) * 1e-6
    se = cfquant.spectral_efficiency(channel, precoder, noise=1e-19)
    assert_near(cfquant.hardening_se(channel, precoder, noise=1e-19), se[:, 0], 1e-4)


def test_few_realizations_do_not_make_a_signal_of_noise():
    channel = cfquant.draw_fading(torch.ones(2000, 1, 1), 1, 10, seed=0)
    se = cfquant.hardening_se(channel, torch.ones(1, 1, 1, dtype=torch.complex64), noise=1e-3)
    assert se.mean() < 0.08  # the truth is 0, and plain sample means give 0.16


def test_a_bad_setup_spoils_only_itself():
    channel = rayleigh(2, 4, 3, 2, 2)
    precoder = channel.conj().movedim(-3, -1).clone().requires_grad_()
    channel[0, 1, 0, 0, 0] = math.nan
    se = cfquant.hardening_se(channel, precoder, noise=1.0)
    assert se.isnan().tolist() == [[True] * 3, [False] * 3]
    se[1].sum().backward()
    assert precoder.grad.isfinite().all()
    with pytest.raises(ValueError, match="at least two realizations"):
        cfquant.hardening_se(channel[:, :1], precoder[:, :1], noise=1.0)


def test_pilots_are_charged():
    assert cfquant.charge_pilots(torch.tensor([8.0]), pilots=50, coherence=200) == 6
    with pytest.raises(ValueError, match="leave no data"):
        cfquant.charge_pilots(torch.ones(1), pilots=200, coherence=200)
