"""Weight files: safetensors, with the network's settings and a checksum in the metadata."""

import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from cfquant.support.atomic import atomic

FORMAT, ANY_NETWORK = "cfquant.Unrolled", "cfquant.state_dict"
# A file's version is the network's generation. Each says so in its settings in a way of its own.
VERSIONS: dict[str, dict[str, object]] = {"1": {}, "2": {"update": "joint"}, "3": {"generation": 3}}
_KNOWN = {FORMAT: tuple(VERSIONS), ANY_NETWORK: ("1",)}  # the versions of each format
_MOST_BYTES = 2**26

Network = TypeVar("Network", bound=nn.Module)


def released(name: str) -> Path:
    """The file of released weights: inside the installed package, or beside it in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "checkpoints"
    return (folder if folder.is_dir() else package.parent / "checkpoints") / f"{name}.safetensors"


def write(path: Path, network: nn.Module, settings: Mapping[str, object], recipe: str) -> None:
    """Save a network that `settings` rebuild."""
    stored = dict(settings)
    version = str(stored.pop("generation"))
    notes = {"format": FORMAT, "format_version": version, "recipe": recipe}
    write_state(path, network, notes | {"settings": json.dumps(stored | VERSIONS[version])})


def read(path: Path, build: Callable[[dict[str, Any]], Network]) -> Network:
    """The network in a file. `build` makes an untrained one from the file's settings."""
    if path.is_file() and path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is larger than any cfquant network ({_MOST_BYTES >> 20} MiB)")
    tensors, notes = read_state(path)
    if notes.get("format") != FORMAT:
        raise ValueError(f"{path} does not hold the weights of a {FORMAT}")
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise ValueError(f"{path} holds weights that are not finite")
    try:
        stored, version = json.loads(notes["settings"]), notes["format_version"]
        settings = {name: stored[name] for name in stored if name not in VERSIONS[version]}
        network = build(settings | {"generation": int(version)})
        network.load_state_dict(tensors, assign=True)  # in the precision that was saved
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise ValueError(f"the weights in {path} do not fit its settings: {cause}") from error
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
