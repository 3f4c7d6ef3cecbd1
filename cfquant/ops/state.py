"""The state that a caller of `cfquant.steps` holds, and how one stage of a plan runs on it."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from cfquant.backends.reference.bits import sensitivity
from cfquant.core import antenna_limits, arguments
from cfquant.core.arguments import Array, PerSample
from cfquant.core.combining import combined
from cfquant.core.fields import present
from cfquant.core.normalization import Scales, normalize
from cfquant.core.options import Inputs, allowed_branches
from cfquant.core.plan import (
    BITS,
    FINISH,
    GAINS,
    GIVEN,
    PRECODER,
    READS,
    ROUND,
    SHAPED,
    Iterate,
    Plan,
    Tensors,
)
from cfquant.core.rows import Rows
from cfquant.core.sinr import radiate
from cfquant.core.tensors import finite_samples, nonzero, only_valid, per_sample, real_dtype
from cfquant.ops import plans


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """Where the descent stands, for K users, L APs and N antennas. `start` makes the first one.

    A state never changes. Its properties are worked out when they are read, so they are always
    current, and they carry gradients unless they are read under `no_grad`. In a band, the last
    sample axis runs over the bundles. With several streams a user, a branch belongs to a stream.
    """

    _given: Inputs
    _rows: Rows
    _inputs: Inputs  # the same, behind the users' combiners if they have any
    _plan: Plan  # with the softness of the last allocation, and the number of passes so far
    _quantizer: str
    _iterate: Iterate
    _costs: tuple[Tensor, ...] = ()  # one for each `update_bits`
    _scores: Tensor | None = None  # of the last allocation
    _budget: Tensor | None = None  # of the last allocation, if it had one of its own
    _replaced: bool = False  # whether the precoder is the caller's, and so may use dropped branches
    _swept: bool = False  # whether an update has brought it within the APs' power limits
    _gains_due: bool = False  # whether `update_gains` has left its work to the next step
    _weights: Tensor | None = None  # of the last `update_gains`
    _unrounded: "State | None" = None  # before the first of the passes
    _antenna_prices: Tensor | None = None  # see `core.antenna_limits`

    @property
    def precoder(self) -> Tensor:
        """(..., L, N, K) complex, scaled so that each AP's power limit is 1.

        After `round_precoder` it holds the best points of the grid so far.
        """
        held = self._iterate.best if is_on_grid(self) else self._iterate.precoder
        return held.to(self._inputs.channel.dtype)

    @property
    def bits(self) -> Tensor:
        """(..., L, K): fractional bits for each real dimension, times the gate if it is soft."""
        return self._real(self._iterate.fractional_bits * self._iterate.gate)

    @property
    def psi(self) -> Tensor:
        """ψ (..., L, K): what each branch's distortion costs, with the latest gains and weights."""
        iterate = with_gains(off_grid(self))._iterate
        return self._real(sensitivity(iterate.precoder, iterate.diagonals))

    @property
    def rate(self) -> Tensor:
        """(..., K): the model's rates in bit/s/Hz. They are a prediction, and no SE to report.

        There is one for each user, which is the sum over its streams.
        """
        state = off_grid(self)
        if is_on_grid(self):  # no further error is added
            state = updated(state, {"odds": torch.zeros_like(state._iterate.odds)})
        return user_rates(recombined(without_dropped(state)))

    def replace(self, *, precoder: Array) -> "State":
        """A state with this precoder (..., L, N, K), in the scale of `state.precoder`.

        Branches that a mask, a priority of 0 or a fixed bit map forbids are zeroed. A dropped
        branch is not sent, but it competes again if `update_bits` comes before the next sweep. An
        AP that is over its limit stays so until the next sweep or `finish`.
        """
        channel, iterate = self._inputs.channel, self._iterate
        given = arguments.as_complex("precoder", precoder, arguments.PRECODER_AXES, channel.device)
        given = arguments.over_samples("precoder", given, channel, iterate.precoder.shape[-3:])
        allowed = allowed_branches(self._inputs, given.shape[-1])
        allowed = allowed if self._inputs.bits is None else iterate.odds > 0
        given = given.to(iterate.precoder.dtype)
        given = given if allowed is None else given * allowed.unsqueeze(-2)
        if is_on_grid(self):
            replaced = off_grid(updated(self, {"best": given}))
        else:
            replaced = with_precoder(with_gains(self), given)
        return dataclasses.replace(replaced, _replaced=True, _swept=False)

    def _real(self, values: Tensor) -> Tensor:
        return values.to(real_dtype(self._inputs.channel))

    def __repr__(self) -> str:
        return (
            f"State(channel={tuple(self._inputs.channel.shape)}, rounds={len(self._costs)}, "
            f"objective={self._plan.objective!r}, softness={self._plan.softness})"
        )


