"""All that a call of the shaped model holds. There is one row for each stream, so R = K."""

from typing import Any

from cfquant.backends.simd.jit import apart, inlined
from cfquant.backends.simd.layout import (
    Layout,
    Record,
    Tensor,
    buffers,
    padded,
    record,
    setting,
    table,
)
from cfquant.backends.simd.records import pinned, pins
from cfquant.backends.simd.targets import native_vector_bytes
from cfquant.problem.constants import MAX_BITS
from cfquant.problem.shaped_iterate import GAUSSIAN
from cfquant.quantizer.codebooks import Widths
from cfquant.quantizer.level_tensors import SLICES
from cfquant.quantizer.shaped_tuning import USUAL_BEAM, Tuning

MOST_SCANNED = 5  # bits, up to which comparing with each threshold beats a look-up

_BRANCHES, _COEFFICIENTS = ("aps", "users"), ("aps", "antennas", "users")
_BLOCKS, _ANTENNAS = ("aps", "antennas", "antennas", "users"), ("antennas", "aps")
_ITERATE = {name: Tensor(field.kind, field.axes or (1,)) for name, field in GAUSSIAN.items()}
GIVEN = {
    **_ITERATE,
    "channel": Tensor("complex", ("users", "aps", "antennas"), along=-3),
    "links": Tensor("complex", ("users", "aps", "antennas"), along=-2),  # the channel again
    "error_cov": Tensor("complex", ("users", "aps", "antennas", "antennas"), along=-4),
    "init": Tensor("complex", _COEFFICIENTS),
    "allowed": Tensor("mask", _BRANCHES),
    "bits": Tensor("bits", _BRANCHES),
    "most_bits": Tensor("real", (1,)),
    "most_ap_bits": Tensor("real", ("aps",)),
    **dict.fromkeys(("priority", "weights"), Tensor("real", ("users",))),
    **dict.fromkeys(("scores", "loading"), Tensor("real", _BRANCHES)),
    **dict.fromkeys(("antenna_limits", "antenna_scale"), Tensor("real", ("aps", "antennas"))),
    "widths": Tensor("real", (MAX_BITS + 1, len(Widths._fields))),
    "halves": Tensor("real", (MOST_SCANNED + 1, 2 ** (MOST_SCANNED - 1), 2)),
    "slices": Tensor("real", (SLICES, 2)),
}

Tuned = type("Tuned", (Record,), dict.fromkeys(Tuning._fields, setting(float)))


class Problem(Record):
    """See `problem.normalization.Problem`. The padding is 0."""

    channel = table("complex", *_COEFFICIENTS)
    error_cov = table("complex", *_BLOCKS, when="with_errors")
    gains = table("real", *_BRANCHES)  # |g|² of each link
    allowed = table("real", *_BRANCHES)
    priority = table("real", "users")
    served = table("real", "users")  # the priority, or 0 for a user that no allowed AP reaches
    inverse_limits = table("real", *_ANTENNAS)  # 0 if there are none
    squared_scales = table("real", *_ANTENNAS)
    spendable = table("real", 1)


class Iterate(Record):
    """See `problem.shaped_iterate.Gaussian`.

    The padding is 1 in all that divides, and otherwise 0.
    """

    mean = table("complex", *_COEFFICIENTS)
    power = table("real", *_BRANCHES)  # |m|²
    spread = table("real", *_BRANCHES)
    scale = table("real", *_BRANCHES)
    nats = table("real", "users")
    signal = table("complex", "users")
    disturbance = table("real", "users")
    share = table("real", "users")
    power_price = table("real", *_ANTENNAS)
    nat_price = table("real", "users")
    surcharge = table("real", "aps")
    age = table("real", 1)


class Systems(Record):
    """Those of a round, at T = 1. Tables with 1 for their last axis hold one tile of streams."""

    spans = table("real", "kinds", *_BRANCHES)  # V, for each kind of antenna
    links = table("complex", "users", "antennas", "aps", when="by_grams")
    grams = table("complex", "triangle", "aps", when="by_grams")  # each AP's G_l·G_lᴴ
    inverses = table("complex", "aps", "antennas", "antennas", 1, when="by_blocks")  # D
    covariances = table("complex", *_BLOCKS, when="by_blocks")  # the diagonal blocks of A⁻¹
    products = table("complex", "users", "antennas", 1)
    block = table("complex", 2, "antennas", "antennas", 1)
    matrix = table("complex", "triangle", 1)
    columns = table("complex", "users", 4, 1)
    four_complex = table("complex", 4, 1)
    reciprocals = table("real", 4, 1)  # of the pivots of those columns, negated
    left = table("complex", "users", "users")  # the direction is D·Gᴴ·left
    leak = table("real", "users", "users")  # what each row hears of each stream's A⁻¹
    reach = table("real", "users")  # what a row hears of its own direction
    log_det = table("real", "users")
    amplitude = table("complex", "users")  # the mean over the direction
    elasticity = table("real", "aps")


