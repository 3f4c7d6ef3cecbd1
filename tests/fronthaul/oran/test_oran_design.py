import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import cfquant
from cfquant import oran
from tests.support import PAPER, UNIT, band_se, paper_bands, paris_bands, practice_se, rayleigh


def radiated_by(weights, power):
    """What a radio makes of the integers, once they are checked against the format."""
    mantissa, exponent, width = (
        part.numpy() for part in (weights.mantissa, weights.exponent, weights.width)
    )
    half = (2**width // 2)[:, None, :, None, :, None]
    assert ((-half <= mantissa) & (mantissa < np.maximum(half, 1))).all()
    assert ((exponent >= 0) & (exponent + width[:, None] <= 16)).all()
    integers = mantissa * 2 ** exponent[:, :, :, None, :, None]
    assert ((integers**2).sum((3, 4, 5)) <= weights.full_scale**2).all()
    return integers @ [1, 1j] / weights.full_scale * np.sqrt(np.reshape(power, (-1, 1, 1)))


def user_se(band, levels=PAPER, truth=None, **options):
    weights = oran.design(band, **levels, **options)
    radiated = radiated_by(weights, levels["power"])
    return band_se(band if truth is None else truth, radiated, levels["noise"], weights.bundle)


def test_practice_is_the_rzf_baseline_of_the_middle_subcarrier():
    band = paper_bands(2, 48)
    weights = oran.practice(band, **PAPER)
    exact = cfquant.uniform_rzf(band[:, 12::24], 1e5, **PAPER).precoder.numpy()
    assert abs(radiated_by(weights, 2.0) - exact).max() < 2**-8 * abs(exact).max() * 1.5
    assert weights.link_bytes.sum(-1).tolist() == [4 * 1536] * 2


@pytest.mark.parametrize(
    ("bands", "width", "bundle", "size", "ratio"),
    [
        (paper_bands, 9, 24, 1536, 1.4),
        (paper_bands, 3, 48, 384, 1.1),
        (paris_bands, 6, 48, 576, 1.3),
    ],
)
def test_se_over_practice(bands, width, bundle, size, ratio):
    band = bands(2)
    weights = oran.design(band, width=width, bundle=bundle, **PAPER)
    radiated = radiated_by(weights, 2.0)
    np.testing.assert_allclose(weights.radiated, radiated, rtol=1e-14)
    assert weights.link_bytes.sum(-1).tolist() == [8 * size] * 2
    assert band_se(band, radiated, PAPER["noise"], bundle).sum() > ratio * practice_se(band).sum()


def test_the_search_beats_plain_rounding_of_the_same_design():
    band = paper_bands(2, 24, users=8, aps=8)
    plain, searched, fine = (
        user_se(band, width=width, rounding=rounding).sum()
        for width, rounding in ((3, "nearest"), (3, "search"), (16, "nearest"))
    )
    assert 1.2 * plain < searched < fine


def test_one_user_gets_maximum_ratio_at_full_power():
    band = rayleigh(3, 1, 1, 4, 3)
    best = (1 + band.norm(dim=-1).sum(-1).square() / 0.1).log2()[:, 0]
    np.testing.assert_allclose(user_se(band, UNIT, width=12, per_prb=1), best, rtol=0.01)
    each = (1 + band.abs().sum((-2, -1)).square() * 0.2 / 0.1).log2()[:, 0]
    limited = user_se(band, UNIT, width=12, per_prb=1, antenna_power=0.2)
    np.testing.assert_allclose(limited, each, rtol=0.02)


@settings(max_examples=20)
@given(
    shape=st.tuples(st.integers(1, 7), st.integers(1, 6), st.integers(1, 4), st.integers(1, 5)),
    width=st.sampled_from([None, 2, 3, 9, 16]),
    budget=st.sampled_from([None, 0, 9, 60, 400, 1e12]),
    full_scale=st.sampled_from([2**15, 2**14, 1000]),
    snr=st.floats(-60, 90),
    seed=st.integers(0, 1000),
)
def test_every_limit_always_holds(shape, width, budget, full_scale, snr, seed):
    random, band = np.random.default_rng(seed), rayleigh(3, *shape, seed=seed)
    band[0, :, 0], band[1], band[2, 0] = 0, 0, 0
    _, users, aps, antennas = shape
    power, mask = 10 ** random.uniform(0, 2, aps), random.random((aps, users)) < 0.8
    each = power[:, None] * random.uniform(0.2, 1.5, (aps, antennas)) if seed % 2 else None
    caps = random.integers(0, 200, aps) if width is None or seed % 3 == 0 else None
    weights = oran.design(
        band,
        width=width,
        budget_bytes=budget,
        ap_bytes=caps,
        bundle=4 if seed % 5 else None,
        per_prb=2,
        full_scale=full_scale,
        ap_power=power,
        antenna_power=each,
        noise=10 ** (-snr / 10),
        mask=mask,
        objective=("sum-rate", "fair", "max-min")[seed % 3],
        effort=0.3,
    )
    radiated = radiated_by(weights, power)
    assert each is None or ((abs(radiated) ** 2).sum(-1) <= each * (1 + 1e-12)).all()
    assert not weights.width[:, ~mask].any()
    assert not radiated[1].any()
    vectors = np.where(weights.width > 0, 3 + np.ceil(antennas * weights.width.numpy() / 4), 0)
    sent = math.ceil(shape[0] / weights.bundle) * vectors.sum(-1)
    assert np.array_equal(weights.link_bytes, sent)
    assert budget is None or sent.sum(-1).max() <= budget
    assert caps is None or (sent <= caps).all()
    assert width is None or set(weights.width.unique().tolist()) <= {0, width}


@pytest.mark.parametrize("snr", [-30, 0, 60])
def test_a_fine_grid_reaches_wmmse_at_any_snr(snr):
    band, levels = rayleigh(2, 1, 8, 3, 4), {"power": 1.0, "noise": 10 ** (-snr / 10)}
    best = band_se(band, cfquant.wmmse(band, **levels), levels["noise"])
    assert user_se(band, levels, width=16).sum() > 0.95 * best.sum()


def test_given_bytes_it_beats_one_width_for_all():
    band = paper_bands(2, 48, users=8, aps=8)
    uniform = oran.design(band, width=2, bundle=48, **PAPER)
    size = int(uniform.link_bytes[0].sum())
    plain = band_se(band, uniform.radiated, PAPER["noise"], 48).sum()
    assert user_se(band, budget_bytes=size).sum() > 1.05 * plain


def test_the_bundle_follows_the_channel():
    varied = rayleigh(1, 4, 3, 2, 2)
    bundles = [
        oran.design(band, budget_bytes=100, per_prb=1, **UNIT).bundle
        for band in (varied, varied[:, :1].expand_as(varied))
    ]
    assert bundles == [1, 4]


def test_objectives_and_priorities_steer_the_design():
    band = paper_bands(4, 24, users=8, aps=4, antennas=3)
    plain, fair, level = (
        user_se(band, width=5, objective=name) for name in ("sum-rate", "fair", "max-min")
    )
    assert plain.sum() > fair.sum() > level.sum()
    assert plain.min(-1).mean() + 0.5 < fair.min(-1).mean() < level.min(-1).mean() - 0.5
    favoured = user_se(band, width=5, priority=[5, 0] + [1] * 6)
    assert favoured[:, 0].mean() > plain[:, 0].mean() + 1
    assert not favoured[:, 1].any()


def test_max_min_serves_more_users_than_there_are_antennas():
    band = paper_bands(4, 24, users=8, aps=3, antennas=2)
    assert user_se(band, width=5, objective="max-min").min(-1).mean() > 0.3


def test_error_covariances_help_on_the_true_channel():
    known = cfquant.Scenario(users=12, aps=8, pilots=4).draw_estimates(4, 1, 24, seed=0)
    estimate, truth = known.estimate[:, 0], known.channel[:, 0]
    trusting = user_se(estimate, truth=truth, width=6)
    robust = user_se(estimate, truth=truth, width=6, error_cov=known.error_cov[:, 0])
    assert robust.sum() > 1.05 * trusting.sum()


def test_noise_that_a_bundle_averages_is_not_counted_twice():
    known = cfquant.Scenario(users=8, aps=8, pilots=8).draw_estimates(3, 1, 24, seed=0)
    estimate, truth = known.estimate[:, 0], known.channel[:, 0]
    trusting = user_se(estimate, truth=truth, width=9)
    robust = user_se(estimate, truth=truth, width=9, error_cov=known.error_cov[:, 0])
    assert robust.sum() > 0.99 * trusting.sum()


def test_two_streams_reach_the_capacity_of_a_user_with_two_antennas():
    band = rayleigh(3, 1, 2, 1, 4)
    weights = oran.design(
        band, width=12, per_prb=1, user_antennas=2, streams=2, power=1, noise=0.01
    )
    heard = band[:, 0, :, 0] @ weights.radiated[:, 0, 0] / 0.1
    errors = torch.linalg.inv(torch.eye(2) + heard.mH @ heard).diagonal(dim1=-2, dim2=-1).real
    gains = torch.linalg.svdvals(band[:, 0, :, 0]).square() / 0.01
    level = (1 + (1 / gains).sum(-1, keepdim=True)) / 2  # water-filling, with both modes in use
    np.testing.assert_allclose(-errors.log2().sum(-1), (level * gains).log2().sum(-1), rtol=0.02)


@pytest.mark.usefixtures("two_threads")
def test_a_samples_weights_depend_on_nothing_else():
    band, options = rayleigh(2, 2, 5, 3, 2, 2), {"width": 3, "bundle": 2, "per_prb": 1}
    together = oran.design(band, **options, **UNIT)
    alone = oran.design(2.0**-20 * band[1, 0], **options, power=4.0, noise=0.4 * 2.0**-40)
    assert torch.equal(together.mantissa[1, 0], alone.mantissa)
    assert torch.equal(2 * together.radiated[1, 0], alone.radiated)
    assert oran.design(band[:0], budget_bytes=9, **UNIT).mantissa.shape == (0, 2, 1, 2, 2, 3, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"width": None}, "give a width"),
        ({"width": 1}, "width"),
        ({"width": 17}, "width"),
        ({"bundle": 18}, "whole resource blocks"),
        ({"bundle": 12 * 256}, "whole resource blocks"),
        ({"full_scale": 2**16}, "full_scale"),
        ({"budget_bytes": -1}, "budget_bytes"),
        ({"ap_bytes": [1, 2, 3]}, "ap_bytes"),
        ({"antenna_power": 0}, "antenna_power"),
        ({"rounding": "up"}, "rounding"),
        ({"objective": "mse"}, "objective"),
        ({"user_antennas": 2}, "rows"),
        ({"streams": 2}, "streams"),
        ({"noise": None}, "noise"),
        ({"noise": torch.tensor([1, math.nan])}, "sample 1"),
        ({"band": torch.ones(1, 2, 100, 100, dtype=torch.complex64)}, "limit"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        oran.design(**({"band": rayleigh(2, 24, 3, 2, 2), "width": 4} | UNIT | options))
