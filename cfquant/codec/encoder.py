"""The encoder's passes over the streams of one sample.

It maximizes utility − price·length − Σ λ·power. While it *settles*, every stream is rounded afresh
in each pass, and the price, the APs' λ and their steps adapt. While it *polishes*, the steps are
fixed, and a move is kept only if it gains.
"""

from typing import NamedTuple

import numpy as np

from cfquant.codec import audience as users
from cfquant.codec import ledger as book
from cfquant.codec import moves
from cfquant.codec.ledger import Ledger, spent
from cfquant.codec.model import CLASSES, EXPONENTS, FIRST_EXPONENT, RAMPS, Tables
from cfquant.codec.moves import ADD, DROP, KEEP, SWAP, Draft, Encoder
from cfquant.codec.writing import Writer, coarseness, density, write_codec
from cfquant.quantizer.compiled import Codebooks
from cfquant.simd.jit import Array, entry, step

# The encoder's numbers were tuned on validation draws. None is part of the format.
_STEP_RULE = 10.0  # step² = this·price/pivot. Plain rounding would want 6; the search does better
_MOVES = (DROP, DROP, DROP, ADD, ADD, ADD, SWAP, SWAP, KEEP, KEEP)
_STRICT_FROM = 0.6  # the share of polishing after which the budget is a hard limit
_PUSH = 0.3  # how fast the log price then moves, for each pass
_MOST_EXTRA_PASSES = 50


class Job(NamedTuple):
    """The inputs behind one sample axis, at power = noise = 1."""

    channel: Array  # (S, K, L, N)
    precoder: Array  # (S, L, N, K): the start
    priority: Array  # (S, K)
    allowed: Array  # (S, L, K)
    budget: Array  # (S,) bytes
    effort: float


@step
def _encode(encoder: Encoder, job: Job, s: int) -> None:
    budget, coefficients = job.budget[s], job.channel[s].size
    rate = 4 * budget / coefficients  # bits for each real number
    price = _begin(encoder, job, s, rate)
    settling = int(min(max(8 / rate, 2 * rate), 16.0) * min(job.effort, 2.0)) + 1
    for done in range(settling):
        price = _settle(encoder, price, budget, done == settling - 1)
    # Moves are cheap in a small network, and with few bits, where they also gain most.
    polishing = min(max(max(18 / rate**3, 3.0), 3000 / coefficients), 160.0)
    _polish(encoder, price, budget, int(polishing * job.effort) + 1)
    while spent(encoder.ledger) > budget:
        _drop_weakest(encoder)


@step
def _begin(encoder: Encoder, job: Job, s: int, rate: float) -> float:
    """Load sample s. Returns a first price."""
    audience, _, ledger, draft, _ = encoder
    aps, antennas, streams = audience.channel.shape
    users.load(audience, job.channel[s], job.precoder[s], job.priority[s])
    draft.random[0] = 1
    heard = users.survey(audience, draft.exposure)
    # Where interference rules, bits buy SINR in proportion. Where noise does, they soon buy little.
    price = 3 * heard / (8 * job.budget[s]) * 2.0 ** (-1.2 * max(rate - 1.5, 0.0))
    costs = 0.0
    for l in range(aps):
        costs += (draft.exposure[l] + audience.multipliers.each[l]) * audience.loads.each[l]
    price = min(price, 0.3 * costs * 4.0**-rate / job.channel[s].size) + 1e-30
    for l in range(aps):
        ledger.index_bits[l] = ledger.bits[l] = 0
        ledger.length[l] = job.budget[s] // aps
        for k in range(streams):
            ledger.branch_bits[l, k], draft.allowed[l, k] = 0, job.allowed[s, l, k]
        pivot = 0.01 * draft.exposure[l] + audience.multipliers.each[l] + price * streams * antennas
        ledger.exponent[l], ledger.ramp[l] = _exponent_for(_STEP_RULE * price / pivot), 0
        # The most exposed APs are rounded first, so that the others can make up for their errors.
        place = l
        while place > 0 and draft.exposure[draft.order[place - 1]] < draft.exposure[l]:
            draft.order[place], place = draft.order[place - 1], place - 1
        draft.order[place] = l
    return price


@step
def _exponent_for(squared_step: float) -> int:
    return int(
        min(max(0.5 - np.log2(squared_step + 1e-300) - FIRST_EXPONENT, 0.0), EXPONENTS - 1.0)
    )


@step
def _settle(encoder: Encoder, price: float, budget: int, last: bool) -> float:
    """One pass. Returns the next price."""
    audience, search, ledger, draft, _ = encoder
    aps, antennas, streams = audience.channel.shape
    users.survey(audience, draft.exposure)
    for l in range(aps):
        _reclassify(encoder, l)
    for k in range(streams):
        # What was dropped may be worth having after all.
        if audience.signal.each[k] == 0 or 0 < spent(ledger) < 0.9 * budget:
            moves.propose(encoder, k, ADD, price)
            if moves.judge(encoder, k, price, 0.0)[0] > 0:
                moves.keep(encoder, k)
        moves.propose(encoder, k, KEEP, price)
        first = 0
        for l in draft.order:
            if ledger.classes[l, k]:
                draft.pivot_counts[l] += 1
                for n in range(antennas):
                    draft.pivot_sums[l, n] += search.pivots.each[first + n]
                    index = search.values.each[first + n]
                    for_rate = search.ridge.each[first + n] - audience.multipliers.each[l]
                    draft.rate_slope[l] += (
                        for_rate * (index.real**2 + index.imag**2) * ledger.steps[l, n] ** 2
                    )
                first += antennas
        moves.keep(encoder, k)

    # Halving the price buys about a bit for each coefficient that is sent. A steep rise would
    # drop branches that never return, and a steep fall is harmless only while most are sent.
    sent = 1.0
    for l in range(aps):
        sent += antennas * draft.pivot_counts[l]
    octaves = 0.5 * 8 * (spent(ledger) - budget) / sent
    price *= 2.0 ** min(max(octaves, -0.5 - 2 * budget / (aps * antennas * streams)), 0.5)
    for l in range(aps):
        users.adapt_multiplier(audience, l, draft.rate_slope[l], users.MULTIPLIER_GAIN)
        if draft.pivot_counts[l] and not last:
            _choose_steps(ledger, draft, l, price)
    return price


