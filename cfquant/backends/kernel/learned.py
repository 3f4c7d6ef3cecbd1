"""What an unrolled layer changes in the steps. See `solver.learned`."""

from typing import Any

import numpy as np

from cfquant.backends.kernel.workspace import Head, State
from cfquant.core.constants import (
    BIAS,
    C_Q,
    CLIPPING,
    DIRECT,
    FEATURE_FLOOR,
    FEATURES,
    HIDDEN,
    MIXING,
    MOST_BOOST,
    OUTPUT,
    REACH,
    REACH_A_BIT,
    REACH_AT_ZERO,
    RELAXATION,
    Guards,
)
from cfquant.simd.jit import Table, inlined, step
from cfquant.simd.lanes import (
    abs2,
    exp2,
    imag,
    join,
    log2,
    maximum,
    minimum,
    mul_add,
    real,
    sqrt,
    total,
    where,
)
from cfquant.simd.tables import filled, tiles


@inlined
def bits_of_odds(odds: Any) -> Any:
    """Fractional bits, with a harmless value for a dropped branch."""
    return log2(C_Q + C_Q / where(odds > 0, odds, 1)) * 0.5


@inlined
def unit_reach(state: State) -> Any:
    """The `fixed` quantizer's σ, times the layer's factor."""
    _, antennas, users = state.precoder.shape
    return exp2(filled(state.odds, state.tweaks.each[REACH])) * (1 / np.sqrt(2 * antennas * users))


@inlined
def clipped(entry: Any, reach: Any) -> Any:
    """Both parts held within ±reach."""
    return join(
        minimum(maximum(real(entry), -reach), reach), minimum(maximum(imag(entry), -reach), reach)
    )


@step
def adjust_block(block: Table, before: Table, state: State, l: int, guards: Guards) -> float:
    """Over-relax, clip and limit a block in place. Returns the factor that limited its power."""
    odds, tweaks = state.odds[l], state.tweaks
    sigma, squares = unit_reach(state), filled(block, 0.0)
    for k in tiles(block):
        reach = sigma * mul_add(bits_of_odds(odds[k]), REACH_A_BIT, REACH_AT_ZERO)
        for n in range(block.shape[0]):
            entry = mul_add(tweaks.each[RELAXATION], block[n, k] - before[n, k], block[n, k])
            block[n, k] = mul_add(tweaks.each[CLIPPING], clipped(entry, reach) - entry, entry)
            squares += abs2(block[n, k])
    if not total(squares) > 1 + 8 * guards.epsilon:
        return 1.0
    shrink = 1 / np.sqrt(total(squares))
    for n in range(block.shape[0]):
        for k in tiles(block):
            block[n, k] *= shrink
    return shrink


@step
def boost(psi: Table, state: State, head: Head, guards: Guards) -> None:
    """Multiply ψ by the head's factors."""
    mean_psi, _ = survey(psi, state, head)
    for l in range(psi.shape[0]):
        for k in tiles(psi):
            octaves = score(psi, state, head, mean_psi, l, k)
            boosted = psi[l, k] * exp2(minimum(maximum(octaves, -MOST_BOOST), MOST_BOOST))
            psi[l, k] = where(boosted > guards.negligible, boosted, 0)


@step
def survey(psi: Table, state: State, head: Head) -> tuple[float, float]:
    """Set each stream's power. Returns the mean ψ of the live branches, and their number."""
    aps, antennas, _ = state.precoder.shape
    costs = count = filled(psi, 0.0)
    for k in tiles(psi):
        power = filled(psi, 0.0)
        for l in range(aps):
            costs += psi[l, k]
            count += where(psi[l, k] > 0, 1, 0)
            for n in range(antennas):
                power += abs2(state.precoder[l, n, k])
        head.stream_power[k] = where(power > 0, power, 1)
    return (total(costs) / total(count), total(count)) if total(count) > 0 else (1.0, 1.0)


@inlined
def score(psi: Table, state: State, head: Head, mean_psi: float, l: int, k: int) -> Any:
    """The head's output in octaves for AP l and the users from k, with its insides in `head`."""
    tweaks, (_, arguments, features, hidden) = state.tweaks, head
    _, antennas, users = state.precoder.shape
    power = fourth = filled(psi, 0.0)
    for n in range(antennas):
        entry = state.precoder[l, n, k]
        squares = join(real(entry) * real(entry), imag(entry) * imag(entry))
        power += abs2(entry)
        fourth += abs2(squares)
    arguments[0, k] = users * power + FEATURE_FLOOR
    arguments[1, k] = psi[l, k] / mean_psi + FEATURE_FLOOR
    arguments[4, k] = (2 * antennas * users**2) * fourth + FEATURE_FLOOR
    arguments[5, k] = power / head.stream_power[k] + FEATURE_FLOOR
    features[0, k] = log2(arguments[0, k]) * 0.25
    features[1, k] = log2(arguments[1, k]) * 0.25
    features[2, k] = (bits_of_odds(state.odds[l, k]) - 4) * 0.5
    features[3, k] = (state.rate[k] - 6) * 0.25
    features[4, k] = log2(arguments[4, k]) * 0.125
    features[5, k] = log2(arguments[5, k]) * 0.25 + 1

    result = filled(psi, 0.0)
    for f in range(FEATURES):
        result = mul_add(tweaks.each[DIRECT + f], features[f, k], result)
    for h in range(HIDDEN):
        drive = filled(psi, tweaks.each[BIAS + h])
        for f in range(FEATURES):
            drive = mul_add(tweaks.each[MIXING + h * FEATURES + f], features[f, k], drive)
        hidden[h, k] = drive / sqrt(mul_add(drive, drive, 1))
        result = mul_add(tweaks.each[OUTPUT + h], hidden[h, k], result)
    return 4 * result
