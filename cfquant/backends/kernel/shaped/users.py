"""The users' side: what they hear, and each row's share of the objective."""

import math

from cfquant.backends.kernel.objectives import MAX_MIN, MSE, log_slope, user_cost
from cfquant.backends.kernel.products import at_column, fill, inside, multiply_add
from cfquant.backends.kernel.shaped.elementary import (
    LN2,
    exp,
    expm1,
    ln,
    log1p,
    raised,
    sum_of,
)
from cfquant.backends.kernel.shaped.workspace import Work
from cfquant.backends.simd.across import highest, total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Table, inlined, step
from cfquant.backends.simd.lanes import (
    abs2,
    clamp,
    conj,
    dot,
    maximum,
    minimum,
    quotient,
    sqrt,
    where,
)
from cfquant.backends.simd.tables import filled, flat, tiles
from cfquant.quantizer import shaped_tuning as constants
from cfquant.quantizer.shaped_tuning import TINY


@step
def receive(work: Work, precoder: Table, signal: Table, disturbance: Table) -> None:
    """Of a precoder that is radiated as it is."""
    received = work.received
    fill(received, 0.0)
    multiply_add(received, flat(work.problem.channel), flat(precoder))
    fill(signal, 0.0)
    fill(disturbance, 1.0)
    for j in range(received.shape[0]):
        signal.each[j], others = received.each[j, j], filled(disturbance, 0.0)
        for k in tiles(received):
            others += where(at_column(received, k, j), 0, abs2(received[j, k]))
        disturbance.each[j] += total(others)
    if has(work.given.error_cov):
        fill(work.moments, 0.0)
        add_heard_errors(work, precoder, disturbance)


@step
def add_heard_errors(work: Work, precoder: Table, disturbance: Table) -> None:
    """What arrives through an estimate's errors, of a precoder whose covariances are `moments`."""
    moments, error_cov, heard = work.moments, work.problem.error_cov, work.spare_row
    aps, antennas, _ = precoder.shape
    fill(heard, 0.0)
    for l in range(aps):
        for n in range(antennas):
            for m in range(n + 1):
                sums, copies = filled(precoder, 0j), 1.0 if m == n else 2.0
                for k in tiles(precoder):
                    moments[l, n, m, k] += precoder[l, n, k] * conj(precoder[l, m, k])
                    sums += moments[l, n, m, k]
                whole = filled(precoder, total(sums))
                for k in tiles(precoder):
                    sent = whole - moments[l, n, m, k] if work.known_gain else whole
                    heard[k] += copies * dot(error_cov[l, n, m, k], sent)
    for k in tiles(heard):
        disturbance[k] += where(inside(heard, k), maximum(0, heard[k]), 0)


@step
def weigh_errors(work: Work) -> None:
    """Set what the errors of an estimate add to each stream's system."""
    if not has(work.given.error_cov):
        return
    errors, each = flat(work.errors), flat(work.problem.error_cov)
    for i in range(errors.shape[0]):
        sums = filled(errors, 0j)
        for k in tiles(errors):
            sums += work.weight[k] * each[i, k]
        whole = filled(errors, total(sums))
        for k in tiles(errors):
            errors[i, k] = whole - work.weight[k] * each[i, k] if work.known_gain else whole


@step
def over_users(work: Work, values: Table) -> None:
    """Replace each row's value by the mean over its user's streams."""
    streams = work.streams
    for first in range(0, values.shape[0] if streams > 1 else 0, streams):
        mean = 0.0
        for k in range(first, first + streams):
            mean += values.each[k] / streams
        for k in range(first, first + streams):
            values.each[k] = mean


@step
def note_served(work: Work) -> None:
    """Each row's priority, with 0 for a user that no allowed AP reaches."""
    problem, served = work.problem, work.problem.served
    fill(served, 0.0)
    for l in range(problem.gains.shape[0]):
        for k in tiles(served):
            served[k] += problem.gains[l, k] * problem.allowed[l, k]
    over_users(work, served)
    for k in tiles(served):
        served[k] = where(served[k] > constants.UNHEARD, problem.priority[k], 0)


@step
def note_rates(work: Work, signal: Table, disturbance: Table, floor: float) -> None:
    """Set `rates` to the users', in nats, with this floor under each signal's power."""
    for k in tiles(signal):
        work.rates[k] = log1p((abs2(signal[k]) + floor) / disturbance[k])
    over_users(work, work.rates)


