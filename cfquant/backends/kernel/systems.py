"""An AP's systems A + odds_k·D + λ·I, one stream in each lane. See `reference.systems`."""

from typing import NamedTuple

import numpy as np

from cfquant.backends.kernel import woodbury
from cfquant.backends.kernel.products import add_hermitian, note_entry, sum_rows
from cfquant.backends.kernel.reception import weigh_errors
from cfquant.backends.kernel.workspace import Snapshot, Work
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Lanes, Number, Table, inlined
from cfquant.backends.simd.lanes import (
    abs2,
    add_part_products,
    conj,
    imag,
    join,
    maximum,
    mul_add,
    real,
    where,
)
from cfquant.backends.simd.loops import unrolled
from cfquant.backends.simd.tables import barrier, filled, local, number, tiles
from cfquant.problem.guards import LEAST_WOODBURY


class Block(NamedTuple):
    """One AP's subproblem. All tables but the first are (N, K) or (N, N, K)."""

    matrix: Table  # (N·N, K): A, packed. The streams' differ only with `known_gain`.
    added: Table  # odds·D; infinite for a dropped branch or an antenna that nobody hears
    factors: Table  # −L of each stream's L·diag(pivots)·Lᴴ
    inverse_pivots: Table
    rhs: Table
    solution: Table
    descent: Table  # −dp/dλ


@inlined
def open_block(work: Work) -> Block:
    """Its tables, in registers where they fit."""
    room = work.block
    return Block(
        local(room.matrix),
        local(room.added),
        local(room.factors),
        local(room.inverse_pivots),
        local(room.rhs),
        local(room.solution),
        local(room.descent),
    )


@inlined
def _is_direct(work: Work) -> bool:
    """For a small constant N this is a constant too."""
    return work.block.rhs.shape[0] < LEAST_WOODBURY or work.direct


@inlined
def state_systems(block: Block, work: Work, iterate: Snapshot, l: int) -> Number:
    """Those of AP l. Returns the trace of D."""
    channel, weight, summands = work.problem.channel[l], iterate.weight, local(work.block.summands)
    antennas, trace = channel.shape[0], number(channel, 0.0)
    for n in unrolled(antennas):
        diagonal = iterate.diagonals.in_runs[l * antennas + n]
        trace += diagonal
        for k in tiles(block.added):
            odds = iterate.odds[l, k]
            active = (odds > 0) & (filled(channel, diagonal) > work.negligible)
            loading = maximum(odds, work.least_loading)
            block.added[n, k] = where(active, loading * diagonal, np.inf)
    if not _is_direct(work):
        woodbury.form_root(work.woodbury, channel, weight)
        return trace

    for n in unrolled(antennas):
        for m in unrolled(n + 1):
            entry = filled(channel, 0j)
            for k in tiles(channel):
                entry = mul_add(conj(weight[k] * channel[n, k]), channel[m, k], entry)
            note_entry(summands, antennas, n, m, entry)
    sum_rows(work.block.gram, summands)
    packed = work.block.gram
    if has(work.given.error_cov):
        packed = work.block.with_errors
        weigh_errors(packed, work, weight, l)
        for j in tiles(packed):
            packed[j] += work.block.gram[j]
        barrier(packed)
    for k in tiles(block.matrix):
        for j in unrolled(antennas * antennas):
            block.matrix[j, k] = packed.in_runs[j]
    if has(work.given.known_gain):
        for k in tiles(block.matrix):
            for j in unrolled(antennas * antennas):
                block.matrix[j, k] -= work.own_errors[l, j, k]
    return trace


@inlined
def add_own_part(out: Table, work: Work, columns: Table) -> None:
    """out += Gᴴ·diag(weight)·G·columns, for the AP whose systems were stated last."""
    if _is_direct(work):
        add_hermitian(out, work.block.gram, columns)
    else:
        woodbury.add_own_part(out, work.woodbury, columns)


@inlined
def factorize(block: Block, work: Work, multiplier: Number) -> None:
    """For this λ. An inverse pivot of 0 takes what is not active out of a system."""
    if not _is_direct(work):
        woodbury.factorize(work.woodbury, block.added, block.inverse_pivots, multiplier)
        return
    # Each row waits for the one before. With the tiles innermost, a CPU has other work meanwhile.
    for n in unrolled(block.rhs.shape[0]):
        _eliminate_row(block, n, multiplier)


@inlined
def _eliminate_row(block: Block, n: int, multiplier: Number) -> None:
    """Written within the loop over the rows, this keeps LLVM from unrolling it."""
    matrix, factors, inverse_pivots = block.matrix, block.factors, block.inverse_pivots
    antennas = inverse_pivots.shape[0]
    for k in tiles(inverse_pivots):
        added = block.added[n, k] + multiplier  # no exact pivot is smaller
        pivot = added + matrix[n * antennas + n, k]
        for m in unrolled(n):
            # The unused upper triangle keeps L·pivot for the row at hand.
            entry = join(matrix[n * antennas + m, k], matrix[m * antennas + n, k])
            for j in unrolled(m):
                entry = mul_add(conj(factors[m, j, k]), factors[j, n, k], entry)
            factors[m, n, k], factors[n, m, k] = entry, entry * -inverse_pivots[m, k]
            pivot = mul_add(abs2(entry), -inverse_pivots[m, k], pivot)
        inverse_pivots[n, k] = 1 / maximum(pivot, added)


@inlined
def substitute(out: Table, block: Block, work: Work, rhs: Table) -> tuple[Lanes, Lanes]:
    """Solve the factorized systems S·out = rhs. Returns lanes of ‖out‖² and of rhsᴴ·out."""
    factors, inverse_pivots, antennas = block.factors, block.inverse_pivots, out.shape[0]
    if not _is_direct(work):
        return woodbury.substitute(out, work.woodbury, inverse_pivots, rhs)
    power = inner = filled(out, 0j)
    for n in unrolled(antennas):
        for k in tiles(out):
            entry = rhs[n, k]
            for m in unrolled(n):
                entry = mul_add(factors[n, m, k], out[m, k], entry)
            out[n, k] = entry
    for n in unrolled(antennas - 1, -1, -1):
        for k in tiles(out):
            entry = out[n, k] * inverse_pivots[n, k]
            inner = add_part_products(entry, out[n, k], inner)
            for m in unrolled(antennas - 1, n, -1):
                entry = mul_add(conj(factors[m, n, k]), out[m, k], entry)
            out[n, k] = entry
            power = add_part_products(entry, entry, power)
    return real(power) + imag(power), real(inner) + imag(inner)
