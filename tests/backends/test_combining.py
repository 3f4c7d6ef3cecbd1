"""Rounds that set the users' combiners within one call, against those that PyTorch steers."""

import pytest
import torch

from benchmarks.launches import launches
from cfquant import BCD, spectral_efficiency, transmit
from cfquant.backends.kernel.workspace import LAYOUT
from cfquant.solver import finishing
from tests.support import UNIT, assert_near, rayleigh

CHANNEL = rayleigh(3, 12, 5, 2)
BAND = CHANNEL.unsqueeze(1) + 0.3 * rayleigh(3, 5, 12, 5, 2, seed=1)
CASES = {
    "one stream": (CHANNEL, {"user_antennas": 2}),
    "two of three": (CHANNEL, {"user_antennas": 3, "streams": 2}),
    "several tiles": (rayleigh(2, 38, 5, 4), {"user_antennas": 2}),
    "many antennas": (rayleigh(2, 4, 2, 17), {"user_antennas": 2}),
    "bundles": (BAND, {"user_antennas": 2, "streams": 2, "bundle": 3}),
    "unequal": (CHANNEL, {"user_antennas": 4, "noise": None, "user_noise": [0.1, 0.3, 0.05]}),
}


def outcome(layer, channel, keywords):
    channel = channel.clone().requires_grad_()
    power = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    design = layer(channel, 200, **UNIT | keywords | {"power": power})
    loss = (design.precoder * rayleigh(*design.precoder.shape, seed=5)).real.sum()
    loss = loss + design.objective.sum() + design.eta.sum() + design.gain.sum()
    gradients = torch.autograd.grad(loss, [channel, power])
    return design.precoder, design.objective, design.gain, design.bits, *gradients


@pytest.mark.parametrize(
    "settings", [{}, {"objective": "max-min"}, {"objective": "fair", "update": "joint"}]
)
@pytest.mark.parametrize("case", CASES)
def test_one_call_gives_the_values_and_gradients_of_single_steps(case, settings, monkeypatch):
    fused = [outcome(BCD(3, backend=x, **settings), *CASES[case]) for x in ("kernel", "torch")]
    monkeypatch.setattr(finishing, "can_fuse", lambda _: False)
    for *found, expected in zip(*fused, outcome(BCD(3, **settings), *CASES[case]), strict=True):
        for one in found:
            assert_near(one, expected, 1e-8)


def test_a_bad_sample_and_an_unreached_user_spoil_nothing_in_a_dirty_workspace(monkeypatch):
    channel, zeroed = CHANNEL.clone(), LAYOUT.memory
    channel[0, :2] = 0
    clean = outcome(BCD(3), channel, {"user_antennas": 2})
    monkeypatch.setattr(LAYOUT, "memory", lambda *arguments: zeroed(*arguments) * float("nan"))
    channel[1, 0] = torch.nan
    precoder, *_, gradient, by_power = outcome(BCD(3), channel, {"user_antennas": 2})
    assert precoder[1].isnan().all()
    assert not gradient[1].any()
    assert by_power.isfinite()
    assert_near(precoder[::2], clean[0][::2], 1e-12)
    assert_near(gradient[::2], clean[-2][::2], 1e-12)


def test_single_precision_keeps_the_noise_beside_strong_interference():
    rows, channel = {"user_antennas": 3}, 1e3 * CHANNEL
    designs = (
        BCD(objective="sum-rate")(x, 480, **UNIT, **rows) for x in (channel.cfloat(), channel)
    )
    single, double = (
        spectral_efficiency(channel, transmit(x).cdouble(), noise=0.1, **rows).sum()
        for x in designs
    )
    assert abs(single / double - 1) < 0.02


def test_more_rounds_take_no_more_launches():
    few, many = (
        launches(lambda rounds=rounds: BCD(rounds)(CHANNEL, 200, user_antennas=2, **UNIT))
        for rounds in (2, 15)
    )
    assert few == many
