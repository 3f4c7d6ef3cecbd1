"""Networks from outside the call: a user's by its name, and anyone's weights from a file."""

import contextlib
import copy
import functools
import importlib
import inspect
import json
import os
import pkgutil
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from cfquant.core.atomic import atomic
from cfquant.core.weight_files import digest
from cfquant.record import Design
from cfquant.unrolled import Unrolled

FORMAT, FORMAT_VERSION = "cfquant.state_dict", 1


def load_unrolled(
    weights: str | None, quantizer: str | None, objective: str | None, update: str | None = None
) -> Unrolled:
    """The network in a file, or a released one. The first generation is for the sum rate."""
    if not weights:
        is_first = update != "joint" and objective == "sum-rate"
        named = None if is_first else objective
        return Unrolled.pretrained(quantizer or "fixed", update=update, objective=named)
    network = Unrolled.load(weights)
    for asked, own in ((update, network.update), (objective, trained_for(network))):
        if asked not in (None, own):
            raise ValueError(f"the network in {weights} is for {own}, and not for {asked}")
    return network


def load_third(quantizer: str, objective: str) -> Unrolled:
    """A released network of the third generation."""
    return Unrolled.pretrained(quantizer, generation=3, objective=objective)


def trained_for(network: Unrolled) -> str:
    """The first generation's own `objective` is that of its steps."""
    return network.objective if network.update == "joint" else "sum-rate"


def first_layers(
    network: Unrolled, layers: int, channel: Tensor, budget: Any, **problem: Any
) -> Design:
    """What the network would design with only this many layers, and then any passes.

    After the first generation, inner layers are not trained to end a design: they may overspend,
    and hand on what only the next one can use. So the last layer stays, and those before it go.
    """
    kept, own = list(range(layers)), dict[str, Any]()
    if network.generation > 1:
        kept[-1], sweeps = network.layers - 1, max(network.sweeps - (network.layers - layers), 1)
        own = {"generation": network.generation, "objective": network.objective, "sweeps": sweeps}
    if network.passes:
        own |= {"passes": network.passes, "breadth": network.breadth}
    short = Unrolled(
        layers, quantizer=network.quantizer, learn=network.learn, backend=network.backend, **own
    )
    short.mixing = nn.Parameter(network.mixing[kept])
    tweaks = network.tweaks(channel, budget, **problem)[..., kept, :]
    return short(channel, budget, tweaks=tweaks, **problem)


@contextlib.contextmanager
def evaluating(callables: Iterable[object]) -> Iterator[None]:
    """No gradients, and the modules among these in `.eval()` mode, which is then undone."""
    inner = (one.func if isinstance(one, functools.partial) else one for one in callables)
    modules = [one for one in inner if isinstance(one, nn.Module)]
    modes = {part: part.training for module in modules for part in module.modules()}
    try:
        for module in modules:
            module.eval()
        with torch.no_grad():
            yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def prepare_imports() -> None:
    """Let imports find the user's modules here, though never in place of an installed one."""
    if sys.modules.pop("_cfquant_command", None):  # the command starts without the public names
        importlib.reload(sys.modules["cfquant"])
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def is_import(text: str) -> bool:
    """Whether `text` has the form MODULE:NAME or MODULE:NAME:WEIGHTS."""
    return re.fullmatch(r"(?!\d)[\w.]+:(?!\d)[\w.]+(:.+)?", text) is not None


def imported(text: str) -> Callable[..., Any]:
    """The callable MODULE:NAME[:WEIGHTS]. A class is built, with the arguments that WEIGHTS has."""
    module, name, *weights = text.split(":", 2)
    if module.endswith(".py"):
        raise ValueError(f"{text}: name the module without .py, as an import would")
    tensors, arguments = _read(Path(os.path.expanduser(weights[0]))) if weights else ({}, {})
    prepare_imports()
    try:
        found = pkgutil.resolve_name(f"{module}:{name}")
        if inspect.isclass(found):
            found = found(**arguments)
    except Exception as error:  # the user's code may raise anything
        raise ValueError(f"cannot load {module}:{name}: {type(error).__name__}: {error}") from error
    if not callable(found):
        raise ValueError(f"{module}:{name} is of type {type(found).__name__}, and not callable")
    if weights:
        if not isinstance(found, nn.Module):
            raise ValueError(f"{module}:{name} is no torch.nn.Module, so it takes no weights")
        if not inspect.isclass(pkgutil.resolve_name(f"{module}:{name}")):
            found = copy.deepcopy(found)  # another method may name the same object
        _fill(found, tensors, weights[0])
    return found


def resolved(text: str) -> Any:
    """The object MODULE:NAME, or MODULE.NAME."""
    prepare_imports()
    try:
        return pkgutil.resolve_name(text)
    except Exception as error:  # the user's code may raise anything
        raise ValueError(f"cannot load {text}: {type(error).__name__}: {error}") from error


def save_weights(network: nn.Module, path: Path, recipe: str, arguments: Mapping[str, Any]) -> None:
    """Write any network's `state_dict`, with its recipe and the arguments of its class."""
    if type(network) is Unrolled:
        network.save(path, recipe=recipe)
        return
    # Copies, since layers that share a module share its memory, which safetensors refuses.
    tensors = {
        name: value.detach().to("cpu", copy=True).contiguous()
        for name, value in network.state_dict().items()
    }
    notes = {"format": FORMAT, "format_version": str(FORMAT_VERSION), "recipe": recipe}
    notes |= {"arguments": json.dumps(arguments), "sha256": digest(tensors)}
    try:
        content = safetensors.torch.save(tensors, notes)
    except KeyError as error:
        raise ValueError(f"safetensors cannot hold {error}; keep the parameters real") from None
    with atomic(path) as draft:
        draft.write_bytes(content)


def load_weights(network: nn.Module, path: str) -> None:
    """Give a network the weights in any safetensors file."""
    _fill(network, _read(Path(os.path.expanduser(path)))[0], path)


def _read(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors, and the class's arguments if `save_weights` wrote the file."""
    try:
        tensors = safetensors.torch.load_file(path)
        with safetensors.safe_open(path, "pt") as file:
            notes = file.metadata() or {}
        arguments = json.loads(notes["arguments"]) if notes.get("format") == FORMAT else None
    except (OSError, safetensors.SafetensorError, KeyError, ValueError) as error:
        raise ValueError(f"cannot read {path} as a safetensors file: {error}") from error
    if arguments is not None and notes.get("format_version") != str(FORMAT_VERSION):
        raise ValueError(f"{path} has a format version that needs a newer cfquant")
    if arguments is not None and notes.get("sha256") != digest(tensors):
        raise ValueError(f"{path} is damaged: its weights do not match their checksum")
    if not isinstance(arguments, dict | None):
        raise ValueError(f"{path} is damaged: its arguments are not a mapping")
    return tensors, arguments or {}


def _fill(network: nn.Module, tensors: Mapping[str, Tensor], path: str) -> None:
    try:
        network.load_state_dict(tensors)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:300]
        raise ValueError(f"the weights in {path} do not fit the network: {cause}") from None