def started(inputs: Inputs, rows: Rows, plan: Plan, quantizer: str) -> State:
    """The first state, by a plan that starts."""
    first = combined(inputs, rows)
    return State(inputs, rows, first, plan, quantizer, Iterate(**plans.run(present(first), plan)))


def as_own_option(state: State, name: str, value: PerSample) -> Tensor:
    """A step's own argument, converted and checked."""
    return state._rows.option(name, value, state._given.channel, GIVEN[name])


def run_stage(
    state: State, stage: int, settings: dict[str, Any] | None = None, **options: Tensor | None
) -> Tensors:
    """One stage on the state, with these settings of the plan and these options for it alone."""
    given = present(state._inputs)
    given.pop("init", None)
    held = {name: getattr(state._iterate, name) for name in READS[stage]} | options
    given |= {name: value for name, value in held.items() if value is not None}
    softness = state._plan.softness if stage == BITS else 0.0
    rounds = int(not stage & (ROUND | FINISH))
    plan = state._plan._replace(stages=stage, rounds=rounds, softness=softness, joints=0)
    return plans.run(given, plan._replace(**settings or {}))


def user_rates(state: State) -> Tensor:
    """The model's rate (..., users) for the iterate, behind the combiners as they are."""
    rate = state._real(run_stage(state, GAINS)["rate"])
    rate = state._rows.over_subcarriers(rate, state._inputs)
    return rate.unflatten(-1, (-1, state._rows.streams)).sum(-1)


def with_gains(state: State) -> State:
    """With the gains, if they are due. A pass sets its own."""
    if not state._gains_due or is_on_grid(state):
        return state
    found = run_stage(without_dropped(state), GAINS, weights=state._weights)
    return dataclasses.replace(updated(state, found), _gains_due=False)


def with_update(state: State, joints: int = 0, loading: Tensor | None = None) -> State:
    """With the next precoder: a sweep's, or with `joints` a joint update's."""
    state, settings = off_grid(state), {"joints": joints}
    if (limits := antenna_shares(state)) is not None:
        state = _with_priced_antennas(with_gains(state), limits, settings, loading)
    else:
        stages, weights = (
            (GAINS | PRECODER, state._weights) if state._gains_due else (PRECODER, None)
        )
        found = run_stage(
            without_dropped(state), stages, settings, loading=loading, weights=weights
        )
        state = updated(state, found)
    return dataclasses.replace(state, _replaced=False, _swept=limits is None, _gains_due=False)


def _with_priced_antennas(
    state: State, limits: Tensor, settings: dict[str, Any], loading: Tensor | None
) -> State:
    prices, inputs, sent = state._antenna_prices, state._inputs, without_dropped(state)
    prices = antenna_limits.first_prices(limits) if prices is None else prices
    scale, iterate = prices.rsqrt(), sent._iterate
    links = state._real(scale).unsqueeze(-3)
    errors = inputs.error_cov
    found = run_stage(
        sent,
        PRECODER,
        settings,
        loading=loading,
        channel=inputs.channel * links,
        error_cov=None if errors is None else errors * links.unsqueeze(-1) * links.unsqueeze(-2),
        precoder=iterate.precoder / scale.unsqueeze(-1),
        diagonals=iterate.diagonals / prices,
    )
    precoder = found["precoder"] * scale.unsqueeze(-1)
    sound = only_valid(finite_samples(precoder, 3), precoder, 0.0)
    prices = antenna_limits.moved_prices(prices, sound, limits)
    return dataclasses.replace(
        updated(state, found | {"precoder": precoder}), _antenna_prices=prices
    )


