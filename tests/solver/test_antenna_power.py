"""A limit on each antenna's power."""

import numpy as np
import pytest
import torch

import cfquant
from tests.options import uniform
from tests.support import (
    PAPER,
    UNIT,
    assert_near,
    assert_same_design,
    paper_channels,
    rayleigh,
    sum_se,
)


def antenna_loads(radiated):
    return radiated.abs().square().sum(-1)


@pytest.mark.parametrize("update", ["sweep", "joint"])
@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
@pytest.mark.parametrize("passes", [0, 3])
def test_it_holds_for_what_is_radiated(passes, quantizer, update, backend):
    channel, limits = rayleigh(4, 3, 3, 2), 0.05 + 0.6 * uniform(4, 3, 2)
    layer = cfquant.BCD(4, quantizer=quantizer, passes=passes, update=update, backend=backend)
    design = layer(channel, 50, antenna_power=limits, **UNIT)
    assert (antenna_loads(cfquant.transmit(design)) <= limits * (1 + 1e-12)).all()
    packet, agreed = cfquant.pack(design)[0][1], {"antennas": 2, "users": 3, "scheme": quantizer}
    own = {"antenna_power": limits[0, 1], "antenna_scale": design.antenna_scale[0, 1]}
    block = cfquant.decompress(packet, power=float(design.ap_power[0, 1]), **agreed, **own)
    assert (antenna_loads(block) <= limits[0, 1] * (1 + 1e-12)).all()


@pytest.mark.parametrize("passes", [0, 2])
def test_a_limit_that_cannot_bind_changes_nothing(passes):
    channel, layer = rayleigh(3, 4, 3, 2), cfquant.BCD(5, passes=passes)
    for limit in (1.5, float("inf")):
        assert_same_design(
            layer(channel, 60, antenna_power=limit, **UNIT), layer(channel, 60, **UNIT), 1e-9
        )


def test_one_user_gets_equal_gain_transmission():
    channel, limits = rayleigh(5, 1, 2, 3), 0.05 + 0.2 * uniform(2, 3)
    best = (1 + (channel[:, 0].abs() * limits.sqrt()).sum((-2, -1)).square() / 0.1).log2()
    design = cfquant.BCD(30, quantizer="matched")(channel, 1000, antenna_power=limits, **UNIT)
    np.testing.assert_allclose(sum_se(channel, design, 0.1), best, rtol=0.01)


@pytest.mark.parametrize("passes", [0, 8])
def test_designing_for_it_beats_scaling_down(passes):
    channel, layer = paper_channels(8), cfquant.BCD(quantizer="matched", passes=passes)
    designed = sum_se(channel, layer(channel, 4096, antenna_power=0.5, **PAPER), PAPER["noise"])
    free = cfquant.transmit(layer(channel, 4096, **PAPER))
    scaled = free * (0.5 / antenna_loads(free).amax((-2, -1))).sqrt().view(-1, 1, 1, 1)
    rival = cfquant.spectral_efficiency(channel, scaled, noise=PAPER["noise"]).sum(-1)
    assert designed.mean() > 1.02 * rival.mean()


def test_gradients_are_exact():
    def precoder(channel, limits):
        return cfquant.BCD(3)(channel, 40, antenna_power=limits, **UNIT).precoder

    inputs = rayleigh(2, 2, 2).requires_grad_(), (0.2 + 0.4 * uniform(2, 2)).requires_grad_()
    assert torch.autograd.gradcheck(precoder, inputs, fast_mode=True)


def test_a_bad_limit_is_refused_or_spoils_its_sample():
    channel, limits = rayleigh(2, 2, 2, 2), torch.tensor([0.4, -1.0]).view(2, 1, 1).expand(2, 2, 2)
    radiated = cfquant.transmit(cfquant.BCD(2, passes=1)(channel, 30, antenna_power=limits, **UNIT))
    alone = cfquant.BCD(2, passes=1)(channel[0], 30, antenna_power=limits[0], **UNIT)
    assert radiated[1].isnan().all()
    assert_near(radiated[0], cfquant.transmit(alone))
    with pytest.raises(ValueError, match="antenna_power"):
        cfquant.BCD()(channel, 30, antenna_power=0, **UNIT)


@pytest.mark.parametrize("more", [(), ("--antenna-power", 0.3, "--quantizer", "matched")])
def test_the_commands_packets_decode_to_the_se_that_it_printed(more, cli):
    np.save("h.npy", channel := rayleigh(5, 4, 3, 2))
    problem = ("h.npy", "--axes", "sample user ap antenna", "--power", 1, "--noise", 0.1)
    status, printed, _ = cli(
        "design", *problem, "--budget", 60, "--passes", 3, *more, "--out", "a.npz"
    )
    assert status == 0
    assert cli("decode", "a.npz", "--out", "b.npz")[0] == 0
    radiated = torch.from_numpy(np.load("b.npz")["radiated"])
    assert (
        f"{cfquant.spectral_efficiency(channel, radiated, noise=0.1).sum(-1).mean():.2f}" in printed
    )
    assert not more or antenna_loads(radiated).max() <= 0.3 + 1e-12


@pytest.mark.parametrize("is_earlier", [False, True])
def test_a_result_file_is_judged_on_the_grid_that_it_was_made_for(is_earlier, cli):
    """Earlier releases put the grid at the stated power, as a design without the limit does."""
    np.save("h.npy", channel := rayleigh(5, 4, 3, 2))
    problem = ("h.npy", "--axes", "sample user ap antenna", "--power", 1, "--noise", 0.1)
    more = () if is_earlier else ("--antenna-power", 0.1)
    assert cli("design", *problem, "--budget", 60, "--passes", 2, *more, "--out", "a.npz")[0] == 0
    stored = np.load("a.npz")
    assert ("real_power" in stored, stored["format_version"] == 3) == (not is_earlier,) * 2
    radiated = torch.from_numpy(stored["radiated"])
    radiated /= (antenna_loads(radiated).amax(-1) / 0.1).clamp(min=1).sqrt()[..., None, None]
    expected = float(cfquant.spectral_efficiency(channel, radiated, noise=0.1).sum(-1).mean())
    for budgets in ({"budgets": [60]}, {"budget_bytes": [100]}):
        found = cfquant.compare({"a": "saved:a.npz"}, channel, antenna_power=0.1, **budgets, **UNIT)
        assert next(found.rows())["sum_se"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
def test_the_back_ends_agree_on_weak_and_silent_antennas(quantizer):
    channel = rayleigh(4, 3, 3, 3).requires_grad_()
    limits = torch.tensor([[1, 0.02, 0], [0.3, 0.1, 1e-4], [0, 0, 0]], dtype=torch.float64)
    found = []
    for backend in ("kernel", "torch"):
        layer = cfquant.BCD(3, quantizer=quantizer, passes=3, backend=backend)
        radiated = cfquant.transmit(layer(channel, 50, antenna_power=limits, **UNIT))
        se = cfquant.spectral_efficiency(channel, radiated, noise=0.1).sum()
        found.append((radiated, *torch.autograd.grad(se, channel)))
    for ours, theirs in zip(*found, strict=True):
        assert_near(ours, theirs, 1e-6)
