"""What an unrolled layer changes in the steps. With all tweaks at zero it changes nothing."""

from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.core import tweaks as layout
from cfquant.core.plan import Iterate
from cfquant.core.tensors import abs2, nonzero
from cfquant.core.tweaks import FEATURE_FLOOR, FEATURES, HIDDEN, MOST_BOOST
from cfquant.quantizer.distortion import bits_of_odds
from cfquant.quantizer.lloyd_max import fixed_deviation


class Tweaks(NamedTuple):
    """One layer's values for each sample. The step tweaks are (..., 1)."""

    gain: Tensor  # log2 of a factor on β
    weighting: Tensor  # an exponent on the user weights 1/MSE
    loading: Tensor  # log2 of a factor on the odds in an AP's systems
    relaxation: Tensor  # how far a block overshoots its update
    clipping: Tensor  # the share that is cut from a coefficient's excess over its reach
    reach: Tensor  # log2 of a factor on the range of the `fixed` quantizer
    spending: Tensor  # log2 of a factor on the budget, in every layer but the last
    direct: Tensor  # (..., FEATURES): the head's weights from the features to its output
    bias: Tensor  # (..., HIDDEN)
    output: Tensor  # (..., HIDDEN)
    mixing: Tensor  # (..., HIDDEN·FEATURES)

    @staticmethod
    def of(values: Tensor) -> "Tweaks":
        """From (..., TWEAKS)."""
        sizes = [1] * len(layout.STEP_TWEAKS) + [FEATURES, HIDDEN, HIDDEN, HIDDEN * FEATURES]
        return Tweaks(*values.split(sizes, -1))


def adjust_block(block: Tensor, before: Tensor, odds: Tensor, tweaks: Tweaks) -> Tensor:
    """Over-relax a block (..., N, K), clip it to its quantizers' ranges, and limit its power.

    Clipping inside the sweep lets later APs make up for what the fronthaul would cut off anyway.
    """
    antennas, users = block.shape[-2:]
    parts = torch.view_as_real(block + tweaks.relaxation.unsqueeze(-1) * (block - before))
    sigmas = layout.REACH_AT_ZERO + layout.REACH_A_BIT * bits_of_odds(nonzero(odds))
    reach = (sigmas * tweaks.reach.exp2() * fixed_deviation(antennas, users))[..., None, :, None]
    parts = parts - tweaks.clipping[..., None, None] * (parts - parts.clamp(-reach, reach))
    power = parts.square().sum((-3, -2, -1), keepdim=True)
    parts = parts / torch.where(power > 1 + 8 * torch.finfo(power.dtype).eps, power, 1.0).sqrt()
    return torch.complex(*parts.unbind(-1))


def scores(psi: Tensor, iterate: Iterate, tweaks: Tweaks) -> Tensor:
    """The bit-allocation head: log2 of a factor (..., L, K) on each ψ."""
    features = _features(psi, iterate.precoder, iterate.odds, iterate.rate).flatten(-3, -2)
    hidden = features @ tweaks.mixing.unflatten(-1, (HIDDEN, FEATURES)).mT + tweaks.bias.unsqueeze(
        -2
    )
    hidden = hidden * (1 + hidden.square()).rsqrt()
    score = hidden @ tweaks.output.unsqueeze(-1) + features @ tweaks.direct.unsqueeze(-1)
    return (4 * score).clamp(-MOST_BOOST, MOST_BOOST).view_as(psi)


def _features(psi: Tensor, precoder: Tensor, odds: Tensor, rate: Tensor) -> Tensor:
    """(..., L, K, FEATURES), each of order one and free of units."""

    def octaves(ratio: Tensor) -> Tensor:
        return (ratio + FEATURE_FLOOR).log2() / 4

    antennas, users = precoder.shape[-2:]
    power = abs2(precoder).sum(-2)
    fourth = (precoder.real**4 + precoder.imag**4).sum(-2) * (2 * antennas * users**2)
    mean_psi = psi.sum((-2, -1), keepdim=True) / (psi > 0).sum((-2, -1), keepdim=True).clamp(min=1)
    features = (
        octaves(users * power),  # against the variance that the `fixed` quantizer expects
        octaves(psi / nonzero(mean_psi)),
        (bits_of_odds(nonzero(odds)) - 4) / 2,
        (rate.unsqueeze(-2).expand_as(psi) - 6) / 4,
        octaves(fourth) / 2,  # the largest entries, which clip first
        octaves(power / nonzero(power.sum(-2, keepdim=True))) + 1,  # the share of its stream
    )
    return torch.stack(features, -1)
