"""`BCD(model="shaped")` and its steps, as users call them."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import cfquant
from benchmarks.launches import launches
from cfquant import BCD, Quantizer, backends, steps
from tests.backends.test_shaped_truth import after
from tests.options import OPTIONS, with_options
from tests.support import (
    FIELDS,
    PAPER,
    UNIT,
    ap_load,
    assert_near,
    assert_same_design,
    paper_bands,
    paper_channels,
    rayleigh,
    sum_se,
    user_se,
)

QUANTIZERS = ("fixed", "matched")
NOISE = PAPER["noise"]


def shaped(*rounds, **settings):
    return BCD(*rounds, model="shaped", **settings)


def smooth_se(channel, state, noise=UNIT["noise"], **keywords):
    return cfquant.expected_se(channel, steps.finish(state), noise=noise, **keywords).sum(-1)


def assert_sendable(design, budget):
    """Within the budget and the power, and radiated as it was chosen but for an AP's level."""
    radiated, antennas = cfquant.transmit(design), design.precoder.shape[-2]
    assert all(getattr(design, field).isfinite().all() for field in FIELDS)
    assert ((design.bits >= 0) & (design.bits <= 12)).all()
    assert budget is None or (antennas * design.bits.sum((-2, -1)) <= budget).all()
    limit = design.power.unsqueeze(-1) if design.ap_power is None else design.ap_power
    assert (ap_load(radiated) <= limit * (1 + 1e-5)).all()
    if design.antenna_power is None:
        level = (limit / ap_load(design.precoder)).clamp(max=1).sqrt()
        assert_near(radiated, design.precoder * level[..., None, None], 1e-5)
    else:
        assert (radiated.abs().square().sum(-1) <= design.antenna_power * (1 + 1e-5)).all()


@pytest.mark.parametrize(("quantizer", "least"), [("fixed", 1.04), ("matched", 1.08)])
def test_it_beats_passes_after_the_papers_iterations(quantizer, least):
    channel = paper_channels(12)
    rival = BCD(objective="sum-rate", passes=8, quantizer=quantizer)
    ours, theirs = (
        sum_se(channel, layer(channel, 1024, **PAPER), NOISE).mean()
        for layer in (shaped(quantizer=quantizer), rival)
    )
    assert ours > least * theirs


@pytest.mark.parametrize("quantizer", QUANTIZERS)
def test_each_objective_is_the_best_on_its_own_measure(quantizer):
    channel = paper_channels(12, users=8, aps=8)
    measures = {
        "sum-rate": lambda se: se.sum(-1),
        "fair": lambda se: (se + 0.01).log().sum(-1),
        "max-min": lambda se: se.amin(-1),
    }
    rates = {
        name: user_se(
            channel, shaped(objective=name, quantizer=quantizer)(channel, 96, **PAPER), NOISE
        )
        for name in (*measures, "mse")
    }
    for name, measure in measures.items():
        assert max(measures, key=lambda other: measure(rates[other]).mean()) == name
    assert (-rates["mse"]).exp2().mean() < (-rates["sum-rate"]).exp2().mean()
    assert min(rates["fair"].min(), rates["max-min"].min()) > 0.1


@pytest.mark.parametrize("quantizer", QUANTIZERS)
@pytest.mark.parametrize("option", OPTIONS)
def test_the_layer_is_its_steps_and_keeps_every_limit(option, quantizer):
    channel, budget, keywords = with_options(rayleigh(3, 3, 4, 2), 50, option)
    own = {"objective": keywords.pop("objective", None), "quantizer": quantizer}
    design = shaped(4, **own)(channel, budget, **keywords)
    assert_same_design(steps.finish(after(4, channel, budget, **own, **keywords)), design, 1e-7)
    assert design.objective.shape == (3, 4)
    assert_sendable(design, budget)
    assert not (design.bits * ~keywords.get("mask", torch.tensor(True))).any()
    assert (2 * design.bits.sum(-1) <= keywords.get("ap_budget", math.inf)).all()
    assert torch.equal(design.bits, keywords.get("bits", design.bits))


