"""The CUDA kernel's results and gradients, in the simulator and on a GPU where there is one.

Each set of options and each class of sizes is a kernel to compile. The tests that are not
`exhaustive` share two: complex128 with four antennas, forward and backward.
"""

import math
from functools import partial

import pytest
import torch

import cfquant
from cfquant import steps
from tests.options import OPTIONS, uniform, with_options
from tests.support import FIELDS, GOLDEN, PAPER, UNIT, assert_near, golden, paper_channels, rayleigh

exhaustive = pytest.mark.exhaustive


def fields(design):
    return {name: getattr(design, name) for name in FIELDS}


def designed(channel, budget, keywords, iterations=3):
    return fields(cfquant.BCD(iterations, backend="kernel")(channel, budget, **keywords))


def exact(backend, channel, budget, objective="mse", **keywords):
    return cfquant.BCD(2, objective=objective, backend=backend)(channel, budget, **keywords)


def learned(backend, channel, budget, objective=None, **keywords):
    network = cfquant.Unrolled.pretrained(backend=backend).to(channel.device)
    return network(channel, budget, **keywords)


def stepwise(backend, channel, budget, weights, scores, **keywords):
    state = steps.start(channel, budget, backend=backend, **keywords)
    for softness in (0.5, 0.0):
        state = steps.update_precoder(steps.update_gains(state, weights))
        state = steps.update_bits(state, scores, softness)
    return steps.finish(state)


def with_gradients(solve, backend, inputs):
    """A design's fields, and the gradients of a loss on all of them in every input that has one."""
    leaves = {
        name: torch.as_tensor(value, device=inputs["channel"].device).detach().requires_grad_()
        for name, value in inputs.items()
        if name not in ("bits", "mask", "objective") and value is not None
    }
    found, loss = fields(solve(backend, **inputs | leaves)), 0
    for seed, name in enumerate(("precoder", "gain", "eta", "objective")):
        parts = torch.view_as_real(found[name]) if name == "precoder" else found[name]
        loss = loss + (parts * (uniform(*parts.shape, seed=seed) - 0.5).to(parts)).nansum()
    gradients = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
    found |= {f"by {name}": gradient for name, gradient in zip(leaves, gradients, strict=True)}
    return {name: part.detach() for name, part in found.items()}


def problem(shape, option="plain", samples=3, dtype=torch.complex128):
    channel = rayleigh(samples, *shape, seed=11, dtype=dtype)
    channel, budget, keywords = with_options(channel, 1.7 * math.prod(shape), option)
    inputs = {"channel": channel, "budget": budget, **keywords}
    numbers = (name for name in inputs if isinstance(inputs[name], float))
    return inputs | {name: torch.tensor(inputs[name], dtype=torch.float64) for name in numbers}


def assert_agrees_with_pytorch(on_gpu, solve, inputs, tolerance=1e-7):
    found = on_gpu(partial(with_gradients, solve, "kernel"), inputs)
    expected = with_gradients(solve, "torch", inputs)
    assert torch.equal(found["bits"], expected["bits"])
    assert expected["by channel"].abs().max() > 1e-3
    for name, truth in expected.items():
        # A gradient that cancels is left with the rounding error of its terms.
        floor = tolerance * max(float(truth.abs().max()), 1e-3)
        torch.testing.assert_close(
            found[name], truth, rtol=0, atol=floor, msg=f"{name}: {{}}".format
        )


@pytest.mark.parametrize(
    "name", [name if name == "paper" else pytest.param(name, marks=exhaustive) for name in GOLDEN]
)
def test_the_golden_files(name, on_gpu):
    case = golden(name)
    levels = {"power": case["power"], "noise": case["noise"]}
    found = on_gpu(designed, case["channel"], case["budget"], levels, 15)
    assert torch.equal(found["bits"], case["bits"].long())
    for field in FIELDS:
        assert_near(found[field], case[field], 1e-6)


