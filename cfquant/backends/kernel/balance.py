"""What ends a round of the objective "max-min". See `reference.balance`."""

import math
from typing import NamedTuple

import numpy as np

from cfquant.backends.kernel.costs import pool, user_rates, user_rates_adjoint
from cfquant.backends.kernel.power import fill_power, fill_power_adjoint
from cfquant.backends.kernel.products import fill
from cfquant.backends.kernel.workspace import Snapshot, Work
from cfquant.backends.simd.across import anywhere, highest, total
from cfquant.backends.simd.jit import Lanes, Number, inlined, step
from cfquant.backends.simd.lanes import (
    absolute,
    add_dot,
    clamp,
    exp2,
    log2,
    maximum,
    minimum,
    where,
)
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.tables import filled, flat, tiles
from cfquant.problem.constants import (
    BALANCE_POWER,
    BALANCE_WEIGHT,
    LEAD_GROWTH,
    LEAST_SHARE,
    MOST_CUT,
    MOST_LEAD,
    QUIET,
)

_LN2 = math.log(2)


class Floor(NamedTuple):
    """The floor under the rows' shares."""

    due: Lanes  # the rate
    share: Lanes  # in octaves over the mean
    fade: Lanes  # 1 − MSE at that rate
    height: Lanes
    slack: Lanes  # the octaves by which the share is above it


@on_demand
def balance(work: Work) -> None:
    """From the signal and the disturbance, which this leaves out of date."""
    iterate, precoder = work.iterate, flat(work.iterate.precoder)
    mean, count = _set_leads(work, iterate)
    centre = _centre(work, iterate, mean, count)
    _set_powers(work, iterate, count)
    for i in tiles(work.leads):
        slack = _floor(work, iterate, i, mean, centre).slack
        cut = clamp(minimum(work.leads[i], slack), -MOST_CUT, MOST_CUT)
        iterate.weight_boost[i] -= where(_is_served(work, i), BALANCE_WEIGHT * cut + centre, 0)
    for k in tiles(precoder):
        factor = exp2(-BALANCE_POWER / 2 * work.leads[k])
        for m in range(precoder.shape[0]):
            precoder[m, k] *= factor
    fill_power(work)


@on_demand
def balance_adjoint(work: Work, before: Snapshot, after: Snapshot) -> None:
    """Between the iterates that `balance` took and left."""
    leads, d_leads, seeds = work.leads, work.d_rates, flat(work.grad.precoder)
    fill_power_adjoint(work, after)
    mean, count = _set_leads(work, before)
    fill(d_leads, 0.0)
    for k in tiles(seeds):
        factor, along = exp2(-BALANCE_POWER / 2 * leads[k]), filled(seeds, 0.0)
        for m in range(seeds.shape[0]):
            seeds[m, k] *= factor
            along = add_dot(seeds[m, k], flat(before.precoder)[m, k], along)
        d_leads[k] = -BALANCE_POWER / 2 * _LN2 * along
    d_mean = _emphasis_adjoint(work, before, mean, count)
    for i in tiles(leads):
        d_leads[i] = where(_is_served(work, i) & (absolute(leads[i]) < MOST_LEAD), d_leads[i], 0)
        d_mean -= d_leads[i] * (1 + LEAD_GROWTH * work.rates[i])
    for i in tiles(leads):
        rate, served = work.rates[i], _is_served(work, i)
        d_log = (d_leads[i] * (1 + LEAD_GROWTH * rate) + total(d_mean) / count) / _LN2
        work.d_problem.priority[i] -= where(served, d_log / work.problem.priority[i], 0)
        d_rate = d_leads[i] * LEAD_GROWTH * (_level(work, i) - mean) + d_log / rate
        work.d_rates[i] = where(served, d_rate, 0)
    user_rates_adjoint(work, before)


@step
def has_quiet_user(work: Work, iterate: Snapshot) -> bool:
    """Whether one who counts hears little but noise."""
    found = False
    for i in tiles(work.leads):
        found |= anywhere((iterate.disturbance[i] < QUIET) & (work.problem.priority[i] > 0))
    return found


@step
def _emphasis_adjoint(work: Work, before: Snapshot, mean: Number, count: Number) -> Lanes:
    """Adds the leads' adjoint to `d_rates`, and returns the summands of the mean level's."""
    grad, centre = work.grad, _centre(work, before, mean, count)
    mean_power = _set_powers(work, before, count)
    d_centre = d_mean = along = filled(work.psi, 0.0)
    for i in tiles(work.leads):
        d_lead, d_slack = _cut_adjoint(work, i, _floor(work, before, i, mean, centre).slack)
        work.d_rates[i] += d_lead
        d_centre -= where(_is_served(work, i), grad.weight_boost[i], 0) + d_slack
    for i in tiles(work.leads):
        floor, served = _floor(work, before, i, mean, centre), _is_served(work, i)
        d_slack = _cut_adjoint(work, i, floor.slack)[1]
        d_share = where(served, d_slack + total(d_centre) / count * exp2(floor.share), 0)
        d_blend = where(served, -LEAST_SHARE / _LN2 * d_slack / floor.height, 0)
        cube = floor.fade * floor.fade * floor.fade
        d_fade = 4 * d_blend * cube * (work.drowned[i] - work.powers[i])
        d_due = _LN2 * d_fade * (1 - floor.fade) - d_share
        grad.weight_boost[i] += d_share
        work.d_problem.priority[i] += d_due * exp2(mean)
        d_mean += _LN2 * d_due * floor.due
        d_power = d_blend * (1 - cube * floor.fade)
        along += d_power * work.powers[i]
        work.drowned[i], work.powers[i] = d_blend - d_power, d_power  # now their adjoints
    _powers_adjoint(work, before, total(along) / count, mean_power)
    pool(work.drowned, work)
    for i in tiles(work.leads):
        grad.disturbance[i] += work.drowned[i] / before.disturbance[i] / before.disturbance[i]
    return d_mean


