import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cfquant
from cfquant import oran
from cfquant.fronthaul.bands.kernel import model_round
from cfquant.fronthaul.bands.lifelines import lifelines
from cfquant.fronthaul.bands.problem import as_problem
from cfquant.fronthaul.bands.streams import Streams
from cfquant.fronthaul.oran import fitting
from tests.fronthaul.codec import test_band_codec, test_codec
from tests.fronthaul.oran import test_oran_design
from tests.support import PAPER, UNIT, band_se, paper_bands, rayleigh


def reception(gains, errors, precoder):
    received = gains @ precoder.reshape(-1, precoder.shape[-1])
    signal = np.einsum("fkk->fk", received)
    unknown = np.einsum("lnk,jlnm,lmk->jk", precoder.conj(), errors, precoder).real
    disturbance = 1 + (abs(received) ** 2).sum(-1) - abs(signal) ** 2
    return signal, disturbance + unknown.sum(-1) - unknown.diagonal()


@pytest.mark.parametrize("uncertain", [False, True])
def test_a_round_on_a_bundle_solves_the_models_system(uncertain):
    nodes, users, aps, antennas, price = 3, 5, 7, 3, 0.02
    band, roots = rayleigh(1, nodes, users, aps, antennas), rayleigh(users, aps, antennas, antennas)
    errors = 0.05 * roots.mH @ roots
    streams = Streams(as_problem(band, **UNIT, error_cov=errors if uncertain else None), nodes)
    arrays, random = streams.arrays, np.random.default_rng(0)
    arrays.precoder[:] = 0.2 * rayleigh(1, 1, aps, antennas, users, seed=1).numpy()
    arrays.powers[:] = random.uniform(0.01, 0.3, arrays.powers.shape)
    arrays.powers[0, 0, 2, 0] = 0
    start, scales = arrays.precoder[0, 0].copy(), arrays.powers[0, 0, :, 0] / antennas
    spread, multipliers = np.zeros_like(arrays.powers), np.zeros_like(arrays.shares)
    seeds, prices = np.ones((1, 1), np.uint64), np.array([price])
    terms = model_round.Round(np.ones(1, bool), prices, 1.0, 1.0, spread, multipliers, seeds)
    streams.runner(model_round.run, True)(terms)

    # The first stream, by the equations of docs/shaped.md. Users know their own gain.
    gains = band[0].flatten(-2).numpy() * 10**0.5
    errors = 10 * uncertain * errors.numpy()
    signal, disturbance = reception(gains, errors, start)
    shares = abs(signal) ** 2 / (abs(signal) ** 2 + disturbance) / nodes
    weights, sent = (shares / disturbance)[:, 1:], np.repeat(scales > 0, antennas)
    system = np.einsum("fj,fja,fjb->ab", weights, gains[:, 1:].conj(), gains[:, 1:])
    blocks = np.einsum("fj,jlnm,lo->lnom", weights, errors[1:], np.eye(aps))
    system += blocks.reshape(system.shape)
    system += np.diag(np.repeat(multipliers[0, 0] + price / (scales + 1e-99), antennas))
    inverse = np.linalg.inv(system[sent][:, sent])
    pull = ((shares[:, 0] / signal[:, 0].conj()) @ gains[:, 0].conj())[sent]
    mean = inverse @ pull * np.sqrt(shares[:, 0].sum() / (pull.conj() @ inverse @ pull).real)
    np.testing.assert_allclose(arrays.precoder[0, 0, :, :, 0].flatten()[sent], mean, rtol=1e-7)
    traces = price * inverse.diagonal().real.reshape(-1, antennas).sum(-1)
    np.testing.assert_allclose(spread[0, 0, scales > 0, 0], traces, rtol=1e-7)
    assert not arrays.precoder[0, 0, 2, :, 0].any()

    signal, disturbance = reception(gains, errors, arrays.precoder[0, 0])
    sinr = abs(signal) ** 2 / (disturbance + arrays.leaks[0, 0].sum(0))
    np.testing.assert_allclose(arrays.rates[0], np.log2(1 + sinr).mean(0), rtol=1e-7)


@pytest.mark.parametrize("subcarriers", [1, 3])
def test_the_search_does_as_well_in_either_space(subcarriers, monkeypatch):
    band, found = rayleigh(6, subcarriers, 5, 6, 2), []
    for rows_pay in (0, 1000):
        monkeypatch.setattr("cfquant.fronthaul.codec.encoder._ROWS_PAY", rows_pay)
        found.append(test_band_codec.user_se(band, 120, UNIT, bundles=1).sum())
    assert found[0] == pytest.approx(found[1], rel=0.005)


def drifted(band, degrees, draws):
    """Each band several times over, with its APs' phases drawn anew."""
    band = band.repeat_interleave(draws, 0)
    angles = np.random.default_rng(0).normal(size=(len(band), 1, 1, band.shape[-2], 1))
    return band * torch.from_numpy(np.exp(1j * np.radians(degrees) * angles)).to(band)


