"""What `cfquant train` keeps of a run: the best weights, and a checkpoint to resume from."""

import io
import math
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
import torch
import yaml
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.utils.tensorboard.summary import hparams

from cfquant.networks.loading import arguments_in, save_weights
from cfquant.support.atomic import atomic
from cfquant.training.recipes import flat

BEST_WEIGHTS, LAST_CHECKPOINT = "best.safetensors", "last.ckpt"


class Keeper(Checkpoint):
    """Saves the weights with the best `val/objective` so far, and all that is needed to resume.

    Nothing is written before a gradient has arrived. As a `Checkpoint` it runs after the other
    callbacks, so it saves their latest state.
    """

    def __init__(self, folder: Path, recipe: Mapping[str, Any]) -> None:
        self.folder, self.recipe, self.best = folder, recipe, -math.inf
        self.start: float | None = None  # the score before any step
        self.over_rival: dict[float, float] = {}  # of the best weights, at each budget
        self.start_over_rival: dict[float, float] = {}  # unknown once a run is resumed
        self._content: Tensor | None = None  # the bytes of the best weights' file
        self._scored: dict[str, Tensor] = {}  # the weights of the last validation

    def has_scored(self, network: nn.Module) -> bool:
        """Whether the last validation was of the weights that the network has now."""
        now = network.state_dict()
        return bool(self._scored) and all(x.equal(now[n].cpu()) for n, x in self._scored.items())

    def on_fit_start(self, trainer: lightning.Trainer, _learner: Any) -> None:
        if isinstance(trainer.logger, TensorBoardLogger) and trainer.is_global_zero:
            # `log_hyperparams` would add a point at step 0, and TensorBoard drop a resumed curve.
            options = {
                name: value if isinstance(value, int | float) else str(value)
                for name, value in flat(self.recipe).items()
            }
            for summary in hparams(options, {"val/se_ratio": math.nan}):
                trainer.logger.experiment.file_writer.add_summary(summary)

    def on_validation_batch_end(self, trainer: lightning.Trainer, learner: Any, *_: Any) -> None:
        """By the validation's end, a callback that averages has put the raw weights back."""
        self._scored = {n: x.to("cpu", copy=True) for n, x in learner.network.state_dict().items()}
        if trainer.global_step == 0:
            self.start, self.start_over_rival = learner.score, learner.over_rival
        if learner.score > self.best or self.best == -math.inf:
            self.best = learner.score if math.isfinite(learner.score) else 0.0
            self._content, self.over_rival = self._as_file(learner.network), learner.over_rival
        if learner.has_learned and self._content is not None and trainer.is_global_zero:
            with atomic(self.folder / BEST_WEIGHTS) as draft:
                draft.write_bytes(self._content.numpy().tobytes())

    def on_train_epoch_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        if learner.has_learned:
            trainer.save_checkpoint(self.folder / LAST_CHECKPOINT, weights_only=False)  # Adam's too

    def state_dict(self) -> dict[str, Any]:
        scores = {"best": self.best, "start": self.start, "over_rival": self.over_rival}
        return scores | {"best_weights": self._content, "recipe": yaml.safe_dump(self.recipe)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # A checkpoint of version 1 has the best score alone, which holds if its weights are there.
        self.start, self._content = state_dict.get("start"), state_dict.get("best_weights")
        self.over_rival = state_dict.get("over_rival", {})
        if self._content is not None or (self.folder / BEST_WEIGHTS).exists():
            self.best = state_dict["best"]

    def _as_file(self, network: nn.Module) -> Tensor:
        arguments = arguments_in(self.recipe["model"]["network"] or {})
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, BEST_WEIGHTS)
            save_weights(network, path, yaml.safe_dump(self.recipe), arguments)
            return torch.frombuffer(bytearray(path.read_bytes()), dtype=torch.uint8)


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
