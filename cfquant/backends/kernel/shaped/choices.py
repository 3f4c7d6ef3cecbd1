"""The end of a pass: each stream takes its best candidate at the prices."""

import math

from cfquant.backends.kernel.objectives import MAX_MIN
from cfquant.backends.kernel.products import fill
from cfquant.backends.kernel.shaped.beam import plain_unit
from cfquant.backends.kernel.shaped.elementary import highest_of, log1p
from cfquant.backends.kernel.shaped.precoder import demand, note_prices, note_radiated
from cfquant.backends.kernel.shaped.users import (
    cost_of,
    note_imbalance,
    note_rates,
    receive,
    weigh_errors,
)
from cfquant.backends.kernel.shaped.workspace import Work
from cfquant.backends.simd.across import highest, lane_numbers, lowest
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import step
from cfquant.backends.simd.lanes import (
    abs2,
    clamp,
    dot,
    exp2,
    floor,
    log2,
    maximum,
    minimum,
    rsqrt,
    sqrt,
    where,
)
from cfquant.backends.simd.tables import filled, tiles, width
from cfquant.quantizer import shaped_tuning as constants
from cfquant.quantizer.shaped_tuning import TINY


@step
def choose(work: Work, first: bool) -> None:
    """Keep the best of a few choices, between which λ rises where a load is over."""
    room, iterate, price = work.rounding, work.iterate, work.iterate.power_price
    count = room.beam.cost.shape[0] + (0 if first else 1)
    if not first:
        _add_best_so_far(work)
    fill(room.trial, 0.0)
    fill(room.picks, -1.0)
    for choice in range(constants.CHOICES):
        note_prices(work)
        weigh_errors(work)
        changed = False
        for k in range(room.picks.shape[0]):
            changed |= _pick(work, k, count)
        if changed:
            cost, best = _cost_within_limits(work), room.cost.each[0]
            if (first and choice == 0) or cost < best - 1e-12 * abs(best):
                _keep(work, cost)
            note_radiated(work, room.trial)
            demand(work)
        for n in range(price.shape[0]):
            for l in tiles(price):
                over = work.loads[n, l] - 1
                rise = constants.OVERLOAD_STEP * minimum(over + constants.OVERLOAD_OFFSET, 1)
                risen = price[n, l] + where(over > 0, rise, 0) * (1 + price[n, l])
                price[n, l] = minimum(risen, constants.MOST_POWER_PRICE)
        if work.objective == MAX_MIN:
            receive(work, room.trial, room.signal, room.disturbance)
            note_rates(work, room.signal, room.disturbance, 0.0)
            note_imbalance(work, constants.MOST_PASS_IMBALANCE, constants.PASS_BALANCE_STEP)
            for k in tiles(work.rates):
                iterate.share[k] *= work.rates[k]
                iterate.signal[k] *= sqrt(work.rates[k])
        elif highest_of(work.loads) <= 1:  # the next choice would be the same
            return


@step
def fill_up(work: Work) -> None:
    """Raise each AP's scales by whole rungs to its full power, if that radiates better.

    The `loads` must be those of the `points`.
    """
    room, (aps, antennas, _) = work.rounding, work.rounding.trial.shape
    factors = room.deviation.each
    for l in range(aps):
        load, unit = TINY, filled(room.units, work.finest)
        for n in range(antennas):
            load = max(load, work.loads.each[n, l])
        for k in tiles(room.units):
            unit = maximum(where(room.sent_bits[l, k] > 0, room.units[l, k], 0), unit)
        most = work.rungs - floor(log2(highest(unit) / work.finest) / work.ladder + 0.5)
        factors[l] = exp2(work.ladder * clamp(-floor(log2(load) / (2 * work.ladder)), 0.0, most))
        for n in range(antennas):
            for k in tiles(room.trial):
                room.trial[l, n, k] = room.points[l, n, k] * factors[l]
    cost, best = _cost_within_limits(work), room.cost.each[0]
    if cost < best - 1e-12 * abs(best):
        room.cost.each[0] = cost
        for l in range(aps):
            for k in tiles(room.trial):
                room.units[l, k] *= where(room.sent_bits[l, k] > 0, factors[l], 1)
                for n in range(antennas):
                    room.points[l, n, k] = room.trial[l, n, k]


