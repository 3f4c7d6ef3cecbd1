"""The APs' side of one bundle: each stream's least-squares problem, and what a candidate is worth.

With the weights held, stream k is worth Σ_f slope·ln(1 + |h_f·p|²/disturbance_f), less the
weighted interference that it causes, less λ·power. The search sees the quadratic 2·Re(tᴴp) − pᴴAp
that has the same gradient at the present p. Values are in nats.
"""

import math
from typing import NamedTuple

import numpy as np

from cfquant.codec.band.factored import factorize, invert, saliency
from cfquant.codec.orders import uniform
from cfquant.codec.search import COEFFICIENTS, Search, spread_phases
from cfquant.simd.across import total
from cfquant.simd.jit import Array, inlined, step
from cfquant.simd.lanes import abs2, conj, dot, log2, mul_add
from cfquant.simd.layout import Layout, Record, record, table
from cfquant.simd.records import opener
from cfquant.simd.tables import filled, tiles
from cfquant.simd.targets import WIDEST_VECTOR

_LN2 = math.log(2)


class Pass(NamedTuple):
    """One pass over the streams of U bundles, at power = noise = 1."""

    rows: Array  # (U, F, K, L·N): the most central subcarrier first
    entries: Array  # (U,): how many of them count. The rest are zero
    weights: Array  # (U, F, K)
    disturbance: Array  # (U, F, K)
    slopes: Array  # (U, K): of the objective, in a subcarrier's rate
    softness: Array  # (U, K): see `receivers.softness_of`
    errors: Array  # (U, L, N, N): see `receivers.error_gram`
    multipliers: Array  # (U, L, N): the λ on each antenna
    limits: Array  # (U, L, N + 1): on each antenna's power, and then on the AP's
    seeds: Array  # (U,)
    precoder: Array  # (U, L, N, K): changed in place
    pivots: Array  # (U, L, N, K): out, as the search found them for the streams that changed
    saliency: Array  # (U, L, K): likewise; see `factored.saliency`
    moves: Array  # (U,): for each stream
    afresh: bool  # whether the precoder is off the grid, so that each first move must be kept


class Bundle(Record):
    """The problem, and the stream on trial."""

    rows = table("complex", "streams", "subcarriers", COEFFICIENTS)
    weights = table("real", "streams", "subcarriers")
    disturbance = table("real", "streams", "subcarriers")
    grams = table("complex", "streams", "in fours", COEFFICIENTS)  # A
    all_rows = table("complex", COEFFICIENTS, COEFFICIENTS)  # EᴴE
    multipliers = table("real", COEFFICIENTS)
    loads = table("real", "aps", "limits")
    candidate = table("complex", COEFFICIENTS)
    signal = table("complex", "subcarriers")  # the candidate's, at its own user
    product = table("complex", COEFFICIENTS)  # A·candidate, conjugated
    target = table("complex", COEFFICIENTS)  # t
    gradient = table("complex", COEFFICIENTS)  # t − A·p
    revival = table("real", 1)  # for a silent stream, the cost at which to start it again; or 0


class Room(Record):
    """The workspace of an entry. It starts as zero."""

    bundle = record(Bundle)
    search = record(Search)


LAYOUT = Layout(Room, (), WIDEST_VECTOR)
open_room = opener(LAYOUT)


def room_words(subcarriers: int, streams: int, aps: int, antennas: int) -> np.ndarray:
    """What `open_room` needs beside the memory."""
    sizes = {"subcarriers": subcarriers, "streams": streams, "aps": aps, "antennas": antennas}
    derived = {"rows": aps * antennas, "in fours": aps * antennas + 3, "limits": antennas + 1}
    return LAYOUT.on_cpu({**sizes, **derived, "gains": 1}, np.float64)


