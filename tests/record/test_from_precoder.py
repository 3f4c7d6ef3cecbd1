"""`Design.from_precoder`: a network's raw outputs as a design."""

import dataclasses

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cfquant
from cfquant import Design, Quantizer
from tests.support import UNIT, ap_load, assert_feasible, assert_near, rayleigh, sum_se, user_se

H, RAW = rayleigh(3, 4, 5, 2), rayleigh(3, 5, 2, 4, seed=1)
QUANTIZERS = ["fixed", "matched", Quantizer.uniform()]


def shares(seed=0, spread=1.0):
    generator = torch.Generator().manual_seed(seed)
    return (spread * torch.randn(3, 5, 4, generator=generator, dtype=torch.float64)).exp()


@given(st.integers(0, 99), st.floats(0, 600), st.floats(0, 6), st.sampled_from([None, 9, 40]))
def test_it_keeps_every_limit_and_spends_the_budget(seed, budget, spread, cap):
    design = Design.from_precoder(RAW, shares(seed, spread), budget=budget, power=2, ap_budget=cap)
    assert_feasible(design, budget, 2)
    each = min(48, (cap or 96) // 2)
    assert (design.bits.sum(-1) <= each).all()
    assert (design.bits.sum((-2, -1)) == min(budget // 2, 5 * each)).all()
    assert ((design.bits - design.fractional_bits).abs() < 1.001).all()


def test_what_fits_already_stays_as_it_is():
    made = cfquant.BCD()(H, 80, **UNIT)
    for budget in (2 * made.bits.sum((-2, -1)), None):
        again = Design.from_precoder(made.precoder, made.bits, budget=budget, power=1)
        assert torch.equal(again.bits, made.bits)
        assert_near(cfquant.transmit(again), cfquant.transmit(made))


def test_masks_narrow_grids_and_the_antennas_limits():
    mask, grid = shares(1) > 1, Quantizer([[-1, 1], [-2, -1, 1, 2]])
    limits = {"ap_power": torch.linspace(1, 2, 5), "antenna_power": 0.6, "mask": mask}
    design = Design.from_precoder(RAW, shares(), budget=1000, quantizer=grid, **limits)
    assert torch.equal(design.bits, 2 * mask.long())
    assert (cfquant.transmit(design).abs().square().sum(-1) <= 0.6 + 1e-9).all()
    assert (ap_load(design.precoder) <= limits["ap_power"] + 1e-6).all()


@pytest.mark.parametrize("quantizer", QUANTIZERS, ids=str)
@pytest.mark.parametrize("budget", [14, 100, None])
def test_the_smooth_se_has_the_true_slope_in_both(quantizer, budget):
    def se(precoder, bits):
        design = Design.from_precoder(precoder, bits, budget=budget, power=1, quantizer=quantizer)
        return cfquant.expected_se(H[0], design, noise=0.1).sum()

    precoder, bits = (x[0].clone().requires_grad_() for x in (RAW, shares(spread=0.5)))
    assert torch.autograd.gradcheck(se, (precoder, bits), fast_mode=True)
    se(precoder, bits).backward()
    assert (bits.grad != 0).all()  # also where a branch gets no whole bit
    assert (precoder.grad.abs().sum(-2) > 0).all()


def test_below_one_bit_a_branch_is_a_coin():
    design = Design.from_precoder(
        RAW * 0.1, torch.full((5, 4), 0.3), budget=None, power=1, quantizer="matched"
    )
    precoder, odds = 0.1 * RAW, 0.3634 / (1 - 0.3634)
    variance = (0.3 * (1 + odds) - 0.09) * precoder.abs().square()
    heard = torch.einsum("skln,slnj->skj", H, 0.3 * precoder).abs().square()
    signal = heard.diagonal(dim1=-2, dim2=-1)
    rest = heard.sum(-1) - signal + torch.einsum("skln,slnj->sk", H.abs().square(), variance) + 0.1
    assert_near(cfquant.expected_se(H, design, noise=0.1), (1 + signal / rest).log2(), 1e-4)


def test_a_bad_sample_spoils_only_itself():
    precoder, bits = RAW.clone(), shares()
    precoder[0, 0, 0, 0] = bits[1, 0, 0] = torch.nan
    design = Design.from_precoder(precoder, bits, budget=60, power=1)
    assert sum_se(H, design, 0.1).isnan().tolist() == [True, True, False]
    assert not design.bits[:2].any()


def test_compare_takes_raw_outputs():
    def raw(channel, budget, **problem):
        return RAW[: len(channel)], shares()[: len(channel)]

    result = cfquant.compare({"raw": raw}, H, [60], quantizer="matched", ap_budget=14, **UNIT)
    design = Design.from_precoder(
        RAW, shares(), budget=60, power=1, ap_budget=14, quantizer="matched"
    )
    assert_near(result.se["raw"][0], user_se(H, design, 0.1))
    with pytest.raises(ValueError, match="bits of a budget of 60"):
        cfquant.compare(
            {"whole": lambda *x, **p: (raw(*x)[0], 0 * raw(*x)[1] + 3)}, H, [60], **UNIT
        )


def test_a_sample_with_whole_bits_keeps_them_whatever_its_neighbours_hold():
    def spent(se, design):
        return design.bits.mean((-2, -1))  # which whole numbers would not allow

    def judged(bits):
        def pair(channel, budget, **problem):
            return limited.precoder[: len(channel)], bits[: len(channel)]

        return cfquant.compare({"pair": pair}, H, [90], metrics={"spent": spent}, **UNIT)

    whole = torch.ones_like(shares())
    limited = Design.from_precoder(RAW, whole, budget=None, power=1)
    mixed = whole.clone()
    mixed[-1, 0, 0] += 1e-3
    alone, beside = (judged(bits) for bits in (whole, mixed))
    assert alone.metrics["spent"]["pair"][0][0] == 1 < beside.metrics["spent"]["pair"][0][0]
    assert_near(beside.se["pair"][0][:-1], user_se(H, limited, 0.1)[:-1])


def test_compare_warns_if_it_rounds_a_design_afresh_on_another_grid():
    def wrapped(channel, budget, **problem):
        return cfquant.BCD(2)(channel, budget, **problem)

    with pytest.warns(UserWarning, match="give that method the grid too"):
        cfquant.compare({"mine": wrapped}, H, [60], quantizer=cfquant.Quantizer.uniform(), **UNIT)


def test_levels_in_another_unit_than_sigma_are_refused():
    with pytest.raises(ValueError, match="units of σ"):
        cfquant.Quantizer([[-127, 127], [-127, -42, 42, 127]])


def test_a_design_with_an_empty_objective_can_be_indexed():
    for design in (
        Design.from_precoder(RAW, shares(), budget=60, power=1),
        cfquant.GraphNetwork.pretrained()(H, 60, **UNIT),
    ):
        for index in (slice(2), 0, slice(0), torch.tensor([True, False, True])):
            assert torch.equal(cfquant.transmit(design[index]), cfquant.transmit(design)[index])
        assert design[:0][:].objective.shape == (0, 0)


def test_levels_that_require_a_gradient_are_refused():
    levels = torch.nn.Parameter(torch.tensor([-0.8, 0.8]))
    with pytest.raises(ValueError, match=r"levels\[0\] requires a gradient"):
        Quantizer([2 * levels])
    assert Quantizer([levels.detach()]).levels[0] == pytest.approx([-0.8, 0.8])


@pytest.mark.parametrize("quantizer", QUANTIZERS, ids=str)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_smooth_se_adds_no_error_to_points_on_the_grid(quantizer, dtype):
    channel, limits = H.to(dtype).clone().requires_grad_(), {"ap_power": torch.linspace(1, 3, 5)}
    plain, shaped = (
        cfquant.BCD(3, passes=passes, quantizer=quantizer, backend="torch")(
            channel, 60, noise=0.1, **limits
        )
        for passes in (0, 2)
    )
    smooth, real = cfquant.expected_se(H, shaped, noise=0.1), user_se(H, shaped, 0.1)
    assert_near(smooth, real, 1e-6)
    slopes = (torch.autograd.grad(se.sum(), channel, retain_graph=True)[0] for se in (smooth, real))
    assert_near(*slopes, 1e-4)
    fed = cfquant.error_feedback(channel, plain, noise=0.1, passes=1)
    assert_near(cfquant.expected_se(H, fed, noise=0.1), user_se(H, fed, 0.1), 1e-6)

    # Each sample is taken for what it is, and a bad one spoils only itself.
    precoder = shaped.precoder * torch.tensor([1, 0.9, torch.nan]).view(3, 1, 1, 1)
    edited = dataclasses.replace(shaped, precoder=precoder)
    smooth, real = cfquant.expected_se(H, edited, noise=0.1), user_se(H, edited, 0.1)
    assert torch.isclose(smooth, real, rtol=1e-4).all(-1).tolist() == [True, False, False]
    assert smooth.isfinite().all(-1).tolist() == [True, True, False]
