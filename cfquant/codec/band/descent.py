"""Passes over the streams of all bundles, with the weights and each AP's λ set between them."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from cfquant.codec.band import receivers, streams
from cfquant.codec.band.bundles import in_bundles, middle_rzf
from cfquant.codec.problem import Problem
from cfquant.core.constants import RATE_FLOOR
from cfquant.core.tensors import abs2, nonzero, per_sample
from cfquant.quantizer.compiled import codebooks
from cfquant.simd.threads import as_rows, run_in_threads

# These were tuned on validation draws.
_STIFFNESS = 2.5  # see `receivers.softness_of`
_SETTLING_GAIN = 0.6  # of λ in the load, which falls at most as fast as 1/λ²
_LEAST_SHARE = 1e-3  # of the mean λ
_LEVELLING = 0.25  # how fast "max-min" moves a user's slope, for each nat of SINR that it lacks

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
        self.problem, self.precoder = problem, middle_rzf(problem, bundle).contiguous()
        self.pivots = torch.zeros_like(self.precoder.real)  # see `streams.Pass`, as for the next
        self.saliency = torch.zeros_like(self.pivots[..., 0, :])
        bundle = min(bundle, problem.channel.shape[1])
        self._gains = in_bundles(problem.gains().flatten(-2), bundle)
        self._errors = errors = problem.errors()
        if errors is not None:
            self._errors = in_bundles(errors, bundle) if errors.shape[1] > 1 else errors[:, None]
        samples, bundles, aps, antennas, count = self.precoder.shape
        self._limits = self.pivots.new_full((samples, bundles, aps, antennas + 1), math.inf)
        self._limits[..., -1] = 1
        if antenna_limits is not None:
            self._limits[..., :-1] = antenna_limits.unsqueeze(1)
        self._shares = self._limits.isfinite().double()  # of Σ λ·limit, which is Σ weights
        self._shares /= self._shares.sum((-2, -1), keepdim=True)
        self._slopes, self._passes = problem.priority, 0
        self.live = problem.live_branches()
        self._servable = self.live.any(1)[:, :: count // problem.priority.shape[-1]]
        self._words = streams.room_words(bundle, count, aps, antennas)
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
        self._move_shares((loads / aim).clamp(0.3, 3) ** gain * torch.where(loads > 1, push, 1.0))

    def _move_shares(self, factors: Tensor) -> None:
        self._shares = (self._shares * factors).clamp(_LEAST_SHARE / self._shares.shape[-2], 1e12)

    def replace(self, precoder: Tensor) -> None:
        """Go on from another precoder."""
        self.precoder, self._reception = precoder.contiguous(), None

    def value(self, precoder: Tensor | None = None) -> Tensor:
        """The objective (S,) of the present precoder, or of another one."""
        rates = self._rates(self._receive(precoder))
        priority, objective = self.problem.priority, self.problem.objective
        if objective == "max-min":  # the mean only breaks ties
            least = (rates / priority).where(self._servable, math.inf).amin(-1)
            return least.nan_to_num(posinf=0.0) + 1e-6 * rates.mean(-1)
        return (priority * ((rates + RATE_FLOOR).log() if objective == "fair" else rates)).sum(-1)

    def scaled_value(self) -> Tensor:
        """The objective (S,) with each bundle scaled to its most loaded AP's limit."""
        worst = nonzero(self.loads().amax((-2, -1)))
        return self.value(self.precoder * per_sample(worst.rsqrt(), 3))

    def worth_of(self, utility: Tensor) -> Tensor:
        """About what this much of a pass's utility adds to the objective (S,)."""
        rates, priority = self._rates(self._receive()), self.problem.priority
        bits = utility * self._gains.shape[2] / (math.log(2) * self.problem.channel.shape[1])
        if self.problem.objective == "max-min":
            return bits / nonzero((self._slopes * priority).sum(-1))
        slopes = priority / (rates + RATE_FLOOR) if self.problem.objective == "fair" else priority
        return bits * (slopes * rates).sum(-1) / nonzero((self._slopes * rates).sum(-1))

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
        self._follow_objective(self._rates(reception))
        slopes = self._slopes.repeat_interleave(count // self._slopes.shape[-1], -1)
        slopes = slopes.unsqueeze(1).expand(samples, bundles, count) / self._gains.shape[2]
        weights = receivers.weights_of(reception, slopes)
        errors = self.precoder.new_zeros((samples, bundles, aps, antennas, antennas))
        if self._errors is not None:
            errors = receivers.error_gram(reception, weights, self._errors)
        multipliers = self._shares / self._limits * per_sample(weights.sum((-2, -1)) + 1e-30, 2)
        self._passes += 1
        job = streams.Pass(
            rows=as_rows(reception.rows, 3),
            weights=as_rows(weights, 2),
            disturbance=as_rows(reception.disturbance, 2),
            slopes=as_rows(slopes, 1),
            softness=as_rows(receivers.softness_of(reception, _STIFFNESS), 1),
            errors=as_rows(errors, 3),
            multipliers=as_rows(multipliers[..., :-1] + multipliers[..., -1:], 2),
            limits=as_rows(self._limits, 2),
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
            strict=strict,
        )

        def work(first: int, last: int) -> None:
            memory = streams.LAYOUT.memory(self._words, np.float64)
            entry(self._words, memory, first, last, job, grid, codebooks())

        run_in_threads(work, samples * bundles, least_share=1)
        self._reception = None

    def _receive(self, precoder: Tensor | None = None) -> receivers.Reception:
        users = self.problem.priority.shape[-1]
        if precoder is not None:
            return receivers.receive(self._gains, precoder, self._errors, users)
        self._reception = self._reception or self._receive(self.precoder)
        return self._reception

    def _rates(self, reception: receivers.Reception) -> Tensor:
        """Each user's mean over the band, (S, users), in bit/s/Hz."""
        nats = reception.sinr.log1p().sum((1, 2)).unflatten(-1, (self._slopes.shape[-1], -1))
        return nats.sum(-1) / (math.log(2) * self.problem.channel.shape[1])

    def _follow_objective(self, rates: Tensor) -> None:
        """Move the slopes toward the objective's. A user's rate is its mean over the band."""
        priority, slopes = self.problem.priority, self._slopes * self._servable
        if self.problem.objective == "fair":  # only halfway, or users would swing in turn
            slopes = (slopes * priority / (rates + RATE_FLOOR)).sqrt()
        elif self.problem.objective == "max-min":
            level = (slopes * rates).sum(-1) / nonzero((slopes * priority).sum(-1))
            lack = _log_sinr(level.unsqueeze(-1) * priority) - _log_sinr(rates)
            slopes = slopes * (_LEVELLING * lack.clamp(-3, 3)).exp()
        self._slopes = slopes / nonzero(slopes.amax(-1, keepdim=True))


def _log_sinr(rates: Tensor) -> Tensor:
    return (math.log(2) * rates + 1e-12).expm1().log()
