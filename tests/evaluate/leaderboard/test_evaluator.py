"""The evaluator, on tracks that are small enough to check by hand."""

import csv
import json
import math
import subprocess

import numpy as np
import pytest
import scipy.io
import scipy.stats
import torch

import cfquant
from cfquant.evaluate.leaderboard import figures
from cfquant.evaluate.leaderboard.entry import Entry
from cfquant.evaluate.leaderboard.tracks import Case
from tests.evaluate.leaderboard.conftest import SMALL, small
from tests.own_network import Rescorer
from tests.support import PAPER, ROOT, TWO_PROCESSES, user_se

LAYER = cfquant.BCD(2)
PLAIN = SMALL.draw(12, seed=1)[:, 0]


def run(methods, **options):
    return cfquant.benchmark(methods, "deployment", **options)


def test_every_figure_follows_from_the_radiated_se(tiny):
    tiny()
    for row in run({"mine": LAYER}).rows():
        se, exact = (
            user_se(PLAIN, layer(PLAIN, 48, **PAPER), PAPER["noise"], row["quantizer"]).numpy()
            for layer in (LAYER, cfquant.BCD(15))
        )
        sums = se.sum(-1)
        expected = {
            "sum_se": sums.mean(),
            "sum_se_margin": scipy.stats.sem(sums) * scipy.stats.t.ppf(0.975, 11),
            "ratio": sums.mean() / exact.sum(-1).mean(),
            "geometric_mean": scipy.stats.gmean(se + 0.01, -1).mean() - 0.01,
            "user_se_p5": np.sort(se, None)[1],
            "unserved": (se < 0.01).mean(),
            "first_block": sums[:4].mean(),
            "parameters": 0,
        }
        assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-4)


def test_the_percentiles_interval_covers_it_though_users_are_alike():
    random = np.random.default_rng(0)
    draws = random.normal(size=(400, 1, 300, 1)) + 0.3 * random.normal(size=(400, 1, 300, 8))
    truth = scipy.stats.norm.ppf(0.05, scale=math.hypot(1, 0.3))
    covered = [
        abs(one.value - truth) <= one.margin for one in (figures.percentile(x, 5) for x in draws)
    ]
    assert 0.93 <= np.mean(covered) < 0.995


def overspending(channel, budget, **problem):
    return LAYER(channel, 2 * budget, **problem)


def deaf_to(name):
    return lambda channel, budget, **problem: LAYER(channel, budget, **problem | {name: None})


def too_loud(channel, budget, **problem):
    design = LAYER(channel, budget, **problem)
    return 2 * design.precoder, design.bits


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (overspending, "bits of a budget of 48"),
        (deaf_to("ap_budget"), "whose cap is 16"),
        (deaf_to("mask"), "mask forbids"),
        (too_loud, "over its limit"),
    ],
)
def test_a_breach_stops_the_run(method, cause, tiny, tmp_path):
    tiny(small("limited", 2, ap_budget=16, cluster=2))
    with pytest.raises(ValueError, match=f"the method mine.*{cause}"):
        run({"mine": method}, out=tmp_path)
    assert not list(tmp_path.glob("deployment/*"))


@pytest.mark.parametrize(
    "case",
    [
        small("pilots", 3, {"pilots": 2}),
        small("phases", 4, {"phase_error": 20}),
        small("moving", 5, {"pilots": 3, "speed": 3.0, "lag": 5e-3}, history=4),
    ],
    ids=lambda case: case.name,
)
def test_a_hidden_channel_stays_hidden_and_is_the_one_that_counts(case, tiny):
    tiny(case)
    seen = []

    def spy(channel, budget, *, power, noise, history=None):
        seen.append((channel, history))
        return LAYER(channel, budget, power=power, noise=noise)

    se = run({"spy": spy}, quick=True).se["spy"][case.name, "fixed", 48][0]
    (known, history), truth = seen[1], case.draw(0).channel
    assert (known - truth).norm() > 0.01 * truth.norm()
    assert (history is not None) == bool(case.history)
    if case.history:  # nor is the present left in the memory behind it
        assert history.untyped_storage().nbytes() == 4 * truth.numel() * truth.element_size()
    expected = user_se(truth, LAYER(known, 48, **PAPER), PAPER["noise"])
    assert se.numpy() == pytest.approx(expected.numpy(), rel=1e-4)


