"""The two ends of `systems.solve` for a tile of streams, where D has full N × N blocks."""

from cfquant.backends.kernel.shaped.elementary import ln
from cfquant.backends.kernel.shaped.workspace import Work
from cfquant.backends.kernel.triangles import row_start
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Table, apart, step
from cfquant.backends.simd.lanes import conj, maximum, mul_add, mul_conj_add, real, sqrt
from cfquant.backends.simd.tables import filled


@apart
def state(work: Work, k: int) -> None:
    """D, and Q = G·D·Gᴴ."""
    systems, (aps, antennas, users) = work.systems, work.problem.channel.shape
    matrix, products = systems.matrix, systems.products
    for e in range(matrix.shape[0]):
        matrix[e, 0] = 0
    for l in range(aps):
        inverse, links = systems.inverses[l], work.problem.channel[l].each
        _invert_block(work, inverse, l, k)
        for i in range(users):
            for n in range(antennas):
                entry = filled(matrix, 0j)
                for m in range(antennas):
                    entry = mul_conj_add(inverse[n, m, 0], links[m, i], entry)
                products[i, n, 0] = entry
            for j in range(i + 1):
                entry = matrix[row_start(i) + j, 0]
                for n in range(antennas):
                    entry = mul_add(links[n, i], products[j, n, 0], entry)
                matrix[row_start(i) + j, 0] = entry


@step
def _invert_block(work: Work, block: Table, l: int, k: int) -> None:
    """D = √V·(I + √V·E·√V)⁻¹·√V by Gauss and Jordan. The determinant waits in `spread`."""
    spans, antennas, roots = work.systems.spans, block.shape[0], work.systems.block[0, 0]
    for n in range(antennas):
        roots[n, 0] = sqrt(spans[min(n, spans.shape[0] - 1), l, k])
    for n in range(antennas):
        for m in range(antennas):
            block[n, m, 0] = 1.0 if n == m else 0.0
            if has(work.given.error_cov):
                block[n, m, 0] += work.errors[l, n, m, k] * real(roots[n, 0] * roots[m, 0])
    work.iterate.spread[l, k] = 0
    for p in range(antennas if has(work.given.error_cov) else 0):
        pivot = maximum(1, real(block[p, p, 0]))
        work.iterate.spread[l, k] += ln(pivot)
        block[p, p, 0] = 1
        for m in range(antennas):
            block[p, m, 0] *= 1 / pivot
        for n in range(antennas):
            if n != p:
                factor, block[n, p, 0] = -block[n, p, 0], 0
                for m in range(antennas):
                    block[n, m, 0] = mul_add(factor, block[p, m, 0], block[n, m, 0])
    for n in range(antennas):
        for m in range(antennas):
            block[n, m, 0] *= real(roots[n, 0] * roots[m, 0])


@apart
def conclude(work: Work, k: int) -> None:
    """The direction, the diagonal blocks of A⁻¹, and their traces."""
    systems, (aps, antennas, users) = work.systems, work.problem.channel.shape
    matrix, products, steered = systems.matrix, systems.products, systems.block[0]
    mean, spread, half = work.iterate.mean, work.iterate.spread, systems.block[1]
    for j in range(users):  # the lower triangle and its conjugate transpose then add up to −M
        matrix[row_start(j) + j, 0] *= 0.5
    for l in range(aps):
        inverse, links = systems.inverses[l], work.problem.channel[l].each
        for n in range(antennas):
            pulled = filled(matrix, 0j)
            for i in range(users):
                entry = filled(matrix, 0j)
                for j in range(i + 1):
                    entry = mul_add(matrix[row_start(i) + j, 0], links[n, j], entry)
                products[i, n, 0] = entry
                pulled = mul_conj_add(systems.left[i, k], links[n, i], pulled)
            steered[0, n, 0] = pulled
        for n in range(antennas):
            mean[l, n, k] = 0
            for m in range(antennas):
                mean[l, n, k] = mul_add(inverse[n, m, 0], steered[0, m, 0], mean[l, n, k])
                entry = filled(matrix, 0j)
                for i in range(users):
                    entry = mul_conj_add(products[i, m, 0], links[n, i], entry)
                half[n, m, 0] = entry
        for n in range(antennas):  # I − Gᴴ·M·G·D
            for m in range(antennas):
                entry = filled(matrix, (1.0 if n == m else 0.0) + 0j)
                for a in range(antennas):
                    entry = mul_add(half[n, a, 0] + conj(half[a, n, 0]), inverse[a, m, 0], entry)
                steered[n, m, 0] = entry
        systems.log_det[k] += spread[l, k]
        spread[l, k] = 0
        for n in range(antennas):
            for m in range(n + 1):
                entry = filled(matrix, 0j)
                for a in range(antennas):
                    entry = mul_add(inverse[n, a, 0], steered[a, m, 0], entry)
                systems.covariances[l, n, m, k] = entry
            spread[l, k] += maximum(0, real(systems.covariances[l, n, n, k]))
