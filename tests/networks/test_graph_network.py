"""The black-box rival."""

import math

import pytest
import torch

import cfquant
from cfquant.networks import graph_network
from tests.support import (
    PAPER,
    UNIT,
    ap_load,
    assert_feasible,
    assert_near,
    paper_channels,
    rayleigh,
    sum_se,
)

NETWORK = cfquant.GraphNetwork.pretrained("matched").requires_grad_(False)
H = rayleigh(4, 3, 5, 2)


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
def test_training_has_made_it_a_rival(quantizer):
    channel, trained = paper_channels(24), cfquant.GraphNetwork.pretrained(quantizer)
    untrained = cfquant.GraphNetwork(quantizer=quantizer).eval()
    for budget in (1024, 4096):
        with torch.no_grad():
            ours, start, exact = (
                sum_se(channel, one(channel, budget, **PAPER), PAPER["noise"]).mean()
                for one in (trained, untrained, cfquant.BCD(quantizer=quantizer))
            )
        assert ours > max(exact, 1.05 * start)


@pytest.mark.parametrize("shape", [(1, 1, 1), (9, 2, 2), (2, 1, 16), (3, 20, 1)])
@pytest.mark.parametrize("bits", [0, 0.7, 3, 20])
def test_any_size_keeps_to_the_limits(shape, bits):
    channel, budget = rayleigh(2, 2, *shape), bits * math.prod(shape)
    channel[0, 0], channel[0, 1, 0] = 0, 0
    design = NETWORK(channel, budget, **UNIT)
    assert cfquant.transmit(design).isfinite().all()
    assert_feasible(design, budget, 1.0)


def test_caps_masks_and_levels_of_each():
    mask, power = rayleigh(5, 3).real > -0.3, torch.linspace(0.1, 2, 5)
    levels = {"ap_power": power, "user_noise": torch.tensor([0.1, 0.2, 1])}
    design = NETWORK(H, 60, ap_budget=12, mask=mask, **levels)
    assert 2 * design.bits.sum(-1).max() == 12
    assert not design.bits[:, ~mask].any()
    assert (ap_load(design.precoder) / power).amax(-1).tolist() == pytest.approx(
        [0.75] * 4, abs=0.25
    )


def test_the_order_of_users_and_aps_and_the_units_do_not_matter():
    users, aps = [2, 0, 1], [3, 1, 4, 0, 2]
    design = NETWORK(H, 60, **UNIT)
    other = NETWORK(1e-6 * H[:, users][:, :, aps], 60, power=4.0, noise=4e-13)
    assert other.bits.equal(design.bits[:, aps][..., users])
    assert_near(other.precoder / 2, design.precoder[:, aps][..., users], 1e-4)


def test_solving_a_few_users_at_a_time_gives_the_same(monkeypatch):
    whole = NETWORK(H, 60, **UNIT)
    monkeypatch.setattr(graph_network, "_MOST_ENTRIES", 72)
    assert_near(NETWORK(H, 60, **UNIT).precoder, whole.precoder, 1e-5)


@pytest.mark.parametrize("shape", [(5, 2, 2), (4, 2, 2), (3, 4, 2)])
def test_each_user_gets_a_column_of_its_own_pseudo_inverse(shape):
    (users, aps, antennas), channel = shape, rayleigh(*shape)
    openness, weights = rayleigh(aps, users, seed=1).real.relu(), rayleigh(1, users, seed=2).abs()
    graph, rows = graph_network._Graph.of(channel.movedim(0, 1)), channel.flatten(1)
    for k, found in enumerate(graph_network._directions(graph, openness, weights).unbind(1)):
        system = rows * openness[:, k].repeat_interleave(antennas) @ rows.mH
        assert_near(found.flatten(), rows.mH @ (system + (1 / weights[0]).diag()).inverse()[:, k])


def test_a_size_that_would_take_minutes_is_refused():
    with pytest.raises(ValueError, match="at most 256 users or at most 256 antennas"):
        NETWORK(rayleigh(257, 129, 2), 60, **UNIT)


@pytest.mark.parametrize("name", ["channel", "budget", "power", "noise"])
def test_a_bad_value_spoils_its_sample_alone(name):
    given = {"channel": H.clone(), "budget": torch.full((4,), 60.0)}
    given |= {level: torch.full((4,), value) for level, value in UNIT.items()}
    given[name][1] = math.nan if name == "channel" else -1
    precoder = NETWORK(**given).precoder
    assert precoder[1].isnan().all()
    assert_near(precoder[2:], NETWORK(H[2:], 60, **UNIT).precoder, 1e-4)


def test_it_learns_on_the_public_api():
    torch.manual_seed(0)
    network, figures = cfquant.GraphNetwork(8, 1, 1), []
    optimizer = torch.optim.Adam(network.parameters(), 0.02)
    for _ in range(15):
        figures.append(cfquant.expected_se(H, network(H, 30, **UNIT), noise=0.1).mean())
        optimizer.zero_grad()
        (-figures[-1]).backward()
        optimizer.step()
    assert figures[-1] > 1.05 * figures[0]
    assert all(part.grad.any() for name, part in network.named_parameters() if "weight" in name)


@pytest.mark.parametrize("spoilt", ["channel", "budget", "power", "noise", "ap_budget"])
def test_a_bad_sample_leaves_the_gradient_of_the_others(spoilt):
    network = cfquant.GraphNetwork.pretrained().train()
    levels = {"budget": 60.0, "ap_budget": 20.0, **UNIT}
    given = {name: torch.full((4,), value) for name, value in levels.items()}
    given |= {"channel": H.clone(), "ap_budget": torch.full((4, 5), 20.0)}
    given[spoilt][0] = math.nan

    def gradient(first):
        design = network(**{name: value[first:] for name, value in given.items()})
        se = cfquant.expected_se(H[first:], design, noise=0.1)
        assert se[0].isnan().all() == (first == 0)
        found = torch.autograd.grad(se[-3:].sum(), list(network.parameters()))
        return torch.cat([part.flatten() for part in found])

    assert_near(gradient(0), gradient(1), 1e-4)


def test_weights_on_another_device_get_pytorchs_own_message():
    with pytest.raises(RuntimeError, match="device"):
        NETWORK(H.to("meta"), 60, **UNIT)
