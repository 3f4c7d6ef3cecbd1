"""Objectives, caps, masks, per-link levels and channel estimates, in both back ends."""

import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cfquant
from cfquant.quantizer.codebooks import codebooks
from tests.support import (
    PAPER,
    UNIT,
    ap_load,
    assert_near,
    assert_same_design,
    paper_channels,
    rayleigh,
    sum_se,
    user_se,
)

H = rayleigh(2, 3, 4, 2, seed=11)
ROOT = 0.15 * rayleigh(2, 3, 4, 2, 2, seed=12)
OPTIONS = {
    "priority": torch.tensor([0.5, 1, 3], dtype=torch.float64),
    "ap_budget": torch.tensor([9.3, 30.1, 14.5, 5.2], dtype=torch.float64),
    "mask": torch.tensor([[1, 1, 0], [1, 1, 1], [0, 1, 1], [1, 0, 1]]).bool(),
    "error_cov": ROOT.mH @ ROOT,
    "ap_power": torch.tensor([0.5, 1, 2, 4], dtype=torch.float64),
    "user_noise": torch.tensor([0.3, 0.1, 0.02], dtype=torch.float64),
}


def solve(channel=H, budget=50, *, iterations=3, objective="mse", backend="auto", **options):
    levels = {
        "power": None if "ap_power" in options else 1.0,
        "noise": None if "user_noise" in options else 0.1,
    }
    layer = cfquant.BCD(iterations, objective=objective, backend=backend)
    return layer(channel, budget, **(levels | options))


@pytest.mark.parametrize("objective", ["mse", "sum-rate", "fair"])
@pytest.mark.parametrize("names", [[], *([name] for name in OPTIONS), list(OPTIONS)], ids="+".join)
def test_back_ends_agree(names, objective):
    options = {name: OPTIONS[name] for name in names}
    kernel, plain = (
        solve(objective=objective, backend=name, **options) for name in ("kernel", "torch")
    )
    assert_same_design(kernel, plain, 1e-8)
    if names or objective != "mse":
        assert (kernel.precoder - solve().precoder).abs().max() > 1e-3


@pytest.mark.parametrize("objective", ["mse", "sum-rate", "fair"])
def test_gradients_with_every_option(objective, backend):
    names = [name for name in OPTIONS if name != "mask"]

    def run(channel, *values):
        options = dict(zip(names, values, strict=True))
        design = solve(
            channel,
            44,
            iterations=2,
            objective=objective,
            backend=backend,
            mask=OPTIONS["mask"],
            **options,
        )
        return design.precoder, design.eta, design.objective

    inputs = [tensor.clone().requires_grad_() for tensor in (H, *map(OPTIONS.get, names))]
    assert torch.autograd.gradcheck(run, inputs, eps=1e-7, fast_mode=True)


def test_the_kernels_gradient_with_a_mask():
    assert torch.autograd.gradcheck(
        lambda h: solve(h, mask=OPTIONS["mask"]).precoder, H.clone().requires_grad_()
    )


def test_the_operator_with_every_option():
    names = ("priority", "ap_budget", "mask", "error_cov")
    options = {name: OPTIONS[name].clone().requires_grad_(name != "mask") for name in names}
    arguments = (H.clone().requires_grad_(), *torch.tensor([50, 1, 0.1]), 2)
    results = torch.library.opcheck(
        torch.ops.cfquant.bcd, arguments, {"objective": "fair", **options}
    )
    assert set(results.values()) == {"SUCCESS"}
    mapped = torch.vmap(lambda h, cov: solve(h, **(OPTIONS | {"error_cov": cov})))(
        H, OPTIONS["error_cov"]
    )
    assert_same_design(mapped, solve(**OPTIONS), 1e-12)


def test_neutral_options_change_nothing(backend):
    neutral = {
        "priority": torch.ones(3),
        "ap_budget": torch.full((4,), math.inf),
        "mask": torch.ones(4, 3),
        "error_cov": torch.zeros(3, 4, 2, 2),
        "ap_power": torch.ones(4),
        "user_noise": 0.1,
    }
    design, plain = solve(backend=backend, **neutral), solve(backend=backend)
    assert_same_design(design, plain, 1e-9)
    assert_near(cfquant.transmit(design), cfquant.transmit(plain), 1e-9)


