"""How one subcarrier's bytes are shared out: which branches go, and what steps a price gives."""

from typing import NamedTuple

import numpy as np

from cfquant.backends.simd.jit import Array, apart, inlined, step
from cfquant.fronthaul.codec.costs import (
    LEARNING,
    LEAST_BITS,
    SPREAD,
    STEP_RULE,
    SURVIVAL_BITS,
    class_for_power,
)
from cfquant.fronthaul.codec.model import CLASSES, EXPONENTS, FIRST_EXPONENT, RAMPS
from cfquant.fronthaul.codec.narrow.contents import Contents, commit, count_sent, measure, set_steps
from cfquant.fronthaul.codec.narrow.downlink import branch_power
from cfquant.fronthaul.codec.narrow.moves import Encoder, branch_worth
from cfquant.fronthaul.codec.writing import coarseness, density

_HEADER_BITS = 12.0
_BISECTIONS, _PRICE_OCTAVES = 11, 80.0


class Shares(NamedTuple):
    """What the last pass showed. Entry L of the longer arrays is for all packets together."""

    level: Array  # (L + 1,): the price at which each limit is met
    push: Array  # (L + 1,): the log of a factor on it, while the limits are hard
    error_costs: Array  # (L, N): the mean over an AP's branches
    rounded: Array  # (L,): the number of those
    rate_slope: Array  # (L,): Σ |p|²·(its ridge, apart from λ)
    unforeseen: Array  # (L,): bits for each branch, beyond `_predicted_bits`
    unit_price: Array  # (L,): log2 of the price at which the last antenna's step is 1
    powers: Array  # (L, K): of the branches, in squared steps of the first exponent, times SPREAD
    worth: Array  # (L, K): see `moves.branch_worth`


def new_shares(users: int, aps: int, antennas: int) -> Shares:
    """Room for one sample."""
    shapes = (aps + 1, aps + 1, (aps, antennas), aps, aps, aps, aps, (aps, users), (aps, users))
    return Shares._make(map(np.zeros, shapes))


@inlined
def affordable(size: float, antennas: int) -> float:
    """How many branches get enough bits from this many bytes."""
    return (8 * size - _HEADER_BITS) / (LEAST_BITS[0] + LEAST_BITS[1] * antennas)


@apart
def rank_branches(encoder: Encoder, shares: Shares) -> int:
    """Set the `worth` of the branches that are sent. Returns their number."""
    aps, streams = shares.worth.shape
    sent = 0
    for l in range(aps):
        sent += count_sent(encoder.contents, l)
        for k in range(streams):
            if encoder.contents.classes[l, k]:
                shares.worth[l, k] = branch_worth(encoder.downlink, k, l)
    return sent


@apart
def drop_weakest(encoder: Encoder, shares: Shares, first: int, last: int) -> None:
    """Take the branch of least `worth` at a range of APs out of its packet, and silence it."""
    contents, least, ap, stream = encoder.contents, np.inf, -1, -1
    for l in range(first, last):
        for k in range(contents.classes.shape[1]):
            if contents.classes[l, k] and (ap < 0 or shares.worth[l, k] < least):
                least, ap, stream = shares.worth[l, k], l, k
    commit(contents, ap, stream, 0, 0.0, measure(contents, ap, stream, 0, 0.0))
    for n in range(contents.steps.shape[1]):
        encoder.downlink.precoder.each[stream, ap, n] = 0


@apart
def choose_header(contents: Contents, shares: Shares, l: int, price: float, least: int) -> None:
    """The header with the least rounding error plus price·bits, as the pivots predict them."""
    antennas, count, now = contents.steps.shape[1], count_sent(contents, l), contents.ramp[l]
    row, costs = density(contents.length[l], contents.classes.shape[1] * antennas), contents.costs
    fewest = np.inf
    for ramp in range(max(now - 1, least), min(now + 3, RAMPS) if antennas > 1 else 1):
        error, octaves = _error_of(shares, l, ramp), 0.0
        for n in range(antennas):
            octaves += coarseness(ramp, n, antennas) / 2  # of the squared step
        nearest = exponent_for(np.log2(error / antennas), price)
        for exponent in range(max(nearest - 1, 0), min(nearest + 2, EXPONENTS)):
            finer = exponent + FIRST_EXPONENT
            bits = count * (finer * antennas - octaves)
            bits += costs.exponent[row, exponent] + costs.ramp[row, ramp]
            nats = count * error / price * np.exp2(-1.0 * finer) + np.log(2.0) * bits
            if nats < fewest:
                fewest, contents.exponent[l], contents.ramp[l] = nats, exponent, ramp


