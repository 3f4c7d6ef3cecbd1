"""A user's channel file, as a stream of tensors."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from cfquant.channels.paths import frequencies, response
from cfquant.files import delays, side_arrays
from cfquant.files.folders import open_files
from cfquant.files.layout import Axis, FileLayout
from cfquant.files.lazy_array import Stored, Variables, check_fits_memory, from_parts, from_polar
from cfquant.files.patterns import ROLE_OF, parse_axes, stated_axes
from cfquant.files.reading import Reading, checked, delays_of_array, quantity, with_preset
from cfquant.files.selection import listing, lookup, printable, select
from cfquant.problem.size_limits import check_band, check_network, check_samples, samples_at_once


class Piece(NamedTuple):
    """Some of a file's samples."""

    numbers: np.ndarray  # (S,): their places in the file, from 0
    channel: torch.Tensor  # (S, K, L, N) or (S, F, K, L, N), for y = H·x; a series has T behind S
    estimate: torch.Tensor | None = None  # likewise


@dataclasses.dataclass
class Census:
    """What a pass over the samples has met."""

    used: np.ndarray  # (L, N): whether an antenna was ever other than zero
    not_finite: int = 0
    zero: int = 0
    zero_subcarriers: int = 0  # in bands that are not zero throughout


class ChannelFile:
    """The channels in an open file. `users` counts rows, one for each receive antenna.

    Args:
        stack: closes any other files that the reading names.
        bands: whether a sample is a whole band, of `subcarriers` entries, and not one of them.
        series: True if a sample is the whole time axis, or a number if that is cut into series of
            so many `steps`. A series has the number of its last step.
    """

    def __init__(
        self,
        variables: Variables,
        reading: Reading,
        stack: contextlib.ExitStack,
        bands: bool = False,
        series: int = False,
    ) -> None:
        self.has_own_axes = bool(reading.axes)
        reading = with_preset(checked(reading), variables)
        self.variables, self._stack, self._bands, self._series = variables, stack, bands, series
        names = (name for group in parse_axes(reading.axes or "1") for name in group)
        self.has_paths = any(ROLE_OF[name] == "path" for name in names)
        self.variable, array = select(
            variables, reading.variable, ragged=True, visit=self.has_paths
        )
        self.name = printable(self.variable)
        self.phase: Stored | None = None  # if the file gives one that is taken to be in radians
        if reading.imag or reading.phase:
            array = self._joined(array, reading)
        axes = reading.axes or stated_axes(array)
        if axes is None:
            raise ValueError(
                f"a shape cannot tell which axis of {self.name} is which; add --axes with a name "
                'for each, such as "sample user ap antenna", or see `cfquant inspect`:\n'
                + listing(variables)
            )
        self.reading = reading = dataclasses.replace(reading, axes=axes)
        self.layout = self._layout(array)
        self.users = self.layout.size("user") * self.layout.size("rx_antenna")
        self.user_antennas = self.layout.size("rx_antenna")
        if not _names(axes, "rx_antenna"):
            self.user_antennas = reading.user_antennas or 1
        if self.users % self.user_antennas:
            raise ValueError(
                f"--user-antennas is {self.user_antennas}, which does not divide the "
                f"{self.users} rows of {self.name}"
            )
        self.aps, self.antennas = self.layout.size("ap"), self.layout.size("antenna")
        self.sample_axes = list(self.layout.sample_axes)
        if array.is_complex and self.layout.size("part") == 2:
            raise ValueError(f"{self.name} is complex already, so --axes cannot have a part axis")
        if not (array.is_complex or self.layout.size("part") == 2 or reading.real):
            raise ValueError(
                f"{self.name} is real ({array.dtype.name}), but a channel is complex. Add --imag "
                "NAME if its imaginary part is another array or file (--phase for a phase), name "
                "an axis of size 2 `part` in --axes if that holds both parts, or add --real if the "
                "channel really is real. For a table of large-scale gains, use "
                "`cfquant draw --gains`."
            )
        has_delays = reading.subcarriers or reading.carrier
        self._delays = self._layout(self._delay_array()) if has_delays else None
        if count := reading.subcarriers:
            self.sample_axes.append(Axis("subcarrier", count, range(count)))
        check_samples(entries := self.layout.size("sample") * (count or 1))
        self.band = self._band_axis() if bands else None
        self.subcarriers = len(self.band.taken) if self.band else None
        if series and count and not bands:
            raise ValueError("a series on --subcarriers must be read as bands")
        self.steps = len(self.sample_axes[-1].taken) if series is True else series or None
        self._inner = tuple(size for size in (self.steps, self.subcarriers) if size)
        self.samples = entries // math.prod(self._inner)
        self._layouts = [self.layout]
        if reading.estimate is not None:
            estimate = lookup(variables, reading.estimate, True, self.has_paths)
            alike = (estimate.shape, estimate.is_complex) == (array.shape, array.is_complex)
            if not alike or reading.imag or reading.phase:
                raise ValueError("--estimate must be one array of the channel's shape and type")
            self._layouts.append(self._layout(estimate))
        self.census = Census(np.ones((1, 1), bool))

    def _layout(self, array: Stored) -> FileLayout:
        reading = self.reading
        sizes = {"user": reading.users, "ap": reading.aps, "antenna": reading.antennas}
        # Where no axis is named for a user's antennas, they are consecutive rows as they stand.
        if _names(str(reading.axes), "rx_antenna"):
            sizes["rx_antenna"] = reading.user_antennas
        elif reading.users:
            sizes["user"] = reading.users * (reading.user_antennas or 1)
        return FileLayout(
            str(reading.axes), array, sizes, reading.select, self._bands, self._series
        )

    def _band_axis(self) -> Axis:
        """Take the subcarriers out of the sample axes."""
        if [axis.name for axis in self.sample_axes].count("subcarrier") != 1:
            raise ValueError(
                "a band needs one axis named `subcarrier` in --axes, or else paths with "
                "--subcarriers and --spacing"
            )
        check_band(len(self.sample_axes[-1].taken), *self.shape)
        return self.sample_axes.pop()

    def _beside(self, option: str, name: str) -> Stored:
        opened = side_arrays.opened(option, name, self.variables, self.has_paths)
        return self._stack.enter_context(opened)

    def _joined(self, first: Stored, reading: Reading) -> Stored:
        option, name = ("--imag", reading.imag) if reading.imag else ("--phase", str(reading.phase))
        second = self._beside(option, name)
        if first.is_complex or second.is_complex or first.shape != second.shape:
            raise ValueError(
                f"--variable and {option} must name two real arrays of one shape, but they are "
                f"{first.shape} {first.dtype.name} and {second.shape} {second.dtype.name}"
            )
        if name == self.variable or side_arrays.whole_file(name) in self.variables.files:
            raise ValueError(f"--variable and {option} must name two real arrays, not one twice")
        if reading.imag:
            self.name += f" + i·{printable(name)}"
            return from_parts(first, second)
        self.name += f" with the phase {printable(name)}"
        degrees = reading.degrees or second.units.lower().startswith("deg")
        self.phase = None if degrees else second
        return from_polar(first, second, degrees, reading.decibels or first.units.lower() == "db")

    def _delay_array(self) -> Stored:
        name = self.reading.delays or delays_of_array(self.variables, self.variable)
        if name is None:
            raise ValueError(
                "--subcarriers and --carrier work on paths, so they need --delays: their array, or "
                "the time between taps, such as 50ns"
            )
        if name not in self.variables and (interval := quantity(name, "s")):
            taps = delays.of_taps(self.layout, interval)
            return delays.spread(taps, self.layout, self.reading.delay_axes)
        return delays.spread(self._beside("--delays", name), self.layout, self.reading.delay_axes)

    @property
    def shape(self) -> tuple[int, int, int]:
        """K, L and N."""
        return self.users, self.aps, self.antennas

    @property
    def places(self) -> int:
        """The number of samples before any are selected."""
        return math.prod(axis.size for axis in self.sample_axes)

    def stride_of(self, setups: int) -> int:
        """The s for which the sample at place i belongs to setup (i // s) mod `setups`.

        That axis is the one named `setup`. A lone sample axis is taken to run setup by setup.
        """
        long = [(axis.name, axis.size) for axis in self.sample_axes if axis.size > 1]
        if ("setup", setups) in long:
            return math.prod(size for _, size in long[long.index(("setup", setups)) + 1 :])
        is_lone = len(long) == 1 or [name for name, _ in long[1:]] == ["subcarrier"]
        if setups in (1, self.places) or (is_lone and long[0][1] % setups == 0):
            return self.places // setups
        raise ValueError(
            f"its {setups} setups need a channel axis of that size named `setup` in --axes"
        )

    def has_band_axis(self, entries: int) -> bool:
        """Whether an array of this many entries must keep subcarriers apart from setups."""
        named = any(axis.name == "subcarrier" for axis in self.sample_axes)
        return self.band is not None or (named and entries != self.places)

    def subcarriers_of(self, numbers: np.ndarray, count: int) -> np.ndarray:
        """The places, among `count` stored subcarriers, of these samples (S,) or bands (S, F)."""
        axes = [*self.sample_axes, self.band] if self.band else self.sample_axes
        named = [at for at, axis in enumerate(axes) if axis.name == "subcarrier"]
        if len(named) != 1 or axes[named[0]].size != count:
            raise ValueError(
                f"its {count} subcarriers need a channel axis of that size named `subcarrier`"
            )
        if self.band:
            return np.tile(self.band.taken, (len(numbers), 1))
        return numbers // math.prod(one.size for one in self.sample_axes[named[0] + 1 :]) % count

    def pieces(self, most: int | None = None) -> Iterator[Piece]:
        """All samples in order, as complex128, a few megabytes or `most` samples at a time."""
        check_network(*self.shape)
        most, first = most or samples_at_once(*self.shape, math.prod(self._inner)), 0
        self.census = census = Census(np.zeros(self.shape[1:], bool))
        for arrays in zip(*(self._samples(one, most) for one in self._layouts), strict=True):
            numbers = self._numbers(first, len(arrays[0]))
            first += len(numbers)
            finite = np.all([np.isfinite(x).reshape(len(x), -1).all(1) for x in arrays], 0)
            if not (finite.all() or self.reading.skip_nan):
                bad = numbers[~finite][0]
                raise ValueError(
                    f"sample {bad} (counting from 0; number {bad + 1} in MATLAB) holds NaN or "
                    f"infinity{self.layout.array.gap}; add --skip-nan to leave such samples out"
                )
            used = (arrays[0] != 0).reshape(len(numbers), -1, *self.shape[1:]).any(1)
            zero = finite & ~used.any((1, 2))
            census.used |= used[finite].any(0)
            if self.band:
                census.zero_subcarriers += int((~arrays[0][~zero].any((-3, -2, -1))).sum())
            census.not_finite += int((~finite).sum())
            census.zero += int(zero.sum())
            kept = finite & ~zero if self.reading.skip_zero else finite
            if kept.any():
                yield Piece(numbers[kept], *(self._tensor(values[kept]) for values in arrays))
        if first == census.not_finite + census.zero * self.reading.skip_zero:
            raise ValueError(
                f"every sample holds NaN or infinity{', or is zero' * bool(census.zero)}"
            )

    def _numbers(self, first: int, count: int) -> np.ndarray:
        rest = np.arange(first + 1, first + count + 1) * (self.steps or 1) - 1
        numbers, stride = np.zeros(count, np.int64), 1
        for axis in reversed(self.sample_axes):
            rest, at = np.divmod(rest, len(axis.taken))
            numbers += (axis.taken.start + at * axis.taken.step) * stride
            stride *= axis.size
        return numbers

    def _samples(self, layout: FileLayout, most: int) -> Iterator[np.ndarray]:
        count = math.prod(self._inner)
        parts: list[np.ndarray] = []  # paths are read in pieces of less than a sample
        for values in self._arrays(layout, most * count):
            parts.append(values)
            if sum(map(len, parts)) % count == 0:
                yield np.concatenate(parts).reshape(-1, *self._inner, *self.shape)
                parts = []

    def _arrays(self, layout: FileLayout, most: int) -> Iterator[np.ndarray]:
        check_fits_memory("one sample's paths", (*self.shape, layout.size("path")), 16)
        if self._delays is None:
            yield from layout.pieces(most)
            return
        count, spacing = self.reading.subcarriers or 1, float(self.reading.spacing or 1)
        band = frequencies(count, spacing) + float(self.reading.carrier or 0)
        at_once = max(1, most // layout.size("path"))
        streams = (one.with_paths(max(1, at_once // count)) for one in (layout, self._delays))
        for gains, times in zip(*streams, strict=True):
            paths = torch.from_numpy(gains.astype(complex)), torch.from_numpy(times.real.copy())
            for offsets in band.split(at_once):
                yield response(*paths, offsets).flatten(0, 1).numpy()

    def pool(self) -> torch.Tensor:
        """All samples at once, NaN included, and with no limit on the users but memory."""
        check_fits_memory(self.name, (self.samples, self.subcarriers or 1, *self.shape), 16)
        most = samples_at_once(*self.shape, self.subcarriers or 1)
        return torch.cat([self._tensor(values) for values in self._samples(self.layout, most)])

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        channel = np.array(values, np.complex128, order="C")
        channel *= self.reading.scale or 1
        return torch.from_numpy(channel.conj() if self.reading.conjugate else channel)


@contextlib.contextmanager
def open_channels(
    paths: Path | Sequence[Path], reading: Reading, bands: bool = False, series: int = False
) -> Iterator[ChannelFile]:
    """Open a file of any supported kind, or stack a folder or several files."""
    with contextlib.ExitStack() as stack:
        files = [paths] if isinstance(paths, Path) else paths
        variables = stack.enter_context(open_files(files, checked(reading).decimal))
        yield ChannelFile(variables, reading, stack, bands, series)


def _names(axes: str, name: str) -> bool:
    return any(name in group for group in parse_axes(axes))
