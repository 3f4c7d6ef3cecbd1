"""A design's SE must not depend on how its problem is stated, nor fall much with more budget."""

import functools

import numpy as np
import pytest
import torch

import cfquant
from cfquant import BCD, Unrolled, oran, steps
from tests.support import UNIT, ap_load, assert_near, assert_same_design, band_se, rayleigh

USERS, APS, ANTENNAS = 4, 3, 2
BUDGET = 3 * USERS * APS * ANTENNAS


def sent(method):
    return lambda *problem, **levels: cfquant.transmit(method(*problem, **levels))


def decoded(packets, decode, levels):
    if isinstance(packets[0], list):
        return torch.stack([decoded(sample, decode, levels) for sample in packets])
    power = levels.get("power") or levels["ap_power"][0]
    return torch.stack([decode(p, antennas=ANTENNAS, users=USERS, power=power) for p in packets])


def codec(channel, budget, **levels):
    return decoded(cfquant.compress(channel, budget // 3, **levels), cfquant.decompress, levels)


def band_codec(channel, budget, **levels):
    packets = cfquant.compress_band(channel.unsqueeze(-4), budget, effort=0.3, **levels)
    decode = functools.partial(cfquant.decompress_band, subcarriers=1)
    return decoded(packets, decode, levels).squeeze(-3)


def weights(channel, budget, **levels):
    found = oran.design(channel.unsqueeze(-4), budget_bytes=budget, bundle=12, effort=0.2, **levels)
    return found.radiated.squeeze(-4)


def network(generation):
    return lambda *problem, **levels: Unrolled.pretrained("matched", generation=generation)(
        *problem, **levels
    ).detach()


LAYERS = {
    "sweep": {},
    "joint": {"update": "joint", "objective": "sum-rate", "quantizer": "matched"},
    "fair": {"objective": "fair"},
    "max-min": {"objective": "max-min", "quantizer": "matched"},
    "passes": {"passes": 2},
}
CLOSED_FORMS = ("uniform_rzf", "maximum_ratio", "local_mmse", "greedy_bits")  # one power, one noise
DESIGNS = {
    **{name: sent(BCD(5, **settings)) for name, settings in LAYERS.items()},
    **{name: sent(getattr(cfquant, name)) for name in CLOSED_FORMS},
    "uniform_iterative": sent(cfquant.uniform_iterative),
    "strongest_aps": sent(cfquant.strongest_aps),
    "first network": sent(network(1)),
    "second network": sent(network(2)),
    "codec": codec,
    "band codec": band_codec,
    "O-RAN": weights,
}
SEARCHES = ("codec", "band codec", "O-RAN", "passes")  # a last bit sends them another way
every_design = pytest.mark.parametrize("name", DESIGNS)
CHANNEL = rayleigh(12, USERS, APS, ANTENNAS, seed=5)


def sum_se(radiated, channel=CHANNEL, noise=UNIT["noise"]):
    return band_se(channel[:, None], radiated[:, None], noise).sum(-1)


@functools.cache
def plain_se(name, budget=BUDGET):
    return sum_se(DESIGNS[name](CHANNEL, budget, **UNIT))


def assert_as_good(found, name):
    if name in SEARCHES:
        assert found.mean() == pytest.approx(plain_se(name).mean(), rel=0.03)
    else:
        np.testing.assert_allclose(found, plain_se(name), rtol=1e-5)


@every_design
def test_units(name):
    channel, noise = 3e-6 * CHANNEL, UNIT["noise"] * 9e-12 * 2000
    assert_as_good(
        sum_se(DESIGNS[name](channel, BUDGET, power=2e3, noise=noise), channel, noise), name
    )


@pytest.mark.parametrize("name", [name for name in DESIGNS if name not in CLOSED_FORMS])
def test_one_level_or_the_same_for_each(name):
    levels = {"ap_power": [UNIT["power"]] * APS, "user_noise": [UNIT["noise"]] * USERS}
    assert_as_good(sum_se(DESIGNS[name](CHANNEL, BUDGET, **levels)), name)


@every_design
def test_a_sample_without_its_axis(name):
    alone = DESIGNS[name](CHANNEL[3], BUDGET, **UNIT)
    assert sum_se(alone[None], CHANNEL[3:4])[0] == pytest.approx(plain_se(name)[3], rel=1e-5)


@every_design
def test_single_precision(name):
    found = sum_se(DESIGNS[name](CHANNEL.cfloat(), BUDGET, **UNIT))
    assert found.mean() == pytest.approx(
        plain_se(name).mean(), rel=0.03 if name in SEARCHES else 0.005
    )


@pytest.mark.parametrize("name", LAYERS)
def test_the_other_back_end(name):
    found = sent(BCD(5, backend="torch", **LAYERS[name]))(CHANNEL, BUDGET, **UNIT)
    np.testing.assert_allclose(sum_se(found), plain_se(name), rtol=1e-6)


@every_design
def test_more_budget_is_never_much_worse(name):
    se = np.array([plain_se(name, BUDGET * thirds // 3) for thirds in (2, 3, 4, 8)])
    assert (se.mean(1) > 0.98 * np.maximum.accumulate(se.mean(1))).all()
    least = 0.65 if name == "greedy_bits" else 0.85
    assert (se > least * np.maximum.accumulate(se)).all()


def test_a_covariance_without_subcarriers_is_each_samples():
    band = rayleigh(2, 2, USERS, APS, ANTENNAS)
    errors = torch.tensor([0, 0.3]).view(2, 1, 1, 1, 1) * torch.eye(ANTENNAS).expand(
        USERS, APS, -1, -1
    )
    for design in (
        lambda given: oran.design(band, width=6, per_prb=1, error_cov=given, **UNIT).radiated,
        lambda given: BCD(3)(band, BUDGET, bundle=2, error_cov=given, **UNIT).precoder,
    ):
        assert torch.equal(design(errors), design(errors[:, None]))
        assert not torch.equal(design(errors), design(errors[None]))


@pytest.mark.parametrize("shape", [(6, 1, 2), (6, 2, 1), (3, 1, 1)])
def test_streams_past_the_rank_of_a_channel_stay_silent(shape):
    channel, rank = 30 * rayleigh(4, *shape), shape[1] * shape[2]

    def design(backend, dtype):
        layer = BCD(3, objective="sum-rate", backend=backend)
        return layer(channel.to(dtype), 100, user_antennas=3, streams=3, **UNIT).precoder

    expected = design("torch", torch.cdouble)
    assert not expected.unflatten(-1, (-1, 3))[..., rank:].any()
    assert_near(design("kernel", torch.cdouble), expected, 1e-7)
    assert_near(design("kernel", torch.cfloat), expected, 1e-2)


def test_a_stream_that_has_died_away_gets_no_bits_in_either_precision(backend):
    for dtype in (torch.cfloat, torch.cdouble):
        state = steps.start(CHANNEL.to(dtype), 10 * BUDGET, backend=backend, **UNIT)
        state = state.replace(precoder=state.precoder * torch.tensor([1, 1, 1e-5, 1e-20]))
        assert (steps.finish(state).bits == torch.tensor([12, 12, 12, 0])).all()


@pytest.mark.parametrize("zero", [0, [0], np.zeros((1, 1)), torch.zeros(())])
def test_a_priority_of_one_zero(zero):
    assert not BCD(2)(CHANNEL[:1, :1], BUDGET, priority=zero, **UNIT).bits.any()


def test_no_edit_reaches_a_state():
    def begun(channel, power, budget):
        state = steps.start(channel, BUDGET, power=power, noise=UNIT["noise"])
        return steps.update_bits(steps.update_precoder(steps.update_gains(state)), budget=budget)

    given = (CHANNEL, torch.ones(12).double(), torch.full((12,), 50.0).double())
    state, untouched = begun(*(edited := [part.clone() for part in given])), begun(*given)
    for tensor in (*edited, state.precoder, state.bits, state.psi, steps.finish(state).power):
        tensor *= 3
    for step in (lambda state: state, steps.update_precoder):
        assert_same_design(steps.finish(step(state)), steps.finish(step(untouched)))
    assert (ap_load(steps.finish(state).precoder) < 1 + 1e-9).all()
    assert (steps.finish(state).power == 1).all()


SCARCE = cfquant.Scenario(users=8, aps=8)
QUIET = {"power": SCARCE.power, "noise": SCARCE.noise / 100}


def test_links_that_are_all_capped_make_use_of_their_bytes():
    band = SCARCE.draw_band(16, 1, 24, seed=0)[9:13, 0]

    def se(budget):
        packets = cfquant.compress_band(band, budget, ap_bytes=12, bundles=2, **QUIET)
        agreed = {"subcarriers": 24, "antennas": 4, "users": 8, "power": SCARCE.power}
        blocks = [[cfquant.decompress_band(p, **agreed) for p in sample] for sample in packets]
        radiated = torch.stack([torch.stack(sample, 1) for sample in blocks])
        return band_se(band, radiated, QUIET["noise"]).sum(-1)

    fewer, more = se(76), se(96)
    assert (more > 0.8 * fewer).all()
    assert more.mean() > 0.93 * fewer.mean()


@pytest.mark.parametrize("objective", ["fair", "max-min"])
def test_few_bytes_of_o_ran_still_reach_every_user(objective):
    band = SCARCE.draw_band(4, 1, 24, seed=0)[:, 0]
    found = oran.design(band, budget_bytes=128, bundle=12, objective=objective, **QUIET)
    assert np.median(band_se(band, found.radiated, QUIET["noise"], 12).min(-1)) > 1
