"""The LightningCLI behind `cfquant train`."""

import argparse
import logging
import math
import os
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import Namespace
from lightning.pytorch.callbacks import LearningRateFinder, StochasticWeightAveraging
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import CheckpointIO

from cfquant.networks.loading import prepare_imports, settings_of
from cfquant.networks.unrolled import Unrolled
from cfquant.problem.objectives import RATE_OBJECTIVES
from cfquant.quantizer.shaped_tuning import usual_rounds
from cfquant.solver.devices import default_device
from cfquant.support.atomic import atomic, check_folder
from cfquant.training.callbacks import BEST_WEIGHTS, LAST_CHECKPOINT, AtomicCheckpoints, Keeper
from cfquant.training.data import Channels
from cfquant.training.learner import Learner
from cfquant.training.recipes import RECIPE_VERSION, flat, run_in, take_our_spellings, upgraded

_FOLDER = "CFQUANT_RUN_FOLDER"  # how the ranks that Lightning starts learn of it
_NOT_TEXT = "Unable to serialize"  # what the parser writes, and warns of
_TRAINER = {
    "max_steps": 600,
    "max_epochs": -1,
    "devices": 1,  # each has a batch of its own, so more would change the run
    "limit_train_batches": 100,  # batches between validations
    "num_sanity_val_steps": -1,  # the start is judged too, so fine-tuning can only improve on it
    "log_every_n_steps": 10,
    "enable_model_summary": False,
    "gradient_clip_val": 1.0,
}
# The trainer's part of a recipe. On resuming, only those that are free may be typed anew.
_BOUND = ("limit_train_batches", "gradient_clip_val")
_FREE = (
    *("max_steps", "accumulate_grad_batches", "gradient_clip_algorithm", "precision", "callbacks"),
    *("devices", "num_nodes", "strategy", "val_check_interval", "check_val_every_n_epoch"),
)


