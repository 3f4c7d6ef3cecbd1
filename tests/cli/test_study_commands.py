"""`compare`, `draw`, `decode`, and the options of `design` that go past the paper."""

import csv
import os
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.stats
import torch

import cfquant
from cfquant.evaluate.registry import METHODS
from tests.support import PAPER, ROOT, TWO_PROCESSES, assert_near, paper_channels, rayleigh, user_se

SMALL = ("--users", 3, "--aps", 4, "--antennas", 2)
H = rayleigh(6, 3, 4, 2)
FILE = ("h.npz", "--variable", "H", "--axes", "sample user ap antenna")
LEVELS = ("--power", 1, "--noise", 0.1)


def rows(folder="results/compare"):
    return list(csv.DictReader(Path(folder, "compare.csv").read_text().splitlines()))


@pytest.fixture
def design(cli):
    np.savez("h.npz", H=H.numpy(), C=np.zeros((3, 4, 2, 2)), D=np.ones((4, 3)))
    return lambda *words: cli("design", *FILE, *words)


def test_compare_gives_paired_statistics(cli):
    status, output, _ = cli(
        "compare",
        *SMALL,
        "--samples",
        40,
        "--budgets",
        60,
        "--methods",
        "bcd:5",
        "uniform-rzf+matched",
    )
    channel = paper_channels(40, users=3, aps=4, antennas=2)
    base = (
        user_se(channel, cfquant.BCD(5)(channel, 60, **PAPER), PAPER["noise"])
        .sum(-1)
        .double()
        .numpy()
    )
    users = (
        user_se(channel, cfquant.uniform_rzf(channel, 60, **PAPER), PAPER["noise"], "matched")
        .double()
        .numpy()
    )
    own, quantile = users.sum(-1), scipy.stats.t.ppf(0.975, 39)
    ratio = own.mean() / base.mean()
    expected = {
        "sum_se": own.mean(),
        "sum_se_margin": quantile * scipy.stats.sem(own),
        "lead": (own - base).mean(),
        "lead_margin": quantile * scipy.stats.sem(own - base),
        "ratio": ratio,
        "ratio_margin": quantile * scipy.stats.sem(own - ratio * base) / base.mean(),
        "share_won": (own > base).mean(),
        "user_se_p5": np.percentile(users, 5, method="inverted_cdf"),
        "used": 48,
    }
    assert {name: float(rows()[1][name]) for name in expected} == pytest.approx(expected, abs=1e-3)
    assert (status, f"{ratio:.3f} ±" in output) == (0, True)
    assert Path("results/compare/compare.pdf").exists()


def test_every_method_fits_a_budget_in_bytes(cli):
    kinds = [kind for kind, entry in METHODS.items() if not entry.whole_band]
    methods = (*kinds, "bcd+matched+feedback", "bcd+sum-rate", "codec+fair")
    assert cli("compare", *SMALL, "--samples", 6, "--bytes", 30, "--methods", *methods)[0] == 0
    assert [row["method"] for row in rows()] == list(methods)
    assert all(20 < float(row["used"]) <= 30 for row in rows() if row["method"] != "wmmse")


def test_passes_as_an_option_a_suffix_and_a_method(cli):
    methods = ("bcd", "bcd+passes:3", "bcd+passes:0", "bcd+passes:8", "bcd+passes", "greedy")
    words = ("--samples", 6, "--budgets", 60, "--passes", 3, "--methods", *methods)
    assert cli("compare", *SMALL, *words)[0] == 0
    three, again, none, eight, usual, _ = (float(row["sum_se"]) for row in rows())
    assert none < three == again < eight == usual


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
def test_passes_write_packets_that_decode_to_the_printed_se(quantizer, design, cli):
    words = ("--budget", 60, "--passes", 4, "--quantizer", quantizer, "--out", "r.npz")
    assert design(*LEVELS, *words)[0] == 0
    assert cli("decode", "r.npz", "--out", "d.npz")[0] == 0
    saved = np.load("r.npz")
    assert saved["passes"] == 4
    assert np.array_equal(np.load("d.npz")["radiated"], saved["radiated"])