class Factors(Record):
    """One stream's A = Uᴴ·pivots·U, for each place in its order. The first is rounded last."""

    count = table("real", 1)  # of the places
    aps = table("real", "aps")
    pivots = table("real", "aps", "antennas")
    couplings = table("complex", "aps", "antennas", "antennas")  # U within a branch
    gains = table("complex", *_COEFFICIENTS)  # a centre is their conjugate times the residual


class Candidates(Record):
    """One stream's roundings by place, with the best so far behind those of the beam."""

    points = table("complex", "aps", "antennas", "candidates")
    bits = table("real", "aps", "candidates")
    units = table("real", "aps", "candidates")
    heard = table("real", "users", "candidates")


class Beam(Record):
    """A *try* is a sequence with one more branch."""

    turns = table("complex", "breadth")
    residuals = table("complex", 2, "users", "breadth")  # the target, less what the rows hear
    centres = table("complex", "antennas", "breadth")
    free = table("complex", "antennas", "breadth")
    cost = table("real", "breadth")
    debt = table("real", "breadth")
    values = table("complex", "antennas", "tries")
    tries = table("real", 9, "tries")
    ranked = table("real", "tries")
    grids = table("real", MAX_BITS + 1, 2)  # for each width, its middle slice and their density
    ladder = table("real", "rungs", 4)  # the unit of a rung and its inverse, and those of the next
    # What was kept at each place.
    points = table("complex", "aps", "antennas", "breadth")
    bits = table("real", "aps", "breadth")
    units = table("real", "aps", "breadth")
    parents = table("real", "aps", "breadth")


class Pass(Record):
    """The rest of the iterate, and a pass's own tables."""

    planned_bits = table("real", *_BRANCHES)
    widest_bits = table("real", *_BRANCHES)
    points = table("complex", *_COEFFICIENTS)
    sent_bits = table("real", *_BRANCHES)
    units = table("real", *_BRANCHES)
    cost = table("real", 1)

    power_price = table("real", *_ANTENNAS)  # as it was before the choices
    ease = table("real", 1)
    own_weight = table("real", "users")
    target = table("complex", "users")
    snr = table("real", *_BRANCHES)
    lateness = table("real", *_BRANCHES)
    order = table("real", *_BRANCHES)  # each stream's APs, by their lateness
    wanted = table("real", *_BRANCHES)
    first_claims = table("real", *_BRANCHES)
    remaining = table("complex", "users", "users")  # the rows' weights, once some APs make up
    projected = table("complex", "antennas", "users")
    residual = table("complex", "users")
    unrounded = table("complex", "antennas")
    deviation = table("real", "aps")
    factors = record(Factors, "users")
    beam = record(Beam)
    candidates = record(Candidates, "users")
    picks = table("real", "users")
    trial = table("complex", *_COEFFICIENTS)
    limited = table("complex", *_COEFFICIENTS)
    signal = table("complex", "users")
    disturbance = table("real", "users")


class Work(Record):
    """Everything."""

    given = buffers(GIVEN)
    results = buffers({**_ITERATE, "objective": Tensor("real", ("rounds",))})
    tuning = record(Tuned)
    problem = record(Problem)
    iterate = record(Iterate)
    systems = record(Systems, when="solving")
    rounding = record(Pass, when="passes")

    weight = table("real", "users")  # w
    multipliers = table("real", *_ANTENNAS)  # λ
    errors = table("complex", *_BLOCKS, when="with_errors")  # what they add to each system
    moments = table("complex", *_BLOCKS, when="with_errors")  # of what each branch radiates
    received = table("complex", "users", "users")
    powers = table("real", *_ANTENNAS)
    loads = table("real", *_ANTENNAS)
    pinned = table("real", *_BRANCHES)  # γ
    rates = table("real", "users")
    spare_row = table("real", "users")

    stages = setting(int)
    rounds = setting(int)
    passes = setting(int)
    passed = setting(int)
    objective = setting(int)
    streams = setting(int)
    widest = setting(int)
    fixed = setting(bool)
    serves_all = setting(bool)
    known_gain = setting(bool)
    own_levels = setting(bool)
    by_blocks = setting(bool)  # whether the diagonal part has N × N blocks
    finest = setting(float)
    ladder = setting(float)
    rungs = setting(int)


_PINS = ("antennas", *map(padded, ("users", "breadth", "tries")))
LAYOUT = Layout(Work, _PINS, native_vector_bytes())


def with_usual_sizes(function: Any) -> Any:
    """Compile a step `f(work, k, x)` once more for the paper's sizes and the usual beam.

    They are then constants, so that loops unroll.
    """
    body = inlined(function)

    def either(work: Work, k: int, x: Any) -> None:
        antennas, users, breadth, tries = pins(work)
        if antennas != 4 or users != 16:
            body(work, k, x)
        elif breadth == USUAL_BEAM:
            body(pinned(work, (4, 16, USUAL_BEAM, 3 * USUAL_BEAM)), k, x)
        else:
            body(pinned(work, (4, 16, breadth, tries)), k, x)

    either.__name__ = either.__qualname__ = function.__name__
    return apart(either)
