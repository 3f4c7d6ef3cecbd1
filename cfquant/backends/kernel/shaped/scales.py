"""The bits' side: each branch's scale, by sparse Bayesian learning, and the price of a nat."""

from cfquant.backends.kernel.products import inside
from cfquant.backends.kernel.shaped.elementary import LN2, exp, ln, sum_of
from cfquant.backends.kernel.shaped.precoder import fee_in_nats, liveness, nats_a_bit
from cfquant.backends.kernel.shaped.users import earliness
from cfquant.backends.kernel.shaped.workspace import Work
from cfquant.backends.simd.across import total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Lanes, Table, step
from cfquant.backends.simd.lanes import clamp, maximum, where
from cfquant.backends.simd.tables import filled, tiles
from cfquant.problem.constants import MOST_SCORE
from cfquant.quantizer import shaped_tuning as constants
from cfquant.quantizer.shaped_tuning import TINY


@step
def update_bits(work: Work) -> None:
    """s moves toward |m|²/γ, and T by the overspent nats."""
    iterate, tuning, given, pinned = work.iterate, work.tuning, work.given, work.pinned
    (aps, antennas, _), each = iterate.mean.shape, work.spare_row
    for k in tiles(pinned):
        each[k] = 0
        for l in range(aps):
            held = (antennas - iterate.spread[l, k] / iterate.scale[l, k]) * work.problem.allowed[
                l, k
            ]
            pinned[l, k] = maximum(held, 1e-9)
            each[k] += pinned[l, k]
    surplus = exp(LN2 * tuning.surplus * max(0.0, 1 - iterate.age.each[0] / tuning.surplus_rounds))
    over = sum_of(iterate.nats) - nats_a_bit(work) * work.problem.spendable.each[0] * surplus
    over /= sum_of(each) + 1
    if has(given.most_ap_bits) and not has(given.bits):
        _move_surcharges(work, surplus)
    for k in tiles(pinned):
        miss = filled(pinned, over)
        if has(given.bits):
            miss = iterate.nats[k]
            for l in range(aps):
                miss -= nats_a_bit(work) * given.bits[l, k]
            miss = miss / (each[k] + 1)
        price = iterate.nat_price[k] * exp(tuning.price_step * clamp(miss, -1, 1))
        iterate.nat_price[k] = clamp(price, constants.LEAST_NAT_PRICE, constants.MOST_NAT_PRICE)
    _move_scales(work)
    iterate.age.each[0] += 1


@step
def _move_surcharges(work: Work, surplus: float) -> None:
    iterate, pinned, surcharge = work.iterate, work.pinned, work.iterate.surcharge.each
    for l in range(pinned.shape[0]):
        nats = filled(pinned, 0.0)
        for k in tiles(pinned):
            own = iterate.nats[k] * pinned[l, k] / work.spare_row[k]
            nats += where(work.problem.allowed[l, k] > 0, own, 0)
        used = max(0.0, total(nats) / nats_a_bit(work)) + TINY
        beyond = clamp(ln(used / (work.given.most_ap_bits.each[l] * surplus + TINY)), -1.0, 1.0)
        moved = surcharge[l] + work.tuning.surcharge_step * beyond
        surcharge[l] = clamp(moved, 0.0, constants.MOST_SURCHARGE)


@step
def _move_scales(work: Work) -> None:
    """Each loop is short, so that the processor overlaps many branches."""
    iterate, tuning, given, wanted = work.iterate, work.tuning, work.given, work.pinned
    (aps, antennas, users), early = iterate.mean.shape, earliness(work)
    usual, most = 1 / (users * antennas), constants.MOST_SCALE_MOVE
    sharpness = tuning.gate_sharpness - tuning.early_gate_bluntness * early
    pace = tuning.scale_step + tuning.early_scale_step * early
    gain = tuning.gate_gain / usual
    hold = tuning.gate_hold * min(1.0, users / (aps * antennas)) ** constants.HOLD_FALL
    for k in tiles(wanted):
        for l in range(aps):
            power, spread, pinned = iterate.power[l, k], iterate.spread[l, k], wanted[l, k]
            if has(given.bits):
                power += constants.GIVEN_BITS_SPREAD * spread
                pinned += constants.GIVEN_BITS_SPREAD * (antennas - pinned)
            elif tuning.fee:
                live = liveness(power, spread, tuning.fee_knee)
                pinned += tuning.fee_slope * fee_in_nats(work) * live * (1 - live)
            wanted[l, k] = power / pinned
        best = best_ap(wanted, k) if work.serves_all else filled(wanted, -1.0)
        for l in range(0 if has(given.bits) else aps):
            if iterate.surcharge.each[l]:
                wanted[l, k] *= exp(-iterate.surcharge.each[l])
        if work.fixed:
            for l in range(aps):
                snr = iterate.power[l, k] / (iterate.spread[l, k] + TINY)
                wanted[l, k] = ln(wanted[l, k] * gain + hold * snr + TINY)
            for l in range(aps):
                closed = where(best == l, 0, exp(-sharpness * wanted[l, k]))
                wanted[l, k] = tuning.span * usual / (1 + (0 * best if has(given.bits) else closed))
        for l in range(aps):
            wanted[l, k] = pace * clamp(ln(wanted[l, k] / iterate.scale[l, k] + TINY), -most, most)
            if has(given.scores):
                wanted[l, k] += LN2 * clamp(given.scores[l, k], -MOST_SCORE, MOST_SCORE)
        for l in range(aps):
            old = iterate.scale[l, k]
            scale = clamp(old * exp(wanted[l, k]), constants.LEAST_SCALE, constants.MOST_SCALE)
            iterate.scale[l, k] = where(inside(wanted, k), scale, 1)
            iterate.spread[l, k] *= scale / old


@step
def best_ap(values: Table, k: int) -> Lanes:
    """The AP with each stream's highest value, or −1 if none is above 0."""
    best, top = filled(values, -1.0), filled(values, 0.0)
    for l in range(values.shape[0]):
        best, top = where(values[l, k] > top, l, best), maximum(values[l, k], top)
    return best
