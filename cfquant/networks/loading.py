"""Networks from outside the call: a user's by its name, and anyone's weights from a file."""

import contextlib
import copy
import functools
import inspect
import json
import os
import pkgutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from cfquant.networks.earlier import EarlierUnrolled
from cfquant.networks.unrolled import Unrolled
from cfquant.networks.weight_files import (
    ANY_NETWORK,
    FORMAT,
    own_head,
    read_state,
    save,
    write_state,
)
from cfquant.quantizer.grid import as_quantizer

UNROLLED = (Unrolled, EarlierUnrolled)


def load_unrolled(
    which: Mapping[str, Any],
    weights: str | None,
    quantizer: str | None,
    objective: str | None,
    update: str | None = None,
) -> Any:
    """The network in a file, or a released one. `which` may name its model or its generation."""
    if weights:
        network, who = Unrolled.load(weights), f"the network in {weights}"
    else:
        goal = None if which.get("generation") == 1 else objective
        network = Unrolled.pretrained(quantizer or "fixed", objective=goal, **which)
        who = "the released network"
    for name, value in which.items():
        if getattr(network, name, None) != value:
            raise ValueError(f"{who} is not of the {name} {value!r}; learned:FILE takes any")
    if objective not in (None, trained_for(network)):
        raise ValueError(f"{who} is for {trained_for(network)}, and not for {objective}")
    if update not in (None, own := getattr(network, "update", "joint")):
        raise ValueError(f"{who} is for {own}, and not for {update} updates; only learned-1 sweeps")
    return network


def is_earlier(network: object) -> bool:
    """Whether it is of one of the first three generations."""
    return isinstance(network, EarlierUnrolled)


def trained_for(network: Any) -> str:
    """The objective of an unrolled network's weights."""
    return network.trained_for if is_earlier(network) else network.objective


def settings_of(network: Any) -> dict[str, Any] | None:
    """The plain values that `rebuilt` takes; None if the network has any code of a user's."""
    if type(network) not in UNROLLED or own_head(network):
        return None
    settings = network._settings() if is_earlier(network) else network.settings()
    return settings | {"quantizer": as_quantizer(network.quantizer).code}


def rebuilt(settings: Mapping[str, Any], backend: str = "auto") -> nn.Module:
    """An untrained network."""
    return (EarlierUnrolled if "generation" in settings else Unrolled)(**settings, backend=backend)


def modules_in(holder: object) -> list[nn.Module]:
    """Every module that a callable holds, also in plain lists and dictionaries."""
    found, seen, waiting = [], {}, [holder]
    while waiting:
        if id(one := waiting.pop()) in seen:
            continue
        seen[id(one)] = one
        if isinstance(one, nn.Module):
            found.append(one)
        if isinstance(one, functools.partial):
            waiting += [one.func, *one.args, *one.keywords.values()]
        elif inspect.ismethod(one):
            waiting.append(one.__self__)
        elif isinstance(one, dict | list | tuple | set):
            parts = one.values() if isinstance(one, dict) else one
            waiting += [x for x in parts if callable(x) or isinstance(x, dict | list | tuple | set)]
        elif callable(one) and not inspect.isclass(one):
            waiting.append(getattr(one, "__dict__", None))
    return found


def count_parameters(parameters: Iterable[Tensor]) -> int:
    """How many real numbers they are. One that is shared counts once."""
    return sum(part.numel() * (1 + part.is_complex()) for part in set(parameters))


