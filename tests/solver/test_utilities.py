"""Caps on the users' rates, least rates and priced bits, judged by the SE of what is radiated."""

import math

import pytest
import torch

import cfquant
from cfquant import BCD, Unrolled, steps
from cfquant.problem.utility import Utility
from tests.options import with_options
from tests.support import (
    PAPER,
    UNIT,
    assert_near,
    assert_same_design,
    paper_channels,
    rayleigh,
    user_se,
)

QUANTIZERS = ("fixed", "matched")
RATES = ("sum-rate", "fair", "max-min")
ALL = {"max_rate": 4.0, "min_rate": 2.0, "bit_price": 0.02}
CHANNEL = paper_channels(24, seed=11)


def shaped(iterations=None, quantizer="matched", **settings):
    return BCD(iterations, model="shaped", quantizer=quantizer, **settings)


def spent(design):
    return design.bits.sum((-2, -1)) * design.precoder.shape[-2]


def se_of(layer, budget, channel=CHANNEL, **keywords):
    return user_se(channel, layer(channel, budget, **PAPER, **keywords), PAPER["noise"])


def after(rounds, channel, budget, scores=None, softness=0.0, **keywords):
    state = steps.start(channel, budget, model="shaped", quantizer="matched", **keywords)
    for _ in range(rounds):
        state = steps.update_precoder(steps.update_gains(state))
        state = steps.update_bits(state, scores, softness)
    return steps.finish(state)


def test_the_utility_by_hand():
    se, bits = torch.tensor([1.0, 4.0, 9.0]), torch.tensor(100.0)
    assert Utility(max_rate=8.0).of(se, bits, "sum-rate") == 13
    assert Utility(bit_price=0.05).of(se, bits, "sum-rate", torch.tensor([2, 1, 0])) == 1
    assert Utility(max_rate=2.0).of(se + 1, bits, "fair") == pytest.approx(6)
    assert Utility(min_rate=1.5).of(se, bits, "max-min") == 3 * 1 - 4 * 0.5
    assert Utility(torch.tensor([5, 3, 5]), 4.0).reached(se).tolist() == [False, False, True]


def test_a_cap_that_nobody_nears_changes_nothing():
    plain = shaped()(CHANNEL[:4], 1024, **PAPER)
    for cap in (math.inf, 100):
        assert_same_design(shaped()(CHANNEL[:4], 1024, max_rate=cap, **PAPER), plain, 1e-5)


@pytest.mark.parametrize("quantizer", QUANTIZERS)
def test_a_cap_beats_every_objective_that_does_not_know_of_it(quantizer):
    def capped(**keywords):
        layer = shaped(quantizer=quantizer, objective=keywords.pop("objective", None))
        return se_of(layer, 512, **keywords).clamp(max=7.4).sum(-1).mean()

    assert capped(max_rate=7.4) > 1.01 * max(capped(objective=name) for name in RATES)


@pytest.mark.parametrize("objective", RATES)
def test_what_capped_users_cannot_use_goes_to_the_others(objective):
    layer, caps = shaped(objective=objective), torch.tensor([4.0] * 8 + [math.inf] * 8)
    plain, se = se_of(layer, 1024, CHANNEL[:8]), se_of(layer, 1024, CHANNEL[:8], max_rate=caps)
    assert se[:, 8:].mean() > plain[:, 8:].mean() + 0.7
    assert se[:, :8].clamp(max=4).mean() > 3.7


@pytest.mark.parametrize(("quantizer", "least"), [("fixed", 4.5), ("matched", 5.5)])
def test_all_reach_a_least_rate_wherever_they_do_with_max_min(quantizer, least):
    even = se_of(shaped(quantizer=quantizer, objective="max-min"), 512)
    se = se_of(shaped(quantizer=quantizer), 512, min_rate=least)
    assert (se >= least).all(-1)[(even >= least).all(-1)].all()
    assert se.sum() > 1.04 * even.sum()


@pytest.mark.parametrize("objective", RATES)
def test_as_many_as_can_be_reach_a_least_rate_that_is_too_high(objective):
    channel = CHANNEL[:6]
    ranks = channel.abs().square().sum(-1).sqrt().sum(-1).argsort(-1).argsort(-1)
    subsets = [
        se_of(shaped(objective="max-min"), 512, channel, priority=(ranks >= left_out).float())
        for left_out in range(3, 10)
    ]
    most = (torch.stack(subsets) >= 9).sum(-1).amax(0).sum()
    se = se_of(shaped(objective=objective), 512, channel, min_rate=9)
    assert (se >= 9).sum() >= 0.95 * most > 48