@pytest.mark.slow
def test_two_processes_give_the_result_of_one(cli):
    words = ["compare", *SMALL, "--samples", 1200, "--budgets", 60, "--methods", "bcd", "bcd:2"]
    cli(*words, "--out", "one")
    command = map(str, [*TWO_PROCESSES, "-m", "cfquant", *words, "--out", "two"])
    subprocess.run(
        list(command), check=True, timeout=300, env=os.environ | {"OMP_NUM_THREADS": "1"}
    )
    for one, two in zip(rows("one"), rows("two"), strict=True):
        assert one | {"seconds": 0} == two | {"seconds": 0}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--methods", "magic"), "unknown method"),
        (("--methods", "uniform-rzf:5"), "does not take iterations"),
        (("--methods", "uniform-rzf+passes"), "does not take passes"),
        (("--methods", "bcd+passes:x"), "passes after the colon"),
        (("--methods", "bcd+passes:10001"), "0 to 10,000 passes"),
        (("--methods", "codec"), "in bytes"),
        (("--methods", "wmmse+matched"), "does not take a quantizer"),
        (("--methods", "bcd+fixed+matched"), "twice"),
        (("--methods", "bcd+trusting"), "no error covariance"),
        (("--methods", "learned+max-min"), "does not take the objective"),
        (("--methods", "learned:none.safetensors"), "cannot read"),
        (
            ("--scenario", ROOT / "examples" / "deployment.yaml", "--methods", "uniform-rzf"),
            "+trusting",
        ),
        (("--conjugate",), "none is given"),
    ],
)
def test_compare_refuses(words, message, cli):
    status, _, errors = cli("compare", *words)
    assert (status, message in errors) == (1, True)


def test_every_option_of_the_problem_reaches_the_layer(cli):
    root, estimate = 0.2 * rayleigh(2, 3, 4, 2, 2, seed=1), H + 0.1 * rayleigh(6, 3, 4, 2, seed=2)
    errors, mask = root.mH @ root, torch.arange(12).view(4, 3) % 5 > 0
    book = [array.numpy().conj().transpose(2, 3, 0, 1).reshape(8, 6, 3) for array in (H, estimate)]
    scipy.io.savemat(
        "b.mat",
        {
            "H": book[0],
            "Hhat": book[1],
            "C": errors.permute(3, 4, 2, 1, 0).numpy(),
            "N": 2,
            "w": [1, 2, 3],
        },
    )
    np.save("mask.npy", mask.numpy())
    status, _, _ = cli(
        *shlex.split(
            "design b.mat --preset book --estimate Hhat --error-cov C --mask mask.npy "
            "--priority w --objective fair "
            "--ap-power 1W 2W 500mW 30dBm --user-noise -10dBW -20dBW,0.2 "
            "--ap-budget 14 --budget 50 --out r.npz"
        )
    )
    noise = np.array([0.1, 0.01, 0.2])
    expected = cfquant.BCD(objective="fair")(
        estimate,
        50,
        ap_power=[1, 2, 0.5, 1],
        user_noise=noise,
        ap_budget=14,
        priority=[1, 2, 3],
        mask=mask,
        error_cov=errors.repeat_interleave(3, 0),
    )
    assert status == 0
    assert_near(np.load("r.npz")["precoder"], expected.precoder, 1e-9)
    assert_near(
        np.load("r.npz")["se"],
        cfquant.spectral_efficiency(H, cfquant.transmit(expected), user_noise=noise),
        1e-9,
    )


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    "words",
    [
        ("--budget-bytes", 40),
        ("--budget", 60, "--packets", "--quantizer", "matched", "--feedback"),
        ("--budget-bytes", 40, "--method", "learned"),
    ],
)
def test_saved_packets_decode_to_what_was_radiated(words, suffix, design, cli):
    assert design("--ap-power", 1, 2, 3, 4, "--noise", 0.1, *words, "--out", f"r.{suffix}")[0] == 0
    assert cli("decode", f"r.{suffix}", "--out", "d.npz")[0] == 0
    saved = np.load("r.npz") if suffix == "npz" else scipy.io.loadmat("r.mat")
    assert np.array_equal(np.load("d.npz")["radiated"], saved["radiated"])
    assert saved["packet_bytes"].sum() == saved["packets"].size > 0
    assert "--packets" in words or saved["packet_bytes"].sum(1).max() <= 40


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"packet_version": 9}, "too new"),
        ({"packets": np.zeros(3, np.uint8)}, "does not fit"),
        ({"users": 10**9}, "limit"),
        ({"packets": "x"}, "no packets"),
    ],
)
def test_decode_refuses(change, message, design, cli):
    design(*LEVELS, "--budget-bytes", 40, "--out", "r.npz")
    np.savez("bad.npz", **(dict(np.load("r.npz")) | change))
    assert message in cli("decode", "bad.npz", "--out", "d.npz")[2]
    assert not Path("d.npz").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--budget-bytes", 40, "--ap-budget", 9), "codec cannot honour --ap-budget"),
        (("--budget", 40, "--method", "greedy", "--error-cov", "C"), "cannot honour --error-cov"),
        (("--budget-bytes", 40, "--objective", "mse"), "does not take the objective"),
        (("--budget-bytes", 40, "--plot", "p.png"), "no bit map"),
        (("--budget", 40, "--feedback", "--error-cov", "C"), "feedback cannot honour"),
        (
            ("--budget", 40, "--method", "learned", "--objective", "max-min"),
            "does not take the objective",
        ),
        (("--budget", 40, "--method", "uniform-rzf", "--mask", "D"), "cannot honour --mask"),
        (("--budget", 40, "--priority", 1, 2), "one value or 3"),
        (("--budget", 40, "--priority", -1), "at least 0"),
        (("--budget", 40, "--mask", "D", "--mask-axes", "user ap"), "does not fit"),
        (("--budget", 40, "--mask", "E"), "--mask: the file has no array"),
    ],
)
def test_design_never_ignores_an_option(words, message, design):
    status, _, errors = design(*LEVELS, *words)
    assert (status, message in errors) == (1, True), errors


