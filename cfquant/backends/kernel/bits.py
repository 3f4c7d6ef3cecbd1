"""The η step: from the branches' sensitivities to their bits. See `reference.bits`."""

import math

import numpy as np

from cfquant.backends.kernel import allocation as hard
from cfquant.backends.kernel import gates
from cfquant.backends.kernel.allocation import EDGE, Branches
from cfquant.backends.kernel.normalization import most_bits
from cfquant.backends.kernel.objectives import SUM_RATE
from cfquant.backends.kernel.one_bit import drops_worthy, hold_affordable, weigh_power
from cfquant.backends.kernel.products import (
    add_received_tile,
    fill,
    inside,
    radiated_adjoint,
    sum_rows,
)
from cfquant.backends.kernel.reservation import reserve
from cfquant.backends.kernel.start import even_bits
from cfquant.backends.kernel.workspace import Allocation, Snapshot, Work, copied_for
from cfquant.backends.simd.across import anywhere, highest, total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Lanes, Number, Table, inlined, step
from cfquant.backends.simd.lanes import (
    abs2,
    absolute,
    clamp,
    dot,
    double,
    exp2,
    floor,
    log2,
    maximum,
    mul_add,
    quotient,
    where,
)
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.tables import barrier, filled, local, number, tiles
from cfquant.problem.constants import (
    AMPLE_BITS,
    FINE_BITS,
    FINE_SHARE,
    GATE_TOP,
    MOST_SCORE,
    RATIO_CAPPED,
    RATIO_LIVE,
)
from cfquant.problem.guards import FAINT
from cfquant.problem.plan import PRECODER

_LN2 = math.log(2)


@copied_for((4, 1), (4, 2))
def update_bits(work: Work, _: int) -> None:
    """Allocate, and take what the gates hold back out of the precoder and of `received`."""
    iterate, change = work.iterate, local(work.block.change)
    precoder, received, gate = iterate.precoder, iterate.received, iterate.gate
    aps, antennas, _ = precoder.shape
    sensitivity(work, iterate)
    if work.floored:
        _add_floors(work, iterate)
    if work.reserves and not has(work.given.scores):
        weigh_power(work, iterate)
    _allocate(work)
    for k in tiles(gate):
        # Listed first, so that a GPU's samples work in step, each on its own APs.
        gated, count = work.totals.each, 0
        for l in range(aps):
            found, gated[count] = _branches(work, work.allocation.place[l, k]), l
            odds, bits, sent = found[:3]
            if work.reserves:
                kept = (work.held[l, k] > 0) & (sent == 0)
                odds, bits = where(kept, work.least_odds, odds), where(kept, work.held[l, k], bits)
                sent = where(kept, 1, sent)
            count += _gates_anything(work, sent, iterate.odds[l, k])
            iterate.odds[l, k], iterate.fractional_bits[l, k], gate[l, k] = odds, bits, sent
        for place in range(count):
            l = int(double(gated[place]))
            for n in unrolled(antennas):
                entry = precoder[l, n, k]
                change[n, k], precoder[l, n, k] = (gate[l, k] - 1) * entry, gate[l, k] * entry
            add_received_tile(received, work.problem.channel[l], change, k)
    _clear_unserved(received, gate)


@step
def update_bits_adjoint(work: Work, iterate: Snapshot, gate: Table) -> None:
    """At the iterate that `update_bits` took, and the gate that it gave."""
    grad, d_problem, seeds, aps = work.grad, work.d_problem, work.d_key, gate.shape[0]
    sensitivity(work, iterate)
    if work.floored:
        _add_floors(work, iterate)
    if work.reserves and not has(work.given.scores):
        weigh_power(work, iterate)
    _allocate(work)
    _gating_adjoint(work, iterate, gate)
    for k in tiles(gate):
        for l in range(aps):
            found, seeds[l, k] = _branches(work, work.allocation.place[l, k]), 0
            d_odds = mul_add(grad.odds[l, k], found.odds_slope, grad.gate[l, k] * found.gate_slope)
            work.d_place[l, k] = mul_add(grad.fractional_bits[l, k], found.bits_slope, d_odds)
            grad.odds[l, k] = grad.fractional_bits[l, k] = grad.gate[l, k] = 0

    d_problem.most_bits.each[0] += _settle_adjoint(work, work.allocation, 0, aps)
    for l in range(aps if has(work.given.ap_budget) else 0):
        d_problem.most_ap_bits.each[l] += _settle_adjoint(work, work.each_ap, l, l + 1)

    if has(work.given.scores):
        for k in tiles(gate):
            for l in range(aps):
                held = absolute(work.scores[l, k]) > MOST_SCORE
                d_problem.scores[l, k] += where(held, 0, seeds[l, k])
    sensitivity_adjoint(work, iterate)
    if work.floored:
        _floors_adjoint(work)


