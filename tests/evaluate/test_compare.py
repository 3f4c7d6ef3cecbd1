"""`cfquant.compare`, a user's own methods in `cfquant compare`, and the simple rivals."""

import csv
import dataclasses
import functools
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from matplotlib.figure import Figure

import cfquant
from cfquant.networks.loading import imported
from cfquant.problem.rows import as_rows
from cfquant.solver.baselines import _flat_maps
from tests.own_network import Rescorer
from tests.support import (
    FORMATS,
    PAPER,
    ROOT,
    UNIT,
    assert_feasible,
    assert_near,
    paper_channels,
    rayleigh,
    sum_se,
    user_se,
)

H = rayleigh(6, 3, 4, 2)
BCD = cfquant.BCD(3)
MASK = torch.arange(12).view(4, 3) % 2 == 0
FILE = ("h.npy", "--axes", "sample user ap antenna", "--power", 1, "--noise", 0.1)


def rows():
    return list(csv.DictReader(Path("results/compare/compare.csv").read_text().splitlines()))


def test_any_callable_is_judged_by_what_it_radiates_and_gets_only_what_was_given():
    def pair(channel, budget, *, power, noise):
        design = BCD(channel, budget, power=power, noise=noise)
        channel.zero_()
        return design.precoder, design.bits

    network = Rescorer()
    methods = {"pair": pair, "exact": BCD, "mine": network}
    result = cfquant.compare(methods, H, budgets=[60, 30], **UNIT)
    assert network.training
    for name, method in (("pair", BCD), ("exact", BCD), ("mine", network.eval())):
        expected = [user_se(H, method(H, budget, **UNIT), 0.1) for budget in (60, 30)]
        assert_near(result.se[name], torch.stack(expected).detach(), 1e-12)
    assert result.ratio("pair", "exact")[0] == pytest.approx((1, 0), abs=1e-6)


def test_designs_follow_the_estimate_and_each_samples_options(monkeypatch):
    monkeypatch.setattr("cfquant.evaluate.problems._MOST_AT_ONCE", 4)
    estimate, noise = H + 0.3 * rayleigh(6, 3, 4, 2, seed=1), torch.linspace(0.1, 1, 6)
    problem = {"power": 1.0, "noise": noise, "mask": MASK, "ap_budget": 12}
    result = cfquant.compare({"exact": BCD}, H, [40], estimate=estimate, **problem)
    assert_near(result.se["exact"][0], user_se(H, BCD(estimate, 40, **problem), noise), 1e-12)


def louder(channel, budget, **problem):
    design = BCD(channel, budget, **problem)
    return dataclasses.replace(design, precoder=2 * design.precoder)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (lambda h, budget, **p: BCD(h, 2 * budget, **p), {}, "bits of a budget of 40"),
        (louder, {}, "over its limit 1"),
        (lambda h, budget, **p: BCD(h, budget, power=2, noise=0.1), {}, "another power"),
        (lambda h, budget, **p: 1.01 * cfquant.wmmse(h, iterations=1, **p), {}, "over its limit"),
        (lambda h, budget, **p: BCD(h, budget, **UNIT), {"mask": MASK}, "mask forbids"),
        (lambda h, budget, **p: BCD(h, budget, **UNIT), {"ap_budget": 4}, "whose cap is 4"),
        (lambda h, budget, **p: BCD(h[:1], budget, **p), {}, "of shape"),
        (lambda h, budget, **p: None, {}, "returned a NoneType"),
        (cfquant.uniform_rzf, {"mask": MASK}, "does not take the keyword mask"),
    ],
)
def test_a_method_that_breaks_a_limit_is_named(method, options, message):
    with pytest.raises(ValueError, match=f"cheat.*{message}"):
        cfquant.compare({"exact": BCD, "cheat": method}, H, [40], **UNIT, **options)


