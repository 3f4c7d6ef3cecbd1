"""Octave's own formats: its default text, and `save -hdf5`.

Values are built as `scipy.io.loadmat` builds them, so they get the same names as in a MATLAB file.
"""

import math
import re
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from cfquant.files import matlab_files
from cfquant.files.lazy_array import (
    MOST_NESTING,
    MOST_VARIABLES,
    TEXT,
    Other,
    Stored,
    Variables,
    check_fits_memory,
)

START = re.compile(rb"^[#%] name: (.*?)\r?\n[#%] type: (?:global )?(.*?)\r?\n", re.MULTILINE)
_KEYWORD = re.compile(rb"\s*[#%] (?!name:)(\w+): *(.*?)\r?(?:\n|\Z)")
_LENGTH = re.compile(rb"^[#%] length: (\d+)", re.MULTILINE)
_NUMERIC = re.compile(r"(float |u?int\d+ |sparse )?(complex |bool ?)?(diagonal )?(scalar|matrix)?")
_PUNCTUATION = bytes.maketrans(b"(),", b"   ")


def from_text(text: bytes) -> Variables:
    """The variables in a file that a plain `save` wrote."""
    variables, cursor = Variables(), _Bytes(text)
    while START.search(text, cursor.at):
        matlab_files.collect(variables, *cursor.variable(0))
    return variables


class _Bytes:
    def __init__(self, text: bytes) -> None:
        self.text, self.at = text, 0

    def variable(self, depth: int) -> tuple[str, Any]:
        start = START.search(self.text, self.at)
        if start is None:
            raise EOFError("a cell or struct lacks elements")
        _check_depth(depth)
        self.at = start.end()
        name, kind = (part.decode(errors="replace") for part in start.groups())
        return name, self._value(kind, depth + 1)

    def _value(self, kind: str, depth: int) -> Any:
        if kind in ("string", "sq_string", "null_string", "null_sq_string"):
            return self._string()
        if kind == "cell":
            shape = self._shape(self._keywords())
            return _cell([self.variable(depth)[1] for _ in range(_count(shape))], shape)
        if kind in ("struct", "scalar struct"):
            keywords = self._keywords()
            if "ndims" in keywords:
                self._shape(keywords)
                keywords = self._keywords()
            fields = dict(self.variable(depth) for _ in range(int(keywords["length"])))
            return _struct(fields, kind == "struct")
        if kind.endswith("range"):
            return _range(*map(float, self._body().splitlines()[1].split()[:3]))
        if _NUMERIC.fullmatch(kind):
            return self._numbers(kind)
        if inner := _LENGTH.search(self._body()):  # an object's fields, or what a function captured
            for _ in range(int(inner[1])):
                self.variable(depth)
        return _other(kind)

    def _keywords(self, most: int = 4) -> dict[str, bytes]:
        found: dict[str, bytes] = {}
        while len(found) < most and (match := _KEYWORD.match(self.text, self.at)):
            found[match[1].decode()], self.at = match[2], match.end()
        return found

    def _shape(self, keywords: dict[str, bytes]) -> tuple[int, ...]:
        if "ndims" not in keywords:
            return int(keywords.get("rows", 1)), int(keywords.get("columns", 1))
        end = self.text.index(b"\n", self.at)
        sizes, self.at = self.text[self.at : end].split(), end + 1
        return tuple(map(int, sizes))

    def _body(self) -> bytes:
        following = START.search(self.text, self.at)
        start, self.at = self.at, following.start() if following else len(self.text)
        return self.text[start : self.at]

    def _string(self) -> Other:
        """Skipped by its length, since it may hold anything."""
        keywords = self._keywords(1)
        if "ndims" in keywords:
            length = math.prod(self._shape(keywords))
            self.at += max(length, 0)
        for _ in range(int(keywords.get("elements", 0))):
            length = int(self._keywords(1)["length"])
            self.at += max(length, 0)
        return TEXT

    def _numbers(self, kind: str) -> Any:
        keywords = self._keywords()
        shape, body = self._shape(keywords), self._body()
        if body.rstrip(b" ")[-1:] not in (b"\n", b""):
            raise EOFError("its last line is not finished")
        words = re.sub(rb"\bNA\b", b"nan", body.translate(_PUNCTUATION)).split()
        sparse, diagonal, parts = "sparse" in kind, "diagonal" in kind, 1 + ("complex" in kind)
        count = int(keywords["nnz"]) if sparse else min(shape) if diagonal else math.prod(shape)
        width = parts + 2 * sparse
        if len(words) != count * width:
            raise EOFError(f"an array of shape {shape} has {len(words)} numbers")
        table = np.fromiter(map(float, words), float, len(words)).reshape(count, width)
        values = np.ascontiguousarray(table[:, -parts:]).view(complex if parts == 2 else float)
        if sparse or diagonal:
            check_fits_memory("an index of a sparse matrix", [max(shape)], 8)
            places = table[:, :2].T.astype(np.int64) - 1 if sparse else [np.arange(count)] * 2
            return scipy.sparse.coo_array((values[:, 0], tuple(places)), shape)
        return values.reshape(shape, order="F" if "ndims" in keywords else "C")