@settings(max_examples=40)
@given(
    shape=st.tuples(st.integers(1, 6), st.integers(1, 5), st.integers(1, 4)),
    bits=st.sampled_from([0, 0.1, 0.5, 1, 3, 8, 40]),
    snr=st.integers(-40, 70),
    objective=st.sampled_from(["mse", "sum-rate", "fair", "max-min"]),
    quantizer=st.sampled_from(QUANTIZERS),
    kind=st.sampled_from(["plain", "no path", "twins", "zero", "rank one"]),
)
def test_any_problem_gets_a_design_and_finite_gradients(
    shape, bits, snr, objective, quantizer, kind
):
    channel, budget = rayleigh(2, *shape, dtype=torch.complex64), bits * math.prod(shape)
    channel = {
        "plain": channel,
        "no path": channel * (torch.arange(shape[0]) > 0)[:, None, None],
        "twins": channel[:, :1].expand_as(channel),
        "zero": 0 * channel,
        "rank one": channel[..., :1] * channel[:, :1],
    }[kind].clone()
    own, noise = {"objective": objective, "quantizer": quantizer}, 10 ** (-snr / 10)
    design = shaped(**own)(channel, budget, power=1.0, noise=noise)
    assert_sendable(design, budget)
    assert not design.bits[..., 0].any() or kind not in ("no path", "zero")
    state = after(3, channel.requires_grad_(), budget, 0.5, power=1.0, noise=noise, **own)
    smooth_se(channel, state, noise).sum().backward()
    assert channel.grad.isfinite().all()


@pytest.mark.parametrize("objective", ["sum-rate", "fair", "max-min"])
@pytest.mark.parametrize("quantizer", QUANTIZERS)
def test_a_user_with_no_path_costs_the_others_nothing(objective, quantizer):
    channel, layer = (
        paper_channels(8, users=7, aps=6),
        shaped(objective=objective, quantizer=quantizer),
    )
    channel[:, 0] = 0
    beside = user_se(channel, layer(channel, 300, **PAPER), NOISE)[:, 1:]
    alone = user_se(channel[:, 1:], layer(channel[:, 1:], 300, **PAPER), NOISE)
    assert beside.mean() > 0.97 * alone.mean()
    assert beside.amin(-1).mean() > 0.9 * alone.amin(-1).mean()


@pytest.mark.parametrize("quantizer", QUANTIZERS)
def test_more_rounds_and_passes_do_not_end_below_fewer(quantizer):
    channel = paper_channels(8, users=6, aps=24, antennas=1)
    usual, longer, again = (
        sum_se(channel, shaped(quantizer=quantizer, **more)(channel, 200, **PAPER), NOISE)
        for more in ({}, {"iterations": 150}, {"passes": 3})
    )
    assert longer.mean() > 0.99 * usual.mean()
    assert (again >= usual - 1e-3).all()
    assert again.mean() > usual.mean()


@pytest.mark.parametrize("quantizer", QUANTIZERS)
def test_fewer_bits_than_users_are_still_spent(quantizer):
    channel = paper_channels(40, users=4, aps=1, antennas=16, side=300.0)
    for objective in ("mse", "sum-rate"):
        design = shaped(objective=objective, quantizer=quantizer)(channel, 32, **PAPER)
        assert (design.bits.sum((-2, -1)) == 2).all()
    rival = BCD(objective="sum-rate", passes=8, quantizer=quantizer)(channel, 32, **PAPER)
    assert sum_se(channel, design, NOISE).mean() > 0.8 * sum_se(channel, rival, NOISE).mean()


@pytest.mark.parametrize("quantizer", QUANTIZERS)
@pytest.mark.parametrize(("users", "aps", "bits"), [(8, 8, 12), (5, 12, 12), (4, 6, 4)])
def test_max_min_keeps_up_with_the_papers_model_on_single_antennas(users, aps, bits, quantizer):
    channel, budget = paper_channels(30, users=users, aps=aps, antennas=1), bits * users * aps
    own = {"objective": "max-min", "quantizer": quantizer}
    ours, theirs = (
        user_se(channel, layer(channel, budget, **PAPER), NOISE).amin(-1).mean()
        for layer in (shaped(**own), BCD(passes=8, **own))
    )
    assert ours > 0.98 * theirs


