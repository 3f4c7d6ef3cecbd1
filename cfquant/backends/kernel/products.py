"""Matrix products and copies. A channel table (N, K) holds the transpose of the paper's H_l."""

from cfquant.simd.jit import Table, inlined, step
from cfquant.simd.lanes import conj, mul_add
from cfquant.simd.tables import filled, tiles

# Both products take four antennas at a time, which keeps the CPU's multipliers busy, and then
# the rest one by one.


@inlined
def add_received(received: Table, channel: Table, block: Table) -> None:
    """received (K, K) += H·block."""
    antennas, users, each = channel.shape[0], received.shape[0], channel.each
    for k in tiles(received):
        for n in range(0, antennas - 3, 4):
            a, b, c, d = block[n, k], block[n + 1, k], block[n + 2, k], block[n + 3, k]
            for i in range(users):
                row = mul_add(each[n + 1, i], b, mul_add(each[n, i], a, received[i, k]))
                received[i, k] = mul_add(each[n + 3, i], d, mul_add(each[n + 2, i], c, row))
        for n in range(antennas & -4, antennas):
            a = block[n, k]
            for i in range(users):
                received[i, k] = mul_add(each[n, i], a, received[i, k])


@inlined
def back_project(out: Table, channel: Table, matrix: Table) -> None:
    """out (N, K) = Hᴴ·matrix."""
    antennas, users, each = channel.shape[0], matrix.shape[0], channel.each
    for k in tiles(out):
        for n in range(0, antennas - 3, 4):
            a = b = c = d = filled(out, 0j)
            for i in range(users):
                row = matrix[i, k]
                a = mul_add(conj(filled(out, each[n, i])), row, a)
                b = mul_add(conj(filled(out, each[n + 1, i])), row, b)
                c = mul_add(conj(filled(out, each[n + 2, i])), row, c)
                d = mul_add(conj(filled(out, each[n + 3, i])), row, d)
            out[n, k], out[n + 1, k], out[n + 2, k], out[n + 3, k] = a, b, c, d
        for n in range(antennas & -4, antennas):
            a = filled(out, 0j)
            for i in range(users):
                a = mul_add(conj(filled(out, each[n, i])), matrix[i, k], a)
            out[n, k] = a


@step
def fill(table: Table, number: float) -> None:
    """Set a two-axis table, padding included."""
    for row in range(table.shape[0]):
        for k in tiles(table):
            table[row, k] = number


@step
def copy(out: Table, table: Table) -> None:
    """Copy a two-axis table."""
    for row in range(table.shape[0]):
        for k in tiles(table):
            out[row, k] = table[row, k]
