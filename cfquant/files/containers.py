"""Opening a file of any supported kind, which is told by its content and not by its name."""

import contextlib
import dataclasses
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from cfquant.files.hdf5_files import open_hdf5
from cfquant.files.matlab_files import open_mat
from cfquant.files.numpy_files import open_npy, open_npz
from cfquant.files.stored import Stored, Variables, Window, in_memory, is_numeric
from cfquant.files.torch_files import open_pt

Opener = Callable[[Path, contextlib.ExitStack], Variables]

_LEGACY_TORCH = b"\x8a\nl\xfc\x9cF\xf9 j\xa8P\x19"


@contextlib.contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """The file's numeric arrays by name. They can be read until the context ends."""
    with contextlib.ExitStack() as stack:
        with _blame(path):
            variables = _opener(path)(path, stack)
        if not variables:
            raise ValueError(f"{path} holds no numeric array")
        yield {name: _blamed(array, path) for name, array in variables.items()}


def _opener(path: Path) -> Opener:
    with path.open("rb") as file:
        head = file.read(128)
    if not head:
        raise ValueError("it is empty")
    if head.startswith(b"\x93NUMPY"):
        return open_npy
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            pickled = any(name.endswith("/data.pkl") for name in archive.namelist())
        return open_pt if pickled else open_npz
    if head.startswith(b"CDF"):
        return _open_netcdf
    if h5py.is_hdf5(path):
        return open_hdf5
    if head[126:] in (b"IM", b"MI") or (path.suffix.lower() == ".mat" and 0 in head[:4]):
        return open_mat
    if _LEGACY_TORCH in head:
        return open_pt
    if head.startswith(b"version https://git-lfs"):
        raise ValueError("it is a Git LFS pointer; fetch the data with `git lfs pull`")
    if head.startswith(b"# Created by Octave"):
        raise ValueError("it is in Octave's text format; save it with `save -v7`")
    if head.startswith(b"\x80"):
        raise ValueError("it is a pickle, which is never loaded; save it with numpy.save")
    raise ValueError("it is not a .npy, .npz, .pt, HDF5, MATLAB or NetCDF file")


def _open_netcdf(path: Path, stack: contextlib.ExitStack) -> Variables:
    raw = stack.enter_context(path.open("rb"))
    file = scipy.io.netcdf_file(raw, mmap=True)

    @stack.callback
    def close() -> None:
        with warnings.catch_warnings(action="ignore"):  # about maps that are still referenced
            file.close()

    return {
        name: in_memory(variable.data)
        for name, variable in file.variables.items()
        if is_numeric(variable.data.dtype)
    }


def _blamed(array: Stored, path: Path) -> Stored:
    def read(window: Window) -> np.ndarray:
        with _blame(path):
            return array.read(window)

    return dataclasses.replace(array, read=read)


@contextlib.contextmanager
def _blame(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one error that names the file."""
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    except Exception as error:
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise ValueError(f"cannot read {path}: it is damaged or cut short ({cause})") from error
