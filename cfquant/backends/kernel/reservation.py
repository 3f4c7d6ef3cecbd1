"""One branch for each user that cannot drop out. See `reference.reservation`.

Users are numbered here by their turn. All is done one number at a time, since it is seldom needed.
"""

import numpy as np

from cfquant.backends.kernel.normalization import most_bits
from cfquant.backends.kernel.products import fill
from cfquant.backends.kernel.workspace import Allocation, Work
from cfquant.backends.simd.across import anywhere
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import Number, Table, inlined, step
from cfquant.backends.simd.lanes import double, floor, maximum, where
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.tables import filled, number, tiles


@on_demand
def reserve(work: Work, first: Allocation, anyway: bool) -> float:
    """Set `held` from the keys of `first`, if a user is left out or `anyway`. Returns its sum."""
    room, key, width = work.reservation, first.key, double(work.least_bits)
    if not (anyway or _is_left_out(work, key)):
        return 0.0
    aps, users = key.shape[0], key.shape[1] // work.streams
    _set_turns(work)
    fill(room.seats, -1.0)
    for l in range(aps):
        capped = has(work.given.ap_budget)
        room.free.each[l] = (
            floor(most_bits(work, work.given.ap_budget, l) / width) if capped else users
        )
    places, seated = floor(most_bits(work, work.given.budget, 0) / width), 0
    for turn in range(users):
        if seated < places and _seat(work, key, turn):
            seated += 1
    for turn in range(users):
        l = int(double(room.seats.each[turn]))
        if l >= 0:
            work.held.each[l, _best_stream(work, key, l, turn)[0]] = work.least_bits
    return seated * width


@step
def _is_left_out(work: Work, key: Table) -> bool:
    """Whether a user has a branch with a key, and no live one."""
    states, doubtful = work.reservation.claims, False
    for k in tiles(key):
        state = filled(key, 0.0)
        for l in range(key.shape[0]):
            state = maximum(state, where(key[l, k] > 0, 1, 0))
            state = maximum(state, where(work.allocation.place[l, k] > 0, 2, 0))
        states[k] = state
        doubtful |= anywhere(state == 1)
    for first in range(0, key.shape[1] if doubtful else 0, work.streams):
        best = number(key, 0.0)
        for k in range(first, first + work.streams):
            best = maximum(best, states.each[k])
        if best == 1:
            return True
    return False


@step
def _set_turns(work: Work) -> None:
    """The first column of the user who has each turn."""
    claims, strengths, users = work.reservation.claims, work.problem.strengths, work.psi.shape[1]
    for k in tiles(claims):
        claim = filled(claims, 0.0)
        for m in range(strengths.shape[0]):
            claim += strengths[m, k]
        claims[k] = claim * work.problem.priority[k]
    for turn in range(users // work.streams):
        best, found = number(claims, -1.0), 0
        for k in range(0, users, work.streams):
            if claims.each[k] > best:
                best, found = claims.each[k], k
        work.reservation.turns.each[turn], claims.each[found] = found, -1


@step
def _seat(work: Work, key: Table, turn: int) -> bool:
    """Find this user an AP, though earlier ones may have to move. Returns whether there is one."""
    room = work.reservation
    for l in tiles(room.free):
        room.distances[l] = where(room.free[l] > 0, 0, filled(key, np.inf))
    for _ in range(turn if _nearest(work, key, turn)[1] > 0 else 0):
        changed = False
        for other in range(turn):
            l, onward = int(double(room.seats.each[other])), _nearest(work, key, other)[1] + 1
            if l >= 0 and onward < room.distances.each[l]:
                room.distances.each[l], changed = onward, True
        if not changed:
            break
    moving = turn
    for _ in range(turn + 1):
        l, distance = _nearest(work, key, moving)
        if l < 0:
            return False
        if distance == 0:
            room.seats.each[moving] = l
            room.free.each[l] -= 1
            break
        leaving = 0
        for other in range(turn - 1, -1, -1):
            if room.seats.each[other] == l and _nearest(work, key, other)[1] + 1 == distance:
                leaving = other
        room.seats.each[moving], moving = l, leaving
    return True


@step
def _nearest(work: Work, key: Table, turn: int) -> tuple[int, Number]:
    """The user's best AP among those at the least distance, or −1, and that distance."""
    found, least, best = -1, number(key, np.inf), number(key, np.inf)
    for l in range(key.shape[0]):
        worth, distance = _best_stream(work, key, l, turn)[1], work.reservation.distances.each[l]
        if worth > 0 and (distance < least or (distance == least and worth > best)):
            found, least, best = l, distance, worth
    return found, least


@inlined
def _best_stream(work: Work, key: Table, l: int, turn: int) -> tuple[int, Number]:
    """The user's column with the highest key at this AP, and that key."""
    first = int(double(work.reservation.turns.each[turn]))
    found, best = first, key.each[l, first]
    for k in range(first + 1, first + work.streams):
        if key.each[l, k] > best:
            found, best = k, key.each[l, k]
    return found, best
