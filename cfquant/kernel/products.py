"""Matrix products and copies. A channel table (N, K) holds the transpose of the paper's H_l."""

from cfquant.kernel.jit import Table, inlined, step
from cfquant.kernel.lanes import conj, mul_add
from cfquant.kernel.tables import filled, tiles


@inlined
def add_received(received: Table, channel: Table, block: Table) -> None:
    """received (K, K) += H·block."""
    antennas, users = channel.shape[0], received.shape[0]
    for k in tiles(received):
        # Two rows at a time share each load of the block. An odd last row is just done twice.
        for first in range(0, users, 2):
            second = min(first + 1, users - 1)
            upper, lower = received[first, k], received[second, k]
            for n in range(antennas):
                entry = block[n, k]
                upper = mul_add(channel.each[n, first], entry, upper)
                lower = mul_add(channel.each[n, second], entry, lower)
            received[first, k], received[second, k] = upper, lower


@inlined
def back_project(out: Table, channel: Table, matrix: Table) -> None:
    """out (N, K) = Hᴴ·matrix."""
    antennas, users = channel.shape[0], matrix.shape[0]
    for k in tiles(out):
        for first in range(0, antennas, 2):
            second = min(first + 1, antennas - 1)
            upper = lower = filled(out, 0j)
            for i in range(users):
                row = matrix[i, k]
                upper = mul_add(conj(filled(out, channel.each[first, i])), row, upper)
                lower = mul_add(conj(filled(out, channel.each[second, i])), row, lower)
            out[first, k], out[second, k] = upper, lower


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
