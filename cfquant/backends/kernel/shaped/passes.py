"""A pass: round on the model's own systems and prices, and choose among the results.

A stream minimizes ‖target − G·p‖² in the rows' weights, plus its ridges. Taking a branch out of
that problem leaves one of the same form, with a full matrix of `remaining` weights. So Cholesky's
factor is found one branch at a time, in the space of the rows.
"""

from cfquant.backends.kernel.products import (
    add_received,
    at_column,
    back_project,
    copy,
    fill,
    inside,
)
from cfquant.backends.kernel.shaped import beam
from cfquant.backends.kernel.shaped.bit_map import BEFORE_ALL, MOST_WANTED, whole_bits
from cfquant.backends.kernel.shaped.choices import choose, fill_up
from cfquant.backends.kernel.shaped.elementary import (
    LN2,
    exp,
    highest_of,
    ln,
    log1p,
    raised,
    sum_of,
)
from cfquant.backends.kernel.shaped.precoder import demand, note_prices, note_radiated
from cfquant.backends.kernel.shaped.scales import best_ap
from cfquant.backends.kernel.shaped.transfer import read
from cfquant.backends.kernel.shaped.users import weigh_errors
from cfquant.backends.kernel.shaped.workspace import Factors, Work, with_usual_sizes
from cfquant.backends.simd.across import total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Table, inlined, step
from cfquant.backends.simd.lanes import (
    abs2,
    clamp,
    conj,
    maximum,
    minimum,
    mul_add,
    mul_conj_add,
    real,
    sqrt,
    where,
)
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.tables import filled, tiles
from cfquant.problem.constants import MOST_LOADING
from cfquant.quantizer import shaped_tuning as constants
from cfquant.quantizer.shaped_tuning import TINY


