"""A band cut into bundles of subcarriers that share a precoder, and a first precoder for each."""

import torch
from torch import Tensor

from cfquant.backends.reference.start import rzf_columns
from cfquant.codec.problem import Problem
from cfquant.core.tensors import abs2, nonzero


def in_bundles(gains: Tensor, bundle: int) -> Tensor:
    """(S, F, ...) as (S, B, bundle, ...). A short last bundle is filled with zeros."""
    if missing := -gains.shape[1] % bundle:
        gains = torch.cat([gains, gains.new_zeros(len(gains), missing, *gains.shape[2:])], 1)
    return gains.unflatten(1, (-1, bundle))


def middle_rzf(problem: Problem, bundle: int) -> Tensor:
    """The paper's RZF baseline on each bundle's middle subcarrier, (S, B, L, N, K), at power 1.

    If that subcarrier is zero, the nearest one that is not takes its place. A user of several
    antennas listens along its strongest directions.
    """
    subcarriers, rows, aps, antennas = problem.channel.shape[1:]
    users, streams = problem.priority.shape[-1], problem.allowed.shape[-1]
    firsts = torch.arange(0, subcarriers, bundle, device="cpu")
    middles = (subcarriers - firsts).clamp(max=bundle) // 2
    distances = (torch.arange(bundle, device="cpu") - middles.unsqueeze(-1)).abs()
    heard = in_bundles((problem.channel != 0).flatten(2).any(-1), bundle)
    chosen = firsts + distances.where(heard, bundle + distances).argmin(-1)
    gains = problem.channel.take_along_dim(chosen[..., None, None, None], 1)
    gains = gains.to(torch.complex128) * problem.links.unsqueeze(1)
    if rows > users:
        blocks = gains.flatten(-2).unflatten(-2, (users, -1))
        directions = torch.linalg.eigh(blocks @ blocks.mH)[1].flip(-1)[..., : streams // users]
        gains = (directions.mH @ blocks).flatten(-3, -2).unflatten(-1, (aps, antennas))
    allowed = problem.allowed.unsqueeze(1)
    columns = rzf_columns(gains * allowed.mT.unsqueeze(-1))
    return columns / nonzero(abs2(columns).sum((-2, -1)).amax(-1)).sqrt()[..., None, None, None]
