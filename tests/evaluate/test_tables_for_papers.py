"""Seeds, times, parameters, CSV and LaTeX in `compare`, and the levels inside drawn files."""

import csv
import itertools
import math
import shutil
import subprocess

import numpy as np
import pytest
import torch

import cfquant
from cfquant.evaluate.statistics import Column, Tally
from tests.own_network import Rescorer
from tests.support import UNIT, rayleigh

H = rayleigh(10, 3, 4, 2)
NAMES = ["a_b 5% R&D", "=1+1", "[x] {y} #$~^\\z", "*<a>|b--c"]


def rows_of(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_seeds_are_pooled():
    layers = [cfquant.BCD(count) for count in (1, 2, 9)]
    methods = {"all": layers} | {str(at): layer for at, layer in enumerate(layers)}
    metrics = {"least": lambda se, design: se.amin(-1)}
    result = cfquant.compare(methods, H, [40], metrics=metrics, **UNIT)
    se = np.stack([result.se[name][0].numpy() for name in "012"])
    row = next(result.rows())
    expected = {
        "sum_se": se.sum(-1).mean(),
        "seed_spread": se.sum(-1).mean(1).std(ddof=1),
        "user_se_worst": se.min(-1).mean(),
        "seeds": 3,
        "samples": 10,
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected)
    assert row["user_se_p5"] == pytest.approx(np.sort(se, None)[4], abs=1e-3)
    assert row["metrics"]["least"].value == pytest.approx(se.min(-1).mean())
    assert "spread over seeds" in repr(result)


@pytest.mark.parametrize(
    ("runs", "cause"), [([], "empty list"), (["bcd", "bcd+matched"], "differ in their scheme")]
)
def test_seeds_that_cannot_be_pooled(runs, cause):
    with pytest.raises(ValueError, match=cause):
        cfquant.compare({"mine": runs}, H, [40], **UNIT)


def test_the_spread_of_times():
    tally = Tally(["one"])
    tally.add({"one": Column(torch.ones(2, 3), torch.ones(2), 4.0, 0, [4.0])})
    assert math.isnan(tally.seconds_spread("one"))
    for seconds in (6.0, 14.0):
        tally.add({"one": Column(torch.ones(2, 3), torch.ones(2), seconds, 0, [seconds])})
    assert tally.seconds_spread("one") == pytest.approx(np.std([2, 3, 7], ddof=1))


def test_repeats_take_turns_and_change_no_se(tmp_path):
    calls = []

    def named(name):
        return lambda *given, **levels: calls.append(name) or cfquant.uniform_rzf(*given, **levels)

    methods = {name: named(name) for name in "ab"}
    result = cfquant.compare(methods, H, [48], repeats=3, **UNIT)
    assert "".join(calls) == "ab" * 4  # after one call that is not timed
    assert result.sum_se("a") == cfquant.compare(methods, H, [48], **UNIT).sum_se("a")
    result.to_csv(tmp_path / "table.csv")
    assert rows_of(tmp_path / "table.csv")[0]["seconds_spread"] != "nan"


def test_the_csv_counts_parameters_and_keeps_names_as_text(tmp_path):
    methods = dict(
        zip(NAMES, [Rescorer(), "bcd", lambda *x, **y: cfquant.BCD()(*x, **y)], strict=False)
    )
    metrics = {"=least": lambda se, design: se.amin(-1)}
    result = cfquant.compare(methods, H, [40], metrics=metrics, **UNIT)
    result.to_csv(str(tmp_path / "table.csv"))
    rows = rows_of(tmp_path / "table.csv")
    assert [row["method"] for row in rows] == [NAMES[0], "'=1+1", NAMES[2]]
    assert [row["parameters"] for row in rows] == ["14", "0", "nan"]
    least = result.metrics["=least"]["=1+1"][0]
    assert float(rows[1]["metric_=least_margin"]) == pytest.approx(least.margin)


@pytest.fixture(scope="module")
def latex():
    methods = dict(zip(NAMES, itertools.repeat("uniform-rzf")))
    return cfquant.compare(methods, H, [48], **UNIT).to_latex()


def test_latex_escapes_names(latex):
    assert r"a\_b 5\% R\&D & 48 &" in latex
    assert all(rule in latex for rule in (r"\toprule", r"\midrule", r"\bottomrule"))


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="needs pdflatex and pdftotext",
)
def test_a_real_latex_prints_the_names(latex, tmp_path):
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}\tiny"
    (tmp_path / "t.tex").write_text(f"{head}\n{latex}\\end{{document}}\n", encoding="utf-8")
    for command in (["pdflatex", "-halt-on-error", "t.tex"], ["pdftotext", "-layout", "t.pdf"]):
        subprocess.run(command, cwd=tmp_path, check=True, stdin=subprocess.DEVNULL, timeout=120)
    text = (tmp_path / "t.txt").read_text(encoding="utf-8")
    assert all(part in text for part in ("5% R&D", "=1+1", "[x] {y} #$", "\\z", "*<a>|b--c", "±"))


def test_the_command_pools_seeds(cli, monkeypatch):
    monkeypatch.setattr("cfquant.evaluate.drawing.save", lambda *_: None)  # which is slow
    words = "--samples", 4, "--users", 3, "--aps", 4, "--budgets", 60, "--out", "."
    seeds = "--training-seeds", 1, 5
    assert cli("compare", "--methods", "bcd:{seed}", "bcd:1", "bcd:5", *seeds, *words)[0] == 0
    pooled, *apart = (float(row["sum_se"]) for row in rows_of("compare.csv"))
    assert pooled == pytest.approx(np.mean(apart))


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_drawn_file_brings_its_scenario(suffix, cli, tmp_path):
    (tmp_path / "s.yaml").write_text(
        "{users: 3, aps: 4, power: 0.3W, noise_figure: 9, phase_error: 20}"
    )
    assert cli("draw", "--scenario", "s.yaml", "--setups", 4, "--out", f"h.{suffix}")[0] == 0

    def sum_se(*words):
        assert cli("design", *file, "--budget", 60, *words, "--out", "r.npz")[0] == 0
        return np.load("r.npz")["se"].sum(-1).mean()

    file = f"h.{suffix}", "--axes", "sample user ap antenna"
    scenario = cfquant.Scenario.from_yaml("s.yaml")
    levels = {"power": 0.3, "noise": scenario.noise, "phase_error": 20}
    channel = scenario.draw(4, seed=0, dtype=torch.complex128)
    drawn = cfquant.compare({"bcd": "bcd"}, channel, [60], **levels).sum_se("bcd")[0].value
    assert sum_se() == pytest.approx(drawn, rel=1e-4)
    assert sum_se("--power", "3mW") < 0.9 * drawn
    assert "needs --power" in cli("design", *file, "--budget", 60, "--scale", 2)[2]


def test_other_files_numbers_are_not_taken_for_levels(cli):
    np.savez("h.npz", H=H.numpy(), power=1.0, noise=0.1)
    errors = cli("design", "h.npz", "--axes", "sample user ap antenna", "--budget", 60)[2]
    assert "needs --power" in errors
