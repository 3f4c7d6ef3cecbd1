"""From a checked problem to packets, a few megabytes of samples at a time."""

import numpy as np
import torch
from torch import Tensor

from cfquant.fronthaul.bands.ladder import bundle_for, choose_counts, most_bundles
from cfquant.fronthaul.bands.problem import Bands
from cfquant.fronthaul.bands.sharing import LinkLimits
from cfquant.fronthaul.bands.streams import Streams
from cfquant.fronthaul.codec import costs, short_packets
from cfquant.fronthaul.codec.encoder import Attempt, Encoder, planned
from cfquant.fronthaul.codec.links import longest_packet
from cfquant.problem.objectives import RATE_OBJECTIVES

# These were tuned on validation draws.
_TRIAL_ROUNDS = 3
_USUAL_RATE = 1.5  # bits for each real number, for a first guess at the bundle
_SWEEPS, _BAND_SWEEPS = 4.5, 16.0  # of polishing, at one bit for each real number
_MOST_SWEEPS, _FEWEST_LEVELLING = 80, 40  # the last is for "max-min"
_SMALL_WORK = 1500  # coefficients times sweeps, which any network gets
_FEW_BRANCHES = 48  # below this many, a sample gets several attempts
_SHORT = 0.88  # and so does one that gets less than this share of the rates that were planned
_SURPLUSES = (0.8, 1.25, 0.65, 0.9, 0.45, 0.25)  # of further attempts; see `Attempt`
_RAMPED = ((2.0, 1), (24.0, 1), (12.0, 3), (48.0, 3), (48.0, 7))  # surpluses with their ramps
_FEW_ON_A_LINK, _CRAMPED = 8.0, 2.0  # branches
_ENTRIES_AT_ONCE = 2**17


def compress(problem: Bands, budget: Tensor, caps: Tensor, effort: float) -> list[bytes]:
    """The packets of all samples and APs in order. The limits (S,) and (S, L) are in bytes."""
    _, _, users, _, antennas = problem.channel.shape
    limits = _finite(problem, budget, caps)
    packets = _encode(problem, limits, None, effort)
    joined = np.c_[limits.each, limits.total]
    for s in np.flatnonzero(short_packets.may_help(users, antennas, joined)):
        packets[s] = short_packets.improve(problem.part(slice(s, s + 1)), packets[s], joined[s])
    return [packet for sample in packets for packet in sample]


def compress_band(
    problem: Bands, budget: Tensor, caps: Tensor, count: int | None, effort: float
) -> list[bytes]:
    """The same for bands, with at most `count` bundles."""
    subcarriers, limits = problem.channel.shape[1], _finite(problem, budget, caps)
    packets: list[bytes] = []
    for rows in problem.pieces():
        part, own = problem.part(rows), limits.part(rows)
        counts = _choose_counts(part, own, effort) if count is None else [count] * len(own.total)
        bundles = np.array([bundle_for(one, subcarriers) for one in counts])
        found: dict[int, list[bytes]] = {}
        for bundle in np.unique(bundles).tolist():
            some = np.flatnonzero(bundles == bundle)
            group = _encode(part.part(torch.from_numpy(some)), own.part(some), bundle, effort)
            found.update(zip(some, group, strict=True))
        packets += [packet for s in sorted(found) for packet in found[s]]
    return packets


def _finite(problem: Bands, budget: Tensor, caps: Tensor) -> LinkLimits:
    _, subcarriers, _, _, antennas = problem.channel.shape
    most = longest_packet(subcarriers * antennas * problem.allowed.shape[-1])
    total = budget.minimum(caps.clamp(max=most).floor().sum(-1)).floor().unsqueeze(-1)
    return LinkLimits(
        total[:, 0].numpy(), caps.floor().where(caps < most, total).minimum(total).numpy()
    )


