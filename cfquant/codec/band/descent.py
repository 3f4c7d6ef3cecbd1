"""Passes over the streams of all bundles, with the weights and each AP's λ set between them."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from cfquant.codec.band import receivers, streams
from cfquant.codec.band.bundles import at_nodes, middle_rzf
from cfquant.codec.band.objectives import Objective
from cfquant.codec.problem import Problem
from cfquant.core.tensors import abs2, nonzero, per_sample
from cfquant.quantizer.compiled import codebooks
from cfquant.simd.threads import as_rows, run_in_threads

# These were tuned on validation draws.
_STIFFNESS = 2.5  # see `receivers.softness_of`
_SETTLING_GAIN = 0.6  # of λ in the load, which falls at most as fast as 1/λ²
_LEAST_SHARE = 1e-3  # of the mean λ
_LEEWAY = 1.5  # times the limits, which a move may reach until they are strict
_MOST_GRAM_ENTRIES = 2**26  # K·(L·N)², which is a gibibyte for each thread


def check_size(problem: Problem) -> None:
    """Refuse a network whose streams' matrices would not fit into memory."""
    antennas, count = math.prod(problem.channel.shape[-2:]), problem.allowed.shape[-1]
    if count * antennas**2 > _MOST_GRAM_ENTRIES:
        raise ValueError(
            f"a band's streams × (APs × antennas)² is {count * antennas**2:,}, "
            f"but the limit is {_MOST_GRAM_ENTRIES:,}"
        )