@step
def load(bundle: Bundle, job: Pass, u: int) -> None:
    """Take up bundle u, and form each stream's A."""
    streams, subcarriers, size = bundle.rows.shape
    aps, antennas = job.precoder.shape[1:3]
    grams, all_rows = bundle.grams, bundle.all_rows
    for i in range(size):
        for j in tiles(all_rows):
            all_rows[i, j] = 0
    for l in range(aps):
        bundle.loads.each[l, antennas] = 0
        for n in range(antennas):
            power = 0.0
            for k in range(streams):
                power += squared(job.precoder[u, l, n, k])
            bundle.loads.each[l, n] = power
            bundle.loads.each[l, antennas] += power
            bundle.multipliers.each[l * antennas + n] = job.multipliers[u, l, n]
            for m in range(antennas):
                all_rows.each[l * antennas + n, l * antennas + m] = job.errors[u, l, n, m]
    for k in range(streams):
        for f in tiles(bundle.disturbance):
            bundle.disturbance[k, f] = 1
        for f in range(subcarriers):
            bundle.weights.each[k, f] = job.weights[u, f, k]
            bundle.disturbance.each[k, f] = job.disturbance[u, f, k]
            for i in range(size):
                bundle.rows.each[k, f, i] = job.rows[u, f, k, i]
        _own_gram(bundle, k)
    for k in range(streams):
        for i in range(size):
            for j in tiles(all_rows):
                grams[k, i, j] = mul_add(job.softness[u, k] - 1, grams[k, i, j], all_rows[i, j])


@step
def _own_gram(bundle: Bundle, k: int) -> None:
    """The part of EᴴE from stream k's rows. Four rows at a time keep the multipliers busy."""
    rows, gram = bundle.rows[k], bundle.grams[k]
    subcarriers, size = rows.shape
    for j in tiles(rows):
        for i in range(j, size, 4):
            a = b = c = d = filled(rows, 0j)
            for f in range(subcarriers):
                weighted = rows[f, j] * bundle.weights.each[k, f]
                a = mul_add(conj(filled(rows, rows.each[f, i])), weighted, a)
                b = mul_add(conj(filled(rows, rows.each[f, i + 1])), weighted, b)
                c = mul_add(conj(filled(rows, rows.each[f, i + 2])), weighted, c)
                d = mul_add(conj(filled(rows, rows.each[f, i + 3])), weighted, d)
            gram[i, j], gram[i + 1, j], gram[i + 2, j], gram[i + 3, j] = a, b, c, d
    for i in range(size):
        for j in range(i + 1, size):
            gram.each[i, j] = gram.each[j, i].conjugate()
    for i in range(size):
        for j in tiles(rows):
            bundle.all_rows[i, j] += gram[i, j]


@inlined
def squared(value: complex) -> float:
    """|value|²."""
    return value.real**2 + value.imag**2


@step
def take_up(bundle: Bundle, job: Pass, u: int, k: int) -> float:
    """Begin with stream k. Returns the value that a candidate must beat."""
    aps, antennas = job.precoder.shape[1:3]
    for l in range(aps):
        for n in range(antennas):
            bundle.candidate.each[l * antennas + n] = job.precoder[u, l, n, k]
    value = appraise(bundle, job, u, k)
    if _aim(bundle, job, u, k):
        return -np.inf if job.afresh else value

    # Silence has no gradient, so aim as if the stream were a beam for its first row.
    for i in range(aps * antennas):
        curvature = bundle.grams.each[k, i, i].real + bundle.multipliers.each[i] + 1e-100
        bundle.candidate.each[i] = bundle.rows.each[k, 0, i].conjugate() / curvature
    appraise(bundle, job, u, k)
    _aim(bundle, job, u, k)
    for j in tiles(bundle.gradient):
        bundle.gradient[j] = bundle.target[j]
    bundle.revival.each[0] = job.slopes[u, k] * job.entries[u]  # the best one at a high SINR
    return value


@step
def pose(bundle: Bundle, search: Search, k: int, members: Array, count: int, random: Array) -> None:
    """Hand these coefficients of the stream to the search, at a phase that no rate depends on."""
    spread_phases(search, 4 * uniform(random))
    factorize(search, count, bundle.grams[k], bundle.target, members)
    if bundle.revival.each[0]:
        cost = 1e-200
        for i in range(count):
            cost += squared(search.residual.each[i, 0])
        scale = np.sqrt(bundle.revival.each[0] * uniform(random) ** 2 / cost)
        for i in range(count):
            search.residual[i, 0] *= scale