def test_a_least_rate_beyond_reach_costs_the_others_nothing():
    least = torch.tensor([50.0, 9.0] + [0.0] * 14)
    caps = torch.tensor([math.inf, 8.0] + [math.inf] * 14)
    plain = se_of(shaped(), 512, CHANNEL[:8], max_rate=caps)
    assert se_of(shaped(), 512, CHANNEL[:8], max_rate=caps, min_rate=least).sum() >= plain.sum()


@pytest.mark.parametrize("quantizer", QUANTIZERS)
@pytest.mark.parametrize(("price", "cap"), [(0.07, None), (0.01, None), (0.03, 5.0)])
def test_a_price_finds_the_best_budget(quantizer, price, cap):
    layer, channel, utility = shaped(quantizer=quantizer), CHANNEL[:10], Utility(cap, None, price)

    def worth(budget, **keywords):
        design = layer(channel, budget, max_rate=cap, **PAPER, **keywords)
        se = user_se(channel, design, PAPER["noise"])
        return utility.of(se, spent(design), "sum-rate").mean(), spent(design).double().mean()

    found, bits = worth(None, bit_price=price)
    assert found >= 0.99 * max(worth(bits * factor)[0] for factor in (0.6, 0.8, 1, 1.25, 1.6))


def test_with_a_price_the_budget_is_a_limit():
    channel, prices = CHANNEL[0].expand(6, -1, -1, -1), torch.tensor([0, 1e-3, 0.05, 0.1, 10, 1e6])
    bits = spent(shaped()(channel, 1024, bit_price=prices, **PAPER)).tolist()
    assert bits[0] == bits[1] == 1024 > bits[2] > bits[3] > bits[4] == bits[5] == 0


def test_a_least_rate_buys_the_bits_that_it_needs():
    channel, layer = CHANNEL[:8], shaped()
    thrifty = layer(channel, None, bit_price=0.1, **PAPER)
    design = layer(channel, None, bit_price=0.1, min_rate=6, **PAPER)
    assert (user_se(channel, design, PAPER["noise"]) >= 6).all()
    assert (spent(thrifty) < spent(design)).all()
    assert spent(design).double().mean() < 900


@pytest.mark.parametrize(
    "option", ["fair", "max-min", "bits", "ap_budget", "priority", "mask", "antenna_power", "all"]
)
def test_they_combine_with_each_other_and_each_option(option):
    channel, budget, keywords = with_options(rayleigh(4, 4, 4, 2), 90, option)
    layer = shaped(objective=keywords.pop("objective", None))
    utility = Utility.among(ALL | ({"bit_price": None} if option == "bits" else {}))
    designs = [layer(channel, budget, **keywords, **own) for own in ({}, utility._asdict())]
    noise = {name: keywords[name] for name in ("noise", "user_noise") if name in keywords}
    se = [cfquant.spectral_efficiency(channel, cfquant.transmit(x), **noise) for x in designs]
    assert utility.reached(se[1]).sum() >= utility.reached(se[0]).sum()
    worth = [utility.of(*x, layer.objective) for x in zip(se, map(spent, designs), strict=True)]
    assert worth[1].sum() > worth[0].sum()
    assert (spent(designs[1]) <= (budget or math.inf)).all()
    assert (2 * designs[1].bits.sum(-1) <= keywords.get("ap_budget", math.inf)).all()
    assert not designs[1].bits[~keywords.get("mask", torch.tensor(True))].any()


def test_limits_are_on_a_users_rate_over_its_streams_and_a_bundle():
    band = rayleigh(2, 1, 6, 4, 3) + 0.05 * rayleigh(2, 3, 6, 4, 3, seed=1)
    rows = {"bundle": 2, "user_antennas": 2, "streams": 2}
    limits = {"max_rate": [3.0, 99, 99], "min_rate": [0, 11.0, 0], "bit_price": 0.01}
    design = shaped(12, breadth=4)(band, 200, **rows, **limits, **UNIT)
    se = cfquant.spectral_efficiency(band, cfquant.transmit(design), noise=UNIT["noise"], **rows)
    se = torch.stack([se[:, :2].mean(1), se[:, 2]])
    assert ((se[..., 0] > 2) & (se[..., 0] < 4.5) & (se[..., 1] >= 11)).all()


@pytest.mark.parametrize("name", ALL)
def test_the_steps_are_the_layer_and_more_passes_never_lose(name):
    channel, own = rayleigh(6, 4, 3, 2), {name: ALL[name]}
    design = shaped(5)(channel, 50, **own, **UNIT)
    assert_same_design(after(5, channel, 50, **own, **UNIT), design, 1e-9)
    utility, more = Utility.among(own), shaped(5, passes=3)(channel, 50, **own, **UNIT)

    def merit(design):
        se = user_se(channel, design, UNIT["noise"])
        worth = utility._replace(min_rate=None).of(se, spent(design), "sum-rate")
        return 1e3 * utility.reached(se).sum(-1) + worth

    assert (merit(more) >= merit(design) - 1e-6).all()