class Descent:
    """The precoders (S, B, L, N, K) of S bands at power = noise = 1, as they improve.

    While it *settles*, every stream is rounded afresh in each pass, so the grid may change. While
    it *polishes*, a move is kept only if it gains. `run` is given the grid, as a compiled entry.

    Args:
        problem: the bands.
        bundle: the subcarriers that share a precoder.
        antenna_limits: (S, L, N), as shares of the AP's power.
    """

    def __init__(self, problem: Problem, bundle: int, antenna_limits: Tensor | None = None) -> None:
        self.precoder = middle_rzf(problem, bundle).contiguous()
        self.pivots = torch.zeros_like(self.precoder.real)  # see `streams.Pass`, as for the next
        self.saliency = torch.zeros_like(self.pivots[..., 0, :])
        self._gains, self._errors, self._entries, self._portions = at_nodes(problem, bundle)
        samples, bundles, aps, antennas, count = self.precoder.shape
        self._limits = self.pivots.new_full((samples, bundles, aps, antennas + 1), math.inf)
        self._limits[..., -1] = 1
        if antenna_limits is not None:
            self._limits[..., :-1] = antenna_limits.unsqueeze(1)
        self._shares = self._limits.isfinite().double()  # of Σ λ·limit
        self._total = self.pivots.new_ones((samples, bundles))  # that sum, which is Σ weights
        self._saturation = self._total  # the mean of SINR/(1 + SINR)
        self._shares /= self._shares.sum((-2, -1), keepdim=True)
        self.live, self._users = problem.live_branches(), problem.priority.shape[-1]
        servable = self.live.any(1)[:, :: count // self._users]
        self._objective, self._passes = Objective(problem.objective, problem.priority, servable), 0
        self._words = streams.room_words(self._gains.shape[2], count, aps, antennas)
        self._reception: receivers.Reception | None = None

    def loads(self) -> Tensor:
        """Each antenna's and then the AP's power over its limit, (S, B, L, N + 1)."""
        each = abs2(self.precoder).sum(-1)
        return torch.cat([each, each.sum(-1, keepdim=True)], -1) / self._limits

    def settle_power(self, aim: float | Tensor) -> None:
        """Shift λ to the most loaded APs, and scale each bundle so that their load is `aim`."""
        loads = self.loads()
        mean = nonzero((self._shares * loads).sum((-2, -1), keepdim=True))
        if self._passes:
            self._move_shares((loads / mean).clamp(0.1, 10) ** _SETTLING_GAIN)
            self._shares /= self._shares.sum((-2, -1), keepdim=True)
        level = mean.maximum(loads.amax((-2, -1), keepdim=True) / 4)
        self.replace(self.precoder * per_sample(aim / level, 1).sqrt())

    def polish_power(self, aim: float | Tensor, gain: float, push: float) -> None:
        """Move each λ toward a load of `aim`, and by a further factor where it is above 1."""
        loads = self.loads()
        # At a low SINR a rate is nearly linear in the power, which then jumps with λ.
        factors = (loads / aim).clamp(0.3, 3) ** gain * torch.where(loads > 1, push, 1.0)
        self._move_shares(factors ** per_sample(self._saturation, 2))

    def _move_shares(self, factors: Tensor) -> None:
        """An idle AP keeps its λ. With none, any branch that it tried would overload it."""
        factors = factors.where(self.loads() > 0, 1.0)
        self._shares = (self._shares * factors).clamp(_LEAST_SHARE / self._shares.shape[-2], 1e12)

    def replace(self, precoder: Tensor) -> None:
        """Go on from another precoder."""
        self.precoder, self._reception = precoder.contiguous(), None

    def value(self, precoder: Tensor | None = None) -> Tensor:
        """The objective (S,) of the present precoder, or of another one."""
        return self._objective.value(self._rates(self._receive(precoder)))

    def at_full_power(self) -> Tensor:
        """The precoder with each bundle scaled to its most loaded AP's limit."""
        return self.precoder * per_sample(nonzero(self.loads().amax((-2, -1))).rsqrt(), 3)

    def worth_of(self, utility: Tensor) -> Tensor:
        """About what this much of a pass's utility adds to the objective (S,)."""
        bits = utility / (math.log(2) * self.precoder.shape[1])
        return bits * self._objective.scale(self._rates(self._receive()))

    def total_slope(self) -> Tensor:
        """The slope (S,) of a pass's utility in the log of all SINRs together."""
        sinr, bundles = self._receive().sinr, self.precoder.shape[1]
        return bundles * (self._user_means(sinr / (1 + sinr)) * self._objective.slopes).sum(-1)

    def diagonals(self) -> Tensor:
        """The paper's D_l, (S, L), summed over antennas and bundles: how well each AP is heard."""
        reception = self._receive()
        weights = receivers.weights_of(reception, self.pivots.new_ones(1))
        heard = (weights.unsqueeze(-1) * abs2(reception.rows)).sum((1, 2, 3))
        return heard.unflatten(-1, self.precoder.shape[2:4]).sum(-1)

    def run(
        self,
        entry: Callable[..., None],
        grid: tuple,
        moves: int | Tensor,
        *,
        afresh: bool = False,
        strict: bool = False,
    ) -> None:
        """One pass, with this many moves (S, B) for each stream. See `streams.Pass`."""
        reception, (samples, bundles, aps, antennas, count) = self._receive(), self.precoder.shape
        self._objective.follow(self._rates(reception))
        slopes = self._objective.slopes.repeat_interleave(count // self._users, -1)
        slopes = slopes.unsqueeze(1) * (bundles * self._portions).unsqueeze(-1)
        weights = receivers.weights_of(reception, slopes)
        errors = self.precoder.new_zeros((samples, bundles, aps, antennas, antennas))
        if self._errors is not None:
            errors = receivers.error_gram(reception, weights, self._errors)
        if afresh:  # while polishing, a λ that followed the weights would swing at a low SNR
            total, silent = weights.sum((-2, -1)), slopes.sum(-1) * self._entries + 1e-30
            self._total = total.where(total > 0, silent)
            saturations = (weights * reception.sinr / (1 + reception.sinr)).sum((-2, -1))
            self._saturation = (saturations / self._total).clamp(min=0.02)
        multipliers = self._shares / self._limits * per_sample(self._total, 2)
        self._passes += 1
        job = streams.Pass(
            rows=as_rows(reception.rows, 3),
            entries=self._entries.flatten().numpy(),
            weights=as_rows(weights, 2),
            disturbance=as_rows(reception.disturbance, 2),
            slopes=as_rows(slopes, 1),
            softness=as_rows(receivers.softness_of(reception, _STIFFNESS), 1),
            errors=as_rows(errors, 3),
            multipliers=as_rows(multipliers[..., :-1] + multipliers[..., -1:], 2),
            limits=as_rows(self._limits * (1 if strict else _LEEWAY), 2),
            seeds=np.tile(np.arange(bundles, dtype=np.uint64), samples) << 20 | self._passes,
            precoder=as_rows(self.precoder, 3),
            pivots=as_rows(self.pivots, 3),
            saliency=as_rows(self.saliency, 2),
            moves=torch.as_tensor(moves, device="cpu")
            .expand(samples, bundles)
            .flatten()
            .numpy()
            .copy(),
            afresh=afresh,
        )

        def work(first: int, last: int) -> None:
            memory = streams.LAYOUT.memory(self._words, np.float64)
            entry(self._words, memory, first, last, job, grid, codebooks())

        run_in_threads(work, samples * bundles, least_share=1)
        self._reception = None

    def _receive(self, precoder: Tensor | None = None) -> receivers.Reception:
        if precoder is not None:
            return receivers.receive(self._gains, precoder, self._errors, self._users)
        self._reception = self._reception or self._receive(self.precoder)
        return self._reception

    def _rates(self, reception: receivers.Reception) -> Tensor:
        """Each user's mean over the band, (S, users), in bit/s/Hz."""
        return self._user_means(reception.sinr.log1p()) / math.log(2)

    def _user_means(self, values: Tensor) -> Tensor:
        """From (S, B, F, K) to the mean over the band of the sum over each user's streams."""
        means = (values.sum(2) * self._portions.unsqueeze(-1)).sum(1)
        return means.unflatten(-1, (self._users, -1)).sum(-1)
