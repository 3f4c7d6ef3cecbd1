"""A tile's coefficients one after another, each around the value that is best by then."""

from cfquant.backends.kernel.shaping import over_antennas, over_rows
from cfquant.backends.kernel.shaping.grids import (
    fitted_grid_scale,
    larger_part,
    middle_slice,
    nearest,
    slopes_at,
    through_slopes,
)
from cfquant.backends.kernel.shaping.statement import places_of
from cfquant.backends.kernel.workspace import Sequence, Tile, Work
from cfquant.backends.simd.jit import Lanes, apart, inlined, step
from cfquant.backends.simd.lanes import abs2, maximum, mul_add, quotient, where
from cfquant.backends.simd.tables import filled


@inlined
def residual_length(work: Work, tile: Tile) -> int:
    """A residual has an entry for each row, or over the antennas for each coefficient."""
    if work.by_antennas:
        return places_of(tile) * work.problem.channel.shape[1]
    return work.problem.priority.shape[0]


@step
def begin(sequence: Sequence, work: Work, tile: Tile, turn: Lanes) -> None:
    """Start toward the target b·turn."""
    sequence.turn[0], sequence.cost[0] = turn, 0
    for r in range(residual_length(work, tile)):
        sequence.residual[r, 0] = turn * tile.start[r, 0]


@apart
def round_sequences(work: Work, tile: Tile, count: int) -> None:
    """Set the `values` of these sequences, their `grid_scales`, and the `cost` of their errors.

    They advance together, so that they share the cache and none waits for its own last result.
    """
    room, antennas = work.shaping, work.problem.channel.shape[1]
    length = residual_length(work, tile)
    for q in range(places_of(tile) - 1, -1, -1):
        first, bits, reach = q * antennas, tile.bits[q, 0], tile.reach[q, 0]
        middle = middle_slice(bits)
        density = middle / reach
        for s in range(count):
            _pull(room.sequences[s], work, tile, first, length)
        for s in range(count):
            one, grid_scale = room.sequences[s], tile.grid_scales[q, 0]
            if work.ladder > 0:
                grid_scale = fitted_grid_scale(work, _peak(one, tile, first), bits, reach)
            one.grid_scales[q, 0], one.inverse_grid_scale[0] = grid_scale, quotient(1, grid_scale)
        for n in range(antennas - 1, -1, -1):
            for s in range(count):
                one, j = room.sequences[s], first + n
                centre, grid_scale = one.centres[n, 0], one.grid_scales[q, 0]
                scaled = centre * one.inverse_grid_scale[0]
                value = grid_scale * nearest(work, scaled, reach, middle, density)
                value = where(bits > 0, value, 0)
                one.cost[0] = mul_add(tile.error_costs[j, 0], abs2(value - centre), one.cost[0])
                if work.backward:
                    room.deviations[j, 0] = value - centre
                    room.slopes[j, 0] = slopes_at(scaled, reach)
                _set(one, tile, j, n, value)
        for s in range(count):
            _push(room.sequences[s], work, tile, first, length)


@apart
def follow(work: Work, tile: Tile, places: int) -> None:
    """In these first places, set the first sequence's `values` to centre plus `deviations`."""
    room, antennas = work.shaping, work.problem.channel.shape[1]
    one, length = room.sequences[0], residual_length(work, tile)
    for first in range((places - 1) * antennas, -1, -antennas):
        _pull(one, work, tile, first, length)
        for n in range(antennas - 1, -1, -1):
            _set(one, tile, first + n, n, one.centres[n, 0] + room.deviations[first + n, 0])
        _push(one, work, tile, first, length)


@step
def follow_back(work: Work, tile: Tile) -> None:
    """From the values' adjoints in `seeds` to z, the centres' over their pivots, in `deviations`.

    This leaves the adjoint of its first residual in the first sequence.
    """
    room, one, length = work.shaping, work.shaping.sequences[0], residual_length(work, tile)
    for r in range(length):
        one.residual[r, 0] = 0
    for j in range(places_of(tile) * one.centres.shape[0]):
        if work.by_antennas:
            seed = room.seeds[j, 0] - over_antennas.pull_back(one, tile, j)
            seed = through_slopes(seed, room.slopes[j, 0])
            over_antennas.push_back(one, tile, j, seed)
        else:
            seed = room.seeds[j, 0] - over_rows.pull_back(one, work, tile, j, length)
            seed = through_slopes(seed, room.slopes[j, 0])
            over_rows.push_back(one, tile, j, seed, length)
        room.deviations[j, 0] = seed / tile.error_costs[j, 0]


@inlined
def _pull(one: Sequence, work: Work, tile: Tile, first: int, length: int) -> None:
    if work.by_antennas:
        over_antennas.pull(one, tile, first)
    else:
        over_rows.pull(one, tile, first, length)


@inlined
def _push(one: Sequence, work: Work, tile: Tile, first: int, length: int) -> None:
    if work.by_antennas:
        over_antennas.push(one, tile, first)
    else:
        over_rows.push(one, work, tile, first, length)


@inlined
def _set(one: Sequence, tile: Tile, j: int, n: int, value: Lanes) -> None:
    """Fix coefficient j, of antenna n, and move the centres of its branch's others."""
    one.values[j, 0] = value
    for m in range(n):
        one.centres[m, 0] = mul_add(-value, tile.couplings[j, m, 0], one.centres[m, 0])


@inlined
def _peak(one: Sequence, tile: Tile, first: int) -> Lanes:
    """The largest part that the branch from `first` would have if it were not rounded."""
    antennas, peak = one.centres.shape[0], filled(one.cost, 0.0)
    for n in range(antennas - 1, -1, -1):
        value = one.centres[n, 0]
        for j in range(first + n + 1, first + antennas):
            value = mul_add(-one.values[j, 0], tile.couplings[j, n, 0], value)
        one.values[first + n, 0], peak = value, maximum(peak, larger_part(value))
    return peak
