"""The search over which branches to send: a move for each stream, and the verdict on it.

Between the two, the solver rounds every stream again on the branches that its move has left it. The
solver rounds an AP's last antenna first, and the format's first is the coarsest, so the solver sees
the antennas in reverse.
"""

import math
from typing import NamedTuple

import numpy as np

from cfquant.backends.simd.jit import Array, entry, inlined, step
from cfquant.fronthaul.codec.band.contents import BandContents, measure, row_of
from cfquant.fronthaul.codec.costs import (
    ADD,
    DROP,
    IMPOSSIBLE,
    MOVES,
    THRIFT,
    Costs,
    class_bits,
    class_for_power,
    fit_class,
)
from cfquant.fronthaul.codec.model import FIRST_SCALE
from cfquant.fronthaul.codec.orders import uniform
from cfquant.fronthaul.codec.writing import coarseness

_REVIVAL = 0.15  # the share of rounds that go to a silent stream, if there is one
_WIDTH = 21  # bits of the solver's grid: more than the last class has
_LN2 = math.log(2)


class Terms(NamedTuple):
    """What S samples of B bundles are offered in one round."""

    steps: Array  # (S, L, N)
    allowed: Array  # (S, L, K)
    price: Array  # (S, L): the nats of utility that a nat of packet costs
    multipliers: Array  # (S, B, L): λ, in nats
    limits: Array  # (S, L + 1): the bytes that a move may fill, in each packet and then in all
    most_load: float  # the same for an AP's power
    afresh: bool  # whether the steps are new, so that every stream is taken as it comes
    active: Array  # (S,): the others stay as they are


class Progress(NamedTuple):
    """What lasts from round to round. The first three are the solver's."""

    channel: Array  # (S, B, R, L, N)
    precoder: Array  # (S, B, L, N, K)
    received: Array  # (S, B, R, K)
    loads: Array  # (S, B, L)
    worth: Array  # (S, B, L, K): of keeping each branch, or of adding it if it is not sent
    trial: Array  # (S, B, L, K): the classes that the moves expect
    bits: Array  # (S, B, L, K): the solver's options for those, like the next
    loading: Array
    revived: Array  # (S, B): the silent stream on trial, or −1
    random: Array  # (S, 1) uint64


class Proposal(NamedTuple):
    """The solver's answer. See `problem.plan.Iterate`."""

    precoder: Array
    received: Array
    rate: Array
    error_costs: Array
    add_benefit: Array
    stream_benefit: Array
    slopes: Array  # (S, B, R): of the utility in each row's rate
    nats: Array  # (S, B): in its unit of utility


class NewStream(NamedTuple):
    """One stream as the packets would hold it."""

    classes: Array  # (L,)
    indices: Array  # (L, N, 2)
    index_bits: Array  # (L,)
    growth: Array  # (L,): of each packet, in bits
    coarser: Array  # (L, N): see `model.coarseness`


@entry
def choose(first: int, last: int, contents: BandContents, search: Progress, terms: Terms) -> None:
    """Set `trial` for a range of samples, and the solver's `bits` and `loading` for it."""
    _, bundles, aps, antennas, users = search.precoder.shape
    for s in range(first, last):
        for b in range(bundles * terms.active[s]):
            trial, search.revived[s, b] = search.trial[s, b], -1
            for l, k in np.ndindex(aps, users):
                trial[l, k] = contents.classes[s, b, l, k]
                if terms.afresh and trial[l, k]:
                    power = _power(search.precoder[s, b, l], k)
                    trial[l, k] = class_for_power(terms.steps[s, l], power)
            for k in range(0 if terms.afresh else users):
                _move(search, terms, s, b, k)
            if not terms.afresh and uniform(search.random[s]) < _REVIVAL:
                _revive(search, terms, s, b)
            for l, k in np.ndindex(aps, users):
                search.bits[s, b, l, k] = _WIDTH * (trial[l, k] > 0)
                if trial[l, k]:  # a value costs its code length, as a Gaussian of its class
                    spread = terms.steps[s, l, antennas - 1] * (1 << trial[l, k] - 1)
                    ridge = THRIFT * terms.price[s, l] / (2 ** (1 + FIRST_SCALE / 2) * spread**2)
                    search.loading[s, b, l, k] = np.log2(1 + ridge / terms.multipliers[s, b, l])


