"""`max_rate`, `min_rate` and `bit_price` in `compare`, the benchmark and the commands."""

import csv
import functools
import math
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch

import cfquant
from cfquant import BCD
from cfquant.evaluate.leaderboard.tracks import TRACKS
from tests.support import PAPER, assert_near, paper_channels, user_se

SIZES = {"users": 4, "aps": 4, "antennas": 2}
DRAWN = "--users 4 --aps 4 --antennas 2 --samples 6"
CHANNEL = paper_channels(6, **SIZES)


def test_compare_judges_all_methods_and_tells_those_that_can_design():
    caps = 3 + 4 * torch.rand(6, 4, generator=torch.Generator().manual_seed(0))
    limits = {"max_rate": caps, "min_rate": 2.5, "bit_price": 0.05}
    methods = {"text": "bcd", "layer": functools.partial(BCD()), "ours": "shaped", "free": "wmmse"}
    result = cfquant.compare(methods, CHANNEL, [64], **PAPER, **limits)
    ours, papers = BCD(model="shaped")(CHANNEL, 64, **PAPER, **limits), BCD()(CHANNEL, 64, **PAPER)
    for name, design in (("text", papers), ("layer", papers), ("ours", ours)):
        se = user_se(CHANNEL, design, PAPER["noise"]).minimum(caps)
        assert_near(result.se[name][0], se, 1e-5)
        net = se.sum(-1) - 0.05 * 2 * design.bits.sum((-2, -1))
        expected = {"reached": se >= 2.5, "all_reached": (se >= 2.5).all(-1), "net_se": net}
        for metric, values in expected.items():
            found = result.metrics[metric][name][0].value
            assert found == pytest.approx(float(values.double().mean()), rel=1e-5)
    assert math.isnan(result.metrics["net_se"]["free"][0].value)
    assert "capped at its max_rate" in str(result)
    assert "design for min_rate, and are only judged by it: text, layer, free." in str(result)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"max_rate": -1}, "max_rate must be above 0"),
        ({"max_rate": [1, 2, math.nan, 4]}, "max_rate must be above 0 in every sample"),
        ({"min_rate": [1, 2]}, "min_rate"),
        ({"max_rate": 5, "hardening": True}, "hardening bound is one rate"),
    ],
)
def test_compare_refuses_bad_limits_whatever_the_methods(keywords, message):
    with pytest.raises(ValueError, match=message):
        cfquant.compare({"bcd": "bcd"}, CHANNEL.view(2, 3, 4, 4, 2), [64], **PAPER, **keywords)


def test_the_capped_track_is_the_papers_with_a_cap():
    capped, paper = (TRACKS[x].block(TRACKS[x].cases[0], 0) for x in ("capped", "paper"))
    assert capped.channel.equal(paper.channel)
    assert capped.keywords == paper.keywords | {"max_rate": 7.4}


def test_design_reports_and_stores_them(cli):
    np.savez("h.npz", H=CHANNEL.numpy(), caps=[3.0, 4, 5, np.inf])
    line = f'design h.npz --axes "sample user ap antenna" --power 2 --noise {PAPER["noise"]}'
    line += " --budget 96 --max-rate caps --min-rate 3 --bit-price 0.05 --out r.npz"
    status, output, errors = cli(*shlex.split(line))
    assert status == 0, errors
    with np.load("r.npz") as result:
        assert (result["method"], result["bit_price"]) == ("shaped", 0.05)
        assert (result["se"] <= result["max_rate"]).all()
        assert f"Reached   {(result['se'] >= 3).mean():.1%} of users" in output
        net = result["se"].sum(-1) - 0.1 * result["bits"].sum((-2, -1))
        assert f"Net SE    {net.mean():.2f}" in output
    status, _, errors = cli(*shlex.split(line), "--method", "bcd")
    assert status != 0
    assert "cannot design for --bit-price" in errors
    assert "--method shaped" in errors


def test_the_compare_command_writes_them(cli):
    line = f"compare {DRAWN} --methods bcd shaped --budgets 64 --max-rate 4 --min-rate 3"
    status, output, errors = cli(*line.split())
    assert status == 0, errors
    with Path("results/compare/compare.csv").open() as file:
        papers, ours = csv.DictReader(file)
    assert float(papers["sum_se"]) < float(ours["sum_se"]) <= 4 * float(ours["max_rate"]) == 16
    assert float(papers["metric_reached"]) < float(ours["metric_reached"])
    assert "capped at 4" in output


def test_dimension_designs_for_its_target(cli):
    line = f"dimension {DRAWN} --format shaped --target 3 --share 90 --update-rate 2kHz --layers 4"
    status, _, errors = cli(*line.split())
    assert status == 0, errors
    with Path("results/dimension/dimension.csv").open() as file:
        (answer,) = (
            row for row in csv.DictReader(file) if row["is_answer"] == "1" and "4" in row["limit"]
        )
    layer = BCD(model="shaped", objective="fair", quantizer="matched")

    def least_bytes(**keywords):
        for cap in (4, 8, 12, 16, 20, 24, 28, 32, 40, 44, 52, 64):
            design = layer(CHANNEL, 4 * cap, ap_budget=cap, **PAPER, **keywords)
            if (user_se(CHANNEL, design, PAPER["noise"]) >= 3).double().mean() >= 0.9:
                return max(len(one) for packets in cfquant.pack(design) for one in packets)
        return math.inf

    assert float(answer["user_se"]) >= 3
    assert float(answer["block_bytes"]) == least_bytes(min_rate=3) < least_bytes()