def test_what_a_method_cannot_do_is_shown(tiny):
    tiny(small("plain", 1), small("capped", 2, ap_budget=12))

    def choosy(channel, budget, *, quantizer, **problem):
        if quantizer == "fixed" and channel[-1].equal(PLAIN[-1]):  # the last block alone
            raise NotImplementedError("this one is too hard")
        return LAYER(channel, budget, **problem)

    methods = {"rzf": cfquant.uniform_rzf, "net": Rescorer(quantizer="matched"), "choosy": choosy}
    result = run(methods | {"bound": "wmmse"})
    cannot = {(x["method"], x["case"], x["quantizer"]): x["cannot"] for x in result.rows()}
    assert "ap_budget" in cannot["rzf", "capped", "fixed"]
    assert "matched quantizer alone" in cannot["net", "plain", "fixed"]
    assert cannot["choosy", "plain", "fixed"] == "this one is too hard"
    assert cannot["choosy", "plain", "matched"] == cannot["net", "capped", "matched"] == ""
    for table in result.overviews():  # the highest SE, but it kept to no budget
        assert table.rows[-1][0] == "bound (unquantized)"
    with pytest.raises(ValueError, match=r"can solve nothing.*budget in bytes"):
        run({"codec": "codec"})


def test_seeds_share_a_row(tiny):
    tiny()
    layers = [cfquant.BCD(count) for count in (1, 2, 9)]
    result = run({"all": layers} | {str(at): x for at, x in enumerate(layers)}, seeds=[4, 5, 6])
    pooled, *apart = (row for row in result.rows() if row["quantizer"] == "fixed")
    means = [row["sum_se"] for row in apart]
    assert (pooled["sum_se"], pooled["seed_spread"]) == pytest.approx(
        (np.mean(means), np.std(means, ddof=1))
    )
    assert (result.own[0].seeds, result.own[1].seeds) == ([4, 5, 6], [])
    assert "all (3 seeds)" in repr(result)


class Noisy:
    """Draws from the global generator, counts its calls, and is killed at one of them."""

    def __init__(self, last=None, size=0.1):
        self.calls, self.last, self.size = 0, last, size

    def __call__(self, channel, budget, **problem):
        self.calls += len(channel) == 4
        if self.calls == self.last:
            raise KeyboardInterrupt
        return LAYER(channel * (1 + self.size * torch.randn_like(channel)), budget, **problem)


@pytest.mark.parametrize(("change", "calls"), [(None, 4), ("method", 6), ("files", 6)])
def test_a_killed_run_resumes_unless_something_has_changed(change, calls, tiny, tmp_path):
    tiny()
    with pytest.raises(KeyboardInterrupt):
        run({"mine": Noisy(last=5)}, out=tmp_path)
    parts = list(tmp_path.glob("unfinished*/*.json"))
    assert len(parts) == 2
    for path in parts if change == "files" else ():
        path.write_text(path.read_text().replace("[[[", "[[[1"))
    size = 0.5 if change == "method" else 0.1
    method, state = Noisy(size=size), torch.get_rng_state()
    resumed = run({"mine": method}, out=tmp_path).se["mine"]
    assert method.calls == calls
    assert torch.get_rng_state().equal(state)
    torch.rand(1)
    whole = run({"mine": Noisy(size=size)}).se["mine"]
    assert all(resumed[problem].equal(se) for problem, se in whole.items())
    assert [path.name for path in tmp_path.rglob("*")] == ["deployment", "mine.json"]


