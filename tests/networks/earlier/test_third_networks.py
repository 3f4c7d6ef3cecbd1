"""The third generation of `Unrolled`: what it is by construction, and what its weights give."""

import pytest
import torch

import cfquant
from cfquant import BCD, Unrolled
from cfquant.networks.earlier import EarlierUnrolled
from cfquant.training import Channels, Learner
from cfquant.training.gradients import estimate
from tests.options import OPTIONS, with_options
from tests.support import (
    PAPER,
    UNIT,
    assert_near,
    assert_same_design,
    paper_channels,
    rayleigh,
    sum_se,
    user_se,
)

CHANNEL, BUDGET = 10 * rayleigh(3, 4, 5, 2), 90
BAND = CHANNEL.unsqueeze(1) + rayleigh(3, 5, 4, 5, 2, seed=1)
ROWS = {
    "bundle": (BAND, {"bundle": 3}),
    "antennas": (10 * rayleigh(3, 8, 5, 2), {"user_antennas": 2}),
    "streams": (CHANNEL, {"user_antennas": 2, "streams": 2}),
}
BUDGETS = torch.tensor([[512], [1024], [2048], [4096]])


def shaken(backend="auto", quantizer="matched", size=0.05, **settings):
    network = EarlierUnrolled(
        3, generation=3, passes=2, backend=backend, quantizer=quantizer, **settings
    )
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for part in network.double().parameters():
            part += size * torch.randn(part.shape, generator=generator)
    return network


def problem(case):
    if case in ROWS:
        return ROWS[case][0], BUDGET, ROWS[case][1] | UNIT
    channel, budget, keywords = with_options(CHANNEL, BUDGET, case)
    keywords.pop("objective", None)
    return channel, budget, keywords


CASES = [*(one for one in OPTIONS if one not in ("sum-rate", "max-min", "fair")), *ROWS]


@pytest.mark.parametrize("case", CASES)
def test_untrained_it_is_joint_iterations_and_passes(case):
    channel, budget, keywords = problem(case)
    exact = BCD(3, objective="sum-rate", update="joint", passes=2)(channel, budget, **keywords)
    with torch.no_grad():
        assert_same_design(
            EarlierUnrolled(3, generation=3, passes=2)(channel, budget, **keywords), exact, 1e-7
        )


@pytest.mark.parametrize("case", CASES)
def test_back_ends_agree_on_values_and_gradients(case):
    channel, budget, keywords = problem(case)
    designs, gradients = [], []
    for backend in ("kernel", "torch"):
        network = shaken(backend)
        designs.append(network(channel, budget, **keywords))
        (designs[-1].precoder * rayleigh(*designs[-1].precoder.shape, seed=5)).real.sum().backward()
        gradients.append(network.constant.grad)
    assert_same_design(*designs, 1e-6)
    assert_near(*gradients, 1e-5)
    assert gradients[0][-1, 26] != 0  # the ridge of the passes


@pytest.mark.parametrize("backend", ["kernel", "torch"])
def test_each_sample_takes_more_passes_the_fewer_bits_it_has(backend):
    def gradient(precoder):
        loss = (precoder * rayleigh(5, 2, 4, seed=5)).real.sum()
        return torch.autograd.grad(loss, channel, retain_graph=True)[0]

    channel, budgets = CHANNEL.clone().requires_grad_(), [20, 80, 160]
    network = EarlierUnrolled(2, generation=3, passes=3, backend=backend)
    found = network(channel, torch.tensor(budgets), **UNIT).precoder
    for at, passes in enumerate([5, 3, 2]):
        exact = BCD(2, objective="sum-rate", update="joint", passes=passes)
        expected = exact(channel, budgets[at], **UNIT).precoder[at]
        assert_near(found[at], expected, 1e-7)
        assert_near(gradient(found[at]), gradient(expected), 1e-5)


