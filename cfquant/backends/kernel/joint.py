"""The APs' side: the update of all APs at once. See `reference.joint`."""

import math

from cfquant.backends.kernel import joint_systems
from cfquant.backends.kernel.objectives import MAX_MIN
from cfquant.backends.kernel.power import fill_power, fill_power_adjoint, top_load
from cfquant.backends.kernel.products import add_outer, copy, fill, inside, sum_rows
from cfquant.backends.kernel.sweep import errors_adjoint
from cfquant.backends.kernel.workspace import Snapshot, Work
from cfquant.backends.simd.across import total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Lanes, Number, Table, inlined, step
from cfquant.backends.simd.lanes import (
    absolute,
    clamp,
    dot,
    exp2,
    log2,
    maximum,
    mul_add,
    quotient,
    sqrt,
    where,
)
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.tables import filled, flat, number, tiles
from cfquant.problem.constants import (
    CALM_PRICE_STEP,
    LEAST_BALANCED_PRICE,
    LEAST_PRICE,
    MOST_LOADING,
    MOST_PRICE_MOVE,
    PRICE_STEP,
)

_LN2 = math.log(2)


@on_demand
def update_jointly(work: Work, t: int) -> None:
    """Solve, scale so that the most loaded AP meets its limit, and move the prices."""
    iterate = work.iterate
    precoder, column = flat(iterate.precoder), flat(work.joint.column)
    mean = _mean_multiplier(work, iterate)[0]
    if t == 0 and work.paired:
        joint_systems.form_pairs(work)
    joint_systems.weigh_rows(work, iterate.weight)
    for k in tiles(precoder):
        joint_systems.factorize(work, iterate, k, mean)
        joint_systems.solve_for_target(work, iterate.target, k)
        for m in range(precoder.shape[0]):
            precoder[m, k] = column[m, 0]
    fill_power(work)

    prices, moved = iterate.prices, work.totals
    scale = _move_prices(moved, prices, iterate.loads, _price_step(work, t))
    for l in tiles(prices):
        prices[l] = where(inside(prices, l), maximum(moved[l] * scale, _least_price(work)), 0)
        iterate.multipliers[l] = prices[l] * mean


@on_demand
def update_jointly_adjoint(work: Work, t: int) -> None:
    """Through the update of round t, which read neither the old precoder nor `received`.

    The unscaled p solves F = Gᴴ·(target − weight·G·p) − Λ·p = 0. By the implicit function theorem
    each input's adjoint is that of Re(zᴴF), where z solves the same system for the adjoint of p.
    """
    before, after, grad, room = work.tape[2 * t], work.tape[2 * t + 1], work.grad, work.joint
    pulled, residual, rows = work.block.heard, work.block.residual, room.heard.shape[0]
    mean = _mean_multiplier(work, before)[0]
    _prices_adjoint(work, before.prices, after.loads, t)
    fill_power_adjoint(work, after)
    joint_systems.weigh_rows(work, before.weight)
    unscale, column = sqrt(top_load(after.loads)), flat(room.column)
    for k in tiles(pulled):
        joint_systems.factorize(work, before, k, mean)
        joint_systems.solve_for_seeds(work, flat(grad.precoder), k)
        for m in range(column.shape[0]):
            flat(room.dual)[m, k] = column[m, 0]
            flat(room.solved)[m, k] = unscale * flat(after.precoder)[m, k]
        for i in range(rows):
            heard, received = room.heard[i, 0], unscale * after.received[i, k]
            weight, overlap = -before.weight.each[i], dot(heard, received)
            grad.target[i, k] += heard
            pulled[i, k] = weight * heard
            residual[i, k] = mul_add(weight, received, before.target[i, k])
            work.summands[i, 0] = overlap + work.summands[i, 0] if k else overlap
        if work.through_channel and not work.over_antennas:  # free of that difference's rounding
            joint_systems.solve_for_target(work, before.target, k)
            for i in range(rows):
                residual[i, k] = room.heard[i, 0]
    sum_rows(work.block.row_sums, work.summands)
    for i in tiles(grad.weight):
        grad.weight[i] -= work.block.row_sums[i]

    for l in range(room.dual.shape[0]):
        dual, solved = room.dual[l], room.solved[l]
        if work.through_channel:
            add_outer(work.d_problem.channel[l], work.summands, residual, dual, pulled, solved)
        if has(work.given.error_cov):
            copy(work.block.dual, dual)
            errors_adjoint(work, before.weight, l, solved)
    _added_adjoint(work, before)
    fill(grad.precoder, 0.0)


@step
def stiffen(iterate: Snapshot) -> None:
    """Set the stiffness from the loading."""
    for k in tiles(iterate.loading):
        for l in range(iterate.loading.shape[0]):
            octaves = clamp(iterate.loading[l, k], -MOST_LOADING, MOST_LOADING)
            iterate.stiffness[l, k] = exp2(octaves)


