"""What an unrolled network is told of a whole problem. Each figure is held to a range."""

import math

import torch
from torch import Tensor

from cfquant.problem.constants import MAX_BITS
from cfquant.problem.normalization import Scales
from cfquant.problem.options import Inputs, allowed_branches
from cfquant.problem.rows import Rows
from cfquant.support.tensors import diagonal_of, finite_samples, nonzero, only_valid, positive

# The range of each of the first figures that `Channels(varied=)` covers, and a margin.
_TRAINED = {
    "0.42 to 4.8 bits a coefficient": (-2.25, 1.25, 0.75),
    "a mean SNR of 20 to 65 dB": (-4 / 3, 5 / 3, 2 / 3),
    "any error of an estimate": (0.0, 4.0, 1.0),
    "1 to 256 antennas a user": (-1.0, 3.0, 0.5),
    "1 to 8 antennas an AP": (-1.0, 0.5, 0.5),
    "4 to 32 users": (-1.0, 0.5, 0.5),
    "at least 4 APs": (-1.0, 1.0, 0.5),
}
_LEAST_FAMILIAR = 0.4  # about where the faded network and unlearned sweeps are equally good


def narrow_features(inputs: Inputs) -> Tensor:
    """For the first generation (..., 5): bits a coefficient, the SNR, and three sizes."""
    users, aps, antennas = inputs.channel.shape[-3:]
    snr = mean_snr(inputs).clamp(5, 70)
    sizes = ((aps * antennas / users, 1, 32, 4), (antennas, 1, 8, 4), (users, 4, 32, 16))
    fixed = [torch.full_like(snr, _octaves(*size)) for size in sizes]
    return torch.stack([mean_bits(inputs).log2() - 1, (snr - 40) / 15, *fixed], -1)


def wide_features(inputs: Inputs) -> Tensor:
    """For the second (..., 7): the same, the number of APs, and the errors of an estimate."""
    users, aps, antennas = inputs.channel.shape[-3:]
    snr = mean_snr(inputs).clamp(-15, 85)
    errors = torch.zeros_like(snr)
    if inputs.error_cov is not None:
        variances = diagonal_of(inputs.error_cov).real
        variances = only_valid(finite_samples(variances, 3), variances, 0.0).mean(-1)
        variances = (variances * _relative(inputs)[..., 0].square()).mean(-1)
        level = _mean_level(inputs, nonzero(variances).sqrt() * (variances > 0))
        errors = torch.nn.functional.softplus(level.clamp(max=50) / 4) / 4 * (variances > 0).any(-1)
    sizes = ((aps * antennas / users, 1 / 64, 256, 4), (antennas, 1, 64, 4), (users, 1, 64, 16))
    fixed = [torch.full_like(snr, _octaves(*size) / 2) for size in (*sizes, (aps, 1, 64, 16))]
    return torch.stack([mean_bits(inputs).log2() - 1, (snr - 40) / 15, errors, *fixed], -1)


def full_features(inputs: Inputs, rows: Rows) -> Tensor:
    """For the third (..., 13): the same, and six that are 0 for the paper's kind of problem.

    They tell of bundles, users' antennas, caps, forbidden branches, priorities and a given bit map.
    An option that changes nothing, such as a mask that allows all, leaves them at 0.
    """
    users = inputs.channel.shape[-3] // rows.bundle
    first = inputs._replace(  # of a bundle's subcarriers
        channel=inputs.channel[..., :users, :, :],
        error_cov=None if inputs.error_cov is None else inputs.error_cov[..., :users, :, :, :],
        user_noise=None if inputs.user_noise is None else inputs.user_noise[..., :users],
    )
    wide = wide_features(first)
    bundled = capped = forbidden = unequal = zero = torch.zeros_like(wide[..., 0])
    if inputs.entries is not None:
        bundled = inputs.entries.log2().clamp(max=6) / 3
    if inputs.ap_budget is not None and inputs.budget is not None:
        room = inputs.ap_budget.mean(-1) * inputs.ap_budget.shape[-1] / nonzero(inputs.budget)
        capped = (2 - room.nan_to_num(0.0, 2.0)).clamp(0, 1)
    if (allowed := allowed_branches(inputs, users)) is not None:
        forbidden = 1 - allowed.to(zero).mean((-2, -1))
    if inputs.priority is not None:
        priority = inputs.priority.where(positive(inputs.priority), 0)
        unequal = 1 - priority.mean(-1) / nonzero(priority.amax(-1))
    combining = zero + _octaves(rows.antennas, 1, 4, 1)
    given = zero + (inputs.bits is not None)
    return torch.cat(
        [wide, torch.stack([bundled, combining, capped, forbidden, unequal, given], -1)], -1
    )


def familiarity(figures: Tensor) -> Tensor:
    """From `full_features` to a share (...): 1 within `_TRAINED`, and 0 well into its margin."""
    low, high, margin = figures.new_tensor(tuple(_TRAINED.values())).unbind(-1)
    trained = figures[..., : len(_TRAINED)]
    share = (1 - torch.maximum(low - trained, trained - high) / margin).clamp(0, 1).amin(-1)
    return share * (share >= _LEAST_FAMILIAR)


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
        channel = only_valid(finite_samples(channel, 3), channel, 0.0) * _relative(inputs)
    return torch.linalg.vector_norm(torch.view_as_real(channel.resolve_conj()).flatten(-3), dim=-1)


def _relative(inputs: Inputs) -> Tensor:
    """What `ap_power` and `user_noise` put on each link's amplitude, (..., K, L, 1)."""
    ones = torch.ones_like(inputs.power)
    return Scales.of(inputs._replace(power=ones, noise=ones)).links(inputs.channel)


def _mean_level(inputs: Inputs, norms: Tensor) -> Tensor:
    """The users' mean of norm²·power/noise, in dB."""
    reached = positive(norms)
    level = norms.where(reached, 1).double().log10().sum(-1) / nonzero(reached.sum(-1))
    power, noise = (
        levels.where(positive(levels), 1).log10() for levels in (inputs.power, inputs.noise)
    )
    return 20 * level + 10 * (power - noise)
