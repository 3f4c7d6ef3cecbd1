"""What a back end is asked to do, and the tensors that pass between its steps.

A call runs those of these stages that its `Plan` names:

    START, then `rounds` times (GAINS, PRECODER, BITS), then `passes` times ROUND, then FINISH

`BCD` names them all. Each function of `cfquant.steps` names its own, and hands in the iterate.
"""

from typing import Annotated, Any, NamedTuple

import torch
from torch import Tensor

from cfquant.problem.constants import BOLD_ROUNDS, HASTY_SWEEPS
from cfquant.problem.guards import uses_woodbury
from cfquant.problem.objectives import rate_name, rate_objective
from cfquant.problem.options import BRANCHES, COEFFICIENTS, OPTIONS, sizes_of
from cfquant.problem.shaping import FINEST_DEVIATION
from cfquant.support.fields import Field, fields_of, traceable
from cfquant.support.tensors import per_sample

START, GAINS, PRECODER, BITS, FINISH, ROUND = (1 << at for at in range(6))
ROUNDS = GAINS | PRECODER | BITS
WHOLE = START | ROUNDS | FINISH  # the paper's algorithm

Tensors = dict[str, Tensor]


@traceable
class Plan(NamedTuple):
    """The arguments of a call that are not tensors."""

    stages: int
    rounds: int
    backend: str = "auto"
    objective: str = "mse"
    softness: float = 0.0
    joints: int = 0  # how many of the first rounds update the precoder jointly, and do not sweep
    bundle: int = 1  # the channel's rows for each column of the precoder
    streams: int = 1  # how many consecutive columns serve one user
    floored: bool = False  # whether the users' side expects the `fixed` quantizer's floor of error
    passes: int = 0
    passed: int = 0  # how many came before these
    breadth: int = 1  # how many sequences of roundings a pass tries
    grid: str = "fixed"  # one of `problem.shaping.GRIDS`
    finest: float = FINEST_DEVIATION  # the scale at the foot of its ladder
    levels: str = ""  # those of a `Quantizer`, in place of Lloyd–Max's; see `quantizer.codebooks`
    user_antennas: int = 1  # of a user, where the call has `ports`
    done: int = 0  # how many rounds came before these; see `after`

    def sizes(self, channel: Tensor) -> dict[str, int]:
        """The length of each named axis. Without several antennas for a user, no call has ports."""
        ports = channel.shape[-3] // self.streams * self.user_antennas * (self.user_antennas > 1)
        return {**sizes_of(channel, self.bundle), "rounds": self.rounds, "ports": ports}

    @property
    def rate_objective(self) -> str:
        """That of the passes. They turn the streams' phases, which the paper's MSE forbids."""
        return rate_name(self.objective)

    def after(self, rounds: int, jointly: bool = False) -> "Plan":
        """The plan for what follows these rounds. It counts them only as far as they matter."""
        goal = rate_objective(self.objective)
        most = HASTY_SWEEPS if goal.worst else 0 if goal.linear else BOLD_ROUNDS
        if goal.worst and jointly:  # that leaves the sweeps nothing to hurry for
            return self._replace(done=most)
        return self._replace(done=min(self.done + rounds, most))

    def bold_rounds(self) -> int:
        """How many of the rounds move the prices by the full step."""
        goal = rate_objective(self.objective)
        return self.rounds if goal.linear or goal.worst else BOLD_ROUNDS - self.done

    def weighs_worth(self, scored: bool) -> bool:
        """Whether branches may keep one bit for their worth. Scores speak for it themselves."""
        return self.objective != "mse" and not scored

    def on(self, scale: str, levels: str) -> "Plan":
        """The plan for a quantizer.

        The paper takes a coefficient's error to follow its power, and so do the sum objectives.
        On a "fixed" scale it does not. An objective that turns streams down must know of that.
        """
        floored = scale == "fixed" and rate_objective(self.objective).worst
        return self._replace(grid=scale, levels=levels, floored=floored)


@traceable
class Iterate(NamedTuple):
    """Where the descent stands, at power = noise = 1. A call holds only the fields that it needs.

    The glossary in docs/internals.md gives the paper's symbols.
    """

    precoder: Annotated[Any, Field(COEFFICIENTS, "complex")] = None
    received: Annotated[Any, Field(("rows", "users"), "complex")] = None  # G·P
    multipliers: Annotated[Any, Field(("aps",), differentiable=False)] = None  # the next guesses
    prices: Annotated[Any, Field(("aps",))] = None  # the joint update's λ, over their mean
    odds: Annotated[Any, Field(BRANCHES)] = None  # η/(1 − η); 0 marks a dropped branch
    fractional_bits: Annotated[Any, Field(BRANCHES)] = None  # before the gate
    gate: Annotated[Any, Field(BRANCHES)] = None  # 1 if live, 0 if dropped; between if soft
    gain: Annotated[Any, Field(("rows",))] = None  # in a bundle, its magnitude
    rate: Annotated[Any, Field(("rows",))] = None
    # Octaves on each row's weight, which "max-min" balances, and a caller's on each branch's Λ.
    weight_boost: Annotated[Any, Field(("rows",))] = None
    loading: Annotated[Any, Field(BRANCHES)] = None
    # The users' least-squares problem: w·|β|², w·β in the row's own stream, and the paper's D.
    weight: Annotated[Any, Field(("rows",))] = None
    target: Annotated[Any, Field(("rows", "users"), "complex")] = None
    diagonals: Annotated[Any, Field(("aps", "antennas"))] = None
    # During the passes the precoder is on its grid, and the best one so far is kept beside it.
    # The scale of each branch's grid; see `problem.shaping.Grid`.
    grid_scales: Annotated[Any, Field(BRANCHES, differentiable=False)] = None
    # Each antenna's λ in a pass, over the mean.
    pass_prices: Annotated[Any, Field(("aps", "antennas"), differentiable=False)] = None
    best_precoder: Annotated[Any, Field(COEFFICIENTS, "complex")] = None
    best_grid_scales: Annotated[Any, Field(BRANCHES, differentiable=False)] = None
    best_cost: Annotated[Any, Field((), differentiable=False)] = None