@pytest.mark.parametrize("name", ["priority", "ap_budget", "error_cov", "ap_power", "user_noise"])
@pytest.mark.parametrize("bad", [-1, math.nan])
def test_a_bad_option_spoils_its_sample_alone(name, bad, backend):
    values = OPTIONS[name].clone() if name == "error_cov" else OPTIONS[name].repeat(2, 1)
    values.view(2, -1)[0, 0] = bad
    design = solve(backend=backend, **{name: values})
    assert design.objective.isnan().all(-1).tolist() == [True, False]
    assert not design.bits[0].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power": None}, "exactly one of power and ap_power"),
        ({"user_noise": 1.0, "noise": 1.0}, "exactly one of noise and user_noise"),
        ({"ap_budget": torch.ones(3)}, r"ap_budget must have shape \(2, 4\)"),
        ({"ap_budget": -1}, "at least 0"),
        ({"mask": torch.ones(3, 4)}, r"mask must have shape \(2, 4, 3\)"),
        ({"error_cov": ROOT[..., :1]}, "error_cov must have shape"),
        ({"objective": "largest"}, "objective must be one of"),
        ({"budget": None, "bits": torch.ones(4, 3), "ap_budget": 5}, "cannot be honoured"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**options)


def test_predicted_mse_with_estimation_error_matches_monte_carlo(backend):
    options = {name: OPTIONS[name] for name in ("ap_power", "user_noise", "priority")}
    errors = {"error_cov": OPTIONS["error_cov"][0], "known_gain": False}  # for the plain MSE
    design = solve(H[0], backend=backend, **errors, **options)
    generator = torch.Generator().manual_seed(0)

    def gaussian(*shape):
        return torch.randn((200_000, *shape), dtype=torch.complex128, generator=generator)

    channel = H[0] + torch.einsum("sklm,klmn->skln", gaussian(3, 4, 2), ROOT[0])
    odds = torch.where(design.bits > 0, design.eta / (1 - design.eta), 0)
    sent = design.precoder + gaussian(4, 2, 3) * design.precoder.abs() * odds[:, None].sqrt()
    symbols = gaussian(3)
    heard = torch.einsum("skln,slni,si->sk", channel, sent, symbols) + OPTIONS[
        "user_noise"
    ].sqrt() * gaussian(3)
    errors = (design.gain * heard - symbols).abs().square() @ OPTIONS["priority"]
    assert abs(errors.mean() - design.objective[-1]) < 4 * errors.std() / len(errors) ** 0.5


def test_sum_rate_beats_rzf_where_the_mse_loses_and_fair_lifts_weak_users():
    channel = paper_channels(200, aps=4)
    se = {
        name: user_se(channel, cfquant.BCD(objective=name)(channel, 4096, **PAPER), PAPER["noise"])
        for name in ("mse", "sum-rate", "fair")
    }
    rzf = sum_se(channel, cfquant.uniform_rzf(channel, 4096, **PAPER), PAPER["noise"]).mean()
    assert se["mse"].sum(-1).mean() < rzf < se["sum-rate"].sum(-1).mean()
    assert se["fair"].quantile(0.05) > se["sum-rate"].quantile(0.05) + 0.3


def test_priority_moves_se_to_a_user_and_zero_drops_one():
    channel = rayleigh(50, 3, 2, 1)
    even, favoured, dropped = (
        solve(channel, 48, iterations=15, objective="sum-rate", priority=priority)
        for priority in ([1, 1, 1], [4, 1, 1], [0, 1, 1])
    )
    assert (
        user_se(channel, favoured, 0.1)[:, 0].mean()
        > user_se(channel, even, 0.1)[:, 0].mean() + 0.5
    )
    assert not dropped.bits[..., 0].any()


@pytest.mark.parametrize("objective", ["sum-rate", "mse"])
def test_weighted_objectives_descend_with_fixed_bits(objective, backend):
    options = {name: value for name, value in OPTIONS.items() if name != "ap_budget"}
    design = solve(
        budget=None,
        iterations=10,
        objective=objective,
        backend=backend,
        bits=torch.full((4, 3), 3),
        **options,
    )
    assert (design.objective.diff() <= 1e-12).all()


def test_capped_aps_have_their_own_price(backend):
    caps = torch.tensor([12.0, 100, 13, 100])
    design = solve(H[0], 80, backend=backend, ap_budget=caps, iterations=1)
    diagonal = torch.einsum("k,kln->ln", design.gain.square(), H[0].abs().square())
    psi = torch.einsum("ln,lnk->lk", diagonal, design.precoder.abs().square())
    price = torch.where(design.bits > 0, psi * design.eta / (1 - design.eta).square(), math.nan)
    level = price.nanmean(-1, keepdim=True)
    assert ((price / level - 1).nan_to_num().abs() < 1e-9).all()
    assert_near(level[1], level[3], 1e-9)
    assert (level[::2] > 2 * level[1]).all()


