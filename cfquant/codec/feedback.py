"""The codec's rounding on the paper's Lloyd–Max grids, for a bit map that is held fixed."""

from typing import NamedTuple

import numpy as np

from cfquant.codec import audience as users
from cfquant.codec.audience import Audience
from cfquant.codec.search import Search, prepare
from cfquant.quantizer.compiled import Codebooks
from cfquant.simd.jit import Array, entry, step

_STIFFNESS = 4.0  # see `audience.weigh`
_RESTRAINT, _RESTRAINT_SPREAD = 0.06, 10.0


class Job(NamedTuple):
    """The inputs behind one sample axis, at power = noise = 1."""

    channel: Array  # (S, K, L, N)
    precoder: Array  # (S, L, N, K): on the grids, and replaced by the result
    priority: Array  # (S, K)
    bits: Array  # (S, L, K)
    deviation: Array  # (S, L, K): each quantizer's σ
    passes: int


class Scratch(NamedTuple):
    """Arrays over the APs."""

    exposure: Array
    order: Array  # of rounding
    keys: Array  # that it is sorted by
    power: Array  # of the stream on trial
    ridge_sums: Array  # Σ |p|²·(its ridge for the range)
    random: Array  # (1,) uint64


@step
def _improve(
    audience: Audience, search: Search, scratch: Scratch, job: Job, s: int, books: Codebooks
) -> None:
    aps, antennas, streams = audience.channel.shape
    users.load(audience, job.channel[s], job.precoder[s], job.priority[s])
    scratch.random[0] = 1
    users.listen(audience, True)
    best = users.utility(audience, -1)
    for done in range(job.passes):
        users.listen(audience, False)
        heard = users.survey(audience, scratch.exposure)
        for l in range(aps):
            scratch.ridge_sums[l] = 0
        for k in range(streams):
            _round_again(audience, search, scratch, job, s, k, heard / streams, done == 0, books)
        for l in range(aps):
            users.adapt_multiplier(audience, l, scratch.ridge_sums[l], users.MULTIPLIER_GAIN)
        users.listen(audience, True)
        if users.utility(audience, -1) > best:  # so the result is never worse than the start
            best = users.utility(audience, -1)
            for l in range(aps):
                for n in range(antennas):
                    for k in range(streams):
                        job.precoder[s, l, n, k] = audience.precoder.each[k, l, n]


@step
def _round_again(
    audience: Audience,
    search: Search,
    scratch: Scratch,
    job: Job,
    s: int,
    k: int,
    scale: float,
    forced: bool,
    books: Codebooks,
) -> None:
    """Round stream k, and keep the result if it gains or is `forced`."""
    aps, antennas, _ = audience.channel.shape
    amplitude, order, sent = users.weigh(audience, k, _STIFFNESS), scratch.order, 0
    for l in range(aps):  # the branches whose errors would be heard most come first
        if job.bits[s, l, k] and job.deviation[s, l, k] > 0:
            scratch.keys[l] = (
                scratch.exposure[l] * (job.deviation[s, l, k] / 2 ** job.bits[s, l, k]) ** 2
            )
            place, sent = sent, sent + 1
            while place > 0 and scratch.keys[order[place - 1]] < scratch.keys[l]:
                order[place], place = order[place - 1], place - 1
            order[place] = l
    # A ridge keeps coefficients within their range. No one value suits every stream, so it varies.
    restraint = scale * _RESTRAINT * _RESTRAINT_SPREAD ** (users.uniform(scratch.random) - 0.5)
    for i in range(sent * antennas):
        l = order[i // antennas]
        bits, deviation = job.bits[s, l, k], job.deviation[s, l, k]
        users.enlist(search, i, audience, l, i % antennas)
        search.step.each[i], search.bits.each[i] = deviation, bits
        reach = deviation * books.outputs[(2 << bits) - 1]
        search.ridge.each[i] = audience.multipliers.each[l] + restraint / reach**2 + 1e-300
    prepare(search, sent * antennas)
    users.round_stream(
        search, sent * antennas, audience, k, amplitude, users.uniform(scratch.random), books
    )

    users.clear_candidate(audience)
    gain = 0.0
    for place in range(sent):
        l, power = order[place], 0.0
        for n in range(antennas):
            value = search.values.each[place * antennas + n] * job.deviation[s, l, k]
            users.radiate(audience, l, n, value)
            power += value.real**2 + value.imag**2
        scratch.power[l] = power
        scratch.ridge_sums[l] += (
            search.ridge.each[place * antennas] - audience.multipliers.each[l]
        ) * power
        gain -= users.power_cost(audience, k, l, power, scratch.exposure[l])
    if forced or gain + users.utility(audience, k) > users.utility(audience, -1):
        users.admit(audience, k)
        for place in range(sent):
            l = order[place]
            audience.loads.each[l] += scratch.power[l] - users.branch_power(audience, k, l)
            for n in range(antennas):
                audience.precoder.each[k, l, n] = (
                    search.values.each[place * antennas + n] * job.deviation[s, l, k]
                )


@entry
def error_feedback(
    words: Array, memory: Array, first: int, last: int, job: Job, books: Codebooks
) -> None:
    """Improve a range of samples in place."""
    room, aps = users.open_room(words, memory), job.channel.shape[2]
    real, order = np.zeros((4, aps)), np.zeros(aps, np.int64)
    scratch = Scratch(real[0], order, real[1], real[2], real[3], np.zeros(1, np.uint64))
    for s in range(first, last):
        _improve(room.audience, room.search, scratch, job, s, books)
