"""The users' side: from what each stream's receiver hears to WMMSE's weights.

Units are those of the solver, with power = noise = 1. Each subcarrier and stream is one row of E,
since a user knows its own complex gain on every subcarrier.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.core.sinr import split
from cfquant.core.tensors import abs2, nonzero


class Reception(NamedTuple):
    """On F subcarriers of each bundle. A stream's receiver combines its user's antennas."""

    rows: Tensor  # (..., F, K, L·N): the channel to each receiver
    sinr: Tensor  # (..., F, K)
    disturbance: Tensor  # (..., F, K): interference, estimation error and noise
    mixing: Tensor | None  # (..., F, users, antennas, streams): |combiner|², if there is one


def receive(gains: Tensor, precoder: Tensor, errors: Tensor | None, users: int) -> Reception:
    """What a precoder (..., L, N, K) gives on gains (..., F, R, L·N), with linear MMSE receivers.

    `errors` (..., F or 1, R, L, N, N) is the covariance of the gains' error.
    """
    heard = (gains.flatten(-3, -2) @ precoder.flatten(-3, -2)).unflatten(-2, gains.shape[-3:-1])
    floor = heard.real.new_ones(heard.shape[:-1])
    if errors is not None:  # all that is radiated disturbs a user through the error
        radiated = precoder.conj() @ precoder.mT
        floor = floor + torch.einsum("...frlmn,...lmn->...fr", errors, radiated).real.clamp(min=0)
    mixing = None
    if gains.shape[-2] > users:
        heard, floor = heard.unflatten(-2, (users, -1)), floor.unflatten(-1, (users, -1))
        combiners = _combiners(heard, floor)
        gains = (combiners.mH @ gains.unflatten(-2, (users, -1))).flatten(-3, -2)
        heard, mixing = (combiners.mH @ heard).flatten(-3, -2), abs2(combiners)
        floor = (mixing * floor.unsqueeze(-1)).sum(-2).flatten(-2)
    signal, disturbance = split(heard, floor - 1, in_phase=False)
    return Reception(gains, abs2(signal) / disturbance, disturbance, mixing)


def _combiners(heard: Tensor, floor: Tensor) -> Tensor:
    """(..., users, antennas, streams), of norm 1. A silent stream listens on the first antenna."""
    users = heard.shape[-3]
    own = heard.unflatten(-1, (users, -1)).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
    loading = floor + 1e-14 * abs2(heard).sum(-1)  # or rounding could make the matrix singular
    combiners = torch.linalg.solve(heard @ heard.mH + torch.diag_embed(loading), own)
    combiners[..., 0, :] += abs2(combiners).sum(-2) == 0
    return combiners / abs2(combiners).sum(-2, keepdim=True).sqrt()


def weights_of(reception: Reception, slopes: Tensor) -> Tensor:
    """What interference costs in each row (..., F, K), for these slopes (..., K) in its rate."""
    sinr = reception.sinr
    return slopes.unsqueeze(-2) * sinr / ((1 + sinr) * reception.disturbance)


def softness_of(reception: Reception, stiffness: float) -> Tensor:
    """A factor (..., K) on the weights of a stream's own rows.

    WMMSE prices an error in a user's own signal as highly as interference, though the rate hardly
    depends on it. This cuts that weight to that of an SINR of `stiffness`.
    """
    heard = (reception.sinr > 0).sum(-2).double()
    return (stiffness * (-reception.sinr.log1p().sum(-2) / nonzero(heard)).exp()).clamp(max=1)


def error_gram(reception: Reception, weights: Tensor, errors: Tensor) -> Tensor:
    """What the estimation errors add to each AP's block of EᴴE, (..., L, N, N)."""
    if (mixing := reception.mixing) is not None:
        by_user = weights.unflatten(-1, (mixing.shape[-3], 1, -1))
        weights = (mixing * by_user).sum(-1).flatten(-2)
    if errors.shape[-5] == 1:
        weights = weights.sum(-2, keepdim=True)
    return torch.einsum("...fr,...frlmn->...lmn", weights.to(errors.dtype), errors)