def test_any_weights_keep_the_limits_and_keep_the_best_pass():
    network = shaken(size=3.0)
    with torch.no_grad():
        values = network.tweaks(CHANNEL, BUDGET, **UNIT)
        design = network(CHANNEL, BUDGET, **UNIT)
        network.passes = 1
        shorter = network(CHANNEL, BUDGET, **UNIT)
    assert 2 < values.abs().max() <= 3
    assert (2 * design.bits.sum((-2, -1)) <= BUDGET).all()
    assert cfquant.transmit(design).abs().square().sum((-2, -1)).max() <= 1 + 1e-9
    assert (sum_se(CHANNEL, design, 0.1) >= sum_se(CHANNEL, shorter, 0.1) - 1e-9).all()


def test_far_from_its_training_it_is_untrained():
    network = shaken()
    assert network.tweaks(CHANNEL, BUDGET, **UNIT).any()
    assert not network.tweaks(CHANNEL[:, :1], 20, **UNIT).any()
    assert not network.tweaks(CHANNEL, BUDGET, power=1, noise=1e-9).any()
    assert not network.tweaks(CHANNEL, 400, **UNIT).any()


@pytest.mark.parametrize("backend", ["kernel", "torch"])
@pytest.mark.parametrize("case", ["plain", "bundle"])
def test_there_it_sweeps_whatever_the_other_samples_do(case, backend):
    (channel, _, keywords), budgets = problem(case), torch.tensor([90, 400, 90])
    network, budgets = shaken(backend), budgets if case == "plain" else budgets.view(3, 1)
    sweeps = BCD(3, objective="sum-rate", quantizer="matched", passes=2)
    with torch.no_grad():
        mixed = network(channel, budgets, **keywords)
        assert_same_design(mixed[1], sweeps(channel, 400, **keywords)[1], 1e-7)
        assert_same_design(mixed[::2], network(channel, 90, **keywords)[::2], 1e-7)


def test_back_ends_agree_on_the_gradients_of_samples_that_sweep():
    gradients = []
    for backend in ("kernel", "torch"):
        channel = CHANNEL.clone().requires_grad_()
        design = shaken(backend)(channel, torch.tensor([90, 400, 10]), **UNIT)
        loss = (design.precoder * rayleigh(*design.precoder.shape, seed=5)).real.sum()
        gradients += torch.autograd.grad(loss, channel)
    assert_near(*gradients, 1e-5)


@pytest.mark.parametrize("objective", ["sum-rate", "fair"])
def test_it_keeps_up_with_the_exact_iterations_where_noise_rules(objective):
    channel = paper_channels(32, users=1)
    levels = {"power": PAPER["power"], "noise": 1e5 * PAPER["noise"]}
    with torch.no_grad():
        ours, exact = (
            sum_se(channel, one(channel, 64, **levels), levels["noise"]).mean()
            for one in (
                Unrolled.pretrained("matched", generation=3, objective=objective),
                BCD(quantizer="matched"),
            )
        )
    assert ours > 0.99 * exact


@pytest.mark.parametrize("generation", [2, 3])
def test_its_values_do_not_depend_on_how_the_problem_is_stated(generation):
    network = Unrolled.pretrained(generation=generation)
    errors = with_options(CHANNEL, BUDGET, "error_cov")[2]["error_cov"]
    usual = network.tweaks(CHANNEL, BUDGET, power=2, noise=0.1, error_cov=errors)
    for keywords in (
        {"power": 2, "user_noise": torch.full((4,), 0.1, dtype=torch.float64)},
        {"ap_power": torch.full((5,), 2.0), "noise": 0.1},
        {"power": 2000, "noise": 100, "mask": torch.ones(5, 4, dtype=torch.bool)},
        {"power": 2, "noise": 0.1, "priority": torch.full((4,), 7.0), "ap_budget": 1e6},
    ):
        assert_near(network.tweaks(CHANNEL, BUDGET, error_cov=errors, **keywords), usual, 1e-8)


