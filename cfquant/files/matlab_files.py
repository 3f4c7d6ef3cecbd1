"""MATLAB files up to v7, which can only be loaded a whole variable at a time."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from cfquant.files.lazy_array import (
    TEXT,
    Other,
    Stored,
    Variables,
    check_extent,
    from_sparse,
    in_memory,
    is_numeric,
)
from cfquant.files.matlab_check import check_tags

_WITHOUT_CHANNELS = ("string", "datetime", "duration", "categorical", "function_handle")


def open_mat(path: Path, _stack: contextlib.ExitStack) -> Variables:
    """Each numeric array, also inside structs ("s.H", "s(2).H") and cells ("c{2}")."""
    variables = Variables()
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        objects = check_tags(file)
        for name, value in scipy.io.loadmat(file).items():
            if not (name.startswith("__") or isinstance(value, MatlabOpaque)):
                collect(variables, name, value)
    variables.others |= {name: object_of(kind) for name, kind in objects.items()}
    return variables


def collect(variables: Variables, name: str, value: Any, depth: int = 0) -> None:
    """Add what a value holds, which is built as `loadmat` builds it, under MATLAB's names."""
    check_extent(variables, depth)
    if type(value) is np.ndarray and is_numeric(value.dtype):
        variables[name] = in_memory(value, matlab=True)
    elif isinstance(value, Stored):
        variables[name] = value
    elif isinstance(value, Other):
        variables.others[name] = value
    elif scipy.sparse.issparse(value):
        variables[name] = from_sparse(value, matlab=True)
    elif isinstance(value, MatlabOpaque):
        kind = value[0][-2 if "s2" in (value.dtype.names or ()) else 1]
        variables.others[name] = object_of(kind.decode() if isinstance(kind, bytes) else str(kind))
    elif isinstance(value, MatlabFunction):
        variables.others[name] = object_of("function_handle")
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.names:
        for index in _indices(value):
            struct = name if value.size == 1 else element_name(name, index, value.shape, "()")
            for field in value.dtype.names:
                collect(variables, f"{struct}.{field}", value[index][field], depth + 1)
    elif value.dtype.kind == "O":
        for index in _indices(value):
            element = element_name(name, index, value.shape, "{}")
            collect(variables, element, value[index], depth + 1)
    else:
        variables.others[name] = TEXT


def _indices(value: np.ndarray) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, value.shape))  # `np.ndindex` is slow to set up


def object_of(kind: str) -> Other:
    """An object of this MATLAB class, of which a file holds only reference numbers."""
    if kind in _WITHOUT_CHANNELS:
        return Other(kind)
    if kind in ("table", "timetable"):
        return Other(f"a MATLAB {kind}", "save table2array of it, or use writetable")
    if kind == "qd_channel":
        advice = "save s = arrayfun(@(x) struct('coeff', x.coeff, 'delay', x.delay), c)"
        return Other("a QuaDRiGa qd_channel object", advice)
    if kind in ("gpuArray", "dlarray"):
        return Other(f"a {kind}", "save gather or extractdata of it")
    return Other(f"an object of class {kind}", "save its numeric fields as plain arrays")


def element_name(name: str, index: tuple[int, ...], shape: tuple[int, ...], brackets: str) -> str:
    """MATLAB's name for an element of a cell or struct array, counting from 1."""
    numbers = [position + 1 for position, size in zip(index, shape, strict=True) if size > 1]
    return f"{name}{brackets[0]}{','.join(map(str, numbers or [1]))}{brackets[1]}"
