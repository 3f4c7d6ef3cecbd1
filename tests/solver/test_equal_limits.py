"""One feasible set gives one design, however it is stated, and a limit may tend to zero."""

import dataclasses
import functools
import math

import numpy as np
import pytest
import torch

import cfquant
from cfquant import BCD, Design, Unrolled, oran, steps, transmit
from tests.options import uniform
from tests.support import ap_load, assert_near, rayleigh

USERS = APS = 6
ANTENNAS, BUDGET = 4, 2 * USERS * APS * 4
SCENARIO = cfquant.Scenario(users=USERS, aps=APS)
CHANNEL = SCENARIO.draw(32, seed=0, split="validation")[:, 0]
POWER, NOISE = SCENARIO.power, SCENARIO.noise
RAW = rayleigh(32, APS, ANTENNAS, USERS).cfloat(), 4 * uniform(32, APS, USERS)


def by_steps(channel, budget, **problem):
    state = steps.start(channel, budget, quantizer="matched", **problem)
    for _ in range(6):
        state = steps.update_bits(steps.update_precoder(steps.update_gains(state)))
        state = state.replace(precoder=state.precoder)
    return steps.finish(steps.round_precoder(state))


def from_raw(channel, budget, **problem):
    limits = {name: x for name, x in problem.items() if "noise" not in name and name != "priority"}
    return Design.from_precoder(*RAW, budget=budget or 1e9, **limits)  # None would keep the bits


METHODS = {
    "paper": BCD(),
    "matched": BCD(quantizer="matched"),
    "passes": BCD(passes=4),
    "matched passes": BCD(quantizer="matched", passes=4),
    "joint": BCD(8, update="joint", objective="sum-rate", passes=2),
    "fair": BCD(objective="fair", quantizer="matched"),
    "steps": by_steps,
    "network": Unrolled.pretrained(),
}
OTHERS = {
    "uniform_iterative": functools.partial(cfquant.uniform_iterative, iterations=4),
    "strongest_aps": functools.partial(cfquant.strongest_aps, iterations=2),
    "from_precoder": from_raw,
}
every_method = pytest.mark.parametrize("name", METHODS)


def radiated(name, channel=CHANNEL, budget=BUDGET, **limits):
    """What a method sends, after a check that it keeps each limit as that was stated."""
    levels = {"power": POWER} if "ap_power" not in limits else {}
    levels |= {"noise": NOISE} if "user_noise" not in limits else {}
    with torch.no_grad():
        design = (METHODS | OTHERS)[name](channel, budget, **(levels := levels | limits))
    sent = transmit(design).cdouble()
    assert (ap_load(sent) <= levels.get("ap_power", levels.get("power")) * (1 + 1e-5)).all()
    assert (sent.abs().square().sum(-1) <= limits.get("antenna_power", math.inf) * (1 + 1e-5)).all()
    assert (channel.shape[-1] * design.bits.sum(-1) <= limits.get("ap_budget", math.inf)).all()
    return sent


def mean_se(name, channel=CHANNEL, users=slice(None), **limits):
    se = cfquant.spectral_efficiency(channel, radiated(name, channel, **limits), noise=NOISE)
    return float(se[:, users].sum(-1).mean())


def each(shape, usual, place=None, value=0.0):
    levels = torch.full(shape, float(usual), dtype=torch.float64)
    if place is not None:
        levels[place] = value
    return levels


UNEVEN = 10 ** (-1 - 2 * uniform(APS, ANTENNAS))
SECOND = (slice(None), 1)  # each AP's second antenna
EQUAL_SETS = {
    "antennas below their AP": ({"antenna_power": 0.05}, {"power": 0.2, "antenna_power": 0.05}),
    "uneven antennas below their AP": (
        {"antenna_power": UNEVEN},
        {"ap_power": UNEVEN.sum(-1), "antenna_power": UNEVEN},
    ),
    "a silent antenna beside slack ones": tuple(
        {"antenna_power": each((APS, ANTENNAS), slack, SECOND)} for slack in (POWER, math.inf)
    ),
    "a slack antenna_power": ({"antenna_power": POWER}, {}),
    "one ap_power for all": ({"ap_power": each((APS,), POWER)}, {}),
    "one user_noise for all": ({"user_noise": each((USERS,), NOISE)}, {}),
    "a mask that allows all": ({"mask": torch.ones(APS, USERS, dtype=torch.bool)}, {}),
    "one priority for all": ({"priority": each((USERS,), 4)}, {}),
    "a slack ap_budget": ({"ap_budget": BUDGET}, {}),
    "caps below the budget": ({"budget": None, "ap_budget": 36}, {"ap_budget": 36}),
    "caps that add up to it": ({"budget": 36 * APS, "ap_budget": 36}, {"ap_budget": 36}),
    "a budget that cannot be spent": ({"budget": 6 * BUDGET + 4}, {"budget": 1e9}),
    "an AP with no power, or silent antennas": (
        {"ap_power": each((APS,), POWER, 0)},
        {"antenna_power": each((APS, ANTENNAS), POWER, 0)},
    ),
}


