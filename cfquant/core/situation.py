"""What an unrolled network is told of a whole problem. Each figure is held to a range."""

import math

import torch
from torch import Tensor

from cfquant.core.constants import MAX_BITS
from cfquant.core.normalization import Scales
from cfquant.core.options import Inputs
from cfquant.core.tensors import finite_samples, nonzero, only_valid, positive

NARROW, WIDE = 5, 7  # how many figures each gives


def narrow_situation(inputs: Inputs) -> Tensor:
    """For the first generation (..., 5): bits a coefficient, the SNR, and three sizes."""
    users, aps, antennas = inputs.channel.shape[-3:]
    snr = mean_snr(inputs).clamp(5, 70)
    sizes = ((aps * antennas / users, 1, 32, 4), (antennas, 1, 8, 4), (users, 4, 32, 16))
    fixed = [torch.full_like(snr, _octaves(*size)) for size in sizes]
    return torch.stack([mean_bits(inputs).log2() - 1, (snr - 40) / 15, *fixed], -1)


def wide_situation(inputs: Inputs) -> Tensor:
    """For the second (..., 7): the same, the number of APs, and the errors of an estimate."""
    users, aps, antennas = inputs.channel.shape[-3:]
    snr = mean_snr(inputs).clamp(-15, 85)
    errors = torch.zeros_like(snr)
    if inputs.error_cov is not None:
        variances = inputs.error_cov.diagonal(dim1=-2, dim2=-1).real
        variances = only_valid(finite_samples(variances, 3), variances, 0.0).mean((-2, -1))
        level = _mean_level(inputs, nonzero(variances).sqrt() * (variances > 0))
        errors = torch.nn.functional.softplus(level.clamp(max=50) / 4) / 4 * (variances > 0).any(-1)
    sizes = ((aps * antennas / users, 1 / 64, 256, 4), (antennas, 1, 64, 4), (users, 1, 64, 16))
    fixed = [torch.full_like(snr, _octaves(*size) / 2) for size in (*sizes, (aps, 1, 64, 16))]
    return torch.stack([mean_bits(inputs).log2() - 1, (snr - 40) / 15, errors, *fixed], -1)


def mean_snr(inputs: Inputs) -> Tensor:
    """The users' mean (...) in dB, from all APs together."""
    return _mean_level(inputs, _link_norms(inputs))


def _octaves(size: float, low: float, high: float, usual: float) -> float:
    return math.log2(min(max(size, low), high) / usual)


def mean_bits(inputs: Inputs) -> Tensor:
    """For each coefficient (...), from a quarter to 12."""
    users, aps, antennas = inputs.channel.shape[-3:]
    budget = inputs.budget
    if budget is None:
        assert inputs.bits is not None
        budget = antennas * inputs.bits.to(inputs.power.dtype).sum((-2, -1))
    if inputs.ap_budget is not None:
        budget = torch.minimum(budget, inputs.ap_budget.sum(-1))
    return (budget.where(budget.isfinite(), 0) / (users * aps * antennas)).clamp(0.25, MAX_BITS)


def _link_norms(inputs: Inputs) -> Tensor:
    """Of each user's channel from all APs, (..., K)."""
    channel = inputs.channel
    if channel.requires_grad:  # a bad sample must not spoil the gradient of what samples share
        channel = only_valid(finite_samples(channel, 3), channel, 0.0)
    if inputs.ap_power is not None or inputs.user_noise is not None:
        ones = torch.ones_like(inputs.power)
        relative = Scales.of(inputs._replace(power=ones, noise=ones)).links(channel)
        channel = only_valid(finite_samples(channel, 3), channel, 0.0) * relative
    return torch.linalg.vector_norm(torch.view_as_real(channel.resolve_conj()).flatten(-3), dim=-1)


def _mean_level(inputs: Inputs, norms: Tensor) -> Tensor:
    """The users' mean of norm²·power/noise, in dB."""
    reached = positive(norms)
    level = norms.where(reached, 1).double().log10().sum(-1) / nonzero(reached.sum(-1))
    power, noise = (
        levels.where(positive(levels), 1).log10() for levels in (inputs.power, inputs.noise)
    )
    return 20 * level + 10 * (power - noise)
