"""One precoder for a bundle of subcarriers."""

import pytest
import torch

import cfquant
from cfquant import BCD, steps
from cfquant.networks.earlier import EarlierUnrolled
from cfquant.problem import bundles
from tests.options import OPTIONS, uniform, with_options
from tests.support import UNIT, assert_near, rayleigh

BACKENDS = ["kernel", "torch"]
SCENARIO = cfquant.Scenario(users=6, aps=6)
LEVELS = {"power": SCENARIO.power, "noise": SCENARIO.noise}


def drifting(samples, subcarriers, *shape):
    places = torch.linspace(-1, 1, subcarriers).view(-1, 1, 1, 1)
    return rayleigh(samples, 1, *shape, seed=1) + 0.4 * places * rayleigh(
        samples, 1, *shape, seed=2
    )


def sum_se(band, radiated, bundle, noise=SCENARIO.noise):
    return cfquant.spectral_efficiency(band, radiated, noise=noise, bundle=bundle).sum(-1).mean()


@pytest.fixture(scope="module")
def band():
    return SCENARIO.draw_band(6, 1, subcarriers=48, seed=0).flatten(0, 1)


def test_the_se_is_that_of_each_subcarrier_with_its_bundles_precoder():
    band, precoder, noise = drifting(2, 7, 3, 2, 2), rayleigh(2, 3, 2, 2, 3), 0.1 + uniform(2)
    se = cfquant.spectral_efficiency(band, precoder, noise=noise, bundle=3)
    for f in range(7):
        assert_near(
            se[:, f], cfquant.spectral_efficiency(band[:, f], precoder[:, f // 3], noise=noise)
        )
    with pytest.raises(ValueError, match=r"precoder must have shape \(2, 2, 2, 2, 3\)"):
        cfquant.spectral_efficiency(band, precoder, noise=noise, bundle=4)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("update", ["sweep", "joint"])
def test_the_objective_is_the_mean_over_all_subcarriers(update, backend):
    band, fine = drifting(2, 7, 3, 3, 2), torch.full((3, 3), 12)
    layer = BCD(6, objective="sum-rate", update=update, backend=backend)
    design = layer(band, None, bits=fine, bundle=5, **UNIT)
    se = cfquant.spectral_efficiency(band, design.precoder, noise=UNIT["noise"], bundle=5).sum(-1)
    assert_near(
        -design.objective[..., -1], torch.stack([se[:, :5].mean(1), se[:, 5:].mean(1)], 1), 1e-4
    )


def test_it_ends_at_a_stationary_point_of_the_bundles_se():
    band = drifting(1, 5, 2, 2, 2)
    precoder = cfquant.wmmse(band, bundle=5, iterations=2000, power=1, noise=0.3).requires_grad_()
    (slope,) = torch.autograd.grad(sum_se(band, precoder, 5, 0.3), precoder)
    price = (slope * precoder.conj()).real.sum((-2, -1), keepdim=True)
    assert (price > 0).all()  # so each AP is at its limit, and the slope points outwards
    assert_near(slope, price * precoder.detach(), 1e-3)


def test_a_phase_for_each_user_and_subcarrier_changes_no_se():
    band = drifting(2, 4, 3, 3, 2)
    turned = band * torch.exp(6j * uniform(2, 4, 3, 1, 1))
    found = [BCD(objective="fair")(one, 40, bundle=4, **UNIT) for one in (band, turned)]
    assert_near(found[0].objective, found[1].objective, 1e-9)
    assert torch.equal(found[0].bits, found[1].bits)


@pytest.mark.parametrize("update", ["sweep", "joint"])
@pytest.mark.parametrize("option", OPTIONS)
def test_each_bundle_is_a_problem_of_its_own_within_every_limit(option, update):
    band = drifting(2, 7, 4, 3, 2)
    _, budget, keywords = with_options(band[:, 0], 50, option)
    layer = BCD(3, objective=keywords.pop("objective", "mse"), update=update)
    design = layer(band, budget, bundle=3, **keywords)
    assert design.precoder.shape == (2, 3, 3, 2, 4)
    assert design.gain.shape == (2, 3, 4)
    for place, part in enumerate(band.split(3, 1)):
        alone = layer(part, budget, bundle=3, **keywords)
        assert_near(design.precoder[:, place], alone.precoder[:, 0], 1e-7)
        assert_near(design.gain[:, place], alone.gain[:, 0], 1e-7)
    limits = keywords.get("ap_power", torch.ones(2, 3).double())[:, None]
    assert (cfquant.transmit(design).abs().square().sum((-2, -1)) <= limits * (1 + 1e-9)).all()
    assert budget is None or (2 * design.bits.sum((-2, -1)) <= budget).all()
    if "mask" in keywords:
        assert not (design.bits * ~keywords["mask"][:, None]).any()


def test_a_value_with_an_axis_more_runs_over_bundles_and_error_cov_over_subcarriers():
    band, budgets = drifting(2, 4, 3, 2, 2), torch.tensor([[20.0, 30], [40, 50]])
    errors = 0.05 * uniform(2, 4, 3, 2, 1, 1) * torch.eye(2)
    design = BCD(3)(band, budgets, bundle=2, error_cov=errors, **UNIT)
    alone = BCD(3)(band[:, 2:], budgets[:, 1], bundle=2, error_cov=errors[:, 2:], **UNIT)
    assert_near(design.precoder[:, 1:], alone.precoder, 1e-10)


@pytest.mark.parametrize("update", ["sweep", "joint"])
def test_the_steps_are_the_layer(update):
    band, first = drifting(2, 40, 3, 3, 2), steps.update_jointly if update == "joint" else None
    state = steps.start(band, 40, bundle=24, objective="fair", **UNIT)
    for move in (first or steps.update_precoder, steps.update_precoder):
        state = steps.update_bits(move(steps.update_gains(state, torch.ones(3))))
    design = BCD(2, objective="fair", update=update)(band, 40, bundle=24, **UNIT)
    assert_near(steps.finish(state).precoder, design.precoder, 1e-9)
    assert_near(-(state.rate + 0.01).log().sum(-1), design.objective[..., -1], 1e-9)


@pytest.mark.parametrize("update", ["sweep", "joint"])
@pytest.mark.parametrize("subcarriers", [3, 17])
def test_gradients_match_finite_differences(subcarriers, update):
    def se(band):
        design = BCD(3, objective="sum-rate", update=update)(band, 30, bundle=16, **UNIT)
        return cfquant.expected_se(band, design, noise=UNIT["noise"], bundle=16).sum()

    band = drifting(1, subcarriers, 2, 2, 2).requires_grad_()
    assert torch.autograd.gradcheck(se, band, fast_mode=True)


def test_nodes_stand_in_only_for_a_smooth_channel_and_cost_under_a_percent(band, monkeypatch):
    rough = band.roll(1, 0).clone()
    rough[:, ::2] = band[:, ::2]
    assert (bundles.nodes_first(band, 48, 1)[1] == 12).all()
    assert (bundles.nodes_first(rough, 48, 1)[1] == 48).all()
    compressed = sum_se(band, cfquant.wmmse(band, bundle=48, iterations=20, **LEVELS), 48)
    monkeypatch.setattr(bundles, "_MOST_ROUGHNESS", 0.0)
    whole = sum_se(band, cfquant.wmmse(band, bundle=48, iterations=20, **LEVELS), 48)
    assert 0.99 * whole < compressed != whole


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("subcarrier", [0, 7, 18])
def test_a_bad_value_on_any_subcarrier_spoils_its_bundle_alone(subcarrier, backend):
    band = drifting(1, 38, 2, 2, 2)
    band[0, subcarrier, 1, 1, 1] = torch.nan
    design = BCD(2, backend=backend)(band, 20, bundle=19, **UNIT)
    assert design.precoder[0, 0].isnan().all()
    assert design.gain[0, 0].isnan().all()
    assert design.precoder[0, 1].isfinite().all()


@pytest.mark.parametrize("method", [cfquant.uniform_rzf, cfquant.maximum_ratio, cfquant.local_mmse])
def test_closed_forms_design_for_the_middle(method):
    band = drifting(2, 7, 3, 2, 2)
    design = method(band, 48, bundle=4, **UNIT)
    assert_near(design.precoder, method(band[:, [2, 5]], 48, **UNIT).precoder)


@pytest.mark.parametrize(
    "method", [cfquant.uniform_iterative, cfquant.strongest_aps, cfquant.greedy_bits, BCD()]
)
def test_designing_for_the_bundle_beats_designing_for_its_middle(band, method):
    whole = method(band, 800, bundle=48, **LEVELS)
    middle = method(band[:, 24:25], 800, **LEVELS)
    assert (4 * whole.bits.sum((-2, -1)) <= 800).all()
    found = [sum_se(band, cfquant.transmit(design, "matched"), 48) for design in (whole, middle)]
    assert found[0] > 1.1 * found[1]


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"with bundle=, channel must have shape \(..., subcarr"):
        BCD()(rayleigh(2, 2, 2), 10, bundle=2, **UNIT)
    with pytest.raises(ValueError, match="bundle must be at least 1"):
        BCD()(rayleigh(2, 2, 2, 2), 10, bundle=0, **UNIT)
    with pytest.raises(ValueError, match="cannot honour bundle"):
        EarlierUnrolled(generation=1)(rayleigh(2, 2, 2, 2), 10, bundle=2, **UNIT)
    with pytest.raises(TypeError, match="unexpected keyword argument 'mask'"):
        cfquant.uniform_rzf(rayleigh(2, 2, 2), 10, mask=True, **UNIT)


@pytest.mark.parametrize("front", [(), (3,), (4,), (3, 1), (3, 4)])
def test_a_bands_error_cov_is_read_alike_everywhere(front):
    band, scales = rayleigh(3, 4, 2, 3, 2), torch.linspace(0.1, 1, torch.Size(front).numel())
    given = scales.view(*front, 1, 1, 1, 1) * torch.eye(2).expand(2, 3, 2, 2)
    whole = (given[:, None] if front == (3,) else given).expand(3, 4, 2, 3, 2, 2).contiguous()
    for design in (
        lambda **keywords: cfquant.BCD(2)(band, 40, bundle=2, **keywords).precoder,
        lambda **keywords: (
            cfquant.oran.design(band, width=4, bundle=2, per_prb=1, **keywords).radiated
        ),
        lambda **keywords: cfquant.compare(
            {"a": "bcd:2"}, band, [40], bundle=2, estimate=band, **keywords
        ).se["a"],
    ):
        assert_near(design(error_cov=given, **UNIT), design(error_cov=whole, **UNIT))
