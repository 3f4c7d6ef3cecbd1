"""Training a user's own network, from Python and from a recipe."""

import os
import pickle
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cfquant
from cfquant import Scenario
from cfquant.files.reading import Reading
from cfquant.problem.objectives import RATE_OBJECTIVES
from cfquant.training import Channels, Learner, board
from cfquant.training.goals import Goal
from cfquant.training.gradients import Task, backpropagate, estimate
from tests.own_network import Rescorer
from tests.support import FORMATS, PAPER, ROOT, assert_near, paper_channels, sum_se, user_se
from tests.training.ddp_probe import small_data, trainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

TINY = Scenario(users=3, aps=3, antennas=2)
RECIPE = """
model:
  network:
    class_path: own_network:Rescorer
    init_args: {width: 3, quantizer: matched}
  objective: fair
data:
  scenario: {users: 3, aps: 3, antennas: 2, power: 200mW, pilots: 2}
  budgets: [40]
  cluster: 2
  ap_budget: 16
  batch_size: 4
  validation_size: 4
trainer: {max_steps: 4, limit_train_batches: 2, accelerator: cpu, enable_progress_bar: false}
"""


def rescorer(**settings):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return Rescorer(**settings)


class Dimmed(torch.nn.Module):
    """The exact design with one user's stream turned down, so the best weights are known."""

    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor([-3.0, 3, 3]))

    def forward(self, channel, budget, **problem):
        design = cfquant.BCD(2, quantizer="matched")(channel, budget, **problem)
        return cfquant.Design(**vars(design) | {"precoder": design.precoder * self.level.sigmoid()})


@pytest.mark.parametrize("objective", list(RATE_OBJECTIVES))
def test_both_gradients_are_the_slope_of_the_real_objective(objective):
    batch = Channels(TINY, varied=0, budgets=[140], batch_size=48, validation_size=1).batch(0, 0)

    @torch.no_grad()
    def loss(shift):
        network = Dimmed()
        network.level[0] += shift
        se = user_se(batch.channel, network(batch.channel, batch.budget, **PAPER), PAPER["noise"])
        se = se.amin(-1) if objective == "max-min" else se
        return -(se.sum(-1).add(1).log() if objective == "sum-rate" else (se + 0.01).log()).mean()

    slope = float(loss(0.05) - loss(-0.05)) / 0.1
    smooth, evolved = Dimmed(), Dimmed()
    backpropagate(smooth, batch, Task(Goal(objective)))[0].backward()
    estimate(evolved, batch, 20, 0.05, Task(Goal(objective)))[0].backward()
    assert slope < 0
    assert float(smooth.level.grad[0]) == pytest.approx(slope, rel=0.15)
    assert float(evolved.level.grad[0]) == pytest.approx(slope, rel=0.4)


def test_a_plain_trainer_gains_and_fills_tensorboard(tmp_path):
    learner = Learner(network=rescorer().eval(), learning_rate=0.1)
    data = Channels(
        Scenario(users=8, aps=8), varied=0, budgets=[1024], batch_size=16, validation_size=32
    )
    logger = TensorBoardLogger(tmp_path)
    fitter = lightning.Trainer(
        max_steps=30, logger=logger, accelerator="cpu", enable_progress_bar=False
    )
    fitter.fit(learner, data)
    events = EventAccumulator(logger.log_dir, {"images": 0}).Reload()
    before, after = events.Scalars("val/se_ratio")
    assert after.step == 30
    assert after.value > before.value + 0.05
    assert len(events.Images("1_se_vs_budget")) == len(events.Images("4_se_vs_layer")) == 2

    channel = data.validation
    own, exact, rival = (
        float(sum_se(channel, method(channel, 1024, **PAPER), PAPER["noise"]).detach().mean())
        for method in (
            learner.network.eval(),
            cfquant.BCD(),
            cfquant.BCD(model="shaped"),
        )
    )
    assert (learner.ratio, after.value) == pytest.approx((own / exact,) * 2, rel=1e-5)
    assert events.Scalars("gain_over_rival/Btot_01024")[-1].value == pytest.approx(own / rival)

    path = fitter.checkpoint_callback.best_model_path
    torch.load(path, weights_only=True)
    again = Learner.load_from_checkpoint(path, network=Rescorer())
    torch.testing.assert_close(again.state_dict(), learner.state_dict())


def test_a_second_data_set_gets_a_baseline_of_its_own():
    used, fresh = Learner(layers=2), Learner(layers=2)
    other = Channels(TINY, budgets=[30, 60], validation_size=7, seed=1)
    for learner, data in ((used, small_data()), (used, other), (fresh, other)):
        trainer().validate(learner, data, verbose=False)
    assert used.ratio == fresh.ratio


