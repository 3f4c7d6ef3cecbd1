"""Bands that the library's own scenario does not give: cities, and Sionna's UMi."""

from pathlib import Path

import torch
from torch import Tensor

import cfquant

LIGHT = 299_792_458.0  # m/s


def ray_traced(path: Path, groups: int, users: int = 16) -> Tensor:
    """Groups (S, F, K, L, N) from a pool whose `H` is (user, subcarrier, ap, antenna)."""
    pool = cfquant.read_channels(path, "user subcarrier ap antenna", variable="H").channel
    return cfquant.draw_groups(pool, users, groups, seed=0)


def umi(
    scenario: cfquant.Scenario, setups: int, subcarriers: int, speed: float, lags: list[float]
) -> Tensor:
    """3GPP's street canyon at the scenario's positions, outdoors: (lags, S, F, K, L, N).

    Users head anywhere at `speed` m/s. Lags are in whole milliseconds, given in seconds.
    """
    import sionna.phy
    from sionna.phy.channel.tr38901 import PanelArray, UMi

    sionna.phy.config.seed = 0
    generator, carrier = torch.Generator().manual_seed(0), scenario.carrier
    arrays = (PanelArray(1, n, "single", "V", "omni", carrier) for n in (1, scenario.antennas))
    model = UMi(carrier, "low", *arrays, "downlink")
    drawn, steps = scenario.draw_setups(setups, seed=0), [round(1000 * lag) for lag in lags]
    bands = []
    for users, aps in zip(drawn.user_positions, drawn.ap_positions, strict=True):
        users, aps = _at_height(users, 1.5), _at_height(aps, 10.0)
        heading = 2 * torch.pi * torch.rand(scenario.users, generator=generator)
        velocity = _at_height(speed * torch.stack([heading.cos(), heading.sin()], -1), 0.0)
        indoors = torch.zeros(1, scenario.users, dtype=torch.bool)
        model.set_topology(users, aps, 0 * users, 0 * aps, velocity, indoors)
        gains, delays = model(max(steps) + 1, 1000.0)
        # Sionna counts delays from each link's first path, which hides how APs turn in phase.
        delays = delays.double() + torch.cdist(users, aps).unsqueeze(-1) / LIGHT
        gains = gains[0, :, 0][..., steps].movedim(-1, 0)
        bands.append(
            cfquant.band_from_paths(
                gains, delays, subcarriers=subcarriers, spacing=scenario.spacing
            )
        )
    return torch.stack(bands, 1)


def _at_height(places: Tensor, height: float) -> Tensor:
    return torch.nn.functional.pad(places.float(), (0, 1), value=height)[None]
