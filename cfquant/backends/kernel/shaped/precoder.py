"""The APs' side: each stream's mean and covariance at the present prices, and the next λ."""

from cfquant.backends.kernel.products import at_column, fill, inside
from cfquant.backends.kernel.shaped.elementary import LN2, exp, highest_of, ln, raised, sum_of
from cfquant.backends.kernel.shaped.systems import solve
from cfquant.backends.kernel.shaped.users import add_heard_errors, normalize, receive
from cfquant.backends.kernel.shaped.workspace import Work
from cfquant.backends.simd.across import total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Lanes, Table, inlined, step
from cfquant.backends.simd.lanes import abs2, clamp, maximum, real, rsqrt, sqrt, where
from cfquant.backends.simd.tables import filled, flat, tiles
from cfquant.quantizer import shaped_tuning as constants
from cfquant.quantizer.shaped_tuning import TINY


@step
def note_prices(work: Work) -> None:
    """Set w and λ."""
    iterate, multipliers = work.iterate, work.multipliers
    for k in tiles(work.weight):
        work.weight[k] = iterate.share[k] / iterate.disturbance[k]
    mean, scaled = sum_of(work.weight) / multipliers.shape[1], has(work.given.antenna_scale)
    for n in range(multipliers.shape[0]):
        for l in tiles(multipliers):
            price = iterate.power_price[n if scaled else 0, l]
            multipliers[n, l] = price * maximum(work.problem.squared_scales[n, l], 1) * mean


@step
def note_powers(work: Work) -> None:
    """Each branch's |m|²."""
    mean = work.iterate.mean
    for l in range(mean.shape[0]):
        for k in tiles(mean):
            power = filled(mean, 0.0)
            for n in range(mean.shape[1]):
                power += abs2(mean[l, n, k])
            work.iterate.power[l, k] = power


@step
def note_radiated(work: Work, precoder: Table) -> None:
    """Set each antenna's `powers`."""
    for l in range(precoder.shape[0]):
        for n in range(precoder.shape[1]):
            power = filled(precoder, 0.0)
            for k in tiles(precoder):
                power += abs2(precoder[l, n, k])
            work.powers.each[n, l] = total(power)


@step
def demand(work: Work) -> None:
    """From the `powers` to the `loads`: the higher of each antenna's own and its AP's."""
    problem, powers = work.problem, work.powers
    for l in tiles(powers):
        whole = filled(powers, 0.0)
        for n in range(powers.shape[0]):
            whole += powers[n, l] * problem.squared_scales[n, l]
        for n in range(powers.shape[0]):
            own = powers[n, l] * problem.inverse_limits[n, l]
            work.loads[n, l] = where(inside(powers, l), maximum(own, whole), 0)


@step
def _rescale(table: Table, factor: float) -> None:
    for i in range(table.shape[0]):
        for k in tiles(table):
            table[i, k] *= factor


