"""Recipes and checkpoints before version 3, whose own network is now an `EarlierUnrolled`."""

from collections.abc import Mapping
from typing import Any

from cfquant.channels.scenario import Scenario
from cfquant.evaluate.methods import parameters_of
from cfquant.networks.earlier import EarlierUnrolled
from cfquant.networks.loading import resolved, settings_of
from cfquant.problem.arguments import check_choice
from cfquant.problem.constants import UPDATES
from cfquant.training.goals import Goal
from cfquant.training.starts import first_network, named_quantizer

_GONE = ("generation", "update", "sweeps")  # from `Learner`
_DESCRIBING = ("layers", "learn", "passes")
_CLASS = "cfquant.networks.earlier.EarlierUnrolled"
_RATE, _BATCH_SIZE = 0.015, 256  # the defaults of that time


def network_of(options: Mapping[str, Any], version: int) -> Any:
    """The one that a `Learner`'s options meant in files of this version."""
    named = {name: options.get(name) for name in (*_DESCRIBING, "generation", "sweeps")}
    named["quantizer"], start = named_quantizer(options.get("quantizer")), options.get("start")
    if version == 1 and not start:
        named |= _in_version_1(options)
    goal = (
        Goal.of(options.get("objective") or "sum-rate").name if named["generation"] != 1 else None
    )
    return first_network(EarlierUnrolled, start, goal, options.get("seed", 0), **named)


def readable(recipe: dict[str, Any]) -> dict[str, Any]:
    """A recipe that today's parser takes. Options that are gone wait under the key `earlier`."""
    model, data = recipe.get("model", {}), recipe.get("data", {})
    if not (isinstance(model, dict) and isinstance(data, dict)):
        return recipe
    is_old = not model.keys().isdisjoint(_GONE)
    if (version := recipe.get("format_version", 1 if is_old else None)) not in (1, 2):
        return recipe
    model = dict(model)
    network: Any = model.get("network")
    gone = {name: model.pop(name) for name in _GONE if name in model}
    network = {"class_path": network} if isinstance(network, str) else network
    path = str(network.get("class_path")) if isinstance(network, dict) else ""
    if path.startswith("cfquant") and path.endswith((".Unrolled", ":Unrolled")):
        given = {name: x for name, x in network.get("init_args", {}).items() if x is not None}
        given |= _in_version_1(given) if version == 1 else {}
        given.pop("update", None)
        model["network"] = {"class_path": _CLASS, "init_args": given}
    parts = {"model": model, "data": {"batch_size": _BATCH_SIZE} | data}
    return {"earlier": gone} | recipe | parts | {"format_version": version}


def migrated(recipe: Mapping[str, Any]) -> dict[str, Any]:
    """The `model` and the `data` of a `readable` recipe, with its time's defaults spelled out."""
    version, gone = recipe["format_version"], recipe.get("earlier") or {}
    model, data = dict(recipe["model"]), dict(recipe["data"])
    if not model.get("network") and (gone.get("generation") or not model.get("start")):
        settings = settings_of(network_of(model | gone, version)) or {}
        model["network"] = {"class_path": _CLASS, "init_args": settings}
        model |= dict.fromkeys(_DESCRIBING)
        settings["seed"] = model.get("seed", 0)
    if version == 1:
        model["learning_rate"] = model.get("learning_rate") or _RATE
        model["objective"] = model.get("objective") or "sum-rate"
        has_estimates = data.get("estimated") or Scenario(**data["scenario"]).has_estimates
        was_known = data.get("history") or data["scenario"].get("phase_error")
        if has_estimates and not was_known and _takes_known_gain(model.get("network")):
            data["known_gain"] = False
    return {"model": model, "data": data}


def _in_version_1(options: Mapping[str, Any]) -> dict[str, int]:
    """Only it had `update`, which chose a generation."""
    update = check_choice("model.update", options.get("update") or "sweep", UPDATES)
    generation = options.get("generation") or (2 if update == "joint" else 1)
    return {"generation": generation, "layers": options.get("layers") or 5}


def _takes_known_gain(network: Mapping[str, Any] | None) -> bool:
    given = parameters_of(resolved(network["class_path"] if network else _CLASS).forward)
    return "known_gain" in given or any(one.kind is one.VAR_KEYWORD for one in given.values())
