"""The network as a module: what holds whatever its weights."""

import inspect
import re

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import cfquant
from cfquant import BCD, Unrolled, steps
from cfquant.networks import head, unrolled
from cfquant.networks.head import FEATURES, OUTPUTS, features
from tests.options import OPTIONS, with_options
from tests.support import UNIT, ap_load, assert_near, assert_same_design, rayleigh

MODELS = ("shaped", "paper")


def shaken(network, size=0.05, seed=0):
    """With weights that all act."""
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for part in network.parameters():
            part += size * torch.randn(part.shape, generator=generator)
    return network


def smooth_se(network, channel, budget=96):
    design = network(channel, budget, softness=0.5, **UNIT)
    return cfquant.expected_se(channel, design, noise=UNIT["noise"]).sum(-1)


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
@pytest.mark.parametrize("objective", ["sum-rate", "fair"])
@torch.no_grad()
def test_untrained_it_is_the_shaped_model(quantizer, objective):
    own, channel = {"quantizer": quantizer, "objective": objective}, rayleigh(6, 4, 5, 2)
    exact = BCD(model="shaped", **own)(channel, 96, **UNIT)
    assert_same_design(Unrolled(**own)(channel, 96, **UNIT), exact, 1e-8)


@torch.no_grad()
def test_untrained_the_papers_is_its_joint_iterations():
    channel = rayleigh(6, 4, 5, 2)
    exact = BCD(10, update="joint", objective="sum-rate", quantizer="matched")
    ours = Unrolled(model="paper", quantizer="matched")
    assert_same_design(ours(channel, 160, **UNIT), exact(channel, 160, **UNIT), 1e-6)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("option", [x for x in OPTIONS if x not in ("sum-rate", "max-min", "fair")])
@torch.no_grad()
def test_every_limit_holds_with_any_weights(model, option):
    channel, budget, keywords = with_options(rayleigh(5, 3, 4, 2), 64, option)
    network = Unrolled(2, model=model, objective=keywords.pop("objective", None))
    design = shaken(network, 1.0)(channel, budget, **keywords)
    radiated, spent = cfquant.transmit(design), 2 * design.bits
    assert radiated.isfinite().all()
    assert (ap_load(radiated) <= keywords.get("ap_power", 1.0) * (1 + 1e-9)).all()
    assert (spent.sum(-1) <= keywords.get("ap_budget", torch.inf)).all()
    assert not (spent * ~keywords.get("mask", torch.tensor(True))).any()
    if budget is None:
        assert (design.bits <= keywords["bits"]).all()
    else:
        assert (spent.sum((-2, -1)) <= budget).all()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    sizes=st.tuples(*[st.integers(1, 6)] * 3),
    bits=st.floats(0, 14),
    decibels=st.floats(-60, 90),
    model=st.sampled_from(MODELS),
)
def test_any_problem_gets_a_design_within_its_limits(sizes, bits, decibels, model):
    channel = rayleigh(3, *sizes, dtype=torch.complex64)
    budget = bits * channel[0].numel()
    with torch.no_grad():
        design = Unrolled.pretrained(model=model)(
            channel, budget, power=1, noise=10 ** (-decibels / 10)
        )
    assert (sizes[-1] * design.bits.sum((-2, -1)) <= budget * (1 + 1e-6)).all()
    assert (ap_load(cfquant.transmit(design)) <= 1 + 1e-5).all()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("rows", [{"bundle": 2}, {"user_antennas": 2, "streams": 2}])
def test_bands_and_users_antennas_train(model, rows):
    network, channel = shaken(Unrolled(2, model=model)), rayleigh(2, 3, 4, 3, 2)
    design = network(channel, 64, softness=0.5, **UNIT, **rows)
    cfquant.expected_se(channel, design, noise=UNIT["noise"], **rows).sum().backward()
    assert 0 < network.head.embed.weight.grad.norm() < torch.inf


@torch.no_grad()
def test_units_and_the_order_of_users_and_aps_do_not_matter():
    network, channel = shaken(Unrolled(2, quantizer="matched")).double(), rayleigh(4, 3, 5, 2)
    users, aps = [2, 0, 1], [4, 2, 0, 1, 3]
    first = network(channel, 64, softness=0.5, **UNIT)
    second = network(channel[:, users][:, :, aps] * 1e-5, 64, softness=0.5, power=4, noise=4e-11)
    assert_near(second.precoder, 2 * first.precoder[:, aps][..., users], 1e-7)