@step
def start(work: Work) -> None:
    """Regularized zero forcing or `init`, with scales and a price that suit the budget."""
    problem, iterate, tuning, given = work.problem, work.iterate, work.tuning, work.given
    mean, spans, (aps, antennas, users) = iterate.mean, work.systems.spans, iterate.mean.shape
    for k in tiles(mean):
        iterate.share[k] = where(problem.served[k] > 0, 1, 0)
    normalize(iterate.share)
    if not has(given.init):
        for k in tiles(mean):
            work.weight[k] = iterate.share[k]
            for n in range(spans.shape[0]):
                for l in range(aps):
                    spans[n, l, k] = problem.allowed[l, k] * (aps / users)
        solve(work)
        note_powers(work)
    for k in tiles(mean):
        norm = filled(mean, TINY)
        for l in range(aps):
            norm += iterate.power[l, k]
        factor = where(inside(mean, k), rsqrt(norm), 0)
        for l in range(aps):
            for n in range(antennas):
                value = given.init[l, n, k] if has(given.init) else mean[l, n, k] * factor
                mean[l, n, k] = where(problem.allowed[l, k] > 0, value, 0)
    note_radiated(work, mean)
    demand(work)
    _rescale(flat(mean), rsqrt(highest_of(work.loads) + TINY))
    note_powers(work)
    receive(work, mean, iterate.signal, iterate.disturbance)

    bits = min(problem.spendable.each[0] / (users * aps), 8.0)
    odds, price = raised(0.25, bits), raised(0.25, constants.FIRST_PRICE_SLOPE * bits)
    price, nulls = tuning.first_price * 4 / antennas * price, min(users - 1, aps * antennas)
    if nulls:
        drowned, steered = filled(work.weight, 0.0), raised(0.25, bits * aps * antennas / nulls)
        for k in tiles(mean):
            leak = abs2(iterate.signal[k]) * steered
            drowned += where(inside(mean, k), leak / (1 + leak), 0)
        price = max(price, tuning.crowded_price * total(drowned) / (users * nulls))
    fill(iterate.nat_price, max(price, constants.LEAST_NAT_PRICE))
    fill(iterate.nats, 2 * LN2 * aps * antennas * bits)
    fill(iterate.power_price, 1.0)
    fill(iterate.surcharge, 0.0)
    fill(iterate.age, 0.0)
    for k in tiles(mean):
        iterate.disturbance[k] += abs2(iterate.signal[k]) * (tuning.first_noise * 4 * odds)
        for l in range(aps):
            strength = raised(iterate.power[l, k] * users + 1e-3, tuning.first_contrast)
            strength *= tuning.first_scale
            strength = tuning.span * strength / (1 + strength) if work.fixed else strength
            iterate.scale[l, k] = scale = strength * (1 / (users * antennas))
            iterate.spread[l, k] = scale * (antennas * odds) * problem.allowed[l, k]


@step
def settle(work: Work) -> None:
    """The reference's `solved`. It leaves the `loads` and the `elasticity` beside the iterate."""
    iterate, systems, allowed = work.iterate, work.systems, work.problem.allowed
    spans, (aps, _, users) = systems.spans, iterate.mean.shape
    note_prices(work)
    for n in range(spans.shape[0]):
        for l in range(aps):
            for k in tiles(spans):
                scale = iterate.scale[l, k]
                ridge = work.multipliers.each[n, l] * scale + iterate.nat_price[k]
                spans[n, l, k] = where(allowed[l, k] > 0, scale / ridge, 0)
    solve(work)

    for k in tiles(spans):
        pull = iterate.signal[k] + TINY
        size = sqrt(iterate.share[k] / ((systems.reach[k] + TINY) * abs2(pull)))
        systems.amplitude[k] = amplitude = where(inside(spans, k), pull * size, 0)
        iterate.signal[k] = amplitude * systems.reach[k]
        iterate.disturbance[k], iterate.nats[k] = 1, systems.log_det[k]
    for j in range(users):
        heard, inverse = filled(spans, 0.0), 1 / work.weight.each[j]
        for k in tiles(spans):
            other = abs2(systems.left[j, k] * inverse) * abs2(systems.amplitude[k])
            other += systems.leak[j, k] * iterate.nat_price[k] * work.tuning.excess
            heard += where(at_column(spans, k, j), 0, other)
        iterate.disturbance.each[j] += total(heard)
    _note_branches(work)
    if work.by_blocks:
        _note_antennas(work)
    if has(work.given.error_cov):
        add_heard_errors(work, iterate.mean, iterate.disturbance)
    demand(work)


