"""An AP's systems by Woodbury's identity, for A = UᴴU and E = odds·D + λ·I."""

from cfquant.backends.kernel.products import fill, multiply_add, multiply_back
from cfquant.backends.kernel.workspace import Woodbury
from cfquant.backends.simd.jit import Lanes, Number, Table, step
from cfquant.backends.simd.lanes import abs2, conj, dot, maximum, mul_add, real, sqrt, where
from cfquant.backends.simd.tables import barrier, filled, tiles


@step
def form_root(room: Woodbury, channel: Table, weight: Table) -> None:
    """U."""
    barrier(room.root)
    for k in tiles(channel):
        for n in range(channel.shape[0]):
            room.root[n, k] = sqrt(weight[k]) * channel[n, k]
    barrier(room.root)


@step
def add_own_part(out: Table, room: Woodbury, columns: Table) -> None:
    """out += A·columns."""
    _through_rows(room, columns, False)
    for k in tiles(out):
        for n in range(out.shape[0]):
            out[n, k] += room.spread[n, k]


@step
def factorize(room: Woodbury, added: Table, inverse: Table, multiplier: Number) -> None:
    """I + U·E⁻¹·Uᴴ = L·diag(pivots)·Lᴴ for every stream. `inverse` gets E⁻¹."""
    root, factors, inverse_pivots = room.root.shared, room.factors, room.inverse_pivots
    antennas, rows = root.shape
    for k in tiles(added):
        for n in range(antennas):
            inverse[n, k] = 1 / (added[n, k] + multiplier)
            room.diagonal[n, k] = where(inverse[n, k] > 0, added[n, k] + multiplier, 0)
        for i in range(rows):
            for j in range(i + 1):
                entry = filled(added, 0j)
                for n in range(antennas):
                    entry = mul_add(inverse[n, k], root[n, i] * conj(root[n, j]), entry)
                for m in range(j):
                    entry = mul_add(-factors[m, i, k], conj(factors[j, m, k]), entry)
                if j < i:  # the unused upper triangle keeps L·pivot for the row at hand
                    factors[j, i, k], factors[i, j, k] = entry, entry * inverse_pivots[j, k]
                else:
                    inverse_pivots[i, k] = 1 / (1 + maximum(real(entry), 0))


@step
def substitute(out: Table, room: Woodbury, inverse: Table, rhs: Table) -> tuple[Lanes, Lanes]:
    """See `systems.substitute`. The second pass wins back the digits that the first loses."""
    fill(out, 0.0)
    _add_solution(out, room, inverse, rhs)
    _through_rows(room, out, False)
    for k in tiles(out):
        for n in range(out.shape[0]):
            room.residual[n, k] = rhs[n, k] - room.diagonal[n, k] * out[n, k] - room.spread[n, k]
    _add_solution(out, room, inverse, room.residual)
    power = inner = filled(out, 0.0)
    for k in tiles(out):
        for n in range(out.shape[0]):
            power += abs2(out[n, k])
            inner += dot(rhs[n, k], out[n, k])
    return power, inner


@step
def _add_solution(out: Table, room: Woodbury, inverse: Table, rhs: Table) -> None:
    spread = room.spread
    for k in tiles(out):
        for n in range(out.shape[0]):
            spread[n, k] = inverse[n, k] * rhs[n, k]
    _through_rows(room, spread, True)
    for k in tiles(out):
        for n in range(out.shape[0]):
            out[n, k] += inverse[n, k] * (rhs[n, k] - spread[n, k])


@step
def _through_rows(room: Woodbury, columns: Table, solving: bool) -> None:
    """spread = Uᴴ·U·columns; if `solving`, with the R×R systems' inverse in the middle."""
    factors, heard = room.factors, room.heard
    rows = heard.shape[0] if solving else 0
    fill(heard, 0.0)
    multiply_add(heard, room.root, columns)
    for k in tiles(heard):
        for i in range(rows):
            for j in range(i):
                heard[i, k] = mul_add(-factors[i, j, k], heard[j, k], heard[i, k])
        for i in range(rows - 1, -1, -1):
            heard[i, k] *= room.inverse_pivots[i, k]
            for j in range(i + 1, rows):
                heard[i, k] = mul_add(-conj(factors[j, i, k]), heard[j, k], heard[i, k])
    multiply_back(room.spread, room.root, heard)