def test_the_rate_after_a_pass_is_what_is_radiated():
    channel = paper_channels(20, users=3, aps=12, antennas=1)
    state = steps.round_precoder(after(16, channel, 40, **PAPER))
    design = steps.finish(state)
    assert (ap_load(design.precoder) > 1.05 * PAPER["power"]).any()
    assert_near(state.rate, user_se(channel, design, NOISE), 1e-4)


@pytest.mark.parametrize("quantizer", QUANTIZERS)
def test_packets_carry_exactly_what_is_radiated(quantizer):
    channel = paper_channels(1, users=5, aps=4)[0]
    design = shaped(quantizer=quantizer)(channel, 160, **PAPER)
    blocks = [
        cfquant.decompress(one, antennas=4, users=5, power=PAPER["power"], scheme=quantizer)
        for one in cfquant.pack(design)
    ]
    assert_near(torch.stack(list(map(torch.as_tensor, blocks))), cfquant.transmit(design), 1e-5)


@pytest.mark.parametrize("scale", QUANTIZERS)
def test_an_own_grid_is_designed_for_its_distortions(scale):
    channel = paper_channels(8, users=6, aps=6)
    grid = Quantizer([[-0.8, 0.8], [-2.0, -0.3, 0.3, 2.0], [-4, -2, -1, -0.5, 0.5, 1, 2, 4]], scale)
    design = shaped(quantizer=grid)(channel, 200, **PAPER)
    assert_sendable(design, 200)
    assert design.bits.max() == 3
    rival = BCD(objective="sum-rate", passes=8, quantizer=grid)(channel, 200, **PAPER)
    real = sum_se(channel, design, NOISE).mean()
    assert real > sum_se(channel, rival, NOISE).mean()
    smooth = smooth_se(channel, after(20, channel, 200, 0.5, quantizer=grid, **PAPER), NOISE)
    assert smooth.mean().item() == pytest.approx(real.item(), rel=0.08)


@pytest.mark.parametrize(
    "rows", [{"bundle": 8}, {"user_antennas": 2, "streams": 2}, {"bundle": 12, "user_antennas": 2}]
)
def test_bundles_and_users_antennas_gain_too(rows):
    antennas = rows.get("user_antennas", 1)
    channel = paper_bands(3, 20, users=4, aps=6, user_antennas=antennas)
    channel = channel if "bundle" in rows else channel[:, 0]
    design, rival = (
        layer(channel, 128, **PAPER, **rows)
        for layer in (shaped(quantizer="matched"), BCD(passes=8, quantizer="matched"))
    )
    assert_sendable(design, 128)
    ours, theirs = (
        cfquant.spectral_efficiency(channel, cfquant.transmit(one), noise=NOISE, **rows).sum(-1)
        for one in (design, rival)
    )
    assert ours.mean() > 1.01 * theirs.mean()
    soft = after(20, channel, 128, 0.5, quantizer="matched", **PAPER, **rows)
    assert_near(smooth_se(channel, soft, NOISE, **rows).mean(), ours.mean(), 0.05)


@pytest.mark.parametrize("quantizer", QUANTIZERS)
def test_overspending_does_not_raise_the_smooth_se(quantizer):
    channel = paper_channels(6, users=6, aps=6)
    settled = after(25, channel, 150, 0.5, quantizer=quantizer, **PAPER)
    honest = smooth_se(channel, settled, NOISE).mean()
    for cheat in ({"budget": 200}, {"budget": 2000}, {"scores": torch.full((6, 6), 3.0)}):
        state = settled
        for _ in range(4):
            state = steps.update_precoder(steps.update_gains(state))
            state = steps.update_bits(state, softness=0.5, **cheat)
            assert smooth_se(channel, state, NOISE).mean() < 1.002 * honest
        rounded = steps.finish(steps.update_bits(state, **cheat))
        assert_sendable(rounded, 150)


@pytest.mark.parametrize("quantizer", QUANTIZERS)
def test_the_smooth_se_has_exact_slopes(quantizer):
    def smooth(channel, budget, scores, weights):
        state = steps.start(channel, 36, model="shaped", quantizer=quantizer, **UNIT)
        for _ in range(10):
            state = steps.update_precoder(steps.update_gains(state, weights))
            state = steps.update_bits(state, scores, softness=0.5, budget=budget)
        return smooth_se(channel, state)

    real = rayleigh(3, 3, seed=2).real
    inputs = (rayleigh(3, 3, 2), torch.tensor(38.0).double(), 0.3 * real, real[0].exp())
    inputs = [part.requires_grad_() for part in inputs]
    assert all(part.abs().max() > 1e-3 for part in torch.autograd.grad(smooth(*inputs), inputs))
    assert torch.autograd.gradcheck(smooth, inputs, fast_mode=True, rtol=1e-4)


