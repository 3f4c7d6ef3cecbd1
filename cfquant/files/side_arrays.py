"""Arrays that go with a channel file: masks, error covariances, and values for each AP or user."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from cfquant.files.containers import open_variables
from cfquant.files.layout import Layout
from cfquant.files.selection import lookup, select
from cfquant.files.stored import Stored, Variables, check_fits_memory


def file_of(name: str) -> Path | None:
    """The file that FILE or FILE:NAME stands for, if there is one."""
    places = map(os.path.expanduser, (name, name.rpartition(":")[0]))
    return next((Path(place) for place in places if os.path.isfile(place)), None)


@contextlib.contextmanager
def find(option: str, name: str, variables: Variables | None) -> Iterator[Stored]:
    """The array NAME of the channel file, the array in another FILE, or FILE:NAME."""
    inner = name.rpartition(":")[2]
    try:
        if variables is not None and name in variables:
            yield variables[name]
        elif path := file_of(name):
            whole_file = str(path) == str(Path(os.path.expanduser(name)))
            with open_variables(path) as others:
                if whole_file and len(others) > 1:
                    raise ValueError(f"{name} holds several arrays; write FILE:NAME")
                yield select(others, None if whole_file else inner)[1]
        elif variables is None:
            raise ValueError(f"there is no file {name!r}")
        else:
            yield lookup(variables, name)
    except ValueError as error:
        raise ValueError(f"{option}: {error}") from error


def per_link(array: Stored, axes: str, shape: tuple[int, int, int]) -> torch.Tensor:
    """All of an array as (setups, K, L, entries of a link)."""
    layout = Layout(axes, array, {})
    found = (layout.size("user"), layout.size("ap"), layout.size("antenna"))
    if found != shape:
        raise ValueError(
            f"with the axes {axes!r}, its shape {array.shape} does not fit "
            f"{shape[0]} users and {shape[1]} APs; name its axes with the matching -axes option"
        )
    check_fits_memory("it", array.shape, 16)
    values = np.concatenate(list(layout.pieces(layout.size("sample"))))
    return torch.from_numpy(values.astype(np.complex128))