def test_draw_from_a_scenario_a_table_and_a_pool(cli):
    scenario = ROOT / "examples" / "deployment.yaml"
    hint = cli(
        "draw", "--scenario", scenario, *SMALL, "--setups", 2, "--realizations", 3, "--out", "s.mat"
    )[1]
    reading = shlex.split(hint.partition("read it with")[2])
    assert (
        cli("design", "s.mat", *reading, "--budget", 60, "--power", "200mW", "--noise", "-92dBm")[0]
        == 0
    )

    np.save("g.npy", np.array([[-10.0, -30], [0, -20], [-40, -50]]))
    cli(
        "draw",
        "g.npy",
        "--gains",
        "dB",
        "--axes",
        "ap user",
        "--antennas",
        4,
        "--realizations",
        2000,
        "--out",
        "g.npz",
    )
    np.testing.assert_allclose(
        10 * np.log10((abs(np.load("g.npz")["H"]) ** 2).mean((0, 3))), np.load("g.npy").T, atol=0.2
    )

    np.save("pool.npy", pool := rayleigh(5000, 2, 2).numpy())
    cli(
        "draw",
        "pool.npy",
        "--axes",
        "user ap antenna",
        "--group",
        3,
        "--setups",
        7,
        "--out",
        "p.npz",
    )
    assert np.array_equal(np.load("p.npz")["H"], cfquant.draw_groups(pool, 3, 7, seed=0))


@pytest.mark.parametrize("order", ["setup realization", "realization setup"])
def test_each_setup_gets_its_own_mask(order, cli):
    channel, masks = rayleigh(2, 2, 3, 4, 2).numpy(), np.ones((2, 4, 3))
    masks[1, 0] = 0
    np.savez("h.npz", H=channel, D=masks)
    words = ("design", "h.npz", "--mask", "D", "--budget", 200, *LEVELS, "--out", "r.npz")
    assert cli(*words, "--axes", f"{order} user ap antenna")[0] == 0
    idle = (~np.load("r.npz")["bits"][:, 0].any(-1)).tolist()
    assert idle == ([False, False, True, True] if order.startswith("setup") else [False, True] * 2)
    assert "named `setup`" in cli(*words, "--axes", "sample sample user ap antenna")[2]


def test_default_methods_leave_out_what_cannot_honour_the_problem(cli):
    words = "--samples", 4, "--bytes", 30, "--ap-budget", 16
    status, _, errors = cli("compare", *SMALL, *words)
    assert (status, "codec is left out" in errors) == (0, True)
    assert "codec" not in [row["method"] for row in rows()]


FEW = "compare --samples 2 --users 2 --aps 2 --antennas 2"
GAINS = "draw gains.csv --gains dB --axes 'ap user' --antennas 2 --out drawn.npz"


@pytest.mark.parametrize(
    ("line", "idle"),
    [
        (f"{FEW} --budgets 16 --methods uniform-rzf", "--passes 3"),
        (f"{FEW} --budgets 16 --methods wmmse", "--quantizer matched"),
        (f"{FEW} --budgets 16 --methods bcd", "--lag 0.01"),
        (f"{FEW} --budgets 16 --methods bcd", "--spacing 60kHz"),
        (GAINS, "--real"),
        (GAINS, "--decibels"),
        (GAINS, "--spacing 30kHz"),
        ("benchmark", "--quick"),
        ("benchmark", "--parameters 5"),
    ],
)
def test_an_option_that_changes_nothing_is_named(run, line, idle):
    np.savetxt("gains.csv", [[-90, -100], [-95, -85]], delimiter=",")
    assert "changes nothing" not in run(line)[2]
    status, _, errors = run(f"{line} {idle}")
    assert status == 0
    assert f"{idle.split()[0]} changes nothing" in errors


def test_entries_too_close_for_their_resource_blocks_are_warned_of(run):
    line = f"{FEW} --subcarriers 4 --per-prb 1 --methods practice"
    assert "give --spacing 360kHz" in run(line)[2]
    assert "--spacing" not in run(f"{line} --spacing 360kHz")[2]


def test_drawn_channels_take_the_decimal_mark_of_a_side_file(run):
    Path("powers.txt").write_text("0,125\n0,250\n")
    line = f"{FEW} --budgets 16 --methods bcd --ap-power powers.txt --decimal comma"
    assert "Power     0.125 to 0.25 for each AP" in run(line)[1]
