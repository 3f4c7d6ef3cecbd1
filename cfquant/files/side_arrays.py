"""Arrays that go with a channel file: masks, error covariances, and values for each AP or user."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from cfquant.files.folders import open_files
from cfquant.files.layout import FileLayout
from cfquant.files.lazy_array import Stored, Variables, check_fits_memory
from cfquant.files.selection import lookup, select


def file_of(name: str) -> Path | None:
    """The file that FILE or FILE:NAME stands for, if there is one."""
    places = map(os.path.expanduser, (name, name.rpartition(":")[0]))
    return next((Path(place) for place in places if os.path.isfile(place)), None)


def whole_file(name: str) -> Path | None:
    """The file, if `name` is a FILE and not FILE:NAME."""
    path = Path(os.path.expanduser(name))
    return path if file_of(name) == path else None


@contextlib.contextmanager
def opened(
    option: str, name: str, variables: Variables | None, ragged: bool = False
) -> Iterator[Stored]:
    """The array NAME of the channel file, the array in another FILE or folder, or FILE:NAME."""
    with contextlib.ExitStack() as stack:
        with _blaming(option):
            array = _array(name, variables, ragged, stack)
        yield array


@contextlib.contextmanager
def find(option: str, name: str, variables: Variables | None) -> Iterator[Stored]:
    """As `opened`, and what goes wrong while the array is used is blamed on the option too."""
    with opened(option, name, variables) as array, _blaming(option):
        if array.gap:
            raise ValueError(f"{name} holds NaN{array.gap}")
        yield array


def _array(
    name: str, variables: Variables | None, ragged: bool, stack: contextlib.ExitStack
) -> Stored:
    folder = Path(os.path.expanduser(name))
    path = file_of(name) or (folder if name and os.path.isdir(folder) else None)
    if variables and (name in variables or name in variables.others or path is None):
        return lookup(variables, name, ragged, ragged)
    if path is None:
        raise ValueError(f"there is no file {name!r}")
    decimal = None if variables is None else variables.decimal
    others = stack.enter_context(open_files([path], decimal))
    if variables is not None:
        variables.notes += [f"{path.name}: {note}" for note in others.notes]
    if path != folder:
        return lookup(others, name.rpartition(":")[2], ragged, ragged)
    if sum(array.size > 1 for array in others.values()) > 1:
        raise ValueError(f"{name} holds several arrays; write FILE:NAME")
    return select(others, None, ragged=ragged, visit=ragged)[1]


@contextlib.contextmanager
def _blaming(option: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{option}: {error}") from error


def per_link(array: Stored, axes: str, shape: tuple[int, int, int], bands: bool) -> torch.Tensor:
    """All of an array as (setups, subcarriers, K, L, entries of a link).

    Without `bands`, any subcarriers count among the setups.
    """
    layout = FileLayout(axes, array, {}, bands=bands)
    rows = layout.size("user") * layout.size("rx_antenna")
    found = (rows, layout.size("ap"), layout.size("antenna"))
    if found != shape:
        raise ValueError(
            f"with the axes {axes!r}, its shape {array.shape} does not fit "
            f"{shape[0]} users and {shape[1]} APs; name its axes with the matching -axes option"
        )
    for doubt in layout.contradictions():
        raise ValueError(f"{doubt}; name its axes with the matching -axes option")
    check_fits_memory("it", array.shape, 16)
    values = np.concatenate(list(layout.pieces(layout.size("sample"))))
    subcarriers = math.prod(axis.size for axis in layout.axes if axis.name == "subcarrier")
    return torch.from_numpy(values.astype(np.complex128)).unflatten(
        0, (-1, subcarriers if bands else 1)
    )
