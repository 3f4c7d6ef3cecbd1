"""The problems that the options describe, a chunk at a time, from a file or a scenario."""

import argparse
import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from cfquant.channels.samples import Samples, check_history, draw_samples, from_series
from cfquant.channels.scenario import USUAL_SUBCARRIERS, Scenario
from cfquant.cli import common, stated_problem
from cfquant.cli.describe import describe_file, describe_samples
from cfquant.evaluate.problems import Chunk, checked_counts, chunk_size
from cfquant.evaluate.se_counting import ENOUGH_REALIZATIONS, SeCounting
from cfquant.files.channels import ChannelFile, Piece, open_channels
from cfquant.files.drawn_files import stored_scenario
from cfquant.files.lazy_array import check_fits_memory
from cfquant.files.reading import Reading, checked_spacing, flag, stored_count
from cfquant.fronthaul.oran.weights import PER_PRB
from cfquant.problem.powers import Power
from cfquant.problem.size_limits import check_band, check_network, check_samples

SAMPLES_PER_SETUP = "samples_per_setup"  # in the files of `cfquant draw`

_SIZES = ("users", "aps", "antennas", "user_antennas")
_WITHOUT_A_FILE = (*_SIZES, "subcarriers", "spacing", "decimal")
_NARROWEST_BLOCK = 180e3  # Hz: twelve subcarriers of 15 kHz
_MOTION = ("speed", "lag")
_USUAL_CHANNELS, _USUAL_BANDS, _FEWEST_SETUPS = 1000, 100, 10


