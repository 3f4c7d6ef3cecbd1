"""A user's module, written on public names alone. Commands import it as `own_network`."""

import torch

import cfquant
from cfquant import steps

EXACT = cfquant.BCD(2)


class Rescorer(torch.nn.Module):
    """Rescores each branch by its own ψ, in every round."""

    def __init__(self, iterations: int = 2, width: int = 4, quantizer: str = "fixed"):
        super().__init__()
        self.iterations, self.quantizer = iterations, quantizer
        self.head = torch.nn.Sequential(
            torch.nn.Linear(1, width), torch.nn.Tanh(), torch.nn.Linear(width, 1)
        )
        self.spare = torch.nn.Parameter(torch.zeros(1))  # that no design uses

    def forward(self, channel, budget, **problem):
        state = steps.start(channel, budget, quantizer=self.quantizer, **problem)
        for _ in range(self.iterations):
            state = steps.update_precoder(steps.update_gains(state))
            level = (state.psi / state.psi.mean((-2, -1), keepdim=True) + 1e-4).log2() / 4
            scores = 4 * self.head(level[..., None].float())[..., 0]
            state = steps.update_bits(state, scores, softness=0.5 * self.training)
        return steps.finish(state)


def broken(channel, budget, **problem):
    return channel.missing
