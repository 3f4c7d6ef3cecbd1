"""A stream's least-squares problem, factorized for rounding one coefficient after another.

The task is to minimize Σ weight·|aim − Σ g_i·p_i|² + Σ ridge_i·|p_i|² over the rows. The *pivot* of
place i is what a unit of squared error costs there, once the earlier places have made up for it.
In the space of the rows the cost is linear in the antennas, which suits a single subcarrier. In
that of the antennas all streams share one Gram matrix, which suits the many rows of a bundle.
"""

import numpy as np

from cfquant.backends.simd.across import lane_numbers, total
from cfquant.backends.simd.jit import apart, step
from cfquant.backends.simd.lanes import (
    conj,
    dot,
    mul_add,
    mul_conj_add,
    sqrt,
    where,
)
from cfquant.backends.simd.tables import filled, flat, picked, tiles
from cfquant.fronthaul.bands.kernel.downlink import turned_sum
from cfquant.fronthaul.bands.kernel.weighting import error_entry
from cfquant.fronthaul.bands.kernel.workspace import LANES, Bundle, Work

_ROUNDING = 2.0**-48  # of a diagonal entry, which covers what the Gram matrix has lost


@step
def place_branches(work: Work, antennas: int) -> int:
    """Set the `order` and the `members` by the `keys`, and return the number of places.

    The highest key is rounded first, and so is each AP's first antenna.
    """
    system, branches = work.system, 0
    order, keys = system.order.each, system.keys.each
    for l in range(system.keys.shape[0]):
        if keys[l] < np.inf:
            place = branches
            while place and keys[int(order[place - 1])] > keys[l]:
                order[place], place = order[place - 1], place - 1
            order[place], branches = l, branches + 1
    for place in range(branches):
        for n in range(antennas):
            system.members.each[(place + 1) * antennas - 1 - n] = order[place] * antennas + n
    return branches * antennas


@step
def _factorize_block(work: Work, bundle: Bundle, k: int, first: int) -> None:
    """Write a branch's ridges and errors as Uᴴ·D·U, with a unit upper triangle U.

    Its `blocks` get U above the diagonal, and on it what D has beyond the ridges.
    """
    system, antennas = work.system, bundle.errors.shape[1]
    blocks, members = system.blocks.each, system.members.each
    for n in range(antennas):
        l, antenna = divmod(int(members[first + n]), antennas)
        for m in range(n, antennas):
            other = int(members[first + m]) - l * antennas
            blocks[first + n, m] = error_entry(work, bundle, k, l, antenna, other)
        for p in range(n):
            pivot = blocks[first + p, p].real + system.ridge.each[first + p]
            coupling = blocks[first + p, n].conjugate() * pivot
            for m in range(n, antennas):
                blocks[first + n, m] -= coupling * blocks[first + p, m]
        blocks[first + n, n] = beyond = max(blocks[first + n, n].real, 0.0)
        for m in range(n + 1, antennas):
            blocks[first + n, m] *= 1 / (beyond + system.ridge.each[first + n])


@apart
def factorize_by_rows(work: Work, bundle: Bundle, k: int, count: int) -> None:
    """Set the `links`, `gains` and `pivots`.

    The estimates' errors couple a branch's antennas. The links are then those of U·p, in which
    they are only a larger ridge.
    """
    system, antennas = work.system, bundle.errors.shape[1]
    links, remaining, gains = system.links, system.remaining, system.gains
    rows = remaining.shape[0]
    for r in tiles(links):
        system.roots[r], gains[0, r] = sqrt(system.weights[r]), 0
        for j in range(rows):
            remaining[j, r] = where(lane_numbers(system.roots[r]) == j - r, 1, 0)
    inverse = 0.0
    for i in range(count):
        member, heard, n = int(system.members.each[i]), filled(links, 0.0), i % antennas
        if work.uncertain and n == 0:
            _factorize_block(work, bundle, k, i)
        for r in tiles(links):
            links[i, r] = system.roots[r] * bundle.channel[member, r]
            for p in range(i - n, i if work.uncertain else 0):
                links[i, r] = mul_add(links[p, r], -system.blocks.each[p, n], links[i, r])
        for r in tiles(links):
            # One pass takes in the place before this one, and multiplies by this one's link.
            before = gains[i, r] * -inverse
            by_real = by_imag = filled(links, 0j)
            for j in range(rows):
                column = mul_add(conj(filled(links, gains.each[i, j])), before, remaining[j, r])
                remaining[j, r] = column
                by_real = mul_add(links.each[i, j].real, column, by_real)
                by_imag = mul_add(links.each[i, j].imag, column, by_imag)
            gains[i + 1, r] = turned_sum(by_real, by_imag)
            heard += dot(links[i, r], gains[i + 1, r])
        pivot = max(total(heard), 0.0) + system.ridge.each[i]
        if work.uncertain:
            pivot += system.blocks.each[i, n].real
        system.pivots.each[i], inverse = pivot, 1 / pivot


