"""The memory that one thread reuses for every sample."""

from typing import NamedTuple

from cfquant.kernel.jit import Array, Table, inlined, step
from cfquant.kernel.tables import carve, resized


class State(NamedTuple):
    """The problem and the iterate. The last axis of every table runs over users or streams."""

    channel: Table  # (L, N, K) complex
    precoder: Table  # (L, N, K) complex
    received: Table  # (K, K) complex: G·P, kept up to date
    odds: Table  # (L, K)
    multipliers: Table  # (L,): λ
    diagonals: Table  # (L, N): D
    signal: Table  # (K,)
    disturbance: Table  # (K,)
    gain: Table  # (K,): β
    target: Table  # (K,): see `solver.steps.Emphasis`
    weight: Table  # (K,)


class Block(NamedTuple):
    """One AP's subproblem."""

    weighted: Table  # (N, K) complex: weight · channel
    gram: Table  # (N, N) complex: A, lower triangle
    rhs: Table  # (N, K) complex
    lower: Table  # (N, N, K) complex: L of each stream's L·diag(pivots)·Lᴴ
    inverse_pivots: Table  # (N, K)
    solution: Table  # (N, K) complex
    descent: Table  # (N, K) complex: −dp/dλ


class Allocation(NamedTuple):
    """The η step. All tables are (L, K)."""

    psi: Table
    bits: Table
    slope: Table  # d ln(1/η) / d ln level; 0 for a branch that is dropped or capped


class Start(NamedTuple):
    """Zero forcing in double precision. All tables are complex."""

    channel: Table  # (L·N, K)
    columns: Table  # (L·N, K)
    gram: Table  # (K, K)
    inverse: Table  # (K, K)
    scale: Table  # (K,) real


class Tape(NamedTuple):
    """What the backward pass needs of T iterations. Entry t follows iteration t; 0 is the start."""

    swept: Table  # (T + 1, L, N, K) complex: the precoder, before branches drop out
    received: Table  # (T + 1, K, K) complex: G·swept
    odds: Table  # (T + 1, L, K)
    slope: Table  # (T + 1, L, K)
    multipliers: Table  # (T + 1, L)
    gain: Table  # (T + 1, K)
    edge: Table  # (T + 1,): the branch whose ψ fixes ν, or −1 if the budget does


class Workspace(NamedTuple):
    """All of the above."""

    state: State
    block: Block
    allocation: Allocation
    start: Start
    tape: Tape


@step
def carve_state(cursor: Array, channel: Array) -> State:
    """Lay out a state, or its adjoints, for channels (S, K, L, N)."""
    _, users, aps, antennas = channel.shape
    z = channel[0, 0, 0, 0]
    x = z.real
    return State(
        carve(cursor, z, (aps, antennas, users)),
        carve(cursor, z, (aps, antennas, users)),
        carve(cursor, z, (users, users)),
        carve(cursor, x, (aps, users)),
        carve(cursor, x, (aps,)),
        carve(cursor, x, (aps, antennas)),
        carve(cursor, x, (users,)),
        carve(cursor, x, (users,)),
        carve(cursor, x, (users,)),
        carve(cursor, x, (users,)),
        carve(cursor, x, (users,)),
    )


@step
def carve_workspace(cursor: Array, channel: Array, depth: int) -> Workspace:
    """Lay out the tables for channels (S, K, L, N), with a tape of `depth` entries."""
    _, users, aps, antennas = channel.shape
    z = channel[0, 0, 0, 0]
    x = z.real
    block = Block(
        carve(cursor, z, (antennas, users)),
        carve(cursor, z, (antennas, antennas)),
        carve(cursor, z, (antennas, users)),
        carve(cursor, z, (antennas, antennas, users)),
        carve(cursor, x, (antennas, users)),
        carve(cursor, z, (antennas, users)),
        carve(cursor, z, (antennas, users)),
    )
    branches = (aps, users)
    allocation = Allocation(
        carve(cursor, x, branches), carve(cursor, x, branches), carve(cursor, x, branches)
    )
    start = Start(
        carve(cursor, 0j, (aps * antennas, users)),
        carve(cursor, 0j, (aps * antennas, users)),
        carve(cursor, 0j, (users, users)),
        carve(cursor, 0j, (users, users)),
        carve(cursor, 0.0, (users,)),
    )
    tape = Tape(
        carve(cursor, z, (depth, aps, antennas, users)),
        carve(cursor, z, (depth, users, users)),
        carve(cursor, x, (depth, aps, users)),
        carve(cursor, x, (depth, aps, users)),
        carve(cursor, x, (depth, aps)),
        carve(cursor, x, (depth, users)),
        carve(cursor, 0.0, (depth,)),
    )
    return Workspace(carve_state(cursor, channel), block, allocation, start, tape)


@inlined
def resized_block(block: Block, antennas: int, columns: int) -> Block:
    """The same tables, with sizes that may be constants."""
    wide = (antennas, columns)
    return Block(
        resized(block.weighted, wide),
        resized(block.gram, (antennas, antennas)),
        resized(block.rhs, wide),
        resized(block.lower, (antennas, antennas, columns)),
        resized(block.inverse_pivots, wide),
        resized(block.solution, wide),
        resized(block.descent, wide),
    )
