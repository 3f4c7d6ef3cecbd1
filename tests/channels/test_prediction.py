"""Series of channels, and the Wiener predictor."""

import numpy as np
import pytest
import torch
from scipy.special import j0
from torch.utils._python_dispatch import TorchDispatchMode

import cfquant
from cfquant.channels import working_memory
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


@pytest.mark.parametrize("steps", [1, 2, 37, 256])
def test_the_filter_solves_the_normal_equations(steps):
    history, times = rayleigh(steps, 1, 1, 3), np.arange(steps + 1)
    history = history * 10 / history.abs().square().mean().sqrt()  # a gain of 99 over the noise
    whole = 99 * j0(2 * np.pi * 0.04 * (times[:, None] - times))
    taps = np.linalg.solve(whole[:-1, :-1] + np.eye(steps), whole[:-1, -1])
    forecast = cfquant.predict(history, doppler=0.04, noise=1, coherent=True)
    assert_near(forecast.estimate, np.tensordot(taps, history.numpy(), 1), 1e-9)
    assert float(forecast.error_cov[0, 0, 0, 0].real) == pytest.approx(99 - taps @ whole[:-1, -1])


class Watched(TorchDispatchMode):
    """Notes the bytes of the largest tensor, and the operators that have one on the host."""

    def __init__(self):
        super().__init__()
        self.largest, self.on_host = 0, set()

    def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
        result = operator(*arguments, **(keywords or {}))
        for one in filter(torch.is_tensor, (result, *arguments)):
            self.largest = max(self.largest, one.untyped_storage().nbytes())
            self.on_host |= {operator} if one.is_cpu and one.ndim else set()
        return result


@pytest.mark.parametrize("shape", [(2, 8, 3, 4, 2), (1, 26, 130, 2, 1, 1)])
def test_a_later_call_on_a_device_takes_nothing_from_the_host(shape):
    history = torch.empty(shape, dtype=torch.complex64, device="meta")
    cfquant.predict(history, bands=len(shape) == 6)
    with Watched() as watched:
        cfquant.predict(history, bands=len(shape) == 6)
    assert not watched.on_host


def test_the_longest_history_needs_no_large_tensor():
    history = rayleigh(256, 2, 64, 1)
    with Watched() as watched:
        cfquant.predict(history, doppler=0.1, noise=0.1)
    assert watched.largest < 8 * history.nbytes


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


def moving(doppler, subcarriers=None, steps=8, **settings):
    """Histories of 4 users, and the channels one step later, at power = noise = 1."""
    speed, sizes = doppler / INTERVAL * 299_792_458 / 3.5e9, {"users": 4, "aps": 4, "antennas": 2}
    scenario = cfquant.Scenario(**sizes | settings, side=150.0, pilots=4, speed=speed)
    series = scenario.draw_series(
        6 if subcarriers else 30,
        steps=steps + 1,
        interval=INTERVAL,
        seed=0,
        subcarriers=subcarriers,
        split="validation",
    )
    unit = (scenario.power / scenario.noise) ** 0.5
    return unit * series.measured[:, 0, :-1], unit * series.channel[:, 0, -1]


def with_phases(history, kind):
    samples, steps, users = *history.shape[:2], history.shape[-3]
    angles = 2 * np.pi * np.random.default_rng(0).random((samples, steps, users))
    angles = angles[:, :1] * np.arange(steps)[:, None] if "offset" in kind else angles
    angles = angles[..., :1] if "shared" in kind else angles
    angles = angles * (np.arange(users) == 1) if "one user" in kind else angles
    turns = torch.from_numpy(np.exp(1j * angles)).to(history.dtype)[..., None, None]
    return history * (turns.unsqueeze(2) if history.ndim == 6 else turns)


def zero_forcing_se(estimate, true):
    precoder = torch.linalg.pinv(estimate.flatten(-2))
    precoder = (precoder / precoder.norm(dim=-2, keepdim=True)).unflatten(-2, true.shape[-2:])
    return cfquant.spectral_efficiency(true, precoder, noise=1).sum(-1).mean()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["jumps", "shared jumps", "one user's jumps", "offset"])
