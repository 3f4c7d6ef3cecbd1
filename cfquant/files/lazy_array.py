"""An array in a file, known by its shape before any of it is read."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

Window = tuple[slice, ...]  # one slice for each axis

MOST_BYTES_AT_ONCE = 2**33  # for formats that cannot be read in pieces
MOST_TEXT_BYTES = 2**28
MOST_VARIABLES = 1_000_000
MOST_NESTING = 32


@dataclasses.dataclass(frozen=True)
class Stored:
    """A numeric array. `read` takes a window and returns that part."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Window], np.ndarray]
    matlab: bool = False  # MATLAB drops trailing axes of size one, and always keeps two
    dims: tuple[str, ...] = ()  # the file's own name for each axis, or "" for one without
    units: str = ""  # as the file states them
    ragged: tuple[int, ...] = ()  # axes along which a stack's members were padded with zeros
    stacked: int = 0  # leading axes that run over files, cells or numbered variables
    gap: str = ""  # for messages: where a text table first lacks a value

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def is_complex(self) -> bool:
        """Whether the entries are complex."""
        return self.dtype.kind == "c"

    def whole(self) -> np.ndarray:
        """All of the array."""
        check_fits_memory("the array", self.shape, self.dtype.itemsize)
        return self.read((slice(None),) * len(self.shape))

    def rows(self, span: slice) -> np.ndarray:
        """A range of the first axis."""
        return self.read((span, *[slice(None)] * (len(self.shape) - 1)))


class Other(NamedTuple):
    """A variable that is no numeric array."""

    kind: str
    advice: str = ""  # what to save in its place; none if it cannot hold a channel


TEXT = Other("text")


class Variables(dict[str, Stored]):
    """A file's numeric arrays by name, and what else is known of the file."""

    def __init__(self, arrays: Mapping[str, Stored] | None = None) -> None:
        super().__init__(arrays or {})
        self.others: dict[str, Other] = {}
        self.notes: list[str] = []  # what the reader did that the user should know
        self.decimal: str | None = None  # the mark that was asked for, for side files too
        self.files: list[Any] = []  # the paths that were read
        # Arrays that are not listed, such as a long cell's elements: those that a name may mean.
        self.unlisted: Callable[[str], Mapping[str, Stored]] = lambda name: {}

    @property
    def unreadable(self) -> dict[str, Other]:
        """The variables that might hold a channel, but cannot be read."""
        return {name: other for name, other in self.others.items() if other.advice}

    def mapped(self, change: Callable[[str, Stored], Stored]) -> "Variables":
        """A copy with each array changed."""
        changed = Variables({name: change(name, array) for name, array in self.items()})
        vars(changed).update(vars(self), notes=list(self.notes))
        changed.unlisted = lambda name: {
            key: change(key, array) for key, array in self.unlisted(name).items()
        }
        return changed


def in_memory(array: np.ndarray, *, matlab: bool = False) -> Stored:
    """An array that is loaded or mapped already."""
    return Stored(array.shape, array.dtype, lambda window: np.asarray(array[window]), matlab)


def from_sparse(matrix: Any, *, matlab: bool = False) -> Stored:
    """A SciPy sparse matrix, which is made dense a window at a time."""
    if matrix.format != "coo":
        matrix.check_format(full_check=True)  # a damaged index would crash the process
    columns = matrix.tocsc()
    return Stored(columns.shape, columns.dtype, lambda window: columns[window].toarray(), matlab)


def is_numeric(dtype: np.dtype) -> bool:
    """Whether an array of this type holds plain numbers."""
    return dtype.kind in "biufc"


def has_two_parts(dtype: np.dtype) -> bool:
    """Whether this is a (real, imaginary) compound, as MATLAB, Octave and NetCDF write it."""
    names = tuple(name.lower() for name in dtype.names or ())
    return names in {("real", "imag"), ("re", "im"), ("r", "i")}


def from_parts(real: Stored, imag: Stored) -> Stored:
    """The complex array with these parts."""
    dtype = np.result_type(real.dtype, imag.dtype, np.complex64)

    def read(window: Window) -> np.ndarray:
        values = real.read(window).astype(dtype)
        values.imag = imag.read(window)
        return values

    ragged = tuple({*real.ragged, *imag.ragged})
    return dataclasses.replace(real, dtype=dtype, read=read, ragged=ragged)


