"""The descent one stage at a time, for `cfquant.steps` and for the formats that steer it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cfquant.backends.operators import plans
from cfquant.problem import antenna_limits, arguments
from cfquant.problem.arguments import Array
from cfquant.problem.combining import combined
from cfquant.problem.normalization import Scales, normalize
from cfquant.problem.options import Inputs, allowed_branches
from cfquant.problem.plan import (
    BITS,
    FINISH,
    GAINS,
    PRECODER,
    READS,
    ROUND,
    SHAPED,
    Iterate,
    Plan,
    Tensors,
)
from cfquant.problem.rows import Rows
from cfquant.problem.shaping import MOST_PRICE
from cfquant.problem.sinr import radiate
from cfquant.quantizer.grid import Quantizer
from cfquant.support.fields import present
from cfquant.support.tensors import (
    abs2,
    diagonal_of,
    finite_samples,
    nonzero,
    only_valid,
    real_dtype,
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Descent:
    """Where the descent stands between calls of a back end. `steps.State` is its public face."""

    given: Inputs
    rows: Rows
    inputs: Inputs  # the same, behind the users' combiners if they have any
    plan: Plan  # with the softness of the last allocation, and the number of passes so far
    quantizer: str | Quantizer
    iterate: Iterate
    costs: tuple[Tensor, ...] = ()  # one for each `update_bits`
    scores: Tensor | None = None  # of the last allocation
    budget: Tensor | None = None  # of the last allocation, if it had one of its own
    replaced: bool = False  # whether the precoder is the caller's, and so may use dropped branches
    swept: bool = False  # whether an update has brought it within the APs' power limits
    gains_due: bool = False  # whether `update_gains` has left its work to the next step
    weights: Tensor | None = None  # of the last `update_gains`
    unrounded: "Descent | None" = None  # before the first of the passes
    antenna_prices: Tensor | None = None  # see `problem.antenna_limits`

    def but(self, **changes: Any) -> "Descent":
        """A copy with these fields changed."""
        return dataclasses.replace(self, **changes)

    def real(self, values: Tensor) -> Tensor:
        """Real values in the precision of the caller's channel."""
        return values.to(real_dtype(self.inputs.channel))


def started(
    inputs: Inputs, rows: Rows, plan: Plan, quantizer: str | Quantizer = "fixed"
) -> Descent:
    """The first state, by a plan that starts."""
    inputs = with_antenna_scales(inputs)
    first = combined(inputs, rows)
    return Descent(inputs, rows, first, plan, quantizer, Iterate(**plans.run(present(first), plan)))


def with_antenna_scales(inputs: Inputs) -> Inputs:
    """The problem for the precoder over its antennas' scales. See `problem.antenna_limits`."""
    if (scales := inputs.antenna_scale) is None:
        return inputs
    init = None if inputs.init is None else antenna_limits.over_scales(inputs.init, scales)
    return inputs._replace(**_links_times(inputs, scales), init=init)


def _links_times(inputs: Inputs, factors: Tensor) -> dict[str, Any]:
    """The channel and its errors, with a factor (..., L, N) on each antenna."""
    links, errors = factors.to(real_dtype(inputs.channel)).unsqueeze(-3), inputs.error_cov
    errors = None if errors is None else errors * links.unsqueeze(-1) * links.unsqueeze(-2)
    return {"channel": inputs.channel * links, "error_cov": errors}


def run_stage(
    state: Descent, stage: int, settings: dict[str, Any] | None = None, **options: Tensor | None
) -> Tensors:
    """One stage on the state, with these settings of the plan and these options for it alone."""
    given = present(state.inputs)
    given.pop("init", None)
    held = {**{name: getattr(state.iterate, name) for name in READS[stage]}, **options}
    given.update({name: value for name, value in held.items() if value is not None})
    softness = state.plan.softness if stage == BITS else 0.0
    rounds = int(not stage & (ROUND | FINISH))
    plan = state.plan._replace(stages=stage, rounds=rounds, softness=softness, joints=0)
    return plans.run(given, plan._replace(**settings or {}))


def user_rates(state: Descent) -> Tensor:
    """The model's rate (..., users) for the iterate, behind the combiners as they are."""
    rate = state.real(run_stage(state, GAINS)["rate"])
    rate = state.rows.over_subcarriers(rate, state.inputs)
    return rate.unflatten(-1, (-1, state.rows.streams)).sum(-1)


