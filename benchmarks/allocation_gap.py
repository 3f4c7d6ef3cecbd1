"""How far the joint design's bit map is from the best one, on networks small enough to try all."""

import itertools

import torch

import cfquant
from cfquant.evaluate.statistics import mean
from cfquant.files.written_tables import markdown

CHANNELS = 200
CASES = (
    (2, 2, 6, None),
    (2, 2, 12, None),
    (2, 3, 9, None),
    (2, 3, 12, 4),
)  # K, L, Σ bits, AP's cap


def gap(users: int, aps: int, units: int, cap: int | None) -> list[str]:
    """A table row: J of each method's bit map over the least J, both after 50 updates of P."""
    scenario = cfquant.Scenario(users=users, aps=aps, antennas=2, side=150)
    channel = scenario.draw(CHANNELS, seed=0)

    def mse(bits: torch.Tensor) -> torch.Tensor:
        every = channel.expand(-1, bits.shape[-3], -1, -1, -1)
        design = cfquant.BCD(50)(every, None, bits=bits, power=scenario.power, noise=scenario.noise)
        return design.objective[..., -1].amin(-1)

    maps = torch.tensor(
        [
            bits
            for bits in itertools.product(range(units + 1), repeat=users * aps)
            if sum(bits) == units
        ]
    ).view(-1, aps, users)
    found = cfquant.BCD()(
        channel, 2 * units, power=scenario.power, noise=scenario.noise, ap_budget=cap and 2 * cap
    )
    ours = mse(found.bits)
    excess = (
        ours / torch.minimum(mse(maps[(maps.sum(-1) <= (cap or units)).all(-1)]), ours)
    ).double()
    return [
        f"K = {users}, L = {aps}, Btot = {2 * units}" + (f", cap {2 * cap}" if cap else ""),
        f"{(excess < 1.001).double().mean():.0%}",
        f"{excess.median():.2f}",
        mean(excess.numpy()).text(2),
        f"{excess.max():.1f}",
    ]


if __name__ == "__main__":
    print(markdown(["N = 2", "optimal", "median", "mean", "worst"], [gap(*case) for case in CASES]))