@pytest.mark.parametrize("model", MODELS)
def test_its_gradient_is_that_of_differences(model):
    network = shaken(Unrolled(2, model=model, quantizer="matched"), 0.02).double()
    channel, weights = rayleigh(2, 3, 4, 2), nn.utils.parameters_to_vector(network.parameters())
    smooth_se(network, channel).sum().backward()
    slope = torch.cat([part.grad.flatten() for part in network.parameters()])
    direction = torch.randn(len(slope), generator=torch.Generator().manual_seed(1)).double()
    found = []
    for step in (1e-6, -1e-6):
        nn.utils.vector_to_parameters(weights.detach() + step * direction, network.parameters())
        found.append(smooth_se(network, channel).sum())
    assert_near(slope @ direction, (found[0] - found[1]) / 2e-6, 1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_a_bad_sample_spoils_no_other_and_no_gradient(model):
    channel, slopes = rayleigh(3, 3, 4, 2), []
    spoiled = channel.clone()
    spoiled[0, 1, 1] = torch.nan
    for one in (spoiled, channel):
        se = smooth_se(network := shaken(Unrolled(2, model=model)).double(), one)
        se[1:].sum().backward()
        slopes.append(torch.cat([part.grad.flatten() for part in network.parameters()]))
        assert se[0].isnan() == (one is spoiled)
    assert_near(*slopes, 1e-8)


@pytest.mark.parametrize("name", unrolled.TWEAKS)
def test_each_tweak_acts(name):
    network = Unrolled(3, model="paper" if name == "loading" else "shaped")
    smooth_se(network, rayleigh(2, 3, 4, 2)).sum().backward()
    assert network.tweaks[name].grad.any()


@pytest.mark.parametrize(("learn", "prefix"), [("tweaks", "tweaks."), ("heads", "head.")])
def test_an_ablation_trains_one_part(learn, prefix):
    for name, part in Unrolled(learn=learn).named_parameters():
        assert part.requires_grad == name.startswith(prefix)


def test_any_module_can_be_the_head():
    own = nn.Sequential(nn.Linear(len(FEATURES), 4), nn.Tanh(), nn.Linear(4, len(OUTPUTS)))
    smooth_se(Unrolled(2, head=own), rayleigh(2, 3, 4, 2)).sum().backward()
    assert own[0].weight.grad.any()
    with pytest.raises(ValueError, match=r"must return the shape \(2, 4, 3, 5\)"):
        smooth_se(Unrolled(head=nn.Linear(len(FEATURES), 1)), rayleigh(2, 3, 4, 2))


def test_a_seed_gives_the_same_head_and_leaves_the_global_generator():
    before = torch.get_rng_state()
    first, again, other = (Unrolled(seed=seed).head.embed.weight for seed in (3, 3, 4))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"layers": 0}, "layers"),
        ({"rounds": 0}, "rounds"),
        ({"layers": 10**9}, "at most 1000"),
        ({"model": "other"}, "model"),
        ({"learn": "bits"}, "learn"),
        ({"head": len}, "torch.nn.Module"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Unrolled(**arguments)


@pytest.mark.parametrize("module", [unrolled, head])
def test_it_uses_nothing_private(module):
    assert not re.findall(r"(?<!self)\._[a-z]\w*|import .*\b_\w+", inspect.getsource(module))


@pytest.mark.parametrize("model", MODELS)
def test_what_a_state_shows(model):
    channel = rayleigh(2, 3, 4, 2)
    state = steps.start(channel, 64, ap_budget=12, model=model, **UNIT)
    state = steps.update_bits(steps.update_jointly(steps.update_gains(state)))
    assert_near(state.snr, channel.abs().square().sum(-1).mT / UNIT["noise"])
    assert state.budget.tolist() == [48, 48]
    assert state.prices.shape == (2, 4)
    assert (state.distortion >= 0).all()
    assert (state.scale > 0).all()
    assert features(state, 0, 4).shape == (2, 4, 3, len(FEATURES))


def test_the_smooth_se_knows_that_the_fixed_grid_has_one_scale():
    """Scales that fit each branch raise the model's own rates, but that grid cannot send them."""
    channel = cfquant.Scenario().draw(8, seed=0, split="validation", dtype=torch.complex128)[:, 0]
    problem = {"power": cfquant.Scenario().power, "noise": cfquant.Scenario().noise}
    state = steps.start(channel, 1024, model="shaped", **problem)
    for _ in range(24):
        state = steps.update_precoder(steps.update_gains(state))
        fitting = state.precoder.abs().square().sum(-2) + state.distortion / 1.57
        moved = steps.update_bits(state).scale
        state = steps.update_bits(state, (fitting / moved).log2(), softness=0.5)
    smooth = cfquant.expected_se(channel, steps.finish(state), noise=problem["noise"])
    radiated = cfquant.transmit(BCD(model="shaped")(channel, 1024, **problem))
    assert (
        smooth.sum() < cfquant.spectral_efficiency(channel, radiated, noise=problem["noise"]).sum()
    )