def with_weights(state: Descent, weights: Tensor | None) -> Descent:
    """Update the users' combiners, and their gains for these weights, now or in the next step."""
    state = recombined(state).but(gains_due=True, weights=weights)
    held = *present(state.inputs).values(), state.iterate.precoder, state.iterate.odds
    cut_off = not torch.is_grad_enabled() and any(part.requires_grad for part in held)
    # An update of the precoder usually follows, and one call for both reads the channel just once.
    return state if weights is None and not cut_off else with_gains(state)


def with_gains(state: Descent) -> Descent:
    """Update the gains, if they are due. A pass sets its own."""
    if not state.gains_due or is_on_grid(state):
        return state
    found = run_stage(without_dropped(state), GAINS, weights=state.weights)
    return updated(state, found).but(gains_due=False)


def with_update(state: Descent, joints: int = 0, loading: Tensor | None = None) -> Descent:
    """Update the precoder by a sweep, or with `joints` jointly."""
    state, settings = off_grid(state), {"joints": joints}
    state = state.but(plan=state.plan.after(0, joints > 0))
    if (limits := antenna_shares(state)) is not None:
        state = with_priced_antennas(
            with_gains(state),
            limits,
            lambda now: run_stage(now, PRECODER, settings, loading=loading),
        )
    else:
        stages, weights = (GAINS | PRECODER, state.weights) if state.gains_due else (PRECODER, None)
        found = run_stage(
            without_dropped(state), stages, settings, loading=loading, weights=weights
        )
        state = updated(state, found)
    return state.but(replaced=False, swept=limits is None, gains_due=False)


def with_priced_antennas(
    state: Descent, limits: Tensor, update: Callable[[Descent], Tensors]
) -> Descent:
    """After an `update` of the precoder in which each antenna is scaled by its price."""
    prices, scales, sent = state.antenna_prices, _antenna_scales(state), without_dropped(state)
    assert scales is not None
    prices = antenna_limits.first_prices(scales) if prices is None else prices
    scale, iterate = prices.rsqrt(), sent.iterate
    diagonals = antenna_limits.with_shared_distortion(iterate.diagonals, scales) / prices
    sent = updated(
        sent, {"precoder": iterate.precoder / scale.unsqueeze(-1), "diagonals": diagonals}
    )
    found = update(sent.but(inputs=state.inputs._replace(**_links_times(state.inputs, scale))))
    precoder = found["precoder"] * scale.unsqueeze(-1)
    sound = only_valid(finite_samples(precoder, 3), precoder, 0.0)
    prices = antenna_limits.moved_prices(prices, sound, limits, scales)
    return updated(state, {**found, "precoder": precoder}).but(antenna_prices=prices)


def antenna_shares(state: Descent) -> Tensor | None:
    """Each antenna's limit (..., L, N) over its AP's, if it has one."""
    if (limits := state.inputs.antenna_power) is None:
        return None
    powers, scales = Scales.of(state.inputs).amplitude.square(), state.inputs.antenna_scale
    shares = nonzero(antenna_limits.shares_of(limits.where(limits >= 0, 1.0), powers, scales))
    return shares.clamp(max=2).to(state.iterate.odds.dtype)  # above 1, none can bind


def _antenna_scales(state: Descent) -> Tensor | None:
    scales = state.inputs.antenna_scale
    return None if scales is None else scales.to(state.iterate.odds.dtype)


def with_passes(
    state: Descent, passes: int, breadth: int, loading: Tensor | None = None, stages: int = ROUND
) -> Descent:
    """After this many passes of shaped rounding. The users' combiners stay as they are."""
    options = {"weights": state.weights, "budget": state.budget, "loading": loading}
    settings = {"passes": passes, "breadth": breadth}
    if state.iterate.pass_prices is None and (limits := antenna_shares(state)) is not None:
        state = updated(state, {"pass_prices": _first_pass_prices(state, limits).detach()})
    state = updated(state, run_stage(state, stages, settings, **options))
    plan = state.plan._replace(passed=state.plan.passed + passes)
    return state.but(plan=plan, gains_due=False)


def _first_pass_prices(state: Descent, limits: Tensor) -> Tensor:
    """Where an AP's antennas share one grid, as in O-RAN, only its price holds a weak one down."""
    if (scales := _antenna_scales(state)) is not None:
        return antenna_limits.first_prices(scales)
    even = limits.amax(-1, keepdim=True).clamp(max=1 / limits.shape[-1])
    return (even / limits).clamp(1, MOST_PRICE)


