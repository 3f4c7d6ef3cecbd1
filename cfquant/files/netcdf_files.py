"""Classic NetCDF files, and the packing attributes that NetCDF-4 shares with them."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from cfquant.files.lazy_array import TEXT, Stored, Variables, Window, in_memory, is_numeric

# What NetCDF leaves in entries that were never written, unless the file names another value.
_UNWRITTEN = {"f": 9.969209968386869e36}


def open_netcdf(path: Path, stack: contextlib.ExitStack) -> Variables:
    """Each numeric variable, unpacked, with the names of its dimensions."""
    raw = stack.enter_context(path.open("rb"))
    if raw.read(4) == b"CDF\x05":
        raise ValueError("it is in the CDF-5 format; convert it with `nccopy -k netCDF-4`")
    raw.seek(0)
    file = scipy.io.netcdf_file(raw, mmap=True)

    @stack.callback
    def close() -> None:
        with warnings.catch_warnings(action="ignore"):  # about maps that are still referenced
            file.close()

    variables = Variables()
    for name, variable in file.variables.items():
        if is_numeric(variable.data.dtype):
            array = dataclasses.replace(in_memory(variable.data), dims=variable.dimensions)
            variables[name] = unpacked(array, vars(variable).get, netcdf=True)
        else:
            variables.others[name] = TEXT
    return variables


def unpacked(array: Stored, attribute: Callable[[str], Any], netcdf: bool) -> Stored:
    """The array after `scale_factor` and `add_offset`, with NaN for fill and missing values."""
    array = dataclasses.replace(array, units=text_of(attribute("units")))
    scale, offset, fill, missing = (
        _numbers(attribute(name))
        for name in ("scale_factor", "add_offset", "_FillValue", "missing_value")
    )
    if netcdf and not fill.size and array.dtype.kind in _UNWRITTEN and array.dtype.itemsize > 2:
        fill = np.array([_UNWRITTEN[array.dtype.kind]], array.dtype)
    absent = np.concatenate([fill, missing])
    unsigned = array.dtype.kind == "i" and text_of(attribute("_Unsigned")).lower() == "true"
    if not (scale.size or offset.size or absent.size or unsigned):
        return array
    dtype = np.result_type(array.dtype, float) if array.dtype.kind in "biu" else array.dtype

    def read(window: Window) -> np.ndarray:
        packed = array.read(window)
        values = packed.view(packed.dtype.str.replace("i", "u")) if unsigned else packed
        with np.errstate(all="ignore"):
            values = values.astype(dtype) * scale.prod() + offset.sum()
            marks = absent.astype(packed.dtype) if packed.dtype.kind == "f" else absent
        return np.where(np.isin(packed, marks), np.nan, values).astype(dtype)

    return dataclasses.replace(array, dtype=dtype, read=read)


def text_of(value: Any) -> str:
    """An attribute's text, or "" if it is none."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""


def _numbers(value: Any) -> np.ndarray:
    values = np.ravel([] if value is None else value)
    return values.astype(float) if values.dtype.kind in "iuf" else np.empty(0)
