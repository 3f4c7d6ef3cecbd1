"""One move of the encoder: round a stream again, perhaps with other APs, and judge the result."""

import math
from typing import NamedTuple

import numpy as np

from cfquant.backends.simd.across import lane_numbers, total
from cfquant.backends.simd.jit import Array, inlined, step
from cfquant.backends.simd.lanes import abs2, conj, mul_add, where
from cfquant.backends.simd.tables import filled, tiles
from cfquant.fronthaul.codec import costs
from cfquant.fronthaul.codec.costs import ADD, DROP, IMPOSSIBLE, THRIFT
from cfquant.fronthaul.codec.model import FIRST_SCALE, LEAST_SCALE
from cfquant.fronthaul.codec.narrow.contents import Contents, commit, measure
from cfquant.fronthaul.codec.narrow.downlink import (
    Downlink,
    accept_candidate,
    branch_power,
    clear_candidate,
    radiate_branch,
    utility,
)
from cfquant.fronthaul.codec.narrow.search import Search, prepare, round_stream, set_column
from cfquant.fronthaul.codec.narrow.weighting import aim_stream, power_cost
from cfquant.fronthaul.codec.orders import uniform
from cfquant.fronthaul.codec.writing import density

_LN2 = math.log(2)
_STIFFNESS = 2.5  # see `weighting.aim_stream`


class Proposal(NamedTuple):
    """A stream on trial, and what the passes share. All but the last are per AP."""

    classes: Array  # (L,)
    indices: Array  # (L, N, 2)
    length: Array  # (L,): the packet's, with this stream
    bits: Array  # (L,): likewise
    branch_bits: Array  # (L,)
    power: Array  # (L,): this stream's
    order: Array  # (L,): the APs, in the order of rounding
    allowed: Array  # (L, K)
    diagonal: Array  # (L,): the mean of the paper's D_l
    price: Array  # (L,): the utility that a nat of packet costs
    random: Array  # (1,) uint64


class Encoder(NamedTuple):
    """Everything about one sample."""

    downlink: Downlink
    search: Search
    contents: Contents
    proposal: Proposal


def new_proposal(users: int, aps: int, antennas: int) -> Proposal:
    """Room for one sample."""
    return Proposal(
        classes=np.zeros(aps, np.int64),
        indices=np.zeros((aps, antennas, 2), np.int64),
        length=np.zeros(aps, np.int64),
        bits=np.zeros(aps),
        branch_bits=np.zeros(aps),
        power=np.zeros(aps),
        order=np.zeros(aps, np.int64),
        allowed=np.zeros((aps, users), np.bool_),
        diagonal=np.zeros(aps),
        price=np.zeros(aps),
        random=np.zeros(1, np.uint64),
    )


@step
def propose(encoder: Encoder, k: int, move: int) -> None:
    """Round stream k into the proposal."""
    downlink, search, contents, proposal = encoder
    aps, antennas, _ = downlink.channel.shape
    amplitude = aim_stream(downlink, k, _STIFFNESS, max(2 * uniform(proposal.random) - 1, 0.0))
    for l in range(aps):
        proposal.classes[l] = contents.classes[l, k]
    if move & DROP:
        _drop_weak_branch(downlink, proposal, k)
    if move & ADD:
        _add_useful_branch(downlink, contents, proposal, k, amplitude)

    count = 0
    for place in range(aps):
        l = proposal.order[place]
        for n in range(antennas if proposal.classes[l] else 0):
            set_column(search, count, downlink, l, n)
            search.step.each[count] = unit = contents.steps[l, n]
            # A value costs its code length, as a Gaussian of its class.
            scale = max(
                FIRST_SCALE + 4 * (proposal.classes[l] - 1) - contents.coarser[l, n], LEAST_SCALE
            )
            curvature = 0.5 * np.exp2(-scale / 2) / unit**2
            search.ridge.each[count] = THRIFT * proposal.price[l] * curvature
            search.ridge.each[count] += (
                downlink.multipliers.each[l] + downlink.error_ridge.each[l, n]
            )
            count += 1
    prepare(search, count)
    round_stream(search, count, downlink, k, amplitude, uniform(proposal.random))

    clear_candidate(downlink)
    count = 0
    for place in range(aps):
        l = proposal.order[place]
        proposal.power[l] = proposal.branch_bits[l] = 0
        if proposal.classes[l]:
            _take_branch(downlink, search, contents, proposal, l, count)
            count += antennas
        if proposal.classes[l] or contents.classes[l, k]:
            proposal.bits[l], proposal.length[l] = measure(
                contents, l, k, proposal.classes[l], proposal.branch_bits[l]
            )