@contextlib.contextmanager
def evaluating(callables: Iterable[object]) -> Iterator[None]:
    """No gradients, and the modules that these hold in `.eval()` mode, which is then undone."""
    modules = modules_in(list(callables))
    modes = {module: module.training for module in modules}
    try:
        for module in reversed(modules):  # an owner's own `train` has the last word
            module.eval()
        with torch.no_grad():
            yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def prepare_imports() -> None:
    """Let imports find the user's modules here, though never in place of an installed one."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def imported(text: str) -> Callable[..., Any]:
    """The callable MODULE:NAME[:WEIGHTS]. A class is built, with the arguments that WEIGHTS has.

    If WEIGHTS holds an `Unrolled` with a user's head, NAME is that head, or the whole network.
    """
    module, name, *weights = text.split(":", 2)
    if module.endswith(".py"):
        raise ValueError(f"{text}: name the module without .py, as an import would")
    tensors, notes = _read(weights[0]) if weights else ({}, {})
    named = resolved(f"{module}:{name}")
    arguments = _arguments(notes, weights[0]) if weights else {}
    if notes.get("format") == FORMAT and inspect.isclass(named) and issubclass(named, Unrolled):
        arguments = {}  # they are the head's
    try:
        found = named(**arguments) if inspect.isclass(named) else named
    except Exception as error:  # the user's code may raise anything
        raise ValueError(f"cannot load {module}:{name}: {type(error).__name__}: {error}") from error
    if not callable(found):
        raise ValueError(f"{module}:{name} is of type {type(found).__name__}, and not callable")
    if weights:
        if not isinstance(found, nn.Module):
            raise ValueError(f"{module}:{name} is no torch.nn.Module, so it takes no weights")
        if found is named:
            found = copy.deepcopy(found)  # another method may name the same object
        if notes.get("format") == FORMAT and isinstance(found, Unrolled):
            _check_settings(found, weights[0])
        elif notes.get("format") == FORMAT and "head" in notes:
            return Unrolled.load(os.path.expanduser(weights[0]), head=found)
        _fill(found, tensors, weights[0])
    return found


def _check_settings(network: Unrolled, path: str) -> None:
    """Weights would fit a network with other rounds or another quantizer, and do it harm."""
    saved = Unrolled.load(os.path.expanduser(path), head=copy.deepcopy(network.head)).settings()
    for name in ("layers", "rounds", "model", "quantizer", "objective"):
        if (own := getattr(network, name)) != saved[name]:
            raise ValueError(f"the weights in {path} are for {name}={saved[name]!r}, not {own!r}")


def resolved(text: str) -> Any:
    """The object MODULE:NAME, or MODULE.NAME."""
    prepare_imports()
    try:
        return pkgutil.resolve_name(text)
    except Exception as error:  # the user's code may raise anything
        raise ValueError(f"cannot load {text}: {type(error).__name__}: {error}") from error


def save_weights(network: Any, path: Path, recipe: str, arguments: Mapping[str, Any]) -> None:
    """Write any network's `state_dict`, with its recipe and the arguments of its class."""
    if type(network) is Unrolled and (head := arguments.get("head")):
        save(network, path, recipe, arguments=json.dumps(arguments_in(head)))
    elif type(network) in UNROLLED:
        network.save(path, recipe=recipe)
    else:
        notes = {"format": ANY_NETWORK, "format_version": "1", "recipe": recipe}
        write_state(path, network, notes | {"arguments": json.dumps(arguments)})


def arguments_in(named: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a class, from the part of a recipe that names it."""
    return named.get("init_args", {}) | named.get("dict_kwargs", {})


def load_weights(network: nn.Module, path: str) -> None:
    """Give a network the weights in any safetensors file."""
    _fill(network, _read(path)[0], path)


def _read(path: str) -> tuple[dict[str, Tensor], dict[str, str]]:
    return read_state(Path(os.path.expanduser(path)))


def _arguments(notes: Mapping[str, str], path: str) -> dict[str, Any]:
    """Those of the user's class, if `save_weights` wrote the file."""
    is_ours = notes.get("format") in (FORMAT, ANY_NETWORK)
    with contextlib.suppress(ValueError):
        if isinstance(found := json.loads(notes.get("arguments", "{}") if is_ours else "{}"), dict):
            return found
    raise ValueError(f"{path} is damaged: its arguments are not a mapping")


def _fill(network: nn.Module, tensors: Mapping[str, Tensor], path: str) -> None:
    try:
        network.load_state_dict(tensors)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:300]
        raise ValueError(f"the weights in {path} do not fit the network: {cause}") from None
