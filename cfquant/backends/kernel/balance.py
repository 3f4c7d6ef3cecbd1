"""What ends a round of the objective "max-min". See `reference.balance`."""

import math

from cfquant.backends.kernel.costs import user_rates, user_rates_adjoint
from cfquant.backends.kernel.power import fill_power, fill_power_adjoint
from cfquant.backends.kernel.products import fill
from cfquant.backends.kernel.workspace import Snapshot, Work
from cfquant.core.constants import BALANCE_POWER, BALANCE_WEIGHT, LEAD_GROWTH, MOST_LEAD
from cfquant.simd.across import total
from cfquant.simd.jit import Lanes, Number, inlined, step
from cfquant.simd.lanes import absolute, add_dot, clamp, exp2, log2, maximum, where
from cfquant.simd.parts import on_demand
from cfquant.simd.tables import filled, flat, tiles

_LN2 = math.log(2)


@on_demand
def balance(work: Work) -> None:
    """From the signal and the disturbance, which this leaves out of date."""
    iterate, precoder = work.iterate, flat(work.iterate.precoder)
    _set_leads(work, iterate)
    for i in tiles(work.leads):
        iterate.emphasis[i] -= BALANCE_WEIGHT * work.leads[i]
    for k in tiles(precoder):
        factor = exp2(-BALANCE_POWER / 2 * work.leads[k])
        for m in range(precoder.shape[0]):
            precoder[m, k] *= factor
    fill_power(work)


@on_demand
def balance_adjoint(work: Work, before: Snapshot, after: Snapshot) -> None:
    """Between the iterates that `balance` took and left."""
    bar, leads, by_leads, seeds = work.bar, work.leads, work.by_rates, flat(work.bar.precoder)
    fill_power_adjoint(work, after)
    mean, count = _set_leads(work, before)
    fill(by_leads, 0.0)
    for k in tiles(seeds):
        factor, along = exp2(-BALANCE_POWER / 2 * leads[k]), filled(seeds, 0.0)
        for m in range(seeds.shape[0]):
            seeds[m, k] *= factor
            along = add_dot(seeds[m, k], flat(before.precoder)[m, k], along)
        by_leads[k] = -BALANCE_POWER / 2 * _LN2 * along
    by_mean = filled(seeds, 0.0)
    for i in tiles(leads):
        free = _is_served(work, i) & (absolute(leads[i]) < MOST_LEAD)
        by_leads[i] = where(free, by_leads[i] - BALANCE_WEIGHT * bar.emphasis[i], 0)
        by_mean -= by_leads[i] * (1 + LEAD_GROWTH * work.rates[i])
    for i in tiles(leads):
        rate, served = work.rates[i], _is_served(work, i)
        by_log = (by_leads[i] * (1 + LEAD_GROWTH * rate) + total(by_mean) / count) / _LN2
        work.by.priority[i] -= where(served, by_log / work.problem.priority[i], 0)
        by_rate = by_leads[i] * LEAD_GROWTH * (_level(work, i) - mean) + by_log / rate
        work.by_rates[i] = where(served, by_rate, 0)
    user_rates_adjoint(work, before)


@step
def _set_leads(work: Work, iterate: Snapshot) -> tuple[Number, Number]:
    """Returns the mean level of the served rows, and their number."""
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
    return mean, count


@inlined
def _is_served(work: Work, i: int) -> Lanes:
    return (work.rates[i] > work.negligible) & (work.problem.priority[i] > 0)


@inlined
def _level(work: Work, i: int) -> Lanes:
    return log2(where(_is_served(work, i), work.rates[i] / work.problem.priority[i], 1))
