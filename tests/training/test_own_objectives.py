"""A user's own objective, metric, grid and raw outputs, in training and in `compare`."""

import functools
from pathlib import Path

import lightning
import numpy as np
import pytest
import scipy.stats
import torch

import cfquant
from cfquant import Design, Quantizer
from cfquant.training import Channels, Learner
from cfquant.training.gradients import Task, backpropagate
from examples.own_objective import energy_efficiency, exact_for_minimum_rate, minimum_rate
from examples.own_precoder import BlackBox
from tests.support import PAPER, ROOT, UNIT, paper_channels, rayleigh, user_se
from tests.training.ddp_probe import trainer

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL = cfquant.Scenario(users=3, aps=4, antennas=2)


class Thrifty(torch.nn.Module):
    """Chooses how many bits to send, and returns a design or a pair."""

    def __init__(self, pair=False):
        super().__init__()
        self.level, self.pair = torch.nn.Parameter(torch.tensor(2.0)), pair

    def forward(self, channel, budget, *, power, noise):
        precoder = cfquant.uniform_rzf(channel, 999, power=power, noise=noise).precoder
        gains = precoder.abs().square().sum(-2)
        if self.pair:
            return precoder, (gains / gains.mean()) ** (self.level - 1)
        bits = 7 * self.level.sigmoid() * torch.ones_like(gains)
        return Design.from_precoder(precoder, bits, budget=None, power=power, quantizer="matched")


def fit(learner, budget, steps=30):
    """The validation's scores before and after."""
    data = Channels(SMALL, varied=0, budgets=[budget], batch_size=16, validation_size=32)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        max_steps=steps, limit_train_batches=steps, accelerator="cpu", **quiet
    )
    trainer.validate(learner, data, verbose=False)
    before = learner.score
    trainer.fit(learner, data)
    assert float(trainer.callback_metrics["val/objective"]) == pytest.approx(learner.score)
    return before, learner.score, data


@pytest.mark.parametrize("gradient", ["backprop", "evolution"])
def test_a_price_on_bits_makes_a_network_send_fewer(gradient):
    def costly(se, design):
        return se.sum(-1) - 0.6 * design.bits.sum((-2, -1))

    learner = Learner(
        network=Thrifty(), objective=costly, gradient=gradient, learning_rate=0.3, nudge=0.3
    )
    before, after, data = fit(learner, 200)
    assert learner.network.level < 1
    assert after > before + 2
    design = learner.network(data.validation, 200, **PAPER)
    assert after == pytest.approx(
        costly(user_se(data.validation, design, PAPER["noise"]), design).mean().item(), 1e-4
    )


@pytest.mark.parametrize("gradient", ["backprop", "evolution"])
def test_a_pair_trains_on_a_grid_of_ones_own(gradient):
    grid = Quantizer.uniform("matched")
    learner = Learner(
        network=Thrifty(pair=True), quantizer=grid, gradient=gradient, learning_rate=0.1, nudge=0.1
    )
    before, after, _ = fit(learner, 96)
    assert after > 1.05 * before
    assert Learner(network=Thrifty(), **learner.hparams).quantizer == grid


@pytest.mark.parametrize("gradient", ["backprop", "evolution"])
def test_a_networks_loss_and_score_are_the_utility_of_the_data(gradient):
    utility = {"max_rate": 5.0, "min_rate": 4.0, "bit_price": 0.05}
    data = Channels(SMALL, varied=0, budgets=[72], batch_size=8, validation_size=8, **utility)
    learner = Learner(2, "matched", gradient=gradient, pairs=1)
    trainer().fit(learner, data)

    def worth(channel, design, se_of):
        se = se_of(channel, design).clamp(max=5)
        bits = design.bits if design.error_core is None else design.fractional_bits
        return se.sum(-1) - 4 * (4 - se).relu().sum(-1) - 0.05 * 2 * bits.sum((-2, -1))

    rival, scores = cfquant.BCD(model="shaped", quantizer="matched"), []
    for method in (learner.network.requires_grad_(False), rival):
        design = method(data.validation, 72, **PAPER, **utility)
        scores.append(worth(data.validation, design, lambda *x: user_se(*x, PAPER["noise"])).mean())
    assert learner.score == pytest.approx(float(scores[0]), rel=1e-4)
    assert learner._held_out_scores.over_rival() == pytest.approx(
        float(scores[0] / scores[1]), rel=1e-4
    )

    batch = data.batch(0, 0)
    soft = learner.network(batch.channel, batch.budget, softness=1, **PAPER, **utility)
    smooth = worth(
        batch.channel, soft, functools.partial(cfquant.expected_se, noise=PAPER["noise"])
    )
    loss, _ = backpropagate(learner.network.requires_grad_(), batch, Task(), softness=1)
    assert float(loss) == pytest.approx(-float(smooth.mean()) / 3, rel=1e-4)


