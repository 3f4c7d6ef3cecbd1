"""The memory that one thread reuses for every sample, and what a call hands in.

Nothing is kept from one sample to the next, and nothing needs to start as zero.
"""

from collections.abc import Callable
from typing import Any

from cfquant.core.plan import GIVEN, RESULTS
from cfquant.core.tweaks import FEATURES, HIDDEN, TWEAKS
from cfquant.simd.jit import apart, inlined
from cfquant.simd.layout import Layout, Record, Tensor, buffers, padded, record, setting, table
from cfquant.simd.records import copies_code, pinned, pins
from cfquant.simd.tables import width
from cfquant.simd.targets import native_vector_bytes

_LINKS = ("aps", "antennas")  # as one axis
_PAIRS = ("antennas", "antennas")  # a packed Hermitian matrix; see `products.entry_of`


class Problem(Record):
    """`core.normalization.Problem`. Inputs that need no change are read where they are."""

    channel = table("complex", "aps", "antennas", "rows")  # the transpose of each G_l
    strengths = table("real", _LINKS, "rows")  # |G|², plus the variance of its error
    error_cov = table("real", "aps", _PAIRS, "rows", when="with_errors")
    priority = table("real", "users")  # 0 in the padding
    amplitude = table("real", "aps", double=True)
    inverse_noise = table("real", "users", double=True)  # of its amplitude


class ByProblem(Record):
    """The adjoints of the problem."""

    channel = table("complex", "aps", "antennas", "rows")
    strengths = table("real", _LINKS, "rows")
    error_cov = table("real", "aps", _PAIRS, "rows", when="with_errors")
    priority = table("real", "users")
    log_amplitude = table("real", "aps")
    log_noise = table("real", "users")  # of its amplitude
    most_bits = table("real", 1)
    most_ap_bits = table("real", "aps")
    weights = table("real", "users")
    scores = table("real", "aps", "users")
    tweaks = table("real", TWEAKS, 1, when="learned")  # this round's, lane by lane


class Iterate(Record):
    """`core.plan.Iterate`, and what the adjoints need beside it."""

    precoder = table("complex", "aps", "antennas", "users")
    received = table("complex", "rows", "users")
    multipliers = table("real", "aps")
    odds = table("real", "aps", "users")
    fractional_bits = table("real", "aps", "users")
    gate = table("real", "aps", "users")
    gain = table("real", "users")
    rate = table("real", "users")
    weight = table("real", "rows")
    target = table("complex", "rows", "users")
    diagonals = table("real", _LINKS)
    signal = table("real", "users")
    disturbance = table("real", "users")
    variances = table("real", _LINKS)  # of each antenna's distortion
    share = table("real", "users")  # w, before the caller's weights and the priorities
    solved = table("complex", "aps", "antennas", "users", when="learned")  # before adjustment


class BlockRoom(Record):
    """Room for `systems.Block`, and for the rest of one AP's update."""

    gram = table("real", _PAIRS, when="direct")
    summands = table("real", _PAIRS, 1, when="direct")
    with_errors = table("real", _PAIRS, when="with_errors")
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
    overshot = table("complex", "antennas", "users")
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


class Allocation(Record):
    """One search for a level. The tables hold ψ·level if it is hard, and heights if it is soft."""

    key = table("real", "aps", "users")  # before the level acts
    ceiling = table("real", "aps", "users")
    place = table("real", "aps", "users")  # the result


class Head(Record):
    """The bit-allocation head, for the branches of one AP."""

    stream_power = table("real", "users")  # over all APs
    arguments = table("real", FEATURES, 1)  # what stands under each feature's logarithm
    features = table("real", FEATURES, 1)
    hidden = table("real", HIDDEN, 1)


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


def _tensor(name: str, kind: str, axes: tuple[str, ...]) -> Tensor:
    if name == "diagonals":
        return Tensor(kind, (_LINKS,))
    return Tensor(kind, axes or (1,), -len(axes) if axes[:1] == ("users",) else -1)


TENSORS = {name: _tensor(name, f.kind, f.axes) for name, f in (GIVEN | RESULTS).items()}
TENSORS["sound"] = Tensor("mask", (1,))  # the verdict on the inputs that the kernel does not check


class Work(Record):
    """All of a call, for one sample."""

    given = buffers(TENSORS)
    outputs = buffers(TENSORS)
    seeds = buffers(TENSORS)  # the outputs' adjoints
    gradients = buffers(TENSORS)

    stages = setting(int)
    rounds = setting(int)
    objective = setting(int)  # its place in `OBJECTIVES`
    softness = setting(float)
    soft = setting(bool)
    backward = setting(bool)
    through_channel = setting(bool)  # whether a gradient that is wanted needs the channel's
    direct = setting(bool)  # without Woodbury's identity
    epsilon = setting(float)  # this and the next three are `core.guards.Guards`
    negligible = setting(float)
    least_loading = setting(float)
    least_multiplier = setting(float)

    problem = record(Problem)
    iterate = record(Iterate)
    block = record(BlockRoom)
    summands = table("real", "summands", 1)  # rows that wait for `products.sum_rows`
    totals = table("real", _LINKS)
    psi = table("real", "aps", "users")
    allocation = record(Allocation)
    each_ap = record(Allocation, when="capped")  # under its own cap alone
    head = record(Head, when="learned")
    costs = table("real", "rounds")
    woodbury = record(Woodbury, when="woodbury")
    start = record(Start, when="zero_forcing")

    tape = record(Iterate, "snapshots")  # before and after each sweep, and at the end
    bar = record(Iterate, when="backward")
    by = record(ByProblem, when="backward")
    by_head = record(Head, when="backward")
    by_place = table("real", "aps", "users", when="backward")
    by_key = table("real", "aps", "users", when="backward")


LAYOUT = Layout(Work, ("antennas", padded("users"), padded("rows")), native_vector_bytes())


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
    @apart
    def copy(work: Work, t: int) -> None:
        own, columns = pins(work), tiles * width(work.psi)
        body(pinned(work, (antennas or own[0], columns or own[1], columns or own[2])), t)

    return copy


def _either(antennas: int, tiles: int, special: Any, other: Any) -> Any:
    @inlined
    def choose(work: Work, t: int) -> None:
        own, columns = pins(work), tiles * width(work.psi)
        fits = (antennas == 0 or own[0] == antennas) and (tiles == 0 or own[1] == own[2] == columns)
        if copies_code(work) and fits:
            special(work, t)
        else:
            other(work, t)

    return choose
