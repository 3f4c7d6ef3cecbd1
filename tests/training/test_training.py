import math
import os
import subprocess
from pathlib import Path

import lightning
import numpy as np
import pytest
import safetensors
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cfquant
from cfquant import Unrolled
from cfquant.files.reading import Reading
from cfquant.networks import earlier, weight_files
from cfquant.training import Channels, Learner, board, variation
from cfquant.training.goals import Goal
from cfquant.training.gradients import estimate
from tests.support import PAPER, ROOT, TWO_PROCESSES, assert_near, paper_channels, real_data, sum_se
from tests.training.ddp_probe import Recorder, small_data, trainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

QUICK = (
    "--data.batch_size",
    16,
    "--data.validation_size",
    16,
    "--trainer.enable_progress_bar",
    "false",
    "--trainer.accelerator",
    "cpu",
)
SMALL = (
    *QUICK,
    "--model.layers",
    2,
    "--model.rounds",
    1,
    "--data.scenario.users",
    3,
    "--data.scenario.aps",
    3,
    "--trainer.max_steps",
    6,
    "--trainer.limit_train_batches",
    3,
)


def state(path):
    return torch.load(path, weights_only=True)["state_dict"]


def test_the_estimate_points_uphill_for_every_head_and_every_layers_tweaks():
    """Of a network whose tweaks are nudged for each channel. The first seven are its steps'."""
    network = earlier.EarlierUnrolled(3, generation=1)
    batch = Channels(varied=0, budgets=[2048], batch_size=128, validation_size=1).batch(0, 0)
    estimate(network, batch, pairs=12, nudge=0.04)[0].backward()
    fresh = paper_channels(256)
    tweaks = network.tweaks(fresh, 2048, **PAPER).detach()

    def real_sum_se(values):
        return sum_se(fresh, network(fresh, 2048, tweaks=values, **PAPER), PAPER["noise"])

    for layer in range(3):
        for part in (slice(7), slice(7, network.constant.shape[1])):
            move = torch.zeros_like(tweaks[0])
            move[layer, part] = -0.05 * torch.nn.functional.normalize(
                network.constant.grad[layer, part], dim=0
            )
            lead = real_sum_se(tweaks + move) - real_sum_se(tweaks - move)
            assert lead.mean() > 3 * lead.std() / 16, (layer, part)


def test_a_short_run_gains_and_fills_tensorboard(cli):
    model = "--model.layers", 2, "--model.rounds", 1, "--model.learning_rate", 0.02
    model += "--model.quantizer", "matched"
    data = (
        "--data.scenario",
        "{users: 6, aps: 6, power: 2000mW, carrier: 35e8}",
        "--data.varied",
        0,
        "--data.budgets",
        "[72, 144]",
    )
    steps = "--trainer.max_steps", 30, "--trainer.limit_train_batches", 20
    status, output, _ = cli("train", *QUICK, *model, *data, *steps)
    events = EventAccumulator("runs/train_1", {"images": 0}).Reload()
    gains = [event.value for event in events.Scalars("gain_over_untrained/Btot_00072")]
    assert (status, len(gains), "runs/train_1/best.safetensors" in output) == (0, 3, True)
    assert gains[0] == pytest.approx(1)
    assert gains[-1] > 1.02
    assert {tag: len(events.Images(tag)) for tag in events.Tags()["images"]} == dict.fromkeys(
        ("1_se_vs_budget", "2_bit_maps", "3_tweaks", "4_se_vs_layer", "5_user_se", "6_gain"), 3
    )
    assert events.PluginTagToContent("hparams")
    assert cli("train", "--out", "runs/train_1")[0] == 1


def test_polishing_moves_only_the_nudged_weights_on_a_schedule_of_its_own():
    class Watch(lightning.Callback):
        def on_train_batch_start(self, trainer, learner, *_):
            rates.append(trainer.optimizers[0].param_groups[0]["lr"])
            weights.append({x: y.clone() for x, y in learner.network.named_parameters()})

    rates, weights = [], []
    learner = Learner(
        layers=2, rounds=1, learning_rate=1e-2, polish_after=2, polish_rate=1e-3, pairs=1
    )
    trainer(callbacks=[Watch()]).fit(learner, small_data())
    assert rates == pytest.approx([1e-2 / 20, 2e-2 / 20, 1e-3 / 20, 2e-3 / 20])
    last = dict(learner.network.named_parameters())
    by_backprop, by_evolution = (
        {name for name in last if not torch.equal(before[name], after[name])}
        for before, after in ((weights[0], weights[2]), (weights[2], last))
    )
    nudged = {
        name for name in last if name.startswith(("tweaks.", "head.direct.", "head.closing."))
    }
    assert by_backprop - nudged
    assert by_evolution == nudged


