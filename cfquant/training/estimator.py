"""The gradient of the real SE, by an evolution strategy on each sample's tweaks.

Integer bits, drop-outs and the quantizer make the SE a step function of the weights. A smooth
stand-in drifts away from it, and gives the last head no gradient. So each channel is solved with
its tweaks nudged one way and the opposite way. The difference in real SE is an unbiased estimate
of the slope of the SE averaged over such nudges, and autograd carries it on to the weights.
"""

import torch
from torch import Tensor

from cfquant.metrics import spectral_efficiency
from cfquant.quantization import transmit
from cfquant.training.data import Batch
from cfquant.unrolled import Unrolled

_SE_FLOOR = 1.0  # bit/s/Hz under the logarithm, so that a dead channel cannot dominate


def estimate(network: Unrolled, batch: Batch, pairs: int, nudge: float) -> tuple[Tensor, Tensor]:
    """A scalar whose gradient estimates that of −mean log(sum SE), and the mean sum SE."""
    tweaks = network.tweaks(batch.channel, batch.budget, power=batch.power, noise=batch.noise)
    generator = torch.Generator(tweaks.device).manual_seed(batch.seed)
    slope, se = torch.zeros_like(tweaks), tweaks.new_zeros(())
    with torch.no_grad():
        for _ in range(pairs):
            direction = torch.randn(tweaks.shape, generator=generator, device=tweaks.device)
            up, down = (
                real_sum_se(network, batch, tweaks + sign * nudge * direction) for sign in (1, -1)
            )
            lead = ((up + _SE_FLOOR) / (down + _SE_FLOOR)).log()
            slope += lead[:, None, None] * direction / (2 * nudge * pairs)
            se += (up + down).mean() / (2 * pairs)
    return -(slope * tweaks).sum() / len(tweaks), se


def real_sum_se(network: Unrolled, batch: Batch, tweaks: Tensor) -> Tensor:
    """The sum SE (S,) that is really radiated with these tweaks in place of the network's own."""
    levels = {"power": batch.power, "noise": batch.noise}
    radiated = transmit(network(batch.channel, batch.budget, tweaks=tweaks, **levels))
    return spectral_efficiency(batch.channel, radiated, noise=batch.noise).sum(-1)
