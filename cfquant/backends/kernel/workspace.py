"""The memory that one thread reuses for every sample. A table that is not needed has no rows."""

from typing import Any, NamedTuple

import numpy as np

from cfquant.backends.kernel.products import fill
from cfquant.core.constants import FEATURES, HIDDEN, LEAST_WIDE, RATIO_CAPPED, TWEAKS
from cfquant.simd.emit import VECTOR_BYTES
from cfquant.simd.jit import Array, Table, inlined, step
from cfquant.simd.tables import carve, resized, width


class State(NamedTuple):
    """The problem and the iterate. The last axis of most tables runs over users or streams."""

    channel: Table  # (L, N, K) complex
    precoder: Table  # (L, N, K) complex
    received: Table  # (K, K) complex: G·P, kept up to date
    odds: Table  # (L, K)
    multipliers: Table  # (L,): λ
    diagonals: Table  # (L, N): D
    signal: Table  # (K,)
    disturbance: Table  # (K,)
    rate: Table  # (K,): see `solver.steps.user_rate`
    gain: Table  # (K,): β
    target: Table  # (K,): see `solver.steps.Emphasis`
    weight: Table  # (K,)
    priority: Table  # (K,), 0 in the padding
    ap_units: Table  # (L,)
    error_cov: Table  # (L, N, N, K) complex
    tweaks: Table  # (TWEAKS,): this iteration's


class Wide(NamedTuple):
    """Woodbury's identity. See `solver.systems.WideSystems`."""

    root: Table  # (N, K) complex: Uᵀ
    diagonal: Table  # (N, K): odds·D + λ
    lower: Table  # (K, K, K) complex: the factor of each stream's K×K system
    inverse_pivots: Table  # (K, K)
    heard: Table  # (K, K) complex
    residual: Table  # (N, K) complex
    spread: Table  # (N, K) complex


class Block(NamedTuple):
    """One AP's subproblem."""

    weighted: Table  # (N, K) complex: weight · channel
    gram: Table  # (N·N,): A. For m < n, Re A[n, m] is at n·N + m and Im A[n, m] at m·N + n
    summands: Table  # (many, one vector): rows that wait for `row_totals`
    diagonal: Table  # (N,): D
    loading: Table  # (K,): the odds, as they enter the systems
    rhs: Table  # (N, K) complex
    lower: Table  # (N, N, K) complex: L of each stream's L·diag(pivots)·Lᴴ
    inverse_pivots: Table  # (N, K)
    solution: Table  # (N, K) complex
    descent: Table  # (N, K) complex: −dp/dλ
    wide: Wide


class Allocation(NamedTuple):
    """The η step. All tables are (L, K)."""

    psi: Table
    ceiling: Table  # on ψ·level
    odds: Table
    bits: Table
    slope: Table  # d ln(1/η) / d ln level; 0 for a branch that is dropped or capped


class Head(NamedTuple):
    """The bit-allocation head, for the branches of one AP."""

    stream_power: Table  # (K,), over all APs
    arguments: Table  # (FEATURES, K): what stands under each feature's logarithm
    features: Table  # (FEATURES, K)
    hidden: Table  # (HIDDEN, K)


class Start(NamedTuple):
    """Zero forcing in double precision. All tables are complex."""

    channel: Table  # (L·N, K)
    columns: Table  # (L·N, K)
    gram: Table  # (K, K)
    inverse: Table  # (K, K)
    scale: Table  # (K,) real


class Tape(NamedTuple):
    """What the backward pass needs of T iterations. Entry t follows iteration t; 0 is the start."""

    solved: Table  # (T + 1, L, N, K) complex: the blocks before a learned layer adjusts them
    swept: Table  # (T + 1, L, N, K) complex: the precoder, before branches drop out
    received: Table  # (T + 1, K, K) complex: G·swept
    odds: Table  # (T + 1, L, K)
    slope: Table  # (T + 1, L, K)
    multipliers: Table  # (T + 1, L)
    gain: Table  # (T + 1, K)
    rate: Table  # (T + 1, K), before the sweep
    edge: Table  # (T + 1,): the branch whose ψ fixes ν, or −1 if the budget does


