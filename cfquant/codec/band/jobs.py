"""From a checked problem to band packets, a few megabytes of bands at a time."""

import itertools
import math

from torch import Tensor

from cfquant.codec.band.descent import Descent, check_size
from cfquant.codec.band.encoder import Encoder
from cfquant.codec.band.ladder import bundle_for, choose_counts
from cfquant.codec.costs import FEW_BRANCHES, LEAST_BITS
from cfquant.codec.problem import Problem

_TRIAL_EFFORT = 0.5
_USUAL_RATE = 1.7  # bits for each real number, for a first guess at the bundle
_THINNINGS, _RAMPS = (2.0, 5.0), (1, 3, 7)  # of further attempts; see `Encoder`
_AMPLE, _CRAMPED = 4.0, 2.0  # times the least bytes of all branches, and of one
_MOST_RATE = 24  # more than the finest step can use
_SLACK = 16  # bytes of a packet's header


def compress(
    problem: Problem, budget: Tensor, caps: Tensor, count: int | None, effort: float
) -> list[bytes]:
    """The packets of all samples and APs in order. The limits (S,) and (S, L) are in bytes."""
    check_size(problem)
    subcarriers, _, _, antennas = problem.channel.shape[1:]
    most = _SLACK + subcarriers * antennas * problem.allowed.shape[-1] * _MOST_RATE // 4
    caps = caps.minimum(budget.unsqueeze(-1)).clamp(max=most).floor()
    budget = budget.minimum(caps.sum(-1)).floor()
    packets: list[bytes] = []
    for rows in problem.pieces():
        packets += _compress(problem.part(rows), budget[rows], caps[rows], count, effort)
    return packets


def _compress(
    problem: Problem, budget: Tensor, caps: Tensor, count: int | None, effort: float
) -> list[bytes]:
    subcarriers, _, aps, antennas = problem.channel.shape[1:]

    def trial(some: Tensor, window: Problem, share: float, bundle: int) -> Tensor:
        encoder = Encoder(Descent(window, bundle), budget[some] * share, caps[some] * share)
        encoder.settle(_TRIAL_EFFORT * effort)
        return encoder.value()

    if count is None:
        coefficients = antennas * problem.live_branches().sum((1, 2)).clamp(min=1)
        counts = choose_counts(problem, 4 * budget / (_USUAL_RATE * coefficients), trial)
    else:
        counts = budget.new_full(budget.shape, min(count, subcarriers)).long()

    # A few branches are each a large share of the bytes, so which ones are sent decides much.
    each = (LEAST_BITS[0] + LEAST_BITS[1] * antennas) / 8
    few = (budget < FEW_BRANCHES * each) & (
        budget < _AMPLE * each * counts * problem.allowed[0].numel()
    )
    cramped = (caps.amax(-1) < _CRAMPED * each) & (antennas > 1)
    attempts = [(1.0, 0, budget > 0), *((factor, 0, few) for factor in _THINNINGS)]
    attempts += [((1 + ramp) ** -0.5, ramp, cramped) for ramp in _RAMPS]

    packets, best = [[b""] * aps] * len(budget), [-math.inf] * len(budget)
    for (thinning, ramp, wanted), chosen in itertools.product(attempts, counts.unique().tolist()):
        if len(rows := (wanted & (counts == chosen) & (budget > 0)).nonzero()[:, 0]):
            descent = Descent(problem.part(rows), bundle_for(chosen, subcarriers))
            encoder = Encoder(descent, budget[rows], caps[rows], thinning, ramp)
            encoder.settle(effort)
            encoder.polish(effort)
            for s, value, found in zip(rows, encoder.best_value, encoder.best_packets, strict=True):
                if value > best[s]:
                    best[s], packets[s] = value, found
    return [packet for sample in packets for packet in sample]
