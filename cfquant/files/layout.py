"""The `--axes` pattern: which axis of a stored array is which."""

import difflib
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import einops
import numpy as np

from cfquant.files.stored import Stored

ROLES = ("sample", "user", "ap", "antenna", "part")
_SAMPLE_NAMES = ("batch", "setup", "realization", "subcarrier", "symbol", "time")
_SIZE_OPTIONS = {"user": "--users", "ap": "--aps", "antenna": "--antennas"}


class Axis(NamedTuple):
    """One name of the pattern."""

    role: str
    size: int


class Layout:
    """A stored array seen as (samples, K, L, N). Axes with one role merge, the first slowest.

    Args:
        pattern: one name, `1` or (group) for each stored axis, as in einops.
        sizes: the known sizes of "user", "ap" and "antenna", which split groups.
    """

    def __init__(self, pattern: str, array: Stored, sizes: Mapping[str, int | None]) -> None:
        self.array = array
        names = _parse(pattern)
        groups = [
            ["sample" if name in _SAMPLE_NAMES else name for name in group] for group in names
        ]
        known = {"1": 1, "part": 2} | {role: size for role, size in sizes.items() if size}
        shape = _padded_shape(array, len(groups))
        if len(shape) != len(groups):
            raise ValueError(
                f"--axes {pattern!r} names {len(groups)} axes, but the array has shape "
                f"{array.shape}; name each axis, with 1 for one of size one"
            )
        if 0 in shape:
            raise ValueError(f"the array is empty: its shape is {array.shape}")
        self.groups = [_split(*pair, known) for pair in zip(groups, shape, strict=True)]
        self.axes = [axis for group in self.groups for axis in group]
        self._names = [name for group in names for name in group]
        for role, option in _SIZE_OPTIONS.items():
            if role in known and known[role] != self.size(role):
                raise ValueError(
                    f"{option} is {known[role]}, but with --axes {pattern!r} the array of shape "
                    f"{array.shape} has {self.size(role)}"
                )

    def size(self, role: str) -> int:
        """The number of samples, users, APs, antennas or parts."""
        return math.prod(axis.size for axis in self.axes if axis.role == role)

    def stride_of(self, setups: int) -> int:
        """The s for which sample i belongs to setup (i // s) mod `setups`.

        That axis is the one named `setup`. A lone sample axis is taken to run setup by setup.
        """
        axes = [
            (name, axis.size)
            for name, axis in zip(self._names, self.axes, strict=True)
            if axis.role == "sample"
        ]
        samples, long = self.size("sample"), [axis for axis in axes if axis[1] > 1]
        if ("setup", setups) in long:
            return math.prod(size for _, size in long[long.index(("setup", setups)) + 1 :])
        if setups in (1, samples) or (len(long) == 1 and samples % setups == 0):
            return samples // setups
        raise ValueError(
            f"its {setups} setups need a channel axis of that size named `setup` in --axes"
        )

    def pieces(self, most: int) -> Iterator[np.ndarray]:
        """All samples in order, at most `most` at a time, as (samples, K, L, N)."""
        positions = [at for at, axis in enumerate(self.axes) if axis.role == "sample"]
        sizes = [self.axes[at].size for at in positions]
        if not positions:
            yield self._read({})
            return
        # Leading sample axes go one index at a time, the next in ranges, and the rest whole.
        cut = next(at for at in range(len(sizes)) if math.prod(sizes[at + 1 :]) <= most)
        step = most // math.prod(sizes[cut + 1 :])
        for outer in np.ndindex(*sizes[:cut]):
            for first in range(0, sizes[cut], step):
                spans = [(index, index + 1) for index in outer]
                spans.append((first, min(first + step, sizes[cut])))
                yield self._read(dict(zip(positions, spans, strict=False)))

    def _read(self, spans: dict[int, tuple[int, int]]) -> np.ndarray:
        shape: list[int] = []
        window, inner_window = [], []
        for group in self.groups:
            # Only a group's first axis is a range of the stored axis. The rest is cut afterwards.
            first, last = spans.get(len(shape), (0, group[0].size))
            stride = math.prod(axis.size for axis in group[1:])
            window.append(slice(first * stride, last * stride))
            shape.append(last - first)
            inner_window.append(slice(None))
            for axis in group[1:]:
                inner_window.append(slice(*spans.get(len(shape), (None,))))
                shape.append(axis.size)
        rank = len(self.array.shape)
        values = self.array.read(tuple((window + [slice(None)] * rank)[:rank]))
        values = values.reshape(shape)[tuple(inner_window)]

        names = ["1" if role == "1" else f"{role}{at}" for at, (role, _) in enumerate(self.axes)]
        merged = (" ".join(name for name in names if name.startswith(role)) for role in ROLES)
        values = einops.rearrange(values, f"{' '.join(names)} -> ({') ('.join(merged)})")
        return values[..., 0] + 1j * values[..., 1] if values.shape[-1] == 2 else values[..., 0]


def _parse(pattern: str) -> list[list[str]]:
    text = pattern.lower().replace(",", " ")
    if not re.fullmatch(r"([^()]|\([^()]*[^()\s][^()]*\))*", text) or not text.strip():
        raise ValueError(f"--axes {pattern!r} must be names and (groups), like '(ap antenna) user'")
    groups = [item.strip("()").split() for item in re.findall(r"\([^()]*\)|[^\s()]+", text)]
    for name in (name for group in groups for name in group):
        if name not in (*ROLES, *_SAMPLE_NAMES, "1"):
            close = difflib.get_close_matches(name, (*ROLES, *_SAMPLE_NAMES), 1)
            raise ValueError(
                f"--axes has the unknown name {name!r}; "
                + (f"did you mean {close[0]!r}?" if close else f"use {', '.join(ROLES)} or 1")
            )
    if not any("user" in group for group in groups):
        raise ValueError(f"--axes {pattern!r} must name a user axis")
    if sum(group.count("part") for group in groups) > 1:
        raise ValueError(f"--axes {pattern!r} may name only one part axis")
    return groups


def _padded_shape(array: Stored, rank: int) -> tuple[int, ...]:
    if array.matlab and all(size == 1 for size in array.shape[rank:]):
        return (array.shape + (1,) * rank)[:rank]
    return array.shape


def _split(group: list[str], size: int, known: Mapping[str, int]) -> list[Axis]:
    if len(group) == 1 and group[0] not in ("1", "part"):
        return [Axis(group[0], size)]
    unknown = [role for role in group if role not in known]
    text = group[0] if len(group) == 1 else f"({' '.join(group)})"
    if len(unknown) > 1:
        options = " or ".join(_SIZE_OPTIONS[role] for role in unknown[::-1] if role != "sample")
        advice = f"add {options}" if options else "name it once"
        raise ValueError(f"--axes cannot split the axis {text} of size {size}; {advice}")
    rest = math.prod(known[role] for role in group if role in known)
    if size % rest or (not unknown and size != rest):
        wanted = f"a multiple of {rest}" if unknown else str(rest)
        advice = "; a name may be repeated to merge axes, such as a receiver's antennas as users"
        raise ValueError(
            f"--axes gives {text} for an axis of size {size}, which would have to be {wanted}"
            + (advice if text == "1" else "")
        )
    return [Axis(role, known.get(role, size // rest)) for role in group]
