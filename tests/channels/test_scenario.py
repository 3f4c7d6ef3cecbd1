import math

import pytest
import torch

from cfquant import Scenario


def test_the_papers_noise():
    assert 10 * math.log10(Scenario().noise) + 30 == pytest.approx(-92.01, abs=0.01)


def test_path_loss_and_fading_under_an_ap():
    channel = Scenario(side=1e-6, users=2, aps=2).draw(1, 20_000, seed=0, dtype=torch.complex128)
    gain = 10 ** (-(32.4 + 31.9 + 20 * math.log10(3.5)) / 10)  # at 10 m
    powers = channel.abs().square() / gain
    assert float(powers.mean()) == pytest.approx(1, abs=0.01)
    assert float(powers.square().mean()) == pytest.approx(2, abs=0.04)
    assert float(channel.square().mean().abs()) < 0.01 * gain


def test_realizations_share_their_setups_gains():
    gains = (
        Scenario().draw(2, 400, seed=0).abs().square().unflatten(1, (2, 200)).mean((2, -1)).log()
    )
    assert (gains[:, 0] - gains[:, 1]).abs().max() < 0.3
    assert (gains[0] - gains[1]).abs().max() > 3


def test_draws_repeat_and_extend_but_splits_and_seeds_differ():
    scenario = Scenario(users=2, aps=3)
    drawn = scenario.draw(4, 3, seed=1)
    assert torch.equal(scenario.draw(2, 2, seed=1, first_setup=2), drawn[2:, :2])
    for other in ({"seed": 2}, {"seed": 1, "split": "train"}, {"seed": 1, "split": "validation"}):
        assert not torch.isin(scenario.draw(4, 3, **other).real, drawn.real).any()


@pytest.mark.parametrize("setting", [{"users": 0}, {"side": -1.0}, {"noise_figure": math.nan}])
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        Scenario(**setting)
