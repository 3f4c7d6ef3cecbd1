"""What the users receive while streams are rounded one at a time, and what that is worth."""

import math

import numpy as np

from cfquant.backends.kernel.objectives import user_cost
from cfquant.backends.simd.across import lane_numbers, total
from cfquant.backends.simd.jit import Array, Lanes, Table, apart, inlined, step
from cfquant.backends.simd.lanes import abs2, imag, join, log2, maximum, mul_add, real, where
from cfquant.backends.simd.tables import filled, flat, picked, tiles
from cfquant.fronthaul.bands.kernel.workspace import LANES, Arrays, Bundle, Work

LN2 = math.log(2)


@step
def load(work: Work, arrays: Arrays) -> None:
    """Take up a sample's channel and priorities."""
    bundles, aps, antennas, nodes, users = arrays.channel.shape
    for k in range(users):
        work.priority.each[k], work.first_streams.each[k] = arrays.priority[k], k - k % work.streams
    for b in range(bundles):
        bundle = work.bundles[b]
        bundle.entries.each[0], bundle.portion.each[0] = (
            arrays.portions[b, 0],
            arrays.portions[b, 1],
        )
        for l in range(aps):
            for n in range(antennas):
                row = bundle.channel[l * antennas + n].each
                for f in range(nodes):
                    for k in range(users):
                        row[f * work.stride + k] = arrays.channel[b, l, n, f, k]
                for m in range(antennas if work.uncertain else 0):
                    for k in range(users):
                        bundle.errors.each[l, n, m, k] = arrays.errors[b, l, n, m, k]
            for r in tiles(bundle.gains):
                gain = filled(bundle.gains, 0.0)
                for n in range(antennas):
                    gain += abs2(bundle.channel[l * antennas + n, r])
                bundle.gains[l, r] = gain * (1 / antennas)


@apart
def receive(work: Work, precoder: Array, leaks: Array, as_radiated: bool) -> None:
    """Work out everything from the precoder. An AP that radiates it scales an overload down."""
    (bundles, aps, antennas, users), candidate = precoder.shape, work.candidate
    for j in tiles(work.rates):
        work.rates[j] = 0
    for b in range(bundles):
        bundle = work.bundles[b]
        for l in range(aps):
            bundle.loads.each[l] = 0
            for k in range(users):
                bundle.loads.each[l] += branch_power(precoder[b, l], k)
        for r in tiles(bundle.signal):
            bundle.disturbance[r], bundle.signal[r] = 1, 0
        for k in range(users):
            count = 0
            for l in range(aps):
                shrink = 1 / np.sqrt(max(bundle.loads.each[l], 1.0)) if as_radiated else 1.0
                for n in range(antennas if branch_power(precoder[b, l], k) else 0):
                    work.system.members.each[count] = l * antennas + n
                    candidate.values.each[count] = shrink * precoder[b, l, n, k]
                    count += 1
            radiate(work, bundle, k, count)
            for j in range(0 if as_radiated else users):
                candidate.leaked.each[j] += leaks[b, k, j]
            for r in tiles(bundle.signal):
                bundle.received[k, r] = 0
            for j in tiles(bundle.rates):
                bundle.leaked[k, j] = 0
            exchange(work, bundle, k)
            _take_reception(work, bundle, k)
        note_rates(work, bundle)
        for j in tiles(work.rates):
            bundle.rates[j] = candidate.rates[j]
            work.rates[j] += bundle.rates[j]


@inlined
def turned_sum(a: Lanes, b: Lanes) -> Lanes:
    """a + i·b. A sum of complex products is faster in these two halves."""
    return a + join(-imag(b), real(b))


@inlined
def branch_power(block: Array, k: int) -> float:
    """Of stream k in an AP's block (N, K)."""
    power = 0.0
    for n in range(block.shape[0]):
        power += block[n, k].real ** 2 + block[n, k].imag ** 2
    return power


