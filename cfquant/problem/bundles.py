"""From a band to bundles, each of which is one problem with a row for each subcarrier and user.

A channel changes little from one subcarrier to the next, so a mean over evenly spaced *nodes* is
nearly the mean over all. The nodes come first in a bundle, the most central one at the front, and
`entries` says how many subcarriers count: the nodes where the channel is smooth, or else all.
"""

import torch
from torch import Tensor

from cfquant.support.tensors import finite_samples, nonzero

_LEAST_NODES, _MOST_STRIDE = 8, 4
# The power of a third difference, over the channel's. One path has this at a delay of an eighth of
# the inverse spacing: half of what would alias between nodes.
_MOST_ROUGHNESS = 0.02


def count_bundles(subcarriers: int, bundle: int) -> int:
    """The last may be short."""
    return -(-subcarriers // bundle)


def in_bundles(band: Tensor, bundle: int, axes: int = 3) -> Tensor:
    """From (..., F, K, …) to (..., B, bundle·K, …), with `axes` axes from K on."""
    axis, places = -axes - 1, []
    for first, count, size in _runs(band.shape[axis], bundle):
        order = _nodes_first(size, band.device)
        order = torch.cat([order, order[:1].expand(bundle - size)])  # filling that never counts
        starts = first + size * torch.arange(count, device=band.device)
        places.append((starts.unsqueeze(-1) + order).flatten())
    picked = band.index_select(axis, torch.cat(places))
    return picked.unflatten(axis, (-1, bundle)).flatten(axis, -axes)


def counted_entries(band: Tensor, bundle: int) -> Tensor:
    """How many subcarriers (..., B) count in each bundle of a channel (..., F, K, L, N)."""
    counts = []
    for first, count, size in _runs(band.shape[-4], bundle):
        bundles = band.detach().narrow(-4, first, count * size).unflatten(-4, (count, size))
        every = bundles.new_full(bundles.shape[:-4], size, dtype=torch.float64)
        nodes = _count_nodes(size)
        counts.append(every if nodes == size else every.masked_fill(_is_smooth(bundles), nodes))
    return torch.cat(counts, -1)


def middles(band: Tensor, bundle: int) -> Tensor:
    """The middle subcarrier (..., B, K, L, N) of each bundle: of two, the upper one."""
    parts = [
        band.narrow(-4, first, count * size).unflatten(-4, (count, size)).select(-4, size // 2)
        for first, count, size in _runs(band.shape[-4], bundle)
    ]
    return torch.cat(parts, -4)


def on_subcarriers(values: Tensor, subcarriers: int, bundle: int) -> Tensor:
    """From (..., B, L, N, K) to (..., F, L, N, K)."""
    return values.index_select(-4, torch.arange(subcarriers, device=values.device) // bundle)


def _runs(subcarriers: int, bundle: int) -> list[tuple[int, int, int]]:
    """The first subcarrier, number and size of the full bundles, and of a short one."""
    count, rest = divmod(subcarriers, int(bundle))
    return [(0, count, bundle)] * (count > 0) + [(count * bundle, 1, rest)] * (rest > 0)


def _count_nodes(size: int) -> int:
    return size // max(1, min(_MOST_STRIDE, size // _LEAST_NODES))


def _nodes_first(size: int, device: torch.device) -> Tensor:
    nodes, places = _count_nodes(size), torch.arange(size, device=device)
    cell = (2 * places + 1) * nodes // (2 * size)
    is_node = (2 * cell + 1) * size // (2 * nodes) == places
    return ((places - size // 2).abs() + size * ~is_node).argsort(stable=True)


def _is_smooth(bundles: Tensor) -> Tensor:
    """Of (..., size, K, L, N). One with a bad value is not, so the solver comes to see that."""
    whole = bundles.shape[-4] // 4 * 4
    a, b, c, d = bundles[..., :whole, :, :, :].unflatten(-4, (-1, 4)).unbind(-4)

    def norms(values: Tensor) -> Tensor:  # of each user
        parts = torch.view_as_real(values.resolve_conj()).flatten(-3)
        each = torch.linalg.vector_norm(parts, dim=-1).to(torch.float64)
        return each.square().sum(-2)

    roughness = norms((d - a).add_(b - c, alpha=3)) / nonzero(norms(b))
    return (roughness.mean(-1) < _MOST_ROUGHNESS) & finite_samples(
        bundles[..., whole - 1 :, :, :, :], 4
    )
