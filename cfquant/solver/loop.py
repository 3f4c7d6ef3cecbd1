"""The block coordinate descent."""

import torch

from cfquant.solver import steps
from cfquant.solver.allocation import allocate, round_bits
from cfquant.solver.problem import Inputs, Outputs, eta_of_odds, guards_for, normalize, restore
from cfquant.solver.start import start


def solve(inputs: Inputs, iterations: int) -> Outputs:
    """Run the algorithm. Autograd through this function gives its exact first derivatives."""
    problem = normalize(inputs)
    channel = problem.channel
    negligible = guards_for(channel, channel.shape[-1]).negligible

    precoder, odds = start(problem)
    multipliers = torch.zeros_like(odds[..., 0])
    reception = steps.receive(channel, precoder, odds)
    objective = []
    for _ in range(iterations):
        gain = steps.update_gain(reception)
        emphasis = steps.emphasize(gain)
        precoder, multipliers = steps.sweep(
            channel, precoder, odds, multipliers, reception.matrix, emphasis
        )
        if problem.units is not None:
            psi = steps.sensitivity(precoder, steps.exposure(channel, emphasis))
            odds, fractional_bits = allocate(psi, problem.units, negligible)
            precoder = precoder * (odds > 0).unsqueeze(-2)
        reception = steps.receive(channel, precoder, odds)
        objective.append(steps.user_mse(reception, gain).sum(-1))

    bits = problem.bits
    if problem.units is not None:
        bits = round_bits(fractional_bits.detach(), problem.units.detach())
    assert bits is not None
    result = Outputs(precoder, gain, eta_of_odds(odds), bits, torch.stack(objective, -1))
    return restore(problem, result)
