"""An orthonormal basis over the subcarriers, in whose first few components a link's paths lie.

A link's strongest delay is turned away. What is left is smooth, and is expanded in polynomials of
rising degree. The basis is complete, so a channel with long echoes only takes more components.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.channels.working_memory import at_once, tables_for
from cfquant.support.tensors import abs2

_LONGEST = 128  # subcarriers in a piece of the band, whose cost grows with the square of this
_OVERSAMPLING = 4  # of the search for the strongest delay
_GROWTH = 1.3  # of the groups of neighbouring degrees, which are taken to be equally strong


class DelayBasis(NamedTuple):
    """For links (..., F, T, N), with T times and N antennas."""

    turns: Tensor  # (..., F)
    pieces: list[Tensor]  # for each piece of the band, its polynomials in columns
    groups: Tensor  # (F,): each component's, from 0 to G − 1
    sizes: Tensor  # (G,)
    counts: list[int]  # the same on the host

    @staticmethod
    def of(links: Tensor) -> "DelayBasis":
        """The one that suits these links. No gradient passes through the choice."""
        count, each = links.shape[-3], links.detach().flatten(0, -4)
        size = at_once(len(each), _OVERSAMPLING * each[0].numel(), links)
        strongest = torch.cat([_strongest_delay(some) for some in each.split(size)])
        places = torch.arange(count, dtype=torch.float64, device=links.device)
        turns = (2j * math.pi / (_OVERSAMPLING * count) * (strongest * places)).exp()
        groups, sizes, *pieces = tables_for(_tables, count, links)
        return DelayBasis(turns.view(links.shape[:-2]), pieces, groups, sizes, _counts(count))

    def split(self, links: Tensor) -> Tensor:
        """The components, in the same shape."""
        bands, turns = (
            links.flatten(-2).split(self._lengths, -2),
            self.turns.split(self._lengths, -1),
        )
        each = zip(self.pieces, bands, turns, strict=True)
        parts = [piece.mT @ (band * own.unsqueeze(-1)) for piece, band, own in each]
        return torch.cat(parts, -2).unflatten(-1, links.shape[-2:])

    def joined(self, components: Tensor) -> Tensor:
        """The inverse, at one time: (..., F, N)."""
        pairs = zip(self.pieces, components.split(self._lengths, -2), strict=True)
        return torch.cat([piece @ part for piece, part in pairs], -2) * self.turns.conj()[..., None]

    def means(self, values: Tensor) -> Tensor:
        """From one for each component, (..., F), to each group's mean, (..., G)."""
        sums = values.new_zeros(*values.shape[:-1], len(self.counts))
        return sums.index_add(-1, self.groups, values) / self.sizes

    def members(self) -> tuple[Tensor, ...]:
        """The numbers of each group's components."""
        return self.groups.argsort(stable=True).split(self.counts)

    @property
    def _lengths(self) -> list[int]:
        return [len(piece) for piece in self.pieces]


def _strongest_delay(links: Tensor) -> Tensor:
    """(..., 1), in steps of the search."""
    if links.shape[-3] == 1:
        return torch.zeros_like(links[..., 0, 0], dtype=torch.int64)
    spectrum = torch.fft.ifft(links, _OVERSAMPLING * links.shape[-3], -3)
    return abs2(spectrum).sum((-2, -1)).argmax(-1, keepdim=True)


def _tables(count: int) -> tuple[Tensor, ...]:
    """The groups, their sizes and the pieces, for this many subcarriers."""
    pieces = [_polynomials(length).to(torch.complex128) for length in _piece_lengths(count)]
    groups, sizes = (torch.tensor(one, device="cpu") for one in (_groups(count), _counts(count)))
    return groups, sizes.double(), *pieces


def _piece_lengths(count: int) -> list[int]:
    many = math.ceil(count / _LONGEST)
    return [(count + at) // many for at in range(many)]


def _groups(count: int) -> list[int]:
    return [_group(degree) for length in _piece_lengths(count) for degree in range(length)]


def _counts(count: int) -> list[int]:
    groups = _groups(count)
    return [groups.count(group) for group in range(max(groups) + 1)]


def _group(degree: int) -> int:
    group, end = 0, 1
    while end <= degree:
        group, end = group + 1, max(end + 1, int(_GROWTH * end))
    return group


def _polynomials(length: int) -> Tensor:
    """The discrete Legendre polynomials, as eigenvectors of their difference equation."""
    places = torch.arange(length + 1, dtype=torch.float64, device="cpu")
    ties = places * (length - places)
    matrix = torch.diag(ties[:-1] + ties[1:]) - torch.diag(ties[1:-1], -1)
    return torch.linalg.eigh(matrix).eigenvectors