@pytest.mark.parametrize(
    ("doppler", "sizes"),
    [(0, {}), (0.03, {}), (0.12, {}), (0.05, {"subcarriers": 12}), (0.05, {"steps": 30})],
    ids=str,
)
def test_a_phase_in_each_measurement_costs_next_to_nothing(kind, doppler, sizes):
    history, true = moving(doppler, **sizes)
    clean, turned = (
        zero_forcing_se(cfquant.predict(one, bands=true.ndim == 5).estimate, true)
        for one in (history, with_phases(history, kind))
    )
    assert turned > max(0.92 * clean, 1.1 * zero_forcing_se(history[:, -1], true))


@pytest.mark.filterwarnings("ignore:for .* of the users")
@pytest.mark.parametrize(("kind", "share"), [("jumps", 0.5), ("shared offset", 0.9)])
def test_fast_users_with_phases_still_gain_over_holding(kind, share):
    history, true = moving(0.27)
    clean, turned = (
        zero_forcing_se(cfquant.predict(one).estimate, true)
        for one in (history, with_phases(history, kind))
    )
    assert turned > max(share * clean, 1.3 * zero_forcing_se(history[:, -1], true))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("known", [{}, {"doppler": 0, "noise": 0}], ids=str)
def test_a_still_channel_keeps_its_last_phase_and_an_offset_runs_on(known):
    still = rayleigh(5, 1, 3, 4, 2).expand(-1, 10, -1, -1, -1)
    jumping, drifting = with_phases(still, "jumps"), with_phases(still, "offset")
    assert_near(cfquant.predict(jumping, **known).estimate, jumping[:, -1], 1e-4)
    assert_near(cfquant.predict(drifting[:, :8], 2, **known).estimate, drifting[:, -1], 1e-4)


@pytest.mark.parametrize("doppler", [0, 0.1, 0.3])
@pytest.mark.parametrize("settings", [{}, {"angular_spread": 10.0, "antennas": 4}], ids=str)
def test_a_series_without_phases_loses_nothing(doppler, settings):
    history, true = moving(doppler, **settings)
    searched, trusted = (cfquant.predict(history, coherent=x).estimate for x in (False, True))
    assert (searched == trusted).flatten(2).all(-1).double().mean() > 0.95
    assert zero_forcing_se(searched, true) > 0.995 * zero_forcing_se(trusted, true)


def test_the_gradient_follows_the_phases():
    history = with_phases(moving(0.05, steps=5)[0][:1], "jumps").to(torch.complex128)
    history = (history / history.abs().mean()).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda one: cfquant.predict(one, 1, 0.05, 1e-3).estimate, history, fast_mode=True
    )


@pytest.mark.parametrize("bands", [False, True])
def test_pieces_empty_batches_and_a_whole_graph(bands, monkeypatch):
    history = with_phases(moving(0.05, 3 if bands else None, steps=4)[0][:4], "jumps")
    history = history.unflatten(0, (2, 2))
    whole, empty = (cfquant.predict(one, bands=bands) for one in (history, history[:, :0]))
    for name, part in vars(whole).items():
        assert (getattr(empty, name).shape, getattr(empty, name).dtype) == (
            part[:, :0].shape,
            part.dtype,
        )
    if bands:
        traced = torch.compile(cfquant.predict, fullgraph=True, backend="eager")
        assert_near(traced(history, bands=True).estimate, whole.estimate, 1e-6)
    monkeypatch.setattr(working_memory, "_AT_ONCE", 1)
    for name, part in vars(cfquant.predict(history, bands=bands)).items():
        assert_near(part, getattr(whole, name), 1e-6)


@pytest.mark.parametrize("doppler", [0, 0.08])
@pytest.mark.parametrize("reach", [1, 20])
def test_a_timing_offset_in_each_measurement_of_a_band(doppler, reach):
    history, true = moving(doppler, subcarriers=12)
    clean = cfquant.predict(history, bands=True).estimate
    assert torch.equal(clean, cfquant.predict(history, bands=True, coherent=True).estimate)
    slopes = np.random.default_rng(1).uniform(-reach, reach, (6, 8, 1, 4, 1, 1))
    ramps = np.exp(1j * slopes * np.linspace(-1, 1, 12)[:, None, None, None])
    history = with_phases(history * torch.from_numpy(ramps).to(history), "jumps")
    turned = zero_forcing_se(cfquant.predict(history, bands=True).estimate, true)
    assert turned > 1.15 * zero_forcing_se(history[:, -1], true)
