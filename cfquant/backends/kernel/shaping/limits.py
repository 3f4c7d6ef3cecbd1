"""How far a precoder uses each AP's power and each antenna's, and the prices that follow."""

from cfquant.backends.kernel.products import sum_rows
from cfquant.backends.kernel.workspace import Snapshot, Work
from cfquant.backends.simd.across import total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Lanes, Number, Table, inlined, step
from cfquant.backends.simd.lanes import abs2, clamp, exp2, log2, maximum, mul_add, sqrt, where
from cfquant.backends.simd.tables import filled, number, tiles
from cfquant.problem import shaping
from cfquant.problem.shaping import HEADROOM, LEAST_PRICE, MOST_PRICE, MOST_PRICE_MOVE


@step
def measure(use: Table, work: Work, precoder: Table, foreseen: bool) -> None:
    """Each stream's share of each AP's limit, and then of each antenna's if they have any."""
    aps, antennas, _ = precoder.shape
    for l in range(aps):
        for k in tiles(use):
            power, factor = filled(use, 0.0), _headroom(work, l, k, foreseen)
            for n in range(antennas):
                own = factor * abs2(precoder[l, n, k])
                power += own * _weight(work, l, n)
                if has(work.given.antenna_power):
                    use[aps + l * antennas + n, k] = own * _inverse_limit(work, l, n)
            use[l, k] = power


@step
def note_demand(demand: Table, work: Work, precoder: Table, foreseen: bool) -> Number:
    """Set `use` and `loads`, and for each antenna the higher of its own load and its AP's.

    Returns the highest.
    """
    room, (aps, antennas, _) = work.shaping, precoder.shape
    measure(room.use, work, precoder, foreseen)
    for limit in range(room.use.shape[0]):
        sums = filled(room.use, 0.0)
        for k in tiles(room.use):
            sums += room.use[limit, k]
        work.summands[limit, 0] = sums
    sum_rows(room.loads, work.summands)
    top = number(demand, 0.0)
    for l in range(aps):
        for m in range(l * antennas, (l + 1) * antennas):
            load = room.loads.shared[l]
            if has(work.given.antenna_power):
                load = maximum(room.loads.shared[aps + m], load)
            demand.each[m], top = load, maximum(top, load)
    return top


@step
def top_adjoint(work: Work, top: Number, seed: Number) -> None:
    """Through the highest foreseen load. This turns the `candidate` into its adjoint."""
    room, (aps, antennas, _) = work.shaping, work.shaping.candidate.shape
    ties = filled(room.loads, 0.0)
    for limit in tiles(room.loads):
        ties += where(room.loads[limit] == top, 1, 0)
    seed = 2 * seed / maximum(total(ties), 1)
    for l in range(aps):
        for n in range(antennas):
            factor = seed * _weight(work, l, n) if room.loads.each[l] == top else 0.0
            if has(work.given.antenna_power) and room.loads.each[aps + l * antennas + n] == top:
                factor += seed * _inverse_limit(work, l, n)
            for k in tiles(room.bits):
                room.candidate[l, n, k] *= factor * _headroom(work, l, k, True)


@step
def scale_down(work: Work, precoder: Table) -> None:
    """What each AP does that is over a limit, by the `loads`. See `antenna_limits.excess`."""
    loads, (aps, antennas, _) = work.shaping.loads, precoder.shape
    for l in range(aps):
        whole, top = loads.each[l], number(precoder, 1.0)
        for n in range(antennas if has(work.given.antenna_power) else 0):
            own, alone = loads.each[aps + l * antennas + n], _alone(work, l, n)
            if alone > 1:
                whole -= _weight(work, l, n) * (own - own / alone) / _inverse_limit(work, l, n)
            top = maximum(own / alone, top)
        for n in range(antennas):
            load = maximum(whole, top) * _alone(work, l, n)
            for k in tiles(precoder):
                precoder[l, n, k] *= 1 / sqrt(load)


@step
def _alone(work: Work, l: int, n: int) -> Number:
    """The factor by which a weak antenna comes down before its AP does."""
    (aps, antennas, _), weight = work.problem.channel.shape, _weight(work, l, n)
    own = work.shaping.loads.each[aps + l * antennas + n] if weight < 1 else 0.0
    return maximum(own * (1 - weight * weight), 1)


@step
def bounds(work: Work, iterate: Snapshot, t: int) -> tuple[Number, Number]:
    """The load that pass t aims at, and the most that a stream may fill up to."""
    rates, leeway = filled(work.psi, 0.0), number(work.psi, 0.0)
    for i in tiles(iterate.rate):
        rates += iterate.rate[i]
    if not work.integers and work.ladder == 0 and work.passed + t >= shaping.STRICT_PASSES:
        leeway = shaping.LEEWAY * exp2(-total(rates) / (2 * iterate.rate.shape[0]))
    return shaping.LOAD_AIM + leeway, shaping.LOAD_ROOM + shaping.LEEWAY_ROOM * leeway


@step
def move_pass_prices(work: Work, most: Number) -> None:
    """By the `foreseen` demand, and where the real one is over the `most`. Idle APs keep theirs."""
    room, pass_prices = work.shaping, work.iterate.pass_prices
    for m in tiles(pass_prices):
        ratio = clamp(room.foreseen[m] / shaping.PRICE_AIM, 1 / MOST_PRICE_MOVE, MOST_PRICE_MOVE)
        factor = exp2(shaping.PRICE_STEP * log2(ratio))
        factor = where(room.demand[m] > most, shaping.OVERLOAD_PRICE * factor, factor)
        pass_prices[m] = clamp(
            pass_prices[m] * where(room.foreseen[m] > 0, factor, 1), LEAST_PRICE, MOST_PRICE
        )


@inlined
def _headroom(work: Work, l: int, k: int, foreseen: bool) -> Lanes:
    if foreseen:
        return mul_add(HEADROOM, exp2(-2 * work.shaping.bits[l, k]), 1)
    return filled(work.psi, 1.0)


@inlined
def _weight(work: Work, l: int, n: int) -> Number:
    """That of an antenna's power in its AP's."""
    scale = work.given.antenna_scale.each[l, n] if has(work.given.antenna_scale) else 1.0
    return number(work.psi, scale * scale)


@inlined
def _inverse_limit(work: Work, l: int, n: int) -> Number:
    """See `antenna_limits.shares_of`."""
    scale = work.given.antenna_scale.each[l, n] if has(work.given.antenna_scale) else 1.0
    amplitude, even = scale * work.problem.amplitude.each[l], 1.0 * work.problem.channel.shape[1]
    inverse = amplitude * amplitude / work.given.antenna_power.each[l, n] if scale > 0 else even
    return number(work.psi, inverse)
