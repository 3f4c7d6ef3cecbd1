"""Each option of the solver with values that matter, for any channel."""

import torch

from cfquant.problem.options import KEYWORDS
from tests.support import UNIT, rayleigh


def uniform(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def _values(channel, budget):
    *samples, users, aps, antennas = channel.shape
    root = rayleigh(*channel.shape, antennas, seed=3).to(channel.dtype) * channel.abs().mean()
    return {
        "plain": {},
        "sum-rate": {"objective": "sum-rate"},
        "max-min": {"objective": "max-min"},
        "fair": {"objective": "fair"},
        "init": {"init": 0.2 * rayleigh(*samples, aps, antennas, users, seed=1).to(channel.dtype)},
        "bits": {"bits": (7 * uniform(*samples, aps, users, seed=2)).long()},
        "ap_power": {"power": None, "ap_power": 0.5 + uniform(*samples, aps, seed=3)},
        "user_noise": {"noise": None, "user_noise": 0.05 + 0.1 * uniform(*samples, users, seed=4)},
        "ap_budget": {"ap_budget": budget / aps * (0.6 + uniform(*samples, aps, seed=5))},
        "priority": {"priority": 0.2 + 2 * uniform(*samples, users, seed=6)},
        "mask": {"mask": uniform(*samples, aps, users, seed=7) < 0.7},
        "antenna_power": {"antenna_power": (0.5 + uniform(*samples, aps, antennas)) / antennas},
        "error_cov": {"error_cov": 0.002 * root.mH @ root, "known_gain": False},
        "known_gain": {"error_cov": 0.002 * root.mH @ root, "known_gain": True},
        "phase_error": {"phase_error": 3 + 9 * uniform(*samples, aps, seed=8)},
    }


OPTIONS = (*_values(rayleigh(1, 1, 1), 1), "all")
assert set(KEYWORDS) - set(OPTIONS) == {"power", "noise"}, "a new option needs a row above"


def with_options(channel, budget, option):
    """The channel, the budget and the keywords, of which `objective` is the layer's own."""
    table, keywords = _values(channel, budget), dict(UNIT)
    for name in [name for name in table if name != "bits"] if option == "all" else [option]:
        keywords |= table[name]
    keywords = {name: value for name, value in keywords.items() if value is not None}
    return channel, None if option == "bits" else budget, keywords
