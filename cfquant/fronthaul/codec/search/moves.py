"""One move of the search: round a stream again, perhaps with other APs, and judge the result."""

from typing import NamedTuple

import numpy as np

from cfquant.backends.simd.across import total
from cfquant.backends.simd.jit import Array, apart, inlined, step
from cfquant.backends.simd.lanes import mul_conj_add
from cfquant.backends.simd.tables import filled, tiles
from cfquant.fronthaul.bands.kernel import downlink, systems
from cfquant.fronthaul.bands.kernel.downlink import LN2, branch_power
from cfquant.fronthaul.bands.kernel.weighting import aim_stream, power_cost
from cfquant.fronthaul.bands.kernel.workspace import Arrays, Work, uniform
from cfquant.fronthaul.codec.costs import IMPOSSIBLE, Costs, class_for_power, fit_class
from cfquant.fronthaul.codec.model import CLASSES, FIRST_SCALE, LEAST_SCALE
from cfquant.fronthaul.codec.search.beam import round_stream
from cfquant.fronthaul.codec.search.contents import Contents, Counts, count_class, measure, row_of

KEEP, DROP, ADD, SWAP = range(4)  # what a move does to a stream's set of APs
# These were tuned on validation draws.
_STIFFNESS = 2.5  # see `weighting.aim_stream`
_THRIFT, _FRESH_THRIFT = 1.85, 1.3  # on the price, since small indices also lower a branch's class
_CURVATURES = _THRIFT / 2 * np.exp2(-np.arange(LEAST_SCALE, 4 * CLASSES) / 2)  # for each scale
_MOST_DOUBLINGS = 24  # of the aims of a stream that must be sent, and rounds to nothing


class Terms(NamedTuple):
    """What the search holds beside the `Arrays`, behind one sample axis or for one sample."""

    allowed: Array  # (L, K)
    limits: Array  # (L + 1,): the bytes of each packet, and then of all
    steps: Array  # (L, N)
    coarser: Array  # (L, N): see `model.coarseness`
    levels: Array  # (L + 1,): the price at which each limit is met
    pushes: Array  # (L + 1,): the log of a factor on it, while the limits are hard
    loudness: Array  # (L,): what an error on an antenna costs, if no other makes up for it
    insistent: Array  # (1,): whether a stream that has branches must not round to nothing
    random: Array  # (1,) uint64


class Sample(NamedTuple):
    """All of one sample that is not in the workspace."""

    arrays: Arrays
    terms: Terms
    contents: Contents
    counts: Counts
    costs: Costs
    signals: Array  # (F,): what the stream on trial gives its own rows
    indices: Array  # (N, 2): of one of its branches


@step
def choose_branches(work: Work, sample: Sample, b: int, k: int, move: int, afresh: bool) -> None:
    """Set the classes that the candidate is expected to have, and aim it."""
    terms, bundle, classes = sample.terms, work.bundles[b], work.candidate.classes.each
    for l in range(terms.steps.shape[0]):
        classes[l] = sample.contents.classes[b, l, k]
        if afresh:
            classes[l] = class_for_power(terms.steps[l], sample.arrays.powers[b, l, k]) * (
                sample.arrays.powers[b, l, k] > 0
            )
    heard = 0.0
    for f in range(work.nodes):
        sample.signals[f] = bundle.received.each[k, f * work.stride + k]
        heard += bundle.signal.each[f * work.stride + k]
    aim_stream(work, bundle, k, sample.signals, _STIFFNESS)
    if not heard > 1e-30:
        if move & ADD:
            _revive(work, sample, b, k)
    elif move:
        if move & DROP:
            _drop_weak_branch(work, sample, b, k)
        if move & ADD:
            _add_useful_branch(work, sample, b, k)


@inlined
def _drop_weak_branch(work: Work, sample: Sample, b: int, k: int) -> None:
    least, chosen = np.inf, -1
    for l in range(sample.terms.steps.shape[0]):
        if work.candidate.classes.each[l]:
            worth = branch_power(sample.arrays.precoder[b, l], k) / sample.terms.steps[l, -1]
            worth *= np.sqrt(work.system.loudness.each[l]) * uniform(sample.terms.random) ** 3
            if worth < least:
                least, chosen = worth, l
    if chosen >= 0:
        work.candidate.classes.each[chosen] = 0


