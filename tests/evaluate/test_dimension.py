"""`cfquant dimension`."""

import csv
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch

import cfquant
from cfquant import oran
from cfquant.evaluate.least_cap import Study
from cfquant.evaluate.methods import Method
from cfquant.evaluate.problems import Chunk
from cfquant.fronthaul.dimensioning import Answer, Carrier, level_of
from tests.bands import plain_se
from tests.support import PAPER

SIZES = {"users": 4, "aps": 4, "antennas": 2}
DRAWN = "--users 4 --aps 4 --antennas 2 --samples 5 --update-rate 2kHz --precision double"
BANDS = f"{DRAWN} --subcarriers 24"


@pytest.fixture
def ask(cli):
    def run(line):
        status, output, errors = cli("dimension", *shlex.split(line))
        assert status == 0, errors
        with Path("results/dimension/dimension.csv").open() as file:
            trials = [
                {name: x if name == "limit" else float(x) for name, x in row.items()}
                for row in csv.DictReader(file)
            ]
        return trials, output + errors

    return run


def test_rates_of_a_100_mhz_carrier():
    carrier = Carrier(blocks=273, spacing=30e3, update_rate=2000, data_width=9)
    assert carrier.data(1) == pytest.approx(273 * 28 * 8 * 14 * 2000 / 1e6)  # 28 bytes a block
    assert carrier.weights(6) == pytest.approx(26.208)


def test_the_level_is_reached_by_the_share_and_no_higher_one_is():
    se = np.random.default_rng(0).permutation(100.0 + np.arange(40)).reshape(10, 4)
    assert [level_of(se, np.arange(10), share).value for share in (1, 0.95, 0.94)] == [
        100,
        102,
        102,
    ]


def test_the_interval_covers_the_truth_although_a_setups_users_are_alike():
    random, covered = np.random.default_rng(0), 0
    for _ in range(60):
        se = 0.9 * random.normal(size=(40, 1)) + 0.19**0.5 * random.normal(size=(40, 16))
        level = level_of(se.reshape(160, 4), np.arange(40).repeat(4), 0.8)
        covered += level.low <= -0.8416 <= level.high
    assert covered >= 52  # resampling users, or samples, covers in about half


def test_the_answer_meets_the_target_and_the_cap_below_does_not(ask):
    trials, text = ask(f"{BANDS} --target 3 --share 70 --bundle 24 --layers 4 2")
    full = [trial for trial in trials if trial["limit"] == "up to 4 layers"]
    place = [trial["is_answer"] for trial in full].index(1)
    band = cfquant.Scenario(**SIZES).draw_band(5, 1, 24, dtype=torch.complex128)[:, 0]
    for trial, meets in ((full[place - 1], False), (full[place], True)):
        cap = 2 * trial["block_bytes"]
        weights = oran.design(band, bundle=24, ap_bytes=cap, objective="fair", **PAPER)
        assert ((plain_se(band, weights.radiated, 24) >= 3).mean() >= 0.7) == meets
    assert full[place]["block_bytes"] < 1.26 * full[place - 1]["block_bytes"]
    assert full[place]["layers_most"] == (weights.width > 0).sum(-1).max()
    assert max(t["layers_most"] for t in trials if t["limit"] == "up to 2 layers") == 2
    cheapest = min(t["total_mbps"] for t in trials if t["is_answer"] and t["limit"] != "practice")
    assert f"each link must carry {cheapest:,.0f} Mbit/s" in text
    assert Path("results/dimension/dimension.png").exists()


def test_two_aps_need_two_layers_each_to_serve_four_users():
    band = torch.full((1, 12, 4, 2, 2), 0.01, dtype=torch.complex128)
    band[..., :2, 0, :] = band[..., 2:, 1, :] = torch.eye(2)
    study = Study([Chunk(band, band, {"power": 1.0, "noise": 0.01}, np.arange(1))], share=1)
    method = Method.named("oran", objective="fair", own_bundle=12)
    assert [study.fewest_layers(method, target, 4) for target in (5, 7)] == [2, None]


def test_a_target_out_of_reach(ask):
    trials, text = ask(f"{BANDS} --target 30 --format band-codec")
    assert "The target cannot be met" in text
    assert not any(trial["is_answer"] for trial in trials)


def test_a_file_with_no_band(ask):
    np.save("h.npy", cfquant.Scenario(**SIZES).draw(5, seed=0)[:, 0].numpy())
    reading = '--axes "sample user ap antenna" --power 2W --noise -92dBm --spacing 15kHz'
    trials, text = ask(f"h.npy {reading} --target 2 --update-rate 1000 --format codec --layers 1")
    assert "as if the channel were flat" in text
    assert trials[-1]["data_most_mbps"] == pytest.approx(273 * 28 * 8 * 14 * 1000 / 1e6)


@pytest.mark.parametrize("source", ["drawn", "band", "paths"])
def test_the_spacing_is_the_carriers_whatever_the_entries(source, cli, monkeypatch):
    seen = []

    def stop(options, source, study, ours, others):
        seen.append((study.chunks[0].channel, next(iter(ours.values())).carrier.spacing))

    monkeypatch.setattr("cfquant.cli.dimension.publish", stop)
    monkeypatch.setattr(Study, "answers", lambda *_: [("any", Answer([], None, None, None))])
    monkeypatch.setattr(Study, "yardsticks", lambda *_: {})
    band = cfquant.Scenario(**SIZES, spacing=360e3).draw_band(5, 1, 4, dtype=torch.complex128)[:, 0]
    np.save("h.npy", band.numpy())
    file = "h.npy --power 2W --noise -92dBm --update-rate 2kHz --precision double --axes"
    words = {
        "drawn": f"{DRAWN} --subcarriers 4",
        "band": f'{file} "sample subcarrier user ap antenna"',
        "paths": f'{file} "sample tap user ap antenna" --subcarriers 4 --delays 50ns',
    }[source]
    if source == "paths":
        delays = 50e-9 * torch.arange(4.0, dtype=torch.float64).expand(1, 1, 1, 4)
        band = cfquant.band_from_paths(band.movedim(1, -1), delays, subcarriers=4, spacing=360e3)
    for spacing in ("", "--spacing 30kHz", "--spacing 360kHz"):
        errors = cli("dimension", *shlex.split(f"{words} --target 2 --per-prb 1 {spacing}"))[2]
        assert ("the carrier's subcarriers" in errors) == ("360" in spacing)
    assert [spacing for _, spacing in seen] == [30e3, 30e3, 360e3]
    for channel, _ in seen[:2]:
        torch.testing.assert_close(channel, band, rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--share 0.95", "in percent"),
        ("--layers 5", "at most 4"),
        ("--format band-codec --width 4", "does not take a width"),
        ("--update-rate fast", "such as 500 or 2kHz"),
    ],
)
def test_refusals(words, message, cli):
    status, _, errors = cli("dimension", *shlex.split(f"{BANDS} --target 2 {words}"))
    assert (status > 0, message in errors) == (True, True)