@step
def round_precoder(work: Work, passed: int, first: bool) -> None:
    """Pass number `passed`. The `first` also plans the bits."""
    room, given, users = work.rounding, work.given, work.weight.shape[0]
    planning = first and not has(given.bits)
    if planning:
        _give_up(work)
    _state(work)
    if planning:
        _plan(work)
    elif first:
        read(room.planned_bits, given.bits, 0.0)
        read(room.widest_bits, given.bits, 0.0)
    for k in range(users):
        factors = room.factors[k]
        count = factors.count.each[0]
        _list_places(work, factors, room.planned_bits, k)
        # Where nothing has changed, the factors that the plan was made from still hold.
        if not planning or has(given.loading) or factors.count.each[0] != count:
            _factorize(work, k, True)
    level, left = _level(work), 0
    if has(given.most_bits):
        left = int(given.most_bits.each[0]) - int(sum_of(room.planned_bits))
    beam.prepare(work, passed)
    for k in range(users):
        beam.search(work, k, level, (left + k) // users)
    copy(room.power_price, work.iterate.power_price)
    choose(work, first)
    note_radiated(work, room.points)
    demand(work)
    carry = constants.CARRIED_LOAD * (1 - room.ease.each[0])
    for n in range(room.power_price.shape[0]):
        for l in tiles(room.power_price):
            carried = raised(maximum(work.loads[n, l], 1), carry)
            price = room.power_price[n, l] * carried
            work.iterate.power_price[n, l] = minimum(price, constants.MOST_POWER_PRICE)
    if not work.fixed:
        fill_up(work)


@step
def _give_up(work: Work) -> None:
    """Take the share of each stream that the budget has no bit for. The weakest go first."""
    problem, share, worth = work.problem, work.iterate.share, work.spare_row
    for k in tiles(share):
        top = filled(share, 0.0)
        for l in range(problem.gains.shape[0]):
            top = maximum(problem.gains[l, k] * problem.allowed[l, k], top)
        worth[k] = where(share[k] > _least_kept(work), top * problem.priority[k], 0)
    for k in range(share.shape[0]):
        ahead = 0
        for j in range(share.shape[0]):
            ahead += worth.each[j] >= worth.each[k] if j < k else worth.each[j] > worth.each[k]
        if ahead + 1 > work.given.most_bits.each[0]:
            share.each[k] = 0
    growth = raised(
        share.shape[0] / max(sum_of(share), constants.LEAST_LEFT), constants.INHERITANCE
    )
    for k in tiles(share):
        share[k] = where(inside(share, k), maximum(share[k] * growth, constants.LEAST_SHARE), 0)


@inlined
def _least_kept(work: Work) -> float:
    return constants.LEAST_SERVED_SHARE if work.serves_all else constants.LEAST_KEPT_SHARE


@step
def _state(work: Work) -> None:
    """Each stream's own weight and target, and its order of the APs."""
    room, iterate, tuning, gains = work.rounding, work.iterate, work.tuning, work.problem.gains
    lateness, (aps, antennas, users) = room.lateness, iterate.mean.shape
    note_prices(work)
    weigh_errors(work)
    for k in tiles(gains):
        strength = abs2(iterate.signal[k]) + TINY
        stiffness = tuning.stiffness * strength / iterate.disturbance[k]
        stiffness = clamp(stiffness, 1e-9, constants.MOST_STIFFNESS)
        room.own_weight[k] = iterate.share[k] * stiffness / strength
        room.target[k] = iterate.signal[k] * (1 + 1 / stiffness)
    spill = filled(gains, 0.0)
    for l in range(aps):
        sums = filled(gains, 0.0)
        for k in tiles(gains):
            sums += work.weight[k] * gains[l, k]
        for k in tiles(gains):
            loudness = total(sums) - work.weight[k] * gains[l, k]
            for n in range(antennas if has(work.given.error_cov) else 0):
                loudness += real(work.errors[l, n, n, k])
            spill += loudness * iterate.power[l, k]
            loudness += room.own_weight[k] * gains[l, k]
            room.snr[l, k] = snr = iterate.power[l, k] / (iterate.spread[l, k] + TINY)
            lateness[l, k] = tuning.loudness_order * ln(loudness + TINY) + ln(snr + TINY)
            if has(work.given.bits):
                lateness[l, k] -= constants.GIVEN_BITS_ORDER * work.given.bits[l, k]
    room.ease.each[0] = 1 / (1 + max(0.0, total(spill)) / (users * antennas))
    for l in range(aps):  # `ln` is finite whatever it is given, so the ranks are all different
        for k in tiles(gains):
            rank = filled(gains, 0.0)
            for other in range(l):
                rank += where(lateness[other, k] <= lateness[l, k], 1, 0)
            for other in range(l + 1, aps):
                rank += where(lateness[other, k] < lateness[l, k], 1, 0)
            work.spare_row[k] = rank
        for k in range(users):
            room.order.each[int(work.spare_row.each[k]), k] = l


@step
def _list_places(work: Work, factors: Factors, bits: Table, k: int) -> None:
    count = 0
    for rank in range(bits.shape[0]):
        factors.aps.each[count] = l = work.rounding.order.each[rank, k]
        count += bits.each[int(l), k] > 0
    factors.count.each[0] = count


@step
def _plan(work: Work) -> None:
    room, iterate, tuning = work.rounding, work.iterate, work.tuning
    wanted, (aps, antennas, users) = room.wanted, iterate.mean.shape
    least_snr = tuning.least_snr * (1 - constants.EASY_SNR_CUT * room.ease.each[0])
    for k in tiles(wanted):
        for l in range(aps):
            wanted[l, k] = room.snr[l, k] * work.problem.gains[l, k]
        best = where(iterate.share[k] > _least_kept(work), best_ap(wanted, k), -1)
        for l in range(aps):
            sent = (room.snr[l, k] > least_snr) | (best == l)
            room.widest_bits[l, k], wanted[l, k] = where(sent, work.widest, 0), 0
            room.first_claims[l, k] = where(best == l, BEFORE_ALL, 0) + constants.FIRST_BIT_LEAD
    for k in range(users):
        factors = room.factors[k]
        _list_places(work, factors, room.widest_bits, k)
        _factorize(work, k, False)
        for place in range(int(factors.count.each[0])):
            logs = filled(wanted, 0.0)
            for n in tiles(factors.pivots):
                pivots = factors.pivots[place, n]
                logs += where(pivots > 0, ln(pivots), 0)
            wanted.each[int(factors.aps.each[place]), k] = total(logs) / antennas
    for k in tiles(wanted):
        for l in range(aps):
            sure = room.snr[l, k] / (room.snr[l, k] + tuning.sure_snr)
            scale = filled(wanted, 1 / (users * antennas)) if work.fixed else iterate.scale[l, k]
            nats = tuning.bits_by_pivot * (wanted[l, k] + ln(scale / iterate.nat_price[k])) / 2
            nats += tuning.bits_by_snr * ln(1 + room.snr[l, k])
            nats += tuning.bits_by_power * ln(iterate.power[l, k] + sure / users + TINY)
            wanted[l, k] = clamp(nats * (1 / LN2), -MOST_WANTED, MOST_WANTED)
            room.first_claims[l, k] += wanted[l, k]
    whole_bits(work)


@with_usual_sizes
def _factorize(work: Work, k: int, final: bool) -> None:
    """Over its places. The `final` ridges have the caller's loading."""
    room, iterate, given, factors = (
        work.rounding,
        work.iterate,
        work.given,
        work.rounding.factors[k],
    )
    remaining, projected, (_, antennas, users) = room.remaining, room.projected, iterate.mean.shape
    for j in range(users):
        weight = room.own_weight.each[j] if j == k else work.weight.each[j]
        for i in tiles(remaining):
            remaining[j, i] = where(at_column(remaining, i, j), weight, 0)
    price, count = iterate.nat_price.each[k], int(factors.count.each[0])
    for place in range(count):
        l, within = int(factors.aps.each[place]), factors.couplings[place].each
        links, gains, pivots = (
            work.problem.channel[l],
            factors.gains[place],
            factors.pivots[place].each,
        )
        sure = room.snr.each[l, k] / (room.snr.each[l, k] + work.tuning.sure_snr)
        scale = iterate.scale.each[l, k] + work.tuning.sure_scale * sure / (users * antennas)
        prior, loading = price / scale, 1.0
        if has(given.bits):
            prior *= work.tuning.given_bits_ridge
        if final and has(given.loading):
            loading = exp(LN2 * clamp(given.loading.each[l, k], -MOST_LOADING, MOST_LOADING))

        back_project(projected, links, remaining, None, None)
        for n in unrolled(antennas):
            for m in unrolled(n, antennas):
                sums = filled(projected, 0j)
                for i in tiles(projected):
                    sums = mul_add(projected[n, i], links[m, i], sums)
                within[n, m] = total(sums)
                if has(given.error_cov):
                    within[n, m] += work.errors.each[l, n, m, k]
        for n in unrolled(antennas):
            ridge = (work.multipliers.each[n, l] + prior) * loading
            pivots[n] = pivot = max(0.0, real(within[n, n])) + ridge
            inverse = 1 / pivot
            for i in tiles(projected):
                gains[n, i] = conj(projected[n, i]) * inverse
                projected[n, i] = -projected[n, i]
            for m in unrolled(n + 1, antennas):
                coupling = within[n, m] * inverse
                for a in unrolled(m, antennas):
                    within[m, a] = mul_conj_add(-within[n, a], coupling, within[m, a])
                for i in tiles(projected):
                    projected[m, i] = mul_conj_add(projected[n, i], coupling, projected[m, i])
                within[n, m] = coupling
        if place < count - 1:
            add_received(remaining, gains, projected)


@with_usual_sizes
def _foresee(work: Work, k: int, target: complex) -> None:
    """Add a stream's unrounded values to the `powers` and their `deviation`."""
    room, factors, antennas = work.rounding, work.rounding.factors[k], work.powers.shape[0]
    residual, values = room.residual, room.unrounded.each
    for i in tiles(residual):
        residual[i] = where(at_column(residual, i, k), target, 0)
    for place in range(int(factors.count.each[0]) - 1, -1, -1):
        l = int(factors.aps.each[place])
        noise = work.iterate.spread.each[l, k] / antennas
        for n in unrolled(antennas - 1, -1, -1):
            sums = filled(residual, 0j)
            for i in tiles(residual):
                sums = mul_conj_add(residual[i], factors.gains[place, n, i], sums)
            value = total(sums)
            for m in unrolled(n + 1, antennas):
                value -= factors.couplings.each[place, n, m] * values[m]
            values[n] = value
            work.powers.each[n, l] += abs2(value) + constants.FORESEEN_SPREAD * noise
            room.deviation.each[l] += abs2(value) * noise
        for i in tiles(residual):
            rest = residual[i]
            for n in unrolled(antennas):
                rest = mul_add(-values[n], work.problem.channel[l, n, i], rest)
            residual[i] = rest


@step
def _level(work: Work) -> float:
    """The factor on all streams that keeps the loads within their limits, and the nulls."""
    room, iterate, powers = work.rounding, work.iterate, work.powers
    _, antennas, users = iterate.mean.shape
    fill(powers, 0.0)
    fill(room.deviation, 0.0)
    for k in range(users):
        _foresee(work, k, room.target.each[k])
    for k in tiles(work.rates):
        work.rates[k] = log1p(abs2(iterate.signal[k]) / iterate.disturbance[k])
    rate = sum_of(work.rates) / (LN2 * users)
    for n in range(antennas):
        for l in tiles(powers):
            powers[n, l] += constants.LOAD_MARGIN * rate / antennas * sqrt(room.deviation[l])
    demand(work)
    aim = constants.LOAD_AIM + work.tuning.leeway * exp(-LN2 * rate / 2)
    top, ease = highest_of(work.loads), room.ease.each[0]
    least = raised(clamp(top / constants.LOAD_AIM, 1e-6, 1.0), min(work.tuning.refill + ease, 1.0))
    return sqrt((1 + work.tuning.easy_boost * ease) / max(least, top / aim))
