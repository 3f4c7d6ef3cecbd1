"""Lightning's own features under `cfquant train`, and runs that cannot learn."""

import json
import math
from pathlib import Path

import lightning
import pytest
import safetensors.torch
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.summary.writer import event_file_writer

import cfquant
from cfquant import Scenario, steps
from cfquant.networks.earlier import EarlierUnrolled
from cfquant.training import Channels, Learner, board
from cfquant.training.gradients import Task, backpropagate, estimate
from tests.own_network import Rescorer
from tests.support import PAPER, assert_near, sum_se
from tests.training.ddp_probe import small_data, trainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

SMALL = {"users": 3, "aps": 3, "antennas": 2}


class Volume(torch.nn.Module):
    """The exact design with each stream turned down, so that every step up gains."""

    def __init__(self, fault: str = ""):
        super().__init__()
        self.level, self.fault = torch.nn.Parameter(torch.full((3,), -6.0)), fault

    def forward(self, channel, budget, **problem):
        design = cfquant.BCD(2, quantizer="matched")(channel, budget, **problem)
        level = self.level.round() if self.fault == "rounded" else self.level
        level = level + (0 * level).sqrt() if self.fault == "nan" else level
        return cfquant.Design(**vars(design) | {"precoder": design.precoder * level.sigmoid()})


@pytest.fixture
def train(cli, monkeypatch):
    """Runs a small recipe with these callbacks and further settings of the trainer."""

    def curve_alone(writer, _network, held_out_scores, step):
        writer.add_scalar("val/se_ratio", held_out_scores.ratio, step)

    monkeypatch.setattr(board, "show", curve_alone)
    # Files of one second are read in the order of a counter's text, in which 10 is before 9.
    monkeypatch.setattr(event_file_writer, "_global_uid", event_file_writer.AtomicCounter(100))

    def run(out, *words, callbacks=(), **settings):
        named = [
            {"class_path": f"lightning.pytorch.callbacks.{name}", "init_args": given}
            for name, given in dict(callbacks).items()
        ]
        usual = {"max_steps": 6, "limit_train_batches": 3, "enable_progress_bar": False}
        recipe = {
            "model": {"network": f"{__name__}:Volume", "learning_rate": 0.5},
            "data": {"scenario": SMALL, "varied": 0, "budgets": [60]},
            "trainer": usual | {"accelerator": "cpu", "callbacks": named} | settings,
        }
        recipe["data"] |= {"batch_size": 4, "validation_size": 4}
        Path("recipe.yaml").write_text(json.dumps(recipe))
        return cli("train", "--config", "recipe.yaml", "--out", out, *words)

    return run


def checkpoint(run):
    return torch.load(f"{run}/last.ckpt", weights_only=True)


def best(run):
    return safetensors.torch.load_file(f"{run}/best.safetensors")


def curve(run):
    return [(x.step, x.value) for x in EventAccumulator(run).Reload().Scalars("val/se_ratio")]


WATCHING = {"monitor": "val/objective", "mode": "max"}
FEATURES = {
    "accumulation": {"accumulate_grad_batches": 4, "limit_train_batches": 6},
    "precision and sparse validation": {"precision": "64-true", "check_val_every_n_epoch": 2},
    "swa": {"callbacks": {"StochasticWeightAveraging": {"swa_lrs": 0.1}}, "max_steps": 9},
    "monitors": {"callbacks": {"ModelCheckpoint": WATCHING, "EarlyStopping": WATCHING}},
    "rate finder": {"callbacks": {"LearningRateFinder": {"num_training_steps": 15}}},
}


@pytest.mark.parametrize("feature", FEATURES)
def test_no_batch_comes_twice_and_a_resumed_run_is_the_unbroken_one(
    feature, train, cli, monkeypatch
):
    seen, deaths = [], []

    def watch(learner, batch, _):
        if not learner._is_tuning:
            if learner.global_step in deaths:
                raise OSError(f"killed at {deaths.pop()}")
            seen.append(batch.seed)

    monkeypatch.setattr(Learner, "on_train_batch_start", watch)
    status, _, errors = train("whole", **FEATURES[feature])
    assert status == 0, errors
    assert len(set(seen)) == len(seen) >= 6
    deaths.append(5)
    assert "killed" in train("cut", **FEATURES[feature])[2]
    status, _, errors = cli("train", "--ckpt_path", "cut/last.ckpt", "--trainer.accelerator", "cpu")
    assert (status, "overrides" in errors) == (0, False), errors
    whole, cut = (
        (checkpoint(run)["state_dict"], best(run), curve(run)) for run in ("whole", "cut")
    )
    torch.testing.assert_close(whole, cut, rtol=0, atol=0)  # which a NaN would fail


