"""Designs for users who know their gain, and for APs whose phases are off."""

import math
import re

import pytest
import torch

import cfquant
from cfquant import BCD, steps
from cfquant.channels.oscillators import drifted
from cfquant.problem.drift import mean_and_error
from cfquant.training import Channels
from tests.support import (
    PAPER,
    UNIT,
    assert_near,
    assert_same_design,
    paper_bands,
    paper_channels,
    rayleigh,
    user_se,
)

H = rayleigh(3, 4, 2)


def test_the_models_sinr_against_monte_carlo(backend):
    degrees, root = torch.tensor([5.0, 20, 40, 10]), 0.1 * rayleigh(3, 4, 2, 2, seed=1)
    options = {"phase_error": degrees, "error_cov": root.mH @ root, "backend": backend, **UNIT}
    state = steps.start(H[None], None, bits=torch.full((4, 3), 12), bundle=1, **options)
    noise = torch.randn(
        40_000, 3, 4, 1, 2, dtype=H.dtype, generator=torch.Generator().manual_seed(0)
    )
    true = drifted(H + (noise @ root)[..., 0, :], degrees, range(len(noise)))
    heard = true.flatten(-2) @ state.precoder[0].flatten(0, 1)
    others = (heard.abs().square().mean(0) * (1 - torch.eye(3))).sum(-1)
    sinr = heard.mean(0).diagonal().abs().square() / (others + UNIT["noise"])
    torch.testing.assert_close(state.rate[0].exp2() - 1, sinr, rtol=0.03, atol=0)


def test_a_phase_error_is_a_covariance_of_rank_one():
    kept, errors = math.exp(-(math.radians(20) ** 2) / 2), H.conj().unsqueeze(-1) * H.unsqueeze(-2)
    stated = BCD()(kept * H, 60, error_cov=(1 - kept**2) * errors, **UNIT)
    assert_same_design(BCD()(H, 60, phase_error=20, **UNIT), stated, 1e-9)
    assert_same_design(BCD()(H, 60, phase_error=0, **UNIT), BCD()(H, 60, **UNIT), 1e-9)
    assert_same_design(BCD()(H, 60, known_gain=False, **UNIT), BCD()(H, 60, **UNIT))
    with pytest.raises(ValueError, match="phase_error must be finite and at least 0"):
        BCD()(H, 60, phase_error=-1, **UNIT)
    with pytest.raises(TypeError, match="True or False"):
        BCD()(H, 60, known_gain="no", **UNIT)


@pytest.mark.parametrize(
    ("method", "least"), [("bcd:40+sum-rate+joint", 1.12), ("bcd+sum-rate+joint+passes:8", 1.08)]
)
def test_knowing_of_phase_errors_gains(method, least):
    methods = {"robust": method, "trusting": f"{method}+trusting", "unaware": "uniform-rzf"}
    result = cfquant.compare(
        methods, paper_channels(16), [12288], phase_error=20, quantizer="matched", **PAPER
    )
    assert result.ratio("robust", "trusting")[0].value > least
    assert result.sum_se("unaware")[0].value < 110  # it has 158 without the errors


@pytest.mark.parametrize("method", ["oran:3@24", "band-codec"])
def test_the_formats_gain_too(method):
    band, methods = (
        paper_bands(6, 24, users=6, aps=6),
        {"robust": method, "trusting": f"{method}+trusting"},
    )
    result = cfquant.compare(methods, band, block_bytes=[80], phase_error=30, **PAPER)
    assert result.ratio("robust", "trusting")[0].value > 1.05