@step
def _error_of(shares: Shares, l: int, ramp: int) -> float:
    """What rounding a branch costs, if the last antenna's step is 1."""
    antennas, error = shares.error_costs.shape[1], 1e-100
    for n in range(antennas):
        error += shares.error_costs[l, n] * np.exp2(coarseness(ramp, n, antennas) / 2) / STEP_RULE
    return error


@step
def exponent_for(unit_price: float, price: float) -> int:
    """The symbol of the steps that suit a price. See `Shares.unit_price`."""
    exponent = unit_price - np.log2(price) - FIRST_EXPONENT + 0.5
    return int(min(exponent, EXPONENTS - 1.0)) if exponent > 0 else 0


@step
def fill_limits(encoder: Encoder, shares: Shares, easing: float) -> None:
    """Set the levels whose steps fill `easing` times the limits, by reverse water-filling."""
    contents, (aps, antennas), top = encoder.contents, shares.error_costs.shape, -np.inf
    for l in range(aps):
        shares.unit_price[l] = np.log2(_error_of(shares, l, contents.ramp[l]) / antennas)
        top, shares.level[l] = max(top, shares.unit_price[l]), 0
        _note_powers(encoder, shares, l)
    for l in range(aps + 1):
        if l == aps or contents.limit[l] < contents.limit[aps]:
            bits, highest = (
                8 * easing * contents.limit[l],
                top if l == aps else shares.unit_price[l],
            )
            shares.level[l] = _price_for(
                contents, shares, l % aps, min(l + 1, aps), bits, highest + 4
            )


@step
def calibrate(encoder: Encoder, shares: Shares, l: int) -> None:
    """Learn from AP l's packet what `_predicted_bits` leaves out."""
    contents, sent = encoder.contents, count_sent(encoder.contents, l)
    if sent:
        _note_powers(encoder, shares, l)
        missed = 8 * contents.length[l] - _predicted_bits(shares, l, contents.exponent[l])
        shares.unforeseen[l] += LEARNING * (missed / sent - shares.unforeseen[l])


@apart
def _note_powers(encoder: Encoder, shares: Shares, l: int) -> None:
    antennas = shares.error_costs.shape[1]
    middle = coarseness(encoder.contents.ramp[l], 0, antennas) / 4
    for k in range(shares.powers.shape[1]):
        power = branch_power(encoder.downlink, k, l)
        shares.powers[l, k] = power * (SPREAD / antennas * np.exp2(FIRST_EXPONENT - middle))


@apart
def _predicted_bits(shares: Shares, l: int, exponent: int) -> float:
    bits, product = 0.0, 1.0
    for k in range(shares.powers.shape[1]):
        product *= 1 + shares.powers[l, k] * (1 << exponent)
        if product > 1e100:
            bits, product = bits + np.log2(product), 1.0
    return shares.error_costs.shape[1] * (bits + np.log2(product))


@step
def _price_for(
    contents: Contents, shares: Shares, first: int, last: int, most: float, top: float
) -> float:
    """The least price, up to 2^top, at which a range of packets has at most this many bits.

    If there are too many branches for that, they keep enough to survive until some are dropped.
    """
    sent = 0
    for l in range(first, last):
        sent += count_sent(contents, l)
        most -= shares.unforeseen[l] * count_sent(contents, l)
    if not sent:
        return np.exp2(top - 12)
    most = max(
        most, SURVIVAL_BITS * shares.error_costs.shape[1] * sent / (1 + contents.ramp[first])
    )
    for halvings in range(1, _BISECTIONS + 1):
        lower, bits = top - _PRICE_OCTAVES / (1 << halvings), 0.0
        for l in range(first, last):
            price = max(np.exp2(lower), shares.level[l])
            bits += _predicted_bits(shares, l, exponent_for(shares.unit_price[l], price))
        top = lower if bits <= most else top
    return np.exp2(top)


@apart
def reclassify(encoder: Encoder, l: int) -> None:
    """Take up AP l's header, and guess the classes of its branches under the new steps."""
    contents, streams = encoder.contents, encoder.contents.classes.shape[1]
    set_steps(contents, l)
    for number in range(CLASSES):
        contents.counts[l, number] = 0
    for k in range(streams):
        power = branch_power(encoder.downlink, k, l)
        contents.classes[l, k] = class_for_power(contents.steps[l], power) if power > 0 else 0
        contents.counts[l, contents.classes[l, k]] += 1
    if not count_sent(contents, l):  # no move may ever measure this packet
        contents.bits[l] = contents.length[l] = 0
