"""Compiled code on disk: beside the source, or in the user's cache folder if that is read-only."""

import contextlib
import functools
import hashlib
import pickle
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler import CompileResult

from cfquant.support.atomic import atomic

_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(rf"^from {_PACKAGE.name}\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_SEAL = hashlib.sha256().digest_size
_watchers: list[list[OSError]] = []


@contextlib.contextmanager
def must_be_stored() -> Iterator[None]:
    """Raise at the end if code that was compiled meanwhile could not be written."""
    failures: list[OSError] = []
    _watchers.append(failures)
    try:
        yield
    finally:
        _watchers.pop()
    if failures:
        raise OSError(
            f"the compiled code could not be stored ({failures[0]}); set NUMBA_CACHE_DIR to a "
            "folder that can be written to and has room"
        )


@functools.cache
def source_digest(path: Path) -> str:
    """A digest of a source file, of all that it imports from the package, and of the compiler."""
    texts, waiting = {}, [path]
    while waiting:
        if (source := waiting.pop()) in texts or not source.is_file():
            continue
        texts[source] = source.read_text(encoding="utf-8")
        for module, names in _IMPORT.findall(texts[source]):
            folder = _PACKAGE.joinpath(*module.split("."))
            waiting += [folder.with_suffix(".py")]
            waiting += [folder / f"{name}.py" for name in re.findall(r"\w+", names)]
    together = "".join([numba.__version__, llvmlite.__version__, *sorted(texts.values())])
    return hashlib.sha256(together.encode()).hexdigest()


class CodeCache:
    """Files of compiled code that are never served stale or damaged.

    Numba's own cache notices changes only to a function's own file, and trusts what it reads.

    Args:
        function: what was compiled. Numba chooses the folder by it.
        compiler: a further source file that the code depends on.
    """

    def __init__(self, function: Any, compiler: str = __file__) -> None:
        self._sources = (Path(function.__code__.co_filename), Path(compiler))
        self._stem = f"{self._sources[0].stem}.{function.__name__}.{sys.implementation.cache_tag}"
        try:
            self._folder: Path | None = Path(FunctionCache(function).cache_path)
        except RuntimeError:  # no folder is writable, so each process compiles for itself
            self._folder = None

    def read(self, key: Any) -> bytes | None:
        """What was stored under a key, if it is whole and is for the present source."""
        try:
            sealed = self._path(key).read_bytes()
        except OSError:
            return None
        return sealed[_SEAL:] if sealed[:_SEAL] == self._seal(sealed[_SEAL:]) else None

    def write(self, key: Any, content: bytes) -> None:
        """Store bytes. If that fails, the next process compiles again."""
        try:
            with atomic(self._path(key)) as draft:
                draft.write_bytes(self._seal(content) + content)
        except OSError as error:
            for failures in _watchers:
                failures.append(error)

    def _path(self, key: Any) -> Path:
        if self._folder is None:
            raise PermissionError("no cache folder can be written to")
        label = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self._folder / f"{self._stem}.{label}.nbc"

    def _seal(self, content: bytes) -> bytes:
        return hashlib.sha256(
            "".join(map(source_digest, self._sources)).encode() + content
        ).digest()


class EntryCache(NullCache):
    """A `CodeCache` in the place of a dispatcher's cache."""

    def __init__(self, function: Any) -> None:
        self._code_cache = CodeCache(function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The machine code for these argument types and this processor, or None."""
        context.refresh()
        content = self._code_cache.read((signature, context.codegen().magic_tuple()))
        return None if content is None else CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: Any, result: Any) -> None:
        """Its inverse."""
        if not result.library.has_dynamic_globals:  # those are addresses in this process
            content = numba.core.serialize.dumps(result._reduce())
            self._code_cache.write((signature, result.codegen.magic_tuple()), content)