@pytest.mark.parametrize("order", ["setup realization", "realization setup"])
def test_intervals_follow_setups(order, cli):
    channel = cfquant.Scenario(users=3, aps=4, antennas=2).draw(4, 5, seed=0)
    setups = sum_se(channel, BCD(channel, 60, **PAPER), PAPER["noise"]).mean(1).double().numpy()
    expected = setups.mean(), scipy.stats.t.ppf(0.975, 3) * scipy.stats.sem(setups)
    result = cfquant.compare({"exact": BCD}, channel, [60], **PAPER)
    assert result.sum_se("exact")[0] == pytest.approx(expected, rel=1e-5)

    np.save("h.npy", (channel if order[0] == "s" else channel.transpose(0, 1)).numpy())
    words = "--axes", f"{order} user ap antenna", "--power", 2, "--noise", PAPER["noise"]
    output = cli("compare", "h.npy", *words, "--budgets", 60, "--methods", "bcd:3")[1]
    assert "over 4 setups" in output
    assert float(rows()[0]["sum_se_margin"]) == pytest.approx(expected[1], rel=1e-4)


def test_plots_hold_the_results_on_the_callers_axes_with_names_as_text():
    name, network = r"_my $\net$", cfquant.Unrolled(3, rounds=2)
    methods = {name: BCD, "learned": network, "rzf": cfquant.uniform_rzf}
    result = cfquant.compare(methods, H, [60, 30], by_iteration=True, **UNIT)
    figure = Figure()
    panels = dict(zip(("budget", "iteration", "time", "cdf"), figure.subplots(4), strict=True))
    for against, axes in panels.items():
        assert result.plot(against, axes, budget=30) is axes
        assert [text.get_text() for text in axes.get_legend().get_texts()] == list(methods)
    figure.draw_without_rendering()

    def curve(against, method=0):
        return panels[against].get_lines()[method].get_ydata()

    assert_near(curve("budget"), result.se[name].sum(-1).mean(-1).flip(0), 1e-9)
    early = [sum_se(H, cfquant.BCD(n)(H, 30, **UNIT), 0.1).mean() for n in (1, 2, 3)]
    assert_near(curve("iteration"), torch.stack(early), 1e-9)
    assert len(set(curve("iteration", 1))) == network.layers
    assert result.plot("iteration").lines[1].get_xdata().tolist() == [2, 4, 6]  # its rounds
    levels = panels["cdf"].get_lines()[0].get_xdata()
    assert levels[-1] == pytest.approx(float(result.se[name][1].max()), abs=1e-3)
    with pytest.raises(ValueError, match="budget_bytes"):
        result.plot("bytes")


def test_a_budget_in_bytes_and_the_ratio_over_the_best_rival():
    codec = functools.partial(cfquant.compress, effort=0.5)
    methods = {"exact": BCD, "codec": codec, "rzf": cfquant.uniform_rzf, "mr": "maximum-ratio"}
    result = cfquant.compare(methods, H, budget_bytes=[30], **UNIT)
    means = {name: float(se.sum(-1).mean()) for name, se in result.se.items()}
    exact, *_ = table = list(result.rows())
    assert all(20 < row["used"] <= 30 for row in table)
    assert exact["over_rival"] == pytest.approx(means["exact"] / max(means["rzf"], means["mr"]))
    assert "bytes" in result.plot().get_xlabel()


