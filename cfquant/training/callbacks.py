"""What `cfquant train` keeps of a run: the best weights, and a checkpoint to resume from."""

import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
import torch
import yaml
from lightning.pytorch.loggers import TensorBoardLogger

from cfquant.core.atomic import atomic
from cfquant.studies.networks import save_weights
from cfquant.training.recipes import flat

BEST_WEIGHTS, LAST_CHECKPOINT = "best.safetensors", "last.ckpt"


class Keeper(lightning.Callback):
    """Saves the weights with the best `val/objective` so far, and all that is needed to resume."""

    def __init__(self, folder: Path, recipe: Mapping[str, Any]) -> None:
        self.folder, self.recipe, self.best = folder, recipe, -math.inf
        self.start: float | None = None  # the score before any step; a resumed run has none

    def on_fit_start(self, trainer: lightning.Trainer, _learner: Any) -> None:
        if isinstance(trainer.logger, TensorBoardLogger):
            # TensorBoard's table needs the metric's name now. Its value follows at step 0.
            trainer.logger.log_hyperparams(flat(self.recipe), {"val/se_ratio": math.nan})

    def on_validation_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        if trainer.global_step == 0:
            self.start = learner.score
        if learner.score > self.best or self.best == -math.inf:
            self.best = learner.score if math.isfinite(learner.score) else 0.0
            if trainer.is_global_zero:
                named = self.recipe["model"]["network"] or {}
                arguments = named.get("init_args", {}) | named.get("dict_kwargs", {})
                path = self.folder / BEST_WEIGHTS
                save_weights(learner.network, path, yaml.safe_dump(self.recipe), arguments)

    def on_train_epoch_end(self, trainer: lightning.Trainer, _learner: Any) -> None:
        trainer.save_checkpoint(self.folder / LAST_CHECKPOINT, weights_only=False)  # Adam's too

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "recipe": yaml.safe_dump(self.recipe)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"]


class AtomicCheckpoints(lightning.pytorch.plugins.TorchCheckpointIO):
    """Checkpoints that a kill cannot leave half-written, and that are never unpickled."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)  # given a path, it hides why a write has failed
        try:
            with atomic(Path(path)) as draft:
                draft.write_bytes(content.getbuffer())
        except OSError as error:
            raise OSError(f"cannot write {path}: {error.strerror}") from error

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)
