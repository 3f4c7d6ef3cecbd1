"""A small head that steers two passes of shaped rounding, trained by backprop on the real SE."""

import argparse

import torch
from torch import Tensor, nn

import cfquant
from cfquant import steps

SCENARIO, BUDGET = cfquant.Scenario(), 1024


class Network(nn.Module):
    """Fifteen exact rounds, and then passes whose ridges a head sets for each branch."""

    def __init__(self, quantizer: str) -> None:
        super().__init__()
        self.quantizer, last = quantizer, nn.Linear(16, 2)
        self.head = nn.Sequential(nn.Linear(5, 16), nn.Tanh(), last)
        for weights in last.parameters():  # untrained, it is two plain passes
            nn.init.zeros_(weights)

    def forward(self, channel: Tensor) -> Tensor:
        """The real sum SE of each sample."""
        levels = {"power": SCENARIO.power, "noise": SCENARIO.noise}
        state = steps.start(channel, BUDGET, quantizer=self.quantizer, **levels)  # type: ignore[arg-type]
        for _ in range(15):
            state = steps.update_bits(steps.update_precoder(steps.update_gains(state)))
        for loading in self.head(features(state)).unbind(-1):
            state = steps.round_precoder(state, loading)
        radiated = cfquant.transmit(steps.finish(state))
        return cfquant.spectral_efficiency(channel, radiated, noise=SCENARIO.noise).sum(-1)


def features(state: steps.State) -> Tensor:
    """Of each branch, (..., L, K, 5)."""
    power, bits = state.precoder.abs().square().sum(-2), state.bits
    psi = state.psi / state.psi.mean((-2, -1), keepdim=True)
    aps = (bits > 0).sum(-2, keepdim=True).expand_as(bits)
    rate = state.rate.unsqueeze(-2).expand_as(bits)
    logs = [(x + 1e-3).log2() for x in (16 * power, psi)]
    return torch.stack([*logs, bits - 3, aps - 5, rate - 6], -1) / 2


def gain(quantizer: str, seed: int, count: int = 200, samples: int = 1000) -> tuple[float, float]:
    """The sum SE on test channels, before and after this many steps of training."""
    torch.manual_seed(seed)
    network, test = Network(quantizer), SCENARIO.draw(samples, seed=0, split="test")[:, 0]
    optimizer = torch.optim.Adam(network.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, count)
    before = float(network(test).detach().mean())
    for channel in SCENARIO.draw(16 * count, seed=seed, split="train")[:, 0].split(16):
        optimizer.zero_grad()
        (-network(channel).mean()).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return before, float(network(test).detach().mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    for name in ("fixed", "matched"):
        results = [gain(name, seed) for seed in range(parser.parse_args().seeds)]
        print(f"{name}: {results[0][0]:.1f} untrained;", *(f"{one[1]:.1f}" for one in results))
