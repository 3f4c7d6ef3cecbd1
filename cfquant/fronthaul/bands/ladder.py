"""How many subcarriers share a precoder: few follow the channel, and many save bytes."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from cfquant.fronthaul.bands.problem import Bands

# From samples (S,), a window on their band, its share of the whole and a bundle, to values (S,).
Trial = Callable[[Tensor, Bands, float, int], Tensor]

_RATIO = math.sqrt(2)  # between the counts on the ladder
_WINDOW = 8  # bundles, on which a long band is tried


def choose_counts(problem: Bands, guesses: Tensor, trial: Trial, unit: int = 1) -> Tensor:
    """Each band's number of bundles (S,). It climbs from a guess while a trial improves.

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
    place = (ladder / guesses.unsqueeze(-1)).log().abs().argmin(-1)
    if len(rungs) == 1:
        return ladder[place]
    values = torch.full((len(samples), len(rungs)), math.nan, dtype=torch.float64, device="cpu")

    def value_at(places: Tensor) -> Tensor:
        for rung in places.unique().tolist():
            if (new := (places == rung) & values[:, rung].isnan()).any():
                part, bundle = window.part(samples[new]), bundle_for(rungs[rung], length, unit)
                values[new, rung] = trial(samples[new], part, share, bundle).nan_to_num(-math.inf)
        return values.take_along_dim(places.unsqueeze(-1), -1)[:, 0]

    for direction in (-1, 1):
        while True:
            neighbour = (place + direction).clamp(0, len(rungs) - 1)
            if not (better := value_at(neighbour) > value_at(place)).any():
                break
            place = neighbour.where(better, place)
    return ladder[place]


def _rungs(subcarriers: int, unit: int) -> list[int]:
    """The counts 1, 2, 3, 4, 6, 8, …, as far as the band has them."""
    steps = range(2 * subcarriers.bit_length() + 1)
    bundles = {bundle_for(round(_RATIO**step), subcarriers, unit) for step in steps}
    return sorted({-(-subcarriers // bundle) for bundle in bundles})