@pytest.mark.parametrize("polish_after", [2, 3])  # before the checkpoint, and at it
def test_a_killed_run_resumes_to_the_same_weights(polish_after, cli, monkeypatch):
    monkeypatch.setattr(board, "show", lambda *_: None)
    words = *SMALL, "--model.polish_after", polish_after
    assert cli("train", *words, "--out", "whole")[0] == 0

    def die(self, batch, index):
        if self.global_step == 4:
            raise OSError("killed")

    with monkeypatch.context() as patch:
        patch.setattr(Learner, "on_train_batch_start", die)
        assert "killed" in cli("train", *words, "--out", "cut")[2]
    status, _, errors = cli(
        "train", "--ckpt_path", "cut/last.ckpt", "--model.pairs", 7, "--trainer.accelerator", "cpu"
    )
    assert (status, errors.count("warning: the checkpoint overrides")) == (0, 1)
    assert "model.pairs = 7 with 3" in errors
    torch.testing.assert_close(state("cut/last.ckpt"), state("whole/last.ckpt"), rtol=0, atol=0)
    Path("notepad.yaml").write_text(Path("whole/recipe.yaml").read_text(), "utf-16", newline="\r\n")
    assert cli("train", *QUICK, "--config", "notepad.yaml", "--out", "again")[0] == 0
    torch.testing.assert_close(state("again/last.ckpt"), state("whole/last.ckpt"), rtol=0, atol=0)


def test_fine_tuning_on_a_file_and_designing_with_the_result(cli):
    channel = paper_channels(20, users=3, aps=3)
    np.save("h.npy", channel.numpy())
    data = (
        "--data.file",
        "h.npy",
        "--data.reading.axes",
        "sample user ap antenna",
        "--data.power",
        "2W",
        "--data.noise",
        "-92dBm",
    )
    assert (
        cli(
            "train",
            *QUICK,
            *data,
            "--model.start",
            "matched",
            "--trainer.max_steps",
            2,
            "--out",
            "run",
        )[0]
        == 0
    )
    levels = ("--budget", 60, "--power", "2W", "--noise", "-92dBm")
    output = cli(
        "design",
        "h.npy",
        "--axes",
        "sample user ap antenna",
        *levels,
        "--weights",
        "run/best.safetensors",
    )[1]
    assert "learned for sum-rate, matched quantizer" in output

    source = Channels(
        file="h.npy", reading=Reading(axes="sample user ap antenna"), power=2, noise=1e-12
    )
    assert torch.equal(source.validation, channel[16:])
    assert not torch.isin(source.batch(0, 0).channel.real, source.validation.real).any()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--model.layers", 0), "layers"),
        (("--model.colour", 1), "colour"),
        (("--model.start", "fixed", "--model.layers", 3), "start has 5"),
        (("--data.file", "none.npy"), "--data.power"),
        (("--ckpt_path", __file__), "not a checkpoint"),
        (("--config", "none.yaml"), "none.yaml"),
        (("--format_version", 4), "newer cfquant"),
        (("--trainer.devices", "5x"), "trainer.devices must be"),
        (("--data.scenario.power", "2 volts"), "data.scenario.power"),
        (("--data.scenario", "{users: 8"), "expected a mapping"),
        (("--data.scenario.height", 1e300), "too large"),
        (("--data.mask", "[[1, 0]]"), "(APs, users) = (16, 16)"),
        (("--data.ap_budget", "[8, 8]"), "or 16"),
        (("--model.network", "nowhere:Net"), "nowhere"),
        (("--model.network", "cfquant.BCD"), "no weights to train"),
        (("--model.gradient", "magic"), "gradient must be"),
        (("--model.gradient", "evolution", "--model.polish_after", 5), "ends a backprop"),
        (("--model.nudged", "[head.outp]"), "nudged names ['head.outp']"),
        (("--model.start", "fixed", "--model.model", "shaped"), "start has 'paper'"),
        (("--data.diverse", 0.5, "--data.ap_budget", "[8, 8]"), "diverse draws other sizes"),
    ],
)
def test_bad_options(words, message, cli):
    status, _, errors = cli("train", *words)
    assert (status != 0, message in errors) == (True, True), errors


