""".npy and .npz files, mapped into memory so that any size can be read in pieces."""

import contextlib
import functools
import math
import shutil
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from cfquant.files.lazy_array import (
    TEXT,
    Other,
    Stored,
    Variables,
    check_fits_memory,
    from_compound,
    from_sparse,
    has_two_parts,
    is_numeric,
)

_PICKLED = Other(
    "pickled Python objects, which are never loaded",
    "save plain arrays, as in numpy.savez(file, H=numpy.stack(channels))",
)
_RECORDS = Other("records", "save each field as an array of its own")


def open_npy(path: Path, stack: contextlib.ExitStack) -> Variables:
    """The one array, under the name "array"."""
    file, variables = stack.enter_context(path.open("rb")), Variables()
    _add(variables, "array", _describe(file, path.stat().st_size, lambda: file))
    return variables


def open_npz(path: Path, stack: contextlib.ExitStack) -> Variables:
    """Each numeric array. One is unpacked to a temporary file when it is first read."""
    archive = stack.enter_context(zipfile.ZipFile(path))

    def unpack(member: zipfile.ZipInfo) -> IO[bytes]:
        folder = tempfile.gettempdir()
        if member.file_size > shutil.disk_usage(folder).free:
            raise ValueError(
                f"{member.filename} unpacks to {member.file_size / 2**30:,.1f} GiB, more than is "
                f"free in {folder}; point TMPDIR at a larger disk"
            )
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with archive.open(member) as source:
            shutil.copyfileobj(source, copy)
        copy.flush()
        return copy

    variables = Variables()
    for member in archive.infolist():
        if member.filename.endswith(".npy") and not member.filename.startswith("__MACOSX"):
            with archive.open(member) as source:
                array = _describe(source, member.file_size, functools.partial(unpack, member))
            _add(variables, member.filename.removesuffix(".npy"), array)
    if "format" in variables.others and {"data", "shape"} < set(variables):
        return _saved_by_scipy(path, variables)
    return variables


def _add(variables: Variables, name: str, found: Stored | Other) -> None:
    if isinstance(found, Stored):
        variables[name] = found
    else:
        variables.others[name] = found


def _saved_by_scipy(path: Path, parts: Variables) -> Variables:
    """The one matrix of `scipy.sparse.save_npz`."""
    if not ({"indices", "indptr"} < set(parts) or {"row", "col"} < set(parts)):
        return parts
    for name, part in parts.items():
        check_fits_memory(name, part.shape, part.dtype.itemsize)
    check_fits_memory("an index of the sparse matrix", [parts["shape"].whole().max()], 8)
    return Variables({"array": from_sparse(scipy.sparse.load_npz(path))})


def _describe(source: IO[bytes], length: int, on_disk: Callable[[], IO[bytes]]) -> Stored | Other:
    """The array that a .npy stream of this length declares."""
    major, _ = npy.read_magic(source)
    read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(source)
    if dtype.hasobject:
        return _PICKLED
    if not (is_numeric(dtype) or has_two_parts(dtype)):
        return _RECORDS if dtype.names else TEXT
    offset = source.tell()
    if offset + math.prod(shape) * dtype.itemsize > length:
        raise ValueError(f"it is cut short: it declares shape {shape} but has {length:,} bytes")

    file = functools.cache(on_disk)

    def read(window: tuple[slice, ...]) -> np.ndarray:
        # A new map for each piece, so that pages which are done with leave this process's memory.
        mapped = np.memmap(file(), dtype, "r", offset, shape or (1,), "F" if fortran else "C")
        return np.array(mapped.reshape(shape, order="A")[window])

    array = Stored(shape, dtype, read)
    return from_compound(array) if has_two_parts(dtype) else array