@inlined
def sensitivity(work: Work, iterate: Snapshot) -> None:
    """ψ (33)."""
    psi, precoder, diagonals = work.psi, iterate.precoder, iterate.diagonals.in_runs
    barrier(psi)
    (aps, antennas, _), top = precoder.shape, filled(psi, 0.0)
    for k in tiles(psi):
        for l in range(aps):
            cost = filled(psi, 0.0)
            for n in unrolled(antennas):
                cost = mul_add(diagonals[l * antennas + n], abs2(precoder[l, n, k]), cost)
            psi[l, k] = cost = where(cost > work.negligible, cost, 0)
            top = maximum(top, cost)
    faint = FAINT * highest(top)
    for k in tiles(psi):
        for l in range(aps):
            psi[l, k] = where(psi[l, k] < faint, 0, psi[l, k])


@step
def sensitivity_adjoint(work: Work, iterate: Snapshot) -> None:
    """From the adjoint of log2 ψ."""
    grad, psi, summands = work.grad, work.psi, work.summands
    aps, antennas, _ = iterate.precoder.shape
    for k in tiles(psi):
        for l in range(aps):
            seed = quotient(work.d_key[l, k], _LN2 * psi[l, k])
            for n in unrolled(antennas):
                m, entry = l * antennas + n, iterate.precoder[l, n, k]
                pull = 2 * iterate.diagonals.each[m] * seed
                grad.precoder[l, n, k] = mul_add(pull, entry, grad.precoder[l, n, k])
                summands[m, 0] = seed * abs2(entry) + summands[m, 0] if k else seed * abs2(entry)
    sum_rows(work.totals, summands)
    for m in tiles(work.totals):
        grad.diagonals[m] += work.totals[m]


@on_demand
def _add_floors(work: Work, iterate: Snapshot) -> None:
    """To ψ, the cost of the error that the `fixed` quantizer adds to any input."""
    psi, (aps, antennas, _) = work.psi, iterate.precoder.shape
    for l in range(aps):
        cost = number(psi, 0.0)
        for m in range(l * antennas, (l + 1) * antennas):
            cost += iterate.diagonals.each[m]
        for k in tiles(psi):
            psi[l, k] += where(psi[l, k] > 0, cost * _floor_variance(work, l), 0)


@on_demand
def _floors_adjoint(work: Work) -> None:
    """Through `_add_floors`."""
    psi, (aps, antennas, _) = work.psi, work.grad.precoder.shape
    for l in range(aps):
        seeds = filled(psi, 0.0)
        for k in tiles(psi):
            seeds += quotient(work.d_key[l, k], _LN2 * psi[l, k])
        for m in range(l * antennas, (l + 1) * antennas):
            work.grad.diagonals.each[m] += total(seeds) * _floor_variance(work, l)


@inlined
def _floor_variance(work: Work, l: int) -> Number:
    _, antennas, users = work.iterate.precoder.shape
    fine = FINE_BITS <= even_bits(work, l)[0] < AMPLE_BITS
    return number(work.psi, FINE_SHARE / (antennas * users) if fine else 0.0)


@inlined
def _branches(work: Work, place: Lanes) -> Branches:
    curve = work.given.curve
    return gates.branches(place, work.softness, curve) if work.soft else hard.branches(place, curve)


@inlined
def _settle(
    work: Work,
    allocation: Allocation,
    first: int,
    last: int,
    budget: float,
    admitting: float,
    holding: bool,
) -> None:
    if work.soft:
        _settle_softly(work, allocation, first, last, budget)
    else:
        epsilon, curve = work.epsilon, work.given.curve
        hard.settle(allocation, first, last, budget, admitting, epsilon, curve, work.held, holding)


@on_demand
def _settle_softly(
    work: Work, allocation: Allocation, first: int, last: int, budget: float
) -> None:
    gates.settle(allocation, first, last, budget, work.epsilon, work.softness, work.given.curve)