def test_a_gradient_that_is_not_finite_is_skipped_and_counted():
    class Poison(lightning.Callback):
        def on_after_backward(self, trainer, learner):
            if trainer.global_step == 1:
                next(learner.network.head.parameters()).grad[0] = math.nan

    learner = Learner(layers=2, rounds=1)
    trainer(callbacks=[Poison()], gradient_clip_val=1.0).fit(learner, small_data())
    assert learner.skipped_steps == 1
    assert all(part.isfinite().all() for part in learner.parameters())


def test_workers_change_nothing_and_mixed_precision_little():
    results = []
    for workers, precision in ((0, "32-true"), (2, "32-true"), (0, "bf16-mixed")):
        learner, recorder, data = Learner(layers=2, rounds=1), Recorder(), small_data()
        data.workers = workers
        trainer(callbacks=[recorder], precision=precision).fit(learner, data)
        results.append((torch.cat(recorder.seen), learner.ratio, learner.state_dict()))
    torch.testing.assert_close(results[0], results[1], rtol=0, atol=0)
    # The head's own layers take the lower precision, so its weights differ.
    torch.testing.assert_close(results[0][:2], results[2][:2], rtol=0.02, atol=0)
    seen = results[0][0].real[:, 0, 0, 0]
    assert len(seen.unique()) == len(seen) == 32
    assert not torch.isin(seen, small_data().validation.real).any()


def test_two_processes_draw_apart_agree_on_weights_and_reduce_metrics(tmp_path):
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": path}
    subprocess.run(
        [*TWO_PROCESSES, "-m", "tests.training.ddp_probe"],
        check=True,
        timeout=400,
        cwd=tmp_path,
        env=environment,
    )
    first, second = (torch.load(tmp_path / f"rank{rank}.pt", weights_only=True) for rank in (0, 1))
    assert not torch.isin(first[0].real, second[0].real).any()
    torch.testing.assert_close(first[1:], second[1:], rtol=0, atol=0)
    learner, channel = (
        Learner(layers=2, rounds=1),
        small_data().validation,
    )  # seven, so the shares differ
    assert any(not torch.equal(x, first[1][name]) for name, x in learner.state_dict().items())
    learner.load_state_dict(first[1])
    with torch.no_grad():
        expected = [
            sum_se(channel, learner.network(channel, budget, **PAPER), PAPER["noise"]).mean()
            for budget in (30, 60)
        ]
    assert_near(first[2]["learned"], torch.stack(expected), 1e-6)
    for gradient in ("backprop", "evolution"):
        ranks = (torch.load(tmp_path / f"{gradient}{n}.pt", weights_only=True) for n in (0, 1))
        torch.testing.assert_close(*ranks, rtol=0, atol=0)


@torch.no_grad()
def released_ratio(channel, budget, quantizer="fixed"):
    methods = Unrolled.pretrained(quantizer, generation=1), cfquant.BCD(quantizer=quantizer)
    learned, exact = (
        sum_se(channel, method(channel, budget, **PAPER), PAPER["noise"]).mean()
        for method in methods
    )
    return learned / exact


@pytest.mark.parametrize(
    ("budget", "least"), [(512, 1.2), (1024, 1.2), (2048, 1.35), (4096, 1.45), (8192, 1.02)]
)
def test_released_weights_at_the_papers_size(budget, least):
    channel = paper_channels(500)
    assert released_ratio(channel, budget) > least
    assert released_ratio(channel, budget, "matched") > 1


