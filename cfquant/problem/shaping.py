"""The rules of shaped rounding that both back ends share. docs/rounding.md has the method.

The numbers were tuned on validation draws, and on groups from a ray-traced pool.
"""

from typing import Any, NamedTuple

from cfquant.problem.arguments import check_count

SOFT_SINR = 2.0  # a stream's own rows weigh at most as much as those of a user with 1 + SINR = this
RESTRAINT = 0.05  # the ridge that keeps values within a grid whose scale is held
LOAD_AIM, LOAD_ROOM = 0.95, 1 - 2.0**-20  # what a pass aims at, and what a stream may fill up to
HEADROOM = 2.0  # times 4^−bits: the share of a branch's power that rounding is expected to add
PRICE_AIM, PRICE_STEP, MOST_PRICE_MOVE = 0.96, 0.6, 3.0  # a price follows (load/aim)^step
OVERLOAD_PRICE = 1.6  # a further factor on the price where a limit is broken
# Where rates are low, an AP that scales itself down spoils little, and so gets a finer grid. From
# this pass on, "fixed" may therefore aim above its limits by LEEWAY·2^(−mean rate/2).
STRICT_PASSES, LEEWAY, LEEWAY_ROOM = 8, 1.5, 3.0  # the last is how many leeways a stream may fill
LEAST_PRICE, MOST_PRICE = 1e-3, 1e9
OVERLOAD_COST = 1e9  # for each unit of load, where nobody scales an overload down
USUAL_BREADTH, MOST_BREADTH = 4, 64

# Where the users' side stands. Before the first pass it expects the errors of plain rounding.
ITERATING, FIRST_PASS, LATER_PASS = range(3)


class Grid(NamedTuple):
    """What one real number may be sent as: a branch's grid scale, times one of 2^bits values.

    Attributes:
        integers: whether the values are the integers from −2^(bits − 1) up. They are sent as they
            are, so they must meet the limits. Otherwise they are a quantizer's outputs, in σ, and
            an AP scales itself down if it has to.
        ladder: the octaves between the scales that a pass may choose from, or 0 if they are held.
        rungs: how many steps the ladder has above the finest scale. Whole numbers lose one for
            each of their bits.
    """

    integers: bool
    ladder: float = 0.0
    rungs: int = 0


GRIDS = {
    "fixed": Grid(integers=False),
    "matched": Grid(integers=False, ladder=0.5, rungs=31),  # the five bits of scale in a packet
    "block": Grid(integers=True, ladder=1.0, rungs=16),  # O-RAN's block floating point
    "uniform": Grid(integers=True),  # the codec's
}
FINEST_DEVIATION = 2.0**-16  # the lowest rung of "matched"
INTEGER_SLACK = 0.6  # the steps by which a scale may be too small for a branch's largest integer


def check_breadth(breadth: object) -> int:
    """That of a pass."""
    if (count := check_count("breadth", breadth)) > MOST_BREADTH:
        raise ValueError(f"breadth must be at most {MOST_BREADTH}, got {breadth}")
    return count


def margin(epsilon: float) -> float:
    """The relative gain that a change must have. The same points, turned by 90°, gain nothing."""
    return epsilon ** (2 / 3)


def over_antennas(rows: int, links: int, with_errors: bool) -> bool:
    """Whether a pass factorizes L·N × L·N systems, and does not work in the space of the rows.

    That is quicker from about half as many rows as links, but only errors of an estimate keep those
    systems well enough conditioned there.
    """
    return rows * (1 + with_errors) > links


# No one order, ridge or phase suits every stream, so each pass tries others. These are whole-number
# sequences, so that all back ends and precisions take the same ones.


def order_octaves(passed: int, ap: Any) -> Any:
    """By how much an AP's place in the order is disturbed."""
    return ((passed * ap * (354 * ap + 113 * passed + 163)) & 1023) * (1.5 / 1024)


def restraint_octaves(passed: int) -> float:
    """On `RESTRAINT`."""
    return (((512 + 773 * passed) & 1023) - 512) * (3 / 1024)


def half_angle(passed: int, sequence: Any, breadth: int) -> Any:
    """The tangent of half a sequence's phase. From 0 to 1 it covers the turns that a grid has."""
    return (1024 * sequence + ((633 * passed) & 1023)) / (1024 * breadth)
