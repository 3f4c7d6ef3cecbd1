"""A `Quantizer` made of levels, and any function, where "fixed" goes."""

import io
import runpy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import cfquant
from cfquant import BCD, Quantizer, steps
from cfquant.networks.earlier import EarlierUnrolled
from tests.support import (
    PAPER,
    ROOT,
    UNIT,
    ap_load,
    assert_feasible,
    assert_near,
    assert_same_design,
    paper_channels,
    rayleigh,
    sum_se,
)

UNIFORM = Quantizer.uniform("matched")
CROWDED = Quantizer(  # lopsided, and far denser near zero than a table of slices could tell apart
    [
        np.sort(np.r_[2 * 0.4 ** np.arange(2 ** (b - 1)), -1.5 * 0.5 ** np.arange(2 ** (b - 1))])
        for b in range(1, 6)
    ],
    "fixed",
)
# Past three bits, its further levels lie where no value is.
STALLED = Quantizer(
    [
        *UNIFORM.levels[:3],
        *(np.r_[UNIFORM.levels[2], 50 + np.arange(2**b - 8)] for b in range(4, 13)),
    ]
)
GRIDS = {
    "uniform": UNIFORM,
    "crowded": CROWDED,
    "stalled": STALLED,
    "one bit": Quantizer([[-0.8, 0.8]]),
}
H = rayleigh(4, 4, 5, 2)
each_grid = pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)


def phases(precoder, bits):
    count = 4.0 ** bits.unsqueeze(-2)
    turns = (precoder.angle() / (2 * np.pi) * count).round() / count
    return 0.25 * torch.exp(2j * np.pi * turns)


def by_loops(precoder, bits, grid):
    """At power 1."""
    sent = np.zeros_like(precoder)
    for l, k in np.ndindex(bits.shape):
        if bits[l, k]:
            branch, levels = precoder[l, :, k], grid.levels[min(bits[l, k], len(grid.levels)) - 1]
            variance = 1 / precoder[0].size if grid.scale == "fixed" else np.mean(abs(branch) ** 2)
            points = levels * np.sqrt(variance / 2)
            for n, value in enumerate(branch):
                x, y = (points[abs(points - part).argmin()] for part in (value.real, value.imag))
                sent[l, n, k] = x + 1j * y
    return sent / np.maximum(np.linalg.norm(sent, axis=(1, 2), keepdims=True), 1)


def test_the_uniform_grid_is_that_of_max():
    steps_of_max, errors_of_max = (
        [1.596, 0.9957, 0.5860, 0.3352],
        [0.3634, 0.1188, 0.03744, 0.01154],
    )
    assert [np.diff(one).mean() for one in UNIFORM.levels[:4]] == pytest.approx(steps_of_max, 1e-3)
    assert UNIFORM.distortions[:4] == pytest.approx(errors_of_max, 1e-3)
    assert (Quantizer.uniform().scale, len(UNIFORM.levels)) == ("fixed", 12)


@each_grid
def test_distortions_have_their_closed_form(grid):
    for levels, found in zip(grid.levels[:8], grid.distortions, strict=False):
        edges = np.r_[-40, (levels[1:] + levels[:-1]) / 2, 1e7]
        mass, first = np.diff(ndtr(edges)), -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi)
        assert found == pytest.approx(1 - 2 * levels @ first + levels**2 @ mass, 1e-6)


@each_grid
@given(seed=st.integers(0, 99))
def test_the_nearest_level_is_sent(grid, seed):
    precoder, bits = (
        0.3 * rayleigh(3, 2, 4, seed=seed),
        np.random.default_rng(seed).integers(0, 8, (3, 4)),
    )
    sent = cfquant.quantize(precoder, bits, power=1, quantizer=grid)
    assert_near(sent, by_loops(precoder.numpy(), bits, grid))


@each_grid
@pytest.mark.parametrize("options", [{}, {"ap_budget": 20}])
@pytest.mark.parametrize("softness", [0.0, 0.5])
def test_the_back_ends_agree_with_their_gradients(grid, options, softness):
    found = []
    for backend in ("kernel", "torch"):
        channel, budget = (
            H.clone().requires_grad_(),
            torch.tensor(71.0, dtype=float, requires_grad=True),
        )
        state = steps.start(channel, budget, quantizer=grid, backend=backend, **UNIT, **options)
        for _ in range(2):
            state = steps.update_precoder(steps.update_gains(state))
            state = steps.update_bits(state, softness=softness)
        design = steps.finish(state)
        cfquant.expected_se(channel, design, noise=0.1).sum().backward()
        found.append([design.precoder, design.eta, design.bits, channel.grad, 1 + budget.grad])
    for ours, theirs in zip(*found, strict=True):
        assert_near(ours, theirs, 1e-7)


@each_grid
def test_passes_choose_points_of_the_grid(grid):
    plain, shaped = (BCD(4, quantizer=grid, passes=n)(H, 100, **UNIT) for n in (0, 3))
    assert_same_design(
        shaped, BCD(4, quantizer=grid, passes=3, backend="torch")(H, 100, **UNIT), 1e-8
    )
    loads = ap_load(shaped.precoder).clamp(min=1)[..., None, None]
    assert_near(cfquant.transmit(shaped), shaped.precoder / loads.sqrt())
    assert (sum_se(H, shaped, 0.1) >= sum_se(H, plain, 0.1) - 1e-9).all()
    assert sum_se(H, shaped, 0.1).sum() > sum_se(H, plain, 0.1).sum()
    assert_feasible(plain, 100, 1)
    again = cfquant.error_feedback(H, plain, noise=0.1, passes=2)
    assert sum_se(H, again, 0.1).sum() > sum_se(H, plain, 0.1).sum()


