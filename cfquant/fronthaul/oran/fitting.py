"""Passes of shaped rounding on block floating point."""

import torch
from torch import Tensor

from cfquant.fronthaul.bands.fitting import Fit
from cfquant.fronthaul.bands.problem import Bands
from cfquant.fronthaul.oran.widths import Allowance, choose_widths, odds_of
from cfquant.problem.plan import APPRAISE, ROUND
from cfquant.solver.descent import recombined, updated, with_passes, with_precoder
from cfquant.support.tensors import abs2, nonzero, per_sample

# These were tuned on validation draws.
_NARROWING, _PASSES, _BREADTH = 8, 36, 8  # rounds in which the bytes fall to their limit; and after
_PASSES_A_CALL = 2  # where slopes or combiners follow them
_FRESH_STARTS = (1, 2)  # the calls before which a user who has lost its signal gets one again
_SILENT = 0.02  # of the users' mean rate
_NO_COST_YET = 1e300


class BlockFit(Fit):
    """A fit whose `precoder` is each band's best on O-RAN's grid. `full_scale` stands for 1.0."""

    def __init__(self, problem: Bands, bundle: int, full_scale: int) -> None:
        super().__init__(problem, bundle, "block", torch.complex128, problem.device, 1 / full_scale)

    def narrow(self, width: Tensor, allowance: Allowance, effort: float) -> Tensor:
        """From these first widths (S, L, K) to those that the bytes allow."""
        rounds = max(round(_NARROWING * min(effort, 4)), 2)
        for done in range(rounds):
            self._use(width)
            if not self.is_steady:
                self.follow()
            self._run(1, 1, ROUND | APPRAISE)
            iterate = self.state.iterate
            full_error_cost = iterate.full_error_cost.sum(1).cpu()
            drop_cost = iterate.drop_cost.sum(1).cpu()
            drop_cost = self.slopes.with_lifelines(drop_cost, width > 0)
            width = choose_widths(width, full_error_cost, drop_cost, allowance, (done + 1) / rounds)
        return width

    def settle(self, width: Tensor, effort: float) -> None:
        """Round at these widths (S, L, K), and keep each band's best `precoder`."""
        passes, breadth = max(round(_PASSES * effort), 3), min(max(round(_BREADTH * effort), 4), 16)
        self._use(width)
        if self.is_steady:
            self._run(passes, breadth)
            self.precoder = self.state.iterate.best_precoder.cpu()
            return
        best = torch.full((len(width),), -torch.inf, dtype=torch.float64, device="cpu")
        self.follow()
        for done in range(max(passes // _PASSES_A_CALL, 3)):
            if done in _FRESH_STARTS and not self.slopes.goal.linear:
                self._use(width)
            self._run(_PASSES_A_CALL, breadth)
            precoder = self.state.iterate.precoder.cpu()
            value = self.follow() - 1e6 * (self.top_load(precoder).amax(-1) > 1)
            self.precoder = precoder.where(per_sample(value >= best, 4), self.precoder)
            best = best.maximum(value)

    def _use(self, width: Tensor) -> None:
        """A new grid, on which the next pass takes all streams. Only the first expects errors."""
        bits, iterate = self.each(width.double()), self.state.iterate
        odds = odds_of(bits) * (bits > 0) * (iterate.best_precoder is None)
        fresh = dict.fromkeys(("grid_scales", "best_precoder", "best_grid_scales", "best_cost"))
        self.state = updated(self.state, {"fractional_bits": bits, "odds": odds, **fresh})
        if not self.slopes.goal.linear:
            self._revive(bits > 0)

    def _revive(self, carried: Tensor) -> None:
        """Give a beam to each user who is all but silent. No pass would bring it back."""
        state, streams = self.state, self.state.rows.streams
        precoder, received = state.iterate.precoder, state.iterate.received
        layers = precoder.shape[-1]
        rates = self.rates()
        silent = (rates < _SILENT * rates.mean(-1, keepdim=True)).repeat_interleave(streams, -1)
        # Its combiners may be zero, so this takes its first antennas.
        own = state.given.channel.unflatten(-3, (-1, state.rows.antennas))[..., :streams, :, :]
        beams = own.flatten(-4, -3)[..., :layers, :, :].movedim(-3, -1).conj()
        beams = beams * carried.unsqueeze(-2)
        gain = nonzero(abs2(beams).sum((-3, -2)))
        power = ((1 + abs2(received[..., :layers, :]).sum(-1)) / gain).clamp(max=1)  # an SINR of 1
        beams = beams * (self.each(silent) * (power / gain).sqrt())[..., None, None, :]
        self.state = recombined(with_precoder(state, precoder + beams))

    def _run(self, passes: int, breadth: int, stages: int = ROUND) -> None:
        state = self.weighted()
        if (cost := state.iterate.best_cost) is not None:  # it was for other slopes
            state = updated(state, {"best_cost": torch.full_like(cost, _NO_COST_YET)})
        self.state = with_passes(state, passes, breadth, stages=stages)