def test_an_ablation_changes_only_its_own_part():
    with torch.no_grad():
        exact, rounding, bits = (
            one(CHANNEL, BUDGET, **UNIT)
            for one in (
                shaken(size=0),
                shaken(learn="rounding", size=0.3),
                shaken(learn="bits", size=0.3),
            )
        )
    assert torch.equal(rounding.bits, exact.bits)
    assert not torch.equal(rounding.precoder, exact.precoder)
    assert not torch.equal(bits.bits, exact.bits)


def test_a_bad_sample_spoils_no_other_and_no_gradient():
    band, network = BAND.clone(), shaken()
    band[1] = torch.nan
    design = network(band, BUDGET, bundle=3, **UNIT)
    assert design.precoder[1].isnan().all()
    assert_same_design(design[::2], network(BAND[::2], BUDGET, bundle=3, **UNIT), 1e-9)
    design.precoder[::2].real.sum().backward()
    assert all(part.grad.isfinite().all() for part in network.parameters())


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"generation": 4}, "1, 2 or 3"),
        ({"safeguard": True}, "generation=2"),
        ({"generation": 2, "passes": 3}, "generation=3"),
        ({"generation": 2, "learn": "bits"}, "learn"),
    ],
)
def test_settings_of_another_generation_are_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        EarlierUnrolled(**settings)


def test_it_takes_over_the_layers_of_the_second():
    third = Learner(network=EarlierUnrolled(objective="fair"), start="matched-fair").network
    channel, second = (
        paper_channels(4, dtype=torch.complex128),
        Unrolled.pretrained("matched", objective="fair", generation=2),
    )
    with torch.no_grad():
        assert torch.equal(*(one(channel, 1024, **PAPER).bits for one in (third, second)))


def test_training_meets_every_option():
    scenario = cfquant.Scenario(users=4, aps=4, antennas=2)
    data, seen = Channels(scenario, varied=0, optioned=1, batch_size=4, validation_size=1), set()
    learner = Learner(network=EarlierUnrolled(2, passes=1), pairs=1)
    for step in range(25):
        batch = data.batch(step, 0)
        seen |= batch.options.keys()
        assert estimate(learner.network, batch, 1, 0.03)[0].isfinite()
    named = "ap_budget mask priority bundle phase_error error_cov user_antennas streams"
    assert seen - {"known_gain"} == set(named.split())


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
@pytest.mark.parametrize("objective", ["sum-rate", "fair"])
def test_the_released_ones_beat_twenty_unlearned_passes(quantizer, objective):
    channel = paper_channels(48).expand(4, -1, -1, -1, -1)
    network = Unrolled.pretrained(quantizer, generation=3, objective=objective)
    rival = BCD(objective=objective, quantizer=quantizer, passes=20)
    with torch.no_grad():
        ours, theirs = (
            user_se(channel, one(channel, BUDGETS, **PAPER), PAPER["noise"]).flatten(1)
            for one in (network, rival)
        )
    if objective == "fair":
        assert ours.min() > 0
        ratios = (ours / theirs).log().mean(1).exp()
    else:
        ratios = ours.mean(1) / theirs.mean(1)
    assert (ratios > torch.tensor([1.03, 1.02, 1.005, 0.99])).all()


def test_se_rises_with_the_layers_and_compare_counts_the_safeguard():
    channel = paper_channels(24)
    methods = {"third": "learned-3+matched", "second": "learned-2+matched"}
    result = cfquant.compare(methods, channel, [1024], by_iteration=True, **PAPER)
    curve = result.plot("iteration").lines[0].get_ydata()
    assert list(curve) == sorted(set(curve))
    assert result.metrics["safeguard kept"]["second"][0].value == 0

    second, odd = Unrolled.pretrained(generation=2), paper_channels(40, users=3, aps=2)
    kept = cfquant.compare({"second": second}, odd, [8], **PAPER).metrics["safeguard kept"]
    with torch.no_grad():
        guarded = second(odd, 8, **PAPER)
        second.safeguard = False
        replaced = (guarded.precoder != second(odd, 8, **PAPER).precoder).flatten(1).any(1)
    assert 0 < kept["second"][0].value == pytest.approx(replaced.double().mean())
