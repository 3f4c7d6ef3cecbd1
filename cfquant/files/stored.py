"""An array in a file, known by its shape before any of it is read."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

Window = tuple[slice, ...]  # one slice for each axis

MOST_BYTES_AT_ONCE = 2**33  # for formats that cannot be read in pieces
MOST_VARIABLES = 1_000_000
MOST_NESTING = 32


@dataclasses.dataclass(frozen=True)
class Stored:
    """A numeric array. `read` takes a window and returns that part."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Window], np.ndarray]
    matlab: bool = False  # MATLAB drops trailing axes of size one, and always keeps two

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


Variables = dict[str, Stored]


def in_memory(array: np.ndarray, *, matlab: bool = False) -> Stored:
    """An array that is loaded or mapped already."""
    return Stored(array.shape, array.dtype, lambda window: np.asarray(array[window]), matlab)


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

    return Stored(real.shape, dtype, read, real.matlab)


def from_compound(compound: Stored) -> Stored:
    """The complex array that a (real, imaginary) compound stands for."""
    first, second = compound.dtype.names or ()
    dtype = np.result_type(compound.dtype[first], np.complex64)

    def read(window: Window) -> np.ndarray:
        pairs = compound.read(window)
        values = pairs[first].astype(dtype)
        values.imag = pairs[second]
        return values

    return Stored(compound.shape, dtype, read, compound.matlab)


def stacked(members: Sequence[Stored], grid: tuple[int, ...]) -> Stored:
    """Arrays of one shape, in C order on a grid, as one array with the grid's axes in front."""
    dtype = np.result_type(*{member.dtype for member in members})
    numbers = np.arange(len(members)).reshape(grid)

    def read(window: Window) -> np.ndarray:
        chosen = numbers[window[: len(grid)]]
        parts = [members[int(number)].read(window[len(grid) :]) for number in chosen.flat]
        return np.stack(parts, dtype=dtype).reshape(chosen.shape + parts[0].shape)

    return Stored(grid + members[0].shape, dtype, read, members[0].matlab)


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
    if len(variables) > MOST_VARIABLES or depth > MOST_NESTING:
        raise ValueError(
            f"it holds more than {MOST_VARIABLES:,} arrays or {MOST_NESTING} levels of nesting"
        )
