"""The block coordinate descent, exact or with learned tweaks."""

import torch
from torch import Tensor

from cfquant.solver import learned, steps
from cfquant.solver.allocation import allocate, round_bits
from cfquant.solver.problem import (
    Inputs,
    Outputs,
    Settings,
    eta_of_odds,
    guards_for,
    normalize,
    restore,
)
from cfquant.solver.start import start


def solve(inputs: Inputs, settings: Settings) -> Outputs:
    """Run the algorithm. Autograd through this function gives its exact first derivatives."""
    problem = normalize(inputs)
    channel, error_cov, priority = problem.channel, problem.error_cov, problem.priority
    negligible = guards_for(channel, channel.shape[-1]).negligible

    precoder, odds = start(problem)
    multipliers = torch.zeros_like(odds[..., 0])
    reception = steps.receive(channel, precoder, odds, error_cov)
    history: list[Tensor] = []
    for t in range(settings.iterations):
        tweaks = None if problem.tweaks is None else learned.Tweaks.of(problem.tweaks[..., t, :])
        gain = steps.update_gain(reception)
        emphasis = steps.emphasize(reception, gain, settings.objective, priority, tweaks)
        precoder, multipliers = steps.sweep(
            channel, precoder, odds, multipliers, reception.matrix, emphasis, error_cov, tweaks
        )
        if (units := problem.units) is not None:
            psi = steps.sensitivity(precoder, steps.exposure(channel, emphasis, error_cov))
            if tweaks is not None:
                psi = psi * (psi > negligible)
                psi = psi * learned.boost(psi, precoder, odds, steps.user_rate(reception), tweaks)
                if t < settings.iterations - 1:
                    units = units * tweaks.spending.squeeze(-1).exp2()
            odds, fractional_bits, _ = allocate(psi, units, problem.ap_units, negligible)
            precoder = precoder * (odds > 0).unsqueeze(-2)
        reception = steps.receive(channel, precoder, odds, error_cov)
        history.append(steps.cost(reception, gain, settings.objective, priority))

    bits = problem.bits
    if problem.units is not None:
        bits = round_bits(fractional_bits.detach(), problem.units, problem.ap_units)
    assert bits is not None
    return restore(
        problem, Outputs(precoder, gain, eta_of_odds(odds), bits, torch.stack(history, -1))
    )
