"""The passes that round every stream afresh, while the APs' λ and steps adapt.

The steps can follow a price, which follows the budget slowly. That gives the best packets where it
converges. But if the bytes are over because there are too many branches, or the price starts far
off, it coarsens the steps until all rounds to zero. Steps that follow from the bytes cannot do so.
"""

import numpy as np

from cfquant.backends.simd.jit import Array, apart, step
from cfquant.fronthaul.codec.costs import (
    ADD,
    FIRST_UNFORESEEN,
    KEEP,
    MOST_COARSER,
    MOST_FINER,
    MOST_PRICE,
    STEP_RULE,
)
from cfquant.fronthaul.codec.narrow import moves, sharing
from cfquant.fronthaul.codec.narrow.contents import count_sent, room_in
from cfquant.fronthaul.codec.narrow.downlink import receive, turn_down
from cfquant.fronthaul.codec.narrow.moves import Encoder
from cfquant.fronthaul.codec.narrow.sharing import Shares, affordable, exponent_for
from cfquant.fronthaul.codec.narrow.weighting import (
    MULTIPLIER_GAIN,
    adapt_multiplier,
    update_weights,
)
from cfquant.fronthaul.codec.orders import insert_sorted

# These were tuned on validation draws.
_NARROWING = 0.4  # the share of the passes in which branches and bytes fall to their limits
_FIRST_RATE = 2.0  # bits for each real number, from which the bytes fall
_MOST_LOAD = 2.0


@step
def begin(encoder: Encoder, shares: Shares, allowed: Array, rate: float) -> None:
    """Guess a price and the pivots for the precoder that was loaded."""
    downlink, _, contents, proposal = encoder
    aps, antennas, streams = downlink.channel.shape
    # Where interference rules, bits buy SINR in proportion. Where noise does, they soon buy little.
    price = 3 * update_weights(downlink, proposal.diagonal) / (8 * contents.limit[aps])
    price, costs = price * np.exp2(-1.2 * max(rate - 1.5, 0.0)), 0.0
    for l in range(aps):
        costs += (proposal.diagonal[l] + downlink.multipliers.each[l]) * downlink.loads.each[l]
    shares.level[aps] = min(price, 0.3 * costs * 4.0**-rate / (aps * antennas * streams)) + 1e-30
    for l in range(aps):
        contents.index_bits[l] = contents.bits[l] = contents.ramp[l] = shares.level[l] = 0
        contents.length[l], shares.unforeseen[l] = contents.limit[aps] // aps, FIRST_UNFORESEEN
        for k in range(streams):
            contents.branch_bits[l, k], proposal.allowed[l, k] = 0, allowed[l, k]
        pivot = 0.01 * proposal.diagonal[l] + downlink.multipliers.each[l]
        for n in range(antennas):
            shares.error_costs[l, n] = pivot
        pivot += shares.level[aps] * streams * antennas
        contents.exponent[l] = exponent_for(np.log2(pivot / STEP_RULE), shares.level[aps])
        sharing.reclassify(encoder, l)
        # The APs that are heard most are rounded first, so that the others can make up for them.
        insert_sorted(proposal.order, l, proposal.diagonal, l)


@step
def steps_from_price(encoder: Encoder, shares: Shares, first: bool) -> None:
    """Give each AP the header that suits the common price."""
    aps = shares.error_costs.shape[0]
    update_weights(encoder.downlink, encoder.proposal.diagonal)
    for l in range(aps):
        encoder.proposal.price[l] = shares.level[aps]
        if not first and count_sent(encoder.contents, l):
            sharing.choose_header(encoder.contents, shares, l, shares.level[aps], 0)
        sharing.reclassify(encoder, l)


@step
def follow_budget(encoder: Encoder, shares: Shares) -> None:
    """Move the common price.

    Halving it buys about a bit for each coefficient that is sent. A steep rise would drop branches
    that never return, and a steep fall is harmless only while most are sent.
    """
    (aps, antennas), sent = shares.error_costs.shape, 1.0
    for l in range(aps):
        sent += antennas * shares.rounded[l]
    octaves = -0.5 * 8 * room_in(encoder.contents, aps) / sent
    steepest = 0.5 + 2 * encoder.contents.limit[aps] / (antennas * shares.worth.size)
    shares.level[aps] *= np.exp2(min(max(octaves, -steepest), 0.5))