def antenna_shares(state: State) -> Tensor | None:
    """Each antenna's limit (..., L, N) over its AP's, if it has one."""
    if (limits := state._inputs.antenna_power) is None:
        return None
    shares = (
        nonzero(limits).clamp(max=1e300) / per_sample(Scales.of(state._inputs).amplitude, 1) ** 2
    )
    return shares.clamp(max=2).to(state._iterate.odds.dtype)  # above 1, none can bind


def with_passes(
    state: State, passes: int, breadth: int, loading: Tensor | None = None, stages: int = ROUND
) -> State:
    """After this many passes of shaped rounding. The users' combiners stay as they are."""
    options = {"weights": state._weights, "budget": state._budget, "loading": loading}
    settings = {"passes": passes, "breadth": breadth}
    state = updated(state, run_stage(state, stages, settings, **options))
    plan = state._plan._replace(passed=state._plan.passed + passes)
    return dataclasses.replace(state, _plan=plan, _gains_due=False)


def is_on_grid(state: State) -> bool:
    """Whether the last change of the precoder was a pass."""
    return state._iterate.best is not None


def off_grid(state: State) -> State:
    """For the iterations to go on from the best points of any passes.

    Passes turn each stream's phase freely, and the paper's users expect theirs to be zero.
    """
    if not is_on_grid(state):
        return state
    state = with_precoder(state, state._iterate.best)
    iterate = state._iterate
    own = iterate.received[..., : iterate.received.shape[-1], :].diagonal(dim1=-2, dim2=-1)
    turns = own.where(own.abs() > 0, 1.0).sgn().conj().unsqueeze(-2)
    turned = {
        "precoder": iterate.precoder * turns.unsqueeze(-2),
        "received": iterate.received * turns,
    }
    state = updated(state, turned | dict.fromkeys(SHAPED))
    return dataclasses.replace(state, _gains_due=True, _swept=False, _unrounded=None)


def updated(state: State, found: dict[str, Any]) -> State:
    """With these fields of the iterate."""
    return dataclasses.replace(state, _iterate=state._iterate._replace(**found))


def with_precoder(state: State, precoder: Tensor) -> State:
    """With this precoder in the iterate, and what the users receive of it."""
    inputs = state._inputs
    channel = normalize(
        Inputs(
            inputs.channel.to(precoder.dtype),
            None,
            inputs.power,
            inputs.noise,
            ap_power=inputs.ap_power,
            user_noise=inputs.user_noise,
            entries=inputs.entries,
        ),
        plan=state._plan,
    ).channel
    valid = finite_samples(precoder, 3) & finite_samples(state._iterate.gain, 1)
    received = radiate(channel, only_valid(valid, precoder, 0.0))
    parts = {"precoder": precoder, "received": received}
    return updated(state, {name: only_valid(valid, part, math.nan) for name, part in parts.items()})


def within_power(state: State) -> State:
    """With each AP that is over its limit scaled down.

    For an antenna's limit all APs are scaled alike, which keeps the nulls.
    """
    if state._swept:
        return state
    precoder, limits = state._iterate.precoder, antenna_shares(state)
    load = antenna_limits.overload(only_valid(finite_samples(precoder, 3), precoder, 0.0), limits)
    load = load if limits is None else load.amax(-3, keepdim=True)
    over = load > 1 + 8 * torch.finfo(load.dtype).eps  # more than the sweep's own rounding
    return with_precoder(state, precoder / load.where(over, 1.0).sqrt())


def recombined(state: State) -> State:
    """With the MMSE combiners for what is sent."""
    if state._rows.antennas == 1:
        return state
    sent = without_dropped(state)._iterate
    sent = sent._replace(odds=torch.zeros_like(sent.odds)) if is_on_grid(state) else sent
    inputs = combined(state._given, state._rows, sent)
    return with_precoder(dataclasses.replace(state, _inputs=inputs), state._iterate.precoder)


def without_dropped(state: State) -> State:
    """The state as it is sent. Only a precoder of the caller's can have dropped branches."""
    if not state._replaced:
        return state
    return with_precoder(state, state._iterate.precoder * (state._iterate.odds > 0).unsqueeze(-2))