def test_two_ranks_give_the_same_entry(cli, tmp_path, monkeypatch):
    words = "benchmark", "bcd:2", "--track", "deployment", "--quick", "--out"
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    subprocess.run([*TWO_PROCESSES, "-m", "cfquant", *words, "two"], check=True, timeout=300)
    status, output, _ = cli(*words, "one")
    assert status == 0
    assert "QUICK" in output
    assert "QUICK" in (tmp_path / "one" / "deployment.quick.tex").read_text()
    one, two = (
        Entry.read(next(tmp_path.glob(f"{x}/deployment/*.quick.json"))) for x in ("one", "two")
    )
    for name in ("sum_se", "sum_se_margin", "user_se_p5", "samples"):
        assert [row[name] for row in one.rows] == [row[name] for row in two.rows]


@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_designs_for_an_exported_track_are_judged_as_the_module_is(suffix, tiny, cli, tmp_path):
    tiny(small("plain", 1), small("known", 6, {"pilots": 2}, cluster=2))
    words = "benchmark", "--track", "deployment"
    assert "needs {case}" in cli(*words, "--export", f"track.{suffix}")[2]
    assert cli(*words, "--export", f"{{case}}.{suffix}")[0] == 0
    for case in ("plain", "known"):
        path = f"{case}.{suffix}"
        file = dict(np.load(path)) if suffix == "npz" else scipy.io.loadmat(path, squeeze_me=True)
        told = {x: file[x] for x in ("mask", "error_cov") if x in file}
        told |= {x: float(file[x]) for x in ("power", "noise")} | {
            "known_gain": "known_gain" in file
        }
        design = LAYER(
            file["H"], float(file["budgets"].item() if suffix == "npz" else file["budgets"]), **told
        )
        arrays = {"precoder": design.precoder.numpy(), "bits": design.bits.numpy()}
        scipy.io.savemat(f"{case}_matched_48.mat", arrays)
    saved = "saved:{case}_{quantizer}_{budget}.mat"
    assert cli(*words, saved, "--name", "=theirs", "--parameters", 7, "--out", ".")[0] == 0
    rows = list(csv.DictReader((tmp_path / "deployment.csv").read_text().splitlines()))
    for row, own in zip(rows, run({"mine": LAYER}).rows(), strict=True):
        assert (row["method"], row["time"]) == ("'=theirs", "nan")
        if row["quantizer"] == "fixed":
            assert "there is no file" in row["cannot"]
        else:
            assert row["parameters"] == "7"
            assert float(row["sum_se"]) == pytest.approx(own["sum_se"], rel=1e-4)
    entry = json.loads(next(tmp_path.glob("deployment/*")).read_text())
    assert saved in entry["command"]


def test_bands_are_held_to_real_bytes(tiny):
    tiny(Case("band", "", SMALL, 7, 3, 2, (24,), subcarriers=48))

    def weights(factor):
        return lambda band, most, **levels: cfquant.oran.design(
            band, budget_bytes=factor * most, effort=0.1, **levels
        )

    result = run({"mine": weights(1), "layer": LAYER, "today": "practice"}, quick=True)
    used = {row["method"]: (row["bytes"], row["budgeted"]) for row in result.rows()}
    assert all(12 < used[name][0] <= 24 and used[name][1] for name in ("mine", "layer"))
    assert used["today"] == (48, False)
    assert "today (48 bytes)" in repr(result)
    with pytest.raises(ValueError, match="bytes of a budget of 96"):
        run({"mine": weights(2)}, quick=True)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["bcd", "shaped", "--name", "x"], "single method"),
        (["bcd:{seed}"], "needs --training-seeds"),
        (["bcd", "--training-seeds", 1, 2], "needs {seed}"),
        (["bcd", "--export", "x.mat"], "takes no method"),
        (["--export", "x.txt"], "must end in"),
        (["saved:nothing.mat", "--quick"], "there is no file nothing.mat"),
        (["tests.own_network:broken", "--quick"], "AttributeError"),
    ],
)
def test_bad_commands(words, cause, cli):
    status, _, errors = cli("benchmark", *words)
    assert status == 1
    assert cause in errors
