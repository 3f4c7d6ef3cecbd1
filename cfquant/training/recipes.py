"""Recipes: from the command's words, from files, and from inside a checkpoint."""

import contextlib
import dataclasses
import json
import os
import pickle
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
import yaml

from cfquant.channels.scenario import Scenario
from cfquant.channels.yaml_files import TRUTH, read_mapping
from cfquant.core.constants import UPDATES
from cfquant.core.powers import parse_power
from cfquant.training.learner import CHECKPOINT_VERSION
from cfquant.training.starts import as_of_version_1

RECIPE_VERSION = 2


def for_the_parser(words: Sequence[str]) -> Iterator[str]:
    """The words, with recipes read as scenarios are, and values as other commands take them."""
    rest = list(words)
    while rest:
        flag, joined, value = (word := rest.pop(0)).partition("=")
        has_value = joined or (rest and not re.match(r"--|-[a-zA-Z]$", rest[0]))
        if not (has_value and re.match(r"--\w|-c$", flag)) or flag.endswith("help"):
            yield word
            continue
        value = value if joined else rest.pop(0)
        if flag in ("--config", "-c"):
            flag, plain = (
                "--config",
                _plain("", _without_update(read_mapping(_path(value), _typed))),
            )
        else:
            plain = _plain(flag[2:], value)
        yield f"{flag}={plain if isinstance(plain, str) else json.dumps(plain)}"


def recipe_in(path: Path) -> dict[str, Any]:
    """That of a checkpoint, which is checked first, since PyTorch ignores its checksums."""
    damage = zipfile.BadZipFile, zlib.error, pickle.UnpicklingError, yaml.YAMLError
    with contextlib.suppress(*damage, RuntimeError, EOFError, LookupError, TypeError):
        with zipfile.ZipFile(path) as archive:
            if member := archive.testzip():
                raise ValueError(f"{path} is damaged: {member} does not match its checksum")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        if (version := checkpoint["cfquant"]["format_version"]) > CHECKPOINT_VERSION:
            raise ValueError(f"{path} has format version {version}, which needs a newer cfquant")
        return _without_update(yaml.safe_load(checkpoint["callbacks"]["Keeper"]["recipe"]))
    raise ValueError(f"{path} is damaged, or is not a checkpoint of `cfquant train`")


def flat(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested options under their dotted names."""
    found: dict[str, Any] = {}
    for name, value in tree.items():
        key = prefix + name
        found |= flat(value, f"{key}.") if isinstance(value, dict) else {key: value}
    return found


def _without_update(recipe: dict[str, Any]) -> dict[str, Any]:
    """Only version 1 had `model.update`, with which it chose a generation."""
    model = recipe.get("model")
    if (
        isinstance(model, dict)
        and "update" in model
        and recipe.setdefault("format_version", 1) == 1
    ):
        if model["update"] not in (None, *UPDATES):
            raise ValueError(f"model.update must be one of {UPDATES}, got {model['update']!r:.60}")
        if model["update"]:
            model |= as_of_version_1(model)
        del model["update"]
    return recipe


def _plain(key: str, value: Any) -> Any:
    """An option's value as the parser takes it."""
    if isinstance(value, dict):
        return {name: _plain(f"{key}.{name}".lstrip("."), part) for name, part in value.items()}
    if not isinstance(value, str) or value.lstrip().startswith("{"):
        return value
    if key in ("model.network", "model.network.class_path"):
        return value.replace(":", ".")
    if key == "data.scenario":
        return dataclasses.asdict(Scenario.from_yaml(_path(value)))
    if key in ("data.scenario.power", "data.scenario.pilot_power"):
        try:
            return parse_power(value).value
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None
    if key == "trainer.devices" and not re.fullmatch(r"auto|[-\d,\[\] ]+", value):
        raise ValueError(f"trainer.devices must be auto, a number or a list, got {value!r}")
    return value


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _typed(text: str) -> object:
    for convert in (int, float):
        with contextlib.suppress(ValueError):
            return convert(text.replace("−", "-"))
    return None if text.lower() in ("", "~", "null") else TRUTH.get(text.lower(), text)
