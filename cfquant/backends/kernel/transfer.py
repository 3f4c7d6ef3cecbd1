"""Between the caller's tensors and tables of the same shape."""

from cfquant.backends.kernel.workspace import Snapshot
from cfquant.backends.simd.across import total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Buffer, Table, apart, inlined, step
from cfquant.backends.simd.lanes import abs2, mul_add, where
from cfquant.backends.simd.tables import filled, flat, tiles


@inlined
def load(table: Table, buffer: Buffer) -> bool:
    """Copy a buffer, if it is there. Returns whether it is finite."""
    return _load(flat(table), flat(buffer)) if has(buffer) else True


@inlined
def store(buffer: Buffer, table: Table, valid: bool, blank: float) -> None:
    """Fill a buffer, if it is there: from the table, or with `blank` for a bad sample."""
    if has(buffer):
        _store(flat(buffer), flat(table), valid, blank)


@step
def load_iterate(iterate: Snapshot, tensors: Buffer) -> bool:
    """`load` for each field of `problem.plan.Iterate` that a caller can hold."""
    finite = load_differentiable(iterate, tensors)
    finite &= load(iterate.multipliers, tensors.multipliers)
    finite &= load(iterate.grid_scales, tensors.grid_scales)
    finite &= load(iterate.pass_prices, tensors.pass_prices)
    finite &= load(iterate.best_grid_scales, tensors.best_grid_scales)
    return finite & load(iterate.best_cost, tensors.best_cost)


@step
def load_differentiable(iterate: Snapshot, tensors: Buffer) -> bool:
    """`load` for those of them that have an adjoint."""
    finite = load(iterate.precoder, tensors.precoder)
    finite &= load(iterate.received, tensors.received)
    finite &= load(iterate.prices, tensors.prices)
    finite &= load(iterate.odds, tensors.odds)
    finite &= load(iterate.fractional_bits, tensors.fractional_bits)
    finite &= load(iterate.gate, tensors.gate)
    finite &= load(iterate.gain, tensors.gain)
    finite &= load(iterate.rate, tensors.rate)
    finite &= load(iterate.weight_boost, tensors.weight_boost)
    finite &= load(iterate.loading, tensors.loading)
    finite &= load(iterate.weight, tensors.weight)
    finite &= load(iterate.target, tensors.target)
    finite &= load(iterate.best_precoder, tensors.best_precoder)
    return finite & load(iterate.diagonals, tensors.diagonals)


@step
def store_iterate(tensors: Buffer, iterate: Snapshot, valid: bool, blank: float) -> None:
    """`store` for each of them."""
    store(tensors.precoder, iterate.precoder, valid, blank)
    store(tensors.received, iterate.received, valid, blank)
    store(tensors.multipliers, iterate.multipliers, valid, blank)
    store(tensors.prices, iterate.prices, valid, blank)
    store(tensors.odds, iterate.odds, valid, blank)
    store(tensors.fractional_bits, iterate.fractional_bits, valid, blank)
    store(tensors.gate, iterate.gate, valid, blank)
    store(tensors.gain, iterate.gain, valid, blank)
    store(tensors.rate, iterate.rate, valid, blank)
    store(tensors.weight_boost, iterate.weight_boost, valid, blank)
    store(tensors.loading, iterate.loading, valid, blank)
    store(tensors.weight, iterate.weight, valid, blank)
    store(tensors.target, iterate.target, valid, blank)
    store(tensors.diagonals, iterate.diagonals, valid, blank)
    store(tensors.grid_scales, iterate.grid_scales, valid, blank)
    store(tensors.pass_prices, iterate.pass_prices, valid, blank)
    store(tensors.best_precoder, iterate.best_precoder, valid, blank)
    store(tensors.best_grid_scales, iterate.best_grid_scales, valid, blank)
    store(tensors.best_cost, iterate.best_cost, valid, blank)


@apart
def _load(table: Table, buffer: Buffer) -> bool:
    poison = filled(table, 0j)
    for k in tiles(table):
        for row in range(table.shape[0]):
            table[row, k] = entry = buffer[row, k]
            poison = mul_add(0, entry, poison)
    return total(abs2(poison)) == 0


@apart
def _store(buffer: Buffer, table: Table, valid: bool, blank: float) -> None:
    kept = filled(table, valid) > 0
    for k in tiles(table):
        for row in range(table.shape[0]):
            buffer[row, k] = where(kept, table[row, k], blank)
