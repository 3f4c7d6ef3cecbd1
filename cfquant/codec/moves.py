"""One move of the encoder: round a stream again, perhaps with other APs, and judge the result."""

import math
from typing import NamedTuple

import numpy as np

from cfquant.codec import audience as users
from cfquant.codec import ledger as book
from cfquant.codec.audience import Audience
from cfquant.codec.ledger import IMPOSSIBLE, Ledger
from cfquant.codec.search import LARGEST_INDEX, UNIFORM, Search, prepare
from cfquant.quantizer.compiled import Codebooks
from cfquant.simd.across import lane_numbers, total
from cfquant.simd.jit import Array, inlined, step
from cfquant.simd.lanes import abs2, conj, mul_add, where
from cfquant.simd.tables import filled, tiles

KEEP, DROP, ADD, SWAP = range(4)  # what a move does to a stream's set of APs

_LN2 = math.log(2)
_STIFFNESS = 2.5  # see `audience.weigh`
_THRIFT = 1.4  # on the price inside the search, since small indices also lower a branch's class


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
    exposure: Array  # (L,): the mean of the paper's D_l
    pivot_sums: Array  # (L, N): of the streams kept in this pass
    pivot_counts: Array  # (L,)
    rate_slope: Array  # (L,): Σ |p|²·(its ridge for the rate)
    random: Array  # (1,) uint64


class Encoder(NamedTuple):
    """Everything about one sample."""

    audience: Audience
    search: Search
    ledger: Ledger
    draft: Draft
    books: Codebooks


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
        exposure=np.zeros(aps),
        pivot_sums=np.zeros((aps, antennas)),
        pivot_counts=np.zeros(aps),
        rate_slope=np.zeros(aps),
        random=np.zeros(1, np.uint64),
    )


@step
def propose(encoder: Encoder, k: int, move: int, price: float) -> None:
    """Round stream k into the draft. `price` is the utility that a nat of packet costs."""
    audience, search, ledger, draft, books = encoder
    aps, antennas, _ = audience.channel.shape
    amplitude = users.weigh(audience, k, _STIFFNESS)
    for l in range(aps):
        draft.classes[l] = ledger.classes[l, k]
    if move & DROP:
        _drop_weak_branch(audience, draft, k)
    if move & ADD:
        _add_useful_branch(audience, ledger, draft, k, amplitude)

    count = 0
    for place in range(aps):
        l = draft.order[place]
        for n in range(antennas if draft.classes[l] else 0):
            users.enlist(search, count, audience, l, n)
            search.step.each[count], search.bits.each[count] = ledger.steps[l, n], UNIFORM
            search.reach.each[count] = LARGEST_INDEX
            for_rate = _THRIFT * price * book.curvature(ledger, l, n, draft.classes[l])
            search.ridge.each[count] = audience.multipliers.each[l] + for_rate
            count += 1
    prepare(search, count)
    users.round_stream(search, count, audience, k, amplitude, users.uniform(draft.random), books)

    users.clear_candidate(audience)
    count = 0
    for place in range(aps):
        l = draft.order[place]
        draft.power[l] = draft.branch_bits[l] = 0
        if draft.classes[l]:
            _take_branch(audience, search, ledger, draft, l, count)
            count += antennas
        if draft.classes[l] or ledger.classes[l, k]:
            draft.bits[l], draft.length[l] = book.quote(
                ledger, l, k, draft.classes[l], draft.branch_bits[l]
            )


@inlined
def _take_branch(
    audience: Audience, search: Search, ledger: Ledger, draft: Draft, l: int, first: int
) -> None:
    """Copy AP l's part of the search's result into the draft, and add it to the candidate."""
    antennas, power = audience.channel.shape[1], 0.0
    for n in range(antennas):
        index = search.values.each[first + n]
        draft.indices[l, n, 0], draft.indices[l, n, 1] = index.real, index.imag
        power += (index.real**2 + index.imag**2) * ledger.steps[l, n] ** 2
    branch_class, bits = book.fit_class(ledger, l, draft.indices[l], draft.classes[l])
    if not (power > 0 and bits < IMPOSSIBLE):
        draft.classes[l] = 0
        return
    draft.classes[l], draft.branch_bits[l], draft.power[l] = branch_class, bits, power
    for n in range(antennas):
        users.radiate(audience, l, n, search.values.each[first + n] * ledger.steps[l, n])


