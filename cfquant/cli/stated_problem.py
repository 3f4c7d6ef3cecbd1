"""From the options that describe the problem to the keywords of `BCD.forward`."""

import argparse
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfquant.channels.scenario import Scenario
from cfquant.cli.common import warn
from cfquant.evaluate.problems import AXES
from cfquant.evaluate.se_counting import SeCounting
from cfquant.files import side_arrays
from cfquant.files.channels import ChannelFile
from cfquant.files.lazy_array import Variables
from cfquant.files.reading import flag
from cfquant.problem.powers import parse_power

Origin = ChannelFile | Scenario

_CAPS = ("ap_budget", "ap_bytes")


class BySetup(NamedTuple):
    """A mask or an error covariance for each setup."""

    option: str
    values: Tensor  # (setups, subcarriers or 1, ...)
    stride: int  # see `ChannelFile.stride_of`
    file: ChannelFile | None

    def of(self, numbers: np.ndarray) -> Tensor:
        """For these samples. Only those are checked, since others may be skipped for NaN."""
        setups, count = numbers // self.stride % len(self.values), self.values.shape[1]
        if self.file is None or count == 1:
            values = self.values[setups, 0]
        else:
            places = self.file.subcarriers_of(numbers, count)
            values = self.values[setups[:, None] if self.file.band else setups, places]
        if not values.isfinite().all():
            raise ValueError(f"{self.option} holds NaN or infinity")
        if self.option == "--mask":
            return values[..., 0].mT != 0
        variances = values.diagonal(dim1=-2, dim2=-1).real
        skew = (values - values.mH).abs().amax((-2, -1))
        if (variances < 0).any() or (skew > 1e-3 * variances.amax(-1)).any():
            raise ValueError(
                "--error-cov is not Hermitian with variances of at least 0; check --error-cov-axes"
            )
        return values


def shared(options: argparse.Namespace, origin: Origin, users: int) -> dict[str, Any]:
    """The keywords that are the same for all samples."""
    found: dict[str, Any] = {}
    has_unit = set()

    def power(text: str) -> float:
        parsed = parse_power(text)
        has_unit.add(parsed.has_unit)
        return parsed.value

    for one, each in (("power", "ap_power"), ("noise", "user_noise")):
        if getattr(options, each) and getattr(options, one):
            raise ValueError(f"{flag(each)} is not allowed with {flag(one)}, whose place it takes")
        if getattr(options, each):
            found[each] = _values(options, origin, users, each, power)
        elif level := getattr(options, one):
            found[one] = level.value
            has_unit.add(level.has_unit)
        elif isinstance(origin, Scenario):
            found[one] = getattr(origin, one)
        else:
            raise ValueError(f"a file needs {flag(one)} or {flag(each)}")
    if level := options.antenna_power:
        found["antenna_power"] = level.value
        has_unit.add(level.has_unit)
    if options.full_scale:
        found["full_scale"] = options.full_scale
    usual = origin.phase_error if isinstance(origin, Scenario) else None
    if degrees := usual if options.phase_error is None else options.phase_error:
        found["phase_error"] = degrees
    has_estimates = isinstance(origin, Scenario) and origin.has_estimates
    if options.error_cov or options.history or has_estimates:
        usual_gain = SeCounting(options.hardening).known_gain
        found["known_gain"] = usual_gain if options.known_gain is None else options.known_gain
    elif options.known_gain is not None and degrees:
        found["known_gain"] = options.known_gain
    elif options.known_gain is not None:
        option = f"--{'' if options.known_gain else 'no-'}known-gain"
        warn(f"{option} changes nothing without --error-cov or --phase-error")
    if len(has_unit) > 1:
        warn("only some powers have a unit, so the plain numbers are taken to be in watts")
    if options.bit_price is not None:
        found["bit_price"] = options.bit_price
    for name in (*_CAPS, "priority", "max_rate", "min_rate"):
        if getattr(options, name):
            found[name] = _values(options, origin, users, name, float)
    return found