@traceable
class Results(NamedTuple):
    """A finished design, in the caller's units."""

    precoder: Annotated[Any, Field(COEFFICIENTS, "complex")] = None
    gain: Annotated[Any, Field(("rows",))] = None
    eta: Annotated[Any, Field(BRANCHES)] = None
    bits: Annotated[Any, Field(BRANCHES, "bits", differentiable=False)] = None
    objective: Annotated[Any, Field(("rounds",))] = None


ITERATE, RESULTS = fields_of(Iterate), fields_of(Results)
GIVEN = OPTIONS | ITERATE  # all that a call may be handed

_SENT, _ALLOCATION = ("precoder", "received"), ("odds", "fractional_bits", "gate")
# Absent before the first pass.
SHAPED = ("grid_scales", "pass_prices", "best_precoder", "best_grid_scales", "best_cost")
READS = {
    GAINS: (*_SENT, "odds", "gate", "weight_boost"),
    PRECODER: (*_SENT, "odds", "multipliers", "prices", "weight", "target", "diagonals"),
    BITS: (*_SENT, *_ALLOCATION, "gain", "weight_boost", "diagonals", "multipliers"),
    ROUND: (*_SENT, *_ALLOCATION, "weight_boost", *SHAPED),
    FINISH: ("precoder", "odds", "fractional_bits", "gain"),
}
READS[ROUNDS] = (*_SENT, *_ALLOCATION, "weight_boost", "multipliers", "prices")
READS[GAINS | PRECODER] = (*READS[GAINS], "multipliers", "prices")
_WRITES = {
    START: (*_SENT, *_ALLOCATION, "multipliers", "prices", "weight_boost"),
    GAINS: ("gain", "rate", "weight", "target", "diagonals"),
    PRECODER: (*_SENT, "multipliers", "prices"),
    BITS: (*_SENT, *_ALLOCATION, "weight_boost"),
}
_WRITES[ROUND] = (*_SENT, *_WRITES[GAINS], *SHAPED)


def chosen(samples: Tensor, theirs: Iterate, others: Iterate) -> Iterate:
    """One iterate for these samples (...), and one for the others."""
    return Iterate._make(
        old if new is old else new.where(per_sample(samples, new.ndim - samples.ndim), old)
        for new, old in zip(theirs, others, strict=True)
    )


def outputs_of(stages: int) -> dict[str, Field]:
    """What a call returns, in order."""
    if stages & FINISH:
        return (
            {**RESULTS, "best_grid_scales": ITERATE["best_grid_scales"]}
            if stages & ROUND
            else RESULTS
        )
    names = [name for stage in _WRITES if stages & stage for name in _WRITES[stage]]
    written = {name: ITERATE[name] for name in names}
    return {**written, "objective": RESULTS["objective"]} if stages & BITS else written


def working_dtype(given: Tensors) -> torch.dtype:
    """The channel's, or double precision with Woodbury's identity, which is poor in single."""
    channel = given["channel"]
    if uses_woodbury(channel.shape[-3], channel.shape[-1], "error_cov" in given):
        return torch.complex128
    return channel.dtype


def output_dtype(given: Tensors, stages: int) -> torch.dtype:
    """Results have the channel's precision. An iterate keeps the one that it was worked in."""
    return given["channel"].dtype if stages & FINISH else working_dtype(given)


def empty_outputs(given: Tensors, plan: Plan, dtype: torch.dtype) -> Tensors:
    """Contiguous outputs in the precision of the complex `dtype`. See `unwritten`."""
    channel = given["channel"]
    samples, sizes = channel.shape[:-3], plan.sizes(channel)
    return {
        name: unwritten(given, (*samples, *field.shape(sizes)), field.dtype(dtype))
        for name, field in outputs_of(plan.stages).items()
    }


def unwritten(given: Tensors, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Memory for a result. In a bundle it is zero, since rows that do not count are left alone."""
    channel = given["channel"]
    return (channel.new_zeros if "entries" in given else channel.new_empty)(shape, dtype=dtype)
