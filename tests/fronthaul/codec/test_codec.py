import dataclasses
import itertools
import math
import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cfquant
from benchmarks import small_networks
from cfquant.fronthaul.codec import model
from cfquant.fronthaul.codec.packet_lists import decode, link_bytes
from cfquant.networks.earlier import EarlierUnrolled
from tests.support import (
    PAPER,
    UNIT,
    ap_load,
    assert_near,
    paper_channels,
    rayleigh,
    real_data,
    sum_se,
)


def decoded(packets, channel, power=2.0, scheme="codec"):
    return decode(packets, channel.shape[-1], channel.shape[-3], torch.as_tensor(power), scheme)


def codec_se(channel, budget, levels=PAPER, **options):
    packets = cfquant.compress(channel, budget, **levels, **options)
    assert link_bytes(packets).sum(-1).max() <= budget
    radiated = decoded(packets, channel, levels["power"])
    return cfquant.spectral_efficiency(channel, radiated, noise=levels["noise"]), link_bytes(
        packets
    )


def yardstick(channel):
    return sum_se(channel, cfquant.BCD()(channel, 4096, **PAPER), PAPER["noise"]).mean()


@pytest.mark.parametrize(("budget", "ratio"), [(128, 0.97), (192, 1.1), (512, 1.5), (1024, 1.6)])
def test_se_from_decoded_packets(budget, ratio):
    channel = paper_channels(64)
    se, lengths = codec_se(channel, budget)
    assert se.sum(-1).mean() > ratio * yardstick(channel)
    assert lengths.sum(-1).double().mean() > 0.98 * budget


@pytest.mark.parametrize("kept", [16, 3])
def test_ray_traced_channels_even_with_most_links_zero(kept):
    channel = torch.from_numpy(np.load(real_data("etoile.npy")))
    norms = channel.norm(dim=-1, keepdim=True)
    channel = channel * (norms >= norms.topk(kept, -2).values[..., -1:, :])
    assert codec_se(channel, 256)[0].sum(-1).mean() > yardstick(channel)


