"""The scenario inside a file of drawn channels, as plain numbers that any program can read."""

import dataclasses
import typing
from typing import Any

import numpy as np

from cfquant.channels.scenario import Scenario
from cfquant.files.lazy_array import Variables

_PREFIX = "scenario_"


def scenario_settings(scenario: Scenario) -> dict[str, object]:
    """`power` and `noise` in watts, and each attribute that is set."""
    attributes = {_PREFIX + k: x for k, x in dataclasses.asdict(scenario).items() if x is not None}
    return {"power": scenario.power, "noise": scenario.noise, **attributes}


def stored_scenario(variables: Variables) -> Scenario | None:
    """None for a file that holds none, and for a stack of files whose scenarios differ."""
    values: dict[str, Any] = {}
    for field in dataclasses.fields(Scenario):
        array = variables.get(_PREFIX + field.name)
        if array is None:
            continue
        if array.is_complex or len(found := np.unique(array.whole())) != 1:
            return None
        kind: Any = (typing.get_args(field.type) or (field.type,))[0]
        if not np.isfinite(found[0]):
            raise ValueError(f"the file's {_PREFIX}{field.name} is not finite")
        values[field.name] = kind(found[0])
    if not values.keys() >= {"power", "bandwidth", "noise_figure"} or "noise" not in variables:
        return None
    try:
        return Scenario(**values)
    except ValueError as error:
        raise ValueError(f"the scenario in the file is damaged: {error}") from None
