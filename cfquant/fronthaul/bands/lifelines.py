"""One branch for each user, which an objective that serves all sends before any other."""

import numpy as np
from scipy.optimize import linear_sum_assignment

_USELESS, _CROWDED = 1e6, 1e4  # costs, beside the logarithm of a branch's worth


def lifelines(worth: np.ndarray, slots: np.ndarray, streams: int) -> np.ndarray:
    """Which branches (S, B, L, K) to keep: each user's of most `worth`, if any has some.

    A link takes no more of them than its `slots` (S, L), as long as another link has room.
    """
    samples, bundles, aps, _ = worth.shape
    by_user = worth.reshape(samples, bundles, aps, -1, streams).transpose(0, 3, 2, 1, 4)
    by_user = by_user.reshape(*by_user.shape[:3], -1)
    best, users = by_user.max(-1), by_user.shape[1]
    links = best.argmax(-1)
    for s in np.flatnonzero(((links[..., None] == np.arange(aps)).sum(1) > slots).any(-1)):
        costs = np.where(best[s] > 0, -np.log(best[s] + 1e-300), _USELESS)
        costs = costs[..., None] + _CROWDED * (np.arange(users) >= slots[s, :, None])
        links[s] = linear_sum_assignment(costs.reshape(users, -1))[1] // users
    s, user = np.indices(links.shape)
    bundle, stream = np.divmod(by_user[s, user, links].argmax(-1), streams)
    chosen = np.zeros(worth.shape, bool)
    chosen[s, bundle, links, user * streams + stream] = best[s, user, links] > 0
    return chosen
