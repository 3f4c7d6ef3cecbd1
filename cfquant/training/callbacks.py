"""What a run writes at each validation: TensorBoard's plots, the best weights and a checkpoint."""

import math
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from cfquant.core.atomic import atomic
from cfquant.core.tweaks import STEP_TWEAKS
from cfquant.layer import BCD
from cfquant.studies import figures
from cfquant.studies.boards import add_figure
from cfquant.studies.intervals import Estimate
from cfquant.training.data import Channels
from cfquant.training.learner import EXACT, LEARNED, Learner

BEST_WEIGHTS, LAST_CHECKPOINT = "best.safetensors", "last.ckpt"


class Keeper(lightning.Callback):
    """Saves the weights with the best real SE so far, and all that is needed to resume."""

    def __init__(self, folder: Path, recipe: str) -> None:
        self.folder, self.recipe, self.best = folder, recipe, -math.inf

    def on_validation_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        if learner.ratio > self.best or self.best == -math.inf:
            self.best = learner.ratio if math.isfinite(learner.ratio) else 0.0
            if trainer.is_global_zero:
                learner.network.save(self.folder / BEST_WEIGHTS, recipe=self.recipe)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        # Lightning judges a last, short epoch only if it is asked to stop.
        trainer.should_stop = trainer.should_stop or trainer.global_step == trainer.max_steps

    def on_train_epoch_end(self, trainer: lightning.Trainer, _learner: Any) -> None:
        trainer.save_checkpoint(self.folder / LAST_CHECKPOINT, weights_only=False)  # Adam's too

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "recipe": self.recipe}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"]


class AtomicCheckpoints(lightning.pytorch.plugins.TorchCheckpointIO):
    """Checkpoints that a kill cannot leave half-written, and that are never unpickled."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with atomic(Path(path)) as draft:
            torch.save(checkpoint, draft)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)


class Board(lightning.Callback):
    """Draws SE against Btot, the gain at each budget, each layer's tweaks, and bit maps."""

    def __init__(self, data: Channels, hyperparameters: dict[str, Any]) -> None:
        self.data, self.hyperparameters = data, hyperparameters

    def on_fit_start(self, trainer: lightning.Trainer, _learner: Any) -> None:
        if isinstance(trainer.logger, TensorBoardLogger):
            # TensorBoard's table needs the metric's name now. Its value follows at step 0.
            trainer.logger.log_hyperparams(self.hyperparameters, {"val/se_ratio": math.nan})

    def on_validation_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        if not (trainer.is_global_zero and isinstance(trainer.logger, TensorBoardLogger)):
            return
        writer, step = trainer.logger.experiment, trainer.global_step
        writer.add_scalar("val/se_ratio", learner.ratio, step)
        writer.add_scalar("train/skipped_steps", learner.skipped_steps, step)
        ratios = learner.curves[LEARNED] / learner.curves[EXACT]
        for budget, ratio in zip(self.data.budgets, ratios.tolist(), strict=True):
            writer.add_scalar(f"gain_over_exact/Btot_{budget:05.0f}", ratio, step)
        add_figure(writer, "1_se_vs_budget", self._curves(learner, step), step)
        self._insides(writer, learner, step)
        writer.flush()

    def _curves(self, learner: Learner, step: int) -> Figure:
        curves = {
            name: {
                budget: Estimate(se, 0)
                for budget, se in zip(self.data.budgets, curve.tolist(), strict=True)
            }
            for name, curve in learner.curves.items()
        }
        heading = (
            f"{learner.network.quantizer} quantizer, {len(self.data.validation)} held-out channels"
        )
        return figures.sweep({heading: curves}, figures.BUDGET_LABEL, f"Step {step}")

    def _insides(self, writer: SummaryWriter, learner: Learner, step: int) -> None:
        """The tweaks and the bit maps, for the first held-out channel."""
        data, network = self.data, learner.network
        channel, middle = data.validation[0].to(learner.device), len(data.budgets) // 2
        budgets, power, noise = (
            torch.tensor(x, dtype=torch.float64, device=learner.device)
            for x in (data.budgets, data.power, data.noise)
        )
        copies = channel.expand(len(budgets), -1, -1, -1)
        values = network.tweaks(copies, budgets, power=power, noise=noise)
        tweaks = values[..., : len(STEP_TWEAKS)].numpy(force=True)
        for layer, row in enumerate(tweaks[middle], start=1):
            for name, value in zip(STEP_TWEAKS, row, strict=True):
                writer.add_scalar(f"tweak_{name}/layer_{layer}", value, step)
        add_figure(writer, "3_tweaks", figures.tweaks(tweaks, data.budgets), step)
        maps = {
            name: method(channel, budgets[middle], power=power, noise=noise).bits.numpy(force=True)
            for name, method in ((LEARNED, network), (EXACT, BCD(15)))
        }
        add_figure(
            writer, "2_bit_maps", figures.bit_maps(maps, f"Btot = {data.budgets[middle]:g}"), step
        )
