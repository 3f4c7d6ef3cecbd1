"""From a state of the shaped model to a design: a rounded one, or a soft one to train on."""

import torch
from torch import Tensor

from cfquant.backends.reference.shaped import scales, users
from cfquant.backends.reference.shaped.arithmetic import padded
from cfquant.backends.reference.shaped.known import allowed_of, spendable_bits
from cfquant.backends.reference.shaped.precoder import liveness
from cfquant.problem.antenna_limits import demand, times_scales
from cfquant.problem.constants import C_Q, MAX_BITS
from cfquant.problem.normalization import restore
from cfquant.problem.plan import Results, Tensors
from cfquant.problem.shaped_iterate import Gaussian
from cfquant.problem.sinr import Reception
from cfquant.quantizer.distortion import eta_of_odds, odds_of_bits
from cfquant.quantizer.shaped_tuning import USUAL_BEAM, Tuning, usual_passes
from cfquant.record import IN_A_DESIGN, Design, as_design
from cfquant.solver.shaped_descent import ShapedDescent
from cfquant.support.fields import present
from cfquant.support.tensors import abs2, only_valid, per_sample, real_dtype

_MOST_CHARGE = 30.0  # the logarithm of a factor on the errors
# Growing errors save ever fewer nats, and away from the budget a pass follows the model less well.
_FINE = 2.0  # so overspent nats count this many times, and spare ones one over its square


def shaped_design(state: ShapedDescent) -> Design:
    """Soft if the last update of the bits was. Otherwise rounded, here if no pass was made."""
    state = state.with_settled()
    if state.plan.softness > 0:
        results = _soft(state)
    else:
        if state.rounded is None:
            state = state.with_passes(usual_passes(state.plan.objective), USUAL_BEAM, None)
        results = _rounded(state)
    limits = {name: getattr(state.given, name) for name in IN_A_DESIGN}
    limits = {name: part if part is None else part.clone() for name, part in limits.items()}
    return as_design(results, state.given._replace(**limits), state.rows, state.quantizer)


def _rounded(state: ShapedDescent) -> Tensors:
    assert state.rounded is not None
    points, bits = state.points(), state.rounded.sent_bits
    widths = torch.arange(MAX_BITS + 1, device=bits.device)
    eta = eta_of_odds(odds_of_bits(widths, torch.float64, state.plan.levels))[bits]
    results = _in_units(state, points, users.receive(state.problem, points), eta, bits)
    return {**results, "best_grid_scales": state.shown(state.rounded.units)}


def _soft(state: ShapedDescent) -> Tensors:
    """The model as it would be if it kept its limits exactly."""
    problem, model = state.problem, state.settled
    assert model is not None
    powers = abs2(model.mean)
    power = powers.sum(-2)
    gate = liveness(power, model.spread, state.tuning.least_snr)
    bits = scales.branch_bits(problem, model).clamp(min=0)
    charged = bits + _misfit(state, model, power) if state.plan.grid == "fixed" else bits
    coarser, (errors, wasted) = (
        per_sample(_overspent(state, model, charged), 2),
        state.errors(model),
    )
    relief = _relief(state, model, gate)
    if state.priced is not None:  # what the price leaves of the budget is worth nothing
        priced = per_sample(state.priced, 2)
        coarser, relief = coarser.clamp(min=0).where(priced, coarser), relief * ~priced
    wasted = wasted * coarser.exp()
    load = demand(powers.sum(-1) + wasted, problem.antenna_limits, problem.antenna_scale)
    prices = model.power_price / model.power_price.mean(-1, True).sum(-2, True)
    freed = relief * (prices * wasted).sum((-2, -1), True).detach()  # of the power, at its prices
    level = load.amax((-2, -1), True).clamp(min=1).rsqrt() * (freed / 2).exp()

    # Whole bits mean little here, but they too keep to the budget and the caps.
    total = bits.sum((-2, -1), True) + 1e-9
    whole = bits * (per_sample(spendable_bits(problem), 2) / total).clamp(max=1)
    if problem.most_ap_bits is not None:
        room = problem.most_ap_bits.unsqueeze(-1) / (whole.sum(-1, True) + 1e-9)
        whole = whole * room.clamp(max=1)
    whole = whole.clamp(max=MAX_BITS).long() if problem.bits is None else problem.bits
    heard = Reception(model.signal, model.disturbance)
    results = _in_units(state, model.mean * level.unsqueeze(-1), heard, C_Q * 4.0**-bits, whole)

    factors = level * ((coarser - relief) / 2).exp() * problem.scales.amplitude.unsqueeze(-1)
    factors = factors if problem.antenna_scale is None else factors * problem.antenna_scale
    errors = errors.times(only_valid(problem.valid, factors.expand_as(wasted), 0.0))
    results.update(gate=state.shown(gate), fractional_bits=state.shown(bits))
    return {**results, **{f"error_{name}": part for name, part in present(errors).items()}}