@step
def _reclassify(encoder: Encoder, l: int) -> None:
    """Take up AP l's new steps, and clear its statistics."""
    audience, _, ledger, draft, _ = encoder
    book.set_steps(ledger, l)
    draft.pivot_counts[l] = draft.rate_slope[l] = 0
    for n in range(ledger.steps.shape[1]):
        draft.pivot_sums[l, n] = 0
    for number in range(CLASSES):
        ledger.counts[l, number] = 0
    for k in range(ledger.classes.shape[1]):
        power = users.branch_power(audience, k, l)
        ledger.classes[l, k] = book.class_for_power(ledger, l, power) if power > 0 else 0
        ledger.counts[l, ledger.classes[l, k]] += 1
    if ledger.counts[l, 0] == ledger.classes.shape[1]:  # no move may ever price this packet
        ledger.bits[l] = ledger.length[l] = 0


@step
def _choose_steps(ledger: Ledger, draft: Draft, l: int, price: float) -> None:
    """The header with the least rounding error plus price·bits, as the pivots predict them."""
    antennas, count = ledger.steps.shape[1], draft.pivot_counts[l]
    row = density(ledger.length[l], ledger.classes.shape[1] * antennas)
    least = np.inf
    now = ledger.ramp[l]
    for ramp in range(max(now - 1, 0), min(now + 3, RAMPS) if antennas > 1 else 1):
        error, octaves = 0.0, 0.0
        for n in range(antennas):
            coarser = coarseness(ramp, n, antennas) / 2  # in octaves of the squared step
            error += draft.pivot_sums[l, n] * 2.0**coarser / (_STEP_RULE * price)
            octaves += coarser * count
        nearest = _exponent_for(count * antennas / error)
        for exponent in range(max(nearest - 1, 0), min(nearest + 2, EXPONENTS)):
            finer = exponent + FIRST_EXPONENT
            header = ledger.prices.exponent[row, exponent] + ledger.prices.ramp[row, ramp]
            nats = error * 2.0**-finer + np.log(2.0) * (finer * count * antennas - octaves + header)
            if nats < least:
                least, ledger.exponent[l], ledger.ramp[l] = nats, exponent, ramp


@step
def _polish(encoder: Encoder, price: float, budget: int, passes: int) -> None:
    """Try moves. In the later passes the budget is a hard limit, and the price pushes toward it."""
    audience, _, ledger, draft, _ = encoder
    aps, _, streams = audience.channel.shape
    push = 0.0
    for done in range(passes + _MOST_EXTRA_PASSES):
        if done >= passes and 0 <= budget - spent(ledger) <= budget * 0.01 * (done - passes + 1):
            break
        progress = min((done + 0.5) / passes, 1.0)
        strict = progress > _STRICT_FROM
        for k in range(streams):
            room = budget - spent(ledger)
            if not strict:
                price *= np.exp(min(max(-8 * room / budget, -0.3), 0.3) / streams)
            elif room < 0:
                push = max(push, 0.0) + _PUSH * (1 + max(done - passes + 1, 0)) / streams
            else:
                push = max(min(push, 0.0) - _PUSH / streams, -2.0) if room else 0.0
            pushed, draw = price * np.exp(min(push, 8.0)), users.uniform(draft.random)
            moves.propose(encoder, k, _MOVES[int(draw * len(_MOVES))], pushed)
            gain, growth = moves.judge(encoder, k, pushed, progress / 2)
            if gain > 0 and not (strict and growth > max(room, 0)):
                moves.keep(encoder, k)
        for l in range(aps):
            users.adapt_multiplier(audience, l, 0.0, 2 / np.sqrt(passes) / (1 + done))


@step
def _drop_weakest(encoder: Encoder) -> None:
    """The last resort that guarantees the budget."""
    audience, _, ledger, _, _ = encoder
    aps, antennas, streams = audience.channel.shape
    least, ap, stream = np.inf, -1, -1
    for l in range(aps):
        for k in range(streams):
            if ledger.classes[l, k] and (ap < 0 or moves.branch_worth(audience, k, l) < least):
                least, ap, stream = moves.branch_worth(audience, k, l), l, k
    book.enter(ledger, ap, stream, 0, 0.0, book.quote(ledger, ap, stream, 0, 0.0))
    for n in range(antennas):
        audience.precoder.each[stream, ap, n] = 0


@entry
def compress(
    words: Array,
    memory: Array,
    s: int,
    job: Job,
    ledger: Ledger,
    draft: Draft,
    books: Codebooks,
    tables: Tables,
    out: Array,
) -> None:
    """Write the packets of sample s end to end; `ledger.length` has their lengths."""
    room = users.open_room(words, memory)
    _encode(Encoder(room.audience, room.search, ledger, draft, books), job, s)
    first, state = 0, np.zeros(3, np.int64)
    for l, length in enumerate(ledger.length):
        if length:
            header, writer = (ledger.exponent[l], ledger.ramp[l]), Writer(out[first:], state)
            used = write_codec(writer, length, header, ledger.classes[l], ledger.indices[l], tables)
            if used > length:
                raise RuntimeError("a packet is longer than the encoder reckoned")
            first += length
