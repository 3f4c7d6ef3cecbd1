"""The CUDA kernel's results and gradients, in the simulator and on a GPU where there is one.

Each set of options and each class of sizes is a kernel to compile. The tests that are not
`exhaustive` share two: complex128 with four antennas, forward and backward.
"""

import math
from functools import partial

import pytest
import torch

import cfquant
from tests.backends.cuda.problems import SOLVERS, exact, fields, problem, with_gradients
from tests.support import (
    FIELDS,
    GOLDEN,
    PAPER,
    UNIT,
    assert_near,
    golden,
    mostly_exhaustive,
    paper_channels,
    rayleigh,
)

exhaustive = pytest.mark.exhaustive


def designed(channel, budget, keywords, iterations=3):
    return fields(cfquant.BCD(iterations, backend="kernel")(channel, budget, **keywords))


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


@pytest.mark.parametrize("name", mostly_exhaustive("paper", *GOLDEN))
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


@pytest.mark.parametrize(
    ("shape", "quantizer"),
    [
        ((5, 3, 4), "matched"),
        ((9, 2, 4), "fixed"),
        pytest.param((5, 3, 4), cfquant.Quantizer.uniform(), marks=exhaustive),
    ],
)
def test_shaped_rounding(shape, quantizer, on_gpu):
    def shaped(channel):
        layer = cfquant.BCD(2, quantizer=quantizer, passes=3, backend="kernel")
        return fields(layer(channel, 1.7 * math.prod(shape), **UNIT))

    channel = rayleigh(3, *shape)
    torch.testing.assert_close(on_gpu(shaped, channel), shaped(channel), rtol=1e-7, atol=1e-9)


@exhaustive
def test_branches_of_one_bit(on_gpu):
    def coarse(channel):
        layer = cfquant.BCD(3, objective="max-min", backend="kernel")
        return fields(layer(channel, 50, ap_budget=23, power=1, noise=30))

    channel = rayleigh(3, 13, 3, 4)
    expected = coarse(channel)
    assert (expected["bits"] == 1).sum((-2, -1)).min() > 4
    torch.testing.assert_close(on_gpu(coarse, channel), expected, rtol=1e-7, atol=1e-9)


@exhaustive
@pytest.mark.parametrize("options", [{"width": 3}, {"budget_bytes": 90}])
def test_oran_weights(options, on_gpu):
    def integers(band):
        weights = cfquant.oran.design(band, bundle=3, per_prb=1, effort=0.2, **options, **UNIT)
        return weights.mantissa, weights.exponent, weights.width

    band = rayleigh(2, 6, 3, 2, 4)
    torch.testing.assert_close(on_gpu(integers, band), integers(band))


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
@pytest.mark.parametrize("option", ["sum-rate", "max-min", "bits", "all"])  # which has the others
def test_each_option(option, on_gpu):
    assert_agrees_with_pytorch(on_gpu, exact, problem((5, 3, 2), option))


@exhaustive
@pytest.mark.parametrize(
    ("solver", "shape", "option"),
    [
        ("joint", (33, 2, 5), "plain"),
        ("joint", (19, 7, 3), "plain"),
        ("joint", (19, 18, 3), "all"),
        ("passes", (19, 7, 3), "plain"),
        ("passes", (19, 7, 3), "error_cov"),
        ("sweep", (2, 2, 17), "plain"),
        ("sweep", (5, 17, 2), "plain"),
    ],
)
def test_the_kernels_for_larger_sizes(solver, shape, option, on_gpu):
    assert_agrees_with_pytorch(on_gpu, SOLVERS[solver], problem(shape, option))


@exhaustive
@pytest.mark.parametrize(
    ("solver", "option"),
    [(name, "all") for name in SOLVERS if name != "sweep"]
    + [("joint", "plain"), ("bundles", "max-min"), ("passes", "plain")],
)
def test_each_kind_of_call(solver, option, on_gpu):
    for shape in ((5, 3, 2), (7, 2, 2)):  # with fewer users than antennas, and with more
        assert_agrees_with_pytorch(on_gpu, SOLVERS[solver], problem(shape, option), 1e-6)


@exhaustive
def test_single_precision(on_gpu):
    assert_agrees_with_pytorch(on_gpu, exact, problem((5, 3, 4), dtype=torch.complex64), 2e-3)

    def se(channel):
        radiated = cfquant.transmit(cfquant.BCD(backend="kernel")(channel, 2048, **PAPER))
        return cfquant.spectral_efficiency(channel, radiated, noise=PAPER["noise"]).sum(-1)

    channel = paper_channels(32)
    assert_near(on_gpu(se, channel, schedules=["lockstep"]).mean(), se(channel).mean(), 0.005)
