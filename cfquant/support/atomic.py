"""Files that appear whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path to write to. It replaces `path` if the context ends without an error."""
    target = path.resolve()  # a symbolic link keeps pointing where it did
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{secrets.token_hex(4)}.partial{target.suffix}")
    try:
        with naming(path):
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        try:
            draft.replace(target)
        except PermissionError as error:  # Windows does not replace a file that is open
            kept = draft.replace(target.with_stem(f"{target.stem}.{secrets.token_hex(2)}"))
            raise PermissionError(
                f"{path} cannot be replaced, perhaps since another program has it open; "
                f"the new file is {kept}"
            ) from error
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Say which output could not be written. The system names no file, or only the draft."""
    try:
        yield
    except OSError as error:
        if error.errno is None:  # NumPy's short write, or a message of ours
            raise OSError(f"cannot write {path}: {error}") from error
        raise OSError(error.errno, error.strerror, str(path)) from error


def check_output(option: str, path: Path, suffixes: tuple[str, ...], *inputs: Path | None) -> None:
    """Refuse, before any work is done, an output that cannot be written or would lose an input."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{option} must end in {' or '.join(suffixes)}, got {path}")
    if path.is_dir():
        raise ValueError(f"{option} {path} is a folder")
    if path.exists() and any(other and other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"{option} {path} would overwrite an input file")
    check_folder(option, path.parent)


def check_folder(option: str, folder: Path) -> None:
    """Refuse a folder that can be neither written to nor made."""
    nearest = existing_parent(folder)
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise ValueError(f"{option}: {nearest} is not a folder that can be written to")


def existing_parent(path: Path) -> Path:
    """`path`, or the nearest folder above it that exists."""
    return next(place for place in (path.resolve(), *path.resolve().parents) if place.exists())
