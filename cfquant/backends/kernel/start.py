"""Where the descent starts. See `reference.start`."""

import math

from cfquant.backends.kernel.normalization import most_bits
from cfquant.backends.kernel.products import fill, inside, multiply_add, radiated_adjoint
from cfquant.backends.kernel.transfer import load
from cfquant.backends.kernel.workspace import Snapshot, Work
from cfquant.backends.kernel.zero_forcing import zero_force, zero_force_adjoint
from cfquant.backends.simd.across import total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import inlined, step
from cfquant.backends.simd.lanes import (
    absolute,
    clamp,
    dot,
    exp2,
    imag,
    maximum,
    minimum,
    real,
    where,
)
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.tables import filled, flat, number, picked, tiles
from cfquant.problem.constants import C_Q, ENTRY_BITS, ETA_MAX, MAX_BITS
from cfquant.quantizer.level_tensors import ODDS


@step
def start(work: Work) -> bool:
    """The first precoder and allocation. Returns whether `init`, if given, is finite."""
    iterate, channel, finite = work.iterate, work.problem.channel, True
    aps, antennas, _ = channel.shape
    if has(work.given.init):
        finite = load(iterate.precoder, work.given.init)
        _scale_init(iterate, work)
    else:
        zero_force(work)
    for l in range(aps):
        _first_allocation(work, l)
        for k in tiles(iterate.odds):
            for n in range(antennas):
                iterate.precoder[l, n, k] *= iterate.gate[l, k]
    for l in tiles(iterate.prices):
        iterate.multipliers[l], iterate.prices[l] = 0, where(inside(iterate.prices, l), 1, 0)
    fill(iterate.received, 0.0)
    multiply_add(iterate.received, flat(channel), flat(iterate.precoder))
    return finite


@step
def start_adjoint(work: Work, first: Snapshot) -> None:
    """At the iterate that `start` left. This leaves the gradient of `init` in `grad`."""
    grad, d_problem, pulled = work.grad, work.d_problem, work.block.change
    aps, antennas, users = first.precoder.shape
    for l in range(aps):
        channel, block = work.problem.channel[l], first.precoder[l]
        radiated_adjoint(d_problem.channel[l], pulled, channel, block, grad.received, work.summands)
        d_bits = along = filled(pulled, 0.0)
        for k in tiles(pulled):
            odds, gate = first.odds[l, k], first.gate[l, k]
            d_odds = grad.odds[l, k] * odds * (1 + odds)
            d_bits += gate * grad.fractional_bits[l, k] - math.log(4) * d_odds
            for n in range(antennas):
                grad.precoder[l, n, k] = gate * (grad.precoder[l, n, k] + pulled[n, k])
                along -= dot(grad.precoder[l, n, k], block[n, k])
        work.totals.each[l] = total(along)
        if has(work.given.budget):
            bits, capped = even_bits(work, l)
            seed = total(d_bits) / users if ENTRY_BITS <= bits <= MAX_BITS else 0.0
            if capped:
                d_problem.most_ap_bits.each[l] += seed
            else:
                d_problem.most_bits.each[0] += seed / aps
    if has(work.given.init):
        for l in tiles(d_problem.log_amplitude):
            d_problem.log_amplitude[l] += where(
                inside(d_problem.log_amplitude, l), work.totals[l], 0
            )
        _scale_init(grad, work)
    elif work.through_channel:
        zero_force_adjoint(work)


@on_demand
def _scale_init(iterate: Snapshot, work: Work) -> None:
    """Normalize. A stream for a user whom nobody reaches would take bits only to cancel itself."""
    precoder, channel = iterate.precoder, flat(work.problem.channel)
    for k in tiles(precoder):
        largest = filled(precoder, 0.0)
        for m in range(channel.shape[0]):
            largest = maximum(
                largest, absolute(real(channel[m, k])) + absolute(imag(channel[m, k]))
            )
        for l in range(precoder.shape[0]):
            factor = where(largest > 0, number(precoder, 1 / work.problem.amplitude.each[l]), 0)
            for n in range(precoder.shape[1]):
                precoder[l, n, k] *= factor


@inlined
def even_bits(work: Work, l: int) -> tuple[float, bool]:
    """What each of an AP's branches would get of the budget, and whether its cap decides that."""
    given, (aps, users) = work.given, work.psi.shape
    bits = most_bits(work, given.budget, 0) / (users * aps)
    own = most_bits(work, given.ap_budget, l) / users if has(given.ap_budget) else bits
    return minimum(own, bits), own < bits


@inlined
def _first_allocation(work: Work, l: int) -> None:
    given, iterate = work.given, work.iterate
    for k in tiles(iterate.odds):
        allowed = inside(iterate.odds, k)
        if has(given.mask):
            allowed = allowed & (given.mask[l, k] > 0)
        if has(given.priority):
            allowed = allowed & (given.priority[k] > 0)
        if has(given.bits):
            bits = given.bits[l, k]
            odds = picked(given.widths, bits, ODDS)
        else:
            bits = clamp(filled(iterate.odds, even_bits(work, l)[0]), ENTRY_BITS, MAX_BITS)
            eta = minimum(C_Q * exp2(-2 * bits), ETA_MAX)
            odds = eta / (1 - eta)
        iterate.odds[l, k] = where(allowed, odds, 0)
        iterate.fractional_bits[l, k] = where(allowed, bits, 0)
        iterate.gate[l, k] = where(allowed & (odds > 0), 1, 0)
