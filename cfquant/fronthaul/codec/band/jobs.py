"""From a checked problem to band packets, a few megabytes of bands at a time."""

import collections
import math

import numpy as np
import torch
from torch import Tensor

from cfquant.fronthaul.bands.ladder import bundle_for, choose_counts
from cfquant.fronthaul.bands.problem import Bands
from cfquant.fronthaul.bands.sharing import LinkLimits
from cfquant.fronthaul.codec.band.encoder import Attempt, BandEncoder
from cfquant.fronthaul.codec.costs import FEW_BRANCHES, LEAST_BITS
from cfquant.fronthaul.codec.links import longest_packet

# These were tuned on validation draws.
_TRIAL_EFFORT = 0.5
_USUAL_RATE = 1.7  # bits for each real number, for a first guess at the bundle
_POLISHING = (20, 60)  # rounds: the most at one bit a real number, falling as 1/bits
_THINNINGS, _RAMPS = (2.0, 5.0), (1, 3, 7)  # of further attempts; see `Attempt`
_MILD_THINNINGS = (1.2, 1.4)
_AMPLE = 4.0  # times the least bytes of all branches
_FEW_ON_A_LINK, _CRAMPED = 8.0, 2.0  # times those of one
_SINGLE_RATE, _SINGLE_AMPLITUDES = 4.0, (1e-3, 1e5)  # within which single precision serves


def compress(
    problem: Bands, budget: Tensor, caps: Tensor, count: int | None, effort: float
) -> list[bytes]:
    """The packets of all samples and APs in order. The limits (S,) and (S, L) are in bytes."""
    subcarriers, _, _, antennas = problem.channel.shape[1:]
    most = longest_packet(subcarriers * antennas * problem.allowed.shape[-1])
    caps = caps.minimum(budget.unsqueeze(-1)).clamp(max=most).floor()
    budget = budget.minimum(caps.sum(-1)).floor()
    packets: list[bytes] = []
    for rows in problem.pieces():
        limits = LinkLimits(budget[rows].numpy(), caps[rows].numpy())
        packets += _compress(problem.part(rows), limits, count, effort)
    return packets


def _compress(problem: Bands, limits: LinkLimits, count: int | None, effort: float) -> list[bytes]:
    samples, subcarriers, _, aps, antennas = problem.channel.shape
    block = aps * antennas * problem.allowed.shape[-1]
    strongest = (problem.channel.abs().amax((1, -1)) * problem.links[..., 0]).amax((1, 2)).numpy()
    # One precision serves all trials of a sample, so go by the highest rate that it may have.
    rates = 4 * limits.total / (block * min(count or subcarriers, subcarriers))
    precise = (rates > _SINGLE_RATE) | (strongest != strongest.clip(*_SINGLE_AMPLITUDES))

    def encoder_of(part: Bands, rows: np.ndarray, share: float, attempt: Attempt) -> BandEncoder:
        return BandEncoder(part, LinkLimits(*(limit[rows] * share for limit in limits)), attempt)

    def trial(some: Tensor, window: Bands, share: float, bundle: int) -> Tensor:
        values = torch.zeros(len(some), dtype=torch.float64, device="cpu")
        for precision in set(precise[some.numpy()].tolist()):
            own = torch.from_numpy(precise[some.numpy()] == precision)
            attempt = Attempt(bundle, 0, precision)
            encoder = encoder_of(window.part(own), some[own].numpy(), share, attempt)
            encoder.settle(_TRIAL_EFFORT * effort)
            values[own] = encoder.expected_value()
        return values

    counts = [min(count or 0, subcarriers)] * samples
    if count is None:
        coefficients = antennas * problem.live_branches().sum((1, 2)).clamp(min=1)
        guesses = 4 * torch.from_numpy(limits.total) / (_USUAL_RATE * coefficients)
        counts = choose_counts(problem, guesses, trial).tolist()

    groups = collections.defaultdict(list)  # the samples that share each attempt
    for s in np.flatnonzero(limits.total > 0).tolist():
        rate = 4 * limits.total[s] / (counts[s] * block)
        polishing = math.ceil(effort * np.clip(round(_POLISHING[1] / rate, -1), *_POLISHING))
        usual = Attempt(bundle_for(counts[s], subcarriers), polishing, bool(precise[s]))
        for attempt in _attempts(usual, limits.total[s], limits.each[s].max(), rate, antennas):
            groups[attempt].append(s)
    packets, best = [[b""] * aps] * samples, [-math.inf] * samples
    for attempt, rows in sorted(groups.items()):
        encoder = encoder_of(
            problem.part(torch.tensor(rows, device="cpu")), np.array(rows), 1, attempt
        )
        encoder.settle(effort)
        encoder.polish()
        for place, s in enumerate(rows):
            if encoder.best_value[place] > best[s]:
                best[s], packets[s] = encoder.best_value[place], encoder.packets(place)
    return [packet for sample in packets for packet in sample]


def _attempts(
    usual: Attempt, budget: float, cap: float, rate: float, antennas: int
) -> list[Attempt]:
    """A few branches are each a large share of the bytes, so which ones are sent decides much."""
    attempts, each = [usual], (LEAST_BITS[0] + LEAST_BITS[1] * antennas) / 8
    if budget < FEW_BRANCHES * each and rate * antennas / 4 < _AMPLE * each:
        attempts += [usual._replace(thinning=factor) for factor in _THINNINGS]
    if cap < min(_FEW_ON_A_LINK * each, budget):
        attempts += [usual._replace(thinning=factor) for factor in _MILD_THINNINGS]
    if cap < _CRAMPED * each and antennas > 1:
        attempts += [usual._replace(thinning=(1 + ramp) ** -0.5, ramp=ramp) for ramp in _RAMPS]
    return attempts