def test_a_finished_run_goes_on_only_if_it_is_made_longer(train, cli):
    train("run")
    before, words = best("run"), ("train", "--ckpt_path", "run/last.ckpt")
    assert "has made its 6 steps" in cli(*words)[1]
    assert cli(*words, "--trainer.max_steps", 7, "--trainer.accelerator", "cpu")[0] == 0
    assert [step for step, _ in curve("run")] == [0, 3, 6, 7]
    assert (best("run")["level"] > before["level"]).all()  # the old rate had fallen to 0


@pytest.mark.parametrize(
    ("name", "given"),
    [("EMAWeightAveraging", {"decay": 0.8}), ("StochasticWeightAveraging", {"swa_lrs": 0.1})],
)
def test_the_saved_weights_are_those_that_were_scored(name, given, train):
    if not hasattr(lightning.pytorch.callbacks, name):
        pytest.skip(f"this Lightning has no {name}")
    assert train("run", callbacks={name: given})[0] == 0
    network, channel = Volume(), Scenario(**SMALL).draw(4, seed=0, split="validation")[:, 0]
    network.load_state_dict(best("run"))
    ours, exact = (
        sum_se(channel, one(channel, 60, **PAPER), PAPER["noise"]).mean()
        for one in (network, cfquant.BCD(quantizer="matched"))
    )
    assert_near(ours / exact, max(value for _, value in curve("run")), 1e-5)
    # Only at the end does this one put its average in place, which is then scored too.
    assert len(curve("run")) == 3 + (name == "StochasticWeightAveraging")


def test_the_rate_finder_makes_all_its_steps_and_training_takes_its_rate():
    finder = lightning.pytorch.callbacks.LearningRateFinder(num_training_steps=25)
    learner, fitter = Learner(network=Volume()), trainer(callbacks=[finder])
    fitter.fit(learner, small_data())
    losses, rate = finder.optimal_lr.results["loss"], finder.optimal_lr.suggestion()
    assert (len(losses), fitter.global_step) == (25, 4)
    assert rate > 0.01  # since nothing but the sigmoid limits this network's steps
    # Adam moves a weight by about the step's rate: 0.05, 0.1, 0.15 and 0.146 of the highest.
    assert_near(learner.network.level.mean() + 6, 0.446 * rate, 0.3)


def test_a_module_that_is_registered_twice_takes_every_step():
    network, batch = Rescorer(), small_data().batch(0, 0)
    twice = Rescorer()
    twice.load_state_dict(network.state_dict())
    twice.again, weights = twice.head, list(twice.parameters())
    for _ in range(2):
        for one in (network, twice):
            estimate(one, batch, 2, 0.3)[0].backward()
    assert all(a is b for a, b in zip(weights, twice.parameters(), strict=True))
    assert twice.head[0].weight.grad.any()
    for ours, theirs in zip(weights, network.parameters(), strict=True):
        assert (torch.equal(ours, theirs), torch.equal(ours.grad, theirs.grad)) == (True, True)


def test_one_device_is_the_default(cli):
    assert yaml.safe_load(cli("train", "--print_config")[1])["trainer"]["devices"] == 1


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (("--model.network.fault", "rounded"), "in 6 steps: it was 0 for every weight"),
        (("--model.network.fault", "rounded", "--trainer.max_steps", 999), "in 50 steps"),
        (("--model.network.fault", "rounded", "--trainer.max_epochs", 1), "in 3 steps"),
        (("--model.network.fault", "rounded", "--model.gradient", "evolution"), "no nudge"),
        (("--model.network.fault", "nan"), "never finite"),
        (("--trainer.max_steps", 0), "no step"),
        (("--trainer.precision", "bf16-true"), "would round"),
    ],
)
def test_a_run_without_a_gradient_stops_and_saves_nothing(words, reason, train):
    status, _, errors = train("run", *words, check_val_every_n_epoch=9)
    assert (status, reason in errors) == (1, True), errors
    assert not [*Path("run").glob("*.safetensors"), *Path("run").glob("*.ckpt")]