def _misfit(state: ShapedDescent, model: Gaussian, power: Tensor) -> Tensor:
    """The further bits (..., L, K) that a branch costs if it is sent on the one "fixed" grid.

    Scores can move s anywhere. Unless that is charged, they learn to fit it as "matched" would.
    """
    antennas = model.mean.shape[-2]
    real = state.tuning.span / (state.problem.users * antennas)
    nats = antennas * (real / model.scale).log()
    nats = nats + (power + model.spread) * (1 / real - 1 / model.scale)
    sent = (2 * (padded(power) / padded(state.tuning.least_snr * model.spread)).log()).sigmoid()
    return sent * allowed_of(state.problem) * nats / scales.nats_a_bit(state.problem)


def _overspent(state: ShapedDescent, model: Gaussian, bits: Tensor) -> Tensor:
    """The logarithm (...) of the factor on all errors that is charged for missing the budget.

    Each pinned dimension saves a nat when the errors grow by e.
    """
    problem = state.problem
    over = bits.sum((-2, -1)) - spendable_bits(problem).detach()
    if problem.most_ap_bits is not None:
        beyond = (bits.sum(-1) - problem.most_ap_bits.to(bits.dtype)).clamp(min=0).sum(-1)
        over = over.where(beyond <= 0, over.maximum(beyond))
    over = (over * _FINE).where(over > 0, over / _FINE**2)
    return (over * _growth_a_bit(state, model)).clamp(-_MOST_CHARGE, _MOST_CHARGE)


def _growth_a_bit(state: ShapedDescent, model: Gaussian) -> Tensor:
    pinned = scales.pinned_dimensions(state.problem, model).sum((-2, -1))
    return scales.nats_a_bit(state.problem) / (pinned + 0.1)


def _relief(state: ShapedDescent, model: Gaussian, gate: Tensor) -> Tensor:
    """Zeros (..., 1, 1), with the slope in the budget of how far the errors' logarithm falls.

    The rounds pass on no such slope, since theirs has heavy tails.
    """
    spendable, tuning = spendable_bits(state.problem), state.tuning
    worth = real_worth(tuning, spendable, gate) / tuning.excess
    slope = (worth * _growth_a_bit(state, model)).detach()
    return per_sample((spendable - spendable.detach()) * slope, 2)


def real_worth(tuning: Tuning, bits: Tensor, gate: Tensor) -> Tensor:
    """A nat's worth over T (...), which grows with the Σ `bits` over the sent branches."""
    depth = (bits / (gate.sum((-2, -1)) + 0.1)).clamp(max=5.5)
    return (tuning.bit_worth * depth**tuning.bit_worth_growth).clamp(min=1)


def _in_units(
    state: ShapedDescent, precoder: Tensor, heard: Reception, eta: Tensor, bits: Tensor
) -> Tensors:
    problem = state.problem
    gain = heard.signal.abs() / (abs2(heard.signal) + heard.disturbance)
    costs = torch.cat([gain[..., :0], *state.costs], -1)
    # The precoder is by far the largest, so it leaves double precision before it is scaled.
    dtype, real = state.given.channel.dtype, real_dtype(state.given.channel)
    precoder = times_scales(precoder, problem.antenna_scale).to(dtype)
    results = restore(problem, Results(precoder, gain, eta.to(real), bits, costs))
    return results._replace(
        gain=results.gain.to(real), objective=results.objective.to(real)
    )._asdict()