@step
def _add_best_so_far(work: Work) -> None:
    """To each stream's candidates."""
    room, last = work.rounding, work.rounding.beam.cost.shape[0]
    receive(work, room.points, room.signal, room.disturbance)
    for k in range(room.picks.shape[0]):
        factors, found = room.factors[k], room.candidates[k]
        for place in range(int(factors.count.each[0])):
            l = int(factors.aps.each[place])
            for n in range(found.points.shape[1]):
                found.points.each[place, n, last] = room.points.each[l, n, k]
            found.bits.each[place, last] = room.sent_bits.each[l, k]
            found.units.each[place, last] = room.units.each[l, k]
        for j in range(found.heard.shape[0]):
            found.heard.each[j, last] = abs2(work.received.each[j, k])


@step
def _pick(work: Work, k: int, count: int) -> bool:
    """Put a stream's best candidate into the `trial`. Returns whether that is a change."""
    room, iterate, factors = work.rounding, work.iterate, work.rounding.factors[k]
    found, places, antennas = room.candidates[k], int(factors.count.each[0]), iterate.mean.shape[1]
    disturbance, top, pick = iterate.disturbance.each[k], -math.inf, 0
    slope = iterate.share.each[k] * (1 + disturbance / (abs2(iterate.signal.each[k]) + TINY))
    for b in range(0, count, width(found.heard)):
        worth = slope * log1p(found.heard[k, b] / disturbance)
        for j in range(found.heard.shape[0]):
            if j != k:
                worth -= work.weight.each[j] * found.heard[j, b]
        for place in range(places):
            l, points, cost = (
                int(factors.aps.each[place]),
                found.points[place],
                filled(found.heard, 0.0),
            )
            for n in range(antennas):
                cost += work.multipliers.each[n, l] * abs2(points[n, b])
                for m in range(antennas if has(work.given.error_cov) else 0):
                    cost += dot(points[n, b], work.errors.each[l, n, m, k] * points[m, b])
            worth -= cost
        lanes = lane_numbers(worth) + b
        turn = where(lanes < room.beam.cost.shape[0], lanes, -1)  # the best so far comes first
        worth -= constants.TIE_COST * iterate.share.each[k] * turn
        worth = where((lanes < count) & (worth == worth), worth, -math.inf)
        if highest(worth) > top:
            top = highest(worth)
            pick = int(lowest(where(worth == top, lanes, count)))
    if pick == room.picks.each[k]:
        return False
    room.picks.each[k] = pick
    for place in range(places):
        for n in range(antennas):
            room.trial.each[int(factors.aps.each[place]), n, k] = found.points.each[place, n, pick]
    return True


@step
def _cost_within_limits(work: Work) -> float:
    """Of the `trial`, once it has come down by `problem.antenna_limits.excess`."""
    room, problem, powers, excess = work.rounding, work.problem, work.powers, work.multipliers
    antennas, aps = powers.shape
    note_radiated(work, room.trial)
    for n in range(antennas):
        for l in tiles(powers):
            square = minimum(problem.squared_scales[n, l], 1)
            alone = powers[n, l] * problem.inverse_limits[n, l] * (1 - square * square)
            excess[n, l] = maximum(alone, 1)
            powers[n, l] = powers[n, l] / excess[n, l]
    demand(work)
    for l in tiles(powers):
        whole = filled(powers, 1.0)
        for n in range(antennas):
            whole = maximum(work.loads[n, l], whole)
        for n in range(antennas):
            excess[n, l] = rsqrt(excess[n, l] * whole)
    for l in range(aps):
        for n in range(antennas):
            for k in tiles(room.trial):
                room.limited[l, n, k] = room.trial[l, n, k] * excess.each[n, l]
    receive(work, room.limited, room.signal, room.disturbance)
    return cost_of(work, room.signal, room.disturbance)


@step
def _keep(work: Work, cost: float) -> None:
    room, (aps, antennas, users) = work.rounding, work.rounding.trial.shape
    room.cost.each[0] = cost
    for l in range(aps):
        for k in tiles(room.trial):
            room.sent_bits[l, k], room.units[l, k] = 0, plain_unit(work)
            for n in range(antennas):
                room.points[l, n, k] = room.trial[l, n, k]
    for k in range(users):
        factors, found, pick = room.factors[k], room.candidates[k], int(room.picks.each[k])
        for place in range(int(factors.count.each[0])):
            l = int(factors.aps.each[place])
            room.sent_bits.each[l, k] = found.bits.each[place, pick]
            room.units.each[l, k] = found.units.each[place, pick]