@inlined
def _add_useful_branch(work: Work, sample: Sample, b: int, k: int) -> None:
    """Prefer an AP whose channel is in line with what the stream still gets wrong."""
    terms, system, bundle, error = sample.terms, work.system, work.bundles[b], work.spare_row
    aps, antennas = terms.steps.shape
    for r in tiles(error):
        error[r] = -bundle.received[k, r] * system.weights[r]
    for f in range(work.nodes):
        r = f * work.stride + k
        error.each[r] += system.aims.each[f] * system.weights.each[r]
    most, chosen, power = 0.0, -1, 0.0
    for l in range(aps):
        if sample.contents.classes[b, l, k] or not terms.allowed[l, k]:
            continue
        pull = 0.0
        for n in range(antennas):
            overlap = filled(error, 0j)
            for r in tiles(error):
                overlap = mul_conj_add(error[r], bundle.channel[l * antennas + n, r], overlap)
            whole = total(overlap)
            pull += whole.real**2 + whole.imag**2
        stiffness = antennas * system.loudness.each[l] + work.multipliers.each[l]
        worth = pull / stiffness * uniform(sample.terms.random) ** 3
        if worth > most:
            most, chosen, power = worth, l, pull / stiffness**2
    if chosen >= 0:  # other branches will lean on it, so expect more than it would carry alone
        work.candidate.classes.each[chosen] = class_for_power(terms.steps[chosen], 8 * power)


@inlined
def _revive(work: Work, sample: Sample, b: int, k: int) -> None:
    """Give a silent stream one branch. Silence has no gradient, so it is lent a signal."""
    terms, bundle, random = sample.terms, work.bundles[b], sample.terms.random
    (aps, antennas), most, ap, node = terms.steps.shape, 0.0, -1, 0
    for l in range(aps):
        luck = uniform(random) ** 3 / (work.system.loudness.each[l] + work.multipliers.each[l])
        for f in range(work.nodes if terms.allowed[l, k] else 0):
            score = bundle.gains.each[l, f * work.stride + k] * luck
            if score > most:
                most, ap, node = score, l, f * work.stride + k
    if ap >= 0:  # from a modest SINR up to what the AP could give
        gain = antennas * bundle.gains.each[ap, node]
        power = min(3 * bundle.disturbance.each[node] / gain, 1.0) ** (1 - uniform(random) ** 2)
        work.candidate.classes.each[ap] = class_for_power(terms.steps[ap], power)
        for f in range(work.nodes):
            for i in range(ap * antennas, (ap + 1) * antennas):
                beam = bundle.channel.each[i, node].conjugate() * np.sqrt(power / gain)
                sample.signals[f] += bundle.channel.each[i, f * work.stride + k] * beam
        aim_stream(work, bundle, k, sample.signals, _STIFFNESS)