def test_pilots_caps_and_masks_reach_the_network_and_the_truth_judges():
    scenario, mask = Scenario(users=3, aps=3, antennas=2, pilots=2), 1 - torch.eye(3)
    data = Channels(
        scenario, budgets=[40], validation_size=6, batch_size=5, ap_budget=[8, 16, 16], mask=mask
    )
    learner = Learner(network=rescorer(quantizer="matched"), gradient="evolution", objective="fair")
    fitter = trainer()
    fitter.fit(learner, data)
    assert not torch.equal(learner.network.head[0].weight, rescorer().head[0].weight)

    drawn = scenario.draw_estimates(6, seed=0, split="validation")
    problem = PAPER | {"error_cov": drawn.error_cov, "mask": mask, "ap_budget": [8, 16, 16]}
    own, exact = (
        user_se(drawn.channel, method(drawn.estimate, 40, **problem), PAPER["noise"]).detach()
        for method in (learner.network.eval(), cfquant.BCD(objective="fair", quantizer="matched"))
    )
    assert_near(learner.curves["learned"], own.sum(-1).mean()[None], 1e-5)
    fairness = ((own + 0.01) / (exact + 0.01)).log().mean().exp()
    assert learner.ratio == pytest.approx(float(fairness), rel=0.01)
    assert set(data.batch(0, 0).keywords) == set(problem)
    # What a spawned worker is sent.
    sent = pickle.loads(pickle.dumps(data.train_dataloader().dataset))
    assert sent.batch.func.__self__.trainer is None
    assert torch.equal(sent[3].estimate, data.batch(3, 0).estimate)


def test_a_files_estimate_and_each_users_cluster(tmp_path):
    channel, known = paper_channels(10, users=3, aps=4), paper_channels(10, 1, users=3, aps=4)
    np.savez(tmp_path / "h.npz", H=channel.numpy(), E=known.numpy())
    reading = Reading(axes="sample user ap antenna", variable="H", estimate="E")
    data = Channels(file=str(tmp_path / "h.npz"), reading=reading, cluster=1, **PAPER)
    (batch,) = data.val_dataloader()
    assert (torch.equal(batch.channel, channel[8:]), torch.equal(batch.seen, known[8:])) == (1, 1)
    strongest = known[8:].norm(dim=-1).argmax(-1)
    assert torch.equal(batch.keywords["mask"].mT, strongest[..., None] == torch.arange(4))


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda design: design.precoder, {}, "must return a cfquant.Design"),
        (lambda design: design, {"quantizer": "fixed"}, "the network's is 'matched'"),
        (
            lambda design: cfquant.Design(**vars(design) | {"precoder": design.precoder.detach()}),
            {},
            "no gradient reaches",
        ),
    ],
)
def test_a_network_that_cannot_be_trained_is_told_why(change, settings, message):
    network = Dimmed()
    network.register_forward_hook(lambda _network, _given, design: change(design))
    with pytest.raises(ValueError, match=message):
        trainer().fit(Learner(network=network, **settings), small_data())


def test_a_recipe_trains_resumes_and_is_compared(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(board, "show", lambda *_: None)
    monkeypatch.setattr("cfquant.evaluate.drawing.save", lambda *_: None)
    shutil.copy(ROOT / "tests" / "own_network.py", ".")
    Path("mine.yaml").write_text(RECIPE)
    monitor = "--trainer.callbacks", "LearningRateMonitor", "--trainer.log_every_n_steps", 1
    status, output, errors = cli("train", "--config", "mine.yaml", "--out", "-1run", *monitor)
    assert (status, "geometric-mean" in output) == (0, True), errors
    assert "lr-Adam" in EventAccumulator("-1run").Reload().Tags()["scalars"]

    with monkeypatch.context() as patch:
        patch.setattr(Learner, "on_train_batch_start", lambda run, *_: 0 / (run.global_step - 3))
        assert "ZeroDivisionError" in cli("train", "--config", "mine.yaml", "--out", "cut")[2]
    assert cli("train", "--ckpt_path", "cut/last.ckpt", "--trainer.accelerator", "cpu")[0] == 0
    whole, cut = (torch.load(f"{run}/last.ckpt", weights_only=True) for run in ("-1run", "cut"))
    torch.testing.assert_close(whole["state_dict"], cut["state_dict"], rtol=0, atol=0)

    method = "own_network:Rescorer:cut/best.safetensors"
    words = "--users", 3, "--aps", 3, "--samples", "1e1", "--budgets", 40, "--methods", "bcd"
    assert "The quantizer is matched" in cli("compare", *words, method)[1]


def test_a_checkpoint_with_zeroed_weights_is_refused(cli):
    content = (FORMATS / "checkpoint_v1.ckpt").read_bytes()
    with zipfile.ZipFile(FORMATS / "checkpoint_v1.ckpt") as archive:
        weights = archive.read(next(name for name in archive.namelist() if name.endswith("data/0")))
    Path("last.ckpt").write_bytes(content.replace(weights, bytes(len(weights))))
    status, _, errors = cli("train", "--ckpt_path", "last.ckpt")
    assert (status, "last.ckpt is damaged" in errors) == (1, True)


def test_apple_silicon_trains_on_the_cpu(cli, monkeypatch):
    seen = []
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(lightning.pytorch.accelerators.MPSAccelerator, "is_available", lambda: True)
    monkeypatch.setattr("cfquant.training.command._fit", lambda run: seen.append(run.trainer))
    assert cli("train", "--data.validation_size", 1)[0] == 0
    assert seen[0].strategy.root_device.type == "cpu"
    assert "use the CPU" in cli("compare", "--device", "mps")[2]


def test_the_installed_command_gives_a_users_module_the_public_names(tmp_path):
    shutil.copy(ROOT / "tests" / "own_network.py", tmp_path)
    start = "from cfquant.cli.main import main; main()"
    words = "train", "--model.network", "own_network:Rescorer", "--print_config"
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path, "PYTHONIOENCODING": "cp1252"}
    for given, expected in ((words, b"width: 4"), (("design", "--help"), b"N\xb7? bits")):
        command = [sys.executable, "-P", "-c", start, *given]
        assert expected in subprocess.check_output(command, cwd=tmp_path, env=environment)
