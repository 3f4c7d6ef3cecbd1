"""Two objectives of your own to train on, and the exact iterations on the same footing."""

from torch import Tensor

from cfquant import Design, steps


def minimum_rate(se: Tensor, design: Design | None = None) -> Tensor:
    """The sum SE, less ten times what any user lacks of 6 bit/s/Hz."""
    return se.sum(-1) - 10 * (6 - se).relu().sum(-1)


def energy_efficiency(se: Tensor, design: Design) -> Tensor:
    """In bit/s/Hz a watt, for 40 W and 20 mW for each fronthaul bit."""
    return se.sum(-1) / (40 + 0.02 * design.precoder.shape[-2] * design.bits.flatten(1).sum(1))


def exact_for_minimum_rate(channel: Tensor, budget: float, *, power: float, noise: float) -> Design:
    """Each round weighs the users by the slope of `minimum_rate`, smoothed over 0.5 bit/s/Hz."""
    state = steps.start(channel, budget, objective="sum-rate", power=power, noise=noise)
    for _ in range(15):
        slopes = 1 + 10 * ((6 - state.rate) / 0.5).sigmoid()
        state = steps.update_bits(steps.update_precoder(steps.update_gains(state, weights=slopes)))
    return steps.finish(state)
