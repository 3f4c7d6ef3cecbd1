"""Series of channels, and the Wiener predictor."""

import numpy as np
import pytest
import torch
from scipy.special import j0

import cfquant
from tests.support import assert_near, rayleigh

SMALL = {"users": 2, "aps": 3, "antennas": 4, "side": 100.0}
SPEEDS, INTERVAL = np.array([3.0, 8.0]), 2.5e-3


def drawn(realizations=2000, subcarriers=None, **settings):
    scenario = cfquant.Scenario(**SMALL, **settings)
    series = scenario.draw_series(
        1,
        realizations,
        steps=9,
        interval=INTERVAL,
        seed=0,
        speed=SPEEDS,
        subcarriers=subcarriers,
        dtype=torch.complex128,
    )
    return series, scenario.draw_setups(1, seed=0).gains[0]


def least_errors(series, gains):
    """The closed form for each link."""
    bounds = np.empty(gains.shape)
    for (k, l), gain in np.ndenumerate(gains):
        times = np.arange(9)
        whole = gain * j0(2 * np.pi * float(series.doppler[k]) * (times[:, None] - times))
        past, cross = whole[:8, :8] + series.noise * np.eye(8), whole[:8, 8]
        bounds[k, l] = gain - cross @ np.linalg.solve(past, cross)
    return bounds


@pytest.mark.parametrize(
    "options", [{}, {"subcarriers": 2, "realizations": 300}, {"rician_factor": 3}]
)
def test_all_pairs_of_times_have_jakess_correlation(options):
    series, gains = drawn(**options)
    unit = (series.channel[0] / gains.sqrt().unsqueeze(-1)).movedim((-3, 1), (0, 1)).flatten(2)
    assert_near(series.doppler, SPEEDS * INTERVAL * 3.5e9 / 299_792_458)
    for rows, doppler in zip(unit, series.doppler.tolist(), strict=True):
        expected = j0(2 * np.pi * doppler * (np.arange(9)[:, None] - np.arange(9)))
        assert_near((rows @ rows.mH).real / rows.shape[-1], expected, 0.06)
    assert torch.equal(series.measured, series.channel)


def test_measurements_have_fresh_noise_and_share_pilots():
    series, _ = drawn(pilots=2)
    noise = (series.measured - series.channel)[0].movedim(1, 0).flatten(1)
    assert_near((noise @ noise.mH).real / noise.shape[-1], series.noise * np.eye(9), 0.03)
    shared = drawn(4, pilots=1)[0].measured
    assert torch.equal(shared[..., 0, :, :], shared[..., 1, :, :])


def test_the_error_meets_its_closed_form_and_its_own_claim():
    series, gains = drawn(pilots=2, pilot_power=1e-3)
    history, true, bounds = (
        series.measured[0, :, :8],
        series.channel[0, :, 8],
        least_errors(series, gains),
    )
    given = cfquant.predict(history, doppler=series.doppler, noise=series.noise)
    errors = (given.estimate - true).abs().square().mean((0, -1))
    assert (errors.numpy() / bounds).clip(0.95, 1.15) == pytest.approx(errors.numpy() / bounds)
    claimed = given.error_cov.diagonal(dim1=-2, dim2=-1).real.mean((0, -1))
    torch.testing.assert_close(claimed, errors, rtol=0.2, atol=0)

    # No linear filter does better, not even one that is fitted to the truth.
    for k, l in np.ndindex(bounds.shape):
        past, target = history[:, :, k, l].mT.flatten(0, 1), true[:, k, l].reshape(-1, 1)
        residual = target - past @ torch.linalg.lstsq(past, target).solution
        assert residual.abs().square().mean() > 0.95 * bounds[k, l]


def test_the_doppler_shift_and_the_noise_are_estimated():
    scenario = cfquant.Scenario(pilots=16, speed=10 / 3.6)
    series = scenario.draw_series(4, steps=9, interval=5e-3, seed=0)
    history, true = series.measured[:, 0, :8], series.channel[:, 0, 8]
    blind, given = (
        cfquant.predict(history),
        cfquant.predict(history, 1, series.doppler, series.noise),
    )
    assert float(blind.doppler.median()) == pytest.approx(float(series.doppler[0]), 0.1)
    assert float(blind.noise.median()) == pytest.approx(series.noise, 0.4)
    ours, best = ((one.estimate - true).abs().square().log().mean() for one in (blind, given))
    assert ours < best + 0.1
    assert_near(cfquant.predict(1e6 * history).estimate, 1e6 * blind.estimate, 1e-4)


def test_gradients_and_devices():
    def both(history, doppler, noise):
        forecast = cfquant.predict(history, 1.5, doppler, noise)
        return forecast.estimate, forecast.error_cov

    given = rayleigh(4, 2, 2, 2), torch.tensor([0.1, 0.2]).double(), torch.tensor(0.05).double()
    assert torch.autograd.gradcheck(both, [x.requires_grad_() for x in given], fast_mode=True)
    assert cfquant.predict(rayleigh(3, 4, 2, 2, 2).to("meta")).estimate.is_meta
    assert not cfquant.predict(0 * rayleigh(4, 2, 2, 2)).estimate.any()


def test_a_history_that_will_not_do_is_named():
    history = rayleigh(8, 2, 8, 4)
    with pytest.raises(ValueError, match="3 to 256 steps, got 2; with fewer, give doppler"):
        cfquant.predict(history[:2])
    with pytest.raises(ValueError, match="NaN"):
        cfquant.predict(history / 0)
    with pytest.raises(ValueError, match="doppler must be a number or of shape"):
        cfquant.predict(history, doppler=[0.1] * 3)
    with pytest.warns(UserWarning, match="changes too much"):
        cfquant.predict(history, doppler=0.6)
