"""The `Unrolled` that a run begins with."""

from collections.abc import Mapping
from typing import Any

import torch

from cfquant.networks import weight_files
from cfquant.networks.earlier.generations import NEWEST, generation_of
from cfquant.networks.unrolled import RELEASED, Unrolled
from cfquant.problem import tweaks as layout
from cfquant.problem.objectives import SUMS


def as_of_version_1(options: Mapping[str, Any]) -> dict[str, Any]:
    """The generation and layers that a `Learner`'s options meant in files of that version."""
    if options.get("start") or options.get("network"):
        return {}
    generation = options.get("generation") or (2 if options.get("update") == "joint" else 1)
    return {"generation": generation, "layers": options.get("layers") or 5}


def first_network(start: str | None, objective: str, seed: int, **named: Any) -> Unrolled:
    """An untrained one with the settings that are not None, or the one that `start` names."""
    given = {name: value for name, value in named.items() if value is not None}
    if start is None:
        if "objective" in generation_of(given.get("generation", NEWEST)).settings:
            # Layers iterate on a sum over the users, and the fair one is nearest to the worst user.
            given["objective"] = objective if objective in SUMS else "fair"
        return Unrolled(**given, seed=seed)
    network = Unrolled.load(weight_files.released(start) if start in RELEASED else start)
    if (network.generation, given.get("generation")) == (2, 3):
        network = _with_passes(network, given)
    for name, value in given.items():
        if getattr(network, name) != value:
            raise ValueError(f"{name} is {value!r}, but start has {getattr(network, name)!r}")
    return network


@torch.no_grad()
def _with_passes(second: Unrolled, given: dict[str, Any]) -> Unrolled:
    """One of the third generation with the same layers."""
    third = Unrolled(
        second.layers,
        quantizer=given.get("quantizer", second.quantizer),
        learn=given.get("learn", second.learn),
        objective=second.objective,
        sweeps=second.sweeps,
        passes=given.get("passes"),
    )
    third.embedding_weight[: len(second.embedding_weight)] = second.embedding_weight
    third.embedding_bias[:] = second.embedding_bias
    third.adaptation[..., : layout.TWEAKS] = second.adaptation
    third.mixing[:] = second.mixing[:, : layout.READOUT]
    third.constant[:] = torch.cat([second.constant, second.mixing[:, layout.READOUT :]], -1)
    return third