@step
def _note_branches(work: Work) -> None:
    """Scale the solution, and find its nats. Each AP's power is shared evenly by its antennas."""
    iterate, tuning, allowed = work.iterate, work.tuning, work.problem.allowed
    mean, kinds, (aps, antennas, _) = iterate.mean, work.systems.spans.shape[0], iterate.mean.shape
    for l in range(aps):
        load = yielding = filled(allowed, 0.0)
        for k in tiles(mean):
            power, price, scale = filled(allowed, 0.0), iterate.nat_price[k], iterate.scale[l, k]
            for n in range(antennas):
                mean[l, n, k] = value = mean[l, n, k] * work.systems.amplitude[k]
                power += abs2(value)
            yielding += power * iterate.spread[l, k]
            iterate.spread[l, k] = spread = iterate.spread[l, k] * price
            iterate.power[l, k] = power
            load += power + tuning.excess * spread
            nats = (power + spread) / scale - antennas
            for n in range(kinds):
                nats += (antennas / kinds) * ln(1 + work.multipliers.each[n, l] * scale / price)
            if tuning.fee:
                nats += fee_in_nats(work) * liveness(power, spread, tuning.fee_knee)
            iterate.nats[k] += where(allowed[l, k] > 0, nats, 0)
        whole, multiplier = total(load), 0.0
        for n in range(antennas):
            work.powers.each[n, l] = whole / antennas
            multiplier += work.multipliers.each[n, l]
        work.systems.elasticity.each[l] = (
            total(yielding) * multiplier / antennas**2 / (whole + TINY)
        )


@step
def _note_antennas(work: Work) -> None:
    """Each antenna's own power, and the `moments` of the errors."""
    mean, covariances = work.iterate.mean, work.systems.covariances
    note_radiated(work, mean)
    for l in range(mean.shape[0]):
        for n in range(mean.shape[1]):
            variance = filled(mean, 0.0)
            for k in tiles(mean):
                price = work.iterate.nat_price[k] * work.tuning.excess
                variance += maximum(0, real(covariances[l, n, n, k])) * price
                for m in range(n + 1 if has(work.given.error_cov) else 0):
                    work.moments[l, n, m, k] = covariances[l, n, m, k] * price
            work.powers.each[n, l] += total(variance)


@step
def update_prices(work: Work) -> None:
    """After `settle`, move each λ toward a load of 1."""
    iterate, tuning, loads = work.iterate, work.tuning, work.loads
    price, common, (antennas, aps) = iterate.power_price, 1.0, loads.shape
    if tuning.common_step:
        priced = filled(price, 0.0)
        for n in range(antennas):
            for l in tiles(price):
                priced += where(inside(price, l), price[n, l] * loads[n, l], 0)
        common = min(raised(total(priced) / sum_of(price) + TINY, -tuning.common_step), 1e3)
        _rescale(flat(iterate.mean), sqrt(common))
        _rescale(flat(iterate.signal), sqrt(common))
        _rescale(iterate.power, common)
        _rescale(iterate.spread, common)
        _rescale(iterate.scale, common)
        for k in tiles(iterate.disturbance):
            iterate.disturbance[k] = 1 + (iterate.disturbance[k] - 1) * common
    most = constants.MOST_LOAD_MOVE
    longest = tuning.power_step / max(1.0, iterate.age.each[0] / constants.EARLY_ROUNDS)
    held = max(0.0, sum_of(work.systems.log_det)) / work.weight.shape[0]
    longest /= 1 + tuning.free_damping / (1 + held)
    for l in tiles(price):
        pace = longest / (1 + tuning.power_damping * work.systems.elasticity[l])
        for n in range(antennas):
            moved = price[n, l] * exp(clamp(ln(loads[n, l] * common + TINY), -most, most) * pace)
            price[n, l] = clamp(moved, tuning.least_power_price, constants.MOST_POWER_PRICE)
    _rescale(price, rsqrt(sum_of(price) / (antennas * aps)))


@inlined
def liveness(power: Lanes, spread: Lanes, knee: float) -> Lanes:
    """snr/(snr + knee), where a branch's snr is |m|²/tr Σ."""
    return power / (power + knee * spread + TINY)


@inlined
def nats_a_bit(work: Work) -> float:
    """What one bit for each real number of a branch costs."""
    return 2 * LN2 * work.iterate.mean.shape[1]


@inlined
def fee_in_nats(work: Work) -> float:
    """Of a branch that is surely sent."""
    return work.tuning.fee * nats_a_bit(work)
