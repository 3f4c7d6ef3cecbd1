"""The public steps: that they are the algorithm, and that no caller can break a limit with them."""

import dataclasses

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cfquant
from cfquant import steps
from tests.options import OPTIONS, uniform, with_options
from tests.support import (
    FIELDS,
    GOLDEN,
    PAPER,
    UNIT,
    ap_load,
    assert_near,
    assert_same_design,
    golden,
    paper_channels,
    rayleigh,
    sum_se,
)


def rounds(state, count, **allocation):
    for _ in range(count):
        state = steps.update_bits(steps.update_precoder(steps.update_gains(state)), **allocation)
    return state


def small(count=1, **keywords):
    return rounds(steps.start(rayleigh(4, 5, 3, 2), 50, **UNIT, **keywords), count)


@pytest.mark.parametrize("name", GOLDEN)
def test_fifteen_rounds_match_the_golden_files(name, backend):
    case = golden(name)
    levels = {"power": case["power"], "noise": case["noise"], "backend": backend}
    design = steps.finish(rounds(steps.start(case["channel"], case["budget"], **levels), 15))
    assert torch.equal(design.bits, case["bits"].long())
    for field in FIELDS:
        assert_near(getattr(design, field), case[field], 1e-6)
    assert_near(cfquant.transmit(design), case["radiated_fixed"], 1e-6)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("option", OPTIONS)
def test_rounds_are_the_layer_to_the_last_bit(option, dtype, backend):
    channel, budget, keywords = with_options(rayleigh(2, 2, 5, 3, 2, dtype=dtype), 50, option)
    choices = {"objective": keywords.pop("objective", "mse"), "backend": backend}
    channel.requires_grad_()
    whole = cfquant.BCD(3, quantizer="matched", **choices)(channel, budget, **keywords)
    state = steps.start(channel, budget, quantizer="matched", **choices, **keywords)
    opened = steps.finish(rounds(state, 3))
    assert_same_design(opened, whole)
    assert torch.equal(cfquant.transmit(opened), cfquant.transmit(whole))
    found = [
        torch.autograd.grad(part.objective.sum() + part.precoder.real.sum(), channel)[0]
        for part in (opened, whole)
    ]
    assert_near(*found, 1e-9 if dtype == torch.complex128 else 1e-3)


def test_many_antennas_in_single_precision(backend):
    channel = rayleigh(2, 2, 2, 17, dtype=torch.complex64)
    state = rounds(steps.start(channel, 200, backend=backend, **UNIT), 3)
    assert (state.precoder.dtype, state.rate.dtype) == (torch.complex64, torch.float32)
    assert_same_design(steps.finish(state), cfquant.BCD(3, backend=backend)(channel, 200, **UNIT))


def test_what_a_state_shows_is_current_after_every_step():
    channel = rayleigh(4, 5, 3, 2)
    state = steps.start(channel, 50, **UNIT)
    assert_near(state.bits, torch.full((4, 3, 5), 50 / 30), 1e-7)
    for step in [steps.update_gains, steps.update_precoder, steps.update_bits] * 2:
        state = step(state)
        link, precoder = channel / UNIT["noise"] ** 0.5, state.precoder
        eta = torch.where(state.bits > 0, cfquant.problem.constants.C_Q * 4**-state.bits, 0)
        received = torch.einsum("skln,slnj->skj", link, precoder)
        noise = (eta / (1 - eta)).unsqueeze(-2) * precoder.abs().square()
        signal = received.diagonal(dim1=-2, dim2=-1).real.square()
        rest = received.abs().square().sum(-1) - signal + 1
        rest += torch.einsum("skln,slnj->sk", link.abs().square(), noise)
        assert_near(state.rate, (1 + signal / rest).log2(), 1e-9)
        if step is steps.update_gains:
            gain = signal.sqrt() / (signal + rest)
            heard = torch.einsum("sk,skln->sln", gain.square(), link.abs().square())
        assert_near(state.psi, torch.einsum("sln,slnk->slk", heard, precoder.abs().square()), 1e-9)


