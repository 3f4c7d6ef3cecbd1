"""The problems that the options describe, a chunk at a time, from a file or a scenario."""

import argparse
import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from cfquant.channels.scenario import Scenario
from cfquant.cli import common, keywords
from cfquant.core.limits import check_network
from cfquant.files import doubts
from cfquant.files.channels import ChannelFile, Piece, open_channels
from cfquant.files.reading import PRESET_NOTES, Reading, flag, stored_count
from cfquant.files.selection import printable
from cfquant.studies.problems import Chunk, chunk_size

SAMPLES_PER_SETUP = "samples_per_setup"  # in the files of `cfquant draw`

_SIZES = ("users", "aps", "antennas")


class Source:
    """Channels, and the keywords of `BCD.forward` that go with them."""

    def __init__(self, options: argparse.Namespace, origin: ChannelFile | Scenario) -> None:
        self.options, self.origin = options, origin
        self.device, self.dtype = common.device_of(options), common.dtype_of(options)
        self.shape = (origin.users, origin.aps, origin.antennas)
        check_network(*self.shape)
        self.file = origin if isinstance(origin, ChannelFile) else None
        self.samples: int = self.file.samples if self.file else options.samples or 1000
        self.shared = keywords.shared(options, origin)
        self.by_setup = keywords.by_setup(options, origin)
        self._sample_axes = _sample_axes(self.file) if self.file else []
        setups = math.prod(size for size, is_setup in self._sample_axes if is_setup)
        # How many there are, if intervals are to be over setups and not over samples.
        self.setups = setups if setups > 1 else None
        self._estimated = isinstance(origin, Scenario) and origin.has_estimates
        if self._estimated and options.error_cov:
            raise ValueError(
                "--error-cov cannot go with a scenario that has pilots, and so its own"
            )

    @property
    def names(self) -> set[str]:
        """Of the keywords that every chunk will have."""
        return {*self.shared, *self.by_setup} | ({"error_cov"} if self._estimated else set())

    def chunks(self, rank: int = 0, ranks: int = 1) -> Iterator[Chunk]:
        """This rank's chunks. They do not depend on `ranks`."""
        at_once = chunk_size(*self.shape)
        if isinstance(self.origin, Scenario):
            for first in range(rank * at_once, self.samples, ranks * at_once):
                chunk = self._drawn(self.origin, first, min(at_once, self.samples - first))
                if first == 0:
                    common.describe_levels(chunk.channel.cpu(), self.options, self.shared)
                yield chunk
            return
        for count, piece in enumerate(self.origin.pieces(at_once), start=1):
            if count == 1 and rank == 0:
                describe_file(self.origin)
                common.describe_levels(piece.channel, self.options, self.shared)
            if (count - 1) % ranks == rank:
                yield self._chunk(piece, {})
        if rank == 0:
            _describe_samples(self.origin)

    def _drawn(self, scenario: Scenario, first: int, count: int) -> Chunk:
        numbers = np.arange(first, first + count)
        settings: dict[str, Any] = {
            "seed": self.options.seed or 0,
            "first_setup": first,
            "dtype": self.dtype,
        }
        if not scenario.pilots:
            return self._chunk(Piece(numbers, scenario.draw(count, **settings)[:, 0]), {})
        drawn = scenario.draw_estimates(count, **settings)
        piece = Piece(numbers, drawn.channel[:, 0], drawn.estimate[:, 0])
        return self._chunk(piece, {"error_cov": drawn.error_cov[:, 0].to(self.device)})

    def _chunk(self, piece: Piece, more: dict[str, Tensor]) -> Chunk:
        channel = piece.channel.to(self.device, self.dtype)
        estimate = channel if piece.estimate is None else piece.estimate.to(channel)
        own = {
            name: array.of(piece.numbers).to(self.device) for name, array in self.by_setup.items()
        }
        keywords = self.shared | own | more
        return Chunk(channel, estimate, keywords, piece.numbers, self._setups_of(piece.numbers))

    def _setups_of(self, numbers: np.ndarray) -> np.ndarray | None:
        if not self.setups:
            return None
        setups = np.zeros_like(numbers)
        places = np.unravel_index(numbers, [size for size, _ in self._sample_axes])
        for place, (size, is_setup) in zip(places, self._sample_axes, strict=True):
            setups = setups * size + place if is_setup else setups
        return setups


def describe_file(file: ChannelFile) -> None:
    """Say what was understood, and warn of what speaks against it."""
    reading, layout = file.reading, file.layout
    convention = "y = h^H x, so conjugated" if reading.conjugate else "y = Hx"
    print(
        f'Channel   {file.name}, shape {layout.array.shape} as "{reading.axes}", for {convention}'
    )
    print(
        f"Network   K = {file.users} users, L = {file.aps} APs, N = {file.antennas} antennas, "
        f"{file.samples} sample{'s' * (file.samples != 1)}"
    )
    notes = list(file.variables.notes)
    if file.user_antennas > 1:
        notes.append(
            f"the file has {layout.size('user')} users with {file.user_antennas} antennas each; "
            "each antenna is treated as a user of its own, in consecutive rows"
        )
    if reading.subcarriers:
        notes.append(f"the paths give {reading.subcarriers} subcarriers, each a sample of its own")
    elif layout.size("path") > 1:
        notes.append(
            f"{layout.size('path')} paths are summed, which gives the channel at the carrier; "
            "for a band, add --subcarriers and --spacing"
        )
    for note in notes + ([PRESET_NOTES[reading.preset]] if reading.preset else []):
        print(f"Note      {printable(note)}")
    for doubt in doubts.of_reading(file):
        common.warn(doubt)


def _describe_samples(file: ChannelFile) -> None:
    zero = file.census.zero * file.reading.skip_zero
    for count, cause in ((file.census.not_finite, "NaN or infinity"), (zero, "being all zero")):
        if count:
            print(f"Skipped   {count} of {file.samples} samples, for {cause}")
    for doubt in doubts.of_samples(file):
        common.warn(doubt)


def _sample_axes(file: ChannelFile) -> list[tuple[int, bool]]:
    """The size of each, and whether it runs over setups."""
    axes = [(axis.size, axis.name == "setup") for axis in file.sample_axes]
    each = stored_count(file.variables, SAMPLES_PER_SETUP)
    if each and len(axes) == 1 and file.places % each == 0:
        return [(file.places // each, True), (each, False)]
    return axes


@contextlib.contextmanager
def open_source(options: argparse.Namespace) -> Iterator[Source]:
    """The file if one is given, and otherwise the scenario."""
    if options.file is None:
        yield Source(options, scenario_of(options))
        return
    for name in ("scenario", "samples", "seed"):
        if getattr(options, name, None) is not None:
            raise ValueError(f"--{name} is for drawn channels, so it cannot go with a file")
    with open_channels(options.files, common.reading_of(options)) as file:
        yield Source(options, file)


def scenario_of(options: argparse.Namespace) -> Scenario:
    """The paper's or that of `--scenario`, with the sizes that were given."""
    for field in dataclasses.fields(Reading):
        if field.name not in _SIZES and getattr(options, field.name):
            raise ValueError(f"{flag(field.name)} is for reading a file, but none is given")
    scenario = Scenario.from_yaml(options.scenario) if options.scenario else Scenario()
    sizes = {name: getattr(options, name) for name in _SIZES if getattr(options, name)}
    return dataclasses.replace(scenario, **sizes)
