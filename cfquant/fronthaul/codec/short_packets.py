"""Packets of one or two bytes, for blocks of a few numbers.

The encoder needs about three bytes for a header and a branch. Yet nearly any shorter string decodes
too, since bytes past the end read as zero. So those strings are a codebook, which is searched
directly. That pays where many APs have a byte or two each.
"""

import contextlib
import functools

import numpy as np
import torch
from torch import Tensor

from cfquant.fronthaul.bands.problem import Bands
from cfquant.fronthaul.codec import reading
from cfquant.problem.objectives import RATE_OBJECTIVES
from cfquant.problem.sinr import heard_through_errors, radiate, split

_MOST_BLOCK, _MOST_BYTES = 4, 5  # N·K, and the mean for an AP, up to which this can help
_SECOND_BYTES = (37, 101, 165, 229)  # that are tried behind each first byte
_SWEEPS = 2


def may_help(users: int, antennas: int, limits: np.ndarray) -> np.ndarray:
    """For which samples, given their limits (S, L + 1)."""
    scarce = (limits[:, -1] > 0) & (limits[:, -1] < _MOST_BYTES * (limits.shape[1] - 1))
    return (scarce | ((limits > 0) & (limits < _MOST_BYTES)).any(-1)) & (
        antennas * users <= _MOST_BLOCK
    )


def improve(problem: Bands, packets: list[bytes], limits: np.ndarray) -> list[bytes]:
    """One sample's packets, or better short ones. `limits` (L + 1,) ends with that of the total."""
    users, aps, antennas = problem.channel.shape[-3:]
    strings, lengths, blocks = _codebook(antennas, users)
    (gains, errors), known = problem.narrowband(), problem.known_gain is not None
    gains = gains[0]

    def utility(precoders: Tensor) -> Tensor:
        rest = (
            0.0
            if errors is None
            else heard_through_errors(errors[0], precoders, 0 * precoders.real, known)
        )
        rates = split(radiate(gains, precoders), rest, in_phase=False).rate()
        return RATE_OBJECTIVES[problem.objective].merit(rates, problem.priority[0])

    chosen = torch.zeros(aps, dtype=torch.int64, device="cpu")
    strongest = gains.abs().square().sum((0, 2)).argsort(descending=True).tolist()
    for longest in (1, 2):  # every AP gets one byte before any gets two
        for l in strongest * _SWEEPS:
            room = min(longest, limits[l], limits[-1] - lengths[chosen].sum() + lengths[chosen[l]])
            masked = ((blocks != 0).any(-2) & ~problem.allowed[0, l]).any(-1)
            options = ((lengths <= room) & ~masked).nonzero()[:, 0]
            trials = blocks[chosen].repeat(len(options), 1, 1, 1)
            trials[:, l] = blocks[options]
            chosen[l] = options[utility(trials).argmax()]
    present = torch.stack([_block(packet, antennas, users) for packet in packets])
    better = utility(blocks[chosen]) > utility(present)
    return [strings[place] for place in chosen.tolist()] if better else packets


@functools.cache
def _codebook(antennas: int, users: int) -> tuple[list[bytes], Tensor, Tensor]:
    """The strings that decode, shortest first, with their lengths and their blocks (C, N, K)."""
    ones = [bytes([first]) for first in range(256)]
    twos = [one + bytes([second]) for one in ones for second in _SECOND_BYTES]
    found = {}
    for string in (b"", *ones, *twos):
        with contextlib.suppress(ValueError):
            found[string] = _block(string, antennas, users)
    lengths = torch.tensor([len(string) for string in found], device="cpu")
    return list(found), lengths, torch.stack(list(found.values()))


def _block(packet: bytes, antennas: int, users: int) -> Tensor:
    return torch.from_numpy(reading.read_block(packet, antennas, users, "codec"))
