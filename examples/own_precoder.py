"""A black box that outputs a precoder and bits. Train it as `own_precoder:BlackBox`."""

import torch
from torch import Tensor, nn

from cfquant import Design


class BlackBox(nn.Module):
    """Each branch's power and bits follow from its link's gain. Its direction is zero forcing's."""

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 2))

    def forward(self, channel: Tensor, budget: Tensor, *, power: Tensor, noise: Tensor) -> Design:
        """For channels (S, K, L, N)."""
        gains = torch.linalg.vector_norm(channel, dim=-1).mT.log()
        sizes, bits = self.head((gains - gains.mean(-2, True)).unsqueeze(-1)).exp().unbind(-1)
        beams = torch.linalg.pinv(channel.flatten(-2)).unflatten(-2, channel.shape[-2:])
        beams = beams / torch.linalg.vector_norm(beams, dim=(-3, -2), keepdim=True)
        raw = beams * sizes.unsqueeze(-2) * power**0.5
        return Design.from_precoder(raw, bits, budget=budget, power=power, quantizer="matched")