class Workspace(NamedTuple):
    """All of the above."""

    state: State
    block: Block
    allocation: Allocation
    alone: Allocation  # for one AP under its own cap
    head: Head
    start: Start
    tape: Tape


@inlined
def open_cursor(cursor: Array, memory: Array) -> None:
    """Point a cursor (1,) at the first aligned byte of this memory."""
    cursor[0] = (np.intp(memory.ctypes.data) + VECTOR_BYTES - 1) & -VECTOR_BYTES


@inlined
def used(cursor: Array, memory: Array) -> Any:
    """The bytes that the tables carved so far need, however the memory is aligned."""
    return ((cursor[0] - np.intp(memory.ctypes.data)) & -VECTOR_BYTES) + VECTOR_BYTES


@step
def carve_state(cursor: Array, batch: Any) -> State:
    """Lay out a state, or its adjoints, for a `loop.Batch`."""
    _, users, aps, antennas = batch.channel.shape
    z = batch.channel[0, 0, 0, 0]
    x = z.real
    tweaks = TWEAKS if batch.tweaks.size else 0
    return State(
        channel=carve(cursor, z, (aps, antennas, users)),
        precoder=carve(cursor, z, (aps, antennas, users)),
        received=carve(cursor, z, (users, users)),
        odds=carve(cursor, x, (aps, users)),
        multipliers=carve(cursor, x, (aps,)),
        diagonals=carve(cursor, x, (aps, antennas)),
        signal=carve(cursor, x, (users,)),
        disturbance=carve(cursor, x, (users,)),
        rate=carve(cursor, x, (users,)),
        gain=carve(cursor, x, (users,)),
        target=carve(cursor, x, (users,)),
        weight=carve(cursor, x, (users,)),
        priority=carve(cursor, x, (users,)),
        ap_units=carve(cursor, 0.0, (batch.ap_budget.shape[1],)),
        error_cov=carve(cursor, z, (batch.error_cov.shape[2], antennas, antennas, users)),
        tweaks=carve(cursor, x, (tweaks,)),
    )


@step
def carve_head(cursor: Array, x: float, users: int) -> Head:
    """Lay out a head, or its adjoints, in the precision of `x`."""
    return Head(
        carve(cursor, x, (users,)),
        carve(cursor, x, (FEATURES, users)),
        carve(cursor, x, (FEATURES, users)),
        carve(cursor, x, (HIDDEN, users)),
    )


@step
def carve_workspace(cursor: Array, batch: Any, depth: int) -> Workspace:
    """Lay out the tables for a `loop.Batch`, with a tape of `depth` entries."""
    _, users, aps, antennas = batch.channel.shape
    z = batch.channel[0, 0, 0, 0]
    x = z.real
    state = carve_state(cursor, batch)
    start = Start(
        carve(cursor, 0j, (aps * antennas, users)),
        carve(cursor, 0j, (aps * antennas, users)),
        carve(cursor, 0j, (users, users)),
        carve(cursor, 0j, (users, users)),
        carve(cursor, 0.0, (users,)),
    )
    learned_depth = depth if batch.tweaks.size else 0
    tape = Tape(
        solved=carve(cursor, z, (learned_depth, aps, antennas, users)),
        swept=carve(cursor, z, (depth, aps, antennas, users)),
        received=carve(cursor, z, (depth, users, users)),
        odds=carve(cursor, x, (depth, aps, users)),
        slope=carve(cursor, x, (depth, aps, users)),
        multipliers=carve(cursor, x, (depth, aps)),
        gain=carve(cursor, x, (depth, users)),
        rate=carve(cursor, x, (depth, users)),
        edge=carve(cursor, 0.0, (depth,)),
    )
    return Workspace(
        state,
        _carve_block(cursor, z, state, batch.wide),
        _carve_allocation(cursor, state.odds, x),
        _carve_allocation(cursor, carve(cursor, x, (1, users)), x),
        carve_head(cursor, x, users),
        start,
        tape,
    )


