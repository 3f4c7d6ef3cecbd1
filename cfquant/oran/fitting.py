"""Passes of shaped rounding on block floating point, for an objective over the whole band."""

import dataclasses

import torch
from torch import Tensor

from cfquant.codec.band.bundles import at_nodes, middle_rzf
from cfquant.codec.band.objectives import Objective
from cfquant.codec.problem import Problem
from cfquant.core.antenna_limits import demand
from cfquant.core.options import Inputs
from cfquant.core.plan import APPRAISE, GAINS, ROUND, START, Plan
from cfquant.core.rows import Rows
from cfquant.core.tensors import abs2, nonzero, per_sample
from cfquant.ops.state import (
    State,
    recombined,
    started,
    updated,
    user_rates,
    with_passes,
    with_precoder,
)
from cfquant.oran.widths import Allowance, choose_widths, odds_of

# These were tuned on validation draws.
_NARROWING, _PASSES, _BREADTH = 8, 36, 8  # rounds in which the bytes fall to their limit; and after
_PASSES_A_CALL = 2  # where slopes or combiners follow them
_NO_COST_YET = 1e300


class Fit:
    """The precoders (S, B, L, N, K) of S bands at power = noise = 1, as they improve.

    Args:
        problem: the bands.
        bundle: the subcarriers that share a precoder.
        antenna_limits: (S, L, N), as shares of the radio's power.
        full_scale: the integer that stands for 1.0.
        device: where the passes run. All that goes in and out is on the CPU.
    """

    def __init__(
        self,
        problem: Problem,
        bundle: int,
        antenna_limits: Tensor | None,
        full_scale: int,
        device: torch.device,
    ) -> None:
        gains, errors, entries, portions = at_nodes(problem, bundle)
        live, users = problem.live_branches(), problem.priority.shape[-1]
        streams, nodes = live.shape[-1] // users, gains.shape[2]
        self._shares, self._limits, self._device = portions * entries, antenna_limits, device
        self._objective = Objective(problem.objective, problem.priority, live.any(1)[:, ::streams])
        # Bundles are independent, unless the users' slopes or combiners must follow the passes.
        self._at_once = problem.objective == "sum-rate" and gains.shape[3] == users
        self.precoder = middle_rzf(problem, bundle)

        channel = gains.unflatten(-1, problem.channel.shape[-2:]).flatten(2, 3).to(device)
        if errors is not None:
            errors = errors.expand(*gains.shape[:4], -1, -1, -1).flatten(2, 3).to(device)
        ones = channel.real.new_ones(entries.shape)
        inputs = Inputs(channel, None, ones, ones, error_cov=errors, entries=entries.to(device))
        inputs = inputs._replace(bits=self._for_bundles(live.long()))
        if antenna_limits is not None:
            inputs = inputs._replace(antenna_power=self._for_bundles(antenna_limits))
        plan = Plan(START | GAINS, 1, "auto", "sum-rate", bundle=nodes, streams=streams)
        plan = plan._replace(grid="block", finest=1 / full_scale)
        rows = Rows(nodes, nodes, gains.shape[3] // users, streams)
        self._state = started(inputs, rows, plan, "fixed")
        self._state = with_precoder(self._state, self.precoder.to(device))

    def narrow(self, width: Tensor, allowance: Allowance, effort: float) -> Tensor:
        """From these first widths (S, L, K) to those that the bytes allow."""
        rounds = max(round(_NARROWING * min(effort, 4)), 2)
        for done in range(rounds):
            self._use(width)
            if not self._at_once:
                self._follow()
            self._run(1, 1, ROUND | APPRAISE)
            iterate = self._state._iterate
            exposure, saliency = iterate.exposure.sum(1).cpu(), iterate.saliency.sum(1).cpu()
            width = choose_widths(width, exposure, saliency, allowance, (done + 1) / rounds)
        return width

    def settle(self, width: Tensor, effort: float) -> None:
        """Round at these widths (S, L, K), and keep each band's best `precoder`."""
        passes, breadth = max(round(_PASSES * effort), 3), min(max(round(_BREADTH * effort), 4), 16)
        self._use(width)
        if self._at_once:
            self._run(passes, breadth)
            self.precoder = self._state.precoder.cpu()
            return
        best = torch.full((len(width),), -torch.inf, dtype=torch.float64, device="cpu")
        self._follow()
        for _ in range(max(passes // _PASSES_A_CALL, 3)):
            self._run(_PASSES_A_CALL, breadth)
            precoder = self._state._iterate.precoder.cpu()
            value = self._follow() - 1e6 * (self._top_load(precoder).amax(-1) > 1)
            self.precoder = precoder.where(per_sample(value >= best, 4), self.precoder)
            best = best.maximum(value)

    def value(self, precoder: Tensor) -> Tensor:
        """The objective (S,) of any precoder."""
        state = recombined(with_precoder(self._state, precoder.to(self._device)))
        return self._objective.value(self._rates(state))

    def at_full_power(self) -> Tensor:
        """The precoder with each bundle scaled to its most loaded radio's limit."""
        return self.precoder * per_sample(nonzero(self._top_load(self.precoder)).rsqrt(), 3)

    def _top_load(self, precoder: Tensor) -> Tensor:
        limits = None if self._limits is None else self._limits.unsqueeze(1)
        return demand(abs2(precoder).sum(-1), limits).amax((-2, -1))

    def _for_bundles(self, values: Tensor) -> Tensor:
        return (
            values.to(self._device)
            .unsqueeze(1)
            .expand(-1, self._shares.shape[1], *values.shape[1:])
        )

    def _rates(self, state: State) -> Tensor:
        """Each user's mean over the band, (S, users)."""
        exact = updated(state, {"odds": torch.zeros_like(state._iterate.odds)})
        return (user_rates(exact).cpu() * self._shares.unsqueeze(-1)).sum(1)

    def _follow(self) -> Tensor:
        """Bring the users' combiners and slopes up to date. Returns the objective (S,)."""
        self._state = recombined(self._state)
        self._objective.follow(rates := self._rates(self._state))
        return self._objective.value(rates)

    def _use(self, width: Tensor) -> None:
        """A new grid, on which the next pass takes all streams. Only the first expects errors."""
        bits, iterate = self._for_bundles(width.double()), self._state._iterate
        odds = odds_of(bits) * (bits > 0) * (iterate.best is None)
        fresh = dict.fromkeys(("units", "best", "best_units", "best_cost"))
        self._state = updated(self._state, {"fractional_bits": bits, "odds": odds, **fresh})

    def _run(self, passes: int, breadth: int, stages: int = ROUND) -> None:
        state, rows = self._state, self._state._rows
        slopes = self._objective.slopes.repeat_interleave(rows.streams, -1).tile(rows.bundle)
        priority = {"priority": self._for_bundles(slopes)}
        state = dataclasses.replace(
            state,
            _given=state._given._replace(**priority),
            _inputs=state._inputs._replace(**priority),
        )
        if (cost := state._iterate.best_cost) is not None:  # it was for other slopes
            state = updated(state, {"best_cost": torch.full_like(cost, _NO_COST_YET)})
        self._state = with_passes(state, passes, breadth, stages=stages)
