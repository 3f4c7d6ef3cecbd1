"""The backward pass of `learned`, in the conventions of `adjoint`."""

import math

from cfquant.backends.kernel import learned
from cfquant.backends.kernel.adjoint import Scratch, add_radiated
from cfquant.backends.kernel.products import add_received, copy, fill
from cfquant.backends.kernel.workspace import Block, Head, State
from cfquant.core.constants import (
    BIAS,
    CLIPPING,
    DIRECT,
    FEATURE_FLOOR,
    FEATURES,
    GAIN,
    HIDDEN,
    MIXING,
    MOST_BOOST,
    OUTPUT,
    REACH,
    REACH_A_BIT,
    REACH_AT_ZERO,
    RELAXATION,
    WEIGHTING,
    Guards,
)
from cfquant.simd.jit import Table, step
from cfquant.simd.lanes import dot, imag, join, maximum, mul_add, real, sqrt, total, where
from cfquant.simd.tables import filled, tiles

_LN2 = math.log(2)


@step
def emphasize(bar: State, state: State) -> None:
    """Through the tweaks of `emphasize`, as far as the gains and the rates."""
    for k in tiles(state.gain):
        by_target = bar.target[k] * state.target[k]
        by_weight = bar.weight[k] * state.weight[k]
        by_share, by_gain = _LN2 * (by_target + by_weight), _LN2 * (by_target + 2 * by_weight)
        bar.tweaks.each[GAIN] += total(by_gain)
        bar.tweaks.each[WEIGHTING] += total(by_share * state.rate[k])
        seed = (bar.rate[k] + by_share * state.tweaks.each[WEIGHTING]) * (1 / _LN2)
        signal, disturbance = state.signal[k], state.disturbance[k]
        bar.signal[k] += 2 * seed * state.gain[k]
        bar.disturbance[k] -= seed * state.gain[k] * signal / disturbance
        bar.rate[k] = 0


@step
def adjust_block(
    bar: State, state: State, block: Block, scratch: Scratch, solved: Table, l: int, guards: Guards
) -> None:
    """Through AP l's adjustment, undoing it. `scratch.overshot` gets the old block's part."""
    tweaks, before, odds = state.tweaks, scratch.before, state.odds[l]
    precoder, seeds, antennas = state.precoder[l], bar.precoder[l], solved.shape[0]
    copy(block.descent, solved)
    shrink = learned.adjust_block(block.descent, before, state, l, guards)
    for n in range(antennas):
        for k in tiles(odds):
            block.solution[n, k] = solved[n, k] - precoder[n, k]
    add_received(state.received, state.channel[l], block.solution)
    add_radiated(bar, state, block, l, -1.0)  # leaves the adjoint of solved − adjusted in `rhs`

    along = filled(odds, 0.0)
    for n in range(antennas):
        for k in tiles(odds):
            seeds[n, k] -= block.rhs[n, k]
            along += dot(seeds[n, k], precoder[n, k])
    radial = total(along) if shrink < 1 else 0.0
    sigma = learned.unit_reach(state)
    relaxation, clipping = tweaks.each[RELAXATION], tweaks.each[CLIPPING]
    by_relaxation = by_clipping = by_log_reach = filled(odds, 0.0)
    for k in tiles(odds):
        reach = sigma * mul_add(learned.bits_of_odds(odds[k]), REACH_A_BIT, REACH_AT_ZERO)
        by_reach = filled(odds, 0.0)
        for n in range(antennas):
            seed = shrink * (seeds[n, k] - radial * precoder[n, k])
            move = solved[n, k] - before[n, k]
            entry = mul_add(relaxation, move, solved[n, k])
            held = learned.clipped(entry, reach)
            outside = join(
                where(real(held) == real(entry), 0, real(seed)),
                where(imag(held) == imag(entry), 0, imag(seed)),
            )
            by_clipping += dot(seed, held - entry)
            by_reach += clipping * dot(outside, held) / reach
            seed -= clipping * outside
            by_relaxation += dot(seed, move)
            scratch.overshot[n, k] = -relaxation * seed
            seeds[n, k] = mul_add(1 + relaxation, seed, block.rhs[n, k])
        by_log_reach += by_reach * reach
        by_bits = by_reach * sigma * REACH_A_BIT
        bar.odds[l, k] -= where(odds[k] > 0, by_bits / (2 * _LN2 * odds[k] * (1 + odds[k])), 0)
    bar.tweaks.each[RELAXATION] += total(by_relaxation)
    bar.tweaks.each[CLIPPING] += total(by_clipping)
    bar.tweaks.each[REACH] += _LN2 * total(by_log_reach)
    copy(precoder, solved)


