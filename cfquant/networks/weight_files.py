"""Weight files: safetensors, with the network's settings and a checksum in the metadata."""

import hashlib
import itertools
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from cfquant.problem.arguments import check_choice
from cfquant.problem.constants import MODELS, QUANTIZERS
from cfquant.quantizer.grid import as_quantizer
from cfquant.support.atomic import atomic

FORMAT, ANY_NETWORK = "cfquant.Unrolled", "cfquant.state_dict"
RELEASED_FOR = ("sum-rate", "fair")
RELEASED = tuple(map("-".join, itertools.product(MODELS, QUANTIZERS, RELEASED_FOR)))

_VERSION = "4"
# Earlier versions are generations of the network. Each says so in its settings in a way of its own.
_EARLIER: dict[str, dict[str, object]] = {"1": {}, "2": {"update": "joint"}, "3": {"generation": 3}}
_KNOWN = {FORMAT: (*_EARLIER, _VERSION), ANY_NETWORK: ("1",)}  # the versions of each format
_MOST_BYTES = 2**26

Network = TypeVar("Network", bound=nn.Module)


def released(name: str) -> Path:
    """The file of released weights: inside the installed package, or beside it in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "checkpoints"
    return (folder if folder.is_dir() else package.parent / "checkpoints") / f"{name}.safetensors"


def released_name(
    quantizer: str, objective: str | None, model: str | None, generation: int | None
) -> str:
    """Of the weights that `Unrolled.pretrained` gives for these arguments."""
    quantizer = check_choice("quantizer", quantizer, QUANTIZERS)
    goal = check_choice("a released network's objective", objective or "sum-rate", RELEASED_FOR)
    if generation is None:
        return f"{check_choice('model', model or 'shaped', MODELS)}-{quantizer}-{goal}"
    if type(generation) is not int or str(generation) not in _EARLIER:
        raise ValueError(f"generation must be 1, 2 or 3, got {generation!r:.60}")
    if model not in (None, "paper"):
        raise ValueError(
            f"generation {generation} unrolls the paper's model; leave out one of them"
        )
    if generation == 1 and goal != "sum-rate":
        raise ValueError("objective is for generation=2 or generation=3, and not for generation 1")
    return quantizer + {1: "", 2: f"-{goal}", 3: f"-{goal}-3"}[generation]


def save(network: Any, path: str | os.PathLike[str], recipe: str = "", **more: str) -> None:
    """Write an `Unrolled` with its `settings()`, and `more` notes. No code of a head is kept."""
    write(Path(path), network, network.settings(), recipe, **more)


def load(
    path: str | os.PathLike[str],
    build: Callable[..., nn.Module],
    *,
    backend: str = "auto",
    head: nn.Module | None = None,
) -> Any:
    """The `Unrolled` in a file, which `build` makes from its settings, or an `EarlierUnrolled`."""
    from cfquant.networks.earlier import EarlierUnrolled  # which itself imports this module

    if isinstance(head, type):
        raise TypeError(f"head must be a module and not its class, as in head={head.__name__}()")

    def built(settings: dict[str, Any]) -> nn.Module:
        if "generation" not in settings:
            return build(**settings, backend=backend, head=head)
        if head is not None:
            raise ValueError(f"generation {settings['generation']} cannot take another head")
        return EarlierUnrolled(**settings, backend=backend)

    network = read(Path(path), built, has_head=head is not None)
    return network if head is None else network.eval()  # a user's head may have dropout


def own_head(network: nn.Module) -> str | None:
    """The name of the head's class, if that is a user's."""
    kind = type(head := getattr(network, "head", None))
    is_ours = head is None or kind.__module__.startswith("cfquant.")
    return None if is_ours else f"{kind.__module__}.{kind.__qualname__}"


def write(
    path: Path, network: Any, settings: Mapping[str, object], recipe: str, **more: str
) -> None:
    """Save a network that `settings` rebuild."""
    stored = {**settings, "quantizer": as_quantizer(network.quantizer).code}
    version = str(stored.pop("generation", _VERSION))
    notes = {"format": FORMAT, "format_version": version, "recipe": recipe, **more}
    notes["settings"] = json.dumps(stored | _EARLIER.get(version, {}))
    write_state(path, network, notes | ({"head": head} if (head := own_head(network)) else {}))


def read(path: Path, build: Callable[[dict[str, Any]], Network], has_head: bool = False) -> Network:
    """The network in a file. `build` makes an untrained one from the file's settings."""
    if not has_head and path.is_file() and path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is larger than any cfquant network ({_MOST_BYTES >> 20} MiB)")
    tensors, notes = read_state(path)
    if notes.get("format") != FORMAT:
        raise ValueError(f"{path} does not hold the weights of a {FORMAT}")
    if "head" in notes and not has_head:  # the name is only shown, and never imported
        raise ValueError(
            f"{path} holds the weights of a head of your own, a {notes['head']!r:.80}, but no "
            "code. Make one and give it, as in Unrolled.load(path, head=Mine()); for a command, "
            "name its class as MODULE:HEAD:WEIGHTS"
        )
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise ValueError(f"{path} holds weights that are not finite")
    try:
        settings, version = dict(json.loads(notes["settings"])), notes["format_version"]
        if version in _EARLIER:
            settings = {name: settings[name] for name in settings.keys() - _EARLIER[version]}
            settings["generation"] = int(version)
        network = build(settings)
        network.load_state_dict(tensors, assign=True)  # in the precision that was saved
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        cause, what = " ".join(str(error).split())[:200], " and that head" * has_head
        cure = (
            ". The head needs the arguments that it was trained with. For a command, put a line "
            "such as `head = Mine(24)` in your module, and name that as MODULE:head:WEIGHTS"
        )
        message = f"the weights in {path} do not fit its settings{what}: {cause}{cure * has_head}"
        raise ValueError(message) from error
    return network


def write_state(path: Path, network: nn.Module, notes: dict[str, str]) -> None:
    """Write any network's `state_dict`, with these notes and a checksum."""
    # Copies, since layers that share a module share its memory, which safetensors refuses.
    tensors = {
        name: value.detach().to("cpu", copy=True).contiguous()
        for name, value in network.state_dict().items()
    }
    try:
        content = safetensors.torch.save(tensors, notes | {"sha256": digest(tensors)})
    except KeyError as error:
        raise ValueError(f"safetensors cannot hold {error}; keep the parameters real") from None
    with atomic(path) as draft:
        draft.write_bytes(content)


def read_state(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors and notes of any safetensors file. One in a format of ours is checked."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            notes = file.metadata() or {}
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from error
    except safetensors.SafetensorError as error:
        hint = "; use the .safetensors file beside a training checkpoint" * (path.suffix == ".ckpt")
        hint += "; save it with the network's own `save`" * (path.suffix in (".pt", ".pth"))
        raise ValueError(
            f"{path} is damaged, or was not saved as a safetensors file ({error}){hint}"
        ) from error
    if versions := _KNOWN.get(notes.get("format", "")):
        if (version := notes.get("format_version", "")) not in versions:
            raise ValueError(f"{path} has format version {version!r}, which needs a newer cfquant")
        if notes.get("sha256") != digest(tensors):
            raise ValueError(f"{path} is damaged: its weights do not match their checksum")
    return tensors, notes


def digest(tensors: Mapping[str, Tensor]) -> str:
    """The SHA-256 of contiguous tensors on the CPU, with their names."""
    checksum = hashlib.sha256()
    for name in sorted(tensors):
        checksum.update(name.encode() + tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return checksum.hexdigest()