@inlined
def _power(block: Array, k: int) -> float:
    power = 0.0
    for n in range(block.shape[0]):
        power += block[n, k].real ** 2 + block[n, k].imag ** 2
    return power


@step
def _move(search: Progress, terms: Terms, s: int, b: int, k: int) -> None:
    """Perhaps drop a weak branch, and perhaps add one that is in line with what is still wrong."""
    trial, random, least, most = search.trial[s, b], search.random[s], np.inf, 0.0
    move, weak, useful = MOVES[int(uniform(random) * len(MOVES))], -1, -1
    for l in range(trial.shape[0]):
        score = search.worth[s, b, l, k] * uniform(random) ** 3
        if trial[l, k] and score < least:
            least, weak = score, l
        elif not trial[l, k] and terms.allowed[s, l, k] and score > most:
            most, useful = score, l
    if move & DROP and weak >= 0:
        trial[weak, k] = 0
    if move & ADD and weak >= 0 and useful >= 0:
        trial[useful, k] = 1 + int(2 * uniform(random))


@step
def _revive(search: Progress, terms: Terms, s: int, b: int) -> None:
    """Give a silent stream one branch. Silence has no gradient, so it is lent a signal."""
    channel, received, random = search.channel[s, b], search.received[s, b], search.random[s]
    (aps, users), most, ap, k, gain = search.trial.shape[2:], 0.0, -1, -1, 0.0
    for stream in range(users):
        silent, luck = True, uniform(random)
        for l in range(aps):
            silent &= _power(search.precoder[s, b, l], stream) == 0
        for l in range(aps if silent else 0):
            own = _power(channel[stream].T, l)
            score = own * (luck * uniform(random)) ** 3
            if terms.allowed[s, l, stream] and score > most:
                most, ap, k, gain = score, l, stream, own
    if ap >= 0:  # from a modest SINR up to what the AP could give
        power = min(3 * (1 + _power(received.T, k)) / gain, 1.0) ** (1 - uniform(random) ** 2)
        search.trial[s, b, ap, k] = class_for_power(terms.steps[s, ap], power)
        search.revived[s, b] = k
        for row in range(k, channel.shape[0], users):
            for n in range(channel.shape[2]):
                beam = channel[k, ap, n].conjugate() * np.sqrt(power / gain)
                received[row, k] += channel[row, ap, n] * beam


@entry
def judge(
    first: int,
    last: int,
    contents: BandContents,
    search: Progress,
    costs: Costs,
    terms: Terms,
    new: Proposal,
) -> None:
    """Keep the new streams of a range of samples that gain, net of their bits."""
    _, bundles, aps, antennas, users = search.precoder.shape
    indices, coarser = np.zeros((aps, antennas, 2), np.int32), np.zeros((aps, antennas), np.int64)
    proposal = NewStream(np.zeros(aps, np.int64), indices, np.zeros(aps), np.zeros(aps), coarser)
    for s in range(first, last):
        for l, n in np.ndindex(aps, antennas):
            coarser[l, n] = coarseness(contents.ramp[s, l], n, antennas)
        for b, k in np.ndindex(bundles * terms.active[s], users):
            revived, gain = search.revived[s, b], new.stream_benefit[s, b, k] * new.nats[s, b]
            for row in range(k, new.rate.shape[2] * (revived == k), users):  # it was only lent
                search.received[s, b, row, k] = 0
                gain += _LN2 * new.rate[s, b, row] * new.slopes[s, b, row]
            if revived < 0 or revived == k:  # the others have made room for that signal
                cost = _read_stream(contents, costs, search, terms, new, proposal, s, b, k)
                if terms.afresh or gain > cost:
                    _adopt(contents, search, new, proposal, s, b, k)
            for l in range(aps):
                if not contents.classes[s, b, l, k]:
                    search.worth[s, b, l, k] = new.add_benefit[s, b, l, k]
        for l in range(aps * terms.active[s]):
            measure(contents, costs, s, l)


