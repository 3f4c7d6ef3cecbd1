"""From a checked problem to band packets, a few megabytes of bands at a time."""

from torch import Tensor

from cfquant.codec.band.descent import Descent, check_size
from cfquant.codec.band.encoder import Encoder
from cfquant.codec.band.ladder import bundle_for, choose_counts
from cfquant.codec.problem import Problem

_TRIAL_EFFORT = 0.5
_USUAL_RATE = 1.7  # bits for each real number, for a first guess at the bundle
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

    def settled(some: Tensor, part: Problem, share: float, size: int, length: float) -> Encoder:
        encoder = Encoder(Descent(part, size), budget[some] * share, caps[some] * share)
        encoder.settle(length)
        return encoder

    def trial(some: Tensor, window: Problem, share: float, size: int) -> Tensor:
        return settled(some, window, share, size, _TRIAL_EFFORT * effort).value()

    if count is None:
        coefficients = antennas * problem.live_branches().sum((1, 2)).clamp(min=1)
        counts = choose_counts(problem, 4 * budget / (_USUAL_RATE * coefficients), trial)
    else:
        counts = budget.new_full(budget.shape, min(count, subcarriers)).long()
    packets = [b""] * (len(budget) * aps)
    for chosen in counts.unique().tolist():
        samples = (counts == chosen).nonzero()[:, 0]
        encoder = settled(
            samples, problem.part(samples), 1, bundle_for(chosen, subcarriers), effort
        )
        encoder.polish(effort)
        found = encoder.packets()
        for row, s in enumerate(samples.tolist()):
            packets[s * aps : (s + 1) * aps] = found[row * aps : (row + 1) * aps]
    return packets
