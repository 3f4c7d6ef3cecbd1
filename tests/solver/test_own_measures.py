"""On its own measure, an objective loses neither to a simpler method nor to fewer iterations."""

import pytest
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

import cfquant
from cfquant import BCD, steps
from cfquant.problem.constants import QUANTIZERS, UPDATES
from cfquant.problem.objectives import OBJECTIVES, RATE_OBJECTIVES, rate_objective
from cfquant.solver import baselines
from tests.options import uniform
from tests.support import UNIT, assert_feasible, assert_near, assert_same_design, rayleigh, user_se

FOR_ALL = ("fair", "max-min")
SHAPES = [(4, 1, 16), (6, 16, 1), (8, 2, 2)]  # one station, single antennas, too many users


def measure(objective, channel, design, noise, quantizer=None):
    """The objective's typical SE of what is radiated, as a mean over the last sample axis."""
    goal = rate_objective(objective)
    return goal.rate(goal.mean_cost(user_se(channel, design, noise, quantizer))).mean(-1)


def grid(shape, samples, bits, noises):
    """Channels, budgets and noises (noises, bits, samples), with an SNR of about 1/noise."""
    users, aps, antennas = shape
    channel = rayleigh(samples, *shape, seed=1) * (users / antennas) ** 0.5 / (1.6 * aps)
    budget, noise = torch.tensor(bits)[:, None], torch.tensor(noises)[:, None, None]
    size = (len(noises), len(bits), samples)
    return (
        channel.expand(*size, *shape),
        (budget * channel[0].numel()).expand(size),
        noise.expand(size),
    )


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("shape", SHAPES)
def test_more_iterations_do_not_end_clearly_below_fewer(shape, objective, update):
    channel, budget, noise = grid(shape, 16, [1.0, 2.0, 4.0, 12.0], [1.0, 0.03])
    found = []
    for iterations in (5, 15, 50, 300):
        layer = BCD(iterations, objective=objective, quantizer="matched", update=update)
        design = layer(channel, budget, power=1, noise=noise)
        mse = design.objective[..., -1].mean(-1)
        found.append(1 / mse if objective == "mse" else measure(objective, channel, design, noise))
    found = torch.stack(found)
    assert (found >= 0.95 * found.cummax(0).values).all()


@pytest.mark.parametrize("update", UPDATES)
def test_the_worst_user_keeps_its_rate_with_few_fixed_bits_at_a_low_snr(update):
    channel, budget, noise = grid((8, 8, 4), 24, [0.5, 0.75, 1.0], [10.0, 1.0])
    layers = [BCD(count, objective="max-min", update=update) for count in (5, 15, 50, 200)]
    designs = [layer(channel, budget, power=1, noise=noise) for layer in layers]
    found = torch.stack([measure("max-min", channel, one, noise) for one in designs])
    assert (found >= 0.95 * found.cummax(0).values).all()


@pytest.mark.parametrize("quantizer", QUANTIZERS)
@pytest.mark.parametrize("shape", [(4, 1, 16), (8, 1, 64), (4, 2, 16)])
def test_the_sum_rate_spreads_few_bits_over_the_users_of_a_large_array(shape, quantizer):
    channel, budget, noise = grid(shape, 48, [0.25, 0.5, 1.0], [1.0, 0.03, 0.001])
    own, fair = (
        BCD(objective=name)(channel, budget, power=1, noise=noise) for name in ("sum-rate", "fair")
    )
    own, fair = (measure("sum-rate", channel, one, noise, quantizer) for one in (own, fair))
    assert (own >= torch.tensor([0.85, 0.93, 0.93]) * fair).all()  # see docs/objectives.md


@pytest.mark.parametrize("quantizer", QUANTIZERS)
@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("shape", SHAPES)
def test_no_simpler_method_is_clearly_better(shape, update, quantizer):
    channel, budget, noise = grid(shape, 96, [1.0, 1.3, 2.0, 4.0], [0.3, 0.03])
    problem = {"power": 1, "noise": noise}
    designs = {"rzf": baselines.uniform_rzf(channel, budget, **problem)}
    for name in OBJECTIVES:
        own = {"objective": name, "quantizer": quantizer, "update": update}
        designs[name] = BCD(**own)(channel, budget, **problem)
        designs[f"uniform {name}"] = baselines.uniform_iterative(channel, budget, **own, **problem)
    for name in RATE_OBJECTIVES:
        found = {x: measure(name, channel, one, noise, quantizer) for x, one in designs.items()}
        # docs/objectives.md names this exception, at one bit.
        hard = (name, shape, update, quantizer) == ("max-min", (8, 2, 2), "joint", "fixed")
        least = torch.tensor([0.88 if hard else 0.93, 0.93, 0.93, 0.93])
        assert (found[name] >= least * torch.stack([*found.values()])).all(), name


@pytest.mark.parametrize("quantizer", QUANTIZERS)
@pytest.mark.parametrize("objective", FOR_ALL)
def test_one_station_with_one_bit_is_as_good_as_zero_forcing(objective, quantizer):
    scenario = cfquant.Scenario(users=4, aps=1, antennas=16)
    channel = scenario.draw(300, seed=0)[:, 0]
    problem = {"power": scenario.power, "noise": scenario.noise}
    ours, theirs = (
        measure(objective, channel, method(channel, 64, **problem), scenario.noise, quantizer)
        for method in (BCD(objective=objective, quantizer=quantizer), baselines.uniform_rzf)
    )
    assert ours >= theirs


