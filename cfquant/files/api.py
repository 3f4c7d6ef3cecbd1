"""The reader of the command line, as a function."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from cfquant.problem.arguments import check_count

Where = str | os.PathLike[str]


@dataclasses.dataclass(frozen=True, repr=False)
class ChannelData:
    """What `read_channels` returns.

    Attributes:
        channel: (S, K, L, N) complex, for y = H·x, in the file's units.
        estimate: likewise, if `estimate=` named one.
        sample: (S,) each sample's place in the file, from 0.
        sample_shape: the sizes of the axes that were merged into S, with a band's subcarriers
            last. If no sample was skipped, `channel.unflatten(0, sample_shape)` restores them.
        user_antennas: how many consecutive rows of K belong to one user.
    """

    channel: Tensor
    estimate: Tensor | None
    sample: Tensor
    sample_shape: tuple[int, ...]
    user_antennas: int

    def __repr__(self) -> str:
        return (
            f"ChannelData(channel={tuple(self.channel.shape)}, sample_shape={self.sample_shape}, "
            f"user_antennas={self.user_antennas})"
        )


def read_channels(
    path: Where | Sequence[Where],
    axes: str | None = None,
    *,
    dtype: torch.dtype = torch.complex64,
    bands: bool = False,
    series: bool | int = False,
    **options: Any,
) -> ChannelData:
    """Read channels as `cfquant design` does, with its warnings. Nothing is unpickled.

    Args:
        path: a .npy, .npz, .pt, HDF5, MATLAB, Octave, NetCDF or text file. A folder or several
            files are stacked on a new first axis, in natural order.
        axes: a name for each stored axis, such as "(ap antenna) sample user". It may be left out
            with a preset, or if the file names its dimensions.
        dtype: complex64 or complex128.
        bands: whether a sample is a whole band, (F, K, L, N), and not one of its subcarriers.
        series: whether a sample is the whole axis `time`, (T, K, L, N) or (T, F, K, L, N). A
            number cuts that axis into series of so many steps, and leaves out any rest.
        options: the command line's options for reading, with underscores, such as `variable="H"`,
            `antennas=4`, `conjugate=True`, `select="sample=0:100"`, or for a band from paths
            `subcarriers=96, spacing=30e3` (Hz). docs/files.md lists them all.

    Returns:
        A record whose `channel` is (S, K, L, N), or with `bands` (S, F, K, L, N), on the CPU.

    Raises:
        ValueError: if the file cannot be read in this way. The message names the cause.
    """
    # Here, since the readers' libraries are slow to load.
    from cfquant.files import doubts
    from cfquant.files.channels import open_channels
    from cfquant.files.lazy_array import check_fits_memory
    from cfquant.files.reading import Reading

    known = [field.name for field in dataclasses.fields(Reading)]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"read_channels has no option {unknown[0]!r}; it has {', '.join(known)}")
    if dtype not in (torch.complex64, torch.complex128):
        raise ValueError(f"dtype must be complex64 or complex128, got {dtype}")
    if not isinstance(series, bool):
        check_count("series", series, 2)
    paths = [path] if isinstance(path, str | os.PathLike) else path
    options = {
        name: os.fspath(value) if isinstance(value, os.PathLike) else value
        for name, value in options.items()
    }
    reading = Reading(axes=axes, **options)
    with open_channels([Path(one).expanduser() for one in paths], reading, bands, series) as file:
        copies = 1 + (reading.estimate is not None)
        shape = (file.samples, file.steps or 1, file.subcarriers or 1, *file.shape)
        check_fits_memory(file.name, shape, copies * dtype.itemsize)
        numbers, channels, estimates = [], [], []
        for piece in file.pieces():
            numbers.append(torch.from_numpy(piece.numbers))
            channels.append(piece.channel.to(dtype))
            estimates += [] if piece.estimate is None else [piece.estimate.to(dtype)]
        for message in (*doubts.of_reading(file), *doubts.of_samples(file)):
            warnings.warn(message, stacklevel=2)
        sizes = [len(axis.taken) for axis in file.sample_axes]
        if file.steps:
            sizes[-1:] = [] if series is True else [sizes[-1] // file.steps]
        return ChannelData(
            torch.cat(channels),
            torch.cat(estimates) if estimates else None,
            torch.cat(numbers),
            tuple(sizes) or (1,),
            file.user_antennas,
        )
