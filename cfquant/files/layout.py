"""A stored array, seen through the names of its axes."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import einops
import numpy as np

from cfquant.files.lazy_array import Stored
from cfquant.files.patterns import ROLE_OF, TIME_NAMES, named_axes, parse_axes, parse_ranges

_SIZE_OPTIONS = {
    "user": "--users",
    "ap": "--aps",
    "antenna": "--antennas",
    "rx_antenna": "--user-antennas",
}
_MERGED = (("sample",), ("user", "rx_antenna"), ("ap",), ("antenna",), ("path",), ("part",))


class Axis(NamedTuple):
    """One name of the pattern."""

    name: str
    size: int  # in the file
    taken: range

    @property
    def role(self) -> str:
        """What it counts."""
        return ROLE_OF[self.name]


class FileLayout:
    """A stored array seen as (samples, K, L, N). Axes with one role merge, the first slowest.

    A user's receive antennas become consecutive rows.

    Args:
        pattern: one name, `1` or (group) for each stored axis, as in einops.
        sizes: the known sizes of "user", "rx_antenna", "ap" and "antenna", which split groups.
        select: ranges to keep, as in "sample=0:100".
        bands: whether the subcarriers are the fastest sample axis, wherever they are stored.
        series: whether the time comes next. A number cuts it to whole series of that many steps.
    """

    def __init__(
        self,
        pattern: str,
        array: Stored,
        sizes: Mapping[str, int | None],
        select: str | None = None,
        bands: bool = False,
        series: int = False,
    ) -> None:
        self.array = array
        names = parse_axes(pattern)
        if not any("user" in group for group in names):
            raise ValueError(f"--axes {pattern!r} must name a user axis")
        known = {"1": 1, "part": 2} | {role: size for role, size in sizes.items() if size}
        self.shape = _padded_shape(array, len(names))
        if len(self.shape) != len(names):
            raise ValueError(
                f"--axes {pattern!r} names {len(names)} axes, but the array has shape "
                f"{array.shape}; name each axis, with 1 for one of size one"
            )
        if 0 in self.shape:
            raise ValueError(f"the array is empty: its shape is {array.shape}")
        for at in array.ragged:
            _check_ragged(names[at])
        groups = [_split(*pair, known) for pair in zip(names, self.shape, strict=True)]
        for role, option in _SIZE_OPTIONS.items():
            found = math.prod(axis.size for group in groups for axis in group if axis.role == role)
            if known.get(role, found) != found:
                raise ValueError(
                    f"{option} is {known[role]}, but with --axes {pattern!r} the array of shape "
                    f"{array.shape} has {found}"
                )
        self.groups = _selected(groups, parse_ranges(select))
        self.groups = _in_series(self.groups, series) if series else self.groups
        self.axes = [axis for group in self.groups for axis in group]
        fastest = {"subcarrier": 2 * bands} | dict.fromkeys(TIME_NAMES, int(bool(series)))
        self._order = sorted(
            range(len(self.axes)), key=lambda at: fastest.get(self.axes[at].name, 0)
        )
        self.sample_axes = [self.axes[at] for at in self._places("sample")]

    def size(self, role: str) -> int:
        """The number of samples, users, APs, antennas, paths or parts that are selected."""
        return math.prod(_length(axis.taken) for axis in self.axes if axis.role == role)

    def stored_size(self, role: str) -> int:
        """That number before any are selected."""
        return math.prod(axis.size for axis in self.axes if axis.role == role)

    def contradictions(self) -> list[str]:
        """Where the file has its own name for an axis, and that is another."""
        return [
            f"the file calls an axis {said}, but it is read as {group[0].name}"
            for said, group in zip(named_axes(self.array), self.groups, strict=False)
            if said and len(group) == 1 and group[0].size > 1 and group[0].role != ROLE_OF[said]
        ]

    def pieces(self, most: int) -> Iterator[np.ndarray]:
        """All samples in order, at most `most` at a time, as (samples, K, L, N), paths summed."""
        for values in self.with_paths(max(1, most // self.size("path"))):
            yield values.sum(-1) if values.shape[-1] > 1 else values[..., 0]

    def with_paths(self, most: int) -> Iterator[np.ndarray]:
        """The samples in parts, with their paths kept: (samples, K, L, N, paths)."""
        positions = self._places("sample")
        ranges = [axis.taken for axis in self.sample_axes]
        sizes = [len(taken) for taken in ranges]
        if not positions:
            yield self._read({})
            return
        # Leading sample axes go one index at a time, the next in ranges, and the rest whole.
        cut = next(at for at in range(len(sizes)) if math.prod(sizes[at + 1 :]) <= most)
        step = most // math.prod(sizes[cut + 1 :])
        for outer in np.ndindex(*sizes[:cut]):
            for first in range(0, sizes[cut], step):
                spans = [taken[at : at + 1] for taken, at in zip(ranges, outer, strict=False)]
                spans.append(ranges[cut][first : first + step])
                yield self._read(dict(zip(positions, spans, strict=False)))

    def _places(self, role: str) -> list[int]:
        """Of the axes that merge into this role, the slowest first."""
        return [at for at in self._order if self.axes[at].role == role]

    def _read(self, spans: dict[int, range]) -> np.ndarray:
        shape: list[int] = []
        window, inner_window = [], []
        for group in self.groups:
            # Only a group's first axis is a range of the stored axis. The rest is cut afterwards.
            span = spans.get(len(shape), group[0].taken)
            stride = math.prod(axis.size for axis in group[1:])
            if stride == 1:
                window.append(slice(span.start, span[-1] + 1, span.step))
                shape.append(len(span))
                inner_window.append(slice(None))
            else:
                window.append(slice(span.start * stride, (span[-1] + 1) * stride))
                shape.append(span[-1] + 1 - span.start)
                inner_window.append(slice(None, None, span.step))
            for axis in group[1:]:
                span = spans.get(len(shape), axis.taken)
                inner_window.append(slice(span.start, span.stop, span.step))
                shape.append(axis.size)
        rank = len(self.array.shape)
        values = self.array.read(tuple((window + [slice(None)] * rank)[:rank]))
        values = values.reshape(shape)[tuple(inner_window)]

        stored = " ".join("1" if x.role == "1" else f"axis{at}" for at, x in enumerate(self.axes))
        merged = (
            " ".join(f"axis{at}" for role in roles for at in self._places(role))
            for roles in _MERGED
        )
        values = einops.rearrange(values, f"{stored} -> ({') ('.join(merged)})")
        return values[..., 0] + 1j * values[..., 1] if values.shape[-1] == 2 else values[..., 0]


def _length(taken: range) -> int:
    return (taken.stop - taken.start + taken.step - 1) // taken.step  # `len` stops at 2⁶³


def _padded_shape(array: Stored, rank: int) -> tuple[int, ...]:
    if array.matlab and all(size == 1 for size in array.shape[rank:]):
        return (array.shape + (1,) * rank)[:rank]
    return array.shape


def _check_ragged(group: list[str]) -> None:
    roles = [ROLE_OF[name] for name in group]
    if "antenna" in roles:
        raise ValueError(
            "the arrays differ in shape along the antennas, but every AP must have the same "
            "number of antennas. Keep that many of each. Padding with zeros runs, but the padded "
            "antennas cost bits"
        )
    if roles != ["path"]:
        raise ValueError(
            f"the arrays differ in shape along {' '.join(group)!r}, but only the number of paths "
            "may differ; give --variable one of them"
        )


def _split(group: list[str], size: int, known: Mapping[str, int]) -> list[Axis]:
    roles = [ROLE_OF[name] for name in group]
    if len(group) == 1 and group[0] not in ("1", "part"):
        return [Axis(group[0], size, range(size))]
    unknown = [role for role in roles if role not in known]
    text = group[0] if len(group) == 1 else f"({' '.join(group)})"
    if len(unknown) > 1:
        options = " or ".join(_SIZE_OPTIONS[r] for r in unknown[::-1] if r in _SIZE_OPTIONS)
        advice = f"add {options}" if options else "name it once"
        raise ValueError(f"--axes cannot split the axis {text} of size {size}; {advice}")
    rest = math.prod(known[role] for role in roles if role in known)
    if size % rest or (not unknown and size != rest):
        wanted = f"a multiple of {rest}" if unknown else str(rest)
        advice = "; a user's own antennas are named rx_antenna"
        raise ValueError(
            f"--axes gives {text} for an axis of size {size}, which would have to be {wanted}"
            + (advice if text == "1" else "")
        )
    sizes = [known.get(role, size // rest) for role in roles]
    return [Axis(name, size, range(size)) for name, size in zip(group, sizes, strict=True)]


def _selected(groups: list[list[Axis]], ranges: dict[str, slice]) -> list[list[Axis]]:
    names = [axis.name for group in groups for axis in group if axis.role not in ("1", "part")]
    for name in ranges:
        if names.count(name) != 1:
            raise ValueError(
                f"--select names {name!r}, which must be exactly one of the axes: {' '.join(names)}"
            )

    def cut(axis: Axis) -> Axis:
        span = ranges.get(axis.name, slice(None))
        if not axis.taken[span] or max(abs(span.start or 0), abs(span.stop or 0)) > axis.size:
            raise ValueError(
                f"--select's range is empty or passes the end: {axis.name} is 0:{axis.size}"
            )
        return axis._replace(taken=axis.taken[span])

    return [[cut(axis) for axis in group] for group in groups]


def _in_series(groups: list[list[Axis]], steps: int) -> list[list[Axis]]:
    """Without the last steps that fill no series. True counts as 1, and so keeps them all."""
    times = [axis for group in groups for axis in group if axis.name in TIME_NAMES]
    if len(times) != 1:
        raise ValueError("a series needs one axis named `time` or `snapshot` in --axes")
    if (count := len(times[0].taken)) < steps:
        raise ValueError(
            f"the time axis has {count} steps, but a history of {steps - 1} and the step that it "
            f"is judged on take {steps}"
        )
    cut = times[0]._replace(taken=times[0].taken[: count - count % steps])
    return [[cut if axis is times[0] else axis for axis in group] for group in groups]
