"""Arrays that go with a channel file: masks, error covariances, and values for each AP or user."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from cfquant.files.containers import open_variables
from cfquant.files.layout import Layout
from cfquant.files.selection import lookup, select
from cfquant.files.stored import Stored, Variables, check_fits_memory


@contextlib.contextmanager
def find(option: str, name: str, variables: Variables | None) -> Iterator[Stored]:
    """The array NAME of the channel file, the array in another FILE, or FILE:NAME."""
    file, _, inner = name.rpartition(":")
    try:
        if variables is not None and name in variables:
            yield variables[name]
        elif Path(name).expanduser().is_file() or Path(file).expanduser().is_file():
            whole_file = Path(name).expanduser().is_file()
            with open_variables(Path(name if whole_file else file).expanduser()) as others:
                if whole_file and len(others) > 1:
                    raise ValueError(f"{name} holds several arrays; write FILE:NAME")
                yield select(others, None if whole_file else inner)[1]
        elif variables is None:
            raise ValueError(f"there is no file {name!r}")
        else:
            yield lookup(variables, name)
    except ValueError as error:
        raise ValueError(f"{option}: {error}") from error


def per_link(array: Stored, axes: str, shape: tuple[int, int, int], samples: int) -> torch.Tensor:
    """All of an array as (setups, K, L, entries of a link). Each setup serves as many samples."""
    layout = Layout(axes, array, {})
    found = (layout.size("user"), layout.size("ap"), layout.size("antenna"))
    if found != shape or samples % layout.size("sample"):
        raise ValueError(
            f"with the axes {axes!r}, its shape {array.shape} does not fit {samples} samples of "
            f"{shape[0]} users and {shape[1]} APs; name its axes with the matching -axes option"
        )
    check_fits_memory("it", array.shape, 16)
    values = np.concatenate(list(layout.pieces(layout.size("sample"))))
    if not np.isfinite(values).all():
        raise ValueError("it holds NaN or infinity")
    return torch.from_numpy(values.astype(np.complex128))
