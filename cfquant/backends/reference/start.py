"""Where the descent starts: regularized zero forcing, and the same distortion everywhere."""

import sys

import torch
from torch import Tensor

from cfquant.problem.constants import C_Q, ETA_MAX, MAX_BITS
from cfquant.problem.normalization import Problem
from cfquant.problem.plan import Iterate
from cfquant.problem.sinr import radiate
from cfquant.quantizer.distortion import bits_of_odds, odds_of_bits
from cfquant.support.tensors import abs2, cholesky_solve, nonzero, per_sample, real_dtype, unit


def rzf_columns(channel: Tensor) -> Tensor:
    """Gᴴ(GGᴴ + (K/L)·I)⁻¹ with columns of norm 1, as (..., L, N, K).

    The result is in double precision, because GGᴴ squares the channel's condition number.
    """
    users, aps, antennas = channel.shape[-3:]
    rows = channel.flatten(-2).to(torch.complex128)
    gram = rows @ rows.mH
    rounding = 4 * users * sys.float_info.epsilon * gram.diagonal(dim1=-2, dim2=-1).real.detach()
    factor = torch.linalg.cholesky_ex(gram + torch.diag_embed(rounding.clamp(min=users / aps))).L
    return unit(cholesky_solve(factor, rows).mH, (-2,)).unflatten(-2, (aps, antennas))


def equal_power_rzf(channel: Tensor) -> Tensor:
    """Those columns, times the one factor at which the most loaded AP meets its limit."""
    columns = rzf_columns(channel)
    return columns / per_sample(nonzero(abs2(columns).sum((-2, -1)).amax(-1)).sqrt(), 3)


def start(problem: Problem) -> Iterate:
    """The first precoder and allocation. A bundle starts from its first rows: its middle."""
    channel, users = problem.channel, problem.users
    if problem.init is None:
        precoder = unit(rzf_columns(channel[..., :users, :, :]), (-2, -1))
    else:
        # A stream for a user whom nobody reaches would take bits only to cancel itself.
        reached = (channel[..., :users, :, :] != 0).flatten(-2).any(-1)
        precoder = problem.init * reached[..., None, None, :]
    return first_iterate(problem, precoder)


def even_bits(problem: Problem) -> Tensor:
    """What each of an AP's branches would get of the budget and its cap, (..., L or 1)."""
    assert problem.most_bits is not None
    users, caps = problem.users, problem.most_ap_bits
    bits = per_sample(problem.most_bits / (users * problem.channel.shape[-2]), 1).clamp(
        max=MAX_BITS
    )
    return bits if caps is None else torch.where(caps / users < bits, caps / users, bits)


def first_iterate(problem: Problem, precoder: Tensor) -> Iterate:
    """A precoder with the fixed bit map, or with the same bits on every allowed branch."""
    channel = problem.channel
    users, aps = problem.users, channel.shape[-2]

    if problem.most_bits is None:
        assert problem.bits is not None
        odds = odds_of_bits(problem.bits, real_dtype(channel), problem.levels)
        bits = problem.bits.to(odds.dtype)
    else:
        eta = (C_Q * 4.0 ** -even_bits(problem)).clamp(max=ETA_MAX).to(real_dtype(channel))
        odds = per_sample(eta / (1 - eta), 1).expand(*eta.shape[:-1], aps, users)
        if problem.allowed is not None:
            odds = odds * problem.allowed
        bits = bits_of_odds(nonzero(odds)) * (odds > 0)

    gate = (odds > 0).to(odds.dtype)
    precoder = precoder.to(channel.dtype) * gate.unsqueeze(-2)
    zeros = torch.zeros_like(odds[..., 0])
    first = Iterate(precoder, radiate(channel, precoder), zeros, zeros + 1, odds, bits, gate)
    return first._replace(weight_boost=torch.zeros_like(channel[..., 0, 0].real))
