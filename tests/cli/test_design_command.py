import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.stats
import torch

import cfquant
from cfquant.evaluate.statistics import Column, Tally
from cfquant.files import results
from cfquant.problem import size_limits
from cfquant.problem.powers import parse_power
from tests.support import assert_near, paper_channels, real_data, user_se

H = paper_channels(5, users=3, aps=4, antennas=2, dtype=torch.complex128)
FILE = ("h.npy", "--axes", "sample user ap antenna")
PROBLEM = ("--budget", 80, "--power", "2W", "--noise", "-92dBm")
NOISE = 10**-12.2


@pytest.fixture
def design(cli):
    np.save("h.npy", H.numpy())
    return lambda *words: cli("design", *FILE, *PROBLEM, *words)


@pytest.mark.parametrize(
    ("name", "options", "fixed", "matched"),
    [
        (
            "etoile.npy",
            [
                "--axes",
                "sample user ap antenna",
                "--budget",
                2048,
                "--power",
                "2W",
                "--noise",
                "-92dBm",
            ],
            94.99,
            161.04,
        ),
        (
            "etoile_book_layout.mat",
            [
                "--variable",
                "H",
                "--axes",
                "(ap antenna) sample user",
                "--antennas",
                4,
                "--conjugate",
                "--budget",
                2048,
                "--power",
                2000,
                "--noise",
                1,
            ],
            94.99,
            161.04,
        ),
        (
            "polyu_raytraced_K3.mat",
            ["--axes", "sample user antenna", "--budget", 192, "--power", 1, "--noise", 0.1],
            10.37,
            10.38,
        ),
        (
            "tran_multicell.mat",
            ["--axes", "1 antenna user ap", "--budget", 192, "--power", 15.849, "--noise", 1],
            25.34,
            27.20,
        ),
    ],
)
def test_published_channels(name, options, fixed, matched, cli):
    for quantizer, expected in (("fixed", fixed), ("matched", matched)):
        status, _, errors = cli(
            "design", real_data(name), *options, "--quantizer", quantizer, "--out", "r.npz"
        )
        assert (status, "warning" in errors) == (0, False)
        assert np.load("r.npz")["se"].sum(-1).mean() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("out", ["r.npz", "new/folder/r.mat"])
def test_results_equal_the_librarys_whatever_the_chunks(out, design, monkeypatch):
    monkeypatch.setattr(size_limits, "_COEFFICIENTS_AT_ONCE", 48)
    status, output, _ = design("--out", out, "--plot", "bits.png", "--plot-sample", 3)
    saved = np.load(out) if out.endswith("npz") else scipy.io.loadmat(out)
    expected = cfquant.BCD()(H, 80, power=2.0, noise=NOISE)
    se = user_se(H, expected, NOISE)
    for name, values in {
        "precoder": expected.precoder,
        "radiated": cfquant.transmit(expected),
        "bits": expected.bits,
        "se": se,
    }.items():
        assert_near(saved[name], values, 1e-9)
    assert (status, saved["format_version"].item()) == (0, results.FORMAT_VERSION)
    assert "K = 3 users, L = 4 APs, N = 2 antennas, 5 samples" in output
    assert f"Sum SE    {se.sum(-1).mean():.2f}" in output
    assert Path("bits.png").read_bytes().startswith(b"\x89PNG")


def test_the_export_works_in_the_files_own_convention(cli):
    book = H.numpy().conj().transpose(2, 3, 0, 1).reshape(8, 5, 3) / np.sqrt(NOISE * 1000)
    scipy.io.savemat("book.mat", {"H": book, "N": 2})
    cli(
        "design",
        "book.mat",
        "--preset",
        "book",
        "--budget",
        80,
        "--power",
        2000,
        "--noise",
        1,
        "--out",
        "r.mat",
    )
    saved = scipy.io.loadmat("r.mat")
    heard = abs(np.einsum("msk,smi->ski", book.conj(), saved["radiated"].reshape(5, 8, 3))) ** 2
    signal = np.einsum("skk->sk", heard)
    assert_near(saved["se"], np.log2(1 + signal / (heard.sum(-1) - signal + 1)), 1e-9)


def test_skipped_samples_are_counted_and_the_rest_numbered(design):
    np.save("h.npy", H.numpy() * np.array([1, np.nan, 1, 1, np.nan])[:, None, None, None])
    assert "Skipped   2 of 5" in design("--skip-nan", "--out", "r.npz")[1]
    assert np.load("r.npz")["sample"].tolist() == [0, 2, 3]


def test_a_late_failure_keeps_the_old_output(design, monkeypatch, tmp_path):
    monkeypatch.setattr(size_limits, "_COEFFICIENTS_AT_ONCE", 24)
    np.save("h.npy", H.numpy() * np.array([1, 1, 1, 1, np.nan])[:, None, None, None])
    Path("r.npz").write_text("earlier")
    assert design("--out", "r.npz")[0] == 1
    assert Path("r.npz").read_text() == "earlier"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["h.npy", "r.npz"]


def test_the_implied_snr_is_printed_and_doubted(design, cli):
    assert "warning" not in design()[2]
    np.save("h.npy", np.ones((1, 2, 1, 1), complex))
    _, output, errors = design()
    assert re.search(r"SNR +125\.0 dB", output)
    assert "implausible" in errors


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--noise", "-92"), "write -92dBm"),
        (("--power", "2 furlongs"), "not a power"),
        (("--power", "1e999"), "finite"),
        (("--budget", "-5"), "at least 0"),
        (("--budget", "nan"), "finite"),
        (("--out", "r.txt"), ".npz or .mat"),
        (("--out", "h.npy/r.npz"), "not a folder"),
        (("--device", "abacus"), "--device abacus"),
        (("--plot", "b.png", "--plot-sample", 5), "below 5"),
        (("--iterations", 0), "from 1"),
    ],
)
def test_bad_options(words, message, design):
    status, _, errors = design(*words)
    assert status != 0
    assert message in errors
    assert len(errors.splitlines()) == 1


def test_the_input_is_never_overwritten(cli):
    np.savez("h.npz", H=H.numpy())
    assert "overwrite" in cli("design", "h.npz", *FILE[1:], *PROBLEM, "--out", "./h.npz")[2]


@pytest.mark.parametrize(
    ("text", "watts"),
    [
        ("2W", 2),
        ("200mW", 0.2),
        ("-92dBm", NOISE),
        ("−92 dbm", NOISE),
        ("3dBW", 10**0.3),
        ("5µW", 5e-6),
        ("6.3e-13", 6.3e-13),
    ],
)
def test_units(text, watts):
    assert parse_power(text).value == pytest.approx(watts, rel=1e-12, abs=0)


def test_streamed_statistics_equal_those_of_all_samples():
    se, tally = (
        10 * torch.rand(100, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0)),
        Tally(["one"]),
    )
    for piece in se.split(7):
        tally.add({"one": Column(piece, piece[:, 0])})
    sums = se.sum(-1).numpy()
    mean, margin = tally.mean("one")
    low, high = scipy.stats.t.interval(0.95, 99, sums.mean(), scipy.stats.sem(sums))
    assert (mean - margin, mean + margin) == pytest.approx((low, high))
    assert tally.percentile("one", 5) == pytest.approx(
        np.percentile(se, 5, method="inverted_cdf"), abs=1e-3
    )
    assert tally.mean_cost("one") == pytest.approx(float(se[:, 0].mean()))