def test_the_allocation_follows_the_grids_own_distortions():
    channel = paper_channels(16)
    own, blind = (BCD(quantizer=one)(channel, 1024, **PAPER) for one in (STALLED, "matched"))
    assert own.bits.max() == 3 < blind.bits.max()
    ours, theirs = (sum_se(channel, one, PAPER["noise"], STALLED).mean() for one in (own, blind))
    assert ours > 1.01 * theirs
    held = BCD(quantizer=UNIFORM)(H, None, bits=torch.full((5, 4), 4), **UNIT)
    assert_near(held.eta, torch.full_like(held.eta, 0.01154), 1e-3)


@pytest.mark.parametrize("scale", ["fixed", "matched"])
def test_the_smooth_se_is_near_the_real_one(scale):
    channel = paper_channels(32)
    design = BCD(quantizer=Quantizer.uniform(scale))(channel, 2048, **PAPER)
    smooth = cfquant.expected_se(channel, design, noise=PAPER["noise"]).sum(-1).mean()
    assert float(smooth) == pytest.approx(
        float(sum_se(channel, design, PAPER["noise"]).mean()), 0.08
    )


def test_a_grid_is_stored_traced_and_exported(tmp_path):
    design, file = BCD(2, quantizer=CROWDED)(H, 80, **UNIT), io.BytesIO()
    torch.save(design, file)
    assert torch.load(io.BytesIO(file.getvalue()), weights_only=True).quantizer == CROWDED
    EarlierUnrolled(2, generation=1, quantizer=CROWDED).save(tmp_path / "w.safetensors")
    network = cfquant.Unrolled.load(tmp_path / "w.safetensors")
    assert_same_design(network(H, 80, **UNIT), design, 1e-9)

    class Sent(torch.nn.Module):
        def forward(self, channel):
            return cfquant.transmit(BCD.forward(self.layer, channel, 80, **UNIT))

    module = Sent()
    module.layer = BCD(2, quantizer=CROWDED)
    for traced in (
        torch.compile(module, fullgraph=True, backend="eager"),
        torch.export.export(module, (H,)).module(),
    ):
        assert_near(traced(H), cfquant.transmit(design))


def test_compare_gives_every_method_the_grid():
    methods = {"layer": BCD(), "named": "bcd", "rival": "strongest-aps"}
    result = cfquant.compare(methods, H, [80], quantizer=STALLED, **UNIT)
    expected = sum_se(H, BCD(quantizer=STALLED)(H, 80, **UNIT), 0.1)
    for name in ("layer", "named"):
        assert_near(result.se[name][0].sum(-1), expected)
    assert "over rival" in str(result)


def test_a_function_is_held_to_the_bits_and_the_power():
    design = BCD()(H, 40, **UNIT)
    sent = cfquant.transmit(design, lambda precoder, bits: 9 * phases(precoder, bits))
    assert (design.bits == 0).any()
    assert torch.equal(sent.abs().sum(-2) > 0, design.bits > 0)
    assert_near(ap_load(sent), (design.bits > 0).any(-1).double())
    result = cfquant.compare({"layer": BCD(), "named": "bcd"}, H, [40], quantizer=phases, **UNIT)
    for se in result.se.values():
        assert_near(se[0].sum(-1), sum_se(H, design, 0.1, phases))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Quantizer([[1, -1]]), "sorted.*-1 follows 1"),
        (lambda: Quantizer([[0, 0]]), "strictly rising"),
        (lambda: Quantizer([[-1, 1], [-1, 0, 1]]), r"levels\[1\].*4 levels"),
        (lambda: Quantizer([-1, 1]), "must hold 2 levels"),
        (lambda: Quantizer([[0, np.nan]]), "finite"),
        (lambda: Quantizer([]), "empty"),
        (lambda: Quantizer([np.arange(2**b) for b in range(1, 14)]), "at most 12"),
        (lambda: Quantizer([[-1, 1]], "own"), "scale"),
        (lambda: BCD(quantizer=phases), "cannot honour a function"),
        (lambda: cfquant.pack(BCD(quantizer=UNIFORM)(H, 40, **UNIT)), "packets cannot carry"),
        (lambda: cfquant.transmit(BCD()(H, 40, **UNIT), lambda p, b: p[0]), "returned the shape"),
        (lambda: cfquant.transmit(BCD()(H, 40, **UNIT), lambda p, b: p / 0), "NaN"),
        (lambda: cfquant.compare({"a": "shaped"}, H, [40], quantizer=phases, **UNIT), "passes"),
        (
            lambda: cfquant.compare({"a": "learned"}, H, [40], quantizer=UNIFORM, **UNIT),
            "must be one of",
        ),
        (
            lambda: cfquant.compare({"a": BCD()}, H, budget_bytes=[40], quantizer=UNIFORM, **UNIT),
            "packets",
        ),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.filterwarnings("ignore:the methods use different")
def test_the_example():
    result = runpy.run_path(ROOT / "examples" / "own_grid.py")["result"]
    plain, shaped, uniform = (se.sum(-1).mean() for se in result.se.values())
    assert plain < shaped < uniform
