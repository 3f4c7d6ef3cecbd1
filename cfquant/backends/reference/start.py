"""Where the descent starts: regularized zero forcing, and the same distortion everywhere."""

import torch
from torch import Tensor

from cfquant.backends.reference.problem import Problem, odds_of_bits
from cfquant.core.constants import C_Q, ETA_MAX, MAX_BITS
from cfquant.core.tensors import abs2, cholesky_solve, nonzero, per_sample, real_dtype, widest_float


def rzf_columns(channel: Tensor) -> Tensor:
    """Gᴴ(GGᴴ + (K/L)·I)⁻¹ with columns of norm 1, as (..., L, N, K).

    The result is in double precision, because GGᴴ squares the channel's condition number.
    """
    users, aps, antennas = channel.shape[-3:]
    real = widest_float(channel.device)
    rows = channel.flatten(-2).to(torch.promote_types(real, torch.complex64))
    gram = rows @ rows.mH
    rounding = 4 * users * torch.finfo(real).eps * gram.diagonal(dim1=-2, dim2=-1).real.detach()
    factor = torch.linalg.cholesky_ex(gram + torch.diag_embed(rounding.clamp(min=users / aps))).L
    columns = cholesky_solve(factor, rows).mH
    columns = columns / nonzero(abs2(columns).sum(-2, keepdim=True)).sqrt()
    return columns.unflatten(-2, (aps, antennas))


def start(problem: Problem) -> tuple[Tensor, Tensor]:
    """The first precoder (..., L, N, K) and odds (..., L, K)."""
    channel = problem.channel
    users, aps, _ = channel.shape[-3:]

    if problem.units is None:
        assert problem.bits is not None
        odds = odds_of_bits(problem.bits, real_dtype(channel))
    else:
        bits = per_sample(problem.units / (users * aps), 1).clamp(max=MAX_BITS)
        if problem.ap_units is not None:
            bits = torch.minimum(bits, problem.ap_units / users)
        eta = (C_Q * 4.0**-bits).clamp(max=ETA_MAX).to(real_dtype(channel))
        odds = per_sample(eta / (1 - eta), 1).expand(*eta.shape[:-1], aps, users)
        if problem.allowed is not None:
            odds = odds * problem.allowed

    if problem.init is None:
        columns = rzf_columns(channel)
        precoder = columns / nonzero(abs2(columns).sum((-2, -1), keepdim=True)).sqrt()
    else:
        # A stream for a user whom nobody reaches would take bits only to cancel itself.
        reached = (channel != 0).flatten(-2).any(-1)
        precoder = problem.init * reached[..., None, None, :]
    return precoder.to(channel.dtype) * (odds > 0).unsqueeze(-2), odds
