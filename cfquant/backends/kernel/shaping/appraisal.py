"""What each branch is worth after a pass. See `reference.sequences.appraise`."""

from cfquant.backends.kernel import triangles
from cfquant.backends.kernel.products import fill, multiply_back
from cfquant.backends.kernel.shaping.sequences import begin, follow
from cfquant.backends.kernel.shaping.statement import (
    multipliers,
    own_entries,
    places_of,
    sort,
    tile_of,
)
from cfquant.backends.kernel.triangles import row_start
from cfquant.backends.kernel.workspace import Tile, Work
from cfquant.backends.simd.jit import step
from cfquant.backends.simd.lanes import abs2, join, mul_add, mul_conj_add, real, where
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.tables import filled, tiles


@on_demand
def appraise(work: Work) -> None:
    """Write the results `full_error_cost` and `drop_cost`, by the last pass's factors."""
    room, one, (aps, antennas, _) = (
        work.shaping,
        work.shaping.sequences[0],
        work.iterate.precoder.shape,
    )
    for k in tiles(work.psi):
        tile = tile_of(work, k)
        _invert_blocks(work, tile)
        sort(one.values, work, work.iterate.precoder, k)
        for q in range(places_of(tile)):
            full_error_cost = drop_cost = filled(work.psi, 0.0)
            for n in range(antennas):
                one.centres[n, 0] = value = one.values[q * antennas + n, 0]
                full_error_cost = mul_add(
                    tile.error_costs[q * antennas + n, 0], abs2(value), full_error_cost
                )
                diagonal = real(room.blocks[q, row_start(n) + n, 0])
                room.blocks[q, row_start(n) + n, 0] = join(diagonal, work.epsilon * diagonal)
            triangles.factorize(room.blocks[q], antennas, None)
            triangles.substitute_forward(one.centres, room.blocks[q], antennas)
            for n in range(antennas):
                drop_cost += abs2(one.centres[n, 0])
            room.keys[q, 0], one.grid_scales[q, 0] = full_error_cost, drop_cost
        for l in range(aps):
            place, live = tile.places[l, 0], room.bits[l, k] > 0
            work.results.full_error_cost[l, k] = where(live, own_entries(room.keys, place), 0)
            work.results.drop_cost[l, k] = where(live, own_entries(one.grid_scales, place), 0)


@step
def report_branches(work: Work) -> None:
    """Write the results `error_costs` and `add_benefit`. This uses the iterate's `received` up."""
    iterate, pulled, (aps, antennas, _) = (
        work.iterate,
        work.block.change,
        work.iterate.precoder.shape,
    )
    residual, mean = iterate.received, multipliers(work, iterate)[0]
    for k in tiles(residual):
        for i in range(residual.shape[0]):
            residual[i, k] = mul_add(-iterate.weight.each[i], residual[i, k], iterate.target[i, k])
    for l in range(aps):
        multiply_back(pulled, work.problem.channel[l], residual)
        for k in tiles(pulled):
            tile, live = tile_of(work, k), work.shaping.bits[l, k] > 0
            pull = curvature = filled(work.psi, 0.0)
            for n in range(antennas):
                pivot = own_entries(tile.error_costs, tile.places[l, 0] * antennas + n)
                work.results.error_costs[l, n, k], m = where(live, pivot, 0), l * antennas + n
                pull += abs2(pulled[n, k])
                curvature += iterate.diagonals.each[m] + mean * iterate.pass_prices.each[m]
            work.results.add_benefit[l, k] = antennas * pull / curvature


@step
def _invert_blocks(work: Work, tile: Tile) -> None:
    """Each branch's block of A⁻¹ = U⁻¹·pivots⁻¹·U⁻ᴴ, from one column of U⁻¹ after another."""
    room, one, antennas = work.shaping, work.shaping.sequences[0], work.iterate.precoder.shape[1]
    fill(room.blocks, 0.0)
    fill(room.deviations, 0.0)
    for i in range(places_of(tile) * antennas):
        room.deviations[i, 0] = 1
        begin(one, work, tile, filled(one.turn, 0j))
        follow(work, tile, i // antennas + 1)
        room.deviations[i, 0], inverse = 0, 1 / tile.error_costs[i, 0]
        for q in range(i // antennas + 1):
            block, first = room.blocks[q], q * antennas
            for n in range(antennas):
                scaled, start = inverse * one.values[first + n, 0], row_start(n)
                for m in range(n + 1):
                    entry = block[start + m, 0]
                    block[start + m, 0] = mul_conj_add(scaled, one.values[first + m, 0], entry)
