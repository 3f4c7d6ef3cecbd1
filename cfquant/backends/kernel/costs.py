"""The users' rates, and what the design minimizes. See `reference.users`."""

import numpy as np

from cfquant.backends.kernel.objectives import MAX_MIN, MSE, SUM_RATE, row_rate, user_cost
from cfquant.backends.kernel.products import inside
from cfquant.backends.kernel.reception import is_in_phase
from cfquant.backends.kernel.workspace import Snapshot, Work
from cfquant.backends.simd.across import highest, total
from cfquant.backends.simd.jit import Lanes, Number, Table, inlined, step
from cfquant.backends.simd.lanes import abs2, join, maximum, mul_add, quotient, real, sqrt, where
from cfquant.backends.simd.tables import filled, number, tiles


@inlined
def objective_of(work: Work) -> int:
    """Its number. See `problem.plan.Plan.rate_objective`."""
    return SUM_RATE if work.passing and work.objective == MSE else work.objective


@step
def user_rates(work: Work, iterate: Snapshot) -> None:
    """Set `work.rates`."""
    for i in tiles(work.rates):
        work.rates[i] = row_rate(iterate.signal[i], iterate.disturbance[i])[0]
    pool(work.rates, work)


@step
def user_rates_adjoint(work: Work, iterate: Snapshot) -> None:
    """From `work.d_rates`."""
    pool(work.d_rates, work)
    for i in tiles(work.rates):
        _, d_signal, d_disturbance = row_rate(iterate.signal[i], iterate.disturbance[i])
        work.grad.signal[i] += work.d_rates[i] * d_signal
        work.grad.disturbance[i] += work.d_rates[i] * d_disturbance


@step
def pool(values: Table, work: Work) -> None:
    """Give each row the mean over its user's rows. This is its own adjoint."""
    rows, users, streams = values.shape[0], work.psi.shape[1], work.streams
    for first in range(0, users if rows > users or streams > 1 else 0, streams):
        mean = number(values, 0.0)
        for row in range(first, rows, users):
            for i in range(row, row + streams):
                mean += values.each[i]
        mean = mean / number(values, rows // users * streams)
        for row in range(first, rows, users):
            for i in range(row, row + streams):
                values.each[i] = mean


@inlined
def in_line(work: Work, value: Lanes) -> tuple[Lanes, Lanes]:
    """A signal or a gain as a real number, and the direction in which that grows."""
    if is_in_phase(work):
        return real(value), join(filled(work.psi, 1.0), 0)
    size = sqrt(abs2(value))
    return size, quotient(value, size)


@step
def cost(work: Work) -> Number:
    """What the design minimizes. For the MSE this is the paper's J."""
    iterate, priority, costs = work.iterate, work.problem.priority, filled(work.psi, 0.0)
    if objective_of(work) != MSE:
        user_rates(work, iterate)
    for i in tiles(priority):
        costs = mul_add(priority[i], _each_cost(work, iterate, iterate.gain, i), costs)
    if objective_of(work) == MAX_MIN:
        return _worst(work) + 0 * total(costs)
    return total(costs) * _share_of_one(work)


@step
def cost_adjoint(work: Work, iterate: Snapshot, gain: Table, seed: Number) -> None:
    """At this iterate's reception, and these gains."""
    grad, d_problem, priority = work.grad, work.d_problem, work.problem.priority
    if objective_of(work) != MSE:
        user_rates(work, iterate)
    if objective_of(work) == MAX_MIN:
        _worst_adjoint(work, iterate, seed)
        return
    for i in tiles(gain):
        each = _each_cost(work, iterate, gain, i)
        d_problem.priority[i] += where(inside(gain, i), seed * _share_of_one(work) * each, 0)
        scale = seed * _share_of_one(work) * priority[i]
        if objective_of(work) == MSE:
            signal, direction = in_line(work, iterate.signal[i])
            miss = 1 - gain[i] * signal
            grad.signal[i] -= (2 * scale * gain[i] * miss) * direction
            grad.disturbance[i] += scale * gain[i] * gain[i]
            grad.gain[i] += 2 * scale * (gain[i] * iterate.disturbance[i] - signal * miss)
        else:
            work.d_rates[i] = scale * user_cost(objective_of(work), work.rates[i])[1]
    if objective_of(work) != MSE:
        user_rates_adjoint(work, iterate)


@inlined
def _each_cost(work: Work, iterate: Snapshot, gain: Table, i: int) -> Lanes:
    if objective_of(work) != MSE:
        return user_cost(objective_of(work), work.rates[i])[0]
    miss = 1 - gain[i] * in_line(work, iterate.signal[i])[0]
    return mul_add(miss, miss, gain[i] * gain[i] * iterate.disturbance[i])


@inlined
def _share_of_one(work: Work) -> Number:
    """That of one subcarrier."""
    return number(work.psi, work.psi.shape[1]) / number(work.psi, work.rates.shape[0])


@inlined
def _shortfall(work: Work, i: int) -> Lanes:
    priority = work.problem.priority[i]
    return where(priority > 0, -work.rates[i] / priority, -np.inf)


@step
def _worst(work: Work) -> Number:
    top = filled(work.psi, -np.inf)
    for i in tiles(work.rates):
        top = maximum(top, _shortfall(work, i))
    return highest(top) if highest(top) > -np.inf else 0.0


@step
def _worst_adjoint(work: Work, iterate: Snapshot, seed: Number) -> None:
    """Rows that tie share the seed."""
    worst, ties = _worst(work), filled(work.psi, 0.0)
    for i in tiles(work.rates):
        ties += where(_shortfall(work, i) == worst, 1, 0)
    for i in tiles(work.rates):
        own = where(_shortfall(work, i) == worst, -seed / total(ties) / work.problem.priority[i], 0)
        work.d_rates[i] = own
        work.d_problem.priority[i] += own * worst
    user_rates_adjoint(work, iterate)
