"""The heads, which act between the precoder's update and the bits'."""

from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.networks.earlier.generations import BRANCH_HEAD, GRAPH_HEAD
from cfquant.problem.guards import FAINT, guards_for
from cfquant.problem.normalization import Problem
from cfquant.problem.plan import Iterate
from cfquant.quantizer.distortion import bits_of_odds
from cfquant.support.tensors import nonzero


class Steering(NamedTuple):
    """What a head sets, in octaves. All but the scores are for the next layer, or the passes."""

    scores: Tensor  # (..., L, K), on ψ
    loading: Tensor  # (..., L, K), on Λ
    weight: Tensor  # (..., R), on each row's weight
    gain: Tensor  # (..., R), on its β


def branch_head(problem: Problem, iterate: Iterate, before: Steering, weights: Tensor) -> Steering:
    """The first generation's, which sees one branch at a time."""
    direct, bias, readout, own = _matrices(weights, BRANCH_HEAD)
    features = torch.stack(_features(problem, iterate)[0], -3).flatten(-2)
    hidden = own @ features + bias
    scores = readout @ (hidden * (1 + hidden.square()).rsqrt()) + direct @ features
    return before._replace(scores=(4 * scores).clamp(-24, 24).view_as(iterate.odds))


def graph_head(
    problem: Problem, iterate: Iterate, before: Steering, weights: Tensor, strengths: Tensor
) -> Steering:
    """A branch also sees the means of its user and its AP, by power."""
    bias, offset, direct, readout, own, over_aps, over_users = _matrices(weights, GRAPH_HEAD)
    narrow, power, shares = _features(problem, iterate)
    loads = power.sum(-1, keepdim=True)
    wide = (
        _octaves(iterate.gate.sum(-2, keepdim=True) + 0.5) * 2 - 1,  # the APs that serve a user
        _octaves(loads),
        strengths,
        _octaves(iterate.prices.unsqueeze(-1)),
        before.loading / 2,
        before.weight[..., None, : problem.users] / 2,
    )
    features = torch.stack(torch.broadcast_tensors(*narrow, *wide), -3)  # (..., 12, L, K)
    of_users = over_aps @ (features * shares.unsqueeze(-3)).sum(-2) + bias
    of_aps = over_users @ (features * (power / nonzero(loads)).unsqueeze(-3)).sum(-1)
    hidden = (own @ features.flatten(-2)).unflatten(-1, power.shape[-2:])
    hidden = hidden.add_(of_users.unsqueeze(-2)).add_(of_aps.unsqueeze(-1)).relu_()
    outputs = readout @ hidden.flatten(-2) + direct @ features.flatten(-2) + offset
    scores, loading, *rest = outputs.clamp(-4, 4).unflatten(-1, power.shape[-2:]).unbind(-3)
    weight, gain = (
        (x * shares).sum(-2).tile(iterate.rate.shape[-1] // problem.users) for x in rest
    )
    return Steering(4 * scores, 2 * loading, 2 * weight, gain / 2)


def link_feature(problem: Problem, strengths: Tensor) -> Tensor:
    """What a graph head sees (..., L, K) of the antennas' strengths (..., R, L, N)."""
    links = _of_users(problem, strengths.sum(-1).movedim(-1, 0)).movedim(0, -2)
    return _octaves(links.contiguous() + 1) / 2 - 1


def _features(problem: Problem, iterate: Iterate) -> tuple[list[Tensor], Tensor, Tensor]:
    """The six (..., L, K) that both heads see, the powers, and their shares of each stream's."""
    antennas, users = iterate.precoder.shape[-2:]
    # Real and imaginary parts stay side by side until the antennas are summed, which is faster.
    squares = torch.view_as_real(iterate.precoder).flatten(-2).square()
    sums = (squares, squares * iterate.diagonals.unsqueeze(-1), squares.square())
    power, psi, fourth = (x[..., ::2] + x[..., 1::2] for x in (x.sum(-2) for x in sums))
    faint = FAINT * psi.detach().amax((-2, -1), keepdim=True)
    psi = psi * ((psi > guards_for(psi.dtype, 1).negligible) & (psi >= faint))
    mean_psi = psi.sum((-2, -1), True) / psi.detach().sign().sum((-2, -1), True).clamp(min=1)
    shares = power / nonzero(power.sum(-2, keepdim=True))
    features = [
        _octaves(users * power),  # against the variance that the `fixed` quantizer expects
        _octaves(psi / nonzero(mean_psi)),
        (bits_of_odds(nonzero(iterate.odds)) - 4) / 2,
        ((_of_users(problem, iterate.rate) - 6) / 4).unsqueeze(-2).expand_as(psi),
        _octaves(fourth * (2 * antennas * users**2)) / 2,  # the largest entries, which clip first
        _octaves(shares) + 1,
    ]
    return features, power, shares


def _of_users(problem: Problem, values: Tensor) -> Tensor:
    """From (..., R) to the mean (..., K) over a bundle."""
    if problem.counted is None:
        return values
    counted = problem.counted.unflatten(-1, (-1, problem.users))
    return values.unflatten(-1, (-1, problem.users)).where(counted, 0).sum(-2) / counted.sum(-2)


def _octaves(ratio: Tensor) -> Tensor:
    return (ratio + 2.0**-16).log2() / 4


def _matrices(weights: Tensor, shapes: dict[str, tuple[int, int]]) -> list[Tensor]:
    parts = weights.split([rows * columns for rows, columns in shapes.values()], -1)
    return [part.unflatten(-1, shape) for part, shape in zip(parts, shapes.values(), strict=True)]
