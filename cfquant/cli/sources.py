"""The problems that the options describe, a chunk at a time, from a file or a scenario."""

import argparse
import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfquant.channels.scenario import Scenario
from cfquant.cli import common
from cfquant.experiments.methods import Problem
from cfquant.files import side_arrays
from cfquant.files.channels import ChannelFile, Piece, open_channels
from cfquant.files.reading import Reading
from cfquant.limits import check_network, samples_at_once
from cfquant.units import parse_power

_MOST_AT_ONCE = 512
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
        self._variables = self.file.variables if self.file else None
        self.shared = self._levels()
        self.by_setup = self._link_arrays()  # each is (setups, ...)

    @property
    def keywords(self) -> dict[str, Any]:
        """Those that every problem will have."""
        estimated = isinstance(self.origin, Scenario) and self.origin.pilots
        return self.shared | self.by_setup | ({"error_cov": None} if estimated else {})

    def problems(self, rank: int = 0, ranks: int = 1) -> Iterator[tuple[np.ndarray, Problem]]:
        """This rank's chunks, each with its samples' numbers. Chunks do not depend on `ranks`."""
        at_once = min(samples_at_once(*self.shape), _MOST_AT_ONCE)
        if isinstance(self.origin, Scenario):
            for first in range(rank * at_once, self.samples, ranks * at_once):
                yield self._drawn(self.origin, first, min(at_once, self.samples - first))
            return
        count = 0
        for count, piece in enumerate(self.origin.pieces(at_once), start=1):
            if count == 1 and rank == 0:
                common.describe_input(self.origin, piece.channel, self.options, self.shared)
            if (count - 1) % ranks == rank:
                yield piece.numbers, self._problem(piece, {})
        if not count:
            raise ValueError("every sample holds NaN or infinity")

    def _drawn(self, scenario: Scenario, first: int, count: int) -> tuple[np.ndarray, Problem]:
        numbers = np.arange(first, first + count)
        settings: dict[str, Any] = {
            "seed": self.options.seed or 0,
            "first_setup": first,
            "dtype": self.dtype,
        }
        if not scenario.pilots:
            return numbers, self._problem(
                Piece(numbers, scenario.draw(count, **settings)[:, 0]), {}
            )
        drawn = scenario.draw_estimates(count, **settings)
        piece = Piece(numbers, drawn.channel[:, 0], drawn.estimate[:, 0])
        return numbers, self._problem(piece, {"error_cov": drawn.error_cov[:, 0].to(self.device)})

    def _problem(self, piece: Piece, more: dict[str, Tensor]) -> Problem:
        channel = piece.channel.to(self.device, self.dtype)
        estimate = channel if piece.estimate is None else piece.estimate.to(channel)
        own = {
            name: values[piece.numbers // (self.samples // len(values))].to(self.device)
            for name, values in self.by_setup.items()
        }
        return Problem(channel, estimate, self.shared | own | more)

    def _levels(self) -> dict[str, Any]:
        options, (users, aps, _) = self.options, self.shape
        levels: dict[str, Any] = {}
        for one, each, count in (("power", "ap_power", aps), ("noise", "user_noise", users)):
            if getattr(options, each):
                levels[each] = self._values(each, count, lambda text: parse_power(text).value)
            elif getattr(options, one):
                levels[one] = getattr(options, one).value
            elif isinstance(self.origin, Scenario):
                levels[one] = getattr(self.origin, one)
            else:
                raise ValueError(f"a file needs --{one} or --{each.replace('_', '-')}")
        for name, count in (("ap_budget", aps), ("priority", users)):
            if getattr(options, name):
                levels[name] = self._values(name, count, float)
        return levels

    def _values(self, name: str, count: int, parse: Callable[[str], float]) -> Tensor:
        """One value for all, `count` values, or the name of an array of them."""
        option, words = f"--{name.replace('_', '-')}", getattr(self.options, name)
        try:
            values = np.array(
                [parse(text) for word in words for text in word.split(",") if text.strip()]
            )
        except ValueError as error:
            if len(words) > 1 or words[0].strip()[:1] in "-+0123456789":
                raise ValueError(f"{option}: {error}") from None
            with side_arrays.find(option, words[0], self._variables) as array:
                if array.size not in (1, count) or array.is_complex:
                    raise ValueError(
                        f"expected {count} real values, got shape {array.shape}"
                    ) from None
                values = array.whole().astype(float).ravel()
        if len(values) not in (1, count):
            raise ValueError(f"{option} needs one value or {count}, got {len(values)}")
        least_is_zero = name in ("ap_budget", "priority")
        if not (
            (values >= 0 if least_is_zero else values > 0)
            & (np.isfinite(values) | (name == "ap_budget"))
        ).all():
            raise ValueError(
                f"{option} must be finite and {'at least' if least_is_zero else 'above'} 0"
            )
        return torch.from_numpy(values).expand(count).to(self.device)

    def _link_arrays(self) -> dict[str, Tensor]:
        options, (users, aps, antennas), found = self.options, self.shape, {}
        book = options.preset == "book"
        for name, usual, entries in (
            ("mask", "ap user", 1),
            (
                "error_cov",
                "antenna antenna ap user" if book else "user ap antenna antenna",
                antennas**2,
            ),
        ):
            option, axes = f"--{name.replace('_', '-')}", getattr(options, f"{name}_axes")
            if getattr(options, name) is None:
                if axes:
                    raise ValueError(f"{option}-axes needs {option}")
                continue
            with side_arrays.find(option, getattr(options, name), self._variables) as array:
                extra = "sample " * (len(array.shape) - len(usual.split()))
                axes = axes or (f"{usual} {extra}" if book else extra + usual)
                found[name] = side_arrays.per_link(array, axes, (users, aps, entries), self.samples)
        if "mask" in found:
            found["mask"] = found["mask"][..., 0].mT != 0
        if "error_cov" in found:
            scale = (self.file and self.file.reading.scale) or 1
            found["error_cov"] = found["error_cov"].unflatten(-1, (antennas, antennas)) * scale**2
            if (found["error_cov"].diagonal(dim1=-2, dim2=-1).real < 0).any():
                raise ValueError("--error-cov has a negative variance; check --error-cov-axes")
        return found


@contextlib.contextmanager
def open_source(options: argparse.Namespace) -> Iterator[Source]:
    """The file if one is given, and otherwise the scenario."""
    if options.file is None:
        yield Source(options, scenario_of(options))
        return
    for name in ("scenario", "samples", "seed"):
        if getattr(options, name, None) is not None:
            raise ValueError(f"--{name} is for drawn channels, so it cannot go with a file")
    with open_channels(options.file, common.reading_of(options)) as file:
        yield Source(options, file)


def scenario_of(options: argparse.Namespace) -> Scenario:
    """The paper's or that of `--scenario`, with the sizes that were given."""
    for field in dataclasses.fields(Reading):
        if field.name not in _SIZES and getattr(options, field.name):
            raise ValueError(
                f"--{field.name.replace('_', '-')} is for reading a file, but none is given"
            )
    scenario = Scenario.from_yaml(options.scenario) if options.scenario else Scenario()
    sizes = {name: getattr(options, name) for name in _SIZES if getattr(options, name)}
    return dataclasses.replace(scenario, **sizes)