@pytest.mark.parametrize("name", METHODS | OTHERS)
def test_equal_feasible_sets_give_equal_designs(name):
    for case, statements in EQUAL_SETS.items():
        if name == "uniform_iterative" and "ap_budget" in statements[0]:
            continue  # it has no caps
        first, second = (radiated(name, **limits) for limits in statements)
        # The last digit of a level can tip a rounding, and a search then goes another way.
        same = (first - second).abs().amax((1, 2, 3)) < 1e-3 * first.abs().amax()
        assert same.double().mean() >= 0.8, case
        se = [cfquant.spectral_efficiency(CHANNEL, x, noise=NOISE).sum() for x in (first, second)]
        assert abs(se[0] / se[1] - 1) < 0.005, case


def test_the_fraction_of_a_cap_costs_little_se():
    scenario = cfquant.Scenario()
    channel = scenario.draw(96, seed=0, split="validation")[:, 0]

    def se(cap):
        design = BCD()(channel, None, ap_budget=cap, power=scenario.power, noise=scenario.noise)
        return cfquant.spectral_efficiency(channel, transmit(design), noise=scenario.noise).sum()

    for cap in (64, 128):
        assert se(cap + 3) / se(cap) == pytest.approx(1, abs=0.02)


def test_the_gradient_in_a_cap_between_two_multiples_is_its_slope(backend):
    def costs(cap):
        layer = BCD(3, backend=backend)
        design = layer(CHANNEL[:4].cdouble(), None, ap_budget=cap, power=POWER, noise=NOISE)
        return design.objective[:, -1]

    cap = torch.full((4, APS), 42.5, dtype=torch.float64, requires_grad=True)
    slope = torch.autograd.grad(costs(cap).sum(), cap)[0].sum(-1)
    assert_near(slope, (costs(cap + 1e-5) - costs(cap - 1e-5)) / 2e-5, 1e-4)
    assert slope.sum() < 0


@every_method
def test_antennas_that_only_repeat_a_lower_power_cost_little(name):
    assert mean_se(name, antenna_power=0.05) > 0.9 * mean_se(name, power=0.2)