@step
def open_ceilings(work: Workspace) -> None:
    """Let every branch reach 12 bits."""
    fill(work.allocation.ceiling, RATIO_CAPPED)
    fill(work.alone.ceiling, RATIO_CAPPED)


@step
def _carve_allocation(cursor: Array, odds: Table, x: float) -> Allocation:
    psi, ceiling = carve(cursor, x, odds.shape), carve(cursor, x, odds.shape)
    return Allocation(
        psi, ceiling, odds, carve(cursor, x, odds.shape), carve(cursor, x, odds.shape)
    )


@step
def _carve_block(cursor: Array, z: complex, state: State, wide: bool) -> Block:
    (aps, antennas, users), x = state.channel.shape, z.real
    narrow_rows, wide_rows, rank = (0, antennas, users) if wide else (antennas, 0, 0)
    return Block(
        weighted=carve(cursor, z, (antennas, users)),
        gram=carve(cursor, x, (narrow_rows * antennas,)),
        summands=carve(
            cursor, x, (max(max(narrow_rows, aps) * antennas, 2 * users) + 2 * width(state.odds), 1)
        ),
        diagonal=carve(cursor, x, (antennas,)),
        loading=carve(cursor, x, (users,)),
        rhs=carve(cursor, z, (antennas, users)),
        lower=carve(cursor, z, (narrow_rows, antennas, users)),
        inverse_pivots=carve(cursor, x, (antennas, users)),
        solution=carve(cursor, z, (antennas, users)),
        descent=carve(cursor, z, (antennas, users)),
        wide=Wide(
            root=carve(cursor, z, (wide_rows, users)),
            diagonal=carve(cursor, x, (wide_rows, users)),
            lower=carve(cursor, z, (rank, users, users)),
            inverse_pivots=carve(cursor, x, (rank, users)),
            heard=carve(cursor, z, (rank, users)),
            residual=carve(cursor, z, (wide_rows, users)),
            spread=carve(cursor, z, (wide_rows, users)),
        ),
    )


@inlined
def is_wide(block: Block) -> bool:
    """Whether the block uses Woodbury's identity. For a small constant N this folds to False."""
    return block.rhs.shape[0] >= LEAST_WIDE and block.wide.root.shape[0] > 0


@inlined
def resized_block(block: Block, antennas: int, columns: int) -> Block:
    """The same tables, with sizes that may be constants. `columns` is a row's padded length."""
    users = block.rhs.shape[1]
    shape = (antennas, users)
    return Block(
        resized(block.weighted, shape, columns),
        resized(block.gram, (antennas * antennas,), antennas * antennas),
        resized(block.summands, block.summands.shape, 1),
        block.diagonal,
        resized(block.loading, (users,), columns),
        resized(block.rhs, shape, columns),
        resized(block.lower, (antennas, antennas, users), columns),
        resized(block.inverse_pivots, shape, columns),
        resized(block.solution, shape, columns),
        resized(block.descent, shape, columns),
        block.wide,
    )


@inlined
def resized_state(state: State, antennas: int, columns: int) -> State:
    """Likewise."""
    aps, _, users = state.channel.shape
    return State(
        resized(state.channel, (aps, antennas, users), columns),
        resized(state.precoder, (aps, antennas, users), columns),
        resized(state.received, (users, users), columns),
        resized(state.odds, (aps, users), columns),
        state.multipliers,
        state.diagonals,
        state.signal,
        state.disturbance,
        state.rate,
        state.gain,
        state.target,
        state.weight,
        state.priority,
        state.ap_units,
        state.error_cov,
        state.tweaks,
    )


@inlined
def resized_allocation(allocation: Allocation, columns: int) -> Allocation:
    """Likewise."""
    psi, ceiling, odds, bits, slope = allocation
    return Allocation(
        resized(psi, psi.shape, columns),
        resized(ceiling, psi.shape, columns),
        resized(odds, psi.shape, columns),
        resized(bits, psi.shape, columns),
        resized(slope, psi.shape, columns),
    )