@step
def take_result(bundle: Bundle, search: Search, members: Array, count: int) -> None:
    """Make the search's result the candidate."""
    for j in tiles(bundle.candidate):
        bundle.candidate[j] = 0
    for i in range(count):
        bundle.candidate.each[members[i]] = search.values.each[i] * search.step.each[i]


@step
def appraise(bundle: Bundle, job: Pass, u: int, k: int) -> float:
    """What the candidate is worth as stream k."""
    rows, gram, candidate = bundle.rows[k], bundle.grams[k], bundle.candidate
    subcarriers, size = rows.shape
    value = filled(rows, 0.0)
    for j in tiles(candidate):
        bundle.product[j] = 0
    for i in range(size):
        if candidate.each[i] != 0:
            for j in tiles(candidate):
                bundle.product[j] = mul_add(
                    candidate.each[i].conjugate(), gram[i, j], bundle.product[j]
                )
    for j in tiles(candidate):
        value -= dot(conj(bundle.product[j]), candidate[j])
        value -= bundle.multipliers[j] * abs2(candidate[j])
    for f in range(subcarriers):
        heard = filled(rows, 0j)
        for j in tiles(candidate):
            heard = mul_add(rows[f, j], candidate[j], heard)
        bundle.signal.each[f] = total(heard)
    for f in tiles(bundle.signal):
        power = abs2(bundle.signal[f])
        value += log2(1 + power / bundle.disturbance[k, f]) * (_LN2 * job.slopes[u, k])
        value += bundle.weights[k, f] * power * job.softness[u, k]  # A counts it as a cost
    return total(value)


@step
def overloads(bundle: Bundle, job: Pass, u: int, k: int) -> bool:
    """Whether the candidate would take a load further past a limit."""
    aps, antennas = job.precoder.shape[1:3]
    for l in range(aps):
        together = 0.0
        for n in range(antennas):
            rise = _rise(bundle, job, u, k, l, n)
            together += rise
            if rise > 0 and bundle.loads.each[l, n] + rise > job.limits[u, l, n]:
                return True
        if together > 0 and bundle.loads.each[l, antennas] + together > job.limits[u, l, antennas]:
            return True
    return False


@inlined
def _rise(bundle: Bundle, job: Pass, u: int, k: int, l: int, n: int) -> float:
    new = bundle.candidate.each[l * job.precoder.shape[2] + n]
    return squared(new) - squared(job.precoder[u, l, n, k])


@step
def adopt(
    bundle: Bundle, search: Search, job: Pass, u: int, k: int, members: Array, count: int
) -> None:
    """Make the candidate, which has just been appraised, stream k."""
    aps, antennas = job.precoder.shape[1:3]
    for l in range(aps):
        for n in range(antennas):
            rise = _rise(bundle, job, u, k, l, n)
            bundle.loads.each[l, n] += rise
            bundle.loads.each[l, antennas] += rise
            job.precoder[u, l, n, k] = bundle.candidate.each[l * antennas + n]
    for i in range(count):
        job.pivots[u, members[i] // antennas, members[i] % antennas, k] = search.pivots.each[i]
    invert(search, count)
    for i in range(0, count, antennas):
        job.saliency[u, members[i] // antennas, k] = saliency(search, i, i + antennas)
    _aim(bundle, job, u, k)


@step
def _aim(bundle: Bundle, job: Pass, u: int, k: int) -> bool:
    """Set t and the gradient at the candidate. Returns whether the candidate is other than zero."""
    rows, target = bundle.rows[k], bundle.target
    subcarriers, sounding = rows.shape[0], False
    for i in range(rows.shape[1]):
        sounding |= bundle.candidate.each[i] != 0
    bundle.revival.each[0] = 0
    for j in tiles(target):
        target[j] = 0
    for f in range(subcarriers):
        signal, disturbance = bundle.signal.each[f], bundle.disturbance.each[k, f]
        weight = job.slopes[u, k] / (disturbance + squared(signal))
        weight += job.softness[u, k] * bundle.weights.each[k, f]
        for j in tiles(target):
            target[j] = mul_add(signal * weight, conj(rows[f, j]), target[j])
    for j in tiles(target):
        bundle.gradient[j] = target[j] - conj(bundle.product[j])
    return sounding
