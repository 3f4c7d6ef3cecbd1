"""Compiled code on disk: beside the source, or in the user's cache folder if that is read-only."""

import contextlib
import functools
import hashlib
import pickle
import re
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache

from cfquant.core.atomic import atomic

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rf"^from {_PACKAGE.name}\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_SEAL = hashlib.sha256().digest_size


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


class EntryCache(FunctionCache):
    """Numba's choice of folder, with files that are never served stale or damaged.

    Numba's own index notices changes only to a function's own file, and trusts what it reads.
    """

    def read(self, key: Any) -> bytes | None:
        """What was stored under a key, if it is whole and is for the present source."""
        try:
            sealed = self._path(key).read_bytes()
        except OSError:
            return None
        return sealed[_SEAL:] if sealed[:_SEAL] == self._seal(sealed[_SEAL:]) else None

    def write(self, key: Any, content: bytes) -> None:
        """Store bytes. If that fails, the next process compiles again."""
        with contextlib.suppress(OSError), atomic(self._path(key)) as draft:
            draft.write_bytes(self._seal(content) + content)

    def _load_overload(self, signature: Any, context: Any) -> Any:
        content = self.read((signature, context.codegen().magic_tuple()))
        return None if content is None else self._impl.rebuild(context, pickle.loads(content))

    def _save_overload(self, signature: Any, result: Any) -> None:
        if self._impl.check_cachable(result):
            content = numba.core.serialize.dumps(self._impl.reduce(result))
            self.write((signature, result.codegen.magic_tuple()), content)

    def _path(self, key: Any) -> Path:
        label = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return Path(self.cache_path) / f"{self._impl.filename_base}.{label}.nbc"

    def _seal(self, content: bytes) -> bytes:
        source = source_digest(Path(self._py_func.__code__.co_filename))
        return hashlib.sha256(source.encode() + content).digest()