@step
def boost(bar: State, state: State, head: Head, scratch: Scratch, psi: Table) -> None:
    """Through the head. `scratch.by_log_psi` goes from the boosted ψ to the plain `psi`."""
    aps, antennas, users = state.precoder.shape
    seeds, by, by_weight = scratch.by_log_psi, scratch.head, scratch.by_tweak
    mean_psi, count = learned.survey(psi, state, head)
    fill(by_weight, 0.0)
    by_mean = filled(psi, 0.0)
    for k in tiles(psi):
        by.stream_power[k] = 0
        for l in range(aps):
            octaves = learned.score(psi, state, head, mean_psi, l, k)
            inside = maximum(octaves, -octaves) <= MOST_BOOST
            _through_network(
                by, by_weight, head, state.tweaks, where(inside, 4 * _LN2 * seeds[l, k], 0), k
            )
            for f in (0, 1, 4, 5):
                by.arguments[f, k] = by.features[f, k] / (4 * _LN2 * head.arguments[f, k])

            relative = by.arguments[1, k] * psi[l, k] / mean_psi
            seeds[l, k] += relative
            by_mean -= relative
            odds = state.odds[l, k]
            bar.odds[l, k] -= where(odds > 0, by.features[2, k] / (4 * _LN2 * odds * (1 + odds)), 0)
            bar.rate[k] += by.features[3, k] * 0.25
            by_share = by.arguments[5, k] / head.stream_power[k]
            by.stream_power[k] -= by_share * (head.arguments[5, k] - FEATURE_FLOOR)
            by_power = users * by.arguments[0, k] + by_share
            by_fourth = (antennas * users**2) * by.arguments[4, k]
            for n in range(antennas):
                entry = state.precoder[l, n, k]
                x, y = real(entry), imag(entry)
                bar.precoder[l, n, k] += 2 * by_power * entry + 4 * by_fourth * join(
                    x * x * x, y * y * y
                )

    by_each = total(by_mean) / (mean_psi * count)
    for l in range(aps):
        for k in tiles(psi):
            seeds[l, k] += by_each * psi[l, k]
            for n in range(antennas):
                bar.precoder[l, n, k] += 2 * by.stream_power[k] * state.precoder[l, n, k]
    for position in range(DIRECT, by_weight.shape[0]):
        bar.tweaks.each[position] += total(by_weight[position, 0])


@step
def _through_network(
    by: Head, by_weight: Table, head: Head, tweaks: Table, seed: Table, k: int
) -> None:
    """From the adjoint of the output to those of the features and, lane by lane, of the weights."""
    for f in range(FEATURES):
        by.features[f, k] = seed * tweaks.each[DIRECT + f]
        by_weight[DIRECT + f, 0] += seed * head.features[f, k]
    for h in range(HIDDEN):
        flatness = maximum(1 - head.hidden[h, k] * head.hidden[h, k], 0)
        drive = seed * tweaks.each[OUTPUT + h] * flatness * sqrt(flatness)
        by_weight[OUTPUT + h, 0] += seed * head.hidden[h, k]
        by_weight[BIAS + h, 0] += drive
        for f in range(FEATURES):
            by.features[f, k] += drive * tweaks.each[MIXING + h * FEATURES + f]
            by_weight[MIXING + h * FEATURES + f, 0] += drive * head.features[f, k]