@on_demand
def _allocate(work: Work) -> None:
    """Set the places from ψ, and again with `held` if that drops a user or a worthy branch."""
    given, whole, psi, aps = work.given, work.allocation, work.psi, work.psi.shape[0]
    first = work.each_ap if has(given.ap_budget) else whole
    for k in tiles(psi):
        for l in range(aps):
            key = psi[l, k]
            if has(work.given.scores):
                key *= exp2(clamp(work.scores[l, k], -MOST_SCORE, MOST_SCORE))
            if work.soft:
                first.key[l, k] = where(key > work.negligible, log2(key), -np.inf)
            else:
                first.key[l, k] = where(key > work.negligible, key, 0)
            first.ceiling[l, k] = GATE_TOP if work.soft else RATIO_CAPPED
    budget = most_bits(work, given.budget, 0)
    _settle_all(work, budget, False)
    if work.reserves:
        fill(work.held, 0.0)
        worthy = False if has(work.given.scores) else drops_worthy(work, first)
        held = 0.0 if work.objective == SUM_RATE else reserve(work, first, worthy)
        if worthy:
            hold_affordable(work, first)
        if worthy or held > 0:
            _settle_again(work, budget)


@on_demand
def _settle_again(work: Work, budget: float) -> None:
    _settle_all(work, budget, True)


@inlined
def _settle_all(work: Work, budget: float, holding: bool) -> None:
    """What a branch would get from its AP's cap alone is its ceiling."""
    given, whole, first, psi = work.given, work.allocation, work.each_ap, work.psi
    for l in range(psi.shape[0] if has(given.ap_budget) else 0):
        cap = most_bits(work, given.ap_budget, l)
        _settle(work, first, l, l + 1, cap, floor(cap), holding)
        for k in tiles(psi):
            key, place = first.key[l, k], first.place[l, k]
            whole.key[l, k] = key if work.soft else where(place > 0, key, 0)
            whole.ceiling[l, k] = place if work.soft else maximum(place, RATIO_LIVE)
    _settle(work, whole, 0, psi.shape[0], budget, budget, holding)


@step
def _settle_adjoint(work: Work, allocation: Allocation, first: int, last: int) -> Number:
    """From `d_place` to `d_key`. The ceilings' adjoint stays, and the budget's is returned.

    The level moves so that the total stays put, unless it is held at an edge.
    """
    places, seeds, edged = allocation.place, work.d_place, False
    pulls = slopes = filled(places, 0.0)
    for k in tiles(places):
        for l in range(first, last):
            free = places[l, k] < allocation.ceiling[l, k]
            pulls += where(free, seeds[l, k], 0)
            slopes += where(free, hard.cost_slope(_branches(work, places[l, k])), 0)
            edged |= anywhere(places[l, k] == EDGE) and not work.soft
    d_budget = 0.0 if edged else quotient(total(pulls), total(slopes))
    d_edge = total(pulls) if edged else 0.0
    for k in tiles(places):
        for l in range(first, last):
            free = places[l, k] < allocation.ceiling[l, k]
            net = seeds[l, k] - d_budget * hard.cost_slope(_branches(work, places[l, k]))
            work.d_key[l, k] += where(free, net, 0) - where(places[l, k] == EDGE, d_edge, 0)
            seeds[l, k] = where(free, 0, net)
    return d_budget


@inlined
def _gates_anything(work: Work, gate: Lanes, old_odds: Lanes) -> bool:
    """A sweep zeroes what was dropped before. Without one, anything may stand there."""
    return anywhere((gate < 1) & (old_odds > (0 if work.stages & PRECODER else -1)))


@inlined
def _clear_unserved(received: Table, gate: Table) -> None:
    """A stream with no branch left must vanish exactly, not to rounding error."""
    for k in tiles(gate):
        served = filled(gate, 0.0)
        for l in range(gate.shape[0]):
            served = maximum(served, gate[l, k])
        for i in range(received.shape[0] if anywhere(inside(gate, k) & (served == 0)) else 0):
            received[i, k] = where(served > 0, received[i, k], 0)


@step
def _gating_adjoint(work: Work, iterate: Snapshot, gate: Table) -> None:
    """Through precoder·gate and the change in `received`."""
    grad, change, pulled = work.grad, work.block.change, work.block.dual
    aps, antennas, _ = iterate.precoder.shape
    _clear_unserved(grad.received, gate)
    for l in range(aps):
        needed = work.soft
        for k in tiles(gate):
            needed |= _gates_anything(work, gate[l, k], iterate.odds[l, k])
            for n in range(antennas):
                change[n, k], pulled[n, k] = (gate[l, k] - 1) * iterate.precoder[l, n, k], 0
        if needed:
            channel = work.problem.channel[l]
            radiated_adjoint(
                work.d_problem.channel[l], pulled, channel, change, grad.received, work.summands
            )
        for k in tiles(gate):
            for n in range(antennas):
                seed = grad.precoder[l, n, k] + pulled[n, k]
                grad.gate[l, k] += dot(seed, iterate.precoder[l, n, k])
                grad.precoder[l, n, k] = mul_add(gate[l, k], seed, -pulled[n, k])