@pytest.mark.parametrize("samples", [(), (1,), (2,), (5,), (2, 3)])
@pytest.mark.parametrize("shape", [(1, 1, 4), (7, 5, 4), (15, 2, 4)])
def test_odd_sizes_and_batch_sizes(shape, samples, on_gpu):
    channel, budget = rayleigh(*samples, *shape), 2.3 * math.prod(shape)
    found = on_gpu(designed, channel, budget, UNIT)
    torch.testing.assert_close(found, designed(channel, budget, UNIT), rtol=1e-7, atol=1e-9)


def test_gradients(on_gpu):
    assert_agrees_with_pytorch(on_gpu, exact, problem((5, 3, 4)))


@pytest.mark.parametrize("place", [0, 1, 2])  # in either half of a warp, and alone in one
@pytest.mark.parametrize(
    ("name", "bad"), [("channel", math.nan), ("channel", 1e200), ("noise", 0.0), ("budget", -1.0)]
)
def test_a_bad_sample_stays_alone(name, bad, place, on_gpu):
    inputs, good = problem((5, 3, 4)), torch.arange(3) != place
    inputs = {key: part if part.ndim else part.expand(3) for key, part in inputs.items()}
    expected = with_gradients(exact, "kernel", inputs)
    inputs[name] = inputs[name].clone()
    inputs[name][place] = bad
    found = on_gpu(partial(with_gradients, exact, "kernel"), inputs)
    assert found["precoder"][place].isnan().all()
    assert not found["bits"][place].any()
    assert not found["by channel"][place].any()
    for key in expected:
        assert_near(found[key][good], expected[key][good], 1e-7)


def test_samples_in_one_warp_go_their_own_ways(on_gpu):
    channel, budget = rayleigh(6, 5, 3, 4), torch.tensor([0, 1e4, 9, 100, 100, 300.0])
    channel[3], channel[4] = 0, 1  # nothing to serve, and nothing but ties
    found = on_gpu(designed, channel, budget, UNIT)
    alone = on_gpu(
        lambda *both: [designed(*pair, UNIT) for pair in zip(*both, strict=True)], channel, budget
    )
    for name in FIELDS:
        assert torch.equal(found[name], torch.stack([one[name] for one in alone]))
    assert (4 * found["bits"].sum((-2, -1)) <= budget).all()


@exhaustive
@pytest.mark.parametrize("option", OPTIONS)
def test_each_option(option, on_gpu):
    assert_agrees_with_pytorch(on_gpu, exact, problem((5, 3, 2), option))


@exhaustive
@pytest.mark.parametrize(
    ("shape", "option"),
    [((19, 5, 3), "all"), ((33, 2, 5), "plain"), ((2, 2, 17), "plain"), ((5, 17, 2), "plain")],
)
def test_the_kernels_for_larger_sizes(shape, option, on_gpu):
    assert_agrees_with_pytorch(on_gpu, exact, problem(shape, option))


@exhaustive
@pytest.mark.parametrize("option", ["plain", "all"])
def test_the_network(option, on_gpu):
    assert_agrees_with_pytorch(on_gpu, learned, problem((5, 3, 2), option), 1e-6)


@exhaustive
def test_the_steps(on_gpu):
    extras = {"weights": 0.1 + uniform(3, 5), "scores": 4 * uniform(3, 3, 5) - 2}
    assert_agrees_with_pytorch(on_gpu, stepwise, problem((5, 3, 2), "all") | extras)


@exhaustive
def test_single_precision(on_gpu):
    assert_agrees_with_pytorch(on_gpu, exact, problem((5, 3, 4), dtype=torch.complex64), 2e-3)

    def se(channel):
        radiated = cfquant.transmit(cfquant.BCD(backend="kernel")(channel, 2048, **PAPER))
        return cfquant.spectral_efficiency(channel, radiated, noise=PAPER["noise"]).sum(-1)

    channel = paper_channels(32)
    assert_near(on_gpu(se, channel, schedules=["lockstep"]).mean(), se(channel).mean(), 0.005)
