"""The delays that turn a file's paths or taps into a band."""

import dataclasses
import itertools

import numpy as np

from cfquant.files.layout import FileLayout
from cfquant.files.lazy_array import Stored, Window, in_memory, with_rank
from cfquant.files.patterns import ROLE_OF, parse_axes

_SECONDS = {"": 1.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}


def of_taps(layout: FileLayout, interval: float) -> Stored:
    """The delays of evenly spaced taps, the first at 0."""
    return in_memory(interval * np.arange(layout.shape[_path_axis(layout)]))


def spread(delays: Stored, layout: FileLayout, pattern: str | None) -> Stored:
    """The delays in seconds, repeated to the shape of the channel's stored array."""
    if delays.is_complex:
        raise ValueError("--delays must be real")
    if pattern:
        names = parse_axes(pattern)
        delays = with_rank(delays, len(names))
        places = _named_places(delays, layout, names)
    else:
        places = _places(delays, layout)
    rank, factor = len(layout.array.shape), _SECONDS.get(delays.units, 1.0)
    order = sorted(places, key=places.__getitem__)

    def read(window: Window) -> np.ndarray:
        own = (
            window[places[at]] if at in places else slice(None) for at in range(len(delays.shape))
        )
        values = delays.read(tuple(own)).astype(float) * factor
        values = np.moveaxis(values, order, range(len(order)))
        shape = [len(range(size)[at]) for size, at in zip(layout.array.shape, window, strict=True)]
        kept = [shape[at] if at in places.values() else 1 for at in range(rank)]
        return np.broadcast_to(values.reshape(kept), shape)

    return dataclasses.replace(layout.array, dtype=np.dtype(float), read=read)


def _path_axis(layout: FileLayout) -> int:
    found = [at for at, group in enumerate(layout.groups) if any(a.role == "path" for a in group)]
    if len(found) != 1 or len(layout.groups[found[0]]) > 1:
        raise ValueError("a band needs one axis of its own named `path` or `tap` in --axes")
    return found[0]


def _named_places(delays: Stored, layout: FileLayout, names: list[list[str]]) -> dict[int, int]:
    groups = [[axis.name for axis in group] for group in layout.groups]
    shape, places = (delays.shape + (1,) * len(names)), {}
    for at, group in enumerate(names):
        if shape[at] > 1 and group in groups and layout.shape[groups.index(group)] == shape[at]:
            places[at] = groups.index(group)
    if sorted(places) != [at for at, size in enumerate(delays.shape) if size > 1] or len(
        set(places.values())
    ) != len(places):
        raise ValueError(
            f"--delay-axes must name the delays' axes {delays.shape} as --axes names the "
            f"channel's, {layout.shape}"
        )
    return places


def _places(delays: Stored, layout: FileLayout) -> dict[int, int]:
    """For each long axis of the delays, the channel's axis. They are taken to be in one order."""
    own = [at for at, size in enumerate(delays.shape) if size > 1]
    long = [at for at, size in enumerate(layout.shape) if size > 1]
    roles = {at: {ROLE_OF[axis.name] for axis in layout.groups[at]} for at in long}
    needed = {_path_axis(layout)} & set(long)
    fits = [
        chosen
        for chosen in itertools.combinations(long, len(own))
        if needed <= set(chosen)
        and all(delays.shape[a] == layout.shape[b] for a, b in zip(own, chosen, strict=True))
    ]
    if len(fits) > 1:  # simulators give each link its own delays, and share them between antennas
        links = {at for at in long if roles[at] & {"user", "ap"}}
        fits = [chosen for chosen in fits if links <= set(chosen)]
    if len(fits) > 1:
        fits = [c for c in fits if not any(roles[at] & {"antenna", "rx_antenna"} for at in c)]
    if len(fits) != 1:
        raise ValueError(
            f"the delays' shape {delays.shape} does not tell which axes of the channel "
            f'{layout.shape} they follow; add --delay-axes, such as "user ap path"'
        )
    return dict(zip(own, fits[0], strict=True))
