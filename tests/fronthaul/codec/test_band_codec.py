import math
import random

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import cfquant
from cfquant.fronthaul.codec.packet_lists import decode
from tests.support import (
    PAPER,
    UNIT,
    band_se,
    paper_bands,
    paris_bands,
    practice_se,
    rayleigh,
)


def decoded(packets, band, power):
    subcarriers, users, aps, antennas = band.shape[1:]
    sizes = {"subcarriers": subcarriers, "antennas": antennas, "users": users}
    blocks = [
        [
            cfquant.decompress_band(packet, **sizes, power=limit).numpy()
            for packet, limit in zip(sample, np.broadcast_to(power, aps), strict=True)
        ]
        for sample in packets
    ]
    return np.swapaxes(blocks, 1, 2)


def lengths(packets):
    return np.array([[len(packet) for packet in sample] for sample in packets])


def user_se(band, budget, levels=PAPER, truth=None, **options):
    packets = cfquant.compress_band(band, budget, **levels, **options)
    assert lengths(packets).sum(-1).max() <= budget
    assert lengths(packets).max() <= options.get("ap_bytes", budget)
    radiated = decoded(packets, band, levels["power"])
    return band_se(band if truth is None else truth, radiated, levels["noise"])


@pytest.mark.parametrize(
    ("bands", "size", "ratio"),
    [(paper_bands, 256, 1.25), (paper_bands, 128, 1.05), (paris_bands, 128, 1.2)],
)
def test_se_over_practice(bands, size, ratio):
    band = bands(2)
    assert user_se(band, 8 * size).sum() > ratio * practice_se(band).sum()


def test_one_user_gets_maximum_ratio_on_every_subcarrier():
    band = rayleigh(2, 5, 1, 4, 3)
    best = (1 + band.norm(dim=-1).sum(-1).square() / 0.1).log2().mean(1)
    np.testing.assert_allclose(user_se(band, 300, UNIT), best, rtol=0.02)


def test_a_flat_band_costs_no_more_than_one_subcarrier():
    channel = paper_bands(2, 1, users=6, aps=6, antennas=2)
    flat = channel.expand(-1, 300, -1, -1, -1)
    assert user_se(flat, 100).sum() > 0.97 * user_se(channel, 100).sum()


@settings(max_examples=20)
@given(
    shape=st.tuples(st.integers(1, 9), st.integers(1, 6), st.integers(1, 4), st.integers(1, 5)),
    budget=st.sampled_from([0, 1, 3, 5, 17, 60, 300, 1e12]),
    snr=st.floats(-60, 90),
    seed=st.integers(0, 1000),
)
def test_every_limit_always_holds(shape, budget, snr, seed):
    generator, band = np.random.default_rng(seed), rayleigh(3, *shape, seed=seed)
    band[0, :, 0], band[1], band[2, 0] = 0, 0, 0
    _, users, aps, _ = shape
    power, mask = 10 ** generator.uniform(0, 2, aps), generator.random((aps, users)) < 0.8
    caps = generator.integers(0, 40, aps) if seed % 2 else math.inf
    packets = cfquant.compress_band(
        band,
        budget,
        ap_bytes=caps,
        bundles=1 + seed % 11 if seed % 5 else None,
        ap_power=power,
        noise=10 ** (-snr / 10),
        mask=mask,
        objective=("sum-rate", "fair", "max-min")[seed % 3],
        effort=0.3,
    )
    radiated = decoded(packets, band, power)
    assert lengths(packets).sum(-1).max() <= budget
    assert (lengths(packets) <= caps).all()
    assert ((abs(radiated) ** 2).sum((-2, -1)) <= power * (1 + 1e-12)).all()
    assert not radiated.swapaxes(-1, -2)[:, :, ~mask].any()
    assert not any(packets[1])