def test_phase_errors_are_weighed_alike_in_either_space(monkeypatch):
    band, found = paper_bands(8, 1, users=4, aps=12), []
    for rows_pay in (0, 1000):
        monkeypatch.setattr("cfquant.fronthaul.codec.encoder._ROWS_PAY", rows_pay)
        packets = cfquant.compress_band(band, 96, **PAPER, phase_error=30)
        radiated = test_band_codec.decoded(packets, band, PAPER["power"]).repeat(32, 0)
        found.append(band_se(drifted(band, 30, 32), radiated, PAPER["noise"]).sum())
    assert found[0] == pytest.approx(found[1], rel=0.01)


@pytest.mark.parametrize(
    ("method", "aps", "subcarriers"), [("band-codec", 8, 24), ("oran", 8, 24), ("codec", 24, 1)]
)
def test_knowing_of_phase_errors_beats_trusting_the_channel(method, aps, subcarriers):
    band = paper_bands(12, subcarriers, users=8, aps=aps)
    given = {"channel": band, "block_bytes": [128]}
    if method == "codec":
        given = {"channel": band[:, 0], "budget_bytes": [128]}
    methods = {"robust": method, "trusting": f"{method}+trusting"}
    se = cfquant.compare(methods, **given, phase_error=40, **PAPER).se
    assert se["robust"].sum() > 1.2 * se["trusting"].sum()


@given(seed=st.integers(0, 1000), users=st.integers(1, 4), aps=st.integers(1, 3))
def test_lifelines_are_the_best_that_the_links_have_room_for(seed, users, aps):
    random = np.random.default_rng(seed)
    worth, slots = random.exponential(size=(2, aps, users)), random.multinomial(4, [1 / aps] * aps)
    chosen = lifelines(worth[None], slots[None], 1)[0]
    assert (chosen.sum((0, 1)) == 1).all()
    assert (chosen.sum((0, 2)) <= slots).all()
    best = max(
        worth.max(0)[links, range(users)].prod()
        for links in itertools.product(range(aps), repeat=users)
        if (np.bincount(links, minlength=aps) <= slots).all()
    )
    assert worth[chosen].prod() == pytest.approx(best)


def rates_of(form, band, budget, **options):
    if form == "oran":
        return test_oran_design.user_se(band, budget_bytes=budget, **options)
    if form == "band":
        return test_band_codec.user_se(band, budget, **options)
    return test_codec.codec_se(band[:, 0], budget, **options)[0].numpy()


# With the bytes of one branch of four antennas: in O-RAN at two bits, or in a packet of its own.
FORMS = [
    ("narrow", "fair", 4),
    ("band", "fair", 4),
    ("band", "max-min", 4),
    ("oran", "fair", 5),
    ("oran", "max-min", 5),
]


@pytest.mark.parametrize(("form", "objective", "each"), FORMS)
def test_bytes_for_a_branch_each_serve_every_user(form, objective, each):
    band = paper_bands(2, 24, users=6, aps=6)
    assert rates_of(form, band, 6 * each, objective=objective).min() > 0.05
    assert rates_of(form, band, 999, objective=objective, ap_bytes=each).min() > 0.05


@pytest.mark.parametrize(("form", "objective", "each"), FORMS)
def test_more_bytes_lose_no_band_three_percent(form, objective, each):
    band = paper_bands(2, 24, users=6, aps=6)
    rates = np.array([rates_of(form, band, n * each, objective=objective) for n in (7, 9, 12, 16)])
    curve = rates.min(-1) if objective == "max-min" else np.exp(np.log(rates).mean(-1))
    assert (curve[1:] > 0.97 * np.maximum.accumulate(curve)[:-1]).all()


@pytest.mark.parametrize(
    ("form", "budget", "ratio"), [("band", 256, 0.82), ("band", 512, 0.95), ("oran", 1024, 0.94)]
)
def test_few_bytes_reach_their_share_of_practice(form, budget, ratio):
    band = paper_bands(2)
    practice = oran.practice(band, **PAPER).radiated
    yardstick = cfquant.spectral_efficiency(band, practice, noise=PAPER["noise"], bundle=24)
    assert rates_of(form, band, budget).sum() > ratio * yardstick.mean(1).sum()


def test_many_radios_take_fewer_passes_and_lose_little(monkeypatch):
    band, counts, real = paper_bands(1, 12, users=4, aps=64), [], fitting.with_passes

    def counted(state, passes, breadth):
        counts.append(passes)
        return real(state, passes, breadth)

    monkeypatch.setattr(fitting, "with_passes", counted)
    usual, long = (test_oran_design.user_se(band, width=9, effort=x).sum() for x in (1, 3))
    assert counts[0] < 36 / 2 < counts[1]
    assert usual > 0.995 * long
