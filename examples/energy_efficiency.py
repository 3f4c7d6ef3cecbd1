"""Chooses each channel's bits and power for the most SE a watt, by a few steps on `bit_price`.

This is Dinkelbach's method. At an efficiency of q bit/s/Hz a watt, a design gains by spending a
watt wherever that buys more than q. So q sets the bits' price, and the power follows its slope.
"""

from typing import NamedTuple

import torch
from torch import Tensor

import cfquant

AMPLIFIER = 0.3  # the radiated share of what the amplifiers draw
WATTS_A_BIT = 0.02  # of the fronthaul, for a unit of Btot
CIRCUITS = 20.0  # watts, whatever is sent
LAYER = cfquant.BCD(model="shaped", quantizer="matched")


class Point(NamedTuple):
    """Where each channel is operated."""

    se: Tensor  # the users' sum
    slope: Tensor  # of that, in the logarithm of the power
    bits: Tensor  # Btot
    radiated: Tensor  # watts, of all APs

    @property
    def efficiency(self) -> Tensor:
        """In bit/s/Hz a watt."""
        return self.se / (self.radiated / AMPLIFIER + WATTS_A_BIT * self.bits + CIRCUITS)


def point_of(channel: Tensor, design: cfquant.Design, noise: float) -> Point:
    """Of what the APs really radiate."""
    sent = cfquant.transmit(design)
    se, louder = (
        cfquant.spectral_efficiency(channel, sent, noise=noise * factor).sum(-1)
        for factor in (1, 0.99)
    )
    bits = design.bits.sum((-2, -1)) * channel.shape[-1]
    return Point(se, (louder - se) / 0.01, bits, sent.abs().square().sum((-3, -2, -1)))


def optimize(channel: Tensor, most_power: float, noise: float, steps: int = 4) -> list[Point]:
    """From two bits a real number at each AP's full power. Returns the start and each step."""
    power = torch.full(channel.shape[:-3], most_power)
    design = LAYER(channel, 2 * channel.shape[-3:].numel(), power=power, noise=noise)
    points = [point_of(channel, design, noise)]
    for _ in range(steps):
        now = points[-1]
        worthwhile = AMPLIFIER * now.slope / now.efficiency  # the watts whose last one just pays
        power = (power * worthwhile / now.radiated).clamp(max=most_power)
        price = now.efficiency * WATTS_A_BIT
        design = LAYER(channel, None, power=power, noise=noise, bit_price=price)
        points.append(point_of(channel, design, noise))
    return points


if __name__ == "__main__":
    scenario = cfquant.Scenario()
    print("step  sum SE   Btot  radiated W  bit/s/Hz a watt")
    channel = scenario.draw(100, seed=0)[:, 0]
    for step, point in enumerate(optimize(channel, scenario.power, scenario.noise)):
        parts = point.se, point.bits, point.radiated, point.efficiency
        means = [part.double().mean() for part in parts]
        print("{:4d} {:7.1f} {:6.0f} {:11.2f} {:16.3f}".format(step, *means))