class _Command(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--out", type=str | None, help="The run's folder (default: a new one in runs/)."
        )
        parser.add_argument(
            "--ckpt_path", type=str | None, help=f"A run's {LAST_CHECKPOINT}, to resume."
        )
        parser.add_argument(
            "--format_version", type=int, default=RECIPE_VERSION, help="Of this recipe."
        )
        parser.add_argument("--earlier", type=dict | None, help=argparse.SUPPRESS)  # see `readable`
        take_our_spellings(parser)

    def before_instantiate_classes(self) -> None:
        if not re.fullmatch(r"auto|[-\d,\[\] ]+", str(devices := self.config.trainer.devices)):
            raise ValueError(f"trainer.devices must be auto, a number or a list, got {devices!r}")
        if self.config.seed_everything is not False:
            self._take_seed(self.config.seed_everything)
        recipe = upgraded(self.recipe() | {"earlier": self.config.earlier})
        self.config = self.parser.parse_object(recipe, self.config)
        self.first_step = self._take_up(Path(self.config.ckpt_path)) if self.config.ckpt_path else 0
        self.folder = Path(os.environ.get(_FOLDER) or self._choose_folder())
        check_folder("--out", self.folder)

    def instantiate_classes(self) -> None:
        with torch.random.fork_rng([]):  # a user's network draws its first weights here
            torch.default_generator.manual_seed(self.config.data.seed % 2**63)
            super().instantiate_classes()

    def instantiate_trainer(self, **settings: Any) -> Any:
        given = self.config_init.trainer
        self.config.model.update(Namespace(self.model.chosen))
        self.keeper = Keeper(self.folder, self.recipe())
        callbacks = _listed(given.callbacks)
        if self.first_step:  # the rate is in the checkpoint, and a search would discard the rest
            callbacks = [one for one in callbacks if not isinstance(one, LearningRateFinder)]
        settings["callbacks"] = [*callbacks, self.keeper]
        settings["default_root_dir"] = given.default_root_dir or self.folder
        settings["enable_checkpointing"] = True  # with `Keeper` there, Lightning adds none
        has_swa = any(isinstance(one, StochasticWeightAveraging) for one in callbacks)
        if has_swa and given.max_epochs == -1 and given.max_steps > 0:  # it plans by epochs
            steps = math.ceil(given.limit_train_batches / given.accumulate_grad_batches)
            settings["max_epochs"] = math.ceil(given.max_steps / steps)
        settings["plugins"] = plugins = _listed(given.plugins)
        if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
            plugins.append(AtomicCheckpoints())
        if given.logger is None:
            # What a killed run drew after its checkpoint is drawn again.
            redrawn = self.first_step + 1 if self.first_step else None
            settings["logger"] = TensorBoardLogger(
                self.folder, "", "", default_hp_metric=False, purge_step=redrawn
            )
        has_gpu = torch.backends.mps.is_available() or torch.cuda.is_available()
        if given.accelerator == "auto" and has_gpu and default_device() == "cpu":
            settings["accelerator"] = "cpu"
        return super().instantiate_trainer(**settings)

    def recipe(self) -> dict[str, Any]:
        """The options that decide the result."""
        config = yaml.safe_load(self.parser.dump(self.config, skip_none=False))
        # A callback's default that is an object, such as a device, is left to be the default again.
        for callback in _listed(config["trainer"]["callbacks"]):
            given = callback.get("init_args", {}).items()
            callback["init_args"] = {n: x for n, x in given if not str(x).startswith(_NOT_TEXT)}
        trainer = {name: config["trainer"][name] for name in (*_BOUND, *_FREE)}
        return {
            "format_version": config["format_version"],
            "model": config["model"],
            "data": config["data"],
            "trainer": trainer,
        }

    def _take_seed(self, seed: int) -> None:
        """Nothing here draws from the global generators that Lightning has seeded."""
        if self.config.data.seed not in (0, seed):
            raise ValueError("--seed_everything sets --data.seed too, so give only one of them")
        self.config.data.seed = self.config.model.seed = seed

    def _take_up(self, path: Path) -> int:
        """Go on with the checkpoint's recipe from its step, and say which options it overrides."""
        saved, step = run_in(path)
        typed = " ".join(self.words)
        for name in _FREE:
            if f"--trainer.{name}" in typed:
                saved["trainer"].pop(name, None)
        defaults, recipe = self.parser.get_defaults(), self.recipe()
        for part in ("model", "data"):  # an older checkpoint ran without the newer options
            saved[part] |= {
                name: defaults[part][name] for name in recipe[part].keys() - saved[part]
            }
        given = flat(recipe)
        for name, value in flat(saved).items():
            own = given.get(name, given.get(f"{name}.class_path"))
            if (f"--{name}" in typed or own != defaults.get(name)) and own != value:
                message = f"the checkpoint overrides {name} = {own!r} with {value!r}"
                print(f"cfquant: warning: {message}", file=sys.stderr)
        self.config = self.parser.parse_object(saved, self.config)
        return step

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.words = args
        super().parse_arguments(parser, args)

    def _choose_folder(self) -> Path:
        out = Path(self.config.out) if self.config.out else None
        if self.config.ckpt_path:
            own = Path(self.config.ckpt_path).parent
            if out and out.resolve() != own.resolve():
                raise ValueError(f"a run resumes in its own folder, {own}; copy that to branch off")
            return own
        if out:
            # Weights with no recipe beside them are not those of a run that has just begun.
            foreign = (out / BEST_WEIGHTS).exists() and (
                self.config.model.start or not (out / "recipe.yaml").exists()
            )
            if (out / LAST_CHECKPOINT).exists() or foreign:
                raise ValueError(
                    f"{out} holds a run; resume with --ckpt_path, or choose another --out"
                )
            return out
        if int(os.environ.get("WORLD_SIZE") or os.environ.get("SLURM_NTASKS") or 1) > 1:
            raise ValueError("ranks that a launcher starts must be given one folder with --out")
        taken = [path.name.removeprefix("train_") for path in Path("runs").glob("train_*")]
        return (
            Path("runs") / f"train_{max((int(n) for n in taken if n.isdecimal()), default=0) + 1}"
        )


