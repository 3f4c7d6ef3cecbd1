"""One factor on the whole precoder. See `reference.joint.at_full_power`."""

from cfquant.backends.kernel.products import (
    add_outer,
    fill,
    multiply_add,
    multiply_back,
    sum_rows,
)
from cfquant.backends.kernel.workspace import Snapshot, Work
from cfquant.backends.simd.across import highest, total
from cfquant.backends.simd.jit import Number, Table, inlined, step
from cfquant.backends.simd.lanes import add_dot, maximum, mul_add, sqrt, where
from cfquant.backends.simd.tables import filled, flat, tiles


@step
def fill_power(work: Work) -> None:
    """Note each AP's load, bring the highest to its limit, and form `received` anew."""
    iterate, precoder = work.iterate, flat(work.iterate.precoder)
    aps, antennas, _ = iterate.precoder.shape
    for l in range(aps):
        power = filled(precoder, 0.0)
        for k in tiles(precoder):
            for m in range(l * antennas, (l + 1) * antennas):
                power = add_dot(precoder[m, k], precoder[m, k], power)
        work.summands[l, 0] = power
    sum_rows(iterate.loads, work.summands)
    top = top_load(iterate.loads)
    factor = 1 / sqrt(top) if top > work.negligible else 0.0
    for k in tiles(precoder):
        for m in range(aps * antennas):
            precoder[m, k] *= factor
    fill(iterate.received, 0.0)
    multiply_add(iterate.received, flat(work.problem.channel), precoder)


@step
def fill_power_adjoint(work: Work, after: Snapshot) -> None:
    """At the iterate that `fill_power` left. `grad.loads` has what else the loads acted on."""
    grad, pulled, top = work.grad, work.block.change, top_load(after.loads)
    aps, antennas, _ = after.precoder.shape
    along = ties = filled(pulled, 0.0)
    for l in range(aps):
        multiply_back(pulled, work.problem.channel[l], grad.received)
        if work.through_channel:
            add_outer(
                work.d_problem.channel[l],
                work.summands,
                grad.received,
                after.precoder[l],
                None,
                None,
            )
        for k in tiles(pulled):
            for n in range(antennas):
                grad.precoder[l, n, k] += pulled[n, k]
                along = add_dot(grad.precoder[l, n, k], after.precoder[l, n, k], along)
    for l in tiles(grad.loads):
        ties += where(after.loads[l] == top, 1, 0)
    factor = 1 / sqrt(top) if top > work.negligible else 0.0
    d_top = -0.5 * total(along) * factor * factor / total(ties)
    for l in range(aps):
        seed = grad.loads.each[l] + (d_top if after.loads.each[l] == top else 0.0)
        for k in tiles(pulled):
            for n in range(antennas):
                own = factor * grad.precoder[l, n, k]
                grad.precoder[l, n, k] = mul_add(2 * seed * sqrt(top), after.precoder[l, n, k], own)
    fill(grad.received, 0.0)
    fill(grad.loads, 0.0)


@inlined
def top_load(loads: Table) -> Number:
    """The highest."""
    top = filled(loads, 0.0)
    for l in tiles(loads):
        top = maximum(top, loads[l])
    return highest(top)
