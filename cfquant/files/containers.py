"""Opening a file of any supported kind, which is told by its content and not by its name."""

import contextlib
import dataclasses
import errno
import gzip
import os
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from cfquant.files import octave_files, text_files
from cfquant.files.hdf5_files import open_hdf5
from cfquant.files.lazy_array import MOST_TEXT_BYTES, Stored, Variables, Window
from cfquant.files.matlab_files import open_mat
from cfquant.files.netcdf_files import open_netcdf
from cfquant.files.numpy_files import open_npy, open_npz
from cfquant.files.selection import listing, printable
from cfquant.files.torch_files import open_pt

_MOST_GZIP_BYTES = 2**31
_LEGACY_TORCH = b"\x8a\nl\xfc\x9cF\xf9 j\xa8P\x19"
_AS_CSV = "save the sheet as CSV"
_REFUSED = {
    (b"version https://git-lfs",): "a Git LFS pointer; fetch the data with `git lfs pull`",
    (b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff"): "text in UTF-16 or UTF-32; save it as UTF-8",
    (b"Octave-1-",): "in Octave's binary format; save it with `save -v7`",
    (b"\x80",): "a pickle, which is never loaded; save it with numpy.save",
    (b"\xd0\xcf\x11\xe0",): f"an Excel workbook or another Office file; {_AS_CSV}",
    (b"PAR1", b"ARROW1"): "a Parquet or Arrow table; save it as CSV or with numpy.save",
    (b"7z\xbc\xaf", b"Rar!", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "an archive; unpack it",
    (b"\x89PNG", b"%PDF", b"\xff\xd8\xff"): "a picture or a document, and holds no array",
    (
        b"<!DOCTYPE",
        b"<!doctype",
        b"<html",
        b"<?xml",
    ): "a web page or XML, perhaps a failed download",
    (b"{", b"["): "JSON or a printed array; save it with numpy.save, or as CSV without brackets",
}


@contextlib.contextmanager
def open_variables(path: Path, decimal: str | None = None) -> Iterator[Variables]:
    """The file's numeric arrays by name. They can be read until the context ends."""
    with contextlib.ExitStack() as stack:
        with _blame(path):
            variables = _open(path, stack, decimal)
        if not variables:
            only = f", only:\n{listing(variables)}" if variables.others else ""
            raise ValueError(f"{printable(str(path))} holds no numeric array{only}")
        variables.decimal, variables.files = decimal, [path]
        unlisted = variables.unlisted
        variables.unlisted = _blame(path)(lambda name: unlisted(name))
        yield variables.mapped(lambda _, array: _blamed(array, path))


def _open(path: Path, stack: contextlib.ExitStack, decimal: str | None) -> Variables:
    with path.open("rb") as file:
        head = file.read(4096)
    if not head:
        raise ValueError("it is empty")
    if head.startswith(b"\x93NUMPY"):
        return open_npy(path, stack)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _open_zip(path, stack)
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return open_netcdf(path, stack)
    if h5py.is_hdf5(path):
        return open_hdf5(path, stack)
    if head.startswith(b"\x1f\x8b"):
        return _open(_inflated(path, stack), stack, decimal)
    is_text = text_files.decoded(head) is not None
    if not is_text and (
        head[126:128] in (b"IM", b"MI") or (path.suffix.lower() == ".mat" and 0 in head[:4])
    ):
        return open_mat(path, stack)
    if _LEGACY_TORCH in head[:128]:
        return open_pt(path, stack)
    for starts, what in _REFUSED.items():
        if head.startswith(starts):
            raise ValueError(f"it is {what}")
    if head[257:262] == b"ustar":
        raise ValueError("it is a tar archive; unpack it")
    if not is_text:
        raise ValueError("it is not a .npy, .npz, .pt, HDF5, MATLAB, Octave, NetCDF or text file")
    if path.stat().st_size > MOST_TEXT_BYTES:
        raise _too_large("text", MOST_TEXT_BYTES)
    if octave_files.START.search(head) or head.startswith(b"# Created by Octave"):
        return octave_files.from_text(path.read_bytes())
    return text_files.from_text(text_files.decoded(path.read_bytes()) or "", decimal)


def _open_zip(path: Path, stack: contextlib.ExitStack) -> Variables:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    if any(name.endswith("/data.pkl") for name in names):
        return open_pt(path, stack)
    if any(name.endswith(".npy") for name in names) or not names:
        return open_npz(path, stack)
    if any(name.startswith("xl/") or name == "content.xml" for name in names):
        raise ValueError(f"it is a spreadsheet's workbook (.xlsx or .ods); {_AS_CSV}")
    held = ", ".join(names[:3]) + ", ..." * (len(names) > 3)
    raise ValueError(f"it is a zip archive of {held}; unpack it, and give the file or folder")


def _inflated(path: Path, stack: contextlib.ExitStack) -> Path:
    folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
    copy = Path(folder, "inner.mat" if ".mat" in path.suffixes else "inner")
    with gzip.open(path) as source, copy.open("wb") as out:
        piece = source.read(4096)
        if piece.startswith(b"\x1f\x8b"):
            raise ValueError("it is compressed twice; unpack it")
        is_text = text_files.decoded(piece) is not None
        kind, most = ("text", MOST_TEXT_BYTES) if is_text else ("gzip", _MOST_GZIP_BYTES)
        with path.open("rb") as raw:  # gzip ends with its size, modulo 2³²
            raw.seek(-4, os.SEEK_END)
            declared = int.from_bytes(raw.read(), "little")
        believable = declared <= 1100 * path.stat().st_size
        while piece:
            if out.tell() + len(piece) > most or (believable and declared > most):
                raise _too_large(kind, most)
            out.write(piece)
            piece = source.read(2**20)
    return copy


def _too_large(kind: str, most: int) -> ValueError:
    return ValueError(
        f"it holds over {most // 2**20:,} MiB, the limit for {kind}; save it as .npy or .h5, or "
        "with `save -v7.3` or `save -hdf5`"
    )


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
    except Exception as error:
        cause = str(error)
        if isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError):
            cause = str(error.strerror)
        elif getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            cause = f"there is no room to unpack it in {tempfile.gettempdir()}"
        elif not isinstance(error, ValueError):
            first = cause.partition("\n")[0] or type(error).__name__
            cause = f"it is damaged or cut short ({first})"
        raise ValueError(printable(f"cannot read {path}: {cause}")) from error