@step
def factorize(work: Work, sample: Sample, b: int, k: int, afresh: bool) -> int:
    """State the candidate's system, and return its size.

    The APs whose errors are heard most are rounded first, so that the others can make up for
    them. So is each AP's first antenna, which has its coarsest step.
    """
    terms, system, classes = sample.terms, work.system, work.candidate.classes.each
    aps, antennas = terms.steps.shape
    for l in range(aps):
        key = system.loudness.each[l] * terms.steps[l, 0] * terms.steps[l, -1]
        system.keys.each[l] = key if classes[l] else np.inf
    count = systems.place_branches(work, antennas)
    for first in range(0, count, antennas):
        l = int(system.order.each[first // antennas])
        for n in range(antennas):
            i = first + antennas - 1 - n
            system.step.each[i] = terms.steps[l, n]
            # A value costs its code length, as a Gaussian of its class.
            if afresh:
                curvature = _FRESH_THRIFT * antennas / sample.arrays.powers[b, l, k]
            else:
                scale = FIRST_SCALE + 4 * (int(classes[l]) - 1) - terms.coarser[l, n]
                curvature = _CURVATURES[max(scale - LEAST_SCALE, 0)] / terms.steps[l, n] ** 2
            system.ridge.each[i] = work.prices.each[l] * curvature + work.multipliers.each[l]
    if work.by_antennas:
        systems.factorize_by_antennas(work, work.bundles[b], k, count)
    else:
        systems.factorize_by_rows(work, work.bundles[b], k, count)
    return count


@step
def propose(work: Work, sample: Sample, b: int, k: int, count: int) -> None:
    """Round the candidate, fit its classes, and find what the users would get."""
    terms, candidate, bundle = sample.terms, work.candidate, work.bundles[b]
    (aps, antennas), indices, counts = terms.steps.shape, sample.indices, sample.counts
    for doubling in range(_MOST_DOUBLINGS if terms.insistent[0] and count else 1):
        quarters = uniform(sample.terms.random)
        if round_stream(
            work, bundle, k, count, quarters, 2.0 ** (doubling / 2), terms.insistent[0]
        ):
            break
    for l in range(aps):
        candidate.powers.each[l] = candidate.index_bits.each[l] = 0
    for first in range(0, count, antennas):
        l, power = int(work.system.order.each[first // antennas]), 0.0
        for n in range(antennas):
            value, unit = candidate.values.each[first + antennas - 1 - n], 1 / terms.steps[l, n]
            indices[n, 0], indices[n, 1] = np.rint(value.real * unit), np.rint(value.imag * unit)
            power += value.real**2 + value.imag**2
        uses, old = counts.uses[l, k], sample.contents.classes[b, l, k]
        row, guess = row_of(counts, sample.contents.length[l]), int(candidate.classes.each[l])
        uses[old] -= 1
        number, bits = fit_class(sample.costs, row, uses, terms.coarser[l], indices, guess)
        uses[old] += 1
        if power > 0 and bits < IMPOSSIBLE:
            candidate.powers.each[l], candidate.index_bits.each[l] = power, bits
        candidate.classes.each[l] = number * (candidate.powers.each[l] > 0)
        for i in range(first, first + antennas):
            candidate.values.each[i] *= candidate.powers.each[l] > 0
    downlink.radiate(work, bundle, k, count)
    downlink.exchange(work, bundle, k)
    downlink.note_rates(work, bundle)


@inlined
def _exchange_branch(sample: Sample, l: int, k: int, old: int, new: int, more_bits: float) -> None:
    row = row_of(sample.counts, sample.contents.length[l])
    if old != new:
        count_class(sample.counts, sample.costs, row, l, k, old, -1)
        count_class(sample.counts, sample.costs, row, l, k, new, 1)
    sample.counts.index_bits[l] += more_bits


@step
def gains(work: Work, sample: Sample, b: int, k: int, strict: bool) -> bool:
    """Whether the candidate gains, net of its bits and power, and if `strict` overruns no limit."""
    bytewise = 0.45 if strict else 0.25  # how far a packet costs its whole bytes, and not its bits
    candidate, contents, counts, limits = (
        work.candidate,
        sample.contents,
        sample.counts,
        sample.terms.limits,
    )
    gain = downlink.utility(work, work.trial_rates) - downlink.utility(work, work.rates)
    growth, room = 0, limits[-1]
    for l in range(contents.length.size):
        old, new = contents.classes[b, l, k], int(candidate.classes.each[l])
        room -= contents.length[l]
        if not (old or new):
            continue
        more = candidate.index_bits.each[l] - contents.index_bits[b, l, k]
        _exchange_branch(sample, l, k, old, new, more)
        guess = int((counts.bits[l] + more) / 8) + 1
        bits, length = measure(contents, counts, sample.costs, l, guess, False)
        _exchange_branch(sample, l, k, new, old, -more)
        candidate.bits.each[l], candidate.length.each[l] = bits, length
        longer = length - contents.length[l]
        if strict and longer > 0 and length > limits[l]:
            return False
        bits = bytewise * 8 * longer + (1 - bytewise) * (bits - counts.bits[l])
        change = candidate.powers.each[l] - branch_power(sample.arrays.precoder[b, l], k)
        gain -= work.prices.each[l] * LN2 * bits + power_cost(work, work.bundles[b], l, change)
        growth += longer
    return gain > 0 and not (strict and growth > max(room, 0))


@apart
def keep(work: Work, sample: Sample, b: int, k: int, count: int, measured: bool) -> None:
    """Make the candidate stream k. Unless `gains` has `measured` it, the lengths stay behind."""
    candidate, contents, counts = work.candidate, sample.contents, sample.counts
    (aps, antennas), precoder = sample.terms.steps.shape, sample.arrays.precoder[b]
    downlink.accept(work, work.bundles[b], k)
    for l in range(aps):
        old, new = contents.classes[b, l, k], int(candidate.classes.each[l])
        work.bundles[b].loads.each[l] += candidate.powers.each[l] - branch_power(precoder[l], k)
        for n in range(antennas):
            precoder[l, n, k] = 0
        if not (old or new):
            continue
        more = candidate.index_bits.each[l] - contents.index_bits[b, l, k]
        _exchange_branch(sample, l, k, old, new, more)
        contents.classes[b, l, k], contents.index_bits[b, l, k] = new, candidate.index_bits.each[l]
        if measured:
            bits, length = candidate.bits.each[l], int(candidate.length.each[l])
            if counts.bundles > 1 and row_of(counts, length) != row_of(counts, contents.length[l]):
                bits, length = measure(contents, counts, sample.costs, l, length, True)
            counts.bits[l], contents.length[l] = bits, length
    for i in range(count):
        member = int(work.system.members.each[i])
        precoder[member // antennas, member % antennas, k] = candidate.values.each[i]
