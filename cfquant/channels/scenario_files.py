"""Scenarios in YAML."""

import dataclasses
import difflib
import typing
from pathlib import Path
from typing import Any

from cfquant.channels.yaml_files import TRUTH, read_mapping
from cfquant.problem.powers import parse_power
from cfquant.problem.size_limits import check_network

FORMAT_VERSION = 1
_WANTED = {bool: "true or false", float: "a plain number", int: "a whole number"}


def read_scenario(path: Path, scenario_class: Any) -> Any:
    """The scenario that a file describes. Errors name the file and the key."""
    kinds = {
        field.name: typing.get_args(field.type) or (field.type,)
        for field in dataclasses.fields(scenario_class)
    }
    entries, values = read_mapping(path), {}
    if not {"model", "data", "trainer"}.isdisjoint(entries):
        raise ValueError(f"{path} is a recipe for training; give a file with only its scenario")
    if (version := entries.pop("format_version", str(FORMAT_VERSION))) != str(FORMAT_VERSION):
        raise ValueError(f"{path}: format_version {version!r} needs a newer cfquant")
    for key, text in entries.items():
        if key not in kinds:
            close = difflib.get_close_matches(key.lower(), kinds, 1)
            advice = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(kinds)}"
            raise ValueError(f"{path}: unknown key {key[:60]!r}; {advice}")
        try:
            values[key] = _convert(key, text, kinds[key])
        except ValueError as error:
            raise ValueError(f"{path}: {key}: {error}") from None
    try:
        scenario = scenario_class(**values)
        check_network(*scenario.shape)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return scenario


def _convert(key: str, text: object, kinds: tuple[type, ...]) -> object:
    if not isinstance(text, str):
        raise ValueError("expected one value, not a list or a mapping")
    word = text.strip().lower().replace("−", "-")
    if word in ("", "~", "null", "none") and type(None) in kinds:
        return None
    if key.endswith("power"):
        return parse_power(text).value
    try:
        if bool in kinds:
            return TRUTH[word]
        if float in kinds:
            return float(word)
        if float(word).is_integer():
            return int(float(word))
    except (KeyError, ValueError):
        pass
    raise ValueError(f"expected {_WANTED[kinds[0]]}, got {text[:60]!r}")
