"""The encoder of one sample. It maximizes utility − price·length − Σ λ·power.

An attempt first *settles* the APs' steps, and then *polishes* with the steps fixed. The result is
the best state within the limits that any attempt has passed through.
"""

from typing import NamedTuple

import numpy as np

from cfquant.backends.simd.jit import Array, apart, entry, step
from cfquant.fronthaul.codec.costs import FEW_BRANCHES, MOVES
from cfquant.fronthaul.codec.model import CLASSES, RAMPS
from cfquant.fronthaul.codec.narrow import moves, settling, sharing
from cfquant.fronthaul.codec.narrow.contents import Contents, fits, room_in
from cfquant.fronthaul.codec.narrow.downlink import load, receive, utility
from cfquant.fronthaul.codec.narrow.moves import Encoder, Proposal
from cfquant.fronthaul.codec.narrow.search import open_room
from cfquant.fronthaul.codec.narrow.sharing import Shares, affordable
from cfquant.fronthaul.codec.narrow.weighting import adapt_multiplier
from cfquant.fronthaul.codec.orders import uniform
from cfquant.fronthaul.codec.writing import Writer, write_codec

# The encoder's numbers were tuned on validation draws. None is part of the format.
_STRICT_FROM = 0.6  # the share of polishing after which the limits are hard
_PUSH = 0.3  # how fast the log price then moves, for each pass
_MOST_EXTRA_PASSES = 50
_FEW_COEFFICIENTS = 512
_MOST_UNSPENT = 0.05  # of the budget


class Job(NamedTuple):
    """The inputs behind one sample axis, at power = noise = 1."""

    channel: Array  # (S, K, L, N)
    errors: Array  # (S, K, L, N, N), or empty
    precoder: Array  # (S, L, N, K): the start
    priority: Array  # (S, K)
    allowed: Array  # (S, L, K)
    limit: Array  # (S, L + 1): the bytes of each packet, and then of all
    effort: float


class Best(NamedTuple):
    """The result so far."""

    out: Array  # uint8: the packets end to end
    length: Array  # (L,)
    utility: Array  # (1,)
    state: Array  # (3,): of the `Writer`
    weights: Array  # (CLASSES,): for the same


def new_best(size: int, aps: int) -> Best:
    """Empty packets, with room for this many bytes."""
    out, length, state = np.zeros(size, np.uint8), np.zeros(aps, np.int64), np.zeros(3, np.int64)
    return Best(out, length, np.full(1, -np.inf), state, np.zeros(CLASSES, np.int64))


@step
def _encode(encoder: Encoder, shares: Shares, best: Best, job: Job, s: int) -> None:
    """One attempt serves a large network, where a price settles since each branch is a small share.

    Any other also gets attempts whose steps follow from the bytes. With few branches, those have
    ever fewer, and then more again under steep ramps, which leave the first antennas near silence.
    """
    contents, (aps, antennas) = encoder.contents, shares.error_costs.shape
    longest, capped, branches = 0, False, job.allowed[s].size
    for l in range(aps):
        longest = max(longest, min(contents.limit[l], contents.limit[aps]))
        capped |= contents.limit[l] < contents.limit[aps]
    usual = max(min(affordable(contents.limit[aps], antennas), branches), 1.0)
    few = usual < FEW_BRANCHES
    cramped = (few and usual < branches) or affordable(longest, antennas) < 1.5

    most, ramp = np.inf, 0
    while ramp < RAMPS:
        _attempt(encoder, shares, best, job, s, most, ramp)
        if most == np.inf:
            spent = room_in(contents, aps) <= _MOST_UNSPENT * contents.limit[aps]
            if spent and not (few or capped or job.channel[s].size <= _FEW_COEFFICIENTS):
                break
            most = usual
        elif few and most >= 2 and not ramp:
            most = np.ceil(np.floor(most) / 2)
        elif cramped and antennas > 1:
            ramp = 2 * ramp + 1
            most = usual * np.sqrt(1 + ramp) if usual >= 1.5 or ramp > 1 else 1.0
        else:
            break


@step
def _attempt(
    encoder: Encoder, shares: Shares, best: Best, job: Job, s: int, most: float, ramp: int
) -> None:
    """Settle on at most this many branches and at least this ramp, or by price, and polish."""
    contents, aps, coefficients = encoder.contents, shares.error_costs.shape[0], job.channel[s].size
    rate = 4 * contents.limit[aps] / coefficients  # bits for each real number
    load(encoder.downlink, job.channel[s], job.errors[s], job.precoder[s], job.priority[s])
    settling.begin(encoder, shares, job.allowed[s], rate)
    usual = min(max(8 / rate, 2 * rate), 16.0) if most == np.inf else 16.0
    passes = max(int(usual * min(job.effort, 2.0)) + 1, 2)
    for done in range(passes):
        if most == np.inf:
            settling.steps_from_price(encoder, shares, done == 0)
            settling.round_afresh(encoder, shares, most)
            settling.follow_budget(encoder, shares)
        else:
            progress = done / (passes - 1)
            spare = settling.steps_from_bytes(encoder, shares, most, ramp, rate, progress)
            settling.round_afresh(encoder, shares, spare)
            _keep_if_best(encoder, best)
    # Moves are cheap in a small network, and with few bits, where they also gain most.
    polishing = min(max(max(18 / rate**3, 3.0), 3000 / coefficients), 160.0)
    _polish(encoder, shares, best, int(polishing * job.effort) + 1)
    sharing.rank_branches(encoder, shares)
    for l in range(aps + 1):  # the last resort
        while room_in(contents, l) < 0:
            sharing.drop_weakest(encoder, shares, l % aps, min(l + 1, aps))
    _keep_if_best(encoder, best)