@step
def judge(encoder: Encoder, k: int, price: float, bytewise: float) -> tuple[float, int]:
    """What the draft would gain, net of its bits and power, and the bytes that it would add.

    `bytewise` is how far, from 0 to 1, a packet costs its whole bytes and not just its bits.
    """
    audience, _, ledger, draft, _ = encoder
    gain, growth = users.utility(audience, k) - users.utility(audience, -1), 0
    for l in range(draft.classes.size):
        if draft.classes[l] or ledger.classes[l, k]:
            longer = draft.length[l] - ledger.length[l]
            gain -= (
                price
                * _LN2
                * (bytewise * 8 * longer + (1 - bytewise) * (draft.bits[l] - ledger.bits[l]))
            )
            gain -= users.power_cost(audience, k, l, draft.power[l], draft.exposure[l])
            growth += longer
    return gain, growth


@step
def keep(encoder: Encoder, k: int) -> None:
    """Make the draft stream k."""
    audience, _, ledger, draft, _ = encoder
    users.admit(audience, k)
    for l in range(draft.classes.size):
        if draft.classes[l] or ledger.classes[l, k]:
            audience.loads.each[l] += draft.power[l] - users.branch_power(audience, k, l)
            book.enter(
                ledger,
                l,
                k,
                draft.classes[l],
                draft.branch_bits[l],
                (draft.bits[l], draft.length[l]),
            )
            for n in range(ledger.steps.shape[1]):
                x, y = draft.indices[l, n, 0], draft.indices[l, n, 1]
                ledger.indices[l, k, n, 0], ledger.indices[l, k, n, 1] = x, y
                audience.precoder.each[k, l, n] = complex(x, y) * (
                    ledger.steps[l, n] * (draft.classes[l] > 0)
                )


@step
def branch_worth(audience: Audience, k: int, l: int) -> float:
    """The weighted power with which the users hear a branch."""
    heard_power = filled(audience.root, 0.0)
    for j in tiles(audience.root):
        heard = filled(audience.root, 0j)
        for n in range(audience.channel.shape[1]):
            heard = mul_add(audience.precoder.each[k, l, n], audience.channel[l, n, j], heard)
        heard_power += abs2(heard * audience.root[j])
    return total(heard_power)


@inlined
def _drop_weak_branch(audience: Audience, draft: Draft, k: int) -> None:
    least, chosen = np.inf, -1
    for l in range(draft.classes.size):
        if draft.classes[l]:
            worth = branch_worth(audience, k, l) * users.uniform(draft.random) ** 3
            if worth < least:
                least, chosen = worth, l
    if chosen >= 0:
        draft.classes[chosen] = 0


@inlined
def _add_useful_branch(
    audience: Audience, ledger: Ledger, draft: Draft, k: int, amplitude: float
) -> None:
    """Prefer an AP whose channel is in line with what the stream still gets wrong."""
    root, channel, error = audience.root, audience.channel, audience.candidate
    own = audience.received.each[k, k]
    aim = filled(root, own * (amplitude / abs(own)) if own != 0 else complex(amplitude))
    for j in tiles(root):
        error[j] = (where(lane_numbers(root[j]) == k - j, aim, 0) - audience.received[k, j]) * (
            root[j] * root[j]
        )
    most, chosen, power = 0.0, -1, 0.0
    for l in range(channel.shape[0]):
        if ledger.classes[l, k] or not draft.allowed[l, k]:
            continue
        pull, strength = 0.0, filled(root, 0.0)
        for n in range(channel.shape[1]):
            overlap = filled(root, 0j)
            for j in tiles(root):
                overlap = mul_add(conj(channel[l, n, j]), error[j], overlap)
                strength += abs2(channel[l, n, j]) * (root[j] * root[j])
            pull += total(overlap).real ** 2 + total(overlap).imag ** 2
        stiffness = total(strength) + audience.multipliers.each[l]
        worth = pull / stiffness * users.uniform(draft.random) ** 3
        if worth > most:
            most, chosen, power = worth, l, pull / stiffness**2
    if chosen >= 0:  # other branches will lean on it, so expect more than it would carry alone
        draft.classes[chosen] = book.class_for_power(ledger, chosen, 8 * power)