@pytest.mark.parametrize(
    ("sizes", "decibels"),
    [((8, 6, 2), 0), ((6, 12, 1), 30), ((4, 2, 8), 0), ((8, 8, 4), -35), ((18, 6, 4), 0)],
)
def test_se_rises_with_the_budget_to_that_of_wmmse(sizes, decibels):
    channel = paper_channels(16, **dict(zip(("users", "aps", "antennas"), sizes, strict=True)))
    levels = {"power": 2.0, "noise": PAPER["noise"] * 10 ** (-decibels / 10)}
    curve = [
        codec_se(channel, math.prod(sizes) * bits // 4, levels)[0].sum(-1).mean()
        for bits in (0.5, 1, 2, 12)
    ]
    assert curve == sorted(curve)
    ceiling = cfquant.spectral_efficiency(
        channel, cfquant.wmmse(channel, **levels), noise=levels["noise"]
    )
    assert curve[-1] > 0.96 * ceiling.sum(-1).mean()


@given(
    shape=st.tuples(st.integers(1, 10), st.integers(1, 4), st.integers(1, 5)),
    budget=st.sampled_from([0, 1, 2, 5, 17, 60, 300, 1e12]),
    snr=st.floats(-60, 90),
    seed=st.integers(0, 1000),
)
def test_budget_power_and_mask_always_hold(shape, budget, snr, seed):
    generator, channel = torch.Generator().manual_seed(seed), rayleigh(3, *shape, seed=seed)
    channel[0, 0], channel[1] = 0, 0
    power = 10 ** (2 * torch.rand(shape[1], generator=generator, dtype=torch.float64))
    mask = torch.rand((shape[1], shape[0]), generator=generator) < 0.8
    caps = torch.randint(30, (shape[1],), generator=generator) if seed % 2 else math.inf
    packets = cfquant.compress(
        channel,
        budget,
        ap_power=power,
        noise=10 ** (-snr / 10),
        mask=mask,
        ap_bytes=caps,
        effort=0.2,
    )
    assert (link_bytes(packets) <= caps).all()
    radiated = decoded(packets, channel, power)
    assert link_bytes(packets).sum(-1).max() <= budget
    assert (ap_load(radiated) <= power * (1 + 1e-12)).all()
    assert not radiated.mT[:, ~mask].any()
    assert not any(packets[1])


@pytest.mark.usefixtures("two_threads")
def test_a_samples_packets_depend_on_nothing_else():
    channel, budgets = rayleigh(2, 3, 4, 3, 2), torch.tensor([20, 30, 45])
    together = cfquant.compress(channel, budgets, **UNIT)
    assert together[1][2] == cfquant.compress(channel[1, 2], 45, **UNIT)
    assert together[0] == cfquant.compress(
        2.0**-20 * channel[0], budgets, power=4.0, noise=0.4 * 2.0**-40
    )
    assert cfquant.compress(channel[0, :0], 20, **UNIT) == []


def test_objective_and_priority_steer_the_codec():
    channel = paper_channels(24, aps=4)
    plain, fair = (codec_se(channel, 128, objective=name)[0] for name in ("sum-rate", "fair"))
    assert fair.quantile(0.05) > plain.quantile(0.05) + 0.3
    favoured = codec_se(channel, 128, priority=[5, 0] + [1] * 14)[0]
    assert favoured[:, 0].mean() > plain[:, 0].mean() + 1
    assert not favoured[:, 1].any()


@pytest.mark.parametrize(
    ("users", "aps", "antennas", "side", "seed", "budget", "papers"),
    [
        (1, 4, 64, 100, 821, 66, 18.8),
        (1, 16, 1, 30, 1914, 18, 21.7),
        (8, 2, 4, 30, 960, 11, 12.0),
        (2, 1, 16, 2000, 519, 65, 4.6),
    ],
)
def test_odd_networks_that_once_got_nothing(users, aps, antennas, side, seed, budget, papers):
    channel = paper_channels(1, seed, users=users, aps=aps, antennas=antennas, side=side)
    assert codec_se(channel, budget)[0].sum() > papers


def test_small_networks_get_about_as_much_as_from_the_papers_packets():
    ratios = map(small_networks.ratio, itertools.islice(small_networks.cases(seed=1), 50))
    assert min(ratios) > 0.85


def test_se_rises_with_the_budget_at_one_large_ap():
    channel = paper_channels(4, users=4, aps=1, antennas=64)
    curve = [codec_se(channel, budget)[0].sum() for budget in (5, 32, 128, 512)]
    assert 0 < curve[0] < curve[1] < curve[2] < curve[3]


def test_a_cap_on_each_link_is_met_at_little_cost():
    channel = paper_channels(8)
    (free, longest), (capped, lengths) = (
        codec_se(channel, 256, ap_bytes=cap) for cap in (None, 20)
    )
    assert lengths.max() <= 20 < longest.max()
    assert capped.sum() > 0.95 * free.sum()


def test_error_covariances_help_on_the_true_channel():
    known = cfquant.Scenario(users=8, aps=8, pilots=4, angular_spread=15).draw_estimates(12, seed=0)
    truth, estimate = known.channel[:, 0], known.estimate[:, 0]
    trusting, robust = (
        cfquant.spectral_efficiency(
            truth,
            decoded(cfquant.compress(estimate, 128, **PAPER, error_cov=cov), truth),
            noise=PAPER["noise"],
        ).sum()
        for cov in (None, known.error_cov[:, 0])
    )
    assert robust > 1.05 * trusting


def test_bad_input_is_named():
    channel = rayleigh(3, 2, 2, 2)
    for options in ({"ap_budget": 5}, {"error_cov": channel}, {"ap_bytes": -1}):
        with pytest.raises((TypeError, ValueError), match=next(iter(options))):
            cfquant.compress(channel, 10, **UNIT, **options)
    with pytest.raises(ValueError, match="budget_bytes"):
        cfquant.compress(channel, -1, **UNIT)
    channel[2, 0, 0, 0] = math.nan
    with pytest.raises(ValueError, match="sample 2"):
        cfquant.compress(channel, 10, **UNIT)
    for change, message in (
        ({"version": 2}, "version"),
        ({"users": 10**9}, "limit"),
        ({"power": -1}, "power"),
        ({"scheme": "zip"}, "scheme"),
    ):
        with pytest.raises(ValueError, match=message):
            cfquant.decompress(b"a", **({"antennas": 2, "users": 2, "power": 1} | change))


@pytest.mark.parametrize("scheme", model.SCHEMES)
def test_damaged_packets_give_an_error_or_a_block_within_the_limit(scheme):
    channel, fuzzer = paper_channels(2), random.Random(0)
    if scheme == "codec":
        packets = cfquant.compress(channel, 400, **PAPER)
    else:
        packets = cfquant.pack(cfquant.BCD()(channel, 2048, **PAPER), scheme)
    outcomes = []
    for packet in (packet for sample in packets for packet in sample if packet):
        flipped = bytearray(packet)
        flipped[fuzzer.randrange(len(packet))] ^= 1 << fuzzer.randrange(8)
        cuts = (packet[:length] for length in fuzzer.choices(range(len(packet)), k=5))
        noise = (fuzzer.randbytes(fuzzer.choice([1, 9, 70, 100_000])) for _ in range(8))
        for damaged in (flipped, packet + b"\xff", b"\xff" * 40, bytes(40), *cuts, *noise):
            try:
                block = cfquant.decompress(damaged, antennas=4, users=16, power=2.0, scheme=scheme)
            except ValueError as error:
                outcomes.append("damaged" in str(error) and "refused")
            else:
                outcomes.append(bool(ap_load(block) <= 2 + 1e-12) and "decoded")
    assert set(outcomes) == {"refused", "decoded"}


@pytest.mark.parametrize("budget", [0, 20, 100, 1e4])
def test_paper_packets_carry_what_transmit_radiates(budget):
    channel, power = rayleigh(6, 5, 3, 2), torch.tensor([1.0, 2, 4])
    design = cfquant.BCD()(channel, budget, ap_power=power, noise=0.1)
    packets = cfquant.pack(design)
    assert_near(decoded(packets, channel, power, "fixed"), cfquant.transmit(design), 1e-12)
    overhead = 8 * link_bytes(packets) - 2 * 2 * design.bits.sum(-1)
    assert ((overhead >= 0) & (overhead < 5 * 5 + 8)).all()


def test_matched_packets_pay_for_their_scales_and_lose_little():
    channel = paper_channels(32)
    design = cfquant.BCD(quantizer="matched")(channel, 2048, **PAPER)
    packets = cfquant.pack(design)
    extra = 8 * (link_bytes(packets).sum() - link_bytes(cfquant.pack(design, "fixed")).sum())
    assert float(extra / (design.bits > 0).sum()) == pytest.approx(5, abs=0.1)
    se = cfquant.spectral_efficiency(
        channel, decoded(packets, channel, 2.0, "matched"), noise=PAPER["noise"]
    )
    assert_near(se.sum(-1).mean(), sum_se(channel, design, PAPER["noise"]).mean(), 0.015)


@pytest.mark.parametrize(
    ("quantizer", "budget", "gain"),
    [
        ("fixed", 512, 1.3),
        ("fixed", 1024, 1.3),
        ("fixed", 2048, 1.5),
        ("fixed", 4096, 1.5),
        ("matched", 1024, 1.1),
    ],
)
def test_error_feedback_gains_in_the_papers_format(quantizer, budget, gain):
    channel = paper_channels(16)
    design = cfquant.BCD(quantizer=quantizer)(channel, budget, **PAPER)
    better = cfquant.error_feedback(channel, design, noise=PAPER["noise"])
    before, after = (sum_se(channel, one, PAPER["noise"]) for one in (design, better))
    assert torch.equal(better.bits, design.bits)
    assert (after >= before).all()
    assert after.mean() > gain * before.mean()
    assert_near(
        decoded(cfquant.pack(better), channel, 2.0, quantizer), cfquant.transmit(better), 1e-5
    )


@pytest.mark.parametrize(
    "method", [cfquant.uniform_rzf, cfquant.maximum_ratio, EarlierUnrolled(2, generation=1)]
)
def test_error_feedback_takes_any_design(method):
    channel = rayleigh(2, 3, 3, 4, 2)
    channel[0, 0] = 0
    design = method(channel, 48, **UNIT)
    better = cfquant.error_feedback(channel, design, noise=0.1)
    lead = sum_se(channel, better, 0.1) - sum_se(channel, design, 0.1)
    assert lead.min() >= -1e-9
    assert lead.mean() > 0.5
    with pytest.raises(ValueError, match="sample 0, 0"):
        cfquant.pack(dataclasses.replace(design, precoder=design.precoder * math.nan))


@pytest.mark.parametrize("power", [1e14, 1e22])
def test_an_absurd_snr_still_gives_good_packets(power):
    """Past 140 dB the factorizations would lose their ridges, and their NaN would be an index."""
    scenario = cfquant.Scenario(users=3, aps=24, power=power)
    channel = scenario.draw(10, seed=5, split="validation", dtype=torch.complex128)[:, 0]
    packets = cfquant.compress(channel, 512, power=power, noise=scenario.noise)
    se = cfquant.spectral_efficiency(
        channel, decoded(packets, channel, power), noise=scenario.noise
    )
    assert se.sum(-1).mean() > 90
