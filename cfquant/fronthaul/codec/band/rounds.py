"""One round of the band encoder: the moves, the solver's pass and the verdict. And each AP's λ."""

import numpy as np
import torch
from torch import Tensor

from cfquant.backends.simd.threads import run_in_threads
from cfquant.fronthaul.bands.fitting import Fit
from cfquant.fronthaul.bands.problem import Bands
from cfquant.fronthaul.codec import model
from cfquant.fronthaul.codec.band import moves
from cfquant.fronthaul.codec.band.contents import new_contents, recount
from cfquant.fronthaul.codec.costs import costs_for
from cfquant.problem.plan import PROPOSE
from cfquant.solver.descent import recombined, run_stage, updated
from cfquant.support.tensors import abs2

# These were tuned on validation draws.
_BREADTH = 6
_LOAD, _LOAD_LEEWAY = 0.97, 1.5  # what an AP aims at, and may reach until the limits are strict
_SETTLING_GAIN, _POLISHING_GAIN = 0.6, 0.2  # of λ in the load, which falls as fast as 1/λ²


class Rounds(Fit):
    """A fit on the codec's grid, with the packets' `contents`. Only `open_links` (S, L) send."""

    def __init__(self, problem: Bands, bundle: int, precise: bool, open_links: np.ndarray) -> None:
        dtype = torch.complex128 if precise else torch.complex64
        super().__init__(problem.reversed(), bundle, "uniform", dtype, torch.device("cpu"))
        samples, bundles, aps, antennas, users = self.precoder.shape
        self.costs = costs_for((antennas * users).bit_length(), True)
        self.contents, iterate = new_contents(*self.precoder.shape), self.state.iterate
        self._allowed = self.live.numpy() & open_links[..., None]
        self.contents.classes[:] = 1
        self.keep_only(self._allowed[:, None])
        # See `problem.plan.Iterate`.
        self._pass_prices, self._rounds = np.ones((samples, bundles, aps)), 0
        self._note_prices(iterate.rate, iterate.weight, torch.ones_like(iterate.rate))
        branches, real = self.contents.classes.shape, iterate.rate.numpy().dtype
        self.search = moves.Progress(
            *self._core_arrays(),
            loads=abs2(iterate.precoder).sum((-2, -1)).double().numpy(),
            worth=np.zeros(branches),
            trial=np.zeros(branches, np.int32),
            bits=np.zeros(branches, real),
            loading=np.zeros(branches, real),
            revived=np.zeros((samples, bundles), np.int32),
            random=np.ones((samples, 1), np.uint64),
        )

    def keep_only(self, sent: np.ndarray) -> None:
        """Take all other branches (S, B, L, K) out of the packets."""
        self.contents.classes[:] *= sent
        recount(self.contents, self.costs)

    def steps(self) -> np.ndarray:
        """Each antenna's (S, L, N), in the format's order."""
        contents, antennas = self.contents, self.precoder.shape[-2]
        return model.steps_of(contents.exponent, contents.ramp, antennas, self.costs.tables)

    def run(
        self,
        price: np.ndarray,
        limits: np.ndarray,
        active: np.ndarray,
        afresh: bool,
        strict: bool = False,
    ) -> np.ndarray:
        """A round on these `moves.Terms`. Returns the mean pivots (S, L, N); 0 if idle."""
        if self.state.rows.antennas > 1:
            self.state = recombined(updated(self.state, {"odds": 0 * self.state.iterate.odds}))
            self.search = moves.Progress._make([*self._core_arrays(), *self.search[3:]])
        given, steps, state = (self.contents, self.search), self.steps(), self.weighted(True)
        multipliers = self._pass_prices * self._multiplier
        most_load = 1.0 if strict else _LOAD_LEEWAY
        terms = moves.Terms(
            steps, self._allowed, price, multipliers, limits, most_load, afresh, active
        )
        run_in_threads(lambda *rows: moves.choose(*rows, *given, terms), len(steps), 1)

        bits, antennas = torch.from_numpy(self.search.bits), state.iterate.diagonals
        found = run_stage(
            state,
            PROPOSE,
            {"passes": 1, "passed": self._rounds, "breadth": _BREADTH},
            bits=None,
            fractional_bits=bits,
            loading=torch.from_numpy(self.search.loading),
            grid_scales=torch.ones_like(bits),
            grid_factors=self.each(torch.from_numpy(steps).flip(-1)).to(antennas),
            pass_prices=torch.from_numpy(self._pass_prices)
            .unsqueeze(-1)
            .expand_as(antennas)
            .to(antennas),
        )
        self._note_prices(found["rate"], found["weight"], state.inputs.priority)
        answers = (found[name].numpy() for name in moves.Proposal._fields[:-2])
        new, costs = moves.Proposal._make([*answers, self._slopes, self._nats]), self.costs
        run_in_threads(lambda *rows: moves.judge(*rows, *given, costs, terms, new), len(steps), 1)
        if not self.slopes.goal.linear:
            rates = state.rows.over_subcarriers(found["rate"], state.inputs)
            self.slopes.follow(
                self.over_band(rates.unflatten(-1, (-1, state.rows.streams)).sum(-1))
            )
        self._rounds += 1
        sums = (new.error_costs.sum(-1) * self._nats[..., None, None]).sum(1)[..., ::-1]
        return sums / np.maximum((self.search.trial > 0).sum((1, 3)), 1)[..., None]

    def settle_power(self) -> None:
        """Shift λ to the most loaded APs, and scale each bundle so that their load is right."""
        loads = self.search.loads
        mean = (self._pass_prices * self.search.loads).mean(-1, keepdims=True)
        mean = np.where(mean > 0, mean, 1.0)
        if self._rounds:
            self._move_pass_prices((loads / mean).clip(0.1, 10) ** _SETTLING_GAIN)
            self._pass_prices /= self._pass_prices.mean(-1, keepdims=True)
        factor = _LOAD / np.maximum(mean, loads.max(-1, keepdims=True) / 4)
        loads *= factor
        self.search.received[:] *= np.sqrt(factor)[..., None]
        self.search.precoder[:] *= np.sqrt(factor)[..., None, None]

    def polish_power(self, strict: bool) -> None:
        """Move each λ toward the right load, and further where a `strict` limit is broken."""
        loads, aim = self.search.loads, (1 + _LOAD) / 2 if strict else _LOAD
        factors = (loads / aim).clip(0.3, 3) ** _POLISHING_GAIN
        # At a low SINR a rate is nearly linear in the power, which then jumps with λ.
        self._move_pass_prices(
            (factors * np.where(strict & (loads > 1), 1.1, 1)) ** self._saturation
        )

    def _move_pass_prices(self, factors: np.ndarray) -> None:
        """An idle AP keeps its λ. With none, any branch that it tried would overload it."""
        factors = np.where(self.search.loads > 1e-12, factors, 1)
        self._pass_prices = (self._pass_prices * factors).clip(1e-3, 1e9)

    def _core_arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        iterate = self.state.iterate
        channel = self.state.inputs.channel.to(iterate.precoder).contiguous()
        return channel.numpy(), iterate.precoder.numpy(), iterate.received.numpy()

    def _note_prices(self, rate: Tensor, weight: Tensor, slopes: Tensor | None) -> None:
        """The solver's weights are WMMSE's over the mean of 1 + SINR: its unit of utility."""
        assert slopes is not None
        counted, weights = self._entries.numpy() * self.precoder.shape[-1], weight.double().numpy()
        sinr, total = np.exp2(rate.double().numpy()) - 1, weights.sum(-1, keepdims=True)
        self._nats, self._slopes = 1 + sinr.sum(-1) / counted, slopes.contiguous().numpy()
        mean = total / self.precoder.shape[2]
        self._multiplier = np.where(mean > 1e-30, mean, 1.0) * self._nats[..., None]  # at price 1
        self.total_slope = (self._slopes * sinr / (1 + sinr)).sum((1, 2))  # in the log of all SINRs
        saturation = (weights * sinr / (1 + sinr)).sum(-1, keepdims=True) / (total + 1e-100)
        self._saturation = np.maximum(saturation, 0.02)
