"""From a band to bundles, each of which is one problem with a row for each subcarrier and user.

A channel changes little from one subcarrier to the next, so a mean over evenly spaced *nodes* is
nearly the mean over all. The nodes come first in a bundle, the most central one at the front, and
`entries` says how many subcarriers count: the nodes where the channel is smooth, or else all.

Every start is made from the front rows, and a stream that starts at zero never recovers. So a
user's *nulled* subcarriers, such as a DC carrier or those outside its allocation, go to the back.
No step compares two users on one subcarrier, which lets each user have an order of its own.
"""

import torch
from torch import Tensor

from cfquant.support.tensors import finite_samples, nonzero

_LEAST_NODES, _MOST_STRIDE = 8, 4
# The power of a third difference, over the channel's. One path has this at a delay of an eighth of
# the inverse spacing: half of what would alias between nodes.
_MOST_ROUGHNESS = 0.02
_NULL_DEPTH = 1e-3  # of a row's highest power in its bundle; fading at many antennas is not so deep


def count_bundles(subcarriers: int, bundle: int) -> int:
    """The last may be short."""
    return -(-subcarriers // bundle)


def nodes_first(band: Tensor, bundle: int, antennas: int) -> tuple[Tensor, Tensor]:
    """Each row's subcarriers in order (..., B, bundle, R), and how many (..., B) of them count.

    The band is (..., F, R, L, N), where a user has this many `antennas` among the R rows.
    """
    places, counts = [], []
    for bundles, starts in _runs(band, bundle):
        size, nulls = bundles.shape[-4], nulled_links(bundles, antennas)
        order = _node_order(size, band.device)
        order = order[nulls.index_select(-2, order).argsort(dim=-2, stable=True)]
        filling = order[..., :1, :].expand(*order.shape[:-2], bundle - size, -1)  # it never counts
        places.append(starts + torch.cat([order, filling], -2))
        count = bundles.new_full(bundles.shape[:-4], size, dtype=torch.float64)
        if (nodes := _count_nodes(size)) < size:
            count = count.masked_fill(_is_smooth(bundles) & (nulls.sum((-2, -1)) == 0), nodes)
        counts.append(count)
    return torch.cat(places, -3), torch.cat(counts, -1)


def middles(band: Tensor, bundle: int, antennas: int) -> Tensor:
    """Each bundle's middle subcarrier (..., B, 1, R): of two, the upper one.

    A user who is nulled there gets its nearest one that is not, as a baseband would measure it.
    """
    places = []
    for bundles, starts in _runs(band, bundle):
        size = bundles.shape[-4]
        distance = (torch.arange(size, device=band.device) - size // 2).abs().unsqueeze(-1)
        places.append(starts + (distance + size * nulled_links(bundles, antennas)).argmin(-2, True))
    return torch.cat(places, -3)


def in_bundles(values: Tensor, places: Tensor) -> Tensor:
    """From (..., F, R, …) to (..., B, M·R, …), at the subcarriers `places` (..., B, M, R)."""
    samples = places.shape[:-3]
    subcarriers, rows, *rest = values.shape[len(samples) :]
    firsts = subcarriers * torch.arange(samples.numel(), device=places.device)
    places = (places + firsts.view(*samples, 1, 1, 1)) * rows
    places = (places + torch.arange(rows, device=places.device)).flatten(-2)
    # Whole rows are copied at once, which is several times faster than `gather`.
    picked = values.flatten(0, len(samples) + 1).index_select(0, places.flatten())
    return picked.view(*places.shape, *rest)


def nulled_links(bundles: Tensor, antennas: int) -> Tensor:
    """For each row (..., size, R) of (..., size, R, L, N), how many its user has on a subcarrier.

    They are all those of a row that is far below its peak, and any that is zero only in places.
    """
    parts = torch.view_as_real(bundles.resolve_conj()).flatten(-2)
    links = torch.linalg.vector_norm(parts, dim=-1)
    powers = links.square().sum(-1, keepdim=True)
    faint = powers < _NULL_DEPTH * powers.amax(-3, keepdim=True)
    counts = (faint | ((links == 0) & (links.amax(-3, keepdim=True) > 0))).sum(-1)
    return counts.unflatten(-1, (-1, antennas)).sum(-1).repeat_interleave(antennas, -1)


def on_subcarriers(values: Tensor, subcarriers: int, bundle: int) -> Tensor:
    """From (..., B, L, N, K) to (..., F, L, N, K)."""
    return values.index_select(-4, torch.arange(subcarriers, device=values.device) // bundle)


def _runs(band: Tensor, bundle: int) -> list[tuple[Tensor, Tensor]]:
    """The full bundles (..., B, size, R, L, N) and a short one, with their starts (B, 1, 1)."""
    full, rest = divmod(band.shape[-4], int(bundle))
    runs = [(0, full, bundle)] * (full > 0) + [(full * bundle, 1, rest)] * (rest > 0)
    return [
        (
            band.detach().narrow(-4, first, count * size).unflatten(-4, (count, size)),
            first + size * torch.arange(count, device=band.device).view(-1, 1, 1),
        )
        for first, count, size in runs
    ]


def _count_nodes(size: int) -> int:
    return size // max(1, min(_MOST_STRIDE, size // _LEAST_NODES))


def _node_order(size: int, device: torch.device) -> Tensor:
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
