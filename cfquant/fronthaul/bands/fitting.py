"""The solver's descent on all bundles of some bands, for an objective over each whole band."""

import torch
from torch import Tensor

from cfquant.fronthaul.bands.bundles import at_nodes, middle_rzf
from cfquant.fronthaul.bands.problem import Bands
from cfquant.fronthaul.bands.slopes import Slopes
from cfquant.problem.antenna_limits import demand
from cfquant.problem.options import Inputs
from cfquant.problem.plan import GAINS, START, Plan
from cfquant.problem.rows import Rows
from cfquant.solver.descent import Descent, recombined, started, updated, user_rates, with_precoder
from cfquant.support.tensors import abs2, nonzero, per_sample


class Fit:
    """The precoders (S, B, L, N, K) of S bands at power = noise = 1. A format steers it.

    Args:
        problem: the bands.
        bundle: the subcarriers that share a precoder.
        grid: one of `problem.shaping.GRIDS`.
        dtype, device: those of the passes. All that goes in and out is on the CPU.
        finest: the scale at the foot of the grid's ladder.
    """

    def __init__(
        self,
        problem: Bands,
        bundle: int,
        grid: str,
        dtype: torch.dtype,
        device: torch.device,
        finest: float = 1.0,
    ) -> None:
        gains, errors, entries, self._portions = at_nodes(problem, bundle)
        self.live, users = problem.live_branches(), problem.priority.shape[-1]
        streams, nodes = self.live.shape[-1] // users, gains.shape[2]
        self._entries, self._limits, self._device = entries, problem.antenna_limits, device
        self.slopes = Slopes(problem.objective, problem.priority, self.live.any(1)[:, ::streams])
        # Bundles are independent, unless the users' slopes or combiners must follow the passes.
        self.is_steady = self.slopes.goal.linear and gains.shape[3] == users
        self.precoder = middle_rzf(problem, bundle)

        channel = gains.unflatten(-1, problem.channel.shape[-2:]).flatten(2, 3)
        channel = channel.to(device, dtype).contiguous()
        if errors is not None:
            errors = (
                errors.expand(*gains.shape[:4], -1, -1, -1).flatten(2, 3).to(channel).contiguous()
            )
        ones = entries.new_ones(entries.shape, device=device)
        inputs = Inputs(channel, None, ones, ones, error_cov=errors, entries=entries.to(device))
        inputs = inputs._replace(init=self.precoder.to(channel), bits=self.each(self.live.long()))
        more = {
            "antenna_power": self._limits,
            "phase_error": problem.phase_error,
            "known_gain": problem.known_gain,
        }
        inputs = inputs._replace(
            **{name: self.each(x) for name, x in more.items() if x is not None}
        )
        plan = Plan(START | GAINS, 1, "auto", "sum-rate", bundle=nodes, streams=streams)
        rows = Rows(nodes, nodes, gains.shape[3] // users, streams)
        self.state = started(inputs, rows, plan._replace(grid=grid, finest=finest))

    def each(self, values: Tensor) -> Tensor:
        """From (S, …) to (S, B, …) on the device."""
        return values.to(self._device).unsqueeze(1).expand(*self._entries.shape, *values.shape[1:])

    def weighted(self, by_share: bool = False) -> Descent:
        """The state, with the users' slopes as priorities, perhaps times each bundle's share."""
        rows = self.state.rows
        priority = self.each(
            self.slopes.weights.repeat_interleave(rows.streams, -1).tile(rows.bundle)
        )
        if by_share:
            priority = priority * (self._portions * self._portions.shape[1]).unsqueeze(-1)
        given, inputs = (
            x._replace(priority=priority) for x in (self.state.given, self.state.inputs)
        )
        return self.state.but(given=given, inputs=inputs)

    def rates(self, precoder: Tensor | None = None) -> Tensor:
        """Each user's mean over the band (S, users), for the iterate or for any other precoder."""
        state = updated(self.state, {"odds": torch.zeros_like(self.state.iterate.odds)})
        if precoder is not None:
            state = recombined(with_precoder(state, precoder.to(state.iterate.precoder)))
        return self.over_band(user_rates(state))

    def over_band(self, rates: Tensor) -> Tensor:
        """From each bundle's rates (S, B, users) to their mean."""
        return (rates.cpu() * (self._portions * self._entries).unsqueeze(-1)).sum(1)

    def value(self, precoder: Tensor) -> Tensor:
        """The objective (S,) of any precoder."""
        return self.slopes.value(self.rates(precoder))

    def follow(self) -> Tensor:
        """Bring the users' combiners and slopes up to date. Returns the objective (S,)."""
        self.state = recombined(self.state)
        self.slopes.follow(rates := self.rates())
        return self.slopes.value(rates)

    def top_load(self, precoder: Tensor) -> Tensor:
        """That of the most loaded AP or antenna in each bundle, (S, B)."""
        limits = None if self._limits is None else self._limits.unsqueeze(1)
        return demand(abs2(precoder).sum(-1), limits).amax((-2, -1))

    def at_full_power(self, precoder: Tensor) -> Tensor:
        """A precoder with each bundle scaled to its most loaded AP's limit."""
        return precoder * per_sample(nonzero(self.top_load(precoder)).rsqrt(), 3)
