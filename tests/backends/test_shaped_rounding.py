"""Shaped rounding, against plain rounding, exhaustive search, loops and the other back end."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import cfquant
from cfquant import backends, steps
from cfquant.fronthaul.codec.packet_lists import decode
from cfquant.problem.plan import FINISH, READS, ROUND, WHOLE
from cfquant.quantizer import lloyd_max
from cfquant.quantizer.codebooks import codebooks
from examples import rounding_head
from tests.backends.agreement import REGIMES, assert_back_ends_agree, problem
from tests.options import OPTIONS, uniform, with_options
from tests.support import (
    PAPER,
    UNIT,
    ap_load,
    assert_near,
    assert_same_design,
    paper_bands,
    paper_channels,
    rayleigh,
    real_data,
    sum_se,
    user_se,
)

QUANTIZERS = ("fixed", "matched")
GRIDS = (*QUANTIZERS, "block", "uniform")


def iterated(channel, budget, rounds=3, **keywords):
    state = steps.start(channel, budget, **keywords)
    for _ in range(rounds):
        state = steps.update_bits(steps.update_precoder(steps.update_gains(state)))
    return state


def pass_inputs(regime, option, grid, later):
    """The tensors and the plan of one pass: the first, or a `later` one."""
    given, plan = problem(regime, option)
    plan = plan._replace(grid=grid, breadth=3, finest=2.0**-16)
    before = plan._replace(stages=WHOLE & ~FINISH | ROUND * later, rounds=2, passes=later)
    iterate = backends.run(given, before)
    given.pop("init", None)
    given |= {name: iterate[name] for name in READS[ROUND] if name in iterate}
    given["weights"] = 0.1 + uniform(*iterate["gain"].shape)
    given["loading"] = 2 * uniform(*iterate["odds"].shape) - 1
    return given, plan._replace(stages=ROUND, rounds=0, passes=1, passed=9 * later)


@pytest.mark.parametrize("later", [0, 1])
@pytest.mark.parametrize("grid", QUANTIZERS)
@pytest.mark.parametrize("option", OPTIONS)
def test_one_pass_and_its_adjoint_with_each_option(option, grid, later):
    assert_back_ends_agree(*pass_inputs("usual", option, grid, later), 1e-8)


@pytest.mark.parametrize(("grid", "later"), list(zip(GRIDS, [1, 0, 1, 0], strict=True)))
@pytest.mark.parametrize("option", ["plain", "all"])
@pytest.mark.parametrize(
    "regime",
    [
        "ample bits",
        "more users than antennas",
        "100 dB",
        "several tiles",
        "many antennas",
        "small bundle",
        "compressed bundle",
    ],
)
def test_one_pass_and_its_adjoint_in_each_regime(regime, option, grid, later):
    assert_back_ends_agree(*pass_inputs(regime, option, grid, later), 1e-6)


@pytest.mark.parametrize("grid", QUANTIZERS)
@pytest.mark.parametrize("option", ["error_cov", "known_gain", "phase_error"])
@pytest.mark.parametrize("shape", [(9, 6, 3), (2, 5, 1)])
def test_errors_of_an_estimate_in_the_space_of_the_rows(shape, option, grid, monkeypatch):
    monkeypatch.setitem(REGIMES, "few users", (shape, 3, 1.2, None))
    assert_back_ends_agree(*pass_inputs("few users", option, grid, grid == "fixed"), 1e-8)


@pytest.mark.parametrize("grid", QUANTIZERS)
@pytest.mark.parametrize("regime", ["usual", "several tiles", "compressed bundle"])
def test_the_fused_loop_and_its_adjoint(regime, grid):
    given, plan = problem(regime, "plain")
    plan = plan._replace(stages=WHOLE | ROUND, rounds=2, passes=3, breadth=2, grid=grid)
    assert_back_ends_agree(given, plan, 1e-7)


@pytest.mark.parametrize("quantizer", QUANTIZERS)
@pytest.mark.parametrize("option", OPTIONS)
def test_the_layer_is_its_steps_and_is_never_worse_than_plain(option, quantizer):
    channel, budget, keywords = with_options(rayleigh(6, 4, 3, 3, seed=2), 70, option)
    own = {"objective": keywords.pop("objective", "mse"), "quantizer": quantizer}
    state = iterated(channel, budget, **own, **keywords)
    plain = steps.finish(state)
    for _ in range(3):
        state = steps.round_precoder(state, breadth=2)
    design = cfquant.BCD(3, **own, passes=3, breadth=2)(channel, budget, **keywords)
    assert_same_design(design, steps.finish(state), 1e-9)
    assert torch.equal(design.bits, plain.bits)
    if "error_cov" in keywords:  # it is then judged on more than this channel
        return

    def merit(one):
        noise = {name: keywords[name] for name in ("noise", "user_noise") if name in keywords}
        se = cfquant.spectral_efficiency(channel, cfquant.transmit(one), **noise)
        if own["objective"] == "max-min":
            return se.amin(-1)
        each = (se + 0.01).log() if own["objective"] == "fair" else se
        return (each * keywords.get("priority", 1)).sum(-1)

    assert (merit(design) >= merit(plain) - 1e-9).all()
    assert merit(design).mean() > merit(plain).mean() + 0.1


@pytest.mark.parametrize("quantizer", QUANTIZERS)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_chosen_points_are_radiated_and_packed(dtype, quantizer):
    channel = paper_channels(8, dtype=dtype)
    design = cfquant.BCD(quantizer=quantizer, passes=4)(channel, 2048, **PAPER)
    scaled = design.precoder / (ap_load(design.precoder) / 2).clamp(min=1).sqrt()[..., None, None]
    assert (ap_load(design.precoder) <= 2).float().mean() > 0.95
    assert_near(cfquant.transmit(design), scaled, 1e-6)
    decoded = decode(cfquant.pack(design), 4, 16, torch.tensor(2.0), quantizer)
    assert_near(decoded, cfquant.transmit(design), 1e-6)


@pytest.mark.parametrize(
    ("quantizer", "budget", "gain"),
    [("fixed", 512, 1.38), ("fixed", 4096, 1.55), ("matched", 1024, 1.2), ("matched", 4096, 1.06)],
)
def test_the_gain_at_the_papers_size(quantizer, budget, gain):
    channel = paper_channels(32)
    plain, shaped = (
        sum_se(
            channel,
            cfquant.BCD(quantizer=quantizer, passes=passes)(channel, budget, **PAPER),
            PAPER["noise"],
        )
        for passes in (0, 8)
    )
    assert shaped.mean() > gain * plain.mean()


def test_single_precision_holds_at_the_high_snr_of_a_city():
    channel = torch.from_numpy(np.load(real_data("etoile.npy")))
    single, double = (
        sum_se(
            channel,
            cfquant.BCD(quantizer="matched", passes=8)(channel.to(dtype), 4096, **PAPER),
            PAPER["noise"],
        )
        for dtype in (torch.complex64, torch.complex128)
    )
    assert single.mean() > 0.995 * double.mean() > 250


def test_tiny_problems_come_near_exhaustive_search(backend):
    """Two users, two antennas and two bits have 4^8 precoders."""
    channel, bits = rayleigh(24, 2, 1, 2, seed=5), torch.full((1, 2), 2)
    outputs = lloyd_max.codebook(2).outputs * lloyd_max.fixed_deviation(2, 2)
    grid = np.array(list(itertools.product(outputs, repeat=8))).view(complex).reshape(-1, 2, 2)
    grid /= np.maximum(np.linalg.norm(grid, axis=(1, 2), keepdims=True), 1)
    best = []
    for rows in channel[:, :, 0].numpy():
        heard = abs(rows @ grid) ** 2
        own = heard[:, [0, 1], [0, 1]]
        best.append(np.log2(1 + own / (heard.sum(-1) - own + 0.1)).sum(-1).max())
    plain, shaped = (
        sum_se(channel, layer(channel, None, bits=bits, **UNIT), 0.1).numpy()
        for layer in (cfquant.BCD(), cfquant.BCD(passes=16, breadth=8, backend=backend))
    )
    assert (shaped <= np.array(best) + 1e-9).all()
    assert shaped.mean() > 0.92 * np.mean(best) > 1.05 * plain.mean()


def test_a_first_pass_is_babais_rounding_in_plain_loops(backend):
    """Each centre is found by solving for all coefficients that are still free."""
    channel, bits = rayleigh(2, 3, 2, seed=4), torch.tensor([[2, 3], [4, 0], [3, 2]])
    state = iterated(channel, None, bits=bits, backend=backend, **UNIT)
    rows, old = (channel / 0.1**0.5).flatten(-2).numpy(), state.precoder.flatten(0, 1).numpy()
    each = bits.repeat_interleave(2, 0).numpy()
    eta = np.where(each > 0, np.array([0, *(book.distortion for book in codebooks())])[each], 0)
    heard, deviation = rows @ old, lloyd_max.fixed_deviation(2, 2)
    signal = heard.diagonal()
    rest = 1 + (abs(heard) ** 2).sum(1) - abs(signal) ** 2
    rest += abs(rows) ** 2 @ (eta / (1 - eta) * abs(old) ** 2).sum(1)
    sinr = abs(signal) ** 2 / rest
    weight, own_sinr = sinr / (1 + sinr) / rest, sinr * np.minimum(2 / (1 + sinr), 1)
    audible = (weight @ abs(rows) ** 2).reshape(3, 2).sum(1).repeat(2)

    def solved(k, level, rounding):
        weights, point = weight.copy(), np.zeros(6, complex)
        weights[k] *= own_sinr[k] / sinr[k]
        free = sorted(np.flatnonzero(each[:, k]), key=lambda i: audible[i] * 0.25 ** each[i, k])
        target = np.eye(2)[k] * level * signal[k] * (1 + 1 / own_sinr[k])
        while free:
            books = [deviation * lloyd_max.codebook(each[i, k]).outputs for i in free]
            ridge = [weight.sum() / 3 + 0.05 * (weight * rest).mean() / b[-1] ** 2 for b in books]
            back = rows[:, free].conj().T * weights
            centre = np.linalg.solve(
                back @ rows[:, free] + np.diag(ridge), back @ (target - rows @ point)
            )[-1]
            parts = [books[-1][abs(books[-1] - x).argmin()] for x in (centre.real, centre.imag)]
            point[free.pop()] = complex(*parts) if rounding else centre
        return point

    smooth = np.stack([solved(k, 1, False) for k in range(2)], 1)
    top = (abs(smooth) ** 2 * (1 + 2 * 0.25**each)).reshape(3, -1).sum(1).max()
    expected = np.stack([solved(k, min(1, (0.95 / top) ** 0.5), True) for k in range(2)], 1)
    assert_near(steps.round_precoder(state).precoder.flatten(0, 1), expected, 1e-12)


def test_at_twelve_bits_the_gradient_is_that_of_finite_differences(backend):
    channel, bits = rayleigh(4, 3, 3, 2, seed=1), torch.full((3, 3), 12)
    direction = uniform(4, 3, 3) - 0.5
    state = iterated(channel, None, 1, bits=bits, quantizer="matched", backend=backend, **UNIT)

    def value(step):
        return sum_se(
            channel, steps.finish(steps.round_precoder(state, step * direction)), 0.1
        ).sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(value(step), step)
    assert slope.item() == pytest.approx((value(0.1) - value(-0.1)).item() / 0.2, rel=0.15)


@pytest.mark.parametrize("quantizer", QUANTIZERS)
def test_the_real_se_has_a_slope_in_all_that_steers_a_pass(quantizer, backend):
    channel = rayleigh(3, 4, 3, 2).requires_grad_()
    state = iterated(channel.detach(), 70, quantizer=quantizer, backend=backend, **UNIT)
    leaves = [
        x.clone().requires_grad_() for x in (state.precoder, 1 + uniform(3, 4), uniform(3, 3, 4))
    ]
    state = steps.update_gains(state.replace(precoder=leaves[0]), leaves[1])
    state = steps.round_precoder(steps.round_precoder(state, leaves[2]), leaves[2])
    whole = cfquant.BCD(2, quantizer=quantizer, backend=backend, passes=2)(channel, 70, **UNIT)
    loss = sum(sum_se(channel.detach(), one, 0.1).sum() for one in (steps.finish(state), whole))
    for gradient in torch.autograd.grad(loss, [*leaves, channel]):
        assert gradient.isfinite().all()
        assert gradient.abs().max() > 1e-3


def test_iterations_can_follow_a_pass():
    channel = paper_channels(4, users=6, aps=6)
    state = iterated(channel, 400, 10, **PAPER)
    shaped = steps.round_precoder(steps.round_precoder(state, breadth=4), breadth=4)
    assert_near(shaped.rate, user_se(channel, steps.finish(shaped), PAPER["noise"]), 0.02)
    again = steps.update_bits(steps.update_precoder(steps.update_gains(shaped)))
    assert steps.finish(again).variance is None
    assert again.rate.sum() > 0.9 * state.rate.sum()


@pytest.mark.parametrize("quantizer", QUANTIZERS)
@pytest.mark.parametrize(
    "rows", [{"bundle": 24}, {"user_antennas": 2}, {"user_antennas": 2, "streams": 2, "bundle": 6}]
)
def test_bundles_and_users_antennas_gain(rows, quantizer):
    band = paper_bands(3, 24, users=6, aps=6)
    channel = band if "bundle" in rows else band[:, 0]
    plain, shaped = (
        cfquant.spectral_efficiency(
            channel,
            cfquant.transmit(
                cfquant.BCD(quantizer=quantizer, passes=passes)(channel, 300, **PAPER, **rows)
            ),
            noise=PAPER["noise"],
            **rows,
        )
        .flatten(1)
        .mean(1)
        for passes in (0, 4)
    )
    assert (shaped >= plain - 1e-6).all()
    assert shaped.mean() > plain.mean()


@settings(max_examples=40)
@given(
    shape=st.tuples(st.integers(1, 9), st.integers(1, 5), st.integers(1, 5)),
    bits=st.sampled_from([0, 0.3, 1, 2.5, 7, 100]),
    snr=st.floats(-30, 70),
    kind=st.sampled_from(["usual", "twins", "holes", "line of sight"]),
    seed=st.integers(0, 1000),
)
def test_hard_cases_are_finite_feasible_and_no_worse(shape, bits, snr, kind, seed):
    channel = rayleigh(4, *shape, seed=seed, dtype=torch.complex64)
    if kind == "twins":
        channel[:, -1] = channel[:, 0]
    elif kind == "holes":
        channel[0, 0], channel[1, :, 0], channel[2, ..., 0], channel[3] = 0, 0, 0, 0
    elif kind == "line of sight":
        channel = channel[..., :1] * channel[:, :1].sgn()
    levels, budget = {"power": 1.0, "noise": 10 ** (-snr / 10)}, bits * math.prod(shape)
    channel.requires_grad_()
    plain, design = (
        cfquant.BCD(3, quantizer=QUANTIZERS[seed % 2], passes=passes)(channel, budget, **levels)
        for passes in (0, 3)
    )
    se = sum_se(channel, design, levels["noise"])
    assert (ap_load(cfquant.transmit(design)) <= 1 + 1e-5).all()
    assert (shape[2] * design.bits.sum((-2, -1)) <= budget).all()
    assert (se >= sum_se(channel, plain, levels["noise"]) * (1 - 2e-3) - 1e-6).all()
    assert torch.autograd.grad(se.sum(), channel)[0].isfinite().all()


def test_a_bad_sample_spoils_no_other(backend):
    channel, layer = (
        rayleigh(3, 3, 2, 2),
        cfquant.BCD(2, quantizer="matched", passes=2, backend=backend),
    )
    expected = layer(channel[::2], 30, **UNIT)
    channel[1, 0, 0, 0] = math.nan
    design = layer(channel.requires_grad_(), 30, **UNIT)
    assert cfquant.transmit(design)[1].isnan().all()
    assert_same_design(design[::2], expected, 1e-12)
    sum_se(channel[::2], design[::2], 0.1).sum().backward()
    assert channel.grad.isfinite().all()
    assert layer(channel[:0], 30, **UNIT).bits.shape == (0, 2, 3)


def test_units_do_not_matter():
    channel, layer = paper_channels(4), cfquant.BCD(passes=3)
    scaled = layer(channel * 2.0**20, 1024, power=8.0, noise=PAPER["noise"] * 2.0**42)
    assert_near(scaled.precoder, 2 * layer(channel, 1024, **PAPER).precoder, 1e-6)


def test_passes_compile_and_map():
    channel, layer = rayleigh(2, 2, 3, 2, 2), cfquant.BCD(2, quantizer="matched", passes=2)

    def total(channel):
        return sum_se(channel, layer(channel, 30, **UNIT), 0.1).sum()

    expected = torch.autograd.grad(total(channel.requires_grad_()), channel)[0]
    compiled = torch.compile(total, fullgraph=True, backend="aot_eager")
    assert_near(torch.autograd.grad(compiled(channel), channel)[0], expected)
    assert_near(torch.vmap(torch.func.grad(total))(channel.detach()), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda state: cfquant.BCD(passes=-1), "passes"),
        (lambda state: cfquant.BCD(passes=1.5), "passes"),
        (lambda state: steps.round_precoder(state, breadth=0), "breadth"),
        (lambda state: steps.round_precoder(state, breadth=65), "breadth"),
        (lambda state: steps.round_precoder(state, torch.zeros(5)), "loading"),
        (lambda state: steps.round_precoder(steps.update_bits(state, softness=0.5)), "soft"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(iterated(rayleigh(3, 2, 2), 30, **UNIT))


def test_the_example_head_gains():
    before, after = rounding_head.gain("fixed", seed=0, count=40, samples=100)
    assert after > 1.01 * before


def test_compare_rounds_to_the_grid_that_it_radiates_with():
    methods = {"own": cfquant.BCD(passes=8), "named": "bcd+passes"}
    result = cfquant.compare(methods, rayleigh(4, 3, 2, 2), [30], quantizer="matched", **UNIT)
    assert torch.equal(result.se["own"], result.se["named"])
    assert methods["own"].quantizer == "fixed"
