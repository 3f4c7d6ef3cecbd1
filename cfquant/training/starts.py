"""The network that a run begins with."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import nn

from cfquant.networks import earlier, weight_files
from cfquant.networks.earlier import EarlierUnrolled
from cfquant.networks.loading import load_weights, resolved
from cfquant.networks.unrolled import Unrolled
from cfquant.problem.constants import QUANTIZERS
from cfquant.problem.objectives import SUMS
from cfquant.quantizer.grid import Quantizer, plain_or_own


def first_network(
    build: Callable[..., Any], start: str | None, objective: str | None, seed: int, **named: Any
) -> Any:
    """An untrained one with the settings that are not None, or the one that `start` names."""
    given = {name: value for name, value in named.items() if value is not None}
    if start is None:
        # Layers iterate on a sum over the users, and the fair one is nearest to the worst user.
        objective = objective if objective in (None, *SUMS) else "fair"
        return build(**given, objective=objective, seed=seed)
    network: Any = Unrolled.load(_file(start))
    if given.get("generation") == 3 and getattr(network, "generation", None) == 2:
        kept = given.keys() & {"quantizer", "learn", "passes"}
        network = network.with_passes(**{name: given[name] for name in kept})
    for name, value in given.items():
        if (own := getattr(network, name, None)) != value:
            raise ValueError(f"{name} is {value!r}, but start has {own!r}")
    return network


def given_network(network: object, start: str | None) -> nn.Module:
    """A caller's module, checked, and with the weights that `start` names."""
    if not isinstance(network, nn.Module):
        hint = f"; make one, as in {network.__name__}()" if isinstance(network, type) else ""
        raise TypeError(f"network must be a torch.nn.Module, got {network!r:.60}{hint}")
    if not any(part.requires_grad for part in network.parameters()):
        raise ValueError(f"the network, a {type(network).__name__}, has no weights to train")
    if start is not None and isinstance(network, EarlierUnrolled):
        begun = first_network(EarlierUnrolled, start, None, 0, generation=network.generation)
        if begun.layers != network.layers:
            raise ValueError(f"layers is {network.layers}, but start has {begun.layers}")
        network.load_state_dict(begun.state_dict())
    elif start is not None:
        load_weights(network, str(_file(start)))
    return network


def named_quantizer(given: Any) -> str | Quantizer | None:
    """From its name, its code, or MODULE:NAME of one or of a function that makes one."""
    if isinstance(given, str) and ":" in given and given.partition(":")[0] not in QUANTIZERS:
        given = resolved(given)
        given = given() if callable(given) else given
    return None if given is None else plain_or_own(given, "training")


def _file(start: str) -> Path:
    is_released = start in (*weight_files.RELEASED, *earlier.RELEASED)
    return weight_files.released(start) if is_released else Path(start)
