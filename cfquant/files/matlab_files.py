"""MATLAB files up to v7, which can only be loaded a whole variable at a time."""

import contextlib
import warnings
from pathlib import Path

import numpy as np
import scipy.io

from cfquant.files.matlab_check import check_tags
from cfquant.files.stored import (
    Variables,
    check_extent,
    in_memory,
    is_numeric,
)


def open_mat(path: Path, _stack: contextlib.ExitStack) -> Variables:
    """Each numeric array, also inside structs ("s.H", "s(2).H") and cells ("c{2}")."""
    variables: Variables = {}

    def collect(name: str, value: object, depth: int) -> None:
        check_extent(variables, depth)
        if not isinstance(value, np.ndarray):
            return
        if is_numeric(value.dtype):
            variables[name] = in_memory(value, matlab=True)
        elif value.dtype.names:
            for index in np.ndindex(value.shape):
                struct = name if value.size == 1 else element_name(name, index, value.shape, "()")
                for field in value.dtype.names:
                    collect(f"{struct}.{field}", value[index][field], depth + 1)
        elif value.dtype == object:
            for index in np.ndindex(value.shape):
                collect(element_name(name, index, value.shape, "{}"), value[index], depth + 1)

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        check_tags(file)
        for name, value in scipy.io.loadmat(file).items():
            if not name.startswith("__"):
                collect(name, value, 0)
    return variables


def element_name(name: str, index: tuple[int, ...], shape: tuple[int, ...], brackets: str) -> str:
    """MATLAB's name for an element of a cell or struct array, counting from 1."""
    numbers = [position + 1 for position, size in zip(index, shape, strict=True) if size > 1]
    return f"{name}{brackets[0]}{','.join(map(str, numbers or [1]))}{brackets[1]}"