def by_setup(options: argparse.Namespace, origin: Origin, users: int) -> dict[str, BySetup]:
    """The keywords that may differ from setup to setup."""
    file = origin if isinstance(origin, ChannelFile) else None
    book, found = options.preset == "book", {}
    for name, usual, rows, entries in (
        ("mask", "ap user", users, 1),
        (
            "error_cov",
            "antenna antenna ap user" if book else "user ap antenna antenna",
            origin.shape[0],
            origin.antennas**2,
        ),
    ):
        option, axes = flag(name), getattr(options, f"{name}_axes")
        if getattr(options, name) is None:
            if axes:
                raise ValueError(f"{option}-axes needs {option}")
            continue
        with side_arrays.find(option, getattr(options, name), _beside(options, origin)) as array:
            extra = "setup " * (len(array.shape) - len(usual.split()))
            axes = axes or (f"{usual} {extra}" if book else extra + usual)
            shape = rows, origin.aps, entries
            apart = file is not None and file.has_band_axis(array.size // math.prod(shape))
            values = side_arrays.per_link(array, axes, shape, apart)
            if file is None and len(values) > 1:
                raise ValueError("drawn channels take one array for all samples")
            if file and values.shape[1] > 1:
                if name == "mask" and file.band:
                    raise ValueError("a band has one mask for all its subcarriers")
                file.subcarriers_of(np.arange(1), values.shape[1])
            stride = file.stride_of(len(values)) if file else 1
        if name == "error_cov":
            scale = (file.reading.scale if file else None) or 1
            values = values.unflatten(-1, (origin.antennas, origin.antennas)) * scale**2
        found[name] = BySetup(option, values, stride, file)
    return found


def _beside(options: argparse.Namespace, origin: Origin) -> Variables:
    """The channel file's arrays, or for drawn channels just the decimal mark of other files."""
    if isinstance(origin, ChannelFile):
        return origin.variables
    variables = Variables()
    variables.decimal = options.decimal
    return variables


def _values(
    options: argparse.Namespace,
    origin: Origin,
    users: int,
    name: str,
    parse: Callable[[str], float],
) -> Tensor:
    """One value for all, one for each AP or user, or the name of an array of them."""
    option, words = flag(name), getattr(options, name)
    count = origin.aps if AXES[name] == ("aps",) else users
    if (
        len(words) == 1
        and (side_arrays.file_of(words[0]) or words[0][:1].isalpha())
        and words[0] != "inf"
    ):
        with side_arrays.find(option, words[0], _beside(options, origin)) as array:
            if array.size not in (1, count) or array.is_complex:
                raise ValueError(f"expected {count} real values, got shape {array.shape}")
            values = array.whole().astype(float).ravel()
            if array.units == "dB":
                raise ValueError("its header says dB; give linear values, or a power in dBm or dBW")
            if parse is not float:  # a power, in the unit that its header says, or else in none
                unit = array.units if array.units.endswith(("W", "dBm")) else ""
                is_sound = unit or (np.isfinite(values) & (values > 0)).all()
                values = np.array([parse(f"{x}{unit}") for x in values]) if is_sound else values
    else:
        try:
            values = np.array([parse(text) for text in ",".join(words).split(",") if text.strip()])
        except ValueError as error:
            raise ValueError(f"{option}: {error}") from None
    if len(values) not in (1, count):
        raise ValueError(f"{option} needs one value or {count}, got {len(values)}")
    may_be_zero = name in (*_CAPS, "priority", "min_rate")
    in_range = values >= 0 if may_be_zero else values > 0
    if not (in_range & (np.isfinite(values) | (name in (*_CAPS, "max_rate")))).all():
        raise ValueError(f"{option} must be finite and {'at least' if may_be_zero else 'above'} 0")
    return torch.from_numpy(values).expand(count)