def most_served(mask, places):
    """By SciPy, for a mask (L, K) and the number of users (L) that each AP has room for."""
    graph = csr_array(mask.repeat_interleave(places, 0).numpy())
    return (maximum_bipartite_matching(graph) >= 0).sum()


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("objective", FOR_ALL)
def test_as_many_users_are_served_as_budget_caps_and_mask_allow(objective, update):
    channel, mask = rayleigh(60, 6, 4, 2), uniform(60, 4, 6, seed=1) < 0.6
    places, total = (3.5 * uniform(60, 4, seed=2)).long(), 3 + 9 * uniform(60, seed=3)
    problem = {"mask": mask, "ap_budget": 2 * places, "power": 1, "noise": 0.01}
    designs = [
        BCD(6, objective=objective, update=update, backend=backend)(channel, 2 * total, **problem)
        for backend in ("kernel", "torch")
    ]
    assert_same_design(*designs, 1e-7)
    assert_feasible(designs[0], 2 * total, 1)
    assert (designs[0].bits.sum(-1) <= places).all()
    assert not designs[0].bits[~mask].any()
    possible = torch.tensor([*map(most_served, mask, places)]).minimum(total.long())
    assert torch.equal((user_se(channel, designs[0], 0.01) > 0).sum(-1), possible)


@pytest.mark.parametrize(
    "options",
    [
        {"user_antennas": 2, "streams": 2},
        {"bundle": 3},
        {"antenna_power": 0.3},
        {"phase_error": 5.0},
    ],
    ids=",".join,
)
@pytest.mark.parametrize("objective", FOR_ALL)
def test_one_branch_each_is_enough_with_other_options(objective, options):
    users = 4 // options.get("user_antennas", 1)
    layer = BCD(4, objective=objective, backend="torch")
    design = layer(rayleigh(2, 3, 4, 2, 4), 4 * users, **UNIT, **options)
    assert (design.bits.sum(-2).unflatten(-1, (users, -1)).sum(-1) == 1).all()


@pytest.mark.parametrize(
    "quantizer", ["matched", cfquant.Quantizer.uniform()], ids=["usual", "own"]
)
@pytest.mark.parametrize("streams", [1, 2])
def test_reserved_branches_have_the_same_gradients_in_both_back_ends(streams, quantizer):
    found = []
    for backend in ("kernel", "torch"):
        channel = rayleigh(8, 4 * streams, 2, 3, seed=4).requires_grad_()
        budget = torch.linspace(10, 25, 8, dtype=torch.float64).requires_grad_()
        layer = BCD(3, objective="fair", quantizer=quantizer, backend=backend)
        design = layer(channel, budget, **UNIT, user_antennas=streams, streams=streams)
        found.append((design.bits, *torch.autograd.grad(design.objective.sum(), (channel, budget))))
    for ours, theirs in zip(*found, strict=True):
        assert_near(ours, theirs, 1e-7)


@pytest.mark.parametrize("capped", [False, True])
@pytest.mark.parametrize("objective", RATE_OBJECTIVES)
@pytest.mark.parametrize("shape", [(4, 1, 16), (7, 3, 2)])
def test_one_bit_branches_fit_the_limits_and_agree_in_both_back_ends(shape, objective, capped):
    found, noise = [], 10 ** (2 - 3 * uniform(24, seed=1))
    for backend in ("kernel", "torch"):
        channel = rayleigh(24, *shape, seed=6).requires_grad_()
        budget = ((0.3 + uniform(24, seed=2)) * channel[0].numel()).requires_grad_()
        caps = budget[:, None] / shape[1] * (0.6 + uniform(24, shape[1], seed=3))
        limits = {"ap_budget": caps} if capped else {}
        layer = BCD(3, objective=objective, backend=backend)
        design = layer(channel, budget, power=1, noise=noise, **limits)
        found.append((design.bits, *torch.autograd.grad(design.objective.sum(), (channel, budget))))
    for ours, theirs in zip(*found, strict=True):
        assert_near(ours, theirs, 1e-7)
    assert_feasible(design, budget.detach(), 1)
    assert not capped or (shape[2] * design.bits.sum(-1) <= caps).all()
    assert (design.bits == 1).any()


@pytest.mark.parametrize(("generation", "options"), [(2, {}), (3, {}), (3, {"antenna_power": 0.2})])
@pytest.mark.parametrize("shape", [(4, 1, 16), (8, 4, 8)])
def test_the_released_fair_networks_serve_everybody(shape, generation, options):
    channel, budget = rayleigh(8, *shape), shape[0] * shape[2]
    network = cfquant.Unrolled.pretrained(objective="fair", generation=generation)
    with torch.no_grad():
        assert (network(channel, budget, **UNIT, **options).bits.sum(-2) == 1).all()


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("objective", FOR_ALL)
def test_the_steps_count_their_rounds_as_the_layer_does(objective, update):
    channel = rayleigh(3, 4, 3, 2)
    state = steps.start(channel, 50, objective=objective, **UNIT)
    for t in range(9):
        step = steps.update_jointly if update == "joint" and t < 8 else steps.update_precoder
        state = steps.update_bits(step(steps.update_gains(state)))
    for backend in ("kernel", "torch"):
        design = BCD(9, objective=objective, update=update, backend=backend)(channel, 50, **UNIT)
        assert_same_design(steps.finish(state), design, 1e-8)
