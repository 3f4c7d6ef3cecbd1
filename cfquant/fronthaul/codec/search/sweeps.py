"""The compiled entry. A *sweep* visits each stream of each bundle once."""

from typing import NamedTuple

import numpy as np

from cfquant.backends.simd.jit import Array, entry, inlined, step
from cfquant.fronthaul.bands.kernel.downlink import load, receive
from cfquant.fronthaul.bands.kernel.systems import form_gram
from cfquant.fronthaul.bands.kernel.weighting import adapt_multiplier, set_weights
from cfquant.fronthaul.bands.kernel.workspace import Arrays, Work, of_sample, open_work
from cfquant.fronthaul.codec.costs import Costs
from cfquant.fronthaul.codec.model import CLASSES
from cfquant.fronthaul.codec.search import moves
from cfquant.fronthaul.codec.search.contents import Contents, Counts, recount, room_in
from cfquant.fronthaul.codec.search.moves import ADD, DROP, KEEP, SWAP, Sample, Terms, uniform

# PROBE only finds the pivots. AFRESH takes each stream as it comes, since the steps are new.
# POLISH keeps the moves that gain, and STRICT only those that also keep to the limits.
PROBE, AFRESH, POLISH, STRICT = range(4)

# These were tuned on validation draws.
_MOVES = (DROP, DROP, DROP, ADD, ADD, ADD, SWAP, SWAP, KEEP, KEEP)
_PRICE_GAIN, _PUSH = (
    7.0,
    0.3,
)  # of the log price in a sweep: for a limit's miss, and when it is hard


class Orders(NamedTuple):
    """What a call is to do."""

    stage: int
    sweeps: Array  # (S,); a sample with fewer than 0 is left alone
    power_step: Array  # (S,): of λ in the load, for each sweep
    urgency: float  # a factor on how fast the price rises while a hard limit is broken


@entry
def run(
    words: Array,
    memory: Array,
    first: int,
    last: int,
    arrays: Arrays,
    terms: Terms,
    contents: Contents,
    costs: Costs,
    orders: Orders,
) -> None:
    """Sweep a range of samples, and leave their lengths and rates up to date."""
    work, (_, bundles, aps, antennas, nodes, users) = open_work(words, memory), arrays.channel.shape
    uses, firsts = np.zeros((aps, users, CLASSES), np.int64), np.zeros((aps, CLASSES))
    counts = Counts(uses, firsts, np.zeros(aps), np.zeros(aps), np.zeros(aps), bundles, antennas)
    signals, indices = np.zeros(nodes, np.complex128), np.zeros((antennas, 2), np.int64)
    whole, ridges = Sample(arrays, terms, contents, counts, costs, signals, indices), np.zeros(aps)
    for s in range(first, last):
        if orders.sweeps[s] >= 0:
            _run(work, whole, orders, s, ridges)


@inlined
def _of_terms(x: Terms, s: int) -> Terms:
    return Terms(x[0][s], x[1][s], x[2][s], x[3][s], x[4][s], x[5][s], x[6][s], x[7][s], x[8][s])


@inlined
def _of_contents(x: Contents, s: int) -> Contents:
    return Contents(x[0][s], x[1][s], x[2][s], x[3][s], x[4][s])