def test_the_papers_model_is_not_trained_for_a_utility():
    data = Channels(SMALL, varied=0, budgets=[72], batch_size=2, validation_size=2, max_rate=5)
    with pytest.raises(ValueError, match="max_rate"):
        trainer().fit(Learner(2, model="paper"), data)


def test_the_black_box_of_the_example_learns():
    torch.manual_seed(0)
    before, after, _ = fit(Learner(network=BlackBox(), learning_rate=0.03), 72, steps=60)
    assert after > 1.03 * before


def test_a_recipe_names_the_objective_and_the_grid(cli, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    Path("mine.yaml").write_text(
        "model: {objective: 'own_objective:energy_efficiency', layers: 2, polish_after: 2,"
        " quantizer: 'cfquant:Quantizer.uniform'}\n"
        "data: {scenario: {users: 3, aps: 4, antennas: 2}, varied: 0, budgets: [48],"
        " batch_size: 8, validation_size: 8}\n"
        "trainer: {max_steps: 4, limit_train_batches: 2, accelerator: cpu, logger: false}\n"
    )
    status, output, errors = cli("train", "--config", "mine.yaml", "--out", "run")
    assert status == 0, errors
    network, channel = (
        cfquant.Unrolled.load("run/best.safetensors"),
        SMALL.draw(8, seed=0, split="validation")[:, 0],
    )
    with torch.no_grad():
        design = network(channel, 48, **PAPER)
    best = energy_efficiency(user_se(channel, design, PAPER["noise"]), design).mean()
    assert design.quantizer == Quantizer.uniform()
    assert f"objective, mean over budgets: {best:.3f}, from " in output
    assert cli("train", "--ckpt_path", "run/last.ckpt", "--trainer.max_steps", 6)[0] == 0


def test_the_exact_iterations_follow_the_examples_utility():
    methods = {"sum": cfquant.BCD(objective="sum-rate"), "own": exact_for_minimum_rate}
    result = cfquant.compare(
        methods,
        paper_channels(32),
        [1024],
        quantizer="matched",
        metrics={"utility": minimum_rate},
        **PAPER,
    )
    plain, own = (one[0].value for one in result.metrics["utility"].values())
    assert own > plain + 10


def test_metrics_have_intervals_over_setups():
    channel, metrics = (
        rayleigh(5, 3, 3, 4, 2),
        {"outage": lambda se, _: se.amin(-1) < 3, "debt": lambda se, _: -se[:, 0]},
    )
    result = cfquant.compare(
        {"mine": cfquant.BCD(), "free": "wmmse:2"}, channel, [30, 60], metrics=metrics, **UNIT
    )
    for name, function in metrics.items():
        for se, found in zip(result.se["mine"], result.metrics[name]["mine"], strict=True):
            setups = function(se, None).double().view(5, 3).mean(1).numpy()
            assert found == pytest.approx(
                (setups.mean(), scipy.stats.t.ppf(0.975, 4) * scipy.stats.sem(setups))
            )
        assert name in str(result)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda se, _: se, "one real value for each sample"),
        (lambda se, _: np.nan * se.sum(-1), "NaN"),
    ],
)
def test_a_wrong_function_is_named(function, message):
    with pytest.raises(ValueError, match=f"metric 'odd'.*{message}"):
        cfquant.compare({"a": "bcd"}, rayleigh(2, 3, 4, 2), [30], metrics={"odd": function}, **UNIT)
    with pytest.raises(ValueError, match=f"objective.*{message}"):
        fit(Learner(network=Thrifty(), objective=function), 200, steps=1)
    with pytest.raises(ValueError, match="cannot load nowhere:f"):
        Learner(objective="nowhere:f")