def test_a_soft_design_has_exact_slopes():
    channel, utility = rayleigh(3, 3, 2), Utility.among(ALL)

    def worth(scores):
        design = after(4, channel, 1000, scores, 0.5, **ALL, **UNIT)
        se = cfquant.expected_se(channel, design, noise=UNIT["noise"])
        return utility.of(se, 2 * design.fractional_bits.sum(), "sum-rate")

    scores = torch.zeros(3, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(worth, scores, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("objective", RATES)
def test_a_bad_value_spoils_only_its_sample_and_a_dead_one_none(objective):
    channel = rayleigh(6, 3, 3, 2, dtype=torch.complex64)
    channel[3], channel[4, 0] = 0, 0
    own = {name: torch.full((6, 3), value) for name, value in ALL.items()}
    own["bit_price"] = own["bit_price"][:, 0]
    own["max_rate"][0, 1], own["min_rate"][1, 0], own["bit_price"][2] = 0, -1, math.nan
    design = shaped(3, objective=objective)(channel, 40, **own, **UNIT)
    assert design.precoder.isfinite().flatten(1).all(1).tolist() == [False] * 3 + [True] * 3
    alone = shaped(3, objective=objective)(channel[5], 40, **ALL, **UNIT)
    assert_near(design.precoder[5], alone.precoder, 1e-5)
    scores = torch.zeros(3, 3, requires_grad=True)
    soft = after(3, channel, 40, scores, 0.5, objective=objective, **own, **UNIT)
    cfquant.expected_se(channel, soft, noise=UNIT["noise"])[3:].sum().backward()
    assert scores.grad.isfinite().all()


def test_they_map_and_never_wait_for_the_host(monkeypatch):
    monkeypatch.setattr("cfquant.solver.utility_descent.SETTLING_ROUNDS", 2)
    monkeypatch.setattr("cfquant.solver.utility_descent.ROUNDINGS", 2)
    monkeypatch.setattr("cfquant.solver.steering.PATIENCE", 1)
    monkeypatch.setattr("cfquant.quantizer.shaped_tuning.usual_rounds", lambda _: 1)
    monkeypatch.setattr("cfquant.quantizer.shaped_tuning.usual_passes", lambda _: 1)
    channel = rayleigh(2, 2, 1, 2)

    def radiated(channel):
        return cfquant.transmit(shaped(1)(channel, 20, **ALL, **UNIT))

    assert_near(torch.vmap(radiated)(channel), radiated(channel), 1e-9)
    assert radiated(channel.to("meta")).is_meta


@pytest.mark.parametrize("name", ALL)
def test_the_papers_model_refuses_them_with_advice(name):
    for call in (BCD(), steps.start, Unrolled.pretrained(generation=3)):
        with pytest.raises(ValueError, match=rf'design for {name}.*BCD\(model="shaped"\)'):
            call(rayleigh(2, 2, 2), 16, **{name: 1.0}, **UNIT)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"max_rate": 0}, "max_rate must be above 0"),
        ({"min_rate": math.inf}, "min_rate must be finite and at least 0"),
        ({"bit_price": -1}, "bit_price must be finite and at least 0"),
        ({"min_rate": [1, 2, 3]}, "min_rate"),
        ({"bit_price": 1, "bits": torch.ones(2, 2, dtype=int)}, "fixed bit map"),
        ({"max_rate": 5, "objective": "mse"}, "objective of the users' rates"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        steps.start(rayleigh(2, 2, 2), 16, model="shaped", **keywords, **UNIT)


def test_the_example_finds_the_most_efficient_bits_and_power():
    from examples.energy_efficiency import LAYER, optimize, point_of

    channel, noise = CHANNEL[:6], PAPER["noise"]
    grid = [
        point_of(channel, LAYER(channel, budget, power=power, noise=noise), noise).efficiency.mean()
        for budget in (200, 300, 450)
        for power in (0.05, 0.1, 0.2)
    ]
    assert max(grid) == grid[4]  # so the grid holds its own optimum
    assert optimize(channel, PAPER["power"], noise)[-1].efficiency.mean() > 0.995 * max(grid)


def test_real_codes_deliver_what_the_se_promises():
    pytest.importorskip("sionna.phy", reason="Sionna is optional")
    from examples.sionna_link import goodput

    channel = CHANNEL[:1, :4]
    priority = torch.tensor([1, 1, 1, 0.0])
    design = shaped()(channel, 400, max_rate=[3, 6, 99, 99], priority=priority, **PAPER)
    se = user_se(channel, design, PAPER["noise"])[0]
    found = goodput(channel, cfquant.transmit(design), PAPER["noise"])[0]
    assert found[2:].tolist() == pytest.approx([7.41, 0], abs=0.01)
    assert ((found[:2] < se[:2] - 0.5) & (found[:2] > se[:2] - 2)).all()
