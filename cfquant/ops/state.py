"""The state that a caller of `cfquant.steps` holds, and how one stage of a plan runs on it."""

import dataclasses
import math

from torch import Tensor

from cfquant.backends.reference.bits import sensitivity
from cfquant.core import arguments
from cfquant.core.arguments import Array, PerSample
from cfquant.core.combining import combined
from cfquant.core.fields import present
from cfquant.core.normalization import normalize
from cfquant.core.options import Inputs, allowed_branches
from cfquant.core.plan import (
    BITS,
    FINISH,
    GAINS,
    GIVEN,
    PRECODER,
    READS,
    Iterate,
    Plan,
    Tensors,
)
from cfquant.core.rows import Rows
from cfquant.core.sinr import radiate
from cfquant.core.tensors import finite_samples, only_valid, real_dtype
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
    _plan: Plan  # with the softness of the last allocation
    _quantizer: str
    _iterate: Iterate
    _costs: tuple[Tensor, ...] = ()  # one for each `update_bits`
    _scores: Tensor | None = None  # of the last allocation
    _budget: Tensor | None = None  # of the last allocation, if it had one of its own
    _replaced: bool = False  # whether the precoder is the caller's, and so may use dropped branches
    _swept: bool = False  # whether an update has brought it within the power limits
    _gains_due: bool = False  # whether `update_gains` has left its work to the next step

    @property
    def precoder(self) -> Tensor:
        """(..., L, N, K) complex, scaled so that each AP's power limit is 1."""
        return self._iterate.precoder.to(self._inputs.channel.dtype)

    @property
    def bits(self) -> Tensor:
        """(..., L, K): fractional bits for each real dimension, times the gate if it is soft."""
        return self._real(self._iterate.fractional_bits * self._iterate.gate)

    @property
    def psi(self) -> Tensor:
        """ψ (..., L, K): what each branch's distortion costs, with the latest gains and weights."""
        return self._real(sensitivity(self._iterate.precoder, with_gains(self)._iterate.diagonals))

    @property
    def rate(self) -> Tensor:
        """(..., K): the model's rates in bit/s/Hz. They are a prediction, and no SE to report."""
        rate = run_stage(recombined(without_dropped(self)), GAINS)["rate"]
        rate = self._rows.over_subcarriers(self._real(rate), self._inputs)
        return rate.unflatten(-1, (-1, self._rows.streams)).sum(-1)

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
        replaced = _with_precoder(with_gains(self), given)
        return dataclasses.replace(replaced, _replaced=True, _swept=False)

    def _real(self, values: Tensor) -> Tensor:
        return values.to(real_dtype(self._inputs.channel))

    def __repr__(self) -> str:
        return (
            f"State(channel={tuple(self._inputs.channel.shape)}, rounds={len(self._costs)}, "
            f"objective={self._plan.objective!r}, softness={self._plan.softness})"
        )


def as_own_option(state: State, name: str, value: PerSample) -> Tensor:
    """A step's own argument, converted and checked."""
    return state._rows.option(name, value, state._given.channel, GIVEN[name])


def run_stage(state: State, stage: int, joints: int = 0, **options: Array | None) -> Tensors:
    """One stage on the state, with these options for it alone."""
    given = present(state._inputs)
    given.pop("init", None)
    given |= {name: getattr(state._iterate, name) for name in READS[stage]}
    for name, value in options.items():
        if value is not None:
            given[name] = as_own_option(state, name, value)
    softness = state._plan.softness if stage == BITS else 0.0
    plan = state._plan._replace(stages=stage, rounds=int(stage != FINISH), softness=softness)
    return plans.run(given, plan._replace(joints=joints))


def with_gains(state: State, weights: Array | None = None) -> State:
    """With the gains, if they are due."""
    if not state._gains_due:
        return state
    found = run_stage(without_dropped(state), GAINS, weights=weights)
    return dataclasses.replace(updated(state, found), _gains_due=False)


def with_update(state: State, joints: int = 0, loading: Array | None = None) -> State:
    """With the next precoder: a sweep's, or with `joints` a joint update's."""
    stages = GAINS | PRECODER if state._gains_due else PRECODER
    state = updated(state, run_stage(without_dropped(state), stages, joints, loading=loading))
    return dataclasses.replace(state, _replaced=False, _swept=True, _gains_due=False)


def updated(state: State, found: Tensors) -> State:
    """With these fields of the iterate."""
    return dataclasses.replace(state, _iterate=state._iterate._replace(**found))


def _with_precoder(state: State, precoder: Tensor) -> State:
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


def recombined(state: State) -> State:
    """With the MMSE combiners for what is sent."""
    if state._rows.antennas == 1:
        return state
    inputs = combined(state._given, state._rows, without_dropped(state)._iterate)
    return _with_precoder(dataclasses.replace(state, _inputs=inputs), state._iterate.precoder)


def without_dropped(state: State) -> State:
    """The state as it is sent. Only a precoder of the caller's can have dropped branches."""
    if not state._replaced:
        return state
    return _with_precoder(state, state._iterate.precoder * (state._iterate.odds > 0).unsqueeze(-2))
