"""The heads of the unrolled networks, which act between the precoder's update and the bits'."""

import torch
from torch import Tensor

from cfquant.backends.reference.bits import useful_sensitivity
from cfquant.backends.reference.learned import Tweaks
from cfquant.problem import tweaks as layout
from cfquant.problem.normalization import Problem
from cfquant.problem.plan import Iterate
from cfquant.problem.tweaks import FEATURES, GRAPH_HIDDEN, HIDDEN, MOST_BOOST, MOST_OUTPUT, OUTPUTS
from cfquant.quantizer.distortion import bits_of_odds
from cfquant.support.tensors import abs2, nonzero


def apply_head(problem: Problem, iterate: Iterate, tweaks: Tweaks) -> tuple[Tensor, Iterate]:
    """The scores (..., L, K), and the iterate with what a graph head sets for the next round."""
    power = abs2(iterate.precoder).sum(-2)
    rate, weight_boost = (_of_users(problem, x) for x in (iterate.rate, iterate.weight_boost))
    seen = iterate._replace(rate=rate, weight_boost=weight_boost)
    features = _own_features(seen, power)
    if tweaks.shared is None:
        return _branch_head(torch.stack(features, -1), tweaks.values), iterate
    features = torch.broadcast_tensors(*features, *_wider_features(problem, seen, power))
    outputs = _graph_head(torch.stack(features, -1), power, tweaks.values, tweaks.shared)
    scores, loading, weight_boost, gain_boost = (
        octaves * output
        for octaves, output in zip(layout.OUTPUT_OCTAVES, outputs.unbind(-1), strict=True)
    )
    bundle = iterate.rate.shape[-1] // problem.users
    weight_boost, gain_boost = (
        (part * _shares(power, -2)).sum(-2).tile(bundle) for part in (weight_boost, gain_boost)
    )
    return scores, iterate._replace(
        loading=loading, weight_boost=weight_boost, gain_boost=gain_boost
    )


def _of_users(problem: Problem, values: Tensor) -> Tensor:
    """From (..., R) to the mean (..., K) over a bundle. The kernel's heads take no bundles."""
    if problem.counted is None:
        return values
    counted = problem.counted.unflatten(-1, (-1, problem.users))
    return values.unflatten(-1, (-1, problem.users)).where(counted, 0).sum(-2) / counted.sum(-2)


def _branch_head(features: Tensor, values: Tensor) -> Tensor:
    """A small network that sees one branch at a time."""
    hidden = _dense(features, values, layout.MIXING, HIDDEN) + _bias(values, layout.BIAS, HIDDEN)
    hidden = hidden * (1 + hidden.square()).rsqrt()
    score = _dense(hidden, values, layout.OUTPUT, 1) + _dense(features, values, layout.DIRECT, 1)
    return (4 * score.squeeze(-1)).clamp(-MOST_BOOST, MOST_BOOST)


def _graph_head(features: Tensor, power: Tensor, values: Tensor, shared: Tensor) -> Tensor:
    """(..., L, K, OUTPUTS). A branch also sees the means of its user and its AP, by power."""
    hidden = _dense(features, shared, layout.OWN, GRAPH_HIDDEN)
    for axis, first in ((-2, layout.OVER_APS), (-1, layout.OVER_USERS)):
        mean = (features * _shares(power, axis).unsqueeze(-1)).sum(axis - 1, keepdim=True)
        hidden = hidden + _dense(mean, shared, first, GRAPH_HIDDEN)
    hidden = (hidden + _bias(values, layout.GRAPH_BIAS, GRAPH_HIDDEN)).relu()
    outputs = _dense(hidden, shared, layout.READOUT, OUTPUTS)
    outputs = outputs + _dense(features, values, layout.GRAPH_DIRECT, OUTPUTS)
    return (outputs + _bias(values, layout.OFFSET, OUTPUTS)).clamp(-MOST_OUTPUT, MOST_OUTPUT)


def _own_features(iterate: Iterate, power: Tensor) -> tuple[Tensor, ...]:
    """The FEATURES that both heads see, (..., L, K), each of order one and free of units."""
    precoder, psi = iterate.precoder, useful_sensitivity(iterate)
    antennas, users = precoder.shape[-2:]
    fourth = (precoder.real**4 + precoder.imag**4).sum(-2) * (2 * antennas * users**2)
    mean_psi = psi.sum((-2, -1), keepdim=True) / (psi > 0).sum((-2, -1), keepdim=True).clamp(min=1)
    features = (
        _octaves(users * power),  # against the variance that the `fixed` quantizer expects
        _octaves(psi / nonzero(mean_psi)),
        (bits_of_odds(nonzero(iterate.odds)) - 4) / 2,
        (iterate.rate.unsqueeze(-2).expand_as(psi) - 6) / 4,
        _octaves(fourth) / 2,  # the largest entries, which clip first
        _octaves(_shares(power, -2)) + 1,
    )
    assert len(features) == FEATURES
    return features


def _wider_features(problem: Problem, iterate: Iterate, power: Tensor) -> tuple[Tensor, ...]:
    """What only a graph head sees."""
    strengths = abs2(problem.channel)
    if problem.error_cov is not None:
        strengths = strengths + problem.error_cov.diagonal(dim1=-2, dim2=-1).real
    return (
        _octaves(iterate.gate.sum(-2, keepdim=True) + 0.5) * 2 - 1,  # the APs that serve a user
        _octaves(power.sum(-1, keepdim=True)),
        _octaves(_by_branch(problem, strengths.sum(-1)) + 1) / 2 - 1,
        _octaves(iterate.prices.unsqueeze(-1)),
        torch.zeros_like(power) if iterate.loading is None else iterate.loading / 2,
        iterate.weight_boost.unsqueeze(-2) / 2,
    )


def _by_branch(problem: Problem, links: Tensor) -> Tensor:
    return _of_users(problem, links.movedim(-1, 0)).movedim(0, -2)


def _octaves(ratio: Tensor) -> Tensor:
    return (ratio + layout.FEATURE_FLOOR).log2() / 4


def _shares(power: Tensor, axis: int) -> Tensor:
    return power / nonzero(power.sum(axis, keepdim=True))


def _dense(inputs: Tensor, weights: Tensor, first: int, outputs: int) -> Tensor:
    """From (..., L, K, I) to (..., L, K, outputs), by the matrix that starts at `first`."""
    matrix = weights[..., first : first + outputs * inputs.shape[-1]].unflatten(-1, (outputs, -1))
    return inputs @ matrix.mT.unsqueeze(-3)


def _bias(values: Tensor, first: int, count: int) -> Tensor:
    return values[..., None, None, first : first + count]
