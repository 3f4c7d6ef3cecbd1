"""An AP's systems by Woodbury's identity. See `solver.systems.WideSystems`."""

from cfquant.backends.kernel.products import add_received, back_project, fill
from cfquant.backends.kernel.workspace import Block
from cfquant.core.constants import Guards
from cfquant.simd.jit import Table, step
from cfquant.simd.lanes import abs2, conj, dot, maximum, mul_add, real, sqrt, total, where
from cfquant.simd.tables import filled, tiles


@step
def form_root(block: Block, channel: Table, weight: Table, diagonal: Table) -> None:
    """U, for A = UᴴU, and A's diagonal D."""
    for n in range(channel.shape[0]):
        power = filled(channel, 0.0)
        for k in tiles(channel):
            block.wide.root[n, k] = sqrt(weight[k]) * channel[n, k]
            power += abs2(block.wide.root[n, k])
        diagonal.each[n] = block.diagonal.each[n] = total(power)


@step
def factorize(block: Block, multiplier: float, guards: Guards) -> None:
    """I + U·E⁻¹·Uᴴ = L·diag(pivots)·Lᴴ for every stream, with E = odds·D + λ·I."""
    root, diagonal, lower, inverse_pivots = block.wide[:4]
    inverse, (antennas, users) = block.inverse_pivots, root.shape
    for k in tiles(root):
        loading = maximum(block.loading[k], guards.least_loading)
        for n in range(antennas):
            heard = filled(root, block.diagonal.each[n]) > guards.negligible
            diagonal[n, k] = mul_add(loading, block.diagonal.each[n], multiplier)
            inverse[n, k] = where((block.loading[k] > 0) & heard, 1 / diagonal[n, k], 0)
        for i in range(users):
            for j in range(i + 1):
                entry = filled(root, 0j)
                for n in range(antennas):
                    entry = mul_add(
                        inverse[n, k], root.each[n, i] * root.each[n, j].conjugate(), entry
                    )
                for m in range(j):
                    entry = mul_add(-lower[m, i, k], conj(lower[j, m, k]), entry)
                if j < i:  # the unused upper triangle keeps L·pivot for the row at hand
                    lower[j, i, k], lower[i, j, k] = entry, entry * inverse_pivots[j, k]
                else:
                    inverse_pivots[i, k] = 1 / (1 + maximum(real(entry), 0))


@step
def substitute(out: Table, block: Block, rhs: Table) -> tuple[float, float]:
    """See `block.substitute`. The second pass wins back the digits that the first loses."""
    wide = block.wide
    fill(out, 0.0)
    _add_solution(out, block, rhs)
    through_users(block, out, False)
    for n in range(out.shape[0]):
        for k in tiles(out):
            wide.residual[n, k] = rhs[n, k] - wide.diagonal[n, k] * out[n, k] - wide.spread[n, k]
    _add_solution(out, block, wide.residual)
    power = inner = filled(out, 0.0)
    for n in range(out.shape[0]):
        for k in tiles(out):
            power += abs2(out[n, k])
            inner += dot(rhs[n, k], out[n, k])
    return total(power), total(inner)


@step
def _add_solution(out: Table, block: Block, rhs: Table) -> None:
    inverse, spread = block.inverse_pivots, block.wide.spread
    for n in range(out.shape[0]):
        for k in tiles(out):
            spread[n, k] = inverse[n, k] * rhs[n, k]
    through_users(block, spread, True)
    for n in range(out.shape[0]):
        for k in tiles(out):
            out[n, k] += inverse[n, k] * (rhs[n, k] - spread[n, k])


@step
def through_users(block: Block, columns: Table, solving: bool) -> None:
    """spread = Uᴴ·U·columns; if `solving`, with the K×K systems' inverse in the middle."""
    root, _, lower, inverse_pivots, heard, _, spread = block.wide
    users = heard.shape[0] if solving else 0
    fill(heard, 0.0)
    add_received(heard, root, columns)
    for k in tiles(heard):
        for i in range(users):
            for j in range(i):
                heard[i, k] = mul_add(-lower[i, j, k], heard[j, k], heard[i, k])
        for i in range(users - 1, -1, -1):
            heard[i, k] *= inverse_pivots[i, k]
            for j in range(i + 1, users):
                heard[i, k] = mul_add(-conj(lower[j, i, k]), heard[j, k], heard[i, k])
    back_project(spread, root, heard)
