"""The released tracks, the stored entries, and the pages that are written from those."""

import dataclasses
import json
import math

import numpy as np
import pytest
import torch

import cfquant
from benchmarks import leaderboard
from cfquant.evaluate import method_texts
from cfquant.evaluate.leaderboard import tracks
from cfquant.evaluate.leaderboard.entrants import Entrant
from cfquant.evaluate.leaderboard.entry import Entry, stored_entries
from cfquant.evaluate.leaderboard.judging import Block
from cfquant.evaluate.leaderboard.tracks import TRACKS
from cfquant.evaluate.registry import METHODS
from tests.support import FORMATS, ROOT

CPU = torch.device("cpu")
BUILT_IN = [x for one in TRACKS.values() for x in stored_entries(one) if leaderboard.is_built_in(x)]
# Single designs can differ between processors, and a block's mean by a few parts in a thousand.
TOLERANCE = 0.01


def test_the_tracks_have_their_sizes_and_seeds_of_their_own():
    counts = [sum(case.blocks * case.size for case in one.cases) for one in TRACKS.values()]
    assert counts == [1000, 1000, 1000, 1000, 200, 1000]
    seeds = [case.seed for track in TRACKS.values() for case in track.cases]
    assert len(set(seeds)) == len(seeds) - 1  # `capped` has the channels of `paper`


@pytest.mark.parametrize("track", TRACKS.values(), ids=TRACKS)
def test_a_track_is_drawn_as_it_was_released(track):
    for case in track.cases:
        track.block(case, case.blocks - 1)


def test_a_fingerprint_notices_changes_but_not_rounding():
    track = TRACKS["deployment"]
    case = track.cases[3]
    other = dataclasses.replace(case.scenario, angular_spread=15.5)
    for change in ({"seed": 1}, {"ap_budget": 148}, {"scenario": other}):
        with pytest.raises(ValueError, match="differently here"):
            track.block(dataclasses.replace(case, **change), 0)
    chunk = case.draw(0)
    rounded = chunk.channel * (1 + 1e-6 * torch.randn(chunk.channel.shape))
    assert tracks.fingerprint(chunk._replace(channel=rounded)) == pytest.approx(
        tracks.fingerprint(chunk), abs=1e-4
    )


def test_every_built_in_method_is_entered():
    assert {method_texts.parse(entry.name)[0] for entry in BUILT_IN} == set(METHODS)


def test_the_pages_are_those_of_the_entries():
    for name, text in leaderboard.pages().items():
        stored = (ROOT / "docs" / name).read_text(encoding="utf-8")
        assert stored == text, "run `python -m benchmarks.leaderboard`"


def test_a_whole_entry_is_made_again():
    result = cfquant.benchmark({"again": cfquant.uniform_rzf})
    stored = next(entry for entry in result.stored if entry.name == "uniform-rzf")
    for ours, theirs in zip(result.own[0].rows, stored.rows, strict=True):
        for name in ("sum_se", "sum_se_margin", "ratio", "geometric_mean", "user_se_p5"):
            assert ours[name] == pytest.approx(theirs[name], rel=3e-3)
    assert "again (this run)" in repr(result)


def rerun(entry, problems):
    track = TRACKS[entry.track]
    for problem in problems:
        case = next(one for one in track.cases if one.name == problem.case)
        block = Block(track, case, 0, CPU)
        found, row = (
            block.result([Entrant("", entry.name, CPU)], problem, set()),
            entry.row(problem),
        )
        if "cannot" in row:
            assert found == row["cannot"]
        else:
            mean = np.sum(found["se"], -1).mean()
            assert mean == pytest.approx(row["first_block"], rel=TOLERANCE), (entry.name, problem)


@pytest.mark.parametrize("track", TRACKS.values(), ids=TRACKS)
def test_a_part_of_the_entries_is_made_again(track):
    """All of the paper track's, and some of each other, on one problem each."""
    entries = [entry for entry in BUILT_IN if entry.track == track.name]
    for at, entry in enumerate(entries if track.name == "paper" else entries[::5]):
        rerun(entry, [track.problems[3 * at % len(track.problems)]])


@pytest.mark.slow
@pytest.mark.parametrize("entry", BUILT_IN, ids=lambda entry: f"{entry.track}-{entry.name}")
def test_the_first_block_of_every_problem_is_made_again(entry):
    rerun(entry, TRACKS[entry.track].problems)


def test_an_entry_of_version_1_opens_and_is_written_alike(tmp_path):
    entry = Entry.read(FORMATS / "entry_v1.json")
    assert (entry.track, entry.parameters, len(entry.rows)) == ("paper", 0, 8)
    assert math.isnan(entry.rows[0]["seed_spread"])
    again, sample = entry.write(tmp_path), FORMATS / "entry_v1.json"
    assert json.loads(again.read_text()) == json.loads(sample.read_text())


def test_an_exported_case_of_version_1_opens(cli):
    words = "--axes", "sample user ap antenna", "--budget", 256, "--out", "r.npz"
    assert cli("design", FORMATS / "track_v1.mat", *words)[0] == 0
    stored = next(x for x in stored_entries(TRACKS["sizes"]) if x.name == "bcd").rows[0]
    assert np.load("r.npz")["se"].sum(-1).mean() == pytest.approx(stored["first_block"], TOLERANCE)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"format_version": 1', '"format_version": 2', "newer cfquant"),
        ('"track_version": 1', '"track_version": 9', "no track 'paper' of that version"),
        ('"budget": 512', '"budget": 513', "not the problems"),
        ('"sum_se": ', '"sum_se": "9", "old": ', "bad one"),
        ('"command"', '"remark"', "'command' is missing"),
        ("]\n}", "", "cannot read the entry"),
    ],
)
def test_a_damaged_entry_is_refused(old, new, cause, tmp_path):
    (path := tmp_path / "entry.json").write_text(
        (FORMATS / "entry_v1.json").read_text().replace(old, new)
    )
    with pytest.raises(ValueError, match=cause):
        Entry.read(path)


def test_an_outsiders_name_stays_text_and_in_its_folder(tmp_path, monkeypatch):
    name = "../<b>[x](y)|_z_"
    entry = dataclasses.replace(Entry.read(FORMATS / "entry_v1.json"), name=name)
    assert entry.write(tmp_path).parent == tmp_path / "paper"
    monkeypatch.setattr("cfquant.evaluate.leaderboard.entry.STORED", tmp_path)
    pages = leaderboard.pages()
    for page in ("leaderboard.md", "leaderboard/paper.md"):
        assert r"| ../\<b\>\[x\](y)\|\_z\_ |" in pages[page]
