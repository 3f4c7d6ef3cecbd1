"""Moving users and phase errors in `compare`, in files, in training and in the commands."""

import csv
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch

import cfquant
from cfquant.training import Channels, Learner
from tests.support import PAPER, assert_near, user_se

SIZES = {"users": 3, "aps": 4, "antennas": 2}
FLAGS = [word for name, size in SIZES.items() for word in (f"--{name}", size)]
MOVING = cfquant.Scenario(**SIZES, pilots=3, pilot_power=2.0, speed=3.0, lag=5e-3)
SERIES = MOVING.draw_series(12, steps=7, interval=5e-3, seed=0, dtype=torch.complex128)
TRUE, PAST = SERIES.channel[:, 0, -1], SERIES.measured[:, 0, :-1]


def rows(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def test_methods_get_the_prediction_or_the_last_measurement_and_are_judged_on_the_truth():
    methods = {"ours": "bcd", "rival": "uniform-rzf", "last": "uniform-rzf+last"}
    result = cfquant.compare(methods, TRUE, [200], history=PAST, **PAPER)
    forecast = cfquant.predict(PAST)
    known = {"error_cov": forecast.error_cov, "known_gain": True}
    designs = {
        "ours": cfquant.BCD()(forecast.estimate, 200, **known, **PAPER),
        "rival": cfquant.uniform_rzf(forecast.estimate, 200, **PAPER),
        "last": cfquant.uniform_rzf(PAST[:, -1], 200, **PAPER),
    }
    for name, design in designs.items():
        assert_near(result.se[name][0], user_se(TRUE, design, PAPER["noise"]), 1e-6)
    assert result.se["rival"].mean() > 1.3 * result.se["last"].mean()


def test_only_a_method_that_names_the_history_gets_it():
    seen = []

    def own(channel, budget, history, **problem):
        seen.append(history)
        return cfquant.BCD(2)(channel, budget, **problem)

    def plain(channel, budget, **problem):
        return cfquant.BCD(2)(channel, budget, **problem)

    result = cfquant.compare({"own": own, "plain": plain}, TRUE, [200], history=PAST, **PAPER)
    assert torch.equal(seen[-1], PAST)
    assert torch.equal(result.se["own"], result.se["plain"])


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"history": PAST[:, :2]}, "3 to 256 steps"),
        ({"history": PAST * torch.nan}, "NaN"),
        ({"history": PAST[:5]}, "axis of steps"),
        ({"history": PAST, "error_cov": cfquant.predict(PAST).error_cov}, "of its own"),
        ({}, r"\+last needs history="),
    ],
)
def test_a_bad_history_is_refused(keywords, words):
    with pytest.raises(ValueError, match=words):
        cfquant.compare({"a": "bcd", "b": "bcd+last"}, TRUE, [200], **keywords, **PAPER)


def test_phase_errors_are_drawn_for_the_truth_and_kept_from_the_methods():
    seen = []

    def spy(channel, budget, **problem):
        seen.append((channel, problem["phase_error"]))
        return cfquant.uniform_rzf(channel, budget, **PAPER)

    exact = cfquant.compare({"rzf": "uniform-rzf"}, TRUE, [288], **PAPER)
    turned = cfquant.compare(
        {"spy": spy, "rzf": "uniform-rzf"}, TRUE, [288], phase_error=30, **PAPER
    )
    assert torch.equal(seen[-1][0], TRUE)
    assert seen[-1][1] == 30
    assert torch.equal(turned.se["spy"], turned.se["rzf"])
    assert turned.se["rzf"].mean() < 0.9 * exact.se["rzf"].mean()


def test_a_bands_prediction_gains_from_its_neighbours_and_knows_its_error():
    series = MOVING.draw_series(6, steps=9, interval=5e-3, seed=1, subcarriers=48)
    true, past = series.channel[:, 0, -1], series.measured[:, 0, :-1]
    given = {"doppler": series.doppler, "noise": series.noise}
    across = cfquant.predict(past, **given, bands=True)
    alone = cfquant.predict(past.transpose(1, 2), **given)
    errors = [(true - one.estimate).abs().square().mean((1, -1)) for one in (across, alone)]
    assert (errors[0] / errors[1]).log().mean().exp() < 0.6
    claimed = across.error_cov[:, 0, ..., 0, 0].real
    assert 0.75 < (claimed / errors[0]).log().mean().exp() < 1.35
    methods = {"ours": "oran:4@48", "now": "practice", "last": "practice+last"}
    result = cfquant.compare(methods, true, history=past, **PAPER)
    assert result.se["ours"].mean() > result.se["last"].mean() < result.se["now"].mean()


