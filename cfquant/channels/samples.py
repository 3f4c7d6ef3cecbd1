"""Whatever a scenario draws, behind one sample axis."""

import dataclasses
from typing import Any

from torch import Tensor

from cfquant.channels.prediction import MOST_STEPS, predict
from cfquant.channels.scenario import Scenario
from cfquant.problem.arguments import check_count

# "channel", and perhaps "estimate", "error_cov" and "history", each (S, ...)
Samples = dict[str, Tensor]


def draw_samples(
    scenario: Scenario,
    setups: int,
    each: int,
    subcarriers: int | None,
    history: int | None = None,
    **settings: Any,
) -> Samples:
    """`each` realizations of one setup after another. `settings` are as for `Scenario.draw`.

    With `history`, each comes with that many earlier measurements, the scenario's `lag` apart.
    They have no phase errors yet, since the tools draw those for a user's file too.
    """
    scenario = dataclasses.replace(scenario, phase_error=0.0)
    if history:
        check_history(scenario, history)
        series = scenario.draw_series(
            setups,
            each,
            steps=history + 1,
            interval=scenario.lag,
            subcarriers=subcarriers,
            **settings,
        )
        true, measured = series.channel.flatten(0, 1), series.measured.flatten(0, 1)
        known = {"doppler": series.doppler, "noise": series.noise, "coherent": True}
        return from_series(true, measured, **known)
    if scenario.has_estimates:
        drawn = vars(scenario.draw_estimates(setups, each, subcarriers, **settings))
    elif subcarriers:
        drawn = {"channel": scenario.draw_band(setups, each, subcarriers, **settings)}
    else:
        drawn = {"channel": scenario.draw(setups, each, **settings)}
    return {name: x.expand(setups, each, *x.shape[2:]).flatten(0, 1) for name, x in drawn.items()}


def from_series(channel: Tensor, measured: Tensor | None, **known: Any) -> Samples:
    """The last step of each series (S, T + 1, ...), predicted from the measurements before it.

    Without measurements, the true past is used. `known` are keywords of `predict`.
    """
    history = (channel if measured is None else measured)[:, :-1]
    forecast = predict(history, bands=channel.ndim == 6, **known)
    return {
        "channel": channel[:, -1].contiguous(),
        "estimate": forecast.estimate,
        "error_cov": forecast.error_cov,
        "history": history,
    }


def check_history(scenario: Scenario, history: int) -> None:
    """Refuse a scenario from which no history can be drawn and predicted."""
    if check_count("history", history) > MOST_STEPS:
        raise ValueError(f"a history has at most {MOST_STEPS} steps, got {history}")
    if not scenario.lag:
        raise ValueError("a history needs the scenario's lag: the seconds between its measurements")
    if scenario.estimate_every > 1:
        raise ValueError("a history needs a measurement on each subcarrier, so estimate_every=1")
    if scenario.pilots and scenario.pilots < scenario.shape[0]:
        raise ValueError(
            f"a history needs a pilot for each of the {scenario.shape[0]} users' antennas, since "
            f"the predictor cannot tell apart those who share one; there are {scenario.pilots}"
        )