@pytest.mark.parametrize("bits", [1, 2])
@pytest.mark.parametrize(
    "sizes", [(8, 6, 4), (8, 8, 2), (16, 64, 2), (32, 8, 8), (8, 64, 8), "etoile.npy"]
)
def test_released_weights_elsewhere(sizes, bits):
    if isinstance(sizes, str):
        channel = torch.from_numpy(np.load(real_data(sizes)))
    else:
        channel = paper_channels(100, **dict(zip(("users", "aps", "antennas"), sizes, strict=True)))
    assert released_ratio(channel, bits * channel[0].numel()) > 1.1


@pytest.mark.parametrize("name", [*earlier.RELEASED, *weight_files.RELEASED])
def test_the_recipes_are_those_of_the_released_weights(name):
    with safetensors.safe_open(weight_files.released(name), "pt") as file:
        used = yaml.safe_load(file.metadata()["recipe"])
    recipe = yaml.safe_load(Path(ROOT, "train", f"{name}.yaml").read_text())
    if used["format_version"] == 1:  # which left these unsaid
        used["model"] |= {"generation": Unrolled.load(weight_files.released(name)).generation}
        used["data"].setdefault("known_gain", not used["data"].get("estimated"))
    assert all(recipe[part].items() <= used[part].items() for part in ("model", "data", "trainer"))
    assert recipe["data"].get("known_gain", True) == used["data"]["known_gain"]


def test_diverse_draws_cover_every_kind_of_network_at_an_even_cost():
    data = Channels(diverse=1, batch_size=8, validation_size=1)
    batches = [data.batch(number, 0) for number in range(300)]
    counts, users, aps, antennas = np.array([one.channel.shape for one in batches]).T
    assert (users.min(), users.max()) == (1, 32)
    for kind in (
        (aps == 1) & (antennas >= 16),
        (antennas == 1) & (aps >= 32),
        users > aps * antennas,
    ):
        assert kind.mean() > 0.03
    assert (counts * variation.work(users, aps, antennas)).max() < 2 * 8 * variation.work(16, 16, 4)
    bits = torch.cat([one.budget / one.channel[0].numel() for one in batches])
    assert (0.22 <= bits.min() < 0.25, 8 < bits.max() <= 8.5) == (True, True)
    shifts = 10 * torch.cat([one.noise / PAPER["noise"] for one in batches]).log10()
    assert (torch.histc(shifts, 6, -30, 30) > 0.1 * len(shifts)).all()


def test_the_loss_of_diverse_draws_weighs_a_low_se_like_a_high_one():
    batch = Channels(diverse=1, batch_size=1, validation_size=1).batch(0, 0)
    se = torch.tensor([[0.1, 0.2], [50.0, 100.0]])
    gains = Goal().climbed(1.01 * se, None, batch) - Goal().climbed(se, None, batch)
    assert_near(gains[0], gains[1], 0.05)


def test_the_draws_of_earlier_recipes_are_those_of_their_release():
    shares = {"varied": 0.3, "wide": 0.3, "optioned": 0.3, "estimated": 0.2}
    scenario = cfquant.Scenario(users=4, aps=4, antennas=2)
    data = Channels(scenario, **shares, batch_size=5, validation_size=1)
    batches = [data.batch(number, 0) for number in range(20)]
    logs = (
        x.budget.log().sum() + x.noise.log().sum() + x.channel.abs().log().mean() for x in batches
    )
    assert sum(one.seed for one in batches) % 10**9 == 90937042
    assert float(sum(logs)) == pytest.approx(-2332.219)


def test_one_seed_moves_the_start_and_the_draws_but_never_the_validation_set(cli, monkeypatch):
    monkeypatch.setattr(board, "show", lambda *_: None)
    for out, seed in (("a", 1), ("b", 2), ("c", 1)):
        assert cli("train", *SMALL, "--seed_everything", seed, "--out", out)[0] == 0
    a, b, c = (state(f"{out}/last.ckpt") for out in "abc")
    assert all(torch.equal(a[name], c[name]) for name in a)
    assert max((a[name] - b[name]).abs().max() for name in a) > 0.1  # six steps move far less
    first, second = (Channels(validation_size=2, batch_size=2, seed=seed) for seed in (1, 2))
    assert torch.equal(first.validation, second.validation)
    batches = (next(iter(one.train_dataloader())) for one in (first, second))
    assert len({batch.seed for batch in batches}) == 2
    assert "only one" in cli("train", *SMALL, "--seed_everything", 1, "--data.seed", 2)[2]