@pytest.mark.parametrize("backend", ["kernel", "torch"])
@given(
    shape=st.tuples(st.integers(1, 18), st.integers(1, 4), st.integers(1, 4)),
    bits=st.floats(0, 13),
    tightness=st.sampled_from([0.3, 1, 3]),
    objective=st.sampled_from(["mse", "sum-rate", "fair"]),
    dtype=st.sampled_from([torch.complex64, torch.complex128]),
    seed=st.integers(0, 1000),
)
def test_no_cap_limit_or_mask_is_ever_broken(
    backend, shape, bits, tightness, objective, dtype, seed
):
    users, aps, antennas = shape
    generator, budget = torch.Generator().manual_seed(seed), bits * math.prod(shape)
    caps, power = torch.rand((2, 3, aps), generator=generator)
    caps, power = (caps * 2 * tightness * budget / aps).round(), 10 ** (4 * power - 2)
    mask = torch.rand((3, aps, users), generator=generator) < 0.7
    channel = rayleigh(3, *shape, seed=seed, dtype=dtype)
    design = solve(
        channel,
        budget,
        objective=objective,
        backend=backend,
        ap_budget=caps,
        ap_power=power,
        mask=mask,
    )
    assert (antennas * design.bits.sum(-1) <= caps).all()
    assert (antennas * design.bits.sum((-2, -1)) <= budget).all()
    assert not design.bits[~mask].any()
    for precoder in (
        design.precoder,
        cfquant.transmit(design),
        cfquant.transmit(design, "matched"),
    ):
        assert (ap_load(precoder) <= power * (1 + 1e-5)).all()
        assert not precoder.mT[~mask].any()


@pytest.mark.parametrize("shape", [(3, 2, 16), (1, 1, 40), (9, 1, 20)])
@pytest.mark.parametrize("bits", [1, 4, 13])
def test_woodbury_equals_the_direct_solution(shape, bits, backend):
    channel = rayleigh(2, *shape)
    channel[0, :, :, 3] = 0
    none = torch.zeros(*shape, shape[-1])  # error covariances keep the N×N systems
    wide, direct = (
        solve(channel.requires_grad_(), bits * math.prod(shape), backend=backend, **extra)
        for extra in ({}, {"error_cov": none})
    )
    assert_same_design(wide, direct, 1e-6)
    assert_near(
        *(torch.autograd.grad(design.objective.sum(), channel)[0] for design in (wide, direct)),
        1e-5,
    )


@pytest.mark.parametrize("method", [cfquant.maximum_ratio, cfquant.local_mmse])
def test_local_baselines_by_hand(method):
    design = method(H, 24 * 5, power=2.0, noise=0.3)
    link = H[1, :, 2]
    directions = link.mH
    if method is cfquant.local_mmse:
        directions = torch.linalg.solve(
            link.mH @ link + 3 * 0.3 / 2 * torch.eye(2).double(), directions
        )
    shares = link.norm(dim=1) / link.norm(dim=1).sum()
    assert_near(
        design.precoder[1, 2], directions / directions.norm(dim=0) * (2 * shares).sqrt(), 1e-10
    )
    assert (design.bits == 5).all()


def test_greedy_bits_equal_a_loop_that_hands_them_out():
    ideal = solve(H[0], None, iterations=15, bits=torch.full((4, 3), 12))
    psi = torch.einsum(
        "k,kln,lni->li", ideal.gain.square(), H[0].abs().square(), ideal.precoder.abs().square()
    )
    eta, bits = (
        [1, *(book.distortion for book in codebooks())],
        torch.zeros(4, 3, dtype=torch.int64),
    )
    for _ in range(41 // 2):
        best = max(
            itertools.product(range(4), range(3)),
            key=lambda at: psi[at] * (eta[bits[at]] - eta[bits[at] + 1]),
        )
        bits[best] += 1
    assert torch.equal(cfquant.greedy_bits(H[0], 41, **UNIT).bits, bits)


def test_wmmse_water_fills_parallel_channels():
    channel = torch.diag(torch.tensor([2.0, 1.0, 0.1])).to(torch.complex128)[:, None]
    precoder = cfquant.wmmse(channel, power=3.0, noise=1.0, iterations=300)
    assert precoder.abs().square().sum((0, 1)).tolist() == pytest.approx(
        [1.875, 1.125, 0], abs=1e-4
    )
