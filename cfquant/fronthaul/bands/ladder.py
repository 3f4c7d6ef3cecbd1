"""How many subcarriers share a precoder: few follow the channel, and many save bytes."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from cfquant.fronthaul.bands.problem import Bands
from cfquant.problem.objectives import RATE_OBJECTIVES

# From samples (S,), a window on their band, its share of the whole and a bundle, to a user's SE.
Trial = Callable[[Tensor, Bands, float, int], Tensor]

_RATIO = math.sqrt(2)  # between the counts on the ladder
_CLEAR_LEAD, _FURTHER_LEAD = 1.03, 1.01  # from which a climb starts, and goes on
_TIE = 1e-3
_WINDOW = 8  # bundles, on which a long band is tried


def choose_counts(problem: Bands, guesses: Tensor, trial: Trial, unit: int = 1) -> Tensor:
    """Each band's number of bundles (S,). It climbs from the two next to a guess.

    Bundles are whole multiples of `unit` subcarriers. No sample's result depends on the others.
    """
    units = -(-problem.channel.shape[1] // unit)
    guesses = guesses.clamp(1, units)
    # A long band is tried on a half, a quarter, … of it, so that samples can share a window.
    parts = (guesses / _WINDOW).log2().floor().clamp(min=0).exp2().long()
    counts = torch.ones_like(parts)
    for share in parts.unique().tolist():
        samples = (parts == share).nonzero()[:, 0]
        length = units // share
        first = (units - length) // 2 * unit
        window = problem.window(first, first + length * unit)
        found = _climb(window, samples, guesses[samples] / share, trial, unit, problem)
        counts[samples] = (found * units / length).round().long()
        if share > 1 and len(wider := samples[found == 1]):  # the window was too short to tell
            again = functools.partial(_among, trial, wider)
            counts[wider] = choose_counts(problem.part(wider), counts[wider] / 2, again, unit)
    return counts


def most_bundles(problem: Bands, budget: Tensor, caps: Tensor, least: float) -> Tensor:
    """How many (S,) leave each user a branch of `least` bytes, if the objective must serve all."""
    counts = torch.arange(1, problem.channel.shape[1] + 1, device="cpu")
    if not RATE_OBJECTIVES[problem.objective].serves_all:
        return counts[-1].expand(len(budget))
    sizes, users = least * counts.unsqueeze(-1), (problem.priority > 0).sum(-1)
    slots = (caps / sizes.unsqueeze(-1)).floor().sum(-1).minimum(budget / sizes)
    return (slots >= users).sum(0).clamp(min=1)


def bundle_for(count: int, subcarriers: int, unit: int = 1) -> int:
    """The least whole number of units that cuts a band into at most `count` bundles."""
    return -(-subcarriers // (count * unit)) * unit


def _among(trial: Trial, samples: Tensor, some: Tensor, *rest: object) -> Tensor:
    return trial(samples[some], *rest)  # type: ignore[arg-type]


def _climb(
    window: Bands, samples: Tensor, guesses: Tensor, trial: Trial, unit: int, whole: Bands
) -> Tensor:
    length = window.channel.shape[1]
    share, rungs = length / whole.channel.shape[1], _rungs(length, unit)
    ladder = torch.tensor(rungs, device="cpu")
    if len(rungs) == 1:
        return ladder.expand(len(samples))
    values = torch.full((len(samples), len(rungs)), math.nan, dtype=torch.float64, device="cpu")

    def value_at(places: Tensor) -> Tensor:
        for rung in places.unique().tolist():
            if (new := (places == rung) & values[:, rung].isnan()).any():
                part, bundle = window.part(samples[new]), bundle_for(rungs[rung], length, unit)
                values[new, rung] = trial(samples[new], part, share, bundle).nan_to_num(0.0)
        return values.take_along_dim(places.unsqueeze(-1), -1)[:, 0]

    low = ((ladder <= guesses.unsqueeze(-1)).sum(-1) - 1).clamp(0, len(rungs) - 2)
    for edge, direction in ((low, -1), (low + 1, 1)):
        # The SE is concave along the ladder, so past a small lead there is little more to gain.
        lead = value_at(edge) > _CLEAR_LEAD * value_at(edge - direction)
        if direction < 0:  # where the bundle makes no difference, fewer take fewer bytes
            lead |= value_at(edge).isclose(value_at(edge + 1), rtol=_TIE)
        while (going := lead & (edge + direction >= 0) & (edge + direction < len(rungs))).any():
            further, margin = edge + direction * going, _FURTHER_LEAD if direction > 0 else 1 - _TIE
            lead, edge = value_at(further) > margin * value_at(edge), further
    best = values.nan_to_num(0.0).amax(-1, keepdim=True)
    return ladder[(values >= (1 - _TIE) * best).byte().argmax(-1)]


def _rungs(subcarriers: int, unit: int) -> list[int]:
    """The counts 1, 2, 3, 4, 6, 8, …, as far as the band has them."""
    steps = range(2 * subcarriers.bit_length() + 1)
    bundles = {bundle_for(round(_RATIO**step), subcarriers, unit) for step in steps}
    return sorted({-(-subcarriers // bundle) for bundle in bundles})
