"""Matrix products, sums and copies. A channel table (N, R) is the paper's H_l, transposed."""

from cfquant.simd.across import lane_numbers
from cfquant.simd.jit import Lanes, Table, inlined, step
from cfquant.simd.lanes import conj, imag, join, mul_add, real, where
from cfquant.simd.loops import unrolled
from cfquant.simd.tables import filled, flat, row_totals, tiles, width

# Both products take four antennas at a time, which keeps the multipliers busy. They read the
# channel's `shared` entries.


@inlined
def add_received(received: Table, channel: Table, block: Table) -> None:
    """received (R, K) += H·block."""
    antennas, links = channel.shape[0], channel.shared
    for k in tiles(received):
        for n in unrolled(0, antennas, 4):
            more = min(antennas - n - 1, 3)
            a, b = block[n, k], block[n + min(more, 1), k]
            c, d = block[n + min(more, 2), k], block[n + more, k]
            for i in range(received.shape[0]):
                row = mul_add(links[n, i], a, received[i, k])
                if more > 0:
                    row = mul_add(links[n + 1, i], b, row)
                if more > 1:
                    row = mul_add(links[n + 2, i], c, row)
                if more > 2:
                    row = mul_add(links[n + 3, i], d, row)
                received[i, k] = row


@inlined
def back_project(out: Table, channel: Table, matrix: Table, weight: Table, target: Table) -> None:
    """out (N, K) = Hᴴ·(target − weight·matrix), or Hᴴ·matrix if those two are None."""
    antennas, links = channel.shape[0], channel.shared
    for k in tiles(out):
        for n in unrolled(0, antennas, 4):
            more = min(antennas - n - 1, 3)
            a = b = c = d = filled(out, 0j)
            for i in range(matrix.shape[0]):
                row = matrix[i, k]
                if weight is not None:
                    row = mul_add(-filled(out, weight.shared[i]), row, target[i, k])
                a = mul_add(conj(filled(out, links[n, i])), row, a)
                if more > 0:
                    b = mul_add(conj(filled(out, links[n + 1, i])), row, b)
                if more > 1:
                    c = mul_add(conj(filled(out, links[n + 2, i])), row, c)
                if more > 2:
                    d = mul_add(conj(filled(out, links[n + 3, i])), row, d)
            out[n + more, k], out[n + min(more, 2), k] = d, c  # a spare one is overwritten
            out[n + min(more, 1), k], out[n, k] = b, a


@step
def multiply_add(received: Table, channel: Table, block: Table) -> None:
    """`add_received`, where one copy of its code will do."""
    add_received(received, channel, block)


@step
def multiply_back(out: Table, channel: Table, matrix: Table) -> None:
    """out = Hᴴ·matrix, where one copy of the code will do."""
    back_project(out, channel, matrix, None, None)


@inlined
def add_outer(
    out: Table, summands: Table, left: Table, right: Table, also: Table, by: Table
) -> None:
    """out (N, R) += (left·rightᴴ + also·byᴴ)ᵀ: a channel's adjoint. The last two may be None."""
    lanes, rows = width(out), left.shape[0]
    for n in range(out.shape[0]):
        for first in range(0, rows, lanes):
            for i in range(first, min(first + lanes, rows)):
                entry = filled(out, 0j)
                for k in tiles(left):
                    entry = mul_add(left[i, k], conj(right[n, k]), entry)
                    if also is not None:
                        entry = mul_add(also[i, k], conj(by[n, k]), entry)
                summands[i - first, 0], summands[lanes + i - first, 0] = real(entry), imag(entry)
            sums = join(row_totals(summands, 0), row_totals(summands, lanes))
            out[n, first] += where(inside(out, first), sums, 0)


@step
def radiated_adjoint(
    by_channel: Table, by_block: Table, channel: Table, block: Table, seeds: Table, summands: Table
) -> None:
    """Through H·block, whose adjoint is `seeds`. This sets `by_block`, and adds to the other."""
    multiply_back(by_block, channel, seeds)
    add_outer(by_channel, summands, seeds, block, None, None)


@inlined
def inside(table: Table, k: int) -> Lanes:
    """A mask of the lanes from column k that are not padding."""
    return lane_numbers(filled(table, 0.0)) < table.shape[-1] - k


@inlined
def at_column(table: Table, k: int, column: int) -> Lanes:
    """A mask of the lane, if any, that holds this column in the tile from k."""
    return lane_numbers(filled(table, 0.0)) == column - k


@inlined
def sum_rows(out: Table, summands: Table) -> None:
    """out[i] = the sum over the lanes of summands[i]."""
    for first in tiles(out):
        out[first] = where(inside(out, first), row_totals(summands, first), 0)


@inlined
def note_entry(summands: Table, antennas: int, n: int, m: int, entry: Lanes) -> None:
    """Keep lanes that add up to entry (n, m), for m ≤ n, of a packed Hermitian matrix."""
    summands[m * antennas + n, 0] = imag(entry)
    summands[n * antennas + m, 0] = real(entry)


@inlined
def entry_of(packed: Table, antennas: int, n: int, m: int) -> Lanes:
    """Entry (n, m) in every lane, for m < n. Its parts lie at n·N + m and at m·N + n."""
    each = packed.each
    return join(filled(packed, each[n * antennas + m]), filled(packed, each[m * antennas + n]))


@inlined
def add_hermitian(out: Table, packed: Table, block: Table) -> None:
    """out (N, K) += packed·block."""
    antennas = out.shape[0]
    for k in tiles(out):
        for n in unrolled(antennas):
            out[n, k] = mul_add(packed.each[n * antennas + n], block[n, k], out[n, k])
            for m in unrolled(n):
                entry = entry_of(packed, antennas, n, m)
                out[n, k] = mul_add(entry, block[m, k], out[n, k])
                out[m, k] = mul_add(conj(entry), block[n, k], out[m, k])


@inlined
def fill(table: Table, number: float) -> None:
    """Set a table, padding included."""
    _fill(flat(table), number)


@inlined
def copy(out: Table, table: Table) -> None:
    """Copy a table."""
    _copy(flat(out), flat(table))


@step
def _fill(table: Table, number: float) -> None:
    for k in range(0, table.shape[1], width(table)):
        for row in range(table.shape[0]):
            table[row, k] = number


@step
def _copy(out: Table, table: Table) -> None:
    for k in range(0, table.shape[1], width(table)):
        for row in range(table.shape[0]):
            out[row, k] = table[row, k]
