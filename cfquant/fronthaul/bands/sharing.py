"""Reverse water-filling: the prices at which the links' sizes meet their limits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_OCTAVES = 100.0  # that are searched

Sizes = Callable[[np.ndarray], np.ndarray]  # from log2 of each link's price (S, L) to its size


class LinkLimits(NamedTuple):
    """The most that S samples may send, in any one unit."""

    total: np.ndarray  # (S,)
    each: np.ndarray  # (S, L): on a link

    def part(self, rows: slice | np.ndarray) -> "LinkLimits":
        """For some of the samples."""
        return LinkLimits(self.total[rows], self.each[rows])


def least_prices(sizes: Sizes, limits: LinkLimits, top: np.ndarray, halvings: int) -> np.ndarray:
    """Log2 of each link's price (S, L), by bisection from a `top` (S, L) at which all fit.

    A link pays the common price, or a higher one of its own if its cap needs that.
    """

    def least(fits: Sizes, octaves: np.ndarray) -> np.ndarray:
        for done in range(1, halvings + 1):
            lower = octaves - _OCTAVES / 2**done
            octaves = np.where(fits(lower), lower, octaves)
        return octaves

    floors, total = np.full_like(top, -np.inf), limits.total[:, None]
    if (capped := limits.each < total).any():
        floors = np.where(capped, least(lambda own: sizes(own) <= limits.each, top), floors)

    def all_fit(common: np.ndarray) -> np.ndarray:
        return sizes(np.maximum(common, floors)).sum(-1, keepdims=True) <= total

    return np.maximum(least(all_fit, top.max(-1, keepdims=True)), floors)