@step
def _polish(encoder: Encoder, shares: Shares, best: Best, passes: int) -> None:
    """Try moves. In the later passes the limits are hard, and the prices push toward them."""
    downlink, _, contents, proposal = encoder
    aps, _, streams = downlink.channel.shape
    for l in range(aps + 1):
        shares.push[l] = 0
    for done in range(passes + _MOST_EXTRA_PASSES):
        extra = max(done - passes + 1, 0)
        if (
            extra
            and fits(contents)
            and room_in(contents, aps) <= 0.01 * extra * contents.limit[aps]
        ):
            break
        progress = min((done + 0.5) / passes, 1.0)
        strict = progress > _STRICT_FROM
        for k in range(streams):
            _move_prices(encoder, shares, strict, extra)
            moves.propose(encoder, k, MOVES[int(uniform(proposal.random) * len(MOVES))])
            gain, growth = moves.judge(encoder, k, progress / 2)
            if gain > 0 and not (strict and _overruns(encoder, k, growth)):
                moves.keep(encoder, k)
        for l in range(aps):
            adapt_multiplier(downlink, l, 0.0, 2 / np.sqrt(passes) / (1 + done))
        if strict:
            _keep_if_best(encoder, best)


@step
def _move_prices(encoder: Encoder, shares: Shares, strict: bool, extra: int) -> None:
    """An AP pays the common price, or its own if its link's cap needs a higher one."""
    contents, (aps, streams), common = encoder.contents, shares.worth.shape, 0.0
    for l in range(aps, -1, -1):
        if l < aps and contents.limit[l] >= contents.limit[aps]:
            encoder.proposal.price[l] = common
            continue
        room, push = room_in(contents, l), shares.push[l]
        if not strict:
            missed = -room / max(contents.limit[l], 1)
            shares.level[l] *= np.exp(min(max(8 * missed, -0.3), 0.3) / streams)
        elif room < 0:
            push = max(push, 0.0) + _PUSH * (1 + extra) / streams
        else:
            push = max(min(push, 0.0) - _PUSH / streams, -2.0) if room else 0.0
        shares.push[l] = push
        if l == aps:
            common = shares.level[l] * np.exp(min(push, 8.0))
        else:
            shares.level[l] = max(shares.level[l], 0.8 * shares.level[aps])
            encoder.proposal.price[l] = max(common, shares.level[l] * np.exp(min(push, 8.0)))


@step
def _overruns(encoder: Encoder, k: int, growth: int) -> bool:
    """Whether the proposal would take a length further past its limit."""
    contents, proposal, aps = encoder.contents, encoder.proposal, encoder.proposal.classes.size
    overruns = growth > max(room_in(contents, aps), 0)
    for l in range(aps):
        if proposal.classes[l] or contents.classes[l, k]:
            overruns |= proposal.length[l] > max(contents.limit[l], contents.length[l])
    return overruns


@apart
def _keep_if_best(encoder: Encoder, best: Best) -> None:
    """Write the packets if they fit, and are the best so far as the APs would radiate them."""
    downlink, contents = encoder.downlink, encoder.contents
    if not fits(contents):
        return
    receive(downlink, True)
    value, first = utility(downlink, -1), 0
    receive(downlink, False)
    if not value > best.utility[0]:
        return
    best.utility[0] = value
    for l, length in enumerate(contents.length):
        best.length[l] = length
        if length:
            header, own = (length, contents.exponent[l], contents.ramp[l]), slice(l, l + 1)
            writer, tables = Writer(best.out[first:], best.state), contents.costs.tables
            write_codec(
                writer, header, contents.classes[own], contents.indices[own], best.weights, tables
            )
            first += length


@entry
def compress(
    words: Array,
    memory: Array,
    s: int,
    job: Job,
    contents: Contents,
    proposal: Proposal,
    shares: Shares,
    best: Best,
) -> None:
    """Put the packets of sample s into `best`."""
    room = open_room(words, memory)
    for l in range(contents.limit.size):
        contents.limit[l] = job.limit[s, l]
    proposal.random[0] = 1
    _encode(Encoder(room.downlink, room.search, contents, proposal), shares, best, job, s)