@step
def _run(work: Work, whole: Sample, orders: Orders, s: int, ridges: Array) -> None:
    arrays, terms = of_sample(whole.arrays, s), _of_terms(whole.terms, s)
    contents = _of_contents(whole.contents, s)
    sample = Sample(
        arrays, terms, contents, whole.counts, whole.costs, whole.signals, whole.indices
    )
    bundles, aps, _, users = arrays.precoder.shape
    load(work, arrays)
    receive(work, arrays.precoder, arrays.leaks, False)
    recount(sample.contents, sample.counts, sample.costs)
    for l in range(aps):
        work.prices.each[l] = max(terms.levels[l], terms.levels[aps])
    for _ in range(orders.sweeps[s]):
        for b in range(bundles):
            _sweep(work, sample, orders, b, ridges)
            for l in range(aps if orders.stage != PROBE else 0):
                factor = adapt_multiplier(work, work.bundles[b], l, ridges[l], orders.power_step[s])
                arrays.shares[b, l] = min(max(arrays.shares[b, l] * factor, 1e-9), 1e9)
    if orders.stage == AFRESH:
        recount(sample.contents, sample.counts, sample.costs)
    overloaded = False
    for b in range(bundles):
        for l in range(aps):
            overloaded |= work.bundles[b].loads.each[l] > 1
    if overloaded and orders.stage != PROBE:
        receive(work, arrays.precoder, arrays.leaks, True)
    for k in range(users):
        arrays.rates[k] = work.rates.each[k]


@inlined
def _sweep(work: Work, sample: Sample, orders: Orders, b: int, ridges: Array) -> None:
    """For one bundle. It sums each AP's `ridges` for `adapt_multiplier`."""
    arrays, terms, bundle, system = sample.arrays, sample.terms, work.bundles[b], work.system
    (bundles, aps, antennas, users), afresh = arrays.precoder.shape, orders.stage < POLISH
    for l in range(aps):
        ridges[l] = 0
    for k in range(users):
        if k == 0 or not work.by_antennas:
            set_weights(work, bundle, arrays.shares[b])
        if k == 0 and work.by_antennas:
            form_gram(work, bundle)
        for l in range(aps if k == 0 and afresh else 0):
            heard = 0.0
            for r in range(work.weights.shape[0]):
                heard += work.weights.each[r] * bundle.gains.each[l, r]
            terms.loudness[l] = heard + work.multipliers.each[l]
        move = KEEP
        if not afresh:
            _move_prices(work, sample, orders, 1 / (bundles * users))
            move = _MOVES[int(uniform(terms.random) * len(_MOVES))]
        moves.choose_branches(work, sample, b, k, move, afresh)
        count = moves.factorize(work, sample, b, k, afresh)
        if orders.stage != PROBE:
            moves.propose(work, sample, b, k, count)
            strict = orders.stage == STRICT
            if not (afresh or moves.gains(work, sample, b, k, strict)):
                continue
            moves.keep(work, sample, b, k, count, not afresh)
        for i in range(count):
            l, n = divmod(int(system.members.each[i]), antennas)
            arrays.pivots[b, l, n, k], value = system.pivots.each[i], arrays.precoder[b, l, n, k]
            ridge = (system.ridge.each[i] - work.multipliers.each[l]) * afresh
            ridges[l] += ridge * (value.real**2 + value.imag**2)


@step
def _move_prices(work: Work, sample: Sample, orders: Orders, share: float) -> None:
    """For a share of a sweep. An AP pays the common price, or its own if its cap needs more."""
    limits, levels, pushes = sample.terms.limits, sample.terms.levels, sample.terms.pushes
    aps, common = limits.size - 1, 0.0
    for l in range(aps, -1, -1):
        if l < aps and limits[l] >= limits[aps]:
            work.prices.each[l] = common
            continue
        room, push = room_in(sample.contents, limits, l), pushes[l]
        if orders.stage != STRICT:
            missed = -room / max(limits[l], 1)
            levels[l] *= np.exp(min(max(_PRICE_GAIN * missed, -0.3), 0.3) * share)
        elif room < 0:
            push = max(push, 0.0) + _PUSH * orders.urgency * share
        else:
            push = max(min(push, 0.0) - _PUSH * share, -2.0) if room else 0.0
        pushes[l] = push
        if l == aps:
            common = levels[l] * np.exp(min(push, 8.0))
        else:
            levels[l] = max(levels[l], 0.8 * levels[aps])
            work.prices.each[l] = max(common, levels[l] * np.exp(min(push, 8.0)))