@apart
def form_gram(work: Work, bundle: Bundle) -> None:
    """Gᴴ·W·G, four entries at a time."""
    gram, channel, weighted = work.system.gram.each, bundle.channel, work.spare_row
    last = channel.shape[0] - 1
    for i in range(last + 1):
        for r in tiles(weighted):
            weighted[r] = channel[i, r] * work.weights[r]
        for m in range(0, i + 1, 4):
            places = m, min(m + 1, last), min(m + 2, last), min(m + 3, last)
            a = b = c = d = filled(channel, 0j)
            for r in tiles(weighted):
                a = mul_conj_add(channel[places[0], r], weighted[r], a)
                b = mul_conj_add(channel[places[1], r], weighted[r], b)
                c = mul_conj_add(channel[places[2], r], weighted[r], c)
                d = mul_conj_add(channel[places[3], r], weighted[r], d)
            entries = total(a), total(b), total(c), total(d)
            for at in range(4):
                gram[i, places[at]], gram[places[at], i] = entries[at], entries[at].conjugate()


@step
def _state_by_antennas(work: Work, bundle: Bundle, k: int, count: int) -> None:
    """Put the stream's own rows into the `factor`, and behind them the rows of A and b."""
    system, nodes, antennas = work.system, work.nodes, bundle.errors.shape[1]
    factor, members = system.factor, system.members
    for m in range(0, count + 1, LANES):
        inside = lane_numbers(members[m]) < count - m
        links, wanted = where(inside, members[m], 0), filled(factor, 0j)
        for f in range(nodes):
            r = f * work.stride + k
            factor[f, m] = own = where(inside, picked(flat(bundle.channel), links, r), 0)
            # The Gram matrix has these rows at WMMSE's weights.
            system.couplings[f, m] = conj(own) * (system.weights.each[r] - work.weights.each[r])
            wanted = mul_add(system.weights.each[r] * system.aims.each[f], conj(own), wanted)
        work.candidate.values[m] = wanted
        for i in range(min(count, m + LANES)):
            factor[nodes + i, m] = picked(system.gram, int(members.each[i]), links)
    for i in range(count):
        member, row = int(members.each[i]), factor[nodes + i].each
        row[count] = work.candidate.values.each[i]
        row[i] = row[i].real * (1 + _ROUNDING) + system.ridge.each[i]
        for m in range(i, i - i % antennas + antennas if work.uncertain else 0):
            other = int(members.each[m]) % antennas
            row[m] += error_entry(work, bundle, k, member // antennas, member % antennas, other)


@apart
def factorize_by_antennas(work: Work, bundle: Bundle, k: int, count: int) -> None:
    """Gaussian elimination, which leaves the upper triangle of the `factor`, and the `pivots`."""
    _state_by_antennas(work, bundle, k, count)
    system = work.system
    factor, couplings = system.factor, system.couplings
    for i in range(count):
        row, first = work.nodes + i, i - i % LANES
        for m in range(first, count + 1, 2 * LANES):  # two tiles keep the multipliers busy
            n = m + LANES if m + LANES <= count else m
            a, b, c, d = factor[row, m], filled(factor, 0j), factor[row, n], filled(factor, 0j)
            for p in range(row):
                coupling, left, right = couplings.each[p, i], factor[p, m], factor[p, n]
                a, b = mul_add(coupling.real, left, a), mul_add(coupling.imag, left, b)
                c, d = mul_add(coupling.real, right, c), mul_add(coupling.imag, right, d)
            factor[row, m], factor[row, n] = turned_sum(a, b), turned_sum(c, d)
        system.pivots.each[i] = pivot = max(factor.each[row, i].real, system.ridge.each[i])
        for m in range(first, count, LANES):
            couplings[row, m] = conj(factor[row, m]) * (-1 / pivot)