def test_the_tools_draw_the_errors_and_hide_them(cli):
    seen = []

    def method(channel, budget, **problem):
        seen.append(channel)
        return BCD()(channel, budget, **problem)

    channel = H.expand(5, -1, -1, -1)
    result = cfquant.compare({"a": method}, channel, [60], phase_error=30, **UNIT)
    assert torch.equal(seen[-1], channel)
    design = BCD()(channel, 60, phase_error=30, **UNIT)
    assert_near(result.se["a"][0], user_se(drifted(channel, 30, range(5)), design, 0.1))

    scenario = cfquant.Scenario(users=3, antennas=2, phase_error=10)
    batch, drawn = Channels(scenario, varied=0).batch(0, 0), scenario.draw_estimates(64, 4, seed=0)
    for true, known in ((batch.channel, batch.seen), (drawn.channel, drawn.estimate)):
        angles = (true / known).angle().rad2deg()
        assert_near(angles, angles[..., :1, :, :1].expand_as(angles), 1e-4)
        assert float(angles.std()) == pytest.approx(10, 0.05)
    assert batch.keywords["phase_error"] == 10

    words = "compare", "--samples", 8, "--budgets", 8192, "--methods", "uniform-rzf"
    plain, turned = (
        float(re.search(r"\| uniform-rzf .*?([\d.]+) ±", cli(*words, *more)[1])[1])
        for more in ((), ("--phase-error", 40))
    )
    assert turned < 0.7 * plain


@pytest.mark.parametrize("name", ["oran", "compress", "compress_band"])
def test_the_formats_hear_of_a_known_gain(name):
    band = cfquant.Scenario(users=4, aps=4).draw_band(6, 1, 12, seed=0)[:, 0]
    errors = mean_and_error(band, torch.full((4,), 30.0), None)[1]
    if name == "compress":
        band, errors = band[:, 0], errors[:, 0]

    def sent(known):
        given = {"error_cov": errors, "known_gain": known, **PAPER}
        if name == "oran":
            return cfquant.oran.design(band, width=6, bundle=12, **given).mantissa.tolist()
        return getattr(cfquant, name)(band, 64, **given)

    assert sent(True) != sent(False)


def _finished(channel, budget, **problem):
    return steps.finish(steps.update_precoder(steps.start(channel, budget, **problem)))


@pytest.mark.parametrize("unknown", ["error_cov", "phase_error"])
@pytest.mark.parametrize(
    "method",
    [
        lambda **given: BCD(3)(H, 60, **given).precoder,
        lambda **given: _finished(H, 60, **given).precoder,
        lambda **given: cfquant.uniform_iterative(H, 60, iterations=3, **given).precoder,
        lambda **given: cfquant.strongest_aps(H, 60, iterations=3, **given).precoder,
        lambda **given: cfquant.wmmse(H, iterations=3, **given),
        lambda **given: cfquant.oran.design(H[None], width=9, per_prb=1, **given).radiated,
    ],
    ids=["layer", "steps", "uniform", "strongest", "wmmse", "oran"],
)
def test_users_know_their_gain_unless_told_otherwise(method, unknown):
    errors = mean_and_error(H, torch.full((4,), 30.0), None)[1]
    given = {unknown: errors if unknown == "error_cov" else 30, **UNIT}
    usual, known, other = (
        method(**given, **x) for x in ({}, *({"known_gain": y} for y in (True, False)))
    )
    assert torch.equal(usual, known)
    assert not torch.allclose(usual, other, atol=1e-3)


def test_the_default_suits_the_default_se():
    channel, degrees = paper_channels(8, users=8, aps=8), torch.full((8,), 30.0)
    mean, errors = mean_and_error(channel, degrees, None)
    true, layer = (
        drifted(channel, degrees, range(8)),
        BCD(objective="sum-rate", quantizer="matched"),
    )
    usual, careful = (
        user_se(true, layer(mean, 3072, error_cov=errors, **known, **PAPER), PAPER["noise"]).sum()
        for known in ({}, {"known_gain": False})
    )
    assert usual > 1.05 * careful


@pytest.mark.parametrize("known", [True, False])
def test_the_operator_is_the_layer_if_both_are_told_of_the_gain(known):
    errors = mean_and_error(H, torch.full((4,), 30.0), None)[1].requires_grad_()
    levels = [torch.tensor(x, dtype=torch.float64) for x in (60, *UNIT.values())]

    def bare(given):
        told = {"known_gain": True} if known else {}
        return torch.ops.cfquant.bcd(H, *levels, 3, error_cov=given, **told)[0]

    both = bare(errors), BCD(3)(H, 60, error_cov=errors, known_gain=known, **UNIT).precoder
    assert_near(*both)
    assert_near(*(torch.autograd.grad(one.real.sum(), errors)[0] for one in both))
    assert_near(torch.vmap(bare)(errors.detach().expand(2, *errors.shape))[1], both[1])