def test_the_radiated_se_trains_what_stands_before_the_layer():
    channel = paper_channels(8, users=4, aps=4)
    turn = torch.tensor([0.3, -0.3, 0.0, 0.0], requires_grad=True)
    design = shaped(8)(channel * (1j * turn).exp().unsqueeze(-1), 200, **PAPER)
    sum_se(channel, design, NOISE).mean().backward()
    assert turn.grad[0] < 0 < turn.grad[1]
    with torch.no_grad():
        same = shaped(8)(channel * (1j * turn).exp().unsqueeze(-1), 200, **PAPER)
    assert_near(sum_se(channel, design, NOISE).mean(), sum_se(channel, same, NOISE).mean(), 0.005)


def test_a_network_on_the_steps_needs_only_the_keyword():
    channel = rayleigh(2, 3, 4, 2, dtype=torch.complex64)
    state = steps.start(channel, 50, model="shaped", **UNIT)
    state = steps.update_jointly(steps.update_gains(state), torch.zeros(4, 3))
    state = steps.update_bits(state.replace(precoder=0.9 * state.precoder), state.psi.log1p())
    assert state.bits.shape == (2, 4, 3)
    assert state.bits.dtype == state.rate.dtype == torch.float32
    rounded = steps.round_precoder(state, torch.zeros(4, 3), breadth=4)
    design = steps.finish(rounded)
    assert torch.equal(rounded.bits.long(), design.bits)
    assert_near(rounded.precoder, design.precoder, 1e-6)
    assert_same_design(*(steps.finish(steps.update_gains(one)) for one in (rounded, state)))
    with pytest.raises(ValueError, match="soft"):
        cfquant.transmit(steps.finish(steps.update_bits(state, softness=0.1)))


@pytest.mark.parametrize("spoiled", ["channel", "budget", "scores"])
def test_a_bad_sample_stays_alone(spoiled, backend):
    def designed(channel, budget, scores, softness):
        state = steps.start(channel, budget, model="shaped", backend=backend, **UNIT)
        return steps.finish(steps.update_bits(steps.update_precoder(state), scores, softness))

    good = {"channel": rayleigh(2, 3, 3, 2), "budget": torch.full((2,), 40.0)}
    good["scores"] = torch.zeros(2, 3, 3)
    bad = {name: part.clone() for name, part in good.items()}
    bad[spoiled][0] = math.nan
    design = designed(**bad, softness=0)
    assert design.precoder[0].isnan().all()
    assert not design.bits[0].any()
    assert_same_design(design[1], designed(**good, softness=0)[1])
    shared = torch.zeros(3, 3, requires_grad=True)
    soft = designed(bad["channel"], bad["budget"], bad["scores"] + shared, 0.5)
    se = cfquant.expected_se(good["channel"], soft, noise=0.1)
    assert se[0].isnan().all()
    se[1].sum().backward()
    assert shared.grad.isfinite().all()


@pytest.mark.parametrize("samples", [(), (0,), (2, 1)])
def test_any_leading_axes(samples, backend):
    design = shaped(2, backend=backend)(rayleigh(*samples, 3, 3, 2), 40, **UNIT)
    assert design.precoder.shape == (*samples, 3, 2, 3)


def test_pytorch_takes_a_large_batch_in_parts(monkeypatch):
    channel, budget, keywords = with_options(rayleigh(2, 3, 3, 4, 2), 50, "all")
    layer = shaped(3, objective=keywords.pop("objective"), backend="torch")
    whole = layer(channel, budget, **keywords)
    monkeypatch.setattr("cfquant.backends._MOST_ENTRIES", 4 * 3 * 8**2)
    assert_same_design(layer(channel, budget, **keywords), whole, 1e-9)


