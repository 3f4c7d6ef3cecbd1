"""Inputs that have hurt users of similar software."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cfquant
from tests.support import (
    FIELDS,
    PAPER,
    UNIT,
    assert_feasible,
    assert_near,
    assert_same_design,
    paper_channels,
    rayleigh,
    sum_se,
)

DTYPES = [torch.complex64, torch.complex128]


def solve_with_gradients(channel, budget, backend, iterations=4, **levels):
    """A design that has been checked to be feasible and to have finite gradients."""
    levels = levels or UNIT
    inputs = [channel.clone(), *(torch.tensor(float(x)) for x in (budget, *levels.values()))]
    channel, total, power, noise = (tensor.requires_grad_() for tensor in inputs)
    design = cfquant.BCD(iterations, backend=backend)(channel, total, power=power, noise=noise)
    assert_feasible(design, budget, levels["power"])
    loss = design.objective.sum() + design.eta.sum()
    loss = loss + sum(sum_se(channel, design, noise, name).sum() for name in ("fixed", "matched"))
    assert all(part.isfinite().all() for part in torch.autograd.grad(loss, inputs))
    return design


@pytest.mark.parametrize("factor", [1e-8, 1e-3, 1e4, 2.0**-26, 2.0**13])
def test_units_do_not_matter(factor, backend):
    channel, layer = paper_channels(24, users=4, aps=5), cfquant.BCD(5, backend=backend)
    noise = PAPER["noise"] * factor**2
    plain, scaled = (
        layer(channel, 200, **PAPER),
        layer(channel * factor, 200, power=2.0, noise=noise),
    )
    se = sum_se(channel * factor, scaled, noise).mean()
    assert_near(se, sum_se(channel, plain, PAPER["noise"]).mean(), 1e-3)
    if math.log2(factor).is_integer():
        assert torch.equal(plain.bits, scaled.bits)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("budget", [60, 10_000])
def test_zero_channels(dtype, budget, backend):
    channel = rayleigh(4, 4, 3, 2, dtype=dtype)
    channel[0, 1], channel[1, :, 2], channel[2, :, 0, 1], channel[3] = 0, 0, 0, 0
    design = solve_with_gradients(channel, budget, backend)
    for nothing in (
        design.bits[0, :, 1],
        design.bits[1, 2],
        design.precoder[2, 0, 1],
        design.bits[3],
    ):
        assert not nothing.any()
    assert (sum_se(channel, design, 0.1)[:3] > 3).all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "case", ["twins", "overloaded", "K=1", "N=1", "L=1", "N>K", "identity", "all=1"]
)
@pytest.mark.parametrize("bits", [2, 13])
def test_degenerate_networks(case, dtype, bits, backend):
    channel = {
        "twins": rayleigh(3, 3, 2)[[0, 0, 1]],
        "overloaded": rayleigh(9, 2, 2),
        "K=1": rayleigh(1, 3, 2),
        "N=1": rayleigh(3, 4, 1),
        "L=1": rayleigh(3, 1, 4),
        "N>K": rayleigh(2, 2, 9),
        "identity": torch.eye(3)[:, None].repeat(1, 2, 1),
        "all=1": rayleigh(1, 1, 1),
    }[case].to(dtype)
    design = solve_with_gradients(channel, bits * channel.numel(), backend)
    assert sum_se(channel, design, 0.1, "matched") > 0.5


def test_tied_branches_drop_out_from_the_end(backend):
    channel = torch.eye(4, dtype=torch.complex128)[:, None]
    design = cfquant.BCD(1, backend=backend)(channel, 12.5, **UNIT)
    assert design.bits.tolist() == [[2, 1, 0, 0]]


@pytest.mark.parametrize("snr", [-30, 0, 30, 50, 70])
@pytest.mark.parametrize("antennas", [4, 12])
def test_rank_one_blocks_at_twelve_bits(snr, antennas, backend):
    angles = torch.rand(
        12, 1, 6, 1, generator=torch.Generator().manual_seed(1), dtype=torch.float64
    )
    channel = rayleigh(12, 3, 6, 1) * (2j * math.pi * angles * torch.arange(antennas)).exp()
    noise, se = 10 ** (-snr / 10), []
    for dtype in DTYPES:
        design = cfquant.BCD(6, backend=backend)(channel.to(dtype), 1e5, power=1.0, noise=noise)
        assert_feasible(design, 1e5, 1.0)
        se.append(float(sum_se(channel, design, noise).mean()))
    assert se[0] == pytest.approx(se[1], rel=0.02)


@pytest.mark.parametrize("budget", [0, 1, 4.3, 4.4, 37, 37.9, 1e4, 1e30])
def test_odd_budgets(budget, backend):
    design = solve_with_gradients(rayleigh(3, 2, 2, 3), budget, backend)
    if budget < 4.35:  # one branch costs 1.45·N
        assert not design.bits.any()
    elif budget >= 1e4:
        assert (design.bits == 12).all()
    else:
        assert design.bits.flatten(1).any(1).all()


@pytest.mark.parametrize("dtype", DTYPES)
def test_each_sample_equals_its_own_run(dtype, backend):
    channel, layer = rayleigh(3, 3, 3, 2, dtype=dtype), cfquant.BCD(4, backend=backend)
    budget, power, noise = torch.tensor([[10.0, 50, 300], [0.5, 2, 8], [1, 0.1, 1e-3]])
    together = layer(channel, budget, power=power, noise=noise)
    for s in range(3):
        alone = layer(channel[s], budget[s], power=power[s], noise=noise[s])
        for field in FIELDS:
            assert_near(
                getattr(together, field)[s],
                getattr(alone, field),
                0 if backend == "kernel" else 1e-4,
            )


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        ("channel", math.nan),
        ("channel", math.inf),
        ("budget", -1),
        ("budget", math.nan),
        ("power", 0),
        ("power", math.inf),
        ("noise", -1),
        ("noise", math.nan),
    ],
)
def test_a_bad_sample_stays_alone(name, bad, backend):
    inputs = {
        "channel": rayleigh(3, 3, 3, 2),
        "budget": torch.full((3,), 50.0),
        "power": torch.ones(3),
        "noise": torch.ones(3),
    }
    layer = cfquant.BCD(3, backend=backend)
    clean = layer(**inputs)
    inputs[name].view(3, -1)[1, 0] = bad
    channel = inputs["channel"].requires_grad_()
    design = layer(**inputs)
    se = sum_se(channel, design, inputs["noise"])
    assert se.isnan().tolist() == [False, True, False]
    assert design.precoder[1].isnan().all()
    assert not design.bits[1].any()
    assert torch.equal(design.precoder[::2], clean.precoder[::2])
    se[::2].sum().backward()
    assert channel.grad[::2].isfinite().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"channel": rayleigh(3, 2)}, r"channel must have shape \(\.\.\., users, APs, antennas\)"),
        ({"channel": torch.ones(3, 3, 2)}, "channel must be complex64 or complex128"),
        ({"channel": "file.npy"}, "channel must be a tensor"),
        ({"budget": -1}, "budget must be finite and at least 0"),
        ({"budget": None}, "either a budget"),
        ({"bits": torch.ones(3, 3)}, "either a budget"),
        ({"noise": 0}, "noise must be finite and above 0"),
        ({"noise": -92}, "linear, not dB"),
        ({"power": "2W"}, "power must be a real number"),
        ({"power": torch.ones(3)}, "power must be a number or one value for each sample"),
        ({"init": rayleigh(3, 3, 2)}, r"init must have shape \(2, 3, 2, 3\)"),
        ({"budget": None, "bits": torch.ones(2, 2)}, "bits must have shape"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cfquant.BCD()(**{"channel": rayleigh(2, 3, 3, 2), "budget": 40, **UNIT, **change})


@pytest.mark.parametrize(
    "setting", [{"iterations": 0}, {"iterations": 2.5}, {"quantizer": "x"}, {"backend": "x"}]
)
def test_bad_settings_are_named(setting):
    with pytest.raises((ValueError, TypeError), match=next(iter(setting))):
        cfquant.BCD(**setting)


@pytest.mark.parametrize("samples", [(), (0,), (2, 0), (2, 3)])
def test_any_leading_axes(samples, backend):
    channel = rayleigh(*samples, 3, 4, 2).requires_grad_()
    design = cfquant.BCD(2, backend=backend)(channel, 40, **UNIT)
    shapes = [(4, 2, 3), (3,), (4, 3), (4, 3), (2,)]
    assert [getattr(design, field).shape for field in FIELDS] == [
        (*samples, *shape) for shape in shapes
    ]
    sum_se(channel, design, 0.1).sum().backward()
    assert channel.grad.shape == channel.shape
    with torch.no_grad():
        assert sum_se(channel, design, 0.1).shape == samples


def test_views_and_arrays_are_read_as_they_are_and_left_alone(backend):
    channel, layer = rayleigh(2, 3, 4, 2), cfquant.BCD(2, backend=backend)
    expected, original = layer(channel, 40, **UNIT), channel.clone()
    frozen = channel.numpy().copy()
    frozen.flags.writeable = False
    for view in (
        channel.mT.contiguous().mT,
        channel.conj().resolve_conj().conj(),
        frozen,
        np.asfortranarray(frozen).astype(">c16"),
        frozen[::-1].copy()[::-1],
    ):
        design = layer(view, np.int64(40), **UNIT)
        assert_same_design(design, expected, 1e-12)
        assert_near(sum_se(view, design, 0.1), sum_se(channel, expected, 0.1), 1e-12)
    assert torch.equal(channel, original)


@pytest.mark.usefixtures("two_threads")
def test_many_aps_on_two_threads(backend):
    channel = paper_channels(16, aps=64)
    assert_feasible(cfquant.BCD(1, backend=backend)(channel, 4096, **PAPER), 4096, 2.0)
    assert torch.get_num_threads() == 2


@pytest.fixture
def helpers(monkeypatch):
    """The tasks that were handed to another thread."""
    tasks, submit = [], ThreadPoolExecutor.submit
    monkeypatch.setattr(
        ThreadPoolExecutor, "submit", lambda pool, task: tasks.append(task) or submit(pool, task)
    )
    return tasks


def test_threads_do_not_change_the_result(request, helpers):
    def design_and_gradient():
        channel = paper_channels(130).requires_grad_()
        design = cfquant.BCD(3)(channel, 2048, **PAPER)
        with torch.no_grad():
            radiated = cfquant.transmit(design)
        return design, radiated, *torch.autograd.grad(design.objective.sum(), channel)

    alone = design_and_gradient()
    assert not helpers
    request.getfixturevalue("two_threads")
    together = design_and_gradient()
    assert len(helpers) == 3
    assert_same_design(together[0], alone[0])
    assert all(map(torch.equal, together[1:], alone[1:]))


@pytest.mark.usefixtures("two_threads")
@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_forked_workers_can_use_the_layers_threads(helpers):
    channel = paper_channels(16)

    def design(samples):
        torch.set_num_threads(2)  # a worker starts with one
        before = len(helpers)
        bits = cfquant.BCD(2)(torch.stack(samples), 2048, **PAPER).bits
        return bits, len(helpers) - before

    expected, used = design(list(channel))  # so the parent has a pool, whose threads a fork loses
    loader = torch.utils.data.DataLoader(
        channel, 16, num_workers=1, collate_fn=design, timeout=60, multiprocessing_context="fork"
    )
    ((bits, used_in_worker),) = loader
    assert used == used_in_worker == 1
    assert torch.equal(bits, expected)


def test_modes_and_casts_leave_the_result_alone(backend):
    channel, layer = rayleigh(2, 3, 3, 2, dtype=torch.complex64), cfquant.BCD(3, backend=backend)
    expected = layer(channel, 40, **UNIT)
    assert_same_design(layer.double()(channel, 40, **UNIT), expected)
    for mode in (torch.inference_mode(), torch.autocast("cpu", torch.bfloat16)):
        with mode:
            design = layer(channel, 40, **UNIT)
            se = sum_se(channel, design, 0.1)
        assert_same_design(design, expected)
        assert torch.equal(se, sum_se(channel, expected, 0.1))


@pytest.mark.parametrize("backend", ["kernel", "torch"])
@given(
    shape=st.tuples(st.integers(1, 18), st.integers(1, 4), st.integers(1, 6)),
    bits=st.floats(0, 14),
    snr=st.floats(-40, 80),
    zeros=st.sampled_from([0.0, 0.3, 0.8]),
    dtype=st.sampled_from(DTYPES),
    seed=st.integers(0, 1000),
)
def test_budget_and_power_are_never_exceeded(backend, shape, bits, snr, zeros, dtype, seed):
    channel = rayleigh(3, *shape, seed=seed, dtype=dtype)
    channel *= torch.rand(channel.shape, generator=torch.Generator().manual_seed(seed)) >= zeros
    budget, levels = bits * math.prod(shape), {"power": 3.0, "noise": 10 ** (-snr / 10)}
    for method in (cfquant.BCD(3, backend=backend), cfquant.uniform_iterative, cfquant.uniform_rzf):
        assert_feasible(method(channel, budget, **levels), budget, 3.0)
