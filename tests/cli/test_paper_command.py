import csv
from pathlib import Path

import pytest
import scipy.stats
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cfquant
from cfquant.evaluate import paper
from cfquant.files.written_tables import markdown, write_csv
from tests.support import PAPER, sum_se

SMALL = ("--setups", 3, "--realizations", 4, "--users", 3, "--aps", 4, "--antennas", 2)
AXES = ("--budgets", 96, 48, "--ap-counts", 2, 4, "--budget", 48)


def test_every_output_holds_the_librarys_numbers(cli):
    for _ in range(2):  # a second run must not double the curves
        status, output, _ = cli("paper", *SMALL, *AXES, "--device", "cpu")
    assert status == 0
    channel = cfquant.Scenario(users=3, aps=4, antennas=2).draw(3, 4, seed=0)
    setups = sum_se(channel, cfquant.BCD()(channel, 96, **PAPER), PAPER["noise"], "matched").mean(1)
    mean, margin = (
        float(setups.mean()),
        scipy.stats.t.ppf(0.975, 2) * scipy.stats.sem(setups.numpy()),
    )
    assert f"{mean:.1f} ± {margin:.1f}" in output

    rows = list(csv.DictReader(Path("results/paper/paper.csv").read_text().splitlines()))
    assert len(rows) == 5 * 4 * 2
    wanted = {"method": "joint BCD", "quantizer": "matched", "budget": "96"}
    (row,) = (row for row in rows if wanted.items() <= row.items())
    assert (float(row["sum_se"]), float(row["sum_se_margin"])) == pytest.approx(
        (mean, margin), rel=1e-4
    )

    for name in ("fixed", "matched"):  # the command shares one search between the two
        wanted |= {"method": "strongest APs", "quantizer": name}
        (row,) = (row for row in rows if wanted.items() <= row.items())
        design = cfquant.strongest_aps(channel, 96, quantizer=name, **PAPER)
        mean_se = float(sum_se(channel, design, PAPER["noise"]).mean())
        assert float(row["sum_se"]) == pytest.approx(mean_se, rel=1e-4)

    for name in ("se_vs_budget", "se_vs_aps"):
        assert Path(f"results/paper/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"results/paper/{name}.pdf").read_bytes().startswith(b"%PDF")
    curve = EventAccumulator("runs/paper/joint_BCD").Reload().Scalars("se_vs_budget/matched")
    assert [event.step for event in curve] == [48, 96]
    assert curve[1].value == pytest.approx(mean, rel=1e-5)
    shaped = cfquant.BCD(model="shaped", quantizer="matched")(channel, 96, **PAPER)
    events = EventAccumulator("runs/paper/shaped_model").Reload()
    assert events.Scalars("se_vs_budget/matched")[1].value == pytest.approx(
        float(sum_se(channel, shaped, PAPER["noise"]).mean()), rel=1e-5
    )
    assert len(EventAccumulator("runs/paper").Reload().Tags()["images"]) == 2


@pytest.mark.slow
def test_workers_give_the_same_table(cli, monkeypatch):
    alone = cli("paper", *SMALL, *AXES, "--device", "cpu")[:2]
    monkeypatch.setattr(paper, "_WORTH_WORKERS", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    assert cli("paper", *SMALL, *AXES, "--device", "cpu")[:2] == alone


def test_one_setup_claims_no_interval(cli):
    status, output, _ = cli("paper", *SMALL, *AXES, "--setups", 1)
    assert status == 0
    assert not any("±" in line or "nan" in line for line in output.splitlines() if "|" in line)


def test_text_in_tables_stays_text(tmp_path):
    write_csv(tmp_path / "t.csv", [{"name": "=1+1", "value": -2.0}])
    assert (tmp_path / "t.csv").read_text().splitlines()[1] == "'=1+1,-2,1"
    assert r"a\|b" in markdown(["name", "x"], [["a|b", "1"]])