def from_hdf5(group: Any, stored: Callable[[Any, bool], Stored], depth: int = 0) -> Any:
    """The value in a group that `save -hdf5` wrote. `stored` wraps a dataset."""
    _check_depth(depth)
    if not (has(group, "type") and has(group, "value")):
        raise EOFError("a variable lacks its type or value")
    kind, value = group["type"][()].decode(errors="replace"), group["value"]

    def inner() -> dict[str, Any]:
        keys = [key for key in value if has(value, key) and isinstance(value[key], h5py.Group)]
        return {key: from_hdf5(value[key], stored, depth + 1) for key in keys}

    def whole(key: str) -> np.ndarray:
        if not has(value, key):
            raise EOFError(f"a {kind} lacks its {key}")
        return stored(value[key], False).whole().ravel()

    if "string" in kind:
        return TEXT
    if "OCTAVE_EMPTY_MATRIX" in (*group.attrs, *value.attrs):
        return Other("empty")
    if kind == "cell":
        elements = sorted(inner().items(), key=lambda item: int(item[0].lstrip("_")))
        return _cell([element for _, element in elements], tuple(whole("dims")[::-1]))
    if kind in ("struct", "scalar struct"):
        return _struct(inner(), kind == "struct")
    if kind.endswith("range"):
        return _range(*value[()].item()[:3])
    if kind.startswith("sparse"):
        shape = int(whole("nr")[0]), int(whole("nc")[0])
        return scipy.sparse.csc_array((whole("data"), whole("ridx"), whole("cidx")), shape)
    return stored(value, True) if _NUMERIC.fullmatch(kind) else _other(kind)


def has(group: Any, key: str) -> bool:
    """Whether the group holds this itself, and not as a link."""
    return isinstance(group.get(key, getlink=True), h5py.HardLink)


def _check_depth(depth: int) -> None:
    if depth > 2 * MOST_NESTING:  # a struct array's fields are cells
        raise ValueError(f"it has more than {MOST_NESTING} levels of nesting")


def _count(shape: tuple[int, ...]) -> int:
    if math.prod(shape) > MOST_VARIABLES:
        raise ValueError(f"a cell or struct declares {math.prod(shape):,} elements")
    return math.prod(shape)


def _cell(elements: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    cell = np.empty(len(elements), object)
    for number, element in enumerate(elements):
        cell[number] = element
    return cell.reshape(shape, order="F")


def _struct(fields: dict[str, Any], of_cells: bool) -> Any:
    if not fields or any(of_cells and isinstance(value, Other) for value in fields.values()):
        return Other("empty")
    cells = {name: value if of_cells else _cell([value], (1, 1)) for name, value in fields.items()}
    struct = np.empty(next(iter(cells.values())).shape, [(name, object) for name in cells])
    for name, cell in cells.items():
        struct[name] = cell
    return struct


def _range(base: float, limit: float, step: float) -> Stored:
    count = max(0, math.floor((limit - base) / step + 1e-10) + 1 if step else int(limit))

    def read(window: tuple[slice, ...]) -> np.ndarray:
        return (base + step * np.array(range(count)[window[1]], float))[None]

    return Stored((1, count), np.dtype(float), read, True)


def _other(kind: str) -> Other:
    if kind in ("function handle", "inline function", "null_matrix"):
        return Other(kind)
    return Other(f"an Octave {kind}", "save it as a plain array, such as full(x)")
