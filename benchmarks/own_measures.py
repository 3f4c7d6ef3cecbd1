"""Each objective on its own measure, over the best simpler method.

The rivals are `uniform_rzf`, `uniform_iterative` with each objective, and `BCD` with the others.
"""

import itertools
from typing import Any

import torch
from torch import Tensor

import cfquant
from cfquant.problem.constants import QUANTIZERS
from cfquant.problem.objectives import OBJECTIVES, RATE_OBJECTIVES
from cfquant.solver import baselines

SIZES = ((4, 1, 16), (8, 2, 8), (6, 16, 1), (8, 2, 2), (8, 8, 4))  # K, L, N
BITS, SNRS, SAMPLES = (0.5, 1, 1.3, 2, 4), (0, 15, 30), 200
CLEARLY = 0.95


def channels(users: int, aps: int, antennas: int) -> Tensor:
    """Rayleigh fading with 6 dB of shadowing, at which a user's SNR is about 1/noise."""
    generator = torch.Generator().manual_seed(0)
    fading = torch.randn(SAMPLES, users, aps, antennas, dtype=torch.complex64, generator=generator)
    gains = 10 ** (0.6 * torch.randn(SAMPLES, users, aps, 1, generator=generator))
    return fading * (gains / gains.mean((1, 2), keepdim=True) * users / antennas).sqrt() / aps


def user_ses(channel: Tensor, budget: float, noise: float, quantizer: str) -> dict[str, Tensor]:
    """Each method's radiated SE (samples, users)."""
    problem: dict[str, Any] = {"power": 1.0, "noise": noise}
    designs = {"uniform_rzf": baselines.uniform_rzf(channel, budget, **problem)}
    for name in OBJECTIVES:
        designs[name] = cfquant.BCD(objective=name, quantizer=quantizer)(channel, budget, **problem)
        designs[f"uniform {name}"] = baselines.uniform_iterative(
            channel, budget, objective=name, quantizer=quantizer, **problem
        )
    return {
        name: cfquant.spectral_efficiency(channel, cfquant.transmit(one, quantizer), noise=noise)
        for name, one in designs.items()
    }


def main() -> None:
    """Print each setting in which an objective is clearly behind."""
    for size, quantizer, snr, bits in itertools.product(SIZES, QUANTIZERS, SNRS, BITS):
        channel = channels(*size)
        ses = user_ses(channel, bits * channel[0].numel(), 10 ** (-snr / 10), quantizer)
        for name, goal in RATE_OBJECTIVES.items():
            found = {x: float(goal.rate(goal.mean_cost(se)).mean()) for x, se in ses.items()}
            best = max(found, key=found.__getitem__)
            if found[name] < CLEARLY * found[best] and found[best] > 1e-6:
                setting = f"{size} {quantizer}, {snr} dB, {bits} bits"
                print(f"{name:8} {setting}: {found[name] / found[best]:.2f} of {best}")


if __name__ == "__main__":
    main()