def test_states_never_change_and_reading_cuts_no_gradient():
    channel = rayleigh(4, 5, 3, 2).requires_grad_()
    state = rounds(steps.start(channel, 50, **UNIT), 1)
    with torch.no_grad():
        before = [part.clone() for part in (state.precoder, state.bits, state.psi, state.rate)]
    rounds(state.replace(precoder=2 * state.precoder), 1)
    after = (state.precoder, state.bits, state.psi, state.rate)
    assert all(map(torch.equal, before, after))
    assert all(
        torch.autograd.grad(x.abs().square().sum(), channel, retain_graph=True)[0].any()
        for x in after
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        state.precoder = None


def test_scores_and_weights_do_what_they_say():
    state, lift = steps.update_precoder(steps.update_gains(small())), torch.zeros(3, 5)
    plain = steps.update_bits(state)
    assert_near(steps.update_bits(state, lift + 3).bits, plain.bits, 1e-9)
    lift[:, 0] = 6
    assert (steps.update_bits(state, lift).bits - plain.bits)[..., 0].sum(-1).min() > 1

    priority = 0.2 + uniform(5)
    weighted = steps.start(rayleigh(4, 5, 3, 2), 50, **UNIT)
    for _ in range(3):
        weighted = steps.update_bits(steps.update_precoder(steps.update_gains(weighted, priority)))
    assert_near(weighted.precoder, small(3, priority=priority).precoder, 1e-9)


@pytest.mark.parametrize("softness", [0.05, 0.5, 3.0])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_soft_allocation_spends_the_budget_and_the_caps(softness, dtype, backend):
    channel, keywords = rayleigh(6, 8, 4, 2, dtype=dtype), {**UNIT, "backend": backend}
    state = rounds(steps.start(channel, 70, **keywords), 2, softness=softness)
    assert_near(2 * state.bits.sum((-2, -1)), torch.full((6,), 70.0), 1e-5)
    state = rounds(steps.start(channel, None, ap_budget=15, **keywords), 2, softness=softness)
    assert_near(2 * state.bits.sum(-1), torch.full((6, 4), 15.0), 1e-5)
    assert not rounds(steps.start(channel, 0, **keywords), 1, softness=softness).bits.any()


def test_a_gate_that_is_nearly_hard_keeps_the_same_branches():
    state = steps.update_precoder(steps.update_gains(small()))
    hard, soft = steps.update_bits(state), steps.update_bits(state, softness=1e-6)
    apart = (hard.bits - soft.bits).abs() > 1e-3
    assert apart.sum((-2, -1)).max() <= 1  # the branch at the edge takes what is left
    assert (hard.bits == 0).any()


def test_only_the_last_allocation_makes_a_design_soft():
    soft = rounds(small(), 1, softness=0.5)
    for send in (cfquant.transmit, cfquant.pack):
        with pytest.raises(ValueError, match="soft design"):
            send(steps.finish(soft))
    assert cfquant.transmit(steps.finish(rounds(soft, 1))).isfinite().all()


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
@pytest.mark.parametrize("softness", [0.0, 0.5])
def test_gradients_through_a_callers_changes(quantizer, softness):
    def run(channel, scores, weights, shift, budget):
        state = steps.start(channel, 30, quantizer=quantizer, objective="sum-rate", **UNIT)
        for _ in range(2):
            state = steps.update_precoder(steps.update_gains(state, weights))
            state = state.replace(precoder=1.1 * state.precoder + shift)
            state = steps.update_bits(state, scores + 0.1 * state.psi, softness, budget)
        return cfquant.expected_se(channel, steps.finish(state), noise=0.1)

    inputs = (rayleigh(3, 3, 2), uniform(3, 3), 0.5 + uniform(3), 0.05 * rayleigh(3, 2, 3, seed=2))
    inputs = [part.requires_grad_() for part in (*inputs, torch.tensor(25.0, dtype=torch.float64))]
    assert torch.autograd.gradcheck(run, inputs, eps=1e-7, fast_mode=True)
    assert all(part.any() for part in torch.autograd.grad(run(*inputs).sum(), inputs))


ACTIONS = ("gains", "weights", "sweep", "bits", "scores", "soft", "more", "less", "replace")


@pytest.mark.parametrize("backend", ["kernel", "torch"])
@given(
    actions=st.lists(st.sampled_from(ACTIONS), max_size=6),
    option=st.sampled_from(["plain", "all", "ap_budget", "mask", "priority"]),
    budget=st.floats(0, 200),
    dtype=st.sampled_from([torch.complex64, torch.complex128]),
)
def test_finish_keeps_every_limit_whatever_was_done(backend, actions, option, budget, dtype):
    channel, _, keywords = with_options(rayleigh(3, 5, 3, 2, dtype=dtype), budget, option)
    state = steps.start(channel, budget, backend=backend, **keywords)
    for seed, action in enumerate(actions):
        noise = uniform(3, 3, 5, seed=seed)
        state = {
            "gains": steps.update_gains,
            "weights": lambda state, x=noise: steps.update_gains(state, x[:, 0].round() * 1e6),
            "sweep": steps.update_precoder,
            "bits": steps.update_bits,
            "scores": lambda state, x=noise: steps.update_bits(state, 200 * x - 100),
            "soft": lambda state: steps.update_bits(state, softness=0.5),
            "more": lambda state: steps.update_bits(state, budget=3 * budget + 40),
            "less": lambda state: steps.update_bits(state, budget=budget / 2),
            "replace": lambda state: state.replace(precoder=30 * rayleigh(3, 3, 2, 5)),
        }[action](state)
    design = steps.finish(state)
    assert all(getattr(design, field).isfinite().all() for field in FIELDS)
    assert ((design.bits >= 0) & (design.bits <= 12)).all()
    assert (2 * design.bits.sum((-2, -1)) <= budget).all()
    assert (2 * design.bits.sum(-1) <= keywords.get("ap_budget", budget)).all()
    assert (ap_load(design.precoder) <= keywords.get("ap_power", 1) * (1 + 1e-5)).all()
    unsent = ~keywords.get("mask", torch.ones(3, 3, 5, dtype=torch.bool))
    assert not design.bits[unsent].any()
    unsent |= (design.bits == 0) & (design.gate is None)
    assert not (design.precoder * unsent.unsqueeze(-2)).any()


@pytest.mark.parametrize("spoil", ["weights", "scores", "precoder", "budget"])
def test_a_bad_value_spoils_its_own_sample_alone(spoil, backend):
    def run(poison):
        shared = torch.ones((), dtype=torch.float64, requires_grad=True)
        bad = {spoil: torch.tensor([0, poison, 0, 0])}
        extra = {
            name: bad.get(name, torch.zeros(4))
            for name in ("weights", "scores", "precoder", "budget")
        }
        state = steps.update_gains(
            small(backend=backend), (1 + extra["weights"][:, None]).expand(4, 5)
        )
        state = steps.update_precoder(state.replace(precoder=state.precoder * shared))
        state = state.replace(precoder=state.precoder + extra["precoder"].view(4, 1, 1, 1))
        scores = extra["scores"].view(4, 1, 1).expand(4, 3, 5)
        design = steps.finish(steps.update_bits(state, scores, budget=45 + extra["budget"]))
        good = design.precoder[[0, 2, 3]]
        return design, good, *torch.autograd.grad(good.real.sum(), shared)

    spoiled, clean = run(float("nan")), run(0.0)
    assert spoiled[0].precoder[1].isnan().all()
    assert not spoiled[0].bits[1].any()
    assert all(map(torch.equal, spoiled[1:], clean[1:]))


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda state: steps.update_gains(state.precoder), TypeError, "steps.start"),
        (lambda state: steps.update_gains(state, torch.ones(3)), ValueError, "weights must"),
        (lambda state: steps.update_bits(state, torch.ones(5, 3)), ValueError, "scores must"),
        (lambda state: steps.update_bits(state, softness=-1), ValueError, "softness"),
        (lambda state: steps.update_bits(state, budget=-1), ValueError, "budget"),
        (lambda state: state.replace(precoder=state.precoder.mT), ValueError, "precoder must"),
    ],
)
def test_bad_arguments_are_named(call, error, cause):
    with pytest.raises(error, match=cause):
        call(small())


