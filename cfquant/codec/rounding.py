"""One stream of one subcarrier, handed to the search. `encoder` works here."""

import math

import numpy as np

from cfquant.codec.downlink import Downlink
from cfquant.codec.search import Search, best_lane, explore, spread_phases, trace
from cfquant.quantizer.compiled import Codebooks
from cfquant.simd.across import lane_numbers, take
from cfquant.simd.jit import inlined, step
from cfquant.simd.lanes import abs2, log2
from cfquant.simd.layout import Layout, Record, record
from cfquant.simd.records import opener
from cfquant.simd.tables import tiles
from cfquant.simd.targets import WIDEST_VECTOR

_LN2 = math.log(2)


class Room(Record):
    """The workspace of an entry. It starts as zero."""

    downlink = record(Downlink)
    search = record(Search)


# The search follows a sequence in each lane, so its width must not depend on the processor.
LAYOUT = Layout(Room, (), WIDEST_VECTOR)
open_room = opener(LAYOUT)


def room_words(users: int, aps: int, antennas: int, fair: bool, uncertain: bool) -> np.ndarray:
    """What `open_room` needs beside the memory."""
    sizes = {"users": users, "rows": users, "aps": aps, "antennas": antennas}
    settings = {"gains": aps * antennas + 1, "fair": fair, "uncertain": uncertain}
    return LAYOUT.on_cpu(sizes | settings, np.float64)


@inlined
def set_column(search: Search, i: int, downlink: Downlink, l: int, n: int) -> None:
    """Make antenna n of AP l the search's coefficient i."""
    for j in tiles(search.links):
        search.links[i, j] = downlink.root[j] * downlink.channel[l, n, j]


@step
def round_stream(
    search: Search,
    count: int,
    downlink: Downlink,
    k: int,
    amplitude: float,
    phase: float,
    books: Codebooks,
) -> None:
    """Search from several phases of the stream's own signal, and put the best into `values`."""
    residual = search.residual
    for j in range(residual.shape[0]):
        residual[j, 0] = 0
    spread_phases(search, phase)  # no rate depends on it
    aims = residual[k, 0] = search.phases[0] * (amplitude * downlink.root.each[k])
    cost = explore(search, count, books)

    # In the end the user's own signal counts as it really does, not by the quadratic stand-in.
    origins = lane_numbers(cost)
    for i in range(count):
        origins = take(origins, search.parents[i, 0])
    own = abs2(take(aims, origins) - residual[k, 0]) / downlink.root.each[k] ** 2
    cost -= abs2(residual[k, 0]) + downlink.slope.each[k] * _LN2 * log2(
        downlink.disturbance.each[k] + own
    )
    trace(search, count, best_lane(search, cost))