def train(words: list[str], blaming: Callable[[bool], AbstractContextManager[None]]) -> None:
    """Run the command with these options. `blaming` is told whether a user's network runs."""
    prepare_imports()
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        for harmless in ("args parameter is intended", "many workers", "LeafSpec", _NOT_TEXT):
            warnings.filterwarnings("ignore", f".*{harmless}")
        command = _Command(
            Learner,
            Channels,
            # No words at all would mean those of the process.
            args=[f"--format_version={RECIPE_VERSION}", *words],
            run=False,
            save_config_callback=None,
            trainer_defaults=_TRAINER,
            seed_everything_default=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_kwargs={"prog": "cfquant train", "exit_on_error": False},
        )
        with blaming(settings_of(command.model.network) is None):
            _fit(command)


def _fit(command: _Command) -> None:
    trainer, learner, folder = command.trainer, command.model, command.folder
    if 0 <= trainer.max_steps <= command.first_step > 0:
        print(
            f"The run has made its {command.first_step} steps. Raise --trainer.max_steps to go on."
        )
        return
    if trainer.is_global_zero:
        with atomic(folder / "recipe.yaml") as draft:
            draft.write_text(yaml.safe_dump(command.recipe()), encoding="utf-8")
        what = type(learner.network).__name__
        print(f"Training {what} in {folder}. To resume, give its {LAST_CHECKPOINT} as --ckpt_path.")
    os.environ[_FOLDER] = str(folder)
    try:
        trainer.fit(learner, datamodule=command.datamodule, ckpt_path=command.config.ckpt_path)
        if not learner.has_learned:
            if not (folder / BEST_WEIGHTS).exists():
                raise ValueError("the trainer's limits allowed no step, so no weights were saved")
            print(f"Weights: {folder / BEST_WEIGHTS}")  # spawned ranks hand back nothing else
            return
        # A run may end between validations, or with an average put in the weights' place.
        if trainer.strategy.broadcast(not command.keeper.has_scored(learner.network)):
            trainer.limit_val_batches = 1
            trainer.validate(learner, datamodule=command.datamodule, verbose=False)
    finally:
        del os.environ[_FOLDER]
    if trainer.is_global_zero:
        _report(learner, command.keeper, bool(command.datamodule.utility))


def _report(learner: Any, keeper: Keeper, has_utility: bool) -> None:
    row = None if has_utility else RATE_OBJECTIVES.get(learner.objective)
    measure = f"{row.measure} over that of BCD(15)" if row else "objective"
    start = "" if keeper.start is None else f", from {keeper.start:.3f}"
    print(f"Best held-out {measure}, mean over budgets: {keeper.best:.3f}{start}")
    for budget, ratio in keeper.over_rival.items():
        before = keeper.start_over_rival.get(budget)
        start = "" if before is None else f", from {before:.3f}"
        print(f"Over the shaped model, which learns nothing, at {budget:g}: {ratio:.3f}{start}")
    if keeper.best == keeper.start:
        print("No validation improved on the start, so the weights below are the start's.")
    if _begins_as_the_rival(learner.network):
        print("So many rounds leave little to learn. Fewer do, as with --model.rounds 1.")
    print(f"Steps skipped for a gradient that was not finite: {learner.skipped_steps}")
    print(f"Weights: {keeper.folder / BEST_WEIGHTS}")


def _begins_as_the_rival(network: Any) -> bool:
    """Whether it has all the rounds of the exact shaped model."""
    is_shaped = isinstance(network, Unrolled) and network.model == "shaped"
    return is_shaped and network.layers * network.rounds >= usual_rounds(network.objective)


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list) else [given]