@inlined
def _cut_adjoint(work: Work, i: int, slack: Lanes) -> tuple[Lanes, Lanes]:
    """Those of the lead and of the slack, of which the lesser cuts the weight."""
    free = _is_served(work, i) & (absolute(minimum(work.leads[i], slack)) < MOST_CUT)
    seed = where(free, -BALANCE_WEIGHT * work.grad.weight_boost[i], 0)
    floored = slack < work.leads[i]
    return where(floored, 0, seed), where(floored, seed, 0)


@step
def _set_leads(work: Work, iterate: Snapshot) -> tuple[Number, Number]:
    """Also sets `drowned`. Returns the mean level of the served rows, and their number."""
    user_rates(work, iterate)
    levels = served = filled(work.psi, 0.0)
    for i in tiles(work.leads):
        levels += _level(work, i)
        served += where(_is_served(work, i), 1, 0)
    count = maximum(total(served), 1)
    mean = total(levels) / count
    for i in tiles(work.leads):
        lead = (_level(work, i) - mean) * (1 + LEAD_GROWTH * work.rates[i])
        work.leads[i] = where(_is_served(work, i), clamp(lead, -MOST_LEAD, MOST_LEAD), 0)
        work.drowned[i] = maximum(1 - 1 / iterate.disturbance[i], 0)
    pool(work.drowned, work)
    return mean, count


@step
def _set_powers(work: Work, iterate: Snapshot, count: Number) -> Number:
    """Each served user's, over the mean that this returns."""
    powers, precoder, sums = work.powers, flat(iterate.precoder), filled(work.psi, 0.0)
    fill(powers, 0.0)
    for k in tiles(precoder):
        power = filled(precoder, 0.0)
        for m in range(precoder.shape[0]):
            power = add_dot(precoder[m, k], precoder[m, k], power)
        powers[k] = power
    pool(powers, work)
    for i in tiles(powers):
        sums += where(_is_served(work, i), powers[i], 0)
    mean = total(sums) / count if total(sums) > 0 else count
    for i in tiles(powers):
        powers[i] = where(_is_served(work, i), powers[i] / mean, 0)
    return mean


@step
def _powers_adjoint(work: Work, before: Snapshot, along: Number, mean: Number) -> None:
    """From the adjoints in `work.powers`, whose mean product with the powers is `along`."""
    seeds, d_precoder = work.powers, flat(work.grad.precoder)
    for i in tiles(seeds):
        seeds[i] = where(_is_served(work, i), (seeds[i] - along) / mean, 0)
    pool(seeds, work)
    for k in tiles(d_precoder):
        for m in range(d_precoder.shape[0]):
            d_precoder[m, k] += (2 * seeds[k]) * flat(before.precoder)[m, k]


@step
def _centre(work: Work, iterate: Snapshot, mean: Number, count: Number) -> Number:
    """The served rows' mean share, in octaves."""
    tops, sums = filled(work.psi, -np.inf), filled(work.psi, 0.0)
    for i in tiles(work.leads):
        share = iterate.weight_boost[i] - work.problem.priority[i] * exp2(mean)
        tops = maximum(tops, where(_is_served(work, i), share, -np.inf))
    top = highest(tops)
    for i in tiles(work.leads):
        share = iterate.weight_boost[i] - work.problem.priority[i] * exp2(mean)
        sums += where(_is_served(work, i), exp2(share - top), 0)
    return top + log2(total(sums) / count) if total(sums) > 0 else 0 * count


@inlined
def _floor(work: Work, iterate: Snapshot, i: int, mean: Number, centre: Number) -> Floor:
    due = work.problem.priority[i] * exp2(mean)
    share, fade = iterate.weight_boost[i] - due - centre, 1 - exp2(-due)
    blend = (fade * fade) * (fade * fade)
    height = (
        LEAST_SHARE * (blend * work.drowned[i] + (1 - blend) * work.powers[i]) + work.negligible
    )
    return Floor(due, share, fade, height, share - log2(height))


@inlined
def _is_served(work: Work, i: int) -> Lanes:
    return (work.rates[i] > work.negligible) & (work.problem.priority[i] > 0)


@inlined
def _level(work: Work, i: int) -> Lanes:
    return log2(where(_is_served(work, i), work.rates[i] / work.problem.priority[i], 1))
