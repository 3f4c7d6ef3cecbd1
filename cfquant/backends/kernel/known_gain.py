"""What a user who knows its gain is spared: the error of its estimate, in its own stream.

Each function works on AP l and the tile of streams from k. Hermitian matrices are packed as in
`products.entry_of`, here with one in each lane.
"""

from cfquant.backends.kernel.products import note_entry
from cfquant.backends.kernel.workspace import Work
from cfquant.backends.simd.across import lane_numbers
from cfquant.backends.simd.jit import Lanes, Number, Table, inlined, step
from cfquant.backends.simd.lanes import conj, join, minimum, mul_add
from cfquant.backends.simd.tables import barrier, filled, flat, number, picked, tiles, width


@inlined
def streams_of(work: Work, k: int) -> Lanes:
    """The numbers of the streams from k. Padding repeats the last, and so reads what is there."""
    return minimum(lane_numbers(filled(work.psi, 0.0)) + k, work.psi.shape[1] - 1)


@inlined
def _of_own_rows(table: Table, work: Work, j: int, first: int, k: int) -> Lanes:
    """From row j of a table over the channel's rows, each stream's entry from `first` on."""
    if table.shape[1] == work.psi.shape[1]:
        return table[j, k]
    return picked(table, j, streams_of(work, k) + first)


@step
def weigh_own(work: Work, weights: Table, l: int) -> None:
    """Set `own_errors[l]`: for each stream, the weighted covariances of its own rows."""
    out, errors, users = work.own_errors[l], work.problem.error_cov[l], work.psi.shape[1]
    barrier(weights)
    for k in tiles(out):
        for first in range(0, weights.shape[0], users):
            weight = _of_own_rows(flat(weights), work, 0, first, k)
            for j in range(out.shape[0]):
                term = weight * _of_own_rows(errors, work, j, first, k)
                out[j, k] = term + out[j, k] if first else term


@inlined
def own_entry(work: Work, l: int, n: int, m: int, k: int) -> Lanes:
    """Entry (n, m) of `own_errors`, for m < n."""
    own, antennas = work.own_errors[l], work.problem.channel.shape[1]
    return join(own[n * antennas + m, k], own[m * antennas + n, k])


@step
def add_own(out: Table, work: Work, l: int, block: Table, factor: Number) -> None:
    """out (N, K) += factor·`own_errors`·block, for all streams."""
    antennas = out.shape[0]
    for k in tiles(out):
        for n in range(antennas):
            diagonal = factor * work.own_errors[l, n * antennas + n, k]
            out[n, k] = mul_add(diagonal, block[n, k], out[n, k])
            for m in range(n):
                entry = factor * own_entry(work, l, n, m, k)
                out[n, k] = mul_add(entry, block[m, k], out[n, k])
                out[m, k] = mul_add(conj(entry), block[n, k], out[m, k])


@step
def note_overlaps(work: Work, left: Table, right: Table, k: int) -> None:
    """Put into `summands` what a packed C is multiplied with to give Re(leftᴴ·C·right)."""
    antennas = left.shape[0]
    for n in range(antennas):
        for m in range(n + 1):
            entry = left[n, k] * conj(right[m, k])
            if m < n:
                entry = mul_add(right[n, k], conj(left[m, k]), entry)
            note_entry(work.summands, antennas, n, m, entry)


@step
def add_to_own_rows(out: Table, work: Work, l: int, k: int, factor: Number) -> None:
    """To each stream's rows of `out` (R,), add their covariances times the `summands`."""
    errors, users, sums = work.problem.error_cov[l], work.psi.shape[1], work.own_sums
    for first in range(0, out.shape[0], users):
        heard = filled(sums, 0.0)
        for j in range(errors.shape[0]):
            heard = mul_add(work.summands[j, 0], _of_own_rows(errors, work, j, first, k), heard)
        sums[0, 0] = factor * heard
        for stream in range(k, min(k + width(sums), users)):
            out.each[first + stream] += sums.each[0, stream - k]


@step
def own_rows_adjoint(work: Work, seeds: Table, l: int, k: int, factor: Number) -> None:
    """From the adjoint of what `add_to_own_rows` adds, to that of the covariances."""
    d_errors, users = work.d_problem.error_cov[l], work.psi.shape[1]
    for first in range(0, seeds.shape[0] if work.through_channel else 0, users):
        for stream in range(k, min(k + width(work.psi), users)):
            seed = factor * seeds.each[first + stream]
            for j in range(d_errors.shape[0]):
                d_errors.each[j, first + stream] += seed * work.summands.each[j, stream - k]


@inlined
def systems_adjoint(work: Work, weight: Table, l: int, k: int) -> None:
    """Back through `weigh_own`, from the adjoint of `own_errors` in `summands`."""
    add_to_own_rows(work.grad.weight, work, l, k, number(weight, 1.0))
    own_rows_adjoint(work, weight, l, k, number(weight, 1.0))
