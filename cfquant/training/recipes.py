"""Recipes: from the command's words, from files, and from inside a checkpoint."""

import argparse
import contextlib
import dataclasses
import json
import os
import pickle
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
import yaml

from cfquant.channels.scenario import Scenario
from cfquant.channels.yaml_files import TRUTH, read_mapping
from cfquant.problem.powers import parse_power
from cfquant.training import earlier_runs
from cfquant.training.learner import CHECKPOINT_VERSION

RECIPE_VERSION = 3


def take_our_spellings(parser: argparse.ArgumentParser) -> None:
    """Let the parser read recipes as scenarios are read, and values as other commands take them."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # -92dBm is a value, and no flag
    for action in parser._actions:
        if action.dest in (*_SPELLINGS, "config"):
            action.type = _Spelling(action.dest)


def upgraded(recipe: Mapping[str, Any]) -> dict[str, Any]:
    """The recipe in today's format."""
    if (version := recipe["format_version"]) not in range(1, RECIPE_VERSION + 1):
        raise ValueError(f"recipe format {version} needs a newer cfquant")
    changes = earlier_runs.migrated(recipe) if version < RECIPE_VERSION else {}
    parts = {name: recipe[name] for name in ("model", "data", "trainer")}
    return parts | changes | {"format_version": RECIPE_VERSION}


def run_in(path: Path) -> tuple[dict[str, Any], int]:
    """A checkpoint's recipe and step. It is checked first, since PyTorch ignores its checksums."""
    damage = zipfile.BadZipFile, zlib.error, pickle.UnpicklingError, yaml.YAMLError
    with contextlib.suppress(*damage, RuntimeError, EOFError, LookupError, TypeError):
        with zipfile.ZipFile(path) as archive:
            if member := archive.testzip():
                raise ValueError(f"{path} is damaged: {member} does not match its checksum")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        if (version := checkpoint["cfquant"]["format_version"]) > CHECKPOINT_VERSION:
            raise ValueError(f"{path} has format version {version}, which needs a newer cfquant")
        recipe = yaml.safe_load(checkpoint["callbacks"]["Keeper"]["recipe"])
        return upgraded(earlier_runs.readable(recipe)), checkpoint["global_step"]
    raise ValueError(f"{path} is damaged, or is not a checkpoint of `cfquant train`")


def flat(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested options under their dotted names."""
    found: dict[str, Any] = {}
    for name, value in tree.items():
        key = prefix + name
        found |= flat(value, f"{key}.") if isinstance(value, dict) else {key: value}
    return found


@dataclasses.dataclass(frozen=True)
class _Spelling:
    """The `type` of the option with this key."""

    key: str

    def __call__(self, text: object) -> object:
        if not isinstance(text, str):  # the parser checks its own results again
            return text
        try:
            value = _SPELLINGS.get(self.key, _read)(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None
        return value if isinstance(value, str) else json.dumps(value)

    def __str__(self) -> str:  # for the help
        return "a power such as 200mW" if self.key.endswith("power") else "text"


def _read(path: str) -> dict[str, Any]:
    return _spelled("", earlier_runs.readable(read_mapping(_path(path), _typed)))


def _spelled(key: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _spelled(f"{key}.{name}".lstrip("."), part) for name, part in value.items()}
    try:
        return _SPELLINGS[key](value) if key in _SPELLINGS and isinstance(value, str) else value
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


def _class_path(text: str) -> str:
    """The network's own arguments pass here too, and one may be FILE:NAME."""
    found = re.fullmatch(r"((?!\d)[\w.]+):((?!\d)[\w.]+)", text)
    return ".".join(found.groups()) if found and not os.path.isfile(found[1]) else text


def _scenario(text: str) -> object:
    if not text.lstrip().startswith("{"):
        return dataclasses.asdict(Scenario.from_yaml(_path(text)))
    try:
        given = yaml.load(text, yaml.BaseLoader)  # as texts, since YAML takes 3e9 for one
        return _spelled("data.scenario", {name: _typed(str(x)) for name, x in given.items()})
    except (yaml.YAMLError, AttributeError):
        raise ValueError(f"expected a mapping such as {{users: 8}}, got {text!r:.60}") from None


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _typed(text: str) -> object:
    for convert in (int, float):
        with contextlib.suppress(ValueError):
            return convert(text.replace("−", "-"))
    return None if text.lower() in ("", "~", "null") else TRUTH.get(text.lower(), text)


_SPELLINGS: dict[str, Callable[[str], object]] = {
    "model.network": _class_path,
    "model.network.class_path": _class_path,
    "model.network.init_args.head": _class_path,
    "model.network.init_args.head.class_path": _class_path,
    "data.scenario": _scenario,
    "data.scenario.power": lambda text: parse_power(text).value,
    "data.scenario.pilot_power": lambda text: parse_power(text).value,
}
