"""What the users receive while streams are rounded one at a time, and what that is worth.

Units are those of the solver, with power = noise = 1. Utilities are in nats, if they are rates.
"""

import math
from typing import Any

import numpy as np

from cfquant.backends.kernel.objectives import user_cost
from cfquant.backends.simd.across import lane_numbers, total
from cfquant.backends.simd.jit import Array, apart, inlined, step
from cfquant.backends.simd.lanes import abs2, log2, maximum, mul_add, real, where
from cfquant.backends.simd.layout import Record, setting, table
from cfquant.backends.simd.tables import filled, tiles

_LN2 = math.log(2)


class Downlink(Record):
    """The channel, the precoder as it stands, and its effect."""

    channel = table("complex", "aps", "antennas", "users")
    precoder = table("complex", "users", "aps", "antennas")
    received = table("complex", "users", "users")  # streams by users
    candidate = table("complex", "users")  # what the users would receive of a stream on trial
    branch = table("complex", "antennas")  # on its way into the candidate
    errors = table("complex", "aps", "antennas", "antennas", "users", when="uncertain")  # E[eᴴe]
    error_ridge = table("real", "aps", "antennas")  # its weighted diagonal
    leaked = table("real", "users", "users")  # the power that arrives through the errors
    candidate_leak = table("real", "users")
    signal = table("real", "users")  # power
    disturbance = table("real", "users")
    priority = table("real", "users")
    slope = table("real", "users")  # of the utility in each user's rate
    sqrt_weight = table("real", "users")  # of the weights for the stream on trial
    loads = table("real", "aps")  # each AP's power
    multipliers = table("real", "aps")  # λ
    shares = table("real", "aps")  # λ over the sum of the users' weights, which scales every λ
    objective = setting(int)  # its place in `OBJECTIVES`
    uncertain = setting(bool)
    known_gain = setting(bool)


@step
def load(
    downlink: Downlink, channel: Array, errors: Array, precoder: Array, priority: Array
) -> None:
    """Take up a channel (K, L, N), any covariances, a precoder (L, N, K) and the priorities."""
    aps, antennas, users = precoder.shape
    for k in range(users):
        downlink.priority.each[k] = priority[k]
        for l in range(aps):
            for n in range(antennas):
                downlink.channel.each[l, n, k] = channel[k, l, n]
                downlink.precoder.each[k, l, n] = precoder[l, n, k]
                for m in range(antennas if downlink.uncertain else 0):
                    downlink.errors.each[l, n, m, k] = errors[k, l, n, m]
    for l in range(aps):
        downlink.shares.each[l] = 1 / aps
    receive(downlink, False)


@apart
def receive(downlink: Downlink, limited: bool) -> None:
    """Work out everything from the precoder. If `limited`, an overloaded AP is scaled down."""
    aps, antennas, users = downlink.channel.shape
    for l in range(aps):
        downlink.loads.each[l] = 0
        for k in range(users):
            downlink.loads.each[l] += branch_power(downlink, k, l)
    for j in tiles(downlink.signal):
        downlink.disturbance[j], downlink.signal[j] = 1, 0
    for k in range(users):
        clear_candidate(downlink)
        for l in range(aps):
            shrink = 1 / np.sqrt(max(downlink.loads.each[l], 1.0)) if limited else 1.0
            for n in range(antennas):
                downlink.branch.each[n] = shrink * downlink.precoder.each[k, l, n]
            radiate_branch(downlink, l)
        for j in tiles(downlink.signal):
            downlink.received[k, j], downlink.leaked[k, j] = 0, 0
        accept_candidate(downlink, k)


@step
def turn_down(downlink: Downlink, most: float) -> None:
    """Scale the whole precoder, which keeps its nulls, so that no AP's load is above `most`."""
    (users, aps, _), worst = downlink.precoder.shape, most
    for l in range(aps):
        worst = max(worst, downlink.loads.each[l])
    if worst > most:
        for k in range(users):
            for l in range(aps):
                for n in tiles(downlink.precoder):
                    downlink.precoder[k, l, n] *= np.sqrt(most / worst)
        receive(downlink, False)


@inlined
def branch_power(downlink: Downlink, k: int, l: int) -> float:
    """‖p_lk‖²."""
    power = 0.0
    for n in range(downlink.precoder.shape[2]):
        entry = downlink.precoder.each[k, l, n]
        power += entry.real**2 + entry.imag**2
    return power


@inlined
def _leak(downlink: Downlink, k: int, j: int) -> Any:
    """What the users hear of the candidate for stream k, through the errors of their estimates."""
    leak = maximum(downlink.candidate_leak[j], 0)
    return where(lane_numbers(leak) == k - j, 0, leak) if downlink.known_gain else leak


@inlined
def _with_candidate(downlink: Downlink, k: int, j: int) -> tuple[Any, Any]:
    """Signal and disturbance, if the candidate took the place of stream k (none if k < 0)."""
    signal, disturbance = downlink.signal[j], downlink.disturbance[j]
    if k < 0:
        return signal, disturbance
    own, new = lane_numbers(signal) == k - j, abs2(downlink.candidate[j])
    old = downlink.leaked[k, j] + where(own, 0, abs2(downlink.received[k, j]))
    added = _leak(downlink, k, j) + where(own, 0, new)
    return where(own, new, signal), maximum(disturbance - old, 1) + added


@step
def utility(downlink: Downlink, k: int) -> float:
    """The objective's value with the candidate in place of stream k, or as it is if k < 0."""
    value = filled(downlink.signal, 0.0)
    for j in tiles(downlink.signal):
        signal, disturbance = _with_candidate(downlink, k, j)
        rate = log2(1 + signal / disturbance)
        value -= downlink.priority[j] * user_cost(downlink.objective, rate)[0]
    return _LN2 * total(value)


@step
def accept_candidate(downlink: Downlink, k: int) -> None:
    """Put the candidate in place of stream k, as far as the users are concerned."""
    for j in tiles(downlink.signal):
        downlink.signal[j], downlink.disturbance[j] = _with_candidate(downlink, k, j)
        downlink.received[k, j] = downlink.candidate[j]
        downlink.leaked[k, j] = _leak(downlink, k, j)


@inlined
def clear_candidate(downlink: Downlink) -> None:
    """Begin a new candidate."""
    for j in tiles(downlink.candidate):
        downlink.candidate[j], downlink.candidate_leak[j] = 0, 0


@inlined
def radiate_branch(downlink: Downlink, l: int) -> None:
    """Add `branch`, as AP l sends it, to the candidate."""
    branch, antennas = downlink.branch, downlink.channel.shape[1]
    for j in tiles(downlink.candidate):
        heard = downlink.candidate[j]
        for n in range(antennas):
            heard = mul_add(branch.each[n], downlink.channel[l, n, j], heard)
        downlink.candidate[j] = heard
    for n in range(antennas if downlink.uncertain else 0):
        for m in range(antennas):
            product = branch.each[n].conjugate() * branch.each[m]
            for j in tiles(downlink.candidate):
                downlink.candidate_leak[j] += real(downlink.errors[l, n, m, j] * product)
