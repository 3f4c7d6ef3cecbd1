"""The paper's quantities and its updates of β and P.

Shapes: channel (..., K, L, N), precoder (..., L, N, K), odds (..., L, K), gain (..., K).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.solver.block import solve_block
from cfquant.tensors import abs2


class Reception(NamedTuple):
    """What the users receive under the Bussgang model."""

    matrix: Tensor  # (..., K, K): M = G·P, users by streams
    signal: Tensor  # (..., K): Re M[k, k]
    disturbance: Tensor  # (..., K): the power of all the rest, with distortion and noise


class Emphasis(NamedTuple):
    """Each user's part in J = Σ weight·(received power) − 2·target·signal + constant."""

    target: Tensor  # (..., K): β
    weight: Tensor  # (..., K): β²


def receive(channel: Tensor, precoder: Tensor, odds: Tensor) -> Reception:
    """Split what each user receives into signal and disturbance."""
    matrix = channel.flatten(-2) @ precoder.flatten(-3, -2)
    signal = matrix.diagonal(dim1=-2, dim2=-1).real
    # Taking the signal out before squaring keeps the small remainder accurate at high SNR.
    interference = abs2(matrix - torch.diag_embed(signal)).sum(-1)
    radiated_distortion = (odds.unsqueeze(-2) * abs2(precoder)).sum(-1)
    distortion = (abs2(channel) * radiated_distortion.unsqueeze(-3)).sum((-2, -1))
    return Reception(matrix, signal, interference + distortion + 1)


def update_gain(reception: Reception) -> Tensor:
    """The β that minimizes each user's MSE."""
    return reception.signal / (reception.signal.square() + reception.disturbance)


def user_mse(reception: Reception, gain: Tensor) -> Tensor:
    """Each user's MSE (..., K). Their sum is the objective J."""
    return (1 - gain * reception.signal).square() + gain.square() * reception.disturbance


def emphasize(gain: Tensor) -> Emphasis:
    """The only way in which the users' gains enter the other two updates."""
    return Emphasis(gain, gain.square())


def exposure(channel: Tensor, emphasis: Emphasis) -> Tensor:
    """The diagonals of the paper's D_l, (..., L, N): what distortion on an antenna costs."""
    return (emphasis.weight[..., None, None] * abs2(channel)).sum(-3)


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
) -> tuple[Tensor, Tensor]:
    """Update each AP's block in turn. Returns the precoder and the APs' λ (..., L)."""
    weighted = (emphasis.weight[..., None, None] * channel).movedim(-2, -3).mH
    links = channel.movedim(-2, -3)  # (..., L, K, N)
    grams = weighted @ links  # the paper's A_l
    wanted = emphasis.target[..., None, None, :] * links.mH

    blocks, found = [], []
    for link, back, gram, want, block, block_odds, guess in zip(
        *(part.unbind(-3) for part in (links, weighted, grams, wanted, precoder)),
        odds.unbind(-2),
        multipliers.unbind(-1),
        strict=True,
    ):
        others = received - link @ block
        block, multiplier = solve_block(gram, want - back @ others, block_odds, guess)
        received = others + link @ block
        blocks.append(block)
        found.append(multiplier)
    return torch.stack(blocks, -3), torch.stack(found, -1)