def test_steps_that_wait_give_what_they_would_have_given_at_once(monkeypatch):
    channel, weights, calls = rayleigh(2, 3, 4, 2), torch.tensor([1.0, 2.0, 0.5]), []
    run = backends.run_shaped
    monkeypatch.setattr(backends, "run_shaped", lambda *x: calls.append(x) or run(*x))

    def designed(look):
        state, own = steps.start(channel, 50, model="shaped", **UNIT), weights.clone()
        for t in range(7):
            own *= own if t == 3 else 1  # the same tensor, with other values
            state = look(steps.update_gains(state, own if t else None))
            state = look(steps.update_precoder(state))
            state = look(steps.update_bits(state, softness=0.5 * (t < 6)))
        return steps.finish(state)

    found = designed(lambda state: state)
    assert len(calls) == 6  # the start, one for each set of weights, and two to finish
    assert_same_design(found, designed(lambda state: state.rate is None or state), 1e-9)


def test_a_hard_design_keeps_little_and_has_the_gradient_of_pytorchs_text():
    channel, found = rayleigh(2, 3, 4, 2), {}
    for backend in ("kernel", "torch"):
        network, kept = cfquant.Unrolled(2, backend=backend).double(), []
        leaves = channel.clone().requires_grad_(), network.head.direct.weight
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x, kept=kept: kept.append(x) or x, lambda x: x
        ):
            design = network(leaves[0], 50, **UNIT)
        found[backend] = (
            len(kept),
            torch.autograd.grad(design.objective.sum() + design.gain.sum(), leaves),
        )
    assert found["kernel"][0] < found["torch"][0] / 3
    for ours, theirs in zip(found["kernel"][1], found["torch"][1], strict=True):
        assert theirs.abs().max() > 1e-3
        assert_near(ours, theirs, 1e-6)


def test_waiting_steps_keep_their_gradient_and_its_weights_apart():
    first, second = (torch.ones(3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    state = steps.start(rayleigh(3, 4, 2), 50, model="shaped", **UNIT)
    for weights in (first, second):
        state = steps.update_bits(steps.update_precoder(steps.update_gains(state, weights)))
    with torch.no_grad():
        assert not state.rate.requires_grad
    assert all(x.abs().max() > 1e-4 for x in torch.autograd.grad(state.rate[0], (first, second)))


def test_a_replaced_precoder_keeps_its_phases(backend):
    state = after(2, rayleigh(2, 3, 4, 2), 50, backend=backend, **UNIT)
    scores = torch.zeros(4, 3, requires_grad=True)
    plain, turned = (
        steps.update_precoder(steps.update_bits(one, scores)).precoder
        for one in (state, state.replace(precoder=1j * state.precoder))
    )
    assert_near(turned, 1j * plain, 1e-9)


def test_units_do_not_matter():
    channel = rayleigh(3, 3, 3, 2, dtype=torch.complex64)
    plain, tiny = (shaped()(channel * c, 40, power=1.0, noise=0.1 * c**2) for c in (1.0, 2.0**-26))
    assert torch.equal(plain.bits, tiny.bits)
    assert_near(plain.precoder, tiny.precoder, 1e-6)


def test_it_compiles_maps_and_never_waits_for_the_host():
    channel, layer = rayleigh(2, 3, 3, 2), shaped(2, quantizer="matched")

    def radiated(channel):
        return cfquant.transmit(layer(channel, 40, **UNIT))

    compiled = torch.compile(radiated, backend="aot_eager", fullgraph=True)
    assert_near(compiled(channel), radiated(channel), 1e-9)
    assert_near(torch.vmap(radiated)(channel), radiated(channel), 1e-9)
    there = channel.to("meta").requires_grad_()
    smooth_se(there, after(2, there, 40, 0.5, **UNIT)).sum().backward()
    assert radiated(there).is_meta


@pytest.mark.parametrize("quantizer", QUANTIZERS)
def test_a_pass_in_pytorch_takes_under_2000_operators(quantizer):
    state = after(2, paper_channels(1), 2048, quantizer=quantizer, backend="torch", **PAPER)
    assert 500 < launches(lambda: steps.round_precoder(state)) < 2000


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"model": "other"}, "model"), ({"passes": 0}, "passes"), ({"update": "sweep"}, "all APs")],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        BCD(**{"model": "shaped", **settings})