@inlined
def _take_branch(
    downlink: Downlink, search: Search, contents: Contents, proposal: Proposal, l: int, first: int
) -> None:
    """Copy AP l's part of the search's result into the proposal, and add it to the candidate."""
    antennas, power = downlink.channel.shape[1], 0.0
    for n in range(antennas):
        index = search.values.each[first + n]
        proposal.indices[l, n, 0], proposal.indices[l, n, 1] = index.real, index.imag
        power += (index.real**2 + index.imag**2) * contents.steps[l, n] ** 2
    row = density(contents.length[l], contents.classes.shape[1] * antennas)
    branch_class, bits = costs.fit_class(
        contents.costs,
        row,
        contents.counts[l],
        contents.coarser[l],
        proposal.indices[l],
        proposal.classes[l],
    )
    if not (power > 0 and bits < IMPOSSIBLE):
        proposal.classes[l] = 0
        return
    proposal.classes[l], proposal.branch_bits[l], proposal.power[l] = branch_class, bits, power
    for n in range(antennas):
        downlink.branch.each[n] = search.values.each[first + n] * contents.steps[l, n]
    radiate_branch(downlink, l)


@step
def judge(encoder: Encoder, k: int, bytewise: float) -> tuple[float, int]:
    """What the proposal would gain, net of its bits and power, and the bytes that it would add.

    `bytewise` is how far, from 0 to 1, a packet costs its whole bytes and not just its bits.
    """
    downlink, _, contents, proposal = encoder
    gain, growth = utility(downlink, k) - utility(downlink, -1), 0
    for l in range(proposal.classes.size):
        if proposal.classes[l] or contents.classes[l, k]:
            longer = proposal.length[l] - contents.length[l]
            bits = bytewise * 8 * longer + (1 - bytewise) * (proposal.bits[l] - contents.bits[l])
            gain -= proposal.price[l] * _LN2 * bits
            gain -= power_cost(downlink, k, l, proposal.power[l], proposal.diagonal[l])
            growth += longer
    return gain, growth


@step
def keep(encoder: Encoder, k: int) -> None:
    """Make the proposal stream k."""
    downlink, _, contents, proposal = encoder
    accept_candidate(downlink, k)
    for l in range(proposal.classes.size):
        if proposal.classes[l] or contents.classes[l, k]:
            downlink.loads.each[l] += proposal.power[l] - branch_power(downlink, k, l)
            commit(
                contents,
                l,
                k,
                proposal.classes[l],
                proposal.branch_bits[l],
                (proposal.bits[l], proposal.length[l]),
            )
            for n in range(contents.steps.shape[1]):
                x, y = proposal.indices[l, n, 0], proposal.indices[l, n, 1]
                contents.indices[l, k, n, 0], contents.indices[l, k, n, 1] = x, y
                downlink.precoder.each[k, l, n] = complex(x, y) * (
                    contents.steps[l, n] * (proposal.classes[l] > 0)
                )


@step
def branch_worth(downlink: Downlink, k: int, l: int) -> float:
    """The weighted power with which the users hear a branch."""
    heard_power = filled(downlink.sqrt_weight, 0.0)
    for j in tiles(downlink.sqrt_weight):
        heard = filled(downlink.sqrt_weight, 0j)
        for n in range(downlink.channel.shape[1]):
            heard = mul_add(downlink.precoder.each[k, l, n], downlink.channel[l, n, j], heard)
        heard_power += abs2(heard * downlink.sqrt_weight[j])
    return total(heard_power)


@inlined
def _drop_weak_branch(downlink: Downlink, proposal: Proposal, k: int) -> None:
    least, chosen = np.inf, -1
    for l in range(proposal.classes.size):
        if proposal.classes[l]:
            worth = branch_worth(downlink, k, l) * uniform(proposal.random) ** 3
            if worth < least:
                least, chosen = worth, l
    if chosen >= 0:
        proposal.classes[chosen] = 0


@inlined
def _add_useful_branch(
    downlink: Downlink, contents: Contents, proposal: Proposal, k: int, amplitude: float
) -> None:
    """Prefer an AP whose channel is in line with what the stream still gets wrong."""
    sqrt_weight, channel, error = downlink.sqrt_weight, downlink.channel, downlink.candidate
    own = downlink.received.each[k, k]
    aim = filled(sqrt_weight, own * (amplitude / abs(own)) if own != 0 else complex(amplitude))
    for j in tiles(sqrt_weight):
        error[j] = (
            where(lane_numbers(sqrt_weight[j]) == k - j, aim, 0) - downlink.received[k, j]
        ) * (sqrt_weight[j] * sqrt_weight[j])
    most, chosen, power = 0.0, -1, 0.0
    for l in range(channel.shape[0]):
        if contents.classes[l, k] or not proposal.allowed[l, k]:
            continue
        pull, strength = 0.0, filled(sqrt_weight, 0.0)
        for n in range(channel.shape[1]):
            overlap = filled(sqrt_weight, 0j)
            for j in tiles(sqrt_weight):
                overlap = mul_add(conj(channel[l, n, j]), error[j], overlap)
                strength += abs2(channel[l, n, j]) * (sqrt_weight[j] * sqrt_weight[j])
            pull += total(overlap).real ** 2 + total(overlap).imag ** 2
        stiffness = total(strength) + downlink.multipliers.each[l]
        worth = pull / stiffness * uniform(proposal.random) ** 3
        if worth > most:
            most, chosen, power = worth, l, pull / stiffness**2
    if chosen >= 0:  # other branches will lean on it, so expect more than it would carry alone
        proposal.classes[chosen] = costs.class_for_power(contents.steps[chosen], 8 * power)
