"""Bands with a DC carrier, guard bands, or users who have only some of the subcarriers."""

import functools

import pytest
import torch

import cfquant
from cfquant import BCD, oran
from cfquant.fronthaul.bands.bundles import at_nodes
from cfquant.fronthaul.bands.problem import as_problem
from tests.options import uniform
from tests.support import PAPER, UNIT, assert_near, band_se, paper_bands, rayleigh

CENTRE = slice(22, 25)  # of 48: the middle subcarrier, and the most central node


def designed(method):
    return lambda band: cfquant.transmit(method(band, 192, bundle=48, **PAPER), "matched")


def decoded(band):
    agreed = {"subcarriers": 48, "antennas": 4, "users": 3, "power": PAPER["power"]}
    blocks = [
        [cfquant.decompress_band(packet, **agreed)[0] for packet in packets]
        for packets in cfquant.compress_band(band, 80, bundles=1, objective="fair", **PAPER)
    ]
    return torch.stack([torch.stack(each) for each in blocks]).unsqueeze(1)


def weights(method, **keywords):
    return lambda band: method(band, bundle=48, **keywords, **PAPER).radiated


fair = functools.partial(BCD, objective="fair", quantizer="matched")
METHODS = {
    "sweep": designed(BCD(quantizer="matched")),
    "joint in PyTorch": designed(fair(6, update="joint", backend="torch")),
    "passes": designed(fair(passes=2)),
    "shaped": designed(fair(model="shaped", breadth=2)),
    "network": designed(cfquant.Unrolled(2, objective="fair", quantizer="matched")),
    "greedy": designed(cfquant.greedy_bits),
    "rzf": designed(cfquant.uniform_rzf),
    "wmmse": lambda band: cfquant.wmmse(band, bundle=48, iterations=20, **PAPER),
    "codec": decoded,
    "o-ran": weights(oran.design, width=6, effort=0.3),
    "o-ran in bytes": weights(oran.design, budget_bytes=200, objective="fair", effort=0.3),
    "practice": weights(oran.practice),
}


def nulled(band, subcarriers, rows=slice(None), depth=0.0):
    band = band.clone()
    noise = rayleigh(*band.shape, seed=5, dtype=band.dtype) * band.abs().mean((1, 3, 4), True)
    band[:, subcarriers, rows] = depth * noise[:, subcarriers, rows]
    return band


@pytest.mark.parametrize("name", METHODS)
@torch.no_grad()
def test_no_user_does_much_worse_than_with_the_precoder_of_the_band_without_nulls(name):
    whole = paper_bands(2, 48, users=3, aps=3)
    cases = {
        "one user": nulled(whole, CENTRE, 0),
        "all users": nulled(whole, CENTRE),
        "nearly zero": nulled(whole, CENTRE, 0, 1e-3),
        "all nodes": nulled(whole, slice(2, None, 4), 0),
        "a guard band": nulled(whole, slice(16, None)),
        "no common subcarrier": nulled(nulled(whole, slice(20, None), 0), slice(28), 1),
    }
    found = METHODS[name](torch.cat([whole, *cases.values()])).split(len(whole))
    for (case, band), radiated in zip(cases.items(), found[1:], strict=True):
        se, plain = (band_se(band, x, PAPER["noise"], 48).mean(0) for x in (radiated, found[0]))
        assert (se > 0.8 * plain).all(), case
        assert se.sum() > 0.95 * plain.sum(), case


def test_a_user_whom_the_nodes_miss_is_served_in_an_otherwise_flat_bundle():
    band = nulled(paper_bands(1, 1, users=3, aps=3).expand(-1, 48, -1, -1, -1), slice(1, None), 0)
    design = fair()(band, None, bits=torch.full((3, 3), 12), bundle=48, **PAPER)
    se = torch.from_numpy(band_se(band, design.precoder, PAPER["noise"], 48))
    assert se[0, 0] > 1 / 48
    assert_near(-design.objective[:, 0, -1], (se + 0.01).log().sum(-1), 1e-3)


def test_a_null_on_a_users_only_link_or_on_one_of_its_antennas_silences_no_stream():
    band = rayleigh(1, 1, 2, 2, 2).repeat(1, 5, 1, 1, 1)
    band[:, 2, 0, 0] = 0
    masked = BCD()(band, 64, bundle=5, mask=torch.eye(2, dtype=torch.bool), **UNIT)
    band[:, 2, 0] = 0
    streams = BCD()(band, 64, bundle=5, user_antennas=2, streams=2, **UNIT)
    for design in (masked, streams):
        assert (design.precoder.abs().square().sum((-3, -2)) > 0.01).all()


@pytest.mark.parametrize("antennas", [1, 2])
def test_error_cov_stays_with_its_subcarrier(antennas):
    band = nulled(rayleigh(2, 3, 4, 2, 2), 1, slice(antennas))
    errors = 0.2 * uniform(2, 3, 4, 2, 1, 1) * torch.eye(2)
    moved = [part.clone() for part in (band, errors)]
    for part in moved:  # the first user's null is now where no start looks
        part[:, :, :antennas] = part[:, [2, 0, 1], :antennas]
    keywords = {"bundle": 3, "user_antennas": antennas, **UNIT}
    for design in (
        lambda h, e: BCD(3)(h, 40, error_cov=e, **keywords).precoder,
        lambda h, e: oran.design(h, width=4, per_prb=1, error_cov=e, **keywords).radiated,
    ):
        assert_near(design(band, errors), design(*moved))


def test_the_formats_do_not_take_a_null_for_noise_that_replaces_error_cov():
    band = nulled(rayleigh(1, 1, 2, 2, 2).repeat(1, 24, 1, 1, 1), 13)
    errors = 0.01 * torch.eye(2).expand(2, 2, 2, 2)
    inputs = at_nodes(as_problem(band, error_cov=errors, power=1, noise=1), 24)[0]
    assert_near(inputs.error_cov[0, 0, :2], errors, 1e-7)


@pytest.mark.parametrize("backend", ["kernel", "torch"])
def test_gradients_match_finite_differences(backend):
    heard = nulled(torch.ones(1, 5, 2, 1, 1, dtype=torch.complex128), [1, 4], 0)

    def se(band):
        design = BCD(2, backend=backend)(band * heard, 30, bundle=3, **UNIT)
        return cfquant.expected_se(band * heard, design, noise=UNIT["noise"], bundle=3).sum()

    band = rayleigh(1, 1, 2, 2, 2) + 0.2 * rayleigh(1, 5, 2, 2, 2, seed=1)
    assert torch.autograd.gradcheck(se, band.requires_grad_(), fast_mode=True)


def test_closed_forms_take_each_user_at_its_nearest_subcarrier_to_the_middle():
    band = nulled(nulled(rayleigh(2, 7, 3, 2, 2), [2, 3], 0), 3, 1)
    seen = torch.stack([band[:, 4, 0], band[:, 2, 1], band[:, 3, 2]], 1)
    design = cfquant.uniform_rzf(band, 48, bundle=7, **UNIT)
    assert_near(design.precoder[:, 0], cfquant.uniform_rzf(seen, 48, **UNIT).precoder)


def test_the_middle_modifier_sees_the_same_subcarriers():
    band = nulled(rayleigh(2, 7, 3, 2, 2), [2, 3], 0)
    methods = {"own": "uniform-rzf", "middle": "uniform-rzf+middle"}
    se = cfquant.compare(methods, band, [48], bundle=7, **UNIT).se
    assert_near(se["middle"], se["own"], 1e-6)