def test_a_file_with_a_time_axis_is_a_series_in_python_and_in_the_command(cli):
    np.save("h.npy", SERIES.channel[:, 0].movedim(1, -1).numpy())
    axes = "sample user ap antenna time"
    whole, cut = (
        cfquant.read_channels("h.npy", axes, series=x, dtype=TRUE.dtype).channel for x in (True, 3)
    )
    assert torch.equal(whole, SERIES.channel[:, 0])
    assert torch.equal(cut, SERIES.channel[:, 0, :6].reshape(24, 3, 3, 4, 2))
    levels = "--power", PAPER["power"], "--noise", PAPER["noise"]
    status, _, errors = cli(
        "compare", "h.npy", "--axes", axes, *levels, "--history", 6, "--budgets", 200,
        "--methods", "bcd", "bcd+last", "--precision", "double", "--out", "out",
    )  # fmt: skip
    assert status == 0, errors
    methods = {"a": "bcd", "b": "bcd+last"}
    result = cfquant.compare(methods, TRUE, [200], history=SERIES.channel[:, 0, :-1], **PAPER)
    for row, se in zip(rows("out/compare.csv"), result.se.values(), strict=True):
        assert float(row["sum_se"]) == pytest.approx(float(se.sum(-1).mean()), rel=1e-4)


def test_the_command_draws_motion_and_phase_errors(cli):
    def sums(*words):
        line = ["compare", *FLAGS, "--samples", 30, "--budgets", 288, "--out", "out", *words]
        status, _, errors = cli(*line)
        assert status == 0, errors
        return [float(row["sum_se"]) for row in rows("out/compare.csv")]

    (still,) = sums("--methods", "bcd")
    robust, trusting = sums("--methods", "bcd", "bcd+trusting", "--phase-error", 30)
    assert still > robust > trusting
    motion = "--speed", "10km/h", "--lag", 0.005, "--history", 6
    predicted, last = sums("--methods", "bcd", "bcd+last", *motion)
    assert still > predicted > last
    assert "--speed needs --lag" in cli("compare", "--speed", "3m/s")[2]


def test_dimension_finds_the_update_rate_and_lists_central_precoding(cli):
    Path("s.yaml").write_text("pilots: 3\npilot_power: 10W\n")
    status, text, errors = cli(
        "dimension", "--scenario", "s.yaml", *FLAGS, "--samples", 4, "--subcarriers", 12,
        "--target", 3, "--share", 70, "--layers", 3, "--bundle", 12, "--speed", "30km/h",
        "--update-rate", "125,1kHz", "--phase-error", 5,
    )  # fmt: skip
    assert status == 0, errors
    trials = rows("results/dimension/dimension.csv")
    ours = [row for row in trials if row["limit"].startswith("up to") and row["is_answer"] == "1"]
    assert [float(row["update_rate"]) for row in ours] == [1000]  # the slower ones are stale
    assert "with up to 3 layers, 1000 updates/s" in text
    central = next(row for row in trials if row["limit"].startswith("central"))
    assert (float(central["weights_mbps"]), float(central["layers_most"])) == (0, 2)


class Blend(torch.nn.Module):
    """Starts from the oldest measurement, which is the worst."""

    def __init__(self):
        super().__init__()
        self.taps = torch.nn.Parameter(torch.tensor([1.0, 0.0, 0.0]))

    def forward(self, channel, budget, history, power, noise, **_):
        estimate = (self.taps[:, None, None, None] * history).sum(1)
        return cfquant.BCD(2, quantizer="matched")(estimate, budget, power=power, noise=noise)


def test_a_predictor_learns_through_the_layer():
    data = Channels(MOVING, varied=0, budgets=[200], batch_size=16, validation_size=8, history=3)
    learner = Learner(network=Blend(), learning_rate=0.1)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(max_steps=60, accelerator="cpu", **quiet).fit(learner, data)
    assert learner.network.taps.abs().argmax() > 0


def test_training_turns_only_the_true_channel():
    scenario = cfquant.Scenario(**SIZES, phase_error=20)
    data = Channels(scenario, varied=0, budgets=[200], validation_size=200)
    (batch,) = data.val_dataloader()
    turns = (batch.channel / batch.seen).angle().rad2deg()
    assert_near(turns, turns[:, :1, :, :1].expand_as(turns), 1e-4)
    assert turns.std() == pytest.approx(20, rel=0.1)
    assert batch.keywords["phase_error"] == 20
