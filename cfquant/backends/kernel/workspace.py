"""The memory that one thread reuses for every sample, and what a call hands in.

Nothing is kept from one sample to the next, and nothing needs to start as zero.
"""

from collections.abc import Callable
from typing import Any

from cfquant.backends.kernel.products import copy
from cfquant.backends.simd.buffers import has
from cfquant.backends.simd.jit import inlined
from cfquant.backends.simd.layout import (
    Layout,
    Record,
    Tensor,
    buffers,
    padded,
    record,
    setting,
    table,
    tile_count,
)
from cfquant.backends.simd.parts import on_demand
from cfquant.backends.simd.records import as_table, copies_code, pinned, pins
from cfquant.backends.simd.tables import width
from cfquant.backends.simd.targets import native_vector_bytes
from cfquant.problem.constants import MAX_BITS
from cfquant.problem.options import OPTIONS
from cfquant.problem.plan import GIVEN, ITERATE, RESULTS
from cfquant.quantizer.codebooks import CURVE_POINTS, Widths
from cfquant.quantizer.level_tensors import SLICES
from cfquant.support.fields import Field

_LINKS = ("aps", "antennas")  # as one axis
_PAIRS = ("antennas", "antennas")  # a packed Hermitian matrix; see `products.entry_of`


class ProblemRoom(Record):
    """`problem.normalization.Problem`. Inputs that need no change are read where they are."""

    channel = table("complex", "aps", "antennas", "rows")  # the transpose of each G_l
    strengths = table("real", _LINKS, "rows")  # |G|², plus the variance of its error
    error_cov = table("real", "aps", _PAIRS, "rows", when="with_errors")
    priority = table("real", "rows")  # 0 in the padding
    amplitude = table("real", "aps", double=True)
    inverse_noise = table("real", "rows", double=True)  # of its amplitude


class ProblemAdjoint(Record):
    """The adjoints of the problem."""

    channel = table("complex", "aps", "antennas", "rows")
    strengths = table("real", _LINKS, "rows")
    error_cov = table("real", "aps", _PAIRS, "rows", when="with_errors")
    priority = table("real", "rows")
    log_amplitude = table("real", "aps")
    log_noise = table("real", "rows")  # of its amplitude
    most_bits = table("real", 1)
    most_ap_bits = table("real", "aps")
    weights = table("real", "rows")
    scores = table("real", "aps", "users")


class Snapshot(Record):
    """`problem.plan.Iterate`, and what the adjoints need beside it."""

    precoder = table("complex", "aps", "antennas", "users")
    received = table("complex", "rows", "users")
    multipliers = table("real", "aps")
    prices = table("real", "aps")
    odds = table("real", "aps", "users")
    fractional_bits = table("real", "aps", "users")
    gate = table("real", "aps", "users")
    gain = table("real", "rows")
    rate = table("real", "rows")
    weight_boost = table("real", "rows")
    loading = table("real", "aps", "users", when="loaded")
    weight = table("real", "rows")
    target = table("complex", "rows", "users")
    diagonals = table("real", _LINKS)
    signal = table("complex", "rows")
    disturbance = table("real", "rows")
    variances = table("real", _LINKS)  # of each antenna's distortion
    mse_weight = table("real", "rows")  # w, before the caller's weights and the priorities
    stiffness = table("real", "aps", "users", when="loaded")  # 2^loading
    loads = table("real", "aps")  # each AP's power, before `power.fill_power`
    grid_scales = table("real", "aps", "users", when="passes")
    pass_prices = table("real", _LINKS, when="passes")
    best_precoder = table("complex", "aps", "antennas", "users", when="passes")
    best_grid_scales = table("real", "aps", "users", when="passes")
    best_cost = table("real", 1, when="passes")
    # What the last pass chose: each stream's turn, which streams it took, and if that was the best.
    turns = table("complex", "users", when="passes")
    taken = table("real", "users", when="passes")
    improved = table("real", 1, when="passes")


