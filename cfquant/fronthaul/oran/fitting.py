"""Passes of shaped rounding on block floating point."""

from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.fronthaul.bands.bundles import at_nodes, for_bundles, middle_rzf
from cfquant.fronthaul.bands.problem import Bands, needed_effort
from cfquant.fronthaul.bands.slopes import Slopes
from cfquant.fronthaul.oran.weights import odds_of
from cfquant.problem.antenna_limits import demand
from cfquant.problem.plan import GAINS, START, Plan
from cfquant.solver.descent import (
    Descent,
    recombined,
    started,
    updated,
    user_rates,
    with_passes,
    with_precoder,
)
from cfquant.support.fields import present
from cfquant.support.tensors import abs2, nonzero, per_sample

# These were tuned on validation draws.
_PASSES, _BREADTH = 36, 8
_PASSES_A_CALL = 2  # where slopes or combiners follow them
_FRESH_STARTS = (1, 2)  # the calls before which a user who has lost its signal gets one again
_SILENT = 0.02  # of the users' mean rate
_LEAST_PRICE = 0.05  # of an AP at the start
_NO_COST_YET = 1e300


class Start(NamedTuple):
    """Where the passes begin."""

    precoder: Tensor  # (S, B, L, N, K)
    prices: Tensor  # (S, B, L): λ, over about its mean


