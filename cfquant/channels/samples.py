"""Whatever a scenario draws, behind one sample axis."""

from typing import Any

from torch import Tensor

from cfquant.channels.scenario import Scenario

Samples = dict[str, Tensor]  # "channel", and perhaps "estimate" and "error_cov", each (S, ...)


def draw_samples(
    scenario: Scenario, setups: int, each: int, subcarriers: int | None, **settings: Any
) -> Samples:
    """`each` realizations of one setup after another. `settings` are as for `Scenario.draw`."""
    if scenario.has_estimates:
        drawn = vars(scenario.draw_estimates(setups, each, subcarriers, **settings))
    elif subcarriers:
        drawn = {"channel": scenario.draw_band(setups, each, subcarriers, **settings)}
    else:
        drawn = {"channel": scenario.draw(setups, each, **settings)}
    return {name: x.expand(setups, each, *x.shape[2:]).flatten(0, 1) for name, x in drawn.items()}
