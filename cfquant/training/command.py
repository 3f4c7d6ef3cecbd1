"""The LightningCLI behind `cfquant train`."""

import logging
import os
import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import CheckpointIO

from cfquant.core.atomic import atomic, check_folder
from cfquant.core.objectives import RATE_OBJECTIVES
from cfquant.studies.devices import default_device
from cfquant.studies.networks import prepare_imports
from cfquant.training.callbacks import BEST_WEIGHTS, LAST_CHECKPOINT, AtomicCheckpoints, Keeper
from cfquant.training.data import Channels
from cfquant.training.learner import Learner
from cfquant.training.recipes import RECIPE_VERSION, flat, for_the_parser, recipe_in
from cfquant.training.starts import as_of_version_1

_FOLDER = "CFQUANT_RUN_FOLDER"  # how the ranks that Lightning starts learn of it
_TRAINER = {
    "max_steps": 600,
    "max_epochs": -1,
    "limit_train_batches": 100,  # steps between validations
    "num_sanity_val_steps": -1,  # the start is judged too, so fine-tuning can only improve on it
    "log_every_n_steps": 10,
    "enable_checkpointing": False,  # `Keeper` does it
    "enable_model_summary": False,
    "gradient_clip_val": 1.0,
}
_KEPT = ("max_steps", "limit_train_batches", "gradient_clip_val")  # the trainer's part of a recipe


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

    def before_instantiate_classes(self) -> None:
        if self.config.format_version not in (1, RECIPE_VERSION):
            raise ValueError(f"recipe format {self.config.format_version} needs a newer cfquant")
        self._upgrade()
        if self.config.seed_everything is not False:
            self._take_seed(self.config.seed_everything)
        if self.config.ckpt_path:
            self._take_up(Path(self.config.ckpt_path))
        self.folder = Path(os.environ.get(_FOLDER) or self._choose_folder())
        check_folder("--out", self.folder)

    def instantiate_classes(self) -> None:
        with torch.random.fork_rng([]):  # a user's network draws its first weights here
            torch.default_generator.manual_seed(self.config.data.seed % 2**63)
            super().instantiate_classes()

    def instantiate_trainer(self, **settings: Any) -> Any:
        given = self.config_init.trainer
        self.config.model.update(Namespace(self.model.described))
        self.keeper = Keeper(self.folder, self.recipe())
        settings["callbacks"] = [*_listed(given.callbacks), self.keeper]
        settings["plugins"] = plugins = _listed(given.plugins)
        if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
            plugins.append(AtomicCheckpoints())
        if given.logger is None:
            settings["logger"] = TensorBoardLogger(self.folder, "", "", default_hp_metric=False)
        has_gpu = torch.backends.mps.is_available() or torch.cuda.is_available()
        if given.accelerator == "auto" and has_gpu and default_device() == "cpu":
            settings["accelerator"] = "cpu"
        return super().instantiate_trainer(**settings)

    def recipe(self) -> dict[str, Any]:
        """The options that decide the result."""
        config = yaml.safe_load(self.parser.dump(self.config, skip_none=False))
        trainer = {name: config["trainer"][name] for name in _KEPT}
        return {
            "format_version": RECIPE_VERSION,
            "model": config["model"],
            "data": config["data"],
            "trainer": trainer,
        }

    def _take_seed(self, seed: int) -> None:
        """Nothing here draws from the global generators that Lightning has seeded."""
        if self.config.data.seed not in (0, seed):
            raise ValueError("--seed_everything sets --data.seed too, so give only one of them")
        self.config.data.seed = self.config.model.seed = seed

    def _take_up(self, path: Path) -> None:
        """Go on with the checkpoint's recipe, and say where that overrides an option."""
        saved = recipe_in(path)
        if saved["format_version"] == 1:
            saved["model"] |= as_of_version_1(saved["model"])
        saved["format_version"] = RECIPE_VERSION
        typed = " ".join(self.words)
        if "--trainer.max_steps" in typed:  # a run may be made longer
            del saved["trainer"]["max_steps"]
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

    def _upgrade(self) -> None:
        """Spell out what a recipe of version 1 left to the defaults of its time."""
        if self.config.format_version == 1:
            self.config.model.update(Namespace(as_of_version_1(self.config.model)))
        self.config.format_version = RECIPE_VERSION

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
        for harmless in ("args parameter is intended", "does not have many workers", "LeafSpec"):
            warnings.filterwarnings("ignore", f".*{harmless}")
        command = _Command(
            Learner,
            Channels,
            # No words at all would mean those of the process.
            args=[f"--format_version={RECIPE_VERSION}", *for_the_parser(words)],
            run=False,
            save_config_callback=None,
            trainer_defaults=_TRAINER,
            seed_everything_default=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_kwargs={"prog": "cfquant train", "exit_on_error": False},
        )
        with blaming(command.config.model.network is not None):
            _fit(command)


def _fit(command: _Command) -> None:
    trainer, folder = command.trainer, command.folder
    if trainer.is_global_zero:
        with atomic(folder / "recipe.yaml") as draft:
            draft.write_text(yaml.safe_dump(command.recipe()), encoding="utf-8")
        print(f"Training in {folder}. Resume it by giving its {LAST_CHECKPOINT} as --ckpt_path.")
    os.environ[_FOLDER] = str(folder)
    try:
        trainer.fit(
            command.model, datamodule=command.datamodule, ckpt_path=command.config.ckpt_path
        )
    finally:
        del os.environ[_FOLDER]
    if trainer.is_global_zero:
        row = RATE_OBJECTIVES.get(command.model.objective)
        measure = f"{row.measure} over 15 exact iterations" if row else "objective"
        start = "" if command.keeper.start is None else f", from {command.keeper.start:.3f}"
        print(
            f"Best held-out {measure}, mean over budgets: "
            f"{command.keeper.best:.3f}{start}\n"
            f"Steps skipped for a gradient that was not finite: {command.model.skipped_steps}\n"
            f"Weights: {folder / BEST_WEIGHTS}"
        )


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list) else [given]