@every_method
@pytest.mark.parametrize("others", [POWER, POWER / ANTENNAS])
def test_an_antenna_whose_limit_tends_to_zero_is_as_one_left_out(name, others):
    fewer = CHANNEL[..., [0, 2, 3]]
    left_out = mean_se(name, fewer, budget=BUDGET * 3 // 4, antenna_power=others)
    for limit in (0, 1e-30, 1e-9, 5e-5, 5e-3, 5e-2):
        found = mean_se(name, antenna_power=each((APS, ANTENNAS), others, SECOND, limit))
        assert found > 0.97 * left_out, limit
        assert found < 1.03 * left_out or limit > 1e-9, limit
    assert found > 1.01 * left_out  # a tenth of an even share is put to use


@pytest.mark.parametrize("limit", [0, 1e-9, 5e-3])
def test_the_worst_user_loses_nothing_to_a_weak_antenna(limit):
    def worst(channel, budget, **limits):
        layer = BCD(objective="max-min", quantizer="matched")
        sent = transmit(layer(channel, budget, power=POWER, noise=NOISE, **limits))
        return cfquant.spectral_efficiency(channel, sent, noise=NOISE).amin(-1).mean()

    found = worst(CHANNEL, BUDGET, antenna_power=each((APS, ANTENNAS), POWER, SECOND, limit))
    assert found > 0.97 * worst(CHANNEL[..., [0, 2, 3]], BUDGET * 3 // 4)


@pytest.mark.parametrize("limit", [0, 1e-9, 1e-4, 5e-3])
def test_o_ran_weights_lose_nothing_to_a_weak_antenna(limit):
    def sent_and_se(band, **limits):
        found = oran.design(band, width=6, effort=0.2, power=POWER, noise=NOISE, **limits).radiated
        return found, cfquant.spectral_efficiency(band, found, noise=NOISE).sum()

    band = CHANNEL[:8].unsqueeze(1)
    sent, se = sent_and_se(band, antenna_power=each((APS, ANTENNAS), POWER, SECOND, limit))
    assert (sent[..., 1, :].abs().square().sum(-1) <= limit).all()
    assert se > 0.97 * sent_and_se(band[..., [0, 2, 3]])[1]


@every_method
def test_an_ap_whose_limit_tends_to_zero_is_as_one_left_out(name):
    left_out = mean_se(name, CHANNEL[:, :, 1:])
    for limits in (
        {"mask": each((APS, USERS), 1, 0) > 0},
        *({"ap_budget": each((APS,), math.inf, 0, cap)} for cap in (0, ANTENNAS - 1)),
        *({"ap_power": each((APS,), POWER, 0, power)} for power in (0, 1e-40, 1e-9)),
        {"antenna_power": each((APS, ANTENNAS), POWER, 0, 1e-9)},
    ):
        assert mean_se(name, **limits) == pytest.approx(left_out, rel=0.04), limits


@every_method
def test_a_user_whose_priority_tends_to_zero_is_as_one_left_out(name):
    left_out = mean_se(name, CHANNEL[:, 1:])
    for priority in (0, 1e-30, 1e-6):
        found = mean_se(name, users=slice(1, None), priority=each((USERS,), 1, 0, priority))
        assert found > 0.96 * left_out, priority  # it can be more, on the finer "fixed" grid


def test_limits_of_zero_leave_every_gradient_finite():
    channel, limits = CHANNEL[:2].clone(), UNEVEN.index_fill(1, torch.tensor(2), 0)
    limits[0] = 0
    given = channel.requires_grad_(), limits.requires_grad_()
    design = BCD(2, backend="torch")(
        channel, BUDGET, power=POWER, noise=NOISE, antenna_power=limits
    )
    for se in (
        cfquant.expected_se(channel, design, noise=NOISE),
        cfquant.spectral_efficiency(channel, transmit(design), noise=NOISE),
    ):
        slopes = torch.autograd.grad(se.sum(), given, retain_graph=True)
        assert all(slope.isfinite().all() and slope.any() for slope in slopes)


def test_a_raw_precoder_gives_up_only_its_silent_antenna():
    limits = each((APS, ANTENNAS), math.inf, SECOND, 1e-12)
    precoder, bits = RAW[0] * (ap_load(RAW[0]) / 1.5).rsqrt()[..., None, None], RAW[1] + 8
    design = Design.from_precoder(precoder, bits, budget=None, power=POWER, antenna_power=limits)
    assert_near(design.precoder[:, :, [0, 2, 3]], precoder[:, :, [0, 2, 3]], 1e-5)
    assert (transmit(design)[:, :, 1].abs().square().sum(-1) < 1.001e-12).all()


def test_an_ap_with_no_power_sends_nothing_of_a_given_map_or_start():
    given = {"bits": torch.full((APS, USERS), 3), "init": 0.1 * RAW[0]}
    powers = each((APS,), POWER, 0)
    assert not radiated("passes", budget=None, ap_power=powers, **given)[:, 0].any()
    assert not cfquant.quantize(given["init"], given["bits"], ap_power=powers)[:, 0].any()


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
def test_all_that_reads_a_design_follows_its_antennas_scales(quantizer):
    channel, limits = CHANNEL[:4], UNEVEN.index_fill(1, torch.tensor(2), 0) * 8
    problem = {"power": POWER, "noise": NOISE, "antenna_power": limits}
    design = BCD(4, quantizer=quantizer, passes=3)(channel, BUDGET, **problem)
    sent = transmit(design)
    se = cfquant.spectral_efficiency(channel, sent, noise=NOISE)
    assert_near(cfquant.expected_se(channel, design, noise=NOISE), se, 1e-4)

    agreed = {"antennas": ANTENNAS, "users": USERS, "scheme": quantizer}
    for ap, packet in enumerate(cfquant.pack(design)[0]):
        own = {"antenna_power": limits[ap], "antenna_scale": design.antenna_scale[0, ap]}
        block = cfquant.decompress(packet, power=float(design.ap_power[0, ap]), **agreed, **own)
        assert_near(block, sent[0, ap], 1e-5)

    plain = BCD(4, quantizer=quantizer)(channel, BUDGET, **problem)
    fed = cfquant.error_feedback(channel, plain, noise=NOISE, passes=2)
    before, after = (
        cfquant.spectral_efficiency(channel, transmit(one), noise=NOISE).sum(-1)
        for one in (plain, fed)
    )
    assert (after > before).all()


@pytest.mark.parametrize("budgets", [{"budgets": [BUDGET]}, {"budget_bytes": [120]}])
def test_the_evaluator_judges_a_pair_on_the_grid_of_the_real_limits(budgets):
    def pair(channel, budget, **problem):
        design = METHODS["passes"](channel, budget, **problem)
        return design.precoder, design.bits

    levels = {"power": POWER, "noise": NOISE, "antenna_power": UNEVEN}
    found = cfquant.compare({"a": METHODS["passes"], "b": pair}, CHANNEL[:4], **budgets, **levels)
    first, second = (row["sum_se"] for row in found.rows())
    assert first == pytest.approx(second, rel=1e-5)
    if "budgets" in budgets:
        assert first == pytest.approx(mean_se("passes", CHANNEL[:4], antenna_power=UNEVEN), 1e-5)


def test_a_design_without_scales_radiates_on_the_grid_of_its_stated_power():
    """As those of earlier releases do: each AP scales itself down until its antennas fit."""
    design = BCD(3)(CHANNEL[:4], BUDGET, power=POWER, noise=NOISE)
    sent = transmit(design).numpy()
    loads = (np.square(abs(sent)).sum(-1) / UNEVEN.numpy()).max(-1).clip(min=1)
    stored = dataclasses.replace(design, antenna_power=UNEVEN.expand(4, -1, -1))
    assert_near(transmit(stored), sent / np.sqrt(loads)[..., None, None], 1e-6)