class Fit:
    """The precoders (S, B, L, N, K) of S bands on O-RAN's grid, at power = noise = 1.

    All that goes in and out is on the CPU, and the passes run on the bands' device.

    Args:
        problem: the bands.
        bundle: the subcarriers that share a precoder.
        full_scale: the integer that stands for 1.0.
        start: by default RZF.
    """

    def __init__(self, problem: Bands, bundle: int, full_scale: int, start: Start | None) -> None:
        inputs, rows, self._entries, self._portions = at_nodes(problem, bundle)
        self._limits, self._device = problem.antenna_limits, problem.device
        self._slopes = Slopes(problem)
        # Bundles are independent, unless the users' slopes or combiners must follow the passes.
        self._is_steady = self._slopes.goal.linear and rows.antennas == 1
        self.precoder = middle_rzf(problem, bundle) if start is None else start.precoder
        aps, antennas, layers = self.precoder.shape[-3:]
        self._need = needed_effort(aps * antennas, layers)

        init, bits = self.precoder.to(self._device), self._each(problem.live_branches().long())
        held = {name: part.to(self._device).contiguous() for name, part in present(inputs).items()}
        inputs = inputs._replace(
            **held,
            init=init,
            bits=bits,
            antenna_power=None if self._limits is None else self._each(self._limits),
        )
        plan = Plan(START | GAINS, 1, "auto", "sum-rate", bundle=rows.bundle, streams=rows.streams)
        self._state = started(inputs, rows, plan._replace(grid="block", finest=1 / full_scale))
        if self._need < 1 and self._limits is None:  # few passes leave λ little time to settle
            loads = abs2(self.precoder).sum((-2, -1))
            guess = (loads / nonzero(loads.mean(-1, keepdim=True))).sqrt().clamp(min=_LEAST_PRICE)
            prices = (guess if start is None else start.prices).to(self._device)
            prices = prices.unsqueeze(-1).repeat_interleave(antennas, -1)
            self._state = updated(self._state, {"pass_prices": prices})

    def settle(self, width: Tensor, effort: float) -> None:
        """Round at these widths (S, L, K), and keep each band's best `precoder`."""
        passes = max(round(_PASSES * effort * self._need), 3)
        breadth = min(max(round(_BREADTH * effort), 4), 16)
        self._use(width)
        if self._is_steady:
            self._run(passes, breadth)
            self.precoder = self._state.iterate.best_precoder.cpu()
            return
        best = torch.full((len(width),), -torch.inf, dtype=torch.float64, device="cpu")
        self._follow()
        for done in range(max(passes // _PASSES_A_CALL, 3)):
            if done in _FRESH_STARTS and not self._slopes.goal.linear:
                self._use(width)
            self._run(_PASSES_A_CALL, breadth)
            precoder = self._state.iterate.precoder.cpu()
            value = self._follow() - 1e6 * (self._top_load(precoder).amax(-1) > 1)
            self.precoder = precoder.where(per_sample(value >= best, 4), self.precoder)
            best = best.maximum(value)

    def _each(self, values: Tensor) -> Tensor:
        """From (S, …) to (S, B, …) on the device."""
        return for_bundles(values.to(self._device), self._entries.shape[1])

    def _weighted(self) -> Descent:
        """The state, with the users' slopes as priorities."""
        rows = self._state.rows
        priority = self._each(
            self._slopes.weights.repeat_interleave(rows.streams, -1).tile(rows.bundle)
        )
        given, inputs = (
            x._replace(priority=priority) for x in (self._state.given, self._state.inputs)
        )
        return self._state.but(given=given, inputs=inputs)

    def _rates(self, precoder: Tensor | None = None) -> Tensor:
        """Each user's mean over the band (S, users), for the iterate or for any other precoder."""
        state = updated(self._state, {"odds": torch.zeros_like(self._state.iterate.odds)})
        if precoder is not None:
            state = recombined(with_precoder(state, precoder.to(state.iterate.precoder)))
        return (user_rates(state).cpu() * (self._portions * self._entries).unsqueeze(-1)).sum(1)

    def value(self, precoder: Tensor) -> Tensor:
        """The objective (S,) of any precoder."""
        return self._slopes.value(self._rates(precoder))

    def _follow(self) -> Tensor:
        """Bring the users' combiners and slopes up to date. Returns the objective (S,)."""
        self._state = recombined(self._state)
        self._slopes.follow(rates := self._rates())
        return self._slopes.value(rates)

    def _top_load(self, precoder: Tensor) -> Tensor:
        """That of the most loaded AP or antenna in each bundle, (S, B)."""
        limits = None if self._limits is None else self._limits.unsqueeze(1)
        return demand(abs2(precoder).sum(-1), limits).amax((-2, -1))

    def at_full_power(self, precoder: Tensor) -> Tensor:
        """A precoder with each bundle scaled to its most loaded AP's limit."""
        return precoder * per_sample(nonzero(self._top_load(precoder)).rsqrt(), 3)

    def _use(self, width: Tensor) -> None:
        """A new grid, on which the next pass takes all streams. Only the first expects errors."""
        bits, iterate = self._each(width.double()), self._state.iterate
        odds = odds_of(bits) * (bits > 0) * (iterate.best_precoder is None)
        fresh = dict.fromkeys(("grid_scales", "best_precoder", "best_grid_scales", "best_cost"))
        self._state = updated(self._state, {"fractional_bits": bits, "odds": odds, **fresh})
        if not self._slopes.goal.linear:
            self._revive(bits > 0)

    def _revive(self, carried: Tensor) -> None:
        """Give a beam to each user who is all but silent. No pass would bring it back."""
        state, streams = self._state, self._state.rows.streams
        precoder, received = state.iterate.precoder, state.iterate.received
        layers = precoder.shape[-1]
        rates = self._rates()
        silent = (rates < _SILENT * rates.mean(-1, keepdim=True)).repeat_interleave(streams, -1)
        # Its combiners may be zero, so this takes its first antennas.
        own = state.given.channel.unflatten(-3, (-1, state.rows.antennas))[..., :streams, :, :]
        beams = own.flatten(-4, -3)[..., :layers, :, :].movedim(-3, -1).conj()
        beams = beams * carried.unsqueeze(-2)
        gain = nonzero(abs2(beams).sum((-3, -2)))
        power = ((1 + abs2(received[..., :layers, :]).sum(-1)) / gain).clamp(max=1)  # an SINR of 1
        beams = beams * (self._each(silent) * (power / gain).sqrt())[..., None, None, :]
        self._state = recombined(with_precoder(state, precoder + beams))

    def _run(self, passes: int, breadth: int) -> None:
        state = self._weighted()
        if (cost := state.iterate.best_cost) is not None:  # it was for other slopes
            state = updated(state, {"best_cost": torch.full_like(cost, _NO_COST_YET)})
        self._state = with_passes(state, passes, breadth)