class BlockRoom(Record):
    """Room for `systems.Block`, and for the rest of one AP's update."""

    gram = table("real", _PAIRS, when="direct")
    summands = table("real", _PAIRS, 1, when="direct")
    with_errors = table("real", _PAIRS, when="with_errors")
    matrix = table("real", _PAIRS, "users", when="direct")
    added = table("real", "antennas", "users")
    factors = table("complex", "antennas", "antennas", "users", when="direct")
    inverse_pivots = table("real", "antennas", "users")
    rhs = table("complex", "antennas", "users")
    solution = table("complex", "antennas", "users")
    descent = table("complex", "antennas", "users")
    change = table("complex", "antennas", "users")
    packed = table("real", _PAIRS, when="with_errors")
    # For the adjoint.
    dual = table("complex", "antennas", "users")
    received = table("complex", "rows", "users")
    residual = table("complex", "rows", "users")
    heard = table("complex", "rows", "users")
    row_sums = table("real", "rows")


class Woodbury(Record):
    """See `reference.systems.WoodburySystems`."""

    root = table("complex", "antennas", "rows")  # Uᵀ
    factors = table("complex", "rows", "rows", "users")  # of each stream's R×R system
    inverse_pivots = table("real", "rows", "users")
    diagonal = table("real", "antennas", "users")  # odds·D + λ
    heard = table("complex", "rows", "users")
    residual = table("complex", "antennas", "users")
    spread = table("complex", "antennas", "users")


class Joint(Record):
    """The joint update, for one tile of streams at a time. See `triangles`."""

    roots = table("real", "rows")  # √weight
    added = table("real", "aps", "antennas", 1)  # Λ's diagonal; infinite for a dropped branch
    inverses = table("real", _LINKS, 1)
    errors = table("real", "aps", _PAIRS, when="with_errors")  # their weighted sum
    blocks = table("complex", "aps", "block_triangle", 1, when="with_errors")  # of Λ
    system = table("complex", "triangle", 1)
    column = table("complex", "aps", "antennas", 1)
    heard = table("complex", "rows", 1)
    sums = table("real", 8, 1)
    pairs = table("real", "rows", _LINKS, "rows", when="paired")
    weighted = table("complex", "rows", _LINKS, when="over_antennas")
    gram = table("complex", _LINKS, _LINKS, when="over_antennas")
    dual = table("complex", "aps", "antennas", "users", when="backward")
    solved = table("complex", "aps", "antennas", "users", when="backward")  # before its scaling


class Tile(Record):
    """The problems of one tile of streams in a pass. See `shaping` for what is sorted."""

    count = table("real", 1)  # of the places in use
    places = table("real", "aps", 1)  # of each AP
    order = table("real", "aps", 1)  # the AP at each place; all that follows is sorted
    bits = table("real", "aps", 1)
    grid_scales = table("real", "aps", 1)
    reach = table("real", "aps", 1)
    growth = table("real", "aps", 1)  # of a ridge, for each unit that the rest adds to its pivot
    restraint = table("real", "aps", 1)  # the part of a ridge that keeps values within their range
    ridge = table("real", _LINKS, 1)
    error_costs = table("real", _LINKS, 1)  # what a unit of squared rounding error costs
    couplings = table("complex", _LINKS, "antennas", 1)  # U within each branch, transposed
    mixing = table("complex", _LINKS, "antennas", 1, when="with_errors")  # see `error_blocks`
    start = table("complex", "residual", 1)  # the first residual
    weights = table("real", "residual", 1, when="by_rows")
    links = table("complex", _LINKS, "residual", 1, when="by_rows")
    gains = table("complex", _LINKS, "residual", 1, when="by_rows")
    system = table("complex", "link_triangle", 1, when="by_antennas")
    # For the adjoint: A⁻¹·b, the residual that it leaves, the points, their errors, and z.
    smooth = table("complex", _LINKS, 1, when="backward")
    left = table("complex", "residual", 1, when="backward")
    points = table("complex", _LINKS, 1, when="backward")
    errors = table("complex", _LINKS, 1, when="backward")
    duals = table("complex", _LINKS, 1, when="backward")