@step
def cost_of(work: Work, signal: Table, disturbance: Table) -> float:
    """What the design minimizes."""
    note_rates(work, signal, disturbance, 0.0)
    problem, sums = work.problem, filled(disturbance, 0.0)
    worst = filled(disturbance, -math.inf)
    for k in tiles(signal):
        each = user_cost(work.objective, work.rates[k] * (1 / LN2))[0]
        if work.objective == MSE:
            each = disturbance[k] / (abs2(signal[k]) + disturbance[k])
        if work.objective == MAX_MIN:
            worst = where(problem.served[k] > 0, maximum(each / problem.served[k], worst), worst)
            each = 0 * each  # keeps an overflow in sight
        sums += where(inside(signal, k), problem.priority[k] * each, 0)
    return total(sums) + (highest(worst) if highest(worst) > -math.inf else 0.0)


@inlined
def earliness(work: Work) -> float:
    """From 1 in the first round down to 0."""
    return max(0.0, 1 - work.iterate.age.each[0] / constants.EARLY_ROUNDS)


@step
def update_gains(work: Work) -> None:
    """A row's share is the objective's slope in its rate, times SINR/(1 + SINR)."""
    iterate, tuning, priority = work.iterate, work.tuning, work.problem.served
    share, rates, saturations = iterate.share, work.rates, work.spare_row
    note_rates(work, iterate.signal, iterate.disturbance, TINY)
    usual = _mean(rates, priority)
    favour = tuning.favour * (usual / (usual + tuning.favour_rate)) ** 2
    favour = (favour - tuning.favour_offset) * earliness(work)
    crowding = tuning.crowding * max(0.0, 1 - iterate.age.each[0] / tuning.crowding_rounds)
    crowding *= _crowded(work) ** 2
    if work.objective == MAX_MIN:
        note_imbalance(work, constants.MOST_IMBALANCE, constants.BALANCE_STEP)
        for k in tiles(share):
            strength = abs2(iterate.signal[k]) + TINY
            saturations[k] = strength / (strength + iterate.disturbance[k])
        over_users(work, saturations)
        over_users(work, share)
    for k in tiles(share):
        sinr = (abs2(iterate.signal[k]) + TINY) / iterate.disturbance[k]
        new = sinr / (1 + sinr)
        if work.objective == MSE:
            new = sqrt(share[k] * priority[k] * new / (1 + sinr) + TINY)
        elif work.objective == MAX_MIN:
            new = share[k] * rates[k] * new / (saturations[k] + TINY**2)
        elif work.serves_all:
            new *= priority[k] * exp(LN2 * log_slope(work.objective, rates[k] * (1 / LN2))[0])
        else:
            strength = ln(abs2(iterate.signal[k]) + TINY)
            new *= priority[k] * exp(favour * ln(rates[k] + 0.01) + crowding * strength)
        if has(work.given.weights):
            new *= work.given.weights[k]
        share[k] = where(priority[k] > 0, new, 0)
    normalize(share)


@step
def _crowded(work: Work) -> float:
    """The part of all that a row hears which is interference, as a mean by the shares."""
    iterate, sums = work.iterate, filled(work.weight, 0.0)
    for k in tiles(iterate.share):
        heard = abs2(iterate.signal[k]) + iterate.disturbance[k]
        part = iterate.share[k] * (iterate.disturbance[k] - 1) / heard
        sums += where(inside(iterate.share, k), part, 0)
    return total(sums) / iterate.share.shape[0]


@step
def normalize(share: Table) -> None:
    """Make shares add up to K, with none at 0."""
    factor = share.shape[0] / (sum_of(share) + TINY**2)
    for k in tiles(share):
        share[k] = where(inside(share, k), share[k] * factor + constants.LEAST_SHARE, 0)


@step
def note_imbalance(work: Work, most: float, power: float) -> None:
    """Replace the `rates` by a power of the factor by which each SINR falls short."""
    rates, priority, logs = work.rates, work.problem.served, work.spare_row
    for k in tiles(rates):
        logs[k] = ln(quotient(rates[k] + TINY, priority[k]))
    level = exp(_mean(logs, priority))
    for k in tiles(rates):
        wanted = expm1(minimum(level * priority[k], 100))
        rates[k] = raised(clamp((wanted + TINY) / (expm1(rates[k]) + TINY), 1 / most, most), power)


@step
def _mean(values: Table, priority: Table) -> float:
    sums = count = filled(values, 0.0)
    for k in tiles(values):
        sums += where(priority[k] > 0, values[k], 0)
        count += where(priority[k] > 0, 1, 0)
    return total(sums) / max(total(count), 1.0)
