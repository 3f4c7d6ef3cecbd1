"""`inspect` on generated files, the warnings of `design`, and commands on other platforms."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from benchmarks.apparatus import layouts
from benchmarks.readings import judge
from cfquant.cli.options import build_parser
from cfquant.cli.values import quoted, shielded
from cfquant.support.atomic import atomic
from tests.files.cases import PROBLEM, suggestions
from tests.support import ROOT

GAINS = layouts.paths(np.random.default_rng(0), 1, 5, 12, 4, 12, times=40)[0].sum(-2)[0, :, 0]
BOOK = GAINS.transpose(1, 2, 3, 0).reshape(48, 40, 5)


def test_generated_files(tmp_path):
    """The quick part of `python -m benchmarks.readings`."""
    verdicts = [judge(source, seed, tmp_path) for source in layouts.SOURCES for seed in range(7)]
    assert all(one.rank == 0 for one in verdicts if one.settled)
    assert sum(one.settled for one in verdicts) >= 8
    assert sum(one.rank is not None for one in verdicts) >= 0.9 * len(verdicts)
    assert not any(one.doubted for one in verdicts)


@pytest.mark.parametrize(
    "names", [("num_users", "num_aps", "num_ant"), ("nUE", "nbrOfAPs", "antennas_per_ap")]
)
def test_sizes_under_longer_names_settle_the_reading(names, cli):
    np.savez("h.npz", h=GAINS, **dict(zip(names, (5, 12, 4), strict=True)))
    (command,) = suggestions(cli("inspect", "h.npz")[1])
    assert "user ap antenna sample" in command


def test_sizes_that_the_numbers_contradict_settle_nothing(cli):
    scipy.io.savemat("h.mat", {"H": BOOK, "K": 5, "L": 12, "N": 4})
    assert len(suggestions(cli("inspect", "h.mat")[1])) == 1
    scipy.io.savemat("h.mat", {"H": BOOK, "K": 5, "L": 4, "N": 12})  # N counts the APs here
    assert "you must choose" in cli("inspect", "h.mat")[1]
    scipy.io.savemat("h.mat", {"H": BOOK[:4], "K": 5, "L": 4, "N": 1})  # with one AP
    assert "you must choose" in cli("inspect", "h.mat")[1]
    scipy.io.savemat("h.mat", {"H": BOOK, "G": BOOK, "K": 5, "L": 12, "N": 4})
    assert "you must choose" in cli("inspect", "h.mat")[1]


@pytest.mark.parametrize(
    ("axes", "options", "doubt"),
    [
        ("(ap antenna) sample user", ("--antennas", 4), None),
        ("(antenna ap) sample user", ("--antennas", 4), "like (ap antenna) with 4 antennas"),
        ("(ap antenna) sample user", ("--antennas", 8), "like (ap antenna) with 4 antennas"),
        ("antenna sample user", (), "an AP's antennas share theirs"),
        ("ap sample user", (), "4 entries at a time share a gain"),
    ],
)
def test_design_doubts_axes_that_the_gains_contradict(axes, options, doubt, cli):
    np.save("h.npy", BOOK)
    errors = cli("design", "h.npy", "--axes", axes, *options, "--select", "sample=0", *PROBLEM)[2]
    assert doubt in errors if doubt else "warning" not in errors


def test_path_losses_are_not_taken_for_gains(cli):
    np.savetxt("loss.csv", [[80, 100.5, 90], [120, 70, 95.5]], delimiter=",")
    command = suggestions(cli("inspect", "loss.csv")[1])[0]
    assert cli(*command)[0] == 0
    assert 1e-8 < (abs(np.load("channels.npz")["H"]) ** 2).mean() < 3e-8


def test_help_under_a_windows_code_page():
    environment = os.environ | {"PYTHONIOENCODING": "cp1252", "PYTHONPATH": str(ROOT)}
    program = "from cfquant.cli.main import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", program, "design", "--help"], env=environment, capture_output=True
    )
    assert (done.returncode, b"y = h^H x" in b" ".join(done.stdout.split())) == (0, True)


def test_values_are_taken_as_typed():
    line = "compare -5dB.npy --samples 1e3 --out -10dB.npz --mask -3dB.csv --variable -1a"
    options = build_parser().parse_args(shielded(line.split()))
    assert (options.files, options.out) == ([Path("-5dB.npy")], Path("-10dB.npz"))
    assert (options.samples, options.mask, options.variable) == (1000, "-3dB.csv", "-1a")


def test_printed_words_suit_the_shell():
    assert quoted("c{*}.H", windows=True) == quoted("c{*}.H", windows=False) == '"c{*}.H"'
    assert quoted(r"C:\my data\h.mat", windows=True) == r'"C:\my data\h.mat"'
    assert quoted("$(x)", windows=False) == "'$(x)'"
    assert "%" not in quoted("%PATH%", windows=True)


def test_a_finished_file_is_kept_if_its_target_is_open(tmp_path, monkeypatch):
    target, replace = tmp_path / "r.npz", Path.replace

    def as_on_windows(draft, to):
        if to == target:
            raise PermissionError("in use")
        return replace(draft, to)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.raises(PermissionError, match="the new file is") as raised, atomic(target) as draft:
        draft.write_text("done")
    assert Path(str(raised.value).rpartition(" is ")[2]).read_text() == "done"