class Sequence(Record):
    """One way through a tile's coefficients. See `shaping.sequences`."""

    turn = table("complex", 1)  # the factor on b
    residual = table("complex", "residual", 1)
    centres = table("complex", "antennas", 1)  # of the branch at hand
    inverse_grid_scale = table("real", 1)
    values = table("complex", _LINKS, 1)
    grid_scales = table("real", "aps", 1)
    cost = table("real", 1)


class Shaping(Record):
    """All else of a pass."""

    tiles = record(Tile, tile_count("users"))
    bits = table("real", "aps", "users")  # whole ones
    own_weight = table("real", "bundle", "users")  # of each stream's own rows
    own_target = table("complex", "bundle", "users")
    errors = table("real", "aps", _PAIRS, when="with_errors")  # their weighted sum
    candidate = table("complex", "aps", "antennas", "users")
    new_grid_scales = table("real", "aps", "users")
    heard = table("complex", "rows", "users")  # G·candidate
    # See `shaping.limits`.
    use = table("real", "limits", "users")
    change = table("real", "limits", "users")
    loads = table("real", "limits")
    demand = table("real", _LINKS)
    foreseen = table("real", _LINKS)
    sequences = record(Sequence, "breadth")
    deviations = table("complex", _LINKS, 1)  # of a sequence's values from their centres
    keys = table("real", "aps", 1)
    # See `shaping.over_rows`.
    factor = table("complex", "row_triangle", 1, when="by_rows")
    levels = table("real", "residual", 1, when="by_rows")
    projected = table("complex", "residual", 1, when="by_rows")
    eight = table("complex", 8, 1)
    # See `shaping.over_antennas`.
    weighted = table("complex", "rows", _LINKS, when="by_antennas")
    gram = table("complex", _LINKS, _LINKS, when="by_antennas")
    members = table("real", _LINKS, 1, when="by_antennas")  # each coefficient's antenna
    own_links = table("complex", _LINKS, "bundle", 1, when="by_antennas")
    relief = table("real", "bundle", 1)
    relieved = table("complex", "bundle", 1)
    # For the adjoint.
    slopes = table("complex", _LINKS, 1, when="backward")
    seeds = table("complex", _LINKS, 1, when="backward")
    sums = table("real", 2, 1)
    d_candidate = table("complex", "aps", "antennas", "users", when="backward")
    d_ridge = table("real", _LINKS, 1, when="backward")
    d_own_weight = table("real", "bundle", "users", when="backward")
    d_own_target = table("complex", "bundle", "users", when="backward")
    outer = table("complex", "residual", "residual", 1, double=True, when="back_by_rows")
    wide = table("complex", 4, "residual", 1, double=True, when="back_by_rows")
    pairs = table("complex", "link_triangle", 1, when="back_by_antennas")


class Allocation(Record):
    """One search for a level. The tables hold ψ·level if it is hard, and heights if it is soft."""

    key = table("real", "aps", "users")  # before the level acts
    ceiling = table("real", "aps", "users")
    place = table("real", "aps", "users")  # the result


class Reservation(Record):
    """See `reservation`."""

    claims = table("real", "users")
    turns = table("real", "users")
    seats = table("real", "users")  # the AP of the user who has each turn, or −1
    free = table("real", "aps")  # how many more users an AP's cap has room for
    distances = table("real", "aps")


class Start(Record):
    """Zero forcing, in double precision."""

    channel = table("complex", _LINKS, "users", double=True)
    columns = table("complex", _LINKS, "users", double=True)
    factor = table("complex", "users", "users", double=True)
    across = table("complex", "users", _LINKS, double=True)
    scale = table("real", "users", double=True)
    seeds = table("complex", _LINKS, "users", double=True, when="backward")
    dual = table("complex", _LINKS, "users", double=True, when="backward")
    overlaps = table("complex", "users", "users", double=True, when="backward")


