"""Matrix products, sums and copies. A channel table (N, R) is the paper's H_l, transposed."""

from typing import Any

from cfquant.backends.simd.across import lane_numbers
from cfquant.backends.simd.jit import Lanes, Table, inlined, step
from cfquant.backends.simd.lanes import conj, imag, join, mul_add, mul_conj_add, real, where
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.tables import barrier, filled, flat, row_totals, run_length, tiles, width

# Both products take up to four antennas at a time, which keeps the multipliers busy. They read the
# channel's `shared` entries, in whole runs as far as those go.


@inlined
def add_received(received: Table, channel: Table, block: Table) -> None:
    """received (R, K) += H·block."""
    for k in tiles(received):
        add_received_tile(received, channel, block, k)


@inlined
def add_received_tile(received: Table, channel: Table, block: Table, k: int) -> None:
    """`add_received` for the tile of streams from k."""
    antennas, rows, run = channel.shape[0], received.shape[0], run_length(channel)
    for n in unrolled(0, antennas, 4):
        more = min(antennas - n - 1, 3)
        second, third = block[n + min(more, 1), k], block[n + min(more, 2), k]
        four = block[n, k], second, third, block[n + more, k]
        for first in unrolled(0, rows & -run, run):
            # A store among them would keep the rows of a run from sharing their loads.
            a = b = c = d = four[0]
            for j in unrolled(run):
                i = first + j
                a, b, c, d = _add_row(received[i, k], four, channel.in_runs, n, more, i), a, b, c
            for j in unrolled(run):
                received[first + run - 1 - j, k], a, b, c = a, b, c, d
        for i in range(rows & -run, rows):
            received[i, k] = _add_row(received[i, k], four, channel.shared, n, more, i)


@inlined
def _add_row(row: Lanes, four: Any, links: Table, n: int, more: int, i: int) -> Lanes:
    row = mul_add(four[0], links[n, i], row)  # this negates a part of the first factor, just once
    if more > 0:
        row = mul_add(four[1], links[n + 1, i], row)
    if more > 1:
        row = mul_add(four[2], links[n + 2, i], row)
    if more > 2:
        row = mul_add(four[3], links[n + 3, i], row)
    return row


@inlined
def back_project(out: Table, channel: Table, matrix: Table, scale: Table, target: Table) -> None:
    """out (N, K) = Hᴴ·(target + scale·matrix), or Hᴴ·matrix if those two are None."""
    antennas, rows, run = channel.shape[0], matrix.shape[0], run_length(channel)
    for k in tiles(out):
        for n in unrolled(0, antennas, 4):
            more, zero = min(antennas - n - 1, 3), filled(out, 0j)
            four = zero, zero, zero, zero
            for first in unrolled(0, rows & -run, run):
                for j in unrolled(run):
                    i, row = first + j, matrix[first + j, k]
                    if scale is not None:
                        row = mul_add(scale.in_runs[i], row, target[i, k])
                    four = _project_row(four, row, channel.in_runs, n, more, i)
            for i in range(rows & -run, rows):
                row = matrix[i, k]
                if scale is not None:
                    row = mul_add(scale.shared[i], row, target[i, k])
                four = _project_row(four, row, channel.shared, n, more, i)
            # Where there are fewer than four, the spare ones are overwritten.
            out[n + more, k], out[n + min(more, 2), k] = four[3], four[2]
            out[n + min(more, 1), k], out[n, k] = four[1], four[0]


@inlined
def _project_row(four: Any, row: Lanes, links: Table, n: int, more: int, i: int) -> Any:
    return (
        mul_conj_add(row, links[n, i], four[0]),
        mul_conj_add(row, links[n + 1, i], four[1]) if more > 0 else four[1],
        mul_conj_add(row, links[n + 2, i], four[2]) if more > 1 else four[2],
        mul_conj_add(row, links[n + 3, i], four[3]) if more > 2 else four[3],
    )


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
    out: Table, summands: Table, left: Table, right: Table, also: Table, factor: Table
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
                        entry = mul_add(also[i, k], conj(factor[n, k]), entry)
                summands[i - first, 0], summands[lanes + i - first, 0] = real(entry), imag(entry)
            sums = join(row_totals(summands, 0), row_totals(summands, lanes))
            out[n, first] += where(inside(out, first), sums, 0)


@step
def radiated_adjoint(
    d_channel: Table, d_block: Table, channel: Table, block: Table, seeds: Table, summands: Table
) -> None:
    """Through H·block, whose adjoint is `seeds`. This sets `d_block`, and adds to the other."""
    multiply_back(d_block, channel, seeds)
    add_outer(d_channel, summands, seeds, block, None, None)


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
    """out[i] = the sum over the lanes of summands[i]. The result may be read as `shared`."""
    barrier(out)
    for first in tiles(out):
        out[first] = where(inside(out, first), row_totals(summands, first), 0)
    barrier(out)


@inlined
def note_entry(summands: Table, antennas: int, n: int, m: int, entry: Lanes) -> None:
    """Keep lanes that add up to entry (n, m), for m ≤ n, of a packed Hermitian matrix."""
    summands[m * antennas + n, 0] = imag(entry)
    summands[n * antennas + m, 0] = real(entry)


@inlined
def entry_of(packed: Table, antennas: int, n: int, m: int) -> Lanes:
    """Entry (n, m) in every lane, for m < n. Its parts lie at n·N + m and at m·N + n."""
    each = packed.in_runs
    return join(filled(packed, each[n * antennas + m]), filled(packed, each[m * antennas + n]))


@inlined
def add_hermitian(out: Table, packed: Table, block: Table) -> None:
    """out (N, K) += packed·block."""
    antennas = out.shape[0]
    for k in tiles(out):
        for n in unrolled(antennas):
            out[n, k] = mul_add(packed.in_runs[n * antennas + n], block[n, k], out[n, k])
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
