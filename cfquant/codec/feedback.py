"""The codec's rounding on the paper's Lloyd–Max grids, for a bit map that is held fixed."""

from typing import NamedTuple

import numpy as np

from cfquant.codec.downlink import (
    Downlink,
    accept_candidate,
    branch_power,
    clear_candidate,
    load,
    radiate_branch,
    receive,
    utility,
)
from cfquant.codec.orders import insert_sorted, uniform
from cfquant.codec.rounding import open_room, round_stream, set_column
from cfquant.codec.search import Search, prepare
from cfquant.codec.weighting import (
    MULTIPLIER_GAIN,
    adapt_multiplier,
    aim_stream,
    power_cost,
    update_weights,
)
from cfquant.quantizer.compiled import Codebooks
from cfquant.simd.jit import Array, entry, step

_STIFFNESS = 4.0  # see `weighting.aim_stream`
_RESTRAINT, _RESTRAINT_SPREAD = 0.06, 10.0


class Job(NamedTuple):
    """The inputs behind one sample axis, at power = noise = 1."""

    channel: Array  # (S, K, L, N)
    errors: Array  # (S, K, L, 0, 0): the channel is trusted
    precoder: Array  # (S, L, N, K): on the grids, and replaced by the result
    priority: Array  # (S, K)
    bits: Array  # (S, L, K)
    deviation: Array  # (S, L, K): each quantizer's σ
    passes: int


class Scratch(NamedTuple):
    """Arrays over the APs."""

    diagonal: Array  # the mean of the paper's D_l
    order: Array  # of rounding
    keys: Array  # that it is sorted by
    power: Array  # of the stream on trial
    ridge_sums: Array  # Σ |p|²·(its ridge for the range)
    random: Array  # (1,) uint64


@step
def _improve(
    downlink: Downlink, search: Search, scratch: Scratch, job: Job, s: int, books: Codebooks
) -> None:
    aps, antennas, streams = downlink.channel.shape
    load(downlink, job.channel[s], job.errors[s], job.precoder[s], job.priority[s])
    scratch.random[0] = 1
    receive(downlink, True)
    best = utility(downlink, -1)
    for done in range(job.passes):
        receive(downlink, False)
        heard = update_weights(downlink, scratch.diagonal)
        for l in range(aps):
            scratch.ridge_sums[l] = 0
        for k in range(streams):
            _round_again(downlink, search, scratch, job, s, k, heard / streams, done == 0, books)
        for l in range(aps):
            adapt_multiplier(downlink, l, scratch.ridge_sums[l], MULTIPLIER_GAIN)
        receive(downlink, True)
        if utility(downlink, -1) > best:  # so the result is never worse than the start
            best = utility(downlink, -1)
            for l in range(aps):
                for n in range(antennas):
                    for k in range(streams):
                        job.precoder[s, l, n, k] = downlink.precoder.each[k, l, n]


@step
def _round_again(
    downlink: Downlink,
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
    aps, antennas, _ = downlink.channel.shape
    amplitude, order, sent = aim_stream(downlink, k, _STIFFNESS, 0.0), scratch.order, 0
    for l in range(aps):  # the branches whose errors would be heard most come first
        if job.bits[s, l, k] and job.deviation[s, l, k] > 0:
            scratch.keys[l] = (
                scratch.diagonal[l] * (job.deviation[s, l, k] / 2 ** job.bits[s, l, k]) ** 2
            )
            insert_sorted(order, sent, scratch.keys, l)
            sent += 1
    # A ridge keeps coefficients within their range. No one value suits every stream, so it varies.
    restraint = scale * _RESTRAINT * _RESTRAINT_SPREAD ** (uniform(scratch.random) - 0.5)
    for i in range(sent * antennas):
        l = order[i // antennas]
        bits, deviation = job.bits[s, l, k], job.deviation[s, l, k]
        set_column(search, i, downlink, l, i % antennas)
        search.step.each[i], search.bits.each[i] = deviation, bits
        reach = deviation * books.outputs[(2 << bits) - 1]
        search.ridge.each[i] = downlink.multipliers.each[l] + restraint / reach**2 + 1e-300
    prepare(search, sent * antennas)
    round_stream(search, sent * antennas, downlink, k, amplitude, uniform(scratch.random), books)

    clear_candidate(downlink)
    gain = 0.0
    for place in range(sent):
        l, power = order[place], 0.0
        for n in range(antennas):
            value = search.values.each[place * antennas + n] * job.deviation[s, l, k]
            downlink.branch.each[n] = value
            power += value.real**2 + value.imag**2
        radiate_branch(downlink, l)
        scratch.power[l] = power
        scratch.ridge_sums[l] += (
            search.ridge.each[place * antennas] - downlink.multipliers.each[l]
        ) * power
        gain -= power_cost(downlink, k, l, power, scratch.diagonal[l])
    if forced or gain + utility(downlink, k) > utility(downlink, -1):
        accept_candidate(downlink, k)
        for place in range(sent):
            l = order[place]
            downlink.loads.each[l] += scratch.power[l] - branch_power(downlink, k, l)
            for n in range(antennas):
                downlink.precoder.each[k, l, n] = (
                    search.values.each[place * antennas + n] * job.deviation[s, l, k]
                )


@entry
def error_feedback(
    words: Array, memory: Array, first: int, last: int, job: Job, books: Codebooks
) -> None:
    """Improve a range of samples in place."""
    room, aps = open_room(words, memory), job.channel.shape[2]
    real, order = np.zeros((4, aps)), np.zeros(aps, np.int64)
    scratch = Scratch(real[0], order, real[1], real[2], real[3], np.zeros(1, np.uint64))
    for s in range(first, last):
        _improve(room.downlink, room.search, scratch, job, s, books)
