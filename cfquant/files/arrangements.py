"""Every way to name an array's axes, ranked by what the file says and by what is usual.

Scores are log odds. Facts and habits are kept apart, since only facts may settle a reading.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cfquant.files.evidence import SURE, AxisEvidence
from cfquant.files.names import EITHER
from cfquant.files.patterns import ROLE_OF

_MOST_AXES = 7  # that are longer than one
_STATED = 14.0  # the weight of a name or a size in the file
_ROLES = ("user", "ap", "antenna", "sample", "rx_antenna", "path")
ROWS = "(user rx_antenna)"
_MERGED = ("(ap antenna)", "(antenna ap)")
# Orders that programs and people use, as NumPy shows them and as MATLAB does.
_USUAL = {
    False: {
        "sample user ap antenna": 3.5,
        "sample user (ap antenna)": 3.5,
        "sample ap user antenna": 2.5,
        "sample (ap antenna) user": 2.0,
        "sample ap antenna user": 2.0,
        "sample user rx_antenna ap antenna sample path": 2.0,
        "ap user rx_antenna antenna sample path": 2.0,
        "user sample ap antenna": 1.0,
        "sample (user rx_antenna) (ap antenna)": 3.5,
    },
    True: {
        "(ap antenna) sample user sample": 3.0,
        "(ap antenna) user sample": 3.2,
        "antenna user ap sample": 2.8,
        "antenna ap user sample": 2.8,
        "sample user ap antenna sample": 2.9,
        "user (ap antenna) sample": 2.0,
        "(user rx_antenna) (ap antenna) sample": 3.5,
        "ap user antenna sample": 2.0,
        "user ap rx_antenna antenna path sample": 2.0,
    },
}


class Facts(NamedTuple):
    """What is known of an array."""

    shape: tuple[int, ...]
    matlab: bool
    names: Sequence[str | None]  # of the axes that the file or their use has named
    sizes: dict[str, int]  # that the file states, by the name of an axis
    evidence: Sequence[AxisEvidence]
    has_delays: bool = False
    stacked: int = 0  # leading axes that run over files, cells or numbered variables
    gains: bool = False  # a table of large-scale gains, which has no antennas


class Arrangement(NamedTuple):
    """One way to name the axes."""

    names: tuple[str, ...]
    antennas: int  # N, if it shares an axis with the APs; otherwise 0
    counts: dict[str, int]  # for each role that has an axis
    facts: float  # at most 0: how far the file contradicts it
    stated: float  # the part of that which is due to stored sizes
    sizes: float  # how usual its sizes are
    order: float  # how usual its order is

    @property
    def score(self) -> float:
        """All of it together."""
        return self.facts + self.sizes + self.order


def ranked(facts: Facts) -> list[Arrangement]:
    """The best first."""
    found = [judged(facts, names, antennas) for names, antennas in _all(facts)]
    return sorted(found, key=lambda one: -one.score)


def is_settled(facts: Facts, ranking: list[Arrangement]) -> bool:
    """Whether the file agrees with the first, and rules out every other. No order is assumed."""
    best = ranking[0]
    if len(ranking) == 1:
        return best.facts > -SURE
    for name, given, seen in zip(best.names, facts.names, facts.evidence, strict=True):
        if (
            not given
            and not facts.has_delays
            and (name == "path" or (name == "sample" and seen.sinks))
        ):
            return False  # numbers alone do not tell paths from samples
    if not any(facts.names) and facts.has_delays and best.order < _by_order(best.names, facts):
        return False  # a program's uplink, or its downlink with unusual sizes
    lone = {"ap", "antenna"} & set(best.counts)
    if len(lone) == 1 and not (facts.gains or facts.has_delays) and not lone <= set(facts.names):
        # Authors differ on what L, M and N count, so the numbers must tell APs from antennas.
        moves = facts.evidence[best.names.index(role := lone.pop())].moves
        has_gains = any(seen.moves > 2 for seen in facts.evidence)
        if not has_gains or (moves if role == "ap" else -moves) < 2:
            return False
    rivals = (one.facts + one.sizes for one in ranking[1:])
    return best.facts > -3 and best.facts + best.sizes - max(rivals, default=-math.inf) > 6.5


def judged(facts: Facts, names: tuple[str, ...], antennas: int) -> Arrangement:
    """An arrangement with its scores."""
    counts: dict[str, int] = {}
    for name, size in zip(names, facts.shape, strict=True):
        pairs = {"ap": size // antennas, "antenna": antennas} if name in _MERGED else {}
        if name == ROWS:
            own = facts.evidence[names.index(ROWS)].block
            pairs = {"user": size // own, "rx_antenna": own}
        for role, count in (pairs or {ROLE_OF[name]: size}).items():
            if count > 1:
                counts[role] = counts.get(role, 1) * count
    # Some authors count APs by N, and antennas by L.
    other = {"ap": "antenna", "antenna": "ap"}
    swapped = facts._replace(sizes={other.get(axis, axis): n for axis, n in facts.sizes.items()})
    is_usual = {"ap", "antenna"} <= set(facts.sizes) and EITHER not in facts.sizes
    stated = _by_statements(facts, names, counts)
    if (
        other_way := _by_statements(swapped, names, counts) - _STATED / (2 if is_usual else 4)
    ) > stated:
        facts, stated = swapped, other_way
    return Arrangement(
        names,
        antennas,
        counts,
        stated + (0.0 if facts.gains else _by_numbers(facts, names, antennas)),
        stated,
        _by_sizes(facts, names, counts),
        _by_order(names, facts),
    )


def _all(facts: Facts) -> Iterator[tuple[tuple[str, ...], int]]:
    free = [at for at, size in enumerate(facts.shape) if size > 1 and not facts.names[at]]
    fixed = [name or "1" for name in facts.names]
    taken = {ROLE_OF[name] for name in fixed}
    roles: tuple[str, ...] = ("user", "ap") if facts.gains else (*_ROLES, *_MERGED)
    roles = tuple(role for role in roles if role != "sample" and role not in taken)
    if taken & {"ap", "antenna"}:
        roles = tuple(role for role in roles if role not in _MERGED)
    if not (facts.has_delays or any(axis.decays or axis.sinks for axis in facts.evidence)):
        roles = tuple(role for role in roles if role != "path")
    for count in range(len(free) + 1) if len(free) <= _MOST_AXES else ():
        for chosen in itertools.combinations(roles, count):
            merged = [role for role in chosen if role in _MERGED]
            if merged and len({*merged, "ap", "antenna"} & set(chosen)) > 1:
                continue
            for places in itertools.permutations(free, count):
                given = dict.fromkeys(free, "sample") | dict(zip(places, chosen, strict=True))
                names = [given.get(at, name) for at, name in enumerate(fixed)]
                if "user" not in names and "1" in names:  # a lone user
                    names[names.index("1")] = "user"
                if "user" in names:
                    splits = _splits(facts, names.index(merged[0])) if merged else [0]
                    yield from ((tuple(names), antennas) for antennas in splits)
                    at = names.index("user")
                    if (
                        at in free
                        and "rx_antenna" not in names
                        and 0 < facts.evidence[at].block <= 8
                    ):
                        names[at] = ROWS  # a few rows at a time share a gain
                        yield from ((tuple(names), antennas) for antennas in splits)


def _splits(facts: Facts, at: int) -> list[int]:
    size = facts.shape[at]
    likely = _told_splits(facts, at) | {2, 4, 8}
    return sorted(count for count in likely if 1 < count < size and size % count == 0)


def _told_splits(facts: Facts, at: int) -> set[int]:
    """The antennas of an AP on this axis, by the stored sizes or by the gains."""
    size, seen, either = facts.shape[at], facts.evidence[at], facts.sizes.get(EITHER, 1)
    stated = facts.sizes.get("antenna", 0), size // facts.sizes.get("ap", size), size // either
    return {*stated, either, seen.block, size // (seen.period or size)}


def _by_statements(facts: Facts, names: tuple[str, ...], counts: dict[str, int]) -> float:
    score = 0.0
    samples = [
        n for name, n in zip(names, facts.shape, strict=True) if ROLE_OF.get(name) == "sample"
    ]
    for axis, size in facts.sizes.items():
        if axis == EITHER:
            aps, antennas = counts.get("ap", 1), counts.get("antenna", 1)
            score -= _STATED / 4 * (size not in (aps, antennas, aps * antennas))
        elif ROLE_OF[axis] == "sample":  # the array may hold one setup of many
            score -= _STATED / 2 * (size in facts.shape and size > 1 and size not in samples)
        elif axis in ("user", "ap") or (axis in ("antenna", "rx_antenna") and not facts.gains):
            score -= _STATED * (counts.get(axis, 1) != size)
    if facts.has_delays and "path" not in names:
        score -= _STATED / 2
    return score


def _by_numbers(facts: Facts, names: tuple[str, ...], antennas: int) -> float:
    # Where no gain moves at all, they were left out, and a still axis may be anything.
    has_gains = any(seen.moves > 2 and not seen.decays for seen in facts.evidence)
    score = 0.0
    for name, size, seen in zip(names, facts.shape, facts.evidence, strict=True):
        role, moves, stays = ROLE_OF.get(name), max(seen.moves, 0), max(-seen.moves, 0)
        runs = seen.block or seen.period
        if name in _MERGED:
            found = seen.block if name == _MERGED[0] else size // (seen.period or size)
            score -= 0 if found == antennas else SURE if runs else max(moves, has_gains * stays / 2)
        elif role in ("antenna", "rx_antenna"):
            score -= moves
        elif role in ("user", "ap"):
            score -= has_gains * stays * 0.6 + 4 * bool(runs)
        elif role == "sample":  # setups, or setups and their realizations
            score -= 0.7 * (moves > 2) + 2 * bool(runs)
        elif role == "path":
            score -= 4 * bool(runs)
        if role not in ("1", "part", "sample", "path"):  # skipping NaN would lose good numbers
            score -= 3 * seen.has_gaps
        if role != "1" and not facts.has_delays:
            score -= 4 * (seen.decays != (role == "path")) + 2 * (role == "path" and not seen.sinks)
    return score


def _by_sizes(facts: Facts, names: tuple[str, ...], counts: dict[str, int]) -> float:
    """The log probability of such sizes. Those that the file states cost nothing."""
    users, aps, antennas = (counts.get(role, 1) for role in ("user", "ap", "antenna"))
    costs = {
        "user": max(_usual(users, 8, 0.9), _usual(users, 300, 1.5) - 2) if users > 1 else -7,
        "ap": _usual(aps, 16, 1.1) if aps > 1 else -1.2 - 4 * facts.gains,
        "antenna": -1.8 * (not facts.gains),
        "rx_antenna": 0.0,
    }
    if antennas > 1:
        is_round = antennas & (antennas - 1) == 0
        costs["antenna"] = _usual(antennas, *((4, 0.9) if aps > 1 else (16, 1.0)))
        costs["antenna"] += math.log(antennas) - 0.7 if is_round else -0.5
    if (own := counts.get("rx_antenna")) and ROWS not in names:
        costs["rx_antenna"] = _usual(own, 2, 0.5) - 2 - 7 * (own > antennas)
    score = sum(
        cost for role, cost in costs.items() if facts.sizes.get(role) != counts.get(role, 1)
    )
    samples = [
        n for name, n in zip(names, facts.shape, strict=True) if ROLE_OF.get(name) == "sample"
    ]
    for number, size in enumerate(size for size in samples if size > 1):
        is_round = size % 10 == 0 or (size > 16 and size & (size - 1) == 0)
        score += _usual(size, 50, 1.8) + (1.8 if is_round else 0) + (-0.7 if number else 1)
    if paths := counts.get("path"):
        score += _usual(paths, 15, 1.2)
    score -= 1.5 * (users > aps * antennas) + 1.5 * (users > 3 * aps * antennas and users < 100)
    for at in (at for at, name in enumerate(names) if name in _MERGED):
        # Without any sign of several APs, a split is invented, and the plain reading comes first.
        is_shown = antennas in _told_splits(facts, at) or facts.evidence[at].moves > 0
        score -= (0.7 if is_shown else 4.0) + 1.0 * (names[at] == _MERGED[1])
    return score


def _usual(size: int, median: float, width: float) -> float:
    """The log of a log-normal density."""
    return -(math.log(size / median) ** 2) / (2 * width**2) - math.log(2.5 * width * size)


def _by_order(names: tuple[str, ...], facts: Facts) -> float:
    outer, inner = names[: facts.stacked], names[facts.stacked :]
    if any(ROLE_OF.get(name) not in ("sample", "user", "ap", "1") for name in outer):
        return -3.0
    return max(_by_habit(names, facts.matlab), _by_habit(inner, facts.matlab) - 0.5)


def _by_habit(names: tuple[str, ...], matlab: bool) -> float:
    roles = [ROLE_OF.get(name, name) for name in names if name not in ("1", "part")]
    roles = [role for role, _ in itertools.groupby(roles)]
    best = 0.0
    for from_matlab, orders in _USUAL.items():
        for order, weight in orders.items():
            rest = iter(re.findall(r"\(.*?\)|\w+", order))
            merges = "(" in order and "ap" not in roles
            wanted = [_MERGED[0] if merges and role == "antenna" else role for role in roles]
            if all(role in rest for role in wanted):
                best = max(best, weight - 1.2 * (from_matlab != matlab))
    return best