def test_the_command_takes_a_users_module_and_saved_precoders(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("cfquant.evaluate.drawing.save", lambda *_: None)
    shutil.copy(ROOT / "tests" / "own_network.py", ".")
    np.save("h.npy", H.numpy())
    for budget in (30, 60):
        cli("design", *FILE, "--iterations", 2, "--budget", budget, "--out", f"r{budget}.npz")
    words = "compare", *FILE, "--precision", "double", "--budgets", 30, 60, "--methods"
    assert cli(*words, "bcd:2", "own_network:EXACT", "saved:r{budget}.npz")[0] == 0
    assert [float(row["ratio"]) for row in rows()] == pytest.approx([1] * 6)
    for method, message in (
        ("saved:r60.npz", "bits of a budget of 30"),
        ("own_network:nothing", "cannot load own_network:nothing"),
        ("own_network:broken", "own_network.py, line"),
        ("own_network:Rescorer:h.npy", "as a safetensors file"),
    ):
        status, _, errors = cli(*words, method)
        assert (status, message in errors) == (1, True), errors


def test_weights_of_a_users_network_version_1(tmp_path):
    content = (FORMATS / "state_dict_v1.safetensors").read_bytes()
    network = imported(f"tests.own_network:Rescorer:{FORMATS / 'state_dict_v1.safetensors'}")
    assert (network.iterations, network.head[0].bias.tolist()) == (3, [0.5, -2])
    (tmp_path / "w").write_bytes(content[:-4] + b"\1\2\3\4")
    with pytest.raises(ValueError, match="checksum"):
        imported(f"tests.own_network:Rescorer:{tmp_path / 'w'}")


def test_strongest_aps_gives_one_number_of_bits_to_each_users_strongest():
    channel = paper_channels(24)
    design = cfquant.strongest_aps(channel, 4096, **PAPER)
    assert_feasible(design, 4096, PAPER["power"])
    gains, sent = channel.abs().square().sum(-1).mT, design.bits > 0
    assert all(len(bits[bits > 0].unique()) == 1 for bits in design.bits)
    assert (gains.where(sent, 1).amin(-2) > gains.where(~sent, 0).amax(-2)).all()
    assert (sent.sum(-2).amax(-1) - sent.sum(-2).amin(-1) <= 1).all()
    assert (4096 - 4 * design.bits.sum((1, 2)) < 4 * design.bits.amax((1, 2))).all()
    own, joint = (
        sum_se(channel, one, PAPER["noise"]).mean()
        for one in (design, cfquant.BCD()(channel, 4096, **PAPER))
    )
    assert own > 1.3 * joint


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
def test_strongest_aps_loses_nothing_by_the_widths_that_it_skips(quantizer):
    channel, layer = paper_channels(4), cfquant.BCD(quantizer=quantizer)
    budgets = torch.tensor([512, 2048, 7168, 20_000])

    def merit(design):
        return cfquant.expected_se(channel, design, noise=PAPER["noise"]).sum(-1)

    maps = _flat_maps(*as_rows(channel, budgets, PAPER))
    each = torch.stack([merit(layer(channel, None, bits=bits, **PAPER)) for bits in maps])
    found = cfquant.strongest_aps(channel, budgets, quantizer=quantizer, **PAPER)
    torch.testing.assert_close(merit(found), each.amax(0), rtol=1e-4, atol=0)


def test_strongest_aps_keeps_to_caps_and_masks_and_spoils_only_a_bad_sample():
    channel, caps = H.clone(), torch.tensor([4, 8, 100, 0])
    channel[0, 0, 0, 0] = torch.nan
    design = cfquant.strongest_aps(channel, 40, mask=MASK, ap_budget=caps, **UNIT)
    assert design.precoder.isnan().flatten(1).any(1).tolist() == [True] + [False] * 5
    assert (2 * design.bits.sum(-1) <= caps).all()
    assert design.bits[1:].any(-1).any(-1).all()
    assert not (design.bits * ~MASK).any()


def test_uniform_bits_spread_the_budget_over_what_a_mask_allows():
    assert torch.equal(cfquant.uniform_iterative(H, 48, mask=MASK, **UNIT).bits[0], 4 * MASK)


def test_values_are_taken_as_typed_and_lack_of_memory_is_one_message(cli, monkeypatch):
    assert "10 samples" in cli("draw", "--setups", "1e1", "--out", "-10dB.npz")[1]
    assert Path("-10dB.npz").exists()
    assert "whole number" in cli("draw", "--setups", "1.5", "--out", "h.npz")[2]
    monkeypatch.setattr("cfquant.solver.baselines._local_mmse", lambda _: torch.empty(2**58))
    status, _, errors = cli("compare", "--samples", 1, "--methods", "local-mmse")
    assert (status, "out of memory" in errors) == (1, True)


@pytest.mark.parametrize(
    "rival", ["bcd+passes", cfquant.BCD(passes=2), cfquant.BCD(model="shaped")]
)
def test_unlearned_passes_count_as_a_rival(rival):
    methods = {"exact": "bcd", "passes": rival, "rzf": "uniform-rzf"}
    result = cfquant.compare(methods, paper_channels(4), [1024], **PAPER)
    assert {row["rival"] for row in result.rows()} == {"passes"}
