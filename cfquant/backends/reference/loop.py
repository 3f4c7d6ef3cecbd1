"""The block coordinate descent, exact or with learned tweaks."""

import torch
from torch import Tensor

from cfquant.backends.reference import learned, steps
from cfquant.backends.reference.allocation import allocate, round_bits
from cfquant.backends.reference.problem import (
    Inputs,
    Outputs,
    Problem,
    Settings,
    eta_of_odds,
    guards_for,
    normalize,
    restore,
)
from cfquant.backends.reference.recompute import recomputed
from cfquant.backends.reference.start import start


def solve(inputs: Inputs, settings: Settings) -> Outputs:
    """Run the algorithm. Autograd through this function gives its exact first derivatives."""
    problem = normalize(inputs)
    precoder, odds = start(problem)
    multipliers, history = torch.zeros_like(odds[..., 0]), []
    for t in range(settings.iterations):
        arguments = (problem, settings, t, precoder, odds, multipliers)
        after = recomputed(_iterate, *arguments) if precoder.requires_grad else _iterate(*arguments)
        precoder, odds, multipliers, gain, fractional_bits, cost = after
        history.append(cost)

    bits = problem.bits
    if problem.units is not None:
        bits = round_bits(fractional_bits.detach(), problem.units, problem.ap_units)
    assert bits is not None
    result = Outputs(precoder, gain, eta_of_odds(odds), bits, torch.stack(history, -1))
    return restore(problem, result)


def _iterate(
    problem: Problem,
    settings: Settings,
    t: int,
    precoder: Tensor,
    odds: Tensor,
    multipliers: Tensor,
) -> tuple[Tensor, ...]:
    """The new precoder, odds and λ, with this iteration's β, fractional bits and cost."""
    channel, error_cov, priority = problem.channel, problem.error_cov, problem.priority
    tweaks = None if problem.tweaks is None else learned.Tweaks.of(problem.tweaks[..., t, :])

    reception = steps.receive(channel, precoder, odds, error_cov)
    gain = steps.update_gain(reception)
    emphasis = steps.emphasize(reception, gain, settings.objective, priority, tweaks)
    precoder, multipliers = steps.sweep(
        channel, precoder, odds, multipliers.detach(), reception.matrix, emphasis, error_cov, tweaks
    )
    if (units := problem.units) is None:  # the bit map is fixed
        odds, bits = odds.clone(), torch.zeros_like(odds)
    else:
        negligible = guards_for(channel, channel.shape[-1]).negligible
        psi = steps.sensitivity(precoder, steps.exposure(channel, emphasis, error_cov))
        if tweaks is not None:
            psi = psi * (psi > negligible)
            psi = psi * learned.boost(psi, precoder, odds, steps.user_rate(reception), tweaks)
            if t < settings.iterations - 1:
                units = units * tweaks.spending.squeeze(-1).exp2()
        odds, bits, _ = allocate(psi, units, problem.ap_units, negligible)
        precoder = precoder * (odds > 0).unsqueeze(-2)
    reception = steps.receive(channel, precoder, odds, error_cov)
    return (
        precoder,
        odds,
        multipliers,
        gain,
        bits,
        steps.cost(reception, gain, settings.objective, priority),
    )
