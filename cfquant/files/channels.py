"""A user's channel file, as a stream of tensors."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from cfquant.core.limits import check_network, check_samples, samples_at_once
from cfquant.files.containers import open_variables
from cfquant.files.layout import Layout
from cfquant.files.reading import Reading, with_preset
from cfquant.files.selection import listing, lookup, printable, select
from cfquant.files.stored import Variables, check_fits_memory


class Piece(NamedTuple):
    """Some of a file's samples."""

    numbers: np.ndarray  # (S,): their places in the file, from 0
    channel: torch.Tensor  # (S, K, L, N), for y = H·x
    estimate: torch.Tensor | None = None  # likewise


class ChannelFile:
    """The channels in an open file."""

    def __init__(self, variables: Variables, reading: Reading) -> None:
        reading = with_preset(reading, variables)
        self.variables, self.reading = variables, reading
        name, array = select(variables, reading.variable, reading.imag)
        self.name = printable(name)
        if reading.axes is None:
            raise ValueError(
                f"a shape cannot tell which axis of {self.name} is which; add --axes with a name "
                f'for each, such as "sample user ap antenna":\n{listing(variables)}'
            )
        sizes = {"user": reading.users, "ap": reading.aps, "antenna": reading.antennas}
        self.layout = Layout(reading.axes, array, sizes)
        self.samples = self.layout.size("sample")
        self.users, self.aps, self.antennas = (self.layout.size(role) for role in sizes)
        if array.is_complex and self.layout.size("part") == 2:
            raise ValueError(f"{self.name} is complex already, so --axes cannot have a part axis")
        if not (array.is_complex or self.layout.size("part") == 2 or reading.real):
            raise ValueError(
                f"{self.name} is real ({array.dtype.name}), but a channel is complex. Add --imag "
                "NAME if its imaginary part is another array, name an axis of size 2 `part` in "
                "--axes if that holds both parts, or add --real if the channel really is real. "
                "For a table of large-scale gains, use `cfquant draw --gains`."
            )
        check_samples(self.samples)
        self._layouts = [self.layout]
        if reading.estimate is not None:
            estimate = lookup(variables, reading.estimate)
            if (estimate.shape, estimate.is_complex) != (
                array.shape,
                array.is_complex,
            ) or reading.imag:
                raise ValueError("--estimate must be one array of the channel's shape and type")
            self._layouts.append(Layout(reading.axes, estimate, sizes))

    @property
    def shape(self) -> tuple[int, int, int]:
        """K, L and N."""
        return self.users, self.aps, self.antennas

    def pieces(self, most: int | None = None) -> Iterator[Piece]:
        """All samples in order, as complex128, a few megabytes or `most` samples at a time."""
        check_network(*self.shape)
        most, first = most or samples_at_once(*self.shape), 0
        for arrays in zip(*(layout.pieces(most) for layout in self._layouts), strict=True):
            numbers = np.arange(first, first + len(arrays[0]))
            first += len(numbers)
            finite = np.all([np.isfinite(values).all((1, 2, 3)) for values in arrays], 0)
            if not (finite.all() or self.reading.skip_nan):
                bad = numbers[~finite][0]
                raise ValueError(
                    f"sample {bad} (counting from 0; number {bad + 1} in MATLAB) holds NaN or "
                    "infinity; add --skip-nan to leave such samples out"
                )
            if finite.any():
                yield Piece(numbers[finite], *(self._tensor(values[finite]) for values in arrays))

    def pool(self) -> torch.Tensor:
        """All samples at once, NaN included, and with no limit on the users but memory."""
        check_fits_memory(self.name, (self.samples, *self.shape), 16)
        return torch.cat([self._tensor(values) for values in self.layout.pieces(self.samples)])

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        channel = np.array(values, np.complex128, order="C")
        channel *= self.reading.scale or 1
        return torch.from_numpy(channel.conj() if self.reading.conjugate else channel)

    def whole(self, dtype: torch.dtype = torch.complex64) -> torch.Tensor:
        """All samples at once, (S, K, L, N)."""
        check_fits_memory(self.name, (self.samples, *self.shape), dtype.itemsize)
        pieces = [piece.channel.to(dtype) for piece in self.pieces()]
        if not pieces:
            raise ValueError("every sample holds NaN or infinity")
        return torch.cat(pieces)


@contextlib.contextmanager
def open_channels(path: Path, reading: Reading) -> Iterator[ChannelFile]:
    """Open a .npy, .npz, .pt, HDF5, MATLAB or NetCDF file."""
    with open_variables(path) as variables:
        yield ChannelFile(variables, reading)