@apart
def radiate(work: Work, bundle: Bundle, k: int, count: int) -> None:
    """What arrives of the candidate's first values, which are whole branches of stream k."""
    candidate, members = work.candidate, work.system.members.each
    values, antennas = candidate.values.each, bundle.errors.shape[1]
    rows = work.nodes * work.stride
    for r in range(0, rows, 2 * LANES):  # two tiles keep the multipliers busy
        q = min(r + LANES, rows - LANES)
        a = b = c = d = filled(bundle.channel, 0j)
        for i in range(count):
            link, value = bundle.channel[int(members[i])], values[i]
            a, b = mul_add(value.real, link[r], a), mul_add(value.imag, link[r], b)
            c, d = mul_add(value.real, link[q], c), mul_add(value.imag, link[q], d)
        candidate.received[r], candidate.received[q] = turned_sum(a, b), turned_sum(c, d)
    for j in tiles(candidate.leaked):
        leak = filled(candidate.leaked, 0.0)
        for first in range(0, count if work.uncertain else 0, antennas):
            l = int(members[first]) // antennas
            for i in range(first, first + antennas):  # a branch's antennas come in any order
                errors = bundle.errors[l, int(members[i]) - l * antennas]
                for m in range(first, i + 1):
                    product = values[i].conjugate() * values[m] * (1 + (m < i))
                    leak += real(errors[int(members[m]) - l * antennas, j] * product)
        spared = lane_numbers(leak) == (k - j if work.known_gain else -1)
        candidate.leaked[j] = where(spared, 0, maximum(leak, 0))


@step
def exchange(work: Work, bundle: Bundle, k: int) -> None:
    """Find the signals and disturbances with the candidate in place of stream k."""
    candidate = work.candidate
    for j in tiles(work.rates):
        own = lane_numbers(work.rates[j]) == k - j
        for r in range(j, work.nodes * work.stride, work.stride):
            new = abs2(candidate.received[r])
            old = bundle.leaked[k, j] + where(own, 0, abs2(bundle.received[k, r]))
            added = candidate.leaked[j] + where(own, 0, new)
            candidate.signal[r] = where(own, new, bundle.signal[r])
            candidate.disturbance[r] = maximum(bundle.disturbance[r] - old, 1) + added


@step
def note_rates(work: Work, bundle: Bundle) -> None:
    """After `exchange`, set the candidate's rates, and the band's `trial_rates`."""
    candidate = work.candidate
    for j in tiles(work.rates):
        rate = filled(work.rates, 0.0)
        for r in range(j, work.nodes * work.stride, work.stride):
            rate += log2(1 + candidate.signal[r] / candidate.disturbance[r])
        candidate.rates[j] = rate = rate * bundle.portion.each[0]
        work.trial_rates[j] = maximum(work.rates[j] - bundle.rates[j], 0) + rate


@step
def accept(work: Work, bundle: Bundle, k: int) -> None:
    """After `note_rates`, make the candidate stream k, as far as the users are concerned."""
    _take_reception(work, bundle, k)
    for j in tiles(work.rates):
        work.rates[j], bundle.rates[j] = work.trial_rates[j], work.candidate.rates[j]


@inlined
def _take_reception(work: Work, bundle: Bundle, k: int) -> None:
    candidate = work.candidate
    for r in tiles(bundle.signal):
        bundle.signal[r], bundle.disturbance[r] = candidate.signal[r], candidate.disturbance[r]
        bundle.received[k, r] = candidate.received[r]
    for j in tiles(work.rates):
        bundle.leaked[k, j] = candidate.leaked[j]


@step
def utility(work: Work, rates: Table) -> float:
    """The objective's value for the streams' rates."""
    value = filled(rates, 0.0)
    for j in tiles(rates):
        value += worth_and_slope(work, rates, j)[0]
    return LN2 * total(value) / work.streams


@step
def worth_and_slope(work: Work, rates: Table, j: int) -> tuple[Lanes, Lanes]:
    """Those of the users of a tile of streams."""
    rate = rates[j] if work.streams == 1 else filled(rates, 0.0)
    for stream in range(work.streams if work.streams > 1 else 0):
        rate += picked(flat(rates), 0, work.first_streams[j] + stream)
    cost, slope = user_cost(work.objective, rate)
    return -work.priority[j] * cost, -work.priority[j] * slope