class Combining(Record):
    """Users with several antennas. See `combining`."""

    ports = table("complex", "user_antennas", _LINKS, "rows")
    d_ports = table("complex", "user_antennas", _LINKS, "rows", when="backward")
    # For one tile of rows.
    system = table("complex", "port_triangle", 1, double=True)
    heard = table("complex", "user_antennas", 1, double=True)
    combiner = table("complex", "user_antennas", 1, double=True)  # before it gets norm 1
    dual = table("complex", "user_antennas", 1, double=True)


def _tensor(name: str, kind: str, axes: tuple[str, ...]) -> Tensor:
    if name in ("diagonals", "pass_prices"):
        return Tensor(kind, (_LINKS,))
    return Tensor(kind, axes or (1,), -len(axes) if axes[:2] == ("rows", "aps") else -1)


def _tensors(fields: dict[str, Field], without: tuple[str, ...] = ()) -> dict[str, Tensor]:
    """`phase_error` never gets here: `problem.drift` has turned it into an `error_cov`."""
    kept = {name: field for name, field in fields.items() if name not in (*without, "phase_error")}
    return {name: _tensor(name, field.kind, field.axes) for name, field in kept.items()}


_OWN_INPUTS = {
    "sound": Tensor("mask", (1,)),  # the verdict on the inputs that the kernel does not check
    # See `quantizer.level_tensors`. Only a quantizer with levels of its own has a curve.
    "widths": Tensor("real", (MAX_BITS + 1, len(Widths._fields))),
    "slices": Tensor("real", (SLICES, 2)),
    "curve": Tensor("real", (CURVE_POINTS, 2)),
}
_UNSEEDED = tuple(name for name, field in (ITERATE | RESULTS).items() if not field.differentiable)
_DIFFERENTIABLE = {name: field for name, field in OPTIONS.items() if field.differentiable}


class Work(Record):
    """All of a call, for one sample."""

    given = buffers(_tensors(GIVEN) | _OWN_INPUTS)
    seeds = buffers(_tensors(ITERATE | RESULTS, _UNSEEDED))  # the outputs' adjoints
    results = buffers(_tensors(ITERATE | RESULTS | _DIFFERENTIABLE))  # outputs, or gradients

    stages = setting(int)
    rounds = setting(int)
    joints = setting(int)
    passes = setting(int)
    passed = setting(int)
    breadth = setting(int)
    passing = setting(int)  # see the function of that name
    integers = setting(bool)  # this and the next two are `problem.shaping.Grid`
    ladder = setting(float)
    rungs = setting(float)
    finest = setting(float)
    margin = setting(float)
    by_antennas = setting(bool)
    streams = setting(int)
    objective = setting(int)  # its place in `OBJECTIVES`
    softness = setting(float)
    soft = setting(bool)
    backward = setting(bool)
    through_channel = setting(bool)  # whether a gradient that is wanted needs the channel's
    direct = setting(bool)  # without Woodbury's identity
    jointly = setting(bool)  # whether there are any `joints`
    over_antennas = setting(bool)  # for this and the next, see `joint_systems`
    paired = setting(bool)
    loaded = setting(bool)  # whether the iterate has a `loading`
    floored = setting(bool)
    done = setting(int)
    bold_rounds = setting(int)
    reserves = setting(bool)  # whether a branch that drops out may keep the narrowest width
    least_bits = setting(float)  # this and the next are those of the narrowest width
    least_odds = setting(float)
    ridge = setting(float)
    epsilon = setting(float)  # this and the next three are `problem.guards.Guards`
    negligible = setting(float)
    least_loading = setting(float)
    least_multiplier = setting(float)

    problem = record(ProblemRoom)
    iterate = record(Snapshot)
    block = record(BlockRoom)
    summands = table("real", "summands", 1)  # rows that wait for `products.sum_rows`
    totals = table("real", _LINKS)
    rates = table("real", "rows")  # of each row's user
    wanted = table("complex", "rows")
    own_errors = table("real", "aps", _PAIRS, "users", when="known_gain")  # see `known_gain`
    own_sums = table("real", 1, 1)
    leads = table("real", "rows")
    drowned = table("real", "rows")  # the share of a user's disturbance that is not noise
    powers = table("real", "rows")  # of each row's user
    scores = table("real", "aps", "users")
    psi = table("real", "aps", "users")
    allocation = record(Allocation)
    each_ap = record(Allocation, when="capped")  # under its own cap alone
    held = table("real", "aps", "users", when="reserves")  # the bits that a dropped branch keeps
    reservation = record(Reservation, when="reserves")
    costs = table("real", "rounds")
    woodbury = record(Woodbury, when="woodbury")
    joint = record(Joint, when="jointly")
    start = record(Start, when="zero_forcing")
    shaping = record(Shaping, when="passes")
    combining = record(Combining, when="ports")

    tape = record(
        Snapshot, "snapshots"
    )  # around each sweep and at the end; then passes or combiners
    unbalanced = record(
        Snapshot, "balances"
    )  # before each `balance`: the rounds', then the start's
    grad = record(Snapshot, when="backward")
    d_problem = record(ProblemAdjoint, when="backward")
    d_rates = table("real", "rows", when="backward")
    d_place = table("real", "aps", "users", when="backward")
    d_key = table("real", "aps", "users", when="backward")