def from_polar(amplitude: Stored, phase: Stored, degrees: bool, decibels: bool) -> Stored:
    """The complex array with this amplitude and phase."""

    def read(window: Window) -> np.ndarray:
        radii, angles = (part.read(window).astype(float) for part in (amplitude, phase))
        if not decibels and (radii < 0).any():
            raise ValueError("an amplitude is negative; add --decibels if they are 20·log10|h|")
        with np.errstate(all="ignore"):  # what is not finite is reported with its sample
            radii = 10 ** (radii / 20) if decibels else radii
            return radii * np.exp(1j * (np.deg2rad(angles) if degrees else angles))

    if decibels and amplitude.ragged:
        raise ValueError("amplitudes in decibels must all have one shape")
    return dataclasses.replace(amplitude, dtype=np.dtype(complex), read=read)


def from_compound(compound: Stored) -> Stored:
    """The complex array that a (real, imaginary) compound stands for."""
    first, second = compound.dtype.names or ()
    dtype = np.result_type(compound.dtype[first], np.complex64)

    def read(window: Window) -> np.ndarray:
        pairs = compound.read(window)
        values = pairs[first].astype(dtype)
        values.imag = pairs[second]
        return values

    return dataclasses.replace(compound, dtype=dtype, read=read)


def stacked(members: Sequence[Stored], grid: tuple[int, ...]) -> Stored:
    """Arrays of one rank, in C order on a grid, as one array with the grid's axes in front.

    Smaller ones are padded with zeros, and `ragged` says along which axes.
    """
    sizes = list(zip(*{member.shape for member in members}, strict=True))
    shape = tuple(map(max, sizes))
    ragged = {axis for axis, found in enumerate(sizes) if len(set(found)) > 1}
    ragged.update(axis for member in members for axis in member.ragged)
    dtype = np.result_type(*{member.dtype for member in members})
    like = dataclasses.replace(members[0], shape=shape, dtype=dtype, ragged=tuple(sorted(ragged)))
    return stacked_on_demand(like, grid, lambda number: _padded(members[number], shape))


def stacked_on_demand(
    like: Stored, grid: tuple[int, ...], member: Callable[[int], Stored]
) -> Stored:
    """A stack of arrays like this one, each of which is fetched only when it is read."""
    numbers = np.arange(math.prod(grid)).reshape(grid)

    def read(window: Window) -> np.ndarray:
        chosen = numbers[window[: len(grid)]]
        parts = [member(int(number)).read(window[len(grid) :]) for number in chosen.flat]
        return np.stack(parts).reshape(chosen.shape + parts[0].shape)

    return dataclasses.replace(
        like,
        shape=grid + like.shape,
        stacked=len(grid) + like.stacked,
        read=read,
        dims=("",) * len(grid) + like.dims if like.dims else (),
        ragged=tuple(axis + len(grid) for axis in like.ragged),
    )


def with_rank(array: Stored, rank: int) -> Stored:
    """The array with the trailing axes of size one that MATLAB dropped."""
    have = len(array.shape)
    if not array.matlab or have >= rank:
        return array
    return dataclasses.replace(
        array,
        shape=array.shape + (1,) * (rank - have),
        read=lambda window: array.read(window[:have])[(..., *[None] * (rank - have))],
    )


def _padded(array: Stored, shape: tuple[int, ...]) -> Stored:
    if array.shape == shape:
        return array

    def read(window: Window) -> np.ndarray:
        wanted, held = (
            [len(range(size)[span]) for size, span in zip(sizes, window, strict=True)]
            for sizes in (shape, array.shape)
        )
        values = np.zeros(wanted, array.dtype)
        if 0 not in held:
            values[tuple(map(slice, held))] = array.read(window)
        return values

    return dataclasses.replace(array, shape=shape, read=read)


def check_fits_memory(name: str, shape: Sequence[int], itemsize: int) -> None:
    """Refuse an array that would have to be loaded whole and is too large for that."""
    size = math.prod(int(length) for length in shape) * itemsize
    if size > MOST_BYTES_AT_ONCE:
        raise ValueError(
            f"{name} declares shape {tuple(shape)}, or {size / 2**30:,.0f} GiB, but at most "
            f"{MOST_BYTES_AT_ONCE // 2**30} GiB are loaded at once; "
            ".npy, .h5 and v7.3 .mat files are read in pieces"
        )


def check_extent(variables: Variables, depth: int) -> None:
    """Refuse a file that nests or branches without end."""
    if len(variables) + len(variables.others) > MOST_VARIABLES or depth > MOST_NESTING:
        raise ValueError(
            f"it holds more than {MOST_VARIABLES:,} arrays or {MOST_NESTING} levels of nesting"
        )
