"""A band cut into bundles of subcarriers that share a precoder, and a first precoder for each."""

import torch
from torch import Tensor

from cfquant.backends.reference.start import equal_power_rzf
from cfquant.fronthaul.bands.problem import Bands
from cfquant.problem.bundles import in_bundles, middles, nodes_first, nulled_links
from cfquant.problem.combining import within_rank
from cfquant.problem.options import Inputs
from cfquant.problem.rows import Rows
from cfquant.support.tensors import abs2, nonzero, per_sample

_LEAST_AVERAGED = 8  # subcarriers


def at_nodes(problem: Bands, bundle: int) -> tuple[Inputs, Rows, Tensor, Tensor]:
    """The subcarriers that count in each bundle, at power = noise = 1. See `problem.bundles`.

    Returns the bundles as samples (S, B), whose channel is zero where it does not count, their
    rows, how many subcarriers count (S, B), and the share of the band (S, B) that each stands for.
    """
    subcarriers, errors = problem.channel.shape[1], problem.errors()
    bundle = min(bundle, subcarriers)
    places, entries = nodes_first(problem.channel, bundle, problem.user_antennas)
    nodes = int(entries.max())
    places, counted = places[:, :, :nodes], torch.arange(nodes, device="cpu") < entries[..., None]
    gains = in_bundles(problem.channel, places).unflatten(2, (nodes, -1))
    gains = gains.to(torch.complex128) * problem.links[:, None, None]
    if errors is not None:
        errors = errors * _smooth_share(problem, errors) if bundle >= _LEAST_AVERAGED else errors
        errors = in_bundles(errors, places.clamp(max=errors.shape[1] - 1))
    sizes = (subcarriers - torch.arange(0, subcarriers, bundle, device="cpu")).clamp(max=bundle)
    ones, users = torch.ones_like(entries), problem.priority.shape[-1]
    inputs = Inputs(
        (gains * per_sample(counted, 3)).flatten(2, 3), None, ones, ones, entries=entries
    )
    more = {"phase_error": problem.phase_error, "known_gain": problem.known_gain}
    inputs = inputs._replace(
        error_cov=errors,
        **{name: for_bundles(x, len(sizes)) for name, x in more.items() if x is not None},
    )
    rows = Rows(nodes, nodes, problem.user_antennas, problem.allowed.shape[-1] // users)
    return inputs, rows, entries, sizes / entries / subcarriers


def for_bundles(values: Tensor, count: int) -> Tensor:
    """From (S, …) to (S, B, …)."""
    return values.unsqueeze(1).expand(-1, count, *values.shape[1:])


def _smooth_share(problem: Bands, errors: Tensor) -> Tensor:
    """The share of each link's error (S, 1, R, L, 1, 1) that a wide bundle does not see by itself.

    Noise that is independent between subcarriers is already in the bundle's rows, where it acts as
    its covariance would. Third differences show how much of it there is, except around a null.
    """
    whole = problem.channel.shape[1] // 4 * 4
    band = problem.channel[:, :whole]
    a, b, c, d = band.unflatten(1, (-1, 4)).unbind(2)
    heard = (nulled_links(band, problem.user_antennas) == 0).unflatten(1, (-1, 4)).all(2)
    heard = per_sample(heard / nonzero(heard.double().mean(1, keepdim=True)), 2)
    white = (abs2((d - a + 3 * (b - c)) * problem.links.unsqueeze(1)) * heard).mean((1, -1)) / 20
    variance = errors.diagonal(dim1=-2, dim2=-1).real.mean((1, -1))
    return (1 - white / nonzero(variance)).clamp(min=0)[:, None, ..., None, None]


def middle_rzf(problem: Bands, bundle: int) -> Tensor:
    """The paper's RZF baseline on each bundle's middle subcarrier, (S, B, L, N, K), at power 1.

    A user of several antennas listens along its strongest directions.
    """
    rows, aps, antennas = problem.channel.shape[2:]
    users, streams = problem.priority.shape[-1], problem.allowed.shape[-1]
    gains = in_bundles(problem.channel, middles(problem.channel, bundle, problem.user_antennas))
    gains = gains.to(torch.complex128) * problem.links.unsqueeze(1)
    if rows > users:
        blocks = gains.flatten(-2).unflatten(-2, (users, -1))
        directions = torch.linalg.eigh(blocks @ blocks.mH)[1].flip(-1)[..., : streams // users]
        gains = within_rank(directions, blocks).mH @ blocks
        gains = gains.flatten(-3, -2).unflatten(-1, (aps, antennas))
    allowed = problem.allowed.unsqueeze(1)
    return equal_power_rzf(gains * allowed.mT.unsqueeze(-1))