@step
def steps_from_bytes(
    encoder: Encoder, shares: Shares, most: float, ramp: int, rate: float, progress: float
) -> float:
    """Head for `most` branches, and steps that fill the limits. Returns how many may be added."""
    downlink, _, contents, proposal = encoder
    (aps, antennas), rest = shares.error_costs.shape, max(1 - progress / _NARROWING, 0.0)
    most *= max(shares.worth.size / most, 1.0) ** rest
    sent = _prune(encoder, shares, most, rest)
    turn_down(downlink, _MOST_LOAD)
    slopes = update_weights(downlink, proposal.diagonal)
    for l in range(aps):
        now, price = contents.exponent[l], max(shares.level[l], shares.level[aps])
        if progress and count_sent(contents, l):
            sharing.choose_header(contents, shares, l, price, ramp)
        contents.exponent[l], contents.ramp[l] = now, max(contents.ramp[l], ramp)  # only the ramp
    sharing.fill_limits(encoder, shares, max(_FIRST_RATE / rate, 1.0) ** rest)

    # Pivots from before any rounding was heard can ask for more than all the bits are worth.
    highest = MOST_PRICE * slopes / max(sent * antennas, 1) + 1e-100
    for l in range(aps):
        now, price = contents.exponent[l], max(shares.level[l], shares.level[aps])
        wanted = exponent_for(shares.unit_price[l], price)
        held = min(max(wanted, now - MOST_COARSER), now + MOST_FINER)
        contents.exponent[l] = held if progress else wanted
        shares.level[l] = min(shares.level[l], 4 * highest)
        proposal.price[l] = max(shares.level[l], min(shares.level[aps], highest)) * (progress > 0)
        sharing.reclassify(encoder, l)
    shares.level[aps] = min(shares.level[aps], highest)
    return most - sent


@step
def _prune(encoder: Encoder, shares: Shares, most: float, rest: float) -> int:
    """Drop the branches that a link cannot bear, and all past `most`. Returns how many are left."""
    contents, (aps, antennas) = encoder.contents, shares.error_costs.shape
    before = sent = sharing.rank_branches(encoder, shares)
    for l in range(aps):
        each = max(affordable(contents.limit[l], antennas), 1.0)
        each *= max(shares.worth.shape[1] / each, 1.0) ** rest
        while contents.limit[l] < contents.limit[aps] and count_sent(contents, l) > each:
            sharing.drop_weakest(encoder, shares, l, l + 1)
            sent -= 1
    while sent > most:
        sharing.drop_weakest(encoder, shares, 0, aps)
        sent -= 1
    if sent < before:
        receive(encoder.downlink, False)
    return sent


@apart
def round_afresh(encoder: Encoder, shares: Shares, spare: float) -> None:
    """One pass, which may add `spare` branches. It measures the pivots, and moves each λ."""
    downlink, search, contents, proposal = encoder
    aps, antennas, streams = downlink.channel.shape
    for l in range(aps):
        shares.rate_slope[l] = shares.rounded[l] = 0
    for k in range(streams):
        # What was dropped may be worth having after all.
        ample = 0.1 * contents.limit[aps] < room_in(contents, aps) < contents.limit[aps]
        if spare >= 1 and (ample or downlink.signal.each[k] == 0):
            moves.propose(encoder, k, ADD)
            if moves.judge(encoder, k, 0.0)[0] > 0:
                moves.keep(encoder, k)
                spare -= 1
        moves.propose(encoder, k, KEEP)
        first = 0
        for l in proposal.order:
            if contents.classes[l, k]:
                shares.rounded[l] += 1
                for n in range(antennas):
                    value = search.values.each[first + n] * contents.steps[l, n]
                    ridge = search.ridge.each[first + n] - downlink.multipliers.each[l]
                    shares.rate_slope[l] += ridge * (value.real**2 + value.imag**2)
                    change = search.error_costs.each[first + n] - shares.error_costs[l, n]
                    shares.error_costs[l, n] += change / shares.rounded[l]
                first += antennas
        moves.keep(encoder, k)
    for l in range(aps):
        adapt_multiplier(downlink, l, shares.rate_slope[l], MULTIPLIER_GAIN)
        sharing.calibrate(encoder, shares, l)