class Source:
    """Channels, and the keywords of `BCD.forward` that go with them.

    Attributes:
        shape: K, L and N, with a row for each antenna of each user.
        subcarriers: F, if each sample is a band.
        setups: how many there are, if intervals are to be over setups and not over samples.
        counts: the keywords that are whole numbers.
        scenario: the one that is drawn, or that a file was drawn from, if it says.
    """

    def __init__(
        self, options: argparse.Namespace, origin: ChannelFile | Scenario, bands: bool
    ) -> None:
        self.options, self.origin, self.shape = options, origin, origin.shape
        self.device, self.dtype = common.device_of(options), common.dtype_of(options)
        self._warned: set[object] = set()
        check_network(*self.shape)
        if options.per_prb and not bands:
            raise ValueError("--per-prb is for bands, so it needs --bundle or --block-bytes")
        self.per_prb: int = options.per_prb or PER_PRB
        self.file = origin if isinstance(origin, ChannelFile) else None
        _check_block_width(options, origin)
        if self.file:
            self.subcarriers, self.samples = self.file.subcarriers, self.file.samples
            self._sample_axes = _sample_axes(self.file)
        else:
            self.subcarriers = (options.subcarriers or USUAL_SUBCARRIERS) if bands else None
            self._sample_axes = self._drawn_axes()
            self.samples = math.prod(size for size, _ in self._sample_axes)
        setups = [size for size, is_setup in self._sample_axes if is_setup]
        is_grouped = math.prod(setups) > 1 or (setups and options.hardening)
        self.setups = math.prod(setups) if is_grouped else None

        # A file's receive antennas are users of their own, unless an option says otherwise.
        combines = self.file is None or options.user_antennas or options.streams
        each = origin.user_antennas if combines else 1
        self.counts = checked_counts(self.shape, options.bundle, each, options.streams)
        self.users = self.shape[0] // each
        self.layers = self.users * self.counts.get("streams", 1)  # the precoder's columns
        self.scenario = (
            stored_scenario(origin.variables) if isinstance(origin, ChannelFile) else origin
        )
        if self.file and self.scenario:
            _fill_in(options, self.scenario)
        self.shared = stated_problem.shared(options, origin, self.users)
        self.by_setup = stated_problem.by_setup(options, origin, self.users)
        self._estimated = isinstance(origin, Scenario) and origin.has_estimates
        if options.history and options.error_cov:
            raise ValueError("--error-cov cannot go with --history, whose prediction has its own")
        if options.history and isinstance(origin, Scenario):
            check_history(origin, options.history)
            if origin.pilots is None:
                common.warn(
                    "the measurements have no noise, which flatters the prediction; "
                    "give a --scenario with pilots"
                )
        if self._estimated and options.error_cov:
            raise ValueError(
                "--error-cov cannot go with a scenario that has pilots, and so its own"
            )

    @property
    def names(self) -> set[str]:
        """Of the keywords that every chunk will have."""
        own = ["error_cov", "history"] if self.options.history else ["error_cov"] * self._estimated
        return {*self.shared, *self.by_setup, *self.counts, *own}

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """(K, L, N) or (F, K, L, N)."""
        return (self.subcarriers, *self.shape) if self.subcarriers else self.shape

    def counting(self) -> SeCounting:
        """How the options say to count SE. A scenario's own pilots are charged by default."""
        options, pilots = self.options, self.options.pilots
        if pilots is None and options.coherence and self.scenario:
            pilots = self.scenario.pilots
        if (pilots is None) != (options.coherence is None):
            raise ValueError("a charge for pilots needs both --pilots and --coherence")
        if options.hardening and self.file and not self.setups:
            raise ValueError(
                "--hardening must know which samples share a setup; "
                "name the axes `setup` and `realization` in --axes"
            )
        counting = SeCounting(options.hardening, pilots, options.coherence)
        each = self.samples // self._setups_taken()
        if doubt := counting.check(self.names, bool(self.subcarriers), each):
            common.warn(doubt)
        return counting

    def chunks(self, rank: int = 0, ranks: int = 1) -> Iterator[Chunk]:
        """This rank's chunks. They do not depend on `ranks`."""
        steps = 1 + (self.options.history or 0)
        at_once = chunk_size((steps * (self.subcarriers or 1), *self.shape))
        if isinstance(self.origin, Scenario):
            each = self.options.realizations or self._usual_realizations
            setups, step = self.samples // each, max(1, at_once // each)
            for first in range(rank * step, setups, ranks * step):
                chunk = self._drawn(self.origin, first, min(step, setups - first), each)
                if first == 0:
                    self._describe_levels(chunk.channel.cpu())
                yield from chunk.split(at_once)
            return
        for count, piece in enumerate(self.origin.pieces(at_once), start=1):
            if count == 1 and rank == 0:
                describe_file(self.origin, self.counts.get("user_antennas", 1))
                self._describe_levels(piece.channel)
            if (count - 1) % ranks == rank:
                yield self._read(piece)
        if rank == 0:
            describe_samples(self.origin)

    @property
    def _usual_realizations(self) -> int:
        return ENOUGH_REALIZATIONS if self.options.hardening else 1

    def _drawn_axes(self) -> list[tuple[int, bool]]:
        each = self.options.realizations or self._usual_realizations
        usual = _USUAL_BANDS if self.subcarriers else _USUAL_CHANNELS
        setups = self.options.samples or max(usual // each, _FEWEST_SETUPS)
        check_samples(setups * each)
        check_band(self.subcarriers or 1, *self.shape)
        check_fits_memory(
            "one setup", (each, 1 + (self.options.history or 0), *self.sample_shape), 16
        )
        return [(setups, each > 1), (each, False)]

    def _setups_taken(self) -> int:
        """Fewer than `setups` if --select has left some out."""
        axes = self.file.sample_axes if self.file else []
        taken = [len(axis.taken) for axis in axes if axis.name == "setup"]
        return math.prod(taken) if taken else self.setups or self.samples

    def _describe_levels(self, channel: Tensor) -> None:
        common.describe_levels(channel.flatten(0, -4), self.options, self.shared)

    def _drawn(self, scenario: Scenario, first: int, count: int, each: int) -> Chunk:
        numbers = np.arange(first * each, (first + count) * each)
        settings: dict[str, Any] = {"seed": self.options.seed or 0, "dtype": self.dtype}
        sizes = count, each, self.subcarriers, self.options.history
        with common.printing_warnings(self._warned):
            samples = draw_samples(scenario, *sizes, first_setup=first, **settings)
        return self._chunk(numbers, samples)

    def _read(self, piece: Piece) -> Chunk:
        if self.options.history:
            with common.printing_warnings(self._warned):
                samples = from_series(piece.channel, piece.estimate)
            return self._chunk(piece.numbers, samples)
        known = {} if piece.estimate is None else {"estimate": piece.estimate}
        return self._chunk(piece.numbers, {"channel": piece.channel, **known})

    def _chunk(self, numbers: np.ndarray, samples: Samples) -> Chunk:
        more = {name: x.to(self.device, self.dtype) for name, x in samples.items()}
        channel = more.pop("channel")
        estimate = more.pop("estimate", channel)
        own = {name: array.of(numbers).to(self.device) for name, array in self.by_setup.items()}
        if self.subcarriers and "error_cov" in own and own["error_cov"].ndim < 6:
            own["error_cov"] = own["error_cov"].unsqueeze(1)
        keywords, setups = self.shared | own | more | self.counts, self._setups_of(numbers)
        chunk = Chunk(channel, estimate, keywords, numbers, setups, self.per_prb)
        return chunk.with_drawn_phases(getattr(self.options, "seed", None) or 0)

    def _setups_of(self, numbers: np.ndarray) -> np.ndarray | None:
        if not self.setups:
            return None
        setups = np.zeros_like(numbers)
        places = np.unravel_index(numbers, [size for size, _ in self._sample_axes])
        for place, (size, is_setup) in zip(places, self._sample_axes, strict=True):
            setups = setups * size + place if is_setup else setups
        return setups


def _check_block_width(options: argparse.Namespace, origin: ChannelFile | Scenario) -> None:
    """Entries that lie too close for --per-prb make a band flatter than the one that is counted."""
    spacing = origin.spacing if isinstance(origin, Scenario) else options.spacing
    if not (spacing and options.per_prb):
        return
    spacing = checked_spacing(spacing)
    if spacing * options.per_prb < _NARROWEST_BLOCK:
        common.warn(
            f"with --per-prb {options.per_prb}, entries {spacing / 1e3:g} kHz apart make a "
            "resource block narrower than any in 5G, which flatters wide bundles; give "
            f"--spacing {spacing * PER_PRB / options.per_prb / 1e3:g}kHz"
        )


def _fill_in(options: argparse.Namespace, scenario: Scenario) -> None:
    """Give the options that were left out the values of a file's own scenario."""
    if options.phase_error is None and scenario.phase_error:
        options.phase_error = scenario.phase_error
        print(f"Phases    get errors of {scenario.phase_error:g}°, as the file's scenario says")
    if options.scale:  # the stored levels are for the channel as it is
        return
    for one, each in (("power", "ap_power"), ("noise", "user_noise")):
        if not (getattr(options, one) or getattr(options, each)):
            setattr(options, one, Power(getattr(scenario, one), has_unit=True))


def _sample_axes(file: ChannelFile) -> list[tuple[int, bool]]:
    """The size of each, and whether it runs over setups."""
    axes = [(axis.size, axis.name == "setup") for axis in file.sample_axes]
    names = [axis.name for axis in file.sample_axes]
    each = stored_count(file.variables, SAMPLES_PER_SETUP)
    if each and axes and names[1:] in ([], ["subcarrier"]) and axes[0][0] % each == 0:
        return [(axes[0][0] // each, True), (each, False), *axes[1:]]
    return [(1, True), *axes] if names == ["realization"] else axes


@contextlib.contextmanager
def open_source(options: argparse.Namespace, bands: bool) -> Iterator[Source]:
    """The file if one is given, and otherwise the scenario. With `bands`, a sample is a band."""
    if options.file is None:
        if options.subcarriers and not bands:
            raise ValueError("--subcarriers draws bands, which need --bundle or --block-bytes")
        scenario = scenario_of(options)
        if getattr(options, "speed", None) and not scenario.lag:
            raise ValueError("--speed needs --lag: the seconds from a measurement to its use")
        yield Source(options, scenario, bands)
        return
    for name in ("scenario", "samples", "realizations", "seed", *_MOTION):
        if getattr(options, name, None) is not None:
            raise ValueError(f"--{name} is for drawn channels, so it cannot go with a file")
    series = options.history + 1 if options.history else False
    with open_channels(options.files, common.reading_of(options), bands, series) as file:
        yield Source(options, file, bands)


def scenario_of(options: argparse.Namespace) -> Scenario:
    """The paper's or that of `--scenario`, with the sizes and the spacing that were given."""
    for field in dataclasses.fields(Reading):
        if field.name not in _WITHOUT_A_FILE and getattr(options, field.name):
            raise ValueError(f"{flag(field.name)} is for reading a file, but none is given")
    scenario = Scenario.from_yaml(options.scenario) if options.scenario else Scenario()
    given = {name: getattr(options, name) for name in _SIZES if getattr(options, name)}
    given |= {name: x for name in _MOTION if (x := getattr(options, name, None)) is not None}
    if options.spacing:
        given["spacing"] = checked_spacing(options.spacing)
    return dataclasses.replace(scenario, **given)