@pytest.mark.parametrize(
    ("shape", "snr", "budget"),
    [((1, 8, 8), 7, 10), ((16, 16, 1), 70, 70), ((3, 2, 64), 10, 12), ((4, 8, 8), -20, 32)],
)
def test_few_bytes_buy_about_as_much_as_on_one_subcarrier(shape, snr, budget):
    band, levels = rayleigh(1, 1, *shape), {"power": 1.0, "noise": 10 ** (-snr / 10)}
    narrow = decode(
        cfquant.compress(band[0], budget, **levels), shape[2], shape[0], torch.ones(()), "codec"
    )
    assert (
        user_se(band, budget, levels).sum()
        > 0.5 * band_se(band, narrow[None], levels["noise"]).sum()
        > 0
    )


def test_equal_caps_cost_little():
    band = paper_bands(2, 48, users=8, aps=8)
    free, capped = (user_se(band, 320, bundles=2, **cap).sum() for cap in ({}, {"ap_bytes": 40}))
    assert capped > 0.9 * free


def test_objectives_and_error_covariances_steer_the_codec():
    known = cfquant.Scenario(users=12, aps=8, pilots=4).draw_estimates(4, 1, 24, seed=0)
    estimate, truth = known.estimate[:, 0], known.channel[:, 0]
    plain, level = (
        user_se(truth, 100, bundles=1, objective=one) for one in ("sum-rate", "max-min")
    )
    assert level.min(-1).mean() > plain.min(-1).mean() + 0.2
    trusting, robust = (
        user_se(estimate, 200, truth=truth, bundles=1, error_cov=cov).sum()
        for cov in (None, known.error_cov[:, 0])
    )
    assert robust > 1.05 * trusting


@pytest.mark.usefixtures("two_threads")
def test_a_samples_packets_depend_on_nothing_else():
    band, budgets = rayleigh(2, 2, 4, 3, 2, 2), torch.tensor([20, 70])
    together = cfquant.compress_band(band, budgets, **UNIT)
    alone = cfquant.compress_band(2.0**-20 * band[1, 0], 20, power=4.0, noise=0.4 * 2.0**-40)
    assert together[1][0] == alone
    assert cfquant.compress_band(band[0, :0], 20, **UNIT) == []


def test_damaged_packets_give_an_error_or_blocks_within_the_limit():
    band, fuzzer, outcomes = rayleigh(1, 6, 4, 4, 2), random.Random(0), set()
    for packet in filter(None, cfquant.compress_band(band, 200, **UNIT)[0]):
        flipped = bytearray(packet)
        flipped[fuzzer.randrange(len(packet))] ^= 1 << fuzzer.randrange(8)
        cuts = (packet[:length] for length in range(len(packet)))
        noise = (fuzzer.randbytes(fuzzer.choice([1, 9, 70, 100_000])) for _ in range(20))
        for damaged in (flipped, packet + b"\xff", b"\xff" * 40, bytes(40), *cuts, *noise):
            try:
                blocks = decoded([[damaged] * 4], band, 2.0)
            except ValueError as error:
                outcomes.add("damaged" in str(error) and "refused")
            else:
                outcomes.add((abs(blocks) ** 2).sum((-2, -1)).max() <= 2 + 1e-12 and "decoded")
    assert outcomes == {"refused", "decoded"}


def test_bad_input_is_named():
    band = rayleigh(3, 4, 2, 2, 2)
    for change, message in (
        ({"budget_bytes": -1}, "budget_bytes"),
        ({"ap_bytes": math.nan}, "ap_bytes"),
        ({"bundles": 0}, "bundles"),
        ({"effort": 0}, "effort"),
        ({"error_cov": band}, "error_cov"),
        ({"band": band[0, 0]}, "subcarriers"),
        ({"band": band * torch.tensor([1, 1, math.inf]).view(3, 1, 1, 1, 1)}, "sample 2"),
    ):
        with pytest.raises(ValueError, match=message):
            cfquant.compress_band(**({"band": band, "budget_bytes": 10} | UNIT | change))
    agreed = {"subcarriers": 4, "antennas": 2, "users": 2, "power": 1}
    for name, value, message in (
        ("version", 2, "version"),
        ("subcarriers", 10**9, "limit"),
        ("subcarriers", 0, "subcarriers"),
        ("power", -1, "power"),
    ):
        with pytest.raises(ValueError, match=message):
            cfquant.decompress_band(b"a", **(agreed | {name: value}))
