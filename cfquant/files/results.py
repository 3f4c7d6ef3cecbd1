"""Result files (.npz and .mat), written a piece at a time."""

import contextlib
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import scipy.io
from numpy.lib import format as npy

from cfquant import __version__
from cfquant.support.atomic import atomic, existing_parent, naming

# A file has the lowest that can describe it.
VERSIONS = FORMAT_VERSION, BAND_VERSION, SCALES_VERSION = 1, 2, 3
_NEW_AXES = {"subcarriers", "user_antennas"}  # settings that change what the arrays' axes mean
_SCALES = {"variance", "real_power"}  # what says which grids a precoder was made for
SUFFIXES = (".npz", ".mat")
_MOST_MAT_BYTES = 2**31 - 2**10  # for one variable


class _Spool(NamedTuple):
    file: IO[bytes]
    dtype: np.dtype
    shape: tuple[int, ...]  # of one sample


class ResultWriter:
    """Arrays that grow along their first axis. They wait on disk, so memory use stays constant.

    Attributes:
        settings: small values that are saved beside them. More may be added until the end.
    """

    def __init__(self, path: Path, samples: int, stack: contextlib.ExitStack) -> None:
        self.settings: dict[str, object] = {}
        self._path, self._samples, self._stack = path, samples, stack
        self._spools: dict[str, _Spool] = {}

    def append(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Add samples to each array."""
        with naming(self._path):
            self._spool(arrays)

    def _spool(self, arrays: Mapping[str, np.ndarray]) -> None:
        if not self._spools:
            folder = existing_parent(self._path.parent)
            self._check_room(arrays, folder)
            for name, array in arrays.items():
                file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
                self._stack.callback(_discard, file)
                self._spools[name] = _Spool(file, array.dtype, array.shape[1:])
        for name, array in arrays.items():
            self._spools[name].file.write(np.ascontiguousarray(array).data)

    def save(self, draft: Path) -> None:
        """Write the file."""
        version = BAND_VERSION if _NEW_AXES & set(self.settings) else FORMAT_VERSION
        version = SCALES_VERSION if _SCALES & {*self._spools, *self.settings} else version
        small = {"format_version": version, "cfquant_version": __version__, **self.settings}
        shapes = {}
        for name, (file, dtype, shape) in self._spools.items():
            shapes[name] = (file.tell() // (dtype.itemsize * int(np.prod(shape))), *shape)
            file.seek(0)
        if draft.suffix.lower() == ".mat":
            with draft.open("wb") as out:
                scipy.io.savemat(out, small)
                for name, (file, dtype, _) in self._spools.items():
                    array = np.fromfile(file, dtype).reshape(shapes[name])
                    scipy.io.savemat(out, {name: array}, oned_as="column")
            return
        with zipfile.ZipFile(draft, "w") as archive:
            for name, (file, dtype, _) in self._spools.items():
                header = {"descr": dtype.str, "fortran_order": False, "shape": shapes[name]}
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array_header_1_0(member, header)
                    shutil.copyfileobj(file, member)
            for name, value in small.items():
                with archive.open(f"{name}.npy", "w") as member:
                    npy.write_array(member, np.asarray(value), allow_pickle=False)

    def _check_room(self, arrays: Mapping[str, np.ndarray], folder: Path) -> None:
        sizes = [array[:1].nbytes * self._samples for array in arrays.values()]
        if self._path.suffix.lower() == ".mat" and max(sizes) > _MOST_MAT_BYTES:
            raise ValueError(
                f"an array of {max(sizes) / 2**30:,.1f} GiB is over the 2 GiB limit of a .mat "
                "file; write an .npz file"
            )
        if 2 * sum(sizes) > shutil.disk_usage(folder).free:
            raise ValueError(
                f"writing {self._samples:,} samples to {self._path} needs "
                f"{2 * sum(sizes) / 2**20:,.1f} MiB, more than is free in {folder}"
            )


def read_texts(path: Path, names: Sequence[str]) -> dict[str, str]:
    """Those of these settings that a result file holds as text."""
    if zipfile.is_zipfile(path) and path.suffix.lower() != ".mat":
        with np.load(path, allow_pickle=False) as archive:
            found = {name: archive[name] for name in names if name in archive}
    else:
        try:
            found = scipy.io.loadmat(path, variable_names=names)
        except (ValueError, NotImplementedError, scipy.io.matlab.MatReadError):
            return {}  # another program has saved it again, in a container of its own
    texts = {name: np.asarray(found[name]) for name in names if name in found}
    return {name: x.item() for name, x in texts.items() if x.dtype.kind == "U" and x.size == 1}


def _discard(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # on a full disk, closing fails again and hides the message
        file.close()


@contextlib.contextmanager
def write_results(
    path: Path, samples: int, settings: Mapping[str, object]
) -> Iterator[ResultWriter]:
    """A writer for up to `samples` samples. The file appears when the context ends well."""
    with contextlib.ExitStack() as stack:
        writer = ResultWriter(path, samples, stack)
        writer.settings |= settings
        yield writer
        with atomic(path) as draft:
            writer.save(draft)