def test_the_steps_work_under_transforms():
    channel = rayleigh(4, 5, 3, 2)

    def loss(channel):
        state = rounds(steps.start(channel, 50, **UNIT), 2, softness=0.5)
        return cfquant.expected_se(channel, steps.finish(state), noise=0.1).sum()

    leaf = channel.clone().requires_grad_()
    (expected,) = torch.autograd.grad(loss(leaf), leaf)
    assert_near(torch.vmap(torch.func.grad(loss))(channel), expected, 1e-9)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_near(torch.autograd.grad(compiled(leaf), leaf)[0], expected, 1e-9)
    with pytest.raises(NotImplementedError):
        torch.func.jvp(loss, (channel,), (channel,))


@pytest.mark.parametrize(
    ("quantizer", "budget", "tolerance"),
    [
        ("matched", 1024, 0.04),
        ("matched", 4096, 0.02),
        ("fixed", 1024, 0.04),
        ("fixed", 4096, 0.02),
    ],
)
def test_the_smooth_se_is_near_the_real_one(quantizer, budget, tolerance):
    channel = paper_channels(64)
    with torch.no_grad():
        design = cfquant.Unrolled.pretrained(quantizer, generation=1)(channel, budget, **PAPER)
    smooth = cfquant.expected_se(channel, design, noise=PAPER["noise"]).sum(-1).mean()
    assert_near(smooth, sum_se(channel, design, PAPER["noise"]).mean(), tolerance)


def test_the_smooth_se_of_a_soft_design_is_that_of_tossing_coins():
    channel = rayleigh(3, 2, 2)
    state = rounds(steps.start(channel, 12, quantizer="matched", **UNIT), 2, softness=1.0)
    design, generator = steps.finish(state), torch.Generator().manual_seed(0)
    branch = design.precoder / design.gate.unsqueeze(-2)
    coins = torch.rand(200_000, 2, 1, 3, generator=generator) < design.gate.unsqueeze(-2)
    error = torch.randn(200_000, 2, 2, 3, dtype=branch.dtype, generator=generator)
    sent = coins * branch * (1 + error * (design.eta / (1 - design.eta)).sqrt().unsqueeze(-2))
    sent = sent / ap_load(sent).mean(0).clamp(min=1).sqrt()[:, None, None]
    mean, variance = sent.mean(0), sent.var(0).sum(-1)
    received = torch.einsum("kln,lnj->kj", channel, mean).abs().square()
    rest = received.sum(-1) - received.diagonal() + (channel.abs().square() * variance).sum((1, 2))
    expected = (1 + received.diagonal() / (rest + 0.1)).log2()
    assert 0.1 < design.gate.mean() < 0.9
    assert_near(cfquant.expected_se(channel, design, noise=0.1), expected, 0.01)