class Shaped(torch.nn.Module):
    """Sets the ridge of a pass."""

    def __init__(self):
        super().__init__()
        self.loading = torch.nn.Parameter(torch.zeros(3, 3))

    def forward(self, channel, budget, **problem):
        state = steps.start(channel, budget, **problem)
        state = steps.update_bits(steps.update_precoder(steps.update_gains(state)))
        return steps.finish(steps.round_precoder(state, self.loading))


def test_backprop_after_passes_climbs_the_real_se_or_is_refused():
    network, batch = Shaped(), small_data().batch(0, 0)
    loss, climbed = backpropagate(network, batch, Task())
    design = network(batch.channel, batch.budget, **PAPER)
    assert_near(climbed, sum_se(batch.channel, design, PAPER["noise"]).mean(), 1e-5)
    loss.backward()
    assert 0 < network.loading.grad.norm() < math.inf
    for settings in ({"softness": 0}, {"start": "fixed-fair-3", "gradient": "backprop"}):
        with pytest.raises(ValueError, match="backprop cannot see"):
            trainer().fit(Learner(**settings), small_data())


def test_fine_tuning_keeps_the_objective_and_goes_gently():
    tuned, old = Learner(start="shaped-fixed-fair"), Learner(start="fixed-fair-3")
    assert (tuned.objective, tuned.gradient) == ("fair", "backprop")
    assert tuned.learning_rate < Learner().learning_rate
    assert (old.objective, old.gradient, old.learning_rate) == ("fair", "evolution", 0.003)
    assert Learner(objective="max-min").network.objective == "fair"


def test_options_drawn_at_random_say_whether_users_know_their_gain():
    data = Channels(Scenario(**SMALL), varied=0, optioned=1, batch_size=1, validation_size=1)
    drawn = [data.batch(number, 0).options for number in range(120)]
    assert all(one.get("known_gain", True) for one in drawn if "phase_error" in one)
    assert {one.get("known_gain", True) for one in drawn if "error_cov" in one} == {True, False}


@pytest.mark.parametrize(
    ("text", "generation", "layers"),
    [
        ("{format_version: 2, model: {pairs: 1}}", 3, 6),
        ("model: {generation: 3, start: matched-sum-rate, quantizer: fixed}", 3, 6),
        ("{format_version: 1, model: {network: {class_path: cfquant.Unrolled}}}", 1, 5),
        ("model: {update: joint}", 2, 5),
        ("format_version: 1", 1, 5),
        ("{format_version: 1, model: {generation: 3}}", 3, 5),
        ("{format_version: 1, model: {start: matched-fair, update: joint}}", 2, 6),
    ],
)
def test_what_an_earlier_hand_written_recipe_trains(text, generation, layers, cli, monkeypatch):
    seen = []
    monkeypatch.setattr("cfquant.training.command._fit", lambda run: seen.append(run.model))
    Path("mine.yaml").write_text(text)
    assert cli("train", "--config", "mine.yaml", "--data.validation_size", 1)[0] == 0
    assert (seen[0].network.generation, seen[0].network.layers) == (generation, layers)
    assert (seen[0].objective, seen[0].learning_rate) == ("sum-rate", 0.015)
    assert seen[0].gradient == "evolution"


def test_typed_options_still_reach_the_network_of_an_earlier_recipe(cli, monkeypatch):
    seen = []
    monkeypatch.setattr("cfquant.training.command._fit", seen.append)
    Path("mine.yaml").write_text(
        "{format_version: 2, model: {generation: 2, layers: 4, sweeps: 2}}"
    )
    words = "--model.layers", 3, "--model.objective", "fair", "--seed_everything", 7
    assert cli("train", "--config", "mine.yaml", *words, "--data.validation_size", 1)[0] == 0
    meant = EarlierUnrolled(3, generation=2, sweeps=2, objective="fair", seed=7)
    assert (repr(seen[0].model.network), seen[0].datamodule.batch_size) == (repr(meant), 256)
    torch.testing.assert_close(seen[0].model.network.state_dict(), meant.state_dict())