def _choose_counts(problem: Bands, limits: LinkLimits, effort: float) -> list[int]:
    """Each band's number of bundles, by a few rounds of the model on each that it tries."""
    antennas, live = problem.channel.shape[-1], problem.live_branches()
    allowed = live.numpy() & (limits.each > 0)[..., None]

    def trial(some: Tensor, window: Bands, share: float, bundle: int) -> Tensor:
        own = LinkLimits(*(limit * share for limit in limits.part(some.numpy())))
        streams = Streams(window, bundle)
        return planned(
            streams, allowed[some.numpy()], own, round(_TRIAL_ROUNDS * min(effort, 4)), True
        ).typical_se()

    total, each = map(torch.from_numpy, limits)
    most = most_bundles(problem, total, each, costs.usual_bits(antennas) / 8)
    guesses = 4 * total / (_USUAL_RATE * antennas * live.sum((1, 2)).clamp(min=1))
    return choose_counts(problem, guesses.minimum(most), trial).minimum(most).tolist()


def _encode(
    problem: Bands, limits: LinkLimits, bundle: int | None, effort: float
) -> list[list[bytes]]:
    """Each sample's packets from its best attempt."""
    samples, subcarriers, _, aps, antennas = problem.channel.shape
    branches = -(-subcarriers // (bundle or 1)) * aps * problem.allowed.shape[-1]
    sweeps = _sweeps(problem, limits.total, branches * antennas, (bundle or 1) > 1, effort)
    packets, best = [[b""] * aps] * samples, np.full(samples, -np.inf)
    at_once = max(_ENTRIES_AT_ONCE * min(subcarriers, 8) // problem.channel.shape[1:].numel(), 1)

    def attempt(tries: list[tuple[int, float, int]]) -> np.ndarray:
        """Of a sample, with a surplus and a ramp. Returns which samples fell short of a plan."""
        short = np.zeros(samples, bool)
        for first in range(0, len(tries), at_once):
            rows, surplus, ramp = map(np.array, zip(*tries[first : first + at_once], strict=True))
            encoder = Encoder(problem.part(torch.from_numpy(rows)), limits.part(rows), bundle)
            short[rows] = encoder.encode(Attempt(sweeps[rows], surplus, ramp), effort) < _SHORT
            for s, value, found in zip(rows, encoder.best_value, encoder.packets(), strict=True):
                if value > best[s]:
                    best[s], packets[s] = value, found
        return short

    # A few branches are each a large share of the bytes, so which ones are sent decides much. Steep
    # ramps leave the first antennas near silence, which lets a branch fit into very few bytes.
    each, wanted = costs.usual_bits(antennas) / 8, limits.total > 0
    total, cap = limits.total / each, limits.each.max(-1) / each
    few = attempt([(s, 1.0, 0) for s in np.flatnonzero(wanted).tolist()]) | (total < _FEW_BRANCHES)
    capped = cap < np.minimum(_FEW_ON_A_LINK, total)
    needed = problem.priority.shape[-1] * RATE_OBJECTIVES[problem.objective].serves_all
    scarce = max(min(_FEW_BRANCHES, 4 * antennas, branches), _CRAMPED * needed)
    cramped = ((total < scarce) | (cap < _CRAMPED)) & (antennas > 1)
    further = [(few | (capped & (n < 2)), surplus, 0) for n, surplus in enumerate(_SURPLUSES)]
    further += [(cramped, surplus, ramp) for surplus, ramp in _RAMPED]
    attempt([(s, x, y) for some, x, y in further for s in np.flatnonzero(some & wanted).tolist()])
    return packets


def _sweeps(
    problem: Bands, budget: np.ndarray, coefficients: int, wide: bool, effort: float
) -> np.ndarray:
    """Of polishing, (S,). They are cheap in a small network, and with few bits, and gain most."""
    rate = 4 * np.maximum(budget, 1) / coefficients
    sweeps = _BAND_SWEEPS / rate**1.5 if wide else _SWEEPS / rate**2
    sweeps = np.minimum(np.maximum(sweeps, _SMALL_WORK / coefficients), _MOST_SWEEPS)
    if RATE_OBJECTIVES[problem.objective].worst:
        sweeps = np.maximum(2 * sweeps, _FEWEST_LEVELLING)
    return np.maximum(np.rint(sweeps * effort), 1).astype(np.int64)
