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


class Draft(NamedTuple):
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
    draft: Draft


def new_draft(users: int, aps: int, antennas: int) -> Draft:
    """Room for one sample."""
    return Draft(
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
    """Round stream k into the draft."""
    downlink, search, contents, draft = encoder
    aps, antennas, _ = downlink.channel.shape
    amplitude = aim_stream(downlink, k, _STIFFNESS, max(2 * uniform(draft.random) - 1, 0.0))
    for l in range(aps):
        draft.classes[l] = contents.classes[l, k]
    if move & DROP:
        _drop_weak_branch(downlink, draft, k)
    if move & ADD:
        _add_useful_branch(downlink, contents, draft, k, amplitude)

    count = 0
    for place in range(aps):
        l = draft.order[place]
        for n in range(antennas if draft.classes[l] else 0):
            set_column(search, count, downlink, l, n)
            search.step.each[count] = unit = contents.steps[l, n]
            # A value costs its code length, as a Gaussian of its class.
            scale = max(
                FIRST_SCALE + 4 * (draft.classes[l] - 1) - contents.coarser[l, n], LEAST_SCALE
            )
            curvature = 0.5 * np.exp2(-scale / 2) / unit**2
            search.ridge.each[count] = THRIFT * draft.price[l] * curvature
            search.ridge.each[count] += (
                downlink.multipliers.each[l] + downlink.error_ridge.each[l, n]
            )
            count += 1
    prepare(search, count)
    round_stream(search, count, downlink, k, amplitude, uniform(draft.random))

    clear_candidate(downlink)
    count = 0
    for place in range(aps):
        l = draft.order[place]
        draft.power[l] = draft.branch_bits[l] = 0
        if draft.classes[l]:
            _take_branch(downlink, search, contents, draft, l, count)
            count += antennas
        if draft.classes[l] or contents.classes[l, k]:
            draft.bits[l], draft.length[l] = measure(
                contents, l, k, draft.classes[l], draft.branch_bits[l]
            )


@inlined
def _take_branch(
    downlink: Downlink, search: Search, contents: Contents, draft: Draft, l: int, first: int
) -> None:
    """Copy AP l's part of the search's result into the draft, and add it to the candidate."""
    antennas, power = downlink.channel.shape[1], 0.0
    for n in range(antennas):
        index = search.values.each[first + n]
        draft.indices[l, n, 0], draft.indices[l, n, 1] = index.real, index.imag
        power += (index.real**2 + index.imag**2) * contents.steps[l, n] ** 2
    row = density(contents.length[l], contents.classes.shape[1] * antennas)
    branch_class, bits = costs.fit_class(
        contents.costs,
        row,
        contents.counts[l],
        contents.coarser[l],
        draft.indices[l],
        draft.classes[l],
    )
    if not (power > 0 and bits < IMPOSSIBLE):
        draft.classes[l] = 0
        return
    draft.classes[l], draft.branch_bits[l], draft.power[l] = branch_class, bits, power
    for n in range(antennas):
        downlink.branch.each[n] = search.values.each[first + n] * contents.steps[l, n]
    radiate_branch(downlink, l)


@step
def judge(encoder: Encoder, k: int, bytewise: float) -> tuple[float, int]:
    """What the draft would gain, net of its bits and power, and the bytes that it would add.

    `bytewise` is how far, from 0 to 1, a packet costs its whole bytes and not just its bits.
    """
    downlink, _, contents, draft = encoder
    gain, growth = utility(downlink, k) - utility(downlink, -1), 0
    for l in range(draft.classes.size):
        if draft.classes[l] or contents.classes[l, k]:
            longer = draft.length[l] - contents.length[l]
            bits = bytewise * 8 * longer + (1 - bytewise) * (draft.bits[l] - contents.bits[l])
            gain -= draft.price[l] * _LN2 * bits
            gain -= power_cost(downlink, k, l, draft.power[l], draft.diagonal[l])
            growth += longer
    return gain, growth


@step
def keep(encoder: Encoder, k: int) -> None:
    """Make the draft stream k."""
    downlink, _, contents, draft = encoder
    accept_candidate(downlink, k)
    for l in range(draft.classes.size):
        if draft.classes[l] or contents.classes[l, k]:
            downlink.loads.each[l] += draft.power[l] - branch_power(downlink, k, l)
            commit(
                contents,
                l,
                k,
                draft.classes[l],
                draft.branch_bits[l],
                (draft.bits[l], draft.length[l]),
            )
            for n in range(contents.steps.shape[1]):
                x, y = draft.indices[l, n, 0], draft.indices[l, n, 1]
                contents.indices[l, k, n, 0], contents.indices[l, k, n, 1] = x, y
                downlink.precoder.each[k, l, n] = complex(x, y) * (
                    contents.steps[l, n] * (draft.classes[l] > 0)
                )


@step
def branch_worth(downlink: Downlink, k: int, l: int) -> float:
    """The weighted power with which the users hear a branch."""
    heard_power = filled(downlink.root, 0.0)
    for j in tiles(downlink.root):
        heard = filled(downlink.root, 0j)
        for n in range(downlink.channel.shape[1]):
            heard = mul_add(downlink.precoder.each[k, l, n], downlink.channel[l, n, j], heard)
        heard_power += abs2(heard * downlink.root[j])
    return total(heard_power)


@inlined
def _drop_weak_branch(downlink: Downlink, draft: Draft, k: int) -> None:
    least, chosen = np.inf, -1
    for l in range(draft.classes.size):
        if draft.classes[l]:
            worth = branch_worth(downlink, k, l) * uniform(draft.random) ** 3
            if worth < least:
                least, chosen = worth, l
    if chosen >= 0:
        draft.classes[chosen] = 0


@inlined
def _add_useful_branch(
    downlink: Downlink, contents: Contents, draft: Draft, k: int, amplitude: float
) -> None:
    """Prefer an AP whose channel is in line with what the stream still gets wrong."""
    root, channel, error = downlink.root, downlink.channel, downlink.candidate
    own = downlink.received.each[k, k]
    aim = filled(root, own * (amplitude / abs(own)) if own != 0 else complex(amplitude))
    for j in tiles(root):
        error[j] = (where(lane_numbers(root[j]) == k - j, aim, 0) - downlink.received[k, j]) * (
            root[j] * root[j]
        )
    most, chosen, power = 0.0, -1, 0.0
    for l in range(channel.shape[0]):
        if contents.classes[l, k] or not draft.allowed[l, k]:
            continue
        pull, strength = 0.0, filled(root, 0.0)
        for n in range(channel.shape[1]):
            overlap = filled(root, 0j)
            for j in tiles(root):
                overlap = mul_add(conj(channel[l, n, j]), error[j], overlap)
                strength += abs2(channel[l, n, j]) * (root[j] * root[j])
            pull += total(overlap).real ** 2 + total(overlap).imag ** 2
        stiffness = total(strength) + downlink.multipliers.each[l]
        worth = pull / stiffness * uniform(draft.random) ** 3
        if worth > most:
            most, chosen, power = worth, l, pull / stiffness**2
    if chosen >= 0:  # other branches will lean on it, so expect more than it would carry alone
        draft.classes[chosen] = costs.class_for_power(contents.steps[chosen], 8 * power)
