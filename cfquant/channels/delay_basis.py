"""An orthonormal basis over the subcarriers, in whose first few components a link's paths lie.

A link's strongest delay is turned away. What is left is smooth, and is expanded in polynomials of
rising degree. The basis is complete, so a channel with long echoes only takes more components.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.support.copies import from_host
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
        count = links.shape[-3]
        spectrum = torch.fft.ifft(links.detach(), _OVERSAMPLING * count, -3)
        strongest = abs2(spectrum).sum((-2, -1)).argmax(-1, keepdim=True)
        places = torch.arange(count, dtype=torch.float64, device=links.device)
        turns = (2j * math.pi / (_OVERSAMPLING * count) * (strongest * places)).exp()
        many = math.ceil(count / _LONGEST)
        lengths = [(count + at) // many for at in range(many)]
        groups = [_group(degree) for length in lengths for degree in range(length)]
        sizes = [groups.count(group) for group in range(max(groups) + 1)]
        return DelayBasis(
            turns,
            [from_host(_polynomials(length), links.device).to(links.dtype) for length in lengths],
            from_host(torch.tensor(groups), links.device),
            from_host(torch.tensor(sizes), links.device).double(),
            sizes,
        )

    def split(self, links: Tensor) -> Tensor:
        """The components, in the same shape."""
        turned = (links.flatten(-2) * self.turns.unsqueeze(-1)).split(self._lengths, -2)
        parts = [piece.mT @ part for piece, part in zip(self.pieces, turned, strict=True)]
        return torch.cat(parts, -2).unflatten(-1, links.shape[-2:])

    def joined(self, components: Tensor) -> Tensor:
        """The inverse, at one time: (..., F, N)."""
        pairs = zip(self.pieces, components.split(self._lengths, -2), strict=True)
        return torch.cat([piece @ part for piece, part in pairs], -2) * self.turns.conj()[..., None]

    def means(self, values: Tensor) -> Tensor:
        """From one for each component, (..., F), to each group's mean, (..., G)."""
        sums = values.new_zeros(*values.shape[:-1], len(self.counts))
        return sums.index_add(-1, self.groups, values) / self.sizes

    def grouped(self, components: Tensor) -> tuple[Tensor, ...]:
        """Each group's components."""
        return components.index_select(-3, self.groups.argsort(stable=True)).split(self.counts, -3)

    @property
    def _lengths(self) -> list[int]:
        return [len(piece) for piece in self.pieces]


def _group(degree: int) -> int:
    group, end = 0, 1
    while end <= degree:
        group, end = group + 1, max(end + 1, int(_GROWTH * end))
    return group


def _polynomials(length: int) -> Tensor:
    """The discrete Legendre polynomials, as eigenvectors of their difference equation."""
    places = torch.arange(length + 1, dtype=torch.float64)
    ties = places * (length - places)
    matrix = torch.diag(ties[:-1] + ties[1:]) - torch.diag(ties[1:-1], -1)
    return torch.linalg.eigh(matrix).eigenvectors