@step
def _read_stream(
    contents: BandContents,
    costs: Costs,
    search: Progress,
    terms: Terms,
    new: Proposal,
    proposal: NewStream,
    s: int,
    b: int,
    k: int,
) -> float:
    """Put a new stream into the proposal.

    Returns the cost of its further bits, or ∞ past a limit.
    """
    (aps, antennas), cost, longer, total = proposal.coarser.shape, 0.0, 0, 0
    for l in range(aps):
        old, uses = contents.classes[s, b, l, k], contents.uses[s, l, k]
        number, bits, power = 0, 0.0, _power(new.precoder[s, b, l], k)
        row = row_of(contents, max(contents.length[s, l], 1))
        uses[old] -= 1
        if power > 0:
            for n in range(antennas):
                index = new.precoder[s, b, l, antennas - 1 - n, k] * (1 / terms.steps[s, l, n])
                proposal.indices[l, n, 0], proposal.indices[l, n, 1] = (
                    np.rint(index.real),
                    np.rint(index.imag),
                )
            guess = search.trial[s, b, l, k]
            number, bits = fit_class(
                costs, row, uses, proposal.coarser[l], proposal.indices[l], guess
            )
        proposal.classes[l], proposal.index_bits[l] = number, bits
        growth = bits - contents.index_bits[s, b, l, k] * (old > 0)
        if number != old:
            growth += class_bits(costs, row, uses, number) - class_bits(costs, row, uses, old)
        uses[old] += 1
        proposal.growth[l], cost = growth, cost + _LN2 * terms.price[s, l] * growth
        before, after = (
            np.ceil(contents.bits[s, l] / 8),
            np.ceil((contents.bits[s, l] + growth) / 8),
        )
        longer, total = longer + after - before, total + after
        rise = power - _power(search.precoder[s, b, l], k)
        overloads = rise > max(terms.most_load - search.loads[s, b, l], 0.0)
        if overloads or bits >= IMPOSSIBLE or after > max(before, terms.limits[s, l]):
            cost = np.inf
    return np.inf if longer > 0 and total > terms.limits[s, aps] else cost


@step
def _adopt(
    contents: BandContents,
    search: Progress,
    new: Proposal,
    proposal: NewStream,
    s: int,
    b: int,
    k: int,
) -> None:
    """Make the proposal stream k."""
    for row in range(search.received.shape[2]):
        search.received[s, b, row, k] = new.received[s, b, row, k]
    for l, number in enumerate(proposal.classes):
        contents.uses[s, l, k, contents.classes[s, b, l, k]] -= 1
        contents.uses[s, l, k, number] += 1
        contents.classes[s, b, l, k], contents.index_bits[s, b, l, k] = (
            number,
            proposal.index_bits[l],
        )
        contents.bits[s, l] += proposal.growth[l]
        block, worth = search.precoder[s, b, l], 0.0
        search.loads[s, b, l] += _power(new.precoder[s, b, l], k) - _power(block, k)
        for n in range(block.shape[0]):
            block[n, k] = value = new.precoder[s, b, l, n, k]
            worth += new.error_costs[s, b, l, n, k] * (value.real**2 + value.imag**2)
            for part in range(2):
                contents.indices[s, b, l, k, n, part] = proposal.indices[l, n, part]
        search.worth[s, b, l, k] = worth * new.nats[s, b]
