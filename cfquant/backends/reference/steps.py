"""The paper's quantities and its updates of β and P.

Shapes: channel (..., K, L, N), precoder (..., L, N, K), odds (..., L, K), gain (..., K).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.backends.reference import learned
from cfquant.backends.reference.block import solve_block
from cfquant.backends.reference.learned import Tweaks
from cfquant.backends.reference.systems import NarrowSystems, Systems, WideSystems
from cfquant.core.constants import RATE_FLOOR, is_wide
from cfquant.core.tensors import abs2


class Reception(NamedTuple):
    """What the users receive under the Bussgang model."""

    matrix: Tensor  # (..., K, K): M = G·P, users by streams
    signal: Tensor  # (..., K): Re M[k, k]
    disturbance: Tensor  # (..., K): the power of all the rest, with distortion and noise


class Emphasis(NamedTuple):
    """Each user's part in J = Σ weight·(received power) − 2·target·signal + constant."""

    target: Tensor  # (..., K): w·β, where the user's weight w is 1 in the paper
    weight: Tensor  # (..., K): w·β²


def receive(
    channel: Tensor, precoder: Tensor, odds: Tensor, error_cov: Tensor | None = None
) -> Reception:
    """Split what each user receives into signal and disturbance."""
    matrix = channel.flatten(-2) @ precoder.flatten(-3, -2)
    signal = matrix.diagonal(dim1=-2, dim2=-1).real
    # Taking the signal out before squaring keeps the small remainder accurate at high SNR.
    interference = abs2(matrix - torch.diag_embed(signal)).sum(-1)
    radiated_distortion = (odds.unsqueeze(-2) * abs2(precoder)).sum(-1)
    rest = (abs2(channel) * radiated_distortion.unsqueeze(-3)).sum((-2, -1))
    if error_cov is not None:  # all that is radiated disturbs a user through the error
        radiated = precoder.conj() @ precoder.mT + torch.diag_embed(radiated_distortion)
        rest = rest + (error_cov * radiated.unsqueeze(-4)).real.sum((-3, -2, -1))
    return Reception(matrix, signal, interference + rest + 1)


def update_gain(reception: Reception) -> Tensor:
    """The β that minimizes each user's MSE."""
    return reception.signal / (reception.signal.square() + reception.disturbance)


def user_rate(reception: Reception) -> Tensor:
    """The model's rate (..., K) in bit/s/Hz, which is −log2 of the least MSE."""
    return (reception.signal.square() / reception.disturbance).log1p() / math.log(2)


def cost(reception: Reception, gain: Tensor, objective: str, priority: Tensor | None) -> Tensor:
    """What the design minimizes (...). For "mse" this is the paper's J."""
    if objective == "mse":
        each = (1 - gain * reception.signal).square() + gain.square() * reception.disturbance
    else:
        rate = user_rate(reception)
        each = -rate if objective == "sum-rate" else -(rate + RATE_FLOOR).log()
    return (each if priority is None else priority * each).sum(-1)


def emphasize(
    reception: Reception,
    gain: Tensor,
    objective: str,
    priority: Tensor | None,
    tweaks: Tweaks | None,
) -> Emphasis:
    """The only way in which the users' gains and weights enter the other two updates.

    A user's weight is the objective's slope in that user's MSE, as in WMMSE.
    """
    share = torch.ones_like(gain) if priority is None else priority
    if objective != "mse" or tweaks is not None:
        rate = user_rate(reception)
        octaves = rate * (objective != "mse")
        if objective == "fair":
            octaves = octaves - (rate + RATE_FLOOR).log2()
        if tweaks is not None:
            octaves, gain = octaves + tweaks.weighting * rate, gain * tweaks.gain.exp2()
        # A common factor changes no update, and this one keeps the weights from overflowing.
        share = share * (octaves - octaves.amax(-1, keepdim=True).detach()).exp2()
    return Emphasis(share * gain, share * gain.square())


def exposure(channel: Tensor, emphasis: Emphasis, error_cov: Tensor | None) -> Tensor:
    """The diagonals of the paper's D_l, (..., L, N): what distortion on an antenna costs."""
    gains = abs2(channel)
    if error_cov is not None:
        gains = gains + error_cov.diagonal(dim1=-2, dim2=-1).real
    return (emphasis.weight[..., None, None] * gains).sum(-3)


def sensitivity(precoder: Tensor, diagonals: Tensor) -> Tensor:
    """The paper's ψ, (..., L, K): what a branch's distortion costs."""
    return (diagonals.unsqueeze(-1) * abs2(precoder)).sum(-2)


def sweep(
    channel: Tensor,
    precoder: Tensor,
    odds: Tensor,
    multipliers: Tensor,
    received: Tensor,
    emphasis: Emphasis,
    error_cov: Tensor | None,
    tweaks: Tweaks | None,
) -> tuple[Tensor, Tensor]:
    """Update each AP's block in turn. Returns the precoder and the APs' λ (..., L)."""
    links = channel.movedim(-2, 0)  # (L, ..., K, N)
    backs = (emphasis.weight.unsqueeze(-1) * links).mH
    wanted = emphasis.target.unsqueeze(-2) * links.mH
    odds = odds.movedim(-2, 0)
    loading = odds if tweaks is None else odds * tweaks.loading.exp2()

    systems: Systems  # those of all APs at once, since they do not change during a sweep
    if error_cov is None and is_wide(*links.shape[-2:]):
        systems = WideSystems.build(links, emphasis.weight, loading)
    else:
        grams = backs @ links  # the paper's A_l
        if error_cov is not None:
            grams = grams + (emphasis.weight[..., None, None, None] * error_cov).sum(-4).movedim(
                -3, 0
            )
        systems = NarrowSystems.build(grams, loading)

    blocks, found = [], []
    for system, link, back, want, before, block_odds, guess in zip(
        map(type(systems)._make, zip(*(part.unbind() for part in systems), strict=True)),
        *(part.unbind() for part in (links, backs, wanted, precoder.movedim(-3, 0), odds)),
        multipliers.unbind(-1),
        strict=True,
    ):
        others = received - link @ before
        block, multiplier = solve_block(system, want - back @ others, guess)
        if tweaks is not None:
            block = learned.adjust_block(block, before, block_odds, tweaks)
        received = others + link @ block
        blocks.append(block)
        found.append(multiplier)
    return torch.stack(blocks, -3), torch.stack(found, -1)