_PINS = ("antennas", padded("users"), padded("rows"), "rows", (Work, "passing"))
LAYOUT = Layout(Work, _PINS, native_vector_bytes())


@inlined
def passing(work: Work, stage: int) -> Work:
    """The work as the users' side sees it in `problem.shaping.FIRST_PASS` or `LATER_PASS`."""
    own = pins(work)
    return pinned(work, (own[0], own[1], own[2], own[3], stage))


@inlined
def record_iterate(snapshot: Snapshot, work: Work) -> None:
    """Put the iterate on the tape, in a backward pass."""
    if work.backward:
        copy(as_table(snapshot), as_table(work.iterate))


@inlined
def with_counted_rows(work: Work) -> Work:
    """A bundle's work, with only the rows that count in this sample."""
    own, lanes = pins(work), width(work.psi)
    if not has(work.given.entries):
        return work
    rows = work.psi.shape[1] * int(work.given.entries.each[0])
    return pinned(work, (own[0], own[1], (rows + lanes - 1) & -lanes, rows, own[4]))


def copied_for(*sizes: tuple[int, int]) -> Callable[[Any], Any]:
    """Compile a step `f(work, t)` once more for each of these (antennas, tiles of users).

    Those sizes are then constants, so that loops unroll and `local` tables stay in registers. A 0
    stands for any size. The first pair that fits is taken.
    """

    def with_copies(function: Any) -> Any:
        body = inlined(function)
        choose = _pinned_to(body, 0, 0)
        for antennas, tiles in reversed(sizes):
            choose = _either(antennas, tiles, _pinned_to(body, antennas, tiles), choose)
        choose.__doc__ = function.__doc__
        return choose

    return with_copies


def _pinned_to(body: Any, antennas: int, tiles: int) -> Any:
    def pinned_copy(work: Work, t: int) -> None:
        own, columns = pins(work), tiles * width(work.psi)
        sizes = (antennas or own[0], columns or own[1], columns or own[2], own[3], own[4])
        body(pinned(work, sizes), t)

    return on_demand(pinned_copy, body, f"_{antennas}x{tiles}")


def _either(antennas: int, tiles: int, special: Any, other: Any) -> Any:
    @inlined
    def choose(work: Work, t: int) -> None:
        if _fits(work, antennas, tiles):
            special(work, t)
        else:
            other(work, t)

    return choose


@inlined
def _fits(work: Work, antennas: int, tiles: int) -> bool:
    own, columns = pins(work), tiles * width(work.psi)
    fits = (antennas == 0 or own[0] == antennas) and (tiles == 0 or own[1] == own[2] == columns)
    return copies_code(work) and fits