def at_real_power(state: Descent) -> Descent:
    """Scaled so that the most loaded AP meets its limit, with each antenna counted at its scale."""
    precoder = state.iterate.precoder
    powers = abs2(only_valid(finite_samples(precoder, 3), precoder, 0.0)).sum(-1)
    top = antenna_limits.demand(powers, None, _antenna_scales(state)).amax((-2, -1), keepdim=True)
    return with_precoder(state, precoder / nonzero(top).sqrt().unsqueeze(-1))


def is_on_grid(state: Descent) -> bool:
    """Whether the last change of the precoder was a pass."""
    return state.iterate.best_precoder is not None


def off_grid(state: Descent) -> Descent:
    """For the iterations to go on from the best points of any passes.

    Passes turn each stream's phase freely, and the paper's users expect theirs to be zero.
    """
    if not is_on_grid(state):
        return state
    state = with_precoder(state, state.iterate.best_precoder)
    iterate = state.iterate
    own = diagonal_of(iterate.received[..., : iterate.received.shape[-1], :])
    turns = own.where(own.abs() > 0, 1.0).sgn().conj().unsqueeze(-2)
    turned = {
        "precoder": iterate.precoder * turns.unsqueeze(-2),
        "received": iterate.received * turns,
    }
    state = updated(state, {**turned, **dict.fromkeys(SHAPED)})
    return state.but(gains_due=True, swept=False, unrounded=None)


def updated(state: Descent, found: dict[str, Any]) -> Descent:
    """Replace these fields of the iterate."""
    return state.but(iterate=state.iterate._replace(**found))


def with_precoder(state: Descent, precoder: Tensor) -> Descent:
    """Put this precoder into the iterate, with what the users receive of it."""
    inputs = state.inputs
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
        plan=state.plan,
    ).channel
    valid = finite_samples(precoder, 3) & finite_samples(state.iterate.gain, 1)
    received = radiate(channel, only_valid(valid, precoder, 0.0))
    parts = {"precoder": precoder, "received": received}
    return updated(state, {name: only_valid(valid, part, math.nan) for name, part in parts.items()})


def with_own_precoder(state: Descent, precoder: Array) -> Descent:
    """Take up a caller's precoder, less the branches that the problem forbids."""
    channel, iterate = state.inputs.channel, state.iterate
    given = arguments.as_complex("precoder", precoder, arguments.PRECODER_AXES, channel.device)
    given = arguments.over_samples("precoder", given, channel, iterate.precoder.shape[-3:])
    allowed = allowed_branches(state.inputs, given.shape[-1])
    allowed = allowed if state.inputs.bits is None else iterate.odds > 0
    given = antenna_limits.over_scales(given.to(iterate.precoder.dtype), state.inputs.antenna_scale)
    given = given if allowed is None else given * allowed.unsqueeze(-2)
    if is_on_grid(state):
        state = off_grid(updated(state, {"best_precoder": given}))
    else:
        state = with_precoder(with_gains(state), given)
    return state.but(replaced=True, swept=False)


def within_power(state: Descent) -> Descent:
    """Scale down each AP that is over its limit.

    For an antenna's limit all APs are scaled alike, which keeps the nulls.
    """
    if state.swept:
        return state
    precoder, limits = state.iterate.precoder, antenna_shares(state)
    powers = abs2(only_valid(finite_samples(precoder, 3), precoder, 0.0)).sum(-1)
    load = antenna_limits.excess(powers, limits, _antenna_scales(state), alike=limits is not None)
    over = load > 1 + 8 * torch.finfo(load.dtype).eps  # more than the sweep's own rounding
    return with_precoder(state, precoder / load.where(over, 1.0).sqrt().unsqueeze(-1))


def recombined(state: Descent) -> Descent:
    """Set the MMSE combiners for what is sent."""
    if state.rows.antennas == 1:
        return state
    sent = without_dropped(state).iterate
    sent = sent._replace(odds=torch.zeros_like(sent.odds)) if is_on_grid(state) else sent
    inputs = combined(state.given, state.rows, sent)
    return with_precoder(state.but(inputs=inputs), state.iterate.precoder)


def without_dropped(state: Descent) -> Descent:
    """The state as it is sent. Only a precoder of the caller's can have dropped branches."""
    if not state.replaced:
        return state
    return with_precoder(state, state.iterate.precoder * (state.iterate.odds > 0).unsqueeze(-2))
