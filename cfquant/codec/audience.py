"""What the users receive while streams are rounded one at a time, and what that is worth.

Units are those of the solver, with power = noise = 1. Utilities are in nats.
"""

import cmath
import math
from typing import Any

import numpy as np

from cfquant.codec.search import Search, explore, trace
from cfquant.core.constants import RATE_FLOOR
from cfquant.quantizer.compiled import Codebooks
from cfquant.simd.across import lane_numbers, lowest, take, total
from cfquant.simd.jit import Array, inlined, step
from cfquant.simd.lanes import (
    abs2,
    log2,
    maximum,
    minimum,
    mul_add,
    sqrt,
    where,
)
from cfquant.simd.layout import Layout, Record, record, setting, table
from cfquant.simd.records import opener
from cfquant.simd.tables import filled, tiles, width
from cfquant.simd.targets import WIDEST_VECTOR

MULTIPLIER_GAIN = 0.3  # for each pass; load falls as fast as 1/λ², so more would swing

_LEAST_LOAD, _MOST_LOAD = 0.3, 3.0
_LOAD = 0.97  # what an AP aims at, since rounding scatters its power
_STEEPNESS = 0.07  # of the cost of an overload, for each unit of D
_TURN = cmath.exp(0.5j * math.pi / (WIDEST_VECTOR // 8))
_LN2 = math.log(2)


class Audience(Record):
    """The channel, the precoder as it stands, and its effect."""

    channel = table("complex", "aps", "antennas", "users")
    precoder = table("complex", "users", "aps", "antennas")
    received = table("complex", "users", "users")  # streams by users
    candidate = table("complex", "users")  # what the users would receive of a stream on trial
    signal = table("real", "users")  # power
    disturbance = table("real", "users")
    priority = table("real", "users")
    slope = table("real", "users")  # of the utility in each user's rate
    root = table("real", "users")  # of the weights for the stream on trial
    loads = table("real", "aps")  # each AP's power
    multipliers = table("real", "aps")  # λ
    shares = table("real", "aps")  # λ over the sum of the users' weights, which scales every λ
    fair = setting(bool)


class Room(Record):
    """The workspace of an entry. It starts as zero."""

    audience = record(Audience)
    search = record(Search)


# The search follows a sequence in each lane, so its width must not depend on the processor.
LAYOUT = Layout(Room, (), WIDEST_VECTOR)
open_room = opener(LAYOUT)


def room_words(users: int, aps: int, antennas: int, fair: bool) -> np.ndarray:
    """What `open_room` needs beside the memory."""
    sizes = {
        "users": users,
        "rows": users,
        "aps": aps,
        "antennas": antennas,
        "gains": aps * antennas + 1,
    }
    return LAYOUT.on_cpu({**sizes, "fair": fair}, np.float64)


@step
def load(audience: Audience, channel: Array, precoder: Array, priority: Array) -> None:
    """Take up a channel (K, L, N), a precoder (L, N, K) and the priorities."""
    aps, antennas, users = precoder.shape
    for k in range(users):
        audience.priority.each[k] = priority[k]
        for l in range(aps):
            for n in range(antennas):
                audience.channel.each[l, n, k] = channel[k, l, n]
                audience.precoder.each[k, l, n] = precoder[l, n, k]
    for l in range(aps):
        audience.shares.each[l] = 1 / aps
    listen(audience, False)


@inlined
def uniform(state: Array) -> float:
    """The next number in [0, 1) of Knuth's congruential generator. Each sample seeds its own."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.int64(state[0] >> np.uint64(11)) * 2.0**-53


@step
def listen(audience: Audience, limited: bool) -> None:
    """Work out everything from the precoder. If `limited`, an overloaded AP is scaled down."""
    channel, precoder, received = audience.channel, audience.precoder, audience.received
    aps, antennas, users = channel.shape
    for k in range(users):
        for j in tiles(received):
            received[k, j] = 0
    for l in range(aps):
        load = 0.0
        for k in range(users):
            load += branch_power(audience, k, l)
        audience.loads.each[l] = load
        shrink = 1 / np.sqrt(max(load, 1.0)) if limited else 1.0
        for k in range(users):
            for n in range(antennas):
                for j in tiles(received):
                    received[k, j] = mul_add(
                        shrink * precoder.each[k, l, n], channel[l, n, j], received[k, j]
                    )
    for j in tiles(received):
        audience.disturbance[j], audience.signal[j] = 1, 0
        for k in range(users):
            own = lane_numbers(audience.signal[j]) == k - j
            audience.signal[j] += where(own, abs2(received[k, j]), 0)
            audience.disturbance[j] += where(own, 0, abs2(received[k, j]))


@inlined
def branch_power(audience: Audience, k: int, l: int) -> float:
    """‖p_lk‖²."""
    power = 0.0
    for n in range(audience.precoder.shape[2]):
        entry = audience.precoder.each[k, l, n]
        power += entry.real**2 + entry.imag**2
    return power


@inlined
def _with_candidate(audience: Audience, k: int, j: int) -> tuple[Any, Any]:
    """Signal and disturbance, if the candidate took the place of stream k (none if k < 0)."""
    signal, disturbance = audience.signal[j], audience.disturbance[j]
    if k < 0:
        return signal, disturbance
    own, new = lane_numbers(signal) == k - j, abs2(audience.candidate[j])
    changed = maximum(disturbance - abs2(audience.received[k, j]), 1) + new
    return where(own, new, signal), where(own, disturbance, changed)


@step
def utility(audience: Audience, k: int) -> float:
    """The objective's value with the candidate in place of stream k, or as it is if k < 0."""
    value = filled(audience.signal, 0.0)
    for j in tiles(audience.signal):
        signal, disturbance = _with_candidate(audience, k, j)
        rate = log2(1 + signal / disturbance)
        value += audience.priority[j] * (log2(rate + RATE_FLOOR) if audience.fair else rate)
    return _LN2 * total(value)


@step
def admit(audience: Audience, k: int) -> None:
    """Put the candidate in place of stream k, as far as the users are concerned."""
    for j in tiles(audience.signal):
        audience.signal[j], audience.disturbance[j] = _with_candidate(audience, k, j)
        audience.received[k, j] = audience.candidate[j]


@inlined
def _set_weights(audience: Audience) -> None:
    weights = filled(audience.root, 0.0)
    for j in tiles(audience.signal):
        signal, disturbance = audience.signal[j], audience.disturbance[j]
        slope = audience.priority[j]
        if audience.fair:
            slope = slope / (_LN2 * (log2(1 + signal / disturbance) + RATE_FLOOR))
        audience.slope[j] = slope
        audience.root[j] = sqrt(slope * signal / (disturbance * (signal + disturbance)))
        weights += audience.root[j] * audience.root[j]
    for l in tiles(audience.shares):  # λ follows the load a little at once, which damps it
        load = minimum(maximum(audience.loads[l] * (1 / _LOAD), _LEAST_LOAD), _MOST_LOAD)
        audience.multipliers[l] = audience.shares[l] * sqrt(sqrt(load)) * (total(weights) + 1e-100)


@step
def survey(audience: Audience, exposure: Array) -> float:
    """Set each AP's mean D. Returns the sum of the utility's slopes in each log SINR."""
    _set_weights(audience)
    aps, antennas, _ = audience.channel.shape
    for l in range(aps):
        power = filled(audience.root, 0.0)
        for n in range(antennas):
            for j in tiles(audience.root):
                power += abs2(audience.root[j] * audience.channel[l, n, j])
        exposure[l] = total(power) / antennas
    slopes = filled(audience.root, 0.0)
    for j in tiles(audience.root):
        slopes += audience.root[j] * audience.root[j] * audience.disturbance[j]
    return total(slopes)


@step
def adapt_multiplier(audience: Audience, l: int, other_ridges: float, gain: float) -> None:
    """Move λ toward the AP's limit. `other_ridges` is Σ |p|²·(what else holds p down)."""
    load, multiplier = audience.loads.each[l], audience.multipliers.each[l]
    if load > 1e-12:
        rest = other_ridges / load
        wanted = (multiplier + rest) * min(max(load / _LOAD, _LEAST_LOAD), _MOST_LOAD) ** gain
        audience.shares.each[l] *= min(max((wanted - rest) / multiplier, 0.3), 30.0)


@inlined
def power_cost(audience: Audience, k: int, l: int, power: float, exposure: float) -> float:
    """What a new power for a branch costs. An AP over its limit is scaled down, spoiling nulls."""
    load, change = audience.loads.each[l], power - branch_power(audience, k, l)
    spoiled = max(load + change - 1, 0.0) ** 2 - max(load - 1, 0.0) ** 2
    midway = np.sqrt(np.sqrt(max(load + change / 2, _LEAST_LOAD) / max(load, _LEAST_LOAD)))
    return audience.multipliers.each[l] * midway * change + _STEEPNESS * exposure * spoiled


@inlined
def clear_candidate(audience: Audience) -> None:
    """Begin a new candidate."""
    for j in tiles(audience.candidate):
        audience.candidate[j] = 0


@inlined
def radiate(audience: Audience, l: int, n: int, value: complex) -> None:
    """Add one coefficient to the candidate."""
    for j in tiles(audience.candidate):
        audience.candidate[j] = mul_add(value, audience.channel[l, n, j], audience.candidate[j])


@step
def weigh(audience: Audience, k: int, stiffness: float) -> float:
    """Set the weights for stream k, and return the amplitude that its own user should get.

    The other users have WMMSE's weights, which price interference. WMMSE would price an error in
    the user's own signal as highly, though the rate hardly depends on it. Here that weight is cut
    to that of an SINR of `stiffness`, with the target moved so that the slope stays the same.
    """
    _set_weights(audience)
    signal, disturbance = audience.signal.each[k], audience.disturbance.each[k]
    if not signal > 1e-30:  # a stream that has died starts again from a modest SINR
        signal = 3 * disturbance
    ratio = min(signal / disturbance, stiffness)
    audience.root.each[k] = np.sqrt(audience.slope.each[k] * ratio / (signal + disturbance))
    return np.sqrt(signal) * (1 + 1 / ratio)


@inlined
def enlist(search: Search, i: int, audience: Audience, l: int, n: int) -> None:
    """Make antenna n of AP l the search's coefficient i."""
    for j in tiles(search.links):
        search.links[i, j] = audience.root[j] * audience.channel[l, n, j]


@step
def round_stream(
    search: Search,
    count: int,
    audience: Audience,
    k: int,
    amplitude: float,
    phase: float,
    books: Codebooks,
) -> None:
    """Search from several phases of the stream's own signal, and put the best into `values`."""
    residual, lanes = search.residual, width(search.residual)
    for j in range(residual.shape[0]):
        residual[j, 0] = 0
    # No rate depends on that phase, and the grids repeat every quarter turn.
    turn, aim = _TURN, amplitude * audience.root.each[k] * np.exp(0.5j * np.pi * phase)
    for lane in range(lanes):
        residual.each[k, lane] = aim
        aim *= turn
    aims = residual[k, 0]
    cost = explore(search, count, books)

    # In the end the user's own signal counts as it really does, not by the quadratic stand-in.
    origins = lane_numbers(cost)
    for i in range(count):
        origins = take(origins, search.parents[i, 0])
    own = abs2(take(aims, origins) - residual[k, 0]) / audience.root.each[k] ** 2
    cost -= abs2(residual[k, 0]) + audience.slope.each[k] * _LN2 * log2(
        audience.disturbance.each[k] + own
    )
    best = lowest(where(cost <= lowest(cost), lane_numbers(cost), lanes - 1))
    trace(search, count, int(best))
