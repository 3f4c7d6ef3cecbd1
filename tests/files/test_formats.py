"""Files as each released format version wrote them. A sample here is never made again."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
import yaml

import cfquant
from cfquant.fronthaul.codec import model
from cfquant.networks.earlier import EarlierUnrolled
from cfquant.training import Learner, board
from tests.support import FORMATS, UNIT, assert_near
from tests.training.ddp_probe import small_data, trainer

PACKETS = json.loads((FORMATS / "packets_v1.json").read_text())


@pytest.mark.parametrize(
    "case", PACKETS, ids=lambda case: f"{case['scheme']}-{len(case['hex']) // 2}"
)
def test_packets(case):
    agreed = {name: case[name] for name in ("antennas", "users", "power", "scheme")}
    block = cfquant.decompress(bytes.fromhex(case["hex"]), version=1, **agreed)
    assert_near(torch.view_as_real(block).flatten(), np.array(case["block"]), 1e-8)


def test_the_tables_of_version_1_never_change():
    def total(tables):
        cumulative = tables.exponent, tables.ramp, tables.classes.cumsum(-1), tables.high_part
        return int(sum(table.sum() for table in cumulative))

    totals = [total(model.tables(octaves)) for octaves in (1, 7, 23)]
    assert totals == [14594793084, 14544700532, 14426170676]


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_results(suffix, cli):
    path = FORMATS / f"result_v1.{suffix}"
    saved = np.load(path) if suffix == "npz" else scipy.io.loadmat(path)
    assert cli("decode", path, "--out", "d.npz")[0] == 0
    assert_near(np.load("d.npz")["radiated"], saved["radiated"], 1e-12)
    words = (
        "--axes",
        "sample user ap antenna",
        "--power",
        2,
        "--noise",
        "-92dBm",
        "--budget",
        60,
        "--packets",
    )
    cli("design", FORMATS / "channels_v1.npz", *words, "--out", "r.npz")
    assert {name for name in saved if not name.startswith("__")} <= set(np.load("r.npz"))
    assert_near(np.load("r.npz")["se"], saved["se"], 1e-6)


@pytest.mark.parametrize("path", sorted(FORMATS.glob("result_v2_*")), ids=lambda path: path.name)
def test_results_for_bands(path, cli):
    saved = np.load(path) if path.suffix == ".npz" else scipy.io.loadmat(path)
    assert cli("decode", path, "--out", "d.npz")[0] == 0
    assert_near(np.load("d.npz")["radiated"], saved["radiated"], 1e-12)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("compare", ("--samples", 2, "--methods", "bcd")),
        ("paper", ("--setups", 2, "--realizations", 1, "--ap-counts", 2)),
    ],
)
def test_tables_keep_their_columns(name, words, cli, tmp_path):
    cli(name, *words, "--budgets", 512, "--out", ".")
    old, new = (
        next(csv.reader(path.read_text().splitlines()))
        for path in (FORMATS / f"{name}_v1.csv", tmp_path / f"{name}.csv")
    )
    assert set(old) <= set(new)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_weights(version):
    saved = np.load(FORMATS / f"weights_v{version}_results.npz")
    with torch.no_grad():
        design = cfquant.Unrolled.load(FORMATS / f"weights_v{version}.safetensors")(
            saved["channel"], 60, **UNIT
        )
    assert_near(design.precoder, saved["precoder"], 1e-8)


@pytest.mark.parametrize("name", ["weights_v4", "weights_v4_paper"])
def test_weights_of_version_4(name):
    """By the soft design, which every feature, tweak and weight acts on before any rounding."""
    saved = np.load(FORMATS / "weights_v4_results.npz")
    network = cfquant.Unrolled.load(FORMATS / f"{name}.safetensors").requires_grad_(False)
    assert_near(network(saved["channel"], 60, softness=0.5, **UNIT).precoder, saved[name], 1e-6)


def test_a_scenario_and_designs_under_torch_load():
    class Module(torch.nn.Module):
        """In place of the whole modules beside them, which are no stored format."""

    stand_ins = [(Module, "cfquant.layer.BCD"), (Module, "cfquant.unrolled.Unrolled")]
    with torch.serialization.safe_globals([cfquant.Scenario, *stand_ins]):
        saved = torch.load(FORMATS / "objects_v1.pt")
    scenario, channel = saved["scenario"], saved["channel"]
    assert_near(scenario.draw(2, seed=0)[:, 0], channel, 1e-6)
    network = EarlierUnrolled(2, quantizer="matched", generation=1)
    network.load_state_dict(saved["layers"][1].state_dict())
    found = network(channel, 40, power=scenario.power, noise=scenario.noise)
    assert_near(found.precoder, saved["designs"][1].precoder, 1e-7)
    assert_near(cfquant.transmit(found), cfquant.transmit(saved["designs"][1]), 1e-7)


RUNS = [("v1", 1, 2), ("v1_joint", 2, 5), ("v2", 3, 1), ("v3", "shaped", 2)]


def kind_and_layers(network):
    return getattr(network, "generation", network.model), network.layers


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(("name", "kind", "layers"), RUNS)
def test_checkpoint_and_recipe(name, kind, layers, cli, monkeypatch):
    monkeypatch.setattr(board, "show", lambda *_: None)
    path, recipe = FORMATS / f"checkpoint_{name}.ckpt", FORMATS / f"recipe_{name}.yaml"
    stored = torch.load(path, weights_only=True)["state_dict"]
    opened = Learner.load_from_checkpoint(path, weights_only=True)
    assert kind_and_layers(opened.network) == (kind, layers)
    torch.testing.assert_close(opened.state_dict(), stored, rtol=0, atol=0)

    shutil.copy(path, "last.ckpt")
    words = "train", "--config", recipe, "--trainer.accelerator", "cpu"
    status, _, errors = cli(*words, "--ckpt_path", "last.ckpt", "--trainer.max_steps", 4)
    assert (status, "overrides" in errors) == (0, False), errors
    assert torch.load("last.ckpt", weights_only=True)["global_step"] == 4
    assert kind_and_layers(cfquant.Unrolled.load("best.safetensors")) == (kind, layers)
    assert kind_and_layers(Learner.load_from_checkpoint("last.ckpt").network) == (kind, layers)

    assert cli(*words, "--out", "again")[0] == 0
    again = cfquant.Unrolled.load("again/best.safetensors")
    assert kind_and_layers(again) == (kind, layers)
    for run in (".", "again"):  # with pilots, version 1 designed for the hardening bound
        data = yaml.safe_load(Path(run, "recipe.yaml").read_text())["data"]
        assert data["known_gain"] is (name != "v1_joint")


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_a_program_resumes_an_earlier_checkpoint_with_its_network():
    learner, fitter = Learner(), trainer()
    fitter.fit(learner, small_data(), ckpt_path=FORMATS / "checkpoint_v2.ckpt")
    assert (learner.network.generation, learner.gradient, fitter.global_step) == (3, "evolution", 4)


def test_scenario_and_its_draws():
    scenario = cfquant.Scenario.from_yaml(FORMATS / "scenario_v1.yaml")
    assert (scenario.power, scenario.pilots, scenario.wrap_around) == (0.2, 8, True)
    drawn = cfquant.Scenario(users=3, aps=4, antennas=2).draw(2, seed=0)[:, 0]
    assert_near(drawn, np.load(FORMATS / "channels_v1.npz")["H"], 1e-6)
