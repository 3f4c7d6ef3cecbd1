"""What the errors of an estimate add to a stream's A: an N×N block E for each branch.

`over_rows` needs all of A but the channel's part to be diagonal. So each block is factorized with
its ridge as Vᴴ·D·V, with V of unit diagonal like U. The *mixed* values V·p then have the diagonal
D, and the links G·V⁻¹. The tile's `mixing` holds V like its `couplings`, with D + i/D on
the diagonal.
"""

from cfquant.backends.kernel.known_gain import streams_of, systems_adjoint
from cfquant.backends.kernel.products import note_entry
from cfquant.backends.kernel.shaping.statement import own_entries
from cfquant.backends.kernel.sweep import weighted_errors_adjoint
from cfquant.backends.kernel.workspace import Snapshot, Tile, Work
from cfquant.backends.simd.across import total
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Lanes, Table, inlined, step
from cfquant.backends.simd.lanes import conj, imag, join, mul_add, mul_conj_add, real, where
from cfquant.backends.simd.tables import flat, picked


@step
def entry(work: Work, tile: Tile, q: int, n: int, m: int, k: int) -> Lanes:
    """Entry (n, m) of E at the place q, for m ≤ n and the streams from k."""
    antennas, aps, shared = tile.couplings.shape[1], tile.order[q, 0], work.shaping.errors
    lower, upper = n * antennas + m, m * antennas + n
    x, y = picked(shared, aps, lower), picked(shared, aps, upper)
    if m == n:  # so that the block stays definite after the rounding of what follows
        x = mul_add(work.least_loading, x, x)
    if has(work.given.known_gain):
        own, first, streams = (
            flat(work.own_errors),
            aps * (antennas * antennas),
            streams_of(work, k),
        )
        x, y = x - picked(own, first + lower, streams), y - picked(own, first + upper, streams)
    return where(tile.bits[q, 0] > 0, join(x, y if m < n else 0 * y), 0)


@inlined
def mixed(values: Table, tile: Tile, first: int, n: int) -> Lanes:
    """Entry n of V·values, for the branch from `first`."""
    value = values[first + n, 0]
    for j in range(first + n + 1, first + tile.couplings.shape[1]):
        value = mul_add(tile.mixing[j, n, 0], values[j, 0], value)
    return value


@step
def unmix_columns(columns: Table, tile: Tile, first: int, length: int) -> None:
    """Multiply by V⁻ᴴ from the right, in the columns of the branch from `first`."""
    for n in range(tile.couplings.shape[1] - 1, 0, -1):
        for m in range(n):
            factor, source, out = (
                -tile.mixing[first + n, m, 0],
                columns[first + n],
                columns[first + m],
            )
            for r in range(length):
                out[r, 0] = mul_conj_add(source[r, 0], factor, out[r, 0])


@step
def unmix_block(tile: Tile, first: int) -> None:
    """X = V⁻¹·X·V⁻ᴴ for a Hermitian X, whose columns are this branch's `couplings`."""
    block, antennas = tile.couplings, tile.couplings.shape[1]
    unmix_columns(block, tile, first, antennas)
    for n in range(antennas):
        for m in range(n + 1):
            upper, lower = block[first + n, m, 0], block[first + m, n, 0]
            block[first + n, m, 0], block[first + m, n, 0] = conj(lower), conj(upper)
    unmix_columns(block, tile, first, antennas)


@step
def adjoint(work: Work, iterate: Snapshot, tile: Tile, k: int) -> None:
    """Through `entry`, where A's adjoint is −X/2, and the `couplings` have X's upper blocks."""
    packed, (aps, antennas, _) = work.block.packed, iterate.precoder.shape
    for l in range(aps):
        first, live = tile.places[l, 0] * antennas, work.shaping.bits[l, k] > 0
        for n in range(antennas):
            for m in range(n + 1):
                seed = conj(own_entries(tile.couplings, (first + n) * antennas + m))
                seed = where(live, seed if m < n else 0.5 * seed, 0)
                note_entry(work.summands, antennas, n, m, seed)
                sums = total(seed)
                packed.each[m * antennas + n], packed.each[n * antennas + m] = (
                    imag(sums),
                    real(sums),
                )
        if has(work.given.known_gain):
            systems_adjoint(work, iterate.weight, l, k)
        weighted_errors_adjoint(work, iterate.weight, l)