@step
def _mean_multiplier(work: Work, iterate: Snapshot) -> tuple[Number, Number]:
    """The λ of an AP at the price 1, and the slope of its logarithm in each weight."""
    sums = filled(work.psi, 0.0)
    for i in tiles(iterate.weight):
        sums += iterate.weight[i]
    mean = total(sums) / work.psi.shape[0]
    if mean > work.negligible:
        return mean, 1 / total(sums)
    return number(work.psi, 1.0), number(work.psi, 0.0)


@step
def _added_adjoint(work: Work, before: Snapshot) -> None:
    """Through Λ's diagonal, (λ + odds·D)·stiffness."""
    grad, room, (mean, d_weight) = work.grad, work.joint, _mean_multiplier(work, before)
    aps, antennas, _ = room.dual.shape
    d_log_mean = filled(work.psi, 0.0)
    for l in range(aps):
        multiplier, d_multiplier = before.prices.each[l] * mean, filled(work.psi, 0.0)
        for n in range(antennas):
            diagonal, d_diagonal = before.diagonals.each[l * antennas + n], filled(work.psi, 0.0)
            for k in tiles(work.psi):
                seed = -dot(room.dual[l, n, k], room.solved[l, n, k]) * before.stiffness[l, k]
                odds, free = before.odds[l, k], absolute(before.loading[l, k])
                d_loading = _LN2 * seed * mul_add(odds, diagonal, multiplier)
                grad.loading[l, k] += where(free <= MOST_LOADING, d_loading, 0)
                grad.odds[l, k] += seed * diagonal
                d_multiplier, d_diagonal = d_multiplier + seed, mul_add(seed, odds, d_diagonal)
            grad.diagonals.each[l * antennas + n] += total(d_diagonal)
        grad.prices.each[l] += total(d_multiplier) * mean
        d_log_mean = mul_add(multiplier, d_multiplier, d_log_mean)
    for i in tiles(grad.weight):
        grad.weight[i] += where(inside(grad.weight, i), total(d_log_mean) * d_weight, 0)


@step
def _move_prices(moved: Table, prices: Table, loads: Table, exponent: Number) -> Number:
    """Returns the factor that brings their mean to 1."""
    mean, sums = _mean_load(prices, loads)[0], filled(prices, 0.0)
    for l in tiles(prices):
        moved[l] = prices[l] * exp2(exponent * log2(_load_ratio(loads[l], mean)))
        sums += moved[l]
    return quotient(number(prices, prices.shape[0]), total(sums))


@step
def _prices_adjoint(work: Work, prices: Table, loads: Table, t: int) -> None:
    """From the adjoint of the new prices to those of the old ones and of the loads."""
    seeds, moved, exponent = work.grad.prices, work.totals, _price_step(work, t)
    scale, (mean, spent) = _move_prices(moved, prices, loads, exponent), _mean_load(prices, loads)
    along = d_log_mean = filled(prices, 0.0)
    for l in tiles(prices):
        seeds[l] = where(moved[l] * scale >= _least_price(work), seeds[l] * moved[l] * scale, 0)
        along += seeds[l]
    for l in tiles(prices):  # `seeds` becomes the adjoint of the logarithm of `moved`
        seeds[l] -= total(along) / prices.shape[0] * moved[l] * scale
        ratio = _load_ratio(loads[l], mean)
        d_log_ratio = where(ratio == loads[l] / mean, exponent * seeds[l], 0)
        work.grad.loads[l] = quotient(d_log_ratio, loads[l])
        d_log_mean -= d_log_ratio
    d_spent = quotient(total(d_log_mean), spent)
    for l in tiles(prices):
        work.grad.loads[l] += d_spent * prices[l]
        d_price = quotient(seeds[l], prices[l]) + d_spent * (loads[l] - mean)
        seeds[l] = where(inside(prices, l), d_price, 0)


@inlined
def _price_step(work: Work, t: int) -> Number:
    return number(work.psi, PRICE_STEP if t < work.bold_rounds else CALM_PRICE_STEP)


@inlined
def _least_price(work: Work) -> Number:
    return number(work.psi, LEAST_BALANCED_PRICE if work.objective == MAX_MIN else LEAST_PRICE)


@inlined
def _mean_load(prices: Table, loads: Table) -> tuple[Number, Number]:
    """As the prices weight it, or 1; and the weighted sum."""
    spent = weights = filled(prices, 0.0)
    for l in tiles(prices):
        spent, weights = mul_add(prices[l], loads[l], spent), weights + prices[l]
    return (total(spent) / total(weights) if total(spent) > 0 else 1.0), total(spent)


@inlined
def _load_ratio(load: Lanes, mean: Number) -> Lanes:
    return clamp(load / mean, 1 / MOST_PRICE_MOVE, MOST_PRICE_MOVE)
